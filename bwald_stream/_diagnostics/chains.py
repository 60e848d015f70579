"""Chains."""

from typing import NamedTuple

import numpy as np

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.welford import BlockTable, WalkerBlocks
from bwald_stream._specification.question import Question
from bwald_stream._stats.long_run_variance import long_run_variance, recentre
from bwald_stream._stats.nse import Rows, block_sums, describe
from bwald_stream._stats.wald import Fit
from bwald_stream._support.jit import Floats, Integers, kernel

from . import problems
from .problems import Problem

# Compare lanes. A *lane* is one independent chain, or one walker of an ensemble.
#
# An average over lanes hides one that is stuck or elsewhere, and any slow mode that no lane
# has had time to cross. The spread between lanes shows all three.

_SIGNIFICANT = 5.0  # standard errors
_MATTERS = 0.5  # the shift that it causes, in standard errors of the pooled mean
_CLEARLY_WORSE = 4.0


class _Outlier(NamedTuple):
    """A lane that differs from the others in the series' ``row``."""

    lane: int
    row: int


def compare_all(
    window: Window, moments: Fit, series: Floats, question: Question
) -> tuple[Floats | None, list[Problem]]:
    """Return a floor for the variance of each row's mean, and the lanes' problems."""
    labels, names = question.labels, window.names
    floor = None
    found = []
    if len(names) > 1:
        floor, outlier = _compare(series, window.counts, window.bounds)
        if outlier is not None:
            lane = f"chain {names[outlier.lane]!r}"
            found.append(problems.disagreement(lane, describe(outlier.row, labels), is_chain=True))
        if twins := find_duplicates(window.tables):
            found.append(problems.duplicates(names[twins[0]], names[twins[1]]))
    frozen = [
        (f"chain {names[still.lane]!r}", still)
        for still in find_frozen(window.cells, window.bounds, len(labels))
        if WalkerBlocks not in window.chains[still.lane]
    ]

    walker_floors = []
    for number, name in enumerate(names):
        if (walkers := window.walker_cells(number)) is None:
            continue
        cells, bounds = walkers
        where = f" of chain {name!r}" if len(names) > 1 else ""
        frozen += [
            (f"walker {still.lane}{where}", still)
            for still in find_frozen(cells, bounds, len(labels))
        ]
        if len(bounds) > 2:
            counts = cells[:, 0].copy()
            own = block_sums(cells, moments, question.critical_wald)
            spread, outlier = _compare(own, counts, bounds)
            # The coarse cells may cover less of the ensemble than was kept of it.
            kept = (window.chains[number].steps - window.dropped[number]) * (len(bounds) - 1)
            walker_floors.append(spread * (counts.sum() * kept / moments.n_draws**2))
            if outlier is not None and not frozen:
                lane = f"walker {outlier.lane}{where}"
                quantity = describe(outlier.row, labels)
                found.append(problems.disagreement(lane, quantity, is_chain=False))
    if walker_floors:
        floor = np.maximum(sum(walker_floors), 0.0 if floor is None else floor)
    if frozen:
        _, first = frozen[0]
        alike = [(lane, still.steps) for lane, still in frozen if still.contrast == first.contrast]
        steps = min(steps for _, steps in alike)
        found.insert(0, problems.frozen([lane for lane, _ in alike], labels[first.contrast], steps))
    return floor, found


def spread_floor(series: Floats, counts: Floats, bounds: Integers) -> Floats:
    """Return the floor that the lanes' spread sets for the variance of each row's mean."""
    return _between(recentre(series, counts, bounds)[1], np.add.reduceat(counts, bounds[:-1]))


def _compare(series: Floats, counts: Floats, bounds: Integers) -> tuple[Floats, _Outlier | None]:
    """Return a floor for the variance of each row's mean, and the lane most out of line."""
    centred, means = recentre(series, counts, bounds)
    sizes = np.add.reduceat(counts, bounds[:-1])
    floor = _between(means, sizes)
    within = long_run_variance(Rows.of(centred).moments, bounds)
    lane, row, score = _most_distant(means, sizes, within, len(counts) / len(sizes))
    if score <= 1:
        return floor, None
    # A lane that merely mixes worse than the others strays further, by its own error.
    own_error = np.sqrt(long_run_variance(centred[row : row + 1], bounds[lane : lane + 2])[0, 0])
    gap = (means[row, lane] - means[row] @ sizes / sizes.sum()) / (1 - sizes[lane] / sizes.sum())
    return floor, _Outlier(lane, row) if abs(gap) * sizes[lane] > _SIGNIFICANT * own_error else None


def _between(means: Floats, sizes: Floats) -> Floats:
    """Return a lower 90% confidence limit for the variance that the lanes' spread implies.

    The estimate itself is so noisy that, as a floor, it would inflate healthy runs.
    """
    shares = sizes / sizes.sum()
    concentration = float(shares @ shares)
    spread = 2 / (9 * max(1 / concentration - 1, 1.0))
    quantile = (1 - spread + 1.2816 * spread**0.5) ** 3  # chi-squared over df, Wilson-Hilferty
    gaps = means - (means @ shares)[:, np.newaxis]
    floor: Floats = gaps**2 @ shares**2 / ((1 - concentration) * quantile)
    return floor


@kernel()
def _most_distant(
    means: Floats, sizes: Floats, within: Floats, blocks_in_lane: float
) -> tuple[int, int, float]:
    """Return the lane and row that differ most from the rest, scored so that 1 is the bar.

    A lane must pass two bars, so its score is the lesser of two squared ratios: its gap
    over `_SIGNIFICANT` errors of that gap, and its pull on the pooled mean over `_MATTERS`
    errors of that mean.
    """
    count = 0.0
    for size in sizes:
        count += size
    worst_lane, worst_row, worst = 0, 0, 0.0
    for row in range(within.shape[1]):
        correlated, independent = within[0, row], within[1, row]
        if not independent > 0:
            continue
        inflation = max(correlated / independent, 1.0)
        per_draw = inflation * independent / count
        # Few independent blocks in a lane understate its variance, so ask for more.
        bar = (_SIGNIFICANT * (1 + 10 * inflation / blocks_in_lane)) ** 2
        centre = 0.0
        for lane in range(len(sizes)):
            centre += sizes[lane] / count * means[row, lane]
        for lane in range(len(sizes)):
            rest = count - sizes[lane]
            gap = (means[row, lane] - centre) * count / rest
            significance = gap**2 / (bar * per_draw * (1 / sizes[lane] + 1 / rest))
            pull = gap * min(sizes[lane], rest) / count
            score = min(significance, pull**2 / (_MATTERS**2 * per_draw / count))
            # Rows come means first; a later row must be clearly worse to be named.
            if score > worst * (1 if row == worst_row or worst <= 1 else _CLEARLY_WORSE):
                worst_lane, worst_row, worst = lane, row, score
    return worst_lane, worst_row, worst


# Find lanes that do not move, and chains that repeat each other.

_FROZEN_STEPS = 50
_FROZEN_SHARE = 0.25
_FROZEN_BY_CHANCE = 1e-6
_FEWEST_MOVES = 8  # for two chains to agree by more than chance


class Frozen(NamedTuple):
    """A lane in which ``contrast`` has not moved for the last ``steps`` steps."""

    lane: int
    contrast: int
    steps: int


def find_frozen(cells: Floats, bounds: Integers, df: int) -> list[Frozen]:
    """List the lanes in which a contrast has stood still for the last part of the run."""
    still = np.zeros((df, len(bounds) - 1), dtype=np.int64)
    if not _count_still(cells, bounds, still):
        return []
    found = []
    for contrast, blocks in enumerate(still):
        # A rare event's indicator often stands still, in every lane and all along.
        mean, squares = cells[:, 1 + contrast], cells[:, 1 + df + contrast * (contrast + 3) // 2]
        pauses = np.count_nonzero((squares[1:] == 0) & (mean[1:] == mean[:-1])) - blocks.sum()
        chance = max(pauses, 0) / max(len(cells) - blocks.sum(), 1)
        for lane in np.flatnonzero(blocks >= _FROZEN_SHARE * np.diff(bounds)).tolist():
            steps = int(cells[bounds[lane + 1] - blocks[lane] : bounds[lane + 1], 0].sum())
            if steps >= _FROZEN_STEPS and chance ** blocks[lane] < _FROZEN_BY_CHANCE:
                found.append(Frozen(lane, contrast, steps))
    return found


def find_duplicates(tables: list[BlockTable]) -> tuple[int, int] | None:
    """Return two chains whose first contrast takes the same course, as far as both have come."""
    span = max(_FEWEST_MOVES, *(table.block_length for table in tables))

    def course(table: BlockTable, spans: int) -> Floats:
        blocks = span // table.block_length
        means: Floats = table.cells[: spans * blocks, 0, 1].reshape(spans, blocks).sum(axis=1)
        return means / blocks

    openings: dict[str, int] = {}
    for later, table in enumerate(tables):
        if table.steps < _FEWEST_MOVES * span:
            continue
        earlier = openings.setdefault(f"{course(table, 1)[0]:.10g}", later)
        if earlier < later:
            spans = min(tables[earlier].steps, table.steps) // span
            first, second = course(tables[earlier], spans), course(table, spans)
            moves = np.count_nonzero(np.diff(first))
            if moves >= _FEWEST_MOVES and np.abs(first - second).max() < 1e-6 * np.ptp(first):
                return earlier, later
    return None


@kernel()
def _count_still(cells: Floats, bounds: Integers, still: Integers) -> bool:
    """Count each contrast's last blocks of one value in each lane. Tell if any are many."""
    df, lanes = still.shape
    found = False
    for lane in range(lanes):
        first, last = bounds[lane], bounds[lane + 1] - 1
        for i in range(df):
            diagonal = 1 + df + i * (i + 3) // 2
            block = last
            while block >= first and cells[block, diagonal] == 0:
                if cells[block, 1 + i] != cells[last, 1 + i]:
                    break
                block -= 1
            still[i, lane] = last - block
            found |= last - block >= _FROZEN_SHARE * (last - first + 1)
    return found
