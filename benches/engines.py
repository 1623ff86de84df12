"""The skyline beside DuckDB, which only reads the criteria: on synthetic tables, TPC-H, and each
writer's files, with joins and groups.
"""

from pathlib import Path

import duckdb
import tables
from common import (
    AVX2_COLUMN,
    Side,
    columns,
    figure,
    heading,
    in_turns,
    kernels,
    ms,
    ours,
    peer,
    row,
    run_parts,
)

LINEITEM = {
    "decimals": "l_extendedprice MIN, l_quantity MAX, l_discount MAX",
    "dates": "l_extendedprice MIN, l_shipdate MAX, l_receiptdate MIN",
    "groups": "l_returnflag DIFF, l_extendedprice MIN, l_quantity MAX",
}
JOINS = {
    "`part`": ("t JOIN {part} ON l_partkey = p_partkey", "l_extendedprice MIN, l_quantity MAX, p_size MAX"),
    "`supplier` and `nation`": (
        "t JOIN {supplier} ON l_suppkey = s_suppkey JOIN {nation} ON s_nationkey = n_nationkey"
        " WHERE n_regionkey < 3",
        "l_extendedprice MIN, s_acctbal MAX",
    ),
}
LISTINGS = {
    "integers": "price MIN, area MAX, rooms MAX",
    "dates": "price MIN, listed MAX",
    "strings": "city DIFF, price MIN, area MAX",
}
SUMMANDS = {
    **{name: f"date_part('year', {name})" for name in ("l_shipdate", "l_receiptdate", "listed")},
    **{name: f"length({name})" for name in ("l_returnflag", "city")},
}
APPROX = "APPROX SKYLINE {} 0.05"


def names(goals: str) -> list[str]:
    return [goal.split()[0] for goal in goals.split(", ")]


def summing(goals: str, source: str = "t") -> str:
    sums = (f"sum({SUMMANDS.get(name, name)})" for name in names(goals))
    return f"SELECT {', '.join(sums)} FROM {source}"


def counting(form: str, goals: str, source: str = "t") -> str:
    return f"SELECT count(*) AS n FROM (SELECT {', '.join(names(goals))} FROM {source} {form} OF {goals})"


def in_duckdb(folder: Path, query: str) -> Side:
    """The query has run once, as ours has when it is timed."""
    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    connection.read_parquet(f"{folder}/*.parquet").create_view("t")
    connection.execute(query).fetchall()
    return peer(lambda: connection.execute(query).fetchall())


def exact_heading(name: str) -> None:
    heading(name, "Skyline", "Time", "DuckDB", "DuckDB ÷ time", *AVX2_COLUMN, "Peak memory")


def exact_row(name: str, folder: Path, goals: str, duckdbs: str | None = None) -> None:
    sides = kernels(folder, counting("SKYLINE", goals), repeats=1)
    base, best, *avx2 = in_turns(in_duckdb(folder, duckdbs or summing(goals)), *sides)
    assert all(other.run.rows == best.run.rows for other in avx2)
    times, leads = (ms(side.run.seconds) for side in (best, base)), (f"{s.lead:.2f}" for s in (best, *avx2))
    row(name, f"{best.run.rows[0]['n']:,}", *times, *leads, f"{best.run.peak_megabytes:.0f} MB")


def exact() -> None:
    exact_heading("Exact")
    for layout, stored, count in [("shuffled", 4, 2), ("shuffled", 4, 4), ("anti-correlated", 2, 2)]:
        folder = tables.from_pyarrow(layout, 100_000_000, stored)
        exact_row(f"100M rows, {count} criteria, {layout}", folder, ", ".join(columns(count)))
    for name, goals in LINEITEM.items():
        exact_row(f"`lineitem`, {name}", tables.tpch("lineitem"), goals)


def writers() -> None:
    exact_heading("Exact, 16M rows")
    for writer in tables.WRITERS:
        for name, goals in LISTINGS.items():
            exact_row(f"{writer}, {name}", tables.listings(writer, 16_000_000), goals)


def sampled() -> None:
    heading("`lineitem`", "DataFusion's scan", "ε = 0.01", "Scan ÷ time", "ε = 0.1", "Scan ÷ time")
    folder = tables.tpch("lineitem")
    for name, goals in LINEITEM.items():
        samples = (ours(folder, counting(APPROX.format(epsilon), goals)) for epsilon in (0.01, 0.1))
        base, *others = in_turns(ours(folder, summing(goals), repeats=1), *samples)
        cells = (cell for side in others for cell in (ms(side.run.seconds), figure(side.lead)))
        row(name, ms(base.run.seconds), *cells)


def joins() -> None:
    sides = {name: f"'{tables.tpch(name)}/{name}.parquet'" for name in ("part", "supplier", "nation")}
    heading("`lineitem` joined to", "DuckDB", "Exact", "DuckDB ÷ time", "ε = 0.01", "DuckDB ÷ time")
    folder = tables.tpch("lineitem")
    for name, (source, goals) in JOINS.items():
        source = source.format(**sides)
        forms = "SKYLINE", APPROX.format(0.01)
        skylines = (ours(folder, counting(form, goals, source), repeats=1) for form in forms)
        base, *others = in_turns(in_duckdb(folder, summing(goals, source)), *skylines)
        cells = (cell for side in others for cell in (ms(side.run.seconds), figure(side.lead)))
        row(name, ms(base.run.seconds), *cells)


def groups() -> None:
    """DuckDB finds the least of each column in each group."""
    exact_heading("4M rows in `DIFF` groups")
    least = "SELECT sum(x), sum(y) FROM (SELECT min(a1) AS x, min(a2) AS y FROM t GROUP BY g)"
    for count in (1000, 100_000, 1_000_000):
        exact_row(f"{count:,} groups", tables.grouped(4_000_000, count), "g DIFF, a1, a2", duckdbs=least)

    heading("`lineitem`", "Exact", "`PER GROUP`, ε = 0.05", "Exact ÷ time")
    folder, goals = tables.tpch("lineitem"), "l_shipmode DIFF, l_extendedprice MIN, l_quantity MAX"
    forms = "SKYLINE", f"{APPROX.format(0.05)} PER GROUP"
    base, sample = in_turns(*(ours(folder, counting(form, goals), repeats=1) for form in forms))
    row("7 ship modes", ms(base.run.seconds), ms(sample.run.seconds), figure(sample.lead))


if __name__ == "__main__":
    run_parts(exact, writers, sampled, joins, groups)
