"""The adaptive NSE, the floors and Decision's boundary, each against an exact oracle."""

import numpy as np
import pytest
from scipy import stats

import bwald_stream as bw
import oracles
from bwald_stream._stats.nse import block_sums
from bwald_stream._stream.cache import Depth
from feeding import ANY_NSE, codes, fed, feed_lanes, generators, result_of
from stop_oracles import Chain
from synthetic import ar


def skewed(rng, draws, m, wald, phi=0.7):
    """Return a chain of gamma(2) coordinates whose W is about ``wald``."""
    return ((ar(rng, phi, draws, m, 4) ** 2).sum(axis=-1) - 4) / 8**0.5 + np.sqrt(wald / m)


@pytest.mark.parametrize("m", [1, 3])
@pytest.mark.parametrize("draws", [300, 512, 5_003, 70_000])
@pytest.mark.parametrize("wald", [0, 3, 50])
def test_the_adaptive_nse_equals_its_formula(rng, m, draws, wald):
    x = skewed(rng, draws, m, wald)
    result, chain = result_of(x), Chain(x)
    assert (result.nse, result.ess) == pytest.approx((chain.nse, chain.ess), rel=1e-9)


def test_each_watched_series_equals_its_formula(rng):
    x = skewed(rng, 2_000, 3, 5) @ rng.normal(size=(3, 3))
    analysis, chain = fed(x)._state.diagnose(Depth.MOMENTS).analysis, Chain(x)
    means, t = np.vstack([chain.standardised, chain.direction]), chain.direction
    whitened = np.linalg.solve(np.linalg.cholesky(oracles.covariance(x)), (x - x.mean(axis=0)).T)
    distance, at_critical = (whitened**2).mean(axis=0) - 1, t - np.sqrt(7.8) * (t**2 - 1) / 2
    rows = np.vstack([means, means**2 - 1, distance, oracles.influence(x), at_critical])
    expected = rows.reshape(len(rows), -1, chain.block).sum(axis=2)
    found = block_sums(analysis.window.cells, analysis.moments, critical_wald=7.8)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_sequence_of_lags_is_monotone():
    ratios = []
    for rng in generators(20):
        x = skewed(rng, 2_000, 1, 3, phi=0.95)
        assert result_of(x).nse == pytest.approx(Chain(x).nse, rel=1e-9)
        ratios.append(Chain(x, monotone=False).nse / Chain(x).nse)
    assert max(ratios) > 1.01, "these runs could not tell"


@pytest.mark.slow
@pytest.mark.parametrize("wald", [2, 4])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_nse_of_skewed_draws_matches_the_closed_form(wald, sign):
    # On gamma(4), of skewness 1 and excess kurtosis 1.5, the two terms of the influence
    # are correlated, so their relative sign matters.
    draws = 50_000
    exact = np.sqrt((4 * wald - 4 * sign * wald**1.5 + 3.5 * wald**2) / draws)
    runs = [(r.gamma(4, size=draws) - 4) / 2 + sign * wald**0.5 for r in generators(30)]
    ratio = np.mean([result_of(x).nse for x in runs]) / exact
    # One run's estimate varies by a tenth. Geyer's sequence errs upward, by half of that.
    assert abs(ratio - 1.025) < 0.025 + 3 * 0.1 / np.sqrt(len(runs))


@pytest.mark.slow
@pytest.mark.parametrize("m", [1, 4])
@pytest.mark.parametrize("share", [0.85, 1.15])
@pytest.mark.parametrize(("risk", "alpha"), [(1e-2, 0.05), (1e-6, 0.01)])
def test_decision_needs_what_robbins_boundary_implies(rng, m, share, risk, alpha):
    x = skewed(rng, 9_000, m, share * stats.chi2.isf(alpha, m))
    chain = Chain(x)
    growth = chain.decision_growth(risk, alpha)
    assert growth > max(chain.shortfalls().values()), "a floor would hide the boundary"
    result = result_of(x, stop=bw.Decision(risk), alpha=alpha)
    assert result.draws_needed == pytest.approx(len(x) * growth, rel=1e-7)


@pytest.mark.slow
def test_decision_stops_at_the_first_check_past_the_boundary(rng):
    x = skewed(rng, 100_000, 1, 4.6)
    stream = bw.WaldStream("x = 0", stop=bw.Decision(0.01))
    assert any(map(stream.update, x))
    *earlier, last = (Chain(x[:n]).decision_growth(0.01) for n in stream.history.draws[-6:])
    assert last < 1 < min(earlier)


def test_each_floor_on_the_ess_equals_its_formula():
    binding = set()
    for rng in generators(40):
        for x in (
            2 + ar(rng, 0.8, 3_000, 2),
            2 + 0.97 * ar(rng, 0, 3_000) + 0.24 * ar(rng, 0.995, 3_000),
            2 + ar(rng, 0, 3_000) * np.exp(0.4 * ar(rng, 0.99, 3_000)),
        ):
            result, needs = result_of(x, stop=ANY_NSE), Chain(x).shortfalls()
            worst = max(needs, key=needs.get)
            assert result.draws_needed == pytest.approx(len(x) * needs[worst], rel=1e-9)
            assert ("too-few-draws" in codes(result)) == (needs[worst] > 1)
            if sorted(needs.values())[-2] < 1 < needs[worst]:
                binding.add(worst)
    assert binding == {"mean", "variance", "batches"}


def test_many_short_chains_need_effective_draws_each(rng):
    stream = bw.WaldStream("x = 0", stop=ANY_NSE)
    for number in range(200):
        stream.extend(2 + ar(rng, 0.8, 100), chain=number)
    result = stream.result()
    assert result.ess > 1_000
    assert not result.problems
    assert result.draws_needed == pytest.approx(result.n_draws * 5 * 200 / result.ess)


@pytest.mark.parametrize("lanes", [1, 64])
def test_a_sticky_chain_needs_more_effective_draws_if_it_is_skewed(rng, lanes):
    normal = ar(rng, 0.95, int(8_000 / lanes**0.5), lanes, 1)

    def needed(x):
        stream = bw.WaldStream("x = 0", stop=ANY_NSE)
        feed_lanes(stream, x, "chains")
        result = stream.result()
        return result.draws_needed / result.n_draws * result.ess

    assert needed(2 + normal) == pytest.approx(max(400, 16 * lanes))
    assert needed(normal**2) > 1.5 * max(400, 16 * lanes)


@pytest.mark.parametrize("lanes", [1, 64])
def test_the_floors_for_a_skewed_chain_equal_their_formulas(rng, lanes):
    x = np.exp(0.25 * ar(rng, 0.95, 500, lanes, 1))  # so short that each draw is a block
    skew = stats.pearsonr(x.ravel(), (x.ravel() - x.mean()) ** 2).statistic ** 2
    assert skew > 0.1, "this much is put down to chance"
    stream = bw.WaldStream("x = 0", stop=ANY_NSE)
    feed_lanes(stream, x, "chains")
    result = stream.result()
    needed = max(400 * (1 + 2 * skew), round(16 * (1 + 4 * skew**2)) * lanes)
    assert result.draws_needed == pytest.approx(x.size * needed / result.ess)
