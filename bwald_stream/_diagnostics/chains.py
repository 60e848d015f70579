"""``chains-disagree``, ``duplicate-chains`` and ``stuck``: what comparing the lanes shows.

A *lane* is one independent chain, or one walker of an ensemble.
An average over lanes hides one that is stuck or elsewhere, and any slow mode that no lane
has had time to cross. The spread between lanes shows all three.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.welford import BlockTable, WalkerBlocks
from bwald_stream._specification.binding import Binding
from bwald_stream._stats.long_run_variance import between_lanes, long_run_variance, recentre
from bwald_stream._stats.nse import Rows, block_sums, describe
from bwald_stream._stats.wald import Fit
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers, kernel

from .problems import Problem, listing


class _Outlier(NamedTuple):
    """A lane that differs from the others in the series' ``row``."""

    lane: int
    row: int


def compare_lanes(
    window: Window, moments: Fit, series: Floats, binding: Binding
) -> tuple[Floats | None, list[Problem]]:
    """Return a floor for the variance of each row's mean, and the lanes' problems."""
    labels, names = binding.labels, window.names
    floor = None
    found = []
    if len(names) > 1:
        floor, outlier = _compare(series, window.counts, window.bounds)
        if outlier is not None:
            lane = f"chain {names[outlier.lane]!r}"
            quantity = describe(outlier.row, labels)
            found.append(_disagreement(lane, quantity, may_be_imputed=not binding.summarised))
        if twins := find_duplicates(window.tables, binding.row or 0):
            found.append(_duplicates(names[twins[0]], names[twins[1]], binding.error_name))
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
            own = block_sums(cells, moments, binding.critical_wald)
            spread, outlier = _compare(own, counts, bounds)
            # The coarse cells may cover less of the ensemble than was kept of it.
            kept = (window.chains[number].steps - window.cut) * (len(bounds) - 1)
            walker_floors.append(spread * (counts.sum() * kept / moments.n_draws**2))
            if outlier is not None and not frozen:
                lane = f"walker {outlier.lane}{where}"
                quantity = describe(outlier.row, labels)
                found.append(_disagreement(lane, quantity, may_be_imputed=False))
    if walker_floors:
        floor = np.maximum(sum(walker_floors), 0.0 if floor is None else floor)
    if frozen:
        _, first = frozen[0]
        alike = [(lane, still.steps) for lane, still in frozen if still.contrast == first.contrast]
        steps = min(steps for _, steps in alike)
        found.insert(0, _frozen([lane for lane, _ in alike], labels[first.contrast], steps))
    return floor, found


def _compare(series: Floats, counts: Floats, bounds: Integers) -> tuple[Floats, _Outlier | None]:
    """Return a floor for the variance of each row's mean, and the lane most out of line."""
    centred, means = recentre(series, counts, bounds)
    sizes = np.add.reduceat(counts, bounds[:-1])
    floor = between_lanes(means, sizes)
    within = long_run_variance(Rows.of(centred).moments, bounds)
    bars = (
        thresholds.SIGNIFICANT,
        thresholds.FEW_BLOCKS,
        thresholds.SHIFT_THAT_MATTERS,
        thresholds.CLEARLY_WORSE,
    )
    lane, row, score = _most_distant(means, sizes, within, len(counts) / len(sizes), bars)
    if score <= 1:
        return floor, None
    # A lane that merely mixes worse than the others strays further, by its own error.
    own_error = np.sqrt(long_run_variance(centred[row : row + 1], bounds[lane : lane + 2])[0, 0])
    gap = (means[row, lane] - means[row] @ sizes / sizes.sum()) / (1 - sizes[lane] / sizes.sum())
    return floor, _Outlier(lane, row) if abs(gap) * sizes[
        lane
    ] > thresholds.SIGNIFICANT * own_error else None


@kernel()
def _most_distant(
    means: Floats,
    sizes: Floats,
    within: Floats,
    blocks_in_lane: float,
    bars: tuple[float, float, float, float],
) -> tuple[int, int, float]:
    """Return the lane and row that differ most from the rest, scored so that 1 is the bar.

    A lane must pass two bars, so its score is the lesser of two squared ratios: its gap
    over ``significant`` errors of that gap, and its pull on the pooled mean over ``matters``
    errors of that mean.
    """
    significant, few_blocks, matters, clearly_worse = bars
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
        bar = (significant * (1 + few_blocks * inflation / blocks_in_lane)) ** 2
        centre = 0.0
        for lane in range(len(sizes)):
            centre += sizes[lane] / count * means[row, lane]
        for lane in range(len(sizes)):
            rest = count - sizes[lane]
            gap = (means[row, lane] - centre) * count / rest
            significance = gap**2 / (bar * per_draw * (1 / sizes[lane] + 1 / rest))
            pull = gap * min(sizes[lane], rest) / count
            score = min(significance, pull**2 / (matters**2 * per_draw / count))
            # Rows come means first; a later row must be clearly worse to be named.
            if score > worst * (1 if row == worst_row or worst <= 1 else clearly_worse):
                worst_lane, worst_row, worst = lane, row, score
    return worst_lane, worst_row, worst


class Frozen(NamedTuple):
    """A lane in which ``contrast`` has not moved for the last ``steps`` steps."""

    lane: int
    contrast: int
    steps: int


def find_frozen(cells: Floats, bounds: Integers, df: int) -> list[Frozen]:
    """List the lanes in which a contrast has stood still for the last part of the run."""
    still = np.zeros((df, len(bounds) - 1), dtype=np.int64)
    if not _count_still(cells, bounds, thresholds.FROZEN_SHARE, still):
        return []
    found = []
    for contrast, blocks in enumerate(still):
        # A rare event's indicator often stands still, in every lane and all along.
        mean, squares = cells[:, 1 + contrast], cells[:, 1 + df + contrast * (contrast + 3) // 2]
        pauses = np.count_nonzero((squares[1:] == 0) & (mean[1:] == mean[:-1])) - blocks.sum()
        chance = max(pauses, 0) / max(len(cells) - blocks.sum(), 1)
        for lane in np.flatnonzero(blocks >= thresholds.FROZEN_SHARE * np.diff(bounds)).tolist():
            steps = int(cells[bounds[lane + 1] - blocks[lane] : bounds[lane + 1], 0].sum())
            if (
                steps >= thresholds.FEWEST_DRAWS
                and chance ** blocks[lane] < thresholds.FROZEN_BY_CHANCE
            ):
                found.append(Frozen(lane, contrast, steps))
    return found


def find_duplicates(tables: list[BlockTable], row: int) -> tuple[int, int] | None:
    """Return two chains in which a contrast takes the same course, as far as both have come."""
    span = max(thresholds.DUPLICATE_MOVES, *(table.block_length for table in tables))

    def course(table: BlockTable, spans: int) -> Floats:
        blocks = span // table.block_length
        means: Floats = table.cells[: spans * blocks, 0, 1 + row].reshape(spans, blocks).sum(axis=1)
        return means / blocks

    openings: dict[str, int] = {}
    for later, table in enumerate(tables):
        if table.steps < thresholds.DUPLICATE_MOVES * span:
            continue
        earlier = openings.setdefault(f"{course(table, 1)[0]:.10g}", later)
        if earlier < later:
            spans = min(tables[earlier].steps, table.steps) // span
            first, second = course(tables[earlier], spans), course(table, spans)
            moves = np.count_nonzero(np.diff(first))
            if moves >= thresholds.DUPLICATE_MOVES and np.abs(
                first - second
            ).max() < thresholds.DUPLICATE_WITHIN * np.ptp(first):
                return earlier, later
    return None


@kernel()
def _count_still(cells: Floats, bounds: Integers, share: float, still: Integers) -> bool:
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
            found |= last - block >= share * (last - first + 1)
    return found


def _disagreement(lane: str, quantity: str, *, may_be_imputed: bool) -> Problem:
    imputed = (
        ". Chains of different imputed data sets should differ: T then still holds, since it "
        "pools them, and the NSE counts their spread"
    )
    return Problem(
        "chains-disagree",
        f"{lane} disagrees with the others about {quantity}; it may be in another mode, so "
        f"look at its trace, and run longer or restart it{imputed * may_be_imputed}",
    )


def _duplicates(first: int | str, second: int | str, error: str) -> Problem:
    return Problem(
        "duplicate-chains",
        f"chains {first!r} and {second!r} hold the same draws, which makes the {error} too "
        "small; give each chain its own seed, and feed it once",
    )


def _frozen(lanes: Sequence[str], label: str, steps: int) -> Problem:
    return Problem(
        "stuck",
        f"{label!r} has not moved for {steps:,} steps in {listing(lanes)}; "
        "restart from a better point, or retune the sampler",
    )
