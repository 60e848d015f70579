"""Convert a user's values to float64: strictly where they are tested, and else leniently."""

from __future__ import annotations

import math
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwald_stream._support.jit import Floats

_REAL = Real | Decimal | np.bool_
_TRUTHS = {"true": 1.0, "t": 1.0, "yes": 1.0, "false": 0.0, "f": 0.0, "no": 0.0}


class BadValueError(Exception):
    """A value that cannot be tested. The stream adds which draw ``row`` was."""

    def __init__(self, row: int, complaint: str, kind: type[Exception] = ValueError) -> None:
        super().__init__(complaint)
        self.row = row
        self.complaint = complaint
        self.kind = kind


def as_floats(values: Any, *, reads_text: bool = False) -> Floats:
    """Convert an array, with NaN for whatever is masked or is no real number.

    With ``reads_text``, as suits a table's cells, ``"1.5"`` and ``"true"`` are numbers too.
    """
    if type(values) is not np.ndarray and np.ma.isMaskedArray(values := np.asanyarray(values)):
        unmasked = as_floats(values.data, reads_text=reads_text)
        return np.where(np.ma.getmaskarray(values), np.nan, unmasked)
    if values.dtype.kind in "biuf":
        return np.asarray(values, dtype=np.float64)
    if not (reads_text or values.dtype.kind == "O"):
        return np.full(values.shape, np.nan)
    cells = map(loose_number if reads_text else _real_number, np.ravel(values).tolist())
    return np.fromiter(cells, np.float64, values.size).reshape(values.shape)


def checked_floats(values: NDArray[Any], labels: Sequence[str]) -> Floats:
    """Do as `as_floats` does to a (rows, columns) array, but refuse what it would make NaN."""
    if isinstance(values, np.ma.MaskedArray):
        for row, column in np.argwhere(np.ma.getmaskarray(values))[:1].tolist():
            raise BadValueError(row, f"{labels[column]!r} is masked")
        values = values.data
    converted = as_floats(values)
    if values.dtype.kind in "biuf":
        return converted
    for row, column in np.argwhere(np.isnan(converted)).tolist():
        number = _unwrapped(values[row, column])
        if not isinstance(number, _REAL) or values.dtype.kind == "m":
            what = f"complex ({number})" if np.iscomplexobj(number) else f"{number!r:.40}"
            raise BadValueError(row, f"{labels[column]!r} is {what}, not a real number", TypeError)
        try:
            float(number)
        except OverflowError:
            raise BadValueError(row, f"{labels[column]!r} is too large for float64") from None
    return converted


def loose_number(value: Any) -> float:
    """Convert one cell, which may be text."""
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return _TRUTHS.get(value.lower(), math.nan) if isinstance(value, str) else math.nan


def _real_number(value: object) -> float:
    return loose_number(number) if isinstance(number := _unwrapped(value), _REAL) else math.nan


def _unwrapped(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) else value
