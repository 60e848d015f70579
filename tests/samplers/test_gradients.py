"""The samplers that have a gradient hand it to control variates."""

import numpy as np
import pytest
from scipy import special, stats

import bwald_stream as bw

jax = pytest.importorskip("jax")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork\\(\\)")  # JAX is loaded, but idle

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


def test_blackjax_gains_for_a_transformed_draw():
    nuts = pytest.importorskip("blackjax").nuts(
        lambda z: 50 * z - jax.numpy.exp(z), 0.1, np.ones(1)
    )
    stream = bw.WaldStream(f"rate = {50 - 2 * 50**0.5}", control_variates=True)
    options = {"max_draws": 3_000, "transform": lambda s, _: {"rate": jax.numpy.exp(s.position)}}
    state = nuts.init(np.float32(MEAN))
    assert_gained(bw.run_blackjax(nuts, jax.random.key(0), state, stream, **options)[0], 4)


# With b normal about (2, 0), and s a gamma of shape 50, the W of each hypothesis.
WALDS = {"b = 0": 4, "s = 30": 8, "b[0] * s = 0": 100**2 / (5 * 2_550 - 100**2), "c = 2": 2}


def assert_all_gain(run):
    results, data = run(bw.WaldGroup({h: bw.WaldStream(h, control_variates=True) for h in WALDS}))
    for hypothesis, wald in WALDS.items():
        assert_gained(results[hypothesis], wald)
    return data


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_numpyro_serves_constrained_derived_and_nonlinear_quantities(method):
    numpyro = pytest.importorskip("numpyro")
    distributions = numpyro.distributions

    def model():
        b = numpyro.sample("b", distributions.Normal(np.array([2.0, 0.0]), 1))
        numpyro.sample("s", distributions.Gamma(50, 1))
        numpyro.deterministic("c", b[1] - b[0] + 2)
        numpyro.deterministic("wide", b[0] * np.arange(500))

    options = {"num_chains": 2, "chain_method": method, "progress_bar": False}
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=200, num_samples=1, **options)
    assert_all_gain(lambda group: bw.run_numpyro(mcmc, jax.random.key(0), group, max_draws=1_500))
    assert set(mcmc.get_extra_fields()) == {"diverging"}


def pymc_model(pm):
    with pm.Model() as model:
        b = pm.Normal("b", [2.0, 0.0])
        pm.Gamma("s", 50, 1)
        pm.Deterministic("c", b[1] - b[0] + 2)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("has_others", [False, True])
def test_pymc_does_too_beside_an_angle_and_a_discrete_variable(has_others):
    pm = pytest.importorskip("pymc")
    with pymc_model(pm):
        options = {"max_draws": 1_500, "tune": 300, "chains": 2, "random_seed": 0}
        if has_others:
            pm.Bernoulli("switch", 0.3)
            options["step"] = pm.Metropolis([pm.VonMises("angle", 0, 0.5)], tune_interval=10**6)
        assert_all_gain(lambda group: bw.run_pymc(group, var_names=["b", "s", "c"], **options))


@pytest.mark.slow
def test_a_wall_that_no_hamiltonian_step_meets_does_not_mislead():
    pm = pytest.importorskip("pymc")
    with pm.Model():
        a, _ = pm.Normal("a", 2.2, 1), pm.Normal("b")
        pm.Potential("wall", pm.math.switch(a > 0, 0, -np.inf))
        stream = bw.WaldStream("a = -1", control_variates=True)
        options = {"tune": 200, "chains": 2, "random_seed": 0, "step": pm.Slice([a])}
        result, _ = bw.run_pymc(stream, max_draws=600, **options)
    mean, variance = stats.truncnorm.stats(-2.2, np.inf, 3.2)
    assert abs(result.wald - mean**2 / variance) < 3.3 * result.nse


@pytest.mark.slow
def test_a_pymc_model_without_a_gradient_gets_the_plain_estimate():
    pm, tensor = pytest.importorskip("pymc"), pytest.importorskip("pytensor.tensor")

    class BlackBox(pytest.importorskip("pytensor").graph.Op):
        itypes = otypes = (tensor.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(-((inputs[0] - 2) ** 2) / 2)

    with pm.Model():
        pm.Potential("fit", BlackBox()(pm.Flat("b")))
        stream = bw.WaldStream("b = 0", control_variates=True)
        options = {"tune": 200, "chains": 1, "random_seed": 0, "step": pm.Slice()}
        result, _ = bw.run_pymc(stream, max_draws=2_000, **options)
    assert "they need" in result.control_variates
    assert abs(result.wald - 4) < 3.3 * result.nse


@pytest.mark.slow
def test_nutpie_does_too():
    nutpie = pytest.importorskip("nutpie")
    model = nutpie.compile_pymc_model(pymc_model(pytest.importorskip("pymc")))
    assert_all_gain(lambda group: bw.run_nutpie(model, group, max_draws=1_500, chains=2, seed=0))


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
