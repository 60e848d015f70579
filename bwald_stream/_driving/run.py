"""One call of a ``run_`` function: its pace, its caps, its signals and its ending."""

from __future__ import annotations

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, Self, TypeVar, cast

from bwald_stream._draws.chunk import Chunk
from bwald_stream._stream.base import BaseStream, Outcome, check_stream
from bwald_stream._stream.fresh import capped
from bwald_stream._stream.group import WaldGroup
from bwald_stream._stream.stream import WaldStream
from bwald_stream._support.arguments import positive_number, whole_number

from .monitor import Monitor
from .signals import Termination, uninterrupted

INTERRUPTED = "interrupted"

# How far a stream, and so the monitor and the caps, may lag behind a sampler.
_ROUND_SECONDS = 0.5
_NUMBERS_IN_ROUND = 1 << 17

Step = TypeVar("Step")


class Lockstep:
    """Follows chains that grow at their own pace, and feeds them in rounds of equal length.

    So no stop rests on some of them. The rounds depend on counts alone, and a seed fixes the
    stop whatever the timing.

    Attributes
    ----------
    length : int
        How many draws of each chain the stream has been given.
    """

    def __init__(self, stream: BaseStream[object]) -> None:
        check_stream(stream)
        self.stream = stream
        self.length = 0

    def catch_up(
        self, read: Callable[[slice], Iterable[Chunk]], available: int, *, is_final: bool
    ) -> bool:
        """Feed the rounds that every chain has finished, and return whether to stop.

        ``read`` returns those draws of each chain, and the shortest has ``available`` draws.
        """
        while self.length < available:
            end = self.length + round_length(self.length)
            if end > available and not is_final:
                break
            with uninterrupted():
                draws = slice(self.length, min(end, available))
                self.length = draws.stop
                if feed_round(self.stream, read(draws)):
                    return True
        return False


class Run(Lockstep, Generic[Outcome]):
    """What an adapter leaves to the driver. The sampling goes in a ``with`` block.

    The clock starts when the run is made. Within the block the monitor is on, and SIGTERM
    waits for the next `must_end`.

    Parameters
    ----------
    stream : WaldStream, SummaryStream or WaldGroup
    cap : int
        The most draws of each chain, as the user gave it.
    max_seconds : float or None
    progress : bool
    cap_name : str
        The name by which the user knows ``cap``.
    """

    stream: BaseStream[Outcome]

    def __init__(
        self,
        stream: BaseStream[Outcome],
        cap: int,
        max_seconds: float | None,
        progress: bool,
        cap_name: str = "max_draws",
    ) -> None:
        super().__init__(stream)
        self.cap = whole_number(cap_name, cap, minimum=1)
        self._cap_name = cap_name
        is_endless = max_seconds is None or max_seconds == math.inf
        self._seconds = math.inf if is_endless else positive_number("max_seconds", max_seconds)
        self._deadline = time.monotonic() + self._seconds
        self._monitor = monitored(stream, progress)
        self._termination = Termination()
        self.has_timed_out = False

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            # The monitor closes first, and so shows the last state before a signal is obeyed.
            stack.enter_context(self._termination)
            stack.enter_context(self._monitor)
            stack.enter_context(capped(self._steps_left))
            self._exits = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._exits.__exit__(*exception)

    @property
    def seconds_left(self) -> float:
        return max(0.0, self._deadline - time.monotonic())

    def must_end(self) -> bool:
        """Return whether a cap is reached. Call it between steps, where a signal may act."""
        if self._termination.held:
            self._termination.obey()
        if time.monotonic() > self._deadline:
            self.has_timed_out = True
            return True
        return self.length >= self.cap

    def _steps_left(self) -> int:
        return self.cap - self.length if self.seconds_left and not self._termination.held else -1

    def rounds(self, walkers: int, width: int) -> Iterator[int]:
        """Yield how many steps of ``width`` parameters to `take` next, until the run is over.

        No round passes a check, so the stop is the same as if steps were fed one by one.
        The first is a single step, which shows at once whether the stream can take it.
        """
        speed, room = 0.0, _NUMBERS_IN_ROUND // (walkers * width)
        while not self.must_end():
            timely = int(speed * min(_ROUND_SECONDS, self.seconds_left))
            due = self.stream._steps_to_check(walkers)
            before, started = self.length, time.perf_counter()
            yield max(1, min(due, timely, room, self.cap - self.length))
            if self.stream.done:
                return
            speed = (self.length - before) / max(time.perf_counter() - started, 1e-6)

    def take(self, read: Callable[[slice], Chunk], steps: int) -> None:
        """Feed a round of one chain. If a step is refused, the stream keeps those before it."""
        with uninterrupted():
            self.length += steps
            with contextlib.suppress(Exception):
                self.stream._feed_chunk(read(slice(steps)))
                return
            for step in range(steps):
                self.stream._feed_chunk(read(slice(step, step + 1)))

    def is_needless(self) -> bool:
        """Return whether the stream is done before the first draw, and if so say it."""
        if is_done := self.stream.done:
            warnings.warn(
                "the stream is already done, so nothing was drawn; to draw more, give it a "
                "tighter rule with stream.stop = ..., or add a chain",
                stacklevel=3,
            )
        return is_done

    def take_steps(
        self, steps: Iterable[Step], give: Callable[[BaseStream[Any], Step], bool]
    ) -> bool:
        """Call ``give(stream, step)`` on each step, until the stream is done or a cap is reached.

        Return whether either happened. Ctrl-C is raised, once every test has the last step
        that was finished.
        """
        stream = self.stream
        before = [(member, _all_steps(member) - self.length) for member in stream._members]
        try:
            for step in steps:
                self.length += 1
                if (give(stream, step) and stream.done) or self.must_end():
                    return True
        except KeyboardInterrupt:
            for member, held in before:
                if _all_steps(member) < held + self.length:
                    give(member, step)
            raise
        return False

    @contextlib.contextmanager
    def keeping(self, draws: Callable[[], object]) -> Iterator[None]:
        """Lose no draws, since they may have taken hours.

        Once there are any, Ctrl-C just ends the block, and an error carries ``draws()``.
        """
        try:
            yield
        except KeyboardInterrupt:
            if not self.length:
                raise
        except BaseException as failure:  # a panic in Rust is no Exception
            if self.length and not isinstance(failure, SystemExit):
                failure.draws = draws()  # type: ignore[attr-defined]
                failure.add_note("The draws so far are in this exception's `draws` attribute.")
            raise

    def result(self) -> Outcome:
        reason = INTERRUPTED
        if self.length >= self.cap:
            reason = f"reached the cap, {self._cap_name}={self.cap:,}"
        elif self.has_timed_out:
            reason = f"reached the cap, max_seconds={self._seconds:,g}"
        return self.stream._final_result(reason)


def round_length(fed: int, *, shortest: int = 1, share: float = 0.02) -> int:
    """Return how many draws each chain gets in the next round, when each has had ``fed``.

    A round has a fixed cost, so rounds lengthen with the run. ``share`` is how much one
    may add to it, which bounds how far a stop overshoots.
    """
    return max(shortest, int(share * fed))


def feed_round(stream: BaseStream[object], chunks: Iterable[Chunk]) -> bool:
    """Give each chain its draws, and only then ask whether the stream is done."""
    verdicts = [stream._feed_chunk(chunk) for chunk in chunks]
    return verdicts[-1]


def monitored(stream: object, progress: bool) -> contextlib.AbstractContextManager[object]:
    return Monitor(cast(WaldStream | WaldGroup, stream)) if progress else contextlib.nullcontext()


def _all_steps(stream: BaseStream[object]) -> int:
    return sum(stream._steps_fed().values())
