"""Evaluate a hypothesis on draws, checking the values on the way.

Every contrast is affine in some atoms. So in general `algebra.evaluate` computes the atoms of a
whole chunk with NumPy, and `project` combines them. There are two special cases, both for speed:

- If every atom is a parameter, `project` reads the draws where they lie.
- On a single draw, NumPy's calls would cost many times the rest of ``update``, so `evaluator` does
  both steps in one compiled call. On a long chunk that is up to four times slower than NumPy.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numba import types

from bwald_stream._draws.names import Parameter
from bwald_stream._support.jit import Floats, kernel, unchecked

from .algebra import Affine, Atom, is_linear

# Squares of such values can be summed over any run without overflow.
LARGEST = 1e140

ROUNDING = 4 * np.finfo(np.float64).eps
_ROWS_IN_TILE = 8  # few enough that reading by columns still looks sequential to the cache

# Each instruction applies one of these to an affine value, and perhaps to an earlier result.
_OPERATIONS = (
    *("output", "keep", "product", "reciprocal", "power", "atan2", "log", "exp", "sqrt", "abs"),
    *("cos", "sin", "tan", "tanh", "log10", "expit", "logit"),
)
_OUTPUT, _KEEP, _PRODUCT, _RECIPROCAL, _POWER, _ATAN2, _LOG, _EXP, _SQRT, _ABS = range(10)
_COS, _SIN, _TAN, _TANH, _LOG10, _EXPIT, _LOGIT = range(10, len(_OPERATIONS))

Kernel = Callable[[Floats, Floats, Floats, int], bool]
# ``run(draw, program, out, column)`` writes each expression's value to ``out[:, column]``. It
# takes native float64 arrays only, and returns False if the draw's size or a value is wrong.
Evaluator = tuple[Kernel, Floats]


def compile_program(size: int, rows: Iterable[tuple[Sequence[tuple[int, float]], float]]) -> Floats:
    """Pack a sparse affine map into one array, because each array argument slows a call.

    The layout is ``size``, then for each contrast its number of terms, its constant and
    a (position, weight) pair for each term.
    """
    program = [float(size)]
    for terms, constant in rows:
        program += [len(terms), constant, *(number for term in terms for number in term)]
    return np.array(program)


def affine_program(
    expressions: Iterable[Affine], position: Callable[[Any], int], size: int
) -> Floats:
    """Return the program for rows of ``size`` numbers, among which ``position`` finds an atom."""
    rows = (([(position(atom), w) for atom, w in e.terms], e.constant) for e in expressions)
    return compile_program(size, rows)


def _signature(axes: int) -> object:
    # One read-only, any-stride signature accepts every float64 array without recompiling.
    draws = types.Array(types.float64, axes, "A", readonly=True)
    return types.boolean(draws, types.float64[::1], types.float64[:, ::1], types.int64)


@kernel(_signature(1), release_gil=False)  # handing over the GIL would cost more than the call
def _project_one(draw: Floats, program: Floats, out: Floats, column: int) -> bool:
    if draw.shape[0] != program[0]:
        return False
    in_range = True
    at = 1
    for contrast in range(out.shape[0]):
        end = at + 2 + 2 * int(program[at])
        value = magnitude = 0.0
        for term in range(at + 2, end, 2):
            part = program[term + 1] * draw[int(program[term])]
            value += part
            magnitude += abs(part)
        value += program[at + 1]
        fits = abs(value) <= LARGEST
        in_range &= fits
        # An identity such as a + b = 1 must come out constant, not as noise.
        is_noise = fits and end > at + 4 and abs(value) <= ROUNDING * magnitude
        out[contrast, column] = 0.0 if is_noise else value
        at = end
    return in_range


@kernel(_signature(2))
def project(draws: Floats, program: Floats, out: Floats, column: int) -> bool:
    """Write contrasts to ``out[:, column:]``. Return False if any is NaN or too large."""
    if draws.shape[1] != program[0]:
        return False
    in_range, rows = True, draws.shape[0]
    # If each contrast is one parameter, whole tiles are copied in loops that unroll.
    tiled = rows // _ROWS_IN_TILE * _ROWS_IN_TILE if len(program) == 1 + 4 * len(out) else 0
    # Unsigned indices spare the test for negative ones.
    offset = np.uint64(column)
    for first in range(np.uint64(0), np.uint64(tiled), np.uint64(_ROWS_IN_TILE)):
        for contrast in range(len(out)):
            constant, weight = program[4 * contrast + 2], program[4 * contrast + 4]
            position = np.uint64(int(program[4 * contrast + 3]))
            for place in range(_ROWS_IN_TILE):
                row = np.uint64(first) + np.uint64(place)
                out[contrast, offset + row] = weight * draws[row, position] + constant
    for contrast in range(len(out)):
        for written in range(offset, offset + np.uint64(tiled)):
            in_range &= abs(out[contrast, written]) <= LARGEST
    for left in range(tiled, rows):
        in_range &= _project_one(draws[left], program, out, column + left)
    return in_range


# For native float64 arrays with the right number of axes, and nothing else.
_project_one_unchecked = unchecked(_project_one)
project_unchecked = unchecked(project)

REFUSES_ALL: Evaluator = _project_one_unchecked, compile_program(-1, ())


def evaluator(
    expressions: Sequence[Affine], position: Callable[[Parameter], int], size: int
) -> Evaluator:
    """Prepare for draws of ``size`` numbers, among which ``position`` finds a parameter."""
    if all(map(is_linear, expressions)):
        return _project_one_unchecked, affine_program(expressions, position, size)
    writer = _Writer(position, size)
    for expression in expressions:
        writer.write("output", expression)
    return _compiled(), np.array(writer.program)


class _Writer:
    """Writes ``size``, then the instructions.

    Each is a place for its result, its operation, where its first operand is, and an affine
    value as in `compile_program`. A negative position is that of an earlier result.
    """

    def __init__(self, position: Callable[[Parameter], int], size: int) -> None:
        self.program = [float(size)]
        self._position = position
        self._results: dict[Atom, int] = {}

    def write(self, operation: str, value: Affine, first: int = 0) -> int:
        terms = [number for atom, weight in value.terms for number in (self.place(atom), weight)]
        result = len(self.program)
        self.program += [0, _OPERATIONS.index(operation), first, len(value.terms), value.constant]
        self.program += terms
        return result

    def place(self, atom: Atom) -> int:
        if isinstance(atom, Parameter):
            return self._position(atom)
        if atom not in self._results:
            first, *others = atom.arguments
            result = self.write("keep" if others else atom.operation, first)
            for other in others:
                result = self.write(atom.operation, other, result)
            self._results[atom] = result
        return -self._results[atom]


@functools.cache
def _compiled() -> Kernel:
    """Compile on first use, so that a linear test never waits for it."""
    # The program is its own scratch space, and the GIL keeps it to one thread.
    return unchecked(kernel(_signature(1), release_gil=False)(_evaluate))


def _evaluate(draw: Floats, program: Floats, out: Floats, column: int) -> bool:
    """Run what a `_Writer` wrote. An output is summed and checked as in `_project_one`."""
    if draw.shape[0] != program[0]:
        return False
    in_range, row, at = True, 0, 1
    while at < len(program):
        operation, first = int(program[at + 1]), program[int(program[at + 2])]
        end, constant = at + 5 + 2 * int(program[at + 3]), program[at + 4]
        x, magnitude = 0.0 if operation == _OUTPUT else constant, 0.0
        for term in range(at + 5, end, 2):
            place = int(program[term])
            part = program[term + 1] * (draw[place] if place >= 0 else program[-place])
            x += part
            magnitude += abs(part)
        in_range &= abs(x) < math.inf
        if operation == _OUTPUT:
            x += constant
            fits = abs(x) <= LARGEST
            in_range &= fits
            is_noise = fits and end > at + 7 and abs(x) <= ROUNDING * magnitude
            out[row, column] = 0.0 if is_noise else x
            row += 1
        elif operation == _PRODUCT:
            x = first * x
        elif operation == _RECIPROCAL:
            x = np.divide(1.0, x)
        elif operation == _POWER:
            x = np.power(first, x)
        elif operation == _ATAN2:
            x = np.arctan2(first, x)
        elif operation == _LOG:
            x = np.log(x)
        elif operation == _EXP:
            x = np.exp(x)
        elif operation == _SQRT:
            x = np.sqrt(x)
        elif operation == _ABS:
            x = abs(x)
        elif operation == _COS:
            x = np.cos(x)
        elif operation == _SIN:
            x = np.sin(x)
        elif operation == _TAN:
            x = np.tan(x)
        elif operation == _TANH:
            x = np.tanh(x)
        elif operation == _LOG10:
            x = np.log10(x)
        elif operation == _EXPIT:
            x = 1 / (1 + np.exp(-x))
        elif operation == _LOGIT:  # near one half, the quotient would lose digits
            x = np.log1p((2 * x - 1) / (1 - x)) if x > 0.25 else np.log(x / (1 - x))
        program[at], at = x, end
    return in_range
