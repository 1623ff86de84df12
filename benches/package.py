"""The Python package against moocore and paretoset. Install a release wheel first.

python benches/package.py [large | small | imports]...

It fails if answers differ or a target is missed. paretoset takes hours on a long front, so each
rival runs in a process of its own, and is stopped after PATIENCE seconds.
"""

import multiprocessing
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from multiprocessing.connection import Connection
from typing import Any

import moocore
import numpy as np
import pandas as pd
from common import figure, heading, in_turns, ms, peer, row, run_parts
from paretoset import paretoset

import datafusion_skyline as sky

ROWS = int(os.environ.get("ROWS", "1000000"))
PATIENCE = float(os.environ.get("PATIENCE", "60"))
CASES = list(product(["independent", "anti-correlated"], [2, 4, 8]))
RIVALS: dict[str, Callable[[Any], Any]] = {
    "moocore": partial(moocore.is_nondominated, keep_weakly=True),
    "paretoset": partial(paretoset, distinct=False),
}
missed: list[str] = []


def points(rows: int, count: int, distribution: str) -> Any:
    """As `skyline generate` makes them."""
    values = np.random.default_rng(1).random((rows, count))
    if distribution == "anti-correlated":
        values[:, 1] = -0.5 * values[:, 0] + 0.75**0.5 * values[:, 1]
    return values


def inputs(values: Any) -> list[Any]:
    return [values, pd.DataFrame({f"a{k + 1}": column for k, column in enumerate(values.T)})]


def timed(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The median time, and the answer. A run that takes seconds is not repeated."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < 3:
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), answer


def rival(name: str, values: Any, pipe: Connection) -> None:
    # paretoset compiles itself at its first call.
    RIVALS[name](values[:100])
    pipe.send("ready")
    pipe.send(timed(partial(RIVALS[name], values), 5))


def race(name: str, values: Any, patience: float) -> tuple[float, Any]:
    """With no answer if it was stopped."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(target=rival, args=(name, values, theirs))
    process.start()
    theirs.close()
    ours.recv()
    # Runs are repeated for 3 s, so one of them has taken longer than `patience`.
    result = ours.recv() if ours.poll(patience + 3) else (patience, None)
    process.kill()
    process.join()
    return result


def verdict(name: str, holds: bool) -> str:
    if not holds:
        missed.append(name)
    return "holds" if holds else "MISSED"


def large() -> None:
    names = ["`mask`, array", "`mask`, pandas", *RIVALS, "Better rival / slower `mask`", "At least 5"]
    heading(f"{ROWS:,} rows", "Front", *names)
    for distribution, count in CASES:
        values, case = points(ROWS, count, distribution), f"{count} criteria, {distribution}"
        ours = [timed(partial(sky.mask, data), 9) for data in inputs(values)]
        first = race("moocore", values, PATIENCE)
        # Once it is slower than the first, its time no longer matters.
        theirs = [first, race("paretoset", values, PATIENCE if first[1] is None else max(first[0], 10))]

        answers = [answer for _, answer in ours + theirs if answer is not None]
        if len(answers) == len(ours):
            sys.exit(f"{case}: no rival finished, so the answer is unchecked. Raise PATIENCE")
        if not all(np.array_equal(answer, answers[0]) for answer in answers):
            sys.exit(f"{case}: the answers differ")

        ratio = min(seconds for seconds, _ in theirs) / max(seconds for seconds, _ in ours)
        times = [f"{'over ' if answer is None else ''}{ms(seconds)}" for seconds, answer in ours + theirs]
        row(case, f"{answers[0].sum():,}", *times, figure(ratio), verdict(case, ratio >= 5))


def small() -> None:
    names = ["`mask`, array", "`mask`, pandas", "moocore", "moocore / array", "At least 1", "Under 1 ms"]
    heading("1,000 rows", *names)
    for distribution, count in CASES:
        values, case = points(1000, count, distribution), f"{count} criteria, {distribution}"
        calls = [partial(RIVALS["moocore"], values), *(partial(sky.mask, data) for data in inputs(values))]
        if not all(np.array_equal(call(), calls[0]()) for call in calls[1:]):
            sys.exit(f"{case}: the answers differ")

        theirs, array, frame = in_turns(*map(peer, calls), turns=1000)
        times = (ms(side.run.seconds) for side in (array, frame, theirs))
        leads = verdict(f"1,000 rows, {case}", array.lead >= 1)
        is_quick = verdict(f"under 1 ms, {case}", max(array.run.seconds, frame.run.seconds) < 0.001)
        row(case, *times, figure(array.lead), leads, is_quick)


def imports() -> None:
    def once(name: str) -> float:
        code = f"from time import perf_counter as now; start = now(); import {name}; print(now() - start)"
        return float(subprocess.check_output([sys.executable, "-c", code]))

    runs = [(once("datafusion_skyline"), once("polars")) for _ in range(9)]
    ours, theirs = (statistics.median(times) for times in zip(*runs, strict=True))
    heading("`import datafusion_skyline`", "`import polars`", "Ratio", "At most 1")
    row(ms(ours), ms(theirs), figure(ours / theirs), verdict("import", ours <= theirs))


if __name__ == "__main__":
    run_parts(large, small, imports)
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
