"""`watch` against a running CmdStan program: the one in the ``prophet`` wheel.

Install it with ``pip install --no-deps prophet``. The package itself is never imported.
"""

import importlib.util
import json
from pathlib import Path

import numpy as np
import pytest

from chain_files import assert_used, run, strict_json

WARM_UP = 150


@pytest.fixture
def model(tmp_path, monkeypatch, rng):
    """Return the command, less its method, for a regression on two predictors."""
    prophet = importlib.util.find_spec("prophet")
    if prophet is None:
        pytest.skip("prophet, which ships a CmdStan program, is not installed")
    monkeypatch.chdir(tmp_path)
    count = 30
    predictors = rng.normal(size=(count, 2))
    outcome = 0.1 * predictors[:, 0] + rng.normal(0, 0.3, count)
    data = {"T": count, "K": 2, "S": 1, "t_change": [0.5], "tau": 0.05, "trend_indicator": 2}
    data |= {"t": np.linspace(0, 1, count).tolist(), "cap": [0] * count, "y": outcome.tolist()}
    data |= {"X": predictors.tolist(), "sigmas": [1, 1], "s_a": [1, 1], "s_m": [0, 0]}
    Path("data.json").write_text(json.dumps(data))
    program = Path(prophet.origin).parent / "stan_model" / "prophet_model.bin"
    return [program, "data", "file=data.json", "random", "seed=1"]


def watch(capture, files, tolerance, *command):
    options = ["--null", "beta[1] = 0", "--tolerance", tolerance, "--json"]
    return run(capture, "watch", *files, *options, "--", *command)


def sample(draws, *words):
    return ["sample", f"num_samples={draws}", f"num_warmup={WARM_UP}", "save_warmup=true", *words]


def draws_in(name):
    whole_lines = Path(name).read_text().split("\n")[:-1]
    header, *rows = (line.split(",") for line in whole_lines if not line.startswith("#"))
    return np.array([float(row[header.index("beta.1")]) for row in rows[WARM_UP:]])


def test_a_long_run_is_stopped(model, capfd):
    status, out, _ = watch(capfd, ["output.csv"], 0.2, *model, *sample(1_000_000))
    result = strict_json(out)
    assert (status, result["done"]) == (0, True)
    assert result["nse"] < 0.2
    assert_used(result, draws_in("output.csv")[: result["n_draws"]])
    assert "Elapsed Time" not in Path("output.csv").read_text()


def test_a_long_run_is_stopped_once_it_has_converged(model, capfd):
    command = *model, *sample(1_000_000)
    status, out, _ = run(capfd, "watch", "output.csv", "--ess", 200, "--json", "--", *command)
    result = strict_json(out)
    assert (status, result["done"]) == (0, True)
    assert result["ess"] > 200
    beta = result["estimates"][result["labels"].index("beta.1")]
    assert beta["mean"] == pytest.approx(draws_in("output.csv")[: result["n_draws"]].mean())
    assert not [label for label in result["labels"] if label.endswith("__")]


@pytest.mark.parametrize("words", [(), ("adapt", "engaged=false")], ids=["adapted", "unadapted"])
def test_a_short_run_of_two_chains_ends_first(model, capfd, words):
    files = ["output_1.csv", "output_2.csv"]
    status, out, _ = watch(capfd, files, 1e-6, *model, *sample(200, "num_chains=2", *words))
    assert (status, strict_json(out)["n_draws"]) == (3, 400)
    assert_used(strict_json(out), np.concatenate([draws_in(name) for name in files]))


@pytest.mark.parametrize("method", ["optimize", "variational", "pathfinder"])
def test_other_methods_are_refused(model, capfd, method):
    status, out, err = watch(capfd, ["output.csv"], 0.2, *model, method)
    assert (status, out) == (2, "")
    assert "not MCMC" in err
