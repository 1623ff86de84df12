"""Puts the datasets of one picture on common scales, and gives each front a style and a legend."""

from __future__ import annotations

import colorsys
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._errors import SkylineError, explained
from ._plot_rows import Dataset
from ._scales import Scale, scale_of

GREY = "#b9c0ca"
KNEE = "#f5b700"
#: The colours of the first fronts. Most colour-blind readers can tell the first eight apart.
_COLOURS = (
    "#1b4f9c #e0762b #1a9678 #b8467f #56b4e9 #7a5c1e #c9b213 #444444 "
    "#d62728 #7b4fc9 #6fbf3f #f48fc0 #0b6470 #7d1128 #19c3c3 #5c7a1c"
).split()
_MARKERS = "osD^vPX"
#: The most groups of one dataset that each get a marker, steps and an entry in the legend.
_MOST_LISTED = 40


@dataclass
class Dimension:
    """A criterion as an axis, with a coordinate for each row of the `Scene`."""

    name: str
    is_max: bool
    is_log: bool
    scale: Scale

    def title(self) -> str:
        return f"{self.name}, {self.scale.unit}" if self.scale.unit else self.name

    def hint(self) -> str:
        words = ("earlier", "later") if self.scale.is_date else ("lower", "higher")
        return f"({words[self.is_max]} is better)"


@dataclass
class Series:
    """Rows of the `Scene` that share a style and an entry in the legend."""

    name: str
    rows: NDArray[Any]
    #: One colour, or a list with one for each row.
    colour: Any
    marker: str = "o"
    #: The number of rows that these were sampled from.
    total: int = 0
    is_approximate: bool = False

    def dashes(self) -> Any:
        """Returns the style of this front's lines, for Matplotlib."""
        return (0, (3, 1.5)) if self.is_approximate else "-"

    def caption(self, is_drawn: NDArray[Any]) -> str:
        """Returns the entry in the legend. `is_drawn` has a truth value for each row of the scene."""
        count, total = len(self.rows), max(self.total, len(self.rows))
        part = f"{count:,} of " if count < total else ""
        hidden = count - int(is_drawn[self.rows].sum())
        rest = f", {hidden:,} not drawn" if hidden else ""
        return f"{self.name} ({part}{total:,} row{'' if total == 1 else 's'}{rest})"


class Scene:
    """All that a picture shows. The rows of its datasets are numbered one dataset after another."""

    def __init__(self, datasets: list[Dataset]) -> None:
        self.dimensions = _dimensions(datasets)
        self.fronts: list[Series] = []
        self.samples: list[Series] = []
        self.knees: list[int] = []
        self.labels: dict[int, str] = {}
        #: Sentences for the legend, about the datasets that are approximate answers.
        self.notes: list[str] = []

        start = 0
        for number, dataset in enumerate(datasets, 1):
            self._add(dataset, start, dataset.name or (f"Front {number}" if len(datasets) > 1 else ""))
            start += dataset.front_rows + dataset.sampled_rows
        self.front_rows = np.concatenate([front.rows for front in self.fronts])

    def _add(self, dataset: Dataset, start: int, name: str) -> None:
        """Adds a dataset whose first row gets the number `start`. `name` may be empty."""
        self.knees += [start + row for row in dataset.knees]
        self.labels |= dict(enumerate(dataset.labels, start))
        is_approximate = dataset.approximation is not None
        if is_approximate:
            subject = f"{name} is an approximate answer" if name else "An approximate answer"
            self.notes.append(f"{subject} {dataset.approximation}")
        noun = "Approximate front" if is_approximate else "Pareto front"

        first = len(self.fronts)
        if len(dataset.groups) <= _MOST_LISTED:
            for number, (group, rows) in enumerate(dataset.groups, first):
                title = ": ".join(filter(None, [name, group])) or noun
                marker = _MARKERS[number % len(_MARKERS)]
                self.fronts.append(Series(title, start + rows, _colour(number), marker, 0, is_approximate))
        else:
            members = [rows for _, rows in dataset.groups]
            colours = np.repeat([_colour(first + n) for n in range(len(members))], list(map(len, members)))
            title = f"{name or noun + 's'} of {len(members):,} groups"
            self.fronts.append(Series(title, start + np.concatenate(members), colours.tolist()))

        # Where several datasets share a picture, the colour says whose the dominated rows are.
        is_tinted = bool(name) and len(dataset.groups) == 1
        rows = start + dataset.front_rows + np.arange(dataset.sampled_rows)
        colour = _paler(_colour(first)) if is_tinted else GREY
        title = f"{name}: dominated" if name else "Dominated"
        self.samples.append(Series(title, rows, colour, total=dataset.dominated_rows))


def _dimensions(datasets: list[Dataset]) -> list[Dimension]:
    """Pairs the criteria of the datasets: by their names if they have the same, and else in order."""
    first = datasets[0].criteria
    names, matched = [criterion.name for criterion in first], []
    for dataset in datasets:
        own = {criterion.name: criterion for criterion in dataset.criteria}
        if len(dataset.criteria) != len(first):
            raise SkylineError(f"ax shows {len(first)} criteria, and this plot has {len(dataset.criteria)}")
        matched.append([own[name] for name in names] if sorted(own) == sorted(names) else dataset.criteria)

    dimensions = []
    for criteria in zip(*matched, strict=True):
        name = " / ".join(dict.fromkeys(criterion.name for criterion in criteria))
        if len({criterion.is_max for criterion in criteria}) > 1:
            raise SkylineError(f"{name} is in min for one front of ax, and in max for another")
        with explained(f"the values of {name} do not fit on one axis"):
            scale = scale_of([criterion.values for criterion in criteria])
        is_log = any(criterion.is_log for criterion in criteria)
        if is_log and (scale.is_date or scale.names):
            raise SkylineError(f"{name} has no numbers, so its axis cannot be logarithmic")
        if is_log and len(scale.places) and not (scale.places > 0).any():
            raise SkylineError(f"{name} has no positive value, so its axis cannot be logarithmic")
        dimensions.append(Dimension(name, criteria[0].is_max, is_log, scale))
    return dimensions


def _colour(number: int) -> str:
    """Returns the colour of a front. Beyond the list, hues follow one another by the golden angle."""
    if number < len(_COLOURS):
        return _COLOURS[number]
    return _hex(colorsys.hls_to_rgb(number * 0.381966 % 1, (0.62, 0.3, 0.46)[number % 3], 0.7))


def _paler(colour: str) -> str:
    return _hex([0.62 + 0.38 * part / 255 for part in bytes.fromhex(colour[1:])])


def _hex(parts: Any) -> str:
    return "#" + bytes(round(255 * part) for part in parts).hex()
