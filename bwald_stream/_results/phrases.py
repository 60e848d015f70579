"""What a result says, phrase by phrase. The tables, the monitor and the plots share these."""

from __future__ import annotations

import math

from bwald_stream._support import formats
from bwald_stream._support.formats import counted

from .record import RunRecord, WaldRecord

# No stop waits for these, since more draws would not help; but they undo the p-value.
_UNDERMINING = ("not-normal", "misspecified", "prior-matters", "heavy-tails", "divergences")
_UNDERMINING_A_REJECTION = ("few-clusters",)
_UNDERMINING_A_SANDWICH = ("random-effects",)


OTHER_RULES = (
    "T is so large that this tolerance needs an enormous run; "
    "Tolerance(relative=0.05) or Decision() would stop far sooner"
)


def title(label: object, result: WaldRecord) -> str:
    """Name a group's member by its label and its hypothesis, unless the two say the same."""
    is_redundant = "".join(str(label).split()) in ("", "".join(result.hypothesis.split()))
    text = result.hypothesis if is_redundant else f"{label}: {result.hypothesis}"
    variant = [result.alternative] * (result.alternative != "two-sided")
    variant += ["clustered" if result.clustered else "robust"] * result.robust
    return formats.printable(f"{text} ({', '.join(variant)})" if variant else text)


def pvalue(result: WaldRecord) -> str:
    return formats.probabilities(result.pvalue, *result.pvalue_range)[0]


def pvalue_clause(result: WaldRecord) -> str:
    return f"p = {pvalue(result)}".replace("= <", "<")


def pvalue_with_range(result: WaldRecord) -> str:
    return _with_range(result.pvalue, result.pvalue_range, "the NSE")


def tail_pvalue(result: WaldRecord, *, is_brief: bool = False) -> str:
    """Give the p-value that assumes no shape, if it matters."""
    if result._tail_confirms is None or math.isnan(result.tail_pvalue):
        return ""
    if not result.tail_pvalue_range[0]:
        bound = formats.probabilities(result.tail_pvalue, 0, result.tail_pvalue)[2]
        return f"< {bound}" + " (no draw lies beyond the null)" * (not is_brief)
    if is_brief:
        return formats.probabilities(result.tail_pvalue, *result.tail_pvalue_range)[0]
    return _with_range(result.tail_pvalue, result.tail_pvalue_range, "Monte Carlo error")


def _with_range(pvalue: float, ends: tuple[float, float], cause: str) -> str:
    value, low, high = formats.probabilities(pvalue, *ends)
    if low == high:
        return value
    return f"{value} ({cause} allows {'up' if low.startswith('<') else low} to {high})"


def verdict(result: WaldRecord, *, is_brief: bool = False) -> str:
    if math.isnan(result.statistic):
        return "none yet"
    caveats = []
    if any(problem.blocks_stop for problem in result.problems):
        caveats.append("provisional")
    elif _is_close(result):
        caveats.append("close" if is_brief else "by less than 2 NSE")
    if codes := _doubts(result):
        caveats.append("unreliable" if is_brief else f"unreliable: {', '.join(codes)}")
    elif result._tail_confirms and not is_brief:
        low, high = result.tail_pvalue_range
        caveats.append(f"the tail p-value {'only just ' * (low < result.alpha < high)}agrees")
    text = "reject" if result.reject else "do not reject"
    if not is_brief:
        text += f" at the {formats.percent(result.alpha)} level"
    return f"{text} ({'; '.join(caveats)})" if caveats else text


def _doubts(result: WaldRecord) -> list[str]:
    """List the codes of the advice that makes the verdict unreliable."""
    undermining = _UNDERMINING + _UNDERMINING_A_REJECTION * result.reject
    undermining += _UNDERMINING_A_SANDWICH * result.robust
    codes = (p.code for p in result.problems if p.is_advice and p.code in undermining)
    mended = ("not-normal", "heavy-tails") if result._tail_confirms else ()
    return [code for code in dict.fromkeys(codes) if code not in mended]


def _is_close(result: WaldRecord) -> bool:
    wald = -result.wald if is_on_other_side(result) else result.wald
    return abs(wald - (result.critical_value - result.df)) < 2 * result.nse


def is_on_other_side(result: WaldRecord) -> bool:
    """Tell whether the mean lies where a one-sided test does not look, so that T cannot reject."""
    return result.alternative != "two-sided" and result.pvalue > 0.5


def alternative(result: WaldRecord) -> str:
    """Write a one-sided alternative as an inequality."""
    if not result.estimates:
        return f"{result.alternative} (one-sided)"
    sign, (estimate,) = ">" if result.alternative == "greater" else "<", result.estimates
    other_side = "; the mean is on the other side" * is_on_other_side(result)
    return f"{estimate.label} {sign} {estimate.null:z.12g} (one-sided{other_side})"


def covariance(result: WaldRecord) -> str:
    unit = "cluster" if result.clustered else "observation"
    return "robust (sandwich)" + f", from {counted(result.clusters, unit)}" * bool(result.clusters)


def draws(result: RunRecord) -> str:
    """Count the draws as their sampler does: in steps, and walkers or chains."""
    text, lanes = f"{result.n_draws:,}", result.walkers or result.chains
    if not result.n_draws:
        return text + f"; the burn-in took all {result.n_discarded:,}" * bool(result.n_discarded)
    if result.chains > 1:
        text += f" from {counted(result.walkers, 'walker')}" * bool(result.walkers)
        text += f" in {result.chains:,} chains"
    elif result.walkers:
        text += f" = {counted(result.n_draws // lanes, 'step')} of {counted(lanes, 'walker')}"
    if result._fits is not None:
        text += " of two fits"
    if not result.burn_in:
        return text
    is_uneven = result.chains > 1 and result.burn_in * lanes != result.n_discarded
    up_to, each = "up to " * is_uneven, " in each" * (result.chains > 1)
    if result.walkers:
        return f"{text}, after {up_to}{counted(result.burn_in, 'burn-in step')}{each}"
    return f"{text}, after a burn-in of {up_to}{result.burn_in:,}{each}"
