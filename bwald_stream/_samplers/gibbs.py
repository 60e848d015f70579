"""Run a sampler that is written as one function from state to state."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from numbers import Number
from typing import Any, NoReturn, TypeVar

import numba
import numpy as np
from numba.extending import is_jitted

from bwald_stream._draws.chunk import ChainName, Chunk, chain_name
from bwald_stream._driving.run import Run
from bwald_stream._driving.signals import uninterrupted
from bwald_stream._stream.base import BaseStream, Outcome

SamplerState = TypeVar("SamplerState")

_Function = Callable[[Any], Any]


def run_gibbs(
    step: Callable[[SamplerState], SamplerState],
    state: SamplerState,
    stream: BaseStream[Outcome],
    *,
    max_draws: int,
    max_seconds: float | None = None,
    chain: ChainName = 0,
    extract: Callable[[SamplerState], Any] | None = None,
    stats: Callable[[SamplerState], Mapping[str, Any]] | None = None,
    progress: bool = False,
) -> tuple[Outcome, SamplerState]:
    """Sweep until the stream is done.

    Ctrl-C is raised as usual, and the stream then holds every finished sweep.
    See "A Gibbs loop" in docs/samplers.md.

    Parameters
    ----------
    step : callable
        One sweep: ``state = step(state)``. If numba has compiled it, and ``extract`` too where
        there is one, and there are no ``stats``, the loop over sweeps is compiled as well.
    state : object
        The starting state. It is not itself a draw.
    stream : WaldStream, SummaryStream or WaldGroup
        The test, or tests.
    max_draws : int
        The most sweeps in this call, burn-in included.
    max_seconds : float, optional
        A cap on the time of this call.
    chain : int or str, default 0
        The chain that the sweeps belong to. A new name adds an independent chain, even to
        a stream that is done.
    extract : callable, optional
        ``extract(state)`` is the draw. By default the state itself is.
    stats : callable, optional
        ``stats(state)`` is what the sampler knows about the draw, as for `WaldStream.update`.
    progress : bool, default False
        Whether to show the live `Monitor`.

    Returns
    -------
    result : WaldResult, SummaryResult or WaldGroupResult
        Its ``stop_reason`` says what ended the run.
    state : object
        The last state, from which another call can go on.
    """
    run = Run(stream, max_draws, max_seconds, progress)
    chain = chain_name(chain)
    if chain in stream._steps_fed() and run.is_needless():
        return run.result(), state

    draw = None

    def sweeps() -> Iterator[SamplerState]:
        nonlocal state
        while (state := step(state)) is not None:
            yield state
        refuse_missing_state()

    def give(test: BaseStream[Any], state: SamplerState) -> bool:
        nonlocal draw
        draw = state if extract is None else extract(state)
        known = None if stats is None else stats(state)
        try:
            return test.update(draw, chain, stats=known)
        except (TypeError, ValueError) as error:
            if run.length == 1 and extract is None:
                point_to_extract(error, state)
            raise

    with run:
        # The first sweep shows the types of a state and a draw; the start's may differ.
        if not run.take_steps(itertools.islice(sweeps(), 1), give):
            if stats is None and (compiled := _CompiledSweeps.of(step, extract, state, draw)):
                state = compiled.until_done(run, state, chain)
            else:
                run.take_steps(sweeps(), give)
    return run.result(), state


def refuse_missing_state() -> NoReturn:
    raise TypeError("step returned None; it must return the new state")


def point_to_extract(error: Exception, state: Any) -> None:
    """Add the remedy to a stream's refusal of a state that is not in the form of a draw."""
    if not (isinstance(state, Mapping | Number) or hasattr(state, "shape")):
        remedy = (
            f"The state, a {type(state).__name__}, was taken as the draw; if it is not one, "
            'pass a function that makes it, such as extract=lambda state: {"beta": state[0]}'
        )
        error.args = (f"{str(error).rstrip('.')}. {remedy}",)


class _CompiledSweeps:
    """A loop over a sweep that numba has compiled, which never comes back to Python in a round.

    It serves states and draws like those that it was made for.
    """

    def __init__(self, loop: Callable[..., Any], draw: Any) -> None:
        self._loop = loop
        self._draw = draw

    @classmethod
    def of(
        cls, step: _Function, extract: _Function | None, state: Any, draw: Any
    ) -> _CompiledSweeps | None:
        """Compile the loop for a state that ``step`` has made and its draw, if that can be done."""
        if not (is_jitted(step) and (extract is None or is_jitted(extract))):
            return None
        if not isinstance(draw, np.ndarray | tuple | float | int):
            return None
        if (draw := np.asarray(draw)).dtype.kind not in "biuf" or draw.ndim > 1:
            return None
        try:
            kind = numba.typeof(state)
            loop = _compiled(
                step, extract, kind, numba.typeof(np.empty((1, 1), draw.dtype)), draw.ndim
            )
        except (numba.core.errors.NumbaError, ValueError):
            return None
        return None if loop is None else cls(loop, draw)

    def until_done(self, run: Run[Any], state: Any, chain: ChainName) -> Any:
        """Sweep to the end of the run, and return the last state."""
        draws = np.empty((0, self._draw.size), self._draw.dtype)
        for length in run.rounds(1, self._draw.size):
            if length > len(draws):  # new memory is slow to touch, so it is used again
                draws = np.empty((2 * length, self._draw.size), self._draw.dtype)
            with uninterrupted():  # numba would turn Ctrl-C into a SystemError
                state = self._take_round(run, state, chain, draws[:length])
        return state

    def _take_round(self, run: Run[Any], state: Any, chain: ChainName, draws: Any) -> Any:
        finished = np.zeros(1, np.int64)
        try:
            return self._loop(state, draws, finished)
        finally:
            run.take(lambda rows: Chunk(draws[rows], chain=chain), int(finished[0]))


@functools.lru_cache(maxsize=16)
def _compiled(step: Any, extract: Any, state_type: Any, draws_type: Any, axes: int) -> Any:
    """Return the loop, or None if the state's type changes from sweep to sweep."""
    make_draw = extract or numba.njit(inline="always")(lambda state: state)

    def loop(state: Any, draws: Any, finished: Any) -> Any:
        for row in range(len(draws)):
            state = step(state)
            draw = make_draw(state)
            if axes == 0:
                draws[row, 0] = draw
            else:
                if len(draw) != draws.shape[1]:
                    raise ValueError("a sweep has changed the length of the draw")
                for column in range(len(draw)):
                    draws[row, column] = draw[column]
            finished[0] = row + 1
        return state

    # Without the GIL, the monitor's thread runs meanwhile.
    compiled = numba.njit((state_type, draws_type, numba.int64[::1]), nogil=True)(loop)
    return compiled if compiled.nopython_signatures[0].return_type == state_type else None
