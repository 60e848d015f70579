"""The fast path for one ordinary draw or step: straight into the chain's buffer."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from bwald_stream._accumulators.chain import Chain
from bwald_stream._hypothesis.evaluation import project_unchecked

from .routes import FLOAT64, PLAIN_NUMBERS
from .state import State

_MOST_CONVERTED = 4_096  # in a wider draw, converting the untested numbers is the greater cost

# In a group: the arrays, by id, and the columns to which an earlier test has written this draw.
Sampled = set[tuple[int, int]] | None


def stage_draw(state: State, draw: Any, name: Any, stats: Any, sampled: Sampled) -> Chain | None:
    """Put the draw's contrasts in the buffer, uncounted, and return the chain if that worked."""
    try:
        chain = state.chains[name]
    except (KeyError, TypeError):
        return None
    if (route := state.route) is None or state.until_check <= 1 or chain.is_ensemble:
        return None
    if type(draw) is ndarray and draw.dtype is FLOAT64 and draw.ndim == 1:
        vector = draw
        run, program = route.of_array
    elif type(draw) is dict:
        gatherer, run, program = route.of_dict
        if not gatherer.fill(draw):
            return None
        vector = gatherer.vector
    else:
        if (vector := _converted(draw, 1)) is None:
            return None
        draw, (run, program) = vector, route.of_array
    steps = chain.steps
    if not run(vector, program, chain.pending, steps % chain.batch):
        return None
    if stats is not None and not _are_routine(stats, chain):
        return None
    if steps % chain.thinned.stride or _sample(state, chain, draw, stats, sampled):
        return chain
    return None


def stage_walkers(
    state: State, walkers: Any, name: Any, stats: Any, sampled: Sampled
) -> Chain | None:
    """Do as `stage_draw` does, for one step of an ensemble."""
    chain = state.chains.get(name) if isinstance(name, int | str) else None
    if chain is None or not chain.is_ensemble:
        return None
    place = chain.steps % chain.batch
    # In a batch of one, a refused step would overwrite the last that was taken.
    if chain.batch == 1 or state.until_check <= chain.walkers:
        return None
    if type(walkers) is not ndarray or walkers.dtype is not FLOAT64 or walkers.ndim != 2:
        walkers = _converted(walkers, 2)
    if walkers is None or len(walkers) != chain.walkers:
        return None
    if not project_unchecked(walkers, state.program, chain.pending, place * chain.walkers):
        return None
    if stats is not None and not _are_routine(stats, chain):
        return None
    if chain.steps % chain.thinned.stride or _sample(state, chain, walkers, stats, sampled):
        return chain
    return None


def _are_routine(stats: Any, chain: Chain) -> bool:
    """Tell whether these are the statistics that came before, with no divergence."""
    if type(stats) is not dict or stats.keys() != chain.stat_names:
        return False
    flag = stats.get("diverging", False)
    if flag is False or flag is np.False_:
        return True
    return np.shape(flag) == (chain.walkers,) * chain.is_ensemble and not np.any(flag)


def _sample(state: State, chain: Chain, draws: Any, stats: Any, sampled: Sampled) -> bool:
    """Write a step to the thinned samples, if they have room for it."""
    if chain.steps < 0:
        return True
    thinned, parameters, route = chain.thinned, chain.parameters, state.route
    kept, values = thinned.walkers, parameters.values
    column = chain.steps // thinned.stride * kept
    if route is None or not thinned.is_owner or column >= thinned.values.shape[1]:
        return False
    if chain.is_ensemble:
        draws = draws[:kept]
    if not route.to_sample.write(draws, thinned.values, column):
        return False
    if not parameters.is_owner or column >= values.shape[1]:
        return sampled is not None and (id(values), column) in sampled
    if stats is not None and (lp := stats.get("lp")) is not None:
        if not chain.is_ensemble and type(lp) in PLAIN_NUMBERS:
            values[-1, column] = lp
        elif type(lp) is ndarray and lp.shape == (chain.walkers,) and lp.dtype.kind == "f":
            values[-1, column : column + kept] = lp[:kept]
        else:
            return False
    if len(values) > 1 and not route.to_parameters.write(draws, values[:-1], column):
        return False
    if sampled is not None:
        sampled.add((id(values), column))
    return True


def _converted(values: Any, axes: int) -> Any:
    """Return plain real numbers as a float64 array with so many axes, or else None."""
    kind = type(values)
    if kind is ndarray:
        is_quick = values.dtype == FLOAT64 or values.size <= _MOST_CONVERTED
        is_plain = is_quick and values.dtype.kind in "fiu" and values.ndim == axes
        return values.astype(FLOAT64, copy=False) if is_plain else None
    if kind in PLAIN_NUMBERS:
        values = (values,)
    elif kind not in (list, tuple) or len(values) > _MOST_CONVERTED:
        return None
    is_plain = axes == 1 and PLAIN_NUMBERS.issuperset(map(type, values))
    return np.array(values, dtype=FLOAT64) if is_plain else None
