"""Recognise CODA, from JAGS and BUGS, and find the index that says where each variable is."""

from __future__ import annotations

import itertools
import re
from pathlib import Path
from typing import NamedTuple

from bwald_stream._files.source import Source

from .decoding import ENDINGS, uncompressed_name
from .lines import Line, read_blocks, read_rows
from .schema import SAMPLE_ROWS, WHITESPACE, Schema, is_integer

_ENTRY = re.compile(r"""\s*"?([^\W\d][^"]*?)"?[\s,;]+([0-9]+)[\s,;]+([0-9]+)[\s,;]*""")


class Span(NamedTuple):
    """A variable's rows in the chain file, counted from 0."""

    name: str
    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start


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


def _span(text: str) -> Span | None:
    match = _ENTRY.fullmatch(text)
    if match is None or not 0 < int(match[2]) <= int(match[3]):
        return None
    return Span(match[1], int(match[2]) - 1, int(match[3]))


def read_index(index: Source, encoding: str | None) -> list[Span]:
    spans: list[Span] = []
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
