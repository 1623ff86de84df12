"""Describes the tables that are not in memory to the extension: paths, Datasets and LazyFrames."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from ._errors import SkylineError, explained
from ._frames import is_a
from ._native import Table
from ._reports import without_report


@dataclass
class Files:
    """Local Parquet files, which the library reads by itself and so can sample."""

    #: A table without rows that has all the columns.
    schema: Table
    paths: list[str]
    #: The columns that come from the partitioning, with a row for each file.
    partitions: Table


@dataclass
class Deferred:
    """A table that its own library computes for each scan."""

    #: A table without rows that has all the columns.
    schema: Table
    #: Returns an Arrow stream of the columns at these positions. It is called on another thread.
    read: Callable[[list[int]], Any]
    #: Whether the rows stream through the query. Otherwise they are held, and can be sampled.
    is_streamed: bool


#: A table as the extension takes it. A string is an absolute path or a URL.
Source: TypeAlias = Table | str | Files | Deferred


def location(path: str | os.PathLike[Any]) -> str:
    """Returns a URL as it is, and a path as an absolute one, which no table's name can hide."""
    text = os.fsdecode(path)
    if not text:
        raise SkylineError("the path is empty")
    if "://" in text:
        return text
    # A pattern that ends in a slash matches folders, so the slash must stay.
    return os.path.abspath(os.path.expanduser(text)) + ("/" if text.endswith("/") else "")


def of_lazy_frame(name: str, lazy: Any, convert: Callable[[Any], Any]) -> Deferred:
    """Describes a Polars LazyFrame. `convert` prepares a DataFrame for export, and may drop columns."""
    import polars as pl

    schema = lazy.collect_schema()
    empty = convert(pl.DataFrame(schema=schema))
    places = [schema.names().index(column) for column in empty.columns]

    def read(columns: list[int]) -> Any:
        with explained(f"the table {name!r} cannot be read"):
            return convert(lazy.select(pl.nth([places[column] for column in columns])).collect())

    return Deferred(Table(empty), read, is_streamed=False)


def of_dataset(dataset: Any) -> Files | Deferred:
    """Describes a pyarrow Dataset: as its files if those alone give its rows, and else as a stream."""
    import pyarrow as pa
    import pyarrow.dataset as ds

    schema = without_report(Table(pa.Table.from_batches([], dataset.schema)))
    if _is_of_local_parquet(dataset) and (partitions := _partitions(dataset)) is not None:
        return Files(schema, [os.path.abspath(path) for path in dataset.files], Table(partitions))

    def read(columns: list[int]) -> Any:
        names = [dataset.schema.names[column] for column in columns]
        return dataset.scanner(columns={name: ds.field(name) for name in names}).to_reader()

    return Deferred(schema, read, is_streamed=True)


def _is_of_local_parquet(dataset: Any) -> bool:
    """Returns whether `dataset` reads Parquet from the local disk in the usual way, with no filter."""
    import pyarrow.dataset as ds
    import pyarrow.fs as fs

    if not is_a(dataset, "pyarrow.dataset", "FileSystemDataset"):
        return False
    # `Dataset.filter` leaves its filter in `_scan_options`, and nothing public shows it. If a later
    # pyarrow lacks that attribute, the dataset counts as filtered.
    if getattr(dataset, "_scan_options", True) or not dataset.partition_expression.equals(ds.scalar(True)):
        return False
    form = dataset.format
    if type(dataset.filesystem) is not fs.LocalFileSystem or not isinstance(form, ds.ParquetFileFormat):
        return False
    keys = ("parquet_decryption_config", "decryption_properties")
    return not any(_has_option(form.default_fragment_scan_options, key) for key in keys)


def _has_option(options: Any, name: str) -> bool:
    """Returns whether an option of decryption is set. A pyarrow without encryption refuses to say."""
    try:
        return getattr(options, name, None) is not None
    except NotImplementedError:
        return False


def _partitions(dataset: Any) -> Any:
    """Returns the partition values of the files of `dataset`, as a table with a row for each file.

    Returns None if pyarrow does more than read each file whole and add those values, such as
    casting a column or reading only some row groups.
    """
    import pyarrow as pa
    import pyarrow.dataset as ds

    fragments = list(dataset.get_fragments())
    types = dict(zip(dataset.schema.names, dataset.schema.types, strict=True))
    if len(types) < len(dataset.schema) or len(set(dataset.files)) < len(fragments):
        return None
    # DataFusion's scan forgets that categories are ordered, and a skyline must warn of those.
    if any(getattr(kind, "ordered", False) for kind in types.values()):
        return None
    values = [ds.get_partition_keys(fragment.partition_expression) for fragment in fragments]
    keys = {key for of_file in values for key in of_file}
    for fragment, of_file in zip(fragments, values, strict=True):
        if fragment.num_row_groups != fragment.metadata.num_row_groups:
            return None
        for field in fragment.physical_schema:
            is_read = field.name in types and field.name not in of_file
            if is_read and (field.name in keys or field.type != types[field.name]):
                return None
    fields = [field for field in dataset.schema if field.name in keys]
    try:
        columns = [pa.array([of_file.get(f.name) for of_file in values], f.type) for f in fields]
    except (pa.ArrowException, OverflowError):
        return None
    return pa.table(columns, schema=pa.schema(fields))
