"""What a chain's transitions did: how many diverged, and how long it stood still."""

from __future__ import annotations

import copy
from collections import Counter
from typing import NamedTuple, Self

import numpy as np

from bwald_stream._support.jit import Floats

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


class _Tally(NamedTuple):
    steps: int
    moves: int
    last_move: int
    last: Floats
    longest: dict[int, int]  # by the first step of the block in which the hold began


class Holds(Buffered):
    """Stretches of a plain chain in which no contrast changes, as after rejected proposals."""

    name = "holds"

    def __init__(self, design: Design) -> None:
        self._tally = _Tally(0, 0, 0, np.full(design.df, np.nan), {})  # replaced, never changed

    @classmethod
    def start(cls, design: Design) -> Self | None:
        return None if design.is_ensemble else cls(design)

    @property
    def count(self) -> int:
        """The holds so far, those of one step too."""
        return self._tally.moves

    @property
    def steps(self) -> int:
        return self._tally.steps

    def longest_since(self, step: int) -> int:
        """Return the steps in the longest hold that began at ``step`` or later."""
        return max((n for first, n in self._tally.longest.items() if first >= step), default=1)

    def absorb(self, contrasts: Floats, rows: range, first: int) -> None:
        before = self._tally
        if before.steps != first:
            return
        x = contrasts[:, rows.start : rows.stop]
        end, longest = first + len(rows), before.longest
        moved = np.empty(len(rows), dtype=np.bool_)
        moved[0] = x[:, 0].tolist() != before.last.tolist()
        np.not_equal(x[0, 1:], x[0, :-1], out=moved[1:])
        moves, last_move = int(np.count_nonzero(moved)), end - 1
        if len(x) > 1 and moves < len(rows):
            moved[1:] |= (x[1:, 1:] != x[1:, :-1]).any(axis=0)
            moves = int(np.count_nonzero(moved))
        length = block_length(end, _HOLD_BLOCKS)
        if moves < len(rows) or (longest and length > block_length(before.steps, _HOLD_BLOCKS)):
            starts = np.append(before.last_move, first + np.flatnonzero(moved))
            table = np.zeros(_HOLD_BLOCKS, dtype=np.int64)
            np.maximum.at(table, starts // length, np.diff(starts, append=end))
            for step, held in longest.items():
                table[step // length] = max(table[step // length], held)
            longest = {block * length: n for block, n in enumerate(table.tolist()) if n > 1}
            last_move = int(starts[-1])
        self._tally = _Tally(end, before.moves + moves, last_move, x[:, -1].copy(), longest)

    def copy(self) -> Self:
        return copy.copy(self)

    def pack(self) -> Arrays:
        _, moves, last_move, last, longest = self._tally
        return {
            "moves": np.array([moves, last_move], dtype=np.float64),
            "last": last,
            "longest": np.array(list(longest.items()), dtype=np.float64).reshape(-1, 2),
        }

    def unpack(self, arrays: Arrays, steps: int) -> None:
        last = self._tally.last.copy()
        if not arrays:  # none were counted, so take every step so far as a move
            self._tally = _Tally(steps, steps, max(steps - 1, 0), last, {})
            return
        last[...] = arrays["last"]
        fill({"moves": (counts := np.empty(2))}, arrays)
        longest = {int(first): int(held) for first, held in arrays["longest"].tolist()}
        if not all(0 <= step <= steps for step in (*counts, *longest)):
            raise ValueError("its holds do not fit the header")
        self._tally = _Tally(steps, int(counts[0]), int(counts[1]), last, longest)
