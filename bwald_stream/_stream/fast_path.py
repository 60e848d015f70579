"""The fast path of ``update``: one ordinary draw or step, straight into the chain's buffer.

It is a special case of `ingest`, which costs far more for a single draw. It raises nothing and
counts nothing: at the least doubt it declines, and the draw goes the general way.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy import ndarray

from bwald_stream._accumulators.chain import Chain
from bwald_stream._draws.chunk import ChainName
from bwald_stream._draws.names import Namespace, Parameter
from bwald_stream._hypothesis.algebra import Affine, parameters_in
from bwald_stream._hypothesis.evaluation import (
    REFUSES_ALL,
    Evaluator,
    Kernel,
    evaluator,
    project_unchecked,
)
from bwald_stream._specification.binding import Binding
from bwald_stream._support.jit import Floats, Integers

_FLOAT64 = np.dtype(np.float64)
_DTYPES = frozenset(map(np.dtype, (np.float64, np.float32, np.int64)))
_FLOATS = frozenset({float, np.float64, np.float32})
_SCALARS = _FLOATS | {int, np.int64}

_MOST_CONVERTED = 4_096  # in a wider draw, converting the untested numbers is the greater cost
_MOST_COPIED = 1_024  # from a longer array, only the elements that are wanted are taken

# In a group: the arrays, by id, and the columns to which an earlier test has written this draw.
Sampled = set[tuple[int, int]] | None


class Stream(Protocol):
    """What the fast path reads of a `State`."""

    chains: dict[ChainName, Chain]
    route: ContrastRoute | None
    program: Floats
    until_check: int


def stage_draw(state: Stream, draw: Any, name: Any, stats: Any, sampled: Sampled) -> Chain | None:
    """Put the draw's contrasts in the buffer, uncounted, and return the chain if that worked."""
    try:
        chain = state.chains[name]
    except (KeyError, TypeError):
        return None
    if (route := state.route) is None or state.until_check <= 1 or chain.is_ensemble:
        return None
    if type(draw) is ndarray and draw.dtype is _FLOAT64 and draw.ndim == 1:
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
    state: Stream, walkers: Any, name: Any, stats: Any, sampled: Sampled
) -> Chain | None:
    """Do as `stage_draw` does, for one step of an ensemble."""
    chain = state.chains.get(name) if isinstance(name, int | str) else None
    if chain is None or not chain.is_ensemble:
        return None
    place = chain.steps % chain.batch
    # In a batch of one, a refused step would overwrite the last that was taken.
    if chain.batch == 1 or state.until_check <= chain.walkers:
        return None
    if type(walkers) is not ndarray or walkers.dtype is not _FLOAT64 or walkers.ndim != 2:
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


def _sample(state: Stream, chain: Chain, draws: Any, stats: Any, sampled: Sampled) -> bool:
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
        if not chain.is_ensemble and type(lp) in _FLOATS:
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
        is_quick = values.dtype == _FLOAT64 or values.size <= _MOST_CONVERTED
        is_plain = is_quick and values.dtype.kind in "fiu" and values.ndim == axes
        return values.astype(_FLOAT64, copy=False) if is_plain else None
    if kind in _FLOATS:
        values = (values,)
    elif kind not in (list, tuple) or len(values) > _MOST_CONVERTED:
        return None
    is_plain = axes == 1 and _FLOATS.issuperset(map(type, values))
    return np.array(values, dtype=_FLOAT64) if is_plain else None


class _Gatherer:
    """Copies some parameters from a dict of plain numbers and arrays into one vector."""

    def __init__(self, namespace: Namespace, parameters: Iterable[Parameter]) -> None:
        wanted: dict[str, dict[int, None]] = {}
        for variable, element in parameters:
            wanted.setdefault(variable, {})[element] = None
        sizes = {variable: math.prod(namespace.shapes[variable]) for variable in wanted}
        copied = {v: range(sizes[v]) if sizes[v] <= _MOST_COPIED else wanted[v] for v in wanted}
        self.vector = np.zeros(sum(map(len, copied.values())))
        self.positions: dict[Parameter, int] = {}
        self._memory: Any = self.vector.data  # quicker than the array to assign a number to
        self._scalars: list[tuple[str, int]] = []
        self._arrays: list[tuple[str, tuple[int, ...], Integers | None, Any]] = []
        for variable, elements in copied.items():
            start, shape = len(self.positions), namespace.shapes[variable]
            self.positions |= {Parameter(variable, e): p for p, e in enumerate(elements, start)}
            room = self.vector[start : len(self.positions)]
            if not shape:
                self._scalars.append((variable, start))
            elif isinstance(elements, range):
                self._arrays.append((variable, shape, None, room.reshape(shape)))
            else:
                self._arrays.append((variable, shape, np.array(list(elements)), room))

    def fill(self, draw: dict[str, Any]) -> bool:
        """Return False if a value is missing, or is anything unusual."""
        memory = self._memory
        try:
            for name, position in self._scalars:
                value = draw[name]
                if type(value) not in _SCALARS and not (
                    type(value) is ndarray and value.dtype in _DTYPES and not value.shape
                ):
                    return False
                memory[position] = value
            for name, shape, elements, room in self._arrays:
                value = draw[name]
                if type(value) is not ndarray or value.shape != shape:
                    return False
                if value.dtype is not _FLOAT64 and value.dtype not in _DTYPES:
                    return False
                room[...] = value if elements is None else value.take(elements)
        except (KeyError, ValueError):  # the second for an int beyond float64
            return False
        return True


class Route:
    """Evaluates some expressions on one draw. With none, it refuses every draw.

    Its programs for an array and for a dict are each built when first needed.
    """

    def __init__(self, namespace: Namespace, expressions: Sequence[Affine]) -> None:
        self._namespace = namespace
        self._expressions = expressions

    def write(self, draws: Any, out: Floats, column: int) -> bool:
        """Evaluate a dict, an array or some walkers, whatever comes out. Tell if they were read."""
        if type(draws) is dict:
            gatherer, run, program = self.of_dict
            if not gatherer.fill(draws):
                return False
            run(gatherer.vector, program, out, column)
        elif draws.ndim == 1:
            run, program = self.of_array
            run(draws, program, out, column)
        else:
            project_unchecked(draws, self.of_array[1], out, column)
        return True

    @cached_property
    def of_array(self) -> Evaluator:
        namespace = self._namespace
        if not self._expressions or namespace.source == "mapping":
            return REFUSES_ALL
        return evaluator(self._expressions, namespace.position, namespace.size)

    @cached_property
    def of_dict(self) -> tuple[_Gatherer, Kernel, Floats]:
        if not self._expressions or self._namespace.source == "positions":
            return _Gatherer(self._namespace, ()), *REFUSES_ALL
        atoms = (atom for expression in self._expressions for atom, _ in expression.terms)
        gatherer = _Gatherer(self._namespace, (p for atom in atoms for p in parameters_in(atom)))
        position, size = gatherer.positions.__getitem__, len(gatherer.vector)
        return gatherer, *evaluator(self._expressions, position, size)


class ContrastRoute(Route):
    """The route to a binding's contrasts."""

    def __init__(self, binding: Binding) -> None:
        super().__init__(binding.contrasts.namespace, binding.contrasts.expressions)
        self.binding = binding

    @cached_property
    def to_sample(self) -> Route:
        """The route to the contrasts and to what they divide by."""
        divisors = (divisor for _, divisor in self.binding.contrasts.denominators)
        return Route(self._namespace, (*self._expressions, *divisors))

    @cached_property
    def to_parameters(self) -> Route:
        return Route(self._namespace, list(map(Affine.of, self.binding.watched.picker.parameters)))
