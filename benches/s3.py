"""What a sample at ε = 0.01 costs on S3, with each writer's defaults. The server does the counting.

The table is Delta, with 4,000 files of a million rows, whose keys all stand for one real file. Each
query has a new process.
"""

import json
import tempfile
import time
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import tables
from common import Run, execute, figure, heading, row
from deltalake import DeltaTable, write_deltalake
from slow_s3 import SlowS3

FILES, FILE_ROWS, DELAY = 4000, 1_000_000, 0.03
# The time that a query gains from the first of these delays to the second gives its round trips.
LONG_DELAYS = 0.3, 0.8
SMALL_PAGES = partial(pq.write_table, write_page_index=True, use_dictionary=False, max_rows_per_page=4096)
WRITERS = dict(tables.WRITERS)
WRITERS["pyarrow, small pages and an index"] = SMALL_PAGES


def write(writer: str, folder: Path) -> None:
    rows = pa.table(list(tables.arranged("shuffled", FILE_ROWS, 2).T), names=["a1", "a2"])
    WRITERS[writer](rows, folder / "real.parquet")
    write_deltalake(folder, rows.schema.empty_table())
    size, stats = (folder / "real.parquet").stat().st_size, json.dumps({"numRecords": FILE_ROWS})
    file = {"size": size, "modificationTime": 0, "dataChange": True, "partitionValues": {}, "stats": stats}
    adds = (json.dumps({"add": file | {"path": f"{nth}.parquet"}}) for nth in range(FILES))
    (folder / f"_delta_log/{1:020}.json").write_text("\n".join(adds))
    DeltaTable(folder).create_checkpoint()


def sample(server: SlowS3, url: str, cache: str | None, delay: float = DELAY) -> tuple[float, Run]:
    """The seconds of the whole process, and its one query."""
    server.delay = delay
    server.log.clear()
    query, start = f"SELECT * FROM '{url}' APPROX SKYLINE 0.01 0.05 OF a1, a2", time.perf_counter()
    flags = ["--cache-dir", cache] if cache else ["--no-cache"]
    [run] = execute([query], ["SET skyline.seed = 1"], flags, server.env())
    return time.perf_counter() - start, run


def measure(name: str, server: SlowS3, url: str, cache: str | None = None) -> None:
    near, far = (sample(server, url, cache, delay)[0] for delay in LONG_DELAYS)
    trips = (far - near) / (LONG_DELAYS[1] - LONG_DELAYS[0])
    seconds, run = sample(server, url, cache)
    counts = f"{len(server.log):,}", figure(sum(size for *_, size in server.log) / 1e6)
    row(name, f"{trips:.0f}", *counts, f"{seconds:.2f} s", f"{run.peak_megabytes:.0f} MB")


def main() -> None:
    server = SlowS3(DELAY)
    heading("Files as written by", "Round trips in a row", "Requests", "MB read", "Time", "Peak memory")
    for nth, writer in enumerate(WRITERS):
        folder = tables.once(f"writer-{nth}", partial(write, writer))
        server.publish_folder(folder)
        server.publish({f"{folder.name}/{file}.parquet": folder / "real.parquet" for file in range(FILES)})
        url = f"s3://lake/{folder.name}/"
        measure(writer, server, url)
        if writer == "pyarrow":
            with tempfile.TemporaryDirectory() as cache:
                sample(server, url, cache)
                measure("pyarrow, once the places of those pages are cached", server, url, cache)


if __name__ == "__main__":
    main()
