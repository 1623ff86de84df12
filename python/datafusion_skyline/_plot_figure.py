"""Finds or makes the axes of a plot, and remembers what `plot` has drawn in them.

A second front in the same axes can change the first one's coordinates, as when it brings another
category, or a wider range for parallel coordinates. So each call removes what the earlier ones drew,
and draws all their datasets again.
"""

from __future__ import annotations

from typing import Any, cast

from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ._errors import SkylineError
from ._plot_legend import add_legend
from ._plot_pairs import draw_grid, draw_staircase
from ._plot_parallel import draw_parallel
from ._plot_rows import Dataset
from ._plot_scene import Scene

_DPI = 130


class _Record(Artist):
    """An invisible artist that holds what was drawn in its axes, so that clearing them forgets it."""

    def __init__(self, kind: str, cells: list[Axes]) -> None:
        super().__init__()
        self.set_visible(False)
        self.kind = kind
        #: All axes of the picture, of which a grid has several.
        self.cells = cells
        self.datasets: list[Dataset] = []
        self.artists: list[Any] = []
        #: The axes' position before a legend took some of their room, if one has.
        self.position: Any = None


def kind_in(axes: Axes | None) -> str | None:
    """Returns the kind of plot that `axes` already have, if any."""
    record = _record(axes)
    return record.kind if record else None


def draw(dataset: Dataset, kind: str, axes: Axes | None) -> Axes:
    """Adds `dataset` to the plot in `axes`, or makes a figure for it."""
    record, count = _record(axes), len(dataset.criteria)
    scene = Scene([*(record.datasets if record else []), dataset])
    is_grid = kind == "pairs" and count > 2
    if record is None:
        if is_grid and axes is not None:
            raise SkylineError(
                f"the pairs of {count} criteria take a grid of their own, and cannot go into ax"
            )
        cells = [axes] if axes is not None else _new_grid(scene) if is_grid else [_new_axes(scene, kind)]
        record = _Record(kind, cells)
        # The first cell of the last row is the lower left one.
        cells[1 - count if is_grid else 0].add_artist(record)
    elif record.kind != kind:
        raise SkylineError(f"ax has a plot of the kind {record.kind!r}, so it cannot take one of {kind!r}")
    axes = cast(Axes, record.axes)

    present = _artists(record.cells)
    for artist in record.artists:
        if artist in present:
            artist.remove()
    kept = _artists(record.cells)
    if record.datasets:
        for cell in record.cells:
            _reset_limits(cell)
    if kind == "parallel":
        handles = draw_parallel(axes, scene)
    else:
        handles = draw_grid(record.cells, scene) if is_grid else draw_staircase(axes, scene)
    record.datasets.append(dataset)
    record.artists = list(_artists(record.cells) - kept)

    own = [handle for handle in axes.get_legend_handles_labels()[0] if handle in kept]
    record.position = add_legend(record.cells, handles + own, scene.notes, record.position)
    return axes


def _record(axes: Axes | None) -> _Record | None:
    if axes is None:
        return None
    if not isinstance(axes, Axes):
        raise SkylineError(f"ax must be one Axes of Matplotlib, but is a {type(axes).__name__}")
    return next((artist for artist in axes.get_children() if isinstance(artist, _Record)), None)


def _artists(cells: list[Axes]) -> set[Any]:
    return {artist for axes in cells for artist in axes.get_children()}


def _reset_limits(axes: Axes) -> None:
    """Forgets the extent of artists that were removed."""
    axes.relim()
    # Some versions of `relim` leave out collections, such as the caller's own scatter plots.
    for collection in axes.collections:
        axes.update_datalim(collection.get_datalim(axes.transData).get_points())


def _new_axes(scene: Scene, kind: str) -> Axes:
    width = 7.0
    if kind == "parallel":
        width = min(max(width, 1.1 * len(scene.dimensions) + (1.2 if scene.labels else 0)), 16)
    return pyplot.subplots(figsize=(width + _legend_width(scene), 4.8), dpi=_DPI, layout="constrained")[1]


def _new_grid(scene: Scene) -> list[Axes]:
    """Makes the lower triangle of a grid, and returns its axes row by row."""
    side = len(scene.dimensions) - 1
    inches = min(2.5 * side + 1.6, 14)
    figure = pyplot.figure(
        figsize=(inches + _legend_width(scene), 0.92 * inches), dpi=_DPI, layout="constrained"
    )
    cells = figure.subplots(side, side, sharex="col", sharey="row", squeeze=False)
    for row in range(side):
        for axes in cells[row, row + 1 :]:
            axes.remove()
    return list(figure.axes)


def _legend_width(scene: Scene) -> float:
    """Returns the inches to add for a long legend, which stands beside the axes in columns."""
    return 0 if len(scene.fronts) <= 6 else 1.8 * -(-len(scene.fronts) // 20)
