"""Puts the legend of a plot outside its axes, where it hides no point and leaves room for a title."""

from __future__ import annotations

import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox, ScaledTranslation

#: The most entries of a legend that goes below the axes. A longer one goes beside them.
_MOST_BELOW = 8
#: The most entries in one column of a legend.
_COLUMN = 21
#: The distance from the axes' decorations to the legend, in inches.
_GAP = 0.08


def add_legend(cells: list[Axes], handles: list[Any], notes: list[str], position: Bbox | None) -> Bbox | None:
    """Gives the picture a legend in place of its last one, with `notes` as the legend's title.

    If the figure has no layout engine to make room, the axes shrink, as they do for a colour bar.
    Their position from before is then returned, and the next call takes it as `position`.
    """
    axes = cells[0]
    figure: Any = axes.figure
    if len(cells) > 1:
        # The upper right of a grid is empty.
        figure.legends.clear()
        columns = 1 if len(handles) <= 13 else 2
        _legend(figure, handles, notes, 40, columns, loc="upper right", bbox_to_anchor=(0.99, 0.99))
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
        taken = (0.0, legend.get_window_extent().height + _GAP * figure.dpi)

    if figure.figure.get_layout_engine() is not None:
        return None
    position = axes.get_position(original=True)
    right, bottom = min(taken[0] / box.width, 0.6), min(taken[1] / box.height, 0.5)
    _move(axes, position.shrunk(1 - right, 1 - bottom).anchored("NW", position))
    return position


def _legend(
    owner: Any, handles: list[Any], notes: list[str], width: int, columns: int, **place: Any
) -> Legend:
    """Makes a legend, whose title has `notes` in lines of up to `width` characters."""
    legend: Legend = owner.legend(
        handles,
        [handle.get_label() for handle in handles],
        title="\n".join(textwrap.fill(note, max(width, 20)) for note in notes) or None,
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


def _move(axes: Axes, position: Bbox) -> None:
    axes.set_position(position)
    # Setting a position also takes axes out of a later `tight_layout`.
    axes.set_in_layout(True)
