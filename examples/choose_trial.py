"""Goes from the trials of a tuning run, which it makes up, to the choice of one model.

pip install matplotlib pandas
python examples/choose_trial.py trials.png
"""

import sys
from typing import Any

import numpy as np
import pandas as pd

import datafusion_skyline as sky


def make_trials(count: int = 240) -> pd.DataFrame:
    """Returns a random search, in which a larger network is slower, and better if it was trained well."""
    rng = np.random.default_rng(7)
    width, depth = 2 ** rng.integers(5, 10, count), rng.integers(2, 13, count)
    rate = 10 ** rng.uniform(-4.2, -1.8, count)
    size = depth * (width / 32) ** 1.4
    error = 3 + 15 * size**-0.45 + 3.5 * (np.log10(rate) + 3) ** 2 + rng.normal(0, 0.15, count)
    latency = 1 + 0.3 * size * rng.lognormal(0, 0.12, count)

    columns = {"width": width, "depth": depth, "rate": rate, "latency_ms": latency, "error_pct": error}
    trials = pd.DataFrame(columns, index=[f"#{number}" for number in range(count)])
    # Some trials crash, and so have no error.
    trials.loc[rng.random(count) < 0.03, "error_pct"] = np.nan
    return trials


def main(picture: str) -> None:
    trials = make_trials().dropna()
    goals: dict[str, Any] = {"min": ["latency_ms", "error_pct"]}

    # Would more trials help? The reference is the worst model that is of any use.
    worst = {"latency_ms": 100, "error_pct": 15}
    early, final = (
        sky.hypervolume(part, **goals, ref=worst) for part in (trials[: len(trials) // 2], trials)
    )
    print(f"The second half of the run added {final / early - 1:.1%} to the hypervolume.")

    # Which trial is the best compromise?
    knee = sky.knee_score(trials, **goals).idxmax()
    print(f"{sky.mask(trials, **goals).sum()} of {len(trials)} trials are on the front. The knee is {knee}.")

    # Which trials miss the front by no more than the noise of the measurements?
    gaps = sky.skyline_gap(trials, **goals, unit={"latency_ms": 0.5, "error_pct": 0.2})
    print(f"{(gaps <= 1).sum()} trials are within 0.5 ms or 0.2 points of the front.")

    # Why not keep #2, the model that is in use?
    winner = sky.beaten_by(trials, **goals)["#2"]
    print(f"#2 is beaten by {winner}.")
    print(trials.loc[["#2", winner, knee]].to_string(float_format="{:.3g}".format))

    axes = sky.plot(trials, **goals, label=True, knee=True, log="latency_ms")
    axes.set(xlabel="Latency in ms", ylabel="Error in %")
    axes.figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
