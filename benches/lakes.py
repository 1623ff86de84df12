"""The README's query on S3, on lakes of 600 and 60,000 files: a folder, Delta and Iceberg.

The keys stand for a few real files, so 1.26 TB take 250 MB of disk, and the true error is known.
"""

import json
import struct
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import tables
from common import execute, figure, heading, row
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, FileFormat
from pyiceberg.typedef import Record
from slow_s3 import SlowS3

DELAY = 0.03
FILE_ROWS, REAL_FILES, FILES_IN_A_DAY, FILES_IN_A_COMMIT = 1 << 20, 12, 100, 3000
ROOT = tables.DATA / "lakes"
VALUES = np.random.default_rng(1).random((REAL_FILES, 2, FILE_ROWS))
SCHEMA = pa.schema({"id": pa.int64(), "price": pa.float64(), "rating": pa.float64(), "day": pa.int64()})
BOUNDS = [(values.min(axis=1).tolist(), values.max(axis=1).tolist()) for values in VALUES]


def real_file(number: int) -> Path:
    path = ROOT / f"{number}.parquet"
    if not path.exists():
        rows = pa.table([np.arange(FILE_ROWS), *VALUES[number]], names=SCHEMA.names[:3])
        pq.write_table(rows, path, write_page_index=True, use_dictionary=False)
    return path


def files(count: int) -> Iterator[tuple[str, int, int]]:
    """Each file's key below its table, its day, and the number of its real file."""
    for nth in range(count):
        day = nth // FILES_IN_A_DAY
        yield f"day={day}/{nth:06}.parquet", day, nth % REAL_FILES


def write_delta(folder: Path, count: int, sizes: list[int]) -> None:
    write_deltalake(folder, SCHEMA.empty_table(), partition_by=["day"])
    with (folder / f"_delta_log/{1:020}.json").open("w") as log:
        for key, day, real in files(count):
            lower, upper = (dict(zip(["price", "rating"], side, strict=True)) for side in BOUNDS[real])
            nulls = dict.fromkeys(lower, 0)
            stats = {"numRecords": FILE_ROWS, "minValues": lower, "maxValues": upper, "nullCount": nulls}
            file = {"path": key, "size": sizes[real], "modificationTime": 0, "dataChange": True}
            action = file | {"partitionValues": {"day": str(day)}, "stats": json.dumps(stats)}
            print(json.dumps({"add": action}), file=log)
    DeltaTable(folder).create_checkpoint()


def write_iceberg(folder: Path, count: int, sizes: list[int]) -> None:
    """It is written on disk, and read on S3 as a copy."""
    catalog = SqlCatalog("bench", uri="sqlite:///:memory:")
    catalog.create_namespace("bench")
    names = [{"field-id": id, "names": [name]} for id, name in enumerate(SCHEMA.names, 1)]
    mapping = {"schema.name-mapping.default": json.dumps(names)}
    table = catalog.create_table("bench.hotels", SCHEMA, f"file://{folder}", properties=mapping)
    table.update_spec().add_identity("day").commit()
    everything = list(files(count))
    for first in range(0, count, FILES_IN_A_COMMIT):
        with table.transaction() as transaction, transaction.update_snapshot().fast_append() as commit:
            for key, day, real in everything[first : first + FILES_IN_A_COMMIT]:
                lower, upper = ({2: struct.pack("<d", a), 3: struct.pack("<d", b)} for a, b in BOUNDS[real])
                file = DataFile.from_args(
                    content=0,
                    file_path=f"file://{folder}/{key}",
                    file_format=FileFormat.PARQUET,
                    file_size_in_bytes=sizes[real],
                    partition=Record(day),
                    record_count=FILE_ROWS,
                    lower_bounds=lower,
                    upper_bounds=upper,
                )
                file.spec_id = table.spec().spec_id
                commit.append_data_file(file)


def publish(server: SlowS3, form: str, count: int) -> str:
    real = [real_file(number) for number in range(REAL_FILES)]
    folder = ROOT / f"{form}-{count}"
    if form != "folder":
        if not folder.exists():
            write = write_delta if form == "Delta" else write_iceberg
            write(folder, count, [path.stat().st_size for path in real])
        server.publish_folder(folder)
    server.publish({f"{folder.name}/{key}": real[number] for key, _, number in files(count)})
    return f"s3://lake/{folder.name}/"


def true_error(answer: list[dict[str, float]]) -> float:
    price, rating = VALUES[:, 0].ravel(), VALUES[:, 1].ravel()
    for best in answer:
        is_uncovered = (price < best["price"]) | (rating > best["rating"])
        price, rating = price[is_uncovered], rating[is_uncovered]
    return len(price) / (REAL_FILES * FILE_ROWS)


def measure(server: SlowS3, url: str, flags: list[str], where: str = "") -> tuple[float, list[object]]:
    """The seconds of a whole process with one query, and the cells of its row."""
    server.log.clear()
    query = f"SELECT * FROM '{url}' {where} APPROX SKYLINE 0.01 0.05 OF price MIN, rating MAX"
    start = time.perf_counter()
    [run] = execute([query], flags=flags, env=server.env())
    seconds = time.perf_counter() - start
    opened = {key for _, key, _ in server.log if "/day=" in key}
    assert true_error(run.rows) <= 0.01 and not (where and any("/day=3/" not in key for key in opened))
    megabytes = sum(size for *_, size in server.log) / 1e6
    counts = [f"{len(server.log):,}", f"{len(opened):,}", figure(megabytes)]
    return seconds, [f"{seconds:.2f} s", *counts, f"{run.peak_megabytes:.0f} MB"]


def main() -> None:
    ROOT.mkdir(parents=True, exist_ok=True)
    server = SlowS3(DELAY)
    heading("Table", "Files", "Time", "Requests", "Files opened", "MB read", "Peak memory")
    for form in sys.argv[1:] or ["Delta", "Iceberg", "folder"]:
        for count in [600, 60_000]:
            url = publish(server, form, count)
            with tempfile.TemporaryDirectory() as cache:
                flags, name = ["--cache-dir", cache], form
                if form == "folder":
                    row("Folder, nothing cached", f"{count:,}", *measure(server, url, flags)[1])
                    name = "Folder, warm cache"
                for where in ["", "WHERE day = 3"][: 1 + (count > 600)]:
                    runs = sorted((measure(server, url, flags, where) for _ in range(5)), key=lambda r: r[0])
                    row(f"{name}, `{where}`" if where else name, f"{count:,}", *runs[2][1])


if __name__ == "__main__":
    main()
