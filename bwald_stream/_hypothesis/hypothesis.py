"""The public constructors of a null hypothesis."""

from __future__ import annotations

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bwald_stream._draws.batch import Batch, MappingBatch
from bwald_stream._draws.labels import axes_of
from bwald_stream._draws.names import Namespace, Parameter
from bwald_stream._support.jit import Floats

from .algebra import Affine, Restriction, check_written, independent_rows
from .arguments import (
    Entry,
    entries,
    finite_array,
    goes_by_order,
    labels_along,
    places_among,
    places_by_count,
    row_order,
)
from .contrasts import Contrasts, FormulaContrasts, FunctionContrasts
from .expansion import (
    Format1Resolver,
    Format2Resolver,
    NameResolver,
    Resolver,
    depends_on_lengths,
    expand,
)
from .parser import MaybeNameError, walk
from .same_function import SameFunction


class Hypothesis:
    """A null hypothesis about the parameters in a draw.

    Build one with `point`, `linear` or `function`. Wherever a hypothesis is wanted, a
    string such as ``"b3 = b4 = 0"`` serves too. See docs/hypotheses.md.
    """

    _reading: type[NameResolver] = NameResolver
    _labels: list[Entry] | None = None

    def __init__(self) -> None:
        raise TypeError("use Hypothesis.point, Hypothesis.linear, Hypothesis.function or a string")

    @staticmethod
    def point(
        value: ArrayLike | dict[str, float],
        index: int | str | slice | Iterable[int | str] | None = None,
    ) -> Hypothesis:
        """State that ``theta[index] = value``.

        Parameters
        ----------
        value : float, array_like, Series or dict
            One value for each tested parameter, or one for all of them. A Series or a dict
            is matched to the parameters by its labels.
        index : int, str, slice or sequence of int or str, optional
            Positions, counted from 0, or names. The default is the whole draw, or what
            the labels of ``value`` name.

        Returns
        -------
        Hypothesis
        """
        labels = labels_along(value, 0)
        is_counted = labels is None and any(map(len, axes_of(value)))
        return _Point(value, index, labels, is_counted=is_counted)

    @staticmethod
    def linear(R: ArrayLike | dict[str, float], r: ArrayLike = 0) -> Hypothesis:
        """State that ``R @ theta = r``.

        Parameters
        ----------
        R : array_like, shape (restrictions, parameters) or (parameters,)
            Redundant rows are dropped, and contradictory ones refused. The columns of a
            DataFrame, or the labels of a Series or a dict, name the parameters.
        r : float or array_like, default 0
            One value for each row, or one for all of them.

        Returns
        -------
        Hypothesis
        """
        return _Linear(R, r, labels_along(R, -1))

    @staticmethod
    def function(
        g: Callable[[Any], ArrayLike], value: ArrayLike = 0, *, vectorized: bool = False
    ) -> Hypothesis:
        """State that ``g(theta) = value``.

        Like every Wald test, the result depends on how ``g`` is written.

        Parameters
        ----------
        g : callable
            Takes one draw, an array or a mapping as it was fed, and returns a number or
            a vector.
        value : float or array_like, default 0
            One value for each output of ``g``, or one for all of them.
        vectorized : bool, default False
            If true, ``g`` takes many draws, stacked along a first axis, and returns one
            number or vector for each.

        Returns
        -------
        Hypothesis
        """
        return _Function(g, value, vectorized)

    def _bind(self, namespace: Namespace, batch: Batch) -> Contrasts | None:
        """Resolve the hypothesis, now that the first draws are here, if there are any."""
        return self._restore(namespace, 0)

    def _bind_early(self, namespace: Namespace | None) -> Contrasts | None:
        """Resolve the hypothesis before any draw if possible, else check what can be."""
        return None if namespace is None else self._restore(namespace, 0)

    def _restore(self, namespace: Namespace, df: int) -> Contrasts:
        """Resolve the hypothesis without a draw. Only a function needs to be told ``df``."""
        if self._reading.number:  # the log-likelihood's terms keep their order too
            shapes, levels = namespace.shapes, namespace.levels
            namespace = Namespace(shapes, namespace.source, levels, is_legacy=True)
        return self._resolve(namespace, df)

    def _resolve(self, namespace: Namespace, df: int) -> Contrasts:
        raise NotImplementedError

    def _named(self, namespace: Namespace) -> set[str]:
        """Return the variables that the hypothesis calls by name, rather than by position."""
        return set()

    def _positions(self, size: int) -> Sequence[int]:
        """Return the positions that it picks out of a draw of this size, unless it takes all."""
        return ()

    def _is_same(self, other: Hypothesis) -> bool:
        """Compare two hypotheses as they were written."""
        either_way = {"counted": None}
        return self._written() | either_way == other._written() | either_way

    def _record(self) -> dict[str, Any]:
        """Describe the hypothesis in JSON's types, for `from_record`."""
        number = self._reading.number
        return self._written() | ({"reading": number} if number else {})

    def _written(self) -> dict[str, Any]:
        raise NotImplementedError

    def _select(self, index: Sequence[Entry], namespace: Namespace) -> list[list[Parameter]]:
        """Return what each position or name stands for."""
        check_written(len(index))
        reading, groups, count = self._reading(namespace), [], 0
        for entry in index:
            if isinstance(entry, str):
                groups.append(reading.select(entry, check_written).parameters)
            else:
                groups.append([namespace.at(entry)])
            check_written(count := count + len(groups[-1]))
        return groups


class _Text(Hypothesis):
    def __init__(self, text: str) -> None:
        self._text = text

    def __str__(self) -> str:
        return " ".join(self._text.split())

    def _bind_early(self, namespace: Namespace | None) -> Contrasts | None:
        if namespace is None:
            with contextlib.suppress(MaybeNameError):
                equalities = Resolver().parse(self._text)
                if not depends_on_lengths(equalities):
                    FormulaContrasts.check(expand(self._text, equalities, Resolver()))
        return super()._bind_early(namespace)

    def _resolve(self, namespace: Namespace, df: int) -> Contrasts:
        reading = self._reading(namespace)
        restrictions = expand(self._text, reading.parse(self._text), reading)
        return FormulaContrasts(namespace, restrictions, str(self))

    def _named(self, namespace: Namespace) -> set[str]:
        return set(_named_in(self._text, self._reading.number, tuple(namespace.shapes)))

    def _written(self) -> dict[str, Any]:
        return {"kind": "text", "text": self._text}


class _Point(Hypothesis):
    _is_counted = False  # whether the labels of value are 0, 1, 2 and so on

    def __init__(
        self, value: Any, index: Any, labels: list[Entry] | None, *, is_counted: bool = False
    ) -> None:
        self._is_counted = is_counted
        self._value = finite_array("value", value, most_axes=1)
        self._labels = labels
        self._index: slice | list[Entry] = slice(None)
        if index is not None:
            self._index = index if isinstance(index, slice) else entries(index)

    def __str__(self) -> str:
        where = "" if self._selected == slice(None) else str(self._selected)
        return f"x{where} = {self._value.tolist()}"

    @property
    def _selected(self) -> slice | list[Entry]:
        return self._labels if self._labels and self._index == slice(None) else self._index

    def _bind_early(self, namespace: Namespace | None) -> Contrasts | None:
        if isinstance(index := self._index, list):
            check_written(len(index))
            if self._labels is None and all(isinstance(entry, int) for entry in index):
                FormulaContrasts.check(
                    _equate([Parameter(f"x[{i}]", 0) for i in index], self._value)
                )
        return super()._bind_early(namespace)

    def _resolve(self, namespace: Namespace, df: int) -> Contrasts:
        selected, values, own = self._selected, self._value, self._index
        count = len(range(namespace.size)[own] if isinstance(own, slice) else own)
        if goes_by_order(self._labels, count, namespace):
            return _Point(values, own, None)._restore(namespace, df)
        index = range(namespace.size)[selected] if isinstance(selected, slice) else selected
        groups = self._select(index, namespace)
        parameters = list(itertools.chain(*groups))
        if selected is self._labels:
            values = np.repeat(values, list(map(len, groups)))
        elif self._labels is not None:
            values = values[places_among(self._labels, parameters, namespace)]
        elif values.ndim and len(values) == len(parameters):
            values = self._in_order(index, groups, namespace)
        return FormulaContrasts(namespace, _equate(parameters, values))

    def _in_order(
        self, index: Sequence[Entry], groups: list[list[Parameter]], namespace: Namespace
    ) -> Floats:
        """Give each parameter its entry of a value whose labels, if any, only count."""
        is_one_vector = self._is_counted and len(groups) == 1
        if is_one_vector and (places := places_by_count(groups[0], namespace)):
            return self._value[places]
        shares = np.split(self._value, np.cumsum(list(map(len, groups)))[:-1])
        for entry, share in zip(index, shares, strict=True):
            if isinstance(entry, str) and len(share) > 1 and not namespace.is_legacy:
                namespace.check_order(entry, share, "value")
        return self._value

    def _named(self, namespace: Namespace) -> set[str]:
        index = self._selected if isinstance(self._selected, list) else []
        return self._reading(namespace).variables(e for e in index if isinstance(e, str))

    def _positions(self, size: int) -> Sequence[int]:
        if isinstance(index := self._selected, list):
            return [entry for entry in index if isinstance(entry, int)]
        return () if index == slice(None) else range(size)[index]

    def _written(self) -> dict[str, Any]:
        record = {"kind": "point", "value": self._value.tolist()} | _if_any(self._labels)
        record |= {"counted": True} if self._is_counted else {}
        if isinstance(self._index, slice):
            bounds = (self._index.start, self._index.stop, self._index.step)
            return record | {"slice": [None if bound is None else int(bound) for bound in bounds]}
        return record | {"index": self._index}


class _Linear(Hypothesis):
    def __init__(self, matrix: Any, values: Any, labels: list[Entry] | None) -> None:
        rows = np.atleast_2d(finite_array("R", matrix, most_axes=2))
        targets = finite_array("r", values, most_axes=2)
        if targets.ndim and targets.shape not in ((len(rows),), (len(rows), 1)):
            raise ValueError(f"R has {len(rows)} rows, but r has shape {targets.shape}")
        targets = np.broadcast_to(targets.ravel(), len(rows))
        if len(rows) > 1 and axes_of(matrix) and (own := labels_along(values, 0)):
            wanted = labels_along(matrix, 0) or list(range(len(rows)))
            if labels_along(matrix, 0) or set(own) == set(wanted):
                targets = targets[row_order(wanted, own, "the rows of R and r differ in label")]
        kept = independent_rows(rows, targets, lambda row: f"row {row} of R")
        self._matrix, self._values, self._labels = rows[kept], targets[kept], labels

    def __str__(self) -> str:
        return "R x = r"

    def _resolve(self, namespace: Namespace, df: int) -> Contrasts:
        if goes_by_order(self._labels, namespace.size, namespace):
            return _Linear(self._matrix, self._values, None)._restore(namespace, df)
        if self._labels is None and self._matrix.shape[1] != namespace.size:
            raise ValueError(
                f"R has {self._matrix.shape[1]} columns, but a draw has {namespace.size} parameters"
            )
        used = np.flatnonzero(self._matrix.any(axis=0)).tolist()
        columns = {self._parameter(column, namespace): column for column in used}
        if len(columns) < len(used):
            raise ValueError("two columns of R stand for the same parameter")
        parameters = sorted(columns, key=namespace.position)
        rows = self._matrix[:, [columns[parameter] for parameter in parameters]].tolist()
        restrictions = [
            Restriction(Affine(tuple(t for t in zip(parameters, row, strict=True) if t[1]), -value))
            for row, value in zip(rows, self._values.tolist(), strict=True)
        ]
        return FormulaContrasts(namespace, restrictions)

    def _parameter(self, column: int, namespace: Namespace) -> Parameter:
        label = column if self._labels is None else self._labels[column]
        first, *others = self._select([label], namespace)[0]
        if others:
            raise ValueError(f"the column {label!r} of R stands for {len(others) + 1} parameters")
        return first

    def _named(self, namespace: Namespace) -> set[str]:
        used = self._used(self._labels or ())
        return self._reading(namespace).variables(e for e in used if isinstance(e, str))

    def _positions(self, size: int) -> Sequence[int]:
        columns = self._labels or range(size if size == self._matrix.shape[1] else 0)
        return [entry for entry in self._used(columns) if isinstance(entry, int)]

    def _used(self, columns: Iterable[Entry]) -> Iterable[Entry]:
        return itertools.compress(columns, np.any(self._matrix, axis=0).tolist())

    def _written(self) -> dict[str, Any]:
        record = {"kind": "linear", "R": self._matrix.tolist(), "r": self._values.tolist()}
        return record | _if_any(self._labels)


class _Function(Hypothesis):
    def __init__(self, g: Callable[[Any], ArrayLike], value: ArrayLike, vectorized: bool) -> None:
        if not callable(g):
            raise TypeError(f"g must be a function of one draw, not {g!r}")
        self._g = g
        self._value = finite_array("value", value, most_axes=1)
        self._labels = labels_along(value, 0)
        self._vectorized = bool(vectorized)

    def __str__(self) -> str:
        values = ", ".join(f"{value:.12g}" for value in self._value.flat)
        return f"{self._name} = " + (f"({values})" if self._value.size > 1 else values)

    @property
    def _name(self) -> str:
        name = getattr(self._g, "__name__", "")
        return f"{name if name.isidentifier() else 'g'}(x)"

    def _bind_early(self, namespace: Namespace | None) -> Contrasts | None:
        return None

    def _bind(self, namespace: Namespace, batch: Batch) -> Contrasts | None:
        if isinstance(batch, MappingBatch):
            batch = batch.restrict(None)
        if not batch.steps:
            return None
        outputs = FunctionContrasts.call(self._g_checked, self._vectorized, batch.piece(0, 1))
        return self._restore(namespace, outputs.shape[1])

    def _g_checked(self, draw: Any) -> ArrayLike:
        output = self._g(draw)
        if self._labels and len(axes_of(output)) > self._vectorized:
            labels = labels_along(output, -1)
            if labels not in (None, self._labels):
                raise ValueError(
                    f"g returns the labels {labels}, but value has {self._labels}; "
                    "give both the same labels in the same order"
                )
        return output

    def _resolve(self, namespace: Namespace, df: int) -> Contrasts:
        if self._value.ndim and len(self._value) != df:
            raise ValueError(f"value has {len(self._value)} entries, but g returns {df}")
        values = np.broadcast_to(self._value, df)
        return FunctionContrasts(
            namespace, self._g, self._vectorized, values, self._name, str(self)
        )

    def _is_same(self, other: Hypothesis) -> bool:
        is_same_g = isinstance(other, _Function) and SameFunction(self._g) == SameFunction(other._g)
        return is_same_g and super()._is_same(other)

    def _written(self) -> dict[str, Any]:
        return {"kind": "function", "value": self._value.tolist(), "vectorized": self._vectorized}


def as_hypothesis(hypothesis: object) -> Hypothesis:
    if isinstance(hypothesis, str):
        return _Text(hypothesis)
    if isinstance(hypothesis, Hypothesis):
        return hypothesis
    hint = "; wrap a function in Hypothesis.function" if callable(hypothesis) else ""
    raise TypeError(
        f"the hypothesis must be a string or a Hypothesis, not {type(hypothesis).__name__}{hint}"
    )


def from_record(record: Mapping[str, Any], supplied: object = None) -> Hypothesis:
    """Rebuild a saved hypothesis. A function cannot be saved, so it must be ``supplied``."""
    number, is_function = record.get("reading"), record["kind"] == "function"
    hypothesis: Hypothesis | None = None
    if is_function and callable(supplied):
        hypothesis = _Function(supplied, record["value"], record["vectorized"])
    elif supplied is not None:
        given = as_hypothesis(supplied)
        either_way = dict.fromkeys(
            ["vectorized", "reading", "counted", *["labels"] * (number == 1)]
        )
        if given._written() | either_way != dict(record) | either_way:
            raise ValueError(f"the checkpoint tests another hypothesis than '{given}'")
        hypothesis = copy.copy(given) if is_function else None
    hypothesis = hypothesis or _rebuilt(record)
    hypothesis._reading = _resolver(number)
    return hypothesis


def _rebuilt(record: Mapping[str, Any]) -> Hypothesis:
    if record["kind"] == "function":
        raise ValueError(
            "the checkpoint tests a Python function, which a file cannot hold; "
            "pass it again as hypothesis=Hypothesis.function(...)"
        )
    if record["kind"] == "text":
        return _Text(record["text"])
    if record["kind"] == "linear":
        return _Linear(record["R"], record["r"], record.get("labels"))
    index = slice(*record["slice"]) if "slice" in record else record["index"]
    return _Point(record["value"], index, record.get("labels"), is_counted="counted" in record)


def _resolver(number: int | None) -> type[NameResolver]:
    """Return the way in which checkpoints of this format were read, or else the present one."""
    return {1: Format1Resolver, 2: Format2Resolver}.get(number or 0, NameResolver)


@functools.lru_cache(maxsize=1 << 4)  # every frame that is fed asks again
def _named_in(text: str, number: int | None, columns: tuple[str, ...]) -> frozenset[str]:
    reading = _resolver(number)(Namespace(dict.fromkeys(columns, ()), "names"))
    try:
        equalities = reading.parse(text)
    except ValueError:  # binding reports it
        return frozenset()
    nodes = (node for sides in equalities for side in sides for node in walk(side.tree))
    return frozenset(reading.variables(n.text for n in nodes if n.kind in ("name", "quoted")))


def _equate(parameters: list[Parameter], values: Floats) -> list[Restriction]:
    if values.ndim and len(values) != len(parameters):
        raise ValueError(
            f"value has {len(values)} entries, but the hypothesis selects "
            f"{len(parameters)} parameters; index= chooses which are tested"
        )
    each = np.broadcast_to(values, len(parameters)).tolist()
    return [Restriction(Affine.of(p, -v)) for p, v in zip(parameters, each, strict=True)]


def _if_any(labels: list[Entry] | None) -> dict[str, Any]:
    return {} if labels is None else {"labels": labels}
