"""Each kind of frame: its columns' names, one column for the extension, and some of its rows."""

from __future__ import annotations

import datetime
import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from ._errors import SkylineError, explained
from ._native import Table

if TYPE_CHECKING:
    from numpy.typing import NDArray

#: So many numbers are copied in no time.
_SMALL_CELLS = 50_000


def is_a(value: object, module: str, *names: str) -> bool:
    """Imports nothing: no value can be from a library that nobody has loaded."""
    return any(isinstance(value, getattr(sys.modules.get(module), name, ())) for name in names)


class Frame(ABC):
    labels: list[Hashable]
    #: How many of the labels are columns. The rest are levels of an index.
    width: int

    def __init__(self, data: Any, labels: list[Hashable]) -> None:
        self.data, self.labels, self.width = data, labels, len(labels)

    def __len__(self) -> int:
        return len(self.data)

    @abstractmethod
    def column(self, place: int, ranked: bool) -> Any:
        """A NumPy array of numbers, or a `Table`. If `ranked` is false, only equality matters."""

    @abstractmethod
    def take(self, rows: NDArray[Any]) -> Any:
        """These rows, as the kind of frame that was given."""

    @abstractmethod
    def shown(self, place: int, rows: NDArray[Any]) -> tuple[Any, list[Any] | None]:
        """For a plot: the values as NumPy or pandas has them, and their order if they have their own."""


def frame_of(data: Any) -> Frame:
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

    is_column = is_a(data, "pandas", "Series") or is_a(data, "polars", "Series")
    if hasattr(data, "__arrow_c_stream__") and not is_column and not is_a(data, "pyarrow", "ChunkedArray"):
        import pyarrow as pa

        with explained("the stream cannot be read"):
            return Arrow(pa.table(read_stream(data)))
    raise SkylineError(
        f"expected a pandas, Polars or Arrow frame, or a 2-D NumPy array, but got {type(data).__name__}"
    )


class Matrix(Frame):
    """A row for each point, or a record."""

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
    """A list or a tuple of rows."""

    def __init__(self, rows: Any) -> None:
        import numpy as np

        try:
            matrix = np.array(rows)
        except ValueError as error:
            raise SkylineError("the rows differ in length") from error
        # NumPy makes a string of a number beside a string, and rounds a wide integer beside a float.
        is_rounded = matrix.dtype == float and (np.isfinite(matrix) & (abs(matrix) >= 2**53)).any()
        super().__init__(np.array(rows, object) if is_rounded or matrix.dtype.kind in "US" else matrix)
        self.rows = rows

    def take(self, rows: NDArray[Any]) -> Any:
        taken = [self.rows[row] for row in rows.tolist()]
        return tuple(taken) if isinstance(self.rows, tuple) else taken


class Pandas(Frame):
    def __init__(self, data: Any) -> None:
        super().__init__(data, data.columns.tolist())
        self.labels += named_levels(data)
        self.matrix = self._small_matrix()

    def _small_matrix(self) -> Any:
        """All columns at once, if they are few numbers of one type. One by one, they are much of a call."""
        import numpy as np

        if not 0 < len(self.data) * self.width <= _SMALL_CELLS:
            return None
        first, *others = self.data.dtypes.tolist()
        is_plain = isinstance(first, np.dtype) and first.kind in "biuf"
        return self.data.to_numpy() if is_plain and all(kind is first for kind in others) else None

    def _values(self, place: int) -> Any:
        if place >= self.width:
            return self.data.index.get_level_values(self.labels[place])
        # By name is twice as quick, which shows in a call on a thousand rows.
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
        # Objects of any type can name a group.
        if not ranked and (kind == np.dtype(object) or isinstance(kind, pd.IntervalDtype)):
            return pd.factorize(values)[0]
        if isinstance(kind, np.dtype | pd.SparseDtype):
            return _of_numpy(values.to_numpy())

        import pyarrow as pa

        return _of_arrow(pa.array(values, from_pandas=True), ranked)

    def take(self, rows: NDArray[Any]) -> Any:
        return self.data.take(rows)

    def shown(self, place: int, rows: NDArray[Any]) -> tuple[Any, list[Any] | None]:
        values = self._values(place).take(rows)
        is_ordered = getattr(values.dtype, "ordered", False)
        return values.to_numpy(), values.dtype.categories.tolist() if is_ordered else None


class Polars(Frame):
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

    def take(self, rows: NDArray[Any]) -> Any:
        return self.data[rows].lazy() if self.is_lazy else self.data[rows]

    def shown(self, place: int, rows: NDArray[Any]) -> tuple[Any, list[Any] | None]:
        import polars as pl

        values = self.data.to_series(place).gather(rows)
        return values.to_numpy(), values.dtype.categories.to_list() if values.dtype == pl.Enum else None


class Arrow(Frame):
    def __init__(self, data: Any) -> None:
        super().__init__(data, data.schema.names)

    def column(self, place: int, ranked: bool) -> Any:
        return _of_arrow(self.data.column(place), ranked)

    def take(self, rows: NDArray[Any]) -> Any:
        return _taken(self.data, rows)

    def shown(self, place: int, rows: NDArray[Any]) -> tuple[Any, list[Any] | None]:
        import numpy as np

        values = self.data.column(place)
        order = _categories(values).to_pylist() if getattr(values.type, "ordered", False) else None
        return np.array(_taken(self.data.select([place]), rows).column(0).to_pylist(), object), order


def read_stream(data: Any) -> Table:
    """Through the C interface, a Ctrl-C in a reader's Python code would become a mere message."""
    if is_a(data, "pyarrow", "RecordBatchReader"):
        import pyarrow as pa

        data = pa.Table.from_batches(list(data), data.schema)
    return Table(data)


def named_levels(frame: Any) -> list[Hashable]:
    """The levels of a pandas index that count as columns."""
    return [name for name in frame.index.names if name is not None and name not in frame.columns]


def exportable(columns: list[Any]) -> Any:
    """Polars columns as a frame, without the types that Polars exports in a way of its own."""
    import polars as pl

    others = {"Int128": pl.Decimal(38, 0), "UInt128": pl.Decimal(38, 0), "Null": pl.Boolean}
    return pl.DataFrame([c.cast(others[str(c.dtype)]) if str(c.dtype) in others else c for c in columns])


def _of_numpy(values: Any) -> Any:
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

    # Arrow lacks some of NumPy's units of time, and one column has one unit.
    if kind.kind in "mM":
        missing = np.isnat(values) if missing is None else np.isnat(values) | missing
        values = values.view(np.int64)
    # pyarrow would end each string at its first zero byte.
    if kind.kind in "US":
        values = values.astype(object)
    array = pa.array(values, mask=missing, from_pandas=kind.kind == "O")

    # pyarrow makes all times like the first, and so may drop hours, nanoseconds or a zone.
    if pa.types.is_temporal(array.type):
        known = np.asarray(array.is_valid())
        if set(map(type, values[known])) != {datetime.date}:
            ranks = np.zeros(len(values), np.int64)
            ranks[known] = np.unique(values[known], return_inverse=True)[1]
            array = pa.array(ranks, mask=~known)
    return _of_arrow(array, ranked=True)


def _of_arrow(values: Any, ranked: bool) -> Table:
    import pyarrow as pa
    import pyarrow.compute as pc

    if ranked and getattr(values.type, "ordered", False):
        categories = _categories(values)
        chunks = getattr(values, "chunks", [values])
        ranks = [pc.index_in(c.dictionary, categories, skip_nulls=True).take(c.indices) for c in chunks]
        values = pa.chunked_array(ranks, pa.int32())
    return Table(pa.table([values], ["values"]))


def _categories(values: Any) -> Any:
    """Of an ordered dictionary, in order. Each chunk has its own, which may lack some."""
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
    import numpy as np
    import pyarrow as pa

    try:
        return data.take(rows)
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        # pyarrow cannot take from views, or from over 2 GB of strings. It can slice any type.
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        parts = [data.slice(run[0] if len(run) else 0, len(run)) for run in runs]
        if isinstance(data, pa.Table):
            return pa.concat_tables(parts).combine_chunks()
        return pa.concat_batches(parts)
