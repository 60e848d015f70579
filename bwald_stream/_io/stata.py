"""Stata's ``.dta``, as ``bayesmh, saving()`` writes it."""

from __future__ import annotations

import re
from collections.abc import Iterator

from bwald_stream._draws.chunk import Chunk
from bwald_stream._support.arguments import require

from .request import Request
from .source import Head, Source

# Before Stata 13 a file began with its version, its byte order and a 1.
_SIGNATURE = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")


def recognises(head: Head) -> bool:
    return bool(_SIGNATURE.match(head.start))


def read(source: Source, request: Request) -> Iterator[Chunk]:
    pandas = require("pandas", "files")
    with source.open() as file, source.reporting_damage():
        frame = pandas.read_stata(file, convert_dates=False, convert_categoricals=False)
    return request.chunks_of(source, frame)
