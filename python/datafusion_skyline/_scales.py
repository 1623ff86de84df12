"""Maps values of any type to coordinates on an axis, for `plot`."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from numpy.typing import NDArray

#: A NumPy array of values, with the list of their categories if they are ordered ones.
Values: TypeAlias = tuple[Any, list[Any] | None]

_MOST_TICKS = 8
#: The width of an average character of a tick's label, in inches.
CHARACTER = 0.075


@dataclass
class Scale:
    """The coordinates of one column's values, and what is needed to label their axis."""

    #: The coordinate of each value, which is NaN for a missing value.
    places: NDArray[Any]
    unit: str = ""
    is_date: bool = False
    zone: datetime.tzinfo | None = None
    #: The categories that the coordinates 0, 1, 2 and so on stand for. Other scales have none.
    names: list[str] = field(default_factory=list)

    def mark(self, axis: Axis, inches: float) -> None:
        """Sets the ticks of `axis`, which is `inches` long, and their labels."""
        import numpy as np
        from matplotlib import dates, ticker

        is_level = axis.axis_name == "x"  # type: ignore[attr-defined]
        most_ticks = int(np.clip(inches * (2.2 if is_level else 2.6), 3, _MOST_TICKS))
        known = self.places[np.isfinite(self.places)]
        if self.is_date:
            locator = dates.AutoDateLocator(self.zone, minticks=3, maxticks=most_ticks + 3)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, self.zone))
        elif self.names:
            ticks = range(0, len(self.names), -(-len(self.names) // (2 * most_ticks)))
            names = [self.names[tick] for tick in ticks]
            is_tight = is_level and (max(map(len, names)) + 1) * CHARACTER * len(names) > inches
            slant: dict[str, Any] = (
                {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_tight else {}
            )
            axis.set_ticks(ticks, list(map(literal, names)), **slant)
        elif axis.get_scale() == "log":
            _mark_logarithmic(axis, known[known > 0], most_ticks)
        elif axis.get_scale() == "linear":
            is_whole = bool((known % 1 == 0).all())
            axis.set_major_locator(ticker.MaxNLocator(most_ticks, steps=[1, 2, 5, 10], integer=is_whole))
            is_long = 10_000 <= np.abs(known).max(initial=0) < 1e15
            axis.set_major_formatter(ticker.FuncFormatter(_short) if is_long else ticker.ScalarFormatter())


def _mark_logarithmic(axis: Axis, values: NDArray[Any], most_ticks: int) -> None:
    """Labels a logarithmic axis with plain numbers, such as 20, 50 and 100, if they are short."""
    import numpy as np
    from matplotlib import ticker

    if not len(values) or getattr(axis.get_transform(), "base", 10) != 10:
        return
    decades = np.log10(values.max()) - np.log10(values.min())
    if decades < 0.7:
        axis.set_major_locator(ticker.MaxNLocator(most_ticks, steps=[1, 2, 5, 10]))
    else:
        # These are the ticks within one decade, from the most to the fewest.
        choices = [(1, 2, 3, 5, 7), (1, 2, 5), (1, 3)]
        steps = next((steps for steps in choices if len(steps) * decades <= most_ticks + 1), (1,))
        axis.set_major_locator(
            ticker.LogLocator(subs=steps, numticks=most_ticks + 1 if len(steps) == 1 else 12)
        )
    is_short = (1e-4 <= values.min() and values.max() < 1e15) or decades < 0.7
    axis.set_major_formatter(ticker.FuncFormatter(_short) if is_short else ticker.LogFormatterSciNotation())
    axis.set_minor_formatter(ticker.NullFormatter())


def _short(value: float, _position: object = None) -> str:
    """Writes a tick's value as `25,000`, or as `2.5M` from a million on."""
    for suffix, size in (("T", 1e12), ("G", 1e9), ("M", 1e6)):
        if abs(value) >= size:
            return f"{value / size:,.12g}{suffix}"
    return f"{value + 0.0:,.12g}"


def scale_of(parts: list[Values]) -> Scale:
    """Returns one scale for the values of all `parts`, whose coordinates follow one another.

    Numbers, dates and durations keep their distances. Other values are placed at their ranks.
    """
    import numpy as np
    from matplotlib import dates

    order = _merged([order for _, order in parts if order])
    if not order and all(values.dtype.kind in "iuf" for values, _ in parts):
        return Scale(np.concatenate([np.ma.filled(values.astype(float), np.nan) for values, _ in parts]))
    items = []
    for values, _ in parts:
        if values.dtype.kind in "mM":
            values = values.astype(f"{values.dtype.kind}8[us]")
        items += [None if is_missing(item) else item for item in values.tolist()]
    known = [item for item in items if item is not None]

    def placed(place: Any) -> NDArray[Any]:
        return np.array([np.nan if item is None else place(item) for item in items], float)

    def all_are(kind: Any) -> bool:
        return not order and all(isinstance(item, kind) and type(item) is not bool for item in known)

    if all_are(Real | Decimal):
        return Scale(placed(float))
    if all_are(datetime.date):
        return Scale(placed(dates.date2num), is_date=True, zone=getattr(known[0], "tzinfo", None))
    if all_are(datetime.timedelta):
        seconds = placed(lambda span: span.total_seconds())
        units = {"days": 86_400, "hours": 3600, "minutes": 60}
        unit = next((unit for unit, size in units.items() if np.nanmax(abs(seconds)) >= 3 * size), "seconds")
        return Scale(seconds / units.get(unit, 1), unit)

    ranks = {item: rank for rank, item in enumerate(order or sorted(set(known)))}
    return Scale(placed(ranks.__getitem__), names=list(map(str, ranks)))


def _merged(orders: list[list[Any]]) -> list[Any]:
    """Returns an order of categories that agrees with all `orders`, or raises `ValueError`."""
    from graphlib import TopologicalSorter

    sorter: TopologicalSorter[Any] = TopologicalSorter()
    for order in orders:
        for place, category in enumerate(order):
            sorter.add(category, *order[max(place - 1, 0) : place])
    return list(sorter.static_order())


def is_missing(item: Any) -> bool:
    """Returns whether `item` is None, pandas' NA, NumPy's masked value, NaN or NaT."""
    if item is None or type(item).__name__ in ("NAType", "MaskedConstant"):
        return True
    return not getattr(item, "ndim", 0) and bool(item != item)


def literal(text: object) -> str:
    """Escapes dollar signs, since Matplotlib takes the text between two of them for a formula."""
    return str(text).replace("$", r"\$")
