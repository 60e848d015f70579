"""The p-value that assumes no shape, and the advice that points to it."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bwald_stream as bw
from feeding import codes, fed, feed_lanes, generators, is_plausible, message, result_of
from synthetic import ar

FIXTURES = Path(__file__).parents[1] / "fixtures"


def rows_of(result):
    lines = (line for line in str(result).splitlines() if not line.startswith(" "))
    return {name.strip(): text.strip() for name, _, text in (s.partition("  ") for s in lines)}


@pytest.mark.parametrize("kind", ["chains", "ensemble"])
@pytest.mark.parametrize("steps", [700, 5_003, 140_001])
def test_every_kept_draw_is_counted(rng, kind, steps):
    x = rng.gamma(9, size=(steps, 2, 1))
    x[:40] += 30
    feed_lanes(stream := bw.WaldStream("x = 4", burn_in="auto"), x, kind)
    result = stream.result()
    kept = x[result.burn_in :]
    assert result.burn_in >= 40
    assert result.estimates[0].above == pytest.approx((kept > 4).mean(), rel=1e-12)
    assert result.tail_pvalue == pytest.approx(2 * (kept < 4).mean(), rel=1e-9)


def test_each_of_several_estimates_counts_every_draw(rng):
    x = rng.normal([0, 1, -2], size=(9_001, 3))
    assert [e.above for e in result_of(x).estimates] == pytest.approx((x > 0).mean(axis=0))


@pytest.mark.parametrize(("alternative", "sides"), [("greater", [-1, 0]), ("less", [0, 1])])
def test_a_one_sided_tail_has_the_draws_at_the_null(rng, alternative, sides):
    x = rng.poisson(30, 3_000) - 22.0
    result = result_of(x, alternative=alternative)
    assert result.tail_pvalue == pytest.approx(np.isin(np.sign(x), sides).mean())


def test_the_tail_is_the_same_on_any_scale(rng):
    x = rng.normal([1.2, 0.5], 0.5, size=(3_000, 2))
    for plain, curved in [("a = 0", "exp(a) = 1"), ("a = 0, b = 0", "exp(a) = 1, exp(2*b) = 1")]:
        first, second = (result_of(x, null, names=["a", "b"]) for null in (plain, curved))
        assert first.tail_pvalue == second.tail_pvalue
        assert second.pvalue > 3 * first.pvalue


def test_several_restrictions_equal_the_share_beyond_the_null_s_scores(rng):
    x = 1.5 + rng.normal(size=(4, 1_000, 3)) / np.sqrt(rng.chisquare(6, (4, 1_000, 1)) / 6)
    flat = x.reshape(-1, 3)
    scores = stats.norm.ppf((stats.rankdata(flat, axis=0) - 3 / 8) / (len(flat) + 1 / 4))
    points = np.vstack([scores, stats.norm.ppf((flat < 0).mean(axis=0))])
    *distances, null = np.sum(points @ np.linalg.inv(np.cov(scores.T)) * points, axis=1)
    # Leaving each draw out of the precision moves a few in a thousand across.
    assert bw.wald_test(x, "x = 0").tail_pvalue == pytest.approx(
        np.mean(distances > null), abs=0.003
    )


@pytest.mark.parametrize("m", [1, 3, 20])
def test_a_null_beyond_every_draw_gives_a_bound_and_no_problem(rng, m):
    result = bw.wald_test(rng.normal(8 * (np.arange(m) == 0), size=(4, 1_000, m)), "x = 0")
    assert result.tail_pvalue_range == (0, result.tail_pvalue)
    assert (
        0 < result.tail_pvalue <= 2 * m * 3.69 / min(result.ess, 4_000)
    )  # -log(0.025), by Bonferroni
    assert not result.problems
    assert "tail" not in str(result)


def test_the_bound_is_set_by_the_ess(rng):
    result = result_of(10 + ar(rng, 0.9, 20_000))
    assert result.tail_pvalue == pytest.approx(2 * (1 - stats.norm.sf(1.96) ** (1 / result.ess)))


@pytest.mark.slow
@pytest.mark.parametrize("m", [1, 3])
def test_the_range_holds_the_truth_and_a_normal_gets_no_advice(m):
    held, quiet = [], []
    for rng in generators(150):
        truth = 10 ** rng.uniform(-4, -0.5)
        result = result_of(ar(rng, 0.8, 8_000, m) + np.sqrt(stats.chi2.isf(truth, m) / m))
        held.append(result.tail_pvalue_range[0] <= truth <= result.tail_pvalue_range[1])
        quiet.append("not-normal" not in codes(result))
    assert is_plausible(held, 0.95)
    assert is_plausible(quiet, 0.98)


def test_the_range_widens_with_the_chain_s_stickiness(rng):
    x = 1.5 + rng.normal(size=2_000)
    independent, sticky = (np.ptp(result_of(own).tail_pvalue_range) for own in (x, x.repeat(16)))
    assert sticky == pytest.approx(independent, rel=0.25)


def test_a_wrong_p_value_with_the_same_verdict_is_said_to_be_so(rng):
    result = result_of(rng.exponential(size=20_000), "x = 5")
    assert (result.pvalue < 0.001, result.reject) == (True, True)
    assert result.tail_pvalue == pytest.approx(
        2 * np.exp(-5), abs=4 * 2 * (np.exp(-5) / 20_000) ** 0.5
    )
    assert "tail_pvalue" in (advice := message(result, "not-normal"))
    assert "same verdict" in advice
    assert rows_of(result)["verdict"] == "reject at the 5% level (the tail p-value agrees)"
    assert rows_of(result)["tail p-value"].startswith("0.01")
    assert "unreliable" not in result.to_markdown()


def test_another_verdict_stays_unreliable(rng):
    result = result_of(rng.normal(1.4, 0.5, 8_000), "exp(x) = 1")
    assert (result.reject, result.tail_pvalue < 0.05) == (False, True)
    assert "other verdict" in message(result, "not-normal")
    assert "unreliable" in rows_of(result)["verdict"]


def test_the_tail_is_no_cure_for_an_edge(rng):
    result = result_of(rng.gamma(5, size=4_000))
    assert result.reject
    assert "edge" in message(result, "not-normal")
    assert "unreliable" in rows_of(result)["verdict"]
    assert "tail p-value" not in rows_of(result)


def test_a_checkpoint_without_counts_goes_by_its_sample():
    result = bw.WaldStream.load(FIXTURES / "format2-plain.bwald").result()
    assert [e.above for e in result.estimates] == list((result._sample > 0).mean(axis=1))
    assert result.tail_pvalue > 0


def test_the_counts_survive_a_merge(rng):
    x = rng.normal(1, size=(2, 3_000))
    (stream := fed(x[0])).merge(fed(x[1]))
    assert stream.result().tail_pvalue == pytest.approx(2 * (x < 0).mean())


@pytest.mark.parametrize(
    ("name", "null", "tail", "is_reliable"),
    [
        ("eight_schools", "tau = 16.82", 0.01, True),
        ("eight_schools", "theta = -10", 0.128, False),
        ("one_comp", "k_a = 1.019", 0.01, True),
    ],
)
def test_real_posteriors_with_a_clean_bill_and_a_wrong_p_value(
    public_data, name, null, tail, is_reliable
):
    (path,) = public_data.glob(f"posteriordb/{name}*.zip")
    with zipfile.ZipFile(path) as archive:
        result = bw.wald_test(json.loads(archive.read(archive.namelist()[0])), null)
    assert result.tail_pvalue == pytest.approx(tail, rel=0.05)
    assert codes(result) == ["not-normal"]
    assert ("unreliable" not in str(result)) == is_reliable


def test_draws_that_cross_the_null_between_samples_show_that_it_is_no_edge(rng):
    x = rng.gamma(3, size=200_000) - 0.12
    x[::256] = abs(x[::256])  # which are the thinned sample
    assert (x < 0).any()
    assert "tail_pvalue" in message(result_of(x), "not-normal")


@pytest.mark.parametrize("null", [12, 16])
def test_a_long_tail_toward_a_far_null_leaves_five_sigma_in_doubt(rng, null):
    x = rng.gamma(2, size=4_000)
    result = result_of(x[x < 12], f"x = {null}", alpha=5.7e-7)
    assert "no verdict at this level" in message(result, "not-normal")
    assert "unreliable" in rows_of(result)["verdict"]
    assert not result_of(x, "x = -12", alpha=5.7e-7).problems


def test_a_tail_p_value_at_the_level_only_just_agrees(rng):
    x = rng.gamma(2, size=1_500)
    result = result_of(x, bw.Hypothesis.point(np.sort(x)[-36]))
    assert "only just agrees" in str(result)


def test_a_robust_test_is_not_told_to_report_the_tail(rng):
    x = rng.normal(1.4, 0.5, (4_000, 1))
    terms = {"log_likelihood": x @ rng.normal(0, 0.3, (1, 200))}
    result = bw.wald_test(x, "exp(x) = 1", robust=True, log_likelihood=True, stats=terms)
    assert "not robust" in (advice := message(result, "not-normal"))
    assert "report" not in advice


def test_a_coefficient_whose_own_p_value_misleads_is_named(rng):
    x = np.c_[rng.exponential(size=4_000), rng.normal([30, 2], size=(4_000, 2))]
    assert "draws of 'x[0]'; test each" in " ".join(
        str(result_of(x, "x[0] = 0.01, x[1:] = 0")).split()
    )


def test_a_frame_shows_that_a_bound_is_one(rng):
    (row,) = result_of(rng.normal(40, size=2_000)).to_frame().itertuples()
    assert (row.tail_pvalue_low, row.tail_pvalue_high) == (0, row.tail_pvalue)
