"""Each watched quantity's R-hat and bulk and tail ESS, which `Converged` waits for.

While the thinned sample holds every draw, they are its own. Later it still gives them for whatever
mixes so slowly that thinning has lost nothing. For the rest, the block sums of the scores do.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.scores import ContrastScores, ParameterScores, Scores
from bwald_stream._stats.convergence import Convergence, autocorrelation_times
from bwald_stream._stats.long_run_variance import long_run_variance
from bwald_stream._stats.quantiles import quantiles
from bwald_stream._stats.rhat import (
    Halves,
    Ranked,
    effective_size,
    split_rhat,
    superchains,
    variances_of,
)
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from . import untested
from .problems import Diagnosis
from .sample import Sample


class Thinned(NamedTuple):
    """What the sample shows of some quantities, with a column for each.

    Attributes
    ----------
    ess, lane_ess : ndarray
        For the bulk and each tail: the ESS, and what it would be if walkers were independent.
    spread : ndarray
        `Halves.spread` of the normal scores, and of the folded ones.
    quantiles : ndarray
        The ends of the central interval, and then the outer quartiles.
    """

    ess: Floats
    lane_ess: Floats
    spread: Floats
    quantiles: Floats

    @classmethod
    def of(cls, sample: Sample, slabs: Iterable[Floats]) -> Thinned:
        halves, tail, parts = sample.once(_halves), sample.binding.options.alpha / 2, []
        for values in slabs:
            ordered, series = Ranked.of(values)
            variances, ess = variances_of(series), effective_size(series[:3], sample.bounds)
            own = ess
            if len(sample.owners) > len(np.unique(sample.owners)):
                own = ess / _dependence(series[:3], variances[:3], ess, sample)
            spread = halves.spread(series, variances)[[0, 3]]
            if sample.owners[-1] + 1 >= thresholds.MANY_CHAINS:
                spread = np.maximum(spread, _unpooled(series, variances, own, sample))
            ends = quantiles(ordered, [tail, 1 - tail, 0.25, 0.75]).T
            parts.append((own, ess, spread, ends))
        return cls(*map(np.hstack, zip(*parts, strict=True)))


def of_test(run: Diagnosis, sample: Sample) -> Convergence | None:
    """Measure the contrasts, and the other parameters that can be judged."""
    if len(sample) < thresholds.FEWEST_BLOCKS:
        return None
    window, labels, watched = run.analysis.window, sample.binding.labels, sample.binding.watched
    rows, constants = sample.once(_others)
    found = [whole_run(sample.once(_of_contrasts), sample, window, ContrastScores)]
    if len(rows):
        found.append(whole_run(sample.once(_of_others), sample, window, ParameterScores, rows))
    seen = len(rows) + constants
    scope = f"the tested quantities and {seen:,} of {watched.untested:,} other parameters"
    rhat, bulk, tail = np.hstack(found)
    return Convergence(
        lambda row: labels[row] if row < len(labels) else watched.label(rows[row - len(labels)]),
        rhat,
        bulk,
        tail,
        "every parameter" if seen == watched.untested else scope,
    )


def whole_run(
    thinned: Thinned,
    sample: Sample,
    window: Window,
    kind: type[Scores],
    rows: Integers | None = None,
    exact_spread: Floats | None = None,
) -> Floats:
    """Return R-hat and the bulk and tail ESS of these rows of the scores, as three rows.

    Where the blocks give a greater ESS, thinning has made the halves' means that much noisier, so
    their spread is scaled down: unless it is more than that noise, and so shows in the sample.
    ``exact_spread`` is that of the draws themselves, if it is known.
    """
    ess, spread, halves = thinned.ess, thinned.spread, sample.once(_halves)
    count, free = window.counts.sum(), max(len(halves.sizes) - 1, 1)
    lengths = np.full(spread.shape, halves.sizes.mean())
    epochs = [each for chain in window.chains for each in chain[kind].since(window.cut)]
    if count > len(sample) and sum(len(blocks) for _, blocks in epochs) >= thresholds.BATCHES:
        rows = np.arange(ess.shape[1]) if rows is None else rows
        by_chance = special.chdtri(free, thresholds.RHAT_CHANCE / len(rows)) / free
        is_noise = spread * _for_spread(ess) < by_chance * len(halves.sizes)
        is_known = thinned.lane_ess <= thresholds.MOST_OF_SAMPLE * len(sample)
        unthinned = ess
        if window.has_walkers:  # its blocks add the walkers, and so are few effective draws
            unthinned, is_known = _unthinned(thinned, sample, count)
        if not is_known.all():
            unthinned = np.where(is_known, unthinned, count / autocorrelation_times(epochs, rows))
        ess = np.where(is_noise[[0, 1, 1]] & np.isfinite(unthinned), unthinned, ess)
        gains = np.maximum(_for_spread(ess) / _for_spread(thinned.ess), 1)
        spread, lengths = spread / gains, np.where(gains > 1, count / len(halves.sizes), lengths)
        if exact_spread is not None:
            spread[0] = np.where(gains[0] > 1, exact_spread, spread[0])
    return np.array([split_rhat(spread, lengths).max(axis=0), ess[0], ess[1:].min(axis=0)])


def _for_spread(ess: Floats) -> Floats:
    """Return the bulk's ESS for the scores, and the tails' for the folded ones."""
    return np.array([ess[0], ess[1:].min(axis=0)])


def _halves(sample: Sample) -> Halves:
    """Split each chain. An ensemble's walkers are not independent, so they stay together."""
    return Halves.of(sample.bounds, superchains(sample.owners[-1] + 1)[sample.owners])


def _single_halves(sample: Sample) -> Halves:
    return Halves.of(sample.bounds, sample.owners)


def _unpooled(series: Floats, variances: Floats, ess: Floats, sample: Sample) -> Floats:
    """Return the spread of single chains, where it is far more than their shortness explains.

    Pooling would hide one odd chain, or odd chains that every group has its share of.
    """
    single, pooled = sample.once(_single_halves), sample.once(_halves)
    spread = single.spread(series[::3], variances[::3])
    is_odd = spread * ess.min(axis=0) > thresholds.UNPOOLED * len(single.sizes)
    # `split_rhat` will be given the length of the pooled halves.
    return np.where(is_odd, spread - 1 / single.sizes.mean() + 1 / pooled.sizes.mean(), 0.0)


def _dependence(series: Floats, variances: Floats, lane_ess: Floats, sample: Sample) -> Floats:
    """Return the factor by which walkers that move together raise a mean's variance.

    It shows in each chain's sums over its walkers. Those are only m effective draws, so Geyer's
    estimate has a relative error of sqrt(8 / m), and counts only if it stands clear of that.
    """
    firsts = np.flatnonzero(np.diff(sample.owners, prepend=-1))
    chains = np.split(series, sample.bounds[firsts[1:]], axis=-1)
    walkers = np.diff(firsts, append=len(sample.owners)).tolist()
    rows = math.prod(variances.shape)
    sums = [own.reshape(rows, n, -1).sum(axis=1) for own, n in zip(chains, walkers, strict=True)]
    bounds = np.cumsum([0, *(own.shape[1] for own in sums)], dtype=np.int64)
    errors = long_run_variance(np.hstack(sums), bounds)[0].reshape(variances.shape)
    ratios = errors * lane_ess / (len(sample) ** 2 * np.where(variances > 0, variances, np.inf))
    noise = np.sqrt(8 * len(sample.owners) / lane_ess)
    return np.where(ratios > 1 + thresholds.WALKERS_TOGETHER * noise, ratios, 1.0)


def _unthinned(thinned: Thinned, sample: Sample, count: float) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the ESS of all an ensemble's draws, and where the sample is correlated enough for it.

    If correlations fall geometrically, and τ' is that of every k-th step, then
    τ = coth(arcoth(τ') / k). A reversible chain's is no longer.
    """
    times = len(sample) / thinned.lane_ess
    is_known = times > 1 + thresholds.SIGNIFICANT * math.sqrt(8 / len(sample))
    rates = np.tanh(np.arctanh(1 / np.where(is_known, times, np.inf)) / sample.stride)
    others = max(count / (len(sample) * sample.stride), 1)  # the sample may lack some walkers
    return count * rates / (1 + others * (thinned.lane_ess / thinned.ess - 1)), is_known


def _of_contrasts(sample: Sample) -> Thinned:
    return Thinned.of(sample, [sample.contrasts])


def _others(sample: Sample) -> tuple[Integers, int]:
    """Return the rows of the untested parameters to measure, and the count of constant ones.

    That leaves counters and what is not finite. One that stands elsewhere in each lane is stuck.
    """
    rows, constants = [untested.judged(sample)], 0
    rest = np.setdiff1d(np.flatnonzero(sample.binding.watched.is_untested), rows[0])
    for values in sample.slabs(rest):
        with np.errstate(all="ignore"):
            jitter = thresholds.JITTER * np.abs(values).max(axis=1, keepdims=True).clip(1e-3)
            firsts = np.repeat(values[:, sample.bounds[:-1]], np.diff(sample.bounds), axis=1)
            is_still = (np.abs(values - firsts) < jitter).all(axis=1)
            is_constant = (np.abs(values - values[:, :1]) < jitter).all(axis=1)
        rows.append(rest[: len(values)][is_still & ~is_constant])
        constants, rest = constants + int(is_constant.sum()), rest[len(values) :]
    return np.concatenate(rows), constants


def _of_others(sample: Sample) -> Thinned:
    return Thinned.of(sample, sample.slabs(sample.once(_others)[0]))
