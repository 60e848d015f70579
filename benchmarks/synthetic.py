"""Chains whose answer is known: every coordinate has mean 0 and variance 1, independently.

A *process* takes a generator, the number of coordinates and a starting distance in standard
deviations. It returns a function that gives the next steps, shaped (steps, lanes, m).
"""

from collections.abc import Callable

import emcee
import numba
import numpy as np
from scipy.signal import lfilter

Advance = Callable[[int], np.ndarray]
Process = Callable[[np.random.Generator, int, float], Advance]


def ar(rng: np.random.Generator, phi: float, *shape: int) -> np.ndarray:
    """Return stationary unit-variance AR(1) series along the first axis of ``shape``."""
    return _recursion(rng, phi, shape[1:], 0.0)(shape[0])


def autoregression(phi: float, lanes: int = 1) -> Process:
    return lambda rng, m, start: _recursion(rng, phi, (lanes, m), start)


# Autocorrelation times of the mean and the variance. ArviZ understates the first by a sixth.
SLOW_AND_FAST_TIMES = 1 + 2 * 0.1 * 0.99 / 0.01, 1 + 2 * 0.1**2 * 0.99**2 / (1 - 0.99**2)


def slow_and_fast(rng: np.random.Generator, m: int, start: float) -> Advance:
    """Mix white noise with a tenth, by variance, of AR(0.99)."""
    slow = _recursion(rng, 0.99, (1, m), start / 0.1**0.5)
    return lambda steps: 0.1**0.5 * slow(steps) + 0.9**0.5 * rng.normal(size=(steps, 1, m))


def skewed(rng: np.random.Generator, m: int, start: float) -> Advance:
    """Standardise a chi-squared chain with 4 degrees of freedom."""
    parts = _recursion(rng, 0.8, (1, m, 4), (start / 2**0.5) ** 0.5)
    return lambda steps: ((parts(steps) ** 2).sum(axis=-1) - 4) / 8**0.5


def student_t8(rng: np.random.Generator, m: int, start: float) -> Advance:
    above, below = _recursion(rng, 0.5, (1, m), start), _recursion(rng, 0.5, (1, m, 8), 0.0)
    return lambda steps: above(steps) * np.sqrt(6 / (below(steps) ** 2).sum(axis=-1))


def metropolis(rng: np.random.Generator, m: int, start: float) -> Advance:
    """Sample a normal by random-walk Metropolis with the usual step, 2.38 / sqrt(m)."""
    position = start + rng.normal(size=m)

    def advance(steps: int) -> np.ndarray:
        moves = rng.normal(0, 2.38 / m**0.5, size=(steps, m))
        return _walk(position, moves, rng.exponential(size=steps))[:, np.newaxis]

    return advance


def ensemble(rng: np.random.Generator, m: int, start: float) -> Advance:
    """Sample a normal with emcee's 32 walkers, in one dimension more than is tested."""
    sampler = emcee.EnsembleSampler(32, m + 1, lambda x: -(x * x).sum(axis=1) / 2, vectorize=True)
    sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    states = sampler.sample(start + rng.normal(size=(32, m + 1)), iterations=None, store=False)
    return lambda steps: np.array([next(states).coords[:, :m].copy() for _ in range(steps)])


class Tape:
    """A stored chain that is drawn as far as it is read, so many rules can share one run."""

    def __init__(self, advance: Advance) -> None:
        self._advance = advance
        self._steps = advance(200)
        self.lanes = self._steps.shape[1]

    def read(self, start: int, stop: int) -> np.ndarray:
        if stop > len(self._steps):
            more = max(stop - len(self._steps), len(self._steps) // 8)
            self._steps = np.concatenate([self._steps, self._advance(more)])
        return self._steps[start:stop]


def _recursion(rng: np.random.Generator, phi: float, shape: tuple, start: float) -> Advance:
    carry = phi * (start + rng.normal(size=(1, *shape)))

    def advance(steps: int) -> np.ndarray:
        nonlocal carry
        noise = rng.normal(size=(steps, *shape))
        values, carry = lfilter([np.sqrt(1 - phi**2)], [1, -phi], noise, axis=0, zi=carry)
        return values

    return advance


@numba.njit
def _walk(position: np.ndarray, moves: np.ndarray, allowances: np.ndarray) -> np.ndarray:
    path = np.empty_like(moves)
    for step in range(len(moves)):
        rise = 0.0
        for i in range(len(position)):
            rise += moves[step, i] * (position[i] + moves[step, i] / 2)
        if rise < allowances[step]:
            position += moves[step]
        path[step] = position
    return path
