"""A problem, and an analysis together with its problems."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bwald_stream._stats.analysis import Analysis
from bwald_stream._stats.convergence import Convergence
from bwald_stream._stats.marginals import Marginals
from bwald_stream._stats.tails import Sides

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


class Diagnosis(NamedTuple):
    """An analysis, and what the checks have found so far.

    Attributes
    ----------
    n_discarded : int
        The draws of the burn-in.
    growth : float
        The factor by which the run must grow before its NSE can be trusted, or NaN.
    convergence, marginals
        What `Converged` waits for, and a summary's moments, once they have been measured.
    sides : Sides or None
        Likewise, the draws on each side of the null.
    """

    analysis: Analysis
    n_discarded: int
    problems: tuple[Problem, ...] = ()
    growth: float = math.nan
    convergence: Convergence | None = None
    marginals: Marginals | None = None
    sides: Sides | None = None

    @property
    def is_sound(self) -> bool:
        return not any(problem.blocks_stop for problem in self.problems)

    def has(self, *codes: str) -> bool:
        return any(problem.code in codes for problem in self.problems)

    def plus(self, *problems: Problem | None) -> Diagnosis:
        if not any(problems):
            return self
        return self._replace(problems=(*self.problems, *filter(None, problems)))


def by_urgency(problems: Iterable[Problem]) -> tuple[Problem, ...]:
    return tuple(sorted(problems, key=lambda problem: not problem.blocks_stop))


def listing(items: Sequence[str], most: int = 8) -> str:
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"]
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"
