"""100M rows on S3 with 30 ms added to each request. Requests and bytes are counted at the server."""

import tables
from common import execute, heading, median, ms, percent, row, scan, skyline
from slow_s3 import SlowS3

DELAY = 0.03


def main() -> None:
    server = SlowS3(DELAY)
    heading("Files", "Query", "Footers", "Rounds", "Requests", "Bytes", "Time")
    for file_rows, plain in [(10_000_000, False), (10_000_000, True), (50_000, True)]:
        options = {"write_page_index": True, "use_dictionary": not plain}
        folder = tables.from_pyarrow("shuffled", 100_000_000, 2, file_rows, **options)
        server.publish_folder(folder)
        name = f"{len(tables.files(folder)):,}, {'no dictionary' if plain else 'dictionary'}"
        for title, query in [("ε = 0.01", skyline(2, 0.01)), ("scan", scan(2))]:
            query = query.replace("FROM t", f"FROM 's3://lake/{folder.name}/'")
            cold, *warm = execute(
                [query] * (1 if title == "scan" else 4), flags=["--no-cache"], env=server.env()
            )
            for state, run in [("cold", cold), *([("warm", median(warm))] if warm else [])]:
                sent = [size for at, _, size in server.log if 0 <= at - run.started <= run.seconds]
                share = percent(sum(sent) / tables.size(folder))
                row(
                    name, title, state, run.report.get("rounds", ""), f"{len(sent):,}", share, ms(run.seconds)
                )


if __name__ == "__main__":
    main()
