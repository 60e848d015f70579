"""Turn a state into a result."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from bwald_stream._accumulators.transitions import Divergences
from bwald_stream._diagnostics import summary
from bwald_stream._diagnostics.problems import Diagnosis, Problem, by_urgency
from bwald_stream._diagnostics.sample import Sample
from bwald_stream._diagnostics.untested import coverage
from bwald_stream._results.result import Estimate, WaldResult
from bwald_stream._results.summary import SummaryEstimate, SummaryResult
from bwald_stream._stats.analysis import Analysis
from bwald_stream._stats.quantiles import quantiles
from bwald_stream._support import thresholds

from .cache import Depth
from .state import State
from .stop_rules import is_met

_ERRORS_IN_RANGE = 1.96
_NO_DRAWS = Problem("too-few-draws", "no draws have been kept yet; run longer")


def report(state: State) -> WaldResult:
    run, binding, options = state.diagnose(Depth.EVERYTHING), state.binding, state.options
    labels, outcome = (
        binding.labels if binding else (),
        run.analysis.control_variates if run else "",
    )
    obstacle = (binding and binding.controls.obstacle) or "the chain must settle first"
    result = WaldResult(
        hypothesis=state.description,
        df=len(labels),
        critical_value=len(labels) + binding.critical_wald if binding else math.nan,
        alternative=options.alternative,
        robust=options.robust,
        clusters=binding.clusters if binding else 0,
        control_variates=(outcome or f"not used: {obstacle}") * options.control_variates,
        clustered=state.likelihood is not None and state.likelihood.clusters is not None,
        **_of_run(state, run),
        **(_of_draws(state, run) if run else _of_no_draws(state, len(labels))),
    )
    result.mean.flags.writeable = result.cov.flags.writeable = False
    return result


def summarise(state: State) -> SummaryResult:
    run, labels = state.diagnose(Depth.EVERYTHING), state.binding.labels if state.binding else ()
    table, found = np.full((8, len(labels)), np.nan), run.convergence if run else None
    if run and (marginals := run.marginals):
        table[:3] = marginals.mean, marginals.sd, marginals.sd * np.sqrt(marginals.errors())
        sample = state.cache.sample(run.analysis)
        if len(sample) > 1:
            table[3:5] = summary.of_all(sample).quantiles[:2]
        if found:
            table[5:] = found.ess_bulk, found.ess_tail, found.rhat
            aim = None if state.rule is None else state.rule._convergence()
            needed = min(thresholds.ESS_FOR_MEAN, math.inf if aim is None else aim.ess)
            if not run.has("too-few-draws") and (lack := summary.too_few(found, needed)):
                run = run._replace(problems=by_urgency([*run.problems, lack]))
        table[3:5, ~_is_shown(state.options.alpha, table[6], sample)] = np.nan
    return SummaryResult(
        estimates=tuple(map(SummaryEstimate, labels, *table.tolist())),
        ess=found.least_ess if found else math.nan,
        rhat=found.greatest_rhat if found else math.nan,
        **_of_run(state, run),
    )


def _of_run(state: State, run: Diagnosis | None) -> dict[str, Any]:
    """Return what any result says. It is done if the rule held at the last check and still does."""
    rule, cut = state.rule, run.analysis.window.cut if run else 0
    offsets = (state.offsets.get(n, 0) + state.options.fixed_burn_in + cut for n in state.chains)
    fields = {
        "alpha": state.options.alpha,
        "labels": state.binding.labels if state.binding else (),
        "problems": (*(run.problems if run else [_NO_DRAWS]), *state.input_advice),
        "burn_in": max([0, *offsets]),
        "chains": len(state.chains),
        "walkers": sum(chain.walkers for chain in state.chains.values() if chain.is_ensemble),
        "n_draws": run.analysis.n_draws if run else 0,
        "n_discarded": run.n_discarded if run else state.count_fed(),
        "watched": _watched(run, state.cache.sample(run.analysis)) if run else "nothing yet",
        "done": state.passed and is_met(rule, run),
        "stop_reason": None,
        "draws_needed": math.nan,
    }
    if run is None or rule is None:
        return fields
    if not math.isnan(run.growth):
        fields["draws_needed"] = run.analysis.n_draws * max(run.growth, rule._growth(run))
    return fields | (
        {"stop_reason": rule._reason(run)} if fields["done"] else {"_awaited": rule._awaited(run)}
    )


def _of_draws(state: State, run: Diagnosis) -> dict[str, Any]:
    analysis, sample = run.analysis, state.cache.sample(run.analysis)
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
        "estimates": _estimates(analysis, sample),
        "_sample": sample.contrasts,
        "_robust_cov": analysis.sandwich.cov
        if state.options.robust and analysis.sandwich
        else None,
    }


def _of_no_draws(state: State, df: int) -> dict[str, Any]:
    contrasts = state.binding and state.binding.contrasts
    nulls = zip(contrasts.labels, contrasts.values.tolist(), strict=True) if contrasts else ()
    unknown = math.nan, math.nan, math.nan, math.nan, math.nan, math.nan
    return dict.fromkeys(("statistic", "wald", "pvalue", "nse", "ess"), math.nan) | {
        "reject": False,
        "mean": np.full(df, np.nan),
        "cov": np.full((df, df), np.nan),
        "estimates": tuple(Estimate(label, *unknown, null) for label, null in nulls),
    }


def _pvalue(analysis: Analysis, errors: float = 0.0) -> float:
    """Return the p-value, were the evidence against the null greater by so many NSEs."""
    wald = analysis.sign * analysis.wald + (errors and errors * analysis.error.nse)
    if analysis.binding.options.side:
        return float(special.ndtr(-math.copysign(math.sqrt(abs(wald)), wald)))
    return float(special.chdtrc(float(analysis.df), np.maximum(wald, 0.0)))


def _estimates(analysis: Analysis, sample: Sample) -> tuple[Estimate, ...]:
    df, robust, of_means = analysis.df, analysis.sandwich, analysis.error.of_means
    is_shown = bool(_is_shown(analysis.binding.options.alpha, analysis.ess, sample))
    rows = zip(
        analysis.binding.labels,
        analysis.binding.contrasts.values.tolist(),
        analysis.mean.tolist(),
        analysis.cov.diagonal().tolist(),
        [math.nan] * df if of_means is None else of_means.tolist(),
        sample.once(_intervals, is_shown),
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


def _is_shown(alpha: float, ess: Any, sample: Sample) -> Any:
    """Tell whether a draw is expected beyond an interval. A low ESS is provisional in any case."""
    effective = np.floor(np.minimum(len(sample), np.fmax(thresholds.ESS_FOR_MEAN, ess)))
    return alpha / 2 * (effective + 1) >= 1


def _intervals(sample: Sample, is_shown: bool) -> list[list[float]]:
    """Return for each contrast the ends of its central interval, and its share above zero."""
    if len(sample) < (thresholds.FEWEST_SAMPLED if sample.is_partial else 2):
        return [[math.nan] * 3] * len(sample.contrasts)
    tail = sample.binding.options.alpha / 2
    ends = quantiles(sample.ordered, [tail, 1 - tail])
    if not is_shown:
        ends[:] = np.nan
    above = np.count_nonzero(sample.ordered > 0, axis=1) / len(sample)
    return list(np.column_stack([ends, above]).tolist())


def _watched(run: Diagnosis, sample: Sample) -> str:
    """Say what the checks have covered."""
    if run.marginals is None:
        parts = ["the tested quantities", *coverage(run, sample)]
    else:
        constants = np.count_nonzero(run.marginals.inverse_sd == 0)
        parts = [summary.scope(sample.binding) + f" ({constants:,} constant)" * bool(constants)]
    parts += ["divergences"] * any(c[Divergences].is_known for c in run.analysis.window.chains)
    parts += ["the log-likelihood"] * (sample.binding.likelihood is not None)
    return ", ".join(parts) + "; all but the moments only since the checkpoint" * sample.is_partial
