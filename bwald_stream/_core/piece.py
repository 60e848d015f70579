"""A stretch of a chunk, converted and checked, that a state can take without failing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bwald_stream._draws.stats import Stats
from bwald_stream._draws.values import BadValueError, Batch
from bwald_stream._support.jit import Floats, Integers

from .binding import Binding
from .likelihood import check_length

_NO_TERMS = np.empty(0, dtype=np.int64), np.empty((0, 0))


class Given(NamedTuple):
    """A chunk's draws, the variables of them that are tested, its statistics and gradients."""

    whole: Batch
    tested: Batch
    stats: Stats
    gradients: Batch | None
    has_exact_gradient: bool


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

    def sample(self, steps: range, out: Floats) -> None:
        watched, given = self._binding.watched, self._given
        df, walkers, rows = watched.others.start, out.shape[2], self._in_chunk(steps)
        watched.picker.pick(given.whole, rows, out[: watched.others.stop - df])
        if watched.denominators.stop > watched.denominators.start:
            values = self._binding.contrasts.denominator_values(self._tested)
            by_step = values.reshape(len(values), -1, given.whole.walkers)
            out[watched.denominators.start - df : watched.lp - df] = by_step[:, steps, :walkers]
        if given.stats.lp is not None:
            out[watched.lp - df] = given.stats.lp[rows.start : rows.stop : rows.step, :walkers]
        taken, terms = self.log_likelihoods
        if len(taken):
            totals = np.full((self._tested.steps, given.whole.walkers), np.nan)
            totals[taken] = terms.sum(axis=1).reshape(len(taken), -1)
            out[watched.log_likelihood - df] = totals[steps, :walkers]

    def sample_controls(self, steps: range, out: Floats) -> None:
        controls, given, rows = self._binding.controls, self._given, self._in_chunk(steps)
        controls.parameters.pick(given.whole, rows, out[: controls.size])
        if given.stats.lp is not None:
            out[controls.size] = given.stats.lp[rows.start : rows.stop : rows.step, : out.shape[2]]
        if given.gradients is not None:
            controls.gradients.pick(given.gradients, rows, out[controls.size + 1 :])

    def _in_chunk(self, steps: range) -> range:
        return range(steps.start + self._start, steps.stop + self._start, steps.step)
