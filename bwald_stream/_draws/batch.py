"""A chunk's values, in whatever form they came, seen as steps of walkers of parameters.

Nothing is converted here, so what is not tested may hold anything.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwald_stream._support.jit import Integers

from .chunk import Layout, LazyDraws
from .floats import BadValueError
from .labels import Levels, axes_of, levels_of
from .names import Namespace, Shape


class Wanted(NamedTuple):
    """Elements to read from one variable, and the columns that they go to."""

    shape: Shape
    elements: Integers
    columns: Integers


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
        if isinstance(value := self.variables.get(name), _Column):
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
            if isinstance(value := self.variables[name], _Uneven):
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

    def count_draws(self) -> None:
        """Find the steps and walkers from the first variable that has them."""
        for name, shape in self.namespace().shapes.items():
            with contextlib.suppress(BadValueError, TypeError, ValueError):
                own = self.restrict({name: shape})
                self.steps, self.walkers = own.steps, own.walkers
                return

    def piece(self, start: int, stop: int) -> MappingBatch:
        if not self.layout.has_steps:
            return self
        batch = MappingBatch({n: v[start:stop] for n, v in self.variables.items()}, self.layout)
        batch.steps, batch.walkers = min(stop, self.steps) - start, self.walkers
        batch.wanted = self.wanted
        return batch

    def at(self, steps: range, names: Sequence[str]) -> Mapping[str, Any]:
        """Return arrays whose first axis is these steps, less any that have no such axis."""
        variables = self.variables
        if isinstance(variables, LazyDraws) and self.layout.has_steps:
            rows = np.arange(steps.start, steps.stop, steps.step)
            return {name: np.asanyarray(v) for name, v in variables.at(rows, names).items()}
        found = {}
        for name in names:
            try:
                values = np.asanyarray(variables[name])
            except Exception:  # an untested value may be anything, even a tensor that refuses NumPy
                continue
            if not self.layout.has_steps:
                found[name] = values[np.newaxis]
            elif values.shape[:1] == (self.steps,):
                found[name] = values[steps.start : steps.stop : steps.step]
        return found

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
    is_plain = type(draws) is np.ndarray and draws.dtype.kind == "f" and layout is Layout.DRAWS
    if is_plain and draws.shape[1:] == (size,):  # as usual, and nothing below would object
        return ArrayBatch(draws[:, np.newaxis], layout)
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
        return _columns_of(draws)
    if isinstance(draws, Mapping):
        return draws
    if hasattr(draws, "keys"):  # pandas: reading it by position would ignore its labels
        keys = list(draws.keys())
        is_labelled = any(isinstance(key, str) for key in keys)
        if is_labelled and np.ndim(draws) > layout.axes:
            return {str(key): draws[key] for key in keys}
    return None


def whole_draws(batch: Batch, steps: range) -> Iterator[Any]:
    """Yield every walker's draw at these steps, as a user's function expects it."""
    if isinstance(batch, ArrayBatch):
        return ArrayBatch(batch.values[steps.start : steps.stop : steps.step], batch.layout).each()
    if not batch.layout.axes:
        return iter([batch.variables] * len(steps))
    layout = Layout.STEPS_OF_WALKERS if batch.layout.has_walkers else Layout.DRAWS
    return MappingBatch(batch.at(steps, list(batch.variables)), layout).restrict(None).each()


class _Column(list[Any]):
    """A variable's values, which all have the same labels."""

    levels: Sequence[Levels] = ()


@dataclass(frozen=True)
class _Uneven:
    """A variable that the draw at ``row`` spoils. That is an error only if it is tested."""

    row: int
    complaint: str
    shape: Shape


def _columns_of(draws: Sequence[Mapping[str, Any]]) -> dict[str, _Column | _Uneven]:
    """Turn a list of mappings, one for each draw, into one mapping of columns."""
    columns: dict[str, _Column] = {}
    for draw in draws:
        for name in draw:
            if name not in columns:
                columns[name] = _Column()
            columns[name].append(draw[name])
    checked: dict[str, _Column | _Uneven] = {}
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
            checked[name] = _Uneven(row, complaint, (len(draws), *_shape_of(column[0])))
    return checked


def _levels(value: Any) -> list[Levels]:
    return list(map(levels_of, axes_of(value)))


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
