"""The Wald statistic with a sandwich covariance, from posterior draws alone.

With l_i the log-likelihood of observation or cluster i, the infinitesimal jackknife
(Giordano and Broderick, arXiv:2305.06466) gives the sampling covariance of the posterior
mean d::

    g_i = Cov(x, l_i), centred over i        V = n / (n - 1) sum g_i g_i'        W = d' V^-1 d

Here g_i is H times the slopes of l_i on x. That is the same if every draw has its l_i. If
only some have, the slopes come from those and H, whose error matters most, from all.

The work is done on z, the contrasts whitened by H. With a = V^-1 d / sqrt(W), u = a'z and
e_i the residual of l_i, a draw's influence on sqrt(W) is::

    u - sqrt(W) (u a'Vz - 1) - sqrt(W) n / (n - 1) u sum (a'g_i) e_i

through d, through H and through the slopes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.cross_moments import CrossMoments, LikelihoodSums
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from .long_run_variance import long_run_variance, spread_floor
from .nse import Error, least_variance
from .wald import Fit

_SINGULAR = 1e-10  # the least of `Sandwich.ratios`
_NUMBERS_AT_ONCE = 1 << 14  # a stack of all blocks would miss the cache, and double the memory


class Sandwich(NamedTuple):
    """The robust statistic, and what its Monte Carlo error is made of.

    Attributes
    ----------
    cov : ndarray
        V. Where it is singular, ``wald`` and all below are NaN.
    scores : ndarray, shape (df, clusters)
        The g_i, times sqrt(n / (n - 1)).
    ratios : ndarray
        The eigenvalues of H^-1 V, which are near 1 if the model is right and the prior weak.
    root_variances : (float, float)
        The Monte Carlo variance of sqrt(W), here and were it at the critical value.
    slope_variance : float
        The Monte Carlo variance that the slopes give to log sqrt(W).
    noise : float
        The share of V, in the tested direction, that is Monte Carlo noise in the slopes.
    noise_ratio : float
        That noise as a share of H, which is much the same in every direction.
    """

    cov: Floats
    scores: Floats
    ratios: Floats
    wald: float = math.nan
    root_variances: tuple[float, float] = math.nan, math.nan
    slope_variance: float = math.nan
    noise: float = math.nan
    noise_ratio: float = math.nan


def sandwich(window: Window, fit: Fit, critical_wald: float) -> Sandwich | None:
    """Return None while the log-likelihood has been taken too seldom."""
    root = np.linalg.cholesky(fit.cov * np.outer(fit.inverse_sd, fit.inverse_sd))
    whitener = np.linalg.inv(root) * fit.inverse_sd
    if (slopes := Slopes.fitted(window, whitener)) is None:
        return None
    clusters = slopes.values.shape[1]
    inflation = math.sqrt(clusters / (clusters - 1))
    white_scores = inflation * slopes.values
    white_cov = white_scores @ white_scores.T
    scores = root @ white_scores / fit.inverse_sd[:, np.newaxis]
    found = Sandwich(scores @ scores.T, scores, np.linalg.eigvalsh(white_cov).astype(float))
    if found.ratios[0] <= _SINGULAR * max(found.ratios[-1], 1.0):
        return found

    mean = whitener @ fit.mean
    direction = np.linalg.solve(white_cov, mean).astype(float)
    wald = float(direction @ mean)
    if wald < 1e-200:  # on the null any direction will do
        direction = np.ones(len(mean))
    direction /= math.sqrt(direction @ white_cov @ direction)

    pair = direction @ whitener, direction @ white_cov @ whitener
    by_cell = _through_moments(window.cells, fit, *pair) / fit.n_draws
    through_mean, through_cov = np.add.reduceat(by_cell, slopes.first_cells, axis=1)
    through_slopes, squares = slopes.errors(direction, inflation * direction @ white_scores)
    series = through_mean - np.sqrt([[wald], [critical_wald]]) * (through_cov + through_slopes)
    series = np.vstack([series, through_slopes, through_cov])
    variances, if_independent = long_run_variance(series, slopes.bounds)
    # The slopes' errors are products of draws, as H's are, and as correlated between blocks.
    stickiness = max(variances[-1] / if_independent[-1], 1.0) if if_independent[-1] else 1.0
    noise = float(inflation**2 * squares * stickiness)
    variances *= len(slopes.draws) / (len(slopes.draws) - 1)
    if len(slopes.bounds) > 2:
        floor = spread_floor(series * slopes.draws.sum(), slopes.draws, slopes.bounds)
        variances = np.maximum(variances, floor)
    here, at_critical, of_slopes, _ = variances.tolist()
    return found._replace(
        wald=wald,
        root_variances=(here, at_critical),
        slope_variance=of_slopes,
        noise=noise,
        noise_ratio=noise / float(direction @ direction),
    )


def robust_error(robust: Sandwich, plain: Fit, of_means: Floats, ess: tuple[float, float]) -> Error:
    """Return the error of the robust W. ``ess`` is that of a mean, and of a variance.

    Noise in the slopes adds to V, and so takes from W. Any noise in V also adds to W, by way of
    the inverse. V holds H twice. The whitened error E of H has, as a Wishart matrix does, a mean
    of E A E equal to (A + tr A) over the effective draws of a variance, and centring the draws
    shrinks H by one over those of a mean.
    """
    df, wald = len(plain.mean), robust.wald
    of_cov = (2 * df + 3) * wald + plain.wald * float((1 / robust.ratios).sum())
    of_slopes = 2 * (df + 1) * wald * robust.slope_variance
    whitened = of_means.mean() / robust.ratios
    second_order, of_sum = 2 * float(whitened @ whitened), float(whitened.sum())
    upward = of_sum + (of_cov / ess[1] + 2 * wald / ess[0] + of_slopes)
    downward = wald * robust.noise / (1 - min(robust.noise, 0.9))
    return Error(
        nse=math.sqrt(
            4 * wald * robust.root_variances[0] + second_order + (upward - downward) ** 2
        ),
        least=math.sqrt(second_order + of_sum**2),
        upward_bias=upward,
        downward_bias=downward,
        of_root=math.sqrt(max(*robust.root_variances, least_variance(int(plain.n_draws)))),
        of_means=of_means,
    )


def _through_moments(cells: Floats, fit: Fit, first: Floats, second: Floats) -> Floats:
    """Return each cell's sums of u and of u v - 1, for these combinations of x - d."""
    df, counts = len(fit.mean), cells[:, 0]
    gaps = cells[:, 1 : 1 + df] - fit.mean
    weights = np.outer(first, second)
    weights = weights + weights.T - np.diag(weights.diagonal())
    within = cells[:, 1 + df :] @ weights[np.tri(df, dtype=bool)]
    sums = counts * (gaps @ first)
    return np.array([sums, within + sums * (gaps @ second) - counts])


class _Blocks(NamedTuple):
    """The kept blocks, the draws that each stands for, and the window's cell where it starts."""

    moments: list[CrossMoments]
    draws: Floats
    bounds: Integers
    first_cells: Integers


class Slopes:
    """The weighted regression of each cluster's log-likelihood on the whitened contrasts z.

    A block weighs as much as all the draws in its steps, so that a change in how often the
    log-likelihood is taken favours no part of the run.

    Attributes
    ----------
    values : ndarray, shape (df, clusters)
        The slopes, centred over the clusters.
    draws, first_cells : ndarray
        For each block: the draws that it stands for, and the window's cell where it starts.
    bounds : ndarray
        Chain c has the blocks ``bounds[c]:bounds[c + 1]``.
    """

    def __init__(self, blocks: _Blocks, whitener: Floats) -> None:
        self._moments, self.draws, self.bounds, self.first_cells = blocks
        self._whitener = whitener
        self._shares = self.draws / self.draws.sum()
        self._weights = self._shares / [block.draws for block in self._moments]
        means = np.array([block.contrasts for block in self._moments])
        gaps = (means - self._shares @ means) @ whitener.T
        self._pulls = self._shares[:, np.newaxis] * gaps
        within = whitener @ np.array([block.squares for block in self._moments]) @ whitener.T
        between = self._pulls[:, :, np.newaxis] * gaps[:, np.newaxis]
        self._squares = self._weights[:, np.newaxis, np.newaxis] * within + between
        self._spread = self._squares.sum(axis=0)

    @classmethod
    def fitted(cls, window: Window, whitener: Floats) -> Slopes | None:
        """Return None if the draws that have a log-likelihood are too few for the regression."""
        blocks = _kept_blocks(window)
        if len(blocks.moments) < thresholds.FEWEST_BLOCKS // 2:
            return None
        slopes = cls(blocks, whitener)
        if np.linalg.eigvalsh(slopes._spread)[0] < thresholds.LEAST_SPREAD:
            return None
        slopes._fit()
        return slopes

    def errors(self, direction: Floats, weights: Floats) -> tuple[Floats, float]:
        """Split the error of ``direction @ values`` among the blocks.

        Returns each block's part as a sum over the clusters with these weights, and the sum
        of all the parts' squares.
        """
        combination = np.linalg.solve(self._spread, direction)
        own, pulls = combination @ self._whitener, self._pulls @ combination
        explained = combination @ self._squares
        sums, squares = np.empty(len(self.draws)), 0.0
        for some, terms, products in self._stacks():
            parts = self._weights[some, np.newaxis] * (own @ products)
            parts += pulls[some, np.newaxis] * (terms - self._centre)
            parts -= parts.mean(axis=1, keepdims=True) + explained[some] @ self.values
            sums[some], squares = parts @ weights, squares + float(np.vdot(parts, parts))
        return sums, squares

    def _fit(self) -> None:
        origin = self._moments[-1].terms  # the terms may be large and vary little
        self._centre, cov = origin.copy(), np.zeros(self._moments[0].products.shape)
        for some, terms, products in self._stacks():
            gaps = terms - origin
            self._centre += self._shares[some] @ gaps
            cov += self._whitener @ np.tensordot(self._weights[some], products, 1)
            cov += self._pulls[some].T @ gaps
        self.values: Floats = np.linalg.inv(self._spread) @ (cov - cov.mean(axis=1, keepdims=True))

    def _stacks(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield a few blocks at a time: their places, their mean terms and their products."""
        count = max(_NUMBERS_AT_ONCE // self._moments[0].products.size, 1)
        for start in range(0, len(self._moments), count):
            blocks = self._moments[some := slice(start, start + count)]
            yield some, np.array([b.terms for b in blocks]), np.array([b.products for b in blocks])


def _kept_blocks(window: Window) -> _Blocks:
    moments: list[CrossMoments] = []
    draws, bounds, first_cells = [], [0], []
    for number, chain in enumerate(window.chains):
        dropped, length = window.cut, window.lengths[number]
        own = {s: b for s, b in chain[LikelihoodSums].blocks.items() if dropped <= s < chain.steps}
        if own:
            moments += own.values()
            draws += (np.diff([*own, chain.steps]) * chain.walkers).tolist()
            bounds.append(len(moments))
            offsets = [0, *((step - dropped) // length for step in list(own)[1:])]
            first_cells += [int(window.bounds[number]) + offset for offset in offsets]
    return _Blocks(moments, np.array(draws, dtype=float), np.array(bounds), np.array(first_cells))
