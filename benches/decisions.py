"""The measures of a front, TOLERANCE and dominance as plain SQL. Install a release wheel first.

python benches/decisions.py [hypervolume | fronts | rows | exists | tolerance]...

The two sides of each ratio take turns. It fails if answers differ or a target is missed. moocore
can take minutes, so a side whose run takes over PATIENCE seconds is not run again.
"""

import math
import os
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import moocore
import numpy as np
import tables
from common import columns, execute, figure, heading, median, ms, register, row, run_parts

import datafusion_skyline as sky

REPEATS = 7
PATIENCE = float(os.environ.get("PATIENCE", "5"))
TABLES = [("shuffled", 2), ("shuffled", 4), ("anti-correlated", 2), ("anti-correlated", 4)]
missed: list[str] = []


def verdict(name: str, holds: bool) -> str:
    if not holds:
        missed.append(name)
    return "holds" if holds else "MISSED"


def in_turns(*sides: Callable[[], Any]) -> list[tuple[float, Any]]:
    """The median time of each side, and its answer."""
    times: list[list[float]] = [[] for _ in sides]
    answers: list[Any] = [None] * len(sides)
    for _, (index, side) in product(range(REPEATS), enumerate(sides)):
        if max(times[index], default=0) < PATIENCE:
            start = time.perf_counter()
            answers[index] = side()
            times[index].append(time.perf_counter() - start)
    return [(statistics.median(own), answer) for own, answer in zip(times, answers, strict=True)]


def beside_moocore(name: str, points: np.ndarray, target: float) -> None:
    reference = [1.1] * points.shape[1]
    (ours, volume), (theirs, expected) = in_turns(
        partial(sky.hypervolume, points, ref=reference), partial(moocore.hypervolume, points, ref=reference)
    )
    if not math.isclose(volume, expected, rel_tol=1e-9):
        sys.exit(f"{name}: {volume}, where moocore has {expected}")
    row(name, ms(ours), ms(theirs), figure(theirs / ours), verdict(name, theirs >= target * ours))


def hypervolume() -> None:
    heading("1M independent rows", "`hypervolume`", "moocore", "Ratio", "At least 5")
    for count in (2, 3, 4, 5):
        beside_moocore(f"{count} criteria", np.random.default_rng(1).random((1_000_000, count)), 5)


def fronts() -> None:
    heading("All rows on the front", "`hypervolume`", "moocore", "Ratio", "At least 1")
    for length, count in [(100_000, 3), (10_000, 4), (1000, 6)]:
        points = np.abs(np.random.default_rng(1).normal(size=(length, count)))
        sphere = points / np.linalg.norm(points, axis=1, keepdims=True)
        plane = points / points.sum(axis=1, keepdims=True)
        for shape, front in [("concave", sphere), ("convex", 1 - sphere), ("flat", plane)]:
            beside_moocore(f"{length:,} × {count}, {shape}", front, 1)


def beside_the_clause(name: str, folder: Path, count: int, query: str, most: float) -> list[int]:
    """Both sides give one count, so that printing is not what is compared. Returns the two counts."""
    clause = f"SELECT count(*) AS n FROM (SELECT * FROM t SKYLINE OF {', '.join(columns(count))})"
    # `execute` takes a report for each query with the word in capitals, and not all of these make one.
    runs = execute([query.lower(), clause.lower()] * (1 + REPEATS), [register(folder)])[2:]
    ours, base = median(runs[0::2]), median(runs[1::2])
    ratio, counts = ours.seconds / base.seconds, [run.rows[0]["n"] for run in (ours, base)]
    times = ms(ours.seconds), ms(base.seconds)
    row(name, f"{counts[0]:,}", *times, figure(ratio), most, verdict(name, ratio <= most))
    return counts


def clause_heading(name: str) -> None:
    heading(name, "Rows", "Time", "`SKYLINE OF`", "Ratio", "At most", "Target")


def rows() -> None:
    clause_heading("10M rows")
    for layout, count in TABLES:
        folder, case = tables.from_pyarrow(layout, 10_000_000, count), f"{count} criteria, {layout}"
        units = ", ".join(f"{column}, 'min', 0.001" for column in columns(count))
        band = f"SELECT count(*) AS n FROM (SELECT * FROM t QUALIFY skyline_gap({units}) OVER () <= 1)"
        near, best = beside_the_clause(f"`skyline_gap <= 1`, {case}", folder, count, band, 3)

        directions = ", ".join(f"{column}, 'min'" for column in columns(count))
        winners = f"SELECT beaten_by(a1, {directions}) OVER () AS winner FROM t"
        query = f"SELECT count(*) - count(winner) AS n FROM ({winners})"
        unbeaten, _ = beside_the_clause(f"`beaten_by`, {case}", folder, count, query, 6)
        if not near >= unbeaten == best:
            sys.exit(f"{case}: the answers differ")


def exists() -> None:
    clause_heading("The textbook `NOT EXISTS`, 10M rows")
    for layout, count in TABLES:
        folder, case = tables.from_pyarrow(layout, 10_000_000, count), f"{count} criteria, {layout}"
        as_good = " AND ".join(f"s.{column} <= t.{column}" for column in columns(count))
        better = " OR ".join(f"s.{column} < t.{column}" for column in columns(count))
        beaten = f"SELECT 1 FROM t s WHERE {as_good} AND ({better})"
        query = f"SELECT count(*) AS n FROM t WHERE NOT EXISTS ({beaten})"
        if len(set(beside_the_clause(case, folder, count, query, 4))) > 1:
            sys.exit(f"{case}: the answers differ")


def tolerance() -> None:
    """Each criterion runs from 0 to 1. Twice as fast is a ratio of a half."""
    clause_heading("`TOLERANCE` of 5%, 1M rows all on the front")
    for count in (2, 3, 4):
        folder = tables.from_pyarrow("all in the skyline", 1_000_000, count)
        criteria = ", ".join(f"{column} TOLERANCE 0.05" for column in columns(count))
        query = f"SELECT count(*) AS n FROM (SELECT * FROM t SKYLINE OF {criteria})"
        beside_the_clause(f"`TOLERANCE`, {count} criteria", folder, count, query, 0.5)


if __name__ == "__main__":
    run_parts(hypervolume, fronts, rows, exists, tolerance)
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
