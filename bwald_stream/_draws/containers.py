"""Turn the containers that people keep draws in into chunks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import arrays, weights
from .arrays import stored_chunk
from .batch import as_mapping
from .chunk import Chunk, Layout, LazyDraws
from .columns import Directions
from .datasets import arviz_chunks, is_xarray
from .frames import as_rows, is_frame, named_rows, table_chunks
from .rows import RowDraws, Rows, loose_numbers
from .stats import screened
from .tables import GivenStats


def fed_chunks(given: Chunk, directions: Directions) -> Sequence[Chunk]:
    """Return what a call to ``update``, ``extend`` or their ensemble forms stands for.

    To keep later calls quick, only draws that come without a layout are searched for walkers.
    """
    values, findings = given.values, directions.findings
    is_first = directions.layout is None
    if given.stats is not None:
        given.stats = screened(given.stats, given.layout, findings)
    if given.layout is Layout.DRAWS:
        if (rows := as_rows(values)) is not None:
            chunks = table_chunks(rows, directions, given.stats) if len(rows) else ()
            return [replace(chunk, chain=given.chain) for chunk in chunks]
        if rows := named_rows(values, directions):
            return [_as_matrix(c, given, rows) for c in table_chunks(rows, directions, given.stats)]
    elif is_frame(values) and not hasattr(values, "iloc") and (rows := as_rows(values)):
        given = replace(given, values={name: rows.cells(name) for name in rows.names})
    if is_first or findings.weights:
        _vet_weights(given, directions)
    if is_first and given.layout is Layout.DRAWS:
        arrays.refuse_false_chain(values, directions)
    return [given]


def _as_matrix(chunk: Chunk, given: Chunk, rows: Rows) -> Chunk:
    """Return the rows that a table has chosen, in the form that functions and gradients expect."""
    values = chunk.values
    if isinstance(values, RowDraws) and values.rows is rows:
        values = given.values if values.index is None else given.values[values.index]
    return replace(chunk, values=values, chain=given.chain, names=())


def finished_chunks(
    draws: Any, directions: Directions, stats: GivenStats = None
) -> Iterator[Chunk]:
    """Yield all the chains of a finished run. A lone chain or ensemble is called ``""``."""
    for chunk in _finished_chunks(draws, directions, stats):
        if not isinstance(chunk.values, LazyDraws):  # whose readers have looked
            _vet_weights(chunk, directions)
        yield replace(chunk, stats=screened(chunk.stats, chunk.layout, directions.findings))


def _vet_weights(chunk: Chunk, directions: Directions) -> None:
    """Look at whatever is named like weights, in draws that are no table."""
    if directions.weights != "auto":
        return
    for name, column in _named_like_weights(chunk, directions.names or ()).items():
        try:
            values = loose_numbers(column)
        except (TypeError, ValueError):  # an untested value may be anything
            continue
        is_untested = values.ndim == chunk.layout.axes and name not in directions.named([name])
        if is_untested and (complaint := weights.vet(name, values, directions)):
            raise ValueError(f"{complaint}; {directions.if_not_weights}")


def _named_like_weights(chunk: Chunk, names: Sequence[str]) -> dict[str, Any]:
    values = chunk.values
    if isinstance(values, list | tuple) and values and isinstance(values[0], Mapping):
        draws = [draw for draw in values if isinstance(draw, Mapping)]
        return {n: [draw.get(n) for draw in draws] for n in filter(weights.is_weight, draws[0])}
    if (variables := as_mapping(values, chunk.layout)) is not None:
        return {name: variables[name] for name in filter(weights.is_weight, variables)}
    if not (found := list(filter(weights.is_weight, names))):
        return {}
    try:
        array = np.asanyarray(values)
    except ValueError:  # the stream says which row is ragged
        return {}
    fits = array.shape[-1:] == (len(names),)
    return {name: array[..., names.index(name)] for name in found} if fits else {}


def _finished_chunks(draws: Any, directions: Directions, stats: GivenStats) -> Iterator[Chunk]:
    if not is_frame(draws) and hasattr(draws, "get_chain"):
        chunk = stored_chunk(draws)
        yield replace(chunk, chain="", stats={**(chunk.stats or {}), **(stats or {})})
    elif is_xarray(draws):
        if stats is not None:
            raise ValueError("ArviZ data bring their own stats, in the sample_stats group")
        yield from arviz_chunks(draws, directions)
    elif (not _has_own_axes(draws, directions) and (rows := as_rows(draws)) is not None) or (
        rows := named_rows(draws, directions)
    ) is not None:
        yield from table_chunks(rows, directions, stats)
    elif directions.layout == "ensemble":
        yield arrays.ensemble_chunk(draws, stats)
    elif (chains := arrays.chains_of(draws, directions)) is None:
        arrays.refuse_false_chain(draws, directions)
        yield Chunk(draws, chain="", stats=stats)
    else:
        each = zip(chains, arrays.stats_by_chain(stats, len(chains)), strict=True)
        for number, (chain, own) in enumerate(each):
            if (rows := as_rows(chain)) is None:
                arrays.refuse_dead_points(chain, directions)
                yield Chunk(chain, chain=number, stats=own)
                continue
            for chunk in table_chunks(rows, directions, own):
                name = number if chunk.chain == "" else f"{number}:{chunk.chain}"
                yield replace(chunk, chain=name)


def _has_own_axes(draws: Any, directions: Directions) -> bool:
    """Tell whether a layout describes a mapping's arrays, which then are no table's columns."""
    is_declared = isinstance(draws, dict) and directions.layout in ("chains", "ensemble")
    return is_declared and any(getattr(value, "ndim", 0) > 1 for value in draws.values())
