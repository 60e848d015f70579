"""Diagnose a run as deeply as is asked, without repeating what has not changed.

The draws in a chain's buffer, 511 steps at most, always count toward T. Once they are a
tiny share of the run, and unless they move T, they cannot change its error or its health.
Those then come from the tables alone, whose diagnosis is kept. Which way a read goes depends
on the draws and not on earlier reads.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from bwald_stream._accumulators.chain import Chain, Summary
from bwald_stream._accumulators.transitions import Divergences
from bwald_stream._accumulators.welford import cell_of, summarise
from bwald_stream._diagnostics.problems import Diagnosis
from bwald_stream._diagnostics.review import Summaries, diagnose, with_advice, with_obstacles
from bwald_stream._diagnostics.sample import Sample
from bwald_stream._draws.chunk import ChainName
from bwald_stream._specification.binding import Binding
from bwald_stream._stats.analysis import Analysis, with_moments
from bwald_stream._stats.control_variates import Reference
from bwald_stream._stats.wald import fit
from bwald_stream._support import thresholds

Chains = Mapping[ChainName, Chain]


class Depth(IntEnum):
    """How far a diagnosis goes: each step costs more, and is needed less often."""

    MOMENTS = 0
    OBSTACLES = 1  # every check that can hold back a stop
    EVERYTHING = 2


class Cache:
    """What earlier reads leave for later ones. No result depends on it."""

    def __init__(self) -> None:
        # The tables' diagnoses when they stood at the key, and the moments of their draws.
        self._key: object = None
        self._tables: dict[Depth, Diagnosis] = {}
        self._cell = np.empty(0)
        self._sample: Sample | None = None

    def read(
        self, chains: Chains, binding: Binding, reference: Reference | None, depth: Depth
    ) -> Diagnosis | None:
        """Return the diagnosis of every draw, or None if none is kept."""
        tables = {name: Summary.of_tables(chain) for name, chain in chains.items()}
        is_long = all(
            tables[n].steps >= thresholds.BUFFERS_IN_LONG_RUN * c.batch for n, c in chains.items()
        )
        if (
            is_long
            and binding.needs_only_blocks
            and not binding.is_ranked
            and (run := self._of_tables(chains, tables, binding, depth))
        ):
            return run
        run = diagnose(
            {name: Summary.of_all(chain) for name, chain in chains.items()}, binding, reference
        )
        return run and self._deepened(run, depth)

    def sample(self, analysis: Analysis) -> Sample:
        key, sample = (Sample.key_of(analysis.window), analysis.binding.row), self._sample
        if sample is None or (sample.key, sample.binding.row) != key:
            self._sample = sample = Sample(analysis.window, analysis.binding)
        return sample

    def _deepened(self, run: Diagnosis, depth: Depth) -> Diagnosis:
        if depth is Depth.MOMENTS:
            return run
        sample = self.sample(run.analysis)
        run = with_obstacles(run, sample)
        return with_advice(run, sample) if depth is Depth.EVERYTHING else run

    def _of_tables(
        self, chains: Chains, tables: Summaries, binding: Binding, depth: Depth
    ) -> Diagnosis | None:
        """Add the buffered draws to the tables' T, or return None if they move it."""
        key = [(s.steps, chains[n].thinned.stride, s[Divergences].mark) for n, s in tables.items()]
        if key != self._key:
            if (run := diagnose(tables, binding, None)) is None:
                return None
            self._key, self._tables = key, {Depth.MOMENTS: run}
            self._cell = cell_of(run.analysis.n_draws, run.analysis.mean, run.analysis.cov)
        if depth not in self._tables:
            self._tables[depth] = self._deepened(self._tables[Depth.MOMENTS], depth)
        cells = np.empty((1 + len(chains), len(self._cell)))
        cells[0], filled, run = self._cell, 1, self._tables[depth]
        sides = run.sides
        for name, chain in chains.items():
            if rows := (chain.steps - tables[name].steps) * chain.walkers:
                summarise(chain.pending, rows, cells[filled])
                filled, sides = filled + 1, sides and sides.plus(chain.pending[:, :rows])
        moments = fit(cells[:filled], binding.contrasts.constants)
        analysis = run.analysis
        move = abs(moments.wald - analysis.wald)
        if not (moments.is_regular and move <= thresholds.SMALL_MOVE * analysis.error.nse):
            return None
        return run._replace(analysis=with_moments(analysis, moments), sides=sides)
