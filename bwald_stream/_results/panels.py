"""What the monitor shows, as plain text that any screen can lay out."""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from bwald_stream._diagnostics.problems import Problem
from bwald_stream._support import formats

from . import phrases
from .record import RunRecord, WaldRecord

_BARS = "▁▂▃▄▅▆▇█"
_OUT_OF_REACH = 1e12
_TRACE_LENGTH = 16  # checks, so the last three quarters of the run
_COMPILING = "compiling, as on any first run; later runs start at once"
_MOST_PANELS = 2  # a third would not fit in 24 lines

_Record = TypeVar("_Record", bound=RunRecord)


@dataclass(frozen=True)
class Status(abc.ABC, Generic[_Record]):
    """How a run stands: its result, and the draws fed each second. A subclass words the answer.

    ``step`` counts the shortest chain's steps, as ``result.burn_in`` does.
    """

    label: str
    result: _Record
    speed: float
    has_rule: bool
    step: int
    is_compiling: bool = False

    @property
    @abc.abstractmethod
    def title(self) -> str: ...

    @abc.abstractmethod
    def brief(self) -> str:
        """Return a few words, for a stream's line among many."""

    @abc.abstractmethod
    def _answer_rows(self) -> list[tuple[str, str]]:
        """Return the rows that head a panel."""

    @abc.abstractmethod
    def _answer_clauses(self) -> list[str]:
        """Return the clauses that head a line of a log."""

    @property
    def fraction(self) -> float | None:
        """The share of the run that is behind us, if that can be estimated."""
        result = self.result
        if result.done:
            return 1.0
        if not math.isfinite(result.draws_needed) or self._is_sick:
            return None
        return min(result.n_draws / result.draws_needed, 0.99)

    def rows(self) -> list[tuple[str, str]]:
        result = self.result
        if not result.n_draws:
            return [("status", self._phase())]
        rows = [
            *self._answer_rows(),
            ("draws", self._counts("")),
            *[("progress", self._outlook())] * self.has_rule,
            *[("waiting for", formats.printable(result._awaited))] * bool(result._awaited),
            *[("hint", result._hint)] * bool(result._hint),
            *[("status", _COMPILING)] * self.is_compiling,
        ]
        return rows + [
            ("waiting" if problem.blocks_stop else "advice", formats.printable(str(problem)))
            for problem in self._problems(2)
        ]

    def line(self) -> str:
        """Return one line, for a log."""
        parts = self._answer_clauses()
        if self.result.n_draws:
            parts += [
                self._counts(" draws"),
                *[self._outlook()] * self.has_rule,
                *[f"waiting for {self.result._awaited}"] * bool(self.result._awaited),
                *[self.result._hint] * bool(self.result._hint),
                *map(str, self._problems(1)),
                *[_COMPILING] * self.is_compiling,
            ]
        else:
            parts.append(self._phase())
        return formats.printable((f"{self.label}: " if self.label else "") + " | ".join(parts))

    @property
    def _is_sick(self) -> bool:
        return any(p.blocks_stop and p.code != "too-few-draws" for p in self.result.problems)

    def _phase(self) -> str:
        """Say why no draw has been kept yet."""
        if self.is_compiling:
            return _COMPILING
        if not self.result.n_discarded:
            return "starting or tuning; the sampler has given no draw yet"
        return f"burn-in, step {self.step:,} of {self.result.burn_in:,}, {self._rate(' draws')}"

    def _problems(self, most: int) -> list[Problem]:
        """Return the first few, and always the divergences, which call for a new run."""
        return [
            p for n, p in enumerate(self.result.problems) if n < most or p.code == "divergences"
        ]

    def _rate(self, unit: str = "") -> str:
        return f"{self.speed:,.{0 if self.speed >= 10 else 2}f}{unit} a second"

    def _counts(self, unit: str) -> str:
        result = self.result
        burnt = f" (+{result.n_discarded:,} burn-in)" if result.n_discarded else ""
        ess = formats.number(result.ess, ",.0f")
        return f"{result.n_draws:,}{unit}{burnt}, ESS {ess}, {self._rate()}"

    def _outlook(self) -> str:
        result, fraction = self.result, self.fraction
        if result.done:
            return f"done: {result.stop_reason}"
        if fraction is None:
            return "no estimate yet"
        left = result.draws_needed - result.n_draws
        if left <= 0:
            return "99%, at the next check"
        if left > _OUT_OF_REACH:
            return f"out of reach: over {_OUT_OF_REACH:.0e} more draws"
        time = f", {_duration(left / self.speed)}" if self.speed > 0 else ""
        return f"{fraction:.0%}, about {float(f'{left:.2g}'):,.0f} more draws{time}"


@dataclass(frozen=True, kw_only=True)
class WaldStatus(Status[WaldRecord]):
    """How a test stands. ``trace`` has the values of T at its checks."""

    trace: list[float]

    @property
    def title(self) -> str:
        return phrases.title(self.label, self.result)

    def brief(self) -> str:
        result = self.result
        parts = [
            f"T = {formats.with_error(result.statistic, result.nse)}",
            phrases.pvalue_clause(result),
        ]
        if self.fraction is not None:
            parts.append("done" if result.done else f"{self.fraction:.0%}")
        return ", ".join(parts + [problem.code for problem in self._problems(1)])

    def _answer_rows(self) -> list[tuple[str, str]]:
        return [
            ("T ± NSE", self._comparison()),
            ("p-value", phrases.pvalue_with_range(self.result)),
            ("recent T", self._sparkline()),
        ]

    def _answer_clauses(self) -> list[str]:
        result = self.result
        statistic = f"T = {formats.with_error(result.statistic, result.nse)}"
        if not result.n_draws:
            return [statistic]
        critical = f"critical {formats.number(result.critical_value, '.2f')}"
        return [statistic, critical, phrases.pvalue_clause(result)]

    def _comparison(self) -> str:
        result = self.result
        if math.isnan(result.statistic):
            return formats.MISSING
        statistic = formats.with_error(result.statistic, result.nse)
        if phrases.is_on_other_side(result):
            return f"{statistic}, but the mean is not {result.alternative} than the null value"
        side = "above" if result.reject else "below"
        return f"{statistic}, {side} the critical value {result.critical_value:.2f}"

    def _sparkline(self) -> str:
        values = np.array([value for value in self.trace if math.isfinite(value)][-_TRACE_LENGTH:])
        if len(values) < 2:
            return formats.MISSING
        low, high = values.min(), values.max()
        levels = (values - low) / (high - low or 1.0) * (len(_BARS) - 1)
        bars = "".join(_BARS[round(level)] for level in levels)
        return f"{bars}  lowest {low:.4g}, highest {high:.4g}"


class Panel(NamedTuple):
    """A box on a screen. ``fraction`` is the share of the run that is behind us, if known."""

    title: str
    rows: list[tuple[str, str]]
    fraction: float | None


def panels(statuses: list[Status[Any]]) -> list[Panel]:
    """Return the boxes for a terminal or a notebook: one for each test, or one for many."""
    if len(statuses) <= _MOST_PANELS:
        return [Panel(status.title, status.rows(), status.fraction) for status in statuses]
    # The run lasts as long as its slowest test, so that one speaks for all.
    slowest = min(statuses, key=lambda status: (not status.has_rule, status.fraction or 0.0))
    rows = [(status.title, status.brief()) for status in statuses if status.result.n_draws]
    rows += [
        row
        for row in slowest.rows()
        if row[0] in ("draws", "progress", "waiting for", "hint", "status")
    ]
    return [Panel(f"{len(statuses)} tests", rows, slowest.fraction)]


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3_600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{math.ceil(seconds)} s"
