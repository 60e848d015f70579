"""What a stream and a group share, and all that the code which drives them may do.

Users see only the methods without an underscore. The others serve samplers and readers of files,
which so never touch a state or its lock, and need not know a stream from a group.
"""

from __future__ import annotations

import contextlib
import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, Self, TypeVar

import numpy as np

from bwald_stream._diagnostics.problems import Problem
from bwald_stream._draws.chunk import ChainName, Chunk, Layout, Spelling, chain_name
from bwald_stream._draws.columns import DOUBTFUL, SIGNED, Findings, ReadOptions
from bwald_stream._draws.containers import fed_chunks
from bwald_stream._draws.floats import BadValueError
from bwald_stream._draws.names import Namespace
from bwald_stream._draws.screens import doubt
from bwald_stream._draws.stats import are_usual, screen_usual
from bwald_stream._specification.likelihood import Choice, Likelihood

from . import fresh, ingest
from .state import State

Outcome = TypeVar("Outcome")
Outcome_co = TypeVar("Outcome_co", covariant=True)


class BaseStream(ABC, Generic[Outcome_co]):
    """A `WaldStream` or a `SummaryStream`, with one result, or a `WaldGroup`, with a dict."""

    @abstractmethod
    def update(
        self, draw: Any, chain: ChainName = 0, *, stats: Mapping[str, Any] | None = None
    ) -> bool:
        """Take one draw."""

    @abstractmethod
    def update_ensemble(
        self, walkers: Any, chain: ChainName = 0, *, stats: Mapping[str, Any] | None = None
    ) -> bool:
        """Take one step of an ensemble."""

    def extend(
        self, draws: Any, chain: ChainName = 0, *, stats: Mapping[str, Any] | None = None
    ) -> bool:
        """Take many draws of one chain: all of them, even past a stop.

        Parameters
        ----------
        draws : array_like, shape (draws, parameters), or mapping
            In a mapping or a DataFrame, each value's first axis counts draws.
        chain : int or str, default 0
            Which independent chain or ensemble they belong to.
        stats : mapping, optional
            What the sampler knows about each draw, under ArviZ's names: ``"diverging"``, the
            log density ``"lp"``, and ``"log_likelihood"``. Unequal weights are refused.

        Returns
        -------
        bool
            `done`.
        """
        return self._feed(Chunk(draws, Layout.DRAWS, chain, stats)) and self.done

    def extend_ensemble(
        self, steps: Any, chain: ChainName = 0, *, stats: Mapping[str, Any] | None = None
    ) -> bool:
        """Take many steps of an ensemble, as emcee's ``get_chain()`` returns them.

        Parameters
        ----------
        steps : array_like, shape (steps, walkers, parameters), or mapping
            In a mapping, each value's first two axes count steps and walkers.
        chain : int or str, default 0
            Which independent chain or ensemble they belong to.
        stats : mapping, optional
            What the sampler knows about each draw, under ArviZ's names: ``"diverging"``, the
            log density ``"lp"``, and ``"log_likelihood"``. Unequal weights are refused.

        Returns
        -------
        bool
            `done`.
        """
        return self._feed(Chunk(steps, Layout.STEPS_OF_WALKERS, chain, stats)) and self.done

    @abstractmethod
    def result(self) -> Outcome_co:
        """Test every draw so far."""

    @property
    @abstractmethod
    def done(self) -> bool:
        """Whether the stop rules are met."""

    @abstractmethod
    def _final_result(self, reason: str) -> Outcome_co:
        """Return the result. A test whose rule is not met says that ``reason`` ended it."""

    @property
    @abstractmethod
    def _members(self) -> Sequence[BaseStream[Any]]:
        """The single tests."""

    @property
    @abstractmethod
    def _states(self) -> list[State]:
        """The tests' states, without their locks."""

    @abstractmethod
    def _locked(self) -> contextlib.AbstractContextManager[list[State]]:
        """Hold every test's lock, and give the states."""

    # Feeding.

    def _feed(self, given: Chunk) -> bool:
        """Take what a user fed. Return whether any rule was met at its latest check."""
        first = self._states[0]
        is_first, known = not first.chains, first.column_roles
        is_bare = type(given.values) is np.ndarray and given.values.dtype.names is None
        findings = Findings.of(known)
        if is_bare and not (is_first or known) and are_usual(given.stats):  # nothing to decide
            screen_usual(given.stats, given.layout)
            return self._take([given])
        names = None
        if first.names and (is_first or findings.roles or findings.weights):
            names = first.names.names
        layout = None if is_first else "draws"
        directions = ReadOptions(
            self._named_among, layout, names, is_finished=False, findings=findings
        )
        chunks = fed_chunks(given, directions)
        skipped = sum(chunk.skipped for chunk in chunks)
        if not skipped and findings.record() == known:
            return self._take(chunks)
        with self._locked():
            chain, has_passed = chain_name(given.chain), self._take(chunks)
            keep_findings(self, findings)
            self._count_skipped(skipped, chain)
            return has_passed

    def _take(self, chunks: Sequence[Chunk]) -> bool:
        with self._locked() as states:
            ingest.feed(states, chunks)
        return self._offer_log_density()

    def _feed_chunk(self, chunk: Chunk) -> bool:
        """Give a chunk to every test, or on an error to none. Return `done`."""
        has_passed = self._take([chunk])
        self._count_skipped(chunk.skipped, chunk.chain)
        return has_passed and self.done

    def _transaction(self) -> contextlib.AbstractContextManager[None]:
        """Leave the stream as it was if the block fails. Others may read it meanwhile."""
        return ingest.transaction(self._states, lock=self._locked)

    def _rehearse(self, chunk: Chunk) -> None:
        """Try some warm-up draws on a copy, so that a wrong name is refused before a long wait."""
        with self._locked() as states:
            copies = [state.snapshot() for state in states]
        for state in copies:
            try:
                ingest.feed([state], [chunk])
            except (TypeError, ValueError) as error:
                # A ratio may be infinite at the starting point and fine ever after.
                if not isinstance(error.__context__, BadValueError):
                    raise

    def _offer_names(self, spellings: Sequence[Spelling]) -> None:
        """Name each new, unnamed test now, as a chunk with these spellings would."""
        with self._locked() as states:
            for state in states:
                if (names := ingest.first_suitable(state, spellings)) is not state.names:
                    state.rename(names)

    def _offer_log_density(self, samplers: fresh.LogDensity | None = None) -> bool:
        """Call the log density for tests that want it: their own, or else a sampler's.

        Return whether any rule is then met.
        """
        states = self._states
        if any(state.wants_points for state in states):
            fresh.spend(states, self._locked, samplers)
        return any(state.passed for state in states)

    def _check_now(self) -> None:
        """Apply the stop rules now, rather than at the next scheduled check."""
        with self._locked() as states:
            for state in states:
                if (state.rule is not None or state.log_density) and state.chains:
                    state.check(is_last=True)
        self._offer_log_density()

    # How far the run has come. A group answers for its first test.

    def _steps_fed(self) -> dict[ChainName, int]:
        """Count each chain's steps, burn-in included."""
        with self._locked() as (state, *_):
            return {name: state.steps_fed(name) for name in state.chains}

    def _draws_fed(self) -> int:
        """Count as `_steps_fed` does, over all chains and walkers."""
        with self._locked() as (state, *_):
            return state.count_fed()

    def _steps_to_check(self, walkers: int = 1) -> int:
        """Count the steps of one chain that can be fed at once without passing any test's stop."""
        with self._locked() as states:
            ruled = [state for state in states if state.rule is not None]
            if ruled and all(state.passed for state in ruled):
                return 1  # then `done` follows every draw
            return max(1, min(-(-state.draws_to_check(walkers) // walkers) for state in states))

    def _ends_with(self, chunk: Chunk) -> bool | None:
        """Tell whether a chunk's last step is the last that every test took, or None if unknown."""
        with self._locked() as states:
            verdicts = {ingest.ends_with(state, chunk) for state in states}
        return False if False in verdicts else None if None in verdicts else True

    def _offset(self) -> int | None:
        """Return the steps of chain 0 that the sampler had stored before ours, if noted."""
        return self._states[0].offsets.get(0)

    def _set_offset(self, steps: int) -> None:
        """Note them, for checkpoints and for `WaldResult.burn_in`."""
        with self._locked() as states:
            for state in states:
                state.offsets = {**state.offsets, 0: steps}

    def _count_skipped(self, steps: int, chain: ChainName) -> None:
        """Add stored steps that were left out, such as a warm-up, to a chain's offset."""
        if steps:
            with self._locked() as states:
                for state in states:
                    state.offsets = {**state.offsets, chain: state.offsets.get(chain, 0) + steps}

    # Chains that run elsewhere. `WaldStream.merge` can only add chains, and a new pool for each
    # round would have no history for the monitor and the plot.

    def _split(self, count: int) -> list[Self]:
        """Return a copy without stop rules for each of the chains 0 to ``count - 1``."""
        whole, chains = copy.deepcopy(self), []
        for state in whole._states:
            chains.append(own := state.ordered_chains())
            if own and list(own) != list(range(count)):
                raise ValueError(
                    f"the stream holds the chains {list(own)}, so it cannot go on from {count} "
                    "states; give the states of its last run, or a new stream"
                )
            state.chains, state.rule, state.log_density = {}, None, None
        parts = [copy.deepcopy(whole) for _ in range(count)]
        for name, part in enumerate(parts):
            for state, own in zip(part._states, chains, strict=True):
                if own:
                    state.add_chain(name, own[name])
        return parts

    def _pool(self, parts: Sequence[Self]) -> None:
        """Replace the chains with copies of those in ``parts``, and check each test once."""
        by_part = [[state.snapshot() for state in part._states] for part in parts]
        with self._locked() as states:
            for state, *theirs in zip(states, *by_part, strict=True):
                if len({part.binding.contrasts.labels for part in theirs if part.binding}) > 1:
                    raise ValueError("the chains' draws differ in shape, so they cannot be pooled")
                state.chains = {}
                for part in theirs:
                    state.merge(part)
                state.check()
        self._offer_log_density()

    # What the tests need.

    @property
    def _has_rule(self) -> bool:
        return any(state.rule is not None for state in self._states)

    @property
    def _names(self) -> tuple[str, ...] | None:
        """The names of the first test that has any."""
        return next((state.names.names for state in self._states if state.names), None)

    @property
    def _wants_gradients(self) -> bool:
        """Whether some test could use ``stats["gradient"]``."""
        return any(state.options.control_variates for state in self._states)

    @property
    def _wants_log_likelihood(self) -> bool:
        """Whether some test expects it in ``stats["log_likelihood"]``."""
        return any(state.likelihood and state.likelihood.source is True for state in self._states)

    @property
    def _with_effects(self) -> list[Likelihood]:
        """The likelihoods of the tests that have random effects."""
        return [s.likelihood for s in self._states if s.likelihood and s.likelihood.effects]

    def _likelihood_choices(self) -> dict[Choice, set[int]]:
        """Return what the tests may ask of a model, each with the numbers of terms they expect."""
        choices: dict[Choice, set[int]] = {}
        with self._locked() as states:
            for state in states:
                if (likelihood := state.likelihood) and (choice := likelihood.choice):
                    seen = state.binding.observations if state.binding else 0
                    labelled = 0 if likelihood.clusters is None else len(likelihood.clusters)
                    choices.setdefault(choice, set()).add(seen or labelled)
        return choices

    def _named_among(self, columns: Sequence[str]) -> set[str]:
        """Return the columns that a hypothesis, ``watch`` or ``log_likelihood`` calls by name."""
        namespace = Namespace(dict.fromkeys(columns, ()), "names")
        named: set[str] = set()
        with self._locked() as states:
            for state in states:
                watch, terms = (
                    state.options.watch,
                    state.likelihood.variables if state.likelihood else (),
                )
                named |= state.hypothesis._named(namespace)
                others = [*terms, *(watch if isinstance(watch, tuple) else ())]
                named.update(n for n in others if n in namespace.shapes)
        return named


def check_stream(stream: object) -> None:
    if not isinstance(stream, BaseStream):
        raise TypeError(
            "stream must be a WaldStream, a SummaryStream or a WaldGroup, "
            f"not {type(stream).__name__}"
        )


def keep_findings(stream: BaseStream[Any], findings: Findings) -> None:
    """Remember how the draws were read, and have every result say what was in doubt."""
    record = findings.record()
    if not record:
        return
    verdicts = {
        Problem("maybe-weighted", doubt(name), is_advice=True): verdict
        for name, verdict in findings.weights.items()
    }
    doubts = [problem for problem, verdict in verdicts.items() if verdict == DOUBTFUL]
    with stream._locked() as states:
        for state in states:
            kept = [problem for problem in state.input_advice if verdicts.get(problem) != SIGNED]
            state.input_advice = tuple(dict.fromkeys(kept + doubts))
            state.column_roles = {**state.column_roles, **record}
