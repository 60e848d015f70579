"""Select some of a draw's parameters, from arrays and mappings alike."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from bwald_stream._support.jit import Floats, Integers

from .batch import ArrayBatch, Batch, MappingBatch, Wanted
from .chunk import LazyDraws
from .floats import as_floats, checked_floats
from .names import Elements, Namespace, Parameter


class Picker:
    """Reads some parameters of a stream's namespace.

    What is tested is `read`: at every step, and refused if it is missing or no number. What is
    only watched is taken by `pick`: at a few steps, and with NaN in place of a refusal.

    Attributes
    ----------
    parameters : sequence of Parameter
    positions : ndarray
        Their places in an array.
    """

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

    @cached_property
    def labels(self) -> list[str]:
        return list(map(self._namespace.label, self.parameters))

    @cached_property
    def wanted(self) -> dict[str, Wanted]:
        """Their places in a mapping that is laid out as the namespace is."""
        return _wanted_at(self._namespace, self.positions)

    def narrow(self, batch: MappingBatch) -> MappingBatch:
        """Keep the variables that `read` needs, and check their labels and shapes."""
        wanted, namespace = self._require_in(batch), self._namespace
        for name in wanted.keys() & namespace.levels.keys() if wanted is self.wanted else ():
            if name in batch.variables and not batch.is_laid_out(name, namespace):
                raise ValueError(
                    f"the labels of {name!r} are not those of the first draws, or not in their "
                    "order; reorder them, or name its elements with names=[...]"
                )
        narrowed = batch.restrict({name: want.shape for name, want in wanted.items()})
        narrowed.wanted = wanted
        return narrowed

    def read(self, batch: Batch) -> Floats:
        """Return an array of shape (draws, parameters), or raise `BadValueError`."""
        rows, labels = batch.steps * batch.walkers, self.labels
        if isinstance(batch, ArrayBatch):
            return checked_floats(batch.values[:, :, self.positions].reshape(rows, -1), labels)
        out = np.empty((rows, len(labels)))
        for name, (shape, elements, columns) in (batch.wanted or self._require_in(batch)).items():
            values = batch.variables[name].reshape(rows, math.prod(shape))[:, elements]
            if type(values) is not np.ndarray or values.dtype != np.float64:
                values = checked_floats(values, [labels[column] for column in columns])
            out[:, columns] = values
        return out

    def pick(self, batch: Batch, steps: range, out: Floats) -> None:
        """Fill ``out``, of shape (parameters, steps, walkers), from the first walkers."""
        if not len(self.positions):
            return
        walkers = out.shape[2]
        if isinstance(batch, ArrayBatch):
            chosen = batch.values[steps.start : steps.stop : steps.step, :walkers, self.positions]
            out[...] = as_floats(chosen).transpose(2, 0, 1)
            return
        out[...] = np.nan
        wanted = self._planned(batch)
        if self._scalars and isinstance(batch.variables, LazyDraws) and batch.layout.has_steps:
            rows = np.arange(steps.start, steps.stop, steps.step)
            if (table := batch.variables.scalars_at(rows, list(wanted))) is not None:
                out[self._scalars] = table.reshape(len(table), len(steps), -1)[..., :walkers]
                return
        leading = len(steps), batch.walkers
        for name, values in batch.at(steps, list(wanted)).items():
            shape, elements, columns = wanted[name]
            if values.size != math.prod(leading + shape):
                continue
            if shape or len(columns) > 1:
                chosen = values.reshape(*leading, -1)[:, :walkers, elements]
                out[columns] = as_floats(chosen).transpose(2, 0, 1)
            else:  # the same, without the cost of indexing by arrays
                out[columns[0]] = as_floats(values.reshape(leading)[:, :walkers])

    def _require_in(self, batch: MappingBatch) -> Mapping[str, Wanted]:
        """Find every parameter in a mapping: ``beta[0]`` among the names may be in ``"beta"``."""
        own = self._namespace
        if own.source == "mapping" or all(batch.is_laid_out(name, own) for name in self.wanted):
            return self.wanted
        fed, positions = batch.namespace(), []
        for label in self.labels:
            if len(found := fed.elements(label)) > 1:
                raise ValueError(f"{label!r} should be one number, but holds {len(found)}")
            positions.append(found.positions[0])
        wanted = _wanted_at(fed, np.array(positions))
        for variable in wanted:
            # A dataset's numbers are its labels, so the names may be any of them.
            if not (isinstance(batch.variables, LazyDraws) and batch.levels(variable)):
                _check_numbering(variable, own, fed)
        return wanted

    def _planned(self, batch: MappingBatch) -> dict[str, Wanted]:
        """Return what `_find_in` does, which stays the same until the layout changes."""
        if self._layout_of(batch) != self._planned_for:
            self._plan = plan = self._find_in(batch)
            self._arrays = [name for name, want in plan.items() if want.shape]
            self._planned_for = self._layout_of(batch)
            self._scalars = [] if self._arrays else [int(w.columns[0]) for w in plan.values()]
        return self._plan

    def _layout_of(self, batch: MappingBatch) -> object:
        return tuple(batch.variables), list(map(batch.levels, self._arrays))

    def _find_in(self, batch: MappingBatch) -> dict[str, Wanted]:
        """Find those of the parameters that a mapping has."""
        namespace, own = self._namespace, self.wanted
        if all(batch.is_laid_out(name, namespace) for name in own):
            return own
        present = {name: want for name, want in own.items() if name in batch.variables}
        if namespace.source != "mapping":
            return _wanted_at(fed := batch.namespace(), _by_name(self.parameters, namespace, fed))
        moved = [name for name in present if not batch.is_laid_out(name, namespace)]
        for name in moved:  # if its labels are only reordered, they are followed
            fed, (shape, elements, columns) = batch.namespace(), present[name]
            found = _by_name([Parameter(name, e) for e in elements.tolist()], namespace, fed)
            if found.min() >= 0 and fed.shapes[name] == shape:
                present[name] = Wanted(shape, found - fed.position(Parameter(name, 0)), columns)
        return present


def _wanted_at(namespace: Namespace, positions: Integers) -> dict[str, Wanted]:
    """Group positions by variable. A negative one stands for nothing."""
    columns = np.flatnonzero(positions >= 0)
    return {
        variable: Wanted(namespace.shapes[variable], elements, columns[places])
        for variable, elements, places in namespace.by_variable(positions[columns])
    }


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


def _check_numbering(variable: str, own: Namespace, fed: Namespace) -> None:
    """Refuse an array whose elements, counted from 0, are not those that were named."""
    for element in (0, math.prod(fed.shapes[variable]) - 1):
        parameter = Parameter(variable, element)
        label = fed.label(parameter)
        if not (own.has(label) or own.has(fed.full_label(parameter))):
            raise ValueError(
                f"the draw has {label!r}, counting from 0, but the stream's names do not; "
                "feed an array, or leave out names="
            )
