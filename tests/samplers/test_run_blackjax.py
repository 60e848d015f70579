from typing import Any, NamedTuple

import numpy as np
import pytest

import bwald_stream as bw
from adapter_checks import (
    EFFECTS,
    ERRORS,
    assert_capped,
    assert_divergences_reported,
    assert_holds_whole_draws,
    assert_interrupted,
    assert_out_of_time,
    assert_stopped_by_rule,
    assert_summarises_exactly,
    assert_tests_exactly,
    compilations,
    converging_stream,
    endless_stream,
    failing,
    hears_ctrl_c,
    interrupting,
    school_terms,
    stopping_stream,
)

blackjax = pytest.importorskip("blackjax")
jax = pytest.importorskip("jax")
jnp = jax.numpy

# Optimising would take far longer than these runs do.
jax.config.update("jax_disable_most_optimizations", True)

KEY = jax.random.key(0)


def logdensity(position):
    return sum(-0.5 * jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(position))


MALA = blackjax.mala(logdensity, 0.7)


class Pair(NamedTuple):
    first: Any
    second: Any


def test_stops_early_after_adaptation_on_the_users_own_scale():
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, logdensity).run(
        jax.random.key(1), {"log_sigma": 0.0}, 100
    )

    def transform(state, info):
        return {"sigma": jnp.exp(state.position["log_sigma"] / 10), "divergent": info.is_divergent}

    nuts, stream = blackjax.nuts(logdensity, **tuned), stopping_stream("sigma = 1")
    result, state, draws = bw.run_blackjax(
        nuts, KEY, state, stream, max_draws=10**9, transform=transform
    )
    assert_stopped_by_rule(result)
    assert_tests_exactly(result, draws["sigma"].astype(float) - 1)
    assert draws["divergent"].shape == (result.n_draws,)
    assert draws["sigma"][-1] == pytest.approx(np.exp(state.position["log_sigma"] / 10))


@pytest.mark.slow
def test_a_summary_has_the_whole_position():
    state = MALA.init({"a": 0.0, "b": 0.0})
    result, _, draws = bw.run_blackjax(MALA, KEY, state, converging_stream(), max_draws=10**5)
    assert_summarises_exactly(result, draws)


def test_it_compiles_once_and_once_more_for_the_rest_before_the_cap(capsys):
    stream, state = endless_stream("mu = 0"), MALA.init({"mu": 0.0})
    with compilations(jax, stream) as compiled_at:
        result, _, draws = bw.run_blackjax(
            MALA, KEY, state, stream, max_draws=12_030, progress=True
        )
    assert_capped(result)
    assert "12,030 draws" in capsys.readouterr().err
    assert_tests_exactly(result, draws["mu"])
    assert set(compiled_at) == {0, 12_000}


def test_chains_and_resumed_runs_share_no_random_numbers():
    def step(key, state):
        return state._replace(position=jax.random.normal(key, (2,))), None

    stream = endless_stream("b = 1", names=["a", "b"])
    state = jax.vmap(MALA.init)(jnp.zeros((3, 2)))
    _, state, first = bw.run_blackjax(step, KEY, state, stream, max_draws=200, chains=3)
    result, _, second = bw.run_blackjax(step, KEY, state, stream, max_draws=100, chains=3)
    both = np.concatenate([first, second], axis=1)
    assert both.shape == (3, 300, 2)
    assert len(np.unique(both.reshape(-1, 2), axis=0)) == 900
    assert_tests_exactly(result, both[..., 1].astype(float) - 1)
    assert result.nse == pytest.approx(bw.wald_test(both, "x[1] = 1").nse, rel=1e-9)


@pytest.mark.parametrize(
    ("position", "hypothesis", "pick"),
    [
        ({"layer": {"w": np.zeros(2)}}, "layer.w[1] = 0", lambda d: d["layer"]["w"][:, 1]),
        (Pair(0.0, 0.0), "second = 0", lambda d: d.second),
        ((0.0, 0.0), "x[1] = 0", lambda d: d[1]),
        (np.zeros((2, 2)), "x[1, 0] = 0", lambda d: d[:, 1, 0]),
        (0.0, "x = 0", lambda d: d),
    ],
    ids=["nested", "named tuple", "tuple", "matrix", "scalar"],
)
def test_any_pytree_has_names(position, hypothesis, pick):
    stream = bw.WaldStream(hypothesis)
    result, _, draws = bw.run_blackjax(MALA, KEY, MALA.init(position), stream, max_draws=100)
    assert_tests_exactly(result, pick(draws))


@hears_ctrl_c()
def test_ctrl_c_returns_every_chain():
    stream = endless_stream(interrupting(250, lambda draw: draw[0]))
    state = jax.vmap(MALA.init)(jnp.zeros((2, 1)))
    result, state, draws = bw.run_blackjax(MALA, KEY, state, stream, max_draws=10**9, chains=2)
    assert_interrupted(result)
    assert_tests_exactly(result, draws)
    assert np.array_equal(state.position, draws[:, -1])


def test_an_error_in_mid_run_carries_the_draws():
    stream = endless_stream(failing(150, lambda draw: draw[0]))
    with pytest.raises(ValueError, match="is NaN in draw") as caught:
        bw.run_blackjax(MALA, KEY, MALA.init(0.0), stream, max_draws=10**9)
    assert caught.value.draws.shape == (200,)


def test_bad_arguments_are_named():
    stream, several = bw.WaldStream("x = 0"), jax.vmap(MALA.init)(jnp.zeros((3, 2)))
    with pytest.raises(TypeError, match=r"algorithm\.init"):
        bw.run_blackjax(MALA, KEY, jnp.zeros(2), stream, max_draws=5)
    with pytest.raises(ValueError, match="pass chains=3"):
        bw.run_blackjax(MALA, KEY, several, stream, max_draws=5)
    with pytest.raises(ValueError, match="first axis of that length"):
        bw.run_blackjax(MALA, KEY, several, stream, max_draws=5, chains=2)


def test_divergences_densities_and_a_functions_likelihood_reach_the_stream():
    def schools(position):
        log_tau, mu, theta = position["log_tau"], position["mu"], position["theta"]
        prior = -0.5 * (mu / 5) ** 2 - 0.5 * (log_tau - 1) ** 2 - 8 * log_tau
        squares = ((theta - mu) / jnp.exp(log_tau)) ** 2 + ((EFFECTS - theta) / ERRORS) ** 2
        return prior - 0.5 * squares.sum()

    def transform(state, info):
        return state.position | {"density": state.logdensity, "flag": info.is_divergent}

    hmc = blackjax.hmc(schools, 1.2, jnp.ones(10), 10)
    state = hmc.init({"log_tau": 1.0, "mu": 0.0, "theta": jnp.linspace(-4, 4, 8)})
    stream, twin = (
        endless_stream("mu = 0", log_likelihood=lambda draw: school_terms(draw["theta"]))
        for _ in range(2)
    )
    result, _, draws = bw.run_blackjax(hmc, KEY, state, stream, max_draws=300, transform=transform)
    assert_divergences_reported(result, draws["flag"])
    draws = {name: values[np.newaxis] for name, values in draws.items()}
    assert_holds_whole_draws(
        stream, twin, draws, {"lp": draws["density"], "diverging": draws["flag"]}
    )


def test_max_seconds_is_a_cap():
    result, _, draws = bw.run_blackjax(
        MALA, KEY, MALA.init(0.0), endless_stream("x = 0"), max_draws=10**9, max_seconds=0.1
    )
    assert_out_of_time(result)
    assert_tests_exactly(result, draws)
