"""`summary`, and `watch --ess`, on files."""

import numpy as np
import pytest

import bwald_stream as bw
from chain_files import make_draws, run, stan_csv, strict_json, write


@pytest.fixture
def files(tmp_path):
    return [write(tmp_path / f"{seed}.csv", stan_csv(make_draws(800, seed))) for seed in range(2)]


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ([], {}),
        (["--parameters", "b, a - b", "--alpha", 0.2], {"parameters": "b, a - b", "alpha": 0.2}),
        (["--burn-in", "25%"], {"burn_in": 200}),
    ],
)
def test_summary_gives_what_the_function_does(files, capsys, words, options):
    status, out, _ = run(capsys, "summary", *files, "--json", *words)
    chains = [make_draws(800, seed) for seed in range(2)]
    expected = bw.summary(chains, names=["a", "b"], **options)
    assert (status, strict_json(out)) == (0, expected.to_dict())


def test_feed_files_fills_a_summary(files):
    result = bw.feed_files(files, bw.SummaryStream(stop=bw.Converged()))
    assert (result.labels, result.n_draws, result.done) == (("a", "b"), 1_600, True)


@pytest.mark.parametrize(
    ("words", "status", "shown"),
    [
        (["--ess", 300], 0, "ESS above 300 and R-hat below 1.01"),
        (["--ess", 5_000], 3, "waiting for"),
        (["--ess", 300, "--null", "a = 0"], 0, "for every parameter"),
        (["--ess", 300, "--null", "a = 0", "--tolerance", 1e-5], 3, "Bayesian Wald test"),
    ],
)
def test_watch_needs_no_null(files, capsys, words, status, shown):
    outcome = run(capsys, "watch", *files, "--quiet", *words)
    assert outcome[0] == status
    assert shown in outcome[1]


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["summary", "--null", "a = 0"], "--null"),
        (["summary", "--parameters", "c"], "--parameters has 'c'"),
        (["watch", "--tolerance", 0.1], "--null"),
        (["watch", "--ess", 0], "--ess"),
        (["watch", "--ess", 400, "--rhat", 1], "rhat"),
        (["watch", "--ess", 400, "--robust"], "--robust"),
        (["watch", "--ess", 400, "--null", "a = 0", "--parameters", "b"], "--parameters"),
    ],
)
def test_flags_that_do_not_fit_are_refused(files, capsys, words, named):
    status, out, err = run(capsys, words[0], *files, *words[1:])
    assert (status, out) == (2, "")
    assert named in err


def test_it_saves_a_plot(files, capsys, tmp_path):
    pytest.importorskip("matplotlib")
    assert run(capsys, "summary", *files, "--plot", tmp_path / "run.svg")[0] == 0
    assert "greatest R-hat" in (tmp_path / "run.svg").read_text()


def test_the_centred_eight_schools_have_not_converged(public_data, capsys):
    pytest.importorskip("h5py")
    _, out, _ = run(capsys, "summary", public_data / "netcdf/arviz_0x/centered_eight.nc", "--json")
    result = strict_json(out)
    assert {"divergences", "too-few-draws"} <= {problem["code"] for problem in result["problems"]}
    assert result["labels"][np.argmin([e["ess_bulk"] for e in result["estimates"]])] == "tau"
