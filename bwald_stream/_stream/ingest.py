"""Check what a user feeds and add it to the state: all of it, or none."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bwald_stream._accumulators.base import Accumulator
from bwald_stream._accumulators.chain import Chain
from bwald_stream._accumulators.thinned import ControlSample, ParameterSample, Thinned
from bwald_stream._draws.batch import (
    ArrayBatch,
    BadValueError,
    Batch,
    MappingBatch,
    Picker,
    as_batch,
)
from bwald_stream._draws.chunk import ChainName, Chunk, Spelling, chain_name
from bwald_stream._draws.names import Namespace
from bwald_stream._draws.rows import padding_note
from bwald_stream._draws.stats import Stats
from bwald_stream._draws.tables import Numbering
from bwald_stream._specification.binding import Binding
from bwald_stream._specification.likelihood import check_length
from bwald_stream._support.jit import Floats, Integers

from .state import State

# Check what a user feeds and add it to the state: all of it, or none.

# Contrasts are computed this many numbers at a time, so no input is ever copied whole.
_NUMBERS_IN_PIECE = 1 << 17
_NO_STATS = Stats()
_UNGUARDED = contextlib.nullcontext()


def feed(states: Sequence[State], chunks: Sequence[Chunk]) -> None:
    """Give the chunks to every one of ``states``, or, on an error, to none."""
    if len(chunks) != 1:
        with transaction(states):
            for chunk in chunks:
                feed(states, [chunk])
        return
    shared: dict[Hashable, Any] = {}
    intakes = [_Intake(state, chunks[0], shared) for state in states]
    may_fail = any(intake.may_fail for intake in intakes)
    with transaction(states, [chain_name(chunks[0].chain)]) if may_fail else _UNGUARDED:
        for intake in intakes:
            intake.commit()


@contextlib.contextmanager
def transaction(
    states: Sequence[State],
    chains: Collection[ChainName] | None = None,
    lock: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext,
) -> Iterator[None]:
    """Undo a block that fails. It may add chains, and feed ``chains``: by default, any."""
    with lock():
        savepoints = [state.snapshot(chains) for state in states]
    try:
        yield
    except BaseException:
        with lock():
            for state, savepoint in zip(states, savepoints, strict=True):
                state.restore(savepoint)
        raise


def first_suitable(state: State, spellings: Sequence[Spelling]) -> Namespace | None:
    """Return the first names that suit a new, unnamed stream, or else those that it has.

    If none suits, the first refusal is raised. None stands for a mapping's own variables.
    """
    if state.names is not None or state.chains:
        return state.names
    if isinstance(spellings, Numbering):
        spellings = spellings.suiting(state.hypothesis._positions)
    refusals = []
    for spelling in spellings:
        if spelling is None:
            return None
        try:
            state.hypothesis._bind_early(names := Namespace.of_names(spelling))
        except ValueError as refusal:
            refusals.append(refusal)
        else:
            return names
    if refusals:
        raise refusals[0]
    return None


def ends_with(state: State, chunk: Chunk) -> bool | None:
    """Compare the chunk's last step with its chain's. A migrated checkpoint cannot tell."""
    chain, binding = state.chains.get(chunk.chain), state.binding
    if chain is None or binding is None or np.isnan(chain.last).any():
        return None
    batch = as_batch(chunk.values, chunk.layout, _array_size(binding.contrasts.namespace))
    if isinstance(batch, MappingBatch):
        batch = binding.contrasts.narrow(batch)
    try:
        last = binding.contrasts.compute(batch.piece(batch.steps - 1, batch.steps))
    except BadValueError:
        return False
    # A store may round to single precision.
    slack = 1e-6 * np.abs(binding.contrasts.values)[:, np.newaxis] + 1e-5 * np.abs(last).max()
    return last.shape == chain.last.shape and bool((np.abs(last - chain.last) <= slack).all())


def _array_size(namespace: Namespace | None) -> int | None:
    return None if namespace is None or namespace.source == "mapping" else namespace.size


class _Intake:
    """One chunk's way into one state. Building it changes nothing; `commit` does.

    The first piece is converted at once, so a chunk that fits in one piece cannot fail
    halfway. A longer one can, and needs a `transaction`. ``shared`` keeps the work that need
    not be done again for a group's other tests.
    """

    def __init__(self, state: State, chunk: Chunk, shared: dict[Hashable, Any]) -> None:
        self._state = state
        self._chunk = chunk
        self._shared = shared
        self._name = chain_name(chunk.chain)
        self._names = first_suitable(state, chunk.names)
        self._seen = state.steps_fed(self._name)
        known = state.binding.contrasts.namespace if state.binding else self._names
        if (size := _array_size(known)) not in shared:
            shared[size] = as_batch(chunk.values, chunk.layout, size)
        self._batch: Batch = shared[size]
        self._first: Piece | None = None
        self._first_steps = 0
        try:
            if self._prepare():
                self._first, self._first_steps = self._piece(0)
        except BadValueError as bad:
            raise self._locate(bad, 0) from None

    @property
    def may_fail(self) -> bool:
        return self._first is not None and self._first_steps < self._batch.steps

    def commit(self) -> None:
        if self._first is None:
            return
        state, batch = self._state, self._batch
        if (chain := state.chains.get(self._name)) is None:
            state.names = self._names
            state.adopt(self._binding)
            walkers = batch.walkers if batch.layout.has_walkers else None
            chain = Chain(self._binding.design(walkers), state.options.fixed_burn_in)
            state.add_chain(self._name, chain)
        state.append(chain, self._first.contrasts, self._first)
        start = self._first_steps
        while start < batch.steps:
            try:
                piece, start = self._piece(start)
            except BadValueError as bad:
                raise self._locate(bad, start) from None
            state.append(chain, piece.contrasts, piece)
        if (stats := self._chunk.stats) is not None and chain.steps > 0:
            chain.stat_names = frozenset(stats)

    def _prepare(self) -> bool:
        """Check all but the values. Return whether there are any."""
        state, chunk, whole = self._state, self._chunk, self._batch
        if isinstance(whole, ArrayBatch) and not whole.steps:
            return False
        if (binding := state.binding or self._bind(whole)) is None:
            return False
        source = binding.contrasts.namespace.source
        if isinstance(whole, MappingBatch):
            if source == "positions":
                raise TypeError("earlier draws were arrays without names, but this is a mapping")
            self._batch = binding.contrasts.narrow(whole)
            whole.steps, whole.walkers = self._batch.steps, self._batch.walkers
        elif source == "mapping":
            raise TypeError("earlier draws were mappings, but this is an array; give names=[...]")
        if not whole.steps:
            return False
        _check_same_kind(state.chains.get(self._name), self._name, whole)
        stats = _NO_STATS
        if chunk.stats is not None:
            stats = Stats.checked(chunk.stats, chunk.layout, whole.steps, whole.walkers)
        if binding.likelihood is not None and not binding.observations:
            terms = binding.likelihood.terms(whole, range(1), stats.log_likelihood, binding.terms)
            binding = binding.with_observations(terms.shape[1])
        gradients = stats.gradients_of(whole) if binding.controls.size else None
        self._binding = binding
        taken: Any = {kind: self._taken(kind) for kind in (ParameterSample, ControlSample)}
        self._given = Given(whole, self._batch, stats, gradients, chunk.has_exact_gradient, taken)
        return True

    def _taken(self, kind: type[Thinned]) -> Any:
        """Return the notes of the tests whose sample is the same as this one's so far."""
        chain, binding = self._state.chains.get(self._name), self._binding
        origin: Hashable
        if chain is not None and chain.steps > 0:
            sample = chain.accumulators.get(kind)
            origin = chain.steps, id(getattr(sample, "values", None))
        else:
            rows = binding.watched.positions.tobytes() if kind is ParameterSample else None
            namespace = binding.contrasts.namespace
            variables = namespace.source, *namespace.shapes.items()
            origin = self._seen - self._state.options.fixed_burn_in, rows, variables
        return self._shared.setdefault((kind, origin), {})

    def _piece(self, start: int) -> tuple[Piece, int]:
        """Convert the steps from ``start`` on, as many as is wise, and say where they end."""
        state, binding, walkers = self._state, self._binding, self._batch.walkers
        draws = _NUMBERS_IN_PIECE // binding.contrasts.numbers_per_draw
        likelihood, supplied = binding.likelihood, self._given.stats.log_likelihood
        stride = state.likelihood_stride if likelihood and likelihood.is_called(supplied) else 1
        length = min(draws // walkers, self._batch.steps - start)
        if binding.observations:  # a check may change the stride
            affordable = stride * (_NUMBERS_IN_PIECE // (binding.observations * walkers))
            length = min(length, affordable, -(-state.draws_to_check(walkers) // walkers))
        stop = start + max(length, 1)
        piece = Piece(binding, self._given, start, stop)
        if binding.observations:
            first = self._seen + start - state.options.fixed_burn_in
            piece.take_log_likelihoods(range(max(-first, -first % stride), stop - start, stride))
        return piece, stop

    def _bind(self, batch: Batch) -> Binding | None:
        state = self._state
        try:
            if self._names is None and batch not in self._shared:
                self._shared[batch] = batch.namespace()
            contrasts = state.hypothesis._bind(self._names or self._shared[batch], batch)
        except ValueError:
            # What is wrong with the preferred names says more than what is with the last.
            first_suitable(state, self._chunk.names[:1])
            raise
        return None if contrasts is None else state.bind(contrasts)

    def _locate(self, bad: BadValueError, first_step: int) -> Exception:
        layout = self._batch.layout
        step, walker = divmod(bad.row, self._batch.walkers)
        step += first_step
        place = f"draw {self._seen + step}"
        if layout.has_walkers:
            place = f"walker {walker} at step {self._seen + step}"
        row = f"row {step} of this chunk, " if layout.has_steps else ""
        return bad.kind(
            f"{bad.complaint} in {place} of chain {self._name!r} ({row}counting from 0)"
            + padding_note(self._chunk, bad.complaint)
        )


def _check_same_kind(chain: Chain | None, name: ChainName, batch: Batch) -> None:
    if not batch.walkers:
        raise ValueError("an ensemble needs at least one walker")
    if chain is None:
        return
    if chain.is_ensemble != batch.layout.has_walkers:
        was, method = (
            ("an ensemble", "update_ensemble") if chain.is_ensemble else ("plain", "update")
        )
        raise ValueError(f"chain {name!r} is {was}; feed it with {method}, or use another chain")
    if chain.walkers != batch.walkers:
        raise ValueError(f"the ensemble had {chain.walkers} walkers, but now has {batch.walkers}")


# A stretch of a chunk, converted and checked, that a state can take without failing.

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
