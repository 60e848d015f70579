"""Posteriors on which control variates are tried, each with the true moments of what is tested."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from scipy import optimize, special, stats

from real_samplers import banana_density, normal_density, weighted_moments


class Target(NamedTuple):
    """A posterior, and the true moments of what ``labels`` name. Chains start near ``start``.

    ``sweep(rng, x)`` is its Gibbs sampler, if it has one.
    """

    log_density: Callable
    gradient: Callable | None
    start: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    scale: np.ndarray | None = None  # a root of the whole covariance, roughly
    walkers: int = 32
    labels: tuple[str, ...] = ("x[0]", "x[1]")
    sweep: Callable | None = None

    def null(self, wald: float) -> str:
        """Return the hypothesis whose true W is ``wald``."""
        gaps = np.linalg.cholesky(self.cov).sum(axis=1) * (wald / len(self.mean)) ** 0.5
        values = (self.mean - gaps).tolist()
        return ", ".join(f"{a} = {b!r}" for a, b in zip(self.labels, values, strict=True))


@cache
def survey(every: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return the quickstart's data, with the tested columns first."""
    import statsmodels.api as sm

    data = sm.datasets.anes96.load_pandas().data[::every].assign(one=1.0)
    return data[["age", "educ", "one", "selfLR", "income", "TVnews"]].values, data["vote"].values


def logit(every: int) -> Target:
    """Find the moments by a product Gauss-Hermite rule around the mode."""
    X, y = survey(every)
    signed = np.ascontiguousarray((X * (1 - 2 * y)[:, np.newaxis]).T)

    def log_densities(points: np.ndarray) -> np.ndarray:
        return -np.logaddexp(0, points @ signed).sum(axis=-1)

    def curvature(point: np.ndarray) -> np.ndarray:
        return signed * stats.logistic.pdf(point @ signed) @ signed.T

    mode = optimize.minimize(
        lambda point: -log_densities(point),
        np.zeros(6),
        jac=lambda point: signed @ special.expit(point @ signed),
        hess=curvature,
        method="trust-exact",
    ).x
    nodes, weights = special.roots_hermitenorm(7)
    places = np.indices([len(nodes)] * 6).reshape(6, -1).T
    mean, cov = mode, np.linalg.inv(curvature(mode))
    for _ in range(2):  # the second rule is centred on the first one's moments
        points = mean + nodes[places] @ np.linalg.cholesky(cov).T
        log_weights = (np.log(weights) + nodes**2 / 2)[places].sum(axis=1)
        fits = np.concatenate([log_densities(part) for part in np.array_split(points, 50)])
        mean, cov = weighted_moments(points, fits + log_weights)

    @numba.njit(fastmath=True)
    def log_density(point):
        odds, total = np.exp(point @ signed), 0.0
        for first in range(0, len(odds), 16):  # a log costs more than many products
            total += np.log((1 + odds[first : first + 16]).prod())
        return -total

    @numba.njit(fastmath=True)
    def gradient(point):
        return -(signed @ (1 / (1 + np.exp(-point @ signed))))

    return Target(log_density, gradient, mean, mean[:2], cov[:2, :2], np.linalg.cholesky(cov))


def log_gamma(shape: float, size: int = 5, walkers: int = 32) -> Target:
    mean, variance = special.digamma(shape), special.polygamma(1, shape)
    return Target(
        numba.njit(lambda x: (shape * x - np.exp(x)).sum()),
        numba.njit(lambda x: shape - np.exp(x)),
        np.full(size, mean),
        np.full(2, mean),
        variance * np.eye(2),
        variance**0.5 * np.eye(size),
        walkers,
    )


def student() -> Target:
    log_density = numba.njit(lambda x: -7 * np.log1p((x * x).sum() / 10))
    gradient = numba.njit(lambda x: -14 * x / (10 + (x * x).sum()))
    return Target(log_density, gradient, np.zeros(4), np.zeros(2), 1.25 * np.eye(2))


def banana() -> Target:
    @numba.njit
    def gradient(x):
        gap = 2 * x[1] - x[0] ** 2 + 1
        return np.array([x[0] * (gap - 1), -gap])

    return Target(banana_density, gradient, np.zeros(2), np.zeros(2), np.eye(2), 0.6 * np.eye(2))


def wall(distance: float, normal: tuple[float, ...]) -> Target:
    """Cut a standard normal off at a plane."""
    unit = np.array(normal) / np.linalg.norm(normal)
    log_density = numba.njit(
        lambda x: normal_density(x) if (x * unit).sum() < distance else -np.inf
    )
    mean, variance = stats.truncnorm.stats(-np.inf, distance)
    cov = np.eye(4) + (variance - 1) * np.outer(unit, unit)
    return Target(log_density, numba.njit(lambda x: -x), -unit / 2, mean * unit[:2], cov[:2, :2])


def two_modes() -> Target:
    """Put a tenth of the mass 3.5 sd away."""

    @numba.njit
    def log_density(x):
        return normal_density(x) + np.log(9 + np.exp(3.5 * x[0] - 3.5**2 / 2))

    @numba.njit
    def gradient(x):
        return np.array([3.5 / (1 + 9 * np.exp(3.5**2 / 2 - 3.5 * x[0])), 0, 0]) - x

    cov = np.diag([1 + 0.09 * 3.5**2, 1])
    return Target(log_density, gradient, np.zeros(3), np.array([0.35, 0]), cov)


def noisy(sd: float) -> Target:
    """Add noise that is a function of the last digits, so that a seed fixes the run."""
    log_density = numba.njit(lambda x: normal_density(x) + sd * 12**0.5 * (x.sum() * 1e9 % 1 - 0.5))
    return Target(log_density, numba.njit(lambda x: -x), np.zeros(4), np.zeros(2), np.eye(2))


TARGETS: dict[str, Callable[[], Target]] = {
    "the logit": lambda: logit(1),
    "the logit, a seventh of its data": lambda: logit(7),
    "log-gamma(50), 5 dimensions": lambda: log_gamma(50),
    "t(10)": student,
    "a banana": banana,
    "a wall at 2 sd, on an axis": lambda: wall(2, (1, 0, 0, 0)),
    "a wall at 4 sd, on an axis": lambda: wall(4, (1, 0, 0, 0)),
    "a wall at 3.5 sd, oblique": lambda: wall(3.5, (1, 1, 1, 1)),
    "a nuisance parameter on its bound": lambda: wall(0, (0, 0, 1, 0)),
    "two modes": two_modes,
    "noise of sd 0.1 in the log density": lambda: noisy(0.1),
    "log-gamma(200), 20 dimensions": lambda: log_gamma(200, 20, 44),
}
