"""Follow zeus through the callbacks of ``run_mcmc``."""

from collections.abc import Callable
from typing import Any

from bwald_stream._stream.operations import members, set_stored_offset, steps_fed
from bwald_stream._stream.target import Target
from bwald_stream._support.arguments import require


def zeus_callback(stream: Target[object]) -> Callable[[int, Any, Any], bool | None]:
    """Return a zeus callback that feeds the stream and votes to stop when it is done.

    In a list of callbacks, zeus stops once all that vote agree. A stream without a stop
    rule does not vote. See "zeus" in docs/samplers.md.

    Parameters
    ----------
    stream : WaldStream or WaldGroup
        It takes each step that zeus stores while the callback is attached. zeus tunes
        during its first steps, so give the stream a ``burn_in``.

    Returns
    -------
    callable
        For ``callbacks`` in ``sampler.run_mcmc``. It serves resumed runs too.
    """
    require("zeus", "zeus")
    tests = members(stream)
    stored = -1

    def callback(iteration: int, chain: Any, log_prob: Any) -> bool | None:
        # Each call brings one stored step; ``iteration`` ignores thinning and resuming.
        nonlocal stored
        if len(chain) != stored + 1:
            for test in tests:
                set_stored_offset(test, len(chain) - 1 - steps_fed(test).get(0, 0))
        stored = len(chain)
        is_done = stream.update_ensemble(chain[-1], stats={"lp": log_prob[-1]}) and stream.done
        return is_done if any(test.stop is not None for test in tests) else None

    return callback
