"""Judge the untested parameters, from the thinned sample alone.

R-hat and the ESS follow the rank-normalised split forms of Vehtari, Gelman, Simpson, Carpenter
and Bürkner (2021, arXiv:1903.08008), so they need no moments to exist. Scales are compared by
the sizes of the normal scores, which saves ranking a second time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bwald_stream._stats.burn_in import Transient, find_transient
from bwald_stream._stats.long_run_variance import long_run_variance, recentre
from bwald_stream._support.jit import Floats, Integers, kernel

from .sample import Sample, quantiles

_NUMBERS_IN_SLAB = 1 << 17
_FEWEST_IN_LANE = 8
_COUNTS_UP = 0.9  # the share of a counter's changes that go one way; it may be reset
_STEADY_CLOCK = 0.8  # the least gain of a clock in the later half, over that in the first
_HEAVY = 1.5  # the standard deviation over what the quartiles imply for a normal


class Mixing(NamedTuple):
    """For each of some watched parameters, its R-hat and its effective draws."""

    r_hat: Floats
    ess: Floats


def judged(sample: Sample) -> Integers:
    """Return the rows of the untested parameters that can be judged."""
    is_untested = sample.question.binding.watched.is_untested
    if not is_untested.any():
        return np.flatnonzero(is_untested)
    rows = sample.shared(_usable)
    return np.asarray(rows[is_untested[rows]])


def mixing(sample: Sample) -> Mixing | None:
    """Measure the `judged` parameters, or return None if no lane is long enough to split."""
    if not len(judged(sample)) or (found := sample.shared(_mixing)) is None:
        return None
    is_own = sample.question.binding.watched.is_untested[sample.shared(_usable)]
    return Mixing(found.r_hat[is_own], found.ess[is_own])


def find_drift(sample: Sample, least_bias: float) -> tuple[str, Transient] | None:
    """Look for a transient in the untested parameters, and name what shows it most."""
    watched, rows = sample.question.binding.watched, judged(sample)
    found = sample.shared(_drift, least_bias) if len(rows) else None
    if found is not None and not watched.is_untested[found[1]]:
        found = _drift(sample, least_bias, rows)
    return found and (f"the {found[0]} of {watched.label(found[1])!r}", found[2])


def _slabs(sample: Sample, rows: Integers) -> Iterator[Floats]:
    """Yield a few parameters at a time, since each takes several copies of itself to judge."""
    count = max(_NUMBERS_IN_SLAB // max(len(sample), 1), 1)
    return (sample.parameters(rows[at : at + count]) for at in range(0, len(rows), count))


def _usable(sample: Sample) -> Integers:
    """Return the rows that are finite, vary, and are no counters."""
    rows = np.arange(len(sample.question.binding.watched.positions))
    if len(sample) < 2:
        return rows[:0]
    return np.flatnonzero(np.concatenate([_are_usable(v, sample) for v in _slabs(sample, rows)]))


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
        for row in np.flatnonzero(is_usable & (np.maximum(rises, falls) >= _COUNTS_UP * moves)):
            is_usable[row] = not _is_counter(values[row], changes[row], sample)
    return np.asarray(is_usable)


def _mixing(sample: Sample) -> Mixing | None:
    lengths = np.diff(sample.bounds)
    if not (is_long := lengths >= _FEWEST_IN_LANE).any():
        return None
    halves = np.column_stack([lengths[is_long] // 2, (lengths[is_long] + 1) // 2]).ravel()
    kept, slabs = np.repeat(is_long, lengths), _slabs(sample, sample.shared(_usable))
    return Mixing(*np.hstack([_split_mixing(values[:, kept], halves) for values in slabs]))


def _split_mixing(values: Floats, halves: Integers) -> Mixing:
    bounds, ones = np.append(0, halves.cumsum()), np.ones(values.shape[1])
    scores = normal_scores(values)
    r_hat = np.ones(len(values))
    for series in (scores, np.abs(scores)):  # the second shows lanes that differ in scale
        centred, means = recentre(series, ones, bounds)
        within = np.einsum("ij,ij->i", centred, centred) / (len(ones) - len(halves))
        pooled = within * (1 - 1 / halves.mean()) + means.var(axis=1, ddof=1)
        np.maximum(r_hat, np.sqrt(pooled / np.maximum(within, 1e-12)), out=r_hat)
    correlated, independent = long_run_variance(scores - scores.mean(axis=1, keepdims=True), bounds)
    return Mixing(r_hat, len(ones) * independent / np.maximum(correlated, 1e-300))


def _drift(
    sample: Sample, least_bias: float, rows: Integers | None = None
) -> tuple[str, int, Transient] | None:
    """Search the lanes' sum, step by step. Return the moment and the row that drift most."""
    rows = sample.shared(_usable) if rows is None else rows
    times = (sample.steps - sample.steps.min(initial=2**62)) // sample.stride
    if not times.any():
        return None
    counts = np.bincount(times).astype(np.float64)
    parts = [_by_step(values, times, counts) for values in _slabs(sample, rows)]
    totals = np.concatenate(parts, axis=1).reshape(-1, len(counts))
    # With many parameters, the largest of their chance differences is larger.
    significant = 5 + math.log10(len(rows))
    known = counts > 0
    found = find_transient(
        np.ascontiguousarray(totals[:, known]), counts[known], least_bias, len(rows), significant
    )
    if found is None:
        return None
    is_spread, row = divmod(found.row, len(rows))
    return "spread" if is_spread else "mean", int(rows[row]), found


def _by_step(values: Floats, times: Integers, counts: Floats) -> Floats:
    """Add the lanes' standardised values, and their sizes: shape (2, parameters, steps)."""
    later = np.sort(values[:, times >= times.max() // 2], axis=1)
    low, centre, high = quantiles(later, [0.25, 0.5, 0.75]).T[..., np.newaxis]
    spread = later.std(axis=1, keepdims=True)
    series = np.clip((values - centre) / np.where(spread > 0, spread, 1.0), -1e100, 1e100)
    # A wild draw of a heavy tail would pass for a transient, so there ranks serve.
    if (is_heavy := (1.349 * spread > _HEAVY * (high - low))[:, 0]).any():
        series[is_heavy] = normal_scores(values[is_heavy])
    series = np.array([series, np.abs(series)])
    totals = np.zeros((2, len(values), len(counts)))
    if (counts == counts[0]).all():
        series.reshape(2, len(values), -1, len(counts)).sum(axis=2, out=totals)
    else:
        np.add.at(totals.T, times, series.T)
    return totals


def _is_counter(values: Floats, changes: Floats, sample: Sample) -> bool:
    """Tell a count or a clock from a parameter that heads straight in from a far start."""
    usual = np.median(changes)
    if not (values % 1).any() or np.mean(np.abs(changes - usual) <= 1e-6 * abs(usual)) > 0.5:
        return bool(np.count_nonzero(changes) > 1)
    first, middle, last = values[[0, (sample.bounds[1] - 1) // 2, sample.bounds[1] - 1]]
    is_clock = first >= 0 and last - middle >= _STEADY_CLOCK * (middle - first) > 0
    return bool(is_clock and not sample.question.waits_for_others)


def normal_scores(values: Floats) -> Floats:
    count = values.shape[1]
    by_half_rank = special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    values, scores = np.ascontiguousarray(values), np.empty(values.shape)
    _assign(values, np.argsort(values, axis=1), by_half_rank, scores)
    return scores


@kernel()
def _assign(values: Floats, order: Integers, by_half_rank: Floats, scores: Floats) -> None:
    """Give tied values the score of their average rank."""
    for row in range(values.shape[0]):
        first = 0
        for last in range(values.shape[1]):
            is_end = last + 1 == values.shape[1]
            if is_end or values[row, order[row, last + 1]] != values[row, order[row, last]]:
                for tied in range(first, last + 1):
                    scores[row, order[row, tied]] = by_half_rank[first + last]
                first = last + 1
