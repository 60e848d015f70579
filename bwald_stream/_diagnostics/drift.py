"""``drift``: a start that differs from the rest, and the automatic burn-in that cuts it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bwald_stream._accumulators.chain import Summary, Window
from bwald_stream._draws.chunk import ChainName
from bwald_stream._specification.binding import Binding
from bwald_stream._stats.burn_in import Transient, find_shared_start, find_transient
from bwald_stream._stats.nse import Rows, block_sums, describe
from bwald_stream._stats.wald import Fit, fit
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from . import untested
from .problems import Problem, listing
from .sample import Sample


class Kept(NamedTuple):
    """The blocks after the cut, their moments and series, and what is wrong with their start."""

    binding: Binding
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


def cut_burn_in(
    chains: Mapping[ChainName, Summary], binding: Binding, cut: int = 0, *, is_glance: bool
) -> Kept:
    """Cut until no transient is left. A large one hides a smaller, so this may repeat."""
    is_automatic = binding.options.burn_in == "auto"
    window, unfinished = Window(chains, cut, binding.row), None
    cuts_left = thresholds.MOST_CUTS * is_automatic
    while True:
        moments = fit(window.cells, binding.contrasts.constants)
        series = block_sums(window.cells, moments, binding.critical_wald)
        if unfinished is not None:
            return Kept(binding, window, moments, series, _problem(unfinished, window, binding))
        if is_glance and not cuts_left:
            return Kept(binding, window, moments, series, None)
        least_bias = thresholds.SHIFT_THAT_MATTERS if cuts_left else thresholds.SHIFT_TO_REPORT
        start = _tested_start(window, series, binding, least_bias)
        if start and binding.summarised and not is_glance and _may_be_tail(start, window, binding):
            start = None
        if start is None and binding.burn_in_waits and (is_automatic or binding.summarised):
            start = _untested_start(window, binding, least_bias)
        if start is None or not cuts_left:
            return Kept(
                binding, window, moments, series, start and _problem(start, window, binding)
            )
        if start.mode is not None:
            cuts_left = 0
            continue
        cut = window.cut + start.end
        window, cuts_left = Window(chains, cut, binding.row), cuts_left - 1
        if window.cut < cut:
            unfinished = start  # what is left of it may be too faint to see


def short_chains(chains: Mapping[ChainName, Summary], cut: int) -> list[Problem]:
    """Report the chains that a fixed burn-in, or an automatic ``cut``, has left too little of."""
    complaints = []
    if empty := [f"chain {name!r}" for name, chain in chains.items() if chain.steps <= 0]:
        complaints.append(f"the burn-in leaves no draw of {listing(empty)}; run longer")
    if short := [f"chain {name!r}" for name, chain in chains.items() if 0 < chain.steps < 2 * cut]:
        complaints.append(
            f"the burn-in takes over half of {listing(short)}, which may hide a disagreement with "
            "the longer chains; run longer, or leave the short ones out"
        )
    return [Problem("too-few-draws", complaint) for complaint in complaints]


def _tested_start(
    window: Window, series: Floats, binding: Binding, least_bias: float
) -> _Start | None:
    rows = Rows.of(series)
    if window.has_many_chains:
        blocks = window.counts, window.times, window.bounds
        found = find_shared_start(rows.moments, *blocks, least_bias)
    else:
        found = find_transient(*window.timeline(rows.moments), least_bias, len(rows.means))
    if found is None:
        return None
    mode = _mode(found, window.cut, window.period, window, binding)
    return _Start(describe(found.row, binding.labels), found.blocks * window.period, mode, True)


def _may_be_tail(start: _Start, window: Window, binding: Binding) -> bool:
    """Tell whether only ranks can judge a start. They would miss a brief one from far out."""
    if start.end <= thresholds.OPENING * window.steps:
        return False
    sample = Sample(window, binding)
    return len(sample) > 1 and bool(untested.later_shape(sample.contrasts, sample.steps)[2][0])


def _untested_start(window: Window, binding: Binding, least_bias: float) -> _Start | None:
    if not binding.watched.is_untested.any():
        return None
    sample = Sample(window, binding)
    if (drift := untested.find_drift(sample, least_bias)) is None:
        return None
    quantity, found = drift
    mode = _mode(found, int(sample.steps.min()), sample.stride, window, binding)
    return _Start(quantity, found.blocks * sample.stride, mode, bool(binding.summarised))


def _mode(
    found: Transient, first: int, period: int, window: Window, binding: Binding
) -> range | None:
    """Return the steps of a level stretch that may belong to the posterior."""
    if found.level is None or window.has_walkers:  # walkers do not change mode together
        return None
    steps = range(first + found.level.start * period, first + found.level.stop * period)
    if len(steps) < thresholds.SHORTEST_VISIT:
        return None
    sample = Sample(window, binding)
    lp = sample.lp
    there = lp[(sample.steps >= steps.start) & (sample.steps < steps.stop)]
    later = lp[sample.steps >= window.steps // 2]
    if len(there) and len(later) and np.isfinite(there).all() and np.isfinite(later).all():
        is_left = (
            later.mean() - there.mean()
            > thresholds.NEGLIGIBLE_DENSITY + thresholds.DENSITY_SDS * later.std()
        )
    else:
        is_left = window.steps > thresholds.ABSENCE * steps.stop
    return None if is_left else steps


def _problem(start: _Start, window: Window, binding: Binding) -> Problem:
    burnt = binding.options.fixed_burn_in
    can_be_dropped = binding.options.burn_in != "auto" and start.end <= window.steps // 2
    burn_in = burnt + start.end if can_be_dropped else None
    code = "drift" if start.is_tested else "others-unsettled"
    if start.mode is None:
        return _transient(start.quantity, burn_in, code)
    steps = range(burnt + start.mode.start, burnt + start.mode.stop)
    return _another_mode(start.quantity, steps, burn_in, code)


def _transient(quantity: str, burn_in: int | None, code: str) -> Problem:
    """``burn_in`` is a count that would do, or None if it would take over half of the run."""
    if burn_in is None:
        return Problem(code, f"{quantity} drifts for more than half of the run so far; run longer")
    remedy = 'use burn_in="auto", or a' if code == "drift" else "use a"
    return Problem(
        code,
        f"{quantity} differs between the start of the run and the rest; "
        f"{remedy} burn_in of {burn_in:,} or more",
    )


def _another_mode(quantity: str, steps: range, burn_in: int | None, code: str) -> Problem:
    remedy = f". If it was only the start, use a burn_in of {burn_in:,} or more" if burn_in else ""
    return Problem(
        code,
        f"{quantity} stood at another level from about step {steps.start:,} to {steps.stop:,}, "
        f"which may be another mode; run longer, or more chains, to weigh the two{remedy}",
    )
