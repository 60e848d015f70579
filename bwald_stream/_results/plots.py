"""Plot the answer, and the run that led to it."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from scipy import special

from bwald_stream._support import formats
from bwald_stream._support.arguments import require
from bwald_stream._support.formats import printable
from bwald_stream._support.jit import Floats

from . import phrases
from .record import RunRecord, WaldRecord
from .tables import foremost

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, RED, GREEN = "#1f5fa8", "#b3261e", "#2e7d32"
_FITS = {"first": BLUE, "second": "#e08a00"}
# For a user's text, in which matplotlib would read dollar signs as mathematics.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}

WIDTH, HEIGHT = 7.0, 4.8  # inches, for one run
_WIDE = 9.0  # for several posteriors side by side
MOST_IN_FOREST = 40
_MOST_QUANTITIES = 5
_PANELS_IN_ROW = 3
_MOST_POINTS, _FEWEST_FOR_CONTOURS = 2_000, 100
_WIDEST_FOREST = 100  # in the least sd
_SPAN = 4.0  # standard deviations to either side of the mean


class Interval(Protocol):
    """As much of an estimate as a forest plot shows."""

    @property
    def label(self) -> str: ...
    @property
    def mean(self) -> float: ...
    @property
    def lower(self) -> float: ...
    @property
    def upper(self) -> float: ...


def new_figure(width: float, height: float) -> Any:
    return require("matplotlib.pyplot", "plot").figure(
        figsize=(width, height), layout="constrained"
    )


def divided(figure: Any, width: float, heights: list[float]) -> tuple[Any, list[Any]]:
    """Return the figure, or else a new one, and its parts, one below the other."""
    if figure is None:
        figure = new_figure(width, sum(heights))
    elif not hasattr(figure, "subfigures"):
        raise TypeError(f"figure must be a Figure or a SubFigure, not {type(figure).__name__}")
    return figure, list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat)


def shortened(text: str, width: int) -> str:
    lines = textwrap.wrap(printable(text), width - 4) if len(text) > width else []
    return f"{lines[0]} ..." if len(lines) > 1 else printable(text)


# The answer: the posterior against the null, with the normal that T assumes.


def plot_posteriors(results: Mapping[str, WaldRecord], figure: Any = None) -> Any:
    """Draw each result in a part of ``figure``, or of a new one, which is returned."""
    for result in results.values():
        if not has_sample(result):
            raise ValueError(
                f"there is no posterior to plot for '{result.hypothesis}': it has no kept draws, "
                "or only those of a format-1 checkpoint, which holds no sample; run longer"
            )
    heights = list(map(_height, results.values()))
    is_wide = any(result.df > 1 for result in results.values())
    figure, parts = divided(figure, _WIDE if is_wide else WIDTH, heights)
    for (label, result), part in zip(results.items(), parts, strict=True):
        _draw(part, label, result)
    return figure


def has_sample(result: WaldRecord) -> bool:
    return result._sample is not None and result._sample.size > 0


def _height(result: WaldRecord) -> float:
    if result.df > _MOST_QUANTITIES:
        return 1 + max(forest_height(result.df), 2.4)
    return 1 + 2.4 * _grid(result)[0]


def _grid(result: WaldRecord) -> tuple[int, int]:
    panels = result.df + _has_joint_panel(result)
    rows = -(-panels // _PANELS_IN_ROW)
    return rows, -(-panels // rows)


def _has_joint_panel(result: WaldRecord) -> bool:
    return result.df > 1 and result.wald > 0


def _draw(part: Any, label: str, result: WaldRecord) -> None:
    assert result._sample is not None
    places, is_joint = foremost(result, MOST_IN_FOREST), _has_joint_panel(result)
    if result.df > _MOST_QUANTITIES:
        panels = list(
            part.subplots(1, 1 + is_joint, squeeze=False, width_ratios=[3, 2][: 1 + is_joint]).flat
        )
        (_coefficients if result._fits is None else _both_forests)(
            panels[0], result, sorted(places)
        )
    else:
        panels = [part.add_subplot(*_grid(result), n + 1) for n in range(result.df + is_joint)]
        for place, (axes, estimate) in enumerate(zip(panels, result.estimates, strict=False)):
            if result._fits is None:
                values, normal = estimate.null + result._sample[place], (estimate.mean, estimate.sd)
                _marginal(
                    axes,
                    values,
                    estimate.null,
                    normal,
                    estimate.robust_sd if result.robust else None,
                )
            else:
                _overlay(axes, [fit[place] for fit in result._fits])
            has_offset = abs(estimate.mean) > 1e3 * estimate.sd  # which matplotlib prints there
            axes.set_xlabel(shortened(estimate.label, 32), labelpad=4 + 10 * has_offset, **VERBATIM)
    if is_joint:
        (_pair if result.df == 2 else _toward_null)(panels[-1], result, result._sample)

    shown = f"; the {len(places)} of {result.df} that add most" * (len(places) < result.df)
    answer = f"{phrases.pvalue_clause(result)}, {phrases.verdict(result, is_brief=True)}{shown}"
    name = shortened(phrases.title(label, result), 70)
    part.suptitle(f"{name}\n{answer}", fontsize="medium", **VERBATIM)
    entries = {
        text: handle
        for axes in panels
        for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    style = {"loc": "outside lower center", "fontsize": "small", "frameon": False}
    part.legend(entries.values(), entries, ncols=min(len(entries), 4), **style)


def _marginal(
    axes: Any, values: Floats, null: float, normal: tuple[float, float], robust_sd: float | None
) -> None:
    """Draw a histogram, the normal of the same mean and sd, and the null value."""
    mean, sd = normal
    reach = _SPAN * max(sd, robust_sd or 0.0)
    low, high = max(values.min(), mean - 2 * reach), min(values.max(), mean + 2 * reach)
    bins = _bins(values)
    if (np.diff(edges := np.linspace(low, high, bins + 1)) > 0).all():
        # Over all the values, so that cutting off a far tail does not raise the rest.
        density = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
        axes.stairs(density, edges, fill=True, color=BLUE, alpha=0.3, label="posterior draws")
        grid = np.linspace(mean - reach, mean + reach, 201)
        name = "normal" if robust_sd else "the normal that T assumes"
        axes.plot(grid, _normal_density(grid, mean, sd), color=BLUE, label=name)
        if robust_sd:
            name = "the robust normal that T assumes"
            axes.plot(grid, _normal_density(grid, mean, robust_sd), color=GREEN, label=name)
    else:
        axes.axvline(mean, color=BLUE, alpha=0.3, linewidth=6, label="posterior draws")
    if abs(null - mean) <= 5 * reach or not sd > 0:
        axes.axvline(null, color=RED, linestyle="--", label="null")
    else:  # to show it would squeeze the posterior into a line
        distance = f"null: {null:z.6g}, {abs(null - mean) / sd:,.0f} sd away"
        text, side = (f"← {distance}", "left") if null < mean else (f"{distance} →", "right")
        axes.set_title(text, loc=side, color=RED, fontsize="small")
    _as_density(axes)


def _overlay(axes: Any, fits: list[Floats]) -> None:
    """Draw the histograms of two fits on one axis."""
    for values, (name, colour) in zip(fits, _FITS.items(), strict=True):
        low, high = np.quantile(values, [0.001, 0.999])
        edges = np.linspace(low, high, _bins(values) + 1)
        if (np.diff(edges) > 0).all():
            density = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
            axes.stairs(density, edges, fill=True, color=colour, alpha=0.4, label=name)
        else:
            axes.axvline(edges[0], color=colour, alpha=0.4, linewidth=6, label=name)
    _as_density(axes)


def _bins(values: Floats) -> int:
    return min(round(2 * float(len(values)) ** (1 / 3)), 50)


def _as_density(axes: Any) -> None:
    axes.set_yticks([])
    axes.locator_params(axis="x", nbins=5)
    axes.spines[["left", "top", "right"]].set_visible(False)


def _coefficients(axes: Any, result: WaldRecord, places: list[int]) -> None:
    """Draw a forest plot against the nulls: in sd, if one scale could not show them all."""
    estimates = [result.estimates[place] for place in places]
    sds = np.sqrt(result._test_cov.diagonal())[places]
    if result.robust:  # the posterior's interval is not the test's
        reaches = -special.ndtri(result.alpha / 2) * sds
        estimates = [
            replace(e, lower=e.mean - r, upper=e.mean + r)
            for e, r in zip(estimates, reaches, strict=True)
        ]
    if np.ptp([e.mean for e in estimates]) + sds.max() > _WIDEST_FOREST * sds.min() > 0:
        axes.set_xlabel("distance from the null, in sd")
        estimates = [
            replace(
                e,
                **{
                    key: (getattr(e, key) - e.null) / sd
                    for key in ("mean", "lower", "upper", "null")
                },
            )
            for e, sd in zip(estimates, sds, strict=True)
        ]
    forest(axes, estimates, result.alpha)
    if len(nulls := {e.null for e in estimates}) == 1:
        axes.axvline(*nulls, color=RED, linestyle="--", label="null")
    else:
        axes.plot([e.null for e in estimates], range(len(places)), "x", color=RED, label="null")


def _both_forests(axes: Any, result: WaldRecord, places: list[int]) -> None:
    """Draw two fits' intervals side by side, against the second's mean and the difference's sd."""
    assert result._fits is not None
    centres, sds = result._fits[1].mean(axis=1), np.sqrt(result.cov.diagonal())
    for fit, (name, colour), shift in zip(result._fits, _FITS.items(), (-0.15, 0.15), strict=True):
        values = (fit[places] - centres[places, np.newaxis]) / np.where(sds, sds, 1)[
            places, np.newaxis
        ]
        rows = np.arange(len(places)) + shift
        axes.hlines(
            rows,
            *np.quantile(values, [result.alpha / 2, 1 - result.alpha / 2], axis=1),
            color=colour,
        )
        axes.plot(values.mean(axis=1), rows, "o", color=colour, markersize=4, label=name)
    _label_rows(axes, [result.labels[place] for place in places])
    axes.set_xlabel("distance from the second fit's mean, in sd of the difference")


def _pair(axes: Any, result: WaldRecord, sample: Floats) -> None:
    """Draw the draws' own contours, and the ellipse outside which a null is rejected."""
    if result._fits is not None:
        for points, colour in zip(result._fits, _FITS.values(), strict=True):
            _contours(axes, points, colour)
    else:
        null = np.array([[estimate.null] for estimate in result.estimates])
        _contours(axes, null + sample, BLUE)
        angles = np.linspace(0, 2 * np.pi, 201)
        circle = math.sqrt(result.critical_value - 2) * np.array([np.cos(angles), np.sin(angles)])
        rim = null + result.mean[:, np.newaxis] + np.linalg.cholesky(result._test_cov) @ circle
        name = f"{formats.percent(1 - result.alpha)} region"
        axes.plot(*rim, color=GREEN if result.robust else BLUE, linestyle="-.", label=name)
        axes.plot(*null, "x", color=RED, markersize=9, markeredgewidth=2)
    axes.set_xlabel(shortened(result.labels[0], 32), **VERBATIM)
    axes.set_ylabel(shortened(result.labels[1], 24), **VERBATIM)
    axes.locator_params(nbins=5)


def _contours(axes: Any, points: Floats, colour: str) -> None:
    """Shade the densest regions that hold 68% and 95% of the points, and dot some of them.

    The density is a smoothed histogram of the whitened points, with Scott's bandwidth.
    """
    from scipy import ndimage  # which would slow every import of the package

    some = points[:, :: -(-points.shape[1] // _MOST_POINTS)]
    axes.scatter(*some, s=4, color=colour, alpha=0.25, linewidths=0, rasterized=True)
    variances, directions = np.linalg.eigh(np.cov(points, ddof=0))
    if not variances[0] > 0 or points.shape[1] < _FEWEST_FOR_CONTOURS:
        return
    root, centre = directions * np.sqrt(variances), points.mean(axis=1, keepdims=True)
    white, edges = np.linalg.solve(root, points - centre), np.linspace(-6, 6, 121)
    counts = np.histogramdd(white.T, (edges, edges))[0]
    density = ndimage.gaussian_filter(counts, points.shape[1] ** (-1 / 6) / (edges[1] - edges[0]))
    order = np.argsort(-density, axis=None)
    held = counts.ravel()[order].cumsum() / points.shape[1]
    places = np.minimum(held.searchsorted([0.95, 0.68]), len(order) - 1)
    levels = np.unique([*density.ravel()[order[places]], 2 * density.max()])
    middles = np.array(np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * 2, indexing="ij"))
    grid = centre[..., np.newaxis] + np.tensordot(root, middles, 1)
    limits = axes.dataLim.frozen()
    axes.contourf(*grid, density, levels, colors=[f"{colour}26", f"{colour}59"][3 - len(levels) :])
    axes.dataLim.set(limits)  # or the empty rim of the grid would set the view
    axes.use_sticky_edges = False
    axes.autoscale_view()
    for name, alpha in ("68% contour", 0.35), ("95% contour", 0.15):
        axes.fill([], [], color=BLUE, alpha=alpha, linewidth=0, label=name)


def _toward_null(axes: Any, result: WaldRecord, sample: Floats) -> None:
    """Draw the combination that lies farthest from its null: sqrt(W) standard deviations."""
    root = math.sqrt(result.wald)
    weights = np.linalg.solve(result._test_cov, result.mean) / root
    normal = float(weights @ result.mean), math.sqrt(weights @ result.cov @ weights)
    _marginal(axes, weights @ sample, 0.0, normal, 1.0 if result.robust else None)
    # Among many combinations some lie far out by chance, so the bar is higher than 1.96.
    if (critical := math.sqrt(result.critical_value - result.df)) > axes.get_xlim()[0]:
        axes.axvline(critical, color=RED, linestyle=":", label="a mean beyond this rejects")
    axes.set_xlabel(f"all {result.df}: farthest combination, in sd")


def _normal_density(grid: Floats, mean: float, sd: float) -> Floats:
    density: Floats = np.exp(-0.5 * ((grid - mean) / sd) ** 2) / (sd * math.sqrt(2 * math.pi))
    return density


def forest(axes: Axes, estimates: Sequence[Interval], alpha: float) -> None:
    """Draw each estimate's mean and interval, the first at the top."""
    places = np.arange(len(estimates))
    lowers, uppers = [e.lower for e in estimates], [e.upper for e in estimates]
    axes.hlines(places, lowers, uppers, color=BLUE, label=f"{formats.percent(1 - alpha)} interval")
    axes.plot([e.mean for e in estimates], places, "o", color=BLUE, markersize=4, label="mean")
    _label_rows(axes, [e.label for e in estimates])


def _label_rows(axes: Axes, labels: list[str]) -> None:
    axes.set_yticks(range(len(labels)), [shortened(label, 32) for label in labels], **VERBATIM)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines[["left", "top", "right"]].set_visible(False)


def forest_height(rows: int) -> float:
    return 1.2 + 0.2 * min(rows, MOST_IN_FOREST)


# The run: how T and its NSE settled.


class _Rule(Protocol):
    """As much of a stop rule as a plot shows."""

    def _tolerance(self, statistic: float) -> float | None: ...


def plot_runs(runs: Mapping[str, tuple[Any, WaldRecord, _Rule | None]], figure: Any) -> Any:
    """Draw each test's history, result and rule in a part of ``figure``, or of a new one."""
    figure, parts = divided(figure, WIDTH, [HEIGHT] * len(runs))
    for (label, run), part in zip(runs.items(), parts, strict=True):
        plot_run(*run, run_axes(part), label)
    return figure


def plot_run(
    history: Any,
    result: WaldRecord,
    rule: _Rule | None,
    axes: Iterable[Axes] | None,
    name: str = "",
) -> tuple[Axes, Axes]:
    """Draw T above and its NSE below, against all the draws that were fed."""
    upper, lower = _two_axes(axes)
    fed = result.n_draws + result.n_discarded
    past = history[history["draws"] < fed]
    draws = np.append(past["draws"], fed)
    statistic = np.append(past["statistic"], result.statistic)
    nse = np.append(past["nse"], result.nse)

    band = statistic - 1.96 * nse, statistic + 1.96 * nse
    upper.plot(draws, statistic, color=BLUE, label="T")
    upper.fill_between(draws, *band, color=BLUE, alpha=0.2, linewidth=0, label="± 1.96 NSE")
    if result.df:
        other_side = ", for a mean on the other side" * phrases.is_on_other_side(result)
        label = f"critical value ({100 * result.alpha:g}%){other_side}"
        upper.axhline(result.critical_value, color=RED, linestyle="--", label=label)
    _frame_the_settled_part(upper, draws, statistic, nse, result)
    upper.set_title(shortened(phrases.title(name, result), 70), **VERBATIM)
    upper.set_ylabel("T")

    lower.plot(draws, nse, color=BLUE, label="NSE")
    if rule is not None and rule._tolerance(result.statistic) is not None:
        aims = np.array([rule._tolerance(value) for value in statistic])
        lower.plot(draws, aims, color=RED, linestyle="--", label="tolerance")
    if (nse > 0).any():
        use_log_scale(lower)
    lower.set(xlabel="draws", ylabel="NSE")

    mark_run(upper, lower, result)
    return upper, lower


def mark_run(upper: Axes, lower: Axes, result: RunRecord) -> None:
    """Show the burn-in and the stop on two panels whose horizontal axis counts draws."""
    fed = result.n_draws + result.n_discarded
    for panel in (upper, lower):
        hide = "" if panel is upper else "_"  # a leading underscore keeps it out of the legend
        if result.n_discarded:
            panel.axvspan(0, result.n_discarded, color="0.88", zorder=0, label=f"{hide}burn-in")
        if result.done:
            panel.axvline(fed, color=GREEN, label=f"{hide}stop")
        panel.set_xlim(0, 1.02 * max(fed, 1))
        panel.xaxis.set_major_formatter("{x:,.0f}")
        panel.legend(loc="upper right", ncols=5, fontsize="small", columnspacing=1.0)


def _two_axes(axes: Iterable[Axes] | None) -> list[Axes]:
    if axes is None:
        return run_axes(new_figure(WIDTH, HEIGHT))
    given = list(axes) if isinstance(axes, Iterable) else [axes]
    if len(given) != 2:
        raise ValueError(f"plot needs two axes, one for T and one for the NSE, not {len(given)}")
    return given


def run_axes(figure: Any) -> list[Axes]:
    return list(figure.subplots(2, sharex=True, height_ratios=(2, 1)))


def use_log_scale(axes: Axes) -> None:
    from matplotlib import ticker

    axes.set_yscale("log")
    low, high = axes.get_ylim()
    if high < 3 * low:
        axes.yaxis.set_major_locator(ticker.MaxNLocator(4))
    elif high < 100 * low:
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())


def _frame_the_settled_part(
    upper: Axes, draws: Any, statistic: Floats, nse: Floats, result: WaldRecord
) -> None:
    """Set the limits by the later draws, since a wild start would flatten everything else."""
    settled = np.isfinite(nse) & (
        draws >= min(max(2 * result.n_discarded, draws[-1] / 10), draws[-1])
    )
    if settled.any():
        low = min((statistic - 1.96 * nse)[settled].min(), result.critical_value)
        high = max((statistic + 1.96 * nse)[settled].max(), result.critical_value)
        upper.set_ylim(low - 0.1 * (high - low), high + 0.25 * (high - low))
