"""Follow zeus through the callbacks of ``run_mcmc``."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from bwald_stream._stream.base import BaseStream, check_stream
from bwald_stream._support.arguments import require

from .emcee import log_densities


def zeus_callback(stream: BaseStream[object]) -> Callable[[int, Any, Any], bool | None]:
    """Return a zeus callback that feeds the stream and votes to stop when it is done.

    In a list of callbacks, zeus stops once all that vote agree. A stream without a stop
    rule does not vote. See "zeus" in docs/samplers.md.

    Parameters
    ----------
    stream : WaldStream, SummaryStream or WaldGroup
        It takes each step that zeus stores while the callback is attached. zeus tunes
        during its first steps, so give the stream a ``burn_in``.

    Returns
    -------
    callable
        For ``callbacks`` in ``sampler.run_mcmc``. It serves resumed runs too.
    """
    zeus = require("zeus", "zeus")
    check_stream(stream)
    stored, log_density = -1, None

    def callback(iteration: int, chain: Any, log_prob: Any) -> bool | None:
        # Each call brings one stored step; ``iteration`` ignores thinning and resuming.
        nonlocal stored, log_density
        if len(chain) != stored + 1:
            for test in stream._members:
                test._set_offset(len(chain) - 1 - test._steps_fed().get(0, 0))
            sampler = _caller(zeus.EnsembleSampler)
            log_density = sampler and functools.partial(log_densities, sampler)
        stored = len(chain)
        stream.update_ensemble(chain[-1], stats={"lp": log_prob[-1]})
        is_done = stream._offer_log_density(log_density) and stream.done
        return is_done if stream._has_rule else None

    return callback


def _caller(kind: type) -> Any:
    """Find the sampler whose method is running, since zeus does not pass it to a callback."""
    frame = inspect.currentframe()
    while frame and not isinstance(frame.f_locals.get("self"), kind):
        frame = frame.f_back
    return frame and frame.f_locals["self"]
