"""What a stream and a group share: how chunks reach their states, under their locks."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from bwald_stream._diagnostics.problems import Problem
from bwald_stream._draws.chunk import ChainName, Chunk, Layout, chain_name
from bwald_stream._draws.columns import DOUBTFUL, SIGNED, Findings, ReadOptions
from bwald_stream._draws.containers import fed_chunks
from bwald_stream._draws.names import Namespace
from bwald_stream._draws.screens import doubt

from .ingest import feed
from .state import State

if TYPE_CHECKING:
    from .stream import WaldStream

Outcome = TypeVar("Outcome")
Outcome_co = TypeVar("Outcome_co", covariant=True)


class Target(ABC, Generic[Outcome_co]):
    """A `WaldStream`, whose result is a `WaldResult`, or a `WaldGroup`, with a dict of them."""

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

    @property
    @abstractmethod
    def _members(self) -> Sequence[WaldStream]: ...

    @contextlib.contextmanager
    def _locked(self) -> Iterator[list[State]]:
        with contextlib.ExitStack() as locks:
            for member in self._members:
                locks.enter_context(member._lock)
            yield [member._state for member in self._members]

    def _feed(self, given: Chunk) -> bool:
        """Take what a user fed. Return whether any rule was met at its latest check."""
        first = self._members[0]
        is_first, known = not first._state.chains, first._state.column_roles
        is_bare = type(given.values) is np.ndarray and given.values.dtype.names is None
        if is_bare and given.stats is None and not (is_first or known):  # nothing to decide
            return self._take([given])
        findings = Findings.of(known)
        names = first.names if is_first or findings.roles or findings.weights else None
        layout = None if is_first else "draws"
        directions = ReadOptions(
            self._named_among, layout, names, is_finished=False, findings=findings
        )
        chunks = fed_chunks(given, directions)
        skipped = sum(chunk.skipped for chunk in chunks)
        if not skipped and findings.record() == known:
            return self._take(chunks)
        with self._locked() as states:
            chain, has_passed = chain_name(given.chain), self._take(chunks)
            keep_findings(self, findings)
            for state in states if skipped else ():
                state.offsets = {**state.offsets, chain: state.offsets.get(chain, 0) + skipped}
            return has_passed

    def _take(self, chunks: Sequence[Chunk]) -> bool:
        with self._locked() as states:
            feed(states, chunks)
            return any(state.passed for state in states)

    def _named_among(self, columns: Sequence[str]) -> set[str]:
        """Return the columns that a hypothesis, ``watch`` or ``log_likelihood`` calls by name."""
        namespace = Namespace(dict.fromkeys(columns, ()), "names")
        named: set[str] = set()
        with self._locked() as states:
            for state in states:
                watch, terms = (
                    state.options.watch,
                    state.likelihood.names if state.likelihood else (),
                )
                named |= state.hypothesis._named(namespace)
                others = [*terms, *(watch if isinstance(watch, tuple) else ())]
                named.update(n for n in others if n in namespace.shapes)
        return named


def keep_findings(target: Target[Any], findings: Findings) -> None:
    """Remember how the draws were read, and have every result say what was in doubt."""
    record = findings.record()
    if not record:
        return
    verdicts = {
        Problem("maybe-weighted", doubt(name), is_advice=True): verdict
        for name, verdict in findings.weights.items()
    }
    doubts = [problem for problem, verdict in verdicts.items() if verdict == DOUBTFUL]
    with target._locked() as states:
        for state in states:
            kept = [problem for problem in state.input_advice if verdicts.get(problem) != SIGNED]
            state.input_advice = tuple(dict.fromkeys(kept + doubts))
            state.column_roles = {**state.column_roles, **record}
