"""The score statistic and the marginal likelihood, from the closed-form likelihood."""

import math

import numpy as np
import rival_statistics
from rival_statistics import Estimate
from statsmodels.tools.numdiff import approx_fprime

from .model import Parameters, Prior, Survey, log_likelihood
from .sampler import PAPER_PRIOR

# The likelihood costs more than a sweep, and neighbouring draws say much the same.
THINNING = 4


def li_liu_yu(
    survey: Survey, tested: list[int], null_draws: np.ndarray, draws: np.ndarray
) -> Estimate:
    """Test the schooling coefficients at `tested`, which the null's draws lack."""
    free = np.delete(np.arange(draws.shape[1]), tested)

    def score_at(null_mean: np.ndarray) -> np.ndarray:
        def profile(values: np.ndarray) -> float:
            draw = np.empty(draws.shape[1])
            draw[free], draw[tested] = null_mean, values
            return log_likelihood(Parameters.from_draw(draw), survey)

        return approx_fprime(np.zeros(len(tested)), profile, 1e-5, centered=True).ravel()

    return rival_statistics.score_statistic(score_at, null_draws, draws[:, tested])


def log_marginal_likelihood(
    survey: Survey, draws: np.ndarray, rng: np.random.Generator, prior: Prior = PAPER_PRIOR
) -> Estimate:
    def log_joint(draw: np.ndarray) -> float:
        parameters = Parameters.from_draw(draw)
        log_prior = prior.log_density(parameters)
        return (
            log_prior + log_likelihood(parameters, survey) if log_prior > -math.inf else log_prior
        )

    return rival_statistics.log_marginal_likelihood(log_joint, draws[::THINNING], rng)
