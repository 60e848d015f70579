"""What a test's stream and a summary's have in common: one state behind one lock."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar

from bwald_stream._accumulators.base import Arrays
from bwald_stream._draws.chunk import ChainName, Chunk, Layout
from bwald_stream._draws.names import Namespace
from bwald_stream._hypothesis.hypothesis import from_record
from bwald_stream._results.result import WaldResult
from bwald_stream._results.summary import SummaryResult

from . import archive
from .base import BaseStream
from .cache import Depth
from .checkpoint import Header, migrated, pack, unpack
from .fast_path import stage_draw, stage_walkers
from .ingest import feed
from .state import State
from .stop_rules import StopRule, as_rule, is_met

Result = TypeVar("Result", bound=WaldResult | SummaryResult)


class Stream(BaseStream[Result]):
    """A `WaldStream` or a `SummaryStream`."""

    def update(
        self, draw: Any, chain: ChainName = 0, *, stats: Mapping[str, Any] | None = None
    ) -> bool:
        """Take one draw. Calling the stream does the same, so it serves as a callback.

        Parameters
        ----------
        draw : array_like, float or mapping
            The parameters, in order, or a mapping from names to numbers or arrays.
        chain : int or str, default 0
            Which independent chain the draw belongs to.
        stats : mapping, optional
            What the sampler knows about the draw, under ArviZ's names: ``"diverging"``, the
            log density ``"lp"``, and ``"log_likelihood"``. Unequal weights are refused.

        Returns
        -------
        bool
            Whether the stop rule was met at the latest check.
        """
        state = self._state
        target = stage_draw(state, draw, chain, stats, None)
        if target is None:
            return self._feed(Chunk(draw, Layout.DRAW, chain, stats))
        if (steps := target.steps + 1) % target.batch:
            target.steps = steps
        else:
            with self._lock:
                target.count_staged()
        state.until_check -= 1
        return state.passed

    __call__ = update

    def update_ensemble(
        self, walkers: Any, chain: ChainName = 0, *, stats: Mapping[str, Any] | None = None
    ) -> bool:
        """Take one step of an ensemble, whose walkers depend on each other.

        Parameters
        ----------
        walkers : array_like, shape (walkers, parameters), or mapping
            In a mapping, each value's first axis counts walkers.
        chain : int or str, default 0
            Which independent ensemble the step belongs to.
        stats : mapping, optional
            What the sampler knows about each walker, under ArviZ's names: ``"diverging"``, the
            log density ``"lp"``, and ``"log_likelihood"``. Unequal weights are refused.

        Returns
        -------
        bool
            Whether the stop rule was met at the latest check.
        """
        state = self._state
        target = stage_walkers(state, walkers, chain, stats, None)
        if target is None:
            return self._feed(Chunk(walkers, Layout.WALKERS, chain, stats))
        if (steps := target.steps + 1) % target.batch:
            target.steps = steps
        else:
            with self._lock:
                target.count_staged()
        state.until_check -= target.walkers
        return state.passed

    @property
    def done(self) -> bool:
        """Whether the stop rule was met at the latest check, and still is.

        Checks come at every 10% of growth. Draws fed after a stop can undo it, for
        instance when a new chain disagrees with the others.
        """
        if not self._state.passed:
            return False
        with self._lock:
            return is_met(self._state.rule, self._state.diagnose(Depth.OBSTACLES))

    @property
    def stop(self) -> StopRule | None:
        """The stop rule. A new one is checked at once, so a tighter one resumes the run."""
        return self._state.rule

    @stop.setter
    def stop(self, rule: StopRule | None) -> None:
        with self._lock:
            self._state.set_rule(as_rule(rule))
            if self._state.chains:
                self._state.check(is_last=True)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The parameters' names, if given. They can be set until the first draw."""
        names = self._state.names
        return None if names is None else names.names

    @names.setter
    def names(self, names: Iterable[str] | None) -> None:
        namespace = None if names is None else Namespace.of_names(names)
        with self._lock:
            self._state.rename(namespace)

    def merge(self, other: Self) -> None:
        """Take in copies of another stream's chains, as further independent chains.

        Parameters
        ----------
        other : WaldStream or SummaryStream
            It must have the same hypothesis or parameters, ``burn_in`` and estimator, and is
            left unchanged. A chain whose name is taken here gets the least free number.
        """
        if not isinstance(other, Stream) or other._state.is_summary != self._state.is_summary:
            kind = "SummaryStream" if self._state.is_summary else "WaldStream"
            raise TypeError(f"only a {kind} can be merged, not {type(other).__name__}")
        if other is self:
            raise ValueError("a stream cannot be merged with itself: its draws would count twice")
        with other._lock:
            theirs = other._state.snapshot()
        with self._lock:
            self._state.merge(theirs)
            if theirs.chains:
                self._state.check_after_merge(len(theirs.chains))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, atomically: a crash leaves the previous file whole.

        See docs/checkpoints.md.

        Parameters
        ----------
        path : str or path-like
            The checkpoint's file.
        """
        archive.write(path, *self._packed())

    def __getstate__(self) -> tuple[Any, ...]:
        hypothesis, likelihood = self._state.hypothesis, self._state.likelihood
        sources = likelihood.sources if likelihood else (None, None)
        return *self._packed(), hypothesis, *sources, self._state.log_density

    def __setstate__(self, packed: tuple[Any, ...]) -> None:
        header, arrays, hypothesis, *sources = packed
        header, arrays = migrated(header, arrays)
        if "reading" in header["hypothesis"]:  # keep the meaning that its sums were made with
            hypothesis = from_record(header["hypothesis"], hypothesis)
        self._adopt(unpack(header, arrays, hypothesis, *sources[:2]))
        self._state.log_density = next(iter(sources[2:]), None)

    def _packed(self) -> tuple[Header, Arrays]:
        with self._lock:
            return pack(self._state)

    def _take(self, chunks: Sequence[Chunk]) -> bool:
        with self._lock:  # quicker than `_locked`
            feed([self._state], chunks)
        return self._offer_log_density() if self._state.log_density else self._state.passed

    @classmethod
    def _holding(cls, state: State) -> Self:
        stream = cls.__new__(cls)
        stream._adopt(state)
        return stream

    def _adopt(self, state: State) -> None:
        self._state = state
        self._lock = threading.RLock()

    @property
    def _members(self) -> tuple[Self]:
        return (self,)

    @property
    def _states(self) -> list[State]:
        return [self._state]

    @contextlib.contextmanager
    def _locked(self) -> Iterator[list[State]]:
        with self._lock:
            yield [self._state]

    def _final_result(self, reason: str) -> Result:
        result, unmet = self.result(), "" if self.stop is None else "; the stop rule was not met"
        # A copy has every field, and so keeps no tables alive.
        return dataclasses.replace(result, stop_reason=result.stop_reason or reason + unmet)
