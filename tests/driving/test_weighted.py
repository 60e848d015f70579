"""Weighted draws in memory: the numbers, their errors, the checks and the refusals."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bwald_stream as bw
from weights import KINDS, MEAN, NULLS, chain, importance, nested, resample

pytestmark = pytest.mark.filterwarnings("error")

X, _given = importance(np.random.default_rng(0), 2000)
LOG_W = _given["log_weights"]
W = np.exp(LOG_W)
NAMES = ["a", "b", "c"]
COLUMNS = dict(zip(NAMES, X.T, strict=True))


def codes(result):
    return [problem.code for problem in result.problems]


def wald_of(x, w):
    mean = np.average(x, axis=0, weights=w)
    return mean @ np.linalg.solve(np.atleast_2d(np.cov(x.T, aweights=w, ddof=0)), mean)


def assert_weighted(result, x=X[:, :1], w=W):
    assert result.weighted
    assert result.wald == pytest.approx(wald_of(x, w), rel=1e-9)


def test_moments_are_weighted():
    result = bw.wald_test(X, "a = b = c = 0", names=NAMES, weights=W)
    assert_weighted(result, X)
    assert result.cov == pytest.approx(np.cov(X.T, aweights=W, ddof=0), rel=1e-9)
    assert not result.problems
    assert "the given weights" in repr(result)
    assert json.loads(json.dumps(result.to_dict()))["weighted"] == result.weighted
    assert pickle.loads(pickle.dumps(result)) == result
    assert not bw.wald_test(X, "x[0] = 0").weighted


def test_any_hypothesis_and_a_group():
    nulls = ["a * b = 1", bw.Hypothesis.function(lambda x: x[0] - x[2]), "a / (c - 20) = 0"]
    results = bw.wald_test(X, nulls, names=NAMES, weights=W)
    a, b, c = X.T
    for result, contrast in zip(results.values(), [a * b - 1, a - c, a / (c - 20)], strict=True):
        assert_weighted(result, contrast[:, None])
    assert repr(results).count("the given weights") == 1


def test_the_error_is_that_of_the_influence():
    result = bw.wald_test(X, "x[0] = 0", weights=W)
    w, u = W / W.sum(), (X[:, 0] - result.mean) * result.mean / result.cov[0]
    independent = np.sqrt(np.sum((w * (2 * u - u**2 + result.wald)) ** 2))
    # Geyer's sequence over 2,000 terms adds noise of about 4%, and only upward.
    assert independent <= result.nse < 1.15 * independent


def test_estimates_and_the_tail_are_weighted():
    result = bw.wald_test(X, "x[0] = 0", weights=W)
    (estimate,), beyond = result.estimates, np.average(X[:, 0] < 0, weights=W)
    assert result.tail_pvalue == pytest.approx(2 * beyond)
    assert estimate.above == pytest.approx(1 - beyond)
    for end, share in (estimate.lower, 0.025), (estimate.upper, 0.975):
        assert np.average(X[:, 0] <= end, weights=W) == pytest.approx(
            share, abs=2 * W.max() / W.sum()
        )
    low, high = bw.wald_test(X, "x[0] = x[1] = 0", weights=W).tail_pvalue_range
    assert low < stats.chi2.sf(5, 2) < high
    assert bw.wald_test(X, "x[0] = -20", weights=W).tail_pvalue_range[0] == 0


def test_the_plot_is_weighted():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    result = bw.wald_test(X, "x[0] = 0", weights=W)
    heights, edges, _ = result.plot(figure).axes[0].patches[0].get_data()
    centre = np.average((edges[1:] + edges[:-1]) / 2, weights=heights)
    assert abs(centre - result.mean[0]) < 0.02 < 0.2 < abs(centre - X[:, 0].mean())


def test_a_summary():
    result = bw.summary(COLUMNS | {"one": np.ones(len(X)), "lw": LOG_W}, log_weights="lw")
    assert result.labels == (*NAMES, "one")
    test = bw.wald_test(X, "x[0] = x[1] = x[2] = 0", weights=W)
    for own, other in zip(result.estimates, test.estimates, strict=False):
        for name in ("mean", "sd", "mcse", "lower", "upper"):
            assert getattr(own, name) == pytest.approx(getattr(other, name))
        assert own.ess_bulk == pytest.approx((own.sd / own.mcse) ** 2, rel=0.1)
    assert (result.estimates[3].mean, result.estimates[3].sd) == (1, 0)
    assert "'lw'" in repr(result)
    assert not result.problems


def test_two_fits():
    other = np.random.default_rng(1).normal(size=(3000, 3))
    result = bw.compare(X, other, weights=(W, None))
    gap = np.average(X, axis=0, weights=W) - other.mean(axis=0)
    cov = np.cov(X.T, aweights=W, ddof=0) + np.cov(other.T, ddof=0)
    assert result.wald == pytest.approx(gap @ np.linalg.solve(cov, gap))
    assert "first" in result.weighted
    assert "second" not in result.weighted
    assert bw.compare(other, X, log_weights=[None, LOG_W]).nse == pytest.approx(result.nse)
    both = bw.compare(COLUMNS | {"w": W}, COLUMNS | {"w": W[::-1]}, "a", weights="w")
    assert both.mean == pytest.approx(X[:, 0] @ (W - W[::-1]) / W.sum())
    with pytest.raises(ValueError, match="a pair"):
        bw.compare(X, other, weights=W)


def arviz_data(group, name, values):
    xr = pytest.importorskip("xarray")
    groups = {"posterior": dict(COLUMNS), "sample_stats": {}}
    groups[group][name] = values
    own = lambda g: {k: (("chain", "draw"), v.reshape(2, -1)) for k, v in g.items()}  # noqa: E731
    return xr.DataTree.from_dict({key: xr.Dataset(own(g)) for key, g in groups.items()})


FRAME = pd.DataFrame(COLUMNS)
CHAINS = X.reshape(2, -1, 3)
FORMS = {
    "list": lambda: (X.tolist(), {"weights": W.tolist(), "names": NAMES}),
    "tiny logs": lambda: (COLUMNS, {"log_weights": LOG_W - 1e6}),
    "huge": lambda: (COLUMNS, {"weights": W * 1e300}),
    "chains": lambda: (CHAINS, {"weights": W.reshape(2, -1), "names": NAMES}),
    "ragged": lambda: ([X[:700], X[700:]], {"weights": [W[:700], W[700:]], "names": NAMES}),
    "swapped": lambda: (
        CHAINS.swapaxes(0, 1),
        {"weights": W.reshape(2, -1).T, "names": NAMES, "layout": "draws-chains"},
    ),
    "ensemble": lambda: (
        X.reshape(-1, 8, 3),
        {"weights": W.reshape(-1, 8), "names": NAMES, "layout": "ensemble"},
    ),
    "named column": lambda: (np.c_[X, W], {"weights": "w", "names": [*NAMES, "w"]}),
    "variable": lambda: (COLUMNS | {"w": W}, {"weights": "w"}),
    "records": lambda: (FRAME.assign(w=W).to_dict("records"), {"weights": "w"}),
    "frame": lambda: (FRAME.assign(weight=W), {"weights": "weight"}),
    "series": lambda: (FRAME, {"weights": pd.Series(W)}),
    "frames": lambda: ([FRAME.assign(w=W)[:700], FRAME.assign(w=W)[700:]], {"weights": "w"}),
    "out of order": lambda: (FRAME.assign(draw=range(2000))[::-1], {"weights": W[::-1]}),
    "R's posterior": lambda: (FRAME.assign(**{".log_weight": LOG_W, ".chain": 1}), {}),
    "shares": lambda: (FRAME.assign(weight=W / W.sum()), {}),
    "stats": lambda: (COLUMNS, {"stats": {"log_weight": LOG_W}}),
    "named in stats": lambda: (COLUMNS, {"stats": {"w": W}, "weights": "w"}),
    "sample_stats": lambda: (arviz_data("sample_stats", "weights", W), {}),
    "posterior": lambda: (arviz_data("posterior", ".log_weight", LOG_W), {}),
    "named in ArviZ": lambda: (arviz_data("sample_stats", "w", W), {"weights": "w"}),
    "beside ArviZ": lambda: (
        arviz_data("sample_stats", "energy", W),
        {"weights": W.reshape(2, -1)},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form(form):
    draws, options = FORMS[form]()
    assert_weighted(result := bw.wald_test(draws, "a = 0", **options))
    assert not result.problems
    assert bw.summary(draws, **options).labels == tuple(NAMES)


CONTAINERS = {
    "mapping": lambda name, v: (COLUMNS | {name: v}, {}),
    "frame": lambda name, v: (FRAME.assign(**{name: v}), {}),
    "names": lambda name, v: (np.c_[X, v].reshape(2, -1, 4), {"names": [*NAMES, name]}),
    "posterior": lambda name, v: (arviz_data("posterior", name, v), {}),
}


@pytest.mark.parametrize("form", CONTAINERS)
@pytest.mark.parametrize("name", ["log_weight", "logwt", "sample_weight", "psis_weight"])
def test_a_name_does_not_make_weights_of_a_model_s_variable(form, name):
    draws, options = CONTAINERS[form](name, np.exp(X[:, 0] / 9))
    result = bw.wald_test(draws, "a = 0", **options)
    assert result.wald == pytest.approx(wald_of(X[:, :1], None))
    assert (result.weighted, codes(result)) == ("", ["maybe-weighted"])


@pytest.mark.parametrize("form", [*CONTAINERS, "sample_stats"])
def test_a_second_set_of_weights_is_never_passed_over(form):
    def test(name, weights):
        own = CONTAINERS.get(form, lambda *given: (arviz_data(form, *given), {}))
        draws, options = own(name, LOG_W)
        shape = -1 if form in ("mapping", "frame") else (2, -1)
        return bw.wald_test(draws, "a = 0", weights=weights.reshape(shape), **options)

    with pytest.raises(ValueError, match="only one of the two"):
        test(".log_weight", W[::-1])
    if form != "sample_stats":
        assert codes(test("log_weight", W[::-1])) == ["maybe-weighted"]
    assert not test("log_weight", 3 * W).problems


def test_a_series_of_weights_must_be_in_the_draws_order():
    shuffled, weights = FRAME.sample(frac=1, random_state=0), pd.Series(W)
    for draws, given in (shuffled, weights), (dict(shuffled), weights), ([shuffled], [weights]):
        with pytest.raises(ValueError, match="index in another order"):
            bw.wald_test(draws, "a = 0", weights=given)
    assert_weighted(bw.wald_test(shuffled, "a = 0", weights=weights[shuffled.index]))
    assert_weighted(bw.wald_test(FRAME.set_axis(range(5, 2005)), "a = 0", weights=weights))


@pytest.mark.parametrize("form", ["mapping", "posterior"])
@pytest.mark.parametrize("burn_in", [0, 150])
def test_a_bad_value_is_named_by_its_own_row(form, burn_in):
    draws, _ = CONTAINERS[form]("d", np.where(np.arange(len(W)) == 900, np.nan, X[:, 0]))
    w = np.r_[np.zeros(100), W[100:]].reshape(-1 if form == "mapping" else (2, -1))
    with pytest.raises(ValueError, match=r"NaN in draw 900 of chain 0 \(counting"):
        bw.wald_test(draws, "d = 0", weights=w, burn_in=burn_in)


def test_a_position_does_not_count_the_weights():
    frame = pd.DataFrame({"w": W} | COLUMNS)
    assert_weighted(bw.wald_test(frame, bw.Hypothesis.point(0), weights="w"), X)
    assert_weighted(bw.wald_test(frame, bw.Hypothesis.point(0, index=0), weights="w"))


def test_whole_numbers_in_a_table_stay_repeats():
    counts = np.random.default_rng(2).integers(0, 4, len(X))
    repeated = bw.wald_test(FRAME.loc[FRAME.index.repeat(counts)], "a = 0")
    assert bw.wald_test(FRAME.assign(n=counts), "a = 0", weights="n") == repeated
    assert_weighted(bw.wald_test(FRAME, "a = 0", weights=counts), w=counts)
    with pytest.raises(ValueError, match="weights of their own, in 'weight'"):
        bw.wald_test(FRAME.assign(weight=counts), "a = 0", log_weights=LOG_W)


@pytest.mark.parametrize(
    "form", [dict, pd.DataFrame, lambda c: arviz_data("posterior", "a", c["a"])]
)
def test_a_draw_of_no_weight_may_hold_anything(form):
    is_kept, draws = X[:, 0] > 0, form(COLUMNS)
    log_w = np.where(is_kept, LOG_W, -np.inf).reshape((2, -1) if hasattr(draws, "groups") else -1)
    result = bw.wald_test(draws, "log(a) = 0", log_weights=log_w)
    assert_weighted(result, np.log(X[is_kept, :1]), W[is_kept])
    assert result.n_draws == is_kept.sum()


@pytest.mark.parametrize("burn_in", [100, 0.1])
def test_a_burn_in_counts_rows(burn_in):
    w = np.where(np.arange(len(W)) % 3, W, 0).reshape(2, -1)
    result = bw.wald_test(CHAINS, "x[0] = 0", weights=w, burn_in=burn_in)
    assert_weighted(result, CHAINS[:, 100:, :1].reshape(-1, 1), w[:, 100:].ravel())
    assert (result.burn_in, result.n_discarded) == (100, 200)


def test_a_reweighted_chain_is_still_checked():
    (x,), options = chain(np.random.default_rng(3))
    w = np.exp(options["log_weights"][0])
    x = x + 30 * 0.998 ** np.arange(len(x))[:, None]
    assert "drift" in codes(bw.wald_test(x, "x[0] = 0", weights=w))
    result = bw.wald_test(x, "x[0] = 0", weights=w, burn_in="auto")
    assert_weighted(result, x[result.burn_in :, :1], w[result.burn_in :])
    assert result.burn_in > 1000
    assert result.weighted.endswith("Markov chain")
    apart = bw.wald_test([X, X[::-1] + 1], "x[0] = 0", weights=[W, W[::-1]])
    assert "chains-disagree" in codes(apart)
    short, options = chain(np.random.default_rng(3), steps=200, chains=30)
    assert "for 30 chains" in repr(bw.wald_test(short, "x[0] = 0", weights=np.ones((30, 200))))


def test_the_shape_that_is_judged_is_the_weighted_one():
    x = np.random.default_rng(4).uniform(-8, 8, 20_000)
    humps = stats.norm.pdf(x, -3) + stats.norm.pdf(x, 4)
    assert "several modes" in repr(bw.wald_test(x, "x = 0", weights=humps))
    assert not bw.wald_test(x, "x = 0", weights=stats.norm.pdf(x, 2)).problems


def test_nested_samples_do_not_drift_and_have_random_weights():
    x, options = nested(np.random.default_rng(5))
    result = bw.wald_test(x, "x[0] = 0", **options)
    assert result.weighted.endswith("nested samples")
    assert not result.problems
    w, u = (
        special.softmax(options["log_weights"]),
        (x[:, 0] - result.mean) * result.mean / result.cov[0],
    )
    terms = w * (2 * u - u**2 + result.wald)
    live = np.minimum(500, np.arange(len(w), 0, -1))
    variance = terms @ terms + np.sum((terms.cumsum() / live) ** 2)
    assert result.nse == pytest.approx(np.sqrt(variance), rel=0.01)  # which has second-order terms
    assert result.nse > 1.1 * np.sqrt(terms @ terms)
    alone = bw.wald_test(x, "x[0] = 0", log_weights=options["log_weights"])
    assert alone.nse == pytest.approx(result.nse, rel=0.02)
    assert not bw.summary(x, **options).problems
    assert not bw.summary(np.c_[x, options["stats"]["logl"]], **options).problems
    low, high = bw.wald_test(x, "x[0] = x[1] = x[2] = 0", **options).tail_pvalue_range
    assert high / 3 < low < stats.chi2.sf(MEAN @ MEAN, 3) < high
    for burn_in in (10, "auto"):
        with pytest.raises(ValueError, match="burn_in must be left out"):
            bw.wald_test(x, "x[0] = 0", burn_in=burn_in, **options)


def test_nested_weights_may_come_from_the_trapezoid_rule():
    x, options = nested(np.random.default_rng(5), live=300)
    heights = options["stats"]["logl"]
    trapezoids = options["log_weights"] + np.logaddexp(0, -np.diff(heights, prepend=-np.inf))
    result = bw.wald_test(x, "x[0] = 0", log_weights=trapezoids, stats={"logl": heights})
    assert result.nse == pytest.approx(bw.wald_test(x, "x[0] = 0", **options).nse, rel=0.01)
    for factor in (1, 2):  # as GetDist and MultiNest write
        table = {"weight": np.exp(trapezoids), "minuslogpost": -factor * heights, "a": x[:, 0]}
        assert bw.wald_test(table, "a = 0").nse == pytest.approx(result.nse)


def test_several_nested_runs_are_pooled():
    rng = np.random.default_rng(6)
    runs = [nested(rng, live) for live in (300, 500)]
    each = [bw.wald_test(x, "x[0] = 2", **options).estimates[0].mcse for x, options in runs]
    weights = [special.softmax(options["log_weights"]) for _, options in runs]
    result = bw.wald_test([x for x, _ in runs], "x[0] = 2", weights=weights)
    assert result.weighted.endswith("nested samples")
    assert result.estimates[0].mcse == pytest.approx(np.hypot(*each) / 2, rel=0.05)
    twice = bw.wald_test([runs[0][0]] * 2, "x[0] = 2", weights=[weights[0]] * 2)
    assert codes(twice) == ["duplicate-chains"]


def test_smooth_weights_do_not_make_a_chain_nested():
    (x,), _ = chain(np.random.default_rng(7))
    ramp = np.linspace(1e-6, 1, len(x))
    assert bw.wald_test(x, "x[0] = 0", weights=ramp).weighted.endswith("Markov chain")


def test_a_resample_is_counted_by_its_points():
    x, _ = resample(np.random.default_rng(8))
    points, copies = np.unique(x, axis=0, return_counts=True)
    order = np.random.default_rng(9).permutation(len(points))
    result = bw.wald_test(x, "x[0] = 0")
    assert_weighted(result, x[:, :1], None)
    assert f"{len(points):,} distinct" in result.weighted
    assert (codes(result), result.n_draws) == (["resampled"], len(x))
    known = bw.wald_test(points[order], "x[0] = 0", weights=copies[order])
    assert result.nse == pytest.approx(known.nse, rel=0.15)
    assert bw.summary(x).weighted == result.weighted
    assert bw.wald_test(np.c_[x, np.arange(len(x))], "x[0] = 0").weighted == result.weighted
    assert not bw.wald_test(X.round(1), "x[0] = 0").weighted


def test_a_resample_of_many_copies_shows_no_trend():
    rng = np.random.default_rng(13)
    for _ in range(5):
        x = rng.normal(2.5, 1.5, 4000)
        shares = special.softmax(((x - 2.5) / 1.5) ** 2 / 2 - (x - 2) ** 2 / 2)
        places = rng.choice(len(x), 20_000, p=shares)
        result = bw.wald_test(x[places], "x = 0")
        known = bw.wald_test(x, "x = 0", weights=np.bincount(places, minlength=len(x)))
        assert codes(result) == ["resampled"]
        assert result.nse == pytest.approx(known.nse, rel=0.15)  # each has noise of about 4%


def test_a_resample_that_is_given_weights_is_still_counted_by_its_points():
    places = np.random.default_rng(14).choice(len(X), 20_000, p=W / W.sum())
    x, w = X[places], np.exp(X[places, 1] / 4)
    result = bw.wald_test(x, "x[0] = 0", weights=w)
    assert_weighted(result, x[:, :1], w)
    known = bw.wald_test(X, "x[0] = 0", weights=np.bincount(places, w, len(X)))
    assert result.nse == pytest.approx(known.nse, rel=0.15)
    assert codes(result) == codes(bw.summary(x, weights=w)) == ["resampled"]


def test_only_the_weighted_covariance_must_be_regular():
    rng = np.random.default_rng(15)
    a, b = rng.uniform(-25, 30, 40_000), rng.normal(size=40_000)
    w, null = np.exp(-((a - 2) ** 2) / 2), "exp(a) = 1, exp(a) + b = 0"
    result = bw.wald_test({"a": a, "b": b}, null, weights=w)
    assert_weighted(result, np.c_[np.exp(a) - 1, np.exp(a) + b], w)
    assert "singular" not in codes(result)
    shares = rng.dirichlet([9, 9, 9], len(W))
    for x in (shares, shares.round(6)):
        result = bw.wald_test(x, "x[0] = x[1] = x[2] = 0.3", weights=W)
        assert (np.isnan(result.wald), codes(result)) == (True, ["singular"])


def test_independent_draws_do_not_hide_another_parameter_s_drift():
    drifting = COLUMNS | {"b": X[:, 1] + np.linspace(0, 8, len(X))}
    assert codes(bw.wald_test(drifting, "a = 0", weights=W)) == ["others-unsettled"]


def test_exports_say_that_they_are_weighted():
    tests = [bw.wald_test(X, null, weights=W) for null in ("x[0] = 0", list(NULLS))]
    for result in (*tests, bw.summary(X, weights=W)):
        assert result.to_markdown().count("by the given weights") == 1
        assert "by the given weights" in result.to_latex()
        assert result.to_frame()["weighted"].str.startswith("by the given weights").all()
    assert "weighted" not in bw.wald_test(X, "x[0] = 0").to_frame()


def test_two_fits_say_what_was_watched_in_each():
    assert bw.compare({"a": X[:, 0]}, COLUMNS, "a").watched == (
        "in the first fit, the tested quantities; "
        "in the second fit, the tested quantities, 2 other parameters"
    )


def test_uneven_weights():
    few = bw.wald_test(X, "x[0] = 0", log_weights=8 * X[:, 1])
    assert codes(few)[0] == "uneven-weights"
    assert "provisional" in repr(few)
    one = bw.wald_test(X, "x[0] = 0", weights=np.arange(len(X)) == 5)
    assert np.isnan(one.wald)
    assert one.problems
    assert "uneven-weights" in codes(bw.summary(X, log_weights=8 * X[:, 1]))


def test_the_pareto_shape_is_that_of_psislw():
    arviz = pytest.importorskip("arviz")
    log_w = 0.8 * np.random.default_rng(10).exponential(size=len(X))
    (message, *_) = (p.message for p in bw.wald_test(X, "x[0] = 0", log_weights=log_w).problems)
    assert f"Pareto k of {float(arviz.psislw(log_w)[1]):.2f}" in message


@pytest.mark.parametrize("form", [COLUMNS, FRAME], ids=["mapping", "frame"])
@pytest.mark.parametrize("is_named", [False, True])
@pytest.mark.parametrize(
    ("keyword", "value", "fault"),
    [
        ("weights", -0.5, "negative"),
        ("weights", np.nan, "NaN"),
        ("weights", np.inf, "infinite"),
        ("log_weights", np.nan, "NaN"),
        ("log_weights", np.inf, "infinite"),
    ],
)
def test_a_bad_weight_is_named_by_its_row(form, is_named, keyword, value, fault):
    draws, w = form.copy(), np.where(np.arange(len(W)) == 1234, value, W)
    draws["w"] = w
    with pytest.raises(ValueError, match=f"(?=.*row 1234).*{fault}"):
        bw.wald_test(draws, "a = 0", **{keyword: "w" if is_named else w})


@pytest.mark.parametrize(
    ("draws", "options", "cause"),
    [
        (X, {"weights": 0 * W}, "0 in every row"),
        (X, {"log_weights": LOG_W - np.inf}, "0 in every row"),
        (X, {"weights": W[1:]}, r"the weights .*\(2000,\), not \(1999,\)"),
        (FRAME, {"weights": W[1:]}, "the weights .*2,000 rows"),
        (CHAINS, {"weights": W}, "the weights .*first 2 chains"),
        (X, {"weights": W, "log_weights": LOG_W}, "not both"),
        (COLUMNS, {"weights": "w"}, "no variable 'w'"),
        (FRAME, {"log_weights": "w"}, "no column 'w'"),
        (X, {"weights": W, "stats": {"log_weight": -LOG_W}}, "only one of the two"),
        (X, {"weights": W, "burn_in": 2000}, "leaves none"),
        (X, {"weights": W, "stop": bw.Tolerance(0.1)}, "^stop= cannot"),
        (X, {"weights": W, "nse": "paper"}, "^nse= cannot"),
        (X, {"weights": W, "control_variates": True}, "^control_variates= cannot"),
        (X, {"weights": W, "log_likelihood": abs}, "^log_likelihood= cannot"),
        (X, {"weights": W, "log_likelihood": abs, "robust": True}, "^robust= cannot"),
    ],
)
def test_refusals(draws, options, cause):
    with pytest.raises(ValueError, match=cause):
        bw.wald_test(draws, "a = 0", names=NAMES, **options)


def test_a_stream_points_to_finished_draws():
    with pytest.raises(ValueError, match=r"docs/weights\.md"):
        bw.WaldStream("a = 0").extend(FRAME.assign(**{".log_weight": LOG_W}))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*list(KINDS)[:1], *list(KINDS)[-2:]])
def test_the_nse_covers(kind):
    rng, runs, held = np.random.default_rng(11), 200, 0
    for _ in range(runs):
        draws, options = KINDS[kind](rng)
        result = bw.wald_test(draws, "x[0] = 0", **options)
        held += abs(result.wald - NULLS["x[0] = 0"]) < 1.96 * result.nse
    assert abs(held / runs - 0.95) < 3 * np.sqrt(0.95 * 0.05 / runs)


@pytest.mark.slow
def test_the_nse_of_two_fits_covers():
    rng, runs, held = np.random.default_rng(12), 200, 0
    for _ in range(runs):
        (x, first), (y, second) = importance(rng), nested(rng, live=200)
        result = bw.compare(x, y - MEAN, log_weights=(first["log_weights"], second["log_weights"]))
        held += abs(result.wald - MEAN @ MEAN / 2) < 1.96 * result.nse
    assert abs(held / runs - 0.95) < 3 * np.sqrt(0.95 * 0.05 / runs)
