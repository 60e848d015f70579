import itertools
import os
import signal
import time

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
    school_terms,
    stopping_stream,
)

nutpie = pytest.importorskip("nutpie")
from_pyfunc = pytest.importorskip("nutpie.compiled_pyfunc").from_pyfunc

CAP = 10**6
QUICK = {"tune": 100, "chains": 3, "cores": 1, "seed": 0}


def python_model(on_draw=lambda chain: None):
    """Return a model that needs no compiling. ``count`` is padded with zeros, not NaN."""

    def expander(seed, other_seed, chain):
        def expand(x):
            on_draw(chain)
            return {"theta": x.copy(), "count": np.array(round(10 * x[0]))}

        return expand

    return from_pyfunc(
        2,
        lambda: lambda x: (-0.5 * (x - 1) @ (x - 1), 1 - x),
        expander,
        [np.dtype("float64"), np.dtype("int64")],
        [(2,), ()],
        ["theta", "count"],
        coords={"school": ["Choate", "Deerfield"]},
        dims={"theta": ("school",)},
    )


def test_stops_a_pymc_model_early():
    pm = pytest.importorskip("pymc")
    with pm.Model(coords={"school": ["Choate", "Deerfield"]}) as model:
        sigma = pm.LogNormal("sigma", [0, 1], 0.1, dims="school")
        pm.Deterministic("double", 2 * sigma[0])
    group = bw.WaldGroup(
        {"sigma": stopping_stream("sigma[Deerfield] = 2"), "double": bw.WaldStream("double = 1")}
    )
    compiled = nutpie.compile_pymc_model(model)
    results, data = bw.run_nutpie(compiled, group, max_draws=CAP, **QUICK)
    assert_stopped_by_rule(results["sigma"])
    assert_tests_exactly(results["sigma"], data["posterior"]["sigma"].values[..., 1] - 2)
    assert_tests_exactly(results["double"], data["posterior"]["double"].values - 1)
    summary, _ = bw.run_nutpie(compiled, converging_stream(), max_draws=CAP, **QUICK)
    assert sorted(summary.labels) == ["double", "sigma[Choate]", "sigma[Deerfield]"]


def test_a_summary_has_every_variable_by_label():
    result, data = bw.run_nutpie(python_model(), converging_stream(), max_draws=CAP, **QUICK)
    first, second = data["posterior"]["theta"].values.T
    draws = {"theta[Choate]": first, "theta[Deerfield]": second}
    assert_summarises_exactly(result, draws | {"count": data["posterior"]["count"].values})


def test_a_slow_chain_is_waited_for_and_changes_nothing():
    def run(model):
        return bw.run_nutpie(model, stopping_stream("count = 0"), max_draws=CAP, **QUICK)

    result, data = run(python_model(lambda chain: time.sleep(0.001 * (chain == 2))))
    assert_stopped_by_rule(result)
    assert_tests_exactly(result, data["posterior"]["count"].values)
    assert data["posterior"].sizes["chain"] == 3
    assert data["sample_stats"].sizes["draw"] == data["posterior"].sizes["draw"] < CAP
    assert np.isfinite(data["posterior"]["theta"].values).all()
    assert run(python_model())[0] == result


@pytest.mark.parametrize("save_warmup", [True, False])
def test_the_cap_is_no_convergence_and_the_data_are_those_of_nutpie(save_warmup, capsys):
    options = QUICK | {"save_warmup": save_warmup, "tune": 200, "progress_bar": False}
    stream = endless_stream("theta[Choate] = 0")
    result, data = bw.run_nutpie(python_model(), stream, max_draws=157, progress=True, **options)
    assert_capped(result)
    assert "471 draws" in capsys.readouterr().err
    assert_tests_exactly(result, data["posterior"]["theta"].values[..., 0])
    plain = nutpie.sample(python_model(), draws=157, **options)
    assert type(data) is type(plain)
    assert list(data) == list(plain)
    assert all(data[group].equals(plain[group]) for group in data if "posterior" in group)


@hears_ctrl_c()
@pytest.mark.parametrize("where", ["between looks", "in a feed"])
def test_ctrl_c_returns_every_chain(where):
    in_feed = where == "in a feed"
    stream = endless_stream(interrupting(200 if in_feed else 0, lambda draw: draw["count"]))
    presses = itertools.count()

    def on_draw(chain):
        if not in_feed and len(stream.history) and next(presses) == 1000:
            os.kill(os.getpid(), signal.SIGINT)

    result, data = bw.run_nutpie(python_model(on_draw), stream, max_draws=CAP, **QUICK)
    assert_interrupted(result)
    assert data["posterior"].sizes["chain"] == 3
    assert_tests_exactly(result, data["posterior"]["count"].values)


def test_an_error_in_mid_run_carries_the_draws():
    stream = endless_stream(failing(100, lambda draw: draw["count"]))
    with pytest.raises(ValueError, match="is NaN in draw") as caught:
        bw.run_nutpie(python_model(), stream, max_draws=CAP, **QUICK)
    assert caught.value.draws["posterior"]["count"].size >= stream.result().n_draws > 90


def test_an_error_of_the_model_is_raised():
    with pytest.raises(BaseException, match="function raised an error"):  # a Rust panic
        bw.run_nutpie(python_model(lambda chain: 1 / 0), bw.WaldStream("count = 0"), max_draws=CAP)


def test_a_wrong_name_is_refused_in_tuning_and_the_sampler_is_stopped():
    drawn = []
    options = QUICK | {"tune": CAP, "save_warmup": False}
    with pytest.raises(ValueError, match=r"did you mean 'theta\[Choate\]'"):
        bw.run_nutpie(
            python_model(drawn.append), bw.WaldStream("theta[Chaote] = 0"), max_draws=5, **options
        )
    count = len(drawn)
    time.sleep(0.1)
    assert len(drawn) == count < CAP


def test_bad_arguments_are_named():
    stream = bw.WaldStream("count = 0")
    with pytest.raises(TypeError, match="compiled first"):
        bw.run_nutpie(object(), stream, max_draws=5)
    with pytest.raises(TypeError, match="use max_draws"):
        bw.run_nutpie(python_model(), stream, max_draws=5, draws=5)
    stream.update({"count": 1})
    with pytest.raises(ValueError, match="already holds"):
        bw.run_nutpie(python_model(), stream, max_draws=5)


def test_divergences_densities_and_a_variables_likelihood_reach_the_stream():
    def density(x):
        mu, log_tau, theta = x[0], x[1], x[2:]
        precision = np.exp(-2 * np.clip(log_tau, -50, 50))
        pull, squares = (theta - mu) * precision, (theta - mu) @ (theta - mu) * precision
        lp = school_terms(theta).sum() - squares / 2 - 8 * log_tau - (mu / 5) ** 2 / 2
        head = [pull.sum() - mu / 25, squares - 8 - (log_tau - 1)]
        return lp - (log_tau - 1) ** 2 / 2, np.append(head, (EFFECTS - theta) / ERRORS**2 - pull)

    def expand(x):
        return {"mu": np.array(x[0]), "rest": x[1:].copy(), "log_lik": school_terms(x[2:])}

    names, shapes = ["mu", "rest", "log_lik"], [(), (9,), (8,)]
    model = from_pyfunc(
        10, lambda: density, lambda *_: expand, [np.dtype(float)] * 3, shapes, names
    )
    stream, twin = (endless_stream("mu = 0", log_likelihood="log_lik") for _ in range(2))
    result, data = bw.run_nutpie(model, stream, max_draws=200, target_accept=0.5, **QUICK)
    stats = {"lp": data["sample_stats"]["logp"], "diverging": data["sample_stats"]["diverging"]}
    assert_divergences_reported(result, stats["diverging"].values)
    assert_holds_whole_draws(stream, twin, data["posterior"].data_vars, stats)


def test_the_models_own_likelihood_is_refused_before_sampling():
    stream = bw.WaldStream("count = 0", log_likelihood=True)
    with pytest.raises(ValueError, match='log_likelihood="log_lik"'):
        bw.run_nutpie(python_model(pytest.fail), stream, max_draws=5)


def test_max_seconds_is_a_cap_after_tuning_and_in_it():
    stream, options = endless_stream("count = 0"), QUICK | {"tune": CAP}
    result, data = bw.run_nutpie(python_model(), stream, max_draws=9, max_seconds=0.1, **options)
    assert_out_of_time(result)
    assert data is None
    with clock_jumping_once(lambda: len(stream.history)):
        result, data = bw.run_nutpie(
            python_model(), stream, max_draws=CAP, max_seconds=HOUR, **QUICK
        )
    assert_out_of_time(result)
    assert_tests_exactly(result, data["posterior"]["count"].values)


def test_a_cap_without_room_is_refused_where_nutpie_would_abort():
    with pytest.raises(
        ValueError, match=r"nutpie reserves room.*lower max_draws: [\d,]+ would fit"
    ):
        bw.run_nutpie(python_model(pytest.fail), bw.WaldStream("count = 0"), max_draws=10**15)
