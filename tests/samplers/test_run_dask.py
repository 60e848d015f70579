import os
import signal

import numpy as np
import pytest

import bwald_stream as bw
from adapter_checks import (
    assert_capped,
    assert_interrupted,
    assert_out_of_time,
    assert_same_memory,
    assert_stopped_by_rule,
    assert_summarises_exactly,
    assert_tests_exactly,
    converging_stream,
    endless_stream,
    hears_ctrl_c,
    stopping_stream,
)

distributed = pytest.importorskip("distributed")

STARTS = [np.array([start, 0.0]) for start in (-3.0, 0.0, 5.0)]


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def sweep(state, rng):
    """Advance an AR(1) chain with mean 1, and a count of its sweeps, in place."""
    state[0] = 1 + 0.5 * (state[0] - 1) + rng.normal()
    state[1] += 1
    return state


def in_one_process(sweeps, seed):
    rngs = np.random.default_rng(seed).spawn(len(STARTS))
    return np.array(
        [
            [sweep(state, rng).copy() for _ in range(sweeps)]
            for state, rng in zip(np.array(STARTS), rngs, strict=True)
        ]
    )


def assert_equals_one_process(result, states, seed, **options):
    chains = in_one_process(int(states[0][1]), seed)
    assert np.array_equal(states, chains[:, -1])
    assert_tests_exactly(result, chains[:, options.get("burn_in", 0) :, 0])
    assert result.nse == bw.wald_test(chains, "x[0] = 0", **options).nse


def test_all_chains_stop_together_as_they_would_in_one_process(client):
    stream = stopping_stream("x[0] = 0", burn_in=120)
    result, states = bw.run_dask(client, sweep, STARTS, stream, max_draws=10**9, seed=1)
    assert_stopped_by_rule(result)
    assert_equals_one_process(result, states, seed=1, burn_in=120)
    assert stream.done
    assert len(stream.history) > 2
    assert stream.history["statistic"][-1] == result.statistic
    assert [start[1] for start in STARTS] == [0, 0, 0]


def test_a_log_density_serves_the_pooled_chains(client):
    """The posterior is normal, with a mean of 1 and a variance of 4/3."""
    options = {"control_variates": True, "log_density": lambda x: -3 * (x[0] - 1) ** 2 / 8}
    stream = bw.WaldStream("x[0] = -1", burn_in=20, stop=bw.Tolerance(0.05), **options)
    starts, step = [start[:1] for start in STARTS], lambda x, rng: (1 + x) / 2 + rng.normal(size=1)
    result, _ = bw.run_dask(client, step, starts, stream, max_draws=10**5, seed=1)
    assert result.done
    assert "-fold" in result.control_variates
    assert abs(result.wald - 3) < 3.3 * result.nse


def test_a_summary_pools_the_chains(client):
    stream = converging_stream("x[0]")
    result, states = bw.run_dask(client, sweep, STARTS, stream, max_draws=10**5, seed=1)
    assert_summarises_exactly(result, {"x[0]": in_one_process(int(states[0][1]), 1)[..., 0]})


def test_a_worker_killed_in_mid_round_loses_nothing_and_counts_nothing_twice(client, tmp_path):
    def fatal_sweep(state, rng):
        if state[1] == 250:
            try:
                (tmp_path / "killed").touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
            except FileExistsError:
                pass
        return sweep(state, rng)

    before = set(client.run(os.getpid).values())
    stream = endless_stream("x[0] = 0")
    result, states = bw.run_dask(client, fatal_sweep, STARTS, stream, max_draws=450, seed=2)
    client.wait_for_workers(2)
    assert len(before - set(client.run(os.getpid).values())) == 1
    assert_capped(result)
    assert result.n_draws == 3 * 450
    assert_equals_one_process(result, states, seed=2)


def test_a_group_with_a_function_and_fixed_lags(client, capsys):
    function = bw.Hypothesis.function(lambda draw: draw["mu"] ** 2)
    group = bw.WaldGroup({"a": bw.WaldStream("mu = 0", nse="paper"), "b": bw.WaldStream(function)})
    options = {"max_draws": 230, "seed": 3, "progress": True}
    results, states = bw.run_dask(
        client, sweep, STARTS, group, extract=lambda state: {"mu": state[0]}, **options
    )
    assert "690 draws" in capsys.readouterr().err
    assert_equals_one_process(results["a"], states, seed=3, nse="paper")
    assert_tests_exactly(results["b"], in_one_process(230, seed=3)[..., 0] ** 2)


def test_a_saved_run_goes_on_with_new_random_numbers_and_no_second_burn_in(client, tmp_path):
    def remember(state, rng):
        return [*state, rng.normal(1)]

    options = {"max_draws": 150, "seed": 4, "extract": lambda state: state[-1]}
    stream = endless_stream("x = 0", burn_in=20)
    _, states = bw.run_dask(client, remember, [[], []], stream, **options)
    stream.save(tmp_path / "run.npz")
    stream = bw.WaldStream.load(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="cannot go on from 1 state"):
        bw.run_dask(client, remember, states[:1], stream, **options)
    result, states = bw.run_dask(client, remember, states, stream, **options)
    assert len(np.unique(states)) == 600
    assert_tests_exactly(result, np.array(states)[:, 20:])


@hears_ctrl_c()
def test_ctrl_c_returns_the_last_whole_round(client):
    main_process = os.getpid()

    def interrupted_sweep(state, rng):
        if state[1] == 250 and rng.bit_generator.seed_seq.spawn_key == (0,):
            os.kill(main_process, signal.SIGINT)
        return sweep(state, rng)

    stream = endless_stream("x[0] = 0")
    result, states = bw.run_dask(client, interrupted_sweep, STARTS, stream, max_draws=10**6, seed=5)
    assert_interrupted(result)
    assert_equals_one_process(result, states, seed=5)


def test_an_error_on_a_worker_is_raised_and_the_stream_keeps_the_whole_rounds(client):
    def extract(state):
        return np.nan if state[1] == 250 else state[0]

    stream = endless_stream("x = 0")
    with pytest.raises(ValueError, match="is NaN in draw 249 of chain"):
        bw.run_dask(client, sweep, STARTS, stream, max_draws=1000, seed=6, extract=extract)
    assert_tests_exactly(stream.result(), in_one_process(200, seed=6)[..., 0])


def test_bad_arguments_are_named(client):
    stream, own_rng = bw.WaldStream("x = 0"), np.random.default_rng(0)
    for step, states, complaint in [
        (lambda state, rng: own_rng.normal(), [0, 0], "never used its rng"),
        (lambda state, rng: None, [0, 0], "step returned None"),
        (lambda state, rng: rng.normal(state), [[0], [0, 0]], "differ in shape"),
        (sweep, {"mu": 0.0}, "states must be a list"),
        (sweep, [], "states is empty"),
    ]:
        with pytest.raises((TypeError, ValueError), match=complaint):
            bw.run_dask(client, step, states, stream, max_draws=200)
    with pytest.raises(TypeError, match="client must be"):
        bw.run_dask(client.cluster, sweep, STARTS, stream, max_draws=200)
    assert stream.result().n_draws == 0


@pytest.mark.parametrize("source", ["function", "name"])
def test_whole_draws_their_stats_and_their_likelihood_are_pooled(client, source):
    y = np.linspace(-1, 3, 40)

    def extract(state):
        return {"mu": state[0], "other": np.sin(state[1]), "log_lik": -0.5 * (y - state[0]) ** 2}

    def stats(state):
        return {"lp": -state[0], "diverging": state[0] > 3}

    terms = "log_lik" if source == "name" else lambda draw: -0.5 * (y - draw["mu"]) ** 2
    stream, twin = (endless_stream("mu = 0", log_likelihood=terms, robust=True) for _ in range(2))
    result, _ = bw.run_dask(
        client, sweep, STARTS, stream, max_draws=250, seed=1, extract=extract, stats=stats
    )
    for chain, states in enumerate(in_one_process(250, seed=1)):
        for state in states:
            twin.update(extract(state), chain, stats=stats(state))
    assert_same_memory(stream, twin)
    assert result.statistic == pytest.approx(twin.result().statistic)
    assert "divergences" in [problem.code for problem in result.problems]


def test_max_seconds_is_a_cap_that_changes_no_draw(client):
    stream = endless_stream("x[0] = 0")
    result, states = bw.run_dask(
        client, sweep, STARTS, stream, max_draws=1e9, max_seconds=1, seed=1
    )
    assert_out_of_time(result)
    chains = in_one_process(int(states[0][1]), seed=1)
    assert_tests_exactly(result, chains[..., 0])
