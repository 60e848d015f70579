"""Start a sampler's process, and end that process and no other."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from typing import IO, Self

_GRACE_SECONDS = 5.0
_STANDARD_ERROR = 2


class Sampler:
    """A command that runs, without a shell, for the length of a ``with`` block.

    What it prints goes to standard error, unless ``output`` is a descriptor for its draws.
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
