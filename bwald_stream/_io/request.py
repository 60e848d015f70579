"""What is asked of the files: the tests to feed, and the user's word on how to read."""

from __future__ import annotations

import codecs
import contextlib
import functools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bwald_stream._draws.chunk import Chunk, LazyDraws, Spelling
from bwald_stream._draws.containers import finished_chunks
from bwald_stream._draws.frames import named_rows
from bwald_stream._driving.finished import read_options
from bwald_stream._stream.base import BaseStream, check_stream, keep_findings
from bwald_stream._support.formats import printable

from .source import FileError, Source

# Where a reader chooses the size of a chunk, it holds about this many numbers.
NUMBERS_IN_CHUNK = 1 << 17

_NO_NAMES = "The file holds no names; --names can give them."


class RereadError(FileError):
    """A refusal of a table's later rows, which might be mended with all of them at hand."""


class Request:
    """What every reader is handed: the stream, and the options of `feed_files`."""

    def __init__(
        self,
        stream: BaseStream[Any],
        *,
        weights: str = "auto",
        encoding: str | None = None,
        group: str | None = None,
        chain: str | None = None,
        layout: str | None = None,
    ) -> None:
        if not isinstance(weights, str):
            raise TypeError(f"weights must be 'auto', 'none' or a column's name, not {weights!r}")
        if not isinstance(chain, str | None):
            raise TypeError(f"chain must be a column's name, not {chain!r}")
        check_stream(stream)
        self.stream = stream
        self.options = replace(
            read_options(stream, layout), chain=chain, weights=weights, is_file=True
        )
        self.encoding = None if encoding is None else _text_encoding(encoding)
        self.group = group
        self.reads_tables_whole = False
        self.keeps_chunks = False  # so that they must outlive their file
        self._first: tuple[str, Sequence[str]] | None = None

    @contextlib.contextmanager
    def starting_over_if_needed(self, names: Iterable[str]) -> Iterator[None]:
        """Before refusing a large table for its later rows, read it whole, as a small one is.

        The first such refusal only ends the block, which the caller then repeats.
        """
        try:
            yield
        except RereadError:
            # A pipe can be read only once.
            if self.reads_tables_whole or not all(map(os.path.isfile, names)):
                raise
            self.reads_tables_whole, self._first = True, None

    def refuse_columns(self, source: Source, kind: str, *, has_weights: bool = False) -> None:
        """Refuse the options that only a plain table can obey."""
        if (self.options.weight_column or self.options.weighing) and not has_weights:
            raise source.error(f"--weights names a column, but {kind} has no weights")
        if self.options.chain is not None:
            raise source.error(f"--chain names a column, but {kind} has no chain column")

    def names_for(self, source: Source, count: int, stem: str = "x") -> list[str]:
        """Name the columns of a file that does not."""
        if self.options.names is None:
            return [f"{stem}[{position}]" for position in range(count)]
        if len(self.options.names) != count:
            raise source.error(
                f"it has {count} columns, but {len(self.options.names)} names are given"
            )
        return list(self.options.names)

    def introduce(
        self,
        source: Source,
        names: Sequence[str],
        hints: Iterable[str] = (),
        spellings: Sequence[Spelling] | None = None,
    ) -> None:
        """Check that a file's parameters are those of the others, and name the streams'.

        ``hints`` say what was made of the file, should the hypothesis not fit it.
        """
        if not names:
            raise source.error("no column is left to test")
        self._first = self._first or (source.name, names)
        other, expected = self._first
        differences = [
            f"only {owner} has {_listing(only)}"
            for owner, own, theirs in ((source.name, names, expected), (other, expected, names))
            if (only := sorted(set(own) - set(theirs)))
        ]
        if differences:
            raise source.error(f"the chains have different columns: {'; '.join(differences)}")
        try:
            self.stream._offer_names([names] if spellings is None else spellings)
        except ValueError as refusal:
            lines = [f"{printable(source.name)}: {refusal}", *map(printable, hints)]
            raise FileError("\n".join(lines)) from None

    def chunks_of(
        self, source: Source, draws: Any, stats: Mapping[str, Any] | None = None, stem: str = "x"
    ) -> Iterator[Chunk]:
        """Read what a file was loaded into, as `wald_test` would. ``stem`` names a bare array."""
        is_array = isinstance(draws, np.ndarray) and not draws.dtype.names
        if is_array and named_rows(draws, self.options) is None:
            self.refuse_columns(source, "an array whose columns have no names")
        chunks = finished_chunks(draws, self.options, stats)
        if (first := next(chunks, None)) is None:
            raise source.error("there are no draws")
        values = first.values
        if isinstance(values, LazyDraws):
            shapes = values.shapes()
            spellings = None if not (first.names or any(shapes.values())) else first.names
            self.introduce(source, list(shapes), spellings=spellings)
        elif isinstance(values, Mapping):
            self.introduce(source, list(values), spellings=[])
        else:
            count = np.shape(values)[-1] if np.ndim(values) > first.layout.axes else 1
            name = functools.partial(self.names_for, source, count)
            self.introduce(source, name(), [_NO_NAMES], [name(), name(stem)])
        yield first
        yield from chunks

    def feed(self, source: Source, chunk: Chunk) -> None:
        if self.options.wants_log_likelihood and "log_likelihood" not in (chunk.stats or ()):
            raise source.error(
                "it has no log_likelihood group of ArviZ's; name the variable that holds the "
                'terms, as in log_likelihood="log_lik"'
            )
        with source.blamed():
            self.stream._feed_chunk(replace(chunk, chain=source.chain_name(chunk.chain)))
        keep_findings(self.stream, self.options.findings)


def _text_encoding(name: str) -> str:
    try:
        "".encode(name)  # unlike a lookup, this refuses codecs such as base64
    except LookupError:
        raise ValueError(
            f"unknown encoding {name!r}; try one such as cp1251 or shift_jis"
        ) from None
    return codecs.lookup(name).name


def _listing(names: list[str], most: int = 4) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest
