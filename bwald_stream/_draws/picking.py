"""Read chosen parameters at chosen steps. What is missing or no number becomes NaN."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from bwald_stream._support.jit import Floats, Integers

from .chunk import Layout, LazyDraws
from .names import Elements, Namespace, Parameter
from .values import ArrayBatch, Batch, MappingBatch, Wanted, wanted_at


class Picker:
    """Reads some parameters of a stream's namespace, from arrays and mappings alike."""

    def __init__(self, namespace: Namespace, parameters: Sequence[Parameter]) -> None:
        self.parameters: Sequence[Parameter]
        if isinstance(parameters, Elements):
            self.parameters, self.positions = parameters, parameters.positions
        else:
            self.parameters = tuple(parameters)
            self.positions = np.array(list(map(namespace.position, parameters)), dtype=np.int64)
        self._namespace = namespace
        self._plan: dict[str, Wanted] = {}
        self._planned_for: object = None
        self._arrays: list[str] = []  # the plan's variables that have axes
        self._scalars: list[int] = []  # the plan's columns, if each is a variable of its own

    def pick(self, batch: Batch, steps: range, out: Floats) -> None:
        """Fill ``out``, of shape (parameters, steps, walkers), from the first walkers."""
        if not self.parameters:
            return
        walkers = out.shape[2]
        if isinstance(batch, ArrayBatch):
            chosen = batch.values[steps.start : steps.stop : steps.step, :walkers, self.positions]
            out[...] = lenient(chosen).transpose(2, 0, 1)
            return
        out[...] = np.nan
        wanted = self._wanted_from(batch)
        if self._scalars and isinstance(batch.variables, LazyDraws) and batch.layout.has_steps:
            rows = np.arange(steps.start, steps.stop, steps.step)
            if (table := batch.variables.scalars_at(rows, list(wanted))) is not None:
                out[self._scalars] = table.reshape(len(table), len(steps), -1)[..., :walkers]
                return
        for name, values in _at(batch, steps, list(wanted)).items():
            shape, elements, columns = wanted[name]
            if values.size == len(steps) * batch.walkers * math.prod(shape):
                chosen = values.reshape(len(steps), batch.walkers, -1)[:, :walkers, elements]
                out[columns] = lenient(chosen).transpose(2, 0, 1)

    @cached_property
    def _own(self) -> dict[str, Wanted]:
        return wanted_at(self._namespace, self.positions)

    def _wanted_from(self, batch: MappingBatch) -> dict[str, Wanted]:
        if self._layout_of(batch) != self._planned_for:
            self._plan = plan = self._find_in(batch)
            self._arrays = [name for name, want in plan.items() if want.shape]
            self._planned_for = self._layout_of(batch)
            self._scalars = [] if self._arrays else [int(w.columns[0]) for w in plan.values()]
        return self._plan

    def _layout_of(self, batch: MappingBatch) -> object:
        return tuple(batch.variables), list(map(batch.levels, self._arrays))

    def _find_in(self, batch: MappingBatch) -> dict[str, Wanted]:
        namespace, own = self._namespace, self._own
        if all(batch.is_laid_out(name, namespace) for name in own):
            return own
        present = {name: want for name, want in own.items() if name in batch.variables}
        if namespace.source != "mapping":
            return wanted_at(fed := batch.namespace(), _by_name(self.parameters, namespace, fed))
        moved = [name for name in present if not batch.is_laid_out(name, namespace)]
        for name in moved:  # if its labels are only reordered, they are followed
            fed, (shape, elements, columns) = batch.namespace(), present[name]
            found = _by_name([Parameter(name, e) for e in elements.tolist()], namespace, fed)
            if found.min() >= 0 and fed.shapes[name] == shape:
                present[name] = Wanted(shape, found - fed.position(Parameter(name, 0)), columns)
        return present


def whole_draws(batch: Batch, steps: range) -> Iterator[Any]:
    """Yield every walker's draw at these steps, as a user's function expects it."""
    if isinstance(batch, ArrayBatch):
        return ArrayBatch(batch.values[steps.start : steps.stop : steps.step], batch.layout).each()
    if not batch.layout.axes:
        return iter([batch.variables] * len(steps))
    layout = Layout.STEPS_OF_WALKERS if batch.layout.has_walkers else Layout.DRAWS
    return MappingBatch(_at(batch, steps, list(batch.variables)), layout).restrict(None).each()


def lenient(values: Any) -> Floats:
    """Convert an array to float64."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, lenient(values.data))
    if values.dtype.kind in "biuf":
        return np.asarray(values, dtype=np.float64)
    if values.dtype.kind != "O":
        return np.full(values.shape, np.nan)
    return np.array(list(map(_number, values.flat))).reshape(values.shape)


def _number(value: object) -> float:
    try:
        return float(value) if isinstance(value, Real | np.bool_) else math.nan
    except OverflowError:
        return math.nan


def _by_name(parameters: Sequence[Parameter], own: Namespace, fed: Namespace) -> Integers:
    """Find a stream's elements among a mapping's, or give -1: ``beta[0]`` may be in ``"beta"``."""
    names = list(map(own.full_label, parameters))
    stems = {name.partition("[")[0] for name in names}
    elements = [
        Parameter(name, element)
        for name, shape in fed.shapes.items()
        if name.partition("[")[0] in stems
        for element in range(math.prod(shape))
    ]
    places = {spell(e): fed.position(e) for spell in (fed.label, fed.full_label) for e in elements}
    return np.array([places.get(name, -1) for name in names], dtype=np.int64)


def _at(batch: MappingBatch, steps: range, names: list[str]) -> Mapping[str, Any]:
    """Return arrays whose first axis is these steps, less any that have no such axis."""
    variables = batch.variables
    if isinstance(variables, LazyDraws) and batch.layout.has_steps:
        rows = np.arange(steps.start, steps.stop, steps.step)
        return {name: np.asanyarray(v) for name, v in variables.at(rows, names).items()}
    found = {}
    for name in names:
        try:
            values = np.asanyarray(variables[name])
        except Exception:  # an untested value may be anything, even a tensor that refuses NumPy
            continue
        if not batch.layout.has_steps:
            found[name] = values[np.newaxis]
        elif values.shape[:1] == (batch.steps,):
            found[name] = values[steps.start : steps.stop : steps.step]
    return found
