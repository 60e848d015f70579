"""The block table: moments of consecutive stretches of a chain.

A *cell* is one row of numbers: a count, then m means, then the m(m+1)/2 centred
co-moments, the lower triangle read row by row.
"""

from __future__ import annotations

import numpy as np

from .._jit import Floats, Integers, kernel


def cell_size(df: int) -> int:
    return 1 + df + df * (df + 1) // 2


class BlockTable:
    """Cells for consecutive blocks of steps. When it fills, neighbours merge.

    Attributes
    ----------
    cells : ndarray, shape (capacity, lanes, cell size)
        With one lane, a cell pools all walkers. With more, each walker has its own.
    """

    def __init__(self, cells: Floats, steps: int = 0) -> None:
        self.cells = cells
        # In an array, so that the kernel moves it with the cells and Ctrl-C cannot part them.
        self._steps = np.array([steps], dtype=np.int64)

    @classmethod
    def empty(cls, capacity: int, lanes: int, df: int) -> BlockTable:
        return cls(np.zeros((capacity, lanes, cell_size(df))))

    @property
    def steps(self) -> int:
        return int(self._steps[0])

    @property
    def block_length(self) -> int:
        """The steps in a full block: the least power of two that leaves the table room."""
        return 1 << (self.steps // len(self.cells)).bit_length()

    @property
    def filled(self) -> Floats:
        """The cells in use. The last block may be shorter than the others."""
        return self.cells[: -(-self.steps // self.block_length)]

    def absorb(self, contrasts: Floats, start: int, steps: int, walkers: int, segment: int) -> None:
        """Take in ``steps`` steps of ``contrasts``, from step ``start`` on."""
        _absorb(self.cells, self._steps, contrasts, start, steps, walkers, segment)

    def copy(self) -> BlockTable:
        return BlockTable(self.cells.copy(), self.steps)


@kernel()
def _absorb(
    cells: Floats,
    counter: Integers,
    contrasts: Floats,
    start: int,
    steps: int,
    walkers: int,
    segment: int,
) -> None:
    capacity, lanes, size = cells.shape
    df = contrasts.shape[0]
    # The padding keeps rows from landing on the same cache sets.
    centred = np.empty((df, min(steps, segment) * walkers // lanes + 8))
    fresh = np.empty(size)
    length = 1
    while counter[0] >= capacity * length:
        length *= 2
    stop = start + steps
    while start < stop:
        # Cutting at fixed places makes the rounding independent of how draws were chunked.
        take = min(stop - start, length, segment)
        for lane in range(lanes):
            count = take * walkers // lanes
            _centre(contrasts, start * walkers + lane, lanes, count, centred, fresh)
            _co_moments(centred, count, fresh)
            _combine(cells[counter[0] // length, lane], fresh, df)
        start += take
        counter[0] += take
        if counter[0] == capacity * length:
            for block in range(1, capacity):
                for lane in range(lanes):
                    source = cells[block, lane]
                    _combine(cells[block // 2, lane], source, df)
                    source[:] = 0.0
            length *= 2


@kernel(reorder_sums=True)
def _centre(
    contrasts: Floats, first: int, stride: int, count: int, centred: Floats, cell: Floats
) -> None:
    cell[0] = count
    for i in range(contrasts.shape[0]):
        source, target = contrasts[i, first:], centred[i]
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


@kernel(reorder_sums=True)
def _co_moments(centred: Floats, count: int, cell: Floats) -> None:
    df = centred.shape[0]
    at = 1 + df
    for i in range(df):
        k = 0
        while k + 4 <= i + 1:  # four products for each load of row i
            a = b = c = d = 0.0
            for j in range(count):
                value = centred[i, j]
                a += value * centred[k, j]
                b += value * centred[k + 1, j]
                c += value * centred[k + 2, j]
                d += value * centred[k + 3, j]
            cell[at + k], cell[at + k + 1], cell[at + k + 2], cell[at + k + 3] = a, b, c, d
            k += 4
        while k <= i:
            a = 0.0
            for j in range(count):
                a += centred[i, j] * centred[k, j]
            cell[at + k] = a
            k += 1
        at += i + 1


@kernel()
def _combine(cell: Floats, other: Floats, df: int) -> None:
    """Merge ``other`` into ``cell``, by the update of Chan, Golub and LeVeque."""
    share = other[0] / (cell[0] + other[0])
    weight = cell[0] * share
    at = 1 + df
    for i in range(df):
        gap = weight * (other[1 + i] - cell[1 + i])
        own, added = cell[at:], other[at:]
        for k in range(i + 1):
            own[k] += added[k] + gap * (other[1 + k] - cell[1 + k])
        at += i + 1
    for i in range(df):
        cell[1 + i] += share * (other[1 + i] - cell[1 + i])
    cell[0] += other[0]
