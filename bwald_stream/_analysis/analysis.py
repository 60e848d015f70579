"""Analysis."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bwald_stream._accumulators.chain import Summary, Window
from bwald_stream._accumulators.newey_west import NeweyWest
from bwald_stream._diagnostics import problems
from bwald_stream._diagnostics.chains import compare_all
from bwald_stream._diagnostics.drift import Kept, keep
from bwald_stream._diagnostics.ess import (
    EffectiveDraws,
    degeneracy,
    shortage,
    wandering,
    wild_variance,
)
from bwald_stream._diagnostics.problems import Problem, singular_sandwich
from bwald_stream._draws.chunk import ChainName
from bwald_stream._specification.question import Question
from bwald_stream._stats.control_variates import Correction, correct
from bwald_stream._stats.controls import NoGainError
from bwald_stream._stats.long_run_variance import long_run_variance
from bwald_stream._stats.nse import Rows
from bwald_stream._stats.sandwich import Sandwich, sandwich
from bwald_stream._stats.wald import Fit
from bwald_stream._support.jit import Floats

# What the moments say: T, its NSE, and what is wrong with the tested quantities' run.

_LAGS_TOO_FEW = 1.5  # the ratio of the adaptive NSE to the fixed-lag one


@dataclass(slots=True)
class Analysis:
    """The numbers behind a result and a stop. Those not yet known are NaN.

    Attributes
    ----------
    side : int
        As in `Question`.
    cut : int
        The steps that an automatic burn-in cut from each chain.
    ess : float
        The least effective sample size of a contrast's mean.
    mean_errors : ndarray or None
        The Monte Carlo variance of each contrast's mean, over the contrast's own variance.
    least_error : float
        The error that T has even where the mean is on the null, and a fixed-lag NSE is zero.
    upward_bias, downward_bias : float
        Limits for what chance adds to W on average, and for what it takes away.
    root_error : float
        The standard error of sqrt(W), here or at the critical value, whichever is larger.
    growth : float
        The factor by which the run must grow before its NSE can be trusted.
    window, moments : Window and Fit, or None
        What was analysed. The first has views of the tables, so it lasts until they change.
    intervals : ndarray or None
        For each contrast, the ends of its central interval and its share above zero.
    sample : ndarray or None
        The contrasts' thinned draws, for the result's plot.
    watched : str
        What the checks have covered.
    control_variates : str
        What they gained, or why nothing, if they were tried.
    """

    df: int
    critical_wald: float
    side: int
    mean: Floats
    cov: Floats
    n_draws: int = 0
    n_discarded: int = 0
    cut: int = 0
    wald: float = math.nan
    nse: float = math.nan
    ess: float = math.nan
    variance_ess: float = math.nan
    mean_errors: Floats | None = None
    least_error: float = math.nan
    upward_bias: float = math.nan
    downward_bias: float = 0.0
    root_error: float = math.nan
    growth: float = math.nan
    problems: list[Problem] = field(default_factory=list)
    sandwich: Sandwich | None = None
    window: Window | None = None
    moments: Fit | None = None
    intervals: Floats | None = None
    sample: Floats | None = None
    watched: str = "nothing yet"
    control_variates: str = ""

    @classmethod
    def of_no_draws(cls, question: Question | None, burnt: int = 0) -> Analysis:
        df = len(question.labels) if question else 0
        test = (question.critical_wald, question.side) if question else (math.nan, 0)
        early = Problem("too-few-draws", "no draws have been kept yet; run longer")
        nothing = np.full(df, np.nan), np.full((df, df), np.nan)
        return cls(df, *test, *nothing, n_discarded=burnt, problems=[early])

    @property
    def is_sound(self) -> bool:
        return not any(problem.blocks_stop for problem in self.problems)

    @property
    def sign(self) -> int:
        """-1 if the mean lies on the side that a one-sided test ignores, and else 1."""
        return -1 if self.side and self.side * self.mean[0] < 0 else 1

    @property
    def rejects(self) -> bool:
        return self.sign * self.wald > self.critical_wald


def analyse(
    summaries: Mapping[ChainName, Summary], question: Question, *, is_glance: bool = False
) -> Analysis:
    """Pool the chains, cut an automatic burn-in, and judge what remains.

    A glance ends with T and its errors. It looks for no problem, nor at the lanes' spread.
    """
    fixed = question.options.fixed_burn_in
    burnt = sum((fixed + min(s.steps, 0)) * s.walkers for s in summaries.values())
    chains = {name: summary for name, summary in summaries.items() if summary.steps > 0}
    if not chains:
        return Analysis.of_no_draws(question, burnt)

    window, moments, series, drift = kept = keep(chains, question, is_glance=is_glance)
    cut = sum(min(window.cut, chain.steps) * chain.walkers for chain in chains.values())
    labels = question.labels
    test = len(labels), question.critical_wald, question.side
    analysis = Analysis(*test, moments.mean, moments.cov, int(moments.n_draws), burnt + cut)
    analysis.window, analysis.moments = window, moments
    analysis.cut = window.cut
    if len(chains) < len(summaries):
        waiting = [f"chain {name!r}" for name in summaries if name not in chains]
        analysis.problems.append(problems.still_in_burn_in(waiting))
    if short := [f"chain {name!r}" for name, c in chains.items() if c.steps < 2 * window.cut]:
        analysis.problems.append(problems.mostly_burn_in(short))
    if drift is not None:
        analysis.problems.append(drift)
    if not moments.is_regular:
        analysis.problems += degeneracy(moments, window, labels)
        return analysis

    variances = long_run_variance(series, window.bounds)[0] / moments.n_draws**2
    if is_glance:
        _measure(analysis, moments.wald, Rows.of(variances))
        return analysis
    floor, lane_problems = compare_all(window, moments, series, question)
    analysis.problems[:0] = lane_problems
    errors = Rows.of(variances if floor is None else np.maximum(variances, floor))
    ess = _measure(analysis, moments.wald, errors)

    analysis.growth, lack = shortage(ess, Rows.of(series), window, labels)
    if lack is not None:
        if cause := wild_variance(ess, Rows.of(series), window, labels):
            # Wild draws look like a transient, but no burn-in would help.
            analysis.problems = [p for p in analysis.problems if p.code != "drift"]
        elif not analysis.problems:
            cause = wandering(ess, window, labels)
        analysis.problems += [cause, lack] if cause else [lack]
    if question.options.nse != "adaptive":
        _use_fixed_lags(analysis, kept, question.options.nse, float(errors.influence))
    if question.options.robust:
        analysis.sandwich = sandwich(window, moments, question.critical_wald)
        use_sandwich(analysis)
    if question.binding.controls.size and analysis.is_sound:
        try:
            _use_controls(analysis, correct(window, moments, errors, analysis.ess, question))
        except NoGainError as reason:
            analysis.control_variates = f"not used: {reason}"
    return analysis


def _measure(analysis: Analysis, wald: float, errors: Rows) -> EffectiveDraws:
    """Fill in the adaptive estimates from the Monte Carlo variance of each row's mean.

    Noise in the means adds their variances to W, and noise in the covariance inflates its
    inverse, as for a Wishart matrix, by (df + 1) over the effective draws of a variance.
    """
    tiny = 1e-6 / analysis.n_draws  # a two-valued chain can have a variance with no error
    of_means, of_variances = errors.means.tolist(), errors.variances.tolist()
    *of_contrasts, of_direction = of_means
    inflation = wald * (analysis.df + 1) / 2
    bias = sum(of_contrasts) + inflation * sum(of_variances) / len(of_variances)
    # The second-order term keeps the NSE from vanishing when the mean crosses the null.
    second_order = 2 * sum(error * error for error in of_contrasts)
    influence = float(errors.influence)
    analysis.wald = wald
    analysis.nse = math.sqrt(influence + second_order + bias**2)
    analysis.least_error = math.sqrt(second_order + sum(of_contrasts) ** 2)
    analysis.mean_errors = errors.means[:-1]
    analysis.ess = 1 / max(*of_contrasts, tiny)
    analysis.variance_ess = 2 / max(*of_variances, tiny)
    analysis.upward_bias = sum(of_contrasts) + inflation * max(of_variances)
    here = influence / (4 * wald) if wald > 0 else of_direction
    analysis.root_error = math.sqrt(max(here, float(errors.critical), tiny))
    return EffectiveDraws(
        [1 / max(error, tiny) for error in of_means],
        [2 / max(error, tiny) for error in of_variances],
    )


def _use_controls(analysis: Analysis, correction: Correction) -> None:
    """Put the corrected moments and errors in place. The ESS stays the chain's own."""
    moments, errors, source = correction
    plain_nse, of_chain = analysis.nse, (analysis.ess, analysis.variance_ess)
    analysis.mean, analysis.cov = moments.mean, moments.cov
    _measure(analysis, moments.wald, errors)
    analysis.ess, analysis.variance_ess = of_chain
    gain = float(f"{(plain_nse / analysis.nse) ** 2:.2g}")
    analysis.control_variates = f"{source} cut the variance of T {gain:,g}-fold"


def _use_fixed_lags(analysis: Analysis, kept: Kept, estimator: str, adaptive: float) -> None:
    all_sums, moments = [chain[NeweyWest].sums for chain in kept.window.chains], kept.moments
    linear = estimator == "newey-west"
    total = sum(
        sums.bartlett_sum(moments.mean, moments.gradient, moments.wald, linear=linear)
        for sums in all_sums
    )
    analysis.nse = math.sqrt(total) / moments.n_draws
    if math.sqrt(adaptive) > _LAGS_TOO_FEW * analysis.nse > 0:
        ratio = math.sqrt(adaptive) / analysis.nse
        analysis.problems.append(problems.too_few_lags(len(all_sums[0].ring), ratio, linear))


# The robust statistic and its errors, in the place of the plain ones.

_MOST_NOISE = 0.2  # of the robust variance; beyond it the bias that it causes is itself unsure


def use_sandwich(analysis: Analysis) -> None:
    """Replace W, its NSE and the limits of its bias, and add what stands in their way."""
    robust = analysis.sandwich
    if robust is None or math.isnan(robust.wald) or analysis.mean_errors is None:
        analysis.wald = analysis.nse = analysis.growth = math.nan
        if robust is not None:
            analysis.problems.append(singular_sandwich())
        elif analysis.is_sound:
            complaint = "the log-likelihood has been taken at too few draws; run longer"
            analysis.problems.append(Problem("too-few-draws", complaint))
        return
    of_means = analysis.mean_errors.mean() / robust.ratios
    second_order = 2 * float(of_means @ of_means)
    analysis.upward_bias = float(of_means.sum()) + _inflation(analysis, robust)
    analysis.downward_bias = robust.wald * robust.noise / (1 - min(robust.noise, 0.9))
    bias = analysis.upward_bias - analysis.downward_bias
    analysis.wald = robust.wald
    analysis.nse = math.sqrt(4 * robust.wald * robust.root_variances[0] + second_order + bias**2)
    analysis.least_error = math.sqrt(second_order + float(of_means.sum()) ** 2)
    analysis.root_error = math.sqrt(max(*robust.root_variances, 1e-6 / analysis.n_draws))
    analysis.growth = max(analysis.growth, robust.noise / _MOST_NOISE)
    if robust.noise > _MOST_NOISE and analysis.is_sound:
        analysis.problems.append(_noisy(robust.noise))


def _inflation(analysis: Analysis, robust: Sandwich) -> float:
    """Return what noise in V adds to W on average, by way of the inverse.

    V holds H twice. The whitened error E of H has, as a Wishart matrix does, a mean of
    E A E equal to (A + tr A) over the effective draws of a variance, and centring the draws
    shrinks H by one over those of a mean.
    """
    df, wald = analysis.df, robust.wald
    of_cov = (2 * df + 3) * wald + analysis.wald * float((1 / robust.ratios).sum())
    of_slopes = 2 * (df + 1) * wald * robust.slope_variance
    return of_cov / analysis.variance_ess + 2 * wald / analysis.ess + of_slopes


def _noisy(share: float) -> Problem:
    return Problem(
        "too-few-draws",
        f"Monte Carlo noise makes up {min(share, 1):.0%} of the robust variance; run longer. If "
        "that share does not fall, the log-likelihood's terms do not differ in what they say of "
        "the tested quantities, as when one observation or cluster alone determines them",
    )
