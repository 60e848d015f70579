"""Daily returns: the S&P 500's, or those in a user's file."""

import codecs
import csv
import io
import math
import re
import sys
import unicodedata
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

FEWEST_RETURNS = 50
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*%?")
_MISSING = re.compile(r"(?i:nan|n/?a|null|[-+]?inf(inity)?)|#[A-Z/0]+[!?]?|[-.]")
_DATE_OR_INDEX = re.compile(r"[-+]?\d")
_SPLIT_DECIMAL = re.compile(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*%?")


class Row(NamedTuple):
    line: int
    cells: list[str]


def load_returns(file: str | None) -> np.ndarray:
    """Return a script's mean-corrected returns, or end it with what is wrong with the file."""
    if file is None:
        returns = sp500()
    else:
        try:
            returns = read_returns(Path(file))
        except OSError as error:
            sys.exit(f"{file}: {error.strerror}")
        except ValueError as error:
            sys.exit(f"{file}: {error}")
    return returns - returns.mean()


def sp500() -> np.ndarray:
    """Return the paper's 1,822 returns, as base-10 logs, which its estimate of mu implies."""
    from arch.data import sp500 as index  # slow to import, and not needed for a file

    prices = index.load().loc["2005-01-03":"2012-03-28", "Adj Close"]
    return np.diff(np.log10(prices.to_numpy()))


def read_returns(path: Path) -> np.ndarray:
    """Read the last column of a CSV file, oldest row first, below any title and header."""
    rows = _rows(unicodedata.normalize("NFKC", _decode(path.read_bytes())))
    while rows and _is_heading(rows[0], rows[len(rows) // 2]):
        del rows[0]
    if not rows:
        raise ValueError("the last column holds no numbers")
    typical = rows[len(rows) // 2]
    for row in rows:
        if len(row.cells) != len(typical.cells):
            raise ValueError(
                f"line {row.line} ends at column {len(row.cells)} and line {typical.line} at "
                f"column {len(typical.cells)}; fill in the missing return or delete its row"
            )
    returns = np.array([_number(row) for row in rows])
    if len({row.cells[-1].endswith("%") for row in rows}) > 1:
        raise ValueError("some returns have a % sign and some have none; use one unit")
    _check_dates(rows)
    if len(returns) < FEWEST_RETURNS:
        raise ValueError(f"{len(returns)} returns are too few; the model needs {FEWEST_RETURNS}")
    if not returns.min() < 0 < returns.max():
        raise ValueError(
            "the last column never changes sign, so it is not returns; "
            "if it is prices, take the differences of their logs"
        )
    return returns


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content:
        raise ValueError("this is not plain text; save it as CSV in UTF-8")
    # Numbers are ASCII in every code page, so an unreadable letter elsewhere does no harm.
    return content.decode("utf-8-sig", errors="replace")


def _rows(text: str) -> list[Row]:
    """Split into cells, less comments, empty rows and empty cells at a row's end."""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if not lines:
        return []
    # The middle line is data, whatever lies above and below.
    middle = re.sub('"[^"]*"', "", lines[len(lines) // 2])
    delimiter = next((mark for mark in "\t;|" if mark in middle), ",")
    if all(_SPLIT_DECIMAL.fullmatch(line) for line in lines[len(lines) // 2 :]):
        delimiter = ";"  # one column, with decimal commas
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for record in reader:
            cells = [cell.strip().replace("\N{MINUS SIGN}", "-") for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            # A spreadsheet's error values begin with # too.
            if cells and (not cells[0].startswith("#") or _MISSING.fullmatch(cells[0])):
                rows.append(Row(reader.line_num, cells))
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not CSV: {error}") from error
    return rows


def _is_heading(row: Row, typical: Row) -> bool:
    """Tell a title or header from a first row of data, even a faulty one."""
    if len(typical.cells) > 1 and _DATE_OR_INDEX.match(typical.cells[0]):
        return not _DATE_OR_INDEX.match(row.cells[0])
    last = row.cells[-1]
    return not (_NUMBER.fullmatch(last) or _MISSING.fullmatch(last) or re.search(r"\d\.\d", last))


def _number(row: Row) -> float:
    cell = row.cells[-1]
    if _NUMBER.fullmatch(cell):
        value = float(cell.rstrip("%").replace(",", "."))
        if math.isfinite(value):
            return value
    raise ValueError(
        f"line {row.line}: {cell!r} is not a return; the last column must hold plain numbers"
    )


def _check_dates(rows: list[Row]) -> None:
    """Catch a row of totals, and newest-first order, which would hide the leverage."""
    labels = [row.cells[0] for row in rows]
    if _NUMBER.fullmatch(labels[0]) and not re.fullmatch(r"(19|20)\d{6}", labels[0]):
        return
    with warnings.catch_warnings(action="ignore"):
        readings = [
            pd.to_datetime(labels, errors="coerce", format="mixed", dayfirst=dayfirst, utc=True)
            for dayfirst in (False, True)
        ]
    is_undated = readings[0].isna()
    if is_undated.mean() > 0.5:
        return
    if is_undated.any():
        row = rows[is_undated.argmax()]
        raise ValueError(f"line {row.line}: {row.cells[0]!r} is not a date; delete that row")
    # Steps, not the two ends: a two-digit year or a swapped day and month misplaces a few.
    if all(np.mean(dates[1:] < dates[:-1]) > 0.5 for dates in readings):
        raise ValueError("the dates run backward; sort the rows from oldest to newest")
