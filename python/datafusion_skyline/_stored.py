"""Computes the skyline of a path, a URL or a pyarrow Dataset, by SQL."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any

from . import _native
from ._clause import Clause
from ._criteria import Choice, advice_without_sql
from ._frames import Header, is_a
from ._reports import Report
from ._sources import Source, location
from ._sql import answer_of, options_of, source_of


def is_stored(data: Any) -> bool:
    """Returns whether `data` is a path, a URL or a pyarrow Dataset."""
    return isinstance(data, str | os.PathLike) or is_a(data, "pyarrow.dataset", "Dataset")


def stored_skyline(
    data: Any, choice: Choice, clause: Clause, storage_options: Mapping[str, Any] | None
) -> tuple[Any, Report]:
    """Returns the rows of the skyline as a pyarrow Table, and their report."""
    tables: list[tuple[str, Source]] = []
    if isinstance(data, str | os.PathLike):
        # A path that stands in the query is listed once less than one that is registered.
        table = _quoted(location(data)) + " AS data"
    else:
        table, tables = "data", [("data", source_of("data", data))]
    _, flags, store_options = options_of(None, storage_options, None, None)

    def run(ending: str, parameters: _native.Table | None) -> Any:
        query = f"SELECT * FROM {table} {ending}"
        return _native.sql(query, tables, parameters, clause.settings(), flags, store_options)

    header = _header(run("LIMIT 0", None)[0].names())
    criteria = [(_quoted(str(header.labels[place])), words) for place, words in choice.words(header).items()]
    rows, reports, warnings = run(clause.text(criteria), clause.parameters())
    answer = answer_of(rows, reports, list(map(advice_without_sql, warnings)))
    return answer.to_arrow(), answer.report


def _header(names: list[str]) -> Header:
    """Returns the header of a stored table, in which an unnamed pandas index is no column to compare."""
    levels = [name for name in names if re.fullmatch(r"__index_level_\d+__", name)]
    header = Header([name for name in names if name not in levels])
    header.labels += levels
    return header


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
