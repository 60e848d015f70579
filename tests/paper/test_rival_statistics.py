"""Both rivals on conjugate regression, where they have closed forms."""

import math

import numpy as np
import pytest
import regression
from conjugate_regression import PRIOR_RATE, PRIOR_SHAPE, PRIOR_VARIANCE, Posterior
from rival_statistics import Estimate, log_marginal_likelihood, log_mean_exp, score_statistic
from scipy import stats

RUNS = 100


def sticky(draws, rng):
    """Make a chain that stays put half the time, so that autocorrelation counts."""
    return draws[np.cumsum(rng.random(len(draws)) < 0.5)]


def assert_right_with_honest_errors(estimates, exact):
    values, errors = np.array([(each.value, each.nse) for each in estimates]).T
    assert abs(values.mean() - exact) < 4 * stats.sem(values)
    ratio = values.std(ddof=1) / math.sqrt(np.mean(errors**2))
    assert abs(math.log(ratio)) < 4 / math.sqrt(2 * (len(values) - 1))


@pytest.mark.slow
def test_chib_recovers_the_marginal_likelihood(rng):
    design, outcome = regression.simulate(50, 0.1, rng)
    shape = np.eye(50) + PRIOR_VARIANCE * design @ design.T
    exact = stats.multivariate_t(shape=shape * PRIOR_RATE / PRIOR_SHAPE, df=2 * PRIOR_SHAPE)
    constant = PRIOR_SHAPE * math.log(PRIOR_RATE) - math.lgamma(PRIOR_SHAPE)
    constant -= 27 * math.log(2 * math.pi) + 2 * math.log(PRIOR_VARIANCE)

    def log_joint(draw):
        beta, variance = draw[:-1], draw[-1]
        if variance <= 0:
            return -math.inf
        residuals = outcome - design @ beta
        rate = PRIOR_RATE + (residuals @ residuals + beta @ beta / PRIOR_VARIANCE) / 2
        return constant - (28 + PRIOR_SHAPE) * math.log(variance) - rate / variance

    posterior = Posterior.given(design, outcome)
    chains = (sticky(posterior.draw(2_000, rng), rng) for _ in range(RUNS))
    estimates = [log_marginal_likelihood(log_joint, chain, rng) for chain in chains]
    assert_right_with_honest_errors(estimates, exact.logpdf(outcome))


@pytest.mark.parametrize("regressor_mean", [0, 30], ids=["error in H", "error in the score"])
def test_score_statistic_recovers_its_closed_form(rng, regressor_mean):
    design, outcome = regression.simulate(50, 0.1, rng)
    design[:, 2:] += regressor_mean
    null, alternative = Posterior.given(design[:, :2], outcome), Posterior.given(design, outcome)

    def score_at(mean):
        return design[:, 2:].T @ (outcome - design[:, :2] @ mean[:2]) / mean[2]

    score = score_at(np.append(null.mean, null.rate / (null.shape - 1)))
    covariance = alternative.spread[2:, 2:] * alternative.rate / (alternative.shape - 1)
    estimates = [
        score_statistic(
            score_at,
            sticky(null.draw(10_000, rng), rng),
            sticky(alternative.draw(10_000, rng), rng)[:, 2:4],
        )
        for _ in range(RUNS)
    ]
    assert_right_with_honest_errors(estimates, score @ covariance @ score)


def test_estimates_subtract_and_print_to_the_digits_of_their_error():
    assert str(Estimate(10.0, 0.03) - Estimate(2.5, 0.04)) == "7.500 ± 0.050"
    assert str(Estimate(2502.4, 189.6)) == "2502 ± 190"


def test_weights_that_are_all_zero_are_an_error():
    with pytest.raises(FloatingPointError, match="-inf"):
        log_mean_exp(np.full(5, -np.inf))
