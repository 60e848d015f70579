"""Which of a PyMC or NumPyro model's sites are taken for its likelihood, and in what order."""

import pickle

import numpy as np
import pytest
from scipy import stats

import bwald_stream as bw
from robust_oracles import robust_wald

pytestmark = pytest.mark.filterwarnings("ignore:.*fork\\(\\)", "ignore:.*missing values")

Y = np.linspace(-1, 1.4, 12)
BOUNDS = np.array([1.5, 1.7, 2.0])
IS_SEEN = np.arange(12) % 4 > 0
LABELS = np.arange(15) // 2


def exact(mu):
    return stats.norm.logpdf(Y, mu[:, np.newaxis])


def censored(mu):
    return stats.norm.logsf(BOUNDS, mu[:, np.newaxis])


def robust(source, **options):
    return bw.WaldStream("mu = -1", log_likelihood=source, robust=True, **options)


def assert_has_terms(result, mu, *parts, clusters=None):
    terms = np.hstack(parts)
    assert result.clusters == (terms.shape[1] if clusters is None else len(set(clusters)))
    assert result.wald == pytest.approx(robust_wald(mu[:, np.newaxis] + 1, terms, clusters), 1e-4)


class PyMC:
    """Builds a normal model from named parts, and runs it for too few draws to thin the terms."""

    def __init__(self):
        self.pm = pytest.importorskip("pymc")

    def run(self, stream, *parts, max_draws=60):
        pm, config = self.pm, pytest.importorskip("pytensor").config
        with config.change_flags(mode="FAST_COMPILE", cxx=""), pm.Model(model=None):
            mu = pm.TruncatedNormal("mu", 0, 3, lower=-5)  # so that it is sampled on another scale
            for part in parts:
                self.add(part, mu)
            options = {"tune": 20, "chains": 1, "random_seed": 0, "step": pm.Slice()}
            result, data = bw.run_pymc(
                stream, max_draws=max_draws, compute_convergence_checks=False, **options
            )
        return result, data["posterior"]["mu"].values[0]

    def add(self, part, mu):
        pm = self.pm
        tail = pm.logcdf(pm.Normal.dist(-mu, 1), -BOUNDS)
        potentials = {"censored": tail, "summed": tail.sum(), "prior": -(mu**2) / 2}
        if part == "y":
            pm.Normal("y", mu, 1, observed=Y)
        elif part == "gaps":
            pm.Normal("gaps", mu, 1, observed=np.where(IS_SEEN, Y, np.nan))
        elif part == "recorded":
            pm.Deterministic(part, tail)
        elif part == "constant":
            pm.Potential(part, pm.modelcontext(None)["y"].sum())
        elif part == "capped":
            pm.Censored(part, pm.Normal.dist(mu, 1), lower=None, upper=BOUNDS, observed=BOUNDS)
        elif part == "labelled":
            pm.modelcontext(None).add_coord("school", ["a", "b"])
            pm.Normal(part, dims="school")
        else:
            pm.Potential(part, potentials[part])


class NumPyro:
    def __init__(self):
        self.numpyro, self.jax = pytest.importorskip("numpyro"), pytest.importorskip("jax")

    def run(self, stream, *parts, max_draws=60):
        numpyro = self.numpyro

        def model():
            mu = numpyro.sample("mu", numpyro.distributions.TruncatedNormal(0, 3, low=-5))
            for part in parts:
                self.add(part, mu)

        kernel = numpyro.infer.BarkerMH(model)
        mcmc = numpyro.infer.MCMC(kernel, num_warmup=50, num_samples=1, progress_bar=False)
        result, samples = bw.run_numpyro(mcmc, self.jax.random.key(0), stream, max_draws=max_draws)
        return result, samples["mu"][0].astype(float)

    def add(self, part, mu):
        numpyro, normal = self.numpyro, self.numpyro.distributions.Normal(mu, 1)
        tail = self.jax.scipy.stats.norm.logcdf(mu - BOUNDS)
        factors = {"censored": tail, "summed": tail.sum(), "prior": -(mu**2) / 2, "constant": 3.0}
        if part == "y":
            numpyro.sample("y", normal, obs=Y)
        elif part == "gaps":
            with numpyro.plate("rows", len(Y)):
                numpyro.sample("gaps", normal, obs=Y, obs_mask=IS_SEEN)
        elif part == "recorded":
            numpyro.deterministic(part, tail)
        elif part in ("masked", "switched"):
            mask = self.jax.numpy.logical_not(~IS_SEEN) if part == "masked" else mu - 0.5 < Y
            with numpyro.handlers.mask(mask=mask), numpyro.handlers.scale(scale=2):
                numpyro.sample(part, normal, obs=Y)
        else:
            numpyro.factor(part, factors[part])


@pytest.fixture(params=[PyMC, NumPyro])
def library(request):
    return request.param()


@pytest.mark.parametrize(
    ("source", "parts", "words"),
    [
        (
            True,
            ["y", "censored"],
            r"'censored' may be prior or .*=\['y', 'censored'\] or .*\['y'\]",
        ),
        (True, ["prior", "y"], "'prior' may be prior or likelihood"),
        (True, ["prior", "censored"], "'prior', 'censored' may be"),
        (["y", "summed"], ["y", "summed"], "may be a sum over observations"),
        (["y", "censord"], ["y", "censored"], r"no 'censord'; choose among \['y', 'censored'\]"),
        (["y", "mu"], ["y"], "'mu' is a parameter"),
        ("gaps", ["gaps"], "name 'gaps_observed'"),
        ("z", ["y"], "not in the draws"),
    ],
)
def test_what_is_unclear_is_refused(library, source, parts, words):
    stream = robust(source)
    with pytest.raises(ValueError, match=words):
        library.run(stream, *parts)
    assert stream.result().n_draws == 0


def test_each_test_of_a_group_gets_the_sites_that_it_names_in_that_order(library):
    sources = [["y", "censored"], ["censored", "y"], ["recorded", "y"]]
    tests = {str(source): robust(source, clusters=LABELS) for source in sources}
    group = bw.WaldGroup(tests | {"site": robust("y"), "variable": robust("recorded")})
    results, mu = library.run(group, "prior", "y", "censored", "recorded")
    forward, backward, mixed, site, variable = results.values()
    assert_has_terms(forward, mu, exact(mu), censored(mu), clusters=LABELS)
    assert_has_terms(backward, mu, censored(mu), exact(mu), clusters=LABELS)
    assert_has_terms(mixed, mu, censored(mu), exact(mu), clusters=LABELS)
    assert_has_terms(site, mu, exact(mu))
    assert_has_terms(variable, mu, censored(mu))


def test_a_constant_is_no_observation_and_nor_is_a_missing_value(library):
    result, mu = library.run(robust(True), "y", "constant", "gaps")
    assert_has_terms(result, mu, exact(mu), exact(mu)[:, IS_SEEN])


def test_a_lone_potential_can_only_be_the_likelihood(library):
    result, mu = library.run(robust(True), "censored")
    assert_has_terms(result, mu, censored(mu))


def test_pymcs_censored_variable_needs_no_naming():
    result, mu = PyMC().run(robust(True), "y", "capped")
    assert_has_terms(result, mu, exact(mu), censored(mu))


@pytest.mark.parametrize("source", ["y", ["y"]])
def test_a_site_may_be_named_in_a_model_with_coordinates(source):
    result, mu = PyMC().run(robust(source), "y", "prior", "labelled")
    assert_has_terms(result, mu, exact(mu))


def test_numpyros_masks_and_scales():
    padded = np.arange(12) // 2
    tests = [robust(["masked", "censored"]), robust("masked", clusters=padded), robust("switched")]
    group = bw.WaldGroup(dict(zip("abc", tests, strict=True)))
    results, mu = NumPyro().run(group, "masked", "censored", "switched")
    assert_has_terms(results["a"], mu, 2 * exact(mu)[:, IS_SEEN], censored(mu))
    assert_has_terms(results["b"], mu, 2 * exact(mu) * IS_SEEN, clusters=padded)
    assert_has_terms(results["c"], mu, 2 * exact(mu) * (mu[:, np.newaxis] - 0.5 < Y))


def test_named_sites_survive_checkpoints_pickles_and_merges(library, tmp_path):
    robust(["y", "censored"]).save(tmp_path / "run")
    stream = bw.WaldStream.load(tmp_path / "run")
    result, mu = library.run(stream, "y", "censored")
    stream.save(tmp_path / "run")
    loaded, copied = bw.WaldStream.load(tmp_path / "run"), pickle.loads(pickle.dumps(stream))
    assert loaded.result().wald == copied.result().wald == result.wald
    pooled = robust(("y", "censored"))
    pooled.merge(loaded)
    assert_has_terms(pooled.result(), mu, exact(mu), censored(mu))
    with pytest.raises(ValueError, match="log_likelihood or clusters differ"):
        robust(["censored", "y"]).merge(copied)
