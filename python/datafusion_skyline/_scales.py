"""Maps values of any type to coordinates on an axis, for `plot`."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from numpy.typing import NDArray

_MOST_TICKS = 8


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

    def mark(self, axis: Axis, most_ticks: int) -> None:
        """Sets the ticks of `axis` and their labels, for dates, categories or numbers."""
        import numpy as np
        from matplotlib import dates, ticker

        if self.is_date:
            locator = dates.AutoDateLocator(self.zone, minticks=2, maxticks=most_ticks + 1)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, self.zone))
        elif self.names:
            ticks = range(0, len(self.names), -(-len(self.names) // _MOST_TICKS))
            axis.set_ticks(ticks, [literal(self.names[tick]) for tick in ticks])
        else:
            known = self.places[np.isfinite(self.places)]
            is_whole = bool((known % 1 == 0).all())
            axis.set_major_locator(ticker.MaxNLocator(most_ticks, steps=[1, 2, 5, 10], integer=is_whole))
            if 10_000 <= np.abs(known).max(initial=0) < 1e10:
                axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.12g}"))


def scale_of(values: Any, order: list[Any] | None) -> Scale:
    """Returns the scale for `values`. `order` lists their categories, if they are ordered.

    Numbers, dates and durations keep their distances. Other values are placed at their ranks.
    """
    import numpy as np
    from matplotlib import dates

    if order is None and values.dtype.kind in "iuf":
        return Scale(np.ma.filled(values.astype(float), np.nan))
    if values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[us]")
    items = [None if is_missing(item) else item for item in values.tolist()]
    known = [item for item in items if item is not None]

    def placed(place: Any) -> NDArray[Any]:
        return np.array([np.nan if item is None else place(item) for item in items], float)

    def all_are(kind: Any) -> bool:
        return order is None and all(isinstance(item, kind) and type(item) is not bool for item in known)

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
    return Scale(placed(ranks.get), names=list(map(str, ranks)))


def is_missing(item: Any) -> bool:
    """Returns whether `item` is None, pandas' NA, NaN or NaT."""
    return item is None or type(item).__name__ == "NAType" or item != item


def literal(text: object) -> str:
    """Escapes dollar signs, since Matplotlib takes the text between two of them for a formula."""
    return str(text).replace("$", r"\$")
