"""Turn two streams into the result of their comparison."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bwald_stream._diagnostics.problems import Diagnosis, Problem, by_urgency
from bwald_stream._diagnostics.review import errors_of
from bwald_stream._diagnostics.sample import Sample, effective_draws
from bwald_stream._diagnostics.shape import (
    confirms,
    shape_without_null,
    tail_advice,
)
from bwald_stream._hypothesis.algebra import abridge
from bwald_stream._results.result import WaldResult
from bwald_stream._specification.binding import Binding
from bwald_stream._specification.options import Options
from bwald_stream._stats.analysis import Analysis
from bwald_stream._stats.pvalues import wald_pvalue
from bwald_stream._stats.quantiles import quantiles
from bwald_stream._stats.tails import Contours, Sides, Tail
from bwald_stream._stats.two_fits import difference
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from .cache import Depth
from .report import estimates, findings, has_interval, of_run, verdict
from .single import Stream
from .state import State

_NAMES = "first", "second"
_COUNTS = "n_draws", "n_discarded", "chains", "walkers"


def compared(
    first: Stream[Any], second: Stream[Any], alpha: object, alternative: object
) -> WaldResult:
    """Test that two streams' posteriors agree, on copies, so that neither waits for the other."""
    states = []
    for stream in (first, second):
        with stream._lock:
            states.append(stream._state.snapshot())
    return _report(states, alpha, alternative)


def _report(states: Sequence[State], alpha: object, alternative: object) -> WaldResult:
    runs, order = _comparable(states)
    binding = runs[0].analysis.binding
    given = dataclasses.asdict(binding.options) | {"alternative": alternative}
    options = Options.checked(**given | ({} if alpha is None else {"alpha": alpha}))
    analysis = difference([run.analysis for run in runs], order, errors_of)
    analysis = analysis._replace(binding=Binding.checked(binding.contrasts, options, None))
    samples = [state.cache.sample(run.analysis) for state, run in zip(states, runs, strict=True)]
    posterior, advice = _posterior(analysis, runs, samples, order)
    return WaldResult(
        hypothesis=f"first = second, for {abridge(list(binding.labels), ', ')}",
        df=analysis.df,
        critical_value=analysis.df + analysis.binding.critical_wald,
        alpha=options.alpha,
        alternative=options.alternative,
        labels=binding.labels,
        **_of_both(states, runs, samples, advice),
        **verdict(analysis),
        **posterior,
    )


def _posterior(
    analysis: Analysis, runs: list[Diagnosis], samples: list[Sample], order: Integers
) -> tuple[dict[str, Any], Problem | None]:
    """Describe the difference by pairs of thinned draws, and advise if its tail belies T."""
    options = analysis.binding.options
    first, second = (s.contrasts + s.binding.contrasts.values[:, np.newaxis] for s in samples)
    effective = min(map(effective_draws, (run.analysis for run in runs), samples))
    gaps, ends = _paired(first, second[order]), np.full((len(order), 2), np.nan)
    sides, tail = None, Tail()
    if gaps.shape[1] >= thresholds.FEWEST_SAMPLED:
        sides = Sides.of_draws(gaps, effective)
        if has_interval(options.alpha, analysis.ess, min(samples, key=len)):
            ends = quantiles(np.sort(gaps), [options.alpha / 2, 1 - options.alpha / 2])
    if sides and not math.isnan(analysis.wald):
        tail = sides.tail(options.side)
        if analysis.df > 1:
            contours = Contours.of(gaps, np.array([0, gaps.shape[1]]))._replace(effective=effective)
            tail = contours.tail(sides, wald_pvalue(analysis.wald, analysis.df))
    advice = tail_advice(analysis, tail) if effective >= thresholds.ESS_FOR_VARIANCE else None
    fields = estimates(analysis, np.zeros(analysis.df), ends, sides, tail)
    fields |= {"_sample": gaps, "_fits": (first, second[order])}
    # Only advice on the difference is mended by its tail, and none on either fit.
    is_plain = not any(
        run.has("heavy-tails") or shape_without_null(run, own)
        for run, own in zip(runs, samples, strict=True)
    )
    return fields | {
        "_tail_confirms": is_plain and confirms(analysis, tail) if advice else None
    }, advice


def _of_both(
    states: Sequence[State], runs: list[Diagnosis], samples: list[Sample], advice: Problem | None
) -> dict[str, Any]:
    """Pool what the two results would say of their runs."""
    each, problems, weighted = [], [], []
    for name, state, run, sample in zip(_NAMES, states, runs, samples, strict=True):
        each.append(own := of_run(state, run) | findings(run, sample, state.input_advice))
        # Its shape was judged against a null of its own, which is not this one.
        kept = [problem for problem in own["problems"] if problem.code != "not-normal"]
        for problem in filter(None, [*kept, shape_without_null(run, sample)]):
            message = f"in the {name} fit, {problem.message}"
            problems.append(dataclasses.replace(problem, message=message))
        weighted += [f"the {name} fit {own['weighted']}"] * bool(own["weighted"])
    is_done = all(own["done"] for own in each)
    has_controls = any(state.options.control_variates for state in states)
    return {key: each[0][key] + each[1][key] for key in _COUNTS} | {
        "problems": by_urgency([*problems, *filter(None, [advice])]),
        "burn_in": max(own["burn_in"] for own in each),
        "watched": _of_each([own["watched"] for own in each]),
        "control_variates": "not used: they cannot serve a comparison" * has_controls,
        "weighted": "; ".join(weighted),
        "draws_needed": math.nan,
        "done": is_done,
        "stop_reason": "each fit met its own rule" if is_done else None,
    }


def _of_each(texts: Sequence[str]) -> str:
    if texts[0] == texts[1]:
        return texts[0]
    return "; ".join(f"in the {name} fit, {text}" for name, text in zip(_NAMES, texts, strict=True))


def _comparable(states: Sequence[State]) -> tuple[list[Diagnosis], Integers]:
    """Diagnose both, and find the second's row for each of the first's quantities."""
    runs = []
    for name, state in zip(_NAMES, states, strict=True):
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
