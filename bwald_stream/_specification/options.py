"""The settings of a test that cannot change during its run."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bwald_stream._accumulators.newey_west import MAX_LAG_RESTRICTIONS, MAX_LAGS
from bwald_stream._hypothesis.contrasts import Contrasts
from bwald_stream._support.arguments import positive_number, whole_number

# The sign of the effect that counts against the null.
SIDES = {"two-sided": 0, "greater": 1, "less": -1}

_ESTIMATORS = ("adaptive", "newey-west", "paper")

Watch = Literal["all", "tested"] | tuple[str, ...] | None


@dataclass(frozen=True)
class Options:
    """Build them with `checked`. `WaldStream` says what each means."""

    alpha: float
    burn_in: int | Literal["auto"]
    nse: str
    lags: int
    watch: Watch
    alternative: str
    robust: bool
    control_variates: bool

    @classmethod
    def checked(
        cls,
        *,
        alpha: object,
        burn_in: object,
        nse: object,
        lags: object,
        watch: object,
        alternative: object,
        robust: object,
        control_variates: object,
    ) -> Options:
        estimator = _one_of("nse", nse, _ESTIMATORS)
        side = _one_of("alternative", alternative, SIDES)
        if isinstance(burn_in, str):
            if burn_in != "auto":
                raise ValueError(f"burn_in must be a count or 'auto', not {burn_in!r}")
            if nse != "adaptive":
                raise ValueError(f"nse={nse!r} needs a fixed burn_in: its sums cannot be cut later")
        count = whole_number("lags", lags)
        if count > MAX_LAGS:
            raise ValueError(f"lags is {count:,} and the limit is {MAX_LAGS:,}")
        if _switch("robust", robust) and nse != "adaptive":
            raise ValueError(
                f"a robust test needs nse='adaptive'; nse={nse!r} concerns the chain's "
                "autocorrelation, and does nothing for errors in the data"
            )
        return cls(
            positive_number("alpha", alpha, below=0.5 if SIDES[side] else 1),
            "auto" if isinstance(burn_in, str) else whole_number("burn_in", burn_in),
            estimator,
            count,
            _watch(watch),
            side,
            bool(robust),
            _switch("control_variates", control_variates),
        )

    @classmethod
    def of_summary(cls, alpha: object, burn_in: object) -> Options:
        """Watch nothing besides the quantities, and leave the rest as for a plain test."""
        fixed = {"nse": "adaptive", "lags": 0, "watch": "tested", "alternative": "two-sided"}
        return cls.checked(
            alpha=alpha, burn_in=burn_in, robust=False, control_variates=False, **fixed
        )

    @property
    def fixed_burn_in(self) -> int:
        return 0 if self.burn_in == "auto" else self.burn_in

    @property
    def side(self) -> int:
        """1 or -1 for a one-sided test, and 0 for a two-sided one."""
        return SIDES[self.alternative]

    @property
    def waits_for_others(self) -> bool:
        """Whether untested parameters can hold back the stop."""
        return self.watch not in (None, "tested")

    def check_size(self, contrasts: Contrasts) -> None:
        df = len(contrasts.labels)
        if self.nse != "adaptive" and df > MAX_LAG_RESTRICTIONS:
            raise ValueError(
                f"the hypothesis has {df} restrictions, and the limit for nse={self.nse!r} is "
                f"{MAX_LAG_RESTRICTIONS}, since its cost grows as their fourth power; "
                "use nse='adaptive'"
            )
        if self.side and df > 1:
            raise ValueError(
                f'alternative="{self.alternative}" needs one restriction, but the hypothesis has '
                f"{df}; test each by itself"
            )


def _one_of(name: str, value: object, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def _switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _watch(watch: object) -> Watch:
    if watch is None:
        return None
    if isinstance(watch, str):
        if watch not in ("all", "tested"):
            raise ValueError(f"watch must be 'all', 'tested' or a list of names, as in [{watch!r}]")
        return "all" if watch == "all" else "tested"
    names = tuple(watch) if isinstance(watch, Iterable) else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"watch must be 'all', 'tested' or a list of names, not {watch!r}")
    return tuple(map(str, names))
