"""The samplers that have a gradient hand it to control variates."""

import numpy as np
import pytest
from scipy import special

import bwald_stream as bw

jax = pytest.importorskip("jax")

MEAN, SD = special.digamma(50), special.polygamma(1, 50) ** 0.5


def assert_gained(result, wald):
    assert "the gradient cut" in result.control_variates
    assert abs(result.wald - wald) < 3.3 * result.nse


def test_blackjax_supplies_its_gradient():
    blackjax = pytest.importorskip("blackjax")

    def log_density(position):
        return sum((50 * x - jax.numpy.exp(x)).sum() for x in position.values())

    nuts = blackjax.nuts(log_density, 0.08, np.ones(3))
    state = nuts.init({"a": np.float32(MEAN), "b": np.full(2, MEAN, np.float32)})
    stream = bw.WaldStream(f"b[1] = {MEAN - 2 * SD}", control_variates=True)
    assert_gained(bw.run_blackjax(nuts, jax.random.key(0), state, stream, max_draws=3_000)[0], 4)


def test_numpyro_supplies_the_gradient_of_sites_that_need_no_transform():
    numpyro = pytest.importorskip("numpyro")
    distributions = numpyro.distributions

    def model():
        numpyro.sample("b", distributions.Normal(np.array([2.0, 0.0]), 1))
        numpyro.sample("s", distributions.LogNormal(0, 0.1))

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=200, num_samples=1, progress_bar=False
    )
    group = bw.WaldGroup({h: bw.WaldStream(h, control_variates=True) for h in ("b = 0", "s = 1")})
    results, _ = bw.run_numpyro(mcmc, jax.random.key(0), group, max_draws=3_000)
    assert_gained(results["b = 0"], 4)
    assert "constrained" in results["s = 1"].control_variates
    assert set(mcmc.get_extra_fields()) == {"diverging"}


def normal(x):
    return -((x - 2) ** 2).sum() / 2


def run(kernel, state, **options):
    stream = bw.WaldStream("x[0] = 0", burn_in=100, control_variates=True, **options)
    return bw.run_blackjax(kernel, jax.random.key(0), state, stream, max_draws=20_000)[0]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("mala", (0.8,)),
        ("barker", (1.5,)),
        ("dynamic_hmc", (0.3, np.ones(2))),
        ("ghmc", (0.8, np.ones(2), 0.8, 0.3)),
        ("mclmc", (1.5, 0.3)),
    ],
)
def test_blackjaxs_own_kernels_are_trusted(name, settings):
    kernel = getattr(pytest.importorskip("blackjax"), name)(normal, *settings)
    assert_gained(run(kernel, kernel.init(jax.numpy.ones(2), jax.random.key(1))), 4)


def test_a_likelihoods_gradient_is_not_taken_for_the_posteriors():
    blackjax = pytest.importorskip("blackjax")
    kernel = blackjax.mgrad_gaussian(normal, covariance=20.0 * np.eye(2), step_size=2.0)
    result = run(kernel, kernel.init(jax.numpy.ones(2)))
    assert "Stein's" in result.control_variates
    assert abs(result.wald - 4 / 1.05) < 3.3 * result.nse


def test_only_a_posteriors_log_density_is_passed_on():
    blackjax = pytest.importorskip("blackjax")
    for kernel, is_posterior in [
        (blackjax.normal_random_walk(normal, 1.0), True),
        (blackjax.elliptical_slice(normal, mean=np.zeros(2), cov=np.ones(2)), False),
    ]:
        stream, start = bw.WaldStream("x = 0"), kernel.init(jax.numpy.ones(2))
        bw.run_blackjax(kernel, jax.random.key(0), start, stream, max_draws=100)
        assert ("lp" in stream._state.chains[0].stat_names) == is_posterior


def test_a_users_own_step_is_not_trusted():
    kernel = pytest.importorskip("blackjax").mala(normal, 0.8)

    def step(key, state):
        state, info = kernel.step(key, kernel.init(state.position))
        return state._replace(logdensity_grad=1.03 * state.logdensity_grad), info

    result = run(step, kernel.init(jax.numpy.ones(2)))
    assert "Stein's" in result.control_variates
    assert abs(result.wald - 4) < 3.3 * result.nse


@pytest.mark.parametrize("is_subclass", [False, True])
def test_only_numpyros_own_kernels_are_trusted(is_subclass):
    infer = pytest.importorskip("numpyro").infer
    kind = type("Mine", (infer.BarkerMH,), {}) if is_subclass else infer.BarkerMH
    kernel = kind(potential_fn=lambda x: -normal(x))
    mcmc = infer.MCMC(kernel, num_warmup=200, num_samples=1, progress_bar=False)
    stream = bw.WaldStream("x[0] = 0", control_variates=True)
    start = jax.numpy.ones(2)
    result, _ = bw.run_numpyro(mcmc, jax.random.key(0), stream, max_draws=8_000, init_params=start)
    assert ("passes Stein's" if is_subclass else "gradient cut") in result.control_variates
    assert abs(result.wald - 4) < 3.3 * result.nse
