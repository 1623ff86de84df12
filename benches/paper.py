"""The experiments of Xiao and Li, at the sizes of one small machine. It redraws the plots in docs."""

import json
import subprocess
from pathlib import Path

import numpy as np
import plots
import tables
from common import (
    ROOT,
    Run,
    columns,
    execute,
    figure,
    heading,
    ms,
    register,
    row,
    run_parts,
    skyline,
    timed,
)
from true_error import true_error

SAMPLES = [100, 10_000, 1_000_000]
TRIALS = 20
# The mean errors in Table 1 of the paper, for those samples and 2 to 5 criteria.
PUBLISHED = {
    "independent": [
        [0.0618, 0.000961, 1.41e-05],
        [0.144, 0.00508, 0.000107],
        [0.266, 0.0165, 0.000498],
        [0.43, 0.0419, 0.00187],
    ],
    "correlated": [
        [0.0328, 0.000508, 6.29e-06],
        [0.105, 0.00277, 5.63e-05],
        [0.205, 0.0113, 0.000323],
        [0.371, 0.0307, 0.00126],
    ],
    "anti-correlated": [
        [0.1131, 0.00952, 0.000939],
        [0.227, 0.0201, 0.00189],
        [0.364, 0.042, 0.00385],
        [0.515, 0.0792, 0.00792],
    ],
}
CORRELATIONS = {"independent": 0.0, "correlated": 0.5, "anti-correlated": -0.5}
EPSILONS = [0.1, 0.01, 0.001]
MODES = ["blocks", "rows", "shuffled"]


def error_of(run: Run, points: np.ndarray) -> float:
    return true_error(np.array([list(point.values()) for point in run.rows]), points)


def baseline() -> None:
    """Table 1. The paper's real table is not ours, so the flights have no figure beside them."""
    cells = []
    heading("Table", "Criteria", "m", "Paper", "Measured", "Predicted", "Standard deviation")
    for name in [*CORRELATIONS, "flights"]:
        is_real = name == "flights"
        folder = tables.flights() if is_real else tables.generated(10_000_000, 5, CORRELATIONS[name])
        for count in range(2, 6):
            points, criteria = tables.load(folder, count), ", ".join(columns(count))
            for place, size in enumerate([100, 10_000, 100_000] if is_real else SAMPLES):
                query = f"SELECT {criteria} FROM t APPROX SKYLINE SAMPLE {size} ROWS OF {criteria}"
                seeded = [f"SET skyline.seed = {seed}; {query}" for seed in range(TRIALS)]
                runs = execute(seeded, [register(folder)])
                errors = np.array([error_of(run, points) for run in runs])
                predicted = float(np.mean([run.report["estimated_error"] for run in runs]))
                paper = None if is_real else PUBLISHED[name][count - 2][place]
                cells.append(plots.Cell(name, errors.mean(), errors.std(ddof=1), predicted, paper))
                numbers = map(figure, [errors.mean(), predicted, errors.std(ddof=1)])
                row(name, count, f"{size:,}", figure(paper) if paper else "", *numbers)
    plots.baseline(cells, ROOT / "docs/images/baseline.png")


def scan_with(algorithm: str, folder: Path, count: int) -> dict[str, float]:
    command = ["cargo", "bench", "--quiet", "--bench=scans", "--", algorithm, str(count)]
    return dict(json.loads(subprocess.check_output([*command, *tables.files(folder)], cwd=ROOT)))


def measure(rows: int, count: int, correlation: float) -> dict[str, float]:
    """Prints the figures of one table, and returns the seconds of each method."""
    folder = tables.generated(rows, 2 if correlation else 5, correlation)
    points, exact = tables.load(folder, count), timed(folder, skyline(count), repeats=3)
    name, seconds = f"{rows // 10**6}M, d = {count}, ρ = {correlation:g}", {"exact": exact.seconds}
    for algorithm in ["BNL", "LESS"]:
        result = scan_with(algorithm.lower(), folder, count)
        assert result["rows"] == len(exact.rows)
        seconds[algorithm] = result["seconds"]
    for method, time in seconds.items():
        read = exact.report["bytes_read"] if method == "exact" else tables.column_bytes(folder, count)
        row(name, method, ms(time), figure(read / 1e6), "", "", "")
    for mode in MODES:
        for epsilon in EPSILONS:
            seeded = f"SET skyline.sampling = '{mode}'", "SET skyline.seed = 1"
            run = timed(folder, skyline(count, epsilon), *seeded, repeats=3)
            report, method = run.report, f"{mode}, ε = {epsilon}"
            seconds[method] = run.seconds
            sample = "all" if report["exact"] else f"{report['sample_rows']:,}"
            errors = map(figure, [report["estimated_error"] or 0, error_of(run, points)])
            row(name, method, ms(run.seconds), figure(report["bytes_read"] / 1e6), sample, *errors)
    return seconds


def double() -> None:
    """DOUBLE against the exact scans, over table size, criteria and correlation."""
    full = 100_000_000
    sweeps: dict[str, dict[float, tuple[int, int, float]]] = {
        "rows": {rows: (rows, 2, 0.0) for rows in [1_000_000, 10_000_000, full]},
        "criteria": {count: (full, count, 0.0) for count in range(2, 6)},
        "correlation": {rho: (full, 2, rho) for rho in [-0.5, 0.0, 0.5]},
    }
    heading("Table", "Method", "Time", "MB read", "Sample", "Estimated error", "True error")
    cases = dict.fromkeys(case for sweep in sweeps.values() for case in sweep.values())
    seconds = {case: measure(*case) for case in cases}
    panels = {axis: {x: seconds[case] for x, case in sweep.items()} for axis, sweep in sweeps.items()}
    plots.double(panels, ROOT / "docs/images/double.png")


if __name__ == "__main__":
    run_parts(baseline, double)
