"""Each study in its quick mode, as a user would run it."""

import json
import math
import re
import subprocess
import sys

import leverage
import leverage_nse
import leverage_power
import normal_mean
import probit
import pytest
import regression


def estimate(output, name):
    value, nse = re.search(rf"^ *{name} +(\S+) ± (\S+) +[\d.]+$", output, re.MULTILINE).groups()
    return float(value), float(nse)


def assert_agrees_with_nuts(result, statistic, error):
    """Compare with an independent NUTS run of 5,000 draws, with the paper's priors."""
    assert result["done"]
    assert abs(result["statistic"] - statistic) < 4 * math.hypot(result["nse"], error)


def test_normal_mean(capsys):
    normal_mean.main(["--quick"])
    pairs = re.findall(r"(\S+) +(\S+) ± (\S+)", capsys.readouterr().out)
    assert len(pairs) == 8 + 5
    for exact, streamed, nse in pairs:
        assert abs(float(exact) - float(streamed)) < 4 * float(nse) + 0.01


@pytest.mark.slow
def test_regression(capsys):
    regression.main(["--quick"])
    output = capsys.readouterr().out
    assert len(re.findall(r"^ *\d+ +b[34]", output, re.MULTILINE)) == 3 * 4 * 4
    assert re.search(r"150 +b4 = 0 +0.5( +100.0){3}", output)


@pytest.mark.slow
def test_leverage_prints_only_json_and_agrees_with_nuts_on_the_sp500(tmp_path):
    pytest.importorskip("arch")
    command = [sys.executable, leverage.__file__, "--quick", "--json"]
    result = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert_agrees_with_nuts(result, 190, 5)
    assert result["reject"]


@pytest.mark.slow
def test_leverage_agrees_with_nuts_on_the_pound(public_data, capsys):
    leverage.main(["--json", "--returns", str(public_data / "pound_dollar.csv")])
    result = json.loads(capsys.readouterr().out)
    assert_agrees_with_nuts(result, 1.05, 0.01)
    assert not result["reject"]


@pytest.mark.slow
def test_all_three_statistics_find_leverage_in_the_sp500(capsys):
    pytest.importorskip("arch")
    leverage.main(["--quick"])
    output = capsys.readouterr().out
    assert estimate(output, "T")[0] > 4.84
    assert estimate(output, "Li-Liu-Yu")[0] > 3.84
    assert estimate(output, "log Bayes factor")[0] > 5


def test_leverage_fails_when_t_does_not_settle(monkeypatch, capsys):
    pytest.importorskip("arch")
    monkeypatch.setattr(leverage, "MAX_DRAWS", 50)
    with pytest.raises(SystemExit, match="not settled after 50 draws"):
        leverage.main(["--json"])
    assert not json.loads(capsys.readouterr().out)["done"]


@pytest.mark.slow
def test_fixed_lags_understate_the_error_of_a_slow_sampler(capsys):
    pytest.importorskip("arch")
    leverage_nse.main(["--quick"])
    slow = capsys.readouterr().out.partition("times slower")[2]
    paper, newey_west, adaptive = map(float, re.findall(r"(\S+) \(", slow))
    assert max(paper, newey_west) < adaptive


@pytest.mark.slow
def test_leverage_power(capsys):
    leverage_power.main(["--quick", "--rho", "0", "-0.9"])
    output = capsys.readouterr().out
    assert re.search(r"1000 +0 .* 7\.8%", output)
    assert re.search(r"1000 +-0\.9 +100\.0%", output)


@pytest.mark.slow
def test_probit(capsys):
    probit.main(["--quick"])
    output = capsys.readouterr().out
    assert "simulated" in output
    rows = re.findall(r"^ *\w+ +(-?\d\.\d+) +(-?\d\.\d+) +(\d\.\d+)$", output, re.MULTILINE)
    assert len(rows) == 34
    assert all(abs(float(mean) - float(true)) < 4.2 * float(sd) for true, mean, sd in rows)
    assert all(estimate(output, name)[1] > 0 for name in ("T", "Li-Liu-Yu", "log Bayes factor"))


@pytest.mark.parametrize(
    ("study", "arguments", "cause"),
    [
        (leverage_power, ["--rho", "1"], "between -1 and 1"),
        (leverage_power, ["--days", "5"], "at least 50"),
        (leverage_nse, ["--runs", "1"], "at least 2"),
        (regression, ["--replications", "0"], "at least 1"),
        (probit, ["--seed", "x"], "invalid integer"),
    ],
)
def test_bad_options_are_named(capsys, study, arguments, cause):
    with pytest.raises(SystemExit):
        study.main(arguments)
    assert cause in capsys.readouterr().err
