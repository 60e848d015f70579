"""The model and its prior.

    r[t] = exp(h[t] / 2) e[t]        h[t + 1] = mu + phi (h[t] - mu) + sigma v[t + 1]

The shocks e[t] and v[t + 1] are standard normal with correlation rho, the leverage. The
log variance h, here called the path, is at mu on the day before the first return.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal, special


class Parameters(NamedTuple):
    mu: float
    phi: float
    sigma: float
    rho: float

    @classmethod
    def at(cls, position: np.ndarray) -> "Parameters":
        """Map (mu, logit phi, log sigma, artanh rho) back. Under the null the last is absent."""
        mu, logit_phi, log_sigma, *leverage = position.tolist()
        rho = math.tanh(leverage[0]) if leverage else 0.0
        sigma = math.exp(min(log_sigma, 700))  # no overflow; the prior rules out such values
        return cls(mu, float(special.expit(logit_phi)), sigma, rho)

    def position(self, *, leverage: bool) -> np.ndarray:
        """Map to the unbounded coordinates in which the sampler moves."""
        common = [self.mu, special.logit(self.phi), math.log(self.sigma)]
        return np.array([*common, math.atanh(self.rho)] if leverage else common)


@dataclass(frozen=True)
class Prior:
    """Normal for mu and gamma for 1 / sigma²; phi is uniform on (0, 1) and rho on (-1, 1).

    The defaults are the paper's.
    """

    mu_variance: float = 100.0
    precision_shape: float = 0.001
    precision_rate: float = 0.001

    def log_density(self, position: np.ndarray) -> float:
        """Return the normalised log density of a position, Jacobian included."""
        mu, phi, sigma, rho = Parameters.at(position)
        if not (0 < phi < 1 and 1e-100 < sigma < 1e100 and abs(rho) < 1):
            return -math.inf  # so far out that rounding has reached the boundary
        shape, scaled_precision = self.precision_shape, self.precision_rate / sigma**2
        total = -0.5 * (mu**2 / self.mu_variance + math.log(2 * math.pi * self.mu_variance))
        total += math.log(phi * (1 - phi))
        total += shape * math.log(scaled_precision) - scaled_precision
        total += math.log(2) - math.lgamma(shape)
        return total + math.log((1 - rho**2) / 2) if len(position) == 4 else total


def simulate(
    parameters: Parameters, days: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return simulated returns and the path behind them."""
    mu, phi, sigma, rho = parameters
    path_shocks = rng.standard_normal(days + 1)
    shocks = rho * path_shocks[1:] + math.sqrt(1 - rho**2) * rng.standard_normal(days)
    path = mu + signal.lfilter([sigma], [1, -phi], path_shocks[:-1])
    return np.exp(path / 2) * shocks, path
