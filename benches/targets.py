"""Times of the skyline as ratios to a scan, to the exact query, and to moocore."""

import subprocess
from functools import partial
from pathlib import Path

import moocore
import tables
from common import (
    AVX2_COLUMN,
    PROGRAM,
    execute,
    figure,
    heading,
    in_turns,
    kernels,
    median,
    ms,
    ours,
    peer,
    percent,
    register,
    row,
    run_parts,
    scan,
    skyline,
    timed,
)

SHUFFLED = "SET skyline.sampling = 'shuffled'"


def lake() -> None:
    folder = tables.from_pyarrow("shuffled", 100_000_000, 4)
    heading("Rows", "Criteria", "Query", "Time", "Scan", "Scan ÷ time", "First", "Rows read", "Peak memory")
    for rows, table, count in [
        ("100M", folder, 2),
        ("100M", folder, 4),
        ("1B", tables.linked(folder, 10), 2),
    ]:
        cases = [
            ("exact", skyline(count), [], 1),
            ("ε = 0.01", skyline(count, 0.01), [], 7),
            ("ε = 0.1", skyline(count, 0.1), [], 15),
            ("ε = 0.01, `shuffled`", skyline(count, 0.01), [SHUFFLED], 15),
        ]
        sides = (ours(table, query, *settings, repeats=times) for _, query, settings, times in cases)
        base, *others = in_turns(ours(table, scan(count), repeats=1), *sides)
        for (name, query, settings, times), side in zip(cases, others, strict=True):
            run = side.run
            first = median(execute([query], [register(table), *settings])[0] for _ in range(times))
            speed = ms(run.seconds), ms(base.run.seconds), figure(side.lead), ms(first.seconds)
            read = percent(run.report["rows_read"] / run.report["rows_total"])
            row(rows, count, name, *speed, read, f"{run.peak_megabytes:.0f} MB")


def start() -> None:
    heading("A whole process", "Time")
    command = partial(subprocess.run, [PROGRAM, "-c", "SELECT 1"], check=True, capture_output=True)
    [side] = in_turns(peer(command), turns=101)
    row("`SELECT 1`", ms(side.run.seconds))


def layouts() -> None:
    """APPROX beside the exact query, on a table small enough that sampling often cannot pay."""
    epsilons = [0.1, 0.01, 0.001]
    heading("20M rows", "Criteria", "Exact", *(f"ε = {epsilon} ÷ exact" for epsilon in epsilons))
    for layout in ["shuffled", "anti-correlated", "sorted", "worst first", "clustered"]:
        folder = tables.from_pyarrow(layout, 20_000_000, 8)
        for count in [2, 4, 8]:
            # The large answers are counted, so that printing them is not what is compared.
            queries = [f"SELECT count(*) FROM ({skyline(count, e)})" for e in [None, *epsilons]]
            repeats = 1 if (layout, count) == ("clustered", 8) else {2: 21, 4: 7, 8: 3}[count]
            runs = execute([scan(count), *queries * repeats], [register(folder)])[1:]
            exact, *others = (median(runs[k :: len(queries)]).seconds for k in range(len(queries)))
            row(layout, count, ms(exact), *(f"{seconds / exact:.2f}" for seconds in others))


def skipping() -> None:
    heading("Exact, 2 criteria", "Result")
    for layout in ["sorted", "worst first"]:
        folder = tables.from_pyarrow(layout, 100_000_000, 2)
        run = timed(folder, skyline(2))
        share = percent(run.report["bytes_read"] / tables.size(folder))
        row(f"100M rows, {layout}", f"{share} of the bytes, {ms(run.seconds)}")
    folder = tables.generated(30_000_000, 8, padded=True)
    whole, narrow = in_turns(*(ours(folder, skyline(2, select=select)) for select in ["*", None]))
    ratio = f"{narrow.lead:.2f}× the criteria alone ({ms(whole.run.seconds)}, {ms(narrow.run.seconds)})"
    row("`SELECT *`, 30M rows of 128 bytes", ratio)


def large_skylines() -> None:
    heading("1M rows", "Criteria", "Skyline", "Time", "moocore", "moocore ÷ time", *AVX2_COLUMN)
    for layout, counts in [("anti-correlated", [4, 6, 8]), ("all in the skyline", [2, 3, 4])]:
        for count in counts:
            folder = in_small_groups(layout, 1_000_000, count)
            mask = partial(moocore.is_nondominated, tables.load(folder, count), keep_weakly=True)
            size = int(mask().sum())
            base, *others = in_turns(peer(mask), *kernels(folder, counted(count)))
            assert all(side.run.rows == [{"n": size}] for side in others)
            times = ms(others[0].run.seconds), ms(base.run.seconds)
            row(layout, count, f"{size:,}", *times, *(figure(side.lead) for side in others))


def longest_fronts() -> None:
    heading("Rows", "Criteria", "Skyline", "Time", *AVX2_COLUMN)
    for name, folder, count in [
        ("1M, anti-correlated", in_small_groups("anti-correlated", 1_000_000, 12), 12),
        ("20M, clustered", tables.from_pyarrow("clustered", 20_000_000, 8), 8),
    ]:
        runs = [side() for side in kernels(folder, counted(count), repeats=1)]
        assert runs[0].rows == runs[-1].rows
        row(name, count, f"{runs[0].rows[0]['n']:,}", *(ms(run.seconds) for run in runs))


def in_small_groups(layout: str, rows: int, count: int) -> Path:
    return tables.from_pyarrow(layout, rows, count, row_group_size=125_000, use_dictionary=False)


def counted(count: int) -> str:
    return f"SELECT count(*) AS n FROM ({skyline(count)})"


if __name__ == "__main__":
    run_parts(lake, start, layouts, skipping, large_skylines, longest_fronts)
