"""Find a start of the run that differs from the rest, and tell a transient from a mode."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers, inlined, kernel

from .long_run_variance import long_run_variance, recentre


class Transient(NamedTuple):
    """``blocks`` leading blocks differ from the rest, most clearly in the series' ``row``.

    ``level`` has the blocks among them in which some mean stood still and then jumped.
    """

    row: int
    blocks: int
    level: range | None


class _Later(NamedTuple):
    """Each row's variance for one draw in the later half, as `long_run_variance` gives it."""

    correlated: Floats
    independent: Floats


def are_rare_events(values: Floats) -> NDArray[np.bool_]:
    """Find the rows that seldom leave one whole number. No sum of theirs is close to normal."""
    usual = np.round(values.mean(axis=1, keepdims=True))
    events = np.count_nonzero(values != usual, axis=1)
    return np.asarray(events < min(thresholds.FEWEST_SAMPLED, values.shape[1] / 2))


def find_transient(
    series: Floats,
    counts: Floats,
    least_bias: float,
    means: int,
    significant: float = thresholds.SIGNIFICANT,
) -> Transient | None:
    """Compare every leading stretch of each row with the later half of the run.

    A stretch counts if it differs by ``significant`` standard errors, and shifts the whole
    run's mean by ``least_bias`` of its own. Its end is past where the rest has the least
    squared standard error (the MSER rule of White 1997, Simulation 69:323), and past where
    a steady decay would leave a fifth of a standard error. It may lie beyond the half.

    The first ``means`` rows are searched for a level stretch.
    """
    blocks = len(counts)
    if blocks < thresholds.FEWEST_BLOCKS:
        return None
    elapsed = counts.cumsum()
    half = int(elapsed.searchsorted(elapsed[-1] / 2, "right"))
    if not 0 < half <= blocks - thresholds.FEWEST_BLOCKS // 2:
        return None
    bounds = np.array([half, blocks])
    centred, centres = recentre(series, counts, bounds)
    variances = long_run_variance(centred, bounds) / (elapsed[-1] - elapsed[half - 1])
    ends = np.zeros(len(series), dtype=np.int64)
    bars = (
        least_bias,
        significant,
        thresholds.FEW_BLOCKS,
        thresholds.OPENING,
        thresholds.CLEARLY_WORSE,
    )
    decay = thresholds.CUT_MARGIN, thresholds.LARGE_BIAS, thresholds.SMALL_BIAS
    row = _scan(series, counts, elapsed, half, centres, variances, bars, decay, ends)
    if row < 0:
        return None
    end = int(ends.max())
    rows = np.flatnonzero(ends[:means])
    gaps = series[rows] - centres[rows] * counts
    level = _level_stretch(gaps, counts, min(end, half), _Later(*variances[:, rows, np.newaxis]))
    return Transient(row, end, None) if level is None else Transient(rows[level[0]], end, level[1])


def find_shared_start(
    series: Floats,
    counts: Floats,
    times: Integers,
    bounds: Integers,
    least_bias: float,
    significant: float = thresholds.SIGNIFICANT,
) -> Transient | None:
    """Do as `find_transient` does, for many chains, whose columns lie at these ``times``.

    Short chains have too few blocks to give a long-run variance, but they are independent, so
    their spread gives the error of any sum. The transient takes in the leading stretches that each
    differ by half the significant amount, and one more.
    """
    chains, half = len(bounds) - 1, (int(times.max()) + 1) // 2
    if half < thresholds.FEWEST_BLOCKS // 2:
        return None
    ends = np.unique(np.geomspace(1, half, 2 * half.bit_length()).round().astype(int))
    places = np.repeat(np.arange(chains) * (len(ends) + 1), np.diff(bounds))
    places += ends.searchsorted(times, "right")
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    sums = np.zeros((len(series) + 1, chains, len(ends) + 1))
    sums.reshape(len(sums), -1)[:, places[starts]] = np.add.reduceat([*series, counts], starts, 1)
    sums, draws = sums[:-1], sums[-1].sum(axis=0)
    centres = sums[..., -1].sum(axis=1, keepdims=True) / draws[-1]
    sums -= centres[..., np.newaxis] * np.bincount(places, counts, sums[0].size).reshape(chains, -1)
    is_later = times >= half
    independent = ((series - centres * counts)[:, is_later] ** 2).sum(axis=1) / draws[-1]

    def compared(leading: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        """Return the stretches' excess over the later half, and its square in errors."""
        parts = leading - sums[..., -1:] * sizes / draws[-1]
        # Few chains of a skewed series may by chance have a low mean and a low spread at once.
        variances = np.maximum(chains * parts.var(axis=1, ddof=1), np.outer(independent, sizes))
        excess = parts.sum(axis=1) ** 2
        return excess, excess / np.maximum(variances, 1e-300)

    bar = (significant * (1 + thresholds.FEW_BLOCKS / chains)) ** 2
    excess, scores = compared(sums[..., :-1].cumsum(axis=2), draws[:-1].cumsum())
    if not (is_significant := scores.max(axis=1) > bar).any():
        return None
    differs = compared(sums[..., :-1], draws[:-1])[1] > bar / 4
    lasts = np.maximum(differs.cumprod(axis=1).sum(axis=1), scores.argmax(axis=1))
    lasts = np.minimum(lasts, len(ends) - 1)
    squared_error = (sums[..., -1] ** 2).sum(axis=1) * draws.sum() / draws[-1]
    biases = excess[np.arange(len(lasts)), lasts] / np.where(squared_error, squared_error, np.inf)
    if not (drifts := is_significant & (biases > least_bias**2)).any():
        return None
    # Rows come means first, then variances; a later one must be clearly worse to be named.
    row = int((drifts & (thresholds.CLEARLY_WORSE * biases >= biases[drifts].max())).argmax())
    return Transient(row, int(ends[lasts[drifts].max()]), None)


def _level_stretch(
    gaps: Floats, counts: Floats, end: int, later: _Later
) -> tuple[int, range] | None:
    """Find two adjacent stretches at one height, and a third after them that has lost it.

    A decay cannot do that, since it falls less from the second to the third than from the
    first to the second. The longest such stretches are tried first.
    """
    sums, squares, draws = (
        np.insert(terms.cumsum(axis=-1), 0, 0, axis=-1)
        for terms in (gaps, gaps**2 / counts, counts)
    )
    error = np.maximum(later.correlated, later.independent)
    width = end // 2 if len(gaps) else 0
    while width >= 2:
        edges = np.arange(end - 2 * width + 1) + width * np.arange(4)[:, np.newaxis]
        sizes = np.diff(draws[edges], axis=0)
        first, second, third = np.diff(sums[:, edges], axis=1).swapaxes(0, 1) / sizes[:, np.newaxis]
        height, jump, both = (first + second) / 2, second - third, sizes[0] + sizes[1]
        scatter = squares[:, edges[2]] - squares[:, edges[0]] - both * height**2
        spread = scatter / ((2 * width - 1) * later.independent)
        # A chain that was frozen has visited no mode. The jump alone can give the second a spread.
        own_scatter = squares[:, edges[1]] - squares[:, edges[0]] - sizes[0] * first**2
        # Noise makes steps in the tail of a decay, so after a fall only a clear jump counts.
        has_fallen = (
            sums[:, edges[0]] * height > thresholds.LEVEL_FALL * height**2 * draws[edges[0]]
        )
        least_jump = np.where(has_fallen, 2 * thresholds.LEVEL_JUMP, thresholds.LEVEL_JUMP)
        is_level = (
            (height**2 * both > thresholds.LEVEL_HEIGHT**2 * error)
            & (jump**2 * sizes[1] > 2 * least_jump**2 * error)
            & (thresholds.LEVEL_FLATNESS * np.abs(first - second) < np.abs(jump))
            & (thresholds.LEVEL_LOSS * np.abs(third) < np.abs(second))
            & (own_scatter > thresholds.LEVEL_SPREAD[0] * (width - 1) * later.independent)
            & (spread < thresholds.LEVEL_SPREAD[1])
        )
        if is_level.any():
            start, row = np.argwhere(is_level.T)[-1].tolist()
            return row, range(start, start + 2 * width)
        width = width * 2 // 3
    return None


@kernel()
def _scan(
    series: Floats,
    counts: Floats,
    elapsed: Floats,
    half: int,
    centres: Floats,
    variances: Floats,
    bars: tuple[float, float, float, float, float],
    decay: tuple[float, float, float],
    ends: Integers,
) -> int:
    """Note where each row's transient ends. Return the row with the clearest one, or -1."""
    least_bias, significant, few_blocks, opening, clearly_worse = bars
    worst_row, worst_bias = -1, 0.0
    for row in range(series.shape[0]):
        independent = variances[1, row]
        if not independent > 0:
            continue
        per_draw = max(variances[0, row], independent)
        # Like Student's t, ask for more when few independent blocks gave the variance.
        free = (len(counts) - half) * independent / per_draw
        bar = (significant * (1 + few_blocks / free)) ** 2 * per_draw
        squared_error = per_draw * elapsed[-1]
        excess = _largest_excess(series[row], centres[row, 0], counts, elapsed, half, bar, opening)
        if excess > least_bias**2 * squared_error:
            ends[row] = _end(series[row], centres[row, 0], counts, half, squared_error, decay)
            # Rows come means first, then variances; a later one must be clearly worse to be named.
            if excess / squared_error > clearly_worse * worst_bias:
                worst_row, worst_bias = row, excess / squared_error
    return worst_row


@inlined
def _largest_excess(
    sums: Floats,
    centre: float,
    counts: Floats,
    elapsed: Floats,
    half: int,
    bar: float,
    opening: float,
) -> float:
    """Return the largest squared sum of a leading stretch that is significant, or 0."""
    later_draws = elapsed[-1] - elapsed[half - 1]
    total = spike = largest = 0.0
    for block in range(half):
        gap = sums[block] - centre * counts[block]
        total += gap
        if block > opening * len(counts) and abs(gap) > abs(spike):
            spike = gap
        excess = min(abs(total), abs(total - spike)) ** 2
        if excess > bar * elapsed[block] * (1 + elapsed[block] / later_draws):
            largest = max(largest, excess)
    return largest


@inlined
def _end(
    sums: Floats,
    centre: float,
    counts: Floats,
    half: int,
    squared_error: float,
    decay: tuple[float, float, float],
) -> int:
    """Walk back from the last block, and return how many leading blocks should go."""
    total, squares, draws, least_error, best_end = 0.0, 0.0, 0.0, np.inf, 1
    margin, large, small = decay
    large_until = small_until = 0
    for block in range(len(counts) - 1, 0, -1):
        gap = sums[block] - centre * counts[block]
        total += gap
        squares += gap * gap / counts[block]
        draws += counts[block]
        error = (squares - total * total / draws) / draws**2
        if block <= half and error <= least_error:
            least_error, best_end = error, block
        if block <= half and total * total > small**2 * squared_error:
            small_until = max(small_until, block)
            if total * total > large**2 * squared_error:
                large_until = max(large_until, block)
    return max(int(margin * best_end + 0.5), small_until + 2 * (small_until - large_until))
