"""What a chain's transitions did: how many diverged, and how long it stood still."""

from __future__ import annotations

import copy
from collections import Counter
from typing import Self

import numpy as np

from bwald_stream._support.jit import Floats, Integers, kernel

from .base import Arrays, Buffered, Design, Piece, Unbuffered, block_length, fill
from .welford import BLOCKS

_HOLD_BLOCKS = 32


class Divergences(Unbuffered):
    """Divergent transitions, by the blocks of the moments, so that a burn-in cuts both alike.

    Attributes
    ----------
    is_known : bool
        Whether the sampler has ever said if a transition diverged.
    """

    name = "divergences"

    def __init__(self) -> None:
        self.is_known = False
        self._steps = 0
        self._by_first_step: Counter[int] = Counter()  # replaced, never changed

    @classmethod
    def start(cls, design: Design) -> Self:
        return cls()

    @property
    def mark(self) -> tuple[bool, int]:
        """Changes whenever the counts do."""
        return self.is_known, self._steps

    def since(self, step: int) -> int:
        return sum(count for first, count in self._by_first_step.items() if first >= step)

    def absorb(self, piece: Piece, rows: range, first: int) -> None:
        if (flags := piece.stats.diverging) is None:
            return
        self.is_known = True
        rows, end = piece.in_chunk(rows), first + len(rows)
        if not len(where := (flags[rows.start : rows.stop] > 0).nonzero()[0]):
            return
        where = where + first
        if len(where := where[where >= self._steps]):
            length = block_length(end, BLOCKS)
            counts = Counter((where // length * length).tolist())
            for step, count in self._by_first_step.items():
                counts[step // length * length] += count
            self._by_first_step, self._steps = counts, end

    def copy(self) -> Self:
        return copy.copy(self)

    def pack(self) -> Arrays:
        counts = np.array(sorted(self._by_first_step.items()), dtype=np.float64).reshape(-1, 2)
        return {"counts": counts, "is_known": np.array(float(self.is_known))}

    def unpack(self, arrays: Arrays, steps: int) -> None:
        self._by_first_step = Counter({int(a): int(b) for a, b in arrays["counts"].tolist()})
        self.is_known, self._steps = bool(arrays["is_known"]), steps


class Holds(Buffered):
    """Stretches of a plain chain in which no contrast changes, as after rejected proposals."""

    name = "holds"

    def __init__(self, design: Design) -> None:
        # The steps, the moves and the step of the latest; then for each block, the longest hold
        # that began in it. In an array, so that Ctrl-C cannot part them.
        self._tally = np.zeros(3 + _HOLD_BLOCKS, dtype=np.int64)
        self._last = np.full(design.df, np.nan)

    @classmethod
    def start(cls, design: Design) -> Self | None:
        return None if design.is_ensemble else cls(design)

    @property
    def steps(self) -> int:
        return int(self._tally[0])

    @property
    def count(self) -> int:
        """The holds so far, those of one step too."""
        return int(self._tally[1])

    def longest_since(self, step: int) -> int:
        """Return the steps in the longest hold that began at ``step`` or later."""
        first = -(-step // block_length(self.steps, _HOLD_BLOCKS))
        return int(self._tally[3 + first :].max(initial=1))

    def absorb(self, contrasts: Floats, rows: range, first: int) -> None:
        if self._tally[0] == first:
            _count_holds(contrasts, rows.start, len(rows), self._tally, self._last)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._tally, twin._last = self._tally.copy(), self._last.copy()
        return twin

    def pack(self) -> Arrays:
        blocks = np.flatnonzero(self._tally[3:] > 1)
        firsts = blocks * block_length(self.steps, _HOLD_BLOCKS)
        return {
            "moves": self._tally[1:3].astype(np.float64),
            "last": self._last,
            "longest": np.column_stack([firsts, self._tally[3 + blocks]]).astype(np.float64),
        }

    def unpack(self, arrays: Arrays, steps: int) -> None:
        if not arrays:  # none were counted, so take every step so far as a move
            self._tally[:3] = steps, steps, max(steps - 1, 0)
            return
        self._last[...] = arrays["last"]
        fill({"moves": (counts := np.empty(2))}, arrays)
        longest = {int(first): int(held) for first, held in arrays["longest"].tolist()}
        if not all(0 <= step <= steps for step in (*counts, *longest)):
            raise ValueError("its holds do not fit the header")
        self._tally[:3] = steps, *counts
        for first, held in longest.items():
            self._tally[3 + first // block_length(steps, _HOLD_BLOCKS)] = held


@kernel()
def _count_holds(contrasts: Floats, start: int, steps: int, tally: Integers, last: Floats) -> None:
    first, moves, began, longest = tally[0], tally[1], tally[2], tally[3:]
    shift = 0
    while first >> shift >= len(longest):
        shift += 1
    while (first + steps) >> shift >= len(longest):
        for block in range(1, len(longest)):
            longest[block // 2] = max(longest[block // 2], longest[block])
            longest[block] = 0
        shift += 1
    # If the first contrast never repeats, any earlier hold ends by the second step, and every step
    # after that is a move. This loop is far quicker than the next.
    leading, repeats = contrasts[0, start:], 0
    for step in range(steps - 1):
        repeats += leading[step] == leading[step + 1]
    examined = steps if repeats else min(steps, 2)
    for step in range(examined):
        for i in range(len(last)):
            if contrasts[i, start + step] != (contrasts[i, start + step - 1] if step else last[i]):
                if first + step - began > 1:
                    longest[began >> shift] = max(longest[began >> shift], first + step - began)
                moves, began = moves + 1, first + step
                break
    if examined < steps:
        moves, began = moves + steps - examined, first + steps - 1
    longest[began >> shift] = max(longest[began >> shift], first + steps - began)
    for i in range(len(last)):
        last[i] = contrasts[i, start + steps - 1]
    tally[0], tally[1], tally[2] = first + steps, moves, began
