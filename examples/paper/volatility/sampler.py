"""A two-block Gibbs sampler: the path given the parameters, then the reverse.

Given the path itself, sigma and rho could hardly move. So the parameters are updated given
the whitened path, which says almost nothing about them, and the path moves along.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from . import path as latent
from .model import Parameters, Prior

BLOCK_DAYS = 100
PATH_BURN_IN = 100
TUNING_ROUNDS = (100, 100, 200, 400)
PAPER_PRIOR = Prior()


class State(NamedTuple):
    position: np.ndarray
    path: np.ndarray

    def draw(self) -> np.ndarray:
        """Return mu, phi, sigma and rho."""
        return np.array(Parameters.at(self.position))


class Proposal:
    """A multivariate t. SciPy's has too much overhead for one point at a time."""

    DF = 4

    def __init__(self, centre: np.ndarray, shape: np.ndarray) -> None:
        self.centre = centre
        self.root = np.linalg.cholesky(shape)
        self._inverse_root = np.linalg.inv(self.root)
        self._power = (self.DF + len(centre)) / 2
        self._log_peak = math.lgamma(self._power) - math.lgamma(self.DF / 2)
        self._log_peak -= np.linalg.slogdet(math.pi * self.DF * shape).logabsdet / 2

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        stretch = math.sqrt(self.DF / rng.chisquare(self.DF))
        return self.root @ rng.standard_normal(len(self.centre)) * stretch

    def log_density(self, position: np.ndarray) -> float:
        distance = self._inverse_root @ (position - self.centre)
        return self._log_peak - self._power * math.log1p(distance @ distance / self.DF)


@dataclass(frozen=True)
class Sampler:
    data: latent.Data
    prior: Prior
    proposal: Proposal
    rng: np.random.Generator

    def sweep(self, state: State) -> State:
        position, path = self.redraw_path(state)
        white, height = self.whiten(State(position, path))
        # Independent proposals cross the bulk at once; the random walk explores the tails.
        for is_independent in (True, False, True):
            origin = self.proposal.centre if is_independent else position
            candidate = origin + self.proposal.noise(self.rng) * (1 if is_independent else 0.7)
            candidate_path, candidate_height = self.colour(candidate, white)
            log_ratio = candidate_height - height
            if is_independent:
                log_ratio += self.proposal.log_density(position)
                log_ratio -= self.proposal.log_density(candidate)
            if log_ratio > -self.rng.standard_exponential():
                position, path, height = candidate, candidate_path, candidate_height
        return State(position, path)

    def redraw_path(self, state: State) -> State:
        parameters = Parameters.at(state.position)
        path = latent.redraw(parameters, self.data, state.path, BLOCK_DAYS, self.rng)
        return State(state.position, path)

    def whiten(self, state: State) -> tuple[np.ndarray, float]:
        """Return the whitened path, and the log posterior of it and the position."""
        white, height = latent.whiten(Parameters.at(state.position), self.data, state.path)
        return white, height + self.prior.log_density(state.position)

    def colour(self, position: np.ndarray, white: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the path, and the same log posterior as `whiten`."""
        path, height = latent.colour(Parameters.at(position), self.data, white)
        return path, height + self.prior.log_density(position)

    def sweeps(self, state: State, count: int) -> Iterator[State]:
        for _ in range(count):
            state = self.sweep(state)
            yield state

    def draws(self, state: State, count: int) -> np.ndarray:
        return np.array([each.draw() for each in self.sweeps(state, count)])

    def paths(self, state: State, count: int) -> Iterator[np.ndarray]:
        """Draw paths with the parameters held fixed, after a burn-in."""
        for done in range(-PATH_BURN_IN, count):
            state = self.redraw_path(state)
            if done >= 0:
                yield state.path


def tune(
    returns: np.ndarray,
    rng: np.random.Generator,
    *,
    leverage: bool = True,
    prior: Prior = PAPER_PRIOR,
) -> tuple[Sampler, State]:
    """Fit the reference path and the proposal in pilot runs. After that both stay fixed."""
    squares = returns**2
    rough_path = np.log(ndimage.gaussian_filter1d(squares, 10) + 0.01 * squares.mean())
    position = Parameters(rough_path.mean(), 0.95, 0.2, 0.0).position(leverage=leverage)
    shape = np.eye(len(position)) * 20 / len(returns)
    state = State(position, rough_path)
    sampler = Sampler(latent.Data.about(rough_path, returns), prior, Proposal(position, shape), rng)
    for count in TUNING_ROUNDS:
        states = list(sampler.sweeps(state, count))
        positions, paths = (np.array(part) for part in zip(*states, strict=True))
        # A little of the old shape keeps the new one regular if the pilot hardly moved.
        shape = np.cov(positions.T) + 0.05 * shape
        data = latent.Data.about(paths.mean(axis=0), returns)
        sampler = Sampler(data, prior, Proposal(positions.mean(axis=0), shape), rng)
        state = states[-1]
    return sampler, state
