"""Whatever a user feeds, seen as steps of walkers of parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwald_stream._support.jit import Floats, Integers

from .chunk import Layout, LazyDraws
from .labels import Levels, axes_of, levels_of
from .names import Elements, Namespace, Parameter, Shape

# A list of mappings, one for each draw, as one mapping of columns.


class Column(list[Any]):
    """A variable's values, which all have the same labels."""

    levels: Sequence[Levels] = ()


@dataclass(frozen=True)
class Uneven:
    """A variable that the draw at ``row`` spoils. That is an error only if it is tested."""

    row: int
    complaint: str
    shape: Shape


def columns_of(
    draws: Sequence[Mapping[str, Any]], shape_of: Callable[[Any], Shape]
) -> dict[str, Column | Uneven]:
    columns: dict[str, Column] = {}
    for draw in draws:
        for name in draw:
            if name not in columns:
                columns[name] = Column()
            columns[name].append(draw[name])
    checked: dict[str, Column | Uneven] = {}
    for name, column in columns.items():
        column.levels, row = _levels(column[0]), None
        if len(column) < len(draws):
            row = next(row for row, draw in enumerate(draws) if name not in draw)
            complaint = f"the draw has no {name!r}, which is tested,"
        elif column.levels:
            row = next(
                (r for r, value in enumerate(column) if _levels(value) != column.levels), None
            )
            complaint = f"the labels of {name!r}, or their order, change"
        if row is None:
            checked[name] = column
        else:
            checked[name] = Uneven(row, complaint, (len(draws), *shape_of(column[0])))
    return checked


def _levels(value: Any) -> list[Levels]:
    return list(map(levels_of, axes_of(value)))


# Whatever a user feeds, seen as steps of walkers of parameters.
#
# Only the tested coordinates are ever converted, so the others may hold anything.


class BadValueError(Exception):
    """A value that cannot be tested. The stream adds which draw ``row`` was."""

    def __init__(self, row: int, complaint: str, kind: type[Exception] = ValueError) -> None:
        super().__init__(complaint)
        self.row = row
        self.complaint = complaint
        self.kind = kind


class Wanted(NamedTuple):
    """Elements to read from one variable, and the columns that they go to."""

    shape: Shape
    elements: Integers
    columns: Integers


def wanted_at(namespace: Namespace, positions: Integers) -> dict[str, Wanted]:
    """Group positions by variable. A negative one stands for nothing."""
    columns = np.flatnonzero(positions >= 0)
    return {
        variable: Wanted(namespace.shapes[variable], elements, columns[places])
        for variable, elements, places in namespace.by_variable(positions[columns])
    }


class ArrayBatch:
    """Draws in an array of shape (steps, walkers, parameters)."""

    def __init__(self, values: NDArray[Any], layout: Layout) -> None:
        self.values = values
        self.layout = layout
        self.steps, self.walkers, self.size = values.shape

    def namespace(self) -> Namespace:
        return Namespace.of_positions(self.size)

    def piece(self, start: int, stop: int) -> ArrayBatch:
        return ArrayBatch(self.values[start:stop], self.layout)

    def rows(self) -> NDArray[Any]:
        return self.values.reshape(-1, self.size)

    def select(self, positions: Integers, labels: Sequence[str]) -> Floats:
        return real_numbers(self.values[:, :, positions].reshape(-1, len(positions)), labels)

    def stacked(self) -> NDArray[Any]:
        """Return the draws as a function sees them: in a copy that it cannot spoil."""
        rows = self.rows()
        return rows.astype(np.float64) if rows.dtype.kind in "biuf" else rows.copy()

    def each(self) -> Iterator[Any]:
        return iter(self.stacked())


class MappingBatch:
    """Draws in a mapping from names to arrays.

    How many steps and walkers there are is known once `restrict` has named the variables
    that matter.

    Attributes
    ----------
    wanted : mapping or None
        Where the tested parameters are, if that was found from labels that `restrict` drops.
    """

    wanted: Mapping[str, Wanted] | None = None

    def __init__(self, variables: Mapping[str, Any], layout: Layout) -> None:
        self.variables = variables
        self.layout = layout
        self.steps, self.walkers = 1, 1

    def namespace(self) -> Namespace:
        if isinstance(self.variables, LazyDraws):
            return self.variables.namespace()
        axes = self.layout.axes
        shapes = {}
        for name, value in self.variables.items():
            if not isinstance(name, str):
                raise TypeError(f"the keys of a draw must be strings, but one is {name!r}")
            shapes[str(name)] = _shape_of(value)[axes:]
        return Namespace(shapes, "mapping", {n: self.levels(n) for n in shapes if shapes[n]})

    def levels(self, name: str) -> Sequence[Levels]:
        """Return the labels along a variable's own axes, or nothing if it can have none."""
        if isinstance(self.variables, LazyDraws):
            return self.variables.levels().get(name, ())
        if isinstance(value := self.variables.get(name), Column):
            return value.levels
        return list(map(levels_of, axes_of(value)[self.layout.axes :]))

    def is_laid_out(self, name: str, namespace: Namespace) -> bool:
        """Tell whether a variable is here, with no labels but those that ``namespace`` has."""
        if name not in self.variables:
            return False
        if not namespace.shapes[name] or not (levels := list(self.levels(name))):
            return True
        return levels == namespace.levels.get(name, [None] * len(levels))

    def restrict(self, shapes: Mapping[str, Shape] | None) -> MappingBatch:
        """Keep the variables in ``shapes``, or all, and check that their shapes agree."""
        axes = self.layout.axes
        if shapes is None and not axes:
            return self
        arrays: dict[str, NDArray[Any]] = {}
        leading: Shape | None = None
        for name in self.variables if shapes is None else shapes:
            if name not in self.variables:
                raise ValueError(f"the draw has no {name!r}, which is tested")
            if isinstance(value := self.variables[name], Uneven):
                if shapes is None:
                    continue
                raise BadValueError(value.row, value.complaint)
            array = _as_array(value)
            leading = array.shape[:axes] if leading is None else leading
            own = array.shape[axes:] if shapes is None else shapes[name]
            if len(leading) < axes:
                wanted = self.layout.describe("...")
                raise ValueError(f"{name!r} has shape {array.shape}; expected {wanted}")
            if array.shape != leading + own:
                raise ValueError(f"{name!r} has shape {array.shape}; expected {leading + own}")
            arrays[name] = array
        if leading is None:
            raise ValueError("the mapping of draws is empty")
        batch = MappingBatch(arrays, self.layout)
        batch.steps, batch.walkers = self.layout.steps_and_walkers(leading)
        return batch

    def piece(self, start: int, stop: int) -> MappingBatch:
        if not self.layout.has_steps:
            return self
        batch = MappingBatch({n: v[start:stop] for n, v in self.variables.items()}, self.layout)
        batch.steps, batch.walkers = min(stop, self.steps) - start, self.walkers
        batch.wanted = self.wanted
        return batch

    def select(self, wanted: Mapping[str, Wanted], labels: Sequence[str]) -> Floats:
        rows = self.steps * self.walkers
        selected = np.empty((rows, len(labels)))
        for name, (shape, elements, columns) in wanted.items():
            values = self.variables[name].reshape(rows, math.prod(shape))[:, elements]
            if type(values) is not np.ndarray or values.dtype != np.float64:
                values = real_numbers(values, [labels[column] for column in columns])
            selected[:, columns] = values
        return selected

    def stacked(self) -> dict[str, NDArray[Any]]:
        rows, axes = self.steps * self.walkers, self.layout.axes
        arrays = {name: _as_array(value) for name, value in self.variables.items()}
        return {name: a.reshape(rows, *a.shape[axes:]).copy() for name, a in arrays.items()}

    def each(self) -> Iterator[Any]:
        if not self.layout.axes:
            return iter([self.variables])
        stacked = self.stacked()
        return (dict(zip(stacked, row, strict=True)) for row in zip(*stacked.values(), strict=True))


Batch = ArrayBatch | MappingBatch


def as_batch(draws: Any, layout: Layout, size: int | None) -> Batch:
    """Wrap ``draws``. An array must have ``size`` parameters, if that is known."""
    variables = as_mapping(draws, layout)
    if variables is not None:
        return MappingBatch(variables, layout)
    values = _as_array(draws)
    if values.ndim == 0 and values.dtype.kind in "OSU":
        raise TypeError(
            f"expected numbers in an array, a list or a mapping, not {type(draws).__name__}"
        )
    if values.dtype.kind == "c":
        raise TypeError("the draws are complex; test their real and imaginary parts separately")
    if values.dtype == object and values.ndim == layout.axes == 1:
        lengths = [len(row) if hasattr(row, "__len__") else 1 for row in values]
        for row in np.flatnonzero(np.diff(lengths))[:1] + 1:
            raise ValueError(f"row {row} has {lengths[row]} values, but row 0 has {lengths[0]}")
    given = values.shape
    if values.ndim == layout.axes and (size in (None, 1) or given == (0,)):
        values = values.reshape(*given, size or 1)  # a lone parameter needs no axis of its own
    if values.ndim != layout.axes + 1 or size not in (None, values.shape[-1]):
        expected = layout.describe(size or "parameters")
        hint = "; extend takes many draws" if len(given) > 1 and not layout.axes else ""
        raise ValueError(f"expected shape {expected}, but got shape {given}{hint}")
    if not values.shape[-1]:
        raise ValueError(f"a draw must hold at least one parameter, but got shape {given}")
    if not layout.has_walkers:
        values = values[..., np.newaxis, :]
    return ArrayBatch(values if layout.has_steps else values[np.newaxis], layout)


def as_mapping(draws: Any, layout: Layout) -> Mapping[str, Any] | None:
    """Return ``draws`` as a mapping if its parameters carry names, else None."""
    if isinstance(draws, np.ndarray | np.void):
        fields = draws.dtype.names
        return None if fields is None else {field: draws[field] for field in fields}
    if isinstance(draws, list | tuple):
        if not (layout.axes == 1 and draws and all(isinstance(d, Mapping) for d in draws)):
            return None
        return columns_of(draws, _shape_of)
    if isinstance(draws, Mapping):
        return draws
    if hasattr(draws, "keys"):  # pandas: reading it by position would ignore its labels
        keys = list(draws.keys())
        is_labelled = any(isinstance(key, str) for key in keys)
        if is_labelled and np.ndim(draws) > layout.axes:
            return {str(key): draws[key] for key in keys}
    return None


def real_numbers(values: NDArray[Any], labels: Sequence[str]) -> Floats:
    """Convert a (rows, columns) array to float64, refusing what is not a real number."""
    if isinstance(values, np.ma.MaskedArray):
        for row, column in np.argwhere(np.ma.getmaskarray(values))[:1]:
            raise BadValueError(int(row), f"{labels[column]!r} is masked")
        values = values.data
    if values.dtype.kind in "biuf":
        return np.asarray(values, dtype=np.float64)
    converted = np.empty(values.shape)
    for (row, column), value in np.ndenumerate(values):
        number = value[()] if isinstance(value, np.ndarray) else value
        if not isinstance(number, Real | Decimal | np.bool_) or values.dtype.kind == "m":
            what = f"complex ({number})" if np.iscomplexobj(number) else f"{number!r:.40}"
            raise BadValueError(row, f"{labels[column]!r} is {what}, not a real number", TypeError)
        try:
            converted[row, column] = float(number)
        except OverflowError:
            raise BadValueError(row, f"{labels[column]!r} is too large for float64") from None
    return converted


def _as_array(values: Any) -> NDArray[Any]:
    """Convert like ``np.asarray``, but keep masks, and keep mixed lists as they are."""
    if isinstance(values, np.ma.MaskedArray):
        return values
    if not isinstance(values, list | tuple):
        return np.asarray(values)
    try:
        if np.ma.MaskedArray in {kind for t in set(map(type, values)) for kind in t.__mro__}:
            return np.ma.stack(values)
        array = np.asarray(values)
        if array.dtype.kind in "biuf":
            return array
    except ValueError:  # ragged
        pass
    try:
        return np.array(values, dtype=object)
    except ValueError:
        return np.fromiter(values, dtype=object)


def _shape_of(value: Any) -> Shape:
    return tuple(value.shape) if hasattr(value, "shape") else _as_array(value).shape


# Read chosen parameters at chosen steps. What is missing or no number becomes NaN.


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
            out[...] = as_floats(chosen).transpose(2, 0, 1)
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
                out[columns] = as_floats(chosen).transpose(2, 0, 1)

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


def as_floats(values: Any) -> Floats:
    """Convert an array to float64."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_floats(values.data))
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
