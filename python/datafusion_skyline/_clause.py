"""Checks the options of `skyline` that only SQL can express, and writes them as the clause."""

from __future__ import annotations

import datetime
import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

from . import _native
from ._errors import SkylineError, explained
from ._frames import is_a

_USUAL_DELTA = 0.05
_NANOSECONDS_A_DAY = 86_400 * 10**9


@dataclass
class Clause:
    """All of a skyline clause but its criteria. The fields are the arguments of `skyline`."""

    distinct: bool = False
    pick: int | None = None
    epsilon: float | None = None
    delta: float | None = None
    per_group: bool = False
    seed: int | None = None

    def __post_init__(self) -> None:
        if self.delta is not None and self.epsilon is None:
            raise SkylineError("delta is the chance that the error exceeds epsilon, so it needs epsilon")
        if self.per_group and self.epsilon is None:
            raise SkylineError(
                "per_group bounds the error of each group by epsilon, so it needs epsilon. "
                "For the exact skyline of each group, by is enough"
            )

    def text(self, criteria: Iterable[tuple[str, str]]) -> str:
        """Returns the clause, given each criterion's column and the words after that, as SQL."""
        form = "SKYLINE" if self.epsilon is None else "APPROX SKYLINE $epsilon $delta"
        form += " PER GROUP" if self.per_group else ""
        listed = ", ".join(map(" ".join, criteria))
        ending = "" if self.pick is None else "PICK $pick"
        return f"{form} OF {'DISTINCT' if self.distinct else ''} {listed} {ending}"

    def parameters(self) -> _native.Table | None:
        """Returns the values of the clause's placeholders. The library checks their ranges."""
        import pyarrow as pa

        numbers: dict[str, float] = {}
        if self.epsilon is not None:
            delta = _USUAL_DELTA if self.delta is None else self.delta
            for name, value in (("epsilon", self.epsilon), ("delta", delta)):
                with explained(f"{name} must be a number"):
                    numbers[name] = float(value)
        if self.pick is not None:
            with explained("pick must be a whole number"):
                numbers["pick"] = float(operator.index(self.pick))
        return _native.Table(pa.Table.from_pylist([numbers])) if numbers else None

    def settings(self) -> list[tuple[str, str]]:
        return [] if self.seed is None else [("skyline.seed", str(self.seed))]


def tolerance_text(label: object, amount: Any) -> str:
    """Returns the tolerance of the column `label` as a SQL literal: a number or an interval."""
    if is_a(amount, "numpy", "timedelta64"):
        # Months and years have no fixed length, and NumPy would take their average.
        if amount.dtype.name.endswith(("[M]", "[Y]")) or "[" not in amount.dtype.name:
            raise SkylineError(
                f"the tolerance of {label!r} must be in weeks or a finer unit, but is {amount!r}"
            )
        return _interval(label, int(amount.astype("timedelta64[ns]").astype("int64")))
    if isinstance(amount, datetime.timedelta):
        microseconds = (amount.days * 86_400 + amount.seconds) * 10**6 + amount.microseconds
        return _interval(label, 1000 * microseconds + getattr(amount, "nanoseconds", 0))
    if isinstance(amount, bool) or not isinstance(amount, Real | Decimal) or not 0 < float(amount) < math.inf:
        raise SkylineError(
            f"the tolerance of {label!r} must be a positive number or timedelta, but is {amount!r}"
        )
    return str(int(amount)) if isinstance(amount, Integral) else repr(float(amount))


def _interval(label: object, nanoseconds: int) -> str:
    if nanoseconds <= 0:
        raise SkylineError(f"the tolerance of {label!r} must be a positive length of time")
    days, rest = divmod(nanoseconds, _NANOSECONDS_A_DAY)
    return f"INTERVAL '{days} days {rest} nanoseconds'"
