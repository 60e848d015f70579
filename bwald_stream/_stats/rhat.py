"""Rank-normalised split R-hat, and the series whose ESS is the bulk's and the tails'.

They need no moments to exist. See Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021,
arXiv:1903.08008). For many chains R-hat is nested, after Margossian et al. (arXiv:2110.13017).
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers, inlined, kernel

from .long_run_variance import long_run_variance

TAILS = 0.05, 0.95


class Ranked(NamedTuple):
    """Some rows of draws, by their ranks.

    Attributes
    ----------
    ordered : ndarray, shape (rows, draws)
    series : ndarray, shape (4, rows, draws)
        Less their means: the normal scores, the indicators of lying at or below each of `TAILS`,
        and the normal scores of the distances from the median.
    """

    ordered: Floats
    series: Floats

    @classmethod
    def of(cls, values: Floats) -> Ranked:
        rows, count = values.shape
        values, ordered = np.ascontiguousarray(values), np.empty(values.shape)
        series, places = np.empty((4, rows, count)), (np.array(TAILS) * (count - 1)).astype(int)
        scratch = np.empty(count), np.empty(count, dtype=np.int64)
        _rank(values, np.argsort(values), _blom_scores(count), places, ordered, series, *scratch)
        series -= series.mean(axis=2, keepdims=True)
        return cls(ordered, series)


def normal_scores(values: Floats) -> Floats:
    """Replace each row's value of rank r among n by Blom's score, Φ⁻¹((r - 3/8) / (n + 1/4))."""
    return np.asarray(Ranked.of(values).series[0])


def effective_size(series: Floats, bounds: Integers) -> Floats:
    """Return n times each centred row's variance over its long-run variance. A constant has n."""
    correlated, independent = long_run_variance(series.reshape(-1, series.shape[-1]), bounds)
    ratios = np.divide(independent, correlated, out=np.ones(len(correlated)), where=correlated > 0)
    return np.asarray(series.shape[-1] * ratios.reshape(series.shape[:-1]))


def superchains(chains: int) -> Integers:
    """Give each chain the number of the group as part of which R-hat sees it.

    A healthy R-hat² is about 1 + 2 / (the ESS of one chain), which short chains keep high however
    many they are. So many chains are pooled in a few groups.
    """
    groups = chains if chains < thresholds.MANY_CHAINS else thresholds.SUPERCHAINS
    return np.arange(chains) * groups // chains


class Halves(NamedTuple):
    """The first and second halves of some groups of lanes.

    Attributes
    ----------
    starts : ndarray
        The column at which each lane's halves begin.
    order, firsts : ndarray
        These, sorted by the half of a group that they belong to, and where each such half begins.
    sizes : ndarray
        The draws in each.
    """

    starts: Integers
    order: Integers
    firsts: Integers
    sizes: Floats

    @classmethod
    def of(cls, bounds: Integers, groups: Integers, counts: Floats | None = None) -> Halves:
        """Split lanes whose columns are single draws, or else blocks of ``counts`` draws."""
        starts = np.column_stack([bounds[:-1], (bounds[:-1] + bounds[1:]) // 2]).ravel()
        is_filled = np.diff(starts, append=bounds[-1]) > 0
        halves = (2 * groups[:, np.newaxis] + [0, 1]).ravel()[is_filled]
        order = np.argsort(halves, kind="stable")
        firsts = np.flatnonzero(np.diff(halves[order], prepend=-1))
        sizes = np.add.reduceat(
            np.ones(bounds[-1]) if counts is None else counts, starts[is_filled]
        )
        return cls(starts[is_filled], order, firsts, np.add.reduceat(sizes[order], firsts))

    def spread(self, sums: Floats, variances: Floats) -> Floats:
        """Return B / V: the variance of the halves' means over that of the draws within them.

        ``sums`` has centred columns, and ``variances`` is that of each row's draws.
        """
        count, halves = self.sizes.sum(), len(self.sizes)
        of_lanes = np.add.reduceat(sums, self.starts, axis=-1)
        totals = np.add.reduceat(of_lanes[..., self.order], self.firsts, axis=-1)
        between = totals**2 @ (1 / self.sizes) / count
        within = np.maximum(variances - between, 1e-12 * variances + 1e-300)
        return np.asarray(between / within * halves / max(halves - 1, 1) * (1 - halves / count))


def split_rhat(spread: Floats, length: Floats | float) -> Floats:
    """Return R-hat = sqrt(1 - 1/n + B / V), for halves of n draws and their `Halves.spread`."""
    return np.asarray(np.sqrt(1 - 1 / length + spread))


def variances_of(series: Floats) -> Floats:
    return np.asarray(np.einsum("...i,...i->...", series, series) / series.shape[-1])


@functools.lru_cache(maxsize=1)  # slab after slab asks for the same
def _blom_scores(count: int) -> Floats:
    """Return the score of each rank, and of each that lies halfway between two."""
    return np.asarray(special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4)))


@kernel()
def _rank(
    values: Floats,
    order: Integers,
    by_half_rank: Floats,
    places: Integers,
    ordered: Floats,
    series: Floats,
    distances: Floats,
    by_distance: Integers,
) -> None:
    count = values.shape[1]
    for row in range(values.shape[0]):
        own, rising = values[row], ordered[row]
        for place in range(count):
            rising[place] = own[order[row, place]]
        _score(rising, order[row], by_half_rank, series[0, row])
        for tail in range(2):
            quantile, indicator = rising[places[tail]], series[1 + tail, row]
            for draw in range(count):
                indicator[draw] = own[draw] <= quantile
        # Walking outward from the median sorts the distances too.
        median = (rising[(count - 1) // 2] + rising[count // 2]) / 2
        below, above = count // 2 - 1, count // 2
        for place in range(count):
            down = median - rising[below] if below >= 0 else np.inf
            up = rising[above] - median if above < count else np.inf
            is_below = down < up
            distances[place] = down if is_below else up
            by_distance[place] = order[row, below if is_below else above]
            below, above = below - is_below, above + (not is_below)
        _score(distances, by_distance, by_half_rank, series[3, row])


@inlined
def _score(rising: Floats, origins: Integers, by_half_rank: Floats, scores: Floats) -> None:
    """Give tied values the score of their average rank."""
    first = 0
    for last in range(len(rising)):
        if last + 1 == len(rising) or rising[last + 1] != rising[last]:
            for tied in range(first, last + 1):
                scores[origins[tied]] = by_half_rank[first + last]
            first = last + 1
