"""Find the cells of some rows of text, and convert only those that are asked for."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwald_stream._draws.chunk import PADDING
from bwald_stream._draws.rows import Rows, distinct
from bwald_stream._support.jit import Floats, Integers, kernel

from .lines import Block, as_text
from .numerals import BadCellError, Numerals, is_missing, shows_decimal_comma
from .schema import Schema, split
from .source import Source

_PLAIN_NUMBER = re.compile(
    r"[+-]?(?:[0-9]{1,99}(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]{1,2})?"
)
_MEASURED = re.compile(rb"-?[0-9]+\.[0-9]{3}0*[1-9][0-9]*")
_PADDED = re.compile(r"[+-]?0[0-9]")
_SHORT_FRACTION = re.compile(r"[0-9]+[.,][0-9]{1,3}")

_NEWLINE, _SPACE, _TAB, _QUOTE = b'\n \t"'

_Bytes = NDArray[np.uint8]
_Bounds = NDArray[np.int32]


class Cells:
    """What all the rows of one table share: its layout, its names and its decimal mark."""

    def __init__(self, source: Source, schema: Schema, names: Sequence[str]) -> None:
        self.source, self.schema, self.names = source, schema, names
        self.positions = {name: position for position, name in reversed(list(enumerate(names)))}
        shown = schema.delimiter != "," and any(
            shows_decimal_comma(cell) for row in schema.sample for cell in row
        )
        self.numerals = Numerals(expects_commas=schema.delimiter == ";" or shown)
        self.labels_of = functools.cache(lambda _column: Labels(source))

    def of(self, block: Block) -> TextRows:
        return TextRows(self, block)

    def is_whole(self, block: Block) -> bool:
        """Tell whether no row stops short of the last column."""
        cut = _Cut(block.rows, len(block), self.schema.delimiter, self.schema.width)
        return cut.ragged_row < 0 or cut.ragged_count > self.schema.width


class TextRows(Rows):
    """The rows of a block. Building it refuses one that has too few or too many cells."""

    def __init__(self, cells: Cells, block: Block) -> None:
        self.names = cells.names
        self._cells, self._block = cells, block
        self._may_be_cut_short = block.is_unterminated
        schema = cells.schema
        self._cut = cut = _Cut(block.rows, len(block), schema.delimiter, schema.width)
        if cut.ragged_row >= 0:
            raise cells.source.error(
                f"expected {schema.width} values, but found {cut.ragged_count}",
                int(block.numbers[cut.ragged_row]),
            )

    def __len__(self) -> int:
        return len(self._block)

    def cells(self, name: str, rows: Integers | None = None) -> Floats:
        chosen = self._all if rows is None else rows.ravel()
        try:
            values = self._cells.numerals.convert(self._take([name], chosen))
        except BadCellError as bad:
            later = self._take([name], chosen[bad.index :]).split(b"\n")[:-1]
            is_padded = bad.index and len(later) > 1 and all(is_missing(as_text(c)) for c in later)
            raise self.error(f"{bad}{PADDING * is_padded}", int(chosen[bad.index]), name) from None
        if self._may_be_cut_short and name == self.names[-1]:
            self._may_be_cut_short = False
            number = self._block.numbers[-1]
            self._cells.source.note(f"line {number} has no line end, but was read as whole")
        return values if rows is None else values.reshape(rows.shape)

    def numbers(self, names: Sequence[str], rows: Integers | None = None) -> dict[str, Floats]:
        return dict(zip(names, self.matrix(names, rows), strict=True))

    def matrix(self, names: Sequence[str], rows: Integers | None = None) -> Floats:
        chosen = self._all if rows is None else rows
        values = self._cells.numerals.convert_loosely(self._take(names, chosen))
        return values.reshape(len(chosen), len(names)).T

    def labels(self, name: str) -> tuple[list[Any], Integers]:
        cells = self._take([name], self._all).split(b"\n")[:-1]
        codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        places = np.fromiter(map(codes.__getitem__, cells), np.int64, len(cells))
        # A long table asks this of its values too, which are too many to remember.
        labels: dict[bytes, object] = {c: float(c) for c in codes if _MEASURED.fullmatch(c)}
        texts = {c: as_text(c).strip().strip('"') for c in codes if c not in labels}
        labels.update(zip(texts, self._cells.labels_of(name).read([*texts.values()]), strict=True))
        merged, owners = distinct([labels[cell] for cell in codes])
        return merged, owners[places]

    def error(self, complaint: str, row: int | None = None, name: str = "") -> ValueError:
        source = self._cells.source
        if row is None:
            return source.error(complaint)
        number, text = self._block.part(row, row + 1).first_rows(1)[0]
        if name and name in split(text.lstrip("\ufeff"), self._cells.schema.delimiter):
            return source.error("the header comes again; give each chain its own file", number)
        column = f"column {self._cells.positions[name] + 1} ({name!r})" if name else ""
        return source.error(complaint, number, column)

    @functools.cached_property
    def _all(self) -> Integers:
        return np.arange(len(self))

    def _take(self, names: Sequence[str], rows: Integers) -> bytes:
        columns = np.fromiter(map(self._cells.positions.__getitem__, names), np.int64, len(names))
        return self._cut.take(rows, columns)


class Labels:
    """The labels of one column, over the whole file.

    Different texts are different labels, except that programs print one whole number as ``1``,
    ``1.0`` or ``1.000e+00``. A number that has no rival goes by its value.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._labels: dict[str, object] = {}  # by spelling
        self._first_texts: dict[str, str] = {}  # by value
        self._notes: set[bool] = set()

    def read(self, texts: Sequence[str]) -> list[object]:
        """Return the label of each text, or None for a gap."""
        values = {text: _value(text) for text in dict.fromkeys(texts) if not is_missing(text)}
        spellings = {text: _spelling(text, value) for text, value in values.items()}
        new = {s: values[text] for text, s in spellings.items() if s not in self._labels}
        counts = Counter(map(str, new.values()))
        for spelling, value in new.items():
            is_taken = str(value) in self._first_texts
            if is_taken and spelling == str(value):  # by a rival in an earlier block
                self._labels[spelling] = repr(spelling)
            else:
                self._labels[spelling] = spelling if is_taken or counts[str(value)] > 1 else value
        for text, value in values.items():
            first = self._first_texts.setdefault(str(value), text)
            if first.lstrip("-") != text.lstrip("-"):  # -0.0 comes of rounding
                self._note(first, text, _spelling(first, value) == spellings[text])
        return [self._labels[spellings[text]] if text in values else None for text in texts]

    def _note(self, first: str, other: str, are_one: bool) -> None:
        if are_one not in self._notes:
            self._notes.add(are_one)
            verdict = "one label" if are_one else "different labels"
            remedy = "put a letter before each" if are_one else "spell them alike"
            self._source.note(
                f"{first!r} and {other!r} are the same number, and were read as {verdict}; "
                f"if that is wrong, {remedy}"
            )


def _spelling(text: str, value: object) -> str:
    return str(value) if isinstance(value, int) and not _PADDED.match(text) else text


def _value(text: str) -> object:
    if not _PLAIN_NUMBER.fullmatch(text):
        return text
    number = Decimal(text.replace(",", "."))
    if number == int(number):
        return int(number)
    # A code such as 1.2 may name a chain. A measurement stays a float, which names none.
    return str(float(number)) if _SHORT_FRACTION.fullmatch(text) else float(number)


class _Cut:
    """``count`` rows of text, each with its newline, cut into ``width`` cells.

    Attributes
    ----------
    ragged_row, ragged_count : int
        The first row that has another number of cells, or -1, and that number.
    """

    def __init__(self, rows: bytes, count: int, delimiter: str, width: int) -> None:
        self._text = np.frombuffer(rows, np.uint8)
        # Each cell takes a byte, so a ragged row comes before this room runs out.
        room = min(count, len(rows) // width + 1)
        self._bounds = np.empty((room, width, 2), np.int32)
        self.ragged_row, self.ragged_count = _cut(self._text, ord(delimiter), self._bounds)

    def take(self, rows: Integers, columns: Integers) -> bytes:
        """Return these cells, row by row, each ending in a newline."""
        rows = np.ascontiguousarray(rows)
        out = np.empty(_size(self._bounds, rows, columns), np.uint8)
        _take(self._text, self._bounds, rows, columns, out)
        return out.tobytes()


# numpy.loadtxt(usecols=...) does not notice a row with too many cells, whose columns have
# shifted; made to, it is no faster than pandas is on every column.
@kernel()
def _cut(text: _Bytes, delimiter: int, bounds: _Bounds) -> tuple[int, int]:
    """Note where each cell starts and stops. Return a ragged row or -1, and that row's count.

    ``text`` ends in a newline, which bounds every inner loop.
    """
    width = bounds.shape[1]
    other_delimiter = _TAB if delimiter == _SPACE else delimiter
    at = row = column = filled = 0
    while at < len(text):
        while text[at] == _SPACE or (text[at] == _TAB and delimiter != _TAB):
            at += 1
        start = at
        while text[at] == _QUOTE:  # a doubled quote closes one quotation and opens the next
            at += 1
            while text[at] != _QUOTE and text[at] != _NEWLINE:
                at += 1
            at += text[at] == _QUOTE
        byte = text[at]
        while byte != delimiter and byte != other_delimiter and byte != _NEWLINE:
            at += 1
            byte = text[at]
        stop = at
        if stop > start or delimiter != _SPACE:
            if text[start] == _QUOTE and stop - start > 1 and text[stop - 1] == _QUOTE:
                start, stop = start + 1, stop - 1
            if column < width:
                bounds[row, column, 0], bounds[row, column, 1] = start, stop
            column += 1
            if stop > start:
                filled = column
        if byte == _NEWLINE:
            if column < width or filled > width:
                return row, max(filled, min(column, width))
            row += 1
            column = filled = 0
        at += 1
    return -1, 0


@kernel()
def _size(bounds: _Bounds, rows: Integers, columns: Integers) -> int:
    size = 0
    for row in rows:
        for column in columns:
            size += int(bounds[row, column, 1]) - int(bounds[row, column, 0]) + 1
    return size


@kernel()
def _take(text: _Bytes, bounds: _Bounds, rows: Integers, columns: Integers, out: _Bytes) -> None:
    written = 0
    for row in rows:
        for column in columns:
            for place in range(bounds[row, column, 0], bounds[row, column, 1]):
                out[np.uintp(written)] = text[np.uintp(place)]  # spares a check for negative ones
                written += 1
            out[written] = _NEWLINE
            written += 1
