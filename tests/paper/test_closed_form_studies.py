import math

import normal_mean
import numpy as np
import pytest
import regression
import statsmodels.api as sm
from conjugate_regression import Posterior, classical_wald
from scipy import stats
from study_tools import agreement

# The paper rounds to two decimals both the Wald row, our input, and the row compared. Under
# the informative prior at n = 10, a Wald between 0.005 and 0.015 moves T by up to 0.02.
ROUNDING = 0.025


def table_one(prior_name):
    prior = normal_mean.PRIORS[prior_name]
    rows = zip(normal_mean.SIZES, normal_mean.PAPER_WALD, strict=True)
    beliefs = [normal_mean.posterior(prior, size, wald) for size, wald in rows]
    return (
        np.array([normal_mean.exact_statistic(belief) for belief in beliefs]),
        np.array([normal_mean.twice_log_bayes_factor(prior, belief) for belief in beliefs]),
    )


@pytest.mark.parametrize("prior", normal_mean.PRIORS)
def test_closed_form_gives_the_papers_t_row(prior):
    assert table_one(prior)[0] == pytest.approx(normal_mean.PAPER_T[prior], abs=ROUNDING)


@pytest.mark.parametrize(
    ("prior", "slips"), [("informative", [10] * 4), ("vague", [0, 0, 0, 0.31])]
)
def test_bayes_factors_differ_from_the_papers_by_its_slips(prior, slips):
    published = normal_mean.PAPER_TWICE_LOG_BF[prior]
    assert table_one(prior)[1] + slips == pytest.approx(published, abs=ROUNDING)


@pytest.mark.parametrize("prior", normal_mean.PRIORS.values())
def test_bayes_factor_is_the_ratio_of_the_sample_means_densities(prior):
    size, wald = 10_000, 86.03
    mean = math.sqrt(wald / size)
    alternative = stats.norm.logpdf(mean, prior.mean, math.sqrt(prior.variance + 1 / size))
    expected = 2 * (alternative - stats.norm.logpdf(mean, 0, size**-0.5))
    belief = normal_mean.posterior(prior, size, wald)
    assert normal_mean.twice_log_bayes_factor(prior, belief) == pytest.approx(expected)


def test_streamed_t_escapes_the_paradox(rng):
    for variance, bayes_factor_rejects in ((1.0, True), (1e50, False)):
        prior = normal_mean.Normal(0.0, variance)
        belief = normal_mean.posterior(prior, 1_000, 11.32)
        result = normal_mean.stream_draws(belief, 0.005, rng)
        assert abs(result.statistic - normal_mean.exact_statistic(belief)) < 4 * result.nse
        assert result.reject
        assert (normal_mean.twice_log_bayes_factor(prior, belief) > 0) == bayes_factor_rejects


@pytest.mark.parametrize("restrictions", regression.HYPOTHESES.values())
def test_classical_wald_agrees_with_statsmodels(rng, restrictions):
    design, outcome = regression.simulate(50, 0.1, rng)
    test = sm.OLS(outcome, design).fit().wald_test(restrictions, use_f=False, scalar=True)
    assert classical_wald(design, outcome, restrictions) == pytest.approx(test.statistic * 50 / 46)


def test_streamed_regression_tests_lie_within_their_error_of_the_closed_form(rng):
    tests = [test for _ in range(25) for test in regression.replicate(50, 0.3, rng)]
    assert max(abs(test["error in NSEs"]) for test in tests) < stats.norm.isf(1e-3 / 2 / len(tests))


def test_size_of_the_closed_form_follows_from_the_f_distribution(rng):
    restrictions, critical = regression.HYPOTHESES["b3 = b4 = 0"], stats.chi2.isf(0.05, 2)
    posteriors = (Posterior.given(*regression.simulate(50, 0, rng)) for _ in range(5_000))
    rejections = sum(each.statistic(restrictions) > 2 + critical for each in posteriors)
    # T estimates the error variance by SSR / 48, and the F test by SSR / 46.
    size = stats.f.sf(critical / 2 * 46 / 48, 2, 46)
    assert stats.binomtest(rejections, 5_000, size).pvalue > 1e-3


def test_agreement_tells_a_real_gap_from_chance():
    assert agreement(39, 500, 7.8, 1_000) == pytest.approx(1)
    assert agreement(100, 500, 7.8, 1_000) < 1e-6
