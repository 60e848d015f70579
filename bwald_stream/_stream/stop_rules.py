"""Rules that say when a run has gone on long enough."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from bwald_stream._diagnostics.problems import Diagnosis
from bwald_stream._stats.analysis import Analysis
from bwald_stream._support import thresholds
from bwald_stream._support.arguments import positive_number


class StopRule(ABC):
    """The type of `Tolerance`, `Decision` and their combinations. Not for subclassing.

    ``a | b`` stops when either rule is met, and ``a & b`` when both are. No rule fires
    while the result has a problem, advice aside. See "Stop rules" in docs/reference.md.
    """

    def __or__(self, other: StopRule) -> StopRule:
        return _Combined("|", self, other) if isinstance(other, StopRule) else NotImplemented

    def __and__(self, other: StopRule) -> StopRule:
        return _Combined("&", self, other) if isinstance(other, StopRule) else NotImplemented

    def __bool__(self) -> NoReturn:
        # Python's "and" and "or" would drop one of the two rules in silence.
        raise TypeError(
            "a stop rule is neither true nor false: combine rules with | and &, not 'or' and "
            "'and'; use 'is None' to see whether one is set, and stream.done whether it is met"
        )

    @abstractmethod
    def _growth(self, analysis: Analysis) -> float:
        """Estimate the factor by which the run must grow. Below 1, the rule is met."""

    @abstractmethod
    def _reason(self, analysis: Analysis) -> str:
        """Say why a rule that is met stopped the run."""

    @abstractmethod
    def _record(self) -> dict[str, Any]:
        """Describe the rule in JSON's types, for `rule_from_record`."""

    def _tolerance(self, statistic: float) -> float | None:
        """Return the NSE that the rule aims at, if it has one."""
        return None


@dataclass(frozen=True)
class Tolerance(StopRule):
    """Stop once the NSE is small enough, and there are enough draws to trust it.

    See "Stop rules" in docs/reference.md.

    Parameters
    ----------
    nse : float, optional
        Stop once the NSE is below this.
    relative : float, optional
        Stop once the NSE is below this share of T. Given both, either suffices.
    """

    nse: float | None = None
    relative: float | None = None

    def __post_init__(self) -> None:
        if self.nse is None and self.relative is None:
            raise ValueError("Tolerance needs nse or relative, as in Tolerance(0.05)")
        for name in ("nse", "relative"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, positive_number(name, getattr(self, name)))

    def _tolerance(self, statistic: float) -> float:
        return max(self.nse or 0.0, (self.relative or 0.0) * statistic)

    def _growth(self, analysis: Analysis) -> float:
        error = max(analysis.error.nse, analysis.error.least)
        ratio = error / self._tolerance(analysis.df + analysis.wald)
        return ratio * ratio

    def _reason(self, analysis: Analysis) -> str:
        if self.relative is None or (self.nse is not None and analysis.error.nse < self.nse):
            return f"NSE below {self.nse:g}"
        return f"NSE below {100 * self.relative:g}% of T"

    def _record(self) -> dict[str, Any]:
        return {"kind": "tolerance", "nse": self.nse, "relative": self.relative}


@dataclass(frozen=True)
class Decision(StopRule):
    """Stop once more draws are unlikely to change the verdict.

    The closer T lies to the critical value, the longer this takes, without limit. To
    bound the run, combine it with a tolerance: ``Decision() | Tolerance(0.05)``.
    See "Stop rules" in docs/reference.md.

    Parameters
    ----------
    risk : float, default 0.01
        The greatest probability, over all checks together, that an endless chain would
        give the other verdict.

    Notes
    -----
    The distance from sqrt(W) to the root of the critical value, in standard errors, must
    pass Robbins' normal-mixture boundary, sqrt((1 + r/n) (log(1 + n/r) - 2 log risk)),
    where n is the effective sample size and r is 10,000. The standard error is always the
    adaptive one. A one-sided test uses the signed root.

    References
    ----------
    Robbins (1970), "Statistical methods related to the law of the iterated logarithm",
    Annals of Mathematical Statistics 41:1397.
    """

    risk: float = 0.01

    def __post_init__(self) -> None:
        object.__setattr__(self, "risk", positive_number("risk", self.risk, below=0.5))

    def _growth(self, analysis: Analysis) -> float:
        critical = math.sqrt(analysis.binding.critical_wald)
        # The bias of T must not count toward either verdict.
        low = math.sqrt(max(analysis.wald - analysis.error.upward_bias, 0.0))
        high = math.sqrt(analysis.wald + analysis.error.downward_bias)
        distance = max(low - critical, critical - high) if analysis.sign > 0 else critical + low
        if distance <= 0:
            return math.inf
        looks = analysis.ess / thresholds.MIXTURE_ESS
        squared_boundary = (1 + 1 / looks) * (math.log1p(looks) - 2 * math.log(self.risk))
        return squared_boundary * (analysis.error.of_root / distance) ** 2

    def _reason(self, analysis: Analysis) -> str:
        return f"verdict settled, at a risk of {100 * self.risk:g}%"

    def _record(self) -> dict[str, Any]:
        return {"kind": "decision", "risk": self.risk}


@dataclass(frozen=True, repr=False)
class _Combined(StopRule):
    operator: str
    first: StopRule
    second: StopRule

    def __repr__(self) -> str:
        return f"({self.first!r} {self.operator} {self.second!r})"

    def _growth(self, analysis: Analysis) -> float:
        pick = min if self.operator == "|" else max
        return pick(self.first._growth(analysis), self.second._growth(analysis))

    def _reason(self, analysis: Analysis) -> str:
        met = [rule for rule in (self.first, self.second) if rule._growth(analysis) < 1]
        return " and ".join(rule._reason(analysis) for rule in met)

    def _tolerance(self, statistic: float) -> float | None:
        aims = [rule._tolerance(statistic) for rule in (self.first, self.second)]
        pick = max if self.operator == "|" else min
        return pick((aim for aim in aims if aim is not None), default=None)

    def _record(self) -> dict[str, Any]:
        return {"kind": self.operator, "rules": [self.first._record(), self.second._record()]}


def is_met(rule: StopRule | None, run: Diagnosis | None) -> bool:
    return rule is not None and run is not None and run.is_sound and rule._growth(run.analysis) < 1


def may_be_met(rule: StopRule | None, glance: Analysis) -> bool:
    """Tell whether a full analysis could meet the rule. Its errors are no smaller."""
    is_long_enough = glance.ess >= thresholds.ESS_FOR_MEAN
    return rule is not None and is_long_enough and rule._growth(glance) < thresholds.NEARLY_MET


def as_rule(rule: object) -> StopRule | None:
    if rule is None or isinstance(rule, StopRule):
        return rule
    raise TypeError(f"stop must be a rule such as Tolerance(0.05) or Decision(), not {rule!r}")


def rule_from_record(record: Mapping[str, Any]) -> StopRule:
    if record["kind"] == "tolerance":
        return Tolerance(record["nse"], record["relative"])
    if record["kind"] == "decision":
        return Decision(record["risk"])
    return _Combined(record["kind"], *map(rule_from_record, record["rules"]))
