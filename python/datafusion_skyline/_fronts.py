"""The public functions `skyline`, `mask` and `layers`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar, overload

from ._clause import Clause
from ._criteria import Choice, Columns, Criteria
from ._errors import SkylineError
from ._frames import frame_of, is_a
from ._lazy import Narrowed
from ._reports import Report, arrow_with_report, pandas_with_report
from ._stored import is_stored, stored_skyline

if TYPE_CHECKING:
    import os

    import numpy as np
    from numpy.typing import NDArray
    from typing_extensions import Unpack

Data = TypeVar("Data")


class _Options(TypedDict, total=False):
    """The arguments of `skyline` that do not affect the type of its result."""

    min: Columns
    max: Columns
    by: Columns
    distinct: bool
    tolerance: Mapping[Any, Any] | None
    pick: int | None
    epsilon: float | None
    delta: float | None
    per_group: bool
    seed: int | None
    storage_options: Mapping[str, Any] | None


@overload
def skyline(data: str | os.PathLike[str], *, report: bool = False, **options: Unpack[_Options]) -> Any: ...
@overload
def skyline(data: Data, *, report: Literal[False] = False, **options: Unpack[_Options]) -> Data: ...
@overload
def skyline(data: Data, *, report: Literal[True], **options: Unpack[_Options]) -> tuple[Data, Report]: ...
def skyline(
    data: Any,
    *,
    min: Columns = None,
    max: Columns = None,
    by: Columns = None,
    distinct: bool = False,
    tolerance: Mapping[Any, Any] | None = None,
    pick: int | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    per_group: bool = False,
    seed: int | None = None,
    report: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Any:
    """Returns the rows that no other row dominates, with their order, index and types.

    A row dominates another if it is at least as good on every criterion, and better on one.
    Missing values and NaN are the worst. Ordered categories compare in their order.

    Args:
        data: A pandas or Polars DataFrame, a pyarrow Table or RecordBatch, a dict of columns, or a
            2-D array. Or a path, a URL or a pyarrow Dataset, whose rows come as a pyarrow Table.
        min: The column or columns where less is better. Without `min` and `max`, all but `by`.
        max: The column or columns where more is better.
        by: Rows compete only with rows that are equal in these columns.
        distinct: Keep only the first of rows that are equal on all criteria.
        tolerance: An amount for some criteria, such as `{"price": 5}`, or a timedelta for a time.
            Keep only so many rows of the front that each row is within these amounts of one.
        pick: Keep this many rows, in each group: those that together cover most of the input.
        epsilon: Answer from a sample, with rows that beat or equal all but this share of the input.
            Those rows need not be on the exact front.
        delta: The chance that the promise of `epsilon` fails. It is 0.05 unless given.
        per_group: Keep the promise of `epsilon` in every group of `by`, so that no group is absent.
            Without it, the promise is about the input as a whole, and small groups may be left out.
        seed: The seed of the sample. The same seed gives the same rows.
        report: Return a pair of the rows and their report, which says how they were found.
        storage_options: For a URL, credentials, a region or an endpoint, as in `sql`.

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
    clause = Clause(distinct, pick, epsilon, delta, per_group, seed)
    choice = Choice(min, max, by, tolerance)
    if is_stored(data):
        stored = stored_skyline(data, choice, clause, storage_options)
        return stored if report else stored[0]
    if storage_options is not None:
        raise SkylineError(f"storage_options is for a URL, but the data is a {type(data).__name__}")

    def find(criteria: Criteria) -> tuple[NDArray[Any], Report]:
        is_plain = pick is None and epsilon is None and not criteria.tolerances and not report
        return (criteria.skyline(distinct), {}) if is_plain else criteria.select(clause)

    if is_a(data, "polars", "LazyFrame"):
        lazy = Narrowed(data, choice)
        numbers, found = find(_criteria(lazy.compared, lazy.choice))
        rows = lazy.take(numbers, lambda frame: find(_criteria(frame, lazy.choice))[0])
    else:
        criteria = _criteria(data, choice)
        numbers, found = find(criteria)
        rows = criteria.frame.take(numbers)
    if found and is_a(rows, "pandas", "DataFrame"):
        rows = pandas_with_report(rows, found)
    elif found and is_a(rows, "pyarrow", "Table", "RecordBatch"):
        rows = arrow_with_report(rows, found)
    return (rows, found) if report else rows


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

    criteria = _criteria(data, Choice(min, max, by))
    kept = np.zeros(len(criteria.frame), np.bool_)
    kept[criteria.skyline(distinct)] = True
    return kept


def layers(data: Any, *, min: Columns = None, max: Columns = None, by: Columns = None) -> NDArray[np.int64]:
    """Returns each row's layer: 1 for the skyline, 2 for the skyline of the rest, and so on.

    This is non-dominated sorting. The arguments are those of `skyline`.

    Examples:
        >>> import numpy as np
        >>> layers(np.array([[1, 4], [2, 2], [3, 3], [4, 4]]))
        array([1, 1, 2, 3])
    """
    return _criteria(data, Choice(min, max, by)).layers()


def _criteria(data: Any, choice: Choice) -> Criteria:
    """Returns the chosen columns of `data`. Of a LazyFrame, only those are collected."""
    if is_a(data, "polars", "LazyFrame"):
        lazy = Narrowed(data, choice)
        data, choice = lazy.compared, lazy.choice
    return Criteria(frame_of(data), choice.min, choice.max, choice.by, choice.tolerance)
