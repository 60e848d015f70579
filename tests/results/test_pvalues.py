"""Each restriction's own p-value, their adjustment, sigma, and the hint on a costly tolerance."""

import io
import pickle
import re

import numpy as np
import pytest
from scipy import stats

import bwald_stream as bw
from chain_files import run, strict_json, write
from feeding import fed, result_of

MEANS = [0.2, 2.2, -3.0, 2.5, 1.0]


@pytest.fixture
def draws(rng):
    return rng.normal(MEANS, size=(2_000, 5))


def own_pvalues(draws):
    return 2 * stats.norm.sf(abs(draws.mean(axis=0)) / draws.std(axis=0))


def test_each_estimate_has_the_p_value_of_its_own_test(draws):
    assert [e.pvalue for e in result_of(draws).estimates] == pytest.approx(own_pvalues(draws))
    single = result_of(draws, "x[1] = 0", alternative="less")
    assert single.estimates[0].pvalue == single.pvalue > 0.5


def test_a_robust_estimate_has_a_robust_p_value(rng, draws):
    terms = draws @ rng.normal(0, 0.3, (5, 50))
    result = bw.wald_test(
        draws, "x = 0", log_likelihood=True, robust=True, stats={"log_likelihood": terms}
    )
    expected = [2 * stats.norm.sf(abs(e.mean) / e.robust_sd) for e in result.estimates]
    assert [e.pvalue for e in result.estimates] == pytest.approx(expected)


@pytest.mark.parametrize(("ours", "theirs"), [("holm", "holm"), ("fdr", "fdr_bh")])
def test_adjustments_equal_statsmodels(draws, ours, theirs):
    multitest = pytest.importorskip("statsmodels.stats.multitest")
    expected = multitest.multipletests(own_pvalues(draws), method=theirs)[1]
    result, nulls = result_of(draws), [f"x[{i}] = 0" for i in range(5)]
    assert result.adjusted_pvalues(ours) == pytest.approx(
        dict(zip(result.labels, expected, strict=True))
    )
    group = bw.wald_test(draws, nulls)
    assert group.adjusted_pvalues(ours) == pytest.approx(dict(zip(nulls, expected, strict=True)))
    assert list(result.adjusted(ours).to_frame()["estimate_adjusted_pvalue"]) == pytest.approx(
        expected
    )
    assert list(group.adjusted(ours).to_frame()["adjusted_pvalue"]) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["holm", "fdr"])
def test_a_test_without_a_p_value_still_counts(draws, method):
    group = bw.wald_test(np.c_[draws[:, 2], np.ones(2_000)], ["x[1] = 0", "x[0] = 0"])
    unknown, known = group.adjusted_pvalues(method).values()
    assert np.isnan(unknown)
    assert known == pytest.approx(2 * group["x[0] = 0"].pvalue)


def test_an_unknown_method_is_refused(draws):
    for call in (result_of(draws).adjusted_pvalues, result_of(draws).adjusted):
        with pytest.raises(ValueError, match="'holm' or 'fdr', not 'bh'"):
            call("bh")


def test_every_table_can_show_them(draws):
    result = result_of(draws)
    for plain in (result, bw.wald_test(draws, [f"x[{i}] = 0" for i in range(5)])):
        value = f"{list(plain.adjusted_pvalues().values())[1]:.3f}"
        shown = pickle.loads(pickle.dumps(plain.adjusted()))
        for text in (str(shown), shown._repr_html_(), shown.to_markdown(), shown.to_latex()):
            assert "Holm" in text
            assert value in text
        assert "Holm" not in str(plain)
    assert f"{result.estimates[1].pvalue:.3f}" in str(result)


def test_the_command_adjusts(draws, tmp_path, capsys):
    path = write(tmp_path / "run.csv", "a,b\n" + "\n".join(f"{a},{b}" for a, b in draws[:, 1:3]))
    expected = list(result_of(draws[:, 1:3]).adjusted_pvalues("fdr").values())
    flags = "test", path, "--adjust", "fdr", "--json"
    _, joint, _ = run(capsys, *flags, "--null", "a = b = 0")
    assert [e["adjusted_pvalue"] for e in strict_json(joint)["estimates"]] == pytest.approx(
        expected
    )
    _, each, _ = run(capsys, *flags, "--null", "a = 0", "--null", "b = 0")
    assert [strict_json(line)["adjusted_pvalue"] for line in each.splitlines()] == pytest.approx(
        expected
    )


def test_latex_has_true_minus_signs_and_aligned_points(rng):
    text = result_of(
        rng.normal([-20, 0.5], [9, 0.01], (2_000, 2)), "x[0] = -3, x[1] = 0"
    ).to_latex()
    assert not re.search(r"-\d", re.sub(r"\$[^$]*\$", "", text))
    means = [line.split(" & ")[2] for line in text.splitlines() if line.startswith("x{[}")][1:]
    digits = {re.sub(r"\\phantom|[{}$]", "", mean).partition(".")[2].__len__() for mean in means}
    assert (len(means), len(digits), "phantom" in means[0]) == (2, 1, True)


@pytest.mark.parametrize("distance", [0.3, 5, 36, 40, 3_000])
def test_sigma_is_the_distance_for_one_restriction(rng, distance):
    result = result_of(rng.normal(distance, size=1_000))
    assert result.sigma == pytest.approx(result.wald**0.5, rel=1e-9)
    assert result.to_dict()["sigma"] == result.sigma


@pytest.mark.parametrize("distance", [2, 50])
def test_sigma_has_the_same_tail_for_other_tests(rng, distance):
    # The chi-squared tail with 4 degrees of freedom is (1 + W/2) exp(-W/2).
    result = result_of(rng.normal(distance, size=(1_000, 4)))
    log_pvalue = np.log1p(result.wald / 2) - result.wald / 2
    assert np.log(2) + stats.norm.logsf(result.sigma) == pytest.approx(log_pvalue, rel=1e-10)
    result = result_of(rng.normal(distance, size=1_000), alternative="greater")
    log_pvalue = stats.norm.logsf(result.wald**0.5)
    assert np.log(2) + stats.norm.logsf(result.sigma) == pytest.approx(log_pvalue, rel=1e-10)


def test_sigma_is_nan_without_a_p_value():
    assert np.isnan(bw.WaldStream("x = 0").result().sigma)


@pytest.mark.parametrize(
    ("mean", "rule", "is_hinted"),
    [
        (20, bw.Tolerance(0.1), True),
        (20, bw.Tolerance(0.1) & bw.Decision(), True),
        (20, bw.Tolerance(0.1) | bw.Decision(), False),
        (20, bw.Tolerance(0.1, relative=0.001), False),
        (20, bw.Tolerance(5), False),
        (2, bw.Tolerance(0.005), False),
    ],
)
def test_a_tolerance_that_is_costly_because_t_is_large_gets_a_hint(rng, mean, rule, is_hinted):
    stream, log = fed(rng.normal(mean, size=2_000), stop=rule), io.StringIO()
    with bw.Monitor(stream, file=log):
        pass
    assert not stream.result().problems
    for text in (str(stream.result()), log.getvalue()):
        assert ("relative=" in text and "Decision()" in text) == is_hinted
