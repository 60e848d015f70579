"""Rules that say when a run has gone on long enough."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from bwald_stream._diagnostics.problems import Diagnosis
from bwald_stream._stats.convergence import Convergence
from bwald_stream._support import thresholds
from bwald_stream._support.arguments import positive_number


class StopRule(ABC):
    """The type of `Tolerance`, `Decision`, `Converged` and their combinations. Not for subclassing.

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
    def _growth(self, run: Diagnosis) -> float:
        """Estimate the factor by which the run must grow. Below 1, the rule is met."""

    @abstractmethod
    def _reason(self, run: Diagnosis) -> str:
        """Say why a rule that is met stopped the run."""

    @abstractmethod
    def _record(self) -> dict[str, Any]:
        """Describe the rule in JSON's types, for `rule_from_record`."""

    def _tolerance(self, statistic: float) -> float | None:
        """Return the NSE that the rule aims at, if it has one."""
        return None

    def _convergence(self) -> Converged | None:
        """Return the ESS and the R-hat that the rule aims at, if it has any."""
        return None

    @property
    def _needs_a_test(self) -> bool:
        return True

    def _awaited(self, run: Diagnosis) -> str:
        """Name the parameter that holds the rule back, if one does."""
        return ""

    def _is_wasteful(self, run: Diagnosis) -> bool:
        """Tell whether the rule needs an enormous run, only because T is large."""
        return False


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

    def _growth(self, run: Diagnosis) -> float:
        analysis = run.analysis
        error = max(analysis.error.nse, analysis.error.least)
        ratio = error / self._tolerance(analysis.df + analysis.wald)
        return ratio * ratio

    def _reason(self, run: Diagnosis) -> str:
        if self.relative is None or (self.nse is not None and run.analysis.error.nse < self.nse):
            return f"NSE below {self.nse:g}"
        return f"NSE below {100 * self.relative:g}% of T"

    def _is_wasteful(self, run: Diagnosis) -> bool:
        analysis, growth = run.analysis, self._growth(run)
        is_enormous = growth > 2 and growth * analysis.ess > thresholds.ENORMOUS_ESS
        is_large = (
            math.sqrt(analysis.wald)
            > math.sqrt(analysis.binding.critical_wald) + thresholds.FAR_BEYOND
        )
        return self.relative is None and is_enormous and is_large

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

    def _growth(self, run: Diagnosis) -> float:
        analysis = run.analysis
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

    def _reason(self, run: Diagnosis) -> str:
        return f"verdict settled, at a risk of {100 * self.risk:g}%"

    def _record(self) -> dict[str, Any]:
        return {"kind": "decision", "risk": self.risk}


@dataclass(frozen=True)
class Converged(StopRule):
    """Stop once every watched parameter has enough effective draws, and a low R-hat.

    It serves a `SummaryStream`, and a `WaldStream` too, as in ``Tolerance(0.1) & Converged()``.
    Constants are left aside. See docs/summaries.md.

    Parameters
    ----------
    ess : float, default 400
        The least bulk ESS and tail ESS, over all chains together.
    rhat : float, default 1.01
        The bound for the rank-normalised split R-hat.

    References
    ----------
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and
    localization: an improved R-hat for assessing convergence of MCMC", arXiv:1903.08008.
    """

    ess: float = 400
    rhat: float = 1.01

    def __post_init__(self) -> None:
        ess = positive_number("ess", self.ess)
        object.__setattr__(self, "ess", int(ess) if ess.is_integer() else ess)
        object.__setattr__(self, "rhat", positive_number("rhat", self.rhat))
        if self.rhat <= 1:
            raise ValueError(f"rhat must be above 1, such as 1.01, not {self.rhat:g}")

    def _growth(self, run: Diagnosis) -> float:
        if (found := run.convergence) is None:  # it is measured before any stop
            return 0.0
        return max(self._shortfalls(found))

    def _shortfalls(self, found: Convergence) -> tuple[float, float]:
        """Both 1 / ESS and R-hat² - 1 fall as one over the length of the run."""
        ess = min(found.least_ess, found.slowest_mean[1])
        return self.ess / ess, (found.greatest_rhat**2 - 1) / (self.rhat**2 - 1)

    def _reason(self, run: Diagnosis) -> str:
        assert run.convergence is not None
        return f"ESS above {self.ess:,} and R-hat below {self.rhat:g}, for {run.convergence.scope}"

    def _awaited(self, run: Diagnosis) -> str:
        if (found := run.convergence) is None or self._growth(run) < 1:
            return ""
        of_ess, of_rhat = self._shortfalls(found)
        if of_ess >= min(of_rhat, 1):
            if found.least_ess > self.ess:
                return found.doubt()
            label, kind = found.slowest()
            return f"{label!r}, with a {kind} ESS of {int(found.least_ess):,} of {self.ess:,}"
        rhat = min(found.greatest_rhat, 99)
        return f"{found.least_mixed()!r}, with an R-hat of {rhat:.3f}, above {self.rhat:g}"

    def _convergence(self) -> Converged:
        return self

    @property
    def _needs_a_test(self) -> bool:
        return False

    def _record(self) -> dict[str, Any]:
        return {"kind": "converged", "ess": self.ess, "rhat": self.rhat}


@dataclass(frozen=True, repr=False)
class _Combined(StopRule):
    operator: str
    first: StopRule
    second: StopRule

    def __repr__(self) -> str:
        return f"({self.first!r} {self.operator} {self.second!r})"

    def _growth(self, run: Diagnosis) -> float:
        pick = min if self.operator == "|" else max
        return pick(self.first._growth(run), self.second._growth(run))

    def _reason(self, run: Diagnosis) -> str:
        met = [rule for rule in (self.first, self.second) if rule._growth(run) < 1]
        return " and ".join(rule._reason(run) for rule in met)

    def _tolerance(self, statistic: float) -> float | None:
        aims = [rule._tolerance(statistic) for rule in (self.first, self.second)]
        pick = max if self.operator == "|" else min
        return pick((aim for aim in aims if aim is not None), default=None)

    def _convergence(self) -> Converged | None:
        aims = (a for a in (self.first._convergence(), self.second._convergence()) if a is not None)
        pick = min if self.operator == "|" else max
        return pick(aims, key=lambda aim: (aim.ess, -aim.rhat), default=None)

    @property
    def _needs_a_test(self) -> bool:
        return self.first._needs_a_test or self.second._needs_a_test

    def _awaited(self, run: Diagnosis) -> str:
        return self.first._awaited(run) or self.second._awaited(run)

    def _is_wasteful(self, run: Diagnosis) -> bool:
        pick = all if self.operator == "|" else any
        return pick(rule._is_wasteful(run) for rule in (self.first, self.second))

    def _record(self) -> dict[str, Any]:
        return {"kind": self.operator, "rules": [self.first._record(), self.second._record()]}


def is_met(rule: StopRule | None, run: Diagnosis | None) -> bool:
    return rule is not None and run is not None and run.is_sound and rule._growth(run) < 1


def may_be_met(rule: StopRule | None, glance: Diagnosis, slack: float) -> bool:
    """Tell whether a full diagnosis could meet the rule. Its errors are no smaller."""
    if glance.analysis.binding.summarised:
        is_long_enough = not glance.growth > slack
    else:
        is_long_enough = glance.analysis.ess >= thresholds.ESS_FOR_MEAN
    return rule is not None and is_long_enough and rule._growth(glance) < slack


def as_rule(rule: object) -> StopRule | None:
    if rule is None or isinstance(rule, StopRule):
        return rule
    raise TypeError(
        f"stop must be a rule such as Tolerance(0.05), Decision() or Converged(), not {rule!r}"
    )


def rule_from_record(record: Mapping[str, Any]) -> StopRule:
    if record["kind"] == "tolerance":
        return Tolerance(record["nse"], record["relative"])
    if record["kind"] == "decision":
        return Decision(record["risk"])
    if record["kind"] == "converged":
        return Converged(record["ess"], record["rhat"])
    return _Combined(record["kind"], *map(rule_from_record, record["rules"]))
