"""How many draws of each block lie above the null, and how many below."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from bwald_stream._support.jit import Floats, Integers, kernel

from .base import Arrays, Buffered, Design, block_length
from .thinned import Thinned


class SideCounts(Buffered):
    """Counts for the same blocks as the moments, so that a burn-in cuts both alike.

    Attributes
    ----------
    counts : ndarray, shape (blocks, 2, df)
        NaN for steps that came from a checkpoint which had none. A draw at the null is in neither.
    """

    name = "sides"

    def __init__(self, design: Design) -> None:
        self._design = design
        self.counts: Any = np.zeros((design.blocks, 2, design.df), dtype=np.float32)
        self._steps = np.zeros(1, dtype=np.int64)  # in an array, for the kernel to move

    @classmethod
    def start(cls, design: Design) -> Self | None:
        return None if design.is_diagonal else cls(design)

    def absorb(self, contrasts: Floats, rows: range, first: int) -> None:
        if self._steps[0] == first:
            _count(self.counts, self._steps, contrasts, rows.start, len(rows), self._design.walkers)

    def recount(self, sample: Thinned, steps: int) -> None:
        """Count the steps of an older checkpoint, if its sample still has every draw of them."""
        if steps and sample.stride == 1 and sample.walkers == self._design.walkers:
            contrasts = sample.kept(0, steps, 1)[: self._design.df].reshape(self._design.df, -1)
            if not np.isnan(contrasts).any():
                self.counts[...], self._steps[0] = 0, 0
                self.absorb(np.ascontiguousarray(contrasts), range(steps), 0)

    def copy(self) -> Self:
        twin = type(self)(self._design)
        twin.counts[...], twin._steps[0] = self.counts, self._steps[0]
        return twin

    def pack(self) -> Arrays:
        steps = int(self._steps[0])
        return {"counts": self.counts[: -(-steps // block_length(steps, len(self.counts)))]}

    def unpack(self, arrays: Arrays, steps: int) -> None:
        self._steps[0] = steps
        filled = self.pack()["counts"]
        if arrays and arrays["counts"].shape != filled.shape:
            raise ValueError("its counts of draws above the null do not fit the header")
        filled[...] = arrays["counts"] if arrays else np.nan


@kernel()
def _count(
    counts: Floats, counter: Integers, contrasts: Floats, start: int, steps: int, walkers: int
) -> None:
    capacity, _, df = counts.shape
    length, stop = 1, start + steps
    while counter[0] >= capacity * length:
        length *= 2
    while start < stop:
        take, block = min(stop - start, length - counter[0] % length), counter[0] // length
        for i in range(df):
            values = contrasts[i, start * walkers :]
            above = below = 0
            for j in range(take * walkers):
                above, below = above + (values[j] > 0), below + (values[j] < 0)
            counts[block, 0, i] += above
            counts[block, 1, i] += below
        start += take
        counter[0] += take
        if counter[0] == capacity * length:
            for block in range(1, capacity):
                for side in range(2):
                    for i in range(df):
                        counts[block // 2, side, i] += counts[block, side, i]
                        counts[block, side, i] = 0
            length *= 2
