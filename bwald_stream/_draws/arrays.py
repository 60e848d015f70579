"""Finished draws in arrays, lists, mappings and ensemble samplers."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bwald_stream._support.jit import Floats

from . import walkers, weights
from .chunk import Chunk, Layout, Spelling
from .columns import Directions
from .tables import GivenStats, by_row

# Finished draws in arrays, lists and mappings, whose leading axes must be worked out.

# A list of mappings may be so many chains, or more, only if it says so.
_MANY_MAPPINGS = 65
_FEWEST_DRAWS = 100  # a shorter chain is too short to test
_CLEAR_RATIO = 4
_CHAINS_JUDGED, _DRAWS_JUDGED = 64, 512


def chains_of(draws: Any, directions: Directions) -> Sequence[Any] | None:
    """Return each chain, or None if ``draws`` is a single one."""
    layout = directions.layout
    if layout == "draws":
        return None
    if isinstance(draws, Mapping):
        return _chains_of_mapping(draws, layout)
    if layout == "chains":
        return list(draws)
    is_list = isinstance(draws, list | tuple) and len(draws) > 0
    if is_list and isinstance(draws[0], Mapping):
        return draws if _are_chains(draws, directions) else None
    if _axes(draws[0]) != 2 if is_list else _axes(draws) != 3:
        return None
    if len(draws) > max(map(len, draws), default=0):
        raise ValueError(
            f"three axes mean (chains, draws, parameters), but that gives {len(draws):,} chains "
            f"of {len(draws[0]):,} draws. For emcee's (steps, walkers, parameters) pass "
            'layout="ensemble"; for so many short chains, layout="chains"'
        )
    _refuse_steps(draws)
    return list(draws)


def stats_by_chain(stats: GivenStats, count: int) -> list[GivenStats]:
    """Split statistics whose first axis counts chains."""
    if stats is None:
        return [None] * count
    for name, values in stats.items():
        if not callable(values) and (not hasattr(values, "__len__") or len(values) != count):
            raise ValueError(f"stats[{name!r}] must have the draws' axes: first {count:,} chains")
    return [{n: v if callable(v) else v[c] for n, v in stats.items()} for c in range(count)]


def ensemble_chunk(draws: Any, stats: GivenStats) -> Chunk:
    """Take (steps, walkers, ...), or the same flattened if the walkers show in it."""
    flat = _as_matrix(draws)
    is_flat = isinstance(flat, np.ndarray) and flat.ndim in (1, 2)
    if is_flat and (count := walkers.count_woven(_columns(flat))):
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


def refuse_false_chain(draws: Any, directions: Directions) -> None:
    """Refuse a flattened ensemble, or weighted samples, given as one chain."""
    draws = _as_matrix(draws) if directions.is_finished else draws
    if not (columns := _columns(draws)):
        return
    is_array = isinstance(draws, np.ndarray)
    is_matrix = is_array and draws.ndim == 2 and len(columns) > 1
    if is_matrix and directions.weights == "auto" and weights.holds_shares(draws[:, 0]):
        names = directions.names or [f"x[{position}]" for position in range(draws.shape[1])]
        if names[0] not in directions.named(names):
            raise ValueError(f"the first column {weights.SHARES}")
    refuse_dead_points(draws, directions)
    # The screen keeps `extend` quick, at the price of missing some thinned ensembles.
    is_suspect = directions.is_finished or any(map(walkers.may_be_woven, columns[:2]))
    if directions.layout is None and is_suspect and (count := walkers.count_woven(columns)):
        must_reshape = directions.is_finished and not is_array
        remedy = f". Reshape each value to (steps, {count}, ...) first" * must_reshape
        raise ValueError(walkers.flat_complaint(count, directions) + remedy)


def refuse_dead_points(draws: Any, directions: Directions) -> None:
    weights.refuse_dead_points(_series(draws, directions))


def _series(draws: Any, directions: Directions) -> dict[str, Floats]:
    """Return the columns that could be a nested sampler's log-likelihood."""
    if isinstance(draws, dict):
        arrays = {str(name): v for name, v in draws.items() if isinstance(v, np.ndarray)}
        return {name: v for name, v in arrays.items() if v.ndim == 1 and v.dtype.kind == "f"}
    if not (isinstance(draws, np.ndarray) and draws.ndim == 2 and draws.dtype.kind == "f"):
        return {}
    if len(names := directions.names or ()) == (size := draws.shape[1]):
        return {name: draws[:, names.index(name)] for name in weights.Ascent(names).names}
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
        if array.dtype.kind == "f" and array.ndim in (1, 2) and len(array) >= walkers.FEWEST_ROWS:
            recent = np.asarray(array[-walkers.ROWS_JUDGED :])
            columns += [recent] if array.ndim == 1 else list(recent.T[: walkers.COLUMNS_JUDGED])
        if len(columns) >= walkers.COLUMNS_JUDGED:
            break
    return columns[: walkers.COLUMNS_JUDGED]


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
    corner = np.array([chain[-_DRAWS_JUDGED:, : walkers.COLUMNS_JUDGED] for chain in recent])
    if walkers.are_steps(list(np.moveaxis(corner, -1, 0))):
        raise ValueError(
            f"three axes mean (chains, draws, parameters), but each of these {len(chains):,} "
            "chains follows on from the one before, as the steps of an ensemble do. For emcee's "
            '(steps, walkers, parameters) pass layout="ensemble"; if they are chains after all, '
            'layout="chains"'
        )


def _axes(draws: Any) -> int:
    return len(draws.shape) if hasattr(draws, "shape") else np.ndim(draws)


def _are_chains(mappings: Sequence[Any], directions: Directions) -> bool:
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
    if elements and not directions.named(vectors) and directions.named(elements):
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


# What an emcee or zeus sampler, or its backend, holds.


def stored_chunk(sampler: Any) -> Chunk:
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
