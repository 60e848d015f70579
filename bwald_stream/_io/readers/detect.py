"""Choose a file's reader: a binary one by its first bytes, and a text one by its first lines."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Iterable, Iterator

from bwald_stream._draws.chunk import Chunk
from bwald_stream._draws.tables import Round
from bwald_stream._io.lines import (
    ZIP_SIGNATURE,
    Block,
    Blocks,
    Line,
    is_utf8,
    read_blocks,
    zip_members,
)
from bwald_stream._io.request import Request
from bwald_stream._io.schema import SAMPLE_ROWS, Schema, infer_schema
from bwald_stream._io.source import Head, Source

from . import arrays, frames, hdf5, stan
from .coda import find_index, has_chain_shape, has_index_shape, read_coda, refuse_without_index
from .table import read_table

# Each format's test and its reader, which most simply loads the file and hands what it holds to
# `Request.chunks_of`. Whatever passes no test is text.
_FORMATS = (
    (hdf5.is_hdf5, hdf5.read_hdf5),
    (arrays.is_matlab, arrays.read_matlab),
    (arrays.is_numpy, arrays.read_numpy),
    (frames.is_parquet, frames.read_parquet),
    (frames.is_posteriordb, frames.read_posteriordb),
    (frames.is_stata, frames.read_stata),
)

_HEAD_BYTES = 256
_CODE_PAGE_HINT = "The file is not UTF-8, and was read as Windows-1252; --encoding sets another."
_SAMPLE_CHARACTERS = 1 << 22
_MOST_COMMENTS, _MOST_COMMENT_CHARACTERS = 100_000, 1 << 25


def read_file(source: Source, request: Request) -> Iterator[Chunk]:
    """Yield the chunks of a finished file. A lone chain is called ``""``."""
    with source.blamed():
        if source.is_regular:  # a look would drain a pipe
            with source.open() as file:
                start = file.read(_HEAD_BYTES)
            members = zip_members(source) if start.startswith(ZIP_SIGNATURE) else []
            for is_of_format, read in _FORMATS:
                if is_of_format(Head(source, start, members)):
                    yield from read(source, request)
                    return
        for chunks in read_text(source, request):
            yield from chunks or ()


def read_text(source: Source, request: Request) -> Iterator[Round | None]:
    """Yield the chunks of a Stan CSV, a CODA chain or a plain table.

    None means that a growing file has no more draws yet.
    """
    blocks = read_blocks(source, request.encoding)
    head = _FirstLines(source)
    yield from head.gather(blocks)
    if not head.rows:
        raise source.error("there are no draws, only comments" if head.comments else "it is empty")
    if has_index_shape(head.rows):
        raise source.error(
            "this is a CODA index; give the chain files, and it is found beside them"
        )
    schema = head.stan_schema or infer_schema(
        source, head.rows, head.comments, request.options.named
    )
    body = _after(schema.last_header_line, itertools.chain(head.blocks, blocks))
    if head.settings is not None:
        yield from stan.read_stan(source, head.settings, schema, body, request)
        return
    if has_chain_shape(schema):
        if index := source.path and find_index(source.path):
            yield from read_coda(source, index, schema, body, request)
            return
        if request.options.names is None:
            refuse_without_index(source, schema)
    hints = [] if all(is_utf8(block.rows) for block in head.blocks) else [_CODE_PAGE_HINT]
    yield from read_table(source, schema, body, request, hints, len(head.blocks))


class _FirstLines:
    """Enough of a file's start to know its format."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.blocks: list[Block] = []
        self.rows: list[Line] = []
        self.comments: list[Line] = []
        self.settings: stan.Settings | None = None
        self.stan_schema: Schema | None = None

    def gather(self, blocks: Blocks) -> Generator[None, None, None]:
        for block in blocks:
            if block is None:
                yield None
                continue
            if not (len(block) or block.comments):
                continue
            self.blocks.append(block)
            if not block.is_unterminated or len(self.rows) < 2:  # a stump would mislead
                self.rows += block.first_rows(SAMPLE_ROWS - len(self.rows))
            self.comments += block.comments
            self._refuse_endless_comments()
            schema = stan.schema_of_header(self.rows)
            # Later comments are no settings: one Stan branch reports num_warmup in mid-file.
            end = schema.last_header_line if schema else math.inf
            self.settings = stan.read_settings(
                self._source, [c for c in self.comments if c.number < end]
            )
            self.stan_schema = schema if self.settings else None
            is_wide = (
                len(self.rows) > 3 and sum(len(r.text) for r in self.rows) > _SAMPLE_CHARACTERS
            )
            if self.stan_schema or len(self.rows) == SAMPLE_ROWS or is_wide:
                return

    def _refuse_endless_comments(self) -> None:
        size = sum(len(comment.text) for comment in self.comments)
        if len(self.rows) < SAMPLE_ROWS and (
            len(self.comments) > _MOST_COMMENTS or size > _MOST_COMMENT_CHARACTERS
        ):
            raise self._source.error(
                f"this is not a chain file: it opens with over {_MOST_COMMENTS:,} lines, "
                "or 32 MB, of comments"
            )


def _after(line: int, blocks: Iterable[Block | None]) -> Blocks:
    return (None if block is None else block.after(line) for block in blocks)
