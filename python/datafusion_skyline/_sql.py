"""The public function `sql`, and the conversion of its parameters and frames to Arrow."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence, Set
from typing import Any

from . import _native
from ._answer import Answer
from ._errors import SkylineError, explained, warn
from ._frames import columns_of, exportable, is_a, named_levels, read_stream
from ._objects import of_objects
from ._reports import without_report
from ._sources import Source, location, of_dataset, of_lazy_frame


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
    Each call has a session of its own: `connect` gives one that lasts.

    Args:
        query: A statement, or several with semicolons. The answer has the rows of the last query.
        params: A list of values for `$1`, `$2` and so on, or a dict of values for `$name`.
        tables: Tables by name. Each is a frame, a dict of columns, anything that has
            `__arrow_c_stream__`, a Polars LazyFrame, a path, a URL or a pyarrow Dataset.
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
    sources = [(name, source_of(name, data)) for name, data in _named("tables", tables)]
    options = options_of(settings, storage_options, memory_limit, cluster)
    return answer_of(*_native.sql(query, sources, parameters_of(params), *options))


def options_of(
    settings: object, storage_options: object, memory_limit: int | str | None, cluster: str | None
) -> tuple[list[tuple[str, str]], list[str], list[tuple[str, str]]]:
    """Returns the settings, the flags and the stores' options that a session starts with."""
    flags = {"memory-limit": memory_limit, "cluster": cluster}
    return (
        [(name, _text(value)) for name, value in _named("settings", settings)],
        [f"--{name}={value}" for name, value in flags.items() if value is not None],
        [(name, _text(value)) for name, value in _named("storage_options", storage_options)],
    )


def parameters_of(params: object) -> _native.Table | None:
    return None if params is None else _parameters(params)


def source_of(name: str, data: Any) -> Source:
    """Prepares the table that a query calls `name`. Only a frame or a stream is read at once."""
    with explained(f"the table {name!r} cannot be read"):
        if isinstance(data, str | os.PathLike):
            return location(data)
        if is_a(data, "pyarrow.dataset", "Dataset"):
            return of_dataset(data)
        if is_a(data, "polars", "LazyFrame"):
            return of_lazy_frame(name, data, lambda frame: _of_polars(name, frame))
    return _table(name, data)


def answer_of(rows: _native.Table, reports: list[tuple[str, str]], warnings: list[str]) -> Answer:
    """Issues the warnings of a call of the extension, and returns its answer."""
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
            columns[str(name)] = of_objects([value], nan_is_null=False)
    return _native.Table(pa.table(columns))


def _table(name: str, data: Any) -> _native.Table:
    """Converts the frame that the query calls `name` to Arrow batches."""
    with explained(f"the table {name!r} cannot be read"):
        if is_a(data, "pandas", "DataFrame"):
            data = _of_pandas(name, data)
        elif is_a(data, "polars", "DataFrame"):
            data = _of_polars(name, data)
        elif isinstance(data, Mapping):
            data = _of_dict(data)
        elif not hasattr(data, "__arrow_c_stream__"):
            raise SkylineError(
                f"it is a {type(data).__name__}, and not a path, a Dataset or a frame with __arrow_c_stream__"
            )
        return without_report(read_stream(data))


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
                values = of_objects(values, nan_is_null=is_pandas)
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
                array = of_objects(values, nan_is_null=True)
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
