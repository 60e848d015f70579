"""The robust statistic's Monte Carlo error and bias, against repeated runs with a known answer."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bwald_stream as bw
import models
import robustness
import synthetic
from bwald_stream._stream.cache import Depth
from feeding import generators
from robust_oracles import robust_wald


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "steps"), [(synthetic.autoregression(0.8), 2_500), (robustness.ensemble, 900)]
)
def test_the_nse_has_the_size_of_the_error_on_a_sticky_chain(rng, process, steps):
    model = models.heteroskedastic(rng, rows=30)
    cell = robustness.Cell("sticky", process, steps, "", model, 2, 9.0)
    results = [cell.run(rng) for rng in generators(30)]
    scores = [(result.wald - cell.wald) / result.nse for result in results]
    # The root mean square of 30 normals has an error of 0.13.
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=3 * 0.13)


@pytest.mark.slow
@pytest.mark.parametrize(("m", "parameters"), [(8, 8), (1, 60)])
def test_the_stated_bias_is_the_real_one(rng, m, parameters):
    """Many restrictions raise W, and many untested parameters lower it."""
    y = rng.normal(size=(100, parameters))
    y -= y.mean(axis=0)
    truth = 100 * np.ones(m) @ np.linalg.solve(np.atleast_2d(np.cov(y[:, :m].T)), np.ones(m))
    null = ", ".join(f"x[{place}] = -1" for place in range(m))

    def draw():
        return rng.normal(size=(1_000, parameters)) / 10

    errors = [robust_wald((x := draw())[:, :m] + 1, x @ y.T) - truth for _ in range(400)]
    stated = []
    for _ in range(5):
        stream = bw.WaldStream(null, log_likelihood=True, robust=True, watch="tested")
        stream.extend(x := draw(), stats={"log_likelihood": x @ y.T})
        analysis = stream._state.diagnose(Depth.MOMENTS).analysis
        stated.append((analysis.error.upward_bias - analysis.error.downward_bias) / analysis.wald)
    # The bias is stated for the contrast with the least ESS, up to 40% below the true one.
    real, error = np.mean(errors) / truth, np.std(errors) / 400**0.5 / truth
    assert abs(real) > 5 * error
    assert -3 * error < np.mean(stated) - real < 0.4 * abs(real) + 3 * error


def test_chains_that_differ_in_their_slopes_set_a_floor_for_the_nse(rng):
    """The tested parameter agrees, as it may where each chain is in its own mode of another."""
    chains, y = 8, rng.normal(size=(1, 60))
    stream = bw.WaldStream("x = -2", log_likelihood=True, robust=True)
    walds = []
    for chain, scale in enumerate(np.linspace(0.9, 1.1, chains)):
        x = rng.normal(size=(4_000, 1))
        stream.extend(x, chain=chain, stats={"log_likelihood": scale * x @ y / 8})
        walds.append(robust_wald(x + 2, scale * x @ y / 8))
    lower_limit = np.var(walds) / stats.chi2.ppf(0.9, chains - 1)
    assert stream.result().nse == pytest.approx(lower_limit**0.5, rel=0.05)


@pytest.mark.slow
def test_the_example_agrees_with_statsmodels(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "robust.py"))
    rows = re.findall(
        r"^(\w[a-z ]+?) +([\d.]+) ± ([\d.]+) +([\d.]+) +(.*)", capsys.readouterr().out, re.M
    )
    assert [(row[0], row[-1]) for row in rows] == [
        ("plain", "misspecified"),
        ("robust", ""),
        ("by firm", "few-clusters"),
        ("plain", "misspecified"),
        ("robust", ""),
    ]
    walds, nses, classical = np.array([row[1:4] for row in rows], dtype=float).T
    assert classical[:3] == pytest.approx([10.24, 2.513, 0.822], abs=0.005)
    # statsmodels corrects for the 3 coefficients of 220 observations, and the sandwich does not.
    assert (np.abs(walds - classical) < 3.5 * nses + 0.01 * classical).all()


@pytest.mark.parametrize("wald", [2.0, 7.0])
def test_both_rules_stop_with_the_robust_answer(rng, wald):
    model = models.clustered(rng, groups=10)
    cell = robustness.Cell("independent", synthetic.autoregression(0.0), 0, "", model, 1, wald)
    close, decided = cell.run(rng, bw.Tolerance(relative=0.05)), cell.run(rng, bw.Decision())
    assert abs(close.wald - wald) < 3.5 * close.nse < 3.5 * 0.05 * close.statistic
    assert decided.reject == (wald > 3.84)


def test_the_nse_covers_the_bias_that_many_untested_parameters_cause(rng):
    y = rng.normal(size=(100, 200))
    y -= y.mean(axis=0)
    truth, scores = 100 / y[:, 0].var(ddof=1), []
    for _ in range(12):
        x = rng.normal(size=(1_000, 200)) / 10
        stream = bw.WaldStream("x[0] = -1", log_likelihood=True, robust=True, watch="tested")
        stream.extend(x, stats={"log_likelihood": x @ y.T})
        scores.append((stream.result().wald - truth) / stream.result().nse)
    assert np.mean(scores) < -0.5, "the bias is too small to tell"
    # The root mean square of 12 normals has an error of 0.2, and less if a bias is most of it.
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=3 * 0.2)
