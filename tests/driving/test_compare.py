"""Two independent fits, as streams, as finished draws and as files."""

import numpy as np
import pytest

import bwald_stream as bw
from chain_files import run, strict_json, write
from feeding import codes, fed, generators, is_plausible
from synthetic import ar


def wald_of(first, second):
    gap = first.mean(axis=0) - second.mean(axis=0)
    return gap @ np.linalg.solve(np.cov(first.T, ddof=0) + np.cov(second.T, ddof=0), gap)


@pytest.fixture
def fits(rng):
    first = rng.multivariate_normal([3, 9], [[1, 0.5], [0.5, 1]], 3_000)
    return first, rng.normal([1, 6], [2, 0.5], (5_000, 2))


def test_w_and_the_estimates_follow_from_the_two_means_and_covariances(fits):
    result = bw.compare(*fits, "mu, log(sigma)", names=["mu", "sigma"])
    first, second = (np.c_[x[:, 0], np.log(x[:, 1])] for x in fits)
    assert (result.wald, result.statistic) == pytest.approx((w := wald_of(first, second), w + 2))
    assert (result.labels, result.n_draws, result.chains) == (("mu", "log(sigma)"), 8_000, 2)
    assert [e.mean for e in result.estimates] == pytest.approx(first.mean(0) - second.mean(0))
    assert [e.sd**2 for e in result.estimates] == pytest.approx(first.var(0) + second.var(0))
    assert not result.problems


def test_the_nse_of_independent_draws_is_that_of_the_influences(fits):
    a = np.linalg.solve(sum(np.cov(x.T) for x in fits), fits[0].mean(0) - fits[1].mean(0))
    along = [(x - x.mean(0)) @ a for x in fits]
    exact = np.sqrt(
        sum(np.var(2 * s * u - u**2) / len(u) for s, u in zip((1, -1), along, strict=True))
    )
    # Geyer's estimate from 700 blocks varies by 5%, and errs upward.
    assert bw.compare(*fits).nse == pytest.approx(exact, rel=0.15)


def test_one_seed_does_not_shrink_the_difference(rng):
    z = rng.normal(size=4_000)
    (estimate,) = bw.compare(0.06 * z, 0.058 * z + 0.1).estimates
    sd = np.hypot(0.06, 0.058) * z.std()
    assert estimate.sd == pytest.approx(sd)
    assert estimate.upper - estimate.lower == pytest.approx(2 * 1.96 * sd, rel=0.1)


def test_streams_may_differ_in_nulls_order_and_kind_and_are_left_alone(fits):
    first = fed(fits[0], "a = 5, b = 0", names=["a", "b"], alpha=0.01)
    second = bw.WaldStream("b = 100, a = -1", names=["a", "b"])
    second.extend_ensemble(fits[1].reshape(-1, 10, 2))
    before = first.result(), second.result()
    result = bw.compare(first, second)
    assert result.wald == pytest.approx(wald_of(*fits))
    assert result.nse == pytest.approx(bw.compare(second, first).nse)
    assert result.nse == pytest.approx(bw.compare(*fits).nse, rel=0.2)
    assert (result.alpha, (first.result(), second.result())) == (0.01, before)


def test_summaries_of_one_quantity_can_be_compared(fits):
    streams = [bw.SummaryStream("x[1]") for _ in fits]
    for stream, draws in zip(streams, fits, strict=True):
        stream.extend(draws)
    assert bw.compare(*streams).wald == pytest.approx(bw.compare(*fits, "x[1]").wald)


def test_a_one_sided_comparison_is_of_the_first_less_the_second(fits):
    both, greater, less = (
        bw.compare(*fits, "x[0]", alternative=side) for side in ("two-sided", "greater", "less")
    )
    assert (greater.pvalue, less.pvalue) == pytest.approx((both.pvalue / 2, 1 - both.pvalue / 2))
    assert greater.tail_pvalue_range[0] < greater.pvalue < greater.tail_pvalue_range[1]


def test_both_runs_problems_are_kept_but_not_their_own_nulls(rng):
    drifting = rng.normal(size=3_000) + np.linspace(0, 3, 3_000)
    result = bw.compare(abs(rng.normal(size=30)), drifting)
    assert "provisional" in str(result)
    assert {(p.code, p.message.split()[2]) for p in result.problems} >= {
        ("too-few-draws", "first"),
        ("drift", "second"),
    }
    assert not codes(bw.compare(*rng.gamma(5, size=(2, 4_000))))  # though 0 is each one's edge


def test_a_skewed_difference_is_pointed_to_its_tail(rng):
    result = bw.compare(rng.exponential(size=(8, 1_000, 1)), rng.normal(5, 0.1, (8, 1_000, 1)))
    assert codes(result) == ["not-normal"]
    assert result.tail_pvalue_range[0] < 2 * np.exp(-5) < result.tail_pvalue_range[1]


def test_a_constant_or_a_single_draw_gives_no_t(rng):
    assert np.isnan((result := bw.compare(np.ones(500), rng.normal(size=500))).statistic)
    assert codes(result) == ["stuck"]
    assert "none yet" in str(bw.compare([1.0], [2.0]))


def test_a_burn_in_is_taken_from_each(fits):
    result = bw.compare(*fits, burn_in=0.5)
    assert result.wald == pytest.approx(wald_of(fits[0][1_500:], fits[1][2_500:]))
    assert result.n_discarded == 4_000


def test_what_cannot_be_compared_is_refused_with_the_cause(rng, fits):
    stream, summary, robust = (
        fed(fits[0]),
        bw.SummaryStream(),
        bw.WaldStream("x = 0", log_likelihood=True, robust=True),
    )
    summary.extend(fits[1])
    robust.extend(fits[1], stats={"log_likelihood": fits[1] @ rng.normal(size=(2, 40))})
    for arguments, error, cause in [
        ((stream, stream), ValueError, "itself"),
        ((stream, fits[1]), TypeError, "two single streams"),
        ((stream, fed(fits[1]), "x"), TypeError, "quantities is for finished draws"),
        ((stream, bw.WaldStream("x = 0")), ValueError, "second fit has no draws"),
        ((stream, fed(fits[1], "x[0] = 0")), ValueError, "same quantities"),
        ((stream, summary), ValueError, "no covariances"),
        ((robust, stream), ValueError, "first fit is a robust test"),
        ((*fits, "x[0] = 0"), ValueError, "lists quantities"),
        (
            ({"a": fits[0][:, 0]}, {"b": fits[1][:, 0]}, "a"),
            ValueError,
            "second fit, .*unknown name",
        ),
    ]:
        with pytest.raises(error, match=cause):
            bw.compare(*arguments)


def test_the_command_takes_two_sets_of_files(fits, tmp_path, capsys):
    pytest.importorskip("matplotlib")
    a, b, c = (
        write(tmp_path / f"{name}.csv", "mu,sigma\n" + "\n".join(f"{x},{y}" for x, y in draws))
        for name, draws in zip("abc", (fits[0], *np.split(fits[1], 2)), strict=True)
    )
    status, out, _ = run(
        capsys, "compare", a, "--with", b, c, "--json", "--plot", tmp_path / "p.png"
    )
    assert (status, strict_json(out)["chains"]) == (0, 3)
    assert strict_json(out)["wald"] == pytest.approx(wald_of(*fits))
    assert (tmp_path / "p.png").stat().st_size
    assert (
        "first = second, for log(sigma)"
        in run(capsys, "compare", a, "--with", b, "--quantities", "log(sigma)")[1]
    )
    assert run(capsys, "compare", a, "--with", a)[0] == 2


@pytest.mark.slow
def test_the_nse_covers():
    held = []
    for rng in generators(200):
        result = bw.compare(ar(rng, 0.8, 6_000, 2) + 15**0.5, 2 * ar(rng, 0.3, 1_500, 2))
        held.append(abs(result.wald - 6) < 1.96 * result.nse)
    assert is_plausible(held, 0.93, 0.97)


def test_quantities_whose_labels_would_be_abridged_alike_are_kept_apart(rng):
    first, second = ({"b": rng.normal(8 * (np.arange(8) == 5), size=(2_000, 8))} for _ in range(2))
    result = bw.compare(first, second, "mean(b) - b[5], mean(b) - b[6]")
    gaps = [x["b"].mean(axis=1, keepdims=True) - x["b"][:, 5:7] for x in (first, second)]
    assert result.wald == pytest.approx(wald_of(*gaps))
    assert len(bw.wald_test(first, "mean(b) = b[5], mean(b) = b[6]").adjusted_pvalues()) == 2


def test_streams_of_other_quantities_under_the_same_label_are_refused(rng):
    x = rng.normal(size=(500, 8))
    rows = [bw.Hypothesis.linear(np.where(np.arange(8) == place, 2, 1)) for place in (5, 6)]
    functions = [bw.Hypothesis.function(lambda v, c=shift: v[0] - c) for shift in (1, 9, 9)]
    for nulls in (rows, functions[:2]):
        with pytest.raises(ValueError, match="others of that name"):
            bw.compare(*(fed(x, null) for null in nulls))
    assert bw.compare(*(fed(x, null) for null in functions[1:])).wald == 0


@pytest.mark.parametrize("word", ["several modes", "only 2 values"])
def test_a_shape_that_misleads_at_any_null_is_kept(rng, word):
    odd = 50 + rng.choice([-3, 3], 4_000) + rng.normal(0, 0.3, 4_000) * (word == "several modes")
    result = bw.compare(rng.normal(50, 0.3, 4_000), odd)
    assert any(word in p.message and "second fit" in p.message for p in result.problems)
    assert "unreliable" in str(result)


def test_an_option_of_a_single_test_is_refused(fits):
    with pytest.raises(TypeError, match="nse is for a single test"):
        bw.compare(*fits, nse="paper")
