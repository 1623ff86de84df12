"""Takes from the caller's data the rows that a plot shows: the front, and a sample of the rest."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._columns import chosen_beside, key_ranks, places_of
from ._criteria import Columns, Criteria
from ._errors import SkylineError
from ._frames import frame_of, is_a
from ._measures import knee_score
from ._reports import ARROW_KEY, PANDAS_KEY
from ._scales import Values, is_missing, literal, scale_of

#: The most characters of a point's name, or of a group's.
_LONGEST_NAME = 32


@dataclass
class Criterion:
    """A criterion, with its values in the rows of a `Dataset`."""

    name: str
    is_max: bool
    is_log: bool
    values: Values


@dataclass
class Dataset:
    """What one call of `plot` adds to a picture.

    Its rows are numbered from 0: first the rows of the front, and then the sampled dominated rows.
    """

    name: str | None
    criteria: list[Criterion]
    front_rows: int
    sampled_rows: int
    dominated_rows: int
    #: The rows of each group's front, with the group's name. Without `by`, the one name is empty.
    groups: list[tuple[str, NDArray[Any]]]
    #: The name of each row of the front, or nothing if the caller wants no names.
    labels: list[str]
    knees: list[int]
    #: What is known of the error, if the data is an approximate answer.
    approximation: str | None


class Source:
    """The arguments of `plot` that name columns, resolved against the data."""

    def __init__(
        self, data: Any, min: Columns, max: Columns, by: Columns, label: Hashable, log: Columns
    ) -> None:
        self.frame = frame = frame_of(data)
        self.report = _report(data) or _report(frame.data)
        self.is_named = label is not None and label is not False
        self.label_place = places_of(frame, [label])[0] if self.is_named and label is not True else None
        self.criteria = Criteria(frame, *chosen_beside(self.label_place, frame, min, max, by))

        directions = self.criteria.directions
        self.places = [place for place in directions if directions[place] != "DIFF"]
        self.keys = [place for place in directions if directions[place] == "DIFF"]
        self.logs = self.places if log is True else places_of(frame, None if log is False else log)
        for place in self.logs:
            if place not in self.places:
                raise SkylineError(f"log has {frame.labels[place]!r}, which is not one of the criteria")

    def dataset(self, sample: int, knee: bool, name: str | None) -> Dataset:
        """Finds the front, and draws up to `sample` of the other rows."""
        front = self.criteria.skyline(distinct=False)
        others = len(self.frame) - len(front)
        drawn = np.sort(np.random.default_rng(0).choice(others, min(sample, others), replace=False))
        # Convert positions among the dominated rows to row numbers. `front[i] - i` dominated rows
        # come before the i-th row of the front. With front = [1, 2], that is [1, 1], so the
        # positions 0, 1 and 2 become the rows 0, 3 and 4.
        drawn += np.searchsorted(front - np.arange(len(front)), drawn, side="right")

        criteria = [self._criterion(place, np.concatenate([front, drawn])) for place in self.places]
        groups = self._groups(front)
        return Dataset(
            name=None if name is None else literal(name),
            criteria=criteria,
            front_rows=len(front),
            sampled_rows=len(drawn),
            dominated_rows=others,
            groups=groups,
            labels=self._labels(front) if self.is_named else [],
            knees=_knees(criteria, [rows for _, rows in groups]) if knee and len(front) else [],
            approximation=_approximation(self.report),
        )

    def _name(self, place: int) -> str:
        label = self.frame.labels[place]
        return f"column {label}" if isinstance(label, int) else literal(label)

    def _criterion(self, place: int, rows: NDArray[Any]) -> Criterion:
        is_max = self.criteria.directions[place] == "MAX"
        return Criterion(self._name(place), is_max, place in self.logs, self.frame.shown(place, rows))

    def _groups(self, front: NDArray[Any]) -> list[tuple[str, NDArray[Any]]]:
        """Splits the rows of the front by their keys, in the order of the keys."""
        if not self.keys or not len(front):
            return [("", np.arange(len(front)))]
        columns = [self.frame.shown(place, front) for place in self.keys]
        columns = [(values, order or _natural_order(values)) for values, order in columns]
        members: dict[tuple[Any, ...], list[int]] = {}
        for row, key in enumerate(zip(*map(key_ranks, columns), strict=True)):
            members.setdefault(key, []).append(row)

        def name(row: int) -> str:
            parts = []
            for place, (values, _) in zip(self.keys, columns, strict=True):
                # A number or a truth value says little without the name of its column.
                is_bare = not isinstance(values[row], str)
                parts.append(f"{self._name(place)} = " * is_bare + _text(values[row]))
            return ", ".join(parts)

        return [(name(members[key][0]), np.array(members[key])) for key in sorted(members)]

    def _labels(self, front: NDArray[Any]) -> list[str]:
        if self.label_place is not None:
            values = self.frame.shown(self.label_place, front)[0]
        else:
            values = self.frame.data.index[front] if is_a(self.frame.data, "pandas", "DataFrame") else front
        return [_text(value) for value in values]


def _natural_order(values: Any) -> list[str] | None:
    """Returns the distinct values if they are text, in an order that has "run 2" before "run 10"."""
    known = [value for value in values.tolist() if not is_missing(value)]
    if not all(isinstance(value, str) for value in known):
        return None
    return sorted(set(known), key=lambda text: (re.sub(r"\d+", lambda n: n[0].zfill(20), text), text))


def _text(value: Any) -> str:
    """Returns a value as a short name, such as `0.3` for 0.1 + 0.2, and a date without its midnight."""
    if isinstance(value, tuple):
        return ", ".join(map(_text, value))
    if is_missing(value):
        return "missing"
    if isinstance(value, np.datetime64):
        value = value.astype("M8[us]").item()
    if isinstance(value, float | np.floating):
        value = float(value)
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e16 else f"{value:.6g}"
    text = " ".join(str(value).removesuffix(" 00:00:00").split())
    return literal(text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…")


def _knees(criteria: list[Criterion], groups: list[NDArray[Any]]) -> list[int]:
    """Returns the row with the highest `knee_score` in each group that has one."""
    keys = np.zeros(sum(map(len, groups)))
    for key, rows in enumerate(groups):
        keys[rows] = key
    signed = [scale_of([c.values]).places[: len(keys)] * (-1 if c.is_max else 1) for c in criteria]
    points = np.column_stack([keys, *signed])
    # The other rows have no score, and the caller has already been warned of them.
    whole = np.isfinite(points).all(axis=1)
    scores = np.full(len(keys), -np.inf)
    scores[whole] = np.nan_to_num(knee_score(points[whole], by=0), nan=-np.inf)

    # Ties go to the row that is best in the order of the criteria, whatever the order of the rows.
    order = np.lexsort([*signed[::-1], -scores, keys])
    best = order[np.unique(keys[order], return_index=True)[1]]
    return [int(row) for row in best if np.isfinite(scores[row])]


def _report(data: Any) -> Mapping[str, Any]:
    """Returns the report that travels with the rows of an answer, or an empty one."""
    if is_a(data, "datafusion_skyline", "Answer"):
        data = data.to_arrow()
    report = None
    if is_a(data, "pandas", "DataFrame"):
        report = data.attrs.get(PANDAS_KEY)
    elif is_a(data, "pyarrow", "Table", "RecordBatch"):
        with suppress(ValueError):
            report = json.loads((data.schema.metadata or {}).get(ARROW_KEY.encode(), "{}"))
    return report if isinstance(report, Mapping) else {}


def _approximation(report: Mapping[str, Any]) -> str | None:
    """Says what is known of an approximate answer's error. Returns None for rows of the exact front."""
    is_derived = str(report.get("note")).startswith("The input comes from")
    if report.get("exact", True) or (report.get("method") == "exact" and not is_derived):
        return None
    # A run that was cut short has proved less than the ε that it was asked for.
    error, delta = max(report.get("epsilon") or 0, report.get("certified_error") or 0), report.get("delta")
    bound = f"ε = {error:.3g}, δ = {delta:.3g}" if delta and 0 < error < 1 else "no bound on the error"
    return f"({bound}): better rows may exist"
