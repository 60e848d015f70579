"""A table's rows, wherever they are kept, with columns that are converted on demand."""

from __future__ import annotations

import functools
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwald_stream._support.jit import Floats, Integers

from .chunk import LazyDraws
from .floats import as_floats
from .names import Shape

_MOST_LISTED = 3


class Rows(ABC):
    """Consecutive rows of a frame or a file.

    Attributes
    ----------
    names : sequence of str
        The columns, in order. One without a name has ``""``.
    axes : mapping
        If the columns are known to be the elements of some variables, the labels of each's axes.
    """

    names: Sequence[str]
    axes: Mapping[str, Sequence[Sequence[str]]] = {}

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def cells(self, name: str, rows: Integers | None = None) -> NDArray[Any]:
        """Return some rows, or all, to be tested. A file refuses what is no number."""

    @abstractmethod
    def numbers(self, names: Sequence[str], rows: Integers | None = None) -> dict[str, Floats]:
        """Return some rows, or all, with NaN for whatever is no number."""

    def matrix(self, names: Sequence[str], rows: Integers | None = None) -> Floats:
        """Return `numbers` of scalar columns in one array, of shape (columns, rows)."""
        return np.array(list(self.numbers(names, rows).values()))

    def labels(self, name: str) -> tuple[list[Any], Integers]:
        """Return a column's distinct values, with None for a gap, and which each row has."""
        return distinct(self.cells(name).tolist())

    def shape_of(self, name: str) -> Shape:
        """Return the shape of one cell."""
        return ()

    def error(self, complaint: str, row: int | None = None, name: str = "") -> ValueError:
        return ValueError(complaint if row is None else f"row {row}, counting from 0: {complaint}")


class ArrayRows(Rows):
    """Columns that ``load`` returns as arrays. Each is loaded when it is first needed."""

    def __init__(
        self,
        names: Sequence[str],
        count: int,
        load: Callable[[str], NDArray[Any]],
        shapes: Mapping[str, Shape] | None = None,
    ) -> None:
        self.names = names
        self._count = count
        self._column = functools.cache(load)
        self._shapes = shapes or {}

    @classmethod
    def of(cls, arrays: Mapping[str, NDArray[Any]]) -> ArrayRows:
        shapes = {name: array.shape[1:] for name, array in arrays.items()}
        return cls(list(arrays), len(next(iter(arrays.values()))), arrays.__getitem__, shapes)

    def __len__(self) -> int:
        return self._count

    def cells(self, name: str, rows: Integers | None = None) -> NDArray[Any]:
        column = self._column(name)
        return column if rows is None else column[rows]

    def numbers(self, names: Sequence[str], rows: Integers | None = None) -> dict[str, Floats]:
        return {name: as_floats(self.cells(name, rows), reads_text=True) for name in names}

    def shape_of(self, name: str) -> Shape:
        return self._shapes.get(name, ())


class RowDraws(LazyDraws):
    """Some rows of a table, as a chunk's values.

    Parameters
    ----------
    rows : Rows
    index : ndarray or None
        The row of each draw, with the layout's axes. None stands for all, in order.
    shapes : mapping
        The parameters.
    readable : mapping
        Its keys are all that a function may read: the parameters, and the sampler's columns.
    """

    def __init__(
        self,
        rows: Rows,
        index: Integers | None,
        shapes: Mapping[str, Shape],
        readable: Mapping[str, object],
    ) -> None:
        self.rows = rows
        self.index = index
        self._shapes = shapes
        self._readable = readable

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._readable:
            raise KeyError(name)
        return self.rows.cells(name, self.index)

    def __contains__(self, name: object) -> bool:
        return name in self._readable

    def __iter__(self) -> Iterator[str]:
        return iter(self._readable)

    def __len__(self) -> int:
        return len(self._readable)

    @property
    def steps(self) -> int:
        return len(self.rows if self.index is None else self.index)

    def shapes(self) -> Mapping[str, Shape]:
        return self._shapes

    def stretch(self, steps: slice) -> RowDraws:
        index = np.arange(*steps.indices(self.steps)) if self.index is None else self.index[steps]
        return RowDraws(self.rows, index, self._shapes, self._readable)

    def scalars_at(self, steps: Integers, variables: Sequence[str]) -> Floats:
        rows = steps if self.index is None else self.index[steps]
        return self.rows.matrix(variables, rows.ravel()).reshape(-1, *rows.shape)

    def at(self, steps: Integers, variables: Sequence[str]) -> dict[str, Floats]:
        rows = steps if self.index is None else self.index[steps]
        found = self.rows.numbers(variables, rows.ravel())
        if rows.ndim == 1:
            return found
        return {name: flat.reshape(rows.shape + flat.shape[1:]) for name, flat in found.items()}


def distinct(values: Sequence[Any]) -> tuple[list[Any], Integers]:
    """Return the distinct values in their order, with None for NaN, and each value's place."""
    gapped = [None if isinstance(v, float) and math.isnan(v) else v for v in values]
    places = {value: place for place, value in enumerate(dict.fromkeys(gapped))}
    return list(places), np.fromiter(map(places.__getitem__, gapped), np.int64, len(gapped))


def warn_of_lookalikes(labels: Iterable[object], what: str) -> None:
    """Warn if labels differ only in case or in spaces. ``what`` they label is a plural."""
    spellings: dict[str, dict[str, None]] = {}
    for label in labels:
        if isinstance(label, str):
            spellings.setdefault(" ".join(label.casefold().split()), {})[str(label)] = None
    if alike := [" and ".join(map(repr, own)) for own in spellings.values() if len(own) > 1]:
        more = f"; and {len(alike) - _MOST_LISTED:,} more" * (len(alike) > _MOST_LISTED)
        warnings.warn(
            f"some labels differ only in case or in spaces ({'; '.join(alike[:_MOST_LISTED])}"
            f"{more}), and were taken for different {what}; if they are the same, spell them alike",
            stacklevel=2,
        )
