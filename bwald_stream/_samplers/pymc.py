"""Run PyMC's own samplers, through the callback of ``pm.sample``."""

from __future__ import annotations

import contextlib
import errno
from collections.abc import Callable
from typing import Any

from bwald_stream._driving.pace import Lockstep
from bwald_stream._driving.refusals import (
    chain_count,
    no_room,
    refuse_options,
    refuse_oversized,
    refuse_used,
)
from bwald_stream._driving.run import Run
from bwald_stream._stream.target import Outcome, Target
from bwald_stream._support.arguments import whole_number
from bwald_stream._support.extras import require

from .pymc_likelihood import chosen_sites
from .pymc_traces import TraceFollower

_REFUSED = {"draws": "use max_draws", "trace": "the draws are read from PyMC's default trace"}


def run_pymc(
    stream: Target[Outcome],
    *,
    max_draws: int,
    max_seconds: float | None = None,
    progress: bool = False,
    **sample_options: Any,
) -> tuple[Outcome, Any]:
    """Sample the PyMC model in context until the stream is done.

    Ctrl-C after tuning ends the run and returns the draws so far. See "PyMC" in docs/samplers.md.

    Parameters
    ----------
    stream : WaldStream or WaldGroup
        A new one. It sees the free variables, on their own scale, and the deterministics.
    max_draws : int
        The most draws in each chain, after tuning. PyMC reserves room for them all.
    max_seconds : float, optional
        A cap on the time of this call, compiling and tuning included.
    progress : bool, default False
        Whether to show the live `Monitor`.
    **sample_options
        Passed to ``pm.sample``. ``chains`` is 4 by default, and each chain gets a process
        whatever ``cores`` says, because a stop needs them all.

    Returns
    -------
    result : WaldResult, or a dict of them for a group
        Its ``stop_reason`` says what ended the run.
    data : InferenceData or DataTree
        What ``pm.sample`` returns, with every chain, cut to the draws that were tested.
        None if ``max_seconds`` ended the run in tuning.

    Raises
    ------
    ValueError
        If the sampler would ignore the callback, as an external NUTS and DEMetropolis do,
        or if there is no room for ``max_draws``.
    """
    run = Run(stream, max_draws, max_seconds, progress)
    pm = require("pymc", "pymc")
    refuse_options(sample_options, _REFUSED)
    _refuse_deaf_samplers(pm, sample_options)
    refuse_used(stream)
    model = pm.modelcontext(sample_options.get("model"))
    chosen_sites(stream, model, model.named_vars)  # a doubt is refused before any compiling
    chains = chain_count(sample_options)
    # PyMC writes to the column of warnings at once. The rest it merely reserves, or fails to.
    refuse_oversized("PyMC", run.cap, [], filled=chains)
    follower = TraceFollower(run, chains)
    own_callback = sample_options.get("callback")
    entered = contextlib.ExitStack()

    def callback(trace: Any, draw: Any) -> None:
        if not follower.has_started:  # PyMC has forked by now, so a thread is safe
            entered.enter_context(run)
        follower(trace, draw)
        if own_callback is not None:
            own_callback(trace=trace, draw=draw)
        if run.must_end():
            raise KeyboardInterrupt  # PyMC's signal to stop and return

    def salvage() -> Any:
        return follower.salvage(as_data=sample_options.get("return_inferencedata", True))

    ours = {"chains": chains, "cores": chains, "nuts_sampler": "pymc", "callback": callback}
    data = None
    with entered, run.keeping(salvage):
        try:
            data = pm.sample(run.cap, **{"progressbar": False} | sample_options | ours)
        except ValueError as error:
            if "Not enough samples" not in str(error):  # how PyMC reports an end in tuning
                raise
        except (MemoryError, OSError) as error:
            if follower.has_started or getattr(error, "errno", errno.ENOMEM) != errno.ENOMEM:
                raise
            raise no_room("PyMC", run.cap) from error
    if not run.length:
        if not run.has_timed_out:
            raise KeyboardInterrupt
        return run.result(), None
    return run.result(), salvage() if data is None else data


def pymc_callback(stream: Target[object], *, chains: int) -> Callable[[Any, Any], None]:
    """Return a callback that feeds the stream and ends one ``pm.sample`` when it is done.

    Prefer `run_pymc`, which also checks the sampler and says when the cap ended the run.
    See "PyMC" in docs/samplers.md.

    Parameters
    ----------
    stream : WaldStream or WaldGroup
        A new one.
    chains : int
        The number of chains. Give ``pm.sample`` as many ``cores``, or no stop can come
        before the last chain starts.

    Returns
    -------
    callable
        The ``callback`` of ``pm.sample``, which then returns just the draws that were tested.
    """
    refuse_used(stream)
    return TraceFollower(Lockstep(stream), whole_number("chains", chains, minimum=1))


def _refuse_deaf_samplers(pm: Any, options: dict[str, Any]) -> None:
    if (external := options.get("nuts_sampler")) not in (None, "pymc"):
        raise ValueError(
            f"nuts_sampler={external!r} never calls PyMC's callback, so the run could not stop; "
            "leave it out, or use run_nutpie, run_numpyro or run_blackjax"
        )
    steps = [options.get("step")]
    while steps:
        step = steps.pop()
        steps += step if isinstance(step, list | tuple) else getattr(step, "methods", [])
        if isinstance(step, pm.step_methods.arraystep.PopulationArrayStepShared):
            raise ValueError(
                f"{type(step).__name__} is a population sampler, which never calls PyMC's "
                "callback, so the run could not stop; DEMetropolisZ does call it"
            )
