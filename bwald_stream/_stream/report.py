"""Turn a state into a result."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from scipy import special

from bwald_stream._accumulators.transitions import Divergences
from bwald_stream._diagnostics import summary
from bwald_stream._diagnostics.problems import Diagnosis, Problem, by_urgency
from bwald_stream._diagnostics.sample import Sample
from bwald_stream._diagnostics.shape import (
    confirms,
    is_mended_by_tail,
    tail_of,
)
from bwald_stream._diagnostics.untested import coverage
from bwald_stream._results.phrases import OTHER_RULES
from bwald_stream._results.result import Estimate, WaldResult
from bwald_stream._results.summary import SummaryEstimate, SummaryResult
from bwald_stream._stats.analysis import Analysis
from bwald_stream._stats.pvalues import ERRORS_IN_RANGE, wald_pvalue
from bwald_stream._stats.quantiles import quantiles
from bwald_stream._stats.tails import Sides, Tail
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .cache import Depth, Reading, can_wait
from .state import State
from .stop_rules import StopRule, is_met

_NO_DRAWS = Problem("too-few-draws", "no draws have been kept yet; run longer")


def report(state: State) -> WaldResult:
    """Build the result. Its estimates and its advice are worked out when they are first read."""
    reading, binding, options = state.read(), state.binding, state.options
    run, df = reading.run if reading else None, len(binding.labels) if binding else 0
    outcome = run.analysis.control_variates if run else ""
    obstacle = (binding and binding.controls.obstacle) or "the chain must settle first"
    fields: dict[str, Any] = of_run(state, run) | {
        "hypothesis": state.description,
        "df": df,
        "critical_value": df + binding.critical_wald if binding else math.nan,
        "alternative": options.alternative,
        "robust": options.robust,
        "clusters": binding.clusters if binding else 0,
        "control_variates": (outcome or f"not used: {obstacle}") * options.control_variates,
        "clustered": state.likelihood is not None and state.likelihood.clusters is not None,
    }
    if reading is None:
        return WaldResult(
            **fields, **findings(None, None, state.input_advice), **_of_no_draws(state, df)
        )
    fields |= verdict(reading.run.analysis)
    rest = functools.partial(_details, reading, state.rule, state.input_advice)
    if can_wait(state.chains, reading.run.analysis.binding):
        return WaldResult._deferring(fields, rest)
    return WaldResult(**fields, **rest())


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
        table[3:5, ~has_interval(state.options.alpha, table[6], sample)] = np.nan
    return SummaryResult(
        estimates=tuple(map(SummaryEstimate, labels, *table.tolist())),
        ess=found.least_ess if found else math.nan,
        rhat=found.greatest_rhat if found else math.nan,
        **of_run(state, run),
        **findings(run, state.cache.sample(run.analysis) if run else None, state.input_advice),
    )


def of_run(state: State, run: Diagnosis | None) -> dict[str, Any]:
    """Return what any result says. It is done if the rule held at the last check and still does."""
    rule, cut = state.rule, run.analysis.window.cut if run else 0
    burnt, burn_in, walkers = state.options.fixed_burn_in + cut, 0, 0
    for name, chain in state.chains.items():
        burn_in = max(burn_in, state.offsets.get(name, 0) + burnt)
        walkers += chain.walkers * chain.is_ensemble
    fields = {
        "alpha": state.options.alpha,
        "labels": state.binding.labels if state.binding else (),
        "burn_in": burn_in,
        "chains": len(state.chains),
        "walkers": walkers,
        "n_draws": run.analysis.n_draws if run else 0,
        "n_discarded": run.n_discarded if run else state.count_fed(),
        "weighted": run.analysis.weighted.description if run and run.analysis.weighted else "",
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


def findings(
    run: Diagnosis | None, sample: Sample | None, of_input: tuple[Problem, ...]
) -> dict[str, Any]:
    """Return what the checks have found, and what they covered."""
    if run is None or sample is None:
        return {"problems": (_NO_DRAWS, *of_input), "watched": "nothing yet"}
    return {"problems": (*run.problems, *of_input), "watched": _watched(run, sample)}


def _details(
    reading: Reading, rule: StopRule | None, of_input: tuple[Problem, ...]
) -> dict[str, Any]:
    run, sample = reading.advised(), reading.sample
    analysis, binding = run.analysis, run.analysis.binding
    ends = sample.once(_intervals, bool(has_interval(binding.options.alpha, analysis.ess, sample)))
    tail = tail_of(run, sample)
    shows_tail = run.has("not-normal", "heavy-tails") and is_mended_by_tail(run, sample)
    return {
        **findings(run, sample, of_input),
        **estimates(analysis, binding.contrasts.values, ends, run.sides, tail),
        "_sample": sample.contrasts,
        "_tail_confirms": confirms(analysis, tail) if shows_tail else None,
        "_hint": OTHER_RULES * (rule is not None and run.is_sound and rule._is_wasteful(run)),
    }


def verdict(analysis: Analysis) -> dict[str, Any]:
    df, side, wald = analysis.df, analysis.binding.options.side, analysis.sign * analysis.wald
    reach = ERRORS_IN_RANGE * analysis.error.nse
    analysis.mean.flags.writeable = analysis.cov.flags.writeable = False
    return {
        "statistic": df + analysis.wald,
        "wald": analysis.wald,
        "pvalue": wald_pvalue(wald, df, side),
        "pvalue_range": (wald_pvalue(wald + reach, df, side), wald_pvalue(wald - reach, df, side)),
        "nse": analysis.error.nse,
        "reject": analysis.rejects,
        "ess": analysis.ess,
        "mean": analysis.mean,
        "cov": analysis.cov,
    }


def estimates(
    analysis: Analysis, nulls: Floats, ends: Floats, sides: Sides | None, tail: Tail
) -> dict[str, Any]:
    """Describe the posterior. ``ends`` has each contrast's interval."""
    df, options, robust = analysis.df, analysis.binding.options, analysis.sandwich
    test_cov = robust.cov if robust and options.robust else None
    variances, errors, unknown = analysis.cov.diagonal(), analysis.error.of_means, [math.nan] * df
    pvalues = [wald_pvalue(analysis.sign * analysis.wald, df, options.side)] * df
    if df > 1 and not math.isnan(analysis.wald):
        own = analysis.mean**2 / (variances if test_cov is None else test_cov.diagonal())
        pvalues = special.chdtrc(1, own).tolist()
    columns = (
        analysis.binding.labels,
        (nulls + analysis.mean).tolist(),
        np.sqrt(variances).tolist(),
        unknown if errors is None else np.sqrt(variances * errors).tolist(),
        *(nulls + ends.T).tolist(),
        unknown if sides is None else (sides.above / sides.draws).tolist(),
        nulls.tolist(),
        [None] * df if robust is None else np.sqrt(robust.cov.diagonal()).tolist(),
        pvalues,
    )
    return {
        "estimates": tuple(map(Estimate, *columns)),
        "tail_pvalue": tail.pvalue,
        "tail_pvalue_range": (tail.low, tail.high),
        "_robust_cov": test_cov,
    }


def _of_no_draws(state: State, df: int) -> dict[str, Any]:
    contrasts = state.binding and state.binding.contrasts
    nulls = zip(contrasts.labels, contrasts.values.tolist(), strict=True) if contrasts else ()
    unknown = math.nan, math.nan, math.nan, math.nan, math.nan, math.nan
    return dict.fromkeys(("statistic", "wald", "pvalue", "nse", "ess"), math.nan) | {
        "reject": False,
        "mean": np.broadcast_to(np.nan, df),
        "cov": np.broadcast_to(np.nan, (df, df)),
        "estimates": tuple(Estimate(label, *unknown, null) for label, null in nulls),
    }


def has_interval(alpha: float, ess: Any, sample: Sample) -> Any:
    """Tell whether a draw is expected beyond an interval. A low ESS is provisional in any case."""
    effective = np.floor(np.minimum(len(sample), np.fmax(thresholds.ESS_FOR_MEAN, ess)))
    return alpha / 2 * (effective + 1) >= 1


def _intervals(sample: Sample, is_shown: bool) -> Floats:
    """Return the ends of each contrast's central interval."""
    if not is_shown or len(sample) < (thresholds.FEWEST_SAMPLED if sample.is_partial else 2):
        return np.full((len(sample.contrasts), 2), np.nan)
    tail = sample.binding.options.alpha / 2
    return quantiles(sample.ordered, [tail, 1 - tail])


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
