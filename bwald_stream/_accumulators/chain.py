"""All that is kept about one chain or ensemble, and what remains of several after a burn-in."""

from __future__ import annotations

import copy
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import TypeVar, cast

import numpy as np

from bwald_stream._draws.chunk import ChainName
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from .base import Accumulator, Arrays, Buffered, Design, Piece, Unbuffered, block_length, fill
from .cross_moments import LikelihoodSums
from .newey_west import NeweyWest
from .scores import ContrastScores, ParameterScores, Scores
from .sides import SideCounts
from .thinned import (
    ContrastSample,
    ControlSample,
    GradientContrasts,
    GradientSample,
    ParameterSample,
    Thinned,
)
from .transitions import Divergences, Holds
from .welford import BLOCKS, BlockTable, WalkerBlocks

CONTROL_KINDS = ControlSample, GradientSample, GradientContrasts
KINDS: tuple[type[Accumulator], ...] = (
    BlockTable,
    WalkerBlocks,
    NeweyWest,
    Holds,
    SideCounts,
    ContrastSample,
    ParameterSample,
    Divergences,
    LikelihoodSums,
    *CONTROL_KINDS,
    ContrastScores,
    ParameterScores,
)
_BUFFERED = frozenset(kind for kind in KINDS if issubclass(kind, Buffered))  # a quicker test
# Scores give only a ratio, which a few steps more would not change.
_EXACT = frozenset(kind for kind in KINDS if not issubclass(kind, Scores))

_DRAWS_IN_BATCH = 2_048

Kind = TypeVar("Kind", bound=Accumulator)
Accumulators = dict[type[Accumulator], Accumulator]


def batch_length(walkers: int) -> int:
    """Return the steps that a buffer holds: a power of two, as the lengths of blocks are."""
    return min(BLOCKS, 1 << max(0, (_DRAWS_IN_BATCH // walkers).bit_length() - 1))


class Chain:
    """The accumulators of one chain, behind a small buffer of recent contrasts.

    Steps wait in ``pending`` until a whole batch can be absorbed at once, which is far
    cheaper than updating moments draw by draw.

    Attributes
    ----------
    steps : int
        Steps since the fixed burn-in ended, so negative during it. Step ``t`` waits at
        place ``t % batch``, and so the burn-in ends exactly where a batch does.
    stat_names : set of str
        The keys of the last ``stats`` that were checked, which need no second look.
    """

    __slots__ = (
        "accumulators",
        "batch",
        "divergences",
        "is_ensemble",
        "parameters",
        "pending",
        "stat_names",
        "steps",
        "thinned",
        "walkers",
    )

    def __init__(self, design: Design, burn_in: int) -> None:
        self.is_ensemble, self.walkers = design.is_ensemble, design.walkers
        self.batch = design.batch
        self.steps = -burn_in
        self.pending = np.zeros((design.df, self.batch * self.walkers))
        self.stat_names: frozenset[str] = frozenset()
        self._hold(filter(None, (kind.start(design) for kind in KINDS)))

    @property
    def absorbed(self) -> int:
        """The steps that have left the buffer."""
        return max(self.steps, 0) // self.batch * self.batch

    @property
    def last(self) -> Floats:
        """The contrasts of the latest step, of shape (df, walkers)."""
        place = (self.steps - 1) % self.batch
        return self.pending[:, place * self.walkers : (place + 1) * self.walkers]

    def append(self, piece: Piece, start: int, stop: int) -> None:
        """Take in the rows ``start`` to ``stop`` of a piece."""
        contrasts, batch, walkers = piece.contrasts, self.batch, self.walkers
        if self.steps < 0:
            burnt = min(stop - start, -self.steps)
            self.steps, start = self.steps + burnt, start + burnt
        if start < stop:
            for kind, accumulator in self.accumulators.items():
                if kind not in _BUFFERED:
                    cast(Unbuffered, accumulator).absorb(piece, range(start, stop), self.steps)
        while start < stop:
            waiting = self.steps % batch
            if not waiting and stop - start >= batch:
                take = (stop - start) // batch * batch
                self._flush(contrasts, range(start, start + take), self.steps)
            else:
                take = min(stop - start, batch - waiting)
                place = slice(waiting * walkers, (waiting + take) * walkers)
                self.pending[:, place] = contrasts[:, start * walkers : (start + take) * walkers]
                if waiting + take == batch:
                    self._flush(self.pending, range(batch), self.steps - waiting)
                else:
                    self.steps += take
            start += take
        self.last[...] = contrasts[:, (stop - 1) * walkers : stop * walkers]

    def count_staged(self) -> None:
        """Count a step that was written straight into the buffer, and absorb a full one."""
        steps = self.steps + 1
        if steps > 0 and not steps % self.batch:
            self._flush(self.pending, range(self.batch), steps - self.batch)
        else:
            self.steps = steps

    def rank(self, design: Design, *, has_same_parameters: bool = True) -> None:
        """Hold the scores that a design needs, from now on if they are new."""
        held = {
            kind: each for kind, each in self.accumulators.items() if not isinstance(each, Scores)
        }
        for kind, sample, steps in (
            (ContrastScores, self.thinned, self.absorbed),
            (ParameterScores, self.parameters, max(self.steps, 0)),
        ):
            if (fresh := kind.start(design)) is not None:
                fresh.join(sample, steps)
                is_kept = kind is ContrastScores or has_same_parameters
                held[kind] = self.accumulators.get(kind, fresh) if is_kept else fresh
        self._hold(held.values())

    def copy(self) -> Chain:
        twin = copy.copy(self)
        twin.pending = self.pending.copy()
        twin._hold(accumulator.copy() for accumulator in self.accumulators.values())
        return twin

    def pack(self) -> Arrays:
        arrays = {"pending": self.waiting(), "last": self.last}
        for kind, accumulator in self.accumulators.items():
            if isinstance(accumulator, Thinned):
                accumulator.trim(max(self.steps, 0))
            arrays |= {f"{kind.name}/{key}": array for key, array in accumulator.pack().items()}
        return arrays

    def unpack(self, arrays: Arrays, steps: int) -> None:
        self.steps = steps
        self.last[...] = arrays["last"]
        fill({"pending": self.waiting()}, arrays)
        for kind, accumulator in self.accumulators.items():
            prefix = f"{kind.name}/"
            own = {k.removeprefix(prefix): a for k, a in arrays.items() if k.startswith(prefix)}
            accumulator.unpack(own, self.absorbed if kind in _BUFFERED else max(steps, 0))
        if SideCounts in self.accumulators and "sides/counts" not in arrays:
            cast(SideCounts, self.accumulators[SideCounts]).recount(self.thinned, self.absorbed)

    def waiting(self) -> Floats:
        """Return a view of the contrasts that are still in the buffer."""
        return self.pending[:, : (max(self.steps, 0) - self.absorbed) * self.walkers]

    def _hold(self, accumulators: Iterable[Accumulator]) -> None:
        self.accumulators: Accumulators = {type(each): each for each in accumulators}
        self.divergences = cast(Divergences, self.accumulators[Divergences])
        # The fast path writes to these.
        self.thinned = cast(ContrastSample, self.accumulators[ContrastSample])
        self.parameters = cast(ParameterSample, self.accumulators[ParameterSample])

    def _flush(self, contrasts: Floats, rows: range, first: int) -> None:
        try:
            _absorb_buffered(self.accumulators, contrasts, rows, first)
            self.steps = first + len(rows)
        except KeyboardInterrupt:  # finish first, or the accumulators would disagree
            _absorb_buffered(self.accumulators, contrasts, rows, first)
            self.steps = first + len(rows)
            raise


@dataclass(slots=True)
class Summary:
    """A chain's accumulators after ``steps`` steps, for inference to read at once."""

    steps: int
    walkers: int
    accumulators: Accumulators

    @classmethod
    def of_tables(cls, chain: Chain) -> Summary:
        """Leave out the pending steps, and so copy nothing."""
        return cls(chain.absorbed, chain.walkers, chain.accumulators)

    @classmethod
    def of_all(cls, chain: Chain, kinds: Container[type[Accumulator]] = _EXACT) -> Summary:
        """Add the pending steps to copies of these kinds. Any other may lag behind."""
        summary = cls(chain.steps, chain.walkers, chain.accumulators)
        if summary.steps > 0 and (waiting := summary.steps % chain.batch):
            own = chain.accumulators
            copies: Accumulators = {k: own[k].copy() for k in own if k in kinds and k in _BUFFERED}
            _absorb_buffered(copies, chain.pending, range(waiting), summary.steps - waiting)
            summary.accumulators = own | copies
        return summary

    def frozen(self, chain: Chain) -> Summary:
        """Copy whatever it still shares with its chain, so that later steps leave it alone."""
        live = chain.accumulators
        own = {
            kind: each.copy() if each is live[kind] and kind in _EXACT else each
            for kind, each in self.accumulators.items()
        }
        return Summary(self.steps, self.walkers, own)

    def __getitem__(self, kind: type[Kind]) -> Kind:
        return cast(Kind, self.accumulators[kind])

    def __contains__(self, kind: type[Accumulator]) -> bool:
        return kind in self.accumulators


def _absorb_buffered(
    accumulators: Accumulators, contrasts: Floats, rows: range, first: int
) -> None:
    for kind, accumulator in accumulators.items():
        if kind in _BUFFERED:
            cast(Buffered, accumulator).absorb(contrasts, rows, first)


class Window:
    """The kept blocks of all chains, side by side.

    One cut serves every chain, because a bias that they share shows only in their sum. It
    takes at most half of the longest. A chain that ends before it is left out.

    Attributes
    ----------
    cells : ndarray, shape (blocks, cell size)
    bounds : ndarray
        Chain c has ``cells[bounds[c]:bounds[c + 1]]``.
    cut : int
        The steps cut from each chain.
    steps : int
        The length of the longest chain, before the cut.
    lengths : list of int
        The steps in a block of each chain.
    period : int
        The longest of these. Cuts are multiples of it.
    columns : slice or list of int
        The entries of a table's cell that it has: all, or those of one ``row`` of a summary.
    """

    def __init__(
        self, chains: Mapping[ChainName, Summary], cut: int = 0, row: int | None = None
    ) -> None:
        longest = max(chains.values(), key=attrgetter("steps"))
        capacity, _, size = longest[BlockTable].cells.shape
        self.steps, self.period = longest.steps, block_length(longest.steps, capacity)
        self.columns = slice(None) if row is None else [0, 1 + row, (size + 1) // 2 + row]
        self.cut = min(-(-cut // self.period), self.steps // 2 // self.period) * self.period
        self.names: list[ChainName] = []
        self.chains: list[Summary] = []
        self.tables: list[BlockTable] = []
        self.lengths: list[int] = []
        parts, bounds = [], [0]
        for name, chain in chains.items():
            if chain.steps <= self.cut:
                continue
            length = (table := chain[BlockTable]).block_length
            kept = table.cells[self.cut // length : -(-chain.steps // length), 0]
            parts.append(kept[:, self.columns])
            bounds.append(bounds[-1] + len(kept))
            self.names.append(name)
            self.chains.append(chain)
            self.tables.append(table)
            self.lengths.append(length)
        self.cells = np.ascontiguousarray(parts[0] if len(parts) == 1 else np.concatenate(parts))
        self.counts = self.cells[:, 0].copy()
        self.bounds = np.array(bounds, dtype=np.int64)

    def whole(self) -> Window:
        """Return the same blocks, with every row."""
        return Window(dict(zip(self.names, self.chains, strict=True)), self.cut)

    @property
    def lanes(self) -> int:
        """The number of plain chains and walkers."""
        return sum(chain.walkers for chain in self.chains)

    @property
    def has_walkers(self) -> bool:
        return any(WalkerBlocks in chain for chain in self.chains)

    @property
    def has_many_chains(self) -> bool:
        return len(self.chains) >= thresholds.MANY_CHAINS

    @property
    def times(self) -> Integers:
        """The period, counted from the cut, in which each block lies."""
        blocks = np.diff(self.bounds)
        places = np.arange(len(self.counts)) - np.repeat(self.bounds[:-1], blocks)
        return np.asarray(places * np.repeat(self.lengths, blocks) // self.period)

    def timeline(self, series: Floats) -> tuple[Floats, Floats]:
        """Add the chains' series, and their counts, over each period of steps."""
        if len(self.chains) == 1:
            return series, self.counts
        stacked = np.vstack([series, self.counts])
        totals = np.zeros((len(stacked), -(-(self.steps - self.cut) // self.period)))
        for number, length in enumerate(self.lengths):
            own = stacked[:, self.bounds[number] : self.bounds[number + 1]]
            if length < self.period:
                own = np.add.reduceat(own, range(0, own.shape[1], self.period // length), axis=1)
            totals[:, : own.shape[1]] += own
        return totals[:-1], totals[-1]

    def walker_cells(self, number: int) -> tuple[Floats, Integers] | None:
        """Return an ensemble's coarse cells after the cut, walker by walker, with bounds."""
        if WalkerBlocks not in self.chains[number]:
            return None
        table = self.chains[number][WalkerBlocks]
        kept = table.filled[-(-self.cut // table.block_length) :][..., self.columns]
        blocks, walkers, size = kept.shape
        cells = np.ascontiguousarray(kept.swapaxes(0, 1)).reshape(-1, size)
        return cells, blocks * np.arange(walkers + 1)
