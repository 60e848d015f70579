"""Compiled operations on the latent path.

Expanded about a fixed reference path, the model is linear and Gaussian, with a tridiagonal
precision matrix. That approximation supplies coordinates, the *whitened* path, which are
nearly standard normal whatever the parameters are. Moves are always judged by the exact
density, so a poor reference slows the sampler but does not bias it.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from .model import Parameters

# Overflow must give inf or NaN, which rejects a move, and not an exception.
compiled = numba.njit(cache=True, error_model="numpy")


class Data(NamedTuple):
    returns: np.ndarray
    reference: np.ndarray
    reference_shocks: np.ndarray

    @classmethod
    def about(cls, reference: np.ndarray, returns: np.ndarray) -> "Data":
        return cls(returns, reference, returns * np.exp(-reference / 2))


@compiled
def log_density(
    parameters: Parameters, returns: np.ndarray, path: np.ndarray, start: int, stop: int
) -> float:
    """Sum the terms of log p(returns, path) that hold path[start:stop], less constants."""
    mu, phi, sigma, rho = parameters
    step_variance = sigma**2 * (1 - rho**2)
    total = -0.5 * ((path[0] - mu) / sigma) ** 2 - math.log(sigma) if start == 0 else 0.0
    squares, steps = 0.0, 0
    for t in range(max(start - 1, 0), stop):
        shock = returns[t] * math.exp(-path[t] / 2)
        total -= 0.5 * (path[t] + shock**2)
        if t + 1 < len(path):
            squares += (path[t + 1] - mu - phi * (path[t] - mu) - rho * sigma * shock) ** 2
            steps += 1
    total -= 0.5 * (squares / step_variance + steps * math.log(step_variance))
    return -math.inf if math.isnan(total) else total


@compiled
def approximate(
    parameters: Parameters, data: Data, path: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """Approximate path[start:stop], given the rest of the path, as a Gaussian chain.

    Returns rows (level, slope, scale): the deviation from the reference on day t is normal
    with mean level + slope × (the next day's deviation) and standard deviation scale.
    """
    mu, phi, sigma, rho = parameters
    _, reference, shocks = data
    step_precision = 1 / (sigma**2 * (1 - rho**2))
    chain = np.empty((stop - start, 3))
    # What the days before t say about its deviation, as a precision and precision × mean.
    precision, pull = 1 / sigma**2, (mu - reference[0]) / sigma**2
    for t in range(max(start - 1, 0), stop):
        gain = drift = coupling = 0.0
        if t + 1 < len(reference):
            gain = phi - rho * sigma * shocks[t] / 2
            drift = mu + phi * (reference[t] - mu) + rho * sigma * shocks[t] - reference[t + 1]
            coupling = gain * step_precision
        if t < start:
            level, slope = path[t] - reference[t], 0.0
        else:
            variance = 1 / (precision + shocks[t] ** 2 / 2 + gain * coupling)
            level = variance * (pull + (shocks[t] ** 2 - 1) / 2 - drift * coupling)
            slope = variance * coupling
            chain[t - start, 0], chain[t - start, 1] = level, slope
            chain[t - start, 2] = math.sqrt(variance)
        precision = step_precision - slope * coupling
        pull = drift * step_precision + level * coupling
    return chain


@compiled
def _whiten(chain: np.ndarray, reference: np.ndarray, path: np.ndarray, start: int) -> np.ndarray:
    white = np.empty(len(chain))
    for row in range(len(chain)):
        t = start + row
        following = path[t + 1] - reference[t + 1] if t + 1 < len(path) else 0.0
        mean = reference[t] + chain[row, 0] + chain[row, 1] * following
        white[row] = (path[t] - mean) / chain[row, 2]
    return white


@compiled
def _colour(
    chain: np.ndarray, reference: np.ndarray, white: np.ndarray, path: np.ndarray, start: int
) -> None:
    """Invert `_whiten`, writing into the path."""
    stop = start + len(chain)
    deviation = path[stop] - reference[stop] if stop < len(path) else 0.0
    for row in range(len(chain) - 1, -1, -1):
        deviation = chain[row, 0] + chain[row, 2] * white[row] + chain[row, 1] * deviation
        path[start + row] = reference[start + row] + deviation


@compiled
def _whitened_density(
    parameters: Parameters, data: Data, chain: np.ndarray, path: np.ndarray
) -> float:
    total = log_density(parameters, data.returns, path, 0, len(path))
    for row in range(len(chain)):
        total += math.log(chain[row, 2])
    return -math.inf if math.isnan(total) else total


@compiled
def whiten(parameters: Parameters, data: Data, path: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the whitened path and log p(returns, whitened path), less constants."""
    chain = approximate(parameters, data, path, 0, len(path))
    white = _whiten(chain, data.reference, path, 0)
    return white, _whitened_density(parameters, data, chain, path)


@compiled
def colour(parameters: Parameters, data: Data, white: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the path behind a whitened path, and the same density as `whiten`."""
    path = np.empty(len(white))
    chain = approximate(parameters, data, path, 0, len(path))
    _colour(chain, data.reference, white, path, 0)
    return path, _whitened_density(parameters, data, chain, path)


@compiled
def redraw(
    parameters: Parameters, data: Data, path: np.ndarray, block: int, rng: np.random.Generator
) -> np.ndarray:
    """Update the path block by block, by elliptical slice sampling in whitened coordinates."""
    path = path.copy()
    # A random first block moves the seams from sweep to sweep.
    start, stop = 0, min(1 + int(block * rng.random()), len(path))
    while start < len(path):
        chain = approximate(parameters, data, path, start, stop)
        white = _whiten(chain, data.reference, path, start)
        partner, candidate = np.empty(len(white)), np.empty(len(white))
        floor = log_density(parameters, data.returns, path, start, stop) + math.log(rng.random())
        for row in range(len(white)):
            partner[row] = rng.standard_normal()
            floor += white[row] ** 2 / 2
        if not math.isfinite(floor):
            raise FloatingPointError("the volatility path has left the range of floats")
        angle = 2 * math.pi * rng.random()
        low, high = angle - 2 * math.pi, angle
        while True:
            cosine, sine, height = math.cos(angle), math.sin(angle), 0.0
            for row in range(len(white)):
                candidate[row] = cosine * white[row] + sine * partner[row]
                height += candidate[row] ** 2 / 2
            _colour(chain, data.reference, candidate, path, start)
            height += log_density(parameters, data.returns, path, start, stop)
            # A bracket shrunk to nothing is the old point, which rounding may put below the floor.
            if height >= floor or high - low < 1e-12:
                break
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = low + (high - low) * rng.random()
        start, stop = stop, min(stop + block, len(path))
    return path
