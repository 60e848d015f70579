"""Checkpoints of format 3 open whole, and go on. These have what format 2 lacks.

``fixtures/format3-*`` were saved after the first `SAVED` steps of each run below, and
``format3-expected.json`` has what they gave then.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import bwald_stream as bw
from bwald_stream._draws.chunk import Chunk

FIXTURES = Path(__file__).parents[1] / "fixtures"
SAVED, STEPS = 1_000, 1_200
X = np.random.RandomState(0).normal(2, 1, (STEPS, 2))  # NumPy has frozen this generator
EFFECTS = np.random.RandomState(1).normal(size=(STEPS, 6))


def log_density(x):
    return -((x - 2) ** 2).sum() / 2


def plain(stream, steps):
    stream.extend(X[steps])


def with_gradients(stream, steps):
    own = {"unconstrained_draw": X[steps], "gradient": 2 - X[steps]}
    stream._feed_chunk(Chunk(np.exp(X[steps] / 9), stats=own, has_exact_gradient=True))


def with_effects(stream, steps):
    terms = -((np.arange(6) - X[steps, :1] - EFFECTS[steps]) ** 2) / 2
    stream.extend({"mu": X[steps, 0], "terms": terms, "effects": -(EFFECTS[steps] ** 2) / 2})


CLUSTERED = {"log_likelihood": "terms", "clusters": list("abcdef"), "random_effects": "effects"}
RUNS = {
    "summary": (lambda: bw.SummaryStream(stop=bw.Converged(2_000)), plain),
    "converged": (lambda: bw.WaldStream("x[0] = 0", stop=bw.Converged(2_000)), plain),
    "bridge": (
        lambda: bw.WaldStream("x[0] = 0", control_variates=True, log_density=log_density),
        plain,
    ),
    "gradient": (lambda: bw.WaldStream("x[0] = 1", control_variates=True), with_gradients),
    "effects": (lambda: bw.WaldStream("mu = 0", burn_in=880, **CLUSTERED), with_effects),
}


def numbers(stream):
    result = stream.result()
    if isinstance(stream, bw.SummaryStream):
        return [getattr(e, name) for e in result.estimates for name in ("mean", "sd", "ess_tail")]
    return [result.statistic, result.nse, result.tail_pvalue]


@pytest.mark.parametrize("name", RUNS)
def test_a_stream_opens_and_goes_on(name):
    make, feed = RUNS[name]
    unbroken, options = make(), {"log_density": log_density} if name == "bridge" else {}
    loaded = type(unbroken).load(FIXTURES / f"format3-{name}.bwald", **options)
    expected = json.loads((FIXTURES / "format3-expected.json").read_text("utf-8"))
    assert numbers(loaded) == pytest.approx(expected[name], rel=1e-6)
    feed(unbroken, np.s_[:SAVED])
    for stream in loaded, unbroken:
        feed(stream, np.s_[SAVED:])
    if name == "bridge":  # its points are seeded by the last bits of the proposal
        assert abs(loaded.result().wald - 4) < 3.3 * loaded.result().nse < 0.5
    else:
        assert numbers(loaded) == pytest.approx(numbers(unbroken), rel=1e-6)
