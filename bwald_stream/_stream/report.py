"""Turn a state into a result, or two states into that of their difference."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from bwald_stream._accumulators.transitions import Divergences
from bwald_stream._diagnostics import summary
from bwald_stream._diagnostics.problems import Diagnosis, Problem, by_urgency
from bwald_stream._diagnostics.review import errors_of
from bwald_stream._diagnostics.sample import Sample, effective_draws
from bwald_stream._diagnostics.shape import (
    confirms,
    is_mended_by_tail,
    shape_without_null,
    tail_advice,
    tail_of,
)
from bwald_stream._diagnostics.untested import coverage
from bwald_stream._hypothesis.algebra import abridge
from bwald_stream._results.phrases import OTHER_RULES
from bwald_stream._results.result import Estimate, WaldResult
from bwald_stream._results.summary import SummaryEstimate, SummaryResult
from bwald_stream._specification.binding import Binding
from bwald_stream._specification.options import Options
from bwald_stream._stats.analysis import Analysis
from bwald_stream._stats.pvalues import ERRORS_IN_RANGE, wald_pvalue
from bwald_stream._stats.quantiles import quantiles
from bwald_stream._stats.tails import Contours, Sides, Tail
from bwald_stream._stats.two_fits import difference
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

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
    fields: dict[str, Any] = _of_run(state, run) | {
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
            **fields, **_findings(None, None, state.input_advice), **_of_no_draws(state, df)
        )
    fields |= _verdict(reading.run.analysis)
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
        table[3:5, ~_is_shown(state.options.alpha, table[6], sample)] = np.nan
    return SummaryResult(
        estimates=tuple(map(SummaryEstimate, labels, *table.tolist())),
        ess=found.least_ess if found else math.nan,
        rhat=found.greatest_rhat if found else math.nan,
        **_of_run(state, run),
        **_findings(run, state.cache.sample(run.analysis) if run else None, state.input_advice),
    )


def _of_run(state: State, run: Diagnosis | None) -> dict[str, Any]:
    """Return what any result says. It is done if the rule held at the last check and still does."""
    rule, cut = state.rule, run.analysis.window.cut if run else 0
    offsets = (state.offsets.get(n, 0) + state.options.fixed_burn_in + cut for n in state.chains)
    fields = {
        "alpha": state.options.alpha,
        "labels": state.binding.labels if state.binding else (),
        "burn_in": max([0, *offsets]),
        "chains": len(state.chains),
        "walkers": sum(chain.walkers for chain in state.chains.values() if chain.is_ensemble),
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


def _findings(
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
    ends = sample.once(_intervals, bool(_is_shown(binding.options.alpha, analysis.ess, sample)))
    tail = tail_of(run, sample)
    shows_tail = run.has("not-normal", "heavy-tails") and is_mended_by_tail(run, sample)
    return {
        **_findings(run, sample, of_input),
        **_estimates(analysis, binding.contrasts.values, ends, run.sides, tail),
        "_sample": sample.contrasts,
        "_tail_confirms": confirms(analysis, tail) if shows_tail else None,
        "_hint": OTHER_RULES * (rule is not None and run.is_sound and rule._is_wasteful(run)),
    }


def report_difference(states: Sequence[State], alpha: object, alternative: object) -> WaldResult:
    """Test that two streams' posteriors agree. Neither may be fed meanwhile."""
    runs, order = _comparable(states)
    binding = runs[0].analysis.binding
    given = dataclasses.asdict(binding.options) | {"alternative": alternative}
    options = Options.checked(**given | ({} if alpha is None else {"alpha": alpha}))
    binding = Binding.checked(binding.contrasts, options, None)
    analysis = difference([run.analysis for run in runs], order, errors_of)._replace(
        binding=binding
    )

    samples = [state.cache.sample(run.analysis) for state, run in zip(states, runs, strict=True)]
    fits = [sample.contrasts + sample.binding.contrasts.values[:, np.newaxis] for sample in samples]
    fits[1] = fits[1][order]
    effective = min(map(effective_draws, (run.analysis for run in runs), samples))
    gaps, ends = _paired(*fits), np.full((len(order), 2), np.nan)
    sides, tail = None, Tail()
    if gaps.shape[1] >= thresholds.FEWEST_SAMPLED:
        sides = Sides.of_draws(gaps, effective)
        if _is_shown(options.alpha, analysis.ess, min(samples, key=len)):
            ends = quantiles(np.sort(gaps), [options.alpha / 2, 1 - options.alpha / 2])
    if sides and not math.isnan(analysis.wald):
        tail = sides.tail(options.side)
        if analysis.df > 1:
            contours = Contours.of(gaps, np.array([0, gaps.shape[1]]))._replace(effective=effective)
            tail = contours.tail(sides, wald_pvalue(analysis.wald, analysis.df))
    advice = tail_advice(analysis, tail) if effective >= thresholds.ESS_FOR_VARIANCE else None

    each = [
        _of_run(state, run) | _findings(run, sample, state.input_advice)
        for state, run, sample in zip(states, runs, samples, strict=True)
    ]
    # A fit's shape was judged against a null of its own, which is not this one.
    for own, run, sample in zip(each, runs, samples, strict=True):
        kept = (problem for problem in own["problems"] if problem.code != "not-normal")
        own["problems"] = (*kept, *filter(None, [shape_without_null(run, sample)]))
    problems = [
        dataclasses.replace(problem, message=f"in the {name} fit, {problem.message}")
        for name, own in zip(("first", "second"), each, strict=True)
        for problem in own["problems"]
    ]
    is_done = all(own["done"] for own in each)
    return WaldResult(
        hypothesis=f"first = second, for {abridge(list(binding.labels), ', ')}",
        df=analysis.df,
        critical_value=analysis.df + binding.critical_wald,
        alpha=options.alpha,
        alternative=options.alternative,
        labels=binding.labels,
        problems=by_urgency([*problems, *filter(None, [advice])]),
        burn_in=max(own["burn_in"] for own in each),
        watched=" and ".join(dict.fromkeys(own["watched"] for own in each)),
        control_variates="not used: they cannot serve a comparison"
        * any(s.options.control_variates for s in states),
        weighted="; ".join(
            f"the {name} fit {own['weighted']}"
            for name, own in zip(("first", "second"), each, strict=True)
            if own["weighted"]
        ),
        draws_needed=math.nan,
        done=is_done,
        stop_reason="each fit met its own rule" if is_done else None,
        **{
            key: each[0][key] + each[1][key]
            for key in ("n_draws", "n_discarded", "chains", "walkers")
        },
        **_verdict(analysis),
        **_estimates(analysis, np.zeros(analysis.df), ends, sides, tail),
        _sample=gaps,
        _fits=(fits[0], fits[1]),
        _tail_confirms=confirms(analysis, tail) if advice else None,
    )


def _comparable(states: Sequence[State]) -> tuple[list[Diagnosis], Integers]:
    """Diagnose both, and find the second's row for each of the first's quantities."""
    runs = []
    for name, state in zip(("first", "second"), states, strict=True):
        if (run := state.diagnose(Depth.EVERYTHING)) is None:
            raise ValueError(f"the {name} fit has no draws after its burn-in")
        if state.options.robust:
            raise ValueError(
                f"the {name} fit is a robust test, and compare uses the posteriors' own covariances"
            )
        if state.is_summary and state.binding and len(state.binding.labels) > 1:
            raise ValueError(
                f"the {name} fit is a summary of several quantities, which keeps no covariances; "
                "feed a WaldStream of them, such as 'a = b = 0', or compare the finished draws"
            )
        runs.append(run)
    first, second = (run.analysis.binding.contrasts for run in runs)
    if (order := first.rows_in(second)) is None:
        ours, theirs = (abridge(list(each.labels), ", ") for each in (first, second))
        raise ValueError(
            f"the first fit has {ours}, and the second "
            f"{'others of that name' if ours == theirs else theirs}; "
            "compare needs the same quantities of both"
        )
    return runs, np.array(order)


def _paired(first: Floats, second: Floats) -> Floats:
    """Subtract at random, since runs from one seed would move together if they kept their order."""
    count = max(first.shape[1], second.shape[1]) * bool(first.size and second.size)
    places = np.random.default_rng(0).permutation(count)
    return (
        first[:, np.arange(count) * first.shape[1] // max(count, 1)]
        - second[:, places * second.shape[1] // max(count, 1)]
    )


def _verdict(analysis: Analysis) -> dict[str, Any]:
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


def _estimates(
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


def _is_shown(alpha: float, ess: Any, sample: Sample) -> Any:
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
