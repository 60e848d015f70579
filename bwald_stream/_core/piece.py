"""A stretch of a chunk, converted and checked, that a state can take without failing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bwald_stream._draws.picking import Picker
from bwald_stream._draws.stats import Stats
from bwald_stream._draws.values import BadValueError, Batch
from bwald_stream._support.jit import Floats, Integers

from .accumulators.base import Accumulator
from .binding import Binding
from .likelihood import check_length

_NO_TERMS = np.empty(0, dtype=np.int64), np.empty((0, 0))


class Given(NamedTuple):
    """A chunk's draws, the variables of them that are tested, its statistics and gradients.

    ``taken`` has, for each sample that a group's tests share, what they have made of the chunk.
    """

    whole: Batch
    tested: Batch
    stats: Stats
    gradients: Batch | None
    has_exact_gradient: bool
    taken: Mapping[type[Accumulator], dict[int, dict[str, Any]]]


class Piece:
    """The steps ``start`` to ``stop`` of a chunk, as `Extras` for the accumulators.

    Building it may raise `BadValueError`. Untested values are read later, and leniently.
    """

    def __init__(self, binding: Binding, given: Given, start: int, stop: int) -> None:
        self._binding, self._given, self._start = binding, given, start
        is_whole = stop - start == given.tested.steps
        self._tested = given.tested if is_whole else given.tested.piece(start, stop)
        self.contrasts = binding.contrasts.compute(self._tested)
        self.has_exact_gradient = given.has_exact_gradient
        self.divergent: Integers | None = None
        if given.stats.diverging is not None:
            self.divergent = np.nonzero(given.stats.diverging[start:stop] > 0)[0]
        self.log_likelihoods: tuple[Integers, Floats] = _NO_TERMS

    def take_log_likelihoods(self, steps: range) -> None:
        likelihood, given = self._binding.likelihood, self._given
        if likelihood is None or not steps:
            return
        try:
            terms = likelihood.terms(
                given.whole, self._in_chunk(steps), given.stats.log_likelihood, self._binding.terms
            )
            check_length(terms.shape[1], self._binding.observations)
            self.log_likelihoods = np.array(steps), likelihood.by_cluster(terms)
        except BadValueError as bad:
            step, walker = divmod(bad.row, given.whole.walkers)
            bad.row = steps[step] * given.whole.walkers + walker
            raise

    def taken(self, kind: type[Accumulator]) -> dict[int, dict[str, Any]]:
        return self._given.taken.get(kind, {})

    def sample_test(self, steps: range, out: Floats) -> None:
        contrasts, walkers = self._binding.contrasts, self._given.whole.walkers
        if count := len(contrasts.denominators):
            values = contrasts.denominator_values(self._tested).reshape(count, -1, walkers)
            out[:count] = values[:, steps, : out.shape[2]]
        taken, terms = self.log_likelihoods
        if len(taken):
            totals = np.full((self._tested.steps, walkers), np.nan)
            totals[taken] = terms.sum(axis=1).reshape(len(taken), -1)
            out[count] = totals[steps, : out.shape[2]]

    def sample_parameters(self, steps: range, out: Floats) -> None:
        self._sample_with_density(self._binding.watched.picker, steps, out)

    def sample_controls(self, steps: range, out: Floats) -> None:
        controls, given = self._binding.controls, self._given
        self._sample_with_density(controls.parameters, steps, out[: controls.size + 1])
        if given.gradients is not None:
            controls.gradients.pick(
                given.gradients, self._in_chunk(steps), out[controls.size + 1 :]
            )

    def _sample_with_density(self, picker: Picker, steps: range, out: Floats) -> None:
        given, rows = self._given, self._in_chunk(steps)
        picker.pick(given.whole, rows, out[:-1])
        if given.stats.lp is not None:
            out[-1] = given.stats.lp[rows.start : rows.stop : rows.step, : out.shape[2]]

    def _in_chunk(self, steps: range) -> range:
        return range(steps.start + self._start, steps.stop + self._start, steps.step)
