"""A file or a pipe as a name and a flow of bytes, finished or still growing."""

from __future__ import annotations

import contextlib
import io
import math
import os
import queue
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

from bwald_stream._draws.floats import BadValueError
from bwald_stream._support.formats import printable

STANDARD_INPUT = "-"
CHUNK_BYTES = 1 << 20

_DAMAGED = "is damaged or still being written"

# Each read goes back this far, to see whether the file still holds what it held.
_OVERLAP_BYTES = 4096
_CHUNKS_AHEAD = 16
_LAST_LOOK_SECONDS = 0.5


class FileError(ValueError):
    """A refusal that already names its file."""


@dataclass(frozen=True)
class Source:
    """Where bytes come from, and how to speak of them.

    Attributes
    ----------
    name : str
        What messages and results call it.
    path : Path or None
        None for a standard stream.
    chunks : iterator of bytes
        An empty chunk means that nothing more has been written yet.
    is_growing : bool
        Whether it is read while being written.
    chain : str or None
        The name of the chain that it is a part of, where several files make up one.
    """

    name: str
    path: Path | None
    chunks: Iterator[bytes]
    is_growing: bool = False
    chain: str | None = None

    @classmethod
    def finished(cls, name: str) -> Source:
        if name == STANDARD_INPUT:
            chunks = iter(lambda: sys.stdin.buffer.read(CHUNK_BYTES), b"")
            return cls("standard input", None, chunks)
        return cls(name, Path(name), _read(Path(name)))

    @property
    def is_regular(self) -> bool:
        """Whether it can be read more than once, unlike a pipe."""
        return self.path is not None and self.path.is_file()

    def open(self) -> BinaryIO:
        return Path(self.name).open("rb")

    def chain_name(self, label: object) -> str:
        """Name one of its chains. A lone chain has the label ``""``."""
        return (self.chain or self.name) + ("" if label == "" else f":{label}")

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Make a refusal name this file."""
        try:
            yield
        except FileError:
            raise
        except (TypeError, ValueError) as error:
            if isinstance(error, TypeError) and not isinstance(error.__context__, BadValueError):
                raise
            raise FileError(f"{printable(self.name)}: {error}") from error
        except OSError as error:
            if error.errno:
                raise
            raise self.error(f"the file {_DAMAGED} ({error})") from error  # HDF5 reads lazily

    @contextlib.contextmanager
    def reporting_damage(self, fault: str = _DAMAGED) -> Iterator[None]:
        """Wrap a library's parser, which may raise anything when a file makes no sense."""
        try:
            yield
        except (FileError, ImportError):
            raise
        except MemoryError:
            raise self.error("it claims more data than fit in memory") from None
        except Exception as error:
            raise self.error(f"the file {fault} ({error})") from error

    def error(self, complaint: str, line: int | None = None, column: str = "") -> ValueError:
        place = [self.name, "" if line is None else f"line {line}", column]
        return FileError(printable(f"{', '.join(filter(None, place))}: {complaint}"))

    def note(self, remark: str) -> None:
        """Tell the user of a choice that was made for them."""
        warnings.warn(printable(f"{self.name}: {remark}"), stacklevel=2)


class Head(NamedTuple):
    """What shows a file's format: its first bytes, and the files in it if it is a zip archive."""

    source: Source
    start: bytes
    members: list[str]


def refuse_repeats(names: list[str]) -> None:
    """Refuse a file that is given twice, by whatever path."""
    seen: dict[object, str] = {}
    for name in names:
        path = Path(name)
        status = path.stat() if name != STANDARD_INPUT and path.exists() else None
        identity = (status.st_dev, status.st_ino) if status and status.st_ino else path.resolve()
        if identity in seen:
            alias = "" if seen[identity] == name else f" (also as {seen[identity]})"
            raise ValueError(f"{name}: it is given twice{alias}, so its draws would count twice")
        seen[identity] = name


def _read(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while chunk := file.read(CHUNK_BYTES):
            yield chunk


# Following a file or a pipe while something else writes it.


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
