"""A hypothesis resolved against the parameters of a draw."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bwald_stream._draws.batch import ArrayBatch, Batch, MappingBatch
from bwald_stream._draws.floats import BadValueError, checked_floats
from bwald_stream._draws.labels import Levels
from bwald_stream._draws.names import Namespace, Parameter
from bwald_stream._draws.picker import Picker
from bwald_stream._support.jit import Floats

from . import algebra
from .algebra import (
    MAX_RESTRICTIONS,
    Affine,
    Atom,
    Restriction,
    abridge,
    equation,
    independent_rows,
    quantity,
    spell,
)
from .evaluation import LARGEST, Evaluator, affine_program, compile_program, evaluator, project
from .same_function import SameFunction

_MOST_COEFFICIENTS = 1 << 25


class Contrasts(ABC):
    """Computes the quantities that are zero under the null.

    Attributes
    ----------
    labels : tuple of str
        A name for each contrast.
    values : ndarray
        What each labelled quantity equals under the null. A contrast is the one less the other.
    constants : ndarray
        The number that is subtracted last in each contrast, and so limits its precision.
    signature : tuple
        Equal for two hypotheses whose chains can be pooled.
    numbers_per_draw : int
        How many numbers `compute` holds in memory for each draw.
    expressions : tuple of Affine
        The contrasts, unless a function computes them.
    direct_program : ndarray or None
        For a linear hypothesis, the `project` program that reads a whole draw.
    plain : frozenset of Parameter
        The parameters that are, up to scale and shift, a contrast by themselves.
    denominators : tuple of (str, Affine)
        Each expression that varies and is divided by, with its label.
    """

    namespace: Namespace
    labels: tuple[str, ...]
    values: Floats
    constants: Floats
    description: str
    signature: tuple[object, ...]
    numbers_per_draw: int
    expressions: tuple[Affine, ...] = ()
    direct_program: Floats | None = None
    plain: frozenset[Parameter] = frozenset()
    denominators: tuple[tuple[str, Affine], ...] = ()

    @cached_property
    def weights(self) -> tuple[dict[Any, float], ...]:
        """Each contrast's weight on each parameter, or nothing unless all are linear."""
        is_linear = self.direct_program is not None
        return tuple(dict(expression.terms) for expression in self.expressions * is_linear)

    def rows_in(self, other: Contrasts) -> list[int] | None:
        """Say where another has each of these quantities, if it has the same, at any nulls."""
        ours, theirs = self._quantities(), other._quantities()
        is_same = len(ours) == len(theirs) and all(each in theirs for each in ours)
        return list(map(theirs.index, ours)) if is_same else None

    @abstractmethod
    def _quantities(self) -> list[object]:
        """Return for each labelled quantity what is equal for the same one in any draws."""

    @abstractmethod
    def narrow(self, batch: MappingBatch) -> MappingBatch:
        """Keep the variables that the hypothesis reads, and check their shapes."""

    @abstractmethod
    def compute(self, batch: Batch) -> Floats:
        """Return an array of shape (contrasts, rows), or raise `BadValueError`."""

    def denominator_values(self, batch: Batch) -> Floats:
        """Return an array of shape (denominators, rows), for a batch that `compute` took."""
        return np.empty((0, batch.steps * batch.walkers))

    def _project(self, rows: Floats, program: Floats) -> tuple[Floats, bool]:
        out = np.empty((len(self.labels), len(rows)))
        return out, project(rows, program, out, 0)


class FormulaContrasts(Contrasts):
    """Contrasts of a point, linear or string hypothesis, reduced to their rank.

    `compute` reads the parameters, evaluates the atoms and projects those. `evaluation` says
    when it can leave some of that out.
    """

    def __init__(
        self, namespace: Namespace, restrictions: list[Restriction], description: str = ""
    ) -> None:
        kept = self._independent(restrictions, namespace)
        self.namespace = namespace
        labels, values = zip(*(quantity(each, namespace.label) for each in kept), strict=True)
        self.labels = algebra.distinct(labels, kept, namespace.label)
        self.values = np.array(values)
        self.constants = np.array([0.0 - restriction.contrast.constant for restriction in kept])
        self.description = description or abridge(
            [equation(restriction, namespace.label) for restriction in kept], ", "
        )
        self._atoms = _atoms_of(kept)
        self.expressions = tuple(restriction.contrast for restriction in kept)
        inputs = list(dict.fromkeys(p for a in self._atoms for p in algebra.parameters_in(a)))
        self._inputs = Picker(namespace, inputs)
        columns = {atom: column for column, atom in enumerate(self._atoms)}
        self._program = affine_program(self.expressions, columns.__getitem__, len(columns))
        if self._atoms == inputs:
            self.direct_program = affine_program(
                self.expressions, namespace.position, namespace.size
            )
        self.signature = self._signature()
        self.numbers_per_draw = max(len(inputs), len(self._atoms))
        alone = (r.contrast.terms[0][0] for r in kept if len(r.contrast.terms) == 1)
        self.plain = frozenset(atom for atom in alone if isinstance(atom, Parameter))
        divisors = dict.fromkeys(d for atom in self._atoms for d in algebra.denominators_in(atom))
        self.denominators = tuple((spell(d, namespace.label), d) for d in divisors)

    @staticmethod
    def check(restrictions: list[Restriction]) -> None:
        """Refuse restrictions that are contradictory, empty or too many."""
        _reduce(restrictions, lambda parameter: parameter.variable)

    @staticmethod
    def _independent(restrictions: list[Restriction], namespace: Namespace) -> list[Restriction]:
        return _reduce(restrictions, namespace.label)

    def narrow(self, batch: MappingBatch) -> MappingBatch:
        return self._inputs.narrow(batch)

    def compute(self, batch: Batch) -> Floats:
        if self.direct_program is not None and isinstance(batch, ArrayBatch) and _is_native(batch):
            out, in_range = self._project(batch.rows(), self.direct_program)
            if in_range:
                return out
        inputs = self._inputs.read(batch)
        is_linear = self.direct_program is not None
        if not (is_linear or batch.layout.axes):
            # NumPy may round otherwise than the fast path, and a stuck chain would seem to move.
            run, program = self._of_one_draw
            if run(inputs[0], program, out := np.empty((len(self.labels), 1)), 0):
                return out
        out, in_range = self._project(
            inputs if is_linear else self._evaluate(self._atoms, inputs).T, self._program
        )
        if not in_range:
            _refuse_non_finite(inputs, self._inputs.labels)
            raise _out_of_range(out, self.labels)
        return out

    def denominator_values(self, batch: Batch) -> Floats:
        if not self.denominators:
            return super().denominator_values(batch)
        return self._evaluate(
            [divisor for _, divisor in self.denominators], self._inputs.read(batch)
        )

    @cached_property
    def _of_one_draw(self) -> Evaluator:
        positions = {
            parameter: position for position, parameter in enumerate(self._inputs.parameters)
        }
        return evaluator(self.expressions, positions.__getitem__, len(positions))

    def _evaluate(self, expressions: Sequence[Atom | Affine], inputs: Floats) -> Floats:
        _refuse_non_finite(inputs, self._inputs.labels)  # or 1/inf would pass as zero
        columns = dict(zip(self._inputs.parameters, inputs.T, strict=True))
        with np.errstate(all="ignore"):
            return np.array([algebra.evaluate(each, columns) for each in expressions])

    def _quantities(self) -> list[object]:
        name = self.namespace.label
        return [
            (label, {(spell(Affine.of(atom), name), weight) for atom, weight in expression.terms})
            for label, expression in zip(self.labels, self.expressions, strict=True)
        ]

    def _signature(self) -> tuple[object, ...]:
        namespace = self.namespace
        if namespace.source == "names" and namespace.levels:  # as if it were a table's columns
            named = {p: Parameter(namespace.label(p), 0) for p in self._inputs.parameters}
            return (*(algebra.renamed(each, named) for each in self.expressions), _SameLevels({}))
        labelled = {
            name: namespace.levels[name] for name in namespace.levels.keys() & self._inputs.wanted
        }
        return (*self.expressions, _SameLevels(labelled))


class FunctionContrasts(Contrasts):
    """Contrasts computed by a user's function."""

    def __init__(
        self,
        namespace: Namespace,
        g: Callable[[Any], ArrayLike],
        vectorized: bool,
        values: Floats,
        name: str,
        description: str,
    ) -> None:
        df = len(values)
        if not 0 < df <= MAX_RESTRICTIONS:
            raise ValueError(f"g returns {df:,} values; the limit is 1 to {MAX_RESTRICTIONS}")
        self.namespace = namespace
        self.labels = (name,) if df == 1 else tuple(f"{name}[{i}]" for i in range(df))
        self.values = self.constants = np.array(values)
        self.description = description
        # g reads an array by position, so the order of its names matters.
        order = namespace.names if namespace.source == "names" else None
        size = None if namespace.source == "mapping" else namespace.size
        self.signature = (SameFunction(g), order, size, *values.tolist())
        self.numbers_per_draw = max(df, namespace.size)
        self._g = g
        self._vectorized = vectorized
        self._program = compile_program(df, (([(i, 1.0)], -v) for i, v in enumerate(values)))

    @staticmethod
    def call(g: Callable[[Any], ArrayLike], vectorized: bool, batch: Batch) -> Any:
        """Return g's outputs, not yet converted, in an array of shape (rows, outputs)."""
        if isinstance(batch, MappingBatch):
            batch = batch.restrict(None)
        rows = batch.steps * batch.walkers
        if vectorized:
            outputs = np.asanyarray(g(batch.stacked()))
            if outputs.shape[:1] != (rows,) or outputs.ndim > 2:
                raise ValueError(
                    f"a vectorized g must return shape ({rows},) or ({rows}, outputs) for "
                    f"{rows} draws, but it returned {outputs.shape}"
                )
            return outputs.reshape(rows, -1)
        # Copies, because g may return the same array each time.
        each = [np.array(g(draw), subok=True, ndmin=1) for draw in batch.each()]
        for row, output in enumerate(each):
            if output.shape != each[0].shape[:1]:
                complaint = f"g returned shape {output.shape}, not a vector of {len(each[0])}"
                raise BadValueError(row, complaint)
        return np.ma.stack(each) if any(map(np.ma.isMaskedArray, each)) else np.array(each)

    def _quantities(self) -> list[object]:
        return [(row, *self.signature[:2]) for row in range(len(self.labels))]

    def narrow(self, batch: MappingBatch) -> MappingBatch:
        return batch.restrict(None)

    def compute(self, batch: Batch) -> Floats:
        outputs = self.call(self._g, self._vectorized, batch)
        if outputs.shape[1] != len(self.labels):
            complaint = f"g returned {outputs.shape[1]} values, but {len(self.labels)} before"
            raise BadValueError(0, complaint)
        out, in_range = self._project(checked_floats(outputs, self.labels), self._program)
        if not in_range:
            raise _out_of_range(out, self.labels)
        return out


@dataclass(eq=False)
class _SameLevels:
    """Equal unless a variable has labels on both sides, and they differ."""

    levels: dict[str, list[Levels]]
    __hash__ = None  # type: ignore[assignment]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SameLevels) and all(
            other.levels.get(name, own) == own for name, own in self.levels.items()
        )


def _is_native(batch: ArrayBatch) -> bool:
    """Tell whether the kernel can read the rows where they lie."""
    values = batch.values
    is_plain = type(values) is np.ndarray and values.dtype == np.float64 and values.flags.aligned
    return is_plain and (1 in values.shape[:2] or values.flags.c_contiguous)


def _atoms_of(restrictions: list[Restriction]) -> list[Atom]:
    return list(dict.fromkeys(atom for r in restrictions for atom, _ in r.contrast.terms))


def _reduce(restrictions: list[Restriction], name: Callable[[Parameter], str]) -> list[Restriction]:
    columns = {atom: column for column, atom in enumerate(_atoms_of(restrictions))}
    if len(restrictions) * len(columns) > _MOST_COEFFICIENTS:
        raise ValueError(
            f"the hypothesis has {len(restrictions):,} restrictions on {len(columns):,} terms, "
            f"and the limit for their product is {_MOST_COEFFICIENTS:,}"
        )
    matrix = np.zeros((len(restrictions), len(columns)))
    for row, restriction in enumerate(restrictions):
        for atom, weight in restriction.contrast.terms:
            matrix[row, columns[atom]] = weight
    values = np.array([-restriction.contrast.constant for restriction in restrictions])
    kept = independent_rows(matrix, values, lambda row: repr(equation(restrictions[row], name)))
    return [restrictions[row] for row in kept]


def _refuse_non_finite(inputs: Floats, labels: Sequence[str]) -> None:
    finite = np.isfinite(inputs)
    if not finite.all():
        row, column = np.argwhere(~finite)[0]
        raise BadValueError(int(row), f"{labels[column]!r} is {_spell(inputs[row, column])}")


def _out_of_range(out: Floats, labels: Sequence[str]) -> BadValueError:
    row, column = np.argwhere(~(np.abs(out.T) <= LARGEST))[0]
    value = out[column, row]
    if not np.isfinite(value):
        return BadValueError(int(row), f"{labels[column]!r} is {_spell(value)}")
    return BadValueError(
        int(row),
        f"{labels[column]!r} reaches {value:.3g}, which is too large to square and sum "
        f"in float64 (the limit is {LARGEST:g}); rescale it",
    )


def _spell(value: float) -> str:
    return "NaN" if np.isnan(value) else f"infinite ({value})"
