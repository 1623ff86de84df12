"""Adapters that give pandas, Polars, Arrow, NumPy and plain Python data one interface, `Frame`.

An adapter lists the labels of the columns, converts one column for the extension, and selects rows.
To support another kind of frame, subclass `Frame` and add it to `frame_of`.
"""

from __future__ import annotations

import datetime
import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ._errors import SkylineError, explained
from ._native import Table
from ._numbers import exact_array, numbers_in, ranks
from ._objects import of_objects
from ._reports import arrow_with_report, pandas_with_report

if TYPE_CHECKING:
    from numpy.typing import NDArray

#: The most cells of a pandas frame that is converted whole. Copying this many takes almost no time.
_SMALL_CELLS = 50_000


def is_a(value: object, module: str, *names: str) -> bool:
    """Returns whether `value` is an instance of one of the classes `names` of `module`.

    This imports nothing, since no value can come from a library that has not been loaded.
    """
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple([getattr(library, name, ()) for name in names]))


class Header:
    """The labels of a table's columns. A column's `place` is its position in `labels`."""

    def __init__(self, labels: list[Any]) -> None:
        self.labels: list[Hashable] = labels
        #: The number of labels that are columns. The remaining labels are levels of a pandas index.
        self.width = len(labels)


class Frame(Header, ABC):
    """The caller's data, behind the few operations that the package needs."""

    def __init__(self, data: Any, labels: list[Hashable]) -> None:
        super().__init__(labels)
        self.data = data

    def __len__(self) -> int:
        return len(self.data)

    @abstractmethod
    def column(self, place: int, ranked: bool) -> Any:
        """Returns a column for the extension, as a NumPy array of numbers or as a `Table`.

        If `ranked` is false, the column only groups rows, so its order need not be preserved.
        """

    def amounts(self, place: int) -> Any:
        """Returns a column as `column` does, but with its true values, which can be subtracted.

        `column` keeps only the order of times, of categories and of some Python objects.
        """
        import numpy as np

        return _amounts(*self.shown(place, np.arange(len(self))))

    @abstractmethod
    def take(self, rows: NDArray[Any]) -> Any:
        """Returns the rows with these numbers, as the kind of frame that the caller gave.

        The result has no report, since one that the frame has is about other rows.
        """

    @abstractmethod
    def shown(self, place: int, rows: NDArray[Any]) -> tuple[Any, list[Any] | None]:
        """Returns the values of a column in `rows` for a plot, as a NumPy array.

        The second item is the list of categories if the column is ordered, and otherwise None.
        """


def frame_of(data: Any) -> Frame:
    """Wraps `data` in the adapter for its kind, or raises `SkylineError` if there is none."""
    if is_a(data, "numpy", "ndarray"):
        return Matrix(data)
    if is_a(data, "pandas", "DataFrame"):
        return Pandas(data)
    if is_a(data, "polars", "DataFrame", "LazyFrame"):
        return Polars(data)
    if is_a(data, "pyarrow", "Table", "RecordBatch"):
        return Arrow(data)
    if isinstance(data, list | tuple):
        return Rows(data)
    if isinstance(data, Mapping):
        return ColumnDict(data)

    if isinstance(data, str | os.PathLike) or is_a(data, "pyarrow.dataset", "Dataset"):
        raise SkylineError("only skyline and sql take a path or a Dataset: read it into a frame first")

    is_column = is_series(data) or is_a(data, "pyarrow", "Array", "ChunkedArray")
    if hasattr(data, "__arrow_c_stream__") and not is_column:
        import pyarrow as pa

        with explained("the stream cannot be read"):
            return Arrow(pa.table(read_stream(data)))
    if hasattr(data, "__array__") and not is_column:
        import numpy as np

        with explained(f"the {type(data).__name__} cannot be converted to a NumPy array"):
            data = np.asanyarray(data)
        return Matrix(data)
    raise SkylineError(
        f"expected a pandas, Polars or Arrow frame, a dict of columns or a 2-D array, "
        f"but got {type(data).__name__}"
    )


class Matrix(Frame):
    """A NumPy array: either 2-D with a row for each point, or a 1-D array of records."""

    def __init__(self, data: Any) -> None:
        names = data.dtype.names
        if data.ndim != (1 if names else 2):
            raise SkylineError(
                f"expected an array with a row for each point and a column for each criterion, "
                f"but its shape is {data.shape}"
            )
        super().__init__(data, list(names or range(data.shape[1])))

    def _values(self, place: int) -> Any:
        import numpy as np

        # A column of an `np.matrix` would have two dimensions.
        data: Any = np.asarray(self.data) if isinstance(self.data, np.matrix) else self.data
        return data[self.labels[place]] if data.dtype.names else data[:, place]

    def column(self, place: int, ranked: bool) -> Any:
        return _of_numpy(self._values(place))

    def take(self, rows: NDArray[Any]) -> Any:
        return self.data[rows]

    def shown(self, place: int, rows: NDArray[Any]) -> tuple[Any, None]:
        return self._values(place)[rows], None


class Rows(Matrix):
    """A list or a tuple of rows, which is compared as an array and returned as it was given."""

    def __init__(self, rows: Any) -> None:
        import numpy as np

        try:
            matrix = np.array(rows)
        except ValueError as error:
            raise SkylineError("the rows differ in length") from error
        # NumPy turns a number beside a string into a string, and rounds a large integer beside a
        # float. In either case the values are kept as Python objects.
        is_rounded = matrix.dtype == float and (np.isfinite(matrix) & (abs(matrix) >= 2**53)).any()
        super().__init__(np.array(rows, object) if is_rounded or matrix.dtype.kind in "US" else matrix)
        self.rows = rows

    def take(self, rows: NDArray[Any]) -> Any:
        taken = [self.rows[row] for row in rows.tolist()]
        return tuple(taken) if isinstance(self.rows, tuple) else taken


class Pandas(Frame):
    """A pandas DataFrame. The named levels of its index follow its columns in `labels`."""

    def __init__(self, data: Any) -> None:
        super().__init__(data, data.columns.tolist())
        self.labels += named_levels(data)
        self.matrix = self._small_matrix()

    def _small_matrix(self) -> Any:
        """Returns the whole frame as an array if it is small and of one numeric type, else None.

        For a small frame, fetching the columns one by one would take much of the call.
        """
        import numpy as np

        if not 0 < len(self.data) * self.width <= _SMALL_CELLS:
            return None
        first, *others = self.data.dtypes.tolist()
        is_plain = isinstance(first, np.dtype) and first.kind in "biuf"
        return self.data.to_numpy() if is_plain and all(kind is first for kind in others) else None

    def _values(self, place: int) -> Any:
        if place >= self.width:
            return self.data.index.get_level_values(self.labels[place])
        # Access by name is twice as fast as by position, which shows in a call on a thousand rows.
        if type(self.labels[place]) in (str, int) and self.data.columns.is_unique:
            return self.data[self.labels[place]]
        return self.data.iloc[:, place]

    def column(self, place: int, ranked: bool) -> Any:
        import numpy as np
        import pandas as pd

        if self.matrix is not None and place < self.width:
            return _of_numpy(self.matrix[:, place])
        values = self._values(place)
        kind = values.dtype
        if isinstance(kind, pd.CategoricalDtype) and (kind.ordered or not ranked):
            codes = values.array.codes
            return _of_numpy(np.ma.masked_less(codes, 0) if ranked else codes)
        # Objects of any type can name a group, so each distinct one is replaced by a number.
        if not ranked and (kind == np.dtype(object) or isinstance(kind, pd.IntervalDtype)):
            return pd.factorize(values)[0]
        if isinstance(kind, np.dtype | pd.SparseDtype):
            return _of_numpy(values.to_numpy())

        import pyarrow as pa

        return _of_arrow(pa.array(values, from_pandas=True), ranked)

    def amounts(self, place: int) -> Any:
        import numpy as np
        import pandas as pd

        is_ranked = isinstance(self._values(place).dtype, np.dtype | pd.SparseDtype | pd.CategoricalDtype)
        return super().amounts(place) if is_ranked else self.column(place, ranked=True)

    def take(self, rows: NDArray[Any]) -> Any:
        return pandas_with_report(self.data.take(rows), None)

    def shown(self, place: int, rows: NDArray[Any]) -> tuple[Any, list[Any] | None]:
        values = self._values(place).take(rows)
        is_ordered = getattr(values.dtype, "ordered", False)
        return values.to_numpy(), values.dtype.categories.tolist() if is_ordered else None


class Polars(Frame):
    """A Polars DataFrame, or a LazyFrame, which is collected and whose result is lazy again."""

    def __init__(self, data: Any) -> None:
        self.is_lazy = is_a(data, "polars", "LazyFrame")
        data = data.collect() if self.is_lazy else data
        super().__init__(data, data.columns)

    def column(self, place: int, ranked: bool) -> Any:
        import polars as pl

        values = self.data.to_series(place)
        if values.dtype == pl.Object:
            raise SkylineError("it holds Python objects")
        if values.dtype == pl.Enum or (values.dtype == pl.Categorical and not ranked):
            values = values.to_physical()
        return Table(exportable([values]))

    def amounts(self, place: int) -> Any:
        import polars as pl

        is_ranked = self.data.dtypes[place] == pl.Enum
        return super().amounts(place) if is_ranked else self.column(place, ranked=True)

    def take(self, rows: NDArray[Any]) -> Any:
        return self.data[rows].lazy() if self.is_lazy else self.data[rows]

    def shown(self, place: int, rows: NDArray[Any]) -> tuple[Any, list[Any] | None]:
        import polars as pl

        values = self.data.to_series(place).gather(rows)
        return values.to_numpy(), values.dtype.categories.to_list() if values.dtype == pl.Enum else None


class Arrow(Frame):
    """A pyarrow Table or RecordBatch."""

    def __init__(self, data: Any) -> None:
        super().__init__(data, data.schema.names)

    def column(self, place: int, ranked: bool) -> Any:
        return _of_arrow(self.data.column(place), ranked)

    def amounts(self, place: int) -> Any:
        is_ranked = getattr(self.data.schema.types[place], "ordered", False)
        return super().amounts(place) if is_ranked else self.column(place, ranked=True)

    def take(self, rows: NDArray[Any]) -> Any:
        return arrow_with_report(_taken(self.data, rows), None)

    def shown(self, place: int, rows: NDArray[Any]) -> tuple[Any, list[Any] | None]:
        import numpy as np

        values = self.data.column(place)
        order = _categories(values).to_pylist() if getattr(values.type, "ordered", False) else None
        return np.array(_taken(self.data.select([place]), rows).column(0).to_pylist(), object), order


class ColumnDict(Frame):
    """A dict of columns, each of which may be of another library. The result is such a dict too."""

    def __init__(self, data: Any) -> None:
        super().__init__(data, list(data))
        self.columns = columns_of(data)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def _frame(self, place: int) -> Frame:
        """Returns one column as a frame of its own library, which knows the column's types."""
        import numpy as np
        import pyarrow as pa

        values = self.columns[place]
        if is_series(values):
            return frame_of(values.to_frame("values"))
        if is_a(values, "pyarrow", "Array", "ChunkedArray"):
            return Arrow(pa.table([values], ["values"]))
        if is_a(values, "pandas.api.extensions", "ExtensionArray") or is_a(values, "pandas", "Index"):
            return Pandas(sys.modules["pandas"].DataFrame({"values": values}))
        if isinstance(values, Sequence):
            values = np.fromiter(values, object, len(values))
        if values.ndim != 1:
            raise SkylineError(f"its shape is {values.shape}")
        return Matrix(values[:, None])

    def column(self, place: int, ranked: bool) -> Any:
        return self._frame(place).column(0, ranked)

    def amounts(self, place: int) -> Any:
        return self._frame(place).amounts(0)

    def take(self, rows: NDArray[Any]) -> Any:
        def taken(place: int, values: Any) -> Any:
            if isinstance(values, Sequence):
                items = [values[row] for row in rows.tolist()]
                return tuple(items) if isinstance(values, tuple) else items
            if is_a(values, "pyarrow", "Array", "ChunkedArray"):
                column = self._frame(place).take(rows).column(0)
                return column.combine_chunks() if is_a(values, "pyarrow", "Array") else column
            return values.take(rows) if is_a(values, "pandas", "Series") else values[rows]

        return {label: taken(place, self.columns[place]) for place, label in enumerate(self.labels)}

    def shown(self, place: int, rows: NDArray[Any]) -> tuple[Any, list[Any] | None]:
        return self._frame(place).shown(0, rows)


def is_series(value: object) -> bool:
    """Returns whether `value` is a Series of pandas or of Polars."""
    return is_a(value, "pandas", "Series") or is_a(value, "polars", "Series")


def columns_of(data: Mapping[Any, Any]) -> list[Any]:
    """Returns the columns of a dict, with tensors as NumPy arrays. Their rows must line up."""
    import numpy as np

    columns: list[Any] = []
    for label, values in data.items():
        library = type(values).__module__.partition(".")[0]
        is_array = hasattr(values, "__array__")
        if is_array and library not in ("pandas", "polars", "pyarrow"):
            with explained(f"the column {label!r} cannot be converted to a NumPy array"):
                values = np.asanyarray(values)
        is_list = isinstance(values, Sequence) and not isinstance(values, str | bytes)
        if not is_list and not (
            is_array and getattr(values, "ndim", 1) > 0 and not hasattr(values, "columns")
        ):
            kind = type(data[label]).__name__
            raise SkylineError(
                f"a dict must have a list or an array for each column, but {label!r} is a {kind}"
            )
        if columns and len(values) != len(columns[0]):
            raise SkylineError(
                f"the columns differ in length: {next(iter(data))!r} has {len(columns[0])} rows, "
                f"and {label!r} has {len(values)}"
            )
        columns.append(values)

    # pandas would pair the rows by their labels, and here they are paired by position.
    indexes = [values.index for values in columns if is_a(values, "pandas", "Series")]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise SkylineError("the Series differ in their index: make a DataFrame of them, which aligns them")
    return columns


def read_stream(data: Any) -> Table:
    """Reads an Arrow stream to its end.

    A pyarrow reader is drained in Python. Through the C interface, a Ctrl-C in the reader's Python
    code would become an error message, and not a `KeyboardInterrupt`.
    """
    if is_a(data, "pyarrow", "RecordBatchReader"):
        import pyarrow as pa

        data = pa.Table.from_batches(list(data), data.schema)
    return Table(data)


def named_levels(frame: Any) -> list[Hashable]:
    """Returns the levels of a pandas index that count as columns: those with their own name."""
    return [name for name in frame.index.names if name is not None and name not in frame.columns]


def exportable(columns: list[Any]) -> Any:
    """Returns Polars columns as a frame, casting the types that Polars exports in its own way."""
    import polars as pl

    others = {"Int128": pl.Decimal(38, 0), "UInt128": pl.Decimal(38, 0), "Null": pl.Boolean}
    return pl.DataFrame([c.cast(others[str(c.dtype)]) if str(c.dtype) in others else c for c in columns])


def _of_numpy(values: Any) -> Any:
    """Converts a NumPy column for the extension.

    Plain numbers stay a NumPy array, which is read in place. Anything else goes through Arrow.
    """
    import numpy as np

    kind = values.dtype
    if not kind.isnative:
        return _of_numpy(values.astype(kind.newbyteorder("=")))
    is_masked = type(values) is not np.ndarray and is_a(values, "numpy.ma", "MaskedArray")
    missing = values.mask if is_masked and values.mask.any() else None
    values = np.asarray(values)
    if kind.kind in "biuf" and kind.itemsize <= 8 and missing is None:
        return values
    if kind.kind in "fc" and (kind.itemsize > 8 or kind.kind == "c"):
        raise SkylineError(f"it has type {kind}")

    import pyarrow as pa

    # pyarrow converts plain floats rightly, and faster.
    if kind.kind == "O" and not set(map(type, values)) <= {float, type(None)}:
        numbers = numbers_in(values if missing is None else np.where(missing, np.array(None), values))
        if numbers is not None:
            exact = exact_array(numbers, nan_is_null=True)
            return _of_arrow(ranks(numbers) if exact is None else exact, ranked=True)

    # Times are compared as integers. Arrow lacks some of NumPy's units of time, and the unit does
    # not matter because a column has only one.
    if kind.kind in "mM":
        missing = np.isnat(values) if missing is None else np.isnat(values) | missing
        values = values.view(np.int64)
    # pyarrow would end each string at its first zero byte.
    if kind.kind in "US":
        values = values.astype(object)
    array = pa.array(values, mask=missing, from_pandas=kind.kind == "O")

    # pyarrow gives all times the type of the first, and so may drop hours, nanoseconds or a zone.
    # Unless all are plain dates, they are replaced by their ranks in Python's own order.
    if pa.types.is_temporal(array.type):
        known = np.asarray(array.is_valid())
        if set(map(type, values[known])) != {datetime.date}:
            places = np.zeros(len(values), np.int64)
            places[known] = np.unique(values[known], return_inverse=True)[1]
            array = pa.array(places, mask=~known)
    return _of_arrow(array, ranked=True)


def _amounts(values: Any, categories: list[Any] | None) -> Any:
    """Converts a NumPy column for the extension, without replacing any value by its rank."""
    import numpy as np
    import pyarrow as pa

    if categories is not None:
        raise SkylineError("it holds ordered categories, which have no distances")
    if values.dtype.kind not in "OmM":
        return _of_numpy(values)
    missing, values = np.ma.getmaskarray(values), np.asarray(values)
    if values.dtype.kind != "O":
        # Arrow has no unit of time above the second, except for days since the epoch.
        is_coarse = np.datetime_data(values.dtype)[0] not in ("s", "ms", "us", "ns")
        values = values.astype(f"{values.dtype.kind}8[s]" if is_coarse else values.dtype.newbyteorder("="))
        return _of_arrow(pa.array(values, mask=missing | np.isnat(values)), ranked=False)
    return _of_arrow(of_objects(np.where(missing, np.array(None), values), nan_is_null=True), ranked=False)


def _of_arrow(values: Any, ranked: bool) -> Table:
    """Wraps an Arrow column as a `Table`. If `ranked`, ordered categories become their ranks."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if ranked and getattr(values.type, "ordered", False):
        categories = _categories(values)
        chunks = getattr(values, "chunks", [values])
        places = [pc.index_in(c.dictionary, categories, skip_nulls=True).take(c.indices) for c in chunks]
        values = pa.chunked_array(places, pa.int32())
    return Table(pa.table([values], ["values"]))


def _categories(values: Any) -> Any:
    """Returns the categories of an ordered dictionary column, in their order.

    Each chunk has its own dictionary, which may lack some categories. The longest is used, and
    every other must be a subsequence of it.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    orders = [chunk.dictionary for chunk in getattr(values, "chunks", [values])]
    longest = max(orders, key=len, default=pa.array([], values.type.value_type))
    for order in orders:
        places = pc.index_in(order, longest).to_pylist()
        if None in places or places != sorted(places):
            raise SkylineError("its chunks do not agree on the order of the categories")
    return longest


def _taken(data: Any, rows: NDArray[Any]) -> Any:
    """Returns the given rows of a pyarrow Table or RecordBatch, whatever its column types."""
    import numpy as np
    import pyarrow as pa

    try:
        return data.take(rows)
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        # pyarrow's `take` fails on views, and on over 2 GB of strings. Slicing works on any type,
        # so each run of consecutive rows is sliced out.
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        parts = [data.slice(run[0] if len(run) else 0, len(run)) for run in runs]
        if isinstance(data, pa.Table):
            return pa.concat_tables(parts).combine_chunks()
        return pa.concat_batches(parts)
