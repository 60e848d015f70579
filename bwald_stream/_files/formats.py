"""The formats that are read, and how a file finds its reader."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

from bwald_stream._draws.chunk import Chunk

from . import hdf5, matlab, numpy, parquet, posteriordb, stata
from .request import Request
from .source import Head, Source
from .text.decoding import ZIP_SIGNATURE, zip_members
from .text.formats import read_text

_HEAD_BYTES = 256


class Format(Protocol):
    """A module that reads one kind of finished file. Whatever none recognises is text."""

    def recognises(self, head: Head) -> bool:
        """Tell from the start of a file."""

    def read(self, source: Source, request: Request) -> Iterator[Chunk]:
        """Yield its draws, most simply through `Request.chunks_of`."""


FORMATS: tuple[Format, ...] = (hdf5, matlab, numpy, parquet, posteriordb, stata)


def read_file(source: Source, request: Request) -> Iterator[Chunk]:
    """Yield the chunks of a finished file. A lone chain is called ``""``."""
    with source.blamed():
        if source.is_regular:  # a look would drain a pipe
            head = _head(source)
            for candidate in FORMATS:
                if candidate.recognises(head):
                    yield from candidate.read(source, request)
                    return
        for chunks in read_text(source, request):
            yield from chunks or ()


def _head(source: Source) -> Head:
    with source.open() as file:
        start = file.read(_HEAD_BYTES)
    return Head(source, start, zip_members(source) if start.startswith(ZIP_SIGNATURE) else [])
