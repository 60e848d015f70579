"""Decide which problems a run has, other than a transient or disagreeing lanes."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bwald_stream._accumulators.chain import Window
from bwald_stream._stats.long_run_variance import coarsen, long_run_variance
from bwald_stream._stats.nse import Rows, name_moment
from bwald_stream._stats.wald import Fit
from bwald_stream._support.jit import Floats

from . import problems
from .problems import Problem

FEWEST_STEPS = 50

# Effective draws.
FEWEST_FOR_MEAN = 400
_FEWEST_FOR_VARIANCE = 200
_FEWEST_IN_LANE = 16
_FEWEST_FOR_RESTRICTION = 10  # with fewer, the first-order bias of T is not the whole of it
_FEWEST_IN_BATCHES = 300  # less than for a mean, because this estimate is noisy
_BATCHES = 32
_SLIGHT = 0.1  # a lopsidedness that chance can give
_STICKY = 10  # draws for each effective one
# A random walk shows fewer effective draws than these, however long it runs.
_SETTLED, _SETTLED_IN_LANE = 17, 3
_LONG_RUN = 1_000  # steps
_WILD_SHARE = 0.1
_FEWEST_FOR_TAILS, _FEWEST_LATER_BLOCKS = 500, 64


class EffectiveDraws(NamedTuple):
    """The ESS of the mean and of the variance of each contrast, and last of their direction."""

    means: list[float]
    variances: list[float]


class _Need(NamedTuple):
    moment: str
    contrast: int
    ess: float
    required: float
    reason: str = ""

    @classmethod
    def of_least(cls, moment: str, ess: list[float], required: float, reason: str = "") -> "_Need":
        return cls(moment, ess.index(min(ess)), min(ess), required, reason)

    def growth(self) -> float:
        return self.required / self.ess


def degeneracy(fit: Fit, window: Window, labels: tuple[str, ...]) -> list[Problem]:
    """Explain a covariance that cannot be inverted."""
    df = len(labels)
    if fit.n_draws <= max(FEWEST_STEPS, 2 * df):
        return [problems.too_few_draws(int(fit.n_draws))]
    found = []
    largest = np.abs(window.cells[:, 1 : 1 + df]).max(axis=0)
    varies = np.ptp(window.cells[:, 1 : 1 + df], axis=0) > 0
    is_tiny = varies & (largest < 1e-120)
    constants = np.flatnonzero((fit.inverse_sd == 0) & ~is_tiny)
    if constants.size:
        found.append(problems.constant([labels[i] for i in constants]))
    found += [
        problems.underflow(labels[i]) for i in np.flatnonzero((fit.inverse_sd == 0) & is_tiny)
    ]
    if fit.relation.any():
        involved = np.flatnonzero(np.abs(fit.relation) > 1e-3 * np.abs(fit.relation).max())
        found.append(problems.singular([labels[i] for i in involved]))
    return found


def shortage(
    ess: EffectiveDraws, series: Rows, window: Window, labels: tuple[str, ...]
) -> tuple[float, Problem | None]:
    """Return the factor by which the run must grow before its NSE can be trusted."""
    lanes, for_size = window.lanes, _FEWEST_FOR_RESTRICTION * (len(labels) + 1)
    needs = [
        _Need.of_least("mean", ess.means, max(FEWEST_FOR_MEAN, for_size)),
        _Need.of_least("variance", ess.variances, max(_FEWEST_FOR_VARIANCE, for_size)),
    ]
    if FEWEST_FOR_MEAN < ess.means[-1] < 2 * FEWEST_FOR_MEAN:
        in_batches = _ess_of_long_batches(series.means[-1], window)
        needs.append(_Need("mean", len(labels), in_batches, _FEWEST_IN_BATCHES, " in long batches"))
    # A sticky chain that has yet to visit its long tail seems to mix faster than it does.
    skew = _lopsidedness(series) if window.counts.sum() > _STICKY * min(ess.means) else 0.0
    if skew > _SLIGHT:
        needed = FEWEST_FOR_MEAN * (1 + 2 * skew)
        needs.append(_Need.of_least("mean", ess.means, needed, " for a skewed posterior"))
    if lanes > 1:
        # Many short lanes add up to a large ESS before any has crossed the posterior.
        reason = f" for {lanes} {'walkers' if lanes > len(window.chains) else 'chains'}"
        needed = round(_FEWEST_IN_LANE * (1 + 4 * skew**2)) * lanes
        needs.append(_Need.of_least("mean", ess.means, needed, reason))
    worst = max(needs, key=_Need.growth)
    growth = max(worst.growth(), FEWEST_STEPS / window.steps)
    if growth <= 1:
        return growth, None
    if growth > worst.growth():
        complaint = f"{window.steps} steps are too few to judge; run longer"
        return growth, Problem("too-few-draws", complaint)
    quantity = name_moment(worst.moment, worst.contrast, labels)
    is_shown = worst.moment == "mean" and worst.ess in ess.means[:-1]  # as the result's ESS
    return growth, problems.too_few_effective(
        quantity, worst.ess, worst.required, worst.reason, is_shown=is_shown
    )


def _lopsidedness(series: Rows) -> float:
    """Return the largest squared correlation between blocks' means and variances.

    A normal posterior has none.
    """
    means, variances = series.means, series.variances
    scales = np.einsum("ij,ij->i", means, means) * np.einsum("ij,ij->i", variances, variances)
    return float((np.einsum("ij,ij->i", means, variances) ** 2 / (scales + 1e-300)).max())


def _ess_of_long_batches(sums: Floats, window: Window) -> float:
    """Look for a faint slow component, which drowns in the noise of short blocks.

    Long batches are too noisy to give the NSE, but they can hold back a stop until the run
    is long enough for the short blocks to show that component too.
    """
    batches, bounds = coarsen(sums[np.newaxis], window.bounds, -(-len(sums) // _BATCHES))
    return float(window.counts.sum() ** 2 / max(long_run_variance(batches, bounds)[0, 0], 1.0))


def wandering(ess: EffectiveDraws, window: Window, labels: tuple[str, ...]) -> Problem | None:
    """Tell of a mean that has hardly gained effective draws, as in a random walk."""
    steps = min(chain.steps for chain in window.chains)
    slowest = min(range(len(labels)), key=ess.means.__getitem__)
    if steps >= _LONG_RUN and ess.means[slowest] < _SETTLED + _SETTLED_IN_LANE * window.lanes:
        return problems.wandering(name_moment("mean", slowest, labels), steps)
    return None


def wild_variance(
    ess: EffectiveDraws, series: Rows, window: Window, labels: tuple[str, ...]
) -> Problem | None:
    """Tell of a variance that rests on a few draws, even in the later half of the run."""
    worst = min(range(len(labels)), key=ess.variances.__getitem__)
    is_variance_alone = ess.variances[worst] < _FEWEST_FOR_VARIANCE < ess.means[worst]
    if not is_variance_alone or window.counts.sum() < _FEWEST_FOR_TAILS:
        return None
    squares = series.variances[worst] + window.counts
    halves = [squares[(start + stop) // 2 : stop] for start, stop in pairwise(window.bounds)]
    later = np.concatenate(halves)
    if len(later) >= _FEWEST_LATER_BLOCKS and later.max() > _WILD_SHARE * later.sum():
        return problems.heavy_tails(
            name_moment("variance", worst, labels), squares.max() / squares.sum()
        )
    return None
