import dataclasses
import json
import os
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import linalg

import bwald_stream as bw
from feeding import fed, result_of

HOSTILE = "<b>[red]$x$\x1b[2J"


@pytest.fixture
def result(rng):
    draws = rng.normal([3, 0], size=(20_100, 2))
    return result_of(
        draws, "age = educ = 0", names=["age", "educ"], burn_in=100, stop=bw.Decision()
    )


def sections(result):
    """Return the lines between each two rules."""
    return [part.splitlines() for part in re.split(r"^-+$\n?", str(result), flags=re.M)[1:-1]]


def rows_of(result):
    text = re.sub(r"\n +", " ", "\n".join(sections(result)[0]))
    return dict(re.split(r"  +", line, maxsplit=1) for line in text.splitlines())


def test_the_table_has_what_a_paper_needs(result):
    rows = {line[:16].strip(): line[16:] for line in sections(result)[0]}
    shown = [float(number) for number in rows.pop("T ± NSE").split("±")]
    assert shown == pytest.approx([result.statistic, result.nse], abs=result.nse / 20)
    assert float(rows.pop("W = T - df")) == pytest.approx(shown[0] - 2)
    low, high = result.pvalue_range
    assert rows == {
        "hypothesis": "age = educ = 0",
        "df": "2",
        "p-value": f"{result.pvalue:.3f} (the NSE allows {low // 1e-3 / 1e3:.3f} to "
        f"{-(-high // 1e-3) / 1e3:.3f})",
        "critical value": "7.991 for T, 5.991 for W",
        "verdict": "reject at the 5% level",
        "draws": "20,000, after a burn-in of 100",
        "ESS": f"{result.ess:,.0f}",
        "stopped": "verdict settled, at a risk of 1%",
        "watched": "the tested quantities",
        "problems": "none",
    }


@pytest.mark.parametrize(
    ("value", "low", "high", "expected"),
    [
        (0.01264, 0.00995, 0.0159, "0.013 (the NSE allows 0.009 to 0.016)"),
        (0.01264, 0.01241, 0.01287, "0.0126 (the NSE allows 0.0124 to 0.0129)"),
        (0.31234567, 0.31234566, 0.31234568, "0.312 (the NSE allows 0.312 to 0.313)"),
        (0.43, 0.21, 0.77, "0.4 (the NSE allows 0.2 to 0.8)"),
        (0.97, 0.92, 1.0, "0.97 (the NSE allows 0.92 to 1.00)"),
        (0.0097, 0.0004, 0.3, "0.01 (the NSE allows 0.0004 to 0.3)"),
        (3.3e-20, 1.7e-21, 8.1e-19, "3e-20 (the NSE allows 1e-21 to 9e-19)"),
        (2.46e-7, 2.21e-7, 2.72e-7, "2.5e-7 (the NSE allows 2.2e-7 to 2.8e-7)"),
        (0.0, 0.0, 3.1e-290, "< 1e-300 (the NSE allows up to 4e-290)"),
        (0.0, 0.0, 0.0, "< 1e-300"),
    ],
)
def test_the_p_value_has_the_digits_that_its_range_supports(result, value, low, high, expected):
    changed = dataclasses.replace(result, pvalue=value, pvalue_range=(low, high))
    assert rows_of(changed)["p-value"] == expected


@pytest.mark.parametrize(("null", "sd"), [(2, 0.01), (0, 1), (-3e9, 5e6), (1e-12, 3e-14), (7e5, 2)])
def test_the_estimate_is_printed_on_its_own_scale(rng, null, sd):
    draws = rng.normal(null - 0.8 * sd, sd, size=1_000)
    heading, line = sections(result_of(draws, f"m = {null}", names=["m"]))[1]
    assert heading.split() == "quantity null mean sd MCSE 95% interval P(> null)".split()  # noqa: SIM905
    label, *numbers, above = line.replace(" to ", " ").split()
    expected = [
        null,
        draws.mean(),
        draws.std(),
        sd / 1_000**0.5,
        *np.quantile(draws, [0.025, 0.975]),
    ]
    assert label == "m"
    assert list(map(float, numbers)) == pytest.approx(expected, abs=sd / 20, rel=0)
    assert above == f"{np.mean(draws > null):.2f}"


def test_a_long_hypothesis_shows_the_rows_that_add_most(rng):
    draws = rng.normal(size=(3_000, 20)) * np.geomspace(1e-3, 1e3, 20)
    draws[:, 11] = draws[:, 11] / 30 + draws[:, 10] * 2  # each adds little once the other is known
    draws += draws.std(axis=0) * np.select([np.isin(range(20), [10, 11])], [9], rng.normal(size=20))
    whitened = linalg.solve(linalg.sqrtm(np.corrcoef(draws.T)), draws.mean(0) / draws.std(0))
    order = np.argsort(-(whitened**2))[:8]
    result = result_of(draws)
    _, *lines, note = sections(result)[1]
    assert [line.split()[0] for line in lines] == [f"x[{place}]" for place in order]
    assert set(order[:2]) == {10, 11}
    assert (
        f"8 of 20 that add most to T ({sum(whitened[order] ** 2) / result.wald:.0%} of W)" in note
    )


def test_a_long_hypothesis_without_a_statistic_shows_its_first_rows(rng):
    _, *lines = sections(result_of(rng.normal(size=(5, 20))))[1]
    assert [line.split()[0] for line in lines[:8]] == [f"x[{place}]" for place in range(8)]
    assert lines[8].startswith("The first 8 of 20")


def test_an_ensemble_is_counted_in_steps_and_walkers(rng):
    stream = bw.WaldStream("x = 0", burn_in=50)
    stream.extend_ensemble(rng.normal(size=(20, 16, 1)))
    assert rows_of(stream.result())["draws"] == "0; the burn-in took all 320"
    stream.extend_ensemble(rng.normal(size=(1_230, 16, 1)))
    expected = "19,200 = 1,200 steps of 16 walkers, after 50 burn-in steps"
    assert rows_of(stream.result())["draws"] == expected
    stream.extend_ensemble(rng.normal(size=(150, 8, 1)), chain=1)
    expected = "20,000 from 24 walkers in 2 chains, after 50 burn-in steps in each"
    assert rows_of(stream.result())["draws"] == expected


def test_a_one_sided_test_says_where_it_looks(rng):
    draws = rng.normal(2 + 1.645, size=5_000)  # as far out as the critical value
    greater, less = (
        rows_of(result_of(draws, "m = 2", names=["m"], alternative=side))
        for side in ("greater", "less")
    )
    assert greater["alternative"] == "m > 2 (one-sided)"
    assert greater["critical value"] == "3.706 for T, 2.706 for W"
    assert greater["verdict"].endswith("(by less than 2 NSE)")
    assert less["alternative"] == "m < 2 (one-sided; the mean is on the other side)"
    assert less["verdict"] == "do not reject at the 5% level"


@pytest.mark.parametrize(
    ("options", "unit"),
    [({"robust": True}, "200 observations"), ({"clusters": np.arange(200) // 2}, "100 clusters")],
)
def test_a_robust_test_shows_the_sd_that_it_uses(rng, options, unit):
    y = rng.normal(0.3, 2, size=200)
    draws = rng.normal(y.mean(), 200**-0.5, size=(2_000, 1))
    result = result_of(draws, log_likelihood=lambda mean: -0.5 * (y - mean[0]) ** 2, **options)
    heading, line, note = sections(result)[1]
    assert rows_of(result)["covariance"].startswith(f"robust (sandwich), from {unit}")
    assert "robust sd" in heading
    assert float(line.split()[4]) == pytest.approx(abs(draws.mean()) / result.wald**0.5, rel=0.01)
    assert "not robust" in note


@pytest.mark.parametrize(
    "code", ["not-normal", "misspecified", "prior-matters", "heavy-tails", "divergences"]
)
def test_advice_that_undoes_the_p_value_marks_the_verdict(result, code):
    advised = dataclasses.replace(result, problems=(bw.Problem(code, "why", is_advice=True),))
    rows = rows_of(advised)
    assert rows["verdict"] == f"reject at the 5% level (unreliable: {code})"
    assert rows["advice"] == f"{code}: why"
    assert not {"problem", "problems"} & set(rows)
    assert "unreliable" in advised.to_latex()


def test_other_advice_leaves_the_verdict_alone(result):
    advice = bw.Problem("others-unsettled", "why", is_advice=True)
    rows = rows_of(dataclasses.replace(result, problems=(advice,)))
    assert rows["verdict"] == "reject at the 5% level"


def test_few_clusters_cast_doubt_only_on_a_rejection(result):
    few = dataclasses.replace(result, problems=(bw.Problem("few-clusters", "", is_advice=True),))
    assert "(unreliable: few-clusters)" in str(few)
    assert "unreliable" not in str(dataclasses.replace(few, reject=False))


def test_control_variates_have_a_row_when_they_are_on(result):
    rows = rows_of(dataclasses.replace(result, control_variates="the variance fell 30-fold"))
    assert rows["control variates"] == "the variance fell 30-fold"


def test_greek_names_print_to_a_cp1252_file(rng):
    result = result_of(rng.normal(size=500), "σ = 0", names=["σ"])
    code = "import pickle, sys; r = pickle.load(sys.stdin.buffer); print(r, {0: r})"
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        input=pickle.dumps(result),
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    expected = f"{result} { ({0: result}) }".replace("σ", r"\u03c3")
    assert printed.decode("cp1252").splitlines() == expected.splitlines()


def test_greek_names_print_to_a_file_in_the_locale_s_encoding(rng, monkeypatch, tmp_path):
    monkeypatch.setattr("locale.getpreferredencoding", lambda do_setlocale: "cp1252")  # as Windows
    stream = fed(rng.normal(size=500), "σ = 0", names=["σ"])
    with (tmp_path / "out.txt").open("w", encoding="cp1252") as file:
        print(stream.result(), bw.WaldGroup({"é": stream}).result(), file=file)
    assert r"é: \u03c3 = 0" in (tmp_path / "out.txt").read_text("cp1252")
    assert "σ = 0" in repr(stream.result())  # a console has Unicode


def test_a_verdict_with_a_problem_is_provisional(rng):
    text = str(result_of(rng.normal(size=500).cumsum()))
    assert "(provisional)" in text
    assert "too-few-draws" in text
    assert max(map(len, text.splitlines())) < 80


def test_to_dict_is_strict_json(result):
    for each in (result, bw.WaldStream("x = 0").result()):
        assert json.loads(json.dumps(each.to_dict(), allow_nan=False)) == each.to_dict()
    assert result.to_dict()["cov"] == result.cov.tolist()


def test_a_result_is_frozen(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.statistic = 0
    with pytest.raises(ValueError, match="read-only"):
        result.mean[0] = 0


def test_names_stay_text():
    result = result_of(np.ones(200), bw.Hypothesis.point(0), names=[HOSTILE])
    assert "<b>" not in result._repr_html_()
    assert "&lt;b&gt;" in result._repr_html_()
    assert "\x1b" not in str(result)


@pytest.mark.parametrize("steps", [1_024, 3_001, 140_001])
def test_what_is_read_late_is_what_it_would_have_been_at_once(rng, steps):
    x = rng.gamma(3, size=(steps, 3))[np.sort(rng.integers(steps, size=steps))] - 6
    streams = [bw.WaldStream("x[0] = x[1] = 0", stop=bw.Tolerance(1e-3)) for _ in range(2)]
    for stream in streams:
        stream.extend(x, stats={"diverging": np.arange(steps) == 500})
    at_once, late = streams[0].result().to_dict(), streams[1].result()
    for more in (1, 600, 2 * steps):
        streams[1].extend(np.full((more, 3), 50.0), stats={"diverging": np.ones(more)})
        streams[1].result().to_dict()
    assert "estimates" not in vars(late)
    assert pickle.loads(pickle.dumps(late)).to_dict() == late.to_dict() == at_once
