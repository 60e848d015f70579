"""The table of estimates, and which of them matter most to T."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bwald_stream._support import formats
from bwald_stream._support.jit import Floats

from .table import Column, Table

if TYPE_CHECKING:
    from bwald_stream._core.result import Estimate, WaldResult

_MOST_PRINTED = 8
_NOT_ROBUST = "The interval and P(> null) come from the posterior, and are not robust."


def parts_of_wald(result: WaldResult) -> Floats | None:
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


def foremost(result: WaldResult, most: int) -> list[int]:
    """Return the restrictions' places: all in order, or if too many, those that add most to T."""
    if result.df <= most or (parts := parts_of_wald(result)) is None:
        return list(range(min(result.df, most)))
    return [int(place) for place in np.argsort(-parts, kind="stable")[:most]]


def printed_table(result: WaldResult) -> Table:
    places, notes = foremost(result, _MOST_PRINTED), _notes([result])
    if len(places) < result.df:
        which = f"The first {len(places)} of {result.df}"
        if (parts := parts_of_wald(result)) is not None and parts.any():
            share = parts[places].sum() / parts.sum()
            which = f"The {len(places)} of {result.df} that add most to T ({share:.0%} of W)"
        notes.insert(0, f"{which}; result.estimates has all.")
    return Table(_columns([(result, result.estimates[place]) for place in places]), " ".join(notes))


def full_table(results: Mapping[str, WaldResult]) -> Table:
    """List every estimate, with its test's label if there are several."""
    columns = _columns([(r, estimate) for r in results.values() for estimate in r.estimates])
    labels = [str(label) for label, result in results.items() for _ in result.estimates]
    columns[:0] = [Column("test", labels, is_number=False)] * (len(results) > 1)
    return Table(columns, " ".join(_notes(list(results.values()))))


def _notes(results: Sequence[WaldResult]) -> list[str]:
    notes = [_NOT_ROBUST] * any(result.robust for result in results)
    for result in results:
        if any(math.isnan(e.lower) and not math.isnan(e.above) for e in result.estimates):
            notes.append(
                "The interval's ends lie beyond what the draws can show. Were the posterior "
                f"normal, they would be {-special.ndtri(result.alpha / 2):.2f} sd from the mean."
            )
    return list(dict.fromkeys(notes))


def mean_and_sd(result: WaldResult) -> str:
    """Sum up a single restriction, with the standard deviation that its test uses."""
    if len(result.estimates) != 1 or not result.n_draws:
        return ""
    (estimate,) = result.estimates
    sd = _robust_sd(estimate) if result.robust else estimate.sd
    return f"{formats.to_scale(estimate.mean, sd)} ({formats.to_scale(sd, sd)})"


def _columns(rows: Sequence[tuple[WaldResult, Estimate]]) -> list[Column]:
    estimates = [estimate for _, estimate in rows]
    intervals = [_interval(estimate) for estimate in estimates]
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
    ]


def _interval(estimate: Estimate) -> str:
    if math.isnan(estimate.lower):
        return formats.MISSING
    # The ends come from the thinned sample, and are known to about a tenth of an sd.
    ends = (formats.to_scale(end, estimate.sd) for end in (estimate.lower, estimate.upper))
    return " to ".join(ends)


def _share(share: float) -> str:
    """Keep a sample of a thousand draws from seeming certain."""
    return "< 0.01" if share < 0.01 else "> 0.99" if share > 0.99 else formats.number(share, ".2f")


def _rounded(value: float, estimate: Estimate) -> str:
    """Round to the first digit of the Monte Carlo error, but show two or three of the sd."""
    error = estimate.mcse if estimate.mcse > 0 else math.inf
    return formats.to_scale(value, min(max(error, estimate.sd / 100), estimate.sd / 10), digits=1)


def _robust_sd(estimate: Estimate) -> float:
    return math.nan if estimate.robust_sd is None else estimate.robust_sd
