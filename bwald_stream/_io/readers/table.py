"""Plain tables, GetDist's and Cobaya's among them.

What their columns are for is decided in `_draws`, as it is for frames.
"""

from __future__ import annotations

import itertools
import re
import shlex
from collections.abc import Generator, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bwald_stream._draws.columns import Findings, ReadOptions
from bwald_stream._draws.pivot import looks_long
from bwald_stream._draws.screens import tempered_complaint
from bwald_stream._draws.tables import DisorderError, Round, Table, whole_table
from bwald_stream._draws.weights import temperature
from bwald_stream._io.cells import Cells, TextRows
from bwald_stream._io.lines import Block, Blocks, joined, leave_out, read_rows, uncompressed_name
from bwald_stream._io.request import Request, RereadError
from bwald_stream._io.schema import WHITESPACE, Schema
from bwald_stream._io.source import Source
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .stan import END_OF_WARM_UP

_SUMMARY = re.compile(r"(?:mean|average|median|sum|total|sd|std|stdev|min|max|count)[.:]?", re.I)
_LONGEST_SUMMARY = 16  # rows
# A file of this size is read at once. A larger one is too, if its start must be rearranged.
_SMALL_BYTES, _MOST_BYTES_AT_ONCE = 1 << 22, 1 << 29

_NSAMPLE = re.compile(r'[\s"]*nsample *= *([0-9]+)')
_WRITES_AFRESH = re.compile(r'[\s"]*sampler *= *(?:multinest|polychord|pmc)\b')

# Cobaya writes this file itself, in one style, so a pattern spares its users a YAML library.
_SAMPLER = re.compile(r"^sampler:\n(?:[ \t].*\n|\n)*", re.MULTILINE)
_TEMPERATURE = re.compile(r"^ +temperature: *([0-9]+\.?[0-9]*)", re.MULTILINE)


def read_table(
    source: Source, schema: Schema, blocks: Blocks, request: Request, hints: list[str], seen: int
) -> Iterator[Round | None]:
    """Yield a table's chunks. The first ``seen`` blocks can be had without waiting."""
    cells = Cells(source, schema, schema.names or _name_columns(source, schema, request))
    if request.options.weighing:  # then all the rows are kept in any case
        whole = _last_dump(source, list(filter(None, blocks)))
        blocks, seen = iter(whole), len(whole)
    held = list(_checked(cells, itertools.islice(blocks, seen), has_rows=False))
    rest = _checked(cells, blocks, has_rows=bool(held))
    most_bytes = _MOST_BYTES_AT_ONCE if request.reads_tables_whole else _SMALL_BYTES
    is_whole = not source.is_growing and _gather(held, rest, most_bytes)
    first = cells.of(joined(list(filter(None, held))))
    if not len(first):
        raise source.error("there are no draws")
    if temperature(first) == 1:  # else the table's own columns tell of it
        _refuse_tempered_run(source)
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
    _check_columns(source, cells, table, request, hints)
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


def _last_dump(source: Source, blocks: list[Block]) -> list[Block]:
    """Keep only the last rows, if a closing comment counts them, as CosmoSIS's ``nsample`` does.

    Its nested samplers may write all their points afresh many times, and PMC each generation.
    """
    comments = [comment for block in blocks for comment in block.comments]
    numbers = np.concatenate([block.numbers for block in blocks])
    closing = (text for number, text in comments if number > numbers.max(initial=0))
    if counts := [int(found[1]) for found in map(_NSAMPLE.match, closing) if found]:
        last_dropped = numbers[: -counts[-1]].max(initial=0)
        return [block.after(last_dropped) for block in blocks]
    if any(_WRITES_AFRESH.match(text) for _, text in comments):
        source.note(
            "no nsample line closes it, so the run did not finish. Every row was read, which is "
            "wrong if CosmoSIS wrote its points more than once"
        )
    return blocks


def _afresh(request: Request) -> ReadOptions:
    """Leave no role from a file's start standing, should the file then be read whole."""
    return replace(request.options, findings=Findings(weights=request.options.findings.weights))


def _start(
    source: Source, first: TextRows, request: Request
) -> tuple[Table, Iterator[Round]] | None:
    """Begin to read a table block by block, or return None if all its rows are needed."""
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


def _check_columns(
    source: Source, cells: Cells, table: Table, request: Request, hints: list[str]
) -> None:
    columns, schema, hints = table.columns, cells.schema, list(hints)
    if schema.names is None:
        if (
            not (columns.weight or request.options.weighing)
            and cells.names[0] in columns.parameters
        ):
            _check_first_column(source, schema, cells.names[0], request)
        hints.append("The file has no header; --names can name its columns.")
    elif schema.last_header_line > 1:
        hints.append(f"The header was taken from line {schema.last_header_line}.")
    if columns.weight:
        hints.append(f"{columns.weight!r} was read as weights; --weights none undoes that.")
    request.introduce(source, columns.parameters, hints, table.spellings)


def _name_columns(source: Source, schema: Schema, request: Request) -> list[str]:
    if names := _getdist_names(source, schema.width, request):
        return names
    row_names = [""] * schema.has_row_names
    return row_names + request.names_for(source, schema.width - len(row_names))


# The chains of Cobaya and GetDist, and the files beside them that say what they hold.


def _refuse_tempered_run(source: Source) -> None:
    if path := _beside(source, ".updated.yaml") or _beside(source, ".input.yaml"):
        sampler = _SAMPLER.search(path.read_text("utf-8", "replace") + "\n")
        setting = sampler and _TEMPERATURE.search(sampler[0])
        if setting and float(setting[1]) != 1:
            raise source.error(
                tempered_complaint(path.name, setting[1], "sample with temperature: 1")
            )


def _getdist_names(source: Source, width: int, request: Request) -> list[str] | None:
    """Name the columns from the ``.paramnames`` file beside a GetDist chain, if there is one."""
    if (path := _beside(source, ".paramnames")) is None:
        return None
    rows = [row.text for row in read_rows(Source.finished(str(path)), request.encoding)]
    # A star marks a derived parameter, and a label in LaTeX follows.
    names = ["weight", "minuslogpost", *(row.split()[0].rstrip("*") for row in rows)]
    if len(names) != width:
        raise source.error(f"it has {width} columns, but {path} implies {len(names)}")
    return names


def _check_first_column(source: Source, schema: Schema, name: str, request: Request) -> None:
    """Speak up where the first column of a file without a header could be GetDist's weights."""
    is_getdist_shape = schema.delimiter in (WHITESPACE, "\t") and schema.width >= 3
    if not is_getdist_shape or schema.has_row_names or request.options.weights != "auto":
        return
    try:
        values, second = np.array([cells[:2] for cells in schema.sample], dtype=np.float64).T
    except ValueError:  # words or decimal commas, which GetDist does not write
        return
    if not np.isfinite(values).all() or (values < 0).any():
        return
    if _are_dead_points(values, second):
        raise source.error(
            "it begins with a nested sampler's weights and -2 log L; "
            + request.options.refusing(name)
        )
    remedy = f"pass --weights {shlex.quote(name)} if it does, or --weights none if not"
    if not (values % 1).any():
        if (np.diff(values) <= 0).any():  # else it counts iterations
            raise source.error(
                f"the first column may hold weights, as in GetDist's files; {remedy}"
            )
    elif request.options.names is None:
        source.note(f"the first column was not read as weights, but may hold them; {remedy}")


def _are_dead_points(weights: Floats, deviances: Floats) -> bool:
    """Tell whether the likelihood climbs from row to row, and the weight with it."""
    if len(weights) < thresholds.FEWEST_SHARES or not weights.all():
        return False
    rises = -np.diff(deviances) / 2
    gaps = np.abs(np.diff(np.log(weights)) - rises)
    return bool(
        np.mean(rises > 0) > thresholds.MOSTLY_RISING
        and np.median(gaps) < min(thresholds.SHRINKAGE, rises.sum() / 4)
    )


def _beside(source: Source, ending: str) -> Path | None:
    """Find a file that belongs to ``run.txt``, ``run_1.txt`` or ``run.1.txt``."""
    if source.path is None:
        return None
    stem = uncompressed_name(source.path.name).rpartition(".")[0]
    paths = (source.path.with_name(r + ending) for r in (stem, re.sub(r"[_.][0-9]+$", "", stem)))
    return next(filter(Path.is_file, paths), None)
