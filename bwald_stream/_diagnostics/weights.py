"""The diagnosis of weighted draws, and ``uneven-weights``.

A reweighted chain must have settled on its own distribution, so the checks on the run are those of
the draws without their weights. The checks on the posterior's shape see a resample.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from bwald_stream._specification.binding import Binding, Watched
from bwald_stream._stats.analysis import Analysis, plain
from bwald_stream._stats.marginals import Marginals
from bwald_stream._stats.nse import least_variance
from bwald_stream._stats.quantiles import quantiles
from bwald_stream._stats.rhat import TAILS
from bwald_stream._stats.tails import Sides
from bwald_stream._stats.wald import inverse_sds
from bwald_stream._stats.weighted import WeightedDraws
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from . import summary
from .problems import Diagnosis, Problem, by_urgency
from .rounding import hidden_constraint
from .sample import Sample
from .shape import heavy_tails, not_normal
from .untested import others_unsettled

_RESAMPLED, _NUMBERS_RESAMPLED = (1024, 8192), 1 << 22
_SCORES = np.linspace(-3, 3, 13)  # between these, a normal score is interpolated
_JUDGED_AGAIN = ("heavy-tails", "not-normal", "resampled")
_DEGENERATE = ("singular", "stuck", "out-of-range")
_OF_ANY_DRAWS = ("duplicate-chains", "out-of-range", "left-out")
_OF_A_CHAIN = ("too-few-draws", "drift")


class Resample(Sample):
    """Weighted draws as one lane of equal weights, in which a draw's copies lie together."""

    def __init__(self, draws: WeightedDraws, binding: Binding) -> None:
        count = int(np.clip(_NUMBERS_RESAMPLED // len(draws.values), *_RESAMPLED))
        self.binding, self.values, self.steps = binding, draws.resample(count), np.arange(count)
        self.bounds, self.owners = np.array([0, count]), np.zeros(1, dtype=np.int64)
        self.is_partial = self.has_many_chains = False
        self._findings = {}

    def parameters(self, rows: Integers | list[int]) -> Floats:
        return self.values[rows]


class _Marginals(Marginals):
    """Those whose errors are known, and stand in the place of ``sums``."""

    def errors(self) -> Floats:
        return self.sums

    def square_sums(self) -> Floats:
        """Show no wild block, since the window's blocks know nothing of the weights."""
        return np.zeros((len(self.mean), 1))


def weighted(
    run: Diagnosis, unweighted: Sample, draws: WeightedDraws, source: str
) -> tuple[Diagnosis, Resample]:
    """Revise the diagnosis of some draws for their weights. ``source`` says what those are."""
    old, binding, is_resample = run.analysis, run.analysis.binding, run.has("resampled")
    is_chain = not (draws.is_nested or old.ess > thresholds.INDEPENDENT * old.n_draws)
    kind = "a Markov chain" if is_chain else "nearly independent draws"
    kind = f"a resample of {len(draws.weights):,} distinct points" if is_resample else kind
    draws.description = f"by {source}, as {'nested samples' if draws.is_nested else kind}"
    stale = _JUDGED_AGAIN + _OF_A_CHAIN * (not is_chain)
    problems = [p for p in run.problems if p.code not in stale]
    if draws.is_nested and not math.isnan(old.wald):
        problems = [p for p in problems if p.code in _OF_ANY_DRAWS]
    run = run._replace(problems=tuple(problems), growth=math.nan)
    if not (draws.is_nested or binding.summarised or run.has("others-unsettled")):
        run = run.plus(others_unsettled(run, unweighted))  # which a stale problem held back
    run = run.plus(uneven_weights(draws))
    if binding.summarised:
        sample = Resample(draws, binding)
        run = _of_summary(run, draws, sample, is_chain=is_chain)
    else:
        unwatched = Watched(binding.contrasts, np.empty(0, dtype=np.int64), 0)
        sample = Resample(draws, binding._replace(watched=unwatched))
        run = _of_test(run, unweighted, draws, sample)
    run = run.plus(_counted_once(binding) if is_resample else None)
    analysis = run.analysis._replace(weighted=draws, n_draws=old.n_draws)
    return run._replace(analysis=analysis, problems=by_urgency(run.problems)), sample


def _counted_once(binding: Binding) -> Problem:
    return Problem(
        "resampled",
        f"whole draws repeat at scattered places, so the {binding.error_name} counts each point "
        "once, weighted by its copies. It misses any error in the first weights, so test the "
        "weighted points if you have them. For a discrete posterior it is too large",
        is_advice=True,
    )


def uneven_weights(draws: WeightedDraws) -> Problem | None:
    """Find weights that rest on a few draws, or whose tail says that larger ones are to come."""
    count, kish, largest = len(draws.weights), draws.kish, float(draws.weights.max())
    shape = math.nan
    if not draws.is_nested and largest**2 * kish > thresholds.TOP_WEIGHT:
        shape = draws.pareto_shape()
    is_few = kish < min(thresholds.ESS_FOR_VARIANCE, thresholds.UNEVEN * count)
    if not (is_few or shape > min(thresholds.PARETO_SHAPE, 1 - 1 / math.log10(max(count, 2)))):
        return None
    tail = f", and their tail has a Pareto k of {shape:.2f}" * (shape > 0)
    remedy = "draw from something closer to the posterior, and wider than it"
    return Problem(
        "uneven-weights",
        f"a few draws carry the weight: Kish's ESS is {kish:,.0f} of {count:,}, the largest weight "
        f"is {100 * largest:.2g}% of all{tail}. The estimates and their errors may be far off; "
        + ("use more live points" if draws.is_nested else remedy),
    )


def _of_test(
    run: Diagnosis, unweighted: Sample, draws: WeightedDraws, sample: Resample
) -> Diagnosis:
    binding = sample.binding
    moments = draws.moments(binding.contrasts.constants)
    # Only the draws as they came show how they were rounded.
    constraint = hidden_constraint(run.analysis._replace(moments=moments), unweighted)
    if moments.is_regular and math.isnan(run.analysis.wald):  # draws of little weight made it so
        run = run._replace(problems=tuple(p for p in run.problems if p.code not in _DEGENERATE))
    run, is_regular = run.plus(constraint), moments.is_regular and not constraint
    errors = draws.errors(moments, binding.critical_wald) if is_regular else None
    analysis = plain(binding, run.analysis.window, moments, errors)
    run = run._replace(analysis=analysis, sides=_sides(analysis, draws))
    if errors is None:
        complaint = "the draws that have weight are too few to give a covariance; get more"
        return run.plus(Problem("too-few-draws", complaint) if run.is_sound else None)
    least = thresholds.ESS_FOR_RESTRICTION * (analysis.df + 1)
    share = min(
        analysis.ess / max(thresholds.ESS_FOR_MEAN, least),
        analysis.variance_ess / max(thresholds.ESS_FOR_VARIANCE, least),
    )
    if share < 1 and not run.has("too-few-draws"):
        lack = f"the weighted draws have {int(100 * share)}% of the ESS that the NSE needs"
        remedy = "use more live points" if draws.is_nested else "get more"
        run = run.plus(Problem("too-few-draws", f"{lack}; {remedy}"))
    if run.has("uneven-weights"):  # then a few points would pass for modes
        return run
    run = run.plus(heavy_tails(run, sample))
    return run.plus(not_normal(run, sample))


def _sides(analysis: Analysis, draws: WeightedDraws) -> Sides:
    """Weigh each side of the null, in units of a draw of the mean weight."""
    values, count = draws.values[: analysis.df], len(draws.weights)
    above, below = draws.sides(values)
    effective = min(analysis.ess, draws.kish)
    if analysis.df == 1:
        beyond = values <= 0 if above[0] > below[0] else values >= 0
        if beyond.any():
            _, variance, error = draws.marginals(beyond)
            own = float(variance[0] / max(error[0], 1e-300))
            # A tail that few draws reach cannot show its own error.
            is_seldom = np.count_nonzero(beyond) < thresholds.TAIL_VISITS
            effective = min(own, effective) if is_seldom else own or effective
    return Sides(count * above, count * below, count, effective)


def _of_summary(
    run: Diagnosis, draws: WeightedDraws, sample: Resample, *, is_chain: bool
) -> Diagnosis:
    mean, variance, error = draws.marginals(draws.values)
    inverse_sd = inverse_sds(mean, variance)
    errors = np.maximum(error * inverse_sd**2, least_variance(len(draws.weights)))
    run = run._replace(
        marginals=_Marginals(run.analysis.window, mean, variance, inverse_sd, errors)
    )
    if (found := run.convergence) is None:
        complaint = "there are too few draws to judge; get more"
        return run.plus(Problem("too-few-draws", complaint) if run.is_sound else None)
    sizes = np.full((3, len(mean)), np.nan)
    knots = quantiles(np.sort(sample.values), [*TAILS, *special.ndtr(_SCORES)])
    for row in np.flatnonzero(inverse_sd).tolist():
        values, (low, high, *own) = draws.values[row], knots[row]
        each = np.interp(values, own, _SCORES), values <= low, values <= high
        for kind, series in enumerate(each):
            _, (spread,), (of_mean,) = draws.marginals(series[np.newaxis])
            sizes[kind, row] = spread / of_mean if of_mean else draws.kish
    rhat = found.rhat * (np.nan if draws.is_nested else 1)
    found = found._replace(rhat=rhat, ess_bulk=sizes[0], ess_tail=sizes[1:].min(axis=0))
    run = run._replace(convergence=found if is_chain else found._replace(slowest_mean=("", np.inf)))
    return run.plus(summary.heavy_tails(run, sample))
