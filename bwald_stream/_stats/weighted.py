"""Moments of weighted draws, and their Monte Carlo errors.

With weights w that sum to 1, a weighted mean errs by Σ wᵢψᵢ, where ψ is a draw's influence on it.
For independent draws that has the variance Σ wᵢ²ψᵢ², and for a Markov chain the long-run variance
of the series. Their order cannot prove that draws are independent, so the larger counts.

A nested sampler's weights are random too (Higson et al., arXiv:1703.09701). With nᵢ live points,
step i errs by 1/nᵢ in the log of every later weight, which adds Σᵢ (Σ_{j>i} wⱼψⱼ)² / nᵢ².
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwald_stream._accumulators.welford import cell_of
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers, kernel

from .long_run_variance import long_run_variance, spread_floor
from .nse import Rows, tested_direction
from .wald import Fit, fit

_BLOCKS = 2048  # in all chains, which fixes the variance of independent draws to 3%
_NUMBERS_IN_SLAB = 1 << 15


class Run(NamedTuple):
    """One chain, ensemble or nested run. ``values`` has a column for each draw, step by step."""

    values: Floats
    weights: Floats
    log_likelihood: Floats | None = None
    walkers: int = 1


class WeightedDraws:
    """Some runs, side by side.

    Attributes
    ----------
    values, weights : ndarray
        The weights sum to 1. Nested samples are in order of their likelihood.
    shrinkage : ndarray or None
        One over each draw's live points, if all the runs are a nested sampler's.
    description : str
        What a result says of them, once that is known.
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        nested = list(filter(None, map(_as_nested, runs)))
        self.shrinkage, self.description = None, ""
        if len(nested) == len(runs):
            runs, self.shrinkage = [run for run, _ in nested], joined([s for _, s in nested])
        self.values, weights = joined([r.values for r in runs]), joined([r.weights for r in runs])
        self.weights: Floats = weights / weights.sum()
        self.values = np.ascontiguousarray(self.values)
        self._heaviest = int(weights.argmax())
        steps = 1 if self.is_nested else -(-len(weights) // (_BLOCKS * runs[0].walkers))
        ends = np.cumsum([0, *(len(run.weights) for run in runs)])
        starts = [
            np.arange(*own, steps * run.walkers)
            for own, run in zip(pairwise(ends), runs, strict=True)
        ]
        self._edges: Integers = np.concatenate([*starts, ends[-1:]])
        self._bounds: Integers = np.cumsum([0, *map(len, starts)], dtype=np.int64)
        self._masses: Floats = np.add.reduceat(self.weights, self._edges[:-1])

    @property
    def is_nested(self) -> bool:
        return self.shrinkage is not None

    @cached_property
    def kish(self) -> float:
        """Kish's effective sample size, 1 / Σ w²."""
        return 1 / float(self.weights @ self.weights)

    def means(self, values: Floats) -> Floats:
        """Measure from one draw, which keeps a constant exact."""
        origin = values[:, self._heaviest].astype(np.float64)
        return np.asarray(origin + self.sums(values, origin)[0].sum(axis=1))

    def moments(self, null_values: Floats) -> Fit:
        """Fit the first rows: d = Σ w x, and H = Σ w (x - d)(x - d)'."""
        values, count = self.values[: (df := len(null_values))], len(self.weights)
        mean, cov, size = self.means(values), np.zeros((df, df)), _NUMBERS_IN_SLAB // df
        for start in range(0, count, size):
            gaps = values[:, start : start + size] - mean[:, np.newaxis]
            cov += (gaps * self.weights[start : start + size]) @ gaps.T
        return fit(cell_of(count, mean, cov)[np.newaxis], null_values)

    def sums(self, values: Floats, centres: Floats) -> Floats:
        """Return Σ w (x - c) and Σ w (x - c)² in each block: shape (2, rows, blocks)."""
        sums = np.empty((2, len(values), len(self._masses)))
        _sums(np.ascontiguousarray(values), self.weights, centres, self._edges, sums)
        return sums

    def variances(self, series: Floats) -> Floats:
        """Return the Monte Carlo variance of each row's total over the blocks, which must be 0."""
        if self.shrinkage is not None:
            runs = np.split(series[:, ::-1], len(self.weights) - self._bounds[-2:0:-1], axis=1)
            later = joined([run.cumsum(axis=1) - run for run in runs])[:, ::-1]
            return np.asarray((series**2).sum(axis=1) + later**2 @ self.shrinkage**2)
        variances: Floats = long_run_variance(series, self._bounds).max(axis=0)
        if len(self._bounds) > 2:
            with np.errstate(all="ignore"):  # one chain may have all the weight
                return np.fmax(
                    variances,
                    np.nan_to_num(spread_floor(series, self._masses, self._bounds), posinf=0),
                )
        return variances

    def errors(self, moments: Fit, critical_wald: float) -> Rows:
        """Return the Monte Carlo variances of the `Rows`, but for that of the distances."""
        values, direction = self.values[: len(moments.mean)], tested_direction(moments)
        scales = moments.inverse_sd[:, np.newaxis]
        own = self.sums(values, moments.mean) * [scales, scales**2]
        along = self.sums((direction @ values)[np.newaxis], direction[np.newaxis] @ moments.mean)
        means, squares = np.concatenate([own, along], axis=1)
        squares -= self._masses
        root, first, second = math.sqrt(moments.wald), means[-1], squares[-1]
        influence = root * (2 * first - root * second)
        critical = first - math.sqrt(critical_wald) / 2 * second
        return Rows.of(self.variances(np.vstack([means, squares, 0 * first, influence, critical])))

    def marginals(self, values: NDArray[Any]) -> tuple[Floats, Floats, Floats]:
        """Return each row's mean, its variance, and the Monte Carlo variance of that mean."""
        gaps, squares = self.sums(values, mean := self.means(values))
        return mean, squares.sum(axis=1), self.variances(gaps)

    def sides(self, values: Floats) -> Floats:
        """Return the shares of each row above zero and below it, which are 1 only if all is."""
        totals = np.zeros((3, len(values)))
        _sides(values, self.weights, totals)
        return np.asarray(totals[:2] / totals.sum(axis=0))

    def resample(self, count: int) -> Floats:
        """Return draws of equal weight, from evenly spaced places in the total of the weights."""
        places = self.weights.cumsum().searchsorted((np.arange(count) + 0.5) / count)
        return self.values[:, places]

    def pareto_shape(self) -> float:
        """Fit a generalised Pareto distribution to the largest weights, and return its k.

        The tail and the prior are those of Vehtari et al. (arXiv:1507.02646), and the estimator
        that of Zhang and Stephens (2009, Technometrics 51:316). A tail of ties gives NaN.
        """
        count = len(self.weights)
        size = math.ceil(min(count / 5, 3 * math.sqrt(count)))
        if size < thresholds.FEWEST_BLOCKS:
            return math.nan
        top = np.sort(np.partition(self.weights, -size - 1)[-size - 1 :])
        excess, points = top[1:] - top[0], 30 + math.isqrt(size)
        if not (quartile := excess[int(size / 4 + 0.5) - 1]) > 1e-100 * excess[-1]:
            return math.nan
        grid = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
        shapes = np.log1p(-np.outer(grid, excess)).mean(axis=1)
        profile = size * (np.log(-grid / shapes) - shapes - 1)
        best = np.average(grid, weights=np.exp(profile - profile.max()))
        return float((np.log1p(-best * excess).sum() + 5) / (size + 10))


def joined(parts: Sequence[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def distinct_points(runs: Sequence[Run], rows: slice | list[int]) -> tuple[Floats, Floats]:
    """Return each point once, with the weight of all its copies. These ``rows`` tell points apart.

    A point takes the place of a random copy. That keeps any order that the draws have, where the
    first copy would bring the heavy points to the front.
    """
    values, weights = joined([run.values for run in runs]), joined([run.weights for run in runs])
    shuffled = np.random.default_rng(0).permutation(len(weights))
    keys = np.ascontiguousarray(values[rows].T[shuffled])
    points = keys.view((np.void, keys.shape[1] * keys.itemsize)).ravel()
    _, chosen, owners = np.unique(points, return_index=True, return_inverse=True)
    order = np.argsort(places := shuffled[chosen])
    totals = np.bincount(owners, weights[shuffled]).astype(np.float64)
    return values[:, places[order]], totals[order]


def _as_nested(run: Run) -> tuple[Run, Floats] | None:
    """Return a nested sampler's run in order, with its shrinkage, or None for any other."""
    values, weights, heights, walkers = run
    if walkers > 1 or len(weights) < thresholds.FEWEST_SHARES:
        return None
    if heights is not None and np.isfinite(heights).all():
        rises = np.diff(heights)
        if np.sum(rises > 0) > thresholds.MOSTLY_RISING * np.count_nonzero(rises):
            order = np.argsort(heights, kind="stable")
            volumes = (np.log(weights) - heights)[order]
            return Run(values[:, order], weights[order]), _shares_of_rest(volumes)
    if weights[0] > thresholds.NEGLIGIBLE_WEIGHT * (peak := weights.max()):
        return None
    path = np.abs(np.diff(weights)).sum()
    if path > min(thresholds.HUMPS * peak, thresholds.SHRINKAGE * weights.sum()):
        return None
    bulk = weights > thresholds.NEGLIGIBLE_WEIGHT * peak
    jumps = np.diff(values[:, bulk]).var(axis=1)
    if not (jumps > 2 * (1 - thresholds.UNRELATED) * values[:, bulk].var(axis=1)).any():
        return None
    # The log weight falls by 1/n, less the rise of the log-likelihood.
    falls = -np.diff(np.log(weights[bulk]))
    return run, np.maximum(
        np.quantile(falls, thresholds.STEEPEST_FALL), _shares_of_rest(np.log(weights))
    )


def _shares_of_rest(logs: Floats) -> Floats:
    """Return each point's share of all that remains. For its prior volume, w/L, that is 1/n."""
    return np.asarray(np.exp(logs - np.logaddexp.accumulate(logs[::-1])[::-1]))


@kernel(reorder_sums=True)
def _sums(values: Floats, weights: Floats, centres: Floats, edges: Integers, sums: Floats) -> None:
    for block in range(len(edges) - 1):
        own = weights[edges[block] : edges[block + 1]]
        for row in range(len(values)):
            draws, centre = values[row, edges[block] : edges[block + 1]], centres[row]
            first = second = 0.0
            for draw in range(len(own)):
                gap = draws[draw] - centre
                first += own[draw] * gap
                second += own[draw] * gap * gap
            sums[0, row, block], sums[1, row, block] = first, second


@kernel(reorder_sums=True)
def _sides(values: Floats, weights: Floats, totals: Floats) -> None:
    for row in range(len(values)):
        draws = values[row]
        above = below = on = 0.0
        for draw in range(len(weights)):
            above += weights[draw] * (draws[draw] > 0)
            below += weights[draw] * (draws[draw] < 0)
            on += weights[draw] * (draws[draw] == 0)
        totals[0, row], totals[1, row], totals[2, row] = above, below, on
