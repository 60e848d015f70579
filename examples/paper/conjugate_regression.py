"""Linear regression under the paper's normal-inverse-gamma prior, all in closed form."""

from typing import NamedTuple

import numpy as np

PRIOR_VARIANCE = 1000.0  # of each coefficient, as a multiple of the error variance
PRIOR_SHAPE = PRIOR_RATE = 1e-4


class Posterior(NamedTuple):
    """The error variance is inverse gamma; given it, beta is N(mean, variance × spread)."""

    mean: np.ndarray
    spread: np.ndarray
    shape: float
    rate: float

    @classmethod
    def given(cls, design: np.ndarray, outcome: np.ndarray) -> "Posterior":
        spread = np.linalg.inv(design.T @ design + np.eye(design.shape[1]) / PRIOR_VARIANCE)
        mean = spread @ design.T @ outcome
        squares = np.sum((outcome - design @ mean) ** 2) + mean @ mean / PRIOR_VARIANCE
        return cls(mean, spread, PRIOR_SHAPE + len(outcome) / 2, PRIOR_RATE + squares / 2)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws: the coefficients, then the error variance."""
        variance = self.rate / rng.gamma(self.shape, size=(count, 1))
        noise = rng.standard_normal((count, len(self.mean))) @ np.linalg.cholesky(self.spread).T
        return np.hstack([self.mean + np.sqrt(variance) * noise, variance])

    def statistic(self, restrictions: np.ndarray) -> float:
        """Return T for the null that restrictions @ beta is zero."""
        covariance = self.spread * self.rate / (self.shape - 1)
        return len(restrictions) + _distance(restrictions, self.mean, covariance)


def classical_wald(design: np.ndarray, outcome: np.ndarray, restrictions: np.ndarray) -> float:
    """Return the Wald statistic at the maximum-likelihood estimates, whose variance is SSR / n."""
    spread = np.linalg.inv(design.T @ design)
    estimate = spread @ design.T @ outcome
    return _distance(restrictions, estimate, spread * np.mean((outcome - design @ estimate) ** 2))


def _distance(restrictions: np.ndarray, estimate: np.ndarray, covariance: np.ndarray) -> float:
    gap = restrictions @ estimate
    return float(gap @ np.linalg.solve(restrictions @ covariance @ restrictions.T, gap))
