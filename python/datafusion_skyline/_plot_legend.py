"""Puts the legend of a plot outside its axes, where it hides no point and leaves room for a title."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.gridspec import SubplotSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox, ScaledTranslation

#: The most entries of a legend that goes below the axes. A longer one goes beside them.
_MOST_BELOW = 8
#: The most entries in one column of a legend.
_COLUMN = 21
#: The distance from the axes' decorations to the legend, in inches.
_GAP = 0.08


def add_legend(cells: list[Axes], handles: list[Any], notes: list[str], position: Any) -> Any:
    """Gives the picture a legend in place of its last one, with `notes` as the legend's title.

    If the figure has no layout engine to make room, the axes shrink, as they do for a colour bar.
    Their position from before is then returned, and the next call takes it as `position`.
    """
    axes = cells[0]
    figure: Any = axes.figure
    if len(cells) > 1:
        # The upper right of a grid is empty. A legend that is too large for it goes beside the grid.
        figure.legends.clear()
        legend = _legend(figure, handles, notes, 36, 1, loc="upper right", bbox_to_anchor=(0.99, 0.99))
        if len(handles) > _MOST_BELOW or legend.get_window_extent().width > 0.42 * figure.bbox.width:
            legend.remove()
            _legend(figure, handles, notes, 28, -(-len(handles) // 30), loc="outside right upper")
        return None

    if position is not None:
        _move(axes, position)
    box = axes.get_window_extent()
    if len(handles) > _MOST_BELOW:
        columns = -(-len(handles) // _COLUMN)
        legend = _legend(
            axes, handles, notes, 28 * columns, columns, loc="upper left", bbox_to_anchor=(1.02, 1)
        )
        taken = (legend.get_window_extent().x1 - box.x1, 0.0)
    else:
        decorations = axes.xaxis.get_tightbbox()
        drop = max(box.y0 - decorations.y0 if decorations else 0, 0) / figure.dpi + _GAP
        below = axes.transAxes + ScaledTranslation(0, -drop, figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        # Each dataset has two entries, which two rows keep together.
        for columns in range(len(handles) if len(handles) <= 3 else -(-len(handles) // 2), 0, -1):
            legend = _legend(axes, handles, notes, int(17 * box.width / figure.dpi), columns, **place)
            if legend.get_window_extent().width <= 1.1 * box.width:
                break
        taken = (0.0, legend.get_window_extent().height + 3 * _GAP * figure.dpi)

    if isinstance(figure.figure.get_layout_engine(), ConstrainedLayoutEngine | TightLayoutEngine):
        return None
    return _shrink(axes, min(taken[0] / box.width, 0.6), min(taken[1] / box.height, 0.5))


def _shrink(axes: Axes, right: float, bottom: float) -> Any:
    """Frees these shares of the axes' width and height. Returns their position from before."""
    box = axes.get_position(original=True)
    cell: Any = axes.get_subplotspec()
    if cell is None or not np.allclose(box.extents, cell.get_position(axes.figure).extents):
        _move(axes, box.shrunk(1 - right, 1 - bottom).anchored("NW", box))
        return box
    # A later `tight_layout` would undo a plain move, but keeps the division of a subplot's cell.
    shares = {"width_ratios": (1 - right, right), "height_ratios": (1 - bottom, bottom)}
    _move(axes, cell.subgridspec(2, 2, wspace=0, hspace=0, **shares)[0, 0])
    return cell


def _legend(
    owner: Any, handles: list[Any], notes: list[str], width: int, columns: int, **place: Any
) -> Legend:
    """Makes a legend, whose title has `notes` in lines of up to `width` characters."""
    legend: Legend = owner.legend(
        handles,
        [handle.get_label() for handle in handles],
        title="\n".join(_wrapped(note, width) for note in notes) or None,
        title_fontproperties={"size": 9, "style": "italic"},
        ncols=columns,
        frameon=False,
        fontsize=9 if len(handles) <= 13 else 8,
        handletextpad=0.5,
        columnspacing=1.4,
        borderaxespad=0,
        **place,
    )
    return legend


def _wrapped(note: str, width: int) -> str:
    """Breaks `note` into lines, but not within an equation."""
    return textwrap.fill(note.replace(" = ", "\0=\0"), max(width, 20)).replace("\0", " ")


def _move(axes: Axes, position: Bbox | SubplotSpec) -> None:
    if isinstance(position, Bbox):
        axes.set_position(position)
    else:
        axes.set_subplotspec(position)
