"""Restrictions as affine combinations of atoms: their arithmetic, their rank and their text.

An atom is a parameter, or a nonlinear function of further affine combinations. Written this way,
every hypothesis is linear in its atoms, so one rank reduction and one kernel serve them all.
"""

from __future__ import annotations

import functools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from bwald_stream._draws.names import Parameter
from bwald_stream._support.jit import Floats

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "atan2": np.arctan2,
    "cos": np.cos,
    "exp": np.exp,
    "expit": special.expit,
    "log": np.log,
    "log10": np.log10,
    "logit": special.logit,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
}
REDUCTIONS = ("mean", "sum")
CONSTANTS = {"pi": math.pi}

# What is left of a sum, relative to its parts, that can only be rounding. A coefficient may
# have been through several sums; a constant may be a date, with all its digits in use.
_COEFFICIENT_ROUNDING, _CONSTANT_ROUNDING = 1e-12, 2.0**-52

_OPERATIONS: dict[str, Callable[..., Any]] = FUNCTIONS | {
    "reciprocal": np.reciprocal,
    "power": np.power,
    "product": lambda *factors: functools.reduce(np.multiply, factors),
}

MAX_RESTRICTIONS = 256
MAX_WRITTEN = 4_096

_DEPENDENT = 1e-11  # what is left of a scaled row, at most, if the earlier rows imply it

Namer = Callable[[Parameter], str]

_MOST_SHOWN = 6
_SUM = re.compile(r"[^(\[]*[+-]")


@dataclass(frozen=True)
class Nonlinear:
    operation: str
    arguments: tuple[Affine, ...]


Atom: TypeAlias = Parameter | Nonlinear


@dataclass(frozen=True)
class Affine:
    """``constant + sum(coefficient * atom)``, with no zero coefficients."""

    terms: tuple[tuple[Atom, float], ...] = ()
    constant: float = 0.0

    @classmethod
    def of(cls, atom: Atom, constant: float = 0.0) -> Affine:
        return cls(((atom, 1.0),), constant)

    def scaled(self, factor: float) -> Affine:
        terms = tuple((atom, weight * factor) for atom, weight in self.terms if factor)
        return Affine(terms, self.constant * factor)


class Restriction(NamedTuple):
    """The claim that ``contrast`` is zero.

    Where its terms cannot name it, the claim is that the quantity ``label`` equals ``value``.
    """

    contrast: Affine
    label: str = ""
    value: float = 0.0


def is_linear(expression: Affine) -> bool:
    return bool(expression.terms) and all(isinstance(a, Parameter) for a, _ in expression.terms)


def is_function(name: str) -> bool:
    return name in FUNCTIONS or name in REDUCTIONS


def add(summands: Iterable[Affine], *, forgives_rounding: bool) -> Affine:
    """Add, so that ``0.1*a + 0.2*a - 0.3*a`` is nothing, if rounding is forgiven."""
    weights: dict[Atom, list[float]] = {}
    constants = []
    for summand in summands:
        constants.append(summand.constant)
        for atom, weight in summand.terms:
            weights.setdefault(atom, []).append(weight)
    rounding = _COEFFICIENT_ROUNDING * forgives_rounding
    terms = ((atom, _total(parts, rounding)) for atom, parts in weights.items())
    constant = _total(constants, _CONSTANT_ROUNDING * forgives_rounding)
    return Affine(tuple(term for term in terms if term[1]), constant)


def _total(parts: list[float], rounding: float) -> float:
    total = doubt = 0.0
    for part in parts:
        total, doubt = total + part, doubt + rounding * abs(part)
    return 0.0 if abs(total) <= doubt else total


def multiply(factors: Iterable[Affine]) -> Affine:
    scale = 1.0
    varying = []
    for factor in factors:
        if factor.terms:
            varying.append(factor)
        else:
            scale *= factor.constant
    if not varying:
        return Affine(constant=scale)
    return (varying[0] if len(varying) == 1 else apply("product", *varying)).scaled(scale)


def apply(operation: str, *arguments: Affine) -> Affine:
    if any(argument.terms for argument in arguments):
        return Affine.of(Nonlinear(operation, arguments))
    with np.errstate(all="ignore"):
        return Affine(constant=float(_OPERATIONS[operation](*(a.constant for a in arguments))))


def parameters_in(atom: Atom) -> Iterator[Parameter]:
    if isinstance(atom, Parameter):
        yield atom
        return
    for argument in atom.arguments:
        for inner, _ in argument.terms:
            yield from parameters_in(inner)


def renamed(expression: Affine, names: Mapping[Parameter, Parameter]) -> Affine:
    def of(atom: Atom) -> Atom:
        if isinstance(atom, Parameter):
            return names[atom]
        return Nonlinear(atom.operation, tuple(renamed(a, names) for a in atom.arguments))

    return Affine(tuple((of(a), weight) for a, weight in expression.terms), expression.constant)


def denominators_in(atom: Atom) -> Iterator[Affine]:
    """Yield what varies and is divided by, or raised to a negative power."""
    if isinstance(atom, Parameter):
        return
    first, last = atom.arguments[0], atom.arguments[-1]
    is_negative_power = atom.operation == "power" and not last.terms and last.constant < 0
    if atom.operation == "reciprocal" or is_negative_power:
        yield first
    for argument in atom.arguments:
        for inner, _ in argument.terms:
            yield from denominators_in(inner)


def evaluate(expression: Atom | Affine, columns: Mapping[Parameter, Floats]) -> Any:
    """Return the value on a whole chunk of draws: an array, unless it is constant."""
    if isinstance(expression, Parameter):
        return columns[expression]
    if isinstance(expression, Affine):
        parts = (weight * evaluate(atom, columns) for atom, weight in expression.terms)
        return sum(parts, expression.constant)
    return _OPERATIONS[expression.operation](*(evaluate(a, columns) for a in expression.arguments))


def check_written(count: int) -> None:
    """Refuse a hypothesis so long that it is not worth reducing."""
    if count > MAX_WRITTEN:
        raise ValueError(
            f"the hypothesis has {count:,} restrictions or more; the limit is "
            f"{MAX_RESTRICTIONS} independent ones, among at most {MAX_WRITTEN:,} written"
        )


def independent_rows(matrix: Floats, values: Floats, describe: Callable[[int], str]) -> list[int]:
    """Return the first rows of ``matrix @ theta = values`` that imply all the others.

    This is Gram-Schmidt with reorthogonalisation (Giraud, Langou and Rozloznik 2005). A row that
    depends on earlier ones is dropped if its value agrees with theirs, and else is refused.
    """
    check_written(len(matrix))
    rows, targets = _equilibrate(matrix, values)
    size = min(*rows.shape, MAX_RESTRICTIONS)
    basis = np.zeros((size, rows.shape[1]))
    # What the kept rows say each basis vector equals, and how large that sum's terms were.
    implied, magnitude = np.zeros(size), np.zeros(size)
    kept: list[int] = []
    for number, (row, target) in enumerate(zip(rows, targets, strict=True)):
        known = basis[: len(kept)]
        weights = known @ row
        weights += known @ (row - weights @ known)  # a second pass restores orthogonality
        residual = row - weights @ known
        length = float(np.linalg.norm(residual))
        gap = target - weights @ implied[: len(kept)]
        gap_terms = abs(target) + np.abs(weights) @ magnitude[: len(kept)]
        if length <= _DEPENDENT:
            rounding = 1e-15 * magnitude[: len(kept)][weights != 0].sum()
            if abs(gap) > 1e-12 * gap_terms + rounding:
                others = "the restrictions before it" if row.any() else "itself"
                raise ValueError(
                    f"the hypothesis is contradictory: {describe(number)} conflicts with {others}"
                )
            continue
        if len(kept) == MAX_RESTRICTIONS:
            raise ValueError(
                f"the hypothesis has {len(rows):,} restrictions; the limit is "
                f"{MAX_RESTRICTIONS} independent ones"
            )
        basis[len(kept)] = residual / length
        implied[len(kept)], magnitude[len(kept)] = gap / length, gap_terms / length
        kept.append(number)
    if not kept:
        raise ValueError("the hypothesis restricts no parameter: it is always true")
    return kept


def _equilibrate(matrix: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Rescale rows and columns, so that rank does not depend on anyone's units."""
    rows = matrix[:, matrix.any(axis=0)]
    targets = values
    for axis in (1, 0, 1):
        largest = np.abs(rows).max(axis=axis, keepdims=True, initial=0.0)
        largest[largest == 0] = 1.0
        rows = rows / largest
        if axis == 1:
            targets = targets / largest[:, 0]
    return rows, targets


def quantity(restriction: Restriction, name: Namer) -> tuple[str, float]:
    """Return a label and its null value. The contrast is the labelled quantity less that."""
    contrast = restriction.contrast
    if is_linear(contrast):
        return spell(Affine(contrast.terms), name), 0.0 - contrast.constant
    return restriction.label, 0.0 + restriction.value


def distinct(
    labels: Sequence[str], restrictions: Sequence[Restriction], name: Namer
) -> tuple[str, ...]:
    """Spell out any labels that abridging has made equal, and number those that still are."""
    if len(set(labels)) == len(labels):
        return tuple(labels)
    repeats, seen, found = Counter(labels), Counter[str](), []
    for label, restriction in zip(labels, restrictions, strict=True):
        is_spelled = repeats[label] > 1 and is_linear(contrast := restriction.contrast)
        own = spell(Affine(contrast.terms), name, is_whole=True) if is_spelled else label
        seen[own] += 1
        found.append(own + f" ({seen[own]})" * (seen[own] > 1))
    return tuple(found)


def equation(restriction: Restriction, name: Namer) -> str:
    label, value = quantity(restriction, name)
    return f"{label} = {value:.12g}"


def spell(expression: Affine, name: Namer, *, is_whole: bool = False) -> str:
    parts = []
    for atom, weight in expression.terms:
        factor = "" if abs(weight) == 1 else f"{abs(weight):.6g}*"
        term = _spell_atom(atom, name)
        if isinstance(atom, Parameter) and expression != Affine.of(atom) and _SUM.match(term):
            term = f"`{term}`"  # or twice the name a+b would read as 2*a+b
        parts.append(f"{'-' if weight < 0 else '+'} {factor}{term}")
    if expression.constant or not parts:
        parts.append(f"{'-' if expression.constant < 0 else '+'} {abs(expression.constant):.6g}")
    return (" ".join(parts) if is_whole else abridge(parts, " ")).removeprefix("+ ")


def abridge(parts: list[str], separator: str) -> str:
    if len(parts) > _MOST_SHOWN:
        parts = [*parts[: _MOST_SHOWN - 2], "...", parts[-1]]
    return separator.join(parts)


def _spell_atom(atom: Atom, name: Namer) -> str:
    if isinstance(atom, Parameter):
        return name(atom)
    if atom.operation not in ("product", "power", "reciprocal"):
        return f"{atom.operation}({', '.join(spell(a, name) for a in atom.arguments)})"
    operands = [_operand(argument, name) for argument in atom.arguments]
    if atom.operation == "reciprocal":
        return f"1/{operands[0]}"
    return ("*" if atom.operation == "product" else "^").join(operands)


def _operand(expression: Affine, name: Namer) -> str:
    """Spell an expression, in parentheses unless it is one name, call or number."""
    if expression.terms:
        atom = expression.terms[0][0]
        is_infix = isinstance(atom, Nonlinear) and atom.operation in (
            "product",
            "power",
            "reciprocal",
        )
        is_whole = expression == Affine.of(atom) and not is_infix
    else:
        is_whole = expression.constant >= 0
    return spell(expression, name) if is_whole else f"({spell(expression, name)})"
