"""The tables that are printed and exported for a result: of tests, and of estimates."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from bwald_stream._diagnostics.problems import listing
from bwald_stream._stats import pvalues
from bwald_stream._stats.tails import Tail
from bwald_stream._support import formats, thresholds
from bwald_stream._support.arguments import require
from bwald_stream._support.jit import Floats

from . import phrases
from .markup import Column, Rows, Table
from .record import Estimate, RunRecord, WaldRecord

_MOST_PRINTED = 8
_SIGMA_BELOW = 0.0027  # three sigma, from which a deviate is easier to read than a p-value
_NOT_ROBUST = "The interval and P(> null) come from the posterior, and are not robust."

# The columns of a frame.
_OF_TEST = ("hypothesis", "alternative", "robust", "statistic", "nse", "wald", "df", "pvalue")
_OF_RUN = ("alpha", "critical_value", "reject", "ess", "n_draws", "burn_in", "done")
_OF_ESTIMATE = ("label", "null", "mean", "sd", "robust_sd", "mcse", "lower", "upper", "above")


def result_parts(result: WaldRecord) -> list[Rows | Table]:
    """Return the test, line by line, and under it the estimates."""
    rows = [("hypothesis", result.hypothesis)]
    if result.alternative != "two-sided":
        rows.append(("alternative", phrases.alternative(result)))
    if result.robust:
        rows.append(("covariance", phrases.covariance(result)))
    critical = f"{result.critical_value:.3f} for T, {result.critical_value - result.df:.3f} for W"
    tail = phrases.tail_pvalue(result)
    rows += [
        ("T ± NSE", formats.with_error(result.statistic, result.nse)),
        ("W = T - df", _wald(result)),
        ("df", str(result.df or formats.MISSING)),
        ("p-value", phrases.pvalue_with_range(result)),
        *[("sigma", f"{result.sigma:,.1f}")] * (result.pvalue < _SIGMA_BELOW),
        *[("tail p-value", tail)] * bool(tail),
        ("critical value", critical if result.df else formats.MISSING),
        ("verdict", phrases.verdict(result)),
        *run_rows(result, result.control_variates),
        *([] if result.problems else [("problems", "none")]),
    ]
    return [rows, _printed_table(result)] if result.n_draws and result.estimates else [rows]


def group_parts(results: Mapping[str, WaldRecord], adjustment: str) -> list[Rows | Table]:
    """Return a row for each test, and under them what concerns the run, each thing once."""
    concerned: dict[str, dict[str, list[str]]] = {"draws": {}, "stopped": {}, "watched": {}}
    for label, result in results.items():
        for name, text in run_rows(result, result.control_variates):
            concerned.setdefault(name, {}).setdefault(text, []).append(str(label))
    sizes = [result.ess for result in results.values() if result.ess > 0]
    least = f"{min(sizes):,.0f}{' or more' * (len(sizes) > 1)}" if sizes else formats.MISSING
    concerned["ESS"] = {least: list(map(str, results))}
    rows = [
        (name, text if len(labels) == len(results) else f"[{'; '.join(labels)}] {text}")
        for name in (
            "draws",
            "weighted",
            "ESS",
            "control variates",
            "stopped",
            "waiting for",
            "hint",
            "watched",
            "problem",
            "advice",
        )
        for text, labels in concerned.get(name, {}).items()
    ]
    if not any(result.problems for result in results.values()):
        rows.append(("problems", "none"))
    return [_tests_table(results, adjustment, is_export=False), rows]


def export_tables(
    results: Mapping[str, WaldRecord], adjustment: str = "", *, with_estimates: bool
) -> list[Table]:
    """Return the table of tests, and if asked, that of all their estimates."""
    tests = _tests_table(results, adjustment, is_export=True)
    if with_estimates and any(result.estimates for result in results.values()):
        return [tests, _full_table(results)]
    return [tests]


def export_frame(
    results: Mapping[str, WaldRecord], adjustment: str = "", *, with_estimates: bool
) -> Any:
    """Return a row for each test, or for each of its restrictions, under the test's label."""
    pandas = require("pandas", "files")
    labels, rows, of_tests = [], [], _adjusted_tests(results, adjustment)
    for number, (label, result) in enumerate(results.items()):
        is_listed, of_estimates = with_estimates or result.df == 1, adjusted_of(result)
        for place, estimate in enumerate((result.estimates if is_listed else ()) or [None]):
            labels.append(label)
            known = dataclasses.asdict(estimate) if estimate else {}
            row = _test_row(result) | {
                name: math.nan if known.get(name) is None else known[name] for name in _OF_ESTIMATE
            }
            row["estimate_pvalue"] = known.get("pvalue", math.nan)
            row |= {"sigma": result.sigma, "tail_pvalue": result.tail_pvalue}
            row["tail_pvalue_low"], row["tail_pvalue_high"] = result.tail_pvalue_range
            if result.weighted:
                row["weighted"] = result.weighted
            if of_tests:
                row["adjusted_pvalue"] = of_tests[number]
            if estimate and of_estimates:
                row["estimate_adjusted_pvalue"] = of_estimates[place]
            rows.append(row)
    return pandas.DataFrame(rows, pandas.Index(labels, name="test", tupleize_cols=False))


def adjusted_of(result: WaldRecord) -> list[float]:
    """Return the estimates' adjusted p-values, if they are to be shown."""
    return _adjusted([estimate.pvalue for estimate in result.estimates], result._adjustment)


def _adjusted_tests(results: Mapping[str, WaldRecord], adjustment: str) -> list[float]:
    return _adjusted([result.pvalue for result in results.values()], adjustment)


def _adjusted(values: list[float], method: str) -> list[float]:
    return list(pvalues.adjusted(dict(enumerate(values)), method).values()) if method else []


def _brief(pvalue: float) -> str:
    """Give a p-value whose own error is not known, as a table of coefficients does."""
    return "< 0.001" if pvalue < 0.001 else formats.number(pvalue, ".3f")


def _test_row(result: WaldRecord) -> dict[str, Any]:
    return {
        **{name: getattr(result, name) for name in _OF_TEST},
        **dict(zip(("pvalue_low", "pvalue_high"), result.pvalue_range, strict=True)),
        **{name: getattr(result, name) for name in _OF_RUN},
        "verdict": phrases.verdict(result, is_brief=True),
        "problems": ", ".join(problem.code for problem in result.problems),
    }


def run_rows(result: RunRecord, control_variates: str = "") -> list[tuple[str, str]]:
    """Return the lines about the draws, the stop and the problems."""
    return [
        ("draws", phrases.draws(result)),
        *[("weighted", result.weighted)] * bool(result.weighted),
        ("ESS", formats.number(result.ess, ",.0f")),
        *[("control variates", control_variates)] * bool(control_variates),
        ("stopped", result.stop_reason or "no"),
        *[("waiting for", result._awaited)] * bool(result._awaited),
        *[("hint", result._hint)] * bool(result._hint),
        *[("watched", result.watched)] * bool(result.watched),
        *(("problem" if p.blocks_stop else "advice", str(p)) for p in result.problems),
    ]


def weighted_notes(results: Sequence[RunRecord]) -> list[str]:
    """Say under an exported table how its draws were weighted."""
    return list(dict.fromkeys(f"Weighted: {r.weighted}." for r in results if r.weighted))


# A row for each test.


def _tests_table(results: Mapping[str, WaldRecord], adjustment: str, *, is_export: bool) -> Table:
    """Give each test a row. An export stands alone, so its rows name their problems too."""
    tests = list(results.values())
    names = [phrases.title(label, result) for label, result in results.items()]
    verdicts = [phrases.verdict(result, is_brief=True) for result in tests]
    levels = [formats.percent(result.alpha) for result in tests]
    heading = f"verdict at {levels[0]}" if len(set(levels)) == 1 else "verdict"
    if len(set(levels)) > 1:
        verdicts = [f"{level}: {text}" for level, text in zip(levels, verdicts, strict=True)]
    means = [_mean_and_sd(result) for result in tests]
    tails = [phrases.tail_pvalue(result, is_brief=True) for result in tests]
    adjusted = list(map(_brief, _adjusted_tests(results, adjustment)))
    codes = [", ".join(dict.fromkeys(p.code for p in result.problems)) for result in tests]
    notes = ["The verdicts are not adjusted."] * bool(adjusted) + weighted_notes(tests) * is_export
    return Table(
        [
            Column("hypothesis", names, is_number=False),
            *[Column("mean (sd)", means)] * any(means),
            Column("T ± NSE", [formats.with_error(r.statistic, r.nse) for r in tests]),
            Column("W", [_wald(result) for result in tests]),
            Column("df", [str(result.df or formats.MISSING) for result in tests]),
            Column("p-value", [phrases.pvalue(result) for result in tests]),
            *[Column("tail p", tails)] * any(tails),
            *[Column(f"{pvalues.ADJUSTMENTS.get(adjustment)} p", adjusted)] * bool(adjusted),
            Column(heading, verdicts, is_number=False),
            *[Column("problems", codes, is_number=False)] * (is_export and any(codes)),
        ],
        note=" ".join(notes),
        spare=("W", "mean (sd)"),
    )


def _wald(result: WaldRecord) -> str:
    return formats.with_error(result.wald, result.nse).partition(" ±")[0]


def _mean_and_sd(result: WaldRecord) -> str:
    """Sum up a single restriction, with the standard deviation that its test uses."""
    if len(result.estimates) != 1 or not result.n_draws:
        return ""
    (estimate,) = result.estimates
    sd = _robust_sd(estimate) if result.robust else estimate.sd
    return f"{formats.to_scale(estimate.mean, sd)} ({formats.to_scale(sd, sd)})"


# A row for each estimate.


def _printed_table(result: WaldRecord) -> Table:
    places, notes = foremost(result, _MOST_PRINTED), _notes([result])
    if len(places) < result.df:
        which = f"The first {len(places)} of {result.df}"
        if (parts := _parts_of_wald(result)) is not None and parts.any():
            share = parts[places].sum() / parts.sum()
            which = f"The {len(places)} of {result.df} that add most to T ({share:.0%} of W)"
        notes.insert(0, f"{which}; result.estimates has all.")
    columns = _columns([(result, place) for place in places])
    return Table(columns, " ".join(notes), spare=("P(> null)",) * (result.df > 1))


def _full_table(results: Mapping[str, WaldRecord]) -> Table:
    """List every estimate, with its test's label if there are several."""
    columns = _columns([(r, place) for r in results.values() for place in range(len(r.estimates))])
    labels = [str(label) for label, result in results.items() for _ in result.estimates]
    columns[:0] = [Column("test", labels, is_number=False)] * (len(results) > 1)
    return Table(columns, " ".join(_notes(list(results.values()))))


def foremost(result: WaldRecord, most: int) -> list[int]:
    """Return the restrictions' places: all in order, or if too many, those that add most to T."""
    if result.df <= most or (parts := _parts_of_wald(result)) is None:
        return list(range(min(result.df, most)))
    return [int(place) for place in np.argsort(-parts, kind="stable")[:most]]


def _parts_of_wald(result: WaldRecord) -> Floats | None:
    """Split W into a part for each restriction, none negative. Return None if there is no W.

    With z the standardised means and C their correlations, the parts are the squares of
    C^(-1/2) z: the partition of Garthwaite and Koch (2016, doi:10.1111/anzs.12144).
    """
    if math.isnan(result.wald):
        return None
    sd = np.sqrt(result._test_cov.diagonal())
    variances, axes = np.linalg.eigh(result._test_cov / np.outer(sd, sd))
    whitened: Floats = axes @ (result.mean / sd @ axes / np.sqrt(np.maximum(variances, 1e-300)))
    return whitened**2


def _notes(results: Sequence[WaldRecord]) -> list[str]:
    notes = [_NOT_ROBUST] * any(result.robust for result in results)
    for result in results:
        is_unshown = any(math.isnan(e.lower) and not math.isnan(e.above) for e in result.estimates)
        if is_unshown and not math.isnan(result.wald):
            notes.append(
                "The interval's ends lie beyond what the draws can show. Were the posterior "
                f"normal, they would be {-special.ndtri(result.alpha / 2):.2f} sd from the mean."
            )
        if result.df > 1 and not result.robust and (labels := _skewed(result)):
            notes.append(
                f"The p-value does not fit the draws of {listing(labels, 4)}; test each alone."
            )
    return list(dict.fromkeys(notes))


def _skewed(result: WaldRecord) -> list[str]:
    """Name the estimates whose share of the draws beyond the null belies their own p-value."""
    labels, factor = [], thresholds.PVALUE_FACTOR
    for each in result.estimates:
        if (
            each.mcse > 0
            and each.pvalue > 0
            and each.above >= 0
            and not any(p.blocks_stop for p in result.problems)
        ):
            tail = Tail.of_share(
                min(each.above, 1 - each.above), min((each.sd / each.mcse) ** 2, result.n_draws)
            )
            is_off = 2 * tail.low > factor * each.pvalue or each.pvalue > 2 * factor * tail.high
            is_turned = 2 * tail.low > result.alpha > factor / 2 * each.pvalue
            labels += [repr(each.label)] * (is_off or is_turned)
    return labels


def _columns(places: Sequence[tuple[WaldRecord, int]]) -> list[Column]:
    rows = [(result, result.estimates[place]) for result, place in places]
    methods = dict.fromkeys(result._adjustment for result, _ in rows if result._adjustment)
    known = {id(r): adjusted_of(r) for r in {id(result): result for result, _ in rows}.values()}
    adjusted = [_brief(known[id(r)][place]) if r._adjustment else "" for r, place in places]
    estimates = [estimate for _, estimate in rows]
    intervals = [formats.interval(e.lower, e.upper, e.sd) for e in estimates]
    levels = [formats.percent(1 - result.alpha) for result, _ in rows]
    heading = f"{levels[0]} interval" if len(set(levels)) == 1 else "interval"
    if len(set(levels)) > 1:
        intervals = [f"{text} ({level})" for text, level in zip(intervals, levels, strict=True)]
    robust = [_rounded(_robust_sd(e), e) if result.robust else "" for result, e in rows]
    return [
        Column("quantity", [estimate.label for estimate in estimates], is_number=False),
        Column("null", [f"{estimate.null:z.12g}" for estimate in estimates]),
        Column("mean", [_rounded(estimate.mean, estimate) for estimate in estimates]),
        Column("sd", [_rounded(estimate.sd, estimate) for estimate in estimates]),
        *[Column("robust sd", robust)] * any(robust),
        Column("MCSE", [formats.to_scale(e.mcse, e.mcse, digits=1) for e in estimates]),
        Column(heading, intervals),
        Column("P(> null)", [_share(estimate.above) for estimate in estimates]),
        *[Column("p-value", [_brief(e.pvalue) for e in estimates])]
        * any(r.df > 1 for r, _ in rows),
        *[Column(f"{'/'.join(map(pvalues.ADJUSTMENTS.__getitem__, methods))} p", adjusted)]
        * bool(methods),
    ]


def _rounded(value: float, estimate: Estimate) -> str:
    return formats.to_mcse(value, estimate.mcse, estimate.sd)


def _share(share: float) -> str:
    """Keep a sample of a thousand draws from seeming certain."""
    return "< 0.01" if share < 0.01 else "> 0.99" if share > 0.99 else formats.number(share, ".2f")


def _robust_sd(estimate: Estimate) -> float:
    return math.nan if estimate.robust_sd is None else estimate.robust_sd
