"""What a result holds: its numbers, apart from the ways to show them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass, fields, is_dataclass
from typing import Any, Self

import numpy as np

from bwald_stream._diagnostics.problems import Problem
from bwald_stream._stats import pvalues
from bwald_stream._support.jit import Floats


class RunRecord:
    """What any result says of its run, whatever was asked of the draws.

    A subclass is a dataclass that has these among its fields, in an order of its own.
    """

    ess: float
    n_draws: int
    n_discarded: int
    burn_in: int
    chains: int
    walkers: int
    draws_needed: float
    done: bool
    stop_reason: str | None
    watched: str
    problems: tuple[Problem, ...]
    weighted: str = ""
    _awaited: str = ""  # the parameter that holds back `Converged`
    _hint: str = ""  # on the choice of a rule
    _fits: tuple[Floats, Floats] | None = None  # the thinned draws of two that were compared


@dataclass(frozen=True)
class Estimate:
    """The posterior of one tested quantity, on its own scale.

    See "Results" in docs/reference.md.

    Attributes
    ----------
    label : str
        The quantity, as the hypothesis writes it.
    mean, sd : float
        Its posterior mean and standard deviation, from every kept draw.
    mcse : float
        The Monte Carlo standard error of ``mean``.
    lower, upper : float
        The central interval that holds 1 - alpha of the posterior. It comes from evenly
        spaced draws: up to 1,024 of a chain, or 8,192 of an ensemble. They are NaN if none
        of those would be expected beyond them.
    above : float
        The posterior probability of exceeding ``null``, from every kept draw.
    null : float
        The quantity's value under the null.
    robust_sd : float or None
        The sandwich standard error of ``mean``, if a log-likelihood was given.
    pvalue : float
        That of the Wald test of this restriction alone. It is robust if the test is, and is not
        adjusted for the others: see `WaldResult.adjusted_pvalues`.
    """

    label: str
    mean: float
    sd: float
    mcse: float
    lower: float
    upper: float
    above: float
    null: float
    robust_sd: float | None = None
    pvalue: float = math.nan

    def __eq__(self, other: object) -> bool:
        # In a tuple the default NaN equals itself. Python 3.13 would compare field by field.
        return astuple(self) == astuple(other) if isinstance(other, Estimate) else NotImplemented

    def __hash__(self) -> int:
        return hash(astuple(self))


@dataclass(frozen=True, eq=False, repr=False)
class WaldRecord(RunRecord):
    """The fields of a `WaldResult`, which describes them."""

    hypothesis: str
    statistic: float
    wald: float
    df: int
    pvalue: float
    nse: float
    alpha: float
    critical_value: float
    reject: bool
    ess: float
    labels: tuple[str, ...]
    mean: Floats
    cov: Floats
    n_draws: int
    n_discarded: int
    draws_needed: float
    done: bool
    stop_reason: str | None
    problems: tuple[Problem, ...]
    estimates: tuple[Estimate, ...] = ()
    burn_in: int = 0
    walkers: int = 0
    alternative: str = "two-sided"
    robust: bool = False
    clusters: int = 0
    watched: str = ""
    control_variates: str = ""
    pvalue_range: tuple[float, float] = (math.nan, math.nan)
    chains: int = 0
    clustered: bool = False
    tail_pvalue: float = math.nan
    tail_pvalue_range: tuple[float, float] = (math.nan, math.nan)
    weighted: str = ""
    _sample: Floats | None = None  # the contrasts' thinned draws, a row for each
    _robust_cov: Floats | None = None
    _awaited: str = ""
    _hint: str = ""
    _tail_confirms: bool | None = None  # the verdict; None if the tail p-value does not matter
    _fits: tuple[Floats, Floats] | None = None
    _adjustment: str = ""  # of the estimates' p-values, to be shown

    @classmethod
    def _deferring(cls, known: dict[str, Any], rest: Callable[[], dict[str, Any]]) -> Self:
        """Make a record whose `_DEFERRED` fields ``rest`` gives, once any of them is read."""
        record = cls.__new__(cls)
        vars(record).update(known, _rest=rest)
        return record

    def _complete(self) -> dict[str, Any]:
        own = vars(self)
        if (rest := own.get("_rest")) is not None:
            own.update(rest())
            own.pop("_rest", None)
        return own

    def __getstate__(self) -> dict[str, Any]:
        return self._complete()

    @property
    def sigma(self) -> float:
        """The p-value as a two-sided normal deviate, which stays right where that underflows."""
        return pvalues.sigma(self.pvalue, self.wald, self.df, self.alternative != "two-sided")

    @property
    def _test_cov(self) -> Floats:
        """The covariance that T uses."""
        return self.cov if self._robust_cov is None else self._robust_cov


class _Deferred:
    """Stands in for a field that a record does not hold yet, or that an old pickle lacks."""

    def __init__(self, name: str) -> None:
        self._name, self._default = name, getattr(WaldRecord, name, None)

    def __get__(self, record: WaldRecord | None, owner: type) -> Any:
        return (
            self._default if record is None else record._complete().get(self._name, self._default)
        )


_DEFERRED = "problems", "watched", "estimates", "tail_pvalue", "tail_pvalue_range"
for _name in (*_DEFERRED, "_sample", "_robust_cov", "_tail_confirms", "_hint"):
    setattr(WaldRecord, _name, _Deferred(_name))


def as_json(value: Any) -> Any:
    """Return a record, or a part of one, in JSON's types, with None for NaN and infinity."""
    if isinstance(value, np.ndarray):
        return as_json(value.tolist())
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, Problem):
        return {
            "code": value.code,
            "message": value.message,
            "is_advice": not value.blocks_stop,
            "blocks_stop": value.blocks_stop,
        }
    if is_dataclass(value):
        public = (field.name for field in fields(value) if not field.name.startswith("_"))
        return {name: as_json(getattr(value, name)) for name in public}
    return None if isinstance(value, float) and not math.isfinite(value) else value
