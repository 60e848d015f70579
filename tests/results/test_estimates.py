"""The estimates and the p-value's range, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import stats

import bwald_stream as bw
from feeding import generators, result_of
from synthetic import ar


def assert_covers_95_percent(hits):
    assert stats.binomtest(int(np.sum(hits)), np.size(hits), 0.95).pvalue > 0.001


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_a_short_run_gives_numpy_s_own_numbers(rng, alpha):
    draws = rng.gamma([3, 9, 5], size=(1_000, 3))
    a, b, c = draws[100:].T
    hypothesis = "a = 2, b - c = 1.5, a / c = 0.5"
    result = result_of(draws, hypothesis, names=list("abc"), burn_in=100, alpha=alpha)
    cases = zip(result.estimates, (a, b - c, a / c), (2, 1.5, 0.5), strict=True)
    for estimate, x, null in cases:
        ends = np.quantile(x, [alpha / 2, 1 - alpha / 2])
        found = estimate.null, estimate.mean, estimate.sd, estimate.lower, estimate.upper
        assert found == pytest.approx((null, x.mean(), x.std(), *ends), rel=1e-12)
        assert estimate.above == np.mean(x > null)
        assert estimate.robust_sd is None
    assert result.estimates[0].label == "a"
    assert result.mean[0] == pytest.approx(a.mean() - 2)


@pytest.mark.parametrize("layout", ["chains", "ensemble"])
def test_a_long_run_has_exact_moments_and_the_quantiles_of_all_its_chains(rng, layout):
    draws = rng.gamma(3, size=(8, 20_000, 1))
    draws[:, :200] += 500 * 0.95 ** np.arange(200)[:, np.newaxis]
    given = draws if layout == "chains" else draws.swapaxes(0, 1)
    result = bw.wald_test(given, "x = 2.5", layout=layout, burn_in="auto")
    (estimate,), kept = result.estimates, draws[:, result.burn_in :].ravel()
    assert result.burn_in > 50
    assert (estimate.mean, estimate.sd) == pytest.approx((kept.mean(), kept.std()), rel=1e-10)
    thinned = 8 * 512  # at least
    found = [np.mean(kept < estimate.lower), np.mean(kept > estimate.upper), estimate.above]
    for share, expected in zip(found, (0.025, 0.025, np.mean(kept > 2.5)), strict=True):
        assert abs(share - expected) < 4 * np.sqrt(expected * (1 - expected) / thinned)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alternative", "centre"), [("two-sided", 2.0), ("greater", 1.5), ("less", 0.3)]
)
def test_the_mcse_and_the_p_value_s_range_cover_the_truth(alternative, centre):
    exact = {"two-sided": 2 * stats.norm.sf(centre), "greater": stats.norm.sf(centre)}
    exact["less"] = stats.norm.cdf(centre)
    means, pvalues = [], []
    for rng in generators(400):
        result = result_of(7 + 3 * (centre + ar(rng, 0.8, 6_000)), "x = 7", alternative=alternative)
        (estimate,), (low, high) = result.estimates, result.pvalue_range
        means.append(abs(estimate.mean - 7 - 3 * centre) < 1.96 * estimate.mcse)
        pvalues.append(low < exact[alternative] < high)
    assert_covers_95_percent(means)
    assert_covers_95_percent(pvalues)


@pytest.mark.parametrize("centre", [-9, -1.8, -0.1, 0.1, 1.8, 9])
@pytest.mark.parametrize("hypothesis", ["a = b + 1", "b + 1 = a", "-a = -b - 1"])
def test_the_one_sided_p_value_is_scipy_s(rng, hypothesis, centre):
    a, b = rng.normal([[1 + centre * 2**0.5], [0]], size=(2, 2_000))
    left_less_right = a - b - 1 if hypothesis.startswith("a") else b + 1 - a
    z = left_less_right.mean() / left_less_right.std()
    for alternative, expected in (("greater", stats.norm.sf(z)), ("less", stats.norm.cdf(z))):
        result = result_of({"a": a, "b": b}, hypothesis, alternative=alternative)
        assert result.pvalue == pytest.approx(expected, rel=1e-9, abs=0)
        assert result.reject == (expected < 0.05)
        assert result.pvalue_range[0] <= result.pvalue <= result.pvalue_range[1]
