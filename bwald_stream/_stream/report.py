"""Turn a state into a result."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from bwald_stream._accumulators.transitions import Divergences
from bwald_stream._diagnostics.problems import Diagnosis, Problem
from bwald_stream._diagnostics.sample import Sample
from bwald_stream._diagnostics.untested import coverage
from bwald_stream._results.result import Estimate, WaldResult
from bwald_stream._stats.analysis import Analysis
from bwald_stream._stats.quantiles import quantiles
from bwald_stream._support import thresholds

from .cache import Depth
from .state import State
from .stop_rules import is_met

_ERRORS_IN_RANGE = 1.96
_NO_DRAWS = Problem("too-few-draws", "no draws have been kept yet; run longer")


def report(state: State) -> WaldResult:
    """Build the result. It is done if the rule held at the last check and still does."""
    run, binding, options = state.diagnose(Depth.EVERYTHING), state.binding, state.options
    labels, cut = binding.labels if binding else (), run.analysis.window.cut if run else 0
    outcome = run.analysis.control_variates if run else ""
    obstacle = (binding and binding.controls.obstacle) or "the chain must settle first"
    offsets = (state.offsets.get(name, 0) + options.fixed_burn_in + cut for name in state.chains)
    result = WaldResult(
        hypothesis=state.description,
        df=len(labels),
        alpha=options.alpha,
        critical_value=len(labels) + binding.critical_wald if binding else math.nan,
        labels=labels,
        problems=(*(run.problems if run else [_NO_DRAWS]), *state.input_advice),
        burn_in=max([0, *offsets]),
        walkers=sum(chain.walkers for chain in state.chains.values() if chain.is_ensemble),
        alternative=options.alternative,
        robust=options.robust,
        clusters=binding.clusters if binding else 0,
        control_variates=(outcome or f"not used: {obstacle}") * options.control_variates,
        chains=len(state.chains),
        clustered=state.likelihood is not None and state.likelihood.clusters is not None,
        **(_of_draws(state, run) if run else _of_no_draws(state, len(labels))),
    )
    result.mean.flags.writeable = result.cov.flags.writeable = False
    return result


def _of_draws(state: State, run: Diagnosis) -> dict[str, Any]:
    analysis, rule = run.analysis, state.rule
    sample, done = state.cache.sample(analysis), state.passed and is_met(rule, run)
    needed = math.nan
    if rule is not None and not math.isnan(run.growth):
        needed = analysis.n_draws * max(run.growth, rule._growth(analysis))
    return {
        "statistic": analysis.df + analysis.wald,
        "wald": analysis.wald,
        "pvalue": _pvalue(analysis),
        "pvalue_range": (_pvalue(analysis, _ERRORS_IN_RANGE), _pvalue(analysis, -_ERRORS_IN_RANGE)),
        "nse": analysis.error.nse,
        "reject": analysis.rejects,
        "ess": analysis.ess,
        "mean": analysis.mean,
        "cov": analysis.cov,
        "n_draws": analysis.n_draws,
        "n_discarded": run.n_discarded,
        "draws_needed": needed,
        "done": done,
        "stop_reason": rule._reason(analysis) if done and rule is not None else None,
        "estimates": _estimates(analysis, sample),
        "watched": _watched(run, sample),
        "_sample": sample.contrasts,
        "_robust_cov": analysis.sandwich.cov
        if state.options.robust and analysis.sandwich
        else None,
    }


def _of_no_draws(state: State, df: int) -> dict[str, Any]:
    contrasts = state.binding and state.binding.contrasts
    nulls = zip(contrasts.labels, contrasts.values.tolist(), strict=True) if contrasts else ()
    unknown = math.nan, math.nan, math.nan, math.nan, math.nan, math.nan
    return dict.fromkeys(
        ("statistic", "wald", "pvalue", "nse", "ess", "draws_needed"), math.nan
    ) | {
        "reject": False,
        "mean": np.full(df, np.nan),
        "cov": np.full((df, df), np.nan),
        "n_draws": 0,
        "n_discarded": state.count_fed(),
        "done": False,
        "stop_reason": None,
        "estimates": tuple(Estimate(label, *unknown, null) for label, null in nulls),
        "watched": "nothing yet",
    }


def _pvalue(analysis: Analysis, errors: float = 0.0) -> float:
    """Return the p-value, were the evidence against the null greater by so many NSEs."""
    wald = analysis.sign * analysis.wald + (errors and errors * analysis.error.nse)
    if analysis.binding.options.side:
        return float(special.ndtr(-math.copysign(math.sqrt(abs(wald)), wald)))
    return float(special.chdtrc(float(analysis.df), np.maximum(wald, 0.0)))


def _estimates(analysis: Analysis, sample: Sample) -> tuple[Estimate, ...]:
    df, robust, of_means = analysis.df, analysis.sandwich, analysis.error.of_means
    # A run with a lower ESS is provisional in any case.
    effective = int(min(len(sample), max(thresholds.ESS_FOR_MEAN, analysis.ess)))
    rows = zip(
        analysis.binding.labels,
        analysis.binding.contrasts.values.tolist(),
        analysis.mean.tolist(),
        analysis.cov.diagonal().tolist(),
        [math.nan] * df if of_means is None else of_means.tolist(),
        sample.once(_intervals, effective),
        [None] * df if robust is None else np.sqrt(robust.cov.diagonal()).tolist(),
        strict=True,
    )
    return tuple(
        Estimate(
            label,
            null + mean,
            math.sqrt(variance),
            math.sqrt(variance * error),
            null + lower,
            null + upper,
            above,
            null,
            robust_sd,
        )
        for label, null, mean, variance, error, (lower, upper, above), robust_sd in rows
    )


def _intervals(sample: Sample, effective: int) -> list[list[float]]:
    """Return for each contrast the ends of its central interval, and its share above zero."""
    if len(sample) < (thresholds.FEWEST_SAMPLED if sample.is_partial else 2):
        return [[math.nan] * 3] * len(sample.contrasts)
    tail = sample.binding.options.alpha / 2
    ends = quantiles(sample.ordered, [tail, 1 - tail])
    if tail * (effective + 1) < 1:  # no draw is expected beyond them
        ends[:] = np.nan
    above = np.count_nonzero(sample.ordered > 0, axis=1) / len(sample)
    return list(np.column_stack([ends, above]).tolist())


def _watched(run: Diagnosis, sample: Sample) -> str:
    """Say what the checks have covered."""
    parts = ["the tested quantities", *coverage(run, sample)]
    parts += ["divergences"] * any(c[Divergences].is_known for c in run.analysis.window.chains)
    parts += ["the log-likelihood"] * (sample.binding.likelihood is not None)
    return ", ".join(parts) + "; all but the moments only since the checkpoint" * sample.is_partial
