"""Expressions as affine combinations of atoms.

An atom is a parameter, or a nonlinear function of further affine combinations. Written
this way, every hypothesis is linear in its atoms, so one rank reduction and one kernel
serve them all.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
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
