import numpy as np
import pytest

import bwald_stream as bw
from adapter_checks import (
    assert_capped,
    assert_same_memory,
    assert_stopped_by_rule,
    assert_summarises_exactly,
    assert_tests_exactly,
    converging_stream,
    endless_stream,
    hears_ctrl_c,
    interrupting,
    on_call,
    press_ctrl_c,
    stopping_stream,
)


class Bivariate:
    """A Gibbs sampler of a normal with means 1 and 0, which reuses its array."""

    def __init__(self):
        self.rng = np.random.default_rng(0)
        self.kept = []

    def __call__(self, x):
        x[0] = self.rng.normal(1 + 0.6 * x[1], 0.8)
        x[1] = self.rng.normal(0.6 * (x[0] - 1), 0.8)
        self.kept.append(x.copy())
        return x

    @property
    def draws(self):
        return np.array(self.kept)


def test_stops_early_and_leaves_out_the_burn_in():
    sweep, stream = Bivariate(), stopping_stream("a = b = 0", names=["a", "b"], burn_in=30)
    result, state = bw.run_gibbs(sweep, np.full(2, 50.0), stream, max_draws=1e9)
    assert_stopped_by_rule(result)
    assert_tests_exactly(result, *sweep.draws[30:].T)
    assert result.n_discarded == 30
    assert np.array_equal(state, sweep.draws[-1])


def test_a_summary_stops_it():
    sweep, stream = Bivariate(), converging_stream(names=["a", "b"], burn_in="auto")
    result, _ = bw.run_gibbs(sweep, np.full(2, 50.0), stream, max_draws=10**5)
    assert result.burn_in > 0
    assert_summarises_exactly(result, dict(zip("ab", sweep.draws[result.burn_in :].T, strict=True)))


def test_extract_makes_the_draw():
    sweep = Bivariate()
    result, _ = bw.run_gibbs(
        sweep, np.zeros(2), stopping_stream("s = 1"), max_draws=300, extract=lambda x: {"s": x[1]}
    )
    assert_tests_exactly(result, sweep.draws[:, 1] - 1)


def test_the_cap_is_no_convergence_and_the_run_can_go_on():
    sweep, stream = Bivariate(), endless_stream("x[0] = 0")
    result, state = bw.run_gibbs(sweep, np.zeros(2), stream, max_draws=250)
    assert_capped(result)
    assert result.n_draws == 250
    stream.stop = bw.Tolerance(relative=0.1)
    result, state = bw.run_gibbs(sweep, state, stream, max_draws=10**6)
    assert_stopped_by_rule(result)
    assert_tests_exactly(result, sweep.draws[:, 0])
    with pytest.warns(UserWarning, match="already done, so nothing was drawn") as caught:
        assert bw.run_gibbs(sweep, state, stream, max_draws=10)[0] == result
    assert caught[0].filename == __file__


def test_a_group_runs_until_its_slowest_rule_is_met():
    tight = bw.WaldStream("x[0] = 0", stop=bw.Tolerance(relative=0.02))
    group = bw.WaldGroup(
        {"loose": stopping_stream("x[0] = 0"), "tight": tight, "free": bw.WaldStream("x[1] = 0")}
    )
    sweep = Bivariate()
    results, _ = bw.run_gibbs(sweep, np.zeros(2), group, max_draws=10**6)
    assert_stopped_by_rule(results["tight"])
    assert_tests_exactly(results["loose"], sweep.draws[:, 0])
    assert results["free"].stop_reason == "stopped with its group"


@hears_ctrl_c()
def test_ctrl_c_in_a_sweep_keeps_the_finished_ones():
    sweep, stream = Bivariate(), endless_stream("x[0] = 0")
    with pytest.raises(KeyboardInterrupt):
        bw.run_gibbs(on_call(121, press_ctrl_c, sweep), np.zeros(2), stream, max_draws=1000)
    assert len(sweep.kept) == 120
    assert_tests_exactly(stream.result(), sweep.draws[:, 0])


@hears_ctrl_c()
def test_ctrl_c_in_a_feed_loses_no_draw():
    second = endless_stream(interrupting(120, lambda x: x[1]))
    sweep, group = Bivariate(), bw.WaldGroup({"a": endless_stream("x[0] = 0"), "b": second})
    with pytest.raises(KeyboardInterrupt):
        bw.run_gibbs(sweep, np.zeros(2), group, max_draws=1000)
    assert_tests_exactly(group["a"].result(), sweep.draws[:, 0])
    assert_tests_exactly(group["b"].result(), sweep.draws[:, 1])


def test_progress_is_shown(capsys):
    bw.run_gibbs(Bivariate(), np.zeros(2), endless_stream("x = 0"), max_draws=300, progress=True)
    assert "300 draws" in capsys.readouterr().err


def test_bad_arguments_are_named():
    stream = bw.WaldStream("x = 0")
    with pytest.raises(TypeError, match="step returned None"):
        bw.run_gibbs(lambda x: None, 0.0, stream, max_draws=5)
    with pytest.raises(ValueError, match="max_draws must be at least 1"):
        bw.run_gibbs(Bivariate(), np.zeros(2), stream, max_draws=0)
    with pytest.raises(TypeError, match="stream must be a WaldStream"):
        bw.run_gibbs(Bivariate(), np.zeros(2), "x = 0", max_draws=5)
    assert stream.result().n_draws == 0


@pytest.mark.filterwarnings("error")
def test_a_chain_is_added_to_a_stream_that_is_done():
    first, second, stream = Bivariate(), Bivariate(), stopping_stream("x[0] = 0", burn_in=250)
    second.rng = np.random.default_rng(1)
    bw.run_gibbs(first, np.zeros(2), stream, max_draws=10**6)
    result, _ = bw.run_gibbs(second, np.ones(2), stream, max_draws=10**6, chain="second")
    assert_stopped_by_rule(result)
    assert len(second.kept) > 250
    assert_tests_exactly(result, np.concatenate([first.draws[250:, 0], second.draws[250:, 0]]))


def test_stats_come_from_the_state():
    def stats(x):
        return {"lp": -x[1], "diverging": x[0] > 3}

    sweep, stream, by_hand = Bivariate(), endless_stream("x[0] = 0"), endless_stream("x[0] = 0")
    bw.run_gibbs(sweep, np.zeros(2), stream, max_draws=300, stats=stats)
    by_hand.extend(sweep.draws, stats=stats(sweep.draws.T))
    assert_same_memory(stream, by_hand)


@pytest.mark.parametrize("hypothesis", ["beta[0] = 0", "x[0] = 0"])
def test_a_tuple_as_the_state_points_to_extract(hypothesis):
    with pytest.raises((TypeError, ValueError), match=r"a tuple, was taken as the draw.*extract="):
        bw.run_gibbs(lambda s: s, (np.zeros(3), 1.0), bw.WaldStream(hypothesis), max_draws=5)
