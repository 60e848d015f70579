"""Chains that look settled too soon. As in `synthetic`, tested coordinates are standardised."""

import numba
import numpy as np

from synthetic import Advance, Process, autoregression


def hidden_slow(rng: np.random.Generator, m: int, start: float) -> Advance:
    """Give x a twentieth of its variance from an untested y, which is AR(0.9995)."""
    slow = autoregression(0.9995)(rng, 1, 0.0)

    def advance(steps: int) -> np.ndarray:
        y = slow(steps)
        return np.dstack([0.95**0.5 * rng.normal(size=y.shape) + 0.05**0.5 * y, y])

    return advance


def independence(rng: np.random.Generator, m: int, start: float) -> Advance:
    """Sample N(0, 1) with independent proposals from N(0, 0.6²)."""

    def propose(steps: int) -> tuple[np.ndarray, np.ndarray]:
        x = rng.normal(0, 0.6, steps)
        return x, x * x * (1 / 0.36 - 1) / 2

    state = np.ravel(propose(1))
    return lambda steps: _accept(state, *propose(steps), rng.exponential(size=steps))[:, None, None]


def noisy_likelihood(noise: float, growth: float) -> Process:
    """Walk on N(0, 1), whose log density is known only with an sd of noise + growth |x|."""

    def process(rng: np.random.Generator, m: int, start: float) -> Advance:
        state = np.array([0.0, -0.5])

        def advance(steps: int) -> np.ndarray:
            moves, errors = rng.normal(size=(2, steps))
            allowances = rng.exponential(size=steps)
            return _noisy_walk(state, 2.38 * moves, errors, allowances, noise, growth)[
                :, None, None
            ]

        return advance

    return process


pseudo_marginal = noisy_likelihood(1.0, 1.0)

LESSER_SHARE = 0.3
GAP = 10.05  # between the modes of y, which makes a change about every 14,000 steps


def two_modes(rng: np.random.Generator, m: int, start: float) -> Advance:
    """Walk by Metropolis on (x, y). y has two modes, and x is 1 sd higher in the lesser."""
    is_lesser = rng.random() < LESSER_SHARE
    position = rng.normal(size=2) + is_lesser * np.array([1, GAP])
    scale = np.sqrt([1 + LESSER_SHARE * (1 - LESSER_SHARE), 1])

    def advance(steps: int) -> np.ndarray:
        path = _mixture_walk(position, rng.normal(0, 1.7, (steps, 2)), rng.exponential(size=steps))
        return ((path - [LESSER_SHARE, 0]) / scale)[:, np.newaxis]

    return advance


def student(df: float) -> Process:
    """Return independent draws, with variance 1 where there is one."""
    scale = (1 - 2 / df) ** 0.5 if df > 2 else 1.0
    return lambda rng, m, start: lambda steps: scale * rng.standard_t(df, (steps, 1, m))


@numba.njit
def _accept(state, proposals, log_weights, allowances):
    path = np.empty(len(proposals))
    for step in range(len(path)):
        if state[1] - log_weights[step] < allowances[step]:
            state[0], state[1] = proposals[step], log_weights[step]
        path[step] = state[0]
    return path


@numba.njit
def _noisy_walk(state, moves, errors, allowances, noise, growth):
    path = np.empty(len(moves))
    for step in range(len(path)):
        x = state[0] + moves[step]
        sd = noise + growth * abs(x)
        estimate = -x * x / 2 + sd * errors[step] - sd * sd / 2
        if state[1] - estimate < allowances[step]:
            state[0], state[1] = x, estimate
        path[step] = state[0]
    return path


@numba.njit
def _mixture(x, y):
    greater = np.log(1 - LESSER_SHARE) - (x * x + y * y) / 2
    return np.logaddexp(greater, np.log(LESSER_SHARE) - ((x - 1) ** 2 + (y - GAP) ** 2) / 2)


@numba.njit
def _mixture_walk(position, moves, allowances):
    path = np.empty_like(moves)
    here = _mixture(position[0], position[1])
    for step in range(len(moves)):
        there = _mixture(position[0] + moves[step, 0], position[1] + moves[step, 1])
        if here - there < allowances[step]:
            position += moves[step]
            here = there
        path[step] = position
    return path
