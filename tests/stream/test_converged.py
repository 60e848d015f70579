"""When `Converged` stops a summary or a test, and what it then claims."""

import numpy as np
import pytest

import bwald_stream as bw
import oracles
import synthetic
from feeding import ANY_NSE, codes, feed_lanes, first_stop, generators, is_plausible, message
from synthetic import ar


def one_slow(rng, length, phi=0.9, lanes=1):
    return np.dstack([rng.normal(3, 1, (length, lanes, 2)), ar(rng, phi, length, lanes, 1)])


@pytest.mark.parametrize(
    ("arguments", "error"),
    [((0,), ValueError), ((np.inf,), ValueError), (("400",), TypeError), ((400, 1), ValueError)],
)
def test_bad_targets_are_refused(arguments, error):
    with pytest.raises(error, match=r"(ess|rhat) must be"):
        bw.Converged(*arguments)


@pytest.mark.slow
def test_the_true_ess_at_the_stop_is_near_the_target():
    stops = (
        first_stop(bw.SummaryStream(stop=bw.Converged()), one_slow(rng, 6_500, 0.8))
        for rng in generators(12)
    )
    ratios = np.array([stop.n_draws / 9 / 400 for stop in stops])
    assert is_plausible(ratios >= 0.8, 0.95)
    assert is_plausible(ratios < 1.3, 0.5)


@pytest.mark.slow
def test_long_stretches_show_a_faint_slow_component():
    """Single draws mostly hide it, and give an ESS of 400 in a fifth of the 8,300 that it takes."""
    runs = (synthetic.slow_and_fast(rng, 1, 0)(2_500) for rng in generators(30))
    stops = [first_stop(bw.SummaryStream(stop=bw.Converged()), run) for run in runs]
    assert is_plausible([stop is None for stop in stops], 0.7)


def test_a_target_far_above_the_samples_size_is_reached_on_time(rng):
    stream = bw.SummaryStream(stop=bw.Converged(30_000))
    while not stream.extend(ar(rng, 0.5, 5_000, 2)):
        assert stream.result().n_draws < 1.4 * 90_000
    assert stream.result().n_draws > 0.8 * 90_000


def test_a_low_target_is_not_held_to_the_usual_one(rng):
    stop = first_stop(bw.SummaryStream(stop=bw.Converged(50, 1.05)), rng.normal(size=(300, 2)))
    assert stop.problems == ()
    assert stop.stop_reason == "ESS above 50 and R-hat below 1.05, for 2 parameters"


def test_rhat_alone_holds_it_back_and_is_named(rng):
    steps = rng.normal(size=(1_000, 4, 3))
    steps[:, :2, 1] *= 1.5
    stream = bw.SummaryStream(stop=bw.Converged(100))
    assert not feed_lanes(stream, steps, "chains")
    assert "waiting for  'x[1]', with an R-hat of 1.0" in str(stream.result())


def test_constants_and_discrete_parameters_do_not_hold_it(rng):
    x = rng.normal(size=1_500)
    draws = {"x": x, "one": np.ones(1_500), "jitter": (x + 0.1) - x, "flag": x > 0}
    draws |= {"count": rng.poisson(0.3, 1_500), "rare": np.arange(1_500) % 700 == 3}
    result = bw.summary(draws, stop=bw.Converged())
    assert (result.done, result.problems) == (True, ())
    assert result.watched == "6 parameters (2 constant)"
    for constant in result.estimates[1:3]:
        assert (constant.sd, constant.mcse) == (0, 0)
        assert np.isnan([constant.ess_bulk, constant.ess_tail, constant.rhat]).all()
    assert bw.wald_test(draws, "x = 3", stop=bw.Converged()).stop_reason.endswith("every parameter")


@pytest.mark.slow
def test_a_test_waits_for_an_untested_parameter(rng):
    draws = one_slow(rng, 14_000)
    alone, both = (
        first_stop(bw.WaldStream("x[0] = 0", stop=rule), draws)
        for rule in (ANY_NSE | bw.Converged(), ANY_NSE & bw.Converged())
    )
    assert alone.n_draws < 1_000
    assert both.n_draws > 0.7 * 19 * 400
    assert both.stop_reason.endswith("and ESS above 400 and R-hat below 1.01, for every parameter")


def test_a_test_watches_more_than_it_would_without_the_rule(rng):
    draws = rng.normal(size=(400, 1_100))
    draws[:, 500] = ar(rng, 0.97, 400)
    result = bw.wald_test(draws, "x[0] = 0", stop=bw.Converged())
    assert "1,099 other parameters" in result.watched
    assert "waiting for     'x[500]'" in str(result)


@pytest.mark.parametrize(("watch", "seen"), [("tested", 0), (["x[1]"], 1)])
def test_it_claims_only_what_was_watched(rng, watch, seen):
    draws = one_slow(rng, 1_500, 0.99)[:, 0]
    result = bw.wald_test(draws, "x[0] = 0", watch=watch, stop=bw.Converged())
    assert result.stop_reason.endswith(f"the tested quantities and {seen} of 2 other parameters")


def test_it_claims_no_parameter_that_it_could_not_judge(rng):
    draws = rng.normal(3, 1, (1_500, 3))
    draws[40, 2] = np.nan
    result = bw.wald_test(draws, "x[0] = 0", stop=bw.Converged())
    assert result.stop_reason.endswith("the tested quantities and 1 of 2 other parameters")


def test_a_parameter_that_stands_elsewhere_in_each_chain_is_no_constant(rng):
    chains = rng.normal(3, 1, (4, 500, 2))
    chains[..., 1] = chains[:, :1, 1]
    assert "waiting for     'x[1]'" in str(bw.wald_test(chains, "x[0] = 0", stop=bw.Converged()))


@pytest.mark.parametrize("before", [10, 700, 5_000])
def test_a_rule_set_in_mid_run_reaches_a_high_target(rng, before):
    draws, stream = one_slow(rng, 30_000, 0.5)[:, 0], bw.WaldStream("x[0] = 0")
    for draw in draws[:before]:
        stream.update(draw)
    stream.stop = bw.Converged(6_000)
    assert first_stop(stream, draws[before:]).n_draws > 0.8 * 18_000


@pytest.mark.slow
def test_a_rule_set_in_mid_run_says_what_it_missed(rng):
    stream = bw.WaldStream("x[0] = 3")
    stream.extend(rng.normal(size=(1_000, 1_100)))
    stream.stop = bw.Converged(100, 1.05)
    assert stream.result().stop_reason.endswith("1,024 of 1,099 other parameters")


@pytest.mark.parametrize("is_ranked_first", [True, False])
def test_a_test_with_the_rule_merges_with_one_without(rng, tmp_path, is_ranked_first):
    ranked, plain = bw.WaldStream("x[0] = 0", stop=bw.Converged(8_000)), bw.WaldStream("x[0] = 0")
    for stream in ranked, plain:
        stream.extend(rng.normal(3, 1, (3_000, 3)))
    stream, other = (ranked, plain) if is_ranked_first else (plain, ranked)
    stream.merge(other)
    stream.save(tmp_path / "run")
    stream = bw.WaldStream.load(tmp_path / "run")
    stream.stop = bw.Converged(8_000)
    assert not stream.done
    assert feed_lanes(stream, rng.normal(3, 1, (4_000, 2, 3)), "chains")


def test_one_test_of_a_group_may_wait_for_all(rng):
    rules = {"plain": ANY_NSE, "all": bw.Converged()}
    group = bw.WaldGroup({k: bw.WaldStream("x[0] = 0", stop=rule) for k, rule in rules.items()})
    alone = bw.WaldStream("x[0] = 0", stop=bw.Converged())
    for draw in one_slow(rng, 1_500)[:, 0]:
        group.update(draw), alone.update(draw)
    assert (group["plain"].done, group.done) == (True, False)
    assert group["all"].result() == alone.result()


def with_a_slower_one(rng, length, lanes):
    """Return two quantities, of which the second mixes too well to be the one in focus."""
    return np.dstack([ar(rng, 0.6, length, lanes, 1), ar(rng, 0.2, length, lanes, 1)])


@pytest.mark.parametrize(("chains", "length", "every"), [(32, 1_000, 32), (128, 200, 16)])
def test_pooling_many_chains_does_not_hide_one_in_a_neck(rng, chains, length, every):
    steps = with_a_slower_one(rng, length, chains)
    steps[:, ::every, 1] *= 0.02
    result = bw.summary(steps, layout="draws-chains", stop=bw.Converged())
    assert not result.done
    assert "'x[1]'" in message(result, "chains-disagree")
    assert result.estimates[1].rhat == pytest.approx(oracles.rank_rhat(steps[..., 1].T), abs=0.003)


@pytest.mark.parametrize("layout", ["draws-chains", "ensemble"])
def test_the_lanes_are_compared_in_every_quantity(rng, layout):
    steps = with_a_slower_one(rng, 2_000, 16)
    steps[:, 5, 1] *= 0.7  # too little for R-hat
    result = bw.summary(steps, layout=layout, stop=bw.Converged())
    assert not result.done
    assert "5 disagrees with the others about the variance of 'x[1]'" in message(
        result, "chains-disagree"
    )


@pytest.mark.parametrize("layout", ["draws-chains", "ensemble"])
@pytest.mark.parametrize(("level", "burn_in"), [(0, 0), (0, "auto"), (0.37, "auto")])
def test_a_quantity_that_collapses_is_neither_a_constant_nor_a_rare_event(
    rng, layout, level, burn_in
):
    steps = with_a_slower_one(rng, 4_000, 4)
    steps[50:, :, 1] = level
    result = bw.summary(steps, layout=layout, stop=bw.Converged(), burn_in=burn_in)
    assert not result.done
    assert "'x[1]' has not moved" in message(result, "stuck")


@pytest.mark.parametrize(("length", "chains"), [(2_000, 4), (100, 128)])
def test_a_slab_that_is_seldom_visited_is_not_stuck(rng, length, chains):
    steps = ar(rng, 0.8, length, chains, 30)
    steps[..., 1:] *= steps[..., 1:] > np.linspace(1.5, 3.5, 29)
    result = bw.summary(steps, layout="draws-chains")
    assert not {"stuck", "chains-disagree"} & set(codes(result))
