"""Several tests on one run."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from bwald_stream._accumulators.chain import Chain
from bwald_stream._draws.chunk import ChainName, Chunk, Layout
from bwald_stream._hypothesis.hypothesis import Hypothesis
from bwald_stream._results.plots import plot_runs
from bwald_stream._results.result import WaldGroupResult
from bwald_stream._specification.binding import SharedFindings

from .archive import restore_group, write_group
from .base import BaseStream
from .fast_path import stage_draw, stage_walkers
from .fresh import give_density
from .state import State
from .stream import SummaryStream, WaldStream


class WaldGroup(BaseStream[WaldGroupResult], Mapping[str, WaldStream]):
    """Several tests on one run, fed like one stream and done when all are.

    Every member takes every draw, and a draw that one refuses reaches none. A member
    without a stop rule comes along without holding up the others. The p-values are not
    adjusted for multiple testing. See "Several tests" in docs/reference.md.

    Parameters
    ----------
    streams : mapping of str to WaldStream
        The tests, by label. ``group[label]`` gives one back.
    """

    def __init__(self, streams: Mapping[str, WaldStream]) -> None:
        if not isinstance(streams, Mapping):
            raise TypeError("WaldGroup takes a mapping from labels to streams")
        if not streams:
            raise ValueError("a WaldGroup needs at least one stream")
        for label, stream in streams.items():
            if isinstance(stream, SummaryStream):
                raise TypeError(
                    f"{label!r} is a SummaryStream, and a group holds tests; to wait for every "
                    "parameter, give one of them stop=... & Converged()"
                )
            if not isinstance(stream, WaldStream):
                raise TypeError(f"{label!r} must be a WaldStream, not {type(stream).__name__}")
        if len(set(streams.values())) < len(streams):
            raise ValueError("one stream is in the group twice, so its draws would count twice")
        self._streams = dict(streams)
        findings = SharedFindings()
        with self._locked() as states:
            for state in states:
                state.share(findings)

    def update(
        self, draw: Any, chain: ChainName = 0, *, stats: Mapping[str, Any] | None = None
    ) -> bool:
        """Take one draw, as `WaldStream.update` does, and return `done`."""
        return self._step(stage_draw, draw, Layout.DRAW, chain, stats)

    __call__ = update

    def update_ensemble(
        self, walkers: Any, chain: ChainName = 0, *, stats: Mapping[str, Any] | None = None
    ) -> bool:
        """Take one step, as `WaldStream.update_ensemble` does, and return `done`."""
        return self._step(stage_walkers, walkers, Layout.WALKERS, chain, stats)

    def result(self) -> WaldGroupResult:
        """Return each member's result.

        Returns
        -------
        WaldGroupResult
            A ``dict`` from labels to results, which prints as one table.
        """
        with self._locked():
            return WaldGroupResult({label: stream.result() for label, stream in self.items()})

    @property
    def done(self) -> bool:
        """Whether every member that has a stop rule is done, and there is one."""
        ruled = []
        for stream in self._streams.values():
            if stream.stop is not None:
                # Asking one that has passed costs an analysis, so first look for one that has not.
                if not stream._state.passed:
                    return False
                ruled.append(stream)
        return bool(ruled) and all(stream.done for stream in ruled)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every member to one checkpoint, atomically. See docs/checkpoints.md.

        Parameters
        ----------
        path : str or path-like
            The checkpoint's file.
        """
        with self._locked():
            members = {label: stream._packed() for label, stream in self.items()}
        write_group(path, members)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        hypothesis: Mapping[str, str | Hypothesis] | None = None,
        log_likelihood: Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]] | None = None,
        random_effects: Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]] | None = None,
        log_density: Callable[[Any], Any] | None = None,
    ) -> WaldGroup:
        """Open a group's checkpoint. The run then goes on as if it had never paused.

        Parameters
        ----------
        path : str or path-like
            The checkpoint's file.
        hypothesis : mapping of str to Hypothesis, optional
            By label, the hypotheses that were Python functions.
        log_likelihood, random_effects : callable or mapping, optional
            Likewise, or one function for every member that had one.
        log_density : callable, optional
            For every member, as in `WaldStream.load`.

        Returns
        -------
        WaldGroup

        Raises
        ------
        ValueError
            If the file is damaged, is no group's checkpoint, or comes from a newer release.
        """
        if not isinstance(hypothesis, Mapping | None):
            raise TypeError("a group's hypothesis= is a mapping from labels to hypotheses")
        states = restore_group(path, hypothesis or {}, log_likelihood, random_effects)
        for state in states.values():
            give_density(state, log_density)
        return cls({label: WaldStream._holding(state) for label, state in states.items()})

    def plot(self, figure: Any = None) -> Any:
        """Plot each member's run, as `WaldStream.plot` does, one below the other.

        Parameters
        ----------
        figure : matplotlib Figure or SubFigure, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        with self._locked():
            runs = {label: (s.history, s.result(), s.stop) for label, s in self.items()}
        return plot_runs(runs, figure)

    def __getitem__(self, label: str) -> WaldStream:
        return self._streams[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._streams)

    def __len__(self) -> int:
        return len(self._streams)

    def __repr__(self) -> str:
        return f"WaldGroup({self._streams!r})"

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        WaldGroup.__init__(self, self._streams)

    @property
    def _members(self) -> list[WaldStream]:
        return list(self._streams.values())

    @property
    def _states(self) -> list[State]:
        return [stream._state for stream in self._streams.values()]

    @contextlib.contextmanager
    def _locked(self) -> Iterator[list[State]]:
        with contextlib.ExitStack() as locks:
            for stream in self._streams.values():
                locks.enter_context(stream._lock)
            yield self._states

    def _final_result(self, reason: str) -> WaldGroupResult:
        reason = "stopped with its group" if self.done else reason
        return WaldGroupResult({label: own._final_result(reason) for label, own in self.items()})

    def _step(
        self,
        stage: Callable[..., Chain | None],
        draw: Any,
        layout: Layout,
        chain: ChainName,
        stats: Any,
    ) -> bool:
        staged, fills_a_buffer, sampled = [], False, set[tuple[int, int]]()
        for stream in self._streams.values():
            if (target := stage(stream._state, draw, chain, stats, sampled)) is None:
                return self._feed(Chunk(draw, layout, chain, stats)) and self.done
            staged.append((stream._state, target))
            fills_a_buffer |= not (target.steps + 1) % target.batch
        # Any one lock keeps `save` from finding the members out of step; absorbing needs each.
        with self._locked() if fills_a_buffer else stream._lock:
            for state, target in staged:
                target.count_staged()
                state.until_check -= target.walkers
        return self.done
