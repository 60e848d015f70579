"""CODA, from JAGS and BUGS: an index, and chains that list one variable after another."""

from __future__ import annotations

import itertools
import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from bwald_stream._draws.chunk import Chunk
from bwald_stream._draws.rows import RowDraws, Rows
from bwald_stream._draws.tables import Round
from bwald_stream._io.cells import Cells
from bwald_stream._io.lines import ENDINGS, Blocks, Line, read_blocks, read_rows, uncompressed_name
from bwald_stream._io.request import NUMBERS_IN_CHUNK, Request
from bwald_stream._io.schema import SAMPLE_ROWS, WHITESPACE, Schema, is_integer
from bwald_stream._io.source import Source
from bwald_stream._support.jit import Floats, Integers

_ENTRY = re.compile(r"""\s*"?([^\W\d][^"]*?)"?[\s,;]+([0-9]+)[\s,;]+([0-9]+)[\s,;]*""")

_ITERATION = "the iteration"
_ROW_BYTES = 16
_FEWEST_DRAWS_IN_CHUNK = 1 << 12


def read_coda(
    source: Source, index: Path, schema: Schema, blocks: Blocks, request: Request
) -> Iterator[Round]:
    """Yield the draws, once the whole file has been read."""
    if source.is_growing:
        raise source.error("a CODA file lists one variable after another, so it cannot be watched")
    request.refuse_columns(source, "a CODA file")
    spans = _read_index(Source.finished(str(index)), request.encoding)
    names = [span.name for span in spans]
    request.introduce(source, list(dict.fromkeys(names)), [f"The index is {index}."])
    named = set(request.options.named(names))
    for name, count in Counter(names).items():
        if count > 1 and (name in named or not named):
            raise source.error(f"{count} variables are called {name!r}")
    leader = next((span for span in spans if span.name in named), spans[0])
    # A draw's values lie far apart, so they wait on disk rather than in memory.
    with tempfile.TemporaryFile() as file:
        spool = _Spool(source, index, file, spans, leader)
        spool.fill(schema, blocks)
        shapes = dict.fromkeys(names, ())
        size = max(NUMBERS_IN_CHUNK // len(named or names), _FEWEST_DRAWS_IN_CHUNK)
        for start in range(0, leader.length, size):
            rows = _CodaRows(spool, start, min(size, leader.length - start))
            yield [Chunk(RowDraws(rows, None, shapes, shapes), chain="")]


def has_chain_shape(schema: Schema) -> bool:
    """Tell whether the rows are an iteration and a value, with no header."""
    if schema.names is not None or schema.has_row_names or schema.width != 2:
        return False
    first = [cells[0] for cells in schema.sample[:3]]
    return all(map(is_integer, first)) and sorted(set(first), key=int) == first


def has_index_shape(rows: list[Line]) -> bool:
    spans = [_span(row.text) for row in rows]
    ends = [0, *(span.stop for span in spans if span)]
    return [span and span.start for span in spans] == ends[:-1]


def is_index(path: Path) -> bool:
    blocks = filter(None, read_blocks(Source.finished(str(path)), None))
    return any(
        has_index_shape(block.first_rows(SAMPLE_ROWS)) for block in itertools.islice(blocks, 1)
    )


def index_paths(chain: Path) -> list[Path]:
    """List where JAGS, OpenBUGS, WinBUGS and their R interfaces put a chain's index."""
    plain = Path(uncompressed_name(chain.name))
    if plain.suffix.lower() == ".ind":
        return []
    unnumbered = re.sub(r"[-_.]?[0-9]+$", "", plain.stem)
    stem, count = re.subn("(?i)chain(?!.*chain)", "index", unnumbered)
    names = [
        f"{stem}{'' if count else 'index'}{plain.suffix}",
        f"{plain.stem}.ind",
        f"{unnumbered}.ind",
    ]
    return [chain.parent / f"{name}{ending}" for name in names for ending in ("", *ENDINGS)]


def find_index(chain: Path) -> Path | None:
    """Find the index by name alone: another run's could fit, and would mislabel the draws."""
    beside = {path.name.lower(): path for path in sorted(chain.parent.iterdir())}
    for expected in index_paths(chain):
        if found := expected if expected.is_file() else beside.get(expected.name.lower()):
            return found
    return None


def refuse_without_index(source: Source, schema: Schema) -> None:
    """Refuse what may be CODA, since as a table its variables would run together."""
    if schema.delimiter in (WHITESPACE, "\t"):
        paths = index_paths(source.path) if source.path else []
        example = f"such as {paths[0].name} " if paths else ""
        raise source.error(
            f"this looks like a CODA chain, but no index {example}is beside it; "
            "if it is a plain table, name its two columns with --names"
        )


class _Span(NamedTuple):
    """A variable's rows in the chain file, counted from 0."""

    name: str
    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start


def _span(text: str) -> _Span | None:
    match = _ENTRY.fullmatch(text)
    if match is None or not 0 < int(match[2]) <= int(match[3]):
        return None
    return _Span(match[1], int(match[2]) - 1, int(match[3]))


def _read_index(index: Source, encoding: str | None) -> list[_Span]:
    spans: list[_Span] = []
    for number, text in read_rows(index, encoding):
        if (span := _span(text)) is None:
            raise index.error("expected a CODA index's name, first row and last row", number)
        spans.append(span)
    spans.sort(key=lambda span: span.start)
    if not spans:
        raise index.error("the CODA index is empty")
    for earlier, later in itertools.pairwise(spans):
        if later.start < earlier.stop:
            raise index.error(f"the rows of {earlier.name!r} and {later.name!r} overlap")
    return spans


class _Spool:
    """Every row's iteration and value, on disk. The draws are at the iterations of ``leader``.

    Attributes
    ----------
    faults : dict
        For a variable with a value that is no number, what to raise if it is tested.
    """

    def __init__(
        self, source: Source, index: Path, file: IO[bytes], spans: list[_Span], leader: _Span
    ) -> None:
        self.source, self.index, self.leader = source, index, leader
        self.spans = {span.name: span for span in spans}
        self.faults: dict[str, ValueError] = {}
        self._file = file

    def fill(self, schema: Schema, blocks: Blocks) -> None:
        seen = 0
        cells = Cells(self.source, schema, [_ITERATION, "the value"])
        spans = list(self.spans.values())
        starts = np.array([span.start for span in spans])
        for block in filter(None, blocks):
            rows = cells.of(block)
            iterations = rows.cells(_ITERATION)
            try:
                values = rows.cells("the value")
            except ValueError:
                values = np.full(len(block), np.nan)
                for span in (spans[i] for i in np.flatnonzero(starts < seen + len(block))):
                    own = slice(max(span.start - seen, 0), max(span.stop - seen, 0))
                    if span.stop > seen and span.name not in self.faults:
                        part = Cells(self.source, schema, [_ITERATION, span.name])
                        try:
                            values[own] = part.of(block.part(own.start, own.stop)).cells(span.name)
                        except ValueError as fault:
                            self.faults[span.name] = fault
            self._file.write(np.column_stack([iterations, values]).tobytes())
            seen += len(block)
        if seen != (expected := max(span.stop for span in spans)):
            raise self.source.error(
                f"it has {seen:,} rows, but its index {self.index} lists {expected:,}"
            )

    def read(self, span: _Span, start: int, count: int) -> Floats:
        self._file.seek((span.start + start) * _ROW_BYTES)
        return np.frombuffer(self._file.read(count * _ROW_BYTES)).reshape(count, 2)


class _CodaRows(Rows):
    """Some draws. A variable that was monitored at other iterations cannot be among them."""

    def __init__(self, spool: _Spool, start: int, count: int) -> None:
        self.names = list(spool.spans)
        self._spool, self._start, self._count = spool, start, count
        before = min(start, 1)
        iterations = spool.read(spool.leader, start - before, count + before)[:, 0]
        if (np.diff(iterations) <= 0).any():
            raise spool.source.error(
                f"the iterations of {spool.leader.name!r} start again, "
                f"so {spool.index} is not its index"
            )
        self._iterations = iterations[before:]

    def __len__(self) -> int:
        return self._count

    def cells(self, name: str, rows: Integers | None = None) -> Floats:
        if name in self._spool.faults:
            raise self._spool.faults[name]
        if (values := self._paired(name)) is None:
            raise self._spool.source.error(
                f"{self._spool.leader.name!r} and {name!r} were monitored at different "
                "iterations, so their values cannot be paired into draws"
            )
        return values if rows is None else values[rows]

    def numbers(self, names: Sequence[str], rows: Integers | None = None) -> dict[str, Floats]:
        found = {}
        for name in names:
            values = np.full(self._count, np.nan) if (own := self._paired(name)) is None else own
            found[name] = values if rows is None else values[rows]
        return found

    def _paired(self, name: str) -> Floats | None:
        spool, span = self._spool, self._spool.spans[name]
        if span.length != spool.leader.length:
            return None
        iterations, values = spool.read(span, self._start, self._count).T
        return values if np.array_equal(iterations, self._iterations) else None
