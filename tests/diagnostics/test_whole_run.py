"""What the moments of the tested quantities cannot show: a quick subset of benchmarks/alarms.py."""

import numpy as np
import pytest

import bwald_stream as bw
import oracles
import synthetic
import traps
from feeding import (
    ANY_NSE,
    codes,
    fed,
    feed_lanes,
    first_stop,
    generators,
    is_plausible,
    message,
    result_of,
)
from synthetic import ar
from trials import Cell


def stops(cell, rule, runs, **options):
    results = (cell.until_stop(cell.tape(seed), rule, **options) for seed in range(runs))
    return [result for result in results if result.done]


def holds(result, cell):
    return abs(result.statistic - cell.truth) < 1.96 * result.nse


@pytest.mark.parametrize(("count", "is_done"), [(0, True), (1, True), (4, True), (40, False)])
@pytest.mark.parametrize("one_by_one", [False, True])
def test_divergences_are_counted_and_many_hold_back_the_stop(rng, count, is_done, one_by_one):
    x, flags = rng.normal(2, size=5_000), rng.permutation(5_000) < count
    stream = bw.WaldStream("x = 0", stop=ANY_NSE)
    if one_by_one:
        for draw, flag in zip(x, flags, strict=True):
            stream.update(draw, stats={"diverging": flag})
    else:
        stream.extend(x, stats={"diverging": flags})
    result = stream.result()
    assert result.done == stream.done == is_done
    assert "divergences" in result.watched
    assert codes(result) == ["divergences"] * bool(count)
    assert not count or message(result, "divergences").startswith(f"{count} transition")


@pytest.mark.parametrize("burn_in", [300, "auto"])
def test_divergences_in_the_burn_in_do_not_count(rng, burn_in):
    x = rng.normal(2, size=8_000) + 500 * 0.97 ** np.arange(8_000)
    stream = bw.WaldStream("x = 0", burn_in=burn_in)
    stream.extend(x, stats={"diverging": np.arange(8_000) < 100})
    assert codes(stream.result()) == []


@pytest.mark.parametrize(
    ("stats", "error", "why"),
    [
        ({"divergent": [False] * 9}, ValueError, "call 'divergent' 'diverging'"),
        ({"diverging": [False] * 8}, ValueError, "shape"),
        ({"lp": ["low"] * 9}, TypeError, "numbers"),
        ([False] * 9, TypeError, "mapping"),
    ],
)
def test_bad_stats_are_refused_and_nothing_is_taken(stats, error, why):
    stream = bw.WaldStream("x = 0")
    with pytest.raises(error, match=why):
        stream.extend(np.arange(9.0), stats=stats)
    assert stream.result().n_draws == 0


@pytest.mark.parametrize(("kind", "lanes"), [("chains", 4), ("walkers", 32)])
@pytest.mark.parametrize("watch", [None, "all", ["c"], ["b"], "tested"])
def test_an_untested_parameter_in_two_modes_is_named(rng, kind, lanes, watch):
    x = ar(rng, 0.5, 2_000, lanes, 3) + 2
    x[:, ::2, 2] += 3
    stream = bw.WaldStream("a = 0", names=["a", "b", "c"], stop=ANY_NSE, watch=watch)
    assert (first_stop(stream, x, kind) is None) == (watch in ("all", ["c"]))
    result = stream.result()
    if watch in ("tested", ["b"]):
        assert codes(result) == []
    else:
        assert message(result, "others-unsettled").startswith("'c' has not settled")


@pytest.mark.slow
def test_a_slow_untested_parameter_is_reported_or_waited_for():
    cell = Cell("", traps.hidden_slow, 1, 3.84, 5_000)
    early = stops(cell, bw.Tolerance(0.2), 40)
    assert not is_plausible([holds(result, cell) for result in early], 0.9)
    assert is_plausible([holds(r, cell) or "others-unsettled" in codes(r) for r in early], 0.95)
    late = stops(cell, bw.Tolerance(0.2), 12, watch="all")
    assert min(result.n_draws for result in late) > 100 * 4_000  # autocorrelation times
    assert is_plausible([holds(result, cell) for result in late], 0.92)


def test_the_automatic_burn_in_waits_for_what_is_watched(rng):
    x = ar(rng, 0.5, 20_000, 2) + 2
    x[:, 1] += 100 * np.exp(-np.arange(20_000) / 300)
    default, waiting = (result_of(x, "x[0] = 0", burn_in="auto", watch=w) for w in (None, "all"))
    assert (default.burn_in, codes(default)) == (0, ["others-unsettled"])
    assert 300 * np.log(100) < waiting.burn_in < 5_000
    assert codes(waiting) == []
    assert waiting.statistic == pytest.approx(oracles.statistic(x[waiting.burn_in :, 0]))


@pytest.mark.parametrize("watch", [None, "all"])
def test_untested_values_that_are_no_parameters_raise_nothing(rng, watch):
    steps = np.arange(3_000)
    draws = {
        "a": rng.normal(2, size=3_000),
        "count": steps,
        "evaluations": rng.integers(1, 30, 3_000).cumsum(),
        "seconds": 0.01 * steps,
        "one": np.ones(3_000),
        "missing": np.where(steps % 7, np.nan, steps),
        "huge": np.full(3_000, np.inf),
        "note": np.array(["ok"] * 3_000),
    }
    result = result_of(draws, "a = 0", watch=watch, stop=ANY_NSE)
    assert result.done
    assert codes(result) == []


def test_a_thousand_healthy_untested_parameters_give_no_advice():
    results = [result_of(2 + ar(r, 0.5, 1_500, 1_001), "x[0] = 0") for r in generators(6)]
    assert all("others-unsettled" not in codes(result) for result in results)
    assert "1,000 other parameters" in results[0].watched


def test_a_wide_draw_is_watched_in_part_and_small_variables_whole(rng):
    draws = {"a": rng.normal(size=500), "z": rng.normal(size=(500, 5_000))}
    result = result_of(draws | {"tau": rng.normal(size=500).cumsum()}, "a = 0")
    assert "1,024 of 5,001 other parameters" in result.watched
    assert "'tau'" in message(result, "others-unsettled")


def test_a_visit_to_another_mode_is_not_cut_as_a_transient(rng):
    x = 2 + ar(rng, 0.7, 30_000) + (np.arange(30_000) < 5_000)
    result = result_of(x, burn_in="auto", stop=ANY_NSE)
    assert (result.done, result.burn_in) == (False, 0)
    assert "another mode" in message(result, "drift")


@pytest.mark.parametrize("frozen", [300, 1_000])
def test_a_frozen_start_is_no_mode(frozen):
    for rng in generators(10):
        x = rng.normal(2, size=8_000)
        x[:frozen] = 5
        result = result_of(x, burn_in="auto")
        assert (result.burn_in >= frozen, codes(result)) == (True, [])


@pytest.mark.parametrize(("deficit", "is_cut"), [(1, False), (40, True)])
def test_the_log_density_tells_a_mode_from_a_trap(rng, deficit, is_cut):
    noise, is_early = ar(rng, 0.7, 30_000), np.arange(30_000) < 5_000
    stream = bw.WaldStream("x = 0", burn_in="auto")
    stream.extend(2 + noise + 3 * is_early, stats={"lp": -(noise**2) / 2 - deficit * is_early})
    assert (stream.result().burn_in >= 5_000) == is_cut


@pytest.mark.slow
@pytest.mark.parametrize("process", [traps.independence, traps.pseudo_marginal])
def test_long_holds_give_away_a_sampler_with_light_tails(process):
    cell = Cell("", process, 1, 3.84, 2_000)
    results = stops(cell, bw.Tolerance(0.5), 30)
    assert is_plausible(["long-holds" in codes(result) for result in results], 0.8)


def test_a_low_but_steady_acceptance_rate_and_a_sticky_indicator_are_no_long_holds():
    cell = Cell("", synthetic.metropolis, 10, 20, 2_000)
    assert not any("long-holds" in codes(result) for result in stops(cell, ANY_NSE, 15))
    for rng in generators(10):
        is_in = np.repeat(np.arange(4_000) % 2 == 0, rng.geometric(np.resize([0.02, 0.2], 4_000)))
        assert "long-holds" not in codes(result_of(is_in * rng.normal(size=len(is_in))))


@pytest.mark.parametrize(("distance", "is_heavy"), [(4, True), (-4, True), (8, False)])
def test_a_denominator_near_zero_is_named(distance, is_heavy):
    for rng in generators(10):
        x = rng.normal([1.5 * distance, distance], [0.1, 1], (1_000, 2))
        result = result_of(x, "a / b = 1", names=["a", "b"])
        assert ("heavy-tails" in codes(result)) == is_heavy


def test_a_denominator_that_cannot_reach_zero_is_harmless():
    for rng in generators(10):
        x = np.c_[rng.normal(30, size=2_000), rng.lognormal(0, 0.3, 2_000)]
        assert "heavy-tails" not in codes(result_of(x, "x[0] / x[1] = 0"))


@pytest.mark.slow
@pytest.mark.parametrize(("df", "low", "high"), [(2, 0.9, 1), (8, 0, 0.02)])
def test_tails_without_a_variance_are_reported_at_the_stop(df, low, high):
    results = stops(Cell("", traps.student(df), 1, 16, 200), bw.Decision(), 40)
    assert is_plausible(["heavy-tails" in codes(result) for result in results], low, high)


@pytest.mark.slow
def test_forty_restrictions_need_no_more_than_a_default_run():
    truth, results = 40 + 56, []
    for rng in generators(40):
        stream = bw.WaldStream("x = 0")
        feed_lanes(stream, ar(rng, 0.1, 1_000, 4, 40) + (56 / 40) ** 0.5, "chains")
        results.append(stream.result())
    assert is_plausible([not result.problems for result in results], 0.95)
    assert is_plausible([abs(r.statistic - truth) < 1.96 * r.nse for r in results], 0.93)


@pytest.mark.parametrize("root", [-1.8, 1.5, 1.8])
@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_a_one_sided_decision_is_right(root, alternative):
    sign = 1 if alternative == "greater" else -1
    for rng in generators(8):
        stream = bw.WaldStream("x = 0", alternative=alternative, stop=bw.Decision(0.001))
        while not stream.extend(sign * rng.normal(root, size=500)):
            pass
        assert stream.result().reject == (root > 1.645)
        assert root > 0 or stream.result().n_draws <= 1_000  # two-sided, it is a close call


def test_watching_an_unknown_name_is_refused():
    with pytest.raises(ValueError, match="cannot watch"):
        fed(np.ones((5, 2)), "a = 0", names=["a", "b"], watch=["c"])
