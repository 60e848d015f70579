"""Choose what to keep of the run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bwald_stream._accumulators.chain import Summary, Window
from bwald_stream._draws.chunk import ChainName
from bwald_stream._specification.question import Question
from bwald_stream._stats.burn_in import Transient, find_transient
from bwald_stream._stats.nse import Rows, block_sums, describe
from bwald_stream._stats.wald import Fit, fit
from bwald_stream._support.jit import Floats

from . import problems, untested
from .problems import Problem
from .sample import Sample

_MOST_CUTS = 8
# In standard errors. A bias below one is mostly covered by the NSE, which it raises.
_BIAS_WORTH_CUTTING = 0.5
_BIAS_WORTH_REPORTING = 1.0
_SHORTEST_VISIT = 100  # steps; less is a sampler's hesitation at its start
# A mode is taken as left for good once the chain has stayed away this many times as long,
_ABSENCE = 40
# or, where the log density is known, if it was lower there by this and three of its sd.
_NEGLIGIBLE_LOG_DENSITY = 10.0


class Kept(NamedTuple):
    """The blocks after the cut, their moments and series, and what is wrong with their start."""

    window: Window
    moments: Fit
    series: Floats
    problem: Problem | None


class _Start(NamedTuple):
    """A start that differs from the rest, in steps. ``mode`` may be a visit to another."""

    quantity: str
    end: int
    mode: range | None
    is_tested: bool


def keep(chains: Mapping[ChainName, Summary], question: Question, *, is_glance: bool) -> Kept:
    """Cut until no transient is left. A large one hides a smaller, so this may repeat."""
    is_automatic = question.options.burn_in == "auto"
    window, unfinished = Window(chains), None
    cuts_left = _MOST_CUTS * is_automatic
    while True:
        moments = fit(window.cells, question.binding.contrasts.constants)
        series = block_sums(window.cells, moments, question.critical_wald)
        if unfinished is not None:
            return Kept(window, moments, series, _problem(unfinished, window, question))
        if is_glance and not cuts_left:
            return Kept(window, moments, series, None)
        least_bias = _BIAS_WORTH_CUTTING if cuts_left else _BIAS_WORTH_REPORTING
        start = _tested_start(window, series, question, least_bias)
        if start is None and is_automatic and question.waits_for_others:
            start = _untested_start(window, question, least_bias)
        if start is None or not cuts_left:
            return Kept(window, moments, series, start and _problem(start, window, question))
        if start.mode is not None:
            cuts_left = 0
            continue
        cut = window.cut + start.end
        window, cuts_left = Window(chains, cut), cuts_left - 1
        if window.cut < cut:
            unfinished = start  # what is left of it may be too faint to see


def _tested_start(
    window: Window, series: Floats, question: Question, least_bias: float
) -> _Start | None:
    rows = Rows.of(series)
    found = find_transient(*window.timeline(rows.moments), least_bias, len(rows.means))
    if found is None:
        return None
    mode = _mode(found, window.first_step, window.period, window, question)
    return _Start(describe(found.row, question.labels), found.blocks * window.period, mode, True)


def _untested_start(window: Window, question: Question, least_bias: float) -> _Start | None:
    sample = Sample(window, question)
    if (drift := untested.find_drift(sample, least_bias)) is None:
        return None
    quantity, found = drift
    mode = _mode(found, int(sample.steps.min()), sample.stride, window, question)
    return _Start(quantity, found.blocks * sample.stride, mode, False)


def _mode(
    found: Transient, first: int, period: int, window: Window, question: Question
) -> range | None:
    """Return the steps of a level stretch that may belong to the posterior."""
    if found.level is None or window.has_walkers:  # walkers do not change mode together
        return None
    steps = range(first + found.level.start * period, first + found.level.stop * period)
    if len(steps) < _SHORTEST_VISIT:
        return None
    sample = Sample(window, question)
    lp = sample.lp
    there = lp[(sample.steps >= steps.start) & (sample.steps < steps.stop)]
    later = lp[sample.steps >= window.steps // 2]
    if len(there) and len(later) and np.isfinite(there).all() and np.isfinite(later).all():
        is_left = later.mean() - there.mean() > _NEGLIGIBLE_LOG_DENSITY + 3 * later.std()
    else:
        is_left = window.steps > _ABSENCE * steps.stop
    return None if is_left else steps


def _problem(start: _Start, window: Window, question: Question) -> Problem:
    burnt = question.options.fixed_burn_in
    can_be_dropped = question.options.burn_in != "auto" and start.end <= window.steps // 2
    burn_in = burnt + start.end if can_be_dropped else None
    code = "drift" if start.is_tested else "others-unsettled"
    if start.mode is None:
        return problems.transient(start.quantity, burn_in, code)
    steps = range(burnt + start.mode.start, burnt + start.mode.stop)
    return problems.another_mode(start.quantity, steps, burn_in, code)
