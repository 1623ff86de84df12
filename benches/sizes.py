"""Time against the size of a table with 2 independent criteria. It redraws the README's plot."""

import time

import compare
import plots
import tables
from common import ROOT, heading, ms, row, skyline, timed

MOST_WRITTEN_ROWS = 100_000_000


def main() -> None:
    names = ["DuckDB's SQL", "SKYLINE OF", "APPROX SKYLINE 0.01 0.05"]
    lines: dict[str, dict[int, float]] = {name: {} for name in names}
    heading("Rows", *names)
    for rows in [10**power for power in range(6, 11)]:
        folder = tables.from_pyarrow("shuffled", min(rows, MOST_WRITTEN_ROWS), 4)
        if rows > MOST_WRITTEN_ROWS:
            folder = tables.linked(folder, rows // MOST_WRITTEN_ROWS)
        lines[names[1]][rows] = timed(folder, skyline(2), repeats=1 if rows > 10**9 else 5).seconds
        lines[names[2]][rows] = timed(folder, skyline(2, 0.01), repeats=31).seconds
        # Last, so that it finds the files in the page cache too.
        if rows <= MOST_WRITTEN_ROWS:
            start = time.perf_counter()
            compare.in_duckdb(folder, 2)
            lines[names[0]][rows] = time.perf_counter() - start
        row(f"{rows:,}", *(ms(line[rows]) if rows in line else "not run" for line in lines.values()))
    plots.sizes(lines, ROOT / "docs/images/sizes.png")


if __name__ == "__main__":
    main()
