"""The flags for reading and for checking a model, and messages that name them."""

import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bwald_stream as bw
from bwald_stream._cli.arguments import with_flags
from chain_files import NULL, assert_used, make_draws, rows, run, strict_json, write

DRAWS = make_draws(1000)
FIRMS = [f"firm {i // 2}" for i in range(40)]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def result(capsys, words, null=NULL):
    status, out, err = run(capsys, "test", *words.split(), "--null", null, "--json")
    assert (status, err) == (0, "")
    return strict_json(out)


def test_a_share_is_dropped_from_each_chain_and_patterns_are_expanded(capsys):
    write(Path("[a]1.csv"), "a,b\n" + rows(DRAWS[:100]))
    write(Path("[a]2.csv"), "a,b\n" + rows(DRAWS[100:]))
    found = result(capsys, "[a]*.csv --burn-in 29%")
    assert_used(found, np.vstack([DRAWS[29:100], DRAWS[361:]]))
    assert (found["n_discarded"], found["burn_in"]) == (290, 261)


def test_a_share_counts_steps_and_repeats(capsys, monkeypatch):
    np.save("steps.npy", DRAWS.reshape(100, 10, 2))
    found = result(capsys, "steps.npy --layout ensemble --burn-in 30%", "x = 0")
    assert_used(found, DRAWS[300:])
    text = "weight,a,b\n" + rows(DRAWS, "3,{a},{b}")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert_used(result(capsys, "- --burn-in 12.5%"), DRAWS.repeat(3, axis=0)[375:])


def test_the_chain_column_can_be_named(capsys):
    write(
        Path("all.csv"),
        "run,a,b\n" + rows(DRAWS[:500], "x,{a},{b}") + rows(DRAWS[500:], "y,{a},{b}"),
    )
    found = result(capsys, "all.csv --chain run --burn-in 100")
    assert_used(found, np.vstack([DRAWS[100:500], DRAWS[600:]]))


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("--alternative less", {"alternative": "less"}),
        ("--watch tested", {"watch": "tested"}),
        ("--watch b,ll[1]", {"watch": ["b", "ll[1]"]}),
        ("--log-likelihood ll --robust", {"log_likelihood": "ll", "robust": True}),
        (
            "--log-likelihood ll --log-likelihood ll --robust",
            {"log_likelihood": "ll", "robust": True},
        ),
        ("--log-likelihood --log-likelihood ll --robust", {"log_likelihood": "ll", "robust": True}),
        ("--log-likelihood ll --clusters firms.txt", {"log_likelihood": "ll", "clusters": FIRMS}),
        ("--log-likelihood ll --clusters data.csv:id", {"log_likelihood": "ll", "clusters": FIRMS}),
        ("--log-likelihood ll --clusters s.json:id", {"log_likelihood": "ll", "clusters": FIRMS}),
    ],
)
def test_options_reach_the_stream(capsys, words, options):
    terms = -0.5 * (np.linspace(-2, 2, 40) - DRAWS[:, :1]) ** 2
    names = ["a", "b", *(f"ll.{i + 1}" for i in range(40))]
    pd.DataFrame(np.hstack([DRAWS, terms]), columns=names).to_csv("fit.csv", index=False)
    write(Path("firms.txt"), "\n".join(FIRMS))
    write(Path("data.csv"), "Firms\ny;id\n" + "".join(f"1,5;{firm}\n" for firm in FIRMS))
    write(Path("s.json"), json.dumps({"N": 40, "id": FIRMS}))
    found = result(capsys, f"fit.csv {words}", "a = 0")
    assert found == bw.feed_files("fit.csv", bw.WaldStream("a = 0", **options)).to_dict()
    assert found != result(capsys, "fit.csv", "a = 0")


def test_the_log_likelihood_may_be_in_several_variables(capsys):
    terms = -0.5 * (np.linspace(-2, 2, 40) - DRAWS[:, :1]) ** 2
    values = np.hstack([DRAWS, terms])
    whole = [f"ll.{i + 1}" for i in range(40)]
    parts = [*(f"y.{i + 1}" for i in range(25)), *(f"x.{i + 1}" for i in range(15))]
    pd.DataFrame(values, columns=["a", "b", *whole]).to_csv("whole.csv", index=False)
    pd.DataFrame(values, columns=["a", "b", *parts]).to_csv("parts.csv", index=False)
    write(Path("firms.txt"), "\n".join(FIRMS))
    flags = "--clusters firms.txt --log-likelihood"
    expected = result(capsys, f"whole.csv {flags} ll", "a = 0")
    found = result(capsys, f"parts.csv {flags} y --log-likelihood x", "a = 0")
    assert found["clusters"] == 20
    assert found["statistic"] == pytest.approx(expected["statistic"], rel=1e-12)


@pytest.mark.parametrize("place", ["labels.txt", "labels.csv:firm"])
@pytest.mark.parametrize(
    ("labels", "has_note"),
    [
        ([f"1.{i + 1}" for i in range(20)], True),
        ([f"{i:0{width}}" for i in range(10) for width in (1, 2)], True),
        ([f"{2**60 + i}.0" for i in range(20)], False),
        ([f"{i}e400" for i in range(1, 21)], False),
        ([f"{i:.18e}" for i in range(20)], False),
    ],
)
def test_cluster_labels_are_text(capsys, place, labels, has_note):
    terms = -0.5 * (np.linspace(-2, 2, 40) - DRAWS[:, :1]) ** 2
    names = ["a", "b", *(f"ll.{i + 1}" for i in range(40))]
    pd.DataFrame(np.hstack([DRAWS, terms]), columns=names).to_csv("fit.csv", index=False)
    write(Path("labels.txt"), "\n".join(labels * 2))
    write(Path("labels.csv"), "y,firm\n" + "".join(f"1,{label}\n" for label in labels * 2))
    words = f"test fit.csv --null a=0 --json --log-likelihood ll --clusters {place}"
    _, out, err = run(capsys, *words.split())
    assert (strict_json(out)["clusters"], "different labels" in err) == (20, has_note)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("test fit.csv --burn-in 100%", "below 100%"),
        ("watch fit.csv --risk 0.1 --burn-in 30%", "a growing file"),
        ("test fit.csv --chain run", "no column 'run'"),
        ("test *.tsv", "*.tsv: No such file"),
        ("test fit.csv --nse paper --burn-in auto", "--nse paper needs a fixed --burn-in"),
        ("test fit.csv --robust", "needs --log-likelihood: with the name"),
        ("test fit.csv --burn-in 0.3", "a share written as 30%"),
        ("test fit.csv --log-likelihood", "as in --log-likelihood log_lik"),
        ("test fit.csv --alpha 2", "--alpha must be"),
        ("test steps.npy", "pass --layout ensemble"),
        ("test fit.csv --log-likelihood b --clusters fit.csv", "FILE:COLUMN"),
        ("test fit.csv --log-likelihood b --clusters fit.csv:firm", "a column 'firm'"),
    ],
)
def test_mistakes(capsys, words, cause):
    write(Path("fit.csv"), "a,b\n" + rows(DRAWS))
    np.save("steps.npy", DRAWS.reshape(100, 10, 2))
    status, _, err = run(capsys, *words.split(), "--null", "a = 0")
    assert status == 2
    assert cause in err


def test_problems_name_flags_and_leave_the_status_at_0(capsys):
    write(Path("fit.csv"), "a,b\n" + rows(DRAWS[:50] + 40) + rows(DRAWS))
    status, out, _ = run(capsys, "test", "fit.csv", "--null", NULL)
    assert status == 0
    assert "--burn-in auto" in " ".join(out.split())
    assert "burn_in" not in out


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ('use burn_in="auto", or a burn_in of 5', "use --burn-in auto, or a --burn-in of 5"),
        (
            "the walker's 'a' drifts; use nse='adaptive'",
            "the walker's 'a' drifts; use --nse adaptive",
        ),
        (
            "pass robust=True, or clusters=, or names=[...]",
            "pass --robust, or --clusters, or --names A,B,...",
        ),
        ("unknown name 'burn_in'", None),
        ("""the mean of 'x watch="all" y' drifts""", None),
        ("runs/burn_in.csv: alpha=0, lags = 2", None),
    ],
)
def test_arguments_become_flags_and_the_users_text_stays(python, command):
    assert with_flags(python) == (command or python)


def test_watch_reads_tables_by_the_same_rules(capsys):
    table = pd.DataFrame(DRAWS, columns=["a", "b"]).assign(run=np.arange(1000) % 2)
    table.assign(warmup=table.index < 100).to_csv("fit.csv", index=False)
    table.rename(columns={"run": "walker"}).to_csv("walkers.csv", index=False)
    words = ["--null", NULL, "--tolerance", "1e-9", "--timeout", "0.05", "--json", "--quiet"]
    status, out, _ = run(capsys, "watch", "fit.csv", "--chain", "run", "--burn-in", 10, *words)
    assert (status, strict_json(out)["burn_in"]) == (3, 60)
    assert_used(strict_json(out), DRAWS[120:])
    assert "cannot be watched" in run(capsys, "watch", "walkers.csv", *words)[2]


def test_without_a_name_the_log_likelihood_is_arvizs_group(public_data, capsys):
    path = public_data / "netcdf/arviz_0x/centered_eight.nc"
    expected = bw.feed_files(path, bw.WaldStream("mu = 0", log_likelihood=True, robust=True))
    _, out, _ = run(
        capsys, "test", path, "--null", "mu = 0", "--log-likelihood", "--robust", "--json"
    )
    assert strict_json(out) == expected.to_dict()
    assert (expected.clusters, "divergences" in out) == (8, True)


def test_a_file_that_never_appears_is_named_once(capsys):
    words = ["watch", "no.csv", "--null", NULL, "--risk", 0.1, "--timeout", 0.01, "--quiet"]
    assert run(capsys, *words)[2] == "bwald-stream: error: no.csv: the file never appeared\n"
