"""The Welford update: running means and co-moments of the contrasts, block by block.

Some draws x of m contrasts are summed up in a *cell*, which is one row of numbers::

    n,    mean = sum(x) / n,    vech(M), where M = sum((x - mean)(x - mean)')

Here vech is the lower triangle, read row by row. Two cells a and b pool into one by::

    n = n_a + n_b,    d = mean_b - mean_a
    mean = mean_a + d n_b / n
    M = M_a + M_b + d d' n_a n_b / n

With n_b = 1 this is the update of Welford (1962, Technometrics 4, 419), and in general that of
Chan, Golub and LeVeque (1979, Stanford report STAN-CS-79-773). It never subtracts two large sums,
so a mean far from zero costs no accuracy.

A chain keeps a cell for each of a few hundred consecutive blocks, and not one for all, so that a
burn-in can be cut later and the blocks' scatter gives the Monte Carlo error.
"""

from __future__ import annotations

from typing import Self

import numpy as np

from bwald_stream._support.jit import Floats, Integers, inlined, kernel

from .base import Arrays, Buffered, Design, block_length, fill

BLOCKS = 512

_WALKER_BLOCKS = 16
_LINE = 8  # numbers in a cache line


def cell_size(df: int) -> int:
    return 1 + df + df * (df + 1) // 2


def cell_of(count: float, mean: Floats, cov: Floats) -> Floats:
    """Return the cell of so many draws, whose covariance has the divisor ``count``."""
    return np.concatenate([[count], mean, count * cov[np.tri(len(mean), dtype=bool)]])


def summarise(contrasts: Floats, rows: int, cell: Floats) -> None:
    """Write the moments of the first ``rows`` columns of ``contrasts`` to ``cell``."""
    _summarise(contrasts, rows, _scratch(len(contrasts), rows), cell)


class BlockTable(Buffered):
    """Cells for consecutive blocks of steps. When it fills, neighbours merge.

    Attributes
    ----------
    cells : ndarray, shape (capacity, lanes, cell size)
        With one lane, a cell pools all walkers. With more, each walker has its own.
    """

    name = "blocks"

    def __init__(self, design: Design, capacity: int, lanes: int) -> None:
        self._design = design
        size = 1 + 2 * design.df if design.is_diagonal else cell_size(design.df)
        self.cells = np.zeros((capacity, lanes, size))
        # In an array, so that the kernel moves it with the cells and Ctrl-C cannot part them.
        self._steps = np.zeros(1, dtype=np.int64)

    @classmethod
    def start(cls, design: Design) -> Self | None:
        return cls(design, design.blocks, 1)

    @property
    def steps(self) -> int:
        return int(self._steps[0])

    @property
    def block_length(self) -> int:
        """The steps in a full block."""
        return block_length(self.steps, len(self.cells))

    @property
    def filled(self) -> Floats:
        """The cells in use. The last block may be shorter than the others."""
        return self.cells[: -(-self.steps // self.block_length)]

    def absorb(self, contrasts: Floats, rows: range, first: int) -> None:
        if self._steps[0] != first:
            return
        _, lanes, size = self.cells.shape
        df, walkers, batch = self._design.df, self._design.walkers, self._design.batch
        scratch = _scratch(df, min(len(rows), batch) * walkers // lanes), np.empty(size)
        _absorb(self.cells, self._steps, contrasts, rows.start, len(rows), walkers, batch, *scratch)

    def copy(self) -> Self:
        twin = type(self)(self._design, *self.cells.shape[:2])
        filled = self.filled
        twin.cells[: len(filled)], twin._steps[0] = filled, self._steps[0]
        return twin

    def pack(self) -> Arrays:
        return {"cells": self.filled}

    def unpack(self, arrays: Arrays, steps: int) -> None:
        self._steps[0] = steps
        fill(self.pack(), arrays)


class WalkerBlocks(BlockTable):
    """A few coarse blocks for each walker of an ensemble."""

    name = "walker_blocks"

    @classmethod
    def start(cls, design: Design) -> Self | None:
        return cls(design, _WALKER_BLOCKS, design.walkers) if design.is_ensemble else None


def _scratch(df: int, rows: int) -> Floats:
    """Return room for `_moments`, whose rows all start at the same place in a cache line."""
    return np.empty((df, rows // _LINE * _LINE + 3 * _LINE))


@kernel(reorder_sums=True)
def _absorb(
    cells: Floats,
    counter: Integers,
    contrasts: Floats,
    start: int,
    steps: int,
    walkers: int,
    batch: int,
    centred: Floats,
    fresh: Floats,
) -> None:
    """Pool some steps into their blocks. When the table fills, pool its blocks in pairs."""
    capacity, lanes, size = cells.shape
    df = contrasts.shape[0]
    length = 1
    while counter[0] >= capacity * length:
        length *= 2
    stop = start + steps
    while start < stop:
        # Cutting at fixed places makes the rounding independent of how draws were chunked.
        take = min(stop - start, length, batch)
        for lane in range(lanes):
            count = take * walkers // lanes
            _moments(contrasts, start * walkers + lane, lanes, count, centred, fresh)
            _welford_update(cells[counter[0] // length, lane], fresh, df)
        start += take
        counter[0] += take
        if counter[0] == capacity * length:
            for block in range(1, capacity):
                for lane in range(lanes):
                    _welford_update(cells[block // 2, lane], cells[block, lane], df)
                    for entry in range(size):
                        cells[block, lane, entry] = 0.0
            length *= 2


@kernel(reorder_sums=True)
def _summarise(contrasts: Floats, rows: int, centred: Floats, cell: Floats) -> None:
    _moments(contrasts, 0, 1, rows, centred, cell)


@inlined
def _moments(
    contrasts: Floats, first: int, stride: int, count: int, centred: Floats, cell: Floats
) -> None:
    """Write the cell of ``count`` columns, ``stride`` apart, in two passes: means, then M."""
    cell[0] = count
    aligned = _LINE - int(np.int64(centred.ctypes.data)) // 8 % _LINE
    for i in range(contrasts.shape[0]):
        source, target = contrasts[i, first:], centred[i, aligned:]
        # Measuring from the first value keeps a constant's variance at exactly zero.
        origin = source[0]
        if stride == 1:
            for j in range(count):
                target[j] = source[j] - origin
        else:
            for j in range(count):
                target[j] = source[j * stride] - origin
        total = 0.0
        for j in range(count):
            total += target[j]
        shift = total / count
        for j in range(count):
            target[j] -= shift
        cell[1 + i] = origin + shift
    df = len(centred)
    if len(cell) > 1 + 2 * df or df == 1:
        _co_moments(centred, aligned, count, cell)
    else:
        for i in range(df):
            squares = 0.0
            for j in range(np.uint64(aligned), np.uint64(aligned + count)):
                squares += centred[i, j] * centred[i, j]
            cell[1 + df + i] = squares


@inlined
def _co_moments(centred: Floats, aligned: int, count: int, cell: Floats) -> None:
    """Fill the lower triangle in tiles of 2 by 4, which make 8 products of 6 loads."""
    df = centred.shape[0]
    last = df - 1
    for i in range(0, df, 2):
        upper, lower = centred[i], centred[min(i + 1, last)]
        for k in range(0, min(i + 2, df), 4):
            w, x = centred[k], centred[min(k + 1, last)]
            y, z = centred[min(k + 2, last)], centred[min(k + 3, last)]
            a = b = c = d = e = f = g = h = 0.0
            for j in range(np.uint64(aligned), np.uint64(aligned + count)):
                a, e = a + upper[j] * w[j], e + lower[j] * w[j]
                b, f = b + upper[j] * x[j], f + lower[j] * x[j]
                c, g = c + upper[j] * y[j], g + lower[j] * y[j]
                d, h = d + upper[j] * z[j], h + lower[j] * z[j]
            tile = (a, b, c, d, e, f, g, h)
            for entry in range(8):
                row, column = i + entry // 4, k + entry % 4
                if column <= row < df:
                    cell[1 + df + row * (row + 1) // 2 + column] = tile[entry]


@kernel()
def _welford_update(cell: Floats, other: Floats, df: int) -> None:
    """Pool ``other`` into ``cell``, by the formulas at the top of this file."""
    share = other[0] / (cell[0] + other[0])
    weight = cell[0] * share
    at, is_diagonal = 1 + df, len(cell) == 1 + 2 * df
    for i in range(df * is_diagonal):
        gap = other[1 + i] - cell[1 + i]
        cell[at + i] += other[at + i] + weight * gap * gap
    for i in range(df * (not is_diagonal)):
        gap = weight * (other[1 + i] - cell[1 + i])
        own, added = cell[at:], other[at:]
        for k in range(i + 1):
            own[k] += added[k] + gap * (other[1 + k] - cell[1 + k])
        at += i + 1
    for i in range(df):
        cell[1 + i] += share * (other[1 + i] - cell[1 + i])
    cell[0] += other[0]
