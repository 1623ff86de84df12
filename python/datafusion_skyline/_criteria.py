"""Resolves `min`, `max` and `by` to columns of a frame, and has the extension compare them."""

from __future__ import annotations

import json
import operator
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from . import _native
from ._clause import Clause, tolerance_text
from ._errors import SkylineError, explained, warn
from ._frames import Frame, Header, is_a
from ._reports import Report

if TYPE_CHECKING:
    from numpy.typing import NDArray

#: The type of `min`, `max` and `by`: a column's name or position, or several of them.
Columns: TypeAlias = Hashable | Iterable[Hashable]

#: The number of rows that the library examines to decide whether text looks like numbers.
_TELLING_ROWS = 256
#: The most columns that the message for an unknown column lists.
_MOST_LISTED = 12
#: The advice in the warning about rows with a missing value.
_DROP_THEM = "Drop such rows first, as with dropna, if they should not count."


@dataclass
class Choice:
    """The arguments that choose the columns to compare, as the caller gave them."""

    min: Columns
    max: Columns
    by: Columns
    tolerance: Mapping[Any, Any] | None = None

    def directions(self, header: Header) -> dict[int, str]:
        """Returns `MIN`, `MAX` or `DIFF` for each chosen column, by its place."""
        return _directions(header, self.min, self.max, self.by)

    def words(self, header: Header) -> dict[int, str]:
        """Returns what follows each chosen column in the clause, such as `MIN TOLERANCE 5`."""
        directions = self.directions(header)
        return _words(header, directions, _tolerances(header, directions, self.tolerance))

    def by_labels(self, header: Header) -> Choice:
        """Returns the same choice with each column given by its label, and none left implied."""
        directions, labels = self.directions(header), header.labels
        low, high, by = (
            [labels[p] for p in directions if directions[p] == d] for d in ("MIN", "MAX", "DIFF")
        )
        tolerances = _tolerances(header, directions, self.tolerance)
        return Choice(low, high, by, {labels[place]: amount for place, amount in tolerances.items()})


class Criteria:
    """The columns of a frame that one call compares, each with its direction.

    A column's `place` is its position in `frame.labels`. In the SQL that this class writes, `c0`
    has the row numbers, and the criteria are `c1`, `c2` and so on.
    """

    def __init__(
        self,
        frame: Frame,
        min: Columns,
        max: Columns,
        by: Columns,
        tolerance: Mapping[Any, Any] | None = None,
    ) -> None:
        self.frame = frame
        #: The direction of each criterion, by the position of its column in the frame.
        self.directions = _directions(frame, min, max, by)
        #: The tolerance of each criterion that has one, by that position. Only `select` applies it.
        self.tolerances = _tolerances(frame, self.directions, tolerance)
        self.names = [repr(frame.labels[place]) for place in self.directions]

        columns = []
        for name, (place, direction) in zip(self.names, self.directions.items(), strict=True):
            with explained(f"the column {name} cannot be compared"):
                is_measured = place in self.tolerances
                values = frame.amounts(place) if is_measured else frame.column(place, direction != "DIFF")
                columns.append((name, direction, values))
        self.native = _native.Criteria(columns)

    def skyline(self, distinct: bool) -> NDArray[Any]:
        """Returns the row numbers of the skyline, in ascending order."""
        import numpy as np

        self._check_text()
        rows, incomplete, criteria = self.native.skyline(bool(distinct))
        if incomplete:
            subject = (
                "1 row of the answer has" if incomplete == 1 else f"{incomplete:,} rows of the answer have"
            )
            warn(
                f"{subject} NULL or NaN for {' or '.join(self.names[n] for n in criteria)}. That counts as "
                f"the worst value, so the other criteria can still keep a row. {_DROP_THEM}"
            )
        return np.frombuffer(rows, np.int64)

    def layers(self) -> NDArray[Any]:
        """Returns the layer of each row, from 1."""
        import numpy as np

        self._check_text()
        return np.frombuffer(self.native.layers(), np.uint32).astype(np.int64)

    def select(self, clause: Clause) -> tuple[NDArray[Any], Report]:
        """Returns row numbers as `skyline` does, but by running the SQL clause, and their report."""
        import numpy as np
        import pyarrow as pa

        words = _words(self.frame, self.directions, self.tolerances).values()
        query = "SELECT c0 FROM t " + clause.text((f"c{n}", after) for n, after in enumerate(words, 1))
        tables = [("t", self.native.numbered(len(self.frame)))]
        parameters = clause.parameters()
        try:
            rows, reports, warnings = _native.sql(query, tables, parameters, clause.settings(), [], [])
        except SkylineError as error:
            raise SkylineError(_renamed(str(error), self.names)) from None
        for warning in warnings:
            warn(advice_without_sql(self._without_sql(warning)))

        report = json.loads(reports[-1][0]) if reports else {}
        if report:
            labels = [str(self.frame.labels[place]) for place in self.directions]
            report["criteria"] = _renamed(report["criteria"], labels)
        if report.get("warning"):
            report["warning"] = advice_without_sql(self._without_sql(report["warning"]))
        return np.sort(pa.table(rows).column(0).to_numpy()).astype(np.int64), report

    def _check_text(self) -> None:
        """Warns if a text criterion looks like numbers.

        Only a SQL query gives that warning, so this runs one on the first rows.
        """
        if self.native.ranks_text():
            for warning in self._run(f"SKYLINE OF {self._listed()}", _TELLING_ROWS)[1]:
                # What the warning says of the answer's rows holds only for these first rows.
                if of_text := re.sub(r" ?[\d,]+ rows? of the answer .*", "", warning):
                    warn(of_text)

    def _listed(self) -> str:
        """Returns the criteria as SQL, such as `c1 MIN, c2 MAX`."""
        return ", ".join(f"c{n} {direction}" for n, direction in enumerate(self.directions.values(), 1))

    def _run(
        self, clause: str, rows: int, parameters: _native.Table | None = None, seed: int | None = None
    ) -> tuple[_native.Table, list[str]]:
        """Runs the skyline `clause` on the first `rows` rows. Returns the rows it keeps, and its warnings."""
        tables = [("t", self.native.numbered(rows))]
        settings = [] if seed is None else [("skyline.seed", str(seed))]
        answer, _, warnings = _native.sql(f"SELECT c0 FROM t {clause}", tables, parameters, settings, [], [])
        return answer, [self._without_sql(warning) for warning in warnings]

    def _without_sql(self, warning: str) -> str:
        """Gives a warning the frame's own column names, and advice for a caller who has written no SQL."""
        warning = re.sub(r"Convert it, as with TRY_CAST.*?type\.", "Convert the column first.", warning)
        return _renamed(warning, self.names)


def advice_without_sql(warning: str) -> str:
    """Replaces a warning's advice to filter out missing values in SQL."""
    return re.sub(r"To drop such rows, .*", _DROP_THEM, warning)


def _renamed(text: str, names: list[str]) -> str:
    """Replaces `c1`, `c2` and so on in `text` with `names`."""
    by_column = {f"c{n}": name for n, name in enumerate(names, 1)}
    return re.sub(r"\b(?:t\.)?(c\d+)\b", lambda found: by_column.get(found[1], found[0]), text)


def _words(header: Header, directions: dict[int, str], tolerances: dict[int, Any]) -> dict[int, str]:
    """Returns each direction as SQL, followed by its criterion's tolerance if that has one."""
    return directions | {
        place: f"{directions[place]} TOLERANCE {tolerance_text(header.labels[place], amount)}"
        for place, amount in tolerances.items()
    }


def _tolerances(header: Header, directions: dict[int, str], tolerance: object) -> dict[int, Any]:
    """Returns the amounts in the argument `tolerance`, by the position of their columns."""
    if tolerance is None:
        return {}
    if not isinstance(tolerance, Mapping):
        raise SkylineError(f"tolerance must be a dict from columns to amounts, but is {tolerance!r}")
    amounts = {_place(name, header): amount for name, amount in tolerance.items()}
    if len(amounts) < len(tolerance):
        raise SkylineError("tolerance has a column twice")
    for place in amounts:
        if directions.get(place, "DIFF") == "DIFF":
            raise SkylineError(
                f"the column {header.labels[place]!r} has a tolerance, but is not in min or max"
            )
    return amounts


def _directions(frame: Header, min: Columns, max: Columns, by: Columns) -> dict[int, str]:
    """Returns `MIN`, `MAX` or `DIFF` for each chosen column, by its position in the frame."""
    chosen: dict[int, str] = {}
    for argument, names in (("min", min), ("max", max), ("by", by)):
        for name in _each(names, frame):
            place = _place(name, frame)
            # A repeated column suggests the convention of other libraries, which take a flag for
            # each column or a group for each row, such as [0, 0, 1].
            if chosen.get(place) == argument:
                raise SkylineError(f"{argument} is a list of columns, but has {frame.labels[place]!r} twice")
            if chosen.setdefault(place, argument) != argument:
                raise SkylineError(f"the column {name!r} is in both {chosen[place]} and {argument}")

    if min is None and max is None:
        chosen = {place: "min" for place in range(frame.width) if place not in chosen} | chosen
    if all(argument == "by" for argument in chosen.values()):
        raise SkylineError("there is no column to compare: name one in min or max")
    return {place: "DIFF" if argument == "by" else argument.upper() for place, argument in chosen.items()}


def _each(names: Any, frame: Header) -> Iterable[Any]:
    """Returns the columns that one argument names, which may be none, one or several."""
    if names is None:
        return []
    # If the columns have several levels, a tuple is the name of one column.
    is_one = isinstance(names, str | bytes) or (isinstance(names, tuple) and names in frame.labels)
    return [names] if is_one or not isinstance(names, Iterable) else names


def _place(name: Any, frame: Header) -> int:
    """Returns the position of the column `name`, which is a label or else a position."""
    labels = frame.labels
    # Other libraries take a boolean for each column, which would be mistaken here for the positions
    # 0 and 1.
    if (isinstance(name, bool) or is_a(name, "numpy", "bool_")) and bool not in map(type, labels):
        raise SkylineError(f"min, max and by take the names or positions of columns, and not {name}")
    if name.__hash__ is None or is_a(name, "polars", "Expr"):
        raise SkylineError(f"min, max and by take the names or positions of columns, and not {name!r}")

    if (count := labels.count(name)) > 1:
        raise SkylineError(f"{count} columns are named {name!r}")
    if count == 1:
        return labels.index(name)

    # If some labels are numbers, a position could select the wrong column. Positions are then
    # accepted only if the labels are exactly 0, 1, 2 and so on.
    has_positions = labels == list(range(frame.width)) or not any(isinstance(x, int | float) for x in labels)
    if hasattr(name, "__index__") and has_positions and -frame.width <= name < frame.width:
        return operator.index(name) % frame.width
    raise SkylineError(_unknown(name, labels))


def _unknown(name: Hashable, labels: list[Hashable]) -> str:
    """Returns the message for an unknown column, with the nearest label or a list of labels."""
    from difflib import get_close_matches

    by_text = {str(label).lower(): label for label in labels}
    if close := get_close_matches(str(name).lower(), by_text, n=1):
        return f"there is no column {name!r}. Did you mean {by_text[close[0]]!r}?"
    listed = ", ".join(map(repr, labels[:_MOST_LISTED])) or "none"
    more = f" and {len(labels) - _MOST_LISTED} more" if len(labels) > _MOST_LISTED else ""
    return f"there is no column {name!r}. The columns are {listed}{more}"
