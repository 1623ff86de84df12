"""Converts columns of Python objects that are numbers, without changing any value.

pyarrow takes the type of such a column from some of its values. It cuts a float16 beside integers
to an integer, and refuses a `Decimal` beside a float. Python itself compares all of them exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from decimal import Context, Decimal
from fractions import Fraction
from typing import Any, TypeAlias

Number: TypeAlias = int | float | Decimal | Fraction

#: The names of the types whose objects stand for a missing value: Python's, pandas' and NumPy's.
_MISSING = {"NoneType", "NAType", "NaTType", "MaskedConstant"}
#: The most digits of a decimal in Arrow.
_MOST_DIGITS = 76


def numbers_in(values: Iterable[Any]) -> list[Number | None] | None:
    """Returns `values` as Python's own numbers, or None if one is neither a number nor missing.

    A missing value becomes None, and NaN becomes the float. A scalar of NumPy or of a tensor
    library counts as a number.
    """
    import numpy as np

    numbers: list[Number | None] = []
    for value in values:
        if type(value) in (float, int, bool) or isinstance(value, Fraction):
            numbers.append(value)
        elif isinstance(value, Decimal):
            numbers.append(float("nan") if value.is_nan() else value)
        elif type(value).__name__ in _MISSING:
            numbers.append(None)
        elif isinstance(value, int | float) or hasattr(value, "__array__"):
            scalar = np.asarray(value)
            if scalar.ndim or scalar.dtype.kind not in "biuf":
                return None
            # Only a long double has more digits than Python's float.
            is_long = scalar.dtype.itemsize > 8
            if is_long and np.isfinite(scalar):
                numbers.append(Fraction(*scalar.item().as_integer_ratio()))
            else:
                numbers.append(float(scalar) if is_long else scalar.item())
        else:
            return None
    return numbers


def exact_array(numbers: list[Number | None], nan_is_null: bool) -> Any:
    """Returns `numbers` as an Arrow array of a type that holds each exactly, or None if none does."""
    import pyarrow as pa

    if nan_is_null:
        numbers = [None if number != number else number for number in numbers]
    kinds = set(map(type, numbers)) - {type(None)}
    if kinds <= {bool} or kinds == {float}:
        return pa.array(numbers)

    forms: list[tuple[Callable[[Number], Number], Any]]
    if kinds <= {bool, int}:
        forms = [(int, pa.int64()), (int, pa.uint64()), (_decimal, None), (_float, pa.float64())]
    elif Decimal in kinds and float not in kinds:
        forms = [(_decimal, None), (_float, pa.float64())]
    else:
        forms = [(_float, pa.float64()), (_decimal, None)]
    for convert, kind in forms:
        try:
            return pa.array([None if number is None else convert(number) for number in numbers], kind)
        except (ArithmeticError, ValueError, TypeError):
            continue
    return None


def ranks(numbers: list[Number | None]) -> Any:
    """Returns an Arrow array of integers that are ordered as `numbers` are, with null for NaN."""
    import pyarrow as pa

    known = sorted({number for number in numbers if number is not None and number == number})
    places: dict[Number | None, int] = {number: place for place, number in enumerate(known)}
    return pa.array([places.get(number) for number in numbers], pa.int64())


def _float(number: Number) -> float:
    """Returns `number` as a float, or raises `ArithmeticError` if that would change it."""
    if float(number) != number and number == number:
        raise ArithmeticError
    return float(number)


def _decimal(number: Number) -> Decimal:
    """Returns `number` as a finite decimal, or raises `ArithmeticError` if that would change it."""
    if isinstance(number, Fraction):
        result = Context(prec=_MOST_DIGITS).divide(number.numerator, number.denominator)
    else:
        result = Decimal(number)
    if not result.is_finite() or result != number:
        raise ArithmeticError
    return result
