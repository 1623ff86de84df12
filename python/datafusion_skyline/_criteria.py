"""Resolves `min`, `max` and `by` to columns of a frame, and has the extension compare them."""

from __future__ import annotations

import operator
import re
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

from . import _native
from ._errors import SkylineError, explained, warn
from ._frames import Frame, is_a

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


class Criteria:
    """The columns of a frame that one call compares, each with its direction.

    A column's `place` is its position in `frame.labels`. In the SQL that this class writes, `c0`
    has the row numbers, and the criteria are `c1`, `c2` and so on.
    """

    def __init__(self, frame: Frame, min: Columns, max: Columns, by: Columns) -> None:
        self.frame = frame
        #: The direction of each criterion, by the position of its column in the frame.
        self.directions = _directions(frame, min, max, by)
        self.names = [repr(frame.labels[place]) for place in self.directions]

        columns = []
        for name, (place, direction) in zip(self.names, self.directions.items(), strict=True):
            with explained(f"the column {name} cannot be compared"):
                columns.append((name, direction, frame.column(place, ranked=direction != "DIFF")))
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

    def select(
        self, distinct: bool, numbers: dict[str, float], per_group: bool, seed: int | None
    ) -> NDArray[Any]:
        """Returns row numbers as `skyline` does, but by running the SQL clause.

        Only the clause can express `epsilon`, `delta` and `pick`, whose values are in `numbers`.
        `per_group` may be true only if `numbers` has `epsilon`.
        """
        import numpy as np
        import pyarrow as pa

        form = "APPROX SKYLINE $epsilon $delta" if "epsilon" in numbers else "SKYLINE"
        form += " PER GROUP" if per_group else ""
        ending = "PICK $pick" if "pick" in numbers else ""
        clause = f"{form} OF {'DISTINCT' if distinct else ''} {self._listed()} {ending}"
        parameters = _native.Table(pa.Table.from_pylist([numbers]))
        rows, warnings = self._run(clause, len(self.frame), parameters, seed)
        for warning in warnings:
            warn(re.sub(r"To drop such rows, .*", _DROP_THEM, warning))
        return np.sort(pa.table(rows).column(0).to_numpy()).astype(np.int64)

    def _check_text(self) -> None:
        """Warns if a text criterion looks like numbers.

        Only a SQL query gives that warning, so this runs one on the first rows.
        """
        kinds = zip(self.native.are_text(), self.directions.values(), strict=True)
        if any(is_text and direction != "DIFF" for is_text, direction in kinds):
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
        return re.sub(r"\b(?:t\.)?c(\d+)\b", lambda name: self.names[int(name[1]) - 1], warning)


def _directions(frame: Frame, min: Columns, max: Columns, by: Columns) -> dict[int, str]:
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


def _each(names: Any, frame: Frame) -> Iterable[Any]:
    """Returns the columns that one argument names, which may be none, one or several."""
    if names is None:
        return []
    # If the columns have several levels, a tuple is the name of one column.
    is_one = isinstance(names, str | bytes) or (isinstance(names, tuple) and names in frame.labels)
    return [names] if is_one or not isinstance(names, Iterable) else names


def _place(name: Any, frame: Frame) -> int:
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
