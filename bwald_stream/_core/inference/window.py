"""The blocks that remain of each chain once a burn-in is cut."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from bwald_stream._core.accumulators.base import block_length
from bwald_stream._core.accumulators.blocks import BLOCKS, BlockTable, WalkerBlocks
from bwald_stream._core.accumulators.chain import Summary
from bwald_stream._draws.chunk import ChainName
from bwald_stream._support.jit import Floats, Integers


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
    """

    def __init__(self, chains: Mapping[ChainName, Summary], cut: int = 0) -> None:
        self.steps = max(chain.steps for chain in chains.values())
        self.period = block_length(self.steps, BLOCKS)
        self.cut = min(-(-cut // self.period), self.steps // 2 // self.period) * self.period
        self.names = [name for name, chain in chains.items() if chain.steps > self.cut]
        self.chains = [chains[name] for name in self.names]
        self.tables = [chain[BlockTable] for chain in self.chains]
        self.lengths = [table.block_length for table in self.tables]
        self.dropped = [self.cut] * len(self.chains)
        parts = [
            table.cells[self.cut // length : -(-chain.steps // length), 0]
            for chain, table, length in zip(self.chains, self.tables, self.lengths, strict=True)
        ]
        self.cells = parts[0] if len(parts) == 1 else np.concatenate(parts)
        self.counts = self.cells[:, 0].copy()
        self.bounds = np.array([0, *itertools.accumulate(map(len, parts))], dtype=np.int64)

    @property
    def lanes(self) -> int:
        """The number of plain chains and walkers."""
        return sum(chain.walkers for chain in self.chains)

    @property
    def has_walkers(self) -> bool:
        return any(WalkerBlocks in chain for chain in self.chains)

    @property
    def first_step(self) -> int:
        """Where the `timeline` starts."""
        return self.cut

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
        kept = table.filled[-(-self.dropped[number] // table.block_length) :]
        blocks, walkers, size = kept.shape
        cells = np.ascontiguousarray(kept.swapaxes(0, 1)).reshape(-1, size)
        return cells, blocks * np.arange(walkers + 1)
