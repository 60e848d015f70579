"""Advice must be true, must be possible to follow, and must spare healthy runs."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import bwald_stream as bw
import oracles
import traps
from feeding import ANY_NSE, codes, fed, generators, is_plausible, message, result_of
from synthetic import ar, metropolis


@pytest.mark.parametrize("alpha", [5.7e-7, 1e-4])
def test_an_interval_beyond_the_draws_is_not_their_range(rng, alpha):
    result = result_of(rng.normal(4.5, 1, 4_000), alpha=alpha)
    assert np.isnan([result.estimates[0].lower, result.estimates[0].upper]).all()
    assert f"{stats.norm.isf(alpha / 2):.2f} sd" in " ".join(str(result).split())
    assert result.estimates[0].above > 0.99


def test_an_interval_that_the_draws_show_is_given(rng):
    x = rng.normal(size=1_000)
    (estimate,) = result_of(x, alpha=0.004).estimates
    assert [estimate.lower, estimate.upper] == pytest.approx(np.quantile(x, [0.002, 0.998]))


def trend_coefficients(rng, first_year):
    year = np.repeat(np.arange(first_year, first_year + 11.0), 5)
    root = np.linalg.qr(np.c_[np.ones(55), year, year**2])[1]
    white = rng.normal(2, 1, (8_000, 3))
    return np.linalg.solve(root, white.T).T, white


@pytest.mark.parametrize("first_year", [1900, 2000])
@pytest.mark.parametrize("null", ["x = 0", bw.Hypothesis.function(lambda x: x, vectorized=True)])
def test_a_correlation_that_float64_resolves_is_no_problem(rng, first_year, null):
    coefficients, white = trend_coefficients(rng, first_year)
    result = result_of(coefficients, null)
    assert codes(result) == []
    assert result.statistic == pytest.approx(oracles.statistic(white), abs=result.nse / 10)


def test_such_a_correlation_leaves_the_tail_pvalue_right():
    results = [result_of(trend_coefficients(rng, 2000)[0]) for rng in generators(20)]
    ranges = np.array([result.tail_pvalue_range for result in results]) / stats.chi2.sf(12, 3)
    assert is_plausible((ranges[:, 0] < 1) & (ranges[:, 1] > 1) & (ranges[:, 1] < 10), 0.95)
    assert is_plausible([not result.problems for result in results], 0.98)


@pytest.mark.parametrize("store", [np.float32, np.vectorize(lambda value: float(f"{value:.6g}"))])
def test_the_same_correlation_in_rounded_draws_is_singular(rng, store):
    result = result_of(store(trend_coefficients(rng, 2000)[0]))
    assert codes(result) == ["singular"]
    assert "centre" in message(result, "singular")


def close_pair(rng, level, gap, count=4_000):
    """Draw two parameters from N(``level``, 1), whose difference has an sd of ``gap``."""
    first = rng.normal(level, 1, count)
    return np.c_[first, first + rng.normal(0, gap, count)]


def significant(draws, digits):
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(draws)


@pytest.mark.parametrize(
    ("level", "gap", "digits", "is_singular"),
    [
        (3, 3e-4, 7, False),
        (300, 3e-4, 8, True),  # rounding to six digits would explain this gap
        (300, 3e-3, 8, False),
        (0, 3e-6, 10, True),  # too small to believe in any rounded draws
        (0, 3e-6, 13, False),
    ],
)
def test_a_tiny_gap_is_believed_unless_digits_were_lost(rng, level, gap, digits, is_singular):
    result = result_of(significant(close_pair(rng, level, gap), digits))
    assert ("singular" in codes(result)) == np.isnan(result.statistic) == is_singular


def test_whole_numbers_have_lost_no_digit(rng):
    counts = (1e4 * close_pair(rng, 300, 5e-4)).round()
    assert result_of(counts).statistic == pytest.approx(oracles.statistic(counts))


def test_a_tiny_gap_is_not_believed_where_the_digits_cannot_be_seen(rng):
    draws = np.c_[close_pair(rng, 300, 3e-4), rng.normal(size=4_000)]
    null = "x[0] + x[2] = x[1] + x[2] = 0"
    assert codes(result_of(draws, null)) == []
    assert codes(result_of(draws, null, watch="tested")) == ["singular"]
    assert codes(result_of(draws[:30], null)) == ["too-few-draws"]


@pytest.mark.parametrize("digits", [3, 6])
def test_the_history_has_no_statistic_where_the_result_has_none(rng, digits):
    stream = fed(rng.dirichlet([20, 30, 50], 3_000).round(digits), "x = 0.3")
    assert np.isnan(stream.result().statistic)
    assert len(stream.history) > 10
    assert np.isnan(stream.history.statistic).all()


@pytest.mark.parametrize(("sign", "null"), [(1, 0.1), (1, 0.2), (-1, -0.1)])
def test_a_null_inside_the_space_is_not_called_its_edge(sign, null):
    for rng in generators(10):
        result = result_of(sign * rng.lognormal(0, 0.45, 4_000), f"x = {null}")
        assert re.search("skewed.*log", text := message(result, "not-normal"))
        assert "edge" not in text


@pytest.mark.parametrize(
    ("draw", "null"),
    [(lambda rng: 3 + abs(rng.normal(size=4_000)), 3), (lambda rng: rng.beta(40, 4, 4_000), 1)],
)
def test_an_edge_away_from_zero_is_still_an_edge(rng, draw, null):
    assert "edge" in message(result_of(draw(rng), f"x = {null}"), "not-normal")


def test_chains_that_disagree_may_be_imputations_but_walkers_are_not(rng):
    x = 2 + ar(rng, 0.3, 1_000, 10, 1) + np.r_[np.zeros(9), 1.5][:, np.newaxis]
    assert "imputed" in message(bw.wald_test(x.swapaxes(0, 1), "x = 0"), "chains-disagree")
    assert "imputed" not in message(bw.wald_test(x, "x = 0", layout="ensemble"), "chains-disagree")


def test_json_tells_advice_from_what_holds_back_the_stop(rng):
    found = [
        json.loads(json.dumps(result_of(rng.exponential(size=count)).to_dict()))["problems"][0]
        for count in (4_000, 40)
    ]
    assert [(p["is_advice"], p["blocks_stop"]) for p in found] == [(True, False), (False, True)]


@pytest.mark.parametrize("lengths", [(6_000, 900), (6_000, 150), (5_000, 3_001, 700)])
def test_dropping_the_burn_in_from_each_chain_leaves_the_draws_that_were_used(rng, lengths):
    chains = [(2 + rng.normal(size=n) + 50 * 0.985 ** np.arange(n))[:, None] for n in lengths]
    result = bw.wald_test(chains, "x = 0", burn_in="auto")
    kept = np.concatenate([chain[result.burn_in :] for chain in chains])
    assert (result.n_draws, result.n_discarded) == (len(kept), sum(lengths) - len(kept))
    assert result.statistic == pytest.approx(oracles.statistic(kept))
    is_short = min(lengths) < 2 * result.burn_in
    assert codes(result) == ["too-few-draws"] * is_short
    assert (f"chain {len(lengths) - 1}" in str(result)) == is_short


@pytest.mark.parametrize(("steps", "is_too_short"), [(400, True), (1_500, True), (1_800, False)])
def test_a_chain_that_is_mostly_burn_in_is_named_and_holds_back_the_stop(rng, steps, is_too_short):
    long = 2 + ar(rng, 0.5, 16_000) + 500 * np.exp(-np.arange(16_000) / 100)
    stream = bw.WaldStream("x = 0", burn_in="auto", stop=ANY_NSE)
    stream.extend(short := 2 + ar(rng, 0.5, steps), chain=1)  # first, so the last check sees it all
    stream.extend(long)
    result = stream.result()
    assert 750 < (cut := result.burn_in) <= 900
    assert result.statistic == pytest.approx(oracles.statistic(np.r_[long[cut:], short[cut:]]))
    assert ("over half of chain 1" in " ".join(str(result).split())) == is_too_short
    assert result.done != is_too_short


@pytest.mark.slow
@pytest.mark.parametrize("burn_in", [0, 100, "auto"])
def test_an_advised_burn_in_can_be_used(burn_in):
    advised = []
    for rng in generators(40):
        steps = np.arange(2_000)
        x = rng.normal(size=(2_000, 2))
        x[:, rng.integers(2)] += rng.uniform(3, 30) * np.exp(-steps / rng.uniform(100, 900))
        x[: rng.integers(200, 700), 0] += rng.choice([0, 4])
        text = " ".join(
            problem.message for problem in result_of(x, "x[0] = 0", burn_in=burn_in).problems
        )
        advised += re.findall(r"(?:burn_in of|drop) ([\d,]+)", text)
    assert bool(advised) == (burn_in != "auto")
    assert all(int(count.replace(",", "")) <= 1_100 for count in advised)


WITHOUT_JIT = """
import json, numpy as np, bwald_stream as bw
result = bw.wald_test(np.random.default_rng(0).normal(2, size=(600, 2)), "x = 0")
print(result, result.to_latex(), json.dumps(result.to_dict()))
"""


def test_a_result_prints_when_numba_is_switched_off():
    off = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    output = subprocess.check_output([sys.executable, "-c", WITHOUT_JIT], env=off, text=True)
    assert "reject at the 5% level" in output


def resample(rng, points, count, parameters=1):
    """Draw ``count`` copies of importance samples of N(3, 1) in each coordinate."""
    x = rng.normal(3, 1.3, (points, parameters))
    weights = np.exp(-((x - 3) ** 2).sum(axis=1) * (1 - 1 / 1.69) / 2)
    return x[rng.choice(points, count, p=weights / weights.sum())]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: resample(rng, 400, 4_000),
        lambda rng: resample(rng, 3_000, 3_000, 3),
        lambda rng: resample(rng, 400, 4_000).round(5),
        lambda rng: resample(rng, 2_000, 8_000, 2).reshape(4, -1, 2).astype(np.float32),
        lambda rng: np.c_[resample(rng, 500, 2_000, 2), np.arange(2_000)],
        lambda rng: np.c_[(x := resample(rng, 500, 2_000, 2))[:, 0].round(1), x[:, 1]],
    ],
)
def test_a_resample_to_equal_weights_is_noticed(draw):
    for rng in generators(10):
        assert "resampled" in codes(bw.wald_test(draw(rng), "x[0] = 0"))


def test_a_resample_is_told_its_true_error():
    results = [result_of(rng.choice(rng.normal(3, 1, 400), 4_000)) for rng in generators(20)]
    factors = [float(re.search(r"([\d.]+) times", message(r, "resampled"))[1]) for r in results]
    assert np.mean(factors) == pytest.approx(np.sqrt(1 + 4_000 / 400), abs=0.15)


@pytest.mark.parametrize(("points", "matters"), [(3_000, True), (10_000, False)])
def test_a_resample_matters_once_it_adds_a_tenth_to_the_error(rng, points, matters):
    """The errors of 1,000 such draws are 1.15 and 1.05 times those of independent ones."""
    results = [result_of(r.choice(r.normal(3, 1, points), 1_000)) for r in rng.spawn(9)]
    assert np.median(["resampled" in codes(result) for result in results]) == matters


def test_a_repeated_chain_is_reported_before_its_points_are_counted(rng):
    chain = resample(rng, 400, 1_000)
    assert codes(bw.wald_test([chain], "x = 0")) == ["too-few-draws", "resampled"]
    assert codes(bw.wald_test([chain, chain], "x = 0")) == ["duplicate-chains"]


def tempered(rng):
    """Let two slow chains swap places at random, as neighbouring temperatures do."""
    pair = 3 + rng.normal(size=(800, 2)).repeat(5, axis=0)
    return pair[np.arange(4_000), rng.integers(2, size=4_000)]


REPEATING = {
    **{f"{n} decimals": lambda rng, n=n: rng.normal(3, size=20_000).round(n) for n in range(6)},
    "three digits": lambda rng: [float(f"{x:.3g}") for x in rng.normal(1, size=4_000)],
    "exp of rounded": lambda rng: np.exp(rng.normal(size=20_000).round(3)),
    "counts": lambda rng: rng.poisson(400, 4_000),
    "log of counts": lambda rng: np.log(rng.negative_binomial(3, 0.05, 4_000) + 1),
    "Metropolis": lambda rng: 3 + metropolis(rng, 1, 0)(4_000)[:, 0],
    "spike": lambda rng: (rng.random(4_000) > 0.3) * rng.normal(3, size=4_000),
    "swaps": tempered,
    "a change point among data": lambda rng: np.c_[
        rng.choice(rng.normal(3, size=200), 4_000), rng.normal(size=4_000)
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("draw", REPEATING.values(), ids=REPEATING)
def test_other_repeats_are_no_resample(draw):
    for rng in generators(10):
        assert "resampled" not in codes(result_of(draw(rng), "x[0] = 0"))


@pytest.mark.parametrize(
    ("place", "matters"),
    [(-1.2, True), (-0.8, False), (0, True), (0.1, True), (0.35, False), (0.8, False), (1.2, True)],
)
def test_a_long_hold_matters_at_the_centre_and_beyond_one_sd(rng, place, matters):
    x = rng.normal(size=8_000)
    x[4_000:4_064] = place
    assert codes(result_of(2 + x)) == ["long-holds"] * matters


@pytest.mark.slow
def test_long_holds_matter_only_where_they_depend_on_the_place():
    def fires(process):
        runs = (process(rng, 1, 0)(30_000)[:, 0] + 2 for rng in generators(40))
        results = [r for r in map(result_of, runs) if not any(p.blocks_stop for p in r.problems)]
        assert len(results) > 20
        return ["long-holds" in codes(result) for result in results]

    assert is_plausible(fires(traps.noisy_likelihood(1.7, 0)), 0, 0.1)
    assert is_plausible(fires(traps.independence), 0.9)
