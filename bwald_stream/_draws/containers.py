"""Turn the containers that people keep draws in into chunks.

`fed_chunks` serves a stream's methods, whose layout is known. `finished_chunks` serves a finished
run, whose leading axes must be worked out. Both hand tables on to `frames`, and screen the rest.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .batch import as_mapping
from .chunk import Chunk, Layout, LazyDraws, Spelling
from .columns import NO_STREAM, ReadOptions
from .datasets import arviz_chunks, is_xarray
from .floats import as_floats
from .frames import as_rows, is_frame, named_rows, table_chunks
from .rows import RowDraws, Rows
from .screens import (
    SHARES,
    Ascent,
    holds_shares,
    is_weight,
    refuse_dead_points,
    screen_weights,
)
from .stats import screened
from .tables import GivenStats, by_row
from .walkers import (
    COLUMNS_JUDGED,
    ROWS_JUDGED,
    are_steps,
    count_walkers,
    flat_complaint,
    may_be_flattened,
)
from .weights import WEIGHTS, stat_name, unpacked

# A list of mappings may be so many chains, or more, only if it says so.
_MANY_MAPPINGS = 65
_FEWEST_DRAWS = 100  # a shorter chain is too short to test
_CLEAR_RATIO = 4
_CHAINS_JUDGED, _DRAWS_JUDGED = 64, 512


def fed_chunks(given: Chunk, options: ReadOptions) -> Sequence[Chunk]:
    """Return what a call to ``update``, ``extend`` or their ensemble forms stands for.

    To keep later calls quick, only draws that come without a layout are searched for walkers.
    """
    values, findings = given.values, options.findings
    is_first = options.layout is None
    if given.stats is not None:
        given.stats = screened(given.stats, given.layout, options)
    if given.layout is Layout.DRAWS:
        if own := unpacked(values):
            values, weighing, _ = own
            if not isinstance(values, Rows):  # only a table's rows can repeat
                raise ValueError(NO_STREAM)
            options = replace(options, weights=weighing.name)
        if (rows := as_rows(values)) is not None:
            chunks = table_chunks(rows, options, given.stats) if len(rows) else ()
            return [replace(chunk, chain=given.chain) for chunk in chunks]
        if rows := named_rows(values, options):
            return [_chosen_rows(c, given, rows) for c in table_chunks(rows, options, given.stats)]
    elif is_frame(values) and not hasattr(values, "iloc") and (rows := as_rows(values)):
        given = replace(given, values={name: rows.cells(name) for name in rows.names})
    if is_first or findings.weights:
        _vet_weights(given, options)
    if is_first and given.layout is Layout.DRAWS:
        refuse_false_chain(values, options)
    return [given]


def _chosen_rows(chunk: Chunk, given: Chunk, rows: Rows) -> Chunk:
    """Return the rows that a table has chosen, in the form that functions and gradients expect."""
    values = chunk.values
    if isinstance(values, RowDraws) and values.rows is rows:
        values = given.values if values.index is None else given.values[values.index]
    return replace(chunk, values=values, chain=given.chain, names=())


def finished_chunks(draws: Any, options: ReadOptions, stats: GivenStats = None) -> Iterator[Chunk]:
    """Yield all the chains of a finished run. A lone chain or ensemble is called ``""``."""
    for given in _finished_chunks(draws, options, stats):
        chunk = given
        if not isinstance(given.values, LazyDraws):  # whose readers have looked
            chunk = _with_named_weights(given, options)
            _vet_weights(chunk, options)
        yield replace(chunk, stats=screened(chunk.stats, chunk.layout, options))


def _with_named_weights(chunk: Chunk, options: ReadOptions) -> Chunk:
    """Move the variable that holds the weights to the ``stats``, in draws that are no table."""
    weighing, values = options.weighing, chunk.values
    name = weighing.name if weighing else options.weight_column
    if not name or WEIGHTS in (chunk.stats or ()):
        return chunk
    if not (found := _variables(chunk, options.names or (), lambda key: key == name)):
        raise ValueError(f"there is no variable {name!r} to take the weights from")
    if not weighing:  # only a table's rows can repeat
        raise ValueError(options.refusing(name))
    if isinstance(values, Mapping):
        values = {key: values[key] for key in values if key != name}
    elif isinstance(values, list | tuple) and isinstance(values[0], Mapping):
        values = [{key: draw[key] for key in draw if key != name} for draw in values]
    return replace(chunk, values=values, stats={**(chunk.stats or {}), WEIGHTS: found[name]})


def _vet_weights(chunk: Chunk, options: ReadOptions) -> None:
    """Look at whatever is named like weights, in draws that are no table."""
    if not options.looks_for_weights:
        return
    used = (chunk.stats or {}).get(WEIGHTS) if options.weighing else None
    for name, column in _variables(chunk, options.names or (), is_weight).items():
        try:
            values = as_floats(column, reads_text=True)
        except (TypeError, ValueError):  # an untested value may be anything
            continue
        is_untested = values.ndim == chunk.layout.axes and name not in options.named([name])
        if is_untested and (complaint := screen_weights(name, values, options, used)):
            raise ValueError(f"{complaint}; {options.if_not_weights}")


def _variables(
    chunk: Chunk, names: Sequence[str], is_wanted: Callable[[str], bool]
) -> dict[str, Any]:
    values = chunk.values
    if isinstance(values, list | tuple) and values and isinstance(values[0], Mapping):
        draws = [draw for draw in values if isinstance(draw, Mapping)]
        return {n: [draw.get(n) for draw in draws] for n in filter(is_wanted, draws[0])}
    if (variables := as_mapping(values, chunk.layout)) is not None:
        return {name: variables[name] for name in filter(is_wanted, variables)}
    if not (found := list(filter(is_wanted, names))):
        return {}
    try:
        array = np.asanyarray(values)
    except ValueError:  # the stream says which row is ragged
        return {}
    fits = array.shape[-1:] == (len(names),)
    return {name: array[..., names.index(name)] for name in found} if fits else {}


def _finished_chunks(draws: Any, options: ReadOptions, stats: GivenStats) -> Iterator[Chunk]:
    if options.layout == "draws-chains" and not is_xarray(draws):  # which names its axes
        draws, stats = _chains_first(draws, "the draws"), stats and _chains_first(stats, "stats")
        yield from _finished_chunks(draws, replace(options, layout="chains"), stats)
    elif not is_frame(draws) and hasattr(draws, "get_chain"):
        chunk = stored_chunk(draws)
        yield replace(chunk, chain="", stats={**(chunk.stats or {}), **(stats or {})})
    elif is_xarray(draws):
        if stats is not None and stats.keys() != {WEIGHTS}:
            raise ValueError("ArviZ data bring their own stats, in the sample_stats group")
        yield from arviz_chunks(draws, options)
    elif (not _has_own_axes(draws, options) and (rows := as_rows(draws)) is not None) or (
        rows := named_rows(draws, options)
    ) is not None:
        yield from table_chunks(rows, options, stats)
    elif options.layout == "ensemble":
        yield ensemble_chunk(draws, stats)
    elif (chains := chains_of(draws, options)) is None:
        refuse_false_chain(draws, options)
        yield Chunk(draws, chain="", stats=stats)
    else:
        each = zip(chains, stats_by_chain(stats, len(chains)), strict=True)
        for number, (chain, own) in enumerate(each):
            if (rows := as_rows(chain)) is None:
                _refuse_dead_points_in(chain, options)
                yield Chunk(chain, chain=number, stats=own)
                continue
            for chunk in table_chunks(rows, options, own):
                name = number if chunk.chain == "" else f"{number}:{chunk.chain}"
                yield replace(chunk, chain=name)


def _chains_first(values: Any, name: str) -> Any:
    """Swap the first two axes of an array, or of each of a mapping's."""
    if isinstance(values, Mapping):
        return {key: _chains_first(value, repr(key)) for key, value in values.items()}
    if is_frame(values) or (array := np.asanyarray(values)).ndim < 2:
        raise ValueError(f'layout="draws-chains" needs {name} as (draws, chains, ...) in an array')
    return array.swapaxes(0, 1)


def _has_own_axes(draws: Any, options: ReadOptions) -> bool:
    """Tell whether a layout describes a mapping's arrays, which then are no table's columns."""
    is_declared = isinstance(draws, dict) and options.layout in ("chains", "ensemble")
    return is_declared and any(getattr(value, "ndim", 0) > 1 for value in draws.values())


def chains_of(draws: Any, options: ReadOptions) -> Sequence[Any] | None:
    """Return each chain, or None if ``draws`` is a single one."""
    layout = options.layout
    if layout == "draws":
        return None
    if isinstance(draws, Mapping):
        return _chains_of_mapping(draws, layout)
    is_list = isinstance(draws, list | tuple) and len(draws) > 0
    if layout == "chains" or (is_list and isinstance(draws[0], Rows)):
        return list(draws)
    if is_list and isinstance(draws[0], Mapping):
        return draws if _are_chains(draws, options) else None
    if _axes(draws[0]) != 2 if is_list else _axes(draws) != 3:
        return None
    if len(draws) > max(map(len, draws), default=0):
        raise ValueError(
            f"three axes mean (chains, draws, parameters), but that gives {len(draws):,} chains "
            f"of {len(draws[0]):,} draws. For emcee's (steps, walkers, parameters) pass "
            'layout="ensemble"; for (draws, chains, parameters), layout="draws-chains"; for so '
            'many short chains, layout="chains"'
        )
    _refuse_steps(draws)
    return list(draws)


def stats_by_chain(stats: GivenStats, count: int) -> list[GivenStats]:
    """Split statistics whose first axis counts chains."""
    if stats is None:
        return [None] * count
    for name, values in stats.items():
        if not callable(values) and (not hasattr(values, "__len__") or len(values) != count):
            raise ValueError(f"{stat_name(name)} must have the draws' axes: first {count:,} chains")
    return [{n: v if callable(v) else v[c] for n, v in stats.items()} for c in range(count)]


def ensemble_chunk(draws: Any, stats: GivenStats) -> Chunk:
    """Take (steps, walkers, ...), or the same flattened if the walkers show in it."""
    flat = _as_matrix(draws)
    is_flat = isinstance(flat, np.ndarray) and flat.ndim in (1, 2)
    if is_flat and (count := count_walkers(_columns(flat))):
        if len(draws) % count:
            raise ValueError(
                f"{count:,} walkers take turns in these rows, but {len(draws):,} rows are not "
                "whole steps of them; pass the array unflattened, as (steps, walkers, parameters)"
            )
        stats = {
            name: v if callable(v) else v.reshape(-1, count, *v.shape[1:])
            for name, v in by_row(stats, len(draws)).items()
        }
        draws = flat.reshape(-1, count, *flat.shape[1:])
    return Chunk(draws, Layout.STEPS_OF_WALKERS, "", stats)


def refuse_false_chain(draws: Any, options: ReadOptions) -> None:
    """Refuse a flattened ensemble, or weighted samples, given as one chain."""
    draws = _as_matrix(draws) if options.is_finished else draws
    if not (columns := _columns(draws)):
        return
    is_array = isinstance(draws, np.ndarray)
    is_matrix = is_array and draws.ndim == 2 and len(columns) > 1
    if (
        is_matrix
        and options.weights == "auto"
        and not options.weighing
        and holds_shares(draws[:, 0])
    ):
        names = options.names or [f"x[{position}]" for position in range(draws.shape[1])]
        if names[0] not in options.named(names):
            raise ValueError(
                f"the first column {SHARES}; give it to wald_test as weights=, and the "
                "parameters' columns as the draws"
            )
    _refuse_dead_points_in(draws, options)
    # The screen keeps `extend` quick, at the price of missing some thinned ensembles.
    is_suspect = options.is_finished or any(map(may_be_flattened, columns[:2]))
    if options.layout is None and is_suspect and (count := count_walkers(columns)):
        must_reshape = options.is_finished and not is_array
        remedy = f". Reshape each value to (steps, {count}, ...) first" * must_reshape
        raise ValueError(flat_complaint(count, options) + remedy)


def _refuse_dead_points_in(draws: Any, options: ReadOptions) -> None:
    if not options.weighing:
        refuse_dead_points(_series(draws, options))


def _series(draws: Any, options: ReadOptions) -> dict[str, Floats]:
    """Return the columns that could be a nested sampler's log-likelihood."""
    if isinstance(draws, dict):
        arrays = {str(name): v for name, v in draws.items() if isinstance(v, np.ndarray)}
        return {name: v for name, v in arrays.items() if v.ndim == 1 and v.dtype.kind == "f"}
    if not (isinstance(draws, np.ndarray) and draws.ndim == 2 and draws.dtype.kind == "f"):
        return {}
    if len(names := options.names or ()) == (size := draws.shape[1]):
        return {name: draws[:, names.index(name)] for name in Ascent(names).names}
    return {f"x[{i}]": draws[:, i] for i in (0, 1, size - 3, size - 2, size - 1) if 0 <= i < size}


def _as_matrix(draws: Any) -> Any:
    """Return a list of floats, or of rows of them, as an array, and anything else as it is."""
    if isinstance(draws, list) and draws and type(draws[0]) in (float, list, tuple, np.ndarray):
        with contextlib.suppress(ValueError):  # the stream says which row is ragged
            if np.ndim(draws[0]) < 2 and (matrix := np.array(draws)).dtype.kind == "f":
                return matrix
    return draws


def _columns(draws: Any) -> list[Floats]:
    """Return the last draws of the first few parameters, if they are many and are floats."""
    columns: list[Floats] = []
    for array in _arrays(draws):
        if array.dtype.kind == "f" and array.ndim in (1, 2) and len(array) >= thresholds.FLAT_ROWS:
            recent = np.asarray(array[-ROWS_JUDGED:])
            columns += [recent] if array.ndim == 1 else list(recent.T[:COLUMNS_JUDGED])
        if len(columns) >= COLUMNS_JUDGED:
            break
    return columns[:COLUMNS_JUDGED]


def _arrays(draws: Any) -> Iterator[Any]:
    if isinstance(draws, np.ndarray):
        yield from (draws[field] for field in draws.dtype.names) if draws.dtype.names else [draws]
    elif isinstance(draws, dict):
        yield from (value for value in draws.values() if isinstance(value, np.ndarray))


def _refuse_steps(chains: Any) -> None:
    recent = chains[-_CHAINS_JUDGED:]
    if not all(isinstance(chain, np.ndarray) and chain.dtype.kind == "f" for chain in recent):
        return
    if len({chain.shape for chain in recent}) != 1:
        return
    corner = np.array([chain[-_DRAWS_JUDGED:, :COLUMNS_JUDGED] for chain in recent])
    if are_steps(list(np.moveaxis(corner, -1, 0))):
        raise ValueError(
            f"three axes mean (chains, draws, parameters), but each of these {len(chains):,} "
            "chains follows on from the one before, as the steps of an ensemble do. For emcee's "
            '(steps, walkers, parameters) pass layout="ensemble"; for (draws, chains, parameters), '
            'layout="draws-chains"; if they are chains after all, '
            'layout="chains"'
        )


def _axes(draws: Any) -> int:
    return len(draws.shape) if hasattr(draws, "shape") else np.ndim(draws)


def _are_chains(mappings: Sequence[Any], options: ReadOptions) -> bool:
    """Tell one mapping for each chain from one for each draw, or refuse if both make sense."""
    lengths = set()
    for mapping in mappings:
        own = set(map(_length, mapping.values())) if isinstance(mapping, Mapping) else set()
        if len(own) != 1 or own == {0}:
            return False
        lengths |= own
    if len(lengths) > 1:
        return True
    count, length = len(mappings), lengths.pop()
    vectors = [str(name) for name, value in mappings[0].items() if np.ndim(value) == 1]
    elements = [f"{name}[{place}]" for name in vectors for place in range(length)]
    could_be_draws, could_be_chains = count >= _MANY_MAPPINGS, length >= _FEWEST_DRAWS
    if could_be_draws != could_be_chains:
        return could_be_chains
    if not could_be_draws and max(count, length) >= _CLEAR_RATIO * min(count, length):
        return length > count
    if elements and not options.named(vectors) and options.named(elements):
        return False  # the hypothesis picks an element of what would be a scalar
    raise ValueError(
        f"these {count:,} mappings hold arrays of length {length:,}, so each may be a chain of "
        f'{length:,} draws or one draw of vectors; pass layout="chains" or layout="draws"'
    )


def _length(value: Any) -> int:
    if isinstance(value, list | tuple):
        return len(value)
    return next(iter(getattr(value, "shape", ())), 0)


def _chains_of_mapping(draws: Mapping[str, Any], layout: str | None) -> list[Any] | None:
    if layout == "chains":
        for name, value in draws.items():
            if not isinstance(value, list | tuple) and not np.ndim(value):
                raise ValueError(f"{name!r} is one value; expected (chains, draws, ...)")
        counts = {len(value) for value in draws.values()}
        if len(counts) != 1:
            raise ValueError(f"the values disagree on the number of chains: {sorted(counts)}")
        return [{name: value[c] for name, value in draws.items()} for c in range(counts.pop())]
    leading: set[tuple[int, ...]] = {getattr(value, "shape", ())[:2] for value in draws.values()}
    if len(leading) == 1 and len(shape := leading.pop()) == 2 and shape[0] < shape[1]:
        raise ValueError(
            f"the first axis of a mapping's values counts draws, but all begin with {shape}. "
            'For (chains, draws, ...) pass layout="chains"; for so few draws, layout="draws"'
        )
    return None


def stored_chunk(sampler: Any) -> Chunk:
    """Return what an emcee or zeus sampler, or its backend, holds."""
    if not getattr(sampler, "iteration", 0):
        raise ValueError("the sampler has stored no steps; run it with store=True")
    stats = {"lp": sampler.get_log_prob()} if hasattr(sampler, "get_log_prob") else None
    return Chunk(sampler.get_chain(), Layout.STEPS_OF_WALKERS, 0, stats, ensemble_names(sampler))


def ensemble_names(sampler: Any) -> list[Spelling]:
    """Spell out ``parameter_names``, which maps each name to a position or a list of them."""
    given = getattr(sampler, "parameter_names", None)
    if given is None:
        return []
    positional = [f"x[{position}]" for position in range(sampler.ndim)]
    names = list(positional)
    for name, positions in given.items():
        if np.ndim(positions) == 0:
            names[positions] = name
        else:
            for element, position in enumerate(positions):
                names[position] = f"{name}[{element}]"
    return [names, positional]
