"""The likelihood, which has no closed form, from a guided particle filter.

A bootstrap filter has no particles where a crash puts the volatility, and is then far off
with nothing to show for it. This one draws from the path's Gaussian approximation, which has
seen every return, from the last day back. Its weights correct only what that leaves out.
"""

import math

import numpy as np

from .model import Parameters
from .path import Data, approximate, compiled, whiten


def log_likelihood(
    parameters: Parameters, data: Data, particles: int, rng: np.random.Generator
) -> float:
    """Return the log of an unbiased estimate of p(returns | parameters)."""
    days = len(data.returns)
    # The approximation's own likelihood, found at the reference, where its density is exact.
    white, height = whiten(parameters, data, data.reference)
    gaussian = height + (white @ white - days * math.log(2 * math.pi)) / 2
    chain = approximate(parameters, data, data.reference, 0, days)
    return gaussian + _log_correction(parameters, data, chain, particles, rng)


@compiled
def _log_correction(
    parameters: Parameters, data: Data, chain: np.ndarray, particles: int, rng: np.random.Generator
) -> float:
    mu, phi, sigma, rho = parameters
    _, reference, shocks = data
    # Each particle is a deviation from the reference, on the day in hand and on the day after.
    deviations, following = np.empty(particles), np.zeros(particles)
    cumulative = np.empty(particles)
    total = 0.0
    for t in range(len(chain) - 1, -1, -1):
        weight_sum = 0.0
        for particle in range(particles):
            deviation = chain[t, 0] + chain[t, 1] * following[particle]
            deviation += chain[t, 2] * rng.standard_normal()
            shock, linear = shocks[t] * math.exp(-deviation / 2), shocks[t] * (1 - deviation / 2)
            excess = shock**2 - shocks[t] ** 2 * (1 - deviation + deviation**2 / 2)
            if t + 1 < len(chain):
                expected = mu + phi * (reference[t] + deviation - mu)
                step = (reference[t + 1] + following[particle] - expected) / sigma
                excess += ((step - rho * shock) ** 2 - (step - rho * linear) ** 2) / (1 - rho**2)
            weight_sum += math.exp(-excess / 2)
            deviations[particle], cumulative[particle] = deviation, weight_sum
        total += math.log(weight_sum / particles)
        offset, parent = rng.random(), 0
        for particle in range(particles):  # systematic resampling
            target = weight_sum * (particle + offset) / particles
            while parent < particles - 1 and cumulative[parent] < target:
                parent += 1
            following[particle] = deviations[parent]
    return total
