"""Plain tables. What their columns are for is decided in `_draws`, as it is for frames."""

from __future__ import annotations

import itertools
import re
from collections.abc import Generator, Iterator
from dataclasses import replace

from bwald_stream._draws.directions import Directions, Findings
from bwald_stream._draws.long import looks_long
from bwald_stream._draws.tables import DisorderError, Round, Table, whole_table
from bwald_stream._files.request import Request, RereadError
from bwald_stream._files.source import Source

from . import getdist
from .cells import Cells, TextRows
from .lines import Block, Blocks, joined, leave_out
from .schema import Schema
from .stan import END_OF_WARM_UP

_SUMMARY = re.compile(r"(?:mean|average|median|sum|total|sd|std|stdev|min|max|count)[.:]?", re.I)
_LONGEST_SUMMARY = 16  # rows
# A file of this size is read at once. A larger one is too, if its start must be rearranged.
_SMALL_BYTES, _MOST_BYTES_AT_ONCE = 1 << 22, 1 << 29


def read_table(
    source: Source, schema: Schema, blocks: Blocks, request: Request, hints: list[str], seen: int
) -> Iterator[Round | None]:
    """Yield a table's chunks. The first ``seen`` blocks can be had without waiting."""
    getdist.refuse_tempered(source)
    cells = Cells(source, schema, schema.names or _name_columns(source, schema, request))
    held = list(_checked(cells, itertools.islice(blocks, seen), has_rows=False))
    rest = _checked(cells, blocks, has_rows=bool(held))
    most_bytes = _MOST_BYTES_AT_ONCE if request.reads_tables_whole else _SMALL_BYTES
    is_whole = not source.is_growing and _gather(held, rest, most_bytes)
    first = cells.of(joined(list(filter(None, held))))
    if not len(first):
        raise source.error("there are no draws")
    started = None if is_whole else _start(source, first, request)
    if not (started or is_whole):
        if not _gather(held, rest, _MOST_BYTES_AT_ONCE):
            raise source.error(
                "its rows must be rearranged, which is done only up to 512 MB; save it with a "
                "row for each draw, in order, or as Parquet"
            )
        first = cells.of(joined(list(filter(None, held))))
    held.clear()
    table, rounds = started or whole_table(first, _afresh(request))
    _introduce(source, cells, table, request, hints)
    has_draws = yield from _any(rounds)
    for block in rest:
        if block is None:
            yield None
            continue
        rows = cells.of(block)
        try:
            rounds = table.rounds(rows)
        except DisorderError as disorder:
            raise RereadError(str(disorder.refusal)) from None
        except ValueError as refusal:  # a column belies the role that its first rows gave it
            raise RereadError(str(refusal)) from None
        has_draws |= yield from _any(rounds)
    if started:
        table.finish(first)
    if not has_draws:
        raise source.error("there are no draws: every row is warm-up, or has the weight 0")


def _afresh(request: Request) -> Directions:
    """Leave no verdict on a file's start standing, should the file then be read whole."""
    return replace(request.directions, findings=Findings())


def _start(
    source: Source, first: TextRows, request: Request
) -> tuple[Table, Iterator[Round]] | None:
    """Begin to read a table stretch by stretch, or return None if all its rows are needed."""
    table = Table(first, _afresh(request))
    try:
        if not (table.is_ensemble or looks_long(table.columns)):
            return table, table.rounds(first)
    except DisorderError as disorder:
        if source.is_growing:
            raise disorder.refusal from None
    if source.is_growing:
        raise source.error("a table with several rows for each step cannot be watched; use test")
    return None


def _gather(held: list[Block | None], rest: Blocks, most_bytes: int) -> bool:
    """Add blocks to ``held`` until they pass the size. Tell whether the file ended first."""
    size = sum(len(block.rows) for block in filter(None, held))
    for block in filter(None, rest):
        held.append(block)
        if (size := size + len(block.rows)) > most_bytes:
            return False
    return True


def _any(rounds: Iterator[Round]) -> Generator[Round, None, bool]:
    found = False
    for chunks in rounds:
        found = True
        yield chunks
    return found


def _checked(cells: Cells, blocks: Iterator[Block | None], *, has_rows: bool) -> Blocks:
    """Pass on the blocks that have rows, less a broken last line and less their comments."""
    source = cells.source
    for block in blocks:
        if block is None:
            yield None
            continue
        for number, text in block.comments:
            if text.startswith(END_OF_WARM_UP) and (has_rows or (block.numbers < number).any()):
                raise source.error("Stan's warm-up ends here, but its settings are missing", number)
        if block.is_unterminated and not cells.is_whole(block):
            leave_out(source, block)
        elif len(block):
            has_rows = True
            if not cells.names[0]:
                _refuse_summary(cells, block.part(max(len(block) - _LONGEST_SUMMARY, 0)))
            yield joined([block])


def _refuse_summary(cells: Cells, last: Block) -> None:
    """Look among the last row names for the totals that a spreadsheet puts under its data."""
    labels, owners = cells.of(last).labels("")
    for number, owner in zip(last.numbers.tolist(), owners, strict=True):
        if _SUMMARY.fullmatch(str(labels[owner])):
            raise cells.source.error(f"the row {labels[owner]!r} is a summary, not a draw", number)


def _introduce(
    source: Source, cells: Cells, table: Table, request: Request, hints: list[str]
) -> None:
    columns, schema, hints = table.columns, cells.schema, list(hints)
    if schema.names is None:
        if not columns.weight and cells.names[0] in columns.parameters:
            getdist.question_first_column(source, schema, cells.names[0], request)
        hints.append("The file has no header; --names can name its columns.")
    elif schema.last_header_line > 1:
        hints.append(f"The header was taken from line {schema.last_header_line}.")
    if columns.weight:
        hints.append(f"{columns.weight!r} was read as weights; --weights none undoes that.")
    request.introduce(source, columns.parameters, hints, table.spellings)


def _name_columns(source: Source, schema: Schema, request: Request) -> list[str]:
    if names := getdist.getdist_names(source, schema.width, request):
        return names
    row_names = [""] * schema.has_row_names
    return row_names + request.names_for(source, schema.width - len(row_names))
