"""``others-unsettled``: untested parameters, judged from the thinned sample alone.

A slow one may hold a share of a tested quantity's variance that no block has shown yet.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwald_stream._accumulators.thinned import MOST_WALKERS
from bwald_stream._stats.burn_in import (
    Transient,
    are_rare_events,
    find_shared_start,
    find_transient,
)
from bwald_stream._stats.quantiles import NORMAL_QUARTILES, quantiles
from bwald_stream._stats.rhat import (
    Halves,
    Ranked,
    effective_size,
    normal_scores,
    split_rhat,
    superchains,
    variances_of,
)
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from .problems import Diagnosis, Problem
from .sample import Sample


class _Finding(NamedTuple):
    complaint: str
    growth: float = 1.0


class _Mixing(NamedTuple):
    rhat: Floats
    ess: Floats


def with_others(run: Diagnosis, sample: Sample) -> Diagnosis:
    """Hold back the stop for an unsettled parameter, if ``watch`` says so."""
    if not sample.binding.options.waits_for_others or run.has("others-unsettled"):
        return run
    if (finding := sample.once(_worst)) is None:
        return run
    run = run._replace(growth=max(run.growth, finding.growth))
    return run.plus(Problem("others-unsettled", finding.complaint))


def others_unsettled(run: Diagnosis, sample: Sample) -> Problem | None:
    # Early in a run nothing has settled, and one problem says so.
    if sample.binding.options.waits_for_others or run.has("too-few-draws"):
        return None
    if (finding := sample.once(_worst)) is None:
        return None
    is_automatic = run.analysis.binding.options.burn_in == "auto"
    remedy = '; T may depend on it, and watch="all" makes the stop wait'
    remedy += ", and the burn-in too" * is_automatic
    return Problem("others-unsettled", finding.complaint + remedy, is_advice=True)


def coverage(run: Diagnosis, sample: Sample) -> list[str]:
    """Say how many of the untested parameters were judged."""
    watched = run.analysis.binding.watched
    if not watched.untested:
        return []
    seen = len(judged(sample))
    count = f"{seen:,}" if seen == watched.untested else f"{seen:,} of {watched.untested:,}"
    text = f"{count} other parameter{'s' * (watched.untested > 1)}"
    if seen and any(chain.walkers > MOST_WALKERS for chain in run.analysis.window.chains):
        text += f" in {MOST_WALKERS} walkers"
    return [text]


def _worst(sample: Sample) -> _Finding | None:
    if (drift := find_drift(sample, thresholds.SHIFT_OF_OTHERS)) is not None:
        quantity, transient = drift
        end = int(sample.steps.min()) + transient.blocks * sample.stride
        complaint = f"{quantity} differs between the start of the run and the rest"
        if sample.binding.options.burn_in != "auto" and 2 * end <= sample.steps.max():
            complaint += f"; drop {sample.binding.options.fixed_burn_in + end:,} steps or more"
        return _Finding(complaint)
    if (mixing := _own_mixing(sample)) is None:
        return None
    in_all, in_lane = thresholds.ESS_FOR_OTHERS, thresholds.ESS_FOR_OTHERS_LANE
    if sample.binding.options.waits_for_others:
        in_all, in_lane = thresholds.ESS_FOR_VARIANCE, thresholds.ESS_FOR_LANE
    if sample.has_many_chains:
        in_lane = thresholds.ESS_FOR_SHORT_CHAIN
    needed = min(
        max(in_all, in_lane * (len(sample.bounds) - 1)), len(sample) * thresholds.MOST_OF_SAMPLE
    )
    shortfall = np.maximum(
        needed / mixing.ess, (mixing.rhat**2 - 1) / (thresholds.HIGHEST_RHAT**2 - 1)
    )
    if shortfall[worst := int(shortfall.argmax())] <= 1:
        return None
    more = np.count_nonzero(shortfall > 1) - 1
    label = sample.binding.watched.label(judged(sample)[worst])
    return _Finding(
        f"{label!r} has not settled, with an R-hat of {min(mixing.rhat[worst], 99):.2f} "
        f"and an ESS of {mixing.ess[worst]:,.0f}{f', nor have {more:,} more' * bool(more)}; look "
        "at its trace for another mode, or run longer",
        float(shortfall[worst]),
    )


def judged(sample: Sample) -> Integers:
    """Return the rows of the untested parameters that can be judged."""
    is_untested = sample.binding.watched.is_untested
    if not is_untested.any():
        return np.flatnonzero(is_untested)
    rows = sample.shared(_usable)
    return np.asarray(rows[is_untested[rows]])


def _own_mixing(sample: Sample) -> _Mixing | None:
    """Measure the `judged` parameters, or return None if no lane is long enough to split."""
    if not len(judged(sample)) or (found := sample.shared(_mixing)) is None:
        return None
    is_own = sample.binding.watched.is_untested[sample.shared(_usable)]
    return _Mixing(found.rhat[is_own], found.ess[is_own])


def find_drift(sample: Sample, least_bias: float) -> tuple[str, Transient] | None:
    """Look for a transient in the untested parameters, and name what shows it most."""
    watched, rows = sample.binding.watched, judged(sample)
    found = sample.shared(_drift, least_bias) if len(rows) else None
    if found is not None and not watched.is_untested[found[1]]:
        found = _drift(sample, least_bias, rows)
    return found and (f"the {found[0]} of {watched.label(found[1])!r}", found[2])


def _usable(sample: Sample) -> Integers:
    """Return the rows that are finite, vary, and are no counters."""
    rows = np.arange(len(sample.binding.watched.positions))
    if len(sample) < 2:
        return rows[:0]
    return np.flatnonzero(np.concatenate([_are_usable(v, sample) for v in sample.slabs(rows)]))


def _are_usable(values: Floats, sample: Sample) -> NDArray[np.bool_]:
    ends = sample.bounds[1:-1] - 1
    with np.errstate(all="ignore"):
        changes = np.delete(np.diff(values, axis=1), ends, axis=1)
        rises, falls = (changes > 0).sum(axis=1), (changes < 0).sum(axis=1)
        moves = rises + falls
        size = np.abs(values).max(axis=1)
        # Rounding alone makes a constant that is computed afresh for each draw jitter.
        varies = np.abs(changes).max(axis=1, initial=0.0) > 2.5e-7 * np.minimum(size, 1.0)
        varies |= (moves > 0) & (size < 1e-3)
        is_usable = (size < 1e140) & varies
        for row in np.flatnonzero(
            is_usable & (np.maximum(rises, falls) >= thresholds.COUNTS_UP * moves)
        ):
            is_usable[row] = not _is_counter(values[row], changes[row], sample)
    return np.asarray(is_usable)


def _mixing(sample: Sample) -> _Mixing | None:
    lengths = np.diff(sample.bounds)
    if not (is_long := lengths >= thresholds.FEWEST_BLOCKS // 2).any():
        return None
    kept, bounds = np.repeat(is_long, lengths), np.append(0, lengths[is_long].cumsum())
    # Walkers are compared one by one here, since no other check sees these parameters.
    groups = superchains(len(bounds) - 1) if sample.has_many_chains else np.arange(len(bounds) - 1)
    halves, parts = Halves.of(bounds, groups), []
    for values in sample.slabs(sample.shared(_usable)):
        scores = Ranked.of(values[:, kept]).series[[0, -1]]
        spread = halves.spread(scores, variances_of(scores)).max(axis=0)
        ess = effective_size(scores[0], np.append(halves.starts, bounds[-1]))
        parts.append([split_rhat(spread, halves.sizes.mean()), ess])
    return _Mixing(*np.hstack(parts))


def _drift(
    sample: Sample, least_bias: float, rows: Integers | None = None
) -> tuple[str, int, Transient] | None:
    """Search the lanes' sum, step by step. Return the moment and the row that drift most."""
    rows = sample.shared(_usable) if rows is None else rows
    times = (sample.steps - sample.steps.min(initial=2**62)) // sample.stride
    if not times.any():
        return None
    counts = np.bincount(times).astype(np.float64)
    # With many parameters, the largest of their chance differences is larger.
    significant = thresholds.SIGNIFICANT + math.log10(len(rows))
    slabs = (_standardised(values, times) for values in sample.slabs(rows))
    if sample.has_many_chains:
        columns = np.ones(len(times)), times, sample.bounds, least_bias, significant
        each = [(find_shared_start(np.vstack(list(s)), *columns), s.shape[1]) for s in slabs]
    else:
        totals = np.hstack([_by_step(series, times, counts) for series in slabs])[..., counts > 0]
        timeline = np.ascontiguousarray(np.vstack(list(totals))), counts[counts > 0]
        each = [(find_transient(*timeline, least_bias, len(rows), significant), len(rows))]
    longest = None
    for found, count in each:
        if found and (longest is None or found.blocks > longest[2].blocks):
            is_spread, row = divmod(found.row, count)
            longest = "spread" if is_spread else "mean", int(rows[row]), found
        rows = rows[count:]
    return longest


def _standardised(values: Floats, times: Integers) -> Floats:
    """Return the standardised values, and their sizes: shape (2, parameters, draws)."""
    centre, spread, is_heavy = later_shape(values, times)
    series = np.empty((2, *values.shape))
    np.clip((values - centre) / np.where(spread > 0, spread, 1.0), -1e100, 1e100, out=series[0])
    # A wild draw of a heavy tail would pass for a transient, so there ranks serve.
    if is_heavy.any():
        series[0, is_heavy] = normal_scores(values[is_heavy])
    series[0, are_rare_events(values)] = 0
    np.abs(series[0], out=series[1])
    return series


def later_shape(values: Floats, times: Integers) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Return each row's median and sd in the later half, and whether its tails are wide there."""
    later = np.sort(values[:, times >= times.max() // 2], axis=1)
    low, centre, high = quantiles(later, [0.25, 0.5, 0.75]).T[..., np.newaxis]
    spread = later.std(axis=1, keepdims=True)
    return centre, spread, (NORMAL_QUARTILES * spread > thresholds.WIDE_TAILS * (high - low))[:, 0]


def _by_step(series: Floats, times: Integers, counts: Floats) -> Floats:
    """Add the lanes' draws at each time."""
    totals = np.zeros((*series.shape[:2], len(counts)))
    if (counts == counts[0]).all():
        series.reshape(*series.shape[:2], -1, len(counts)).sum(axis=2, out=totals)
    else:
        np.add.at(totals.T, times, series.T)
    return totals


def _is_counter(values: Floats, changes: Floats, sample: Sample) -> bool:
    """Tell a count or a clock from a parameter that heads straight in from a far start."""
    usual = np.median(changes)
    if not (values % 1).any() or np.mean(np.abs(changes - usual) <= 1e-6 * abs(usual)) > 0.5:
        return bool(np.count_nonzero(changes) > 1)
    first, middle, last = values[[0, (sample.bounds[1] - 1) // 2, sample.bounds[1] - 1]]
    is_clock = first >= 0 and last - middle >= thresholds.STEADY_CLOCK * (middle - first) > 0
    return bool(is_clock and not sample.binding.options.waits_for_others)
