"""Turn a table's rows into chunks: the one way in for frames and files."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from .chunk import ChainName, Chunk, Labels, Layout, Spelling, labelled_chain
from .columns import Columns, ReadOptions
from .labels import listing
from .names import Shape
from .pivot import refuse_values_as_names, widen
from .rows import RowDraws, Rows, distinct, warn_of_lookalikes
from .screens import (
    Ascent,
    Shares,
    refuse_tempered,
    repeat_rows,
    screen_weights,
)
from .walkers import (
    COLUMNS_JUDGED,
    ROWS_JUDGED,
    count_walkers,
    flat_complaint,
)
from .weights import WEIGHTS, stat_name, table_weights

# The chunks that some consecutive rows hold, one for each chain among them.
Round = list[Chunk]
GivenStats = Mapping[str, Any] | None
# Given the size of a draw, returns the positions that a hypothesis picks out of it.
Positions = Callable[[int], Sequence[int]]


class DisorderError(Exception):
    """A counter does not rise. With all the rows at hand they may yet be sorted or pivoted."""

    def __init__(self, refusal: ValueError) -> None:
        super().__init__(refusal)
        self.refusal = refusal


class Table:
    """Reads one table, a stretch of rows at a time, or with ``is_whole`` all at once.

    Without a chain column, the chunks belong to the chain ``""``.
    """

    def __init__(self, first: Rows, options: ReadOptions, *, is_whole: bool = False) -> None:
        self.columns = columns = Columns(first, options)
        self._options, self._is_whole = options, is_whole
        self._chain, self._walker = columns.chain, columns.walker
        # R's posterior package writes NA throughout, where it does not know the chains.
        self._blank = self._chain if self._chain and _is_blank(first, self._chain) else None
        self._chain = None if self._blank else self._chain
        if options.layout == "draws-chains":
            raise ValueError('layout="draws-chains" is for arrays; a table has a column of chains')
        if options.layout == "ensemble" and not self._walker:
            self._chain, self._walker = None, self._chain
        elif options.layout == "chains" and not self._chain:
            self._chain, self._walker = self._walker, None
        self.is_ensemble = bool(self._walker) or options.layout == "ensemble"
        if self.is_ensemble and columns.weight and not options.weighing:
            raise first.error(
                f"the walkers of an ensemble cannot repeat, as {columns.weight!r} would have them; "
                + options.refusing(columns.weight)
            )
        self._shapes = {name: first.shape_of(name) for name in columns.parameters}
        self._readable = dict.fromkeys(columns.readable)
        self.spellings = Numbering(columns, self._shapes, options)
        self._counters = list(filter(columns.orders_rows, columns.counters))
        self._chains: dict[ChainName, None] = {}
        self._latest: dict[tuple[str, ChainName], float] = {}
        self._skipped = Counter[ChainName]()
        self._shares = Shares(columns, options)
        self._may_be_flat = not (options.layout or options.is_stan or columns.weight)
        scalars = [n for n in columns.readable if not first.shape_of(n)]
        may_climb = options.is_stan or self.is_ensemble or options.weighing
        self._ascent = Ascent([] if may_climb else scalars)
        refuse_tempered(first, options)

    def rounds(self, rows: Rows, given: GivenStats = None) -> Iterator[Round]:
        """Check the rows at once, and return their chunks. ``given`` has values for each row."""
        kept = self._after_warm_up(rows)
        chains, owners = self._lanes(rows, self._chain, kept)
        if self._blank and not _is_blank(rows, self._blank):
            raise rows.error(f"the {self._blank!r} column has missing values in its first rows")
        if len(kept) < len(rows):
            self._skipped.update(chains[c] for c in np.delete(owners, kept).tolist())
        if not len(kept):
            return iter(())
        is_mixed = len(chains) > 1 and not self._options.is_finished
        if is_mixed and (count := len(np.unique(owners[kept]))) > 1:
            raise ValueError(
                f"{self._chain!r} puts these rows in {count:,} chains, but extend takes one; feed "
                "each with its own chain=, or give the whole table to wald_test"
            )
        members = self._lanes(rows, self._walker, kept)[1] if self._walker else None
        order = self._order(rows, kept, chains, owners, members)
        self._chains.update(dict.fromkeys(chains))
        stats, weight = self._stats(rows, given), self.columns.weight
        if weighing := self._options.weighing:
            stats, weight = table_weights(rows, self.columns, weighing, kept) | stats, None
        self._screen_weights(rows, kept, stats[WEIGHTS][kept] if weighing else None)
        self._follow_ascent(rows, order[owners[order] == self._first_chain(chains)])
        refuse_values_as_names(rows, self.columns, self._options)
        if self.is_ensemble:
            steps = [(c, self._steps(rows, own, members)) for c, own in _split(order, owners)]
            return iter([[self._chunk(rows, own, chains[c], stats) for c, own in steps]])
        if self._may_be_flat and len(order) >= thresholds.FLAT_ROWS:
            self._may_be_flat = False
            own = order[owners[order] == owners[order[0]]]
            if count := count_walkers(self._series(rows, own)):
                raise rows.error(flat_complaint(count, self._options, is_table=True))
        if not (self._chain or self._counters or weight or self.columns.warm_up):
            return iter([[self._chunk(rows, None, "", stats)]])
        pieces = repeat_rows(rows, weight, order, self._options) if weight else [order]
        return (
            [self._chunk(rows, own, chains[c], stats) for c, own in _split(piece, owners)]
            for piece in pieces
        )

    def skip(self, count: int) -> None:
        """Count rows of a lone chain's warm-up that the reader has left out itself."""
        self._skipped[""] += count

    @property
    def uncounted(self) -> int:
        """The rows of warm-up that no chunk has reported, since no draw has followed them."""
        return self._skipped.total()

    def finish(self, last: Rows) -> None:
        """Refuse what shows only once every row has been seen."""
        self._shares.refuse_if_weights(last)
        if complaint := self._ascent.complaint():
            raise last.error(complaint)
        warn_of_lookalikes(self._chains, "chains")

    def widened(self, rows: Rows) -> Rows | None:
        """Return a long table with a row for each draw, or None if it cannot be pivoted."""
        kept = self._after_warm_up(rows)
        keys: list[Any] = [self._lanes(rows, name, kept)[1] for name in (self._chain, self._walker)]
        keys += rows.numbers(self._counters[:1]).values()
        draws = np.unique(np.column_stack(keys)[kept], axis=0, return_inverse=True)[1]
        return widen(rows, self.columns, kept, draws.ravel())

    def _first_chain(self, chains: list[ChainName]) -> int:
        first = next(iter(self._chains))
        return chains.index(first) if first in chains else -1

    def _screen_weights(self, rows: Rows, kept: Integers, used: Any) -> None:
        options = self._options
        for name in self.columns.other_weights:
            values = rows.numbers([name], kept)[name]
            if complaint := screen_weights(name, values, options, used, is_in_file=options.is_file):
                raise rows.error(f"{complaint}; {options.if_not_weights}")
        self._shares.add(rows)

    def _follow_ascent(self, rows: Rows, first_chain: Integers) -> None:
        options, ascent = self._options, self._ascent
        if len(first_chain) > thresholds.FEWEST_RISES or options.is_file:
            head = thresholds.FEWEST_RISES  # most fall at once
            for part in (first_chain[:head], first_chain[head:]):
                if ascent.names and len(part):
                    ascent.add(rows.numbers(ascent.names, part))

    def _after_warm_up(self, rows: Rows) -> Integers:
        if (name := self.columns.warm_up) is None:
            return np.arange(len(rows))
        flags = rows.numbers([name])[name]
        for row in np.flatnonzero(~np.isin(flags, (0, 1)))[:1].tolist():
            raise rows.error(f"{name!r} must be true or false, to mark the warm-up", row, name)
        return np.flatnonzero(flags == 0)

    def _lanes(self, rows: Rows, name: str | None, kept: Integers) -> tuple[list[Any], Integers]:
        """Return the chains or the walkers that a column names, and each row's place in them."""
        if name is None:
            return [""], np.zeros(len(rows), np.int64)
        labels, places = rows.labels(name)
        names, merged = distinct(list(map(labelled_chain, labels)))
        owners = merged[places]
        for row in kept[owners[kept] == names.index(None)][:1].tolist() if None in names else ():
            label = labels[places[row]]
            what = f"the {name!r} column has missing values, and a gap" if label is None else label
            raise rows.error(f"{what} does not name a chain", row, name)
        return names, owners

    def _order(
        self,
        rows: Rows,
        kept: Integers,
        chains: list[ChainName],
        owners: Integers,
        members: Integers | None,
    ) -> Integers:
        """Return the kept rows in the order of their draws, or raise `DisorderError`."""
        if not self._counters:
            return kept
        counts = rows.numbers(self._counters)
        if self._is_whole and np.isfinite(counts[self._counters[0]][kept]).all():
            kept = kept[np.argsort(counts[self._counters[0]][kept], kind="stable")]
        lanes = owners if members is None else owners * (members.max() + 1) + members
        for lane, own in _split(kept, lanes):
            for name, values in counts.items():
                key = (name, chains[lane] if members is None else lane)
                before = np.append(self._latest.get(key, -np.inf), values[own[:-1]])
                for row in own[values[own] <= before][:1].tolist():
                    raise DisorderError(rows.error(self._disorder(name, values[row]), row, name))
                self._latest[key] = values[own[-1]]
        return kept

    def _disorder(self, name: str, value: float) -> str:
        what = f"the counter {name!r} repeats or restarts, at {value:.0f}"
        if self._chain or self._walker:
            return (
                f"{what}, within one chain; give the table a row for each draw, in order, and "
                "each chain its own label"
            )
        remedy = "name theirs with --chain" if self._options.is_file else "call theirs 'chain'"
        return (
            f"{what}, and no chain column explains it; if the rows hold several chains, "
            f"add such a column or {remedy}; if it is a parameter, rename it"
        )

    def _steps(self, rows: Rows, own: Integers, members: Integers | None) -> Integers:
        """Arrange an ensemble's rows as (steps, walkers)."""
        if members is None:
            count = count_walkers(self._series(rows, own))
            if not count or len(own) % count:
                raise rows.error(
                    "the rows are to be an ensemble, but do not show whole steps of walkers; "
                    "add a column called 'walker'"
                )
            return own.reshape(-1, count)
        each = [steps for _, steps in _split(own, members)]
        if len(lengths := {len(steps) for steps in each}) > 1:
            raise rows.error(
                f"the walkers in {self._walker!r} have from {min(lengths):,} to {max(lengths):,} "
                "rows; an ensemble needs every walker at every step"
            )
        return np.column_stack(each)

    def _series(self, rows: Rows, own: Integers) -> list[Floats]:
        scalars = [name for name, shape in self._shapes.items() if not shape]
        names = sorted(scalars, key=lambda name: name not in self.columns.named)
        judged = names[:COLUMNS_JUDGED]
        return list(rows.numbers(judged, own[-ROWS_JUDGED:]).values())

    def _stats(self, rows: Rows, given: GivenStats) -> dict[str, Any]:
        columns, stats = self.columns, dict[str, Any]()
        values = rows.numbers([name for name in (columns.diverging, columns.lp) if name])
        if columns.diverging:
            stats["diverging"] = values[columns.diverging] > 0
        if columns.lp:
            stats["lp"] = columns.lp_sign * values[columns.lp]
        return stats | by_row(given, len(rows))

    def _chunk(
        self, rows: Rows, index: Integers | None, chain: ChainName, stats: dict[str, Any]
    ) -> Chunk:
        if index is not None:
            stats = {name: v if callable(v) else v[index] for name, v in stats.items()}
        layout = Layout.STEPS_OF_WALKERS if self.is_ensemble else Layout.DRAWS
        skipped = self._skipped.pop(chain, 0)
        if index is not None and self.is_ensemble:
            skipped //= index.shape[1]
        draws = RowDraws(rows, index, self._shapes, self._readable)
        return Chunk(draws, layout, chain, stats or None, self.spellings, skipped)


class Numbering(list[Spelling]):
    """A table's spellings for a hypothesis that goes by name, and `suiting` for any other.

    Positions count the sampler's statistics, as a reader of the header would, but never the
    columns that arrange the rows, such as a counter.
    """

    def __init__(self, columns: Columns, shapes: Mapping[str, Shape], options: ReadOptions):
        self._columns, self._shapes = columns, shapes
        # No spelling describes arrays, so a table that has some goes by its parameters alone.
        self._can_spell = bool(shapes) and not any(shapes.values())
        if any(columns.axes.values()):  # a level is opaque, so its name is not to be parsed
            axes = {name: own for name, own in columns.axes.items() if own or name in shapes}
            self.append(Labels(axes).places)
        elif self._can_spell and (columns.statistics or options.is_file):
            self.append(columns.parameters)
        # Nobody would count these, since they are what the table is said to be split by.
        self._keys = {columns.chain} if options.is_finished else set()
        self._keys.add(options.weighing.name if options.weighing else options.weight_column)
        if options.is_file:
            self._keys.add(columns.weight)
        elif options.is_finished and columns.chain:
            self._keys.update(columns.counters)

    def suiting(self, positions: Positions) -> Sequence[Spelling]:
        """Return the spellings for one hypothesis, and speak up if its positions may mislead."""
        columns = self._columns
        written = [name for name in columns.names if name not in self._keys]
        if written == columns.parameters:
            return self
        statistics = set(columns.statistics if self._can_spell else ())
        counted = [name for name in written if name in self._shapes or name in statistics]
        picked, as_written = self._pick(counted, positions), self._pick(written, positions)
        is_plausible = bool(as_written) and all(name in self._shapes for name, _ in as_written)
        if not picked:  # only a matrix's width can tell that it counts every column
            return [written] if is_plausible and self._can_spell else self
        for name in statistics.intersection(name for name, _ in picked):
            raise ValueError(
                f"a position picks {name!r}, which is the sampler's column and no parameter. "
                "Positions count such columns too; call the parameters by name"
            )
        if is_plausible and picked != as_written and all(name for name, _ in picked):
            skipped = dict.fromkeys(written).keys() - counted
            warnings.warn(
                f"positions do not count {listing(sorted(skipped))}, so the test is of "
                f"{listing(dict(picked))}; call the parameters by name to be rid of this warning",
                stacklevel=2,
            )
        return [counted] if statistics else self

    def _pick(self, names: list[str], positions: Positions) -> list[tuple[str, int]]:
        """Return the column and the element at each position, or ``""`` if it is out of range."""
        sizes = [math.prod(self._shapes.get(name, ())) for name in names]
        if not (wanted := positions(size := sum(sizes))):
            return []
        each = [(n, i) for n, count in zip(names, sizes, strict=True) for i in range(count)]
        return [each[position] if -size <= position < size else ("", 0) for position in wanted]


def whole_table(
    rows: Rows, options: ReadOptions, stats: GivenStats = None
) -> tuple[Table, Iterator[Round]]:
    """Read all of a table, sorting its rows or pivoting it where that is needed."""
    table = Table(rows, options, is_whole=True)
    try:
        rounds = table.rounds(rows, stats)
    except DisorderError as disorder:
        if stats or (wide := table.widened(rows)) is None:
            raise disorder.refusal from None
        table = Table(wide, options, is_whole=True)
        rounds = table.rounds(wide)
    table.finish(rows)
    return table, rounds


def by_row(stats: GivenStats, count: int) -> dict[str, Any]:
    """Return a user's statistics as arrays of ``count`` rows. A function stays as it is."""
    if stats is not None and not isinstance(stats, Mapping):
        raise TypeError(f"stats must be a mapping, not {type(stats).__name__}")
    given = {name: v for name, v in (stats or {}).items() if v is not None}
    arrays = {name: np.asanyarray(v) for name, v in given.items() if not callable(v)}
    for name, array in arrays.items():
        if array.shape[:1] != (count,):
            raise ValueError(
                f"{stat_name(name)} must have a value for each of the {count:,} rows, "
                f"but has shape {array.shape}"
            )
    return given | arrays


def _is_blank(rows: Rows, name: str) -> bool:
    return rows.labels(name)[0] == [None]


def _split(rows: Integers, owners: Integers) -> list[tuple[int, Integers]]:
    """Group rows by their owners, keeping their order, in time that suits any number of them."""
    theirs = owners[rows]
    order = np.argsort(theirs, kind="stable")
    starts = np.flatnonzero(np.diff(theirs[order], prepend=-1))
    return list(zip(theirs[order[starts]].tolist(), np.split(rows[order], starts[1:]), strict=True))
