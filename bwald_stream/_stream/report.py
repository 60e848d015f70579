"""Turn a state into a result."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from bwald_stream._analysis.analysis import Analysis
from bwald_stream._analysis.cache import Depth
from bwald_stream._results.result import Estimate, WaldResult

from .state import State
from .stop_rules import is_met

_ERRORS_IN_RANGE = 1.96


def report(state: State) -> WaldResult:
    """Build the result. It is done if the rule held at the last check and still does."""
    analysis, rule, options = state.analyse(Depth.EVERYTHING), state.rule, state.options
    done = state.passed and is_met(rule, analysis)
    needed = math.nan
    if rule is not None and not math.isnan(analysis.growth):
        needed = analysis.n_draws * max(analysis.growth, rule._growth(analysis))
    analysis.mean.flags.writeable = analysis.cov.flags.writeable = False
    burn_ins = (
        state.offsets.get(name, 0) + options.fixed_burn_in + analysis.cut for name in state.chains
    )
    return WaldResult(
        hypothesis=state.description,
        statistic=analysis.df + analysis.wald,
        wald=analysis.wald,
        df=analysis.df,
        pvalue=_pvalue(analysis),
        pvalue_range=(_pvalue(analysis, _ERRORS_IN_RANGE), _pvalue(analysis, -_ERRORS_IN_RANGE)),
        nse=analysis.nse,
        alpha=options.alpha,
        critical_value=analysis.df + analysis.critical_wald,
        reject=analysis.rejects,
        ess=analysis.ess,
        labels=state.question.labels if state.question else (),
        mean=analysis.mean,
        cov=analysis.cov,
        n_draws=analysis.n_draws,
        n_discarded=analysis.n_discarded,
        draws_needed=needed,
        done=done,
        stop_reason=rule._reason(analysis) if done and rule is not None else None,
        problems=(*analysis.problems, *state.input_advice),
        estimates=_estimates(analysis, state),
        burn_in=max([0, *burn_ins]),
        walkers=sum(chain.walkers for chain in state.chains.values() if chain.is_ensemble),
        alternative=options.alternative,
        robust=options.robust,
        clusters=state.question.binding.clusters if state.question else 0,
        watched=analysis.watched,
        control_variates=_control_variates(analysis, state),
        chains=len(state.chains),
        clustered=state.likelihood is not None and state.likelihood.clusters is not None,
        _sample=analysis.sample,
        _robust_cov=analysis.sandwich.cov if options.robust and analysis.sandwich else None,
    )


def _control_variates(analysis: Analysis, state: State) -> str:
    if not state.options.control_variates:
        return ""
    obstacle = state.binding and state.binding.controls.obstacle
    return analysis.control_variates or f"not used: {obstacle or 'the chain must settle first'}"


def _pvalue(analysis: Analysis, errors: float = 0.0) -> float:
    """Return the p-value, were the evidence against the null greater by so many NSEs."""
    wald = analysis.sign * analysis.wald + (errors and errors * analysis.nse)
    if analysis.side:
        return float(special.ndtr(-math.copysign(math.sqrt(abs(wald)), wald)))
    return float(special.chdtrc(float(analysis.df), np.maximum(wald, 0.0)))


def _estimates(analysis: Analysis, state: State) -> tuple[Estimate, ...]:
    if state.question is None:
        return ()
    df, robust = analysis.df, analysis.sandwich
    rows = zip(
        state.question.labels,
        state.question.null_values.tolist(),
        analysis.mean.tolist(),
        analysis.cov.diagonal().tolist(),
        [math.nan] * df if analysis.mean_errors is None else analysis.mean_errors.tolist(),
        [[math.nan] * 3] * df if analysis.intervals is None else analysis.intervals.tolist(),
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
