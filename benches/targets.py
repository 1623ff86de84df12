"""Times of the skyline as ratios to a scan, to the exact query, and to moocore."""

import time
from pathlib import Path

import moocore
import tables
from common import (
    AVX2_COLUMN,
    execute,
    figure,
    heading,
    kernels,
    median,
    ms,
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
        repeats = 3 if rows == "1B" else 7
        base = timed(table, scan(count), repeats=repeats).seconds
        for name, query, settings, times in [
            ("exact", skyline(count), [], repeats),
            ("ε = 0.01", skyline(count, 0.01), [], 31),
            ("ε = 0.1", skyline(count, 0.1), [], 31),
            ("ε = 0.01, `shuffled`", skyline(count, 0.01), [SHUFFLED], 31),
        ]:
            run = timed(table, query, *settings, repeats=times)
            first = median(execute([query], [register(table), *settings])[0] for _ in range(min(times, 9)))
            speed = ms(run.seconds), ms(base), figure(base / run.seconds), ms(first.seconds)
            read = percent(run.report["rows_read"] / run.report["rows_total"])
            row(rows, count, name, *speed, read, f"{run.peak_megabytes:.0f} MB")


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
    whole, narrow = (timed(folder, skyline(2, select=select)).seconds for select in ["*", None])
    ratio = f"{whole / narrow:.2f}× the criteria alone ({ms(whole)}, {ms(narrow)})"
    row("`SELECT *`, 30M rows of 128 bytes", ratio)


def large_skylines() -> None:
    names = "Time", "moocore", "moocore ÷ time", *AVX2_COLUMN, "÷ time of 100,000"
    heading("1M rows", "Criteria", "Skyline", *names)
    for layout, counts in [("anti-correlated", [4, 6, 8]), ("all in the skyline", [2, 3, 4])]:
        for count in counts:
            folder, small = (in_small_groups(layout, rows, count) for rows in [1_000_000, 100_000])
            points, times = tables.load(folder, count), []
            for _ in range(2):
                start = time.perf_counter()
                size = int(moocore.is_nondominated(points, keep_weakly=True).sum())
                times.append(time.perf_counter() - start)
            ours, *avx2 = kernels(folder, counted(count))
            assert ours.rows == [{"n": size}]
            peer, growth = min(times), ours.seconds / timed(small, counted(count)).seconds
            ratios = map(figure, [*(peer / run.seconds for run in (ours, *avx2)), growth])
            row(layout, count, f"{size:,}", ms(ours.seconds), ms(peer), *ratios)


def longest_fronts() -> None:
    heading("Rows", "Criteria", "Skyline", "Time", *AVX2_COLUMN)
    for name, folder, count in [
        ("1M, anti-correlated", in_small_groups("anti-correlated", 1_000_000, 12), 12),
        ("20M, clustered", tables.from_pyarrow("clustered", 20_000_000, 8), 8),
    ]:
        runs = kernels(folder, counted(count), repeats=1)
        row(name, count, f"{runs[0].rows[0]['n']:,}", *(ms(run.seconds) for run in runs))


def in_small_groups(layout: str, rows: int, count: int) -> Path:
    return tables.from_pyarrow(layout, rows, count, row_group_size=125_000, use_dictionary=False)


def counted(count: int) -> str:
    return f"SELECT count(*) AS n FROM ({skyline(count)})"


def groups() -> None:
    heading("Rows", "`DIFF` groups", "Time")
    for rows in [400_000, 4_000_000]:
        query = f"SELECT count(*) FROM (SELECT a1 FROM t SKYLINE OF id % {rows // 4} DIFF, a1, a2)"
        row(f"{rows:,}", f"{rows // 4:,}", ms(timed(tables.generated(rows, 2), query, repeats=3).seconds))


if __name__ == "__main__":
    run_parts(lake, layouts, skipping, large_skylines, longest_fronts, groups)
