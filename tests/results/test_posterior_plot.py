"""The plot of the answer, and the plots of a group."""

import io

import numpy as np
import pytest
from scipy import stats

import bwald_stream as bw
from feeding import fed, result_of

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def plt():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield pyplot
    pyplot.close("all")


def by_label(axes):
    return dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))


def test_it_shows_the_kept_draws_the_normal_and_the_null_on_their_own_scale(rng):
    draws = 2 + rng.gamma(20, 0.01, size=1_000)
    draws[:100] += 50
    (axes,) = bw.wald_test(draws, "m = 2.1", names=["m"], burn_in=100).plot().axes
    drawn, kept = by_label(axes), draws[100:]
    heights, edges, _ = drawn["posterior draws"].get_data()
    assert (edges[0], edges[-1]) == pytest.approx((kept.min(), kept.max()))
    assert heights == pytest.approx(np.histogram(kept, len(heights), density=True)[0])
    x, y = drawn["the normal that T assumes"].get_data()
    assert y == pytest.approx(stats.norm.pdf(x, kept.mean(), kept.std()))
    assert (drawn["null"].get_xdata()[0], axes.get_xlabel()) == (2.1, "m")


def test_a_pair_s_ellipse_is_where_the_verdict_turns(rng):
    draws = rng.multivariate_normal([5, 1], [[1, 0.7], [0.7, 2]], size=3_000)
    joint = result_of(draws, "x[0] = 3, x[1] = 0").plot().axes[-1]
    gaps = by_label(joint)["95% region"].get_xydata() - draws.mean(axis=0)
    walds = np.sum(gaps @ np.linalg.inv(np.cov(draws.T, ddof=0)) * gaps, axis=1)
    assert walds == pytest.approx(stats.chi2.isf(0.05, 2))


def test_many_quantities_get_a_forest_and_their_farthest_combination(rng):
    result = result_of(rng.normal(5 * (np.arange(12) == 9), size=(2_000, 12)))
    forest, combined = result.plot().axes
    assert [label.get_text() for label in forest.get_yticklabels()] == list(result.labels)
    assert list(by_label(forest)["mean"].get_xdata()) == [e.mean for e in result.estimates]
    ends = [segment[:, 0].tolist() for segment in by_label(forest)["95% interval"].get_segments()]
    assert ends == [[e.lower, e.upper] for e in result.estimates]
    x, y = by_label(combined)["the normal that T assumes"].get_data()
    assert y == pytest.approx(stats.norm.pdf(x, result.wald**0.5))
    critical = by_label(combined)["a mean beyond this rejects"].get_xdata()[0]
    assert critical**2 == pytest.approx(stats.chi2.isf(0.05, 12))


def test_a_forest_of_unlike_scales_is_drawn_in_sd_and_keeps_those_that_matter(rng):
    draws = rng.normal(5 * (np.arange(60) == 57), size=(2_000, 60)) * 2.0 ** np.arange(60)
    forest = result_of(draws).plot().axes[0]
    shown = dict(
        zip(
            (t.get_text() for t in forest.get_yticklabels()),
            by_label(forest)["mean"].get_xdata(),
            strict=True,
        )
    )
    assert len(shown) == 40
    assert shown["x[57]"] == pytest.approx(draws[:, 57].mean() / draws[:, 57].std())


def test_the_contours_hold_68_and_95_percent_of_a_curved_posterior(rng):
    from matplotlib.contour import ContourSet

    x, y = rng.normal(size=(2, 8, 1_000))
    draws = np.dstack([x, y + x**2 / 2])
    joint = bw.wald_test(draws, "x = 0").plot().axes[-1]
    (contours,) = (each for each in joint.collections if isinstance(each, ContourSet))
    points = draws.reshape(-1, 2)
    outer, inner = (path.contains_points(points) for path in contours.get_paths())
    # Draws are counted by their cell of the grid, a tenth of an sd wide.
    assert (inner.mean(), (inner | outer).mean()) == pytest.approx((0.68, 0.95), abs=0.01)


def test_a_comparison_overlays_both_fits_on_their_own_scale(rng):
    (axes,) = bw.compare(rng.normal(10, 1, 1_000), rng.normal(20, 2, 900)).plot().axes
    for name, mean in ("first", 10), ("second", 20):
        density, edges, _ = by_label(axes)[name].get_data()
        assert np.average((edges[1:] + edges[:-1]) / 2, weights=density) == pytest.approx(
            mean, abs=0.3
        )


def test_a_robust_test_shows_the_normal_that_it_uses(rng):
    y = rng.normal(0.3, 2, size=200)
    draws = rng.normal(y.mean(), 200**-0.5, size=(2_000, 1))
    result = result_of(draws, log_likelihood=lambda mean: -0.5 * (y - mean[0]) ** 2, robust=True)
    x, density = by_label(result.plot().axes[0])["the robust normal that T assumes"].get_data()
    assert density == pytest.approx(stats.norm.pdf(x, draws.mean(), result.estimates[0].robust_sd))


def test_a_distant_null_is_pointed_to(rng):
    (axes,) = result_of(rng.normal(1_000, size=1_000)).plot().axes
    assert axes.get_xlim()[0] > 990
    assert axes.get_title("left").startswith("← null: 0, ")


@pytest.mark.parametrize("kind", ["one draw", "constant", "singular", "heavy"])
def test_a_sick_run_with_odd_names_plots(rng, kind):
    draws = {
        "one draw": rng.normal(size=(1, 2)),
        "constant": rng.normal(1, [0, 1], size=(300, 2)),
        "singular": rng.normal(size=(300, 1)) * [1, 2],
        "heavy": rng.standard_cauchy(size=(300, 2)),
    }[kind]
    figure = result_of(draws, bw.Hypothesis.point(0), names=["$a_b_c$", "\x1b"]).plot()
    figure.savefig(io.BytesIO(), dpi=30)  # as mathematics, the name would fail to parse
    assert [axes.get_xlabel() for axes in figure.axes[:2]] == ["$a_b_c$", r"\x1b"]


def test_what_cannot_be_plotted_is_refused(plt, rng):
    with pytest.raises(ValueError, match="no kept draws"):
        bw.WaldStream("x = 0").result().plot()
    with pytest.raises(TypeError, match="a Figure or a SubFigure, not Axes"):
        result_of(rng.normal(size=100)).plot(plt.subplot())


def test_a_group_plots_each_run_and_each_answer(plt, rng):
    draws = rng.normal(size=1_000)
    group = bw.WaldGroup({"low": fed(draws, "x = -1"), "x = 1": fed(draws, "x = 1")})
    given = plt.figure()
    assert group.plot(given) is given
    assert [axes.get_title() for axes in given.axes[::2]] == ["low: x = -1", "x = 1"]
    ends = [by_label(axes)["T"].get_ydata()[-1] for axes in given.axes[::2]]
    assert ends == [result.statistic for result in group.result().values()]
    assert [by_label(axes)["null"].get_xdata()[0] for axes in group.result().plot().axes] == [-1, 1]


def test_a_comparison_of_many_quantities_has_both_fits_in_its_forest(rng):
    forest = (
        bw.compare(rng.normal(2**0.5, size=(1_000, 7)), rng.normal(size=(900, 7))).plot().axes[0]
    )
    for name, mean in ("first", 1), ("second", 0):
        assert by_label(forest)[name].get_xdata() == pytest.approx([mean] * 7, abs=0.15)
