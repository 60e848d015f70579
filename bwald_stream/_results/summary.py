"""The outcome of a summary: its table, its exports, its plots and its panel in the monitor."""

from __future__ import annotations

import dataclasses
import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bwald_stream._diagnostics.problems import Problem
from bwald_stream._support import formats
from bwald_stream._support.arguments import require

from . import plots
from .markup import Column, Rows, Table, as_html, as_latex, as_markdown, as_text
from .panels import Status
from .record import RunRecord, as_json
from .tables import run_rows, weighted_notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLE = "Posterior summary"
_MOST_PRINTED, _WORST_PRINTED = 30, 12


@dataclass(frozen=True)
class SummaryEstimate:
    """The posterior of one parameter, and how well the chains have explored it.

    Attributes
    ----------
    label : str
    mean, sd : float
        From every kept draw.
    mcse : float
        The Monte Carlo standard error of ``mean``.
    lower, upper : float
        The central interval that holds 1 - alpha of the posterior, as in an `Estimate`.
    ess_bulk, ess_tail : float
        The effective sample size of its ranks, and the lesser of those of its 5% and 95%
        quantiles. NaN for a constant.
    rhat : float
        The rank-normalised split R-hat. NaN for a constant.
    """

    label: str
    mean: float
    sd: float
    mcse: float
    lower: float
    upper: float
    ess_bulk: float
    ess_tail: float
    rhat: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SummaryResult(RunRecord):
    """A summary of the draws so far. It prints as a table: if long, of its worst rows.

    Numbers that cannot be computed yet are NaN, and ``problems`` says why. See docs/summaries.md.

    Attributes
    ----------
    estimates : tuple of SummaryEstimate
    labels : tuple of str
        Their names.
    alpha : float
        The share of the posterior outside each interval.
    ess, rhat : float
        The least bulk or tail ESS among them, and the greatest R-hat.
    n_draws, n_discarded, burn_in, chains, walkers, draws_needed, done, stop_reason, problems
        As in a `WaldResult`.
    watched : str
        How many of a draw's parameters all this covers.
    weighted : str
        As in a `WaldResult`.
    """

    estimates: tuple[SummaryEstimate, ...]
    labels: tuple[str, ...]
    alpha: float
    ess: float
    rhat: float
    n_draws: int
    n_discarded: int
    burn_in: int
    chains: int
    walkers: int
    draws_needed: float
    done: bool
    stop_reason: str | None
    problems: tuple[Problem, ...]
    watched: str
    weighted: str = ""
    _awaited: str = ""
    _hint: str = ""

    def to_dict(self) -> dict[str, Any]:
        """Return every field in JSON's types, with None for NaN and infinity.

        Returns
        -------
        dict
        """
        return dict(as_json(self))

    def to_frame(self) -> Any:
        """Return a row for each estimate. Needs pandas, from the ``files`` extra.

        Returns
        -------
        pandas.DataFrame
        """
        columns = [field.name for field in dataclasses.fields(SummaryEstimate)]
        frame = require("pandas", "files").DataFrame(map(vars, self.estimates), columns=columns)
        return frame.assign(weighted=self.weighted) if self.weighted else frame

    def to_markdown(self) -> str:
        """Return every estimate in a Markdown table, with the problems' codes under it.

        Returns
        -------
        str
        """
        return as_markdown([self._export()])

    def to_latex(self) -> str:
        """Return the same as a LaTeX ``tabular``. It needs no package.

        Returns
        -------
        str
        """
        return as_latex([self._export()])

    def plot(self, figure: Any = None) -> Any:
        """Draw a forest plot of the estimates: if there are over 40, of the worst.

        Needs matplotlib, from the ``plot`` extra. `SummaryStream.plot` shows the run too.

        Parameters
        ----------
        figure : matplotlib Figure or SubFigure, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        ValueError
            If no draws have been kept.
        """
        if not self.n_draws:
            raise ValueError("there is nothing to plot, since no draws have been kept; run longer")
        figure, (part,) = plots.divided(
            figure, plots.WIDTH, [plots.forest_height(len(self.labels))]
        )
        _forest(part.add_subplot(), self)
        return figure

    def __eq__(self, other: object) -> bool:
        aside = {"watched": None}  # as for a `WaldResult`
        return (
            isinstance(other, SummaryResult) and self.to_dict() | aside == other.to_dict() | aside
        )

    def __hash__(self) -> int:
        return hash((self.labels, self.n_draws))

    def __repr__(self) -> str:
        return formats.encodable(as_text(_TITLE, self._parts()), sys.stdout)

    def __str__(self) -> str:
        return formats.encodable_by_default(repr(self))

    def _repr_html_(self) -> str:
        return as_html(_TITLE, self._parts())

    def _parts(self) -> list[Rows | Table]:
        rows = [row for row in run_rows(self) if row[0] != "ESS"]
        rows += [("problems", "none")] * (not self.problems)
        if not self.n_draws:
            return [rows]
        shown, note = self.estimates, ""
        if len(shown) > _MOST_PRINTED:
            shown = self._worst(_WORST_PRINTED)
            count = f"{len(shown)} of {len(self.labels):,}"
            note = f"The {count} that mix worst; result.estimates has all."
        return [Table(_columns(shown, self.alpha), note, spare=("MCSE",)), rows]

    def _export(self) -> Table:
        codes = ", ".join(dict.fromkeys(problem.code for problem in self.problems))
        notes = weighted_notes([self]) + [f"Problems: {codes}."] * bool(codes)
        return Table(_columns(self.estimates, self.alpha), " ".join(notes))

    def _worst(self, most: int) -> tuple[SummaryEstimate, ...]:
        """Take by turns the least ESS and the greatest R-hat. Constants come last."""
        sizes = [min(e.ess_bulk, e.ess_tail) for e in self.estimates]
        orders = np.argsort([sizes, [-e.rhat for e in self.estimates]], kind="stable")
        places = list(dict.fromkeys(orders.T.ravel().tolist()))[:most]
        return tuple(self.estimates[place] for place in places)


def _columns(estimates: Sequence[SummaryEstimate], alpha: float) -> list[Column]:
    interval = f"{formats.percent(1 - alpha)} interval"
    return [
        Column("parameter", [e.label for e in estimates], is_number=False),
        Column("mean", [formats.to_mcse(e.mean, e.mcse, e.sd) for e in estimates]),
        Column("sd", [formats.to_mcse(e.sd, e.mcse, e.sd) for e in estimates]),
        Column("MCSE", [formats.to_scale(e.mcse, e.mcse, digits=1) for e in estimates]),
        Column(interval, [formats.interval(e.lower, e.upper, e.sd) for e in estimates]),
        Column("bulk ESS", [_ess(e.ess_bulk) for e in estimates]),
        Column("tail ESS", [_ess(e.ess_tail) for e in estimates]),
        Column("R-hat", [_rhat(e.rhat) for e in estimates]),
    ]


def _ess(ess: float) -> str:
    return f"{int(ess):,}" if math.isfinite(ess) else formats.MISSING


def _rhat(rhat: float) -> str:
    return "> 99" if rhat > 99 else formats.number(rhat, ".3f")


@dataclass(frozen=True)
class SummaryStatus(Status[SummaryResult]):
    """How a summary stands."""

    @property
    def title(self) -> str:
        return f"{_TITLE}: {self.result.watched}" if self.result.n_draws else _TITLE

    def brief(self) -> str:
        return f"greatest R-hat {_rhat(self.result.rhat)}"

    def _answer_rows(self) -> list[tuple[str, str]]:
        return [("least ESS", _ess(self.result.ess)), ("greatest R-hat", _rhat(self.result.rhat))]

    def _answer_clauses(self) -> list[str]:
        return [self.brief()]


def plot_summary_run(
    history: Any,
    result: SummaryResult,
    targets: tuple[float, float] | None,
    axes: Iterable[Axes] | None,
) -> tuple[Axes, ...]:
    """Draw the least ESS and the greatest R-hat against all the draws fed, and the estimates."""
    if axes is None:
        heights = [plots.HEIGHT / 2, plots.HEIGHT / 2, plots.forest_height(len(result.labels))]
        made = plots.new_figure(plots.WIDTH, sum(heights)).subplots(3, height_ratios=heights)
        made[0].sharex(made[1])
        made[0].tick_params(labelbottom=False)
        axes = list(made)
    given = tuple(axes) if isinstance(axes, Iterable) else (axes,)
    if len(given) not in (2, 3):
        raise ValueError(f"plot needs two or three axes, not {len(given)}")
    fed = result.n_draws + result.n_discarded
    past = history[history["draws"] < fed]
    draws, (upper, lower) = np.append(past["draws"], fed), given[:2]
    upper.plot(draws, np.append(past["ess"], result.ess), color=plots.BLUE, label="least ESS")
    lower.plot(
        draws, np.append(past["rhat"], result.rhat), color=plots.BLUE, label="greatest R-hat"
    )
    for panel, target in zip(given, targets or (), strict=False):
        panel.axhline(target, color=plots.RED, linestyle="--", label="target")
    # A wild start would flatten the part that matters.
    top = 1 + 3 * np.fmax.reduce([result.rhat - 1, targets[1] - 1 if targets else 0, 0.01])
    upper.set(ylabel="ESS", ylim=(0, 1.25 * upper.get_ylim()[1]))
    lower.set(xlabel="draws", ylabel="R-hat", ylim=(1 - (top - 1) / 10, top))
    plots.mark_run(upper, lower, result)
    if len(given) == 3 and result.n_draws:
        _forest(given[2], result)
    return given


def _forest(axes: Axes, result: SummaryResult) -> None:
    shown, title = result.estimates, f"means and {formats.percent(1 - result.alpha)} intervals"
    if len(shown) > plots.MOST_IN_FOREST:
        shown = result._worst(plots.MOST_IN_FOREST)
        title += f" of the {len(shown)} of {len(result.labels):,} that mix worst"
    plots.forest(axes, shown, result.alpha)
    axes.set_title(title, fontsize="medium")
