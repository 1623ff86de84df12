"""The public function `plot`, which draws a Pareto front with Matplotlib."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ._criteria import Columns, Criteria
from ._errors import SkylineError
from ._frames import frame_of
from ._scales import Scale, is_missing, literal, scale_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

_GREY, _INK, _RULE = "#b9c0ca", "#30363d", "#e9ecf0"
#: The colours of the fronts, which most colour-blind readers can tell apart.
_COLOURS = ["#1b4f9c", "#e0762b", "#1a9678", "#b8467f", "#56b4e9", "#7a5c1e", "#c9b213", "#222222"]
_MOST_CRITERIA = 10


def plot(
    data: Any,
    *,
    min: Columns = None,
    max: Columns = None,
    by: Columns = None,
    sample: int = 5000,
    ax: Axes | None = None,
) -> Axes:
    """Draws the skyline over a sample of the other rows. It needs Matplotlib.

    Two criteria give a staircase, and more give a grid of pairs. With `by`, up to eight groups get
    a colour each. A value that is missing or infinite is not drawn.

    Args:
        data, min, max, by: As for `skyline`.
        sample: The most dominated rows to draw. The same data gives the same picture.
        ax: Where to draw two criteria, in place of a new figure.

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

    criteria = Criteria(frame_of(data), min, max, by)
    count = sum(direction != "DIFF" for direction in criteria.directions.values())
    if not 2 <= count <= _MOST_CRITERIA:
        raise SkylineError(f"a plot takes 2 to {_MOST_CRITERIA} criteria, and this one has {count}")
    if count > 2 and ax is not None:
        raise SkylineError(f"{count} criteria take a grid of their own, so they cannot go into ax")
    if sample < 0:
        raise SkylineError(f"sample must be a number of rows, but is {sample}")

    picture = _Picture(criteria, int(sample))
    return picture.staircase(ax) if count == 2 else picture.grid()


@dataclass
class _Criterion:
    """A criterion as an axis of the plot."""

    name: str
    is_max: bool
    scale: Scale

    def label(self, separator: str) -> str:
        words = ("earlier", "later") if self.scale.is_date else ("lower", "higher")
        unit = f", {self.scale.unit}" if self.scale.unit else ""
        return f"{self.name}{unit}{separator}({words[self.is_max]} is better)"


class _Picture:
    """The points of one plot, and the two ways to draw them.

    Rows are numbered within the picture: first the rows of the front, and then the sample of
    dominated rows.
    """

    def __init__(self, criteria: Criteria, sample: int) -> None:
        import numpy as np

        frame, front = criteria.frame, criteria.skyline(distinct=False)
        others = len(frame) - len(front)
        drawn = np.sort(np.random.default_rng(0).choice(others, min(sample, others), replace=False))
        # Convert positions among the dominated rows to row numbers. `front[i] - i` dominated rows
        # come before the i-th row of the front. With front = [1, 2], that is [1, 1], so the
        # positions 0, 1 and 2 become the rows 0, 3 and 4.
        drawn += np.searchsorted(front - np.arange(len(front)), drawn, side="right")
        rows = np.concatenate([front, drawn])

        self.front, self.sampled = np.arange(len(front)), slice(len(front), None)
        part = f"{len(drawn):,} of " if len(drawn) < others else ""
        self.sample_label = f"Dominated ({part}{_rows(others)})"

        self.criteria, keys = [], []
        for place, direction in criteria.directions.items():
            if direction == "DIFF":
                keys.append(frame.shown(place, front)[0])
                continue
            label = frame.labels[place]
            name = f"column {label}" if isinstance(label, int) else literal(label)
            self.criteria.append(_Criterion(name, direction == "MAX", scale_of(*frame.shown(place, rows))))

        groups: dict[tuple[str, ...], list[int]] = {}
        for row, key in enumerate(zip(*keys, strict=True)):
            groups.setdefault(tuple("missing" if is_missing(x) else str(x) for x in key), []).append(row)
        #: The rows of each front that has its own colour, by its label in the legend.
        self.fronts = {f"Pareto front ({_rows(len(front))})": self.front}
        self.has_steps = len(groups) <= len(_COLOURS)
        if not self.has_steps:
            self.fronts = {f"Pareto fronts of {len(groups):,} groups ({_rows(len(front))})": self.front}
        elif groups:
            named = ((literal(", ".join(key)), groups[key]) for key in sorted(groups))
            self.fronts = {f"{name} ({_rows(len(own))})": np.array(own) for name, own in named}

    def staircase(self, axes: Axes | None) -> Axes:
        """Draws two criteria, with the border of each front as steps."""
        from matplotlib import pyplot

        if axes is None:
            axes = pyplot.subplots(figsize=(7, 4.6), dpi=130, layout="constrained")[1]
        x, y = self.criteria
        self._points(axes, x, y, size=1.0, most_ticks=8)
        axes.set_xlabel(x.label(" "), color=_INK)
        axes.set_ylabel(y.label(" "), color=_INK)

        if self.has_steps:
            # The steps run to the edges of the axes, so the limits are fixed first.
            axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
            for rows, colour in zip(self.fronts.values(), _COLOURS, strict=False):
                _steps(axes, x, y, rows, colour, shaded=len(self.fronts) == 1)

        columns = 2 if len(self.fronts) <= 3 else 3
        _legend(axes, axes, loc="lower left", bbox_to_anchor=(0, 1.01), ncols=columns)
        return axes

    def grid(self) -> Axes:
        """Draws a triangular grid with a scatter plot for each pair of criteria."""
        from matplotlib import pyplot

        side = len(self.criteria) - 1
        inches = min(2.5 * side + 1.2, 14)
        figure = pyplot.figure(figsize=(inches, 0.92 * inches), dpi=130, layout="constrained")
        cells = figure.subplots(side, side, sharex="col", sharey="row", squeeze=False)
        for row, y in enumerate(self.criteria[1:]):
            for axes in cells[row, row + 1 :]:
                axes.remove()
            for column, x in enumerate(self.criteria[: row + 1]):
                self._points(cells[row, column], x, y, size=0.55, most_ticks=5 if side < 5 else 3)
            cells[row, 0].set_ylabel(y.label("\n"), color=_INK)
            cells[-1, row].set_xlabel(self.criteria[row].label("\n"), color=_INK)

        figure.align_labels()
        _legend(figure, cells[-1, 0], loc="upper right", bbox_to_anchor=(0.98, 0.98))
        return cells[-1, 0]

    def _points(self, axes: Axes, x: _Criterion, y: _Criterion, size: float, most_ticks: int) -> None:
        """Draws the sample and the fronts for one pair of criteria, and styles the axes."""

        def scatter(rows: Any, **style: Any) -> None:
            xs, ys = x.scale.places[rows], y.scale.places[rows]
            # Thousands of dots as vector graphics would make a PDF slow, so they are rasterized.
            axes.scatter(xs, ys, rasterized=len(xs) > 1000, **style)

        is_crowd = len(x.scale.places[self.sampled]) > 300
        dots, alpha = (8, 0.55) if is_crowd else (24, 0.9)
        scatter(self.sampled, s=dots * size, color=_GREY, alpha=alpha, linewidths=0, label=self.sample_label)

        count = len(self.front)
        dots, rim = (38, 0.7) if count <= 60 else (20, 0.4) if count <= 600 else (7, 0.0)
        for (label, rows), colour in zip(self.fronts.items(), _COLOURS, strict=False):
            scatter(rows, s=dots * size, color=colour, edgecolors="white", lw=rim, zorder=3, label=label)

        x.scale.mark(axes.xaxis, most_ticks)
        y.scale.mark(axes.yaxis, most_ticks)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(_GREY)
        axes.tick_params(color=_GREY, labelcolor=_INK, labelsize=9)
        axes.grid(color=_RULE, linewidth=0.7)
        axes.set_axisbelow(True)


def _steps(axes: Axes, x: _Criterion, y: _Criterion, rows: NDArray[Any], colour: str, shaded: bool) -> None:
    """Draws the border of the region that `rows` dominate, out to the edges of the axes."""
    import numpy as np

    xs, ys = x.scale.places[rows], y.scale.places[rows]
    drawn = np.flatnonzero(np.isfinite(xs) & np.isfinite(ys))
    if not len(drawn):
        return
    best_first = drawn[np.argsort(-xs[drawn] if x.is_max else xs[drawn])]
    xs, ys = xs[best_first], ys[best_first]

    worst_x, worst_y = sorted(axes.get_xlim())[not x.is_max], sorted(axes.get_ylim())[not y.is_max]
    xs, ys = np.r_[xs[0], xs, worst_x], np.r_[worst_y, ys, ys[-1]]
    axes.step(xs, ys, where="post", color=colour, linewidth=1.4, zorder=2)
    if shaded:
        axes.fill_between(xs, ys, worst_y, step="post", color=colour, alpha=0.05, linewidth=0, zorder=0)


def _legend(owner: Any, axes: Axes, **place: Any) -> None:
    """Adds a legend of the points in `axes` to `owner`, which is the axes or the figure."""
    handles, labels = axes.get_legend_handles_labels()
    # The fronts are drawn last, to lie on top, but come first in the legend.
    handles, labels = handles[1:] + handles[:1], labels[1:] + labels[:1]
    style = {"frameon": False, "fontsize": 9.5, "labelcolor": _INK, "handletextpad": 0.1, "borderaxespad": 0}
    for handle in owner.legend(handles, labels, **style, **place).legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([36])


def _rows(count: int) -> str:
    return f"{count:,} row{'' if count == 1 else 's'}"
