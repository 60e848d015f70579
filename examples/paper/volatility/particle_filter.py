"""The likelihood, which has no closed form, from a bootstrap particle filter."""

import math

import numpy as np

from .model import Parameters
from .path import compiled


@compiled
def log_likelihood(
    parameters: Parameters, returns: np.ndarray, particles: int, rng: np.random.Generator
) -> float:
    """Return the log of an unbiased estimate of p(returns | parameters)."""
    mu, phi, sigma, rho = parameters
    # Each particle is the mean of the day's log variance, given the days before.
    means, spread = np.full(particles, mu), sigma
    weights, next_means = np.empty(particles), np.empty(particles)
    total = 0.0
    for observed in returns:
        weight_sum = 0.0
        for particle in range(particles):
            level = means[particle] + spread * rng.standard_normal()
            shock = observed * math.exp(-level / 2)
            weight_sum += math.exp(-(level + shock**2) / 2)
            weights[particle] = weight_sum
            next_means[particle] = mu + phi * (level - mu) + rho * sigma * shock
        if weight_sum == 0:
            return -math.inf
        total += math.log(weight_sum / particles / math.sqrt(2 * math.pi))
        offset, parent = rng.random(), 0
        for particle in range(particles):  # systematic resampling
            target = weight_sum * (particle + offset) / particles
            while parent < particles - 1 and weights[parent] < target:
                parent += 1
            means[particle] = next_means[parent]
        spread = sigma * math.sqrt(1 - rho**2)
    return total
