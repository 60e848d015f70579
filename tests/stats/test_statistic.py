"""T and its NSE against offline formulas and closed forms."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.sandwich_covariance import S_hac_simple

import bwald_stream as bw
import oracles
from feeding import codes, fed, generators, result_of
from synthetic import ar

ESTIMATORS = ["adaptive", "newey-west", "paper"]


def correlated(rng, draws, m, phi=0.6):
    return (ar(rng, phi, draws, m) + rng.normal(size=m)) @ (np.eye(m) + rng.normal(size=(m, m)) / 3)


def hac_error(series, lags):
    return np.sqrt(S_hac_simple(series - series.mean(), nlags=lags).item()) / len(series)


@pytest.mark.parametrize("nse", ESTIMATORS)
@pytest.mark.parametrize("m", [1, 2, 5])
@pytest.mark.parametrize("draws", [12, 511, 512, 513, 5_000])
def test_every_field_equals_the_offline_formula(rng, nse, m, draws):
    x = correlated(rng, draws, m)
    result = result_of(x, nse=nse, alpha=0.1)
    expected = oracles.statistic(x)
    assert result.statistic == pytest.approx(expected, rel=1e-10)
    assert result.wald == pytest.approx(expected - m, rel=1e-10)
    assert result.pvalue == pytest.approx(stats.chi2.sf(expected - m, m), rel=1e-8)
    assert result.critical_value == pytest.approx(m + stats.chi2.ppf(0.9, m))
    assert result.reject == (result.pvalue < 0.1)
    assert (result.df, result.n_draws, result.n_discarded) == (m, draws, 0)
    np.testing.assert_allclose(result.mean, x.mean(axis=0), rtol=1e-10)
    np.testing.assert_allclose(result.cov, oracles.covariance(x), rtol=1e-10)


@pytest.mark.parametrize("m", [1, 2, 4])
@pytest.mark.parametrize(("draws", "lags"), [(8, 10), (11, 10), (700, 0), (3_000, 10), (3_000, 77)])
def test_paper_nse_equals_the_corollaries(rng, m, draws, lags):
    x = correlated(rng, draws, m)
    result = result_of(x, nse="paper", lags=lags)
    assert result.nse == pytest.approx(oracles.paper_nse(x, lags), rel=1e-8)


@pytest.mark.parametrize("lags", [0, 1, 10, 600])
def test_fixed_lag_sums_equal_statsmodels(rng, lags):
    x = correlated(rng, 4_321, 3)
    squares = oracles.scores(x)[0] ** 2
    paper, full = (result_of(x, nse=nse, lags=lags).nse for nse in ("paper", "newey-west"))
    assert paper == pytest.approx(hac_error(squares, lags), rel=1e-8)
    assert full == pytest.approx(hac_error(oracles.influence(x), lags), rel=1e-8)


def test_fixed_lags_average_over_walkers(rng):
    steps = ar(rng, 0.5, 900, 6, 2) + 1
    stream = bw.WaldStream("x = 0", nse="paper")
    for step in steps:
        stream.update_ensemble(step)
    expected = oracles.paper_nse(steps.reshape(-1, 2), walkers=6)
    assert stream.result().nse == pytest.approx(expected, rel=1e-8)


def test_fixed_lags_do_not_reach_across_chains(rng):
    x = correlated(rng, 2_500, 2)
    stream = fed(x[:1_000], nse="newey-west")
    stream.extend(x[1_000:], chain=1)
    sums = [S_hac_simple(part, nlags=10).item() for part in np.split(oracles.influence(x), [1_000])]
    assert stream.result().nse == pytest.approx(np.sqrt(sum(sums)) / len(x), rel=1e-8)


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize(
    ("m", "offset", "first"), [(1, 1e6, 0), (3, 1e6, 0), (2, 1, 100), (1, 1, 10_000)]
)
def test_accuracy_far_from_the_origin_and_from_a_far_start(rng, m, offset, first, one_by_one):
    x = ar(rng, 0.5, 6_000, m) + offset
    x[0] += first
    stream = bw.WaldStream("x = 0", nse="paper")
    for piece in np.split(x, len(x) if one_by_one else 1):
        stream.extend(piece)
    assert stream.result().statistic == pytest.approx(oracles.statistic(x), rel=1e-6)
    assert stream.result().nse == pytest.approx(oracles.paper_nse(x), rel=1e-6)


@pytest.mark.parametrize(("phi", "wald"), [(-0.9, 4), (0, 0.4), (0.5, 280), (0.95, 4)])
def test_adaptive_nse_matches_the_exact_error_of_an_ar1_chain(phi, wald):
    draws = 100_000
    errors = [result_of(ar(rng, phi, draws) + wald**0.5).nse for rng in generators(20)]
    # One run's estimate varies by a tenth. Geyer's sequence errs upward, by half of that.
    ratio = np.mean(errors) / oracles.gaussian_ar1_nse(wald, phi, draws)
    assert abs(ratio - 1.025) < 0.025 + 3 * 0.1 / np.sqrt(len(errors))


@pytest.mark.parametrize(("phi", "is_advised"), [(0.0, False), (0.98, True)])
def test_too_few_lags_is_advice_that_does_not_hold_back_a_stop(rng, phi, is_advised):
    result = result_of(ar(rng, phi, 200_000) + 2, nse="newey-west", stop=bw.Tolerance(1))
    assert codes(result) == ["too-few-lags"] * is_advised
    assert result.done


@pytest.mark.parametrize(
    ("prior_mean", "prior_variance", "published"),
    [(0.1, 1e-3, [12.22, 22.30, 96.98]), (0, 1e50, [2.23, 12.32, 87.03])],
)
def test_the_papers_normal_mean_example(rng, prior_mean, prior_variance, published):
    for n, wald, table in zip((100, 1_000, 10_000), (1.23, 11.32, 86.03), published, strict=True):
        variance = 1 / (n + 1 / prior_variance)
        mean = variance * (np.sqrt(n * wald) + prior_mean / prior_variance)
        exact = 1 + mean**2 / variance
        assert exact == pytest.approx(table, abs=0.015)  # two roundings to 0.01
        result = result_of(rng.normal(mean, variance**0.5, 200_000))
        assert abs(result.statistic - exact) < 4 * oracles.gaussian_ar1_nse(exact - 1, 0, 200_000)


@pytest.mark.parametrize(
    ("matrix", "values"), [([[0, 0, 1, 0], [0, 0, 0, 1]], [0, 0]), ([[0, 1, 1, 1]], [0.3])]
)
def test_the_papers_conjugate_regression(rng, matrix, values):
    n, draws, matrix = 50, 400_000, np.array(matrix)
    design = np.c_[np.ones(n), rng.normal(size=(n, 3))]
    y = design @ [0.3, 0.2, 0.1, 0.3] + 0.5 * rng.normal(size=n)
    spread = np.linalg.inv(np.eye(4) / 1_000 + design.T @ design)
    centre = spread @ design.T @ y
    nu, s = 2 + n, 1 + (y @ y - centre @ np.linalg.solve(spread, centre)) / 2
    gap = matrix @ centre - values
    exact = len(gap) + (nu - 2) / (2 * s) * gap @ np.linalg.solve(matrix @ spread @ matrix.T, gap)

    posterior = stats.multivariate_t(centre, 2 * s * spread / nu, nu).rvs(draws, random_state=rng)
    error = oracles.influence(posterior @ matrix.T - values).std() / np.sqrt(draws)
    result = result_of(posterior, bw.Hypothesis.linear(matrix, values))
    assert abs(result.statistic - exact) < 4 * error
