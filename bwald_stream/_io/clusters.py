"""Read the labels of ``--clusters``: one for each observation."""

from __future__ import annotations

import contextlib
import itertools
from pathlib import Path
from typing import Any

from .cells import Labels
from .lines import Line, read_rows, uncompressed_name
from .readers.frames import load_json
from .schema import DELIMITERS, SAMPLE_ROWS, WHITESPACE, split
from .source import Source


def read_clusters(place: str, encoding: str | None) -> list[object]:
    """Read ``FILE``, with a label on each line, or ``FILE:NAME``, of a table or of Stan's JSON."""
    name, _, column = (place, "", "") if Path(place).exists() else place.rpartition(":")
    source = Source.finished(name or place)
    if uncompressed_name(name).lower().endswith(".json"):
        data = load_json(source, encoding)
        labels = data.get(column) if isinstance(data, dict) else None
        if not isinstance(labels, list) or any(isinstance(x, list | dict) for x in labels):
            raise source.error(f"it has no list of labels called {column!r}; give FILE:NAME")
        return labels
    rows = list(read_rows(source, encoding))
    if not rows:
        raise source.error("it is empty")
    cells = _column(source, rows, column) if column else _lines(source, rows)
    labels = Labels(source).read([" ".join(cell.split()) for _, cell in cells])
    if None in labels:
        raise source.error("a cluster's label is missing", cells[labels.index(None)].number)
    return _with_fractions_as_numbers(labels)


def _with_fractions_as_numbers(labels: list[Any]) -> list[object]:
    """Let 2.5 sort before 10, though `Labels` keeps it as text. 1.1 and 1.10 must stay apart."""
    values = {label: label for label in labels}
    for label in values:
        with contextlib.suppress(ValueError):
            values[label] = float(label) if isinstance(label, str) and "." in label else label
    return list(map(values.get, labels)) if len(set(values.values())) == len(values) else labels


def _lines(source: Source, rows: list[Line]) -> list[Line]:
    # As labels, a table's rows would all differ, and so would undo the clustering.
    do_repeat = len({row.text for row in rows}) < len(rows)  # so "North East" is one label
    for delimiter in set(DELIMITERS) - ({WHITESPACE} if do_repeat else set()):
        if all(len(split(row.text, delimiter)) > 1 for row in rows):
            raise source.error("it has several columns; choose one with --clusters FILE:COLUMN")
    return [Line(number, text.strip().strip('"')) for number, text in rows]


def _column(source: Source, rows: list[Line], column: str) -> list[Line]:
    headers = itertools.product(range(min(len(rows), SAMPLE_ROWS)), DELIMITERS)
    found = next(((at, d) for at, d in headers if column in split(rows[at].text, d)), None)
    if found is None:
        raise source.error(f"no header names a column {column!r}")
    rows, delimiter = rows[found[0] :], found[1]
    header, *body = (split(row.text, delimiter) for row in rows)
    if body and all(len(cells) == len(header) + 1 and cells[-1] for cells in body):
        header = ["", *header]  # R's write.table gives the row names no cell in the header
    for row, cells in zip(rows[1:], body, strict=True):
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise source.error(f"expected {len(header)} values, but found {len(cells)}", row.number)
    position = header.index(column)
    return [Line(row.number, cells[position]) for row, cells in zip(rows[1:], body, strict=True)]
