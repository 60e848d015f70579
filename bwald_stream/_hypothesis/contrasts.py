"""A hypothesis resolved against the parameters of a draw."""

from __future__ import annotations

import contextlib
import dis
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bwald_stream._draws.batch import (
    ArrayBatch,
    BadValueError,
    Batch,
    MappingBatch,
    Wanted,
    real_numbers,
    wanted_at,
)
from bwald_stream._draws.chunk import LazyDraws
from bwald_stream._draws.labels import Levels, axes_of
from bwald_stream._draws.names import Namespace, Parameter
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
from .evaluation import LARGEST, Evaluator, compile_program, evaluator, project

# A hypothesis resolved against the parameters of a draw.

# A hypothesis resolved against the parameters of a draw.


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


def refuse_non_finite(inputs: Floats, labels: Sequence[str]) -> None:
    finite = np.isfinite(inputs)
    if not finite.all():
        row, column = np.argwhere(~finite)[0]
        raise BadValueError(int(row), f"{labels[column]!r} is {_spell(inputs[row, column])}")


def out_of_range(out: Floats, labels: Sequence[str]) -> BadValueError:
    row, column = np.argwhere(~(np.abs(out.T) <= LARGEST))[0]
    value = out[column, row]
    if not np.isfinite(value):
        return BadValueError(int(row), f"{labels[column]!r} is {_spell(value)}")
    return BadValueError(
        int(row),
        f"{labels[column]!r} is {value:.3g} from its null value, too large to square and sum "
        f"in float64 (the limit is {LARGEST:g}); rescale it",
    )


def _spell(value: float) -> str:
    return "NaN" if np.isnan(value) else f"infinite ({value})"


# Contrasts that a string, a point or a matrix states.

_MOST_COEFFICIENTS = 1 << 25


class FormulaContrasts(Contrasts):
    """Contrasts of a point, linear or string hypothesis, reduced to their rank."""

    def __init__(
        self, namespace: Namespace, restrictions: list[Restriction], description: str = ""
    ) -> None:
        kept = _reduce(restrictions, namespace.label)
        self.namespace = namespace
        self.labels, values = zip(*(quantity(each, namespace.label) for each in kept), strict=True)
        self.values = np.array(values)
        self.constants = np.array([0.0 - restriction.contrast.constant for restriction in kept])
        self.description = description or abridge(
            [equation(restriction, namespace.label) for restriction in kept], ", "
        )
        self._atoms = _atoms_of(kept)
        self._inputs = list(dict.fromkeys(p for a in self._atoms for p in algebra.parameters_in(a)))
        self._input_labels = [namespace.label(parameter) for parameter in self._inputs]
        self._positions = np.array([namespace.position(p) for p in self._inputs], dtype=np.int64)
        columns = {atom: column for column, atom in enumerate(self._atoms)}
        self._program = _program(kept, columns, len(columns))
        if self._atoms == self._inputs:
            positions = dict(zip(self._atoms, self._positions.tolist(), strict=True))
            self.direct_program = _program(kept, positions, namespace.size)
        self._wanted = wanted_at(namespace, self._positions)
        self.expressions = tuple(restriction.contrast for restriction in kept)
        self.signature = self._signature()
        self.numbers_per_draw = max(len(self._inputs), len(self._atoms))
        alone = (r.contrast.terms[0][0] for r in kept if len(r.contrast.terms) == 1)
        self.plain = frozenset(atom for atom in alone if isinstance(atom, Parameter))
        divisors = dict.fromkeys(d for atom in self._atoms for d in algebra.denominators_in(atom))
        self.denominators = tuple((spell(d, namespace.label), d) for d in divisors)

    @staticmethod
    def check(restrictions: list[Restriction]) -> None:
        """Refuse restrictions that are contradictory, empty or too many."""
        _reduce(restrictions, lambda parameter: parameter.variable)

    def narrow(self, batch: MappingBatch) -> MappingBatch:
        wanted, namespace = self._wanted_from(batch), self.namespace
        for name in wanted.keys() & namespace.levels.keys() if wanted is self._wanted else ():
            if name in batch.variables and not batch.is_laid_out(name, namespace):
                raise ValueError(
                    f"the labels of {name!r} are not those of the first draws, or not in their "
                    "order; reorder them, or name its elements with names=[...]"
                )
        narrowed = batch.restrict({name: want.shape for name, want in wanted.items()})
        narrowed.wanted = wanted
        return narrowed

    def compute(self, batch: Batch) -> Floats:
        if self.direct_program is not None and isinstance(batch, ArrayBatch) and _is_native(batch):
            out, in_range = self._project(batch.rows(), self.direct_program)
            if in_range:
                return out
        inputs = self._select(batch)
        is_linear = self.direct_program is not None
        if not (is_linear or batch.layout.axes):
            # NumPy may round otherwise than the quick way in, and a stuck chain would seem to move.
            run, program = self._of_one_draw
            if run(inputs[0], program, out := np.empty((len(self.labels), 1)), 0):
                return out
        out, in_range = self._project(
            inputs if is_linear else self._evaluate(self._atoms, inputs).T, self._program
        )
        if not in_range:
            refuse_non_finite(inputs, self._input_labels)
            raise out_of_range(out, self.labels)
        return out

    def denominator_values(self, batch: Batch) -> Floats:
        if not self.denominators:
            return super().denominator_values(batch)
        return self._evaluate([divisor for _, divisor in self.denominators], self._select(batch))

    @cached_property
    def _of_one_draw(self) -> Evaluator:
        positions = {parameter: position for position, parameter in enumerate(self._inputs)}
        return evaluator(self.expressions, positions.__getitem__, len(positions))

    def _select(self, batch: Batch) -> Floats:
        if isinstance(batch, MappingBatch):
            return batch.select(batch.wanted or self._wanted_from(batch), self._input_labels)
        return batch.select(self._positions, self._input_labels)

    def _evaluate(self, expressions: Sequence[Atom | Affine], inputs: Floats) -> Floats:
        refuse_non_finite(inputs, self._input_labels)  # or 1/inf would pass as zero
        columns = dict(zip(self._inputs, inputs.T, strict=True))
        with np.errstate(all="ignore"):
            return np.array([algebra.evaluate(each, columns) for each in expressions])

    def _signature(self) -> tuple[object, ...]:
        namespace = self.namespace
        if namespace.source == "names" and namespace.levels:  # as if it were a table's columns
            named = {p: Parameter(namespace.label(p), 0) for p in self._inputs}
            return (*(algebra.renamed(each, named) for each in self.expressions), _SameLevels({}))
        labelled = {name: namespace.levels[name] for name in namespace.levels.keys() & self._wanted}
        return (*self.expressions, _SameLevels(labelled))

    def _wanted_from(self, batch: MappingBatch) -> Mapping[str, Wanted]:
        """Find the inputs in a mapping: ``beta[0]`` among the names may be in ``"beta"``."""
        own = self.namespace
        if own.source == "mapping" or all(batch.is_laid_out(name, own) for name in self._wanted):
            return self._wanted
        fed, positions = batch.namespace(), []
        for label in self._input_labels:
            if len(found := fed.elements(label)) > 1:
                raise ValueError(f"{label!r} should be one number, but holds {len(found)}")
            positions.append(found.positions[0])
        wanted = wanted_at(fed, np.array(positions))
        for variable in wanted:
            # A dataset's numbers are its labels, so the names may be any of them.
            if not (isinstance(batch.variables, LazyDraws) and batch.levels(variable)):
                self._check_numbering(variable, fed)
        return wanted

    def _check_numbering(self, variable: str, fed: Namespace) -> None:
        """Refuse an array whose elements, counted from 0, are not those that were named."""
        for element in (0, math.prod(fed.shapes[variable]) - 1):
            parameter = Parameter(variable, element)
            label = fed.label(parameter)
            if not (self.namespace.has(label) or self.namespace.has(fed.full_label(parameter))):
                raise ValueError(
                    f"the draw has {label!r}, counting from 0, but the stream's names do not; "
                    "feed an array, or leave out names="
                )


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


def _program(restrictions: list[Restriction], positions: dict[Atom, int], size: int) -> Floats:
    contrasts = (restriction.contrast for restriction in restrictions)
    return compile_program(
        size, (([(positions[a], w) for a, w in c.terms], c.constant) for c in contrasts)
    )


# Contrasts that a user's function computes.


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

    def narrow(self, batch: MappingBatch) -> MappingBatch:
        return batch.restrict(None)

    def compute(self, batch: Batch) -> Floats:
        outputs = self.call(self._g, self._vectorized, batch)
        if outputs.shape[1] != len(self.labels):
            complaint = f"g returned {outputs.shape[1]} values, but {len(self.labels)} before"
            raise BadValueError(0, complaint)
        out, in_range = self._project(real_numbers(outputs, self.labels), self._program)
        if not in_range:
            raise out_of_range(out, self.labels)
        return out


# Tell whether two Python functions are the same, even if one came from another process.

_MOST_COMPARED = 2_000_000  # an object can make new parts without end
_PLAIN = (Number, str, bytes, bytearray, type(None))


class SameFunction:
    """Equal for functions with the same code, whose captured objects hold the same values."""

    __hash__ = None  # type: ignore[assignment]

    def __init__(self, g: Callable[..., Any]) -> None:
        self._g = g

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SameFunction):
            return NotImplemented
        return _are_alike(self._g, other._g)


def _are_alike(first: Any, second: Any) -> bool:
    """Compare two objects part by part. What cannot be taken apart must be the same object."""
    waiting = [(first, second)]
    seen: dict[tuple[int, int], object] = {}  # holds the pairs, so that no id is used twice
    while waiting:
        ours, theirs = pair = waiting.pop()
        if ours is theirs or (id(ours), id(theirs)) in seen:
            continue
        if isinstance(ours, _PLAIN) or isinstance(theirs, _PLAIN):
            is_equal = type(ours) is type(theirs) and ours == theirs
            if not (is_equal or (isinstance(ours, Number) and repr(ours) == repr(theirs))):
                return False
            continue
        seen[id(ours), id(theirs)] = pair
        if type(ours).__name__ != type(theirs).__name__ or len(seen) > _MOST_COMPARED:
            return False
        try:
            waiting += zip(_parts(ours), _parts(theirs), strict=True)
        except Exception:  # their parts differ in number, or one refuses to show them
            return False
    return True


def _parts(value: Any) -> list[Any]:
    if type(value) in (list, tuple):
        return list(value)
    if type(value) is dict:
        return [*value, *value.values()]
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        members = {k: v for k, v in vars(value).items() if _is_written(k, v)}
        return [value.__name__, value.__bases__, sorted(members.items())]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, FunctionType):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        captured += map(value.__globals__.get, _globals_read(value.__code__))
        return [value.__code__, value.__defaults__, value.__kwdefaults__, captured]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if hasattr(value, "__wrapped__"):  # compiled by numba or JAX, or cached
        return [value.__wrapped__]
    if isinstance(value, np.ma.MaskedArray):
        return [value.data, np.ma.getmaskarray(value)]
    if hasattr(value, "__array__"):
        with contextlib.suppress(TypeError, ValueError, RuntimeError):
            array = np.asarray(value)
            contents = array.tolist() if array.dtype.hasobject else array.tobytes()
            labels = [] if isinstance(value, np.ndarray) else list(map(list, axes_of(value)))
            return [array.shape, str(array.dtype), contents, labels]
    reduced = value.__reduce_ex__(4)  # what pickle would save
    if isinstance(reduced, str):
        return [reduced, getattr(value, "__module__", None)]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _globals_read(code: CodeType) -> Iterator[str]:
    """Yield the global names that the code reads, in its comprehensions and lambdas too."""
    yield from (i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_read(constant)


def _is_written(name: str, member: object) -> bool:
    """Tell a class's own member from those that Python adds."""
    if name.startswith(("__", "_abc_")):
        return isinstance(member, FunctionType)
    return not inspect.isdatadescriptor(member) or isinstance(member, property)
