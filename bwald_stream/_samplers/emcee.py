"""Run emcee, which has no callback, and keep its backend in step with the stream."""

from __future__ import annotations

import contextlib
import functools
import importlib
import time
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from bwald_stream._draws.chunk import Chunk, Layout
from bwald_stream._draws.containers import ensemble_names
from bwald_stream._driving.run import Run
from bwald_stream._driving.signals import uninterrupted
from bwald_stream._stream.base import BaseStream, Outcome
from bwald_stream._support.arguments import rely_on

from .validation import refuse_options

_FIRST_CALL_STEPS = 1_000
_REFUSED = {"iterations": "use max_steps", "thin": "use thin_by"}
_OF_THE_START = ("rstate0", "log_prob0", "blobs0")  # later calls have them in their state
_SECONDS_BEFORE_FEEDING = 1.0  # for a model that has suddenly become slow

_NUMBERS_IN_READ = 1 << 20


def run_emcee(
    sampler: Any,
    start: Any,
    stream: BaseStream[Outcome],
    *,
    max_steps: int,
    max_seconds: float | None = None,
    resume: bool = False,
    progress: bool = False,
    **sample_options: Any,
) -> Outcome:
    """Advance an emcee sampler until the stream is done.

    Afterwards, and after Ctrl-C too, the sampler and the stream hold every finished step,
    and either ``run_emcee`` or ``sampler.run_mcmc`` resumes from a start of None. A stream
    that is behind its backend, as one from a checkpoint may be, first catches up.
    See "emcee" in docs/samplers.md.

    Parameters
    ----------
    sampler : emcee.EnsembleSampler
        Its ``parameter_names`` name the parameters, unless the stream has its own.
    start : array_like, emcee.State or None
        The walkers' positions, or None to go on from the last step.
    stream : WaldStream, SummaryStream or WaldGroup
        The test, or tests.
    max_steps : int
        The most steps in this call, counted after thinning. Storage grows as it is
        needed, so a generous cap costs nothing.
    max_seconds : float, optional
        A cap on the time of this call.
    resume : bool, default False
        Whether to test the steps that the backend already holds, and go on from the last.
        ``start`` then serves only if there are none, so one script can begin a run and
        continue it.
    progress : bool, default False
        Whether to show the live `Monitor`.
    **sample_options
        Passed to ``sampler.sample``: for instance ``store=False`` or ``thin_by``.

    Returns
    -------
    WaldResult, SummaryResult or WaldGroupResult
        Its ``burn_in`` suits ``sampler.get_chain(discard=...)``.

    Raises
    ------
    ValueError
        If the stream's steps are not those of the backend, or its file is damaged.
    """
    run = Run(stream, max_steps, max_seconds, progress, "max_steps")
    refuse_options(sample_options, _REFUSED)
    if not hasattr(sampler, "backend"):
        raise TypeError(f"sampler must be an emcee.EnsembleSampler, not {type(sampler)}")
    stores = sample_options.get("store", True)
    if resume and not stores:
        raise ValueError("resume=True goes on from the stored steps, so it needs store=True")
    stream._offer_names(ensemble_names(sampler))
    store = _Store(sampler)
    if start is None or (resume and store.steps):
        start = store.last_step() if resume and store.steps else store.latest_state(stream)
        if resume:  # they belong to the start that was passed over
            sample_options |= dict.fromkeys(_OF_THE_START)

    with run:
        if stores:
            store.align(stream, start, resume=resume)
        if not (stream.done if resume else run.is_needless()):
            _sample(run, store, start, sample_options)
    return run.result()


def _sample(run: Run[Any], store: _Store, start: Any, options: dict[str, Any]) -> None:
    """Gather steps, and feed them in rounds: feeding each alone would slow a quick model."""
    sampler, stores = store.sampler, options.get("store", True)
    state = None

    def take_round(steps: Iterator[Any], length: int) -> None:
        nonlocal state
        coords = np.empty((length, sampler.nwalkers, sampler.ndim))
        lp = np.empty((length, sampler.nwalkers))

        def read(rows: slice) -> Chunk:
            return Chunk(coords[rows], Layout.STEPS_OF_WALKERS, stats={"lp": lp[rows]})

        count, late = 0, time.monotonic() + _SECONDS_BEFORE_FEEDING
        try:
            for state in steps:
                coords[count], lp[count] = state.coords, state.log_prob
                count += 1
                if count == length or time.monotonic() > late:
                    break
        finally:
            run.take(read, count)

    try:
        with contextlib.closing(_steps(store, start, run.cap, options)) as steps:
            for length in run.rounds(sampler.nwalkers, sampler.ndim):
                take_round(steps, length)
                run.stream._offer_log_density(functools.partial(log_densities, sampler))
    except KeyboardInterrupt:
        if stores:  # it may have come between storing a step and gathering it
            with uninterrupted():
                store.catch_up(run.stream)
        raise
    finally:
        with uninterrupted():
            store.leave_resumable(state, is_stored=stores)


def log_densities(sampler: Any, points: Any) -> Any:
    """Evaluate the model in batches of the usual size. Where it fails, its density is zero."""

    def evaluate(batch: Any) -> Any:
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            return sampler.compute_log_prob(batch)[0]
        if len(batch) == 1:
            return [-np.inf]
        return np.concatenate([evaluate(point) for point in batch[:, np.newaxis]])

    size = max(sampler.nwalkers // 2, 1)
    return np.concatenate([evaluate(points[n : n + size]) for n in range(0, len(points), size)])


def _steps(
    store: _Store, state: Any, most: int, options: dict[str, Any]
) -> Generator[Any, None, None]:
    """Yield steps from ever longer calls, since emcee allocates a call's storage up front."""
    taken = 0
    while taken < most:
        length = min(most - taken, max(_FIRST_CALL_STEPS, store.steps // 2))
        store.release_unused_rows()
        for state in store.sampler.sample(state, iterations=length, **options):  # noqa: B020
            yield state
        taken += length
        options = options | dict.fromkeys(_OF_THE_START) | {"skip_initial_state_check": True}


class _Store:
    """Keeps a stream in step with what a sampler has stored, in memory or in an HDF file."""

    def __init__(self, sampler: Any) -> None:
        run_mcmc = importlib.import_module("emcee").EnsembleSampler.run_mcmc
        is_there = "_previous_state" in run_mcmc.__code__.co_names
        rely_on("emcee", "a sampler's _previous_state", is_there)
        self.sampler = sampler
        self._backend = sampler.backend
        self._file = getattr(sampler.backend, "filename", None)

    @property
    def steps(self) -> int:
        with self._reading():
            return int(self._backend.iteration)

    def last_step(self) -> Any:
        steps = self.steps
        self._read(steps - 1, steps)
        with self._reading():
            return self._backend.get_last_sample()

    def latest_state(self, stream: BaseStream[object]) -> Any:
        """Find where the walkers are.

        ``run_mcmc`` notes its last state, and a loop over ``sample`` leaves it only in the
        backend, if anywhere. The random generator tells which of the two is up to date.
        """
        noted = getattr(self.sampler, "_previous_state", None)
        if noted is not None and self._is_current(noted):
            return noted
        state = self.last_step() if self.steps else noted
        if state is None:
            raise ValueError("start is None, but this sampler has no earlier run to resume")
        is_unstored = any(test._offset() is None for test in stream._members)
        if is_unstored and not self._is_current(state) and _ends_at(stream, state) is False:
            raise ValueError(
                "start is None, but the sampler has no record of the stream's last step, as "
                "after a loop with store=False; pass that loop's last state as start"
            )
        return state

    def align(self, stream: BaseStream[object], start: Any, *, resume: bool) -> None:
        """Find each test's place in the stored chain, and feed it what comes after that."""
        offsets = [(test, self._offset_of(test, start, resume)) for test in stream._members]
        for test, offset in offsets:
            test._set_offset(offset)
        self.catch_up(stream)

    def catch_up(self, stream: BaseStream[object]) -> None:
        stored = self.steps
        length = max(1, _NUMBERS_IN_READ // (self.sampler.nwalkers * self.sampler.ndim))
        for test in stream._members:
            place = (test._offset() or 0) + test._steps_fed().get(0, 0)
            for first in range(place, stored, length):
                test._feed_chunk(self._read(first, min(first + length, stored)))

    def leave_resumable(self, state: Any, *, is_stored: bool) -> None:
        """Leave the sampler as ``run_mcmc`` would have, if ``state`` was its last."""
        self.release_unused_rows()
        if state is None:
            return
        if is_stored:
            state = self.last_step()  # an error may have left ``state`` in mid-step
            if self._file is not None:
                self._backend.grow(0, state.blobs)  # the file sheds its rows of zeros
        else:
            state.random_state = self.sampler.random_state
        self.sampler._previous_state = state

    def release_unused_rows(self) -> None:
        # The backend in memory cannot grow by fewer steps than it has to spare.
        for name in ("chain", "log_prob", "blobs"):
            if isinstance(rows := getattr(self._backend, name, None), np.ndarray):
                setattr(self._backend, name, rows[: self._backend.iteration])

    def _offset_of(self, test: BaseStream[object], start: Any, resume: bool) -> int:
        """Count the stored steps before a test's first: under zero if it has unstored ones."""
        stored, fed, noted = self.steps, test._steps_fed().get(0, 0), test._offset()
        if not fed:
            return 0 if resume else stored
        for end in (stored, fed) if noted is None else (noted + fed,):
            if 0 < end <= stored:
                is_same = test._ends_with(self._read(end - 1, end))
                if is_same or (is_same is None and (noted is not None or fed == stored)):
                    return end - fed
        # The chain goes on unbroken, though its earlier steps were stored elsewhere or nowhere.
        if not resume and (_ends_at(test, start) or (noted is None and not stored)):
            return stored - fed
        raise ValueError(
            f"the stream's {fed:,} steps are not among the {stored:,} that the sampler has "
            "stored, so the test would not describe the stored chain; give run_emcee a new "
            "stream and resume=True, and pool separate runs with merge"
        )

    def _read(self, first: int, stop: int) -> Chunk:
        if self._file is None:
            coords = self._backend.get_chain(discard=first)[: stop - first]
            lp = self._backend.get_log_prob(discard=first)[: stop - first]
        else:
            # ``get_chain`` would load all the rest of the file.
            with self._reading(), self._backend.open() as file:
                group = file[self._backend.name]
                coords, lp = group["chain"][first:stop], group["log_prob"][first:stop]
            if min(len(coords), len(lp)) < stop - first or not coords.any(axis=(1, 2)).all():
                raise self._damaged("it counts a step that was never written")
        return Chunk(coords, Layout.STEPS_OF_WALKERS, stats={"lp": lp})

    def _is_current(self, state: Any) -> bool:
        theirs, own = state.random_state, self.sampler.random_state
        return theirs is not None and all(map(np.array_equal, theirs, own))

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, KeyError, RuntimeError, AttributeError) as error:  # h5py's and emcee's
            is_out_of_reach = isinstance(error, OSError) and error.errno is not None
            if self._file is None or is_out_of_reach:
                raise
            raise self._damaged(error) from error

    def _damaged(self, cause: object) -> ValueError:
        return ValueError(
            f"{self._file} is damaged, as when a job is killed while it writes ({cause}); "
            "restore it from a copy, or move it away to start afresh"
        )


def _ends_at(stream: BaseStream[object], state: Any) -> bool | None:
    return stream._ends_with(Chunk(getattr(state, "coords", state), Layout.WALKERS))
