"""What version 0.1.0 pickled still loads. The fixture was written by that version."""

import dataclasses
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bwald_stream as bw
import oracles

FIXTURES = Path(__file__).parents[1] / "fixtures"
DRAWS = np.arange(200)[:, None] ** 2 * np.sqrt([2, 3, 5, 7]) % 1  # the fixture has the first 100
CONTRASTS = {
    "text": DRAWS[:, :2] - DRAWS[:, 2:],  # paired by position, although the labels disagree
    "point": DRAWS[:, 1:2] - 0.5,
    "linear": DRAWS[:, :1] - DRAWS[:, 1:2],
    "function": DRAWS.sum(axis=1, keepdims=True) - 2,
}


@pytest.fixture
def old():
    pytest.importorskip("numpy", "2", reason="its arrays were pickled by NumPy 2")
    return pickle.loads((FIXTURES / "format1.pickle").read_bytes())


def test_a_group_goes_on_with_the_meaning_of_its_sums(old):
    group = pickle.loads(pickle.dumps(old["group"]))
    group.extend(DRAWS[100:])
    for label, result in group.result().items():
        assert result.statistic == pytest.approx(oracles.statistic(CONTRASTS[label]), rel=1e-9)


def test_results_rules_and_problems(old):
    result = old["result"]
    assert result.to_dict()["statistic"] == pytest.approx(
        oracles.statistic(CONTRASTS["text"][:100])
    )
    assert "a = b" in str(result)
    assert old["rule"] == old["group"]["text"].stop == bw.Tolerance(0.1) | bw.Decision(0.05)
    assert not old["problem"].blocks_stop


def test_a_result_made_of_the_first_fields_alone_prints(old):
    fields = dataclasses.fields(bw.WaldResult)
    required = [f.name for f in fields if f.default is dataclasses.MISSING]
    made = bw.WaldResult(*(getattr(old["group"]["point"].result(), name) for name in required))
    for text in (str(made), made._repr_html_(), made.to_markdown(), made.to_latex()):
        assert "reject" in text


@pytest.mark.parametrize(
    ("label", "old_statistic", "old_nse"),
    [
        ("point", 1.0058006277621465, 0.02217049322042084),
        ("linear", 1.0004214857796916, 0.01855874672330396),
        ("function", 1.0097768460998497, 0.02159244555615391),
    ],
)
def test_near_the_null_the_nse_has_gained_the_squared_bias(old, label, old_statistic, old_nse):
    result = old["group"][label].result()
    assert result.statistic == pytest.approx(old_statistic, rel=1e-12)
    # The bias is 1 / ESS + 2 W / ESS₂, and such unrelated draws have an ESS₂ of over half of them.
    bias = (result.nse**2 - old_nse**2) ** 0.5
    assert 0 < bias - 1 / result.ess < 2 * result.wald / (result.n_draws / 2)


def unpickled_afresh(data):
    """Return the name of the type that ``data`` gives in a process that has imported nothing."""
    script = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__name__)"
    run = subprocess.run(
        [sys.executable, "-c", script], input=data, stdout=subprocess.PIPE, check=True
    )
    return run.stdout.decode().strip()


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.pickle")), ids=lambda path: path.stem)
def test_a_released_pickle_needs_no_import_first(path):
    pytest.importorskip("numpy", "2", reason="its arrays were pickled by NumPy 2")
    data = path.read_bytes()
    assert unpickled_afresh(data) == type(pickle.loads(data)).__name__


def test_the_first_import_may_be_of_a_module_whose_parents_are_gone_too():
    call = b"cbwald_stream._core.inference.problems\nProblem\n(Vdrift\nVwhy\ntR."
    assert unpickled_afresh(call) == "Problem"
