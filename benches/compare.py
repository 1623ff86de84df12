"""The exact skyline from Parquet files, beside the ways that people get one today.

Each tool's answer is checked. The times include reading the files.
"""

import time
from collections.abc import Callable
from pathlib import Path

import datafusion
import duckdb
import moocore
import numpy as np
import pandas as pd
import polars as pl
import tables
from common import columns, figure, heading, ms, row, skyline, timed
from paretoset import paretoset

Tool = Callable[[Path, int], np.ndarray]
# NOT EXISTS compares every pair of rows.
MOST_PAIRED_ROWS = 30_000
# paretoset holds the table in memory several times over.
MOST_PARETOSET_ROWS = 10_000_000
# Up to so many seconds, a first run may be mostly compiling, and a second one is timed.
MOST_WARMING = 20


def polars_and_moocore(folder: Path, count: int) -> np.ndarray:
    def front(points: np.ndarray) -> np.ndarray:
        return points[moocore.is_nondominated(points, keep_weakly=True)]

    parts = (pl.read_parquet(file, columns=columns(count)).to_numpy() for file in tables.files(folder))
    return front(np.concatenate([front(part) for part in parts]))


def pandas_and_paretoset(folder: Path, count: int) -> np.ndarray:
    frame = pd.read_parquet(folder, columns=columns(count))
    return frame[paretoset(frame, sense=["min"] * count, distinct=False)].to_numpy()


def plain_sql(count: int) -> str:
    """The best that standard SQL offers. The window query needs two criteria and no ties."""
    if count == 2:
        best = "min(a2) OVER (ORDER BY a1 ROWS UNBOUNDED PRECEDING)"
        return f"SELECT a1, a2 FROM (SELECT a1, a2, {best} AS best FROM t) WHERE a2 = best"
    as_good = " AND ".join(f"o.{column} <= t.{column}" for column in columns(count))
    better = " OR ".join(f"o.{column} < t.{column}" for column in columns(count))
    rivals = f"SELECT 1 FROM t o WHERE {as_good} AND ({better})"
    return f"SELECT {', '.join(columns(count))} FROM t WHERE NOT EXISTS ({rivals})"


def in_duckdb(folder: Path, count: int) -> np.ndarray:
    with duckdb.connect() as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.read_parquet(f"{folder}/*.parquet").create_view("t")
        return np.array(connection.sql(plain_sql(count)).fetchall())


def in_datafusion(folder: Path, count: int) -> np.ndarray:
    context = datafusion.SessionContext()
    context.register_parquet("t", f"{folder}/")
    return context.sql(plain_sql(count)).to_pandas().to_numpy()


def compare(rows: int, count: int) -> None:
    folder = tables.from_pyarrow("shuffled", rows, 4)
    has_sql = count == 2 or rows <= MOST_PAIRED_ROWS
    tools: list[Tool | None] = [
        polars_and_moocore,
        pandas_and_paretoset if rows <= MOST_PARETOSET_ROWS else None,
        in_duckdb if has_sql else None,
        in_datafusion if has_sql else None,
    ]
    ours = timed(folder, skyline(count))
    expected = sorted(list(point.values()) for point in ours.rows)

    def checked_seconds(tool: Tool) -> float:
        start = time.perf_counter()
        answer = tool(folder, count)
        seconds = time.perf_counter() - start
        assert sorted(answer.tolist()) == expected, f"{tool.__name__} disagrees"
        return seconds

    def cell(tool: Tool | None) -> str:
        if tool is None:
            return "not run"
        seconds = checked_seconds(tool)
        if seconds < MOST_WARMING:
            seconds = checked_seconds(tool)
        return f"{ms(seconds)} ({figure(seconds / ours.seconds)}×)"

    row(f"{rows:,}", count, ms(ours.seconds), *map(cell, tools))


if __name__ == "__main__":
    heading("Rows", "Criteria", "`SKYLINE OF`", "Polars + moocore", "paretoset", "DuckDB", "DataFusion SQL")
    compare(MOST_PAIRED_ROWS, 4)
    for rows in (10_000_000, 100_000_000):
        for count in (2, 4):
            compare(rows, count)
