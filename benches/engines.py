"""The skyline beside engines that only read its columns, on synthetic tables and on TPC-H's `lineitem`."""

import statistics
import time
from pathlib import Path

import duckdb
import tables
from common import AVX2_COLUMN, columns, figure, heading, kernels, ms, row, run_parts, timed

LINEITEM = {
    "decimals": "l_extendedprice MIN, l_quantity MAX, l_discount MAX",
    "dates": "l_extendedprice MIN, l_shipdate MAX, l_receiptdate MIN",
    "groups": "l_returnflag DIFF, l_extendedprice MIN, l_quantity MAX",
}
SUMMANDS = {
    "l_shipdate": "date_part('year', l_shipdate)",
    "l_receiptdate": "date_part('year', l_receiptdate)",
    "l_returnflag": "length(l_returnflag)",
}
REPEATS = 5


def cases() -> list[tuple[str, Path, str]]:
    independent = tables.from_pyarrow("shuffled", 100_000_000, 4)
    opposed = tables.from_pyarrow("anti-correlated", 100_000_000, 2)
    return [
        ("100M rows, 2 independent", independent, ", ".join(columns(2))),
        ("100M rows, 4 independent", independent, ", ".join(columns(4))),
        ("100M rows, 2 anti-correlated", opposed, ", ".join(columns(2))),
        *((f"`lineitem`, {name}", tables.tpch("lineitem"), goals) for name, goals in LINEITEM.items()),
    ]


def names(goals: str) -> list[str]:
    return [goal.split()[0] for goal in goals.split(", ")]


def summing(goals: str, source: str = "t") -> str:
    sums = (f"sum({SUMMANDS.get(name, name)})" for name in names(goals))
    return f"SELECT {', '.join(sums)} FROM {source}"


def counting(form: str, goals: str, source: str = "t") -> str:
    return f"SELECT count(*) AS n FROM (SELECT {', '.join(names(goals))} FROM {source} {form} OF {goals})"


def in_duckdb(folder: Path, query: str, repeats: int = REPEATS) -> float:
    with duckdb.connect() as connection:
        connection.read_parquet(f"{folder}/*.parquet").create_view("t")
        times = []
        for _ in range(1 + repeats):
            start = time.perf_counter()
            connection.execute(query).fetchall()
            times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def exact() -> None:
    heading("Criteria", "Skyline", "Time", "DuckDB's scan", "Scan ÷ time", *AVX2_COLUMN, "Peak memory")
    for name, folder, goals in cases():
        base, query = in_duckdb(folder, summing(goals)), counting("SKYLINE", goals)
        run, *avx2 = kernels(folder, query, REPEATS)
        ratios = (f"{base / each.seconds:.2f}" for each in (run, *avx2))
        row(name, f"{run.rows[0]['n']:,}", ms(run.seconds), ms(base), *ratios, f"{run.peak_megabytes:.0f} MB")


def sampled() -> None:
    heading("`lineitem`", "DataFusion's scan", "ε = 0.01", "Scan ÷ time", "ε = 0.1", "Scan ÷ time")
    for name, goals in LINEITEM.items():
        base, cells = timed(tables.tpch("lineitem"), summing(goals), repeats=3).seconds, []
        for epsilon in [0.01, 0.1]:
            seconds = timed(
                tables.tpch("lineitem"), counting(f"APPROX SKYLINE {epsilon} 0.05", goals)
            ).seconds
            cells += [ms(seconds), figure(base / seconds)]
        row(name, ms(base), *cells)


if __name__ == "__main__":
    run_parts(exact, sampled)
