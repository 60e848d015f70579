"""Cross-moments of the contrasts with each cluster's log-likelihood, in coarse blocks."""

from __future__ import annotations

import copy
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np

from bwald_stream._support.jit import Floats

from .base import Arrays, Design, Piece, Unbuffered, block_length, fill

# Clusters, times one more than the restrictions: 100,000 for ten. In 32 blocks, 282 MB.
MOST_TERMS = 1_100_000

_NUMBERS_IN_TABLE = 1 << 22
_FEWEST_BLOCKS, _MOST_BLOCKS = 32, 128


class CrossMoments(NamedTuple):
    """The draws of one block at which the log-likelihood was taken.

    ``contrasts`` and ``terms`` are means. ``squares`` and ``products`` are the sums of the
    centred contrasts times themselves, and times the centred terms.
    """

    draws: float
    contrasts: Floats
    terms: Floats
    squares: Floats
    products: Floats

    @classmethod
    def of(cls, contrasts: Floats, terms: Floats) -> CrossMoments:
        """Summarise arrays of shape (df, draws) and (draws, clusters)."""
        x, term = contrasts.sum(axis=1) / len(terms), terms.sum(axis=0) / len(terms)
        centred = contrasts - x[:, np.newaxis]
        return cls(len(terms), x, term, centred @ centred.T, centred @ (terms - term))

    def joined(self, other: CrossMoments | None) -> CrossMoments:
        """Pool two blocks, by the update that `welford` sets out."""
        if other is None:
            return self
        share = other.draws / (self.draws + other.draws)
        x_gap, term_gap = other.contrasts - self.contrasts, other.terms - self.terms
        pull = (self.draws * share * x_gap)[:, np.newaxis]
        return CrossMoments(
            self.draws + other.draws,
            self.contrasts + share * x_gap,
            self.terms + share * term_gap,
            self.squares + other.squares + pull * x_gap,
            self.products + other.products + pull * term_gap,
        )


class LikelihoodSums(Unbuffered):
    """What the sandwich covariance and its Monte Carlo error need.

    Attributes
    ----------
    blocks : dict of int to CrossMoments
        By each block's first step. It is replaced and never changed, so copies share it.
    """

    name = "likelihood"

    def __init__(self, design: Design) -> None:
        self._design = design
        affordable = _NUMBERS_IN_TABLE // (design.clusters * (design.df + 1))
        self._capacity = min(_MOST_BLOCKS, 1 << max(affordable, _FEWEST_BLOCKS).bit_length() - 1)
        self._steps = 0
        self.blocks: dict[int, CrossMoments] = {}

    @classmethod
    def start(cls, design: Design) -> Self | None:
        return cls(design) if design.clusters else None

    def absorb(self, piece: Piece, rows: range, first: int) -> None:
        end, walkers = first + len(rows), self._design.walkers
        length = block_length(end, self._capacity)
        has_grown = length != block_length(self._steps, self._capacity)
        if not (piece.likelihood_rows or has_grown):
            return
        blocks = self._coarsened(length) if has_grown else dict(self.blocks)
        taken = np.array(piece.likelihood_rows, dtype=np.int64)
        where = taken + (first - rows.start)
        low, high = where.searchsorted([max(first, self._steps), end]).tolist()
        contrasts = piece.contrasts.reshape(self._design.df, -1, walkers)
        for step, run in groupby((where[low:high] // length * length).tolist()):
            start, low = low, low + len(list(run))
            own = contrasts[:, taken[start:low]].reshape(len(contrasts), -1)
            moments = CrossMoments.of(own, piece.log_likelihoods[start * walkers : low * walkers])
            blocks[step] = moments.joined(blocks.get(step))
        self.blocks, self._steps = blocks, end

    def copy(self) -> Self:
        return copy.copy(self)

    def pack(self) -> Arrays:
        arrays = self._room(len(self.blocks))
        for place, (first, moments) in enumerate(self.blocks.items()):
            values: tuple[float | Floats, ...] = first, *moments
            for array, value in zip(arrays.values(), values, strict=True):
                array[place] = value
        return arrays

    def unpack(self, arrays: Arrays, steps: int) -> None:
        if arrays["products"].shape != (len(arrays["first"]), *self._room(0)["products"].shape[1:]):
            raise ValueError("the log-likelihood's sums do not fit the header")
        fill(room := self._room(len(arrays["first"])), arrays)
        self.blocks = {
            int(first): CrossMoments(*moments)
            for first, *moments in zip(*room.values(), strict=True)
        }
        self._steps = steps

    def _coarsened(self, length: int) -> dict[int, CrossMoments]:
        blocks: dict[int, CrossMoments] = {}
        for step, moments in self.blocks.items():
            first = step // length * length
            blocks[first] = moments.joined(blocks.get(first))
        return blocks

    def _room(self, blocks: int) -> Arrays:
        df, clusters = self._design.df, self._design.clusters
        shapes = (), (), (df,), (clusters,), (df, df), (df, clusters)
        keys = "first", *CrossMoments._fields
        return {key: np.empty((blocks, *shape)) for key, shape in zip(keys, shapes, strict=True)}
