"""Draws criteria in pairs: a staircase for two criteria, and a grid of scatter plots for more."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from numpy.typing import NDArray

from ._plot_labels import PointLabels
from ._plot_scene import GREY, KNEE, Dimension, Scene, Series

#: The most fronts whose dominated regions are shaded. More shades would add up to mud.
_MOST_SHADED = 2
#: The most fronts whose steps run to the edges of the axes. More would fill the picture with lines.
_MOST_EXTENDED = 4


def draw_staircase(axes: Axes, scene: Scene) -> list[Line2D]:
    """Draws two criteria, with the border of each front as steps. Returns the legend's entries."""
    x, y = scene.dimensions
    points = _scatter(axes, scene, x, y, size=1.0)
    _name_axis(axes.xaxis, f"{x.title()} {x.hint()}")
    _name_axis(axes.yaxis, f"{y.title()} {y.hint()}")

    is_drawn, is_max, steps = np.isfinite(points).all(axis=1), (x.is_max, y.is_max), []
    for front in scene.fronts:
        corners = points[front.rows[is_drawn[front.rows]]]
        if isinstance(front.colour, str) and len(corners):
            style = {"linewidth": 1.4 if len(scene.fronts) <= 8 else 0.9, "linestyle": front.dashes()}
            steps.append(_Steps(corners, is_max, len(scene.fronts), color=front.colour, **style))
            axes.add_artist(steps[-1])
    if scene.labels:
        PointLabels(axes, scene, points, is_max, steps, size=8.5)
    return _entries(scene, is_drawn, has_steps=True)


def draw_grid(cells: list[Axes], scene: Scene) -> list[Line2D]:
    """Draws each pair of criteria into the rows of a triangular grid. Returns the legend's entries."""
    side, remaining = len(scene.dimensions) - 1, iter(cells)
    is_drawn = np.zeros(len(scene.dimensions[0].scale.places), bool)
    for row, y in enumerate(scene.dimensions[1:]):
        for column, x in enumerate(scene.dimensions[: row + 1]):
            axes = next(remaining)
            points = _scatter(axes, scene, x, y, size=0.55)
            if scene.labels:
                PointLabels(axes, scene, points, (x.is_max, y.is_max), [], size=7)
            is_drawn |= np.isfinite(points).all(axis=1)
            if column == 0:
                _name_axis(axes.yaxis, f"{y.title()}\n{y.hint()}")
            if row == side - 1:
                _name_axis(axes.xaxis, f"{x.title()}\n{x.hint()}")
    cells[0].figure.align_labels()
    return _entries(scene, is_drawn, has_steps=False)


def _scatter(axes: Axes, scene: Scene, x: Dimension, y: Dimension, size: float) -> Any:
    """Draws the points for one pair of criteria, and styles the axes.

    Returns the coordinates of every row of the scene. They are NaN where the axis has no place for
    the value, as for 0 on a logarithmic one.
    """
    if x.is_log:
        axes.set_xscale("log")
    if y.is_log:
        axes.set_yscale("log")
    points = np.column_stack([x.scale.places, y.scale.places])
    points[np.isinf(points) | ((points <= 0) & [axes.get_xscale() == "log", axes.get_yscale() == "log"])] = (
        np.nan
    )
    paper = axes.get_facecolor()

    def scatter(rows: Any, area: float, **style: Any) -> None:
        # Thousands of dots as vector graphics would make a PDF slow, so they are rasterized.
        axes.scatter(points[rows, 0], points[rows, 1], s=area * size, rasterized=len(rows) > 1000, **style)

    is_crowd = sum(len(sample.rows) for sample in scene.samples) > 300
    for sample in scene.samples:
        area, alpha = (8, 0.55) if is_crowd else (22, 0.8)
        scatter(sample.rows, area, color=sample.colour, alpha=alpha, linewidths=0, label=sample.name)

    count = len(scene.front_rows)
    area, rim = (40, 0.7) if count <= 60 else (24, 0.4) if count <= 600 else (7, 0.0)
    for front in scene.fronts:
        style = {"color": front.colour, "marker": front.marker, "edgecolors": paper, "linewidths": rim}
        scatter(front.rows, area, zorder=3, label=front.name, **style)
    if scene.knees:
        # The ring leaves the point's own colour, and so its group, to be seen.
        ring = {"facecolors": "none", "edgecolors": KNEE, "linewidths": 2.2 * size**0.5}
        scatter(scene.knees, 190 if len(scene.knees) <= 8 else 90, zorder=3.5, gid="knee", **ring)

    width, height = np.array(axes.bbox.size) / axes.figure.dpi
    x.scale.mark(axes.xaxis, width)
    y.scale.mark(axes.yaxis, height)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(which="both", color=GREY, labelsize=9)
    axes.grid(color=GREY, alpha=0.3, linewidth=0.7)
    axes.set_axisbelow(True)
    return points


def _name_axis(axis: Any, name: str) -> None:
    """Sets the label of `axis`, unless the caller has set one."""
    if axis.get_label_text() in ("", axis.label.get_gid()):
        axis.set_label_text(name, gid=name)


def _entries(scene: Scene, is_drawn: NDArray[Any], has_steps: bool) -> list[Line2D]:
    """Returns the legend's entries: the fronts, the dominated rows and the knee."""

    def entry(series: Series, **style: Any) -> Line2D:
        colour = series.colour if isinstance(series.colour, str) else series.colour[0]
        label = series.caption(is_drawn)
        return Line2D([], [], color=colour, marker=series.marker, markeredgewidth=0, label=label, **style)

    entries = []
    for front in scene.fronts:
        has_line = has_steps and isinstance(front.colour, str)
        entries.append(
            entry(front, linestyle=front.dashes() if has_line else "", linewidth=1.2, markersize=6)
        )
    entries += [entry(sample, linestyle="", markersize=5) for sample in scene.samples if len(sample.rows)]
    if scene.knees:
        ring: dict[str, Any] = {"markersize": 9, "markerfacecolor": "none", "markeredgewidth": 2}
        entries.append(Line2D([], [], color=KNEE, linestyle="", marker="o", label="Knee", **ring))
    return entries


class _Steps(Line2D):
    """The border of the region that a front dominates, out to the edges of the axes.

    The edges are looked up at each drawing. So the limits need not be fixed, and the caller may still
    add data, zoom or change a scale.
    """

    def __init__(self, corners: NDArray[Any], is_max: tuple[bool, bool], fronts: int, **style: Any) -> None:
        """`corners` are the front's points, and `fronts` is the number of fronts in the picture."""
        self.corners = corners[np.argsort(-corners[:, 0] if is_max[0] else corners[:, 0])]
        self.is_max, self.fronts = is_max, fronts
        super().__init__(*self._joined(self.corners).T, zorder=2, **style)
        self.set_in_layout(False)

    @staticmethod
    def _joined(corners: NDArray[Any]) -> NDArray[Any]:
        """Joins `corners` by steps that go first along x, and then along y."""
        twice = corners.repeat(2, axis=0)
        return np.column_stack([twice[1:, 0], twice[:-1, 1]])

    def outline(self) -> NDArray[Any]:
        """Returns the vertices of the line for the present limits."""
        if self.fronts > _MOST_EXTENDED:
            return self._joined(self.corners)
        axes: Any = self.axes
        both = np.vstack([axes.viewLim.get_points(), self.corners])
        worst = np.where(self.is_max, both.min(axis=0), both.max(axis=0))
        first, last = self.corners[[0, -1]]
        return np.vstack([[first[0], worst[1]], self._joined(self.corners), [worst[0], last[1]]])

    def draw(self, renderer: Any) -> None:
        axes: Any = self.axes
        outline = self.outline()
        if self.fronts <= _MOST_SHADED and self.get_visible():
            region = np.vstack([outline, [outline[-1, 0], outline[0, 1]]])
            shade = Polygon(region, color=self.get_color(), alpha=0.05, linewidth=0)
            shade.set(transform=axes.transData, clip_box=axes.bbox)
            shade.draw(renderer)
        self.set_data(*outline.T)
        super().draw(renderer)
        # Between drawings the line ends at the front, so that `relim` does not take an edge for data.
        self.set_data(*self._joined(self.corners).T)
