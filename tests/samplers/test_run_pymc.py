import collections
import gc
import multiprocessing

import numpy as np
import pytest

import bwald_stream as bw
from adapter_checks import (
    EFFECTS,
    ERRORS,
    HOUR,
    assert_capped,
    assert_divergences_reported,
    assert_holds_whole_draws,
    assert_interrupted,
    assert_out_of_time,
    assert_stopped_by_rule,
    assert_summarises_exactly,
    assert_tests_exactly,
    clock_jumping_once,
    converging_stream,
    endless_stream,
    failing,
    hears_ctrl_c,
    interrupting,
    on_call,
    press_ctrl_c,
    school_terms,
    stopping_stream,
)

pm = pytest.importorskip("pymc")
pd = pytest.importorskip("pandas")
pytensor = pytest.importorskip("pytensor")

pytestmark = pytest.mark.filterwarnings("ignore:.*fork\\(\\)")  # JAX may be loaded, but is idle


@pytest.fixture(scope="module", autouse=True)
def model():
    coords = {"school": ["Choate", "Deerfield"], "day": pd.date_range("2020-01-01", periods=2)}
    # Compiling to machine code would take far longer than these runs do.
    with (
        pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""),
        pm.Model(coords=coords) as model,
    ):
        theta = pm.Normal("theta", [1, 2], dims="school")
        sigma = pm.LogNormal("sigma", 0, 0.1)
        pm.Deterministic("scaled", theta * sigma, dims="day")
        yield model


@pytest.fixture
def quick(model):
    """Options for a short run."""
    options = {"chains": 2, "tune": 20, "random_seed": 0, "compute_convergence_checks": False}
    return options | {"step": pm.Metropolis(), "progressbar": False}


def values(data, name, group="posterior"):
    return data[group][name].values


def test_stops_early_with_every_chain_though_they_outnumber_the_cores():
    group = bw.WaldGroup(
        {
            "labelled": stopping_stream("theta[Deerfield] = 0"),
            "constrained": bw.WaldStream("sigma = 2"),
            "deterministic": bw.WaldStream("scaled[2020-01-02] = 0"),
            "by position": bw.WaldStream(bw.Hypothesis.point(0, [0, 2])),
        }
    )
    results, data = bw.run_pymc(group, max_draws=50_000, tune=150, chains=3, cores=1, random_seed=0)
    assert_stopped_by_rule(results["labelled"])
    assert data["posterior"].sizes["chain"] == 3
    assert data["sample_stats"].sizes["draw"] == data["posterior"].sizes["draw"] < 50_000
    assert data["posterior"].attrs["tuning_steps"] == 150
    assert_tests_exactly(results["labelled"], values(data, "theta")[..., 1])
    assert_tests_exactly(results["constrained"], values(data, "sigma") - 2)
    assert_tests_exactly(results["deterministic"], values(data, "scaled")[..., 1])
    offline = bw.wald_test(data, bw.Hypothesis.point(0, [0, 2]))
    assert results["by position"].statistic == pytest.approx(offline.statistic)
    assert not multiprocessing.active_children()


@pytest.mark.slow
@pytest.mark.parametrize("is_callback", [False, True])
def test_a_summary_has_every_variable_on_its_own_scale_and_by_label(quick, is_callback):
    stream = converging_stream()
    if is_callback:
        data = pm.sample(10**4, callback=bw.pymc_callback(stream, chains=2), cores=2, **quick)
    else:
        _, data = bw.run_pymc(stream, max_draws=10**4, **quick)
    labels = ["theta[Choate]", "theta[Deerfield]", "scaled[2020-01-01]", "scaled[2020-01-02]"]
    columns = np.dstack([values(data, "theta"), values(data, "scaled")]).T
    draws = dict(zip(labels, columns, strict=True)) | {"sigma": values(data, "sigma")}
    assert_summarises_exactly(stream.result(), draws)


@pytest.mark.parametrize("chains", [1, 2])
def test_the_cap_is_no_convergence_and_the_draws_are_those_of_pm_sample(quick, chains, capsys):
    options = quick | {"chains": chains, "discard_tuned_samples": False}
    result, data = bw.run_pymc(endless_stream("theta = 0"), max_draws=157, progress=True, **options)
    assert_capped(result)
    assert f"{157 * chains} draws" in capsys.readouterr().err
    assert_tests_exactly(result, *np.moveaxis(values(data, "theta"), -1, 0))
    plain = pm.sample(157, cores=chains, **options | {"step": pm.Metropolis()})
    for group in ("warmup_posterior", "posterior"):
        assert np.array_equal(values(data, "theta", group), values(plain, "theta", group))


def test_no_chain_starves_while_the_main_process_is_the_bottleneck(quick):
    served, pipes = [], []

    def slow_callback(trace, draw):
        served.append(draw.chain)
        if not pipes:
            kind = pm.sampling.parallel.ProcessAdapter
            everyone = (thing for thing in gc.get_objects() if type(thing) is kind)
            pipes.extend(process._msg_pipe for process in everyone if process._process.is_alive())
        if len(served) < 30:  # wait until every chain has a draw ready, as in a quick model
            assert [pipe.poll(60) for pipe in pipes] == [True] * 3

    options = quick | {"chains": 3, "callback": slow_callback}
    bw.run_pymc(endless_stream("sigma = 1"), max_draws=30, **options)
    assert collections.Counter(served[:30]) == {0: 10, 1: 10, 2: 10}


def test_labels_given_to_the_converter_are_used(quick):
    options = quick | {"idata_kwargs": {"coords": {"school": [1, 2]}}, "tune": 0}
    result, data = bw.run_pymc(endless_stream("theta[1] = 0"), max_draws=100, **options)
    assert_tests_exactly(result, data["posterior"]["theta"].sel(school=1).values)


@hears_ctrl_c()
@pytest.mark.parametrize("where", ["between draws", "in a feed"])
def test_ctrl_c_returns_every_chain(quick, where):
    in_feed = where == "in a feed"
    stream = endless_stream(interrupting(200 if in_feed else 0, lambda draw: draw["sigma"]))

    def callback(trace, draw):
        if not in_feed and stream.result().n_draws >= 200:
            press_ctrl_c()

    options = quick | {"chains": 3, "callback": callback}
    result, data = bw.run_pymc(stream, max_draws=50_000, **options)
    assert_interrupted(result)
    assert data["posterior"].sizes["chain"] == 3
    assert_tests_exactly(result, values(data, "sigma"))


@hears_ctrl_c()
def test_ctrl_c_in_tuning_is_raised(quick):
    callback = on_call(5, press_ctrl_c, lambda trace, draw: None)
    with pytest.raises(KeyboardInterrupt):
        bw.run_pymc(endless_stream("sigma = 1"), max_draws=100, callback=callback, **quick)


def test_an_error_in_mid_run_carries_the_draws(quick):
    stream = endless_stream(failing(100, lambda draw: draw["sigma"]))
    with pytest.raises(ValueError, match="is NaN in draw") as caught:
        bw.run_pymc(stream, max_draws=50_000, **quick)
    assert values(caught.value.draws, "sigma").size >= stream.result().n_draws > 90


@pytest.mark.parametrize(
    ("hypothesis", "options", "error", "complaint"),
    [
        ("sigma_log__ = 0", {}, ValueError, "did you mean 'sigma'"),
        ("theta = 0", {"var_names": ["sigma"]}, ValueError, "unknown name 'theta'"),
        (bw.Hypothesis.function(lambda draw: draw["tau"]), {}, KeyError, "tau"),
    ],
)
def test_a_wrong_name_is_refused_at_the_first_tuning_draw(
    quick, hypothesis, options, error, complaint
):
    options = quick | options | {"callback": lambda trace, draw: pytest.fail("tuning went on")}
    with pytest.raises(error, match=complaint):
        bw.run_pymc(bw.WaldStream(hypothesis), max_draws=100, **options)
    assert not multiprocessing.active_children()


def test_a_sampler_that_ignores_the_callback_is_refused(model):
    stream = bw.WaldStream("sigma = 1")
    with pytest.raises(ValueError, match=r"'nutpie' never calls.*run_nutpie"):
        bw.run_pymc(stream, max_draws=100, nuts_sampler="nutpie")
    population = pm.DEMetropolis([model["theta"]])
    for step in (population, [population], pm.step_methods.CompoundStep([population])):
        with pytest.raises(ValueError, match="DEMetropolis is a population sampler"):
            bw.run_pymc(stream, max_draws=100, step=step)


def test_bad_arguments_are_named():
    stream = bw.WaldStream("sigma = 1")
    with pytest.raises(TypeError, match="use max_draws"):
        bw.run_pymc(stream, max_draws=100, draws=100)
    with pytest.raises(TypeError, match="default trace"):
        bw.run_pymc(stream, max_draws=100, trace=object())
    stream.update({"sigma": 1.0})
    with pytest.raises(ValueError, match="already holds"):
        bw.run_pymc(stream, max_draws=100)


def test_the_bare_callback_stops_pm_sample_with_every_chain():
    stream = stopping_stream("theta[Choate] = 0")
    callback = bw.pymc_callback(stream, chains=2)
    data = pm.sample(
        50_000, tune=150, chains=2, cores=2, random_seed=0, callback=callback, progressbar=False
    )
    assert_stopped_by_rule(stream.result())
    assert data["posterior"].sizes["chain"] == 2
    assert data["posterior"].sizes["draw"] < 50_000
    assert_tests_exactly(stream.result(), values(data, "theta")[..., 0])


def test_the_bare_callback_waits_for_the_last_chain_of_a_sequential_run(quick):
    stream = endless_stream("sigma = 1")
    feed = bw.pymc_callback(stream, chains=2)

    def callback(trace, draw):
        feed(trace, draw)
        assert draw.chain == 1 or stream.result().n_draws == 0

    data = pm.sample(120, cores=1, callback=callback, **quick)
    assert data["posterior"].sizes["draw"] == 120
    assert_tests_exactly(stream.result(), values(data, "sigma") - 1)
    with pytest.raises(ValueError, match="has served a run"):
        pm.sample(5, cores=1, callback=feed, **quick)


def test_the_bare_callback_must_know_of_every_chain(quick):
    callback = bw.pymc_callback(bw.WaldStream("sigma = 1"), chains=1)
    with pytest.raises(ValueError, match="chains=1, but PyMC runs more"):
        pm.sample(5, cores=1, callback=callback, **quick)


def test_divergences_densities_and_the_likelihood_reach_the_stream():
    with pm.Model(model=None):
        tau = pm.HalfCauchy("tau", 5, initval=2.0)
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), tau, shape=8)
        pm.Normal("first", theta[:3], ERRORS[:3], observed=EFFECTS[:3])
        pm.Normal("and_the_rest", theta[3:], ERRORS[3:], observed=EFFECTS[3:])
        stream = endless_stream("mu = 0", log_likelihood=True)
        options = {"tune": 40, "chains": 2, "random_seed": 0, "nuts": {"max_treedepth": 3}}
        step = {"target_accept": 0.3, "compute_convergence_checks": False}
        result, data = bw.run_pymc(stream, max_draws=120, **options, **step)
    stats = {name: values(data, name, "sample_stats") for name in ("lp", "diverging")}
    assert_divergences_reported(result, stats["diverging"])
    stats["log_likelihood"] = lambda draw: school_terms(draw["theta"])
    variables = {name: values(data, name) for name in data["posterior"].data_vars}
    assert_holds_whole_draws(
        stream, endless_stream("mu = 0", log_likelihood=True), variables, stats
    )


def test_a_likelihood_that_the_model_cannot_give_is_refused_at_once(quick):
    with pytest.raises(ValueError, match="no observed variable"):
        bw.run_pymc(bw.WaldStream("sigma = 1", log_likelihood=True), max_draws=100, **quick)
    with pm.Model(model=None), pytest.raises(ValueError, match="var_names leaves 'b' out"):  # noqa: PT012
        pm.Normal("y", pm.Normal("a") + pm.Normal("b"), observed=EFFECTS)
        options = quick | {"step": pm.Metropolis(), "var_names": ["a"]}
        bw.run_pymc(bw.WaldStream("a = 1", log_likelihood=True), max_draws=100, **options)


def test_an_error_inside_a_chain_carries_the_draws(quick):
    stream = endless_stream("sigma = 1")
    with pytest.raises(Exception, match="the chain failed") as caught:
        bw.run_pymc(stream, max_draws=50_000, **quick | {"step": FailingMetropolis()})
    assert caught.value.draws["posterior"].sizes["chain"] == 2
    assert_tests_exactly(stream.result(), values(caught.value.draws, "sigma") - 1)


class FailingMetropolis(pm.Metropolis):
    calls = 0

    def astep(self, point):
        self.calls += 1
        if self.calls == 150:
            raise RuntimeError("the chain failed")
        return super().astep(point)


@pytest.mark.parametrize("way", ["run_pymc", "pymc_callback"])
def test_labels_for_an_unnamed_axis_mean_the_same_live_and_afterwards(quick, way):
    with pm.Model(model=None):
        pm.Normal("v", [0, 10, 20])
        labels = {"idata_kwargs": {"coords": {"v_dim_0": [1, 2, 3]}}, "step": pm.Metropolis()}
        stream = endless_stream("v[1] = 0")
        if way == "run_pymc":
            _, data = bw.run_pymc(stream, max_draws=50, **quick | labels)
        else:
            data = pm.sample(50, callback=bw.pymc_callback(stream, chains=2), **quick | labels)
    assert_tests_exactly(stream.result(), data["posterior"]["v"].sel(v_dim_0=1).values)


def test_max_seconds_is_a_cap_after_tuning_and_in_it(quick):
    result, data = bw.run_pymc(
        endless_stream("sigma = 1"), max_draws=10**5, max_seconds=1e-3, **quick
    )
    assert_out_of_time(result)
    assert (result.n_draws, data) == (0, None)

    stream = endless_stream("sigma = 1")
    with clock_jumping_once(lambda: len(stream.history)):
        result, data = bw.run_pymc(stream, max_draws=10**5, max_seconds=HOUR, **quick)
    assert_out_of_time(result)
    assert_tests_exactly(result, values(data, "sigma") - 1)


def test_a_cap_without_room_is_refused(quick):
    with pytest.raises(ValueError, match=r"PyMC reserves room.*lower max_draws"):
        bw.run_pymc(endless_stream("sigma = 1"), max_draws=10**13, **quick)


def test_a_pymc_that_has_changed_inside_is_named(quick, monkeypatch):
    monkeypatch.delattr(pm.sampling.mcmc, "_mp_sample")
    with pytest.raises(RuntimeError, match=f"_mp_sample, which pymc {pm.__version__} does not"):
        bw.run_pymc(endless_stream("sigma = 1"), max_draws=10, **quick)
