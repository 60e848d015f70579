"""Diagnose a run as deeply as is asked, without repeating what has not changed.

The draws in a chain's buffer, 511 steps at most, always count toward T. Once they are a
tiny share of the run, and unless they move T, they cannot change its error or its health.
Those then come from the tables alone, whose diagnosis is kept. Which way a read goes depends
on the draws and not on earlier reads.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from bwald_stream._accumulators.chain import Chain, Summary
from bwald_stream._accumulators.welford import cell_size, summarise
from bwald_stream._diagnostics.problems import Diagnosis
from bwald_stream._diagnostics.review import Summaries, diagnose, with_advice, with_obstacles
from bwald_stream._diagnostics.sample import Sample
from bwald_stream._draws.chunk import ChainName
from bwald_stream._specification.binding import Binding
from bwald_stream._stats.analysis import Analysis, with_moments
from bwald_stream._stats.control_variates import Reference
from bwald_stream._stats.tails import Sides
from bwald_stream._stats.wald import fit
from bwald_stream._support import thresholds

Chains = Mapping[ChainName, Chain]

_MOST_COPIED = 256  # numbers in a block of all chains, which make a megabyte of tables


class Depth(IntEnum):
    """How far a diagnosis goes: each step costs more, and is needed less often."""

    MOMENTS = 0
    OBSTACLES = 1  # every check that can hold back a stop
    EVERYTHING = 2


class Reading(NamedTuple):
    """A diagnosis with its obstacles, and the way to add the advice.

    That can wait until after later draws only if `can_wait` says so.
    """

    run: Diagnosis
    sample: Sample
    advised: Callable[[], Diagnosis]


class Cache:
    """What earlier reads leave for later ones. No result depends on it."""

    def __init__(self) -> None:
        # The tables' diagnosis when they stood at the key.
        self._key: object = None
        self._tables: Reading | None = None
        self._sample: Sample | None = None
        # The chains' steps at the latest ranked reading, which a stop asks for several times.
        self._ranked: tuple[dict[ChainName, int], Reading] | None = None

    def diagnose(
        self, chains: Chains, binding: Binding, reference: Reference | None, depth: Depth
    ) -> Diagnosis | None:
        """Return the diagnosis of every draw, or None if none is kept. It lasts until the next."""
        steps = {name: chain.steps for name, chain in chains.items()}
        if self._ranked and self._ranked[0] == steps and depth is not Depth.MOMENTS:
            return self._ranked[1].advised() if depth is Depth.EVERYTHING else self._ranked[1].run
        self._ranked = None
        if reading := self._of_tables(chains, binding):
            return reading.advised() if depth is Depth.EVERYTHING else reading.run
        run = diagnose({name: Summary.of_all(c) for name, c in chains.items()}, binding, reference)
        if run is None or depth is Depth.MOMENTS:
            return run
        reading = self._reading(run)
        if binding.is_ranked and binding.is_plain:
            self._ranked = steps, reading
        return reading.advised() if depth is Depth.EVERYTHING else reading.run

    def read(self, chains: Chains, binding: Binding, reference: Reference | None) -> Reading | None:
        if reading := self._of_tables(chains, binding):
            return reading
        run = diagnose(_summaries(chains, binding, Summary.of_all), binding, reference)
        return run and self._reading(run)

    def sample(self, analysis: Analysis) -> Sample:
        key, sample = (Sample.key_of(analysis.window), analysis.binding.row), self._sample
        if sample is None or (sample.key, sample.binding.row) != key:
            self._sample = sample = Sample(analysis.window, analysis.binding)
        return sample

    def _reading(self, run: Diagnosis) -> Reading:
        run = with_obstacles(run, sample := self.sample(run.analysis))
        return Reading(run, sample, _once(lambda: with_advice(run, sample)))

    def _of_tables(self, chains: Chains, binding: Binding) -> Reading | None:
        """Add the buffered draws to the tables' T, or return None if they may matter more."""
        if binding.is_ranked or not binding.needs_only_blocks or not chains:
            return None
        key = []
        for chain in chains.values():
            if (steps := chain.absorbed) < thresholds.BUFFERS_IN_LONG_RUN * chain.batch:
                return None
            key.append((steps, chain.thinned.stride, chain.divergences.mark))
        if key != self._key or self._tables is None:
            run = diagnose(_summaries(chains, binding, Summary.of_tables), binding, None)
            assert run is not None
            self._key, self._tables = key, self._reading(run)
        run, sample, advised = self._tables
        waiting = [own.copy() for chain in chains.values() if (own := chain.waiting()).size]
        cells = run.analysis.moments.cell[np.newaxis].repeat(1 + len(waiting), axis=0)
        for place, own in enumerate(waiting, 1):
            summarise(own, own.shape[1], cells[place])
        moments = fit(cells, binding.contrasts.constants)
        move = abs(moments.wald - run.analysis.wald)
        if not (moments.is_regular and move <= thresholds.SMALL_MOVE * run.analysis.error.nse):
            return None
        analysis = with_moments(run.analysis, moments)

        def with_waiting() -> Diagnosis:
            whole = advised()
            sides = whole.sides and functools.reduce(Sides.plus, waiting, whole.sides)
            return whole._replace(analysis=analysis, sides=sides)

        return Reading(run._replace(analysis=analysis), sample, with_waiting)


def can_wait(chains: Chains, binding: Binding) -> bool:
    """Tell whether the tables are small enough to copy, and for a result to keep alive.

    Those of a group's tests are not, since there may be thousands.
    """
    is_alone = binding.watched.findings is None and not binding.clusters
    return is_alone and len(chains) * cell_size(len(binding.labels)) <= _MOST_COPIED


def _summaries(chains: Chains, binding: Binding, of: Callable[[Chain], Summary]) -> Summaries:
    must_last = can_wait(chains, binding)
    return {name: of(c).frozen(c) if must_last else of(c) for name, c in chains.items()}


def _once(find: Callable[[], Diagnosis]) -> Callable[[], Diagnosis]:
    """Do as ``functools.cache`` does, without its cost in making the wrapper."""
    found: list[Diagnosis] = []

    def get() -> Diagnosis:
        if not found:
            found.append(find())
        return found[0]

    return get
