"""Runs that must not stop, and healthy ones that must."""

import numpy as np
import pytest

import bwald_stream as bw
import oracles
from feeding import ANY_NSE, codes, feed_lanes, first_stop, generators, message, result_of
from synthetic import ar

lanes = pytest.mark.parametrize("kind", ["walkers", "chains"])
burn_ins = pytest.mark.parametrize("burn_in", [0, "auto"])


def never_stopped(draws, kind="chains", hypothesis="x = 0", stop=ANY_NSE, **options):
    stream = bw.WaldStream(hypothesis, stop=stop, **options)
    assert first_stop(stream, draws, kind) is None
    return stream.result()


def pooled(steps, kind, **options):
    stream = bw.WaldStream("x = 0", **options)
    feed_lanes(stream, steps, kind)
    return stream.result()


@lanes
@burn_ins
@pytest.mark.parametrize(("place", "since"), [(8.0, 0), (1.0, 0), (1.0, 100)])
def test_a_frozen_lane_is_named(rng, kind, burn_in, place, since):
    x = ar(rng, 0.9, 4_000, 32, 2) + 1
    x[since:, 7] = place
    result = never_stopped(x, kind, burn_in=burn_in)
    assert f"in {kind[:-1]} 7;" in message(result, "stuck")


@pytest.mark.parametrize("hypothesis", ["a = b = 0", "b = 0.1", "3 * b = 0"])
def test_a_tested_constant_is_named(rng, hypothesis):
    x = np.c_[ar(rng, 0.5, 5_000), np.full(5_000, 0.1)]
    result = never_stopped(x, hypothesis=hypothesis, names=["a", "b"])
    assert "b'" in message(result, "stuck")
    assert np.isnan(result.statistic)
    assert result_of(x, "a = 0", names=["a", "b"], stop=ANY_NSE).done


def test_an_identity_is_constant_despite_rounding(rng):
    simplex = rng.dirichlet([1, 2, 3], 5_000)
    for total in (0, 1):
        assert codes(never_stopped(simplex, hypothesis=f"sum(x) = {total}")) == ["stuck"]


@pytest.mark.parametrize("nse", ["adaptive", "paper"])
@pytest.mark.parametrize("store", [np.asarray, np.float32, lambda x: x.round(5)])
def test_dependent_quantities_are_named(rng, store, nse):
    x = ar(rng, 0.5, 5_000, 4) + 1
    x[:, 3] = x[:, 0] + x[:, 2]
    result = never_stopped(store(x), hypothesis="a = b = c = d = 0", names=list("abcd"), nse=nse)
    assert message(result, "singular").startswith("'a', 'c' and 'd' are")
    assert np.isnan(result.statistic)
    assert not result.reject


def test_strong_correlation_is_not_singular(rng):
    x = ar(rng, 0.5, 5_000, 2) @ [[1, 1], [0, 1e-4]] + 1
    result = result_of(x, stop=ANY_NSE)
    assert result.done
    assert result.statistic == pytest.approx(oracles.statistic(x), rel=1e-6)


TRANSIENTS = {
    "slow decay": lambda t: 50 * np.exp(-t / 200),
    "far start": lambda t: 1_000 * 0.9**t,
    "one wild draw": lambda t: 1_000 * (t == 0),
    "another mode at first": lambda t: -12 * (t < 700),
    "spiral": lambda t: 80 * np.exp(-t / 150) * np.cos(t / 5),
}
transients = pytest.mark.parametrize("transient", TRANSIENTS.values(), ids=TRANSIENTS)


@transients
def test_a_transient_is_reported_with_a_remedy_that_works(rng, transient):
    x = 2 + ar(rng, 0.9, 40_000) + transient(np.arange(40_000))
    remedy = message(never_stopped(x), "drift")
    assert 'burn_in="auto"' in remedy
    count = int(remedy.split("burn_in of ")[1].split()[0].replace(",", ""))
    assert result_of(x, burn_in=count, stop=ANY_NSE).done


@transients
def test_an_automatic_burn_in_drops_a_transient(rng, transient):
    x = 2 + ar(rng, 0.9, 40_000) + transient(np.arange(40_000))
    result = result_of(x, burn_in="auto", stop=ANY_NSE)
    assert result.done
    assert 0 < result.n_discarded < 4_000
    assert result.statistic == pytest.approx(oracles.statistic(x[result.n_discarded :]), rel=1e-9)
    assert abs(result.wald - 4) < 4 * oracles.gaussian_ar1_nse(4, 0.9, result.n_draws)


@lanes
def test_an_automatic_burn_in_cuts_all_lanes(rng, kind):
    x = 2 + ar(rng, 0.9, 5_000, 8, 2)
    x += rng.normal(0, 300, size=(8, 2)) * 0.97 ** np.arange(5_000).reshape(-1, 1, 1)
    result = pooled(x, kind, burn_in="auto", stop=ANY_NSE)
    kept = x[result.n_discarded // 8 :].reshape(-1, 2)
    assert result.done
    assert result.n_draws == len(kept)
    assert result.statistic == pytest.approx(oracles.statistic(kept), rel=1e-9)
    assert abs(result.wald - 8) < 4 * oracles.gaussian_ar1_nse(8, 0.9, len(kept))


@burn_ins
def test_a_trend_that_never_ends_is_drift(rng, burn_in):
    x = ar(rng, 0.5, 20_000) + np.arange(20_000) / 300
    assert "drift" in codes(never_stopped(x, burn_in=burn_in))


@lanes
@burn_ins
@pytest.mark.parametrize("start", [0, -5])
def test_opposite_drifts_do_not_cancel(rng, kind, burn_in, start):
    drift = np.linspace(start, start + 10, 3_000).reshape(-1, 1, 1) * np.resize([1, -1], (32, 1))
    assert never_stopped(1 + ar(rng, 0.9, 3_000, 32, 1) + drift, kind, burn_in=burn_in).problems


@burn_ins
@pytest.mark.parametrize(("shift", "scale"), [(5, 1), (1, 1), (0, 4)])
def test_a_chain_in_another_mode_is_named(rng, burn_in, shift, scale):
    x = ar(rng, 0.5, 10_000, 4, 2)
    x[:, 2, 1] = shift + scale * x[:, 2, 1]
    result = never_stopped(x, burn_in=burn_in)
    assert message(result, "chains-disagree").startswith("chain 2 disagrees")
    assert "'x[1]'" in message(result, "chains-disagree")


def test_a_chain_that_only_mixes_worse_does_not_disagree():
    for rng in generators(30):
        x = ar(rng, 0.0, 40_000, 8, 1) + 1
        x[:, 0] = ar(rng, 0.98, 40_000, 1) + 1
        assert codes(pooled(x, "chains")) == []


@pytest.mark.slow
@lanes
def test_a_slow_component_shows_in_the_nse_or_holds_back_the_stop(kind):
    true_error = 2 * 2 * 0.3 * np.sqrt(0.85 / 32)  # 0.85: the variance of its mean in 500 steps
    results = [
        pooled(2 + 0.95 * ar(r, 0, 500, 32, 1) + 0.3 * ar(r, 0.999, 500, 32, 1), kind, stop=ANY_NSE)
        for r in generators(40)
    ]
    assert all(result.nse > 0.6 * true_error or not result.done for result in results)
    assert np.median([result.nse for result in results]) > 0.6 * true_error


def test_walkers_are_not_taken_as_independent():
    results = [
        pooled(2 + (ar(r, 0.9, 20_000, 32, 1) + ar(r, 0.9, 20_000, 1, 1)) / 2**0.5, "walkers")
        for r in generators(16)
    ]
    # The shared half keeps its error, and the rest is averaged over 32 walkers.
    of_mean, of_variance = 19 * (1 / 2 + 1 / 64), 1.81 / 0.19 * (1 / 4 + 3 / 128)
    exact = np.sqrt((16 * of_mean + 32 * of_variance) / 20_000)
    ratio = np.mean([result.nse for result in results]) / exact
    assert abs(ratio - 1.025) < 0.025 + 3 * 0.1 / np.sqrt(len(results))


def test_an_antithetic_chain_has_more_effective_draws_than_draws(rng):
    result = result_of(2 + ar(rng, -0.9, 20_000), stop=ANY_NSE)
    assert result.done
    assert result.ess > result.n_draws


@pytest.mark.slow
@burn_ins
@pytest.mark.parametrize(
    ("make", "code", "why"),
    [
        (lambda rng: rng.normal(size=50_000).cumsum(), "drift", "run"),
        (lambda rng: rng.standard_cauchy(50_000), "heavy-tails", "may not exist"),
    ],
)
def test_a_run_without_moments_never_stops(burn_in, make, code, why):
    for rng in generators(10):
        assert why in message(never_stopped(make(rng), burn_in=burn_in), code)


def test_the_nse_does_not_vanish_when_the_mean_crosses_the_null(rng):
    x = ar(rng, 0.9, 20_000)
    result = result_of(x - x.mean())
    # Under the null, T - 1 is a chi-squared variable over the ESS, whose estimate varies by 0.2.
    assert result.nse == pytest.approx(np.sqrt(2) * 19 / 20_000, rel=3 * 0.2)
    for each in generators(20):
        never_stopped(ar(each, 0.9, 20_000), stop=bw.Tolerance(result.nse / 4))


@pytest.mark.slow
@burn_ins
@pytest.mark.parametrize(
    ("kind", "make"),
    [
        ("chains", lambda rng: 1 + ar(rng, 0.9, 50_000, 1, 3)),
        ("chains", lambda rng: 1 + ar(rng, 0.5, 3_000, 4, 2)),
        ("walkers", lambda rng: 1 + ar(rng, 0.8, 1_500, 32, 1)),
        ("chains", lambda rng: rng.exponential(size=(20_000, 1, 2))),
        ("chains", lambda rng: rng.random((5_000, 1, 1)) < 0.5),
    ],
)
def test_healthy_runs_stay_quiet_and_stop(kind, make, burn_in):
    results = [pooled(make(rng), kind, burn_in=burn_in, stop=ANY_NSE) for rng in generators(100)]
    assert sum(not result.done for result in results) <= 2


@pytest.mark.slow
def test_a_transient_that_many_walkers_share_leaves_no_bias_at_the_stop():
    decay = 5 * np.exp(-np.arange(7_000) / 500).reshape(-1, 1, 1)
    errors = []
    for rng in generators(12):
        stream = bw.WaldStream("x = 0", stop=bw.Tolerance(0.3), burn_in="auto")
        stop = first_stop(stream, 3 + ar(rng, 0.9, 7_000, 32, 1) + decay, "walkers")
        errors.append((stop.wald - 9) / stop.nse)
    assert abs(np.mean(errors)) < 3 / np.sqrt(len(errors))


@pytest.mark.parametrize(
    "store", [np.float32, np.vectorize(lambda value: float(f"{value:.6g}"))], ids=["f4", "text"]
)
@pytest.mark.parametrize("concentration", [2e3, 1e5])
def test_a_tight_simplex_is_singular_despite_rounding(rng, store, concentration):
    simplex = store(rng.dirichlet([concentration] * 3, 2_000))
    assert codes(never_stopped(simplex, hypothesis="x = 0.33")) == ["singular"]


@pytest.mark.parametrize("nse", ["newey-west", "paper"])
def test_a_fixed_lag_nse_that_vanishes_at_the_null_stops_nothing(nse):
    for rng in generators(5):  # the true error is 2e-4 at the end
        never_stopped(ar(rng, 0.5, 20_000), stop=bw.Tolerance(1e-4), nse=nse)


@lanes
def test_lanes_of_random_walks_are_told_why(rng, kind):
    result = never_stopped(rng.normal(size=(10_000, 32, 1)).cumsum(axis=0), kind)
    assert "improper" in message(result, "drift")


@lanes
def test_a_rare_indicator_is_not_stuck(kind):
    for rng in generators(10):
        assert "stuck" not in codes(pooled(rng.random((1_000, 32, 1)) < 0.01, kind))
