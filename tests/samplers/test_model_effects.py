"""The density of random effects, from their names in a PyMC or NumPyro model."""

import numpy as np
import pytest
from scipy import stats

import bwald_stream as bw
from robust_oracles import robust_wald

pytestmark = pytest.mark.filterwarnings("ignore:.*fork\\(\\)")

# Six schools, whose numbers follow neither their sorted names nor their first appearance.
SCHOOL = np.tile([3, 0, 5, 1, 4, 2], 6)
NAMES = np.array(list("fbdace"))[SCHOOL]
ITEM = np.arange(36) // 6
ROOM = 2 * SCHOOL + ITEM % 2
X = np.cos(np.arange(36))
Y = np.sin(SCHOOL) + np.sin(np.arange(36) ** 2)
COV = np.array([[1.0, 0.3], [0.3, 0.5]])


def build(kind, normal, pairs, record):
    """Return the observations' mean, by way of a library's ways to make a site."""
    mu = normal("mu", 0.0, 3.0, ())
    if kind == "centred":
        return normal("a", mu, 0.8, (7,))[SCHOOL]  # the last has no data
    if kind == "nested":
        return normal("room", normal("a", mu, 0.8, (6,))[np.arange(12) // 2], 0.5, (12,))[ROOM]
    if kind == "correlated":
        both = pairs("ab")
        return mu + both[SCHOOL, 0] + both[SCHOOL, 1] * X
    z = normal("z", 0.0, 1.0, (2, 6))
    mean = record("a", mu + 0.8 * z[0])[SCHOOL] + 0.4 * z[1, SCHOOL] * X
    return mean + normal("item", 0.0, 1.0, (6,))[ITEM] if kind == "crossed" else mean


def expected(kind, draws):
    """Return the observations' mean, and the density of each school's effects."""
    mu, density = draws["mu"][:, np.newaxis], stats.norm.logpdf
    if kind == "centred":
        return draws["a"][:, SCHOOL], density(draws["a"][:, :6], mu, 0.8)
    if kind == "nested":
        rooms = density(draws["room"].reshape(-1, 6, 2), draws["a"][..., np.newaxis], 0.5)
        return draws["room"][:, ROOM], density(draws["a"], mu, 0.8) + rooms.sum(axis=2)
    if kind == "correlated":
        own = draws["ab"][:, SCHOOL]
        mean = mu + own[..., 0] + own[..., 1] * X
        return mean, stats.multivariate_normal(cov=COV).logpdf(draws["ab"])
    z = draws["z"]
    return mu + 0.8 * z[:, 0, SCHOOL] + 0.4 * z[:, 1, SCHOOL] * X, density(z).sum(axis=1)


def run_pymc(stream, kind):
    pm, config = pytest.importorskip("pymc"), pytest.importorskip("pytensor").config
    with config.change_flags(mode="FAST_COMPILE", cxx=""), pm.Model(model=None):
        mean = build(
            kind,
            lambda name, mean, sd, shape: pm.Normal(name, mean, sd, shape=shape),
            lambda name: pm.MvNormal(name, np.zeros(2), COV, shape=(6, 2)),
            pm.Deterministic,
        )
        pm.Normal("y", mean, 1, observed=Y)
        options = {"tune": 0, "chains": 1, "random_seed": 0, "compute_convergence_checks": False}
        step = pm.Metropolis(scaling=0.2)
        result, data = bw.run_pymc(stream, max_draws=40, step=step, **options)
    return result, {name: values.values[0] for name, values in data["posterior"].items()}


def run_numpyro(stream, kind):
    numpyro, jax = pytest.importorskip("numpyro"), pytest.importorskip("jax")
    dist = numpyro.distributions

    def normal(name, mean, sd, shape):
        return numpyro.sample(name, dist.Normal(mean, sd).expand(shape).to_event())

    def pairs(name):
        with numpyro.plate("schools", 6):
            return numpyro.sample(name, dist.MultivariateNormal(np.zeros(2), COV))

    def model():
        numpyro.sample("y", dist.Normal(build(kind, normal, pairs, numpyro.deterministic)), obs=Y)

    kernel = numpyro.infer.HMC(model, step_size=0.1, adapt_step_size=False, trajectory_length=0.5)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=1, num_samples=40, progress_bar=False)
    result, draws = bw.run_numpyro(mcmc, jax.random.key(0), stream, max_draws=40)
    return result, {name: np.asarray(values[0], float) for name, values in draws.items()}


@pytest.fixture(params=[run_pymc, run_numpyro])
def run(request):
    return request.param


def stream(effects, **options):
    options = {"log_likelihood": True, "clusters": NAMES} | options
    return bw.WaldStream("mu = -1", random_effects=effects, **options)


def assert_has_densities(result, kind, draws):
    mean, densities = expected(kind, draws)
    terms = np.hstack([stats.norm.logpdf(Y, mean), densities])
    wald = robust_wald(draws["mu"][:, np.newaxis] + 1, terms, [*SCHOOL, *range(6)])
    assert result.wald == pytest.approx(wald, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "effects"), [("centred", "a"), ("nested", ["a", "room"]), ("correlated", "ab")]
)
def test_the_model_shows_whose_each_effect_is(run, kind, effects):
    result, draws = run(stream(effects), kind)
    assert_has_densities(result, kind, draws)


def test_each_test_of_a_group_has_its_own_way_to_the_density(run):
    def terms(draw):
        z = np.asarray(draw["z"])
        return -((Y - draw["mu"] - 0.8 * z[0, SCHOOL] - 0.4 * z[1, SCHOOL] * X) ** 2) / 2

    members = {
        "names": stream("z"),
        "own terms": stream("z", log_likelihood=terms, clusters=SCHOOL),
        "own density": stream(lambda draw: -(draw["z"] ** 2) / 2, clusters=SCHOOL),
    }
    results, draws = run(bw.WaldGroup(members), "standard")
    for result in results.values():
        assert_has_densities(result, "standard", draws)


@pytest.mark.parametrize(
    ("effects", "cause"),
    [
        (["z", "item"], "share 'item' out .* acts on several clusters. Crossed effects"),
        ("a", r"names 'a', which the model does not sample.* among \['mu', 'z', 'item'\]"),
        (["z", "mu"], "share 'mu' out .* not an array"),
        ("zz", "random_effects is not in the draws"),
    ],
)
def test_what_is_no_effect_of_a_cluster_is_refused_before_any_draw(run, effects, cause):
    test = stream(effects)
    with pytest.raises(ValueError, match=cause):
        run(test, "crossed")
    assert test.result().n_draws == 0


@pytest.mark.parametrize(("named", "other"), [("a", "room"), ("room", "a")])
def test_effects_that_are_left_out_are_refused(run, named, other):
    with pytest.raises(ValueError, match=f"random_effects leaves out '{other}'"):
        run(stream(named), "nested")


@pytest.mark.slow
def test_nutpie_takes_a_recorded_density_and_refuses_the_effects_themselves():
    pm, nutpie = pytest.importorskip("pymc"), pytest.importorskip("nutpie")
    with pm.Model(model=None) as model:
        a = pm.Normal("a", pm.Normal("mu", 0, 3), 0.8, shape=6)
        pm.Deterministic("log_lik", pm.logp(pm.Normal("y", a[SCHOOL], observed=Y), Y))
        pm.Deterministic("log_effects", pm.logp(a, a))
    compiled, options = nutpie.compile_pymc_model(model), {"log_likelihood": "log_lik"}
    with pytest.raises(ValueError, match=r"cannot give the density of 'a'.*pm.logp\(a, a\)"):
        bw.run_nutpie(compiled, stream("a", **options), max_draws=40)
    test = stream("log_effects", clusters=SCHOOL, **options)
    result, data = bw.run_nutpie(compiled, test, max_draws=40, chains=1, tune=50, seed=0)
    draws = {name: values.values[0] for name, values in data["posterior"].items()}
    assert_has_densities(result, "centred", draws)
