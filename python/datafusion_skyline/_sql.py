"""The public function `sql`, and the conversion of its parameters and frames to Arrow."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence, Set
from itertools import accumulate
from typing import Any

from . import _native
from ._answer import Answer
from ._errors import SkylineError, explained, warn
from ._frames import columns_of, exportable, is_a, named_levels, read_stream
from ._numbers import exact_array, numbers_in


def sql(
    query: str,
    params: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    tables: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    memory_limit: int | str | None = None,
    cluster: str | None = None,
) -> Answer:
    """Runs DataFusion's SQL with the skyline clause, as the `skyline` program does.

    A file, a folder, a Delta table or an Iceberg table can stand in `FROM`, by its path or URL.
    Each call has a session of its own.

    Args:
        query: A statement, or several with semicolons. The answer has the rows of the last query.
        params: A list of values for `$1`, `$2` and so on, or a dict of values for `$name`.
        tables: Frames by name: a dict of columns, or anything that has `__arrow_c_stream__`. Each is
            read to its end.
        settings: As for `SET`, such as `{"skyline.seed": 7}`.
        storage_options: Credentials, a region or an endpoint, in place of the environment's, such as
            `{"aws_access_key_id": ..., "aws_secret_access_key": ...}`.
        memory_limit: The most that the query may reserve, in bytes or as in `"512m"`.
        cluster: The `HOST:PORT` of a scheduler to run on.

    Raises:
        SkylineError: If a statement is refused or fails.

    Examples:
        >>> import pyarrow as pa
        >>> hotels = pa.table({"price": [80, 120, 130], "stars": [2, 4, 3]})
        >>> query = "SELECT * FROM hotels WHERE stars >= $1 SKYLINE OF price MIN, stars MAX"
        >>> sql(query, [3], tables={"hotels": hotels}).to_arrow().to_pylist()
        [{'price': 120, 'stars': 4}]
    """
    flags = {"memory-limit": memory_limit, "cluster": cluster}
    rows, reports, warnings = _native.sql(
        query,
        [(name, _table(name, data)) for name, data in _named("tables", tables)],
        None if params is None else _parameters(params),
        [(name, _text(value)) for name, value in _named("settings", settings)],
        [f"--{name}={value}" for name, value in flags.items() if value is not None],
        [(name, _text(value)) for name, value in _named("storage_options", storage_options)],
    )
    for warning in warnings:
        warn(warning)
    return Answer(rows, reports)


def _named(argument: str, values: object) -> list[tuple[str, Any]]:
    """Returns the items of the dict given as `argument`, without those whose value is None."""
    if values is None:
        return []
    if not isinstance(values, Mapping):
        raise SkylineError(f"{argument} must be a dict, but is a {type(values).__name__}")
    return [(str(name), value) for name, value in values.items() if value is not None]


def _text(value: object) -> str:
    """Returns a setting as text, with a boolean as `true` or `false`."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def _parameters(params: Any) -> _native.Table:
    """Returns the parameters as a table of one row, with a column for each placeholder."""
    import pyarrow as pa

    if isinstance(params, str | bytes | Set) or not hasattr(params, "__len__"):
        raise SkylineError(f"params must be a list or a dict, but is {params!r}")
    columns = {}
    for name, value in params.items() if isinstance(params, Mapping) else enumerate(params, 1):
        with explained(f"the parameter ${name} has no type in SQL"):
            columns[str(name)] = _of_objects([value], nan_is_null=False)
    return _native.Table(pa.table(columns))


def _of_objects(values: Any, nan_is_null: bool) -> Any:
    """Converts Python objects to an Arrow array. Raises an error if that would change a value."""
    import pyarrow as pa

    numbers = numbers_in(values)
    if numbers is not None:
        if (array := exact_array(numbers, nan_is_null)) is None:
            raise pa.ArrowInvalid("no one type holds all of its numbers exactly: convert them, as to float")
        return array
    if all(value is None or isinstance(value, list | tuple) for value in values):
        items = _of_objects([item for value in values for item in value or ()], nan_is_null)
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


def _table(name: str, data: Any) -> _native.Table:
    """Converts the frame that the query calls `name` to Arrow batches."""
    with explained(f"the table {name!r} cannot be read"):
        if is_a(data, "pandas", "DataFrame"):
            data = _of_pandas(name, data)
        elif is_a(data, "polars", "DataFrame", "LazyFrame"):
            data = _of_polars(name, data.lazy().collect())
        elif isinstance(data, Mapping):
            data = _of_dict(data)
        elif not hasattr(data, "__arrow_c_stream__"):
            raise SkylineError(f"it is a {type(data).__name__}, and not a frame with __arrow_c_stream__")
        return read_stream(data)


def _of_dict(data: Mapping[Any, Any]) -> Any:
    """Converts a dict of columns to Arrow."""
    import pyarrow as pa

    arrays = []
    for label, values in zip(data, columns_of(data), strict=True):
        with explained(f"the column {label!r} has no type in SQL"):
            is_pandas = type(values).__module__.startswith("pandas")
            if is_a(values, "polars", "Series"):
                if str(values.dtype) == "Object":
                    raise SkylineError("it holds Python objects")
                values = pa.table(exportable([values])).column(0)
            elif isinstance(values, Sequence) or str(getattr(values, "dtype", "")) == "object":
                values = _of_objects(values, nan_is_null=is_pandas)
            arrays.append(values)
    return pa.table(arrays, list(map(str, data)))


def _of_pandas(name: str, frame: Any) -> Any:
    """Converts a pandas frame to Arrow, with the named levels of its index as the first columns.

    A column that has no type in SQL is left out, with a warning.
    """
    import numpy as np
    import pandas as pd
    import pyarrow as pa

    levels = [(level, frame.index.get_level_values(level)) for level in named_levels(frame)]
    labels, arrays = [], []
    for label, values in [*levels, *frame.items()]:
        try:
            is_sparse = isinstance(values.dtype, pd.SparseDtype)
            if values.dtype == object:
                array = _of_objects(values, nan_is_null=True)
            else:
                array = pa.array(np.asarray(values) if is_sparse else values, from_pandas=True)
            # Categories that are intervals, as from `pd.cut`, would lose their type on the way, so
            # they become strings.
            is_binned = isinstance(getattr(values.dtype, "categories", None), pd.IntervalIndex)
            arrays.append(pa.array(values.array.rename_categories(str)) if is_binned else array)
            labels.append(str(label))
        except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError, OverflowError) as error:
            warn(f"The column {label!r} of {name!r} is left out, since it has no type in SQL: {error}")
    return pa.table(arrays, labels)


def _of_polars(name: str, frame: Any) -> Any:
    """Prepares a Polars frame for export, leaving out columns of Python objects with a warning."""
    import polars as pl

    columns = []
    for values in frame.get_columns():
        # Polars would export the objects' addresses, and not their values.
        if values.dtype == pl.Object:
            warn(f"The column {values.name!r} of {name!r} is left out, since it holds Python objects")
        else:
            columns.append(values)
    return exportable(columns)
