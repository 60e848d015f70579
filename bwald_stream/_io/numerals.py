"""Read numbers as people and programs spell them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bwald_stream._draws.floats import loose_number
from bwald_stream._support.jit import Floats, kernel

from .lines import as_text

_NUMERAL = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eEdD][+-]?[0-9]+)?")
_GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?P<group>[,. '’\xa0\u202f])[0-9]{3}(?:(?P=group)[0-9]{3})*"
    r"(?:(?!(?P=group))[.,][0-9]+)?"
)
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_MISSING = re.compile(r"|[+-]?(?:nan|inf|infinity)|na|n/a|null|none|[-.?]|#.*", re.IGNORECASE)
_AS_PYTHON = str.maketrans(",dD", ".ee")
_MARK_NAMES = {".": "point", ",": "comma"}

# A whole number below 2**53 and a power of ten up to 1e22 are both exact in float64, so their
# product or quotient is correctly rounded (Clinger's fast path).
_MOST_DIGITS = 15
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])
_NEWLINE, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _SMALL_E, _CAPITAL_E = b"\n+-.09eE"


class BadCellError(Exception):
    """The cell at ``index`` holds no usable number. The caller knows its line and column."""

    def __init__(self, index: int, complaint: str) -> None:
        super().__init__(complaint)
        self.index = index


def is_number(cell: str) -> bool:
    return bool(_NUMERAL.fullmatch(_ungrouped(cell)))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


class Numerals:
    """Converts one file's cells, and holds them all to one decimal mark.

    Parameters
    ----------
    expects_commas : bool
        Whether ``1,234`` is a decimal even where no other cell shows it.
    """

    def __init__(self, expects_commas: bool) -> None:
        self._expects_commas = expects_commas
        self._mark: str | None = None

    def convert(self, cells: bytes) -> Floats:
        """Convert cells that each end in a newline, or raise `BadCellError`."""
        values = self._convert_plain(cells)
        if values is None:
            texts = [as_text(cell).strip().strip('"').strip() for cell in cells.split(b"\n")[:-1]]
            self._mark = self._mark or self._choose_mark(texts)
            values = np.array([self._convert_one(*cell) for cell in enumerate(texts)])
        return values

    def convert_loosely(self, cells: bytes) -> Floats:
        """Convert cells that need not be numbers, with NaN for those that are not."""
        has_commas = self._mark == "," or (self._mark is None and self._expects_commas)
        values = short_floats(cells.replace(b",", b".") if has_commas else cells)
        if len(others := np.flatnonzero(np.isnan(values))):
            listed = cells.split(b"\n")
            texts = [listed[index] for index in others.tolist()]
            try:
                values[others] = list(map(float, texts))
            except ValueError:
                found = {text: _loosely(text, has_commas) for text in set(texts)}
                values[others] = list(map(found.__getitem__, texts))
        return values

    def _convert_plain(self, cells: bytes) -> Floats | None:
        """Convert at full speed, or return None if any cell needs a closer look."""
        if b"_" in cells or (self._mark == "," and b"." in cells):  # float would take both
            return None
        try:
            values = to_floats(cells.replace(b",", b".") if self._mark == "," else cells)
        except ValueError:
            return None
        if self._mark is None and b"." in cells:
            self._mark = "."
        return values if np.isfinite(values).all() else None

    def _choose_mark(self, texts: Sequence[str]) -> str | None:
        numerals = [(index, _ungrouped(t)) for index, t in enumerate(texts) if is_number(t)]
        clear = "".join(text for _, text in numerals if not _MAY_BE_THOUSANDS.fullmatch(text))
        if "," in clear or "." in clear:
            return max(".,", key=clear.count)
        for index, text in numerals:
            if "," in text:
                if self._expects_commas:
                    return ","
                raise BadCellError(
                    index,
                    f"the comma in {text!r} could mark decimals or thousands; "
                    "save the file with decimal points and no thousands separators",
                )
        return "." if any("." in text for _, text in numerals) else None

    def _convert_one(self, index: int, cell: str) -> float:
        text = _ungrouped(cell)
        if not _NUMERAL.fullmatch(text):
            kind = "finite number" if "inf" in cell.lower() else "number"
            raise BadCellError(index, f"{cell!r:.40} is not a {kind}" if cell else "no value")
        if self._mark and {".": ",", ",": "."}[self._mark] in text:
            raise BadCellError(
                index,
                f"{cell!r:.40} is ambiguous, since other values have a decimal "
                f"{_MARK_NAMES[self._mark]}; use one decimal mark and no thousands separators",
            )
        value = float(text.translate(_AS_PYTHON))
        if not math.isfinite(value):
            raise BadCellError(index, f"{cell!r:.40} is too large for float64")
        return value


def shows_decimal_comma(cell: str) -> bool:
    return "," in cell and bool(_NUMERAL.fullmatch(cell)) and not _MAY_BE_THOUSANDS.fullmatch(cell)


def _loosely(cell: bytes, has_commas: bool) -> float:
    text = _ungrouped(as_text(cell).strip().strip('"').strip())
    if not _NUMERAL.fullmatch(text):
        return loose_number(text)
    is_doubtful = "," in text and not has_commas and not shows_decimal_comma(text)
    return math.nan if is_doubtful else float(text.translate(_AS_PYTHON))


def _ungrouped(cell: str) -> str:
    """Drop thousands separators where they can be nothing else, and mend the minus sign."""
    text = cell.replace("\u2212", "-")
    grouped = None if _NUMERAL.fullmatch(text) else _GROUPED.fullmatch(text)
    return text.replace(grouped["group"], "") if grouped else text


def to_floats(cells: bytes) -> Floats:
    """Convert cells that each end in a newline, or raise ValueError as ``float`` would."""
    values = short_floats(cells)
    if len(others := np.flatnonzero(np.isnan(values))):
        texts = cells.split(b"\n")
        values[others] = [float(texts[index]) for index in others.tolist()]
    return values


def short_floats(cells: bytes) -> Floats:
    """Convert the short decimals among such cells, and give NaN for the rest.

    That covers the six or eight digits that samplers write by default, on which ``float`` and
    NumPy's text readers would spend half the time of reading a narrow file.
    """
    text = np.frombuffer(cells, np.uint8)
    values = np.empty(np.count_nonzero(text == _NEWLINE))
    _convert_short(text, values)
    return values


@kernel()
def _convert_short(text: NDArray[np.uint8], values: Floats) -> None:
    """Fill ``values``, with NaN for any cell that is not a short decimal."""
    at = count = 0
    while at < len(text):
        sign, at = _sign(text, at)
        digits, point = _digits(text, at, 0)
        end, places = point, 0
        if text[point] == _POINT:
            digits, end = _digits(text, point + 1, digits)
            places = end - point - 1
        is_short, power = 0 < point - at + places <= _MOST_DIGITS, -places
        if text[end] == _SMALL_E or text[end] == _CAPITAL_E:
            direction, start = _sign(text, end + 1)
            exponent, end = _digits(text, start, 0)
            is_short &= 0 < end - start <= 3
            power += direction * exponent
        values[count] = np.nan
        if is_short and text[end] == _NEWLINE and abs(power) < len(_POWERS_OF_TEN):
            scale = _POWERS_OF_TEN[abs(power)]
            values[count] = sign * (digits / scale if power < 0 else digits * scale)
        while text[end] != _NEWLINE:
            end += 1
        at, count = end + 1, count + 1


@kernel()
def _sign(text: NDArray[np.uint8], at: int) -> tuple[int, int]:
    """Return 1 or -1, and where the text goes on."""
    is_minus = int(text[at] == _MINUS)
    return 1 - 2 * is_minus, at + is_minus + int(text[at] == _PLUS)


@kernel()
def _digits(text: NDArray[np.uint8], at: int, number: int) -> tuple[int, int]:
    """Return ``number`` with the digits from ``at`` appended, and where they end."""
    while _ZERO <= text[at] <= _NINE:
        number = 10 * number + (int(text[at]) - _ZERO)
        at += 1
    return number, at
