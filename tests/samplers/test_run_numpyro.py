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
    hears_ctrl_c,
    interrupting,
    school_terms,
    stopping_stream,
)

numpyro = pytest.importorskip("numpyro")
jax = pytest.importorskip("jax")

# Optimising would take far longer than these runs do.
jax.config.update("jax_disable_most_optimizations", True)

KEY = jax.random.key(0)


def model(centre, scale=0.1):
    sigma = numpyro.sample("sigma", numpyro.distributions.LogNormal(centre, scale))
    numpyro.deterministic("double", 2 * sigma)


def new_mcmc(kernel=None, **options):
    kernel = kernel or numpyro.infer.HMC(model, num_steps=3, trajectory_length=None)
    options = {"num_warmup": 100, "num_samples": 10, "progress_bar": False} | options
    return numpyro.infer.MCMC(kernel, **options)


def assert_nothing_replays(draws):
    chunks = np.reshape(draws, (-1, 100))
    assert len(np.unique(chunks, axis=0)) == len(chunks)


def test_stops_early_without_recompiling_and_leaves_the_draws_in_the_mcmc():
    group = bw.WaldGroup({"a": stopping_stream("sigma = 2"), "b": bw.WaldStream("double = 1")})
    mcmc = new_mcmc(numpyro.infer.NUTS(model), num_chains=2, chain_method="vectorized")
    with compilations(jax, group["a"]) as compiled_at:
        results, samples = bw.run_numpyro(
            mcmc, KEY, group, 1.0, scale=0.2, max_draws=10**9, extra_fields=["i"]
        )
    assert set(compiled_at) == {0}
    assert_stopped_by_rule(results["a"])
    assert_tests_exactly(results["a"], samples["sigma"].astype(float) - 2)
    assert_tests_exactly(results["b"], samples["double"].astype(float) - 1)
    assert_nothing_replays(samples["sigma"])
    assert np.log(samples["sigma"]).std() == pytest.approx(0.2, rel=0.2)

    length = samples["sigma"].shape[1]
    steps = mcmc.get_extra_fields(group_by_chain=True)["i"]
    assert np.array_equal(steps, [np.arange(101, 101 + length)] * 2)
    assert np.array_equal(mcmc.get_samples()["sigma"], samples["sigma"].ravel())
    data = pytest.importorskip("arviz").from_numpyro(mcmc)
    assert data["posterior"]["sigma"].shape == data["sample_stats"]["diverging"].shape
    assert data["posterior"]["sigma"].shape == (2, length)


@pytest.mark.slow
def test_a_summary_has_every_site():
    result, samples = bw.run_numpyro(new_mcmc(), KEY, converging_stream(), 1.0, max_draws=10**5)
    assert_summarises_exactly(result, samples)


@hears_ctrl_c()
def test_ctrl_c_returns_thinned_sequential_chains_and_another_mcmc_goes_on(capsys):
    mcmc, heir = (new_mcmc(num_chains=2, chain_method="sequential", thinning=2) for _ in range(2))
    stream = endless_stream(interrupting(250, lambda draw: draw["sigma"]))
    result, first = bw.run_numpyro(mcmc, KEY, stream, 0.0, max_draws=10**9, progress=True)
    assert_interrupted(result)
    assert_tests_exactly(result, first["sigma"])
    assert "400 draws" in capsys.readouterr().err

    heir.post_warmup_state = mcmc.last_state
    result, second = bw.run_numpyro(heir, KEY, stream, 0.0, max_draws=100)
    assert_capped(result)
    assert heir.last_state.i.tolist() == [100 + 2 * 300] * 2
    both = np.hstack([first["sigma"], second["sigma"]])
    assert_tests_exactly(result, both)
    assert_nothing_replays(both)
    data = pytest.importorskip("arviz").from_numpyro(heir)
    assert np.array_equal(data["posterior"]["sigma"], second["sigma"])


def test_the_walkers_of_an_ensemble_kernel_are_not_independent_chains():
    mcmc = new_mcmc(numpyro.infer.AIES(model), num_chains=8, chain_method="vectorized")
    result, samples = bw.run_numpyro(mcmc, KEY, endless_stream("sigma = 0"), 0.0, max_draws=300)
    offline = bw.wald_test(samples["sigma"].T, "x = 0", layout="ensemble")
    assert_tests_exactly(result, samples["sigma"])
    assert result.nse == pytest.approx(offline.nse, rel=1e-9)


def test_bad_arguments_are_refused_before_the_warm_up():
    mcmc = new_mcmc()
    with pytest.raises(ValueError, match="did you mean 'sigma'"):
        bw.run_numpyro(mcmc, KEY, bw.WaldStream("sigm = 0"), 0.0, max_draws=10)
    with pytest.raises(TypeError, match="mcmc must be"):
        bw.run_numpyro(mcmc.sampler, KEY, bw.WaldStream("sigma = 0"), 0.0, max_draws=10)
    used = bw.WaldStream("sigma = 0")
    used.update({"sigma": 1.0})
    with pytest.raises(ValueError, match="already holds"):
        bw.run_numpyro(mcmc, KEY, used, 0.0, max_draws=10)
    assert mcmc.last_state is None


def schools():
    distributions = numpyro.distributions
    mu = numpyro.sample("mu", distributions.Normal(0, 5))
    tau = numpyro.sample("tau", distributions.HalfCauchy(5))
    theta = numpyro.sample("theta", distributions.Normal(mu, tau).expand([8]))
    numpyro.sample("first", distributions.Normal(theta[:3], ERRORS[:3]), obs=EFFECTS[:3])
    numpyro.sample("and_the_rest", distributions.Normal(theta[3:], ERRORS[3:]), obs=EFFECTS[3:])


def test_divergences_densities_and_the_likelihood_reach_the_stream():
    mcmc = new_mcmc(numpyro.infer.NUTS(schools, target_accept_prob=0.5))
    stream, twin = (endless_stream("mu = 0", log_likelihood=True) for _ in range(2))
    with jax.enable_x64():
        result, samples = bw.run_numpyro(
            mcmc, KEY, stream, max_draws=300, extra_fields=["potential_energy"]
        )
    fields = mcmc.get_extra_fields(group_by_chain=True)
    assert_divergences_reported(result, fields["diverging"])
    stats = {"lp": -fields["potential_energy"], "diverging": fields["diverging"]}
    stats["log_likelihood"] = lambda draw: school_terms(draw["theta"])
    assert_holds_whole_draws(stream, twin, samples, stats)
    data = pytest.importorskip("arviz").from_numpyro(mcmc, log_likelihood=True)
    assert data["log_likelihood"]["first"].shape == (1, 300, 3)


def test_a_likelihood_that_the_model_cannot_give_is_refused_before_the_warm_up():
    mcmc = new_mcmc()
    with pytest.raises(ValueError, match="no observed site"):
        bw.run_numpyro(mcmc, KEY, bw.WaldStream("sigma = 0", log_likelihood=True), 0, max_draws=9)
    assert mcmc.last_state is None


def test_only_a_stream_with_draws_resumes_and_the_next_run_is_the_users_own():
    mcmc, stream = new_mcmc(), endless_stream("sigma = 0")
    result, _ = bw.run_numpyro(mcmc, KEY, stream, 0.0, max_draws=10**9, max_seconds=1e-3)
    assert_out_of_time(result)
    assert mcmc.post_warmup_state is None
    assert list(mcmc.get_extra_fields()) == ["diverging"]
    bw.run_numpyro(mcmc, KEY, stream, 0.0, max_draws=100)
    assert mcmc.last_state.i == 100 + 200

    mcmc.run(KEY, 8.0)
    untouched = new_mcmc(num_samples=mcmc.num_samples)
    untouched.run(KEY, 8.0)
    assert np.array_equal(mcmc.get_samples()["sigma"], untouched.get_samples()["sigma"])
    with pytest.raises(ValueError, match="already holds"):
        bw.run_numpyro(mcmc, KEY, stream, 0.0, max_draws=100)


def test_a_model_that_needs_its_own_start_runs_and_has_its_names_checked():
    def fussy():
        scale = numpyro.sample("scale", numpyro.distributions.Normal(50, 1))
        numpyro.sample(
            "y", numpyro.distributions.Normal(0, scale - 10, validate_args=True), obs=1.0
        )

    start = numpyro.infer.init_to_value(values={"scale": 50.0})
    mcmc = new_mcmc(
        numpyro.infer.HMC(fussy, num_steps=3, trajectory_length=None, init_strategy=start)
    )
    with pytest.raises(ValueError, match="did you mean 'scale'"):
        bw.run_numpyro(mcmc, KEY, bw.WaldStream("scal = 0"), max_draws=100)
    assert mcmc.last_state is None
    result, samples = bw.run_numpyro(mcmc, KEY, bw.WaldStream("scale = 0"), max_draws=100)
    assert_tests_exactly(result, samples["scale"])
