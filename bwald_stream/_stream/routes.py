"""What the quick way in runs on a single draw. Each part is built when it is first needed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray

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

FLOAT64 = np.dtype(np.float64)
PLAIN_NUMBERS = frozenset({float, np.float64, np.float32})

_SCALARS = PLAIN_NUMBERS | {int, np.int64}
_DTYPES = frozenset(map(np.dtype, (np.float64, np.float32, np.int64)))
_MOST_COPIED = 1_024  # from a longer array, only the elements that are wanted are taken


class Gatherer:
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
                if value.dtype is not FLOAT64 and value.dtype not in _DTYPES:
                    return False
                room[...] = value if elements is None else value.take(elements)
        except (KeyError, ValueError):  # the second for an int beyond float64
            return False
        return True


class Route:
    """Evaluates some expressions on one draw. With none, it refuses every draw."""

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
    def of_dict(self) -> tuple[Gatherer, Kernel, Floats]:
        if not self._expressions or self._namespace.source == "positions":
            return Gatherer(self._namespace, ()), *REFUSES_ALL
        atoms = (atom for expression in self._expressions for atom, _ in expression.terms)
        gatherer = Gatherer(self._namespace, (p for atom in atoms for p in parameters_in(atom)))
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
