"""The public function `plot`, which draws a Pareto front with Matplotlib.

The modules named `_plot_*` do the work. They import Matplotlib, so they are loaded only by a call.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Literal

from ._criteria import Columns
from ._errors import SkylineError, explained

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most criteria that each kind of plot takes.
_MOST_CRITERIA = {"pairs": 10, "parallel": 30}
#: The most criteria that get a grid of pairs unless the caller names a kind.
_MOST_PAIRED = 4


def plot(
    data: Any,
    *,
    min: Columns = None,
    max: Columns = None,
    by: Columns = None,
    label: Hashable = None,
    knee: bool = False,
    log: Columns = None,
    kind: Literal["pairs", "parallel"] | None = None,
    name: str | None = None,
    sample: int = 5000,
    ax: Axes | None = None,
) -> Axes:
    """Draws the skyline over a sample of the other rows. It needs Matplotlib.

    Two criteria give a staircase, three or four a grid of pairs, and more give parallel
    coordinates. The legend counts the rows that cannot be drawn, and says if `data` is an
    approximate answer.

    Args:
        data, min, max, by: As for `skyline`.
        label: The column that names the points of the front, or True for the pandas index or the
            row numbers. Names never overlap. If there is no room for all, the plot says so.
        knee: Mark the row with the highest `knee_score`, in each group.
        log: The criteria that get a logarithmic axis.
        kind: "pairs" or "parallel", in place of the choice by the number of criteria.
        name: What the legend calls this front.
        sample: The most dominated rows to draw. The same data gives the same picture.
        ax: Where to draw, in place of a new figure. Fronts that are already there stay.

    Returns:
        The axes, or the lower left ones of a grid. Their `figure` is the whole picture.

    Examples:
        >>> import numpy as np
        >>> axes = plot(np.random.default_rng(1).random((1000, 2)), min=0, max=1)
        >>> axes.get_ylabel()
        'column 1 (higher is better)'
    """
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise SkylineError("plot needs Matplotlib: pip install matplotlib") from error
    from ._plot_figure import draw, kind_in
    from ._plot_rows import Source

    if kind is not None and kind not in _MOST_CRITERIA:
        raise SkylineError(f"kind must be 'pairs' or 'parallel', but is {kind!r}")
    with explained("sample must be a number of rows"):
        sample = int(sample)
    if sample < 0:
        raise SkylineError(f"sample must be a number of rows, but is {sample}")

    source = Source(data, min, max, by, label, log)
    count = len(source.places)
    is_paired = count <= (_MOST_PAIRED if ax is None else 2)
    chosen = kind or kind_in(ax) or ("pairs" if is_paired else "parallel")
    if not 2 <= count <= _MOST_CRITERIA[chosen]:
        raise SkylineError(f"a plot takes 2 to {_MOST_CRITERIA[chosen]} criteria, and this one has {count}")
    return draw(source.dataset(sample, bool(knee), name), chosen, ax)
