"""Follow a file or a pipe while something else writes it."""

from __future__ import annotations

import io
import math
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from bwald_stream._files.source import CHUNK_BYTES, STANDARD_INPUT, FileError, Source

# Each read goes back this far, to see whether the file still holds what it held.
_OVERLAP_BYTES = 4096
_CHUNKS_AHEAD = 16
_LAST_LOOK_SECONDS = 0.5


def follow(
    name: str, *, timeout: float = math.inf, has_writer_ended: Callable[[], bool] | None = None
) -> Source:
    """Return a source that waits for ``name`` to appear and to grow.

    It ends after ``timeout`` seconds without growth, or with its writer. If there is a
    writer to ask, it has yet to start, so what the file holds now is another run's.
    """
    if name == STANDARD_INPUT:
        return follow_pipe("standard input", sys.stdin.fileno(), timeout)
    path = Path(name)
    if path.exists() and not path.is_file() and not path.is_dir():
        return follow_pipe(name, path, timeout, has_writer_ended)
    stale = _version(path) if has_writer_ended else None
    patience = _Patience(timeout, has_writer_ended)
    return Source(name, path, _file_chunks(name, stale, patience), is_growing=True)


def follow_pipe(
    name: str,
    pipe: int | Path,
    timeout: float,
    has_writer_ended: Callable[[], bool] | None = None,
) -> Source:
    """Return a source that reads a descriptor or a named pipe, and never blocks."""
    chunks = _pipe_chunks(pipe, _Patience(timeout, has_writer_ended))
    return Source(name, None, chunks, is_growing=True)


class _Patience:
    """Decides when no more is coming."""

    def __init__(self, timeout: float, has_writer_ended: Callable[[], bool] | None) -> None:
        self._has_writer_ended = has_writer_ended or (lambda: False)
        self._timeout = timeout
        self.renew()

    def renew(self) -> None:
        self._deadline = time.monotonic() + self._timeout

    def is_over(self) -> bool:
        return time.monotonic() > self._deadline or self._has_writer_ended()


def _version(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _file_chunks(name: str, stale: object, patience: _Patience) -> Iterator[bytes]:
    # Patience is asked before each look, or a writer's last bytes could slip in between.
    path = Path(name)
    while True:
        is_last_look = patience.is_over()
        if _version(path) not in (None, stale):
            break
        if is_last_look:
            what = (
                "is from an earlier run, and was not written again" if stale else "never appeared"
            )
            raise FileError(f"{name}: the file {what}")
        yield b""
    with path.open("rb", buffering=0) as file:
        opened = os.fstat(file.fileno())
        offset, overlap = 0, b""
        while True:
            is_last_look = patience.is_over()
            file.seek(offset - len(overlap))
            data = file.read(len(overlap) + CHUNK_BYTES)
            if change := _change(path, opened, overlap, data):
                raise FileError(f"{name}: the file was {change} while it was being followed")
            chunk, overlap = data[len(overlap) :], data[-_OVERLAP_BYTES:]
            if chunk:
                patience.renew()
            elif is_last_look:
                return
            yield chunk
            offset += len(chunk)


def _change(path: Path, opened: os.stat_result, overlap: bytes, data: bytes) -> str | None:
    try:
        if not os.path.samestat(path.stat(), opened):
            return "replaced"
    except FileNotFoundError:
        return "removed"
    if len(data) < len(overlap):
        return "truncated"
    return None if data.startswith(overlap) else "overwritten"


def _pipe_chunks(pipe: int | Path, patience: _Patience) -> Iterator[bytes]:
    arrivals: queue.Queue[bytes | OSError | None] = queue.Queue(_CHUNKS_AHEAD)

    # A thread, because select cannot wait on pipes everywhere.
    def pump() -> None:
        try:
            with io.FileIO(pipe, closefd=isinstance(pipe, Path)) as file:
                while chunk := file.read(CHUNK_BYTES):
                    arrivals.put(chunk)
            arrivals.put(None)
        except OSError as error:
            arrivals.put(error)

    threading.Thread(target=pump, name="bwald_stream pipe", daemon=True).start()
    while True:
        is_last_look = patience.is_over()
        try:
            # The pump may still hold the last bytes of a writer that has ended.
            arrival = arrivals.get(block=is_last_look, timeout=_LAST_LOOK_SECONDS)
        except queue.Empty:
            arrival = None if is_last_look else b""
        if isinstance(arrival, OSError):
            raise arrival
        if arrival is None:
            return
        if arrival:
            patience.renew()
        yield arrival
