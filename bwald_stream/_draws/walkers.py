"""Notice an ensemble's walkers in draws that were handed over as something else.

A walker is close to where it was a step ago, and unrelated to the walker beside it. So in a
flattened ensemble the nearest relative of a row lies a whole step back, and in one whose steps
are taken for chains it lies in the chain before.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, kernel

from .columns import ReadOptions

# How much of the draws is looked at, which bounds the cost.
COLUMNS_JUDGED = 3
ROWS_JUDGED = 1 << 14
_ROWS_SCREENED, _PROBES = 1 << 12, 128

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def count_walkers(columns: Sequence[Floats]) -> int:
    """Return how many walkers take turns in most of these columns, or else 0."""
    usable = [x for x in columns if len(x) >= thresholds.FLAT_ROWS and _is_continuous(x)]
    votes = Counter[int]()
    for period in map(_period, usable):
        votes[period] += 1
        if 2 * votes[period] > len(usable):
            return period
    return 0


def may_be_flattened(column: Floats) -> bool:
    """Rule out most chains in a few microseconds, by the jumps from a few rows."""
    recent = np.array(column[-_ROWS_SCREENED:], dtype=np.float64)
    jumps = np.zeros(len(recent) // thresholds.FLAT_STEPS)
    return bool(_has_short_jump(recent, jumps, thresholds.SHORT_JUMP))


def are_steps(columns: Sequence[Floats]) -> bool:
    """Tell whether, in most of these (chains, draws) arrays, each chain continues the last."""
    usable = [x for x in columns if _is_continuous(x)]
    return 2 * sum(map(_follow_each_other, usable)) > len(usable)


def flat_complaint(count: int, options: ReadOptions, *, is_table: bool = False) -> str:
    what = (
        f"each draw follows on from the one {count:,} rows before it, so {count:,} walkers seem to "
        "take turns, as in emcee's flattened chain; read as one chain, their NSE is too small. "
    )
    if not options.is_finished:
        return f"{what}Give extend_ensemble the steps, as (steps, {count}, parameters)"
    return (
        f'{what}For an ensemble pass layout="ensemble"'
        f"{', for separate chains add a chain column' if is_table else ''}, "
        'and if it is one chain after all, layout="draws"'
    )


def _is_continuous(x: Floats) -> bool:
    return bool(np.isfinite(x).all()) and len(np.unique(x)) >= thresholds.CONTINUOUS_LEVELS


def _scores(x: Floats) -> Floats:
    """Return standardised ranks, which a far start or a heavy tail cannot dominate."""
    _, levels, counts = np.unique(x, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[levels]
    centred: Floats = ranks - ranks.mean()
    return centred / (centred.std() or 1.0)


def _period(column: Floats) -> int:
    """Return the lag at which the variogram of the ranks drops as walkers make it, or else 0."""
    x = _scores(column)
    size, lags = len(x), np.arange(1, len(x) // thresholds.FLAT_STEPS + 1)
    products = np.fft.irfft(np.abs(np.fft.rfft(x, 2 * size)) ** 2)[lags]
    squares = np.append(0, np.cumsum(x**2))
    jumps = (squares[size - lags] + squares[size] - squares[lags] - 2 * products) / (size - lags)
    # How much closer each lag comes than every shorter one does.
    gains = 1 - jumps[1:] / np.maximum(np.minimum.accumulate(jumps)[:-1], 1e-12)
    period = int(np.argmax(gains)) + 2
    if period < thresholds.FLAT_WALKERS or gains[period - 2] < _needed_correlation(size):
        return 0
    if (
        size >= thresholds.WALKER_STEPS * period
    ):  # a pattern that merely repeats has no moving walkers
        steps = x[: size // period * period].reshape(-1, period)
        steps = steps - steps.mean(axis=0)
        if np.mean(steps[1:] * steps[:-1]) < thresholds.WALKER_CORRELATION / 2 * steps.var():
            return 0
    # A chain that swings, as under overrelaxation, also comes back. But its moves over a period
    # overlap from row to row, whereas walkers move each by itself.
    moves = column[period:] - column[:-period]
    if not _is_continuous(moves):
        return 0
    moves = _scores(moves)
    overlap = max(abs(np.mean(moves[lag:] * moves[:-lag])) for lag in (1, 2))
    return period if overlap < thresholds.WALKER_CORRELATION else 0


def _follow_each_other(chains: Floats) -> bool:
    count, length = chains.shape
    is_copy = (chains[1:] == chains[:-1]).all(axis=1)
    if min(count, length) < thresholds.STEPS_AS_CHAINS or is_copy.mean() > thresholds.COPIED_CHAINS:
        return False
    x = np.array([_scores(chain) for chain in chains])
    near, far = (float(np.mean(x[lag:] * x[:-lag])) for lag in (1, count // 2))
    along = float(np.mean(x[:, 1:] * x[:, :-1]))
    return (
        near > _needed_correlation((count - 1) * length)
        and abs(along) < thresholds.ALONG_WALKERS
        and 1 - near < thresholds.NEIGHBOUR_DISTANCE * (1 - far)
    )


def _needed_correlation(pairs: int) -> float:
    return max(thresholds.WALKER_CORRELATION, thresholds.WALKER_ERRORS / math.sqrt(pairs))


@kernel(reorder_sums=True)
def _has_short_jump(x: Floats, jumps: Floats, ratio: float) -> bool:
    """Tell whether some lag gives much shorter jumps than the lags 1 and 2 do."""
    span = len(x) - len(jumps)
    for probe in range(_PROBES):
        start = int(probe * _GOLDEN_RATIO % 1 * span)  # in step with no number of walkers
        origin, later = x[start], x[start + 1 :]
        for lag in range(len(jumps)):
            jumps[lag] += abs(later[lag] - origin)
    bound = ratio * min(jumps[0], jumps[1])
    short = 0
    for lag in range(len(jumps)):
        short += jumps[lag] < bound
    return short > 0
