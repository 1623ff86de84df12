"""The example that chooses a trial runs, chooses rightly, and prints what its page shows."""

import runpy
from pathlib import Path

import matplotlib
import numpy as np
import oracle
from matplotlib import pyplot

matplotlib.use("agg")
ROOT = Path(__file__).parents[2]


def test_choose_trial(tmp_path, capsys):
    example = runpy.run_path(str(ROOT / "examples/choose_trial.py"))
    example["main"](str(tmp_path / "trials.png"))
    pyplot.close("all")
    printed = capsys.readouterr().out

    trials = example["make_trials"]().dropna()[["latency_ms", "error_pct"]]
    front = trials.iloc[oracle.front(trials.to_numpy())]
    knee = ((front - front.min()) / np.ptp(front.to_numpy(), axis=0)).sum(axis=1).idxmin()
    assert f"{len(front)} of {len(trials)} trials are on the front. The knee is {knee}." in printed
    assert printed in (ROOT / "docs/plots.md").read_text()
    assert pyplot.imread(tmp_path / "trials.png").shape[:2] == (480, 700)
