"""Pivot a long table, which has several rows for each draw, into a wide one."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwald_stream._support.jit import Floats, Integers

from .columns import Columns, ReadOptions
from .rows import Rows

# As pandas' melt, ggmcmc, tidybayes and bayestestR name them.
_VARIABLE = re.compile(r"\.?(?:variable|parameter|param|name|term)", re.IGNORECASE)
_VALUE = re.compile(r"(?:\.|iter_|iteration_)?value", re.IGNORECASE)
_UNNAMED_AXIS = re.compile(r".+_dim_[0-9]+")


class _Axis(NamedTuple):
    """A column that tells a draw's rows apart: its levels, and which each row has."""

    name: str
    levels: list[str]
    places: Integers


def looks_long(columns: Columns) -> bool:
    """Tell from the names alone, since the first rows may all belong to one variable."""
    names = columns.parameters
    return bool(columns.counters) and (
        _is_melted(names) or any(map(_UNNAMED_AXIS.fullmatch, names))
    )


def refuse_values_as_names(rows: Rows, columns: Columns, options: ReadOptions) -> None:
    """Say how to widen a table that was not, if a test calls for what a column lists."""
    for name in () if columns.named else filter(_VARIABLE.fullmatch, columns.parameters):
        labels = [] if rows.shape_of(name) else rows.labels(name)[0]
        for found in sorted(options.named([v for v in labels if v and isinstance(v, str)]))[:1]:
            raise rows.error(
                f"{found!r} is no column but a value in {name!r}, so the table is long. Give each "
                "parameter its own column, as pandas' pivot and R's pivot_wider do, or call the "
                "column of numbers 'value' and the one that counts the draws 'draw'"
            )


def widen(rows: Rows, columns: Columns, kept: Integers, draws: Integers) -> Rows | None:
    """Pivot if every draw has one row for each level of some columns. Else return None.

    ``draws`` numbers the draw of each of the ``kept`` rows.
    """
    is_melted = _is_melted(columns.parameters)
    # Without a chain column, what tells the rows apart may well be the chain.
    if not (columns.chain or columns.walker or is_melted):
        return None
    count = int(draws.max()) + 1
    candidates = [name for name in columns.parameters if name not in columns.named]
    balanced = [axis for name in candidates if (axis := _axis(rows, name, kept, draws, count))]
    axes, cells = list[_Axis](), draws
    for axis in sorted(balanced, key=lambda axis: not _VARIABLE.fullmatch(axis.name)):
        finer = cells * len(axis.levels) + axis.places
        if len(np.unique(finer)) == count * _size(axes) * len(axis.levels):
            axes, cells = [*axes, axis], finer
    if not axes or count * _size(axes) != len(kept):
        return None
    grid = kept[np.argsort(cells)].reshape(count, *(len(axis.levels) for axis in axes))
    sources: dict[str, tuple[str, Integers]] = {}
    variables: dict[str, list[list[str]]] = {}
    spent = {"", *(axis.name for axis in balanced)}
    for name in (name for name in rows.names if name not in spent):
        holds_all = is_melted and bool(_VALUE.fullmatch(name))
        values = rows.numbers([name])[name][grid]
        varying = [
            not np.array_equal(values, values.take([0] * size, axis), equal_nan=True)
            or (holds_all and axis == 1)
            for axis, size in enumerate(grid.shape[1:], 1)
        ]
        ranges = [range(len(a.levels) if v else 1) for a, v in zip(axes, varying, strict=True)]
        own = [a.levels for a, v in zip(axes, varying, strict=True) if v]
        for cell in itertools.product(*ranges):
            labels = [a.levels[i] for a, i, v in zip(axes, cell, varying, strict=True) if v]
            stem = labels.pop(0) if holds_all else name
            wide = f"{stem}[{','.join(labels)}]" if labels else stem
            if wide in sources:
                raise rows.error(f"two parameters of this long table are both {wide!r}; rename one")
            variables[stem] = own[holds_all:]
            sources[wide] = (name, np.moveaxis(grid, 0, -1)[cell])
    widened = _WideRows(rows, sources, count)
    widened.axes = variables
    return widened


def _is_melted(names: Sequence[str]) -> bool:
    return any(map(_VARIABLE.fullmatch, names)) and any(map(_VALUE.fullmatch, names))


def _size(axes: list[_Axis]) -> int:
    return math.prod(len(axis.levels) for axis in axes)


def _axis(rows: Rows, name: str, kept: Integers, draws: Integers, count: int) -> _Axis | None:
    """Return the column as an axis, if each draw has each of its levels equally often."""
    if rows.shape_of(name):
        return None
    labels, places = rows.labels(name)
    if None in labels or not 1 < len(labels) <= len(kept) // count:
        return None
    tally = np.bincount(draws * len(labels) + places[kept], minlength=count * len(labels))
    if tally.min() != tally.max():
        return None
    levels = [str(int(v) if isinstance(v, float) and v.is_integer() else v) for v in labels]
    return _Axis(name, levels, places[kept]) if len(set(levels)) == len(levels) else None


class _WideRows(Rows):
    """Each column is some rows of one of the long table's."""

    def __init__(self, long: Rows, sources: dict[str, tuple[str, Integers]], count: int) -> None:
        self.names = list(sources)
        self._long = long
        self._sources = sources
        self._count = count

    def __len__(self) -> int:
        return self._count

    def cells(self, name: str, rows: Integers | None = None) -> NDArray[Any]:
        return self._long.cells(*self._source(name, rows))

    def numbers(self, names: Sequence[str], rows: Integers | None = None) -> dict[str, Floats]:
        sources = {name: self._source(name, rows) for name in names}
        return {name: self._long.numbers([s], index)[s] for name, (s, index) in sources.items()}

    def labels(self, name: str) -> tuple[list[Any], Integers]:
        source, index = self._sources[name]
        labels, places = self._long.labels(source)
        return labels, places[index]

    def error(self, complaint: str, row: int | None = None, name: str = "") -> ValueError:
        if row is None:
            return self._long.error(complaint)
        source, index = self._sources[name]
        return self._long.error(complaint, int(index[row]), source)

    def _source(self, name: str, rows: Integers | None) -> tuple[str, Integers]:
        source, index = self._sources[name]
        return source, index if rows is None else index[rows]
