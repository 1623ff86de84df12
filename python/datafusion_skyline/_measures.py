"""The measures of a front for frames and arrays, each of which runs the SQL function of its name."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

from . import _native
from ._columns import (
    chosen_beside,
    doubles,
    key_column,
    labels_per_row,
    numeric_column,
    per_group,
    per_row,
    places_of,
    quantity,
)
from ._criteria import Columns, _directions
from ._errors import SkylineError, explained, warn
from ._frames import Frame, frame_of, is_a

if TYPE_CHECKING:
    from numpy.typing import NDArray

#: The number of rows that `hypervolume` examines to see whether most rows are dominated.
_PROBED_ROWS = 2048


def hypervolume(data: Any, *, ref: Any, min: Columns = None, max: Columns = None, by: Columns = None) -> Any:
    """Returns the volume between the rows and the reference point. A better front has more.

    A row beyond the reference, or with a missing value, adds nothing. Dates and durations count in
    seconds.

    Args:
        data, min, max, by: As for `skyline`.
        ref: The worst value that still counts, for each criterion: a dict by column, a list with
            those of `min` and then those of `max`, or one number for all.

    Returns:
        A float. With `by`, one for each group: in a Series for pandas, in a frame with the keys for
        Polars and pyarrow, and else in a dict.

    Examples:
        >>> hypervolume([[1, 3], [2, 1], [3, 3]], ref=[4, 4])
        7.0
    """
    call = _Call(frame_of(data), min, max, by)
    arguments = call.arguments(call.each("ref", ref))
    rows = call.front_if_short()
    if not call.keys:
        return float(call.run(f"SELECT hypervolume({arguments}) FROM t", rows)[0][0].as_py())
    members, volumes = call.run(f"SELECT min(c0), hypervolume({arguments}) FROM t GROUP BY {call.keys}", rows)
    members = members.to_numpy().astype("int64")
    keys = [place for place in call.directions if place not in call.places]
    return per_group(
        call.frame, "hypervolume", keys, members if rows is None else rows[members], volumes.to_numpy()
    )


def hypervolume_contribution(
    data: Any, *, ref: Any, min: Columns = None, max: Columns = None, by: Columns = None
) -> Any:
    """Returns, for each row, the volume that the front would lose without it.

    That is 0 for a dominated row, and for each of two equal rows. The arguments are those of
    `hypervolume`. The result is a Series for pandas and Polars, an Array for pyarrow, and else a NumPy
    array, as it is for the other measures of each row.

    Examples:
        >>> hypervolume_contribution([[1, 3], [2, 1], [3, 3]], ref=4)
        array([1., 4., 0.])
    """
    call = _Call(frame_of(data), min, max, by)
    return call.scores("hypervolume_contribution", call.arguments(call.each("ref", ref)))


def crowding_distance(data: Any, *, min: Columns = None, max: Columns = None, by: Columns = None) -> Any:
    """Returns how far each row is from its neighbours: infinity at an end of a criterion's range.

    This is the sum, over the criteria, of the distance between the next values below and above,
    divided by the range. All rows count, dominated or not, so give it a front, or each row's layer
    in `by`. Whether a column is in `min` or in `max` makes no difference.

    Examples:
        >>> crowding_distance([[0, 4], [1, 2], [2, 1], [4, 0]])
        array([ inf, 1.25, 1.25,  inf])
    """
    call = _Call(frame_of(data), min, max, by)
    return call.scores("crowding_distance", ", ".join(call.sql_names[place] for place in call.places))


def knee_score(data: Any, *, min: Columns = None, max: Columns = None, by: Columns = None) -> Any:
    """Returns how good a compromise each row of the front is. Other rows get a missing value.

    The score is 1 minus the sum of the criteria, each scaled from 0 for the front's best to 1 for its
    worst. The knee has the highest.

    Examples:
        >>> knee_score([[0, 4], [1, 1], [4, 0], [3, 3]])
        array([0. , 0.5, 0. , nan])
    """
    call = _Call(frame_of(data), min, max, by)
    return call.scores("knee_score", call.arguments())


def skyline_gap(
    data: Any, *, unit: Any = 1, min: Columns = None, max: Columns = None, by: Columns = None
) -> Any:
    """Returns by how many units each row must improve on every criterion, until no row is better on all.

    That is 0 on the front, so `skyline_gap(...) <= 1` finds the rows that are nearly best.

    Args:
        data, min, max, by: As for `skyline`.
        unit: A positive step for each criterion, in any form that `ref` of `hypervolume` takes.

    Examples:
        >>> skyline_gap([[80, 2.0], [100, 1.0], [110, 3.0]], unit=[10, 0.5])
        array([0., 0., 2.])
    """
    call = _Call(frame_of(data), min, max, by)
    units = call.each("unit", unit)
    for place, value in units.items():
        if value <= 0:
            raise SkylineError(f"unit must be positive, but is {value:g} for {call.frame.labels[place]!r}")
    return call.scores("skyline_gap", call.arguments(units))


def beaten_by(
    data: Any, label: Hashable = None, *, min: Columns = None, max: Columns = None, by: Columns = None
) -> Any:
    """Returns, for each row, the label of a row of the front that dominates it.

    A row of the front gets a missing value, which in a NumPy array is a masked one.

    Args:
        data, min, max, by: As for `skyline`.
        label: The column that names the rows. Without it, they go by the pandas index, or else by
            their numbers from 0.

    Examples:
        >>> beaten_by({"name": ["Ritz", "Inn", "Lodge"], "price": [90, 80, 99]}, "name").tolist()
        ['Inn', None, 'Inn']
    """
    frame = frame_of(data)
    place = None if label is None else places_of(frame, [label])[0]
    call = _Call(frame, *chosen_beside(place, frame, min, max, by), needs_distances=False)
    winners, is_null = call.window(f"beaten_by(CAST(c0 AS BIGINT), {call.arguments()})")
    return labels_per_row(frame, "beaten_by", place, winners, is_null)


class _Call:
    """The columns of one call of a measure.

    A column's `place` is its position in the frame. In SQL, the table `t` has the row numbers in
    `c0`, and the columns from `c1` on.
    """

    def __init__(
        self, frame: Frame, min: Columns, max: Columns, by: Columns, needs_distances: bool = True
    ) -> None:
        self.frame, self.directions = frame, _directions(frame, min, max, by)
        self.sql_names = {place: f"c{n}" for n, place in enumerate(self.directions, 1)}
        #: The criteria: those of `min`, and then those of `max`.
        self.places = [place for place, direction in self.directions.items() if direction != "DIFF"]
        #: The columns of `by` as SQL.
        self.keys = ", ".join(name for place, name in self.sql_names.items() if place not in self.places)

        self.columns = []
        #: Whether each criterion holds numbers, dates or durations, as `quantity` says it.
        self.quantities: dict[int, str | None] = {}
        for place, direction in self.directions.items():
            name, is_criterion = repr(frame.labels[place]), direction != "DIFF"
            is_measured = is_criterion and needs_distances
            with explained(f"the column {name} cannot be {'measured' if is_measured else 'compared'}"):
                if is_measured:
                    values, self.quantities[place] = numeric_column(frame, place)
                else:
                    values = frame.column(place, ranked=True) if is_criterion else key_column(frame, place)
            self.columns.append((name, direction, values))

    def each(self, argument: str, given: Any) -> dict[int, float]:
        """Returns the finite number that the argument `ref` or `unit` gives to each criterion."""
        import numpy as np

        places, names = self.places, [self.frame.labels[place] for place in self.places]
        is_series = is_a(given, "pandas", "Series")
        if isinstance(given, Mapping) or (is_series and not is_a(given.index, "pandas", "RangeIndex")):
            # The keys may include other columns, as those of `frame.max()` do.
            by_place = {places_of(self.frame, [name])[0]: value for name, value in given.items()}
            for place, name in zip(places, names, strict=True):
                if place not in by_place:
                    raise SkylineError(f"{argument} has no value for {name!r}")
            items = [by_place[place] for place in places]
        elif isinstance(given, str) or not hasattr(given, "__len__") or getattr(given, "ndim", 1) == 0:
            items = [given] * len(places)
        else:
            items = given.to_pylist() if hasattr(given, "to_pylist") else list(given)
            if len(items) != len(places):
                raise SkylineError(f"{argument} needs a value for each of {names}, but has {len(items)}")
            self._check_order(argument, items)

        with explained(f"{argument} cannot be used"):
            numbers = doubles(np.fromiter(items, object, len(items))).tolist()
        for place, name, item, number in zip(places, names, items, numbers, strict=True):
            if not np.isfinite(number):
                raise SkylineError(f"{argument} must be finite, but is {item} for {name!r}")
            # A unit of 7 on a date may mean days, so it is not taken for seconds.
            wanted = self.quantities[place]
            wanted = "a timedelta" if (argument, wanted) == ("unit", "a date") else wanted
            if wanted not in (None, quantity(item)):
                raise SkylineError(f"{argument} must be {wanted} for {name!r}, but is {item}")
        return dict(zip(places, numbers, strict=True))

    def _check_order(self, argument: str, items: list[Any]) -> None:
        """Warns if a list may be meant in the data's order, because that has `max` before `min`."""
        kinds = [self.directions[place] for place in self.places]
        if (
            kinds != [self.directions[place] for place in sorted(self.places)]
            and len(set(map(str, items))) > 1
        ):
            pairs = ", ".join(
                f"{self.frame.labels[p]!r}: {item}" for p, item in zip(self.places, items, strict=True)
            )
            warn(
                f"{argument} is read in the order of min and then max, which is not that of the columns. "
                f"To leave no doubt, give it as a dict: {{{pairs}}}."
            )

    def arguments(self, numbers: dict[int, float] | None = None) -> str:
        """Returns the criteria as a measure's arguments, such as `c1, 'min', 1e2, c2, 'max', 0e0`."""
        return ", ".join(
            f"{self.sql_names[place]}, '{self.directions[place].lower()}'"
            + (f", {numbers[place]:.17e}" if numbers else "")
            for place in self.places
        )

    def front_if_short(self) -> NDArray[Any] | None:
        """Returns the rows of the front if most rows seem to be dominated, and else None.

        The extension finds a front on all cores, in the caller's memory. SQL needs a copy of each
        column whose values are not adjacent, as in a NumPy array of rows, which takes longer.
        """
        import numpy as np

        if len(self.frame) < 8 * _PROBED_ROWS:
            return None
        probed = np.sort(np.random.default_rng(0).integers(len(self.frame), size=_PROBED_ROWS))
        if len(np.frombuffer(self._criteria(probed).skyline(True)[0], np.int64)) > _PROBED_ROWS // 2:
            return None
        return np.frombuffer(self._criteria(None).skyline(True)[0], np.int64)

    def scores(self, function: str, arguments: str) -> Any:
        """Returns the values of a window function, as a column for the caller."""
        return per_row(self.frame, function, *self.window(f"{function}({arguments})"))

    def window(self, call: str) -> tuple[NDArray[Any], NDArray[Any]]:
        """Returns the value of a window function for each row, in their order, and whether it is NULL."""
        import numpy as np
        import pyarrow as pa

        groups = f"PARTITION BY {self.keys}" if self.keys else ""
        numbers, results = self.run(f"SELECT c0, {call} OVER ({groups}) FROM t", None)
        filled = results.fill_null(np.nan if pa.types.is_floating(results.type) else 0).to_numpy()
        rows, values, is_null = numbers.to_numpy(), np.empty_like(filled), np.empty(len(filled), bool)
        values[rows], is_null[rows] = filled, results.is_null().to_numpy()
        return values, is_null

    def run(self, query: str, rows: NDArray[Any] | None) -> list[Any]:
        """Runs `query` on the given rows, or on all, and returns the columns of its result."""
        import pyarrow as pa

        table = self._criteria(rows).numbered(len(self.frame))
        try:
            answer, _, warnings = _native.sql(query, [("t", table)], None, [], [], [])
        except SkylineError as error:
            raise SkylineError(self._without_sql(str(error))) from None
        for warning in warnings:
            warn(self._without_sql(warning))
        return list(pa.table(answer).columns)

    def _criteria(self, rows: NDArray[Any] | None) -> _native.Criteria:
        """Returns the columns for the extension, with only `rows` unless that is None."""
        if rows is None:
            return _native.Criteria(self.columns)
        columns = []
        for name, direction, values in self.columns:
            is_arrow = isinstance(values, _native.Table)
            columns.append(
                (name, direction, _native.Table(frame_of(values).take(rows)) if is_arrow else values[rows])
            )
        return _native.Criteria(columns)

    def _without_sql(self, message: str) -> str:
        """Gives a message the frame's own names of the columns, and drops the call that it quotes."""
        message = re.sub(r", in hypervolume\w*\(.*?\)\.", ".", message)
        names = {f"c{n}": column[0] for n, column in enumerate(self.columns, 1)}
        return re.sub(r"\b(?:t\.)?(c\d+)\b", lambda found: names.get(found[1], found[0]), message)
