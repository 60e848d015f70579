"""Check a chunk and add it to the state: all of it, or none.

The chunk's values are seen as a `Batch`, which is cut into pieces. For each `Piece` the contrasts
and the log-likelihood are computed and checked, and only then does the chain take it.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from bwald_stream._accumulators.base import Accumulator, Piece
from bwald_stream._accumulators.chain import Chain
from bwald_stream._accumulators.thinned import ControlSample, GradientSample, ParameterSample
from bwald_stream._draws.batch import ArrayBatch, Batch, MappingBatch, as_batch
from bwald_stream._draws.chunk import ChainName, Chunk, Spelling, chain_name, padding_note
from bwald_stream._draws.floats import BadValueError
from bwald_stream._draws.names import Namespace
from bwald_stream._draws.stats import Stats
from bwald_stream._draws.tables import Numbering
from bwald_stream._specification.binding import Binding
from bwald_stream._specification.likelihood import check_length
from bwald_stream._support.jit import Floats

from .state import State

# Contrasts are computed this many numbers at a time, so no input is ever copied whole.
_NUMBERS_IN_PIECE = 1 << 17
_NO_TERMS = np.empty((0, 0))
_SHARED = ParameterSample, ControlSample, GradientSample  # by the tests of a group


def feed(states: Sequence[State], chunks: Sequence[Chunk]) -> None:
    """Give the chunks to every one of ``states``, or, on an error, to none."""
    if len(chunks) != 1:
        with transaction(states):
            for chunk in chunks:
                feed(states, [chunk])
        return
    shared: dict[Hashable, Any] = {}
    intakes = [_Intake(state, chunks[0], shared, is_alone=len(states) == 1) for state in states]
    guard: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
    if any(intake.may_fail for intake in intakes):
        guard = transaction(states, [chain_name(chunks[0].chain)])
    with guard:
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

    Attributes
    ----------
    may_fail : bool
        Whether `commit` has pieces still to convert.
    """

    def __init__(
        self, state: State, chunk: Chunk, shared: dict[Hashable, Any], *, is_alone: bool
    ) -> None:
        self._state, self._chunk, self._shared = state, chunk, shared
        self._name = chain_name(chunk.chain)
        self._names = first_suitable(state, chunk.names)
        self._seen = state.steps_fed(self._name)
        binding = state.binding
        size = _array_size(binding.contrasts.namespace if binding else self._names)
        if size not in shared:
            shared[size] = as_batch(chunk.values, chunk.layout, size)
        self._draws: Batch = shared[size]
        self._tested = self._draws  # of a mapping, only the variables that the hypothesis reads
        self._samples: dict[type[Accumulator], dict[int, dict[str, Any]]] = {}
        self._first: tuple[Piece, int] | None = None
        self.may_fail = False
        try:
            if not self._check_form(binding):
                return
        except BadValueError as bad:
            raise self._locate(bad, 0) from None
        if not is_alone:
            self._samples = {kind: self._notes(kind) for kind in _SHARED}
        self._first = self._piece(0)
        self.may_fail = self._first[1] < self._draws.steps

    def commit(self) -> None:
        if self._first is None:
            return
        state, draws, (piece, stop) = self._state, self._draws, self._first
        if (chain := state.chains.get(self._name)) is None:
            state.names = self._names
            state.adopt(self._binding)
            walkers = draws.walkers if draws.layout.has_walkers else None
            chain = Chain(self._binding.design(walkers), state.options.fixed_burn_in)
            state.add_chain(self._name, chain)
        state.append(chain, piece)
        while stop < draws.steps:
            piece, stop = self._piece(stop)
            state.append(chain, piece)
        if (stats := self._chunk.stats) is not None and chain.steps > 0:
            chain.stat_names = frozenset(stats)

    def _check_form(self, binding: Binding | None) -> bool:
        """Check all but the values, binding the test if it is new. Tell whether there are any."""
        draws = self._draws
        if isinstance(draws, ArrayBatch) and not draws.steps:
            return False
        if (binding := binding or self._bind(draws)) is None:
            return False
        source = binding.contrasts.namespace.source
        if isinstance(draws, MappingBatch):
            if source == "positions":
                raise TypeError("earlier draws were arrays without names, but this is a mapping")
            self._tested = binding.contrasts.narrow(draws)
            draws.steps, draws.walkers = self._tested.steps, self._tested.walkers
        elif source == "mapping":
            raise TypeError("earlier draws were mappings, but this is an array; give names=[...]")
        if not draws.steps:
            return False
        _check_same_kind(self._state.chains.get(self._name), self._name, draws)
        self._stats = Stats.of(self._chunk, draws, wants_gradient=binding.controls.is_on)
        if binding.likelihood is not None and not binding.observations:
            supplied = self._stats.log_likelihood
            terms = binding.likelihood.terms(draws, range(1), supplied, binding.terms)
            binding = binding.with_observations(terms.shape[1])
        self._binding = binding
        return True

    def _piece(self, start: int) -> tuple[Piece, int]:
        """Convert some steps from ``start`` on, and say where they end."""
        binding, tested = self._binding, self._tested
        length, likelihood_rows = self._plan(start)
        if length < tested.steps:
            tested = tested.piece(start, start + length)
        try:
            contrasts = binding.contrasts.compute(tested)
            terms, densities = self._log_likelihoods(likelihood_rows, start)
            piece = Piece(
                contrasts=contrasts,
                denominators=functools.partial(binding.contrasts.denominator_values, tested),
                likelihood_rows=likelihood_rows,
                log_likelihoods=terms,
                densities=densities,
                draws=self._draws,
                stats=self._stats,
                start=start,
                watched=binding.watched.picker,
                controlled=binding.controls.parameters,
                gradients=binding.controls.gradients,
                shared=self._samples,
            )
        except BadValueError as bad:
            raise self._locate(bad, start) from None
        return piece, start + length

    def _plan(self, start: int) -> tuple[int, range]:
        """Return the next piece's length, and the rows at which to take its log-likelihood."""
        state, binding, walkers = self._state, self._binding, self._draws.walkers
        draws = _NUMBERS_IN_PIECE // binding.contrasts.numbers_per_draw
        length = min(draws // walkers, self._draws.steps - start)
        if binding.likelihood is None or not binding.observations:
            return max(length, 1), range(0)
        is_called = binding.likelihood.is_called(self._stats.log_likelihood)
        stride = state.likelihood_stride if is_called else 1
        affordable = stride * (_NUMBERS_IN_PIECE // (binding.observations * walkers))
        to_check = -(-state.draws_to_check(walkers) // walkers)  # which may change the stride
        length = max(min(length, affordable, to_check), 1)
        first = self._seen + start - state.options.fixed_burn_in
        return length, range(max(-first, -first % stride), length, stride)

    def _log_likelihoods(self, rows: range, start: int) -> tuple[Floats, Floats | None]:
        """Return each cluster's term, and any density in it, at some rows of the piece."""
        binding, draws, supplied = self._binding, self._draws, self._stats.log_likelihood
        if (likelihood := binding.likelihood) is None or not rows:
            return _NO_TERMS, None
        steps = range(start + rows.start, start + rows.stop, rows.step)
        try:
            terms = likelihood.terms(draws, steps, supplied, binding.terms)
            check_length(terms.shape[1], binding.observations)
            terms = likelihood.by_cluster(terms)
            densities = likelihood.densities(draws, steps, supplied, binding.contrasts.namespace)
            return terms if densities is None else terms + densities, densities
        except BadValueError as bad:
            place, walker = divmod(bad.row, draws.walkers)
            bad.row = rows[place] * draws.walkers + walker
            raise

    def _notes(self, kind: type[Accumulator]) -> Any:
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
        layout = self._draws.layout
        step, walker = divmod(bad.row, self._draws.walkers)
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
