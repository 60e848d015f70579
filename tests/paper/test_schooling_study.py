import math

import numpy as np
import pytest
from joint_distribution import largest_drift
from rival_statistics import log_mean_exp
from schooling import rivals, sampler
from schooling.model import (
    Parameters,
    Prior,
    Survey,
    bivariate_cdf,
    grade_limits,
    log_likelihood,
    simulate,
)
from schooling.sampler import Sampler, State, truncated_normal
from scipy import integrate, stats

# Under the paper's prior nearly every simulated outcome would be censored.
PRIOR = Prior(slope_variance=0.3, grade_variance=0.3)


def prior_draw(rng):
    covariance = stats.invwishart.rvs(PRIOR.wishart_df, PRIOR.wishart_scale, random_state=rng)
    return Parameters(rng.normal(0, math.sqrt(0.3), 7), covariance, rng.random())


def small_survey(parameters, people, rng):
    school = np.column_stack([np.ones(people), rng.standard_normal(people)])
    return simulate(parameters, school, rng.standard_normal((people, 1)), rng)


def summaries(state, survey):
    (coefficients, covariance, cutoff), work = state
    variances = np.diag(covariance)
    correlation = covariance[0, 1] / math.sqrt(variances.prod())
    errors = (work - survey.means(coefficients)[1]) / math.sqrt(variances[1])
    own = [*coefficients, correlation, cutoff]
    fit = [np.mean(errors**2), correlation * np.mean(errors * survey.grade)]
    fit += [cutoff * (np.mean(survey.grade == 1) - np.mean(survey.grade == 2))]
    return [*own, *np.square(own), *np.log(variances), *fit]


def before_and_after(rng, replications):
    before, after = [], []
    for _ in range(replications):
        truth = prior_draw(rng)
        survey, work = small_survey(truth, 20, rng)
        chain, state = Sampler(survey, rng, PRIOR), State(truth, work)
        before.append(summaries(state, survey))
        for _ in range(4):
            state = chain.sweep(state)
        after.append(summaries(state, survey))
    return np.array(before), np.array(after)


@pytest.mark.slow
def test_sampler_keeps_the_joint_distribution(rng):
    before, after = before_and_after(rng, 2_000)
    assert largest_drift(before, after) < 1
    # A sampler that stood still would pass too.
    assert np.all(np.mean(before != after, axis=0) > 0.5)


@pytest.mark.slow
def test_joint_test_catches_augmentation_that_ignores_the_correlation(rng, monkeypatch):
    def marginal(covariance, equation, mean, _):
        return mean, math.sqrt(covariance[equation, equation])

    monkeypatch.setattr(sampler, "conditional", marginal)
    assert largest_drift(*before_and_after(rng, 500)) > 1


@pytest.mark.parametrize("limits", [(-1, 0.5), (12, np.inf), (-np.inf, -12), (9, 9.1)])
def test_truncated_normal_reaches_far_tails(rng, limits):
    bounds = 3 + 2 * np.array(limits)[:, np.newaxis]
    draws = truncated_normal(np.full(2_000, 3.0), 2.0, bounds, rng)
    assert stats.kstest(draws, stats.truncnorm(*limits, 3, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("rho", [-0.9, 0.0, 0.4])
def test_bivariate_cdf_agrees_with_scipy(rho):
    points = np.array([(0, 0), (0, -1), (1.5, 0), (-1, 2), (-2, -0.3), (np.inf, 0.7), (-np.inf, 1)])
    expected = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(points.clip(-30, 30))
    assert bivariate_cdf(*points.T, rho) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("grade", range(4))
@pytest.mark.parametrize("unemployment", [0.0, 0.3, 1.0])
def test_likelihood_is_an_integral_of_the_latent_density(grade, unemployment):
    at = Parameters(np.array([0.4, 0.2]), np.array([[0.9, -0.4], [-0.4, 0.5]]), 0.6)
    one = np.ones((1, 1))
    survey = Survey(one, one, np.array([grade]), np.array([unemployment]))
    latent = stats.multivariate_normal(at.coefficients, at.covariance)
    low, high = grade_limits(grade, at.cutoff).clip(-30, 30)
    if unemployment == 0.3:
        expected, _ = integrate.quad(lambda school: latent.pdf([school, 0.3]), low, high)
    else:
        floor, ceiling = (1, 30) if unemployment else (-30, 0)
        expected = latent.cdf([high, ceiling], lower_limit=[low, floor])
    assert log_likelihood(at, survey) == pytest.approx(math.log(expected))


@pytest.mark.slow
def test_chib_agrees_with_averaging_the_likelihood_over_the_prior(rng):
    survey, _ = small_survey(prior_draw(rng), 8, rng)
    logs = np.array([log_likelihood(prior_draw(rng), survey) for _ in range(4_000)])
    draws = Sampler(survey, rng, PRIOR).draws(8_000, burn_in=100)
    chib = rivals.log_marginal_likelihood(survey, draws, rng, PRIOR)
    gap = chib - log_mean_exp(logs, independent=True)
    assert abs(gap.value) < 4 * gap.nse < 1


def test_score_statistic_is_the_classical_one_when_the_equations_are_unrelated(rng):
    null = Parameters(np.array([0.5, 0.0, 0.1, 0.2, 0.2, 0.2, 0.2]), np.diag([0.8, 0.3]), 0.6)
    survey, _ = small_survey(null, 200, rng)
    limits = (grade_limits(survey.grade, 0.6) - 0.5) / math.sqrt(0.8)
    residuals = -np.diff(stats.norm.pdf(limits), axis=0) / np.diff(stats.norm.cdf(limits), axis=0)
    score = (residuals @ survey.school_design[:, 1]).item() / math.sqrt(0.8)
    null_draws = np.tile(np.delete(null.draw(), 1), (40, 1))
    draws = rng.standard_normal((1_000, 11))
    estimate = rivals.li_liu_yu(survey, [1], null_draws, draws)
    assert estimate.value == pytest.approx(score**2 * draws[:, 1].var())
