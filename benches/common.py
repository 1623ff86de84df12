"""Runs and times the program named by $SKYLINE, and prints results as Markdown."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

PROGRAM = os.environ.get("SKYLINE", "skyline")
ROOT = Path(__file__).resolve().parent.parent
# The environment in which the program does without AVX-512.
AVX2 = {**os.environ, "SKYLINE_TEST_KERNEL": "avx2"}
CPU = Path("/proc/cpuinfo")
HAS_AVX512 = CPU.exists() and "avx512bw" in CPU.read_text()
AVX2_COLUMN = ["With AVX2 only"] if HAS_AVX512 else []
TURNS = int(os.environ.get("TURNS", "5"))
CLOCK = "SELECT CAST(now() AS BIGINT) AS clock"
# A child starts with its parent's peak memory, so a small process stands between us.
LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


@dataclass
class Run:
    """One execution of a query. Of a peer's, only the time is known."""

    started: float
    seconds: float
    rows: list[dict[str, Any]] = field(default_factory=list)
    report: dict[str, Any] = field(default_factory=dict)
    peak_megabytes: float = 0


@dataclass
class Standing:
    """How one side did in `in_turns`."""

    run: Run
    # The first side's time divided by this side's, as the median over the turns.
    lead: float


Side = Callable[[], Run]


def execute(
    queries: Sequence[str],
    setup: Sequence[str] = (),
    flags: Sequence[str] = (),
    env: dict[str, str] | None = None,
) -> list[Run]:
    """Runs queries in one process, each timed from its parsing to its last printed row."""
    script = [*setup, CLOCK, *(statement for query in queries for statement in (query, CLOCK))]
    with tempfile.NamedTemporaryFile("r") as log, tempfile.TemporaryFile("w+") as output:
        command = [sys.executable, "-S", "-c", LAUNCHER, PROGRAM, "--format=ndjson", f"--report={log.name}"]
        subprocess.run(
            [*command, *flags], input=";\n".join(script), stdout=output, text=True, env=env, check=True
        )
        output.seek(0)
        *rows, kilobytes = map(json.loads, output)
        reports = map(json.loads, log.readlines())
    marks = [index for index, row in enumerate(rows) if "clock" in row]
    return [
        Run(
            started=rows[start]["clock"] / 1e9,
            seconds=(rows[end]["clock"] - rows[start]["clock"]) / 1e9,
            rows=rows[start + 1 : end],
            report=next(reports) if "SKYLINE" in query else {},
            peak_megabytes=kilobytes / 1024,
        )
        for query, start, end in zip(queries, marks, marks[1:], strict=False)
    ]


def register(location: Path | str) -> str:
    return f"CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{location}/'"


def median(runs: Iterable[Run]) -> Run:
    runs = list(runs)
    seconds = statistics.median_low(run.seconds for run in runs)
    return next(run for run in runs if run.seconds == seconds)


def timed(
    folder: Path, query: str, *settings: str, repeats: int = 7, env: dict[str, str] | None = None
) -> Run:
    """The median run on table `t`, after one that warms the caches."""
    return median(execute([query] * (1 + repeats), [register(folder), *settings], env=env)[1:])


def ours(folder: Path, query: str, *settings: str, repeats: int = 3) -> Side:
    return partial(timed, folder, query, *settings, repeats=repeats)


def kernels(folder: Path, query: str, repeats: int = 3) -> list[Side]:
    """The query as it is, and then with AVX2 only if the processor has more."""
    envs = [None, AVX2][: 1 + HAS_AVX512]
    return [partial(timed, folder, query, repeats=repeats, env=env) for env in envs]


def peer(work: Callable[[], object]) -> Side:
    """A side that runs in this process."""

    def side() -> Run:
        started, start = time.time(), time.perf_counter()
        work()
        return Run(started, time.perf_counter() - start)

    return side


def in_turns(*sides: Side, turns: int = TURNS) -> list[Standing]:
    """Runs the sides one after another, again and again, so that a drifting machine slows them alike."""
    all_turns = [[side() for side in sides] for _ in range(turns)]
    return [
        Standing(
            median(turn[nth] for turn in all_turns),
            statistics.median(turn[0].seconds / turn[nth].seconds for turn in all_turns),
        )
        for nth in range(len(sides))
    ]


def columns(count: int) -> list[str]:
    return [f"a{k + 1}" for k in range(count)]


def skyline(count: int, epsilon: float | None = None, select: str | None = None) -> str:
    criteria = ", ".join(columns(count))
    form = "SKYLINE" if epsilon is None else f"APPROX SKYLINE {epsilon} 0.05"
    return f"SELECT {select or criteria} FROM t {form} OF {criteria}"


def scan(count: int) -> str:
    return f"SELECT {', '.join(f'sum({column})' for column in columns(count))} FROM t"


def figure(value: float) -> str:
    """Three significant digits."""
    return f"{float(f'{value:.3g}'):,.10f}".rstrip("0").rstrip(".")


def ms(seconds: float) -> str:
    return f"{figure(seconds * 1000)} ms"


def percent(share: float) -> str:
    return f"{figure(100 * share)}%"


def heading(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def run_parts(*parts: Callable[[], None]) -> None:
    """Runs the parts named on the command line, or all of them."""
    by_name = {part.__name__: part for part in parts}
    if not set(sys.argv[1:]) <= set(by_name):
        sys.exit(f"usage: {sys.argv[0]} [{' | '.join(by_name)}]...")
    for name in sys.argv[1:] or by_name:
        by_name[name]()
