"""The public functions `skyline`, `mask` and `layers`, for frames and arrays in memory."""

from __future__ import annotations

import operator
from typing import TYPE_CHECKING, Any, TypeVar

from ._criteria import Columns, Criteria
from ._errors import SkylineError, explained
from ._frames import frame_of

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Data = TypeVar("Data")

_USUAL_DELTA = 0.05


def skyline(
    data: Data,
    *,
    min: Columns = None,
    max: Columns = None,
    by: Columns = None,
    distinct: bool = False,
    pick: int | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    per_group: bool = False,
    seed: int | None = None,
) -> Data:
    """Returns the rows that no other row dominates, with their order, index and types.

    A row dominates another if it is at least as good on every criterion, and better on one.
    Missing values and NaN are the worst. Ordered categories compare in their order.

    Args:
        data: A pandas or Polars DataFrame, a pyarrow Table or RecordBatch, a dict of columns, or a
            2-D array.
        min: The column or columns where less is better. Without `min` and `max`, all but `by`.
        max: The column or columns where more is better.
        by: Rows compete only with rows that are equal in these columns.
        distinct: Keep only the first of rows that are equal on all criteria.
        pick: Keep this many rows, in each group: those that together cover most of the input.
        epsilon: Answer from a sample, with rows that beat or equal all but this share of the input.
        delta: The chance that the promise of `epsilon` fails. It is 0.05 unless given.
        per_group: Keep the promise of `epsilon` in every group of `by`, so that no group is absent.
            Without it, the promise is about the input as a whole, and small groups may be left out.
        seed: The seed of the sample. The same seed gives the same rows.

    Raises:
        SkylineError: If a column is unknown or cannot be compared, or an argument makes no sense.

    Examples:
        >>> import pandas as pd
        >>> hotels = pd.DataFrame(
        ...     {"city": ["Oslo", "Oslo", "Rome"], "price": [80, 120, 130], "stars": [4, 3, 2]}
        ... )
        >>> skyline(hotels, min="price", max="stars", by="city")
           city  price  stars
        0  Oslo     80      4
        2  Rome    130      2
    """
    if delta is not None and epsilon is None:
        raise SkylineError("delta is the chance that the error exceeds epsilon, so it needs epsilon")
    if per_group and epsilon is None:
        raise SkylineError(
            "per_group bounds the error of each group by epsilon, so it needs epsilon. "
            "For the exact skyline of each group, by is enough"
        )
    frame = frame_of(data)
    criteria = Criteria(frame, min, max, by)
    if pick is None and epsilon is None:
        return frame.take(criteria.skyline(distinct))

    numbers: dict[str, float] = {}
    if epsilon is not None:
        numbers["epsilon"] = _number("epsilon", epsilon)
        numbers["delta"] = _number("delta", _USUAL_DELTA if delta is None else delta)
    if pick is not None:
        with explained("pick must be a whole number"):
            numbers["pick"] = float(operator.index(pick))
    return frame.take(criteria.select(distinct, numbers, per_group, seed))


def mask(
    data: Any, *, min: Columns = None, max: Columns = None, by: Columns = None, distinct: bool = False
) -> NDArray[np.bool_]:
    """Returns whether each row is in the skyline. The arguments are those of `skyline`.

    Examples:
        >>> import numpy as np
        >>> points = np.array([[1, 4], [2, 2], [3, 3]])
        >>> mask(points)
        array([ True,  True, False])
        >>> mask(points, min=0, max=1)
        array([ True, False, False])
    """
    import numpy as np

    frame = frame_of(data)
    kept = np.zeros(len(frame), np.bool_)
    kept[Criteria(frame, min, max, by).skyline(distinct)] = True
    return kept


def layers(data: Any, *, min: Columns = None, max: Columns = None, by: Columns = None) -> NDArray[np.int64]:
    """Returns each row's layer: 1 for the skyline, 2 for the skyline of the rest, and so on.

    This is non-dominated sorting. The arguments are those of `skyline`.

    Examples:
        >>> import numpy as np
        >>> layers(np.array([[1, 4], [2, 2], [3, 3], [4, 4]]))
        array([1, 1, 2, 3])
    """
    return Criteria(frame_of(data), min, max, by).layers()


def _number(name: str, value: float) -> float:
    """Converts the argument `name` to a float. The library checks its range."""
    with explained(f"{name} must be a number"):
        return float(value)
