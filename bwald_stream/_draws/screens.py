"""Screens for draws that are not a Markov chain: weights, dead points and tempered runs.

Weights that count repeats are honoured. Any others mean that the rows are not a chain, which no
stream can take. Finished draws are then read again, as `weights` says.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from .columns import (
    DOUBTFUL,
    MOST_REPEATS,
    SIGNED,
    Columns,
    Findings,
    ReadOptions,
    Role,
    are_repeats,
    are_signed,
    must_be_weights,
    role_of,
)
from .floats import as_floats
from .rows import Rows
from .weights import are_in_use, temperature

_DRAWS_IN_PIECE = 1 << 15
_MOST_RISES = 1 << 12  # that are kept of a column
SHARES = "holds fractions that sum to 1, as the weights of MultiNest and other nested samplers do"

_LOG_LIKELIHOOD = re.compile(r"_?(?:log|ln)[-_. ]?(?:l|lik|like|likelihood)_*", re.IGNORECASE)


def is_weight(name: object) -> bool:
    return isinstance(name, str) and role_of(name) in (Role.WEIGHT, Role.LOG_WEIGHT)


def are_equal(name: str, values: Floats, findings: Findings, *, is_log: bool) -> bool:
    """Tell whether these and all earlier weights of that name are the same, and so harmless."""
    if not values.size:
        return True
    first = float(values.flat[0])
    if not np.isfinite(first) or not (is_log or first > 0):
        return False
    return findings.weights.setdefault(name, first) == first and bool((values == first).all())


def screen_weights(
    name: str, values: Floats, options: ReadOptions, used: Any, *, is_in_file: bool = False
) -> str:
    """Judge an untested variable that is named like weights. Return a complaint, or ``""``.

    What may as well be a parameter is noted in the findings. ``used`` are any weights in use.
    """
    findings, is_log = options.findings, role_of(name) is Role.LOG_WEIGHT
    if are_in_use(values, used, options.weighing, is_log=is_log):
        return ""
    values = values[~np.isnan(values)]
    if findings.weights.get(name) == SIGNED or (not is_log and are_signed(values)):
        findings.weights[name] = SIGNED
    elif not are_equal(name, values, findings, is_log=is_log):
        if must_be_weights(name, is_in_file=is_in_file):
            what = "log weights" if is_log else "weights that differ"
            return f"{name!r} holds {what}; {options.refusing(name, is_log=is_log)}"
        if holds_shares(np.exp(np.minimum(values, 1)) if is_log else values):
            remedy = options.refusing(name, is_log=is_log)
            return f"{'the exponential of ' * is_log}{name!r} {SHARES}; {remedy}"
        findings.weights[name] = DOUBTFUL
    return ""


def doubt(name: str) -> str:
    keyword = "log_weights" if role_of(name) is Role.LOG_WEIGHT else "weights"
    return (
        f"{name!r} was taken for a parameter. If it holds the draws' weights, this result ignores "
        f"them and is wrong: test the finished draws with {keyword}={name!r}. If it is a "
        "parameter, rename it or name it in watch="
    )


def repeat_rows(rows: Rows, name: str, order: Integers, options: ReadOptions) -> Iterator[Integers]:
    """Check the column ``name``, and return the rows in ``order``, each as often as it says."""
    weights = as_floats(rows.cells(name, order), reads_text=True)
    for place in np.flatnonzero(~are_repeats(weights))[:1].tolist():
        raise rows.error(
            f"the weight {weights[place]:.12g} in {name!r} is not a whole number of repeats, from "
            f"0 to {MOST_REPEATS:,}; {options.refusing(name)}; {options.if_not_weights}",
            int(order[place]),
            name,
        )
    ends = np.cumsum(weights.astype(np.int64))
    total = int(ends[-1])
    starts = range(0, total, _DRAWS_IN_PIECE)
    pieces = (np.arange(start, min(start + _DRAWS_IN_PIECE, total)) for start in starts)
    return (order[np.searchsorted(ends, draws, side="right")] for draws in pieces)


class Shares:
    """Adds up a table's first column, for as long as it could hold weights that sum to 1."""

    def __init__(self, columns: Columns, options: ReadOptions) -> None:
        first = next(iter(columns.parameters), None)
        is_settled = first in columns.named or options.weights != "auto" or options.is_stan
        self._name = None if is_settled or columns.weight or options.weighing else first
        self._options = options
        self._sum, self._levels = 0.0, 0

    def add(self, rows: Rows) -> None:
        if self._name is not None:
            values = rows.numbers([self._name])[self._name]
            if values.ndim == 1 and _could_be_shares(values, self._sum):
                self._sum += float(values.sum())
                self._levels += len(np.unique(values))
            else:
                self._name = None

    def refuse_if_weights(self, rows: Rows) -> None:
        if self._name is not None and _are_shares(self._sum, self._levels):
            remedy = f"{self._options.refusing(self._name)}; {self._options.if_not_weights}"
            raise rows.error(f"the first column, {self._name!r}, {SHARES}; {remedy}")


def holds_shares(column: Floats) -> bool:
    """Tell whether an array's column holds weights that sum to 1."""
    return bool(
        0 <= column[: thresholds.FEWEST_SHARES].sum() < 1  # spares most arrays a full pass
        and _could_be_shares(column, 0)
        and _are_shares(column.sum(), len(np.unique(column)))
    )


def _could_be_shares(values: Floats, earlier: float) -> bool:
    return bool((values >= 0).all() and earlier + values.sum() < 1 + thresholds.SHARES_TOLERANCE)


def _are_shares(total: float, levels: int) -> bool:
    return total > 1 - thresholds.SHARES_TOLERANCE and levels >= thresholds.FEWEST_SHARES


class Ascent:
    """Follows some columns for as long as they never fall, as nested sampling's likelihood does.

    A Markov chain may climb for long, but only in large strides: where it would rise by a
    little, it falls about as often. A column without a telling name must also rise unevenly and
    ever more slowly, which no counter, clock or schedule does.

    Attributes
    ----------
    names : list of str
        The columns that have not fallen yet.
    """

    def __init__(self, names: Sequence[str]) -> None:
        ends = {*names[:2], *names[-3:]}  # where nested samplers write it
        self.names = [name for name in names if name in ends or is_log_density(name)]
        self._last: dict[str, Floats] = {}
        self._rises: dict[str, Floats] = {}
        self._count, self._stride = 0, 1

    def add(self, columns: Mapping[str, Floats]) -> None:
        """Take the next values of `names`."""
        for name, values in columns.items():
            earlier = self._last.get(name, values[:1])
            if _falls(joined := np.concatenate([earlier, values])):
                self.names.remove(name)
                continue
            with np.errstate(invalid="ignore"):
                rises = np.diff(joined)
            self._last[name] = values[-1:]
            kept = rises[-self._count % self._stride :: self._stride]
            self._rises[name] = np.append(self._rises.get(name, ()), kept)
        self._count += max(map(len, columns.values()), default=0)
        while self._count > self._stride * _MOST_RISES:
            self._rises = {name: self._rises[name][::2] for name in self.names}
            self._stride *= 2

    def complaint(self) -> str:
        for name in filter(self._rises.__contains__, self.names):
            rises = self._rises[name][self._rises[name] > 0]
            if np.sum(rises < thresholds.SMALL_RISE) < thresholds.FEWEST_RISES:
                continue
            if is_log_density(name) or _slows_unevenly(rises, len(self._rises[name])):
                return (
                    f"{name!r} rises and never falls, as the log-likelihood of a nested sampler's "
                    "dead points does (PolyChord, MultiNest, dynesty). Those need their weights, "
                    "as in wald_test(anesthetic.read_chains(root), ...); see docs/weights.md. If "
                    "these are a chain's draws that were sorted, restore their order"
                )
        return ""


def is_log_density(name: str) -> bool:
    return role_of(name) is Role.LP or bool(_LOG_LIKELIHOOD.fullmatch(name))


def refuse_dead_points(columns: Mapping[str, Floats]) -> None:
    """Do as `Ascent` does, for whole columns."""
    if all(
        _falls(column[: thresholds.FEWEST_RISES]) for column in columns.values()
    ):  # spares a full pass
        return
    ascent = Ascent(list(columns))
    ascent.add({name: as_floats(columns[name], reads_text=True) for name in ascent.names})
    if complaint := ascent.complaint():
        raise ValueError(complaint)


def _falls(values: Floats) -> bool:
    return bool(np.count_nonzero(values[1:] < values[:-1]))


def _slows_unevenly(rises: Floats, steps: int) -> bool:
    factor = thresholds.SLOWING
    first, second, third, last = map(np.median, np.array_split(rises, 4))
    is_slowing = first > third and second > factor * third > factor**2 * last
    is_uneven = np.mean(rises[1:] > factor * rises[:-1]) > thresholds.UNEVEN_RISES
    return bool(is_slowing and is_uneven and 2 * len(rises) > steps)


def refuse_tempered(rows: Rows, options: ReadOptions) -> None:
    """Refuse a Cobaya chain at another temperature, unless its weights are to make up for that."""
    weighing = options.weighing
    if (heat := temperature(rows)) != 1 and not (weighing and weighing.name == "weight"):
        can_weigh = "weight" in rows.names and not weighing and options.weights != "none"
        remedy = options.refusing("weight") if can_weigh else "sample with temperature: 1"
        raise rows.error(tempered_complaint("its log posterior", f"{heat:.3g}", remedy))


def tempered_complaint(witness: str, temperature: str, remedy: str) -> str:
    return (
        f"{witness} shows that this chain ran at temperature {temperature}, so it does not follow "
        f"the posterior; {remedy}"
    )
