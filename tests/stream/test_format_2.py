"""The checkpoints and pickles of the release that wrote format 2 open whole, and go on.

That release wrote ``fixtures/format2-*`` from the first `SAVED` steps of each run below.
``format2-expected.json`` has what it gave then, and after the remaining steps.
"""

import copy
import functools
import json
import pickle
from pathlib import Path

import emcee
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bwald_stream as bw
import oracles
import robust_oracles

FIXTURES = Path(__file__).parents[1] / "fixtures"
SAVED, STEPS = 120, 500
NAMES = ["a", "b", "c"]
X = np.random.RandomState(0).normal([2, 1, 0], 1, (STEPS, 4, 3))  # NumPy has frozen this generator
A, B, C = np.moveaxis(X, 2, 0)
Y = np.random.RandomState(1).normal(2, 1, 24)
FIRMS = np.arange(24) // 2
MEANS = Y.mean() + C[:, :1] / 24**0.5
TERMS = -((Y - MEANS) ** 2) / 2
NORM = bw.Hypothesis.function(np.linalg.norm, 2)
WORDING = {"hypothesis", "stop_reason", "watched", "control_variates", "draws_needed"}


def log_prob(x):
    return -((x - 2) ** 2).sum(axis=-1) / 2


def plain(stream, steps):
    for draw in X[steps, 0]:
        stream.update(draw)


def ensemble(stream, steps):
    stream.extend_ensemble(X[steps])


def chains(stream, steps):
    for place, name in enumerate([0, 7, "third"]):
        stream.extend(X[steps, place], name, stats={"diverging": C[steps, place] > 2.5})


def robust(stream, steps):
    stream.extend(MEANS[steps], stats={"log_likelihood": TERMS[steps]})


def labelled(stream, steps):
    xr = pytest.importorskip("xarray")
    variables = {"theta": (("draw", "school"), X[steps, 0]), "tau": ("draw", A[steps, 1])}
    stream.extend(xr.Dataset(variables, {"school": ["Choate", "St. Paul's", "Andover"]}))


def table(stream, steps):
    columns = {"draw": np.arange(STEPS), "lp__": -(C[:, 1] ** 2), "b.1": A[:, 0], "b.2": B[:, 0]}
    stream.extend(pd.DataFrame(columns | {"log income": C[:, 0]})[steps])


def probed(stream, steps):
    """Go on from a run of `run_emcee`, which probed the density."""
    stream.extend_ensemble(X[steps, :, :1], stats={"lp": log_prob(X[steps, :, :1])})


# Each run's way of feeding, and the contrasts that it has used by the end.
RUNS = {
    "plain": (plain, np.c_[A[10:, 0] - B[10:, 0], np.exp(C[10:, 0]) - 1]),
    "ensemble": (ensemble, (A - 1).ravel()),
    "chains": (chains, (A - 2 * B)[:, :3].ravel()),
    "paper": (plain, X[:, 0, :2]),
    "newey-west": (ensemble, B.ravel()),
    "function": (plain, np.linalg.norm(X[:, 0], axis=1) - 2),
    "labelled": (labelled, A[:, 0] - C[:, 0]),
    "table": (table, X[:, 0, :2]),
    "empty": (plain, A[:, 0]),
    "robust": (robust, None),
    "probed": (probed, None),
}
GROUP = {"first": A[:, 0], 2: B[:, 0] - C[:, 0], "norm": RUNS["function"][1]}


@functools.cache
def expected():
    return json.loads((FIXTURES / "format2-expected.json").read_text("utf-8"))


def unpickled(name):
    pytest.importorskip("numpy", "2", reason="its arrays were pickled by NumPy 2")
    return pickle.loads((FIXTURES / f"format2-{name}.pickle").read_bytes())


def opened(name, kind):
    if kind == "pickle":
        return unpickled(name)
    path = FIXTURES / f"format2-{name}.bwald"
    if name == "group":
        return bw.WaldGroup.load(path, hypothesis={"norm": NORM})
    return bw.WaldStream.load(path, hypothesis=NORM if name == "function" else None)


def numbers(stream):
    """Return all that a stream reports, but for its wording."""
    found = stream.result().to_dict()
    return {key: value for key, value in found.items() if key not in WORDING} | {
        "problems": [problem["code"] for problem in found["problems"]],
        "names": stream.names and list(stream.names),
        "stop": repr(stream.stop),
        "checked_at": stream.history.draws.tolist(),
    }


def assert_holds(found, old, where=""):
    """Compare nested values. Later releases may add keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(found[key], value, f"{where}/{key}")
    elif isinstance(old, list):
        assert len(found) == len(old), where
        for one, other in zip(found, old, strict=True):
            assert_holds(one, other, where)
    else:
        assert found == (pytest.approx(old, rel=1e-7) if isinstance(old, float) else old), where


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "bwald") for name in RUNS]
    + [(name, "pickle") for name in RUNS if name not in ("probed", "newey-west")],  # to save room
)
def test_a_stream_opens_and_goes_on(name, kind, tmp_path):
    (feed, contrasts), stream = RUNS[name], opened(name, kind)
    assert_holds(numbers(stream), expected()[name]["saved"])
    stream.save(tmp_path / "again")
    again = bw.WaldStream.load(tmp_path / "again", hypothesis=NORM if name == "function" else None)
    for each in (stream, again):
        feed(each, np.s_[0 if name == "empty" else SAVED :])
        resumed = copy.deepcopy(expected()[name]["resumed"])
        if name == "probed":  # whose sample is thinned by now, while every draw is counted
            del resumed["estimates"][0]["above"]
        assert_holds(numbers(each), resumed)
    result = stream.result()
    if name == "robust":
        assert result.wald == pytest.approx(robust_oracles.robust_wald(MEANS - 2, TERMS, FIRMS))
    elif name == "probed":
        assert (
            abs(result.wald - 4) < 4 * result.nse < 0.2
        )  # without the reference the NSE is over 0.1
    else:
        assert result.statistic == pytest.approx(oracles.statistic(contrasts), rel=1e-9)
    if name == "paper":
        assert result.nse == pytest.approx(oracles.paper_nse(contrasts, lags=5), rel=1e-8)


def test_fresh_points_take_over_from_a_probed_normal():
    stream = bw.WaldStream.load(FIXTURES / "format2-probed.bwald")
    probed(stream, slice(SAVED, None))
    sampler = emcee.EnsembleSampler(4, 1, log_prob, vectorize=True)
    start = emcee.State(X[-1, :, :1], random_state=np.random.RandomState(0).get_state())
    result = bw.run_emcee(sampler, start, stream, max_steps=200)
    assert "more evaluations" in result.control_variates
    assert abs(result.wald - 4) < 4 * result.nse < 0.2


@pytest.mark.parametrize("kind", ["bwald", "pickle"])
def test_a_group_opens_and_goes_on(kind):
    group = opened("group", kind)
    assert list(group) == list(GROUP)
    assert_holds(list(map(numbers, group.values())), expected()["group"]["saved"])
    plain(group, np.s_[SAVED:])
    assert_holds(list(map(numbers, group.values())), expected()["group"]["resumed"])
    for label, result in group.result().items():
        assert result.statistic == pytest.approx(oracles.statistic(GROUP[label]), rel=1e-9)


def test_results_keep_every_field_and_still_print():
    old = unpickled("values")
    for name, result in old["results"].items():
        assert isinstance(result, bw.WaldResult)
        assert_holds(result.to_dict(), expected()["results"][name])
    assert isinstance(old["group"], bw.WaldGroupResult)
    assert_holds([r.to_dict() for r in old["group"].values()], expected()["group"]["results"])
    for result in (old["results"]["chains"], old["results"]["robust"], old["group"]):
        for text in (str(result), result._repr_html_(), result.to_markdown(), result.to_latex()):
            assert "reject" in text
    wald = [oracles.statistic(contrasts[:SAVED]) - 1 for contrasts in GROUP.values()]
    assert list(old["group"].to_frame()["pvalue"]) == pytest.approx(stats.chi2.sf(wald, 1))


def test_a_result_keeps_the_sample_that_it_plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = unpickled("values")["results"]["plain"].plot()
    assert len(figure.axes) == 3  # a histogram for each restriction, and their joint draws
    pyplot.close(figure)


def test_estimates_problems_and_rules():
    old = unpickled("values")
    assert old["estimate"] == bw.Estimate("a", 1.0, 2.0, 0.1, -3.0, 5.0, 0.7, 0.0, robust_sd=2.5)
    assert old["estimate"] != bw.Estimate("a", 1.0, 2.0, 0.1, -3.0, 5.0, 0.7, 0.0, 2.5, pvalue=0.6)
    assert old["problems"] == [bw.Problem("drift", "d"), bw.Problem("drift", "a", is_advice=True)]
    assert [problem.blocks_stop for problem in old["problems"]] == [True, False]
    absolute, relative, decision = bw.Tolerance(0.1), bw.Tolerance(relative=0.2), bw.Decision(0.05)
    rules = [absolute, relative, decision, (absolute | decision) & relative]
    assert old["rules"] == rules
    met = [bw.wald_test(A.T[:2, :, None], "x = 0.5", stop=rule).done for rule in old["rules"]]
    assert met == [False, True, True, True]


@pytest.mark.parametrize(
    ("name", "contrasts"),
    [
        ("point", X[:, 0] - [1, 2, 3]),
        ("point by position", B[:, 0] - 1),
        ("point by slice", X[:, 0, 1:]),
        ("point by name", C[:, 0] - 1),
        ("linear", np.c_[A[:, 0] - B[:, 0] - 1, C[:, 0]]),
        ("linear by name", C[:, 0] - 2 * A[:, 0]),
        ("function", RUNS["function"][1]),
        ("vectorized", X[:, 0] ** 2 - 1),
    ],
)
def test_hypotheses(name, contrasts):
    result = bw.wald_test(X[:, 0], unpickled("values")["hypotheses"][name], names=NAMES)
    assert result.statistic == pytest.approx(oracles.statistic(contrasts), rel=1e-9)
