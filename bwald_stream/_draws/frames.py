"""Recognise a table in memory: a frame of pandas, polars, pyarrow or the like."""

from __future__ import annotations

import functools
import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwald_stream._support.jit import Integers

from .chunk import Chunk
from .columns import ReadOptions, Role, is_plain_weight, role_of
from .names import Shape
from .rows import ArrayRows, Rows, distinct
from .screens import is_weight
from .tables import GivenStats, whole_table

_CELLS_TAKEN_AT_ONCE = 1 << 12
_BOOKKEEPING = (Role.CHAIN, Role.WALKER, Role.COUNTER, Role.WARM_UP, Role.WEIGHT, Role.LOG_WEIGHT)
_INDEX_ROLES = (*_BOOKKEEPING, Role.PERHAPS_COUNTER)
# A model's variables may have any name, so only these make a table of a mapping.
_MARKS_OF_A_TABLE = (*_BOOKKEEPING, Role.DIVERGING, Role.MINUS_LP, Role.STATISTIC)


def as_rows(draws: Any) -> Rows | None:
    """Return the rows of a table, or None if ``draws`` is not one."""
    if isinstance(draws, np.ndarray):
        fields = draws.dtype.names
        is_table = fields and draws.ndim == 1
        return ArrayRows.of({field: draws[field] for field in fields or ()}) if is_table else None
    if isinstance(draws, Rows):
        return draws
    if isinstance(draws, dict):
        return _marked_rows(draws)
    if isinstance(draws, list) and draws and isinstance(draws[0], dict):
        return _records(draws)
    return _FrameRows(draws) if is_frame(draws) else None


def named_rows(draws: Any, options: ReadOptions) -> Rows | None:
    """Return a matrix as a table, if its given names mark chains, weights or the like.

    A hypothesis that goes by position, or a function, gets the matrix as it is.
    """
    names = options.names or ()
    is_matrix = isinstance(draws, np.ndarray) and draws.ndim == 2 and draws.shape[1] == len(names)
    if not is_matrix or options.layout not in (None, "draws"):
        return None
    has_weights = options.weight_column or (options.weighing and options.weighing.name in names)
    # To a stream, `names` are those of parameters, so none of them counts repeats.
    marks = [n for n in filter(_is_mark, names) if options.is_finished or not is_weight(n)]
    is_marked = options.is_file or has_weights or (marks and options.named(names))
    return ArrayRows.of(dict(zip(names, draws.T, strict=True))) if is_marked else None


def is_frame(draws: Any) -> bool:
    return hasattr(type(draws), "columns") or hasattr(type(draws), "iloc")


def table_chunks(rows: Rows, options: ReadOptions, stats: GivenStats = None) -> Iterator[Chunk]:
    """Yield a table's chunks. Columns that have no names go by position, as an array's do."""
    table, rounds = whole_table(rows, options, stats)
    columns = table.columns
    if not columns.readable:
        raise rows.error("no column is left to test")
    is_said = options.is_file or options.weight_column or options.weighing
    if columns.weight and is_plain_weight(columns.weight) and not is_said:
        warnings.warn(
            f"the column {columns.weight!r} was taken to count the draws that each row stands "
            "for. If it is a parameter, rename it; to be rid of this warning, repeat the rows "
            f"first and drop it, or give wald_test weights={columns.weight!r}",
            stacklevel=5,
        )
    by_position = isinstance(rows, _FrameRows) and (
        rows.unnamed.issuperset(columns.parameters)
        or (rows.is_series and not (options.is_finished or columns.named))
    )
    is_empty = True
    for chunk in itertools.chain.from_iterable(rounds):
        is_empty = False
        if by_position and columns.parameters:
            values = np.stack([chunk.values[name] for name in columns.parameters], axis=-1)
            yield replace(chunk, values=values, names=())
        else:
            yield chunk
    if is_empty and len(rows) and options.is_finished:
        raise rows.error("there are no draws: every row is warm-up, or has the weight 0")
    if is_empty and table.uncounted:
        walkers = len(rows.labels(columns.walker)[0]) if columns.walker else 1
        yield Chunk(np.empty(0), skipped=table.uncounted // walkers)


def _is_mark(key: object) -> bool:
    return isinstance(key, str) and role_of(key) in _MARKS_OF_A_TABLE and not is_plain_weight(key)


def _records(draws: list[Any]) -> Rows | None:
    """Take a list with a dict for each draw, if it has a table's bookkeeping."""
    marks = [value for key, value in draws[0].items() if _is_mark(key)]
    if not marks or not all(map(np.isscalar, marks)):
        return None
    if not all(isinstance(draw, dict) and draw.keys() == draws[0].keys() for draw in draws):
        return None
    return _marked_rows({key: [draw[key] for draw in draws] for key in draws[0]})


def _marked_rows(arrays: Mapping[Any, Any]) -> Rows | None:
    if not any(map(_is_mark, arrays)):
        return None
    try:
        columns = {str(key): np.asanyarray(value) for key, value in arrays.items()}
    except Exception:  # an untested value may be anything, and then this is no table
        return None
    marks = [column for name, column in columns.items() if _is_mark(name)]
    lengths = {column.shape[:1] for column in columns.values()}
    is_table = len(lengths) == 1 and all(column.ndim == 1 for column in marks)
    return ArrayRows.of(columns) if is_table else None


class _FrameRows(ArrayRows):
    """Any frame that narwhals knows.

    Attributes
    ----------
    unnamed : set of str
        The columns whose labels are not strings.
    is_series : bool
    """

    def __init__(self, native: Any) -> None:
        import narwhals

        kinds = narwhals.dependencies
        self.is_series = kinds.is_pandas_like_series(native)
        is_pandas = self.is_series or kinds.is_pandas_like_dataframe(native)
        is_known = is_pandas or kinds.is_into_dataframe(native)
        if not is_known and hasattr(native, "to_pandas"):  # such as a RecordBatch
            native = native.to_pandas()
            is_pandas = kinds.is_pandas_like_dataframe(native)
        self._floats: dict[str, NDArray[Any]] = {}
        shapes: dict[str, Shape] = {}
        if is_pandas:
            labels, self._native = _flattened(native)
            keys = self._native.columns.tolist()
            # Taking columns one by one is what costs time in a small frame.
            matrix = self._native.to_numpy() if native.size <= _CELLS_TAKEN_AT_ONCE else None
            if isinstance(matrix, np.ndarray) and matrix.dtype == np.float64:
                self._floats = dict(zip(map(str, labels), matrix.T, strict=True))
        else:
            self._native = native
            labels = keys = self._frame.columns
            types = self._frame.schema.items()
            shapes = {name: kind.shape for name, kind in types if isinstance(kind, narwhals.Array)}
        names = list(map(str, labels))
        self._keys = dict(zip(names, keys, strict=True))
        self.unnamed = {str(label) for label in labels if not isinstance(label, str)}
        count = len(self._native if self._floats else self._frame)
        super().__init__(names, count, self._load, shapes)

    @functools.cached_property
    def _frame(self) -> Any:
        import narwhals

        frame = narwhals.from_native(self._native)
        return frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame

    def labels(self, name: str) -> tuple[list[Any], Integers]:
        values = self._as_stored(name)
        if values.dtype.kind in "biuf":
            levels, firsts, places = np.unique(values, return_index=True, return_inverse=True)
            order = np.argsort(firsts)
            return distinct(levels[order].tolist())[0], np.argsort(order)[places]
        column = self._frame.get_column(self._keys[name])
        pairs = zip(column.to_list(), column.is_null().to_list(), strict=True)
        return distinct([None if is_null else str(value) for value, is_null in pairs])

    def _load(self, name: str) -> NDArray[Any]:
        return self._floats[name] if name in self._floats else self._as_stored(name)

    def _as_stored(self, name: str) -> NDArray[Any]:
        values = np.asarray(self._frame.get_column(self._keys[name]).to_numpy())
        is_nested = self.shape_of(name) and values.ndim == 1
        return np.stack(list(values)) if is_nested else values


def _flattened(frame: Any) -> tuple[Sequence[Any], Any]:
    """Make a pandas index into columns, and return their labels, which need not be strings."""
    if frame.ndim == 1:
        frame = frame.to_frame()
    levels = [name for name in frame.index.names if isinstance(name, str)]
    # Other levels matter only in a long table, where they tell a draw's rows apart.
    is_long = (
        len(levels) > 1
        and not frame.index.droplevel(
            [name for name in levels if role_of(name) not in _INDEX_ROLES][: len(levels) - 1]
        ).is_unique
    )
    wanted = [n for n in levels if n not in frame and (is_long or role_of(n) in _INDEX_ROLES)]
    labels = [*wanted, *frame.columns.tolist()]
    if not wanted and all(isinstance(label, str) for label in labels) and frame.columns.is_unique:
        return labels, frame
    flat = frame.set_axis([str(len(wanted) + i) for i in range(frame.shape[1])], axis=1)
    for place, name in enumerate(wanted):
        flat.insert(place, str(place), frame.index.get_level_values(name))
    return labels, flat
