"""Parquet tables."""

from __future__ import annotations

from collections.abc import Iterator

from bwald_stream._draws.chunk import Chunk
from bwald_stream._support.arguments import require

from .request import Request
from .source import Head, Source


def recognises(head: Head) -> bool:
    return head.start.startswith(b"PAR1\x15")  # a table's first name could be PAR1 too


def read(source: Source, request: Request) -> Iterator[Chunk]:
    parquet = require("pyarrow.parquet", "files")
    with source.open() as file, source.reporting_damage():
        table = parquet.ParquetFile(file).read()
    return request.chunks_of(source, table)
