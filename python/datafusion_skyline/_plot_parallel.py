"""Draws parallel coordinates: an upright axis for each criterion, and a line across them for each row.

In the main axes, the criteria stand at x = 0, 1, 2 and so on, and y runs from 0 for the worst value to
1 for the best. Each criterion's ticks belong to inset axes of almost no width.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from ._plot_labels import LineLabels
from ._plot_scene import KNEE, Dimension, Scene
from ._scales import CHARACTER

#: The height at which lines cross an axis if their value is missing.
_MISSING = -0.09


def draw_parallel(axes: Axes, scene: Scene) -> list[Line2D]:
    """Draws the scene, with the best value of each criterion at the top. Returns the legend's entries."""
    count = len(scene.dimensions)
    heights = np.column_stack([_upright(axes, x, dimension) for x, dimension in enumerate(scene.dimensions)])
    lines = np.stack(np.broadcast_arrays(np.arange(count), heights), axis=-1)
    is_drawn = np.isfinite(heights).all(axis=1)

    def draw(rows: Any, **style: Any) -> None:
        axes.add_collection(
            LineCollection(list(lines[rows]), rasterized=len(rows) > 1000, **style), autolim=False
        )

    sampled = sum(len(sample.rows) for sample in scene.samples)
    for sample in scene.samples:
        alpha = np.clip(20 / max(sampled, 1) ** 0.8, 0.02, 0.5)
        draw(sample.rows, colors=sample.colour, linewidths=0.6, alpha=alpha, zorder=1, label=sample.name)

    rows = len(scene.front_rows)
    width, alpha = np.clip(8 / max(rows, 1) ** 0.5, 0.5, 1.6), np.clip(6 / max(rows, 1) ** 0.5, 0.08, 0.9)
    entries = []
    for front in scene.fronts:
        colours, dashes = front.colour, front.dashes()
        if len(scene.fronts) == 1 and isinstance(colours, str):
            # Shades by the first criterion let the eye follow a line across the others.
            firsts = np.unique(heights[front.rows, 0], return_inverse=True)[1]
            colours = colormaps["viridis"](0.75 - 0.7 * (firsts + 0.5) / (firsts.max(initial=0) + 1))
        style = {"linewidths": width, "alpha": alpha, "linestyles": [dashes]}
        draw(front.rows, colors=colours, zorder=2, label=front.name, **style)
        colour = front.colour if isinstance(front.colour, str) else front.colour[0]
        entries.append(
            Line2D([], [], color=colour, linewidth=2, linestyle=dashes, label=front.caption(is_drawn))
        )
    for sample in scene.samples:
        if len(sample.rows):
            entries.append(Line2D([], [], color=sample.colour, linewidth=1, label=sample.caption(is_drawn)))
    if scene.knees:
        _draw_knees(draw, scene)
        entries.append(Line2D([], [], color=KNEE, linewidth=4, label="Knee"))

    # The names of the rows stand to the right of the last axis, and take up to a third of the width.
    inches = axes.get_window_extent().width / axes.figure.dpi
    longest = max(map(len, scene.labels.values()), default=0)
    share = min((0.5 + longest * CHARACTER) / inches, 0.35) if longest else 0
    left, right = -0.45, count - 1 + max(0.3, (count - 0.55) * share / (1 - share))
    axes.set(xlim=(left, right), ylim=(_MISSING - 0.04 if (heights == _MISSING).any() else -0.04, 1.04))
    _name_uprights(axes, scene.dimensions, inches / (right - left))
    if scene.labels:
        LineLabels(axes, scene, lines[:, -1], size=8.5)
    return entries


def _draw_knees(draw: Any, scene: Scene) -> None:
    """Draws each knee as a wide line, whose core has the colour of its front."""
    draw(scene.knees, colors=KNEE, linewidths=4.5, zorder=2.5, gid="knee")
    for front in scene.fronts:
        if isinstance(front.colour, str):
            draw(np.intersect1d(front.rows, scene.knees), colors=front.colour, linewidths=1.3, zorder=2.6)


def _upright(axes: Axes, x: int, dimension: Dimension) -> NDArray[Any]:
    """Draws the axis of one criterion at `x`, and returns the height at which each row crosses it."""
    values = dimension.scale.places
    is_placed = np.isfinite(values) & (values > 0 if dimension.is_log else True)
    spaced = np.where(is_placed, values, np.nan)
    spaced = np.log10(spaced) if dimension.is_log else spaced
    low, high = (spaced[is_placed].min(), spaced[is_placed].max()) if is_placed.any() else (0.0, 0.0)
    is_constant = low == high
    if is_constant:
        low, high = low - max(abs(low) / 1e6, 0.5), high + max(abs(high) / 1e6, 0.5)
    worst, best = (low, high) if dimension.is_max else (high, low)

    upright = axes.inset_axes((x, 0, 1e-6, 1), transform=axes.transData, zorder=4)
    upright.set(yscale="log" if dimension.is_log else "linear", xticks=[], frame_on=True, navigate=False)
    dimension.scale.mark(upright.yaxis, inches=0.8 * axes.bbox.height / axes.figure.dpi)
    if is_constant and not dimension.scale.is_date and not dimension.scale.names:
        upright.set_yticks(values[is_placed][:1])
    upright.set_ylim(10.0 ** np.array([worst, best]) if dimension.is_log else (worst, best))
    upright.spines[["top", "right", "bottom"]].set_visible(False)
    upright.tick_params(labelsize=8, length=3, pad=2)
    upright.grid(False)
    # What the ticks have in common, such as `1e-9` or a year, stands above the axis.
    upright.yaxis.get_offset_text().set(size=8, ha="center")
    backing = {"boxstyle": "round,pad=0.12", "facecolor": axes.get_facecolor(), "alpha": 0.85, "linewidth": 0}
    for text in upright.get_yticklabels():
        text.set_bbox(backing)

    if (is_missing := np.isnan(values)).any():
        word = axes.annotate("missing", (x, _MISSING), (-6, 0), textcoords="offset points", bbox=backing)
        word.set(size=8, style="italic", ha="right", va="center", zorder=4)
    return np.where(is_missing, _MISSING, (spaced - worst) / (best - worst))


def _name_uprights(axes: Axes, dimensions: list[Dimension], inches: float) -> None:
    """Writes the name of each criterion below its axis. The axes are `inches` apart."""
    width = int(inches / CHARACTER)
    titles = [dimension.title() for dimension in dimensions]
    names = [_wrapped(title, width) for title in titles]
    fits = all(len(line) <= width for name in names for line in name.splitlines())
    slant: dict[str, Any] = {"rotation": 0, "ha": "center"} if fits else {"rotation": 30, "ha": "right"}
    axes.set_xticks(range(len(dimensions)), names if fits else titles, rotation_mode="anchor", **slant)
    axes.set_yticks([0.05, 0.95], ["← worse", "better →"], rotation=90, va="center", alpha=0.6)
    axes.tick_params(length=0, labelsize=9)
    axes.spines[:].set_visible(False)
    axes.grid(False)


def _wrapped(name: str, width: int) -> str:
    """Breaks `name` into lines of up to `width` characters, after a space or an underscore."""
    lines = [""]
    for word in re.split(r"(?<=[ _])", name):
        if lines[-1] and len(lines[-1] + word.rstrip()) > width:
            lines.append("")
        lines[-1] += word
    return "\n".join(map(str.rstrip, lines))
