"""``watch``: follow growing files at one pace, and end the sampler that writes them."""

from __future__ import annotations

import argparse
import contextlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from typing import IO, NamedTuple, Self

from bwald_stream._draws.chunk import slice_steps, steps_in
from bwald_stream._draws.tables import Round
from bwald_stream._driving.run import INTERRUPTED, monitored, round_length
from bwald_stream._driving.signals import StopRequest
from bwald_stream._io.readers.detect import read_text
from bwald_stream._io.request import Request
from bwald_stream._io.source import STANDARD_INPUT, Source, follow, follow_pipe, refuse_repeats

from .arguments import Exit

_POLL_SECONDS = 0.05
_SECONDS_BEFORE_NOTE = 10.0
_SMALLEST_ROUND = 100

_GRACE_SECONDS = 5.0  # for a sampler to end, before it is killed
_STANDARD_ERROR = 2


class Ending(NamedTuple):
    """Why a watch ended. ``reason`` goes into the result of a test that is not done."""

    status: int
    reason: str
    failure: str | None = None


def watch(request: Request, options: argparse.Namespace) -> Ending:
    """Follow the files, with the monitor and the sampler running for as long as that lasts."""
    sources, sampler = _prepare(options.files, options.command, options.timeout)
    with StopRequest() as stop, sampler or contextlib.nullcontext():
        try:
            with monitored(request.stream, not options.quiet):
                if feed_until_done(sources, request, stop):
                    return Ending(Exit.SUCCESS, "the rule was met")
        except ValueError as error:
            if sampler and (failure := sampler.failure()):  # the likelier cause comes first
                raise ValueError(f"{failure}; {error}") from None
            raise
        # The sampler is finishing, and may have more to save.
        deadline = time.monotonic() + options.timeout
        while sampler and not (sampler.has_ended() or stop or time.monotonic() > deadline):
            time.sleep(_POLL_SECONDS)
        if stop:
            return Ending(Exit.SIGNALLED + stop.number, INTERRUPTED)
        if sampler and (failure := sampler.failure()):
            return Ending(Exit.ERROR, "the sampler failed", failure)
        return Ending(Exit.INPUT_ENDED, "the input ended")


def _prepare(
    files: list[str], command: list[str], timeout: float
) -> tuple[list[Source], Sampler | None]:
    """Look at the files before the sampler starts, to tell its output from an earlier run's."""
    refuse_repeats(files)
    if not command:
        return [follow(name, timeout=timeout) for name in files], None
    pipe = os.pipe() if STANDARD_INPUT in files else None
    sampler = Sampler(command, pipe[1] if pipe else None)
    sources = [
        follow_pipe("the sampler's output", pipe[0], timeout, sampler.has_ended)
        if pipe and name == STANDARD_INPUT
        else follow(name, timeout=timeout, has_writer_ended=sampler.has_ended)
        for name in files
    ]
    return sources, sampler


def feed_until_done(sources: Sequence[Source], request: Request, stop: StopRequest) -> bool:
    """Return whether the rule was met before the files ended, or a signal came.

    A chain that starts late or runs slowly may be the one that disagrees, so no file gets
    ahead of another that is still alive. Its surplus waits on disk.
    """
    live = [_Follower(source, request) for source in sources]
    fed = 0
    while not stop:
        for follower in live:
            follower.refill()
        live = [follower for follower in live if not follower.has_ended]
        if not live:
            request.stream._check_now()
            return request.stream.done
        ready = [follower.ready for follower in live]
        count = min(*ready, round_length(fed, shortest=_SMALLEST_ROUND))
        for follower in live:
            if count:
                follower.feed(count)
            elif any(ready):
                follower.note_if_late()
        fed += count
        # A file that is held back for others might never be read to its end.
        if not (len(live) == 1 and live[0].may_hide_chains) and request.stream.done:
            return True
        if not count:
            time.sleep(_POLL_SECONDS)
    return False


class _Follower:
    """One growing file, and the draws that have been read from it but not yet fed."""

    def __init__(self, source: Source, request: Request) -> None:
        self._source = source
        self._request = request
        self._rounds = read_text(source, request)
        self._held: Round = []
        self._has_chain_column = self._has_caught_up = self._was_noted = False
        self._last_fed = time.monotonic()
        self.has_ended = False

    @property
    def ready(self) -> int:
        return max(map(steps_in, self._held), default=0)

    @property
    def may_hide_chains(self) -> bool:
        """Whether chains that were written one after another may lie further down."""
        return self._has_chain_column and not self._has_caught_up

    def refill(self) -> None:
        if self.ready:
            return
        try:
            with self._source.blamed():
                chunks = next(self._rounds)
        except StopIteration:
            self.has_ended = True
            return
        self._held = chunks or []
        if self._held:
            self._has_chain_column = self._held[0].chain != ""
        else:
            self._has_caught_up = self._has_chain_column

    def feed(self, count: int) -> None:
        for chunk in self._held:
            self._request.feed(self._source, slice_steps(chunk, 0, count))
        self._held = [slice_steps(chunk, count) for chunk in self._held if steps_in(chunk) > count]
        self._last_fed = time.monotonic()

    def note_if_late(self) -> None:
        is_late = not self.ready and time.monotonic() - self._last_fed > _SECONDS_BEFORE_NOTE
        if is_late and not self._was_noted:
            self._was_noted = True
            self._source.note("waiting for its draws, since the chains are read at one pace")


class Sampler:
    """A command that runs, without a shell, for the length of a ``with`` block.

    That process is ended afterwards, and no other. What it prints goes to standard error,
    unless ``output`` is a descriptor for its draws.
    """

    def __init__(self, command: Sequence[str], output: int | None = None) -> None:
        self._command = list(command)
        self._output = output
        self._relay: threading.Thread | None = None

    def __enter__(self) -> Self:
        # In a terminal its lines must pass through us, to appear above the live panel.
        messages = subprocess.PIPE if sys.stderr.isatty() else _STANDARD_ERROR
        has_output = self._output is not None
        try:
            self._process = subprocess.Popen(
                self._command,
                stdout=self._output if has_output else messages,
                stderr=messages if has_output else subprocess.STDOUT,
            )
        except OSError as error:
            raise ValueError(f"cannot start {self._command[0]}: {error.strerror}") from None
        finally:
            if self._output is not None:
                os.close(self._output)  # or the pipe would never end
        if pipe := self._process.stdout or self._process.stderr:
            self._relay = threading.Thread(target=_relay, args=(pipe,), daemon=True)
            self._relay.start()
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            self._process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_GRACE_SECONDS)
        finally:
            self._process.kill()
            self._process.wait()
        if self._relay is not None:
            self._relay.join(timeout=1.0)  # a child of the sampler may hold the pipe open

    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def failure(self) -> str | None:
        """Say how the sampler failed, if it has."""
        status = self._process.poll()
        if not status:
            return None
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        return f"{self._command[0]} {how}"


def _relay(pipe: IO[bytes]) -> None:
    with pipe:
        for line in pipe:
            print(line.decode(errors="replace").rstrip(), file=sys.stderr)
