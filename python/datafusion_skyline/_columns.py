"""Reads columns of a frame as the measures and plots need them, and makes columns of their results."""

from __future__ import annotations

import datetime
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from ._criteria import Columns, _each, _place
from ._errors import SkylineError
from ._frames import Frame, is_a
from ._native import Table
from ._numbers import numbers_in
from ._scales import Values, is_missing

if TYPE_CHECKING:
    from numpy.typing import NDArray


def places_of(frame: Frame, names: Columns) -> list[int]:
    """Returns the position of each column that an argument names."""
    return [_place(name, frame) for name in _each(names, frame)]


def chosen_beside(
    label: int | None, frame: Frame, min: Columns, max: Columns, by: Columns
) -> tuple[Any, Any, Any]:
    """Returns `min`, `max` and `by`, such that the column at `label` is no criterion unless they name it."""
    if label is None or min is not None or max is not None:
        return min, max, by
    keys = places_of(frame, by)
    others = [place for place in range(frame.width) if place != label and place not in keys]
    return [frame.labels[place] for place in others], None, [frame.labels[place] for place in keys]


def numeric_column(frame: Frame, place: int) -> tuple[Any, str | None]:
    """Returns a column of numbers for the extension, with dates and durations in seconds.

    `Frame.column` will not do for every column, since it keeps only the order of some types' values.
    The second item is the `quantity` of the values, or None if all are missing.
    """
    import numpy as np
    import pyarrow as pa

    first, order = frame.shown(place, np.arange(min(len(frame), 1)))
    if order is not None:
        raise SkylineError("it holds categories, which have no distances. Give each a number")
    is_plain = first.dtype.kind in "iuf"
    if is_a(frame.data, "pyarrow", "Table", "RecordBatch"):
        kind = frame.data.schema.types[place]
        is_plain = pa.types.is_integer(kind) or pa.types.is_floating(kind)
    if is_plain:
        return frame.column(place, ranked=True), "a number"
    values = frame.shown(place, np.arange(len(frame)))[0]
    numbers = doubles(values)
    return numbers, next((quantity(values[row]) for row in np.flatnonzero(~np.isnan(numbers))[:1]), None)


def key_column(frame: Frame, place: int) -> Any:
    """Returns a column of `by` for the extension, with one form of zero and one of NaN.

    `PARTITION BY` compares floats by their bits, and so would split a group that `mask` keeps whole.
    """
    import numpy as np
    import pyarrow as pa
    import pyarrow.compute as pc

    values = frame.column(place, ranked=False)
    if not isinstance(values, Table):
        return np.where(np.isnan(values), np.nan, values + 0.0) if values.dtype.kind == "f" else values
    keys = pa.table(values).column(0)
    if not pa.types.is_floating(keys.type):
        return values
    keys = keys.cast(pa.float64())
    return Table(pa.table([pc.if_else(pc.is_nan(keys), np.nan, pc.add(keys, 0.0))], ["values"]))


def quantity(value: Any) -> str:
    """Returns which of the kinds that have distances `value` is of, in the words of a message."""
    import numpy as np

    if isinstance(value, datetime.timedelta | np.timedelta64):
        return "a timedelta"
    return "a date" if isinstance(value, datetime.date | np.datetime64) else "a number"


def doubles(values: Any) -> NDArray[Any]:
    """Converts an array to floats, with NaN for a missing value, and dates and durations in seconds."""
    import numpy as np

    if values.dtype.kind in "mM":
        spans = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
        values = spans / np.timedelta64(1, "s")
    if values.dtype.kind in "biuf":
        return np.ma.filled(values.astype(float), np.nan)
    numbers = numbers_in(map(_seconds, values.tolist()))
    if numbers is None:
        odd = next(value for value in values.tolist() if numbers_in([_seconds(value)]) is None)
        raise SkylineError(f"{odd!r} is not a number, a date or a duration")
    return np.array([np.nan if number is None else float(number) for number in numbers], float)


def _seconds(value: Any) -> Any:
    """Returns a duration in seconds, a date in seconds since 1970, and any other value as it is."""
    import numpy as np

    if isinstance(value, np.datetime64 | np.timedelta64):
        return doubles(np.array([value]))[0]
    if isinstance(value, datetime.date) and not is_missing(value):
        if not isinstance(value, datetime.datetime):
            value = datetime.datetime.combine(value, datetime.time())
        # A time without a zone counts as UTC, as it does in NumPy and Arrow.
        return (value if value.tzinfo else value.replace(tzinfo=datetime.timezone.utc)).timestamp()
    return value.total_seconds() if isinstance(value, datetime.timedelta) else value


def key_ranks(column: Values) -> list[int]:
    """Returns the rank of each key of a group among the distinct ones. A missing key comes last."""
    values, order = column
    items = [None if is_missing(item) else item for item in values.tolist()]
    items = [item if isinstance(item, Hashable) else str(item) for item in items]
    known = set(items) - {None}
    try:
        order = order or sorted(known)
    except TypeError:
        order = sorted(known, key=repr)
    ranks = {item: rank for rank, item in enumerate(order)}
    return [ranks.get(item, len(order)) for item in items]


def per_row(frame: Frame, name: str, values: NDArray[Any], is_null: NDArray[Any]) -> Any:
    """Returns a number for each row, as a column of the frame's own library, or else for NumPy.

    Floats have NaN where `is_null` is set, which is how pandas and NumPy mark a missing one.
    """
    import numpy as np
    import pyarrow as pa

    data, is_float = frame.data, values.dtype.kind == "f"
    if is_a(data, "pandas", "DataFrame"):
        import pandas as pd

        return pd.Series(
            values if is_float else pd.arrays.IntegerArray(values, is_null), data.index, name=name
        )
    if is_a(data, "polars", "DataFrame", "LazyFrame"):
        import polars as pl

        return pl.Series(name, pa.array(values, mask=is_null))
    if is_a(data, "pyarrow", "Table", "RecordBatch"):
        return pa.array(values, mask=is_null)
    return values if is_float else np.ma.masked_array(values, is_null)


def labels_per_row(
    frame: Frame, name: str, place: int | None, rows: NDArray[Any], is_null: NDArray[Any]
) -> Any:
    """Like `per_row`, for the values at `rows` of the column at `place`.

    Without a `place`, the values are those of a pandas index, or else the row numbers themselves.
    """
    import numpy as np
    import pyarrow as pa

    if is_a(frame.data, "pandas", "DataFrame"):
        import pandas as pd

        labels = frame.data.index.to_flat_index() if place is None else _pandas_column(frame, place)
        # Integers would otherwise become floats, to make room for NaN.
        values = (
            pd.array(labels.to_numpy())
            if labels.dtype.kind in "biu" and isinstance(labels.dtype, np.dtype)
            else labels.array
        )
        return pd.Series(
            values.take(np.where(is_null, -1, rows), allow_fill=True), frame.data.index, name=name
        )
    if place is None:
        return per_row(frame, name, rows, is_null)
    if not is_a(frame.data, "polars", "DataFrame", "LazyFrame") and not is_a(
        frame.data, "pyarrow", "Table", "RecordBatch"
    ):
        return np.ma.masked_array(frame.shown(place, rows)[0], is_null)

    # Only the few rows that are named are taken from the frame.
    named, positions = np.unique(rows[~is_null], return_inverse=True)
    indices = np.zeros(len(rows), np.int64)
    indices[~is_null] = positions
    taken = frame.take(named)
    if is_a(taken, "polars", "DataFrame", "LazyFrame"):
        labels = taken.lazy().select(frame.labels[place]).collect().to_series()
        return labels.gather(per_row(frame, name, indices, is_null)).alias(name)
    labels = pa.chunked_array(pa.table(taken).column(place)).combine_chunks()
    # pyarrow cannot take from a view.
    labels = labels.cast(pa.large_string()) if labels.type == pa.string_view() else labels
    return labels.take(per_row(frame, name, indices, is_null))


def per_group(frame: Frame, name: str, keys: list[int], rows: NDArray[Any], values: NDArray[Any]) -> Any:
    """Returns a number for each group, in the order of the columns at `keys`. `rows` has a row of each."""
    import numpy as np
    import pyarrow as pa

    order = np.lexsort([key_ranks(frame.shown(place, rows)) for place in reversed(keys)])
    rows, values = rows[order], values[order]
    if is_a(frame.data, "pandas", "DataFrame"):
        import pandas as pd

        levels = [pd.Index(_pandas_column(frame, place).take(rows)) for place in keys]
        return pd.Series(
            values, levels[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(levels), name=name
        )
    if is_a(frame.data, "polars", "DataFrame", "LazyFrame"):
        import polars as pl

        groups = frame.take(rows).lazy().select(frame.labels[place] for place in keys).collect()
        return groups.with_columns(pl.Series(name, values))
    if is_a(frame.data, "pyarrow", "Table", "RecordBatch"):
        return pa.table(frame.take(rows)).select(keys).append_column(name, pa.array(values))
    columns = [frame.shown(place, rows)[0].tolist() for place in keys]
    return dict(
        zip(columns[0] if len(keys) == 1 else zip(*columns, strict=True), values.tolist(), strict=True)
    )


def _pandas_column(frame: Frame, place: int) -> Any:
    """Returns a column of a pandas frame, or a level of its index."""
    is_level = place >= frame.width
    return frame.data.index.get_level_values(frame.labels[place]) if is_level else frame.data.iloc[:, place]
