"""The score statistic and the Bayes factor for rho = 0. Each runs the chains it needs."""

import numpy as np
from rival_statistics import Estimate, log_mean_exp, log_ordinate, score_statistic

from .model import Parameters, Prior
from .particle_filter import log_likelihood
from .sampler import PAPER_PRIOR, Sampler, State, tune

FILTERS = 20
PARTICLES = 500


def leverage_score(sampler: Sampler, state: State, paths: int) -> float:
    """Estimate d log p(returns) / d rho at a null state's parameters.

    By Fisher's identity it is the posterior mean of d log p(returns, path) / d rho.
    """
    mu, phi, sigma, _ = Parameters.at(state.position)
    total = 0.0
    for path in sampler.paths(state, paths):
        shocks = sampler.data.returns[:-1] * np.exp(-path[:-1] / 2)
        total += shocks @ (path[1:] - mu - phi * (path[:-1] - mu)) / sigma
    return total / paths


def li_liu_yu(returns: np.ndarray, draws: int, rng: np.random.Generator) -> Estimate:
    null, null_start = tune(returns, rng, leverage=False)
    mu, phi, sigma, _ = null.draws(null_start, draws).T
    alternative, start = tune(returns, rng)

    def score_at(mean: np.ndarray) -> np.ndarray:
        position = Parameters(mean[0], mean[1], mean[2] ** -0.5, 0.0).position(leverage=False)
        return np.array([leverage_score(null, State(position, null_start.path), draws // 5)])

    # The paper averages 1 / sigma², on which the prior is set.
    null_draws = np.column_stack([mu, phi, sigma**-2])
    return score_statistic(score_at, null_draws, alternative.draws(start, draws)[:, 3:])


def log_marginal_likelihood(
    returns: np.ndarray,
    draws: int,
    rng: np.random.Generator,
    *,
    leverage: bool,
    prior: Prior = PAPER_PRIOR,
) -> Estimate:
    """Apply Chib's identity at the centre of the sampler's proposal."""
    sampler, start = tune(returns, rng, leverage=leverage, prior=prior)
    proposal = sampler.proposal
    point = proposal.centre

    def log_ratio(state: State, candidate: np.ndarray) -> float:
        white, height = sampler.whiten(state)
        _, candidate_height = sampler.colour(candidate, white)
        correction = proposal.log_density(state.position) - proposal.log_density(candidate)
        return candidate_height - height + correction

    arrivals = [log_ratio(state, point) for state in sampler.sweeps(start, draws)]
    departures = [
        log_ratio(State(point, path), point + proposal.noise(rng))
        for path in sampler.paths(State(point, start.path), draws)
    ]
    ordinate = log_ordinate(proposal.log_density(point), np.array(arrivals), np.array(departures))
    filters = [
        log_likelihood(Parameters.at(point), sampler.data, PARTICLES, rng) for _ in range(FILTERS)
    ]
    likelihood = log_mean_exp(np.array(filters), independent=True)
    return likelihood + Estimate(prior.log_density(point)) - ordinate


def log_bayes_factor(returns: np.ndarray, draws: int, rng: np.random.Generator) -> Estimate:
    alternative = log_marginal_likelihood(returns, draws, rng, leverage=True)
    return alternative - log_marginal_likelihood(returns, draws, rng, leverage=False)
