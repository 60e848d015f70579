"""Kernels that turn rows of draws into columns of contrasts, checking them on the way."""

from collections.abc import Iterable, Sequence

import numpy as np
from numba import types

from .._jit import Floats, kernel

# Squares of such values can be summed over any run without overflow.
LARGEST = 1e140

_ROUNDING = 4 * np.finfo(np.float64).eps
_TILE = 64  # rows that stay in cache while each of their columns is read


def compile_program(size: int, rows: Iterable[tuple[Sequence[tuple[int, float]], float]]) -> Floats:
    """Pack a sparse affine map into one array, because each array argument slows a call.

    The layout is ``size``, then for each contrast its number of terms, its constant and
    a (position, weight) pair for each term.
    """
    program = [float(size)]
    for terms, constant in rows:
        program += [len(terms), constant, *(number for term in terms for number in term)]
    return np.array(program)


def _signature(axes: int) -> object:
    # One read-only, any-stride signature accepts every float64 array without recompiling.
    draws = types.Array(types.float64, axes, "A", readonly=True)
    return types.boolean(draws, types.float64[::1], types.float64[:, ::1], types.int64)


@kernel(_signature(2))
def project(draws: Floats, program: Floats, out: Floats, column: int) -> bool:
    """Write contrasts to ``out[:, column:]``. Return False if any is NaN or too large."""
    if draws.shape[1] != program[0]:
        return False
    in_range = True
    for first in range(0, draws.shape[0], _TILE):
        rows = min(_TILE, draws.shape[0] - first)
        tile = draws[first:]
        at = 1
        for contrast in range(out.shape[0]):
            terms, constant = int(program[at]), program[at + 1]
            target = out[contrast, column + first :]
            if terms == 1:
                source, weight = tile[:, int(program[at + 2])], program[at + 3]
                for row in range(rows):
                    value = weight * source[row] + constant
                    in_range &= abs(value) <= LARGEST
                    target[row] = value
            else:
                for row in range(rows):
                    value = magnitude = 0.0
                    for term in range(at + 2, at + 2 + 2 * terms, 2):
                        part = program[term + 1] * tile[row, int(program[term])]
                        value += part
                        magnitude += abs(part)
                    value += constant
                    in_range &= abs(value) <= LARGEST
                    # An identity such as a + b = 1 must come out constant, not as noise.
                    target[row] = value if abs(value) > _ROUNDING * magnitude else 0.0
            at += 2 + 2 * terms
    return in_range


# Handing over the GIL would cost more than this call does.
@kernel(_signature(1), release_gil=False)
def project_one(draw: Floats, program: Floats, out: Floats, column: int) -> bool:
    """Do as `project` does, for a single draw."""
    return project(draw[np.newaxis, :], program, out, column)
