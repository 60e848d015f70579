"""Analyse a run, and make the checks in order of their cost.

`diagnose` reads the blocks. `with_obstacles` and `with_advice` read the thinned sample too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from bwald_stream._accumulators.chain import Summary
from bwald_stream._draws.chunk import ChainName
from bwald_stream._specification.binding import Binding
from bwald_stream._stats.analysis import (
    Analysis,
    corrected,
    plain,
    robust,
    with_fixed_lags,
    with_sandwich,
    without_statistic,
)
from bwald_stream._stats.control_variates import Reference
from bwald_stream._stats.long_run_variance import long_run_variance
from bwald_stream._stats.nse import Rows, block_sums, ess
from bwald_stream._stats.wald import Fit
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from . import convergence, summary
from .chains import compare_lanes
from .drift import Kept, cut_burn_in, short_chains
from .effects import random_effects
from .ess import too_few_lags, with_ess
from .model import few_clusters, misspecified, prior_matters, with_robust_noise
from .problems import Diagnosis, Problem, by_urgency
from .rounding import degeneracy, hidden_constraint
from .sample import Sample
from .shape import heavy_tails, not_normal, sides_of
from .transitions import divergences, long_holds, resampled
from .untested import others_unsettled, with_others

Summaries = Mapping[ChainName, Summary]
Check = Callable[[Diagnosis, Sample], Problem | None]

# These may hold back a stop, so they are made whenever the rule is met.
OBSTACLES: tuple[Check, ...] = (divergences,)
# These cannot, so they are made only for a result. Each sees what those before it found.
ADVICE: tuple[Check, ...] = (
    others_unsettled,
    long_holds,
    resampled,
    heavy_tails,
    not_normal,
    random_effects,
    misspecified,
    few_clusters,
    prior_matters,
)


# A summary has no T for shape or model to mislead.
SUMMARY_ADVICE: tuple[Check, ...] = (
    long_holds,
    resampled,
    summary.heavy_tails,
    summary.underflow,
    summary.unreadable,
)


def glances(summaries: Summaries, binding: Binding) -> Iterator[tuple[Diagnosis, float]]:
    """Yield ever closer looks at a run, each with the factor by which it may overstate a need."""
    if (kept := _kept(summaries, binding, is_glance=True)) is None:
        return
    variances = Rows.of(_variances(kept)) if kept.moments.is_regular else None
    run = Diagnosis(plain(kept.binding, kept.window, kept.moments, variances), 0)
    if not (binding.summarised and variances):
        yield run, thresholds.NEARLY_MET
        return
    yield summary.from_blocks(run, Rows.of(kept.series).means[0], binding)
    yield summary.of_suspects(run, binding), 1.0


def diagnose(
    summaries: Summaries, binding: Binding, reference: Reference | None
) -> Diagnosis | None:
    """Pool the chains, cut an automatic burn-in and judge what remains, if anything does."""
    if (kept := _kept(summaries, binding, is_glance=False)) is None:
        return None
    (binding, window, moments, series, drift), options = kept, binding.options
    discarded = sum(
        (options.fixed_burn_in + min(s.steps, window.cut)) * s.walkers for s in summaries.values()
    )
    of_start = *short_chains(summaries, window.cut), drift
    if not moments.is_regular:
        run = Diagnosis(plain(binding, window, moments, None), discarded)
        if binding.summarised:
            return run.plus(*of_start, summary.no_spread(run))
        return run.plus(*of_start, *degeneracy(moments, window, binding.labels))

    floor, of_lanes = compare_lanes(window, moments, series, binding)
    within = _variances(kept)
    variances = Rows.of(within if floor is None else np.maximum(within, floor))
    analysis = plain(binding, window, moments, variances)
    run = Diagnosis(analysis, discarded).plus(*of_lanes, *of_start)
    if binding.summarised:
        return run
    run = with_ess(run, ess(variances, analysis.n_draws), Rows.of(series))
    if options.nse != "adaptive":
        analysis = with_fixed_lags(analysis)
        return run._replace(analysis=analysis).plus(
            too_few_lags(float(variances.influence), analysis)
        )
    if options.robust:
        return with_robust_noise(run._replace(analysis=robust(analysis)))
    if binding.controls.is_on and run.is_sound:
        run = run._replace(analysis=corrected(analysis, variances, reference))
        return run.plus(_conflict(reference))
    return run


def errors_of(analysis: Analysis, moments: Fit) -> Rows:
    """Return the Monte Carlo variances of a run's `Rows`, for another tested direction."""
    window, binding = analysis.window, analysis.binding
    if analysis.weighted:
        return analysis.weighted.errors(moments, binding.critical_wald)
    series = block_sums(window.cells, moments, binding.critical_wald)
    floor, _ = compare_lanes(window, moments, series, binding)
    within = _variances(Kept(binding, window, moments, series, None))
    return Rows.of(within if floor is None else np.maximum(within, floor))


def with_obstacles(run: Diagnosis, sample: Sample) -> Diagnosis:
    binding = sample.binding
    if not binding.summarised and (problem := hidden_constraint(run.analysis, sample)):
        # The other problems were about the rounding errors.
        run = Diagnosis(without_statistic(run.analysis), run.n_discarded, (problem,), math.nan)
    for check in OBSTACLES:
        run = run.plus(check(run, sample))
    if binding.summarised:
        return summary.with_convergence(run, sample)
    if binding.is_ranked:
        run = run._replace(convergence=convergence.of_test(run, sample))
    return with_others(run, sample)


def with_advice(run: Diagnosis, sample: Sample) -> Diagnosis:
    analysis = run.analysis
    # A plain test needs the sandwich only here.
    if analysis.binding.clusters and analysis.moments.is_regular and not analysis.sandwich:
        run = run._replace(analysis=with_sandwich(analysis))
    if not analysis.binding.summarised:
        run = run._replace(sides=sides_of(analysis, sample))
    for check in SUMMARY_ADVICE if analysis.binding.summarised else ADVICE:
        if (problem := check(run, sample)) is not None:
            run = run.plus(problem)
    return run._replace(problems=by_urgency(run.problems))


def _conflict(reference: Reference | None) -> Problem | None:
    """Blame the chain if the log density is the sampler's own. A user's may be at fault itself."""
    if reference is None or not reference.conflict:
        return None
    if reference.is_users:
        remedy = (
            "check its prior, bounds and Jacobian, that a draw holds no derived quantity, and that "
            "the chain has missed no mode"
        )
        return Problem(
            "wrong-density", f"log_density {reference.conflict}; {remedy}", is_advice=True
        )
    remedy = (
        "start some walkers there, or rule it out in the prior; if it cannot change what is "
        "tested, as a mirror image cannot, turn control_variates off"
    )
    return Problem("missed-mass", f"the log density {reference.conflict}; {remedy}")


def _kept(summaries: Summaries, binding: Binding, *, is_glance: bool) -> Kept | None:
    chains = {name: summary for name, summary in summaries.items() if summary.steps > 0}
    cut = summary.cut_for_slowest if binding.summarised else cut_burn_in
    return cut(chains, binding, is_glance=is_glance) if chains else None


def _variances(kept: Kept) -> Floats:
    """Return the Monte Carlo variance of each row's mean."""
    return np.asarray(
        long_run_variance(kept.series, kept.window.bounds)[0] / kept.moments.n_draws**2
    )
