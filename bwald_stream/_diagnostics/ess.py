"""``too-few-draws``: the effective draws that the NSE needs, and why a run may never get them."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwald_stream._accumulators.chain import Window
from bwald_stream._stats.analysis import Analysis
from bwald_stream._stats.long_run_variance import coarsen, long_run_variance
from bwald_stream._stats.nse import EffectiveDraws, Rows, name_moment
from bwald_stream._stats.rhat import normal_scores
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .problems import Diagnosis, Problem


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


def with_ess(run: Diagnosis, ess: EffectiveDraws, series: Rows) -> Diagnosis:
    """Add the growth that the run needs, and if it needs any, the problem and its cause."""
    window, labels = run.analysis.window, run.analysis.binding.labels
    growth, shortage = _shortage(ess, series, run.analysis)
    run = run._replace(growth=growth)
    if shortage is None:
        return run
    if cause := _wild_variance(ess, series, window, labels):
        # Wild draws look like a transient, but no burn-in would help.
        run = run._replace(problems=tuple(p for p in run.problems if p.code != "drift"))
    elif not run.problems:
        cause = _wandering(ess, window, labels)
    return run.plus(cause, shortage)


def too_few_lags(adaptive_variance: float, analysis: Analysis) -> Problem | None:
    """Compare a fixed-lag NSE with the one that the chain's own lags give."""
    options, nse = analysis.binding.options, analysis.error.nse
    if not math.sqrt(adaptive_variance) > thresholds.TOO_FEW_LAGS * nse > 0:
        return None
    other_cause = ", or the error of the mean, which it omits, matters" * (options.nse == "paper")
    return Problem(
        "too-few-lags",
        f"the adaptive NSE is {math.sqrt(adaptive_variance) / nse:.1f} times this one: "
        f'{options.lags} lags are too few for this chain{other_cause}; use nse="adaptive"',
    )


def _shortage(
    ess: EffectiveDraws, series: Rows, analysis: Analysis
) -> tuple[float, Problem | None]:
    """Return the factor by which the run must grow before its NSE can be trusted."""
    window, labels = analysis.window, analysis.binding.labels
    for_size = thresholds.ESS_FOR_RESTRICTION * (len(labels) + 1)
    needs = [
        _Need.of_least("mean", ess.means, max(thresholds.ESS_FOR_MEAN, for_size)),
        _Need.of_least("variance", ess.variances, max(thresholds.ESS_FOR_VARIANCE, for_size)),
    ]
    if thresholds.ESS_FOR_MEAN < ess.means[-1] < 2 * thresholds.ESS_FOR_MEAN:
        in_batches = ess_of_long_batches(series.means[-1], window)
        needs.append(
            _Need("mean", len(labels), in_batches, thresholds.ESS_IN_BATCHES, " in long batches")
        )
    # A sticky chain that has yet to visit its long tail seems to mix faster than it does.
    skew = _lopsidedness(series) if analysis.n_draws > thresholds.STICKY * min(ess.means) else 0.0
    if skew > thresholds.SLIGHT_SKEW:
        needed = thresholds.ESS_FOR_MEAN * (1 + thresholds.SKEW_FOR_MEAN * skew)
        needs.append(_Need.of_least("mean", ess.means, needed, " for a skewed posterior"))
    if window.lanes > 1:
        needed, reason = needed_for_lanes(series.means, window, min(ess.means), skew)
        needs.append(_Need.of_least("mean", ess.means, needed, reason))
    worst = max(needs, key=_Need.growth)
    growth = max(worst.growth(), fewest_steps(window) / window.steps)
    if growth <= 1:
        return growth, None
    if growth > worst.growth():
        complaint = f"{window.steps} steps are too few to judge; run longer"
        return growth, Problem("too-few-draws", complaint)
    quantity = name_moment(worst.moment, worst.contrast, labels)
    # The ESS is quoted only if the result shows the same, or the two would seem to conflict.
    if worst.moment == "mean" and worst.ess in ess.means[:-1]:
        lack = f"an ESS of {worst.ess:,.0f}, and the NSE needs {worst.required:,.0f}"
    else:
        lack = f"{int(100 * worst.ess / worst.required)}% of the effective draws that the NSE needs"
    return growth, Problem("too-few-draws", f"{quantity} has {lack}{worst.reason}; run longer")


def fewest_steps(window: Window) -> int:
    return thresholds.FEWEST_BLOCKS if window.has_many_chains else thresholds.FEWEST_DRAWS


def needed_for_lanes(
    means: Floats, window: Window, ess: float, skew: float = 0.0
) -> tuple[int, str]:
    """Return the effective draws that so many lanes need, and that reason in words.

    Many short lanes add up to a large ESS before any has crossed the posterior.
    """
    lanes, caution = window.lanes, 1 + thresholds.SKEW_FOR_LANE * skew**2
    reason = f" for {lanes:,} {'walkers' if lanes > len(window.chains) else 'chains'}"
    needed = round(thresholds.ESS_FOR_LANE * caution) * lanes
    # Short chains may all stop short of a long tail, which their spread would not show.
    may_be_short = (
        window.has_many_chains and not window.has_walkers and skew <= thresholds.SLIGHT_SKEW
    )
    if ess >= needed or not may_be_short:
        return needed, reason
    if _remember_their_starts(means, window):
        return needed, f"{reason}, which have not forgotten where each began"
    return thresholds.ESS_FOR_SHORT_CHAIN * lanes, reason


def _remember_their_starts(means: Floats, window: Window) -> bool:
    """Tell whether chains that began high end high, as when each stays in its mode."""
    starts, stops = window.bounds[:-1], window.bounds[1:]
    totals, quarters = np.insert(means.cumsum(axis=1), 0, 0, axis=1), (stops - starts + 3) // 4
    first = normal_scores(totals[:, starts + quarters] - totals[:, starts])
    last = normal_scores(totals[:, stops] - totals[:, stops - quarters])
    return bool((first * last).sum(axis=1).max() > thresholds.REMEMBERED * math.sqrt(len(starts)))


def _lopsidedness(series: Rows) -> float:
    """Return the largest squared correlation between blocks' means and variances.

    A normal posterior has none.
    """
    means, variances = series.means, series.variances
    scales = np.einsum("ij,ij->i", means, means) * np.einsum("ij,ij->i", variances, variances)
    return float((np.einsum("ij,ij->i", means, variances) ** 2 / (scales + 1e-300)).max())


def ess_of_long_batches(sums: Floats, window: Window) -> float:
    """Look for a faint slow component, which drowns in the noise of short blocks.

    Long batches are too noisy to give the NSE, but they can hold back a stop until the run
    is long enough for the short blocks to show that component too.
    """
    batches, bounds = coarsen(sums[np.newaxis], window.bounds, -(-len(sums) // thresholds.BATCHES))
    return float(window.counts.sum() ** 2 / max(long_run_variance(batches, bounds)[0, 0], 1.0))


def _wandering(ess: EffectiveDraws, window: Window, labels: tuple[str, ...]) -> Problem | None:
    """Tell of a mean that has hardly gained effective draws, as in a random walk."""
    steps = min(chain.steps for chain in window.chains)
    slowest = min(range(len(labels)), key=ess.means.__getitem__)
    if (
        steps >= thresholds.LONG_RUN
        and ess.means[slowest] < thresholds.SETTLED_ESS + thresholds.SETTLED_IN_LANE * window.lanes
    ):
        return Problem(
            "drift",
            f"{name_moment('mean', slowest, labels)} has not settled in {steps:,} steps; if a "
            "longer run does not help, the sampler mixes too slowly, or the posterior is improper",
        )
    return None


def has_wild_block(squares: Floats, window: Window) -> NDArray[np.bool_]:
    """Tell for each row of blocks' sums of squares whether one makes up much of the later half."""
    halves = [np.arange((start + stop) // 2, stop) for start, stop in pairwise(window.bounds)]
    later = squares[..., np.concatenate(halves)]
    is_long = window.counts.sum() >= thresholds.WILD_DRAWS
    is_long &= later.shape[-1] >= thresholds.WILD_BLOCKS
    return np.asarray(is_long & (later.max(axis=-1) > thresholds.WILD_SHARE * later.sum(axis=-1)))


def _wild_variance(
    ess: EffectiveDraws, series: Rows, window: Window, labels: tuple[str, ...]
) -> Problem | None:
    """Tell of a variance that rests on a few draws, even in the later half of the run."""
    worst = min(range(len(labels)), key=ess.variances.__getitem__)
    is_variance_alone = ess.variances[worst] < thresholds.ESS_FOR_VARIANCE < ess.means[worst]
    squares = series.variances[worst] + window.counts
    if is_variance_alone and has_wild_block(squares, window):
        return Problem(
            "heavy-tails",
            f"one short stretch of draws makes up {squares.max() / squares.sum():.0%} of "
            f"{name_moment('variance', worst, labels)}, so the tails are heavy and that variance, "
            "which T needs, may not exist; test a transformation, such as a log",
        )
    return None
