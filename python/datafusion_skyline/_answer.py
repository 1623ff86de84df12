"""`Answer`, the result of `sql`: its conversion to frames, and its display."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from ._native import Table
from ._reports import ARROW_KEY, pandas_with_report

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl
    import pyarrow as pa

_SHOWN_ROWS = 20
_SHOWN_CHARACTERS = 60


class Answer:
    """The rows of a query, in memory, and the report of how they were found.

    Any library that reads Arrow streams takes it as it is, any number of times.

    Examples:
        >>> from datafusion_skyline import sql
        >>> answer = sql("FROM (VALUES (80, 2), (90, 1)) t(price, stars) SKYLINE OF price, stars MAX")
        >>> answer
        price  stars
           80      2
        1 row. Exact skyline. Read 2 rows.
        >>> answer.report["exact"]
        True
    """

    __module__ = "datafusion_skyline"

    def __init__(self, rows: Any, reports: list[tuple[str, str]]) -> None:
        self._rows = rows if isinstance(rows, Table) else Table(rows)
        #: The report of each skyline, as JSON and as a sentence.
        self._reports = reports

    @property
    def report(self) -> dict[str, Any]:
        """The report of the last skyline, or an empty dict if there was none.

        Its keys include `method`, `exact` and `rows_read`.
        """
        # A report without criteria carries the warning of a measure, and gives way to a skyline's.
        reports = sorted(self.reports, key=lambda report: bool(report.get("criteria")))
        return reports[-1] if reports else {}

    @property
    def reports(self) -> list[dict[str, Any]]:
        """The report of each skyline that was computed, oldest first."""
        return [json.loads(report) for report, _ in self._reports]

    def to_arrow(self) -> pa.Table:
        """Returns the rows as a pyarrow Table, without a copy.

        The report of the query that gave them is in the schema's metadata, under `skyline.report`.
        """
        import pyarrow as pa

        return pa.table(self._rows)

    def to_pandas(self) -> pd.DataFrame:
        """Returns the rows as a pandas DataFrame, with their query's report in `attrs["skyline"]`.

        An integer column with NULLs gets a nullable type, so that it loses no digit.
        """
        import pandas as pd
        import pyarrow as pa

        table = self.to_arrow()
        columns = [column.cast(_for_pandas(column.type)) for column in table.columns]
        # The table is rebuilt without its metadata, which may come from a file and describe a
        # pandas index that these rows no longer have.
        frame = pa.table(columns, table.column_names).to_pandas()
        for place, column in enumerate(columns):
            if pa.types.is_integer(column.type) and column.null_count:
                name = str(column.type).replace("int", "Int").replace("u", "U")
                frame.isetitem(place, pd.api.types.pandas_dtype(name).__from_arrow__(column))
        return pandas_with_report(frame, json.loads(self._rows.metadata().get(ARROW_KEY, "null")))

    def to_polars(self) -> pl.DataFrame:
        """Returns the rows as a Polars DataFrame."""
        import polars as pl

        return pl.DataFrame(self._rows)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._rows.__arrow_c_stream__(requested_schema)

    def __len__(self) -> int:
        return len(self._rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return Answer, (self.to_arrow(), self._reports)

    def __repr__(self) -> str:
        if plans := self._plans():
            return plans
        lines = self._cells()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        table = ["  ".join(map(str.rjust, line, widths)) for line in lines if line]
        return "\n".join([*table, self._caption()])

    def _repr_html_(self) -> str:
        from html import escape

        def row(tag: str, cells: list[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

        if plans := self._plans():
            return f"<pre>{escape(plans)}</pre>"
        names, *rows = self._cells()
        head, body = row("th", names), "".join(row("td", cells) for cells in rows)
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table><p>{escape(self._caption())}</p>"

    def _cells(self) -> list[list[str]]:
        """Returns the names of the columns and then the first rows, with long values cut."""

        def cut(cell: str) -> str:
            cell = cell.replace("\n", "\\n")
            return cell if len(cell) <= _SHOWN_CHARACTERS else cell[: _SHOWN_CHARACTERS - 1] + "…"

        return [self._rows.names(), *([cut(cell) for cell in row] for row in self._rows.head(_SHOWN_ROWS))]

    def _plans(self) -> str | None:
        """Returns the full text of an `EXPLAIN` result, or None for any other result.

        A plan is of no use when cut to fit a cell.
        """
        is_plan = self._rows.names() == ["plan_type", "plan"]
        return "\n".join(map(":\n".join, self._rows.head(len(self)))) if is_plan else None

    def _caption(self) -> str:
        """Returns the line below the table: the number of rows, and each report as a sentence."""
        count = f"{len(self):,} row{'' if len(self) == 1 else 's'}"
        count += f", of which the first {_SHOWN_ROWS} are shown." if len(self) > _SHOWN_ROWS else "."
        return " ".join([count, *(sentence for _, sentence in self._reports)])


def _for_pandas(kind: Any) -> Any:
    """Returns the Arrow type to cast `kind` to, so that pyarrow can convert it to pandas.

    pyarrow cannot convert a view inside another type, and its older versions also refuse a
    dictionary with unsigned keys.
    """
    import pyarrow as pa

    def inner(field: Any) -> Any:
        return field.with_type(_for_pandas(field.type))

    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        values = inner(kind.value_field)
        return kind if values == kind.value_field else pa.large_list(values)
    if pa.types.is_struct(kind):
        return pa.struct(map(inner, kind))
    if pa.types.is_map(kind):
        return pa.map_(inner(kind.key_field), inner(kind.item_field))
    if pa.types.is_dictionary(kind):
        keys = pa.int32() if pa.types.is_unsigned_integer(kind.index_type) else kind.index_type
        return pa.dictionary(keys, _for_pandas(kind.value_type), kind.ordered)
    return {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}.get(kind, kind)
