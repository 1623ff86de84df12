"""Draws the results of `paper.py` and `sizes.py`."""

from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt

COLOURS = {
    **{"BNL": "#9aa0a8", "LESS": "#5c626b", "exact": "#000000"},
    **{"blocks": "#1b6bb5", "rows": "#e0762b", "shuffled": "#2f9e5b"},
}
STYLES = {"0.1": ":", "0.01": "-", "0.001": "--"}


class Cell(NamedTuple):
    table: str
    measured: float
    deviation: float
    predicted: float
    paper: float | None


def baseline(cells: list[Cell], picture: Path) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(9, 4), layout="constrained", sharey=True)
    for axes, field, label in zip(panels, ["predicted", "paper"], ["predicted", "in the paper"], strict=True):
        for table in dict.fromkeys(cell.table for cell in cells):
            own = [cell for cell in cells if cell.table == table and getattr(cell, field)]
            x, y = [getattr(cell, field) for cell in own], [cell.measured for cell in own]
            axes.errorbar(x, y, [cell.deviation for cell in own], fmt="o", markersize=3, label=table)
        axes.plot([3e-6, 1], [3e-6, 1], color="#9aa0a8", linewidth=0.8, zorder=0)
        axes.set(xscale="log", yscale="log", xlabel=f"error {label}")
    panels[0].set_ylabel("error measured, ± standard deviation")
    panels[0].legend()
    figure.savefig(picture, dpi=100)


def double(sweeps: dict[str, dict[float, dict[str, float]]], picture: Path) -> None:
    """Each sweep gives, for each value on its axis, the seconds of each method."""
    figure, panels = plt.subplots(1, len(sweeps), figsize=(11, 4.2), layout="constrained", sharey=True)
    for axes, (name, sweep) in zip(panels, sweeps.items(), strict=True):
        for method in next(iter(sweep.values())):
            mode, _, epsilon = method.partition(", ε = ")
            times = [1000 * seconds[method] for seconds in sweep.values()]
            style = STYLES.get(epsilon, "-")
            axes.plot(list(sweep), times, style, color=COLOURS[mode], marker=".", label=method)
        axes.set(xlabel=name, yscale="log", xscale="log" if name == "rows" else "linear", xticks=list(sweep))
        axes.grid(axis="y", linewidth=0.3)
    panels[0].set_ylabel("milliseconds")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(picture, dpi=100)


def sizes(lines: dict[str, dict[int, float]], picture: Path) -> None:
    """Each line gives the seconds for some numbers of rows. The last is the one to look at."""
    figure, axes = plt.subplots(figsize=(7.5, 3.8), layout="constrained")
    colours = [COLOURS[name] for name in ["BNL", "exact", "blocks"]]
    for (name, line), colour, width in zip(lines.items(), colours, [1.5, 1.5, 3], strict=True):
        axes.plot(list(line), list(line.values()), color=colour, linewidth=width, marker="o", markersize=4)
        rows, seconds = max(line.items())
        label = f"{name}\n{f'{seconds:.0f} s' if seconds >= 1 else f'{1000 * seconds:.0f} ms'}"
        axes.annotate(label, (rows, seconds), (8, 0), textcoords="offset points", color=colour, va="center")
    axes.set(xscale="log", yscale="log", xlabel="rows in the table")
    axes.set_title("A sample's time hardly grows with the table", loc="left", pad=14)
    axes.set_xticks([10**power for power in range(6, 11)], ["1M", "10M", "100M", "1B", "10B"])
    axes.set_yticks([0.01, 0.1, 1, 10], ["10 ms", "100 ms", "1 s", "10 s"])
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", linewidth=0.3)
    figure.savefig(picture, dpi=100)
