"""Run emcee, which has no callback, through its ``sample`` generator."""

import contextlib
import functools
import time
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from bwald_stream._draws.chunk import Chunk, Layout
from bwald_stream._draws.ensembles import ensemble_names
from bwald_stream._driving.refusals import refuse_options
from bwald_stream._driving.run import Run
from bwald_stream._driving.signals import uninterrupted
from bwald_stream._stream.operations import offer_log_density, offer_names
from bwald_stream._stream.target import Outcome, Target

from .emcee_backend import Store

_FIRST_PIECE = 1_000
_REFUSED = {"iterations": "use max_steps", "thin": "use thin_by"}
_OF_THE_START = ("rstate0", "log_prob0", "blobs0")  # later pieces have them in their state
_SECONDS_BEFORE_FEEDING = 1.0  # for a model that has suddenly become slow


def run_emcee(
    sampler: Any,
    start: Any,
    stream: Target[Outcome],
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
    stream : WaldStream or WaldGroup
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
    WaldResult, or a dict of them for a group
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
    offer_names(stream, ensemble_names(sampler))
    store = Store(sampler)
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


def _sample(run: Run[Any], store: Store, start: Any, options: dict[str, Any]) -> None:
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
                offer_log_density(run.stream, functools.partial(_log_density, sampler))
    except KeyboardInterrupt:
        if stores:  # it may have come between storing a step and gathering it
            with uninterrupted():
                store.catch_up(run.stream)
        raise
    finally:
        with uninterrupted():
            store.leave_resumable(state, is_stored=stores)


def _log_density(sampler: Any, points: Any) -> Any:
    """Evaluate it in batches of the usual size. Where the model fails, it counts as zero."""
    lp = np.full(len(points), -np.inf)
    batch = max(sampler.nwalkers // 2, 1)
    for start in range(0, len(points), batch):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            lp[start : start + batch] = sampler.compute_log_prob(points[start : start + batch])[0]
    return lp


def _steps(
    store: Store, state: Any, most: int, options: dict[str, Any]
) -> Generator[Any, None, None]:
    """Yield steps in growing pieces, since emcee allocates a call's storage up front."""
    taken = 0
    while taken < most:
        piece = min(most - taken, max(_FIRST_PIECE, store.steps // 2))
        store.release_unused_rows()
        for state in store.sampler.sample(state, iterations=piece, **options):  # noqa: B020
            yield state
        taken += piece
        options = options | dict.fromkeys(_OF_THE_START) | {"skip_initial_state_check": True}
