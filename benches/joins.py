"""Skylines through joins beside DuckDB's join, and `PER GROUP` beside the exact query, on TPC-H."""

import statistics
from collections.abc import Callable

import tables
from common import figure, heading, ms, row, run_parts, timed
from engines import counting, in_duckdb, summing

JOINS = {
    "`part`": ("t JOIN {part} ON l_partkey = p_partkey", "l_extendedprice MIN, l_quantity MAX, p_size MAX"),
    "`supplier` and `nation`": (
        "t JOIN {supplier} ON l_suppkey = s_suppkey JOIN {nation} ON s_nationkey = n_nationkey"
        " WHERE n_regionkey < 3",
        "l_extendedprice MIN, s_acctbal MAX",
    ),
}
GROUPS = "l_shipmode DIFF, l_extendedprice MIN, l_quantity MAX"
TURNS = 3


def ours(query: str) -> Callable[[], float]:
    return lambda: timed(tables.tpch("lineitem"), query, repeats=1).seconds


def duckdbs(query: str) -> Callable[[], float]:
    return lambda: in_duckdb(tables.tpch("lineitem"), query, repeats=1)


def in_turns(base: Callable[[], float], *others: Callable[[], float]) -> list[str]:
    """Returns the median time of `base`, and then each other side's time and its median ratio."""
    turns = [[side() for side in (base, *others)] for _ in range(TURNS)]
    cells = [ms(statistics.median(turn[0] for turn in turns))]
    for side in range(1, 1 + len(others)):
        cells.append(ms(statistics.median(turn[side] for turn in turns)))
        cells.append(figure(statistics.median(turn[0] / turn[side] for turn in turns)))
    return cells


def joins() -> None:
    sides = {name: f"'{tables.tpch(name)}/{name}.parquet'" for name in ("part", "supplier", "nation")}
    heading("`lineitem` joined to", "DuckDB", "Exact", "DuckDB ÷ time", "ε = 0.01", "DuckDB ÷ time")
    for name, (source, goals) in JOINS.items():
        source = source.format(**sides)
        skylines = (ours(counting(form, goals, source)) for form in ("SKYLINE", "APPROX SKYLINE 0.01 0.05"))
        row(name, *in_turns(duckdbs(summing(goals, source)), *skylines))


def groups() -> None:
    heading("Groups", "Exact", "`PER GROUP`, ε = 0.05", "Exact ÷ time")
    forms = ("SKYLINE", "APPROX SKYLINE 0.05 0.05 PER GROUP")
    row("7 ship modes", *in_turns(*(ours(counting(form, GROUPS)) for form in forms)))


if __name__ == "__main__":
    run_parts(joins, groups)
