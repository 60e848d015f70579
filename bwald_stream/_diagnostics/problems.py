"""What can be wrong with a run, in words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

_ALWAYS_ADVICE = frozenset({"too-few-lags"})


@dataclass(frozen=True)
class Problem:
    """A reason not to trust a result.

    Attributes
    ----------
    code : str
        A short name for its kind, such as ``too-few-draws``. docs/problems.md lists them.
    message : str
        Names the parameter, chain or walker, and says what to do.
    is_advice : bool
        Whether a run may stop in spite of it.
    """

    code: str
    message: str
    is_advice: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.code in _ALWAYS_ADVICE:
            object.__setattr__(self, "is_advice", True)

    @property
    def blocks_stop(self) -> bool:
        """Whether the problem holds back a stop. Otherwise it is advice."""
        return not (self.is_advice or self.code in _ALWAYS_ADVICE)  # an old pickle has no flag

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


def too_few_draws(count: int) -> Problem:
    what = f"{count:,} draws are too few to judge" if count > 1 else "there is no spread to judge"
    return Problem("too-few-draws", f"{what}; run longer")


def too_few_effective(
    quantity: str, ess: float, needed: float, reason: str, *, is_shown: bool
) -> Problem:
    """Quote the ESS only if the result shows the same, or the two would seem to conflict."""
    if is_shown:
        lack = f"has an ESS of {ess:,.0f}, and the NSE needs {needed:,.0f}{reason}"
    else:
        lack = f"has {int(100 * ess / needed)}% of the effective draws that the NSE needs{reason}"
    return Problem("too-few-draws", f"{quantity} {lack}; run longer")


def still_in_burn_in(chains: Sequence[str]) -> Problem:
    return Problem("too-few-draws", f"the burn-in leaves no draw of {_listing(chains)}; run longer")


def mostly_burn_in(chains: Sequence[str]) -> Problem:
    return Problem(
        "too-few-draws",
        f"the burn-in takes over half of {_listing(chains)}, which may hide a disagreement with "
        "the longer chains; run longer, or leave the short ones out",
    )


def wandering(quantity: str, steps: int) -> Problem:
    return Problem(
        "drift",
        f"{quantity} has not settled in {steps:,} steps; if a longer run does not help, the "
        "sampler mixes too slowly, or the posterior is improper",
    )


def transient(quantity: str, burn_in: int | None, code: str) -> Problem:
    """``burn_in`` is a count that would do, or None if it would take over half of the run."""
    if burn_in is None:
        return Problem(code, f"{quantity} drifts for more than half of the run so far; run longer")
    remedy = 'use burn_in="auto", or a' if code == "drift" else "use a"
    return Problem(
        code,
        f"{quantity} differs between the start of the run and the rest; "
        f"{remedy} burn_in of {burn_in:,} or more",
    )


def another_mode(quantity: str, steps: range, burn_in: int | None, code: str) -> Problem:
    remedy = f". If it was only the start, use a burn_in of {burn_in:,} or more" if burn_in else ""
    return Problem(
        code,
        f"{quantity} stood at another level from about step {steps.start:,} to {steps.stop:,}, "
        f"which may be another mode; run longer, or more chains, to weigh the two{remedy}",
    )


def heavy_tails(quantity: str, share: float) -> Problem:
    return Problem(
        "heavy-tails",
        f"one short stretch of draws makes up {share:.0%} of {quantity}, so the tails are heavy "
        "and that variance, which T needs, may not exist; test a transformation, such as a log",
    )


def disagreement(lane: str, quantity: str, *, is_chain: bool) -> Problem:
    imputed = (
        ". Chains of different imputed data sets should differ: T then still holds, since it "
        "pools them, and the NSE counts their spread"
    )
    return Problem(
        "chains-disagree",
        f"{lane} disagrees with the others about {quantity}; it may be in another mode, so "
        f"look at its trace, and run longer or restart it{imputed * is_chain}",
    )


def duplicates(first: int | str, second: int | str) -> Problem:
    return Problem(
        "duplicate-chains",
        f"chains {first!r} and {second!r} hold the same draws, which makes the NSE too small; "
        "give each chain its own seed, and feed it once",
    )


def frozen(lanes: Sequence[str], label: str, steps: int) -> Problem:
    return Problem(
        "stuck",
        f"{label!r} has not moved for {steps:,} steps in {_listing(lanes)}; "
        "restart from a better point, or retune the sampler",
    )


def constant(labels: Sequence[str]) -> Problem:
    return Problem(
        "stuck",
        f"{_listing([repr(label) for label in labels])} never "
        f"{'varies' if len(labels) == 1 else 'vary'} beyond rounding; leave constants out of "
        "the hypothesis, or check that the sampler moves",
    )


def underflow(label: str) -> Problem:
    return Problem(
        "out-of-range", f"{label!r} varies too little to square in float64; rescale it upward"
    )


def singular(labels: Sequence[str]) -> Problem:
    return Problem(
        "singular",
        f"{_listing([repr(label) for label in labels])} are linearly dependent in the draws; "
        "leave one out of the hypothesis, or if they are a trend's coefficients, centre the "
        "regressors",
    )


def singular_sandwich() -> Problem:
    return Problem(
        "singular",
        "the log-likelihood's terms do not vary with every tested quantity, so the robust "
        "covariance has no inverse; check that they are this model's, one for each observation",
    )


def too_few_lags(lags: int, ratio: float, has_mean_term: bool) -> Problem:
    other_cause = "" if has_mean_term else ", or the error of the mean, which it omits, matters"
    return Problem(
        "too-few-lags",
        f"the adaptive NSE is {ratio:.1f} times this one: {lags} lags are too few for this "
        f'chain{other_cause}; use nse="adaptive"',
    )


def _listing(items: Sequence[str], most: int = 8) -> str:
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"]
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"
