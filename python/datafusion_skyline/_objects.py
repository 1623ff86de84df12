"""Converts columns of Python objects to Arrow, without changing any value."""

from __future__ import annotations

import datetime
from itertools import accumulate
from typing import Any

from ._numbers import exact_array, numbers_in


def of_objects(values: Any, nan_is_null: bool) -> Any:
    """Converts Python objects to an Arrow array. Raises an error if that would change a value."""
    import pyarrow as pa

    numbers = numbers_in(values)
    if numbers is not None:
        if (array := exact_array(numbers, nan_is_null)) is None:
            raise pa.ArrowInvalid("no one type holds all of its numbers exactly: convert them, as to float")
        return array
    if all(value is None or isinstance(value, list | tuple) for value in values):
        items = of_objects([item for value in values for item in value or ()], nan_is_null)
        offsets = [0, *accumulate(len(value or ()) for value in values)]
        return pa.ListArray.from_arrays(offsets, items, mask=pa.array([value is None for value in values]))
    array = pa.array(values, from_pandas=nan_is_null)
    if pa.types.is_temporal(array.type) and (fine := _fine_type(values)):
        return pa.array(values, fine, from_pandas=nan_is_null)
    return array


def _fine_type(values: Any) -> Any:
    """Returns a type that keeps the nanoseconds of `values`, or None if pyarrow's own will do.

    A mix of dates and times raises an error, because pyarrow would drop the hours.
    """
    import pyarrow as pa

    if {datetime.date} < set(map(type, values)) and any(_is_time(value) for value in values):
        raise pa.ArrowInvalid("it has both dates and times")
    for value in values:
        if getattr(value, "nanosecond", 0) > 0:
            return pa.timestamp("ns", value.tz)
        if getattr(value, "nanoseconds", 0) > 0:
            return pa.duration("ns")
    return None


def _is_time(value: object) -> bool:
    """Returns whether `value` is a datetime other than pandas' NaT, which differs from itself."""
    return isinstance(value, datetime.datetime) and value == value
