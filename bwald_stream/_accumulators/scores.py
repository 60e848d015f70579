"""Block sums of normal scores and tail indicators, for an ESS beyond the thinned sample's size.

Ranks are unknown until a run ends, so a draw is scored against fixed quantiles. Those of a run's
start would not last. Each *epoch*, from step 2^k to 2^(k+1), therefore takes its quantiles from the
epoch before. The latest two are kept, which cover at least the later half of the run.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from bwald_stream._support.jit import Floats, Integers, kernel

from .base import Accumulator, Arrays, Buffered, Design, Piece, Unbuffered
from .thinned import Thinned

# The quantiles' levels. Scores in so many bins keep 97% of a normal's variance.
_LEVELS = np.array([0.01, 0.05, 0.12, 0.22, 0.35, 0.5, 0.65, 0.78, 0.88, 0.95, 0.99])
_LOW_TAIL, _HIGH_TAIL = 1, 9
# Whole numbers, so that their sums do not depend on how the draws were chunked.
_SCORES = np.round(8 * special.ndtri((np.append(0, _LEVELS) + np.append(_LEVELS, 1)) / 2))

_BLOCKS, _BLOCKS_IF_WIDE, _WIDE = 256, 64, 1_024


class Epoch(NamedTuple):
    """The steps from ``start`` to twice that, in blocks.

    Attributes
    ----------
    quantiles : ndarray, shape (rows, levels)
    counts : ndarray, shape (blocks,)
        The draws that have been scored.
    sums : ndarray, shape (4, rows, blocks)
        Those of the scores, of lying at or below each tail's quantile, and of the squared scores.
    """

    start: int
    quantiles: Floats
    counts: Floats
    sums: Floats

    @property
    def block_length(self) -> int:
        return max(self.start // len(self.counts), 1)


class Scores(Accumulator):
    """The two latest epochs, and some evenly spaced draws to give the next its quantiles."""

    def __init__(self, design: Design, rows: int) -> None:
        self._walkers, self._rows = design.walkers, rows
        self._blocks = _BLOCKS if rows <= _WIDE else _BLOCKS_IF_WIDE
        # By the time that the sample is first thinned, one epoch has been scored.
        self._first = design.sampled // 4
        self._steps = np.zeros(1, dtype=np.int64)  # in an array, for the kernel to move
        self._draws = np.empty((rows, 0))
        self._epochs: tuple[Epoch, ...] = ()

    def since(self, step: int) -> Iterator[tuple[Epoch, Integers]]:
        """Yield each epoch that has several blocks from ``step`` on, and those blocks."""
        for epoch in self._epochs:
            firsts = epoch.start + epoch.block_length * np.arange(self._blocks)
            if len(blocks := np.flatnonzero((firsts >= step) & (epoch.counts > 0))) > 1:
                yield epoch, blocks

    def join(self, sample: Thinned, steps: int) -> None:
        """Begin in the middle of a run, with quantiles from the later half of its sample."""
        self._steps[0] = steps
        if steps > self._first:
            later = sample.kept(steps // 2, steps, sample.stride)[: self._rows]
            later = later.reshape(self._rows, -1)
            self._draws = later[:, np.arange(self._blocks) * later.shape[1] // self._blocks].copy()
            self._begin(1 << (steps - 1).bit_length() - 1)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._steps, twin._draws = self._steps.copy(), self._draws.copy()
        latest = [e._replace(counts=e.counts.copy(), sums=e.sums.copy()) for e in self._epochs[-1:]]
        twin._epochs = (*self._epochs[:-1], *latest)
        return twin

    def pack(self) -> Arrays:
        arrays = {"draws": self._draws}
        for number, epoch in enumerate(self._epochs):
            arrays |= {f"{number}/{key}": np.asarray(v) for key, v in epoch._asdict().items()}
            arrays[f"{number}/start"] = np.array(float(epoch.start))
        return arrays

    def unpack(self, arrays: Arrays, steps: int) -> None:
        self._steps[0], width = steps, self._blocks * (steps > self._first)
        numbers = [number for number in "01" if f"{number}/start" in arrays]
        self._epochs = tuple(self._empty(int(arrays[f"{number}/start"])) for number in numbers)
        self._draws = np.empty((self._rows, width))
        latest = self._epochs[-1].start if self._epochs else 0
        if latest != (width and 1 << (steps - 1).bit_length() - 1):
            raise ValueError("its scores do not fit the header")
        for key, target in self.pack().items():
            if arrays[key].shape != target.shape:
                raise ValueError("its scores do not fit the header")
            target[...] = arrays[key]

    def _add(self, values: Floats, rows: range, first: int) -> None:
        while (step := int(self._steps[0])) < first + len(rows):
            if step < self._first:
                self._steps[0] = min(self._first, first + len(rows))
                continue
            start = 1 << step.bit_length() - 1
            if not self._epochs or self._epochs[-1].start != start:
                self._begin(start)
            own = rows[step - first : 2 * start - first]
            source = values, own.start, len(own), self._walkers
            _absorb(*source, self._steps, *self._epochs[-1], self._draws, _SCORES)

    def _begin(self, start: int) -> None:
        epoch = self._empty(start)
        if self._draws.size:
            epoch.quantiles[...] = np.sort(self._draws)[:, (_LEVELS * self._blocks).astype(int)]
        else:
            self._draws = np.full((self._rows, self._blocks), np.nan)
        self._epochs = (*self._epochs[-1:], epoch)

    def _empty(self, start: int) -> Epoch:
        sums: Floats = np.zeros((4, self._rows, self._blocks), dtype=np.float32)
        quantiles = np.full((self._rows, len(_LEVELS)), np.nan)
        return Epoch(start, quantiles, np.zeros(self._blocks), sums)


class ContrastScores(Scores, Buffered):
    """Those of the contrasts, or of a summary's quantities."""

    name = "scores"

    @classmethod
    def start(cls, design: Design) -> Self | None:
        return cls(design, design.df) if design.is_ranked else None

    def absorb(self, contrasts: Floats, rows: range, first: int) -> None:
        self._add(contrasts, rows, first)


class ParameterScores(Scores, Unbuffered):
    """Those of the parameters that a test watches."""

    name = "parameter_scores"

    @classmethod
    def start(cls, design: Design) -> Self | None:
        return cls(design, design.watched) if design.is_ranked and design.watched else None

    def absorb(self, piece: Piece, rows: range, first: int) -> None:
        values = np.empty((self._rows, len(rows), self._walkers))
        if first + len(rows) > self._first:
            piece.watched.pick(piece.draws, piece.in_chunk(rows), values)
        self._add(values.reshape(self._rows, -1), range(len(rows)), first)


@kernel()
def _absorb(
    values: Floats,
    row_of_first: int,
    steps: int,
    walkers: int,
    counter: Integers,
    start: int,
    quantiles: Floats,
    counts: Floats,
    sums: Floats,
    draws: Floats,
    scores: Floats,
) -> None:
    """Add some steps that lie within the epoch from ``start``."""
    blocks, first = len(counts), counter[0] - start
    length, origin = max(start // blocks, 1), (row_of_first - first) * walkers
    has_quantiles = False
    for row in range(len(quantiles)):
        own, knots = values[row], quantiles[row]
        for place in range(-(-first * blocks // start), -(-(first + steps) * blocks // start)):
            draws[row, place] = own[origin + place * start // blocks * walkers + place % walkers]
        if np.isnan(knots[0]):
            continue
        has_quantiles = True
        for block in range(first // length, (first + steps - 1) // length + 1):
            begin, end = max(block * length, first), min((block + 1) * length, first + steps)
            total = low = high = squares = 0.0
            for value in own[origin + begin * walkers : origin + end * walkers]:
                above = 0
                for level in range(len(_LEVELS)):
                    above += value > knots[level]
                total, squares = total + scores[above], squares + scores[above] ** 2
                low, high = low + (above <= _LOW_TAIL), high + (above <= _HIGH_TAIL)
            sums[0, row, block] += total
            sums[1, row, block] += low
            sums[2, row, block] += high
            sums[3, row, block] += squares
    for step in range(first, first + steps * has_quantiles):
        counts[step // length] += walkers
    counter[0] += steps
