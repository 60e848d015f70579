"""Work out a table's delimiter and header from its first lines."""

from __future__ import annotations

import csv
import itertools
import re
import statistics
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from .lines import Line
from .numerals import is_missing, is_number
from .source import Source

SAMPLE_ROWS = 40
WHITESPACE = " "

DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)
_COLUMNS_JUDGED = 50
_JSON = re.compile(r'\s*(?:\{\s*(?:"|$)|\[\s*(?:[\[{]|$))')
_INTERVAL = re.compile(r"\[[^\[\]()]*\)")  # a level such as [20,30)
_INTEGER = re.compile(r"[+-]?[0-9]+")

# Given the names of some columns, returns those that the hypothesis mentions.
_Named = Callable[[list[str]], Collection[str]]


@dataclass(frozen=True)
class Schema:
    """How a table is laid out.

    Attributes
    ----------
    delimiter : str
        `WHITESPACE` stands for any run of spaces and tabs.
    names : list of str or None
        One for each column, or None without a header. Unnamed columns have ``""``.
    width : int
        The number of columns, not counting trailing separators.
    last_header_line : int
        The draws are the rows after this line.
    sample : list of list of str
        The cells of the first draws.
    has_row_names : bool
        Whether the first column of a table without names only labels the rows.
    """

    delimiter: str
    names: list[str] | None
    width: int
    last_header_line: int
    sample: list[list[str]]
    has_row_names: bool = False

    @classmethod
    def of_header(cls, header: Line, delimiter: str) -> Schema:
        names = _trimmed(_as_names(split(header.text, delimiter), delimiter))
        return cls(delimiter, names, len(names), header.number, [])


class _Fit(IntEnum):
    """How well a line serves as the header."""

    NONE = 0
    LACKS_ROW_NAME = 1
    EXACT = 2


class _Row(NamedTuple):
    number: int
    cells: list[str]


def infer_schema(
    source: Source, rows: Sequence[Line], comments: Sequence[Line], named: _Named
) -> Schema:
    """Try each delimiter, and keep the one that best explains the header and the numbers."""
    if _JSON.match(rows[0].text):
        raise source.error(
            "this is not a chain file that can be read: JSON must be a finished file that holds "
            "a list of chains, as posteriordb's does. For bilby's, see docs/weights.md"
        )
    splits = [_SplitLines(rows, delimiter) for delimiter in DELIMITERS]
    best = max(splits, key=_SplitLines.merit)
    if not best.numeric_columns:
        if len(rows) == 1 and len(best.rows[0].cells) > 1:
            raise source.error("there are no draws: its only line holds no numbers")
        raise source.error("this is not a chain file: it has no columns of numbers")
    if best.header is not None:
        return best.named(best.header)
    schema = best.unnamed(source, comments, named)
    is_one_column_too = any(each.numeric_columns and each.width == 1 for each in splits)
    if schema.names is None and best.delimiter == "," and best.width == 2 and is_one_column_too:
        raise source.error(
            f"{rows[-1].text!r:.40} could be two whole numbers, or one with a decimal comma; "
            "add a header",
            rows[-1].number,
        )
    return schema


def split(line: str, delimiter: str) -> list[str]:
    text = line.replace("\t", " ").strip() if delimiter == WHITESPACE else line
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # an enormous cell, so this is not the delimiter
        return [text]
    return [cell.strip() for cell in cells]


def is_integer(cell: str) -> bool:
    return bool(_INTEGER.fullmatch(cell))


class _SplitLines:
    """The first lines, split at one delimiter."""

    def __init__(self, lines: Sequence[Line], delimiter: str) -> None:
        self.delimiter = delimiter
        self.rows = [_Row(number, split(text, delimiter)) for number, text in lines]
        # Titles and headers come first, so the later half shows what a draw looks like.
        later = [row.cells for row in self.rows[len(self.rows) // 2 :]]
        self._cells_in_row = statistics.mode(map(len, later))
        self._typical = [cells for cells in later if len(cells) == self._cells_in_row]
        self.width = max(len(_trimmed(cells)) for cells in self._typical)
        self.numeric_columns = [
            column
            for column in range(min(self.width, _COLUMNS_JUDGED))
            if 2 * sum(is_number(cells[column]) for cells in self._typical) >= len(self._typical)
        ]
        self._above = list(itertools.takewhile(lambda row: not self._is_draw(row), self.rows))
        self.header = self._find_header() if self.numeric_columns else None
        self.fit = self._fit(self.header.cells) if self.header else _Fit.NONE

    def merit(self) -> tuple[bool, _Fit, float, int]:
        share = len(self.numeric_columns) / max(min(self.width, _COLUMNS_JUDGED), 1)
        return share > 0, self.fit, share, self.width

    def named(self, header: _Row) -> Schema:
        names = _trimmed(_as_names(header.cells, self.delimiter))
        if self._fit(header.cells) is _Fit.LACKS_ROW_NAME:
            names = ["", *names]
        names += [""] * (self.width - len(names))
        return Schema(self.delimiter, names, len(names), header.number, self._after(header.number))

    def unnamed(self, source: Source, comments: Sequence[Line], named: _Named) -> Schema:
        """Read a table with no line of names, unless a comment holds them."""
        titles = list(itertools.takewhile(lambda row: _is_words(row.cells), self.rows))
        if titles and (count := len(_trimmed(titles[-1].cells))) > 1:
            raise source.error(
                f"the header has {count} names, but the rows have {self.width} values",
                titles[-1].number,
            )
        first = self.rows[len(titles)]
        if self._numbers_the_columns(first.cells):
            if first.cells[0]:
                source.note(f"line {first.number} was taken to number the columns, not as a draw")
            sample = self._after(first.number)
            return Schema(
                self.delimiter, None, self.width, first.number, sample, not first.cells[0]
            )
        if header := self._commented_header(
            source, [c for c in comments if c.number < first.number], named
        ):
            start = max(header.number, titles[-1].number if titles else 0)
            return Schema(self.delimiter, header.cells, self.width, start, self._after(start))
        return Schema(
            self.delimiter, None, self.width, first.number - 1, self._after(first.number - 1)
        )

    def _commented_header(self, source: Source, comments: list[Line], named: _Named) -> _Row | None:
        """Find the names that numpy.savetxt, Cobaya and CosmoSIS write among their remarks.

        A remark may have a word for each column too. The header is the comment with most of the
        tested names, then one with the table's own delimiter, and then the last.
        """
        ranked = []
        for row, delimiter in self._lists_of_names(comments):
            tested = {name: row.cells.index(name) for name in named(row.cells)}
            ranked.append(((len(tested), delimiter == self.delimiter), row, tested))
        if not ranked:
            return None
        merit, header, places = max(ranked, key=lambda entry: (entry[0], entry[1].number))
        for rival in [row for m, row, tested in ranked if m == merit and tested != places][:1]:
            source.note(
                f"the names were taken from line {header.number}, but line {rival.number} "
                "could hold them too; remove the one that is a remark"
            )
        return header

    def _lists_of_names(self, comments: list[Line]) -> Iterator[tuple[_Row, str]]:
        # Commas come before spaces, or "a, b" would give the name "a,".
        own = ";" if self.delimiter == WHITESPACE else self.delimiter
        for number, comment in comments:
            text = '"' * (comment.count('"') % 2) + comment  # a spreadsheet quotes the # too
            for delimiter in dict.fromkeys([own, ",", WHITESPACE]):
                names = _trimmed(_as_names(split(text, delimiter), delimiter))
                is_own = delimiter == self.delimiter or len(names) > 1
                if len(names) == self.width and is_own and _could_be_names(names):
                    yield _Row(number, names), delimiter
                    break

    def _is_draw(self, row: _Row) -> bool:
        cells = row.cells
        return len(cells) >= self.width and all(is_number(cells[c]) for c in self.numeric_columns)

    def _find_header(self) -> _Row | None:
        fitting = [row for row in self._above if self._fit(row.cells)]
        worded = [row for row in fitting if _is_words(row.cells)]
        if worded:
            return worded[-1]
        # Some names may be numbers, such as years; but a draw with a gap is no header.
        for row in fitting:
            judged = [row.cells[c] for c in self.numeric_columns if c < len(row.cells)]
            if any(map(_is_word, judged)):
                return row
        return None

    def _fit(self, cells: list[str]) -> _Fit:
        names = _as_names(cells, self.delimiter)
        count = len(_trimmed(names))
        ends_unnamed = count > 1 and len(names) == self._cells_in_row
        if self.width <= count <= self._cells_in_row or ends_unnamed:
            return _Fit.EXACT
        # R's write.table gives the row names no cell in the header.
        if count == self.width - 1 and _are_row_names([cells[0] for cells in self._typical]):
            return _Fit.LACKS_ROW_NAME
        return _Fit.NONE

    def _numbers_the_columns(self, cells: list[str]) -> bool:
        """Recognise the header ``0,1,2`` that pandas gives to columns without names."""
        labels = _trimmed(cells if cells[0] else cells[1:])
        starts = (0, 1) if len(labels) > 2 or not cells[0] else (0,)
        counts_up = any(labels == [str(s + i) for i in range(len(labels))] for s in starts)
        could_be_a_draw = cells[0] and all(is_integer(c) for r in self._typical for c in r if c)
        return counts_up and len(_trimmed(cells)) == self.width and not could_be_a_draw

    def _after(self, line: int) -> list[list[str]]:
        return [row.cells for row in self.rows if row.number > line]


def _is_word(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def _is_words(cells: list[str]) -> bool:
    return any(map(_is_word, cells)) and not any(map(is_number, cells))


def _could_be_names(cells: list[str]) -> bool:
    """Tell a commented header from a remark, such as ``seed = 1`` or ``made by: hand``."""
    return _is_words(cells) and not any("=" in cell or cell.endswith(":") for cell in cells)


def _are_row_names(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) and all(is_integer(c) or _is_word(c) for c in cells)


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _as_names(cells: list[str], delimiter: str) -> list[str]:
    """Strip single quotes, and mend names such as ``beta[1,2]`` that lacked any."""
    starts, depth = [], 0
    # Where no cell was cut short, as M[1 is, an open bracket is a label's.
    are_whole = all(
        cell.endswith("]") and "[" in cell for cell in cells if "[" in cell or "]" in cell
    )
    for place, cell in enumerate(cells):
        if depth <= 0 or are_whole:
            starts.append(place)
            depth = 0
        depth += _INTERVAL.sub("", cell).count("[") - cell.count("]")
    names = (delimiter.join(cells[a:b]) for a, b in itertools.pairwise([*starts, len(cells)]))
    return [name[1:-1] if len(name) > 1 and name[0] == name[-1] == "'" else name for name in names]
