"""What `THEN` and `PICK` add to a query, and how well `WITHIN` keeps its budget."""

import tempfile

import lakes
import tables
from common import execute, figure, heading, median, ms, percent, register, row, run_parts, skyline
from slow_s3 import SlowS3

REPEATS = 15


def beside(name: str, setup: list[str], query: str, plain: str) -> None:
    """The two take turns, and their answers are counted, so that printing is not what is compared."""
    pair = [f"SELECT count(*) FROM ({sql})" for sql in (query, plain)]
    runs = execute(pair * (1 + REPEATS), setup)[2:]
    ours, base = median(runs[0::2]), median(runs[1::2])
    row(name, ms(ours.seconds), ms(base.seconds), f"{ours.seconds / base.seconds:.2f}")


def pick() -> None:
    heading("`PICK 10`", "Time", "Without", "Ratio")
    for layout, rows, count, epsilon in [
        ("anti-correlated", 1_000_000, 6, None),
        ("anti-correlated", 1_000_000, 6, 0.01),
        ("anti-correlated", 20_000_000, 4, None),
        ("anti-correlated", 20_000_000, 4, 0.01),
    ]:
        folder = tables.from_pyarrow(layout, rows, count, row_group_size=125_000, use_dictionary=False)
        name = f"{rows // 1_000_000}M rows, {count} criteria, {f'ε = {epsilon}' if epsilon else 'exact'}"
        beside(name, [register(folder)], f"{skyline(count, epsilon)} PICK 10", skyline(count, epsilon))


def then() -> None:
    heading("`THEN`", "Time", "As plain criteria", "Ratio")
    for rows, count in [(1_000_000, 6), (20_000_000, 4)]:
        folder = tables.from_pyarrow(
            "anti-correlated", rows, count, row_group_size=125_000, use_dictionary=False
        )
        for chains in ["a1 THEN a3, a2", "round(5 * a1) THEN a3, a2", "a1 THEN a3, a2 THEN a4"]:
            query = f"SELECT a1 FROM t SKYLINE OF {chains}{', a5, a6' if count == 6 else ''}"
            name = f"{rows // 1_000_000}M rows, `{query.partition(' OF ')[2]}`"
            beside(name, [register(folder)], query, query.replace(" THEN", ","))


def within() -> None:
    """The lake is opened first, since the budget leaves out the listing."""
    lakes.ROOT.mkdir(parents=True, exist_ok=True)
    server = SlowS3(lakes.DELAY)
    url = lakes.publish(server, "Delta", 60_000)
    heading("`WITHIN`", "Query", "Time", "Slowest", "Certified error", "True error")
    for seconds, columns, more in [(1, "*", ""), (1, "price, rating", ""), (1, "*", "PICK 10"), (4, "*", "")]:
        clause = f"APPROX SKYLINE 0.00001 0.05 WITHIN {seconds} SECONDS OF price, rating MAX {more}"
        query = f"SELECT {columns} FROM t {clause}"
        with tempfile.TemporaryDirectory() as cache:
            setup = [f"CREATE VIEW t AS SELECT * FROM '{url}'"]
            runs = execute([query] * 7, setup, ["--cache-dir", cache], server.env())
        run, slowest = median(runs), max(run.seconds for run in runs)
        errors = percent(run.report["certified_error"]), percent(lakes.true_error(run.rows))
        name = f"`SELECT {columns}`{more and f', `{more}`'}"
        row(f"{seconds} s", name, f"{figure(run.seconds)} s", f"{figure(slowest)} s", *errors)


if __name__ == "__main__":
    run_parts(pick, then, within)
