"""Decide what each column of a table is for, in frames and files alike."""

from __future__ import annotations

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import numpy as np

from bwald_stream._support.jit import Floats, Integers

from .rows import Rows

# Given a table's columns, returns those that a test calls by name.
Named = Callable[[Sequence[str]], Collection[str]]

LAYOUTS = ("draws", "chains", "draws-chains", "ensemble")
DOUBTFUL, SIGNED = "may be weights", "has negative values"
NO_STREAM = "a stream cannot take weighted draws, but finished ones can be tested (docs/weights.md)"

_NUMBERED = r"(?:[-_. ]?(?:id|idx|index|no|nr|num|number))?"
_STEPS_THAT_SHOW_A_COUNTER = 10
MOST_REPEATS = 10**9
_KIND_OF_WEIGHT = r"(?:(?:sample|importance|posterior|psis|(?:un)?normali[sz]ed)[-_. ]?)*"
# What samplers call the column in their files. Other names for weights only raise a doubt.
_USUAL_NAME = re.compile(
    r"\.?(?:(?:sample|importance|posterior)[-_. ]?)?(?:weights?|multiplicity)_*|_frequency"
    r"|\.?(?:log|ln)[-_. ]?(?:weights?|wt)_*",
    re.IGNORECASE,
)
APPROXIMATIONS = {"lp_approx__": "Pathfinder", "log_g__": "variational", "log_q__": "Laplace"}


@dataclass(slots=True)
class Findings:
    """What earlier draws have shown, so that later ones are read in the same way.

    Attributes
    ----------
    roles : dict
        For each column whose name suggests a role, whether it has that role.
    weights : dict
        For whatever is named like weights and counts no repeats: its value while it has had
        only one, and then `DOUBTFUL` or `SIGNED`.
    unknown_stats : dict
        Its keys are those of ``stats`` that have had their warning.
    """

    roles: dict[str, bool] = field(default_factory=dict)
    weights: dict[str, float | str] = field(default_factory=dict)
    unknown_stats: dict[str, None] = field(default_factory=dict)

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> Findings:
        return cls(*(dict(record.get(name, ())) for name in cls.__slots__)) if record else cls()

    def record(self) -> dict[str, Any]:
        """Return a copy in JSON's types, which is empty if nothing was found."""
        return {name: dict(found) for name in self.__slots__ if (found := getattr(self, name))}


@dataclass(frozen=True, eq=False)
class Weighing:
    """The weights of finished draws, or their logs: the column ``name``, or else ``values``.

    ``is_guess`` says that a reader chose them.
    """

    name: str
    is_log: bool = False
    values: Any = None
    is_guess: bool = False

    @property
    def label(self) -> str:
        return repr(self.name) if self.name else f"the given {'log ' * self.is_log}weights"


@dataclass(frozen=True)
class ReadOptions:
    """The user's word, and where the draws come from.

    Attributes
    ----------
    named : callable
        Says which columns a test calls by name. Those are parameters.
    layout, names, chain, weights
        The user's word, as `feed_files` and `WaldStream` take it.
    wants_log_likelihood : bool
        Whether to read ArviZ's group of that name.
    is_file : bool
        Whether a remedy is an option, rather than a change to the frame.
    is_stan : bool
        Whether every name that does not end in two underscores is a parameter's.
    is_finished : bool
        Whether these are whole chains, rather than a stretch of one that was given to ``extend``.
    findings : Findings
        The reader adds to them.
    weighing : Weighing or None
        The weights to pass on. Without it, any that count no repeats are refused.
    refused : list of Weighing
        The reader adds the weights that it refuses, so that the draws can be read again with them.
    """

    named: Named
    layout: str | None = None
    names: Sequence[str] | None = None
    chain: str | None = None
    weights: str = "auto"
    wants_log_likelihood: bool = False
    is_file: bool = False
    is_stan: bool = False
    is_finished: bool = True
    findings: Findings = field(default_factory=Findings)
    weighing: Weighing | None = None
    refused: list[Weighing] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.layout not in (None, *LAYOUTS):
            known = ", ".join(map(repr, LAYOUTS[:-1]))
            raise ValueError(f"layout must be {known} or {LAYOUTS[-1]!r}, not {self.layout!r}")

    @property
    def weight_column(self) -> str | None:
        """The column of weights, if the user has named one."""
        return None if self.weights in ("auto", "none") else self.weights

    @property
    def looks_for_weights(self) -> bool:
        """Whether to screen what is named like weights. To name one column is to choose."""
        weighing = self.weighing
        is_chosen = weighing and weighing.values is None and not weighing.is_guess
        return self.weights == "auto" and not is_chosen

    @property
    def if_not_weights(self) -> str:
        remedy = "pass --weights none" if self.is_file else "rename it or name it in watch="
        return f"if the column is a parameter, {remedy}"

    def refusing(self, name: str, *, is_log: bool = False) -> str:
        """Note weights that are being refused, and say where they can be used."""
        if self.weighing:
            return f"they are weighted by {self.weighing.label} too, so keep only one of the two"
        self.refused.append(Weighing(name, is_log, is_guess=True))
        return NO_STREAM

    def choose_with(self, flag: str) -> str:
        return f"choose one with {flag}" if self.is_file else "drop or rename one"


class Role(Enum):
    """What a name suggests, as a pattern that ignores case. The first that matches counts."""

    CHAIN = rf"[._]?chain{_NUMBERED}_*|replicate_id"
    WALKER = rf"[._]?walker{_NUMBERED}_*"
    COUNTER = rf"[._]?(?:draw|iter|iteration){_NUMBERED}_*|_index|iter(?:ation)?_group"
    # As likely a parameter's name, so its values must show that it counts.
    PERHAPS_COUNTER = rf"[._]?(?:step|sample|state|gen|generation|index){_NUMBERED}"
    ROW_NAME = r"|unnamed: 0|\.\.\.1|__index_level_\d+__"
    WEIGHT = rf"\.?{_KIND_OF_WEIGHT}(?:weights?|multiplicity)_*|_frequency"
    LOG_WEIGHT = rf"\.?{_KIND_OF_WEIGHT}(?:log|ln)[-_. ]?(?:{_KIND_OF_WEIGHT}(?:weights?|wts?)|w)_*"
    WARM_UP = r"[._]?(?:is[-_. ]?)?(?:warm[-_. ]?up|burn[-_. ]?in|tune|tuning)_*"
    DIVERGING = r"divergent(?:__)?|diverging|numerical_error"
    LP = r"lp(?:__)?|_?(?:log|ln)[-_. ]?(?:post|posterior|prob|probability)|log_density|posterior"
    MINUS_LP = r"minuslogpost"
    STATISTIC = r".+__|_loglikelihood|minuslogprior(?:__.+)?|chi2__.+"
    # A statistic only in a table that has one of the last four.
    PERHAPS_STATISTIC = (
        r"(?:max_)?(?:hamiltonian_)?energy(?:_error)?|(?:nom_)?step_size(?:_bar)?|tree_depth"
        r"|n_steps|is_accept|acceptance_rate|chi2|(?:log_?)?(?:likelihood|prior)"
    )
    PARAMETER = r"(?s:.*)"


_STATISTICS = (Role.DIVERGING, Role.LP, Role.MINUS_LP, Role.STATISTIC)
_ANY_ROLE = re.compile("|".join(f"(?P<{role.name}>{role.value})" for role in Role), re.IGNORECASE)


@functools.lru_cache(maxsize=1 << 12)
def role_of(name: str) -> Role:
    match = _ANY_ROLE.fullmatch(name)
    return Role[match.lastgroup] if match and match.lastgroup else Role.PARAMETER


def is_plain_weight(name: str) -> bool:
    """Tell whether a name for weights would suit a model's variable as well."""
    return name.lower() in ("weight", "weights")


def must_be_weights(name: str, *, is_in_file: bool = False) -> bool:
    """Tell whether a name is enough. A model's variable may have any, but for R's reserved one."""
    return bool(_USUAL_NAME.fullmatch(name)) if is_in_file else name == ".log_weight"


def are_repeats(values: Floats) -> Any:
    return (values == np.round(values)) & (values >= 0) & (values <= MOST_REPEATS)


def are_signed(values: Floats) -> bool:
    """Tell a coefficient from weights, by a negative fraction."""
    return bool(((values < 0) & (values != np.round(values))).any())


def approximation_complaint(name: str) -> str:
    return (
        f"{name!r} marks Stan's {APPROXIMATIONS[name]} approximation, which gives "
        "weighted samples and is not MCMC; run the model with method=sample"
    )


class Columns:
    """The part that each column plays, judged by its name and by a table's first rows.

    A column that earlier rows have shown to have a role, or to lack it, stays as it was.

    Attributes
    ----------
    names : list of str
        Every column that has a name.
    axes : mapping
        As in `Rows`.
    named : set of str
        The columns that a hypothesis calls by name.
    chain, walker, weight, warm_up, diverging, lp : str or None
    other_weights : list of str
        What is named like weights, and counts no repeats.
    lp_sign : int
        What turns ``lp`` into a log density.
    counters : list of str
        The columns that number the draws. The first gives their order.
    parameters : list of str
    statistics : list of str
        What else the sampler wrote about each draw.
    readable : list of str
        What a function is given, in the table's order.
    """

    def __init__(self, rows: Rows, options: ReadOptions) -> None:
        self._rows, self._options = rows, options
        self.names = names = list(dict.fromkeys(filter(None, rows.names)))
        self.axes = rows.axes
        self.named = set(options.named(names))
        self._has_cobayas_start = names[:2] == ["weight", "minuslogpost"]
        self._refuse_repeats()
        self._found: dict[Role, list[str]] = defaultdict(list)
        for name in names:
            if (name.endswith("__") or not options.is_stan) and not rows.shape_of(name):
                self._found[role_of(name)].append(name)
        self._taken = {name for name in (options.chain, options.weight_column) if name}
        weighing = options.weighing
        weighed = weighing.name if weighing and weighing.values is None else None
        self._taken.update(filter(None, [self._given(weighed, "weights")]))
        self.weight = None if (found := self._find_weight()) == weighed else found
        suspects = [Role.LOG_WEIGHT] + [Role.WEIGHT] * (not self._has_cobayas_start)
        self.other_weights = self._free(*suspects) if options.looks_for_weights else []
        self.chain = self._given(options.chain, "chains") or self._find_chain()
        self.walker = next(iter(self._fitting(self._could_be_labels, Role.WALKER)), None)
        counters = self._fitting(self._counts_draws, Role.COUNTER, Role.PERHAPS_COUNTER)
        # Beside iter_group, R's iter_index numbers the parameters.
        self.counters = sorted(counters, key=lambda name: not name.endswith("_group"))
        self.warm_up = next(iter(self._fitting(self._marks_warm_up, Role.WARM_UP)), None)
        self._found[Role.DIVERGING] = self._fitting(self._counts_events, Role.DIVERGING)
        self.diverging = next(iter(self._found[Role.DIVERGING]), None)
        densities = [n for n in self._found[Role.LP] if n.endswith("__")] + self._free(Role.LP)
        self.lp = next(iter(densities + self._found[Role.MINUS_LP]), None)
        self.lp_sign = 1 if densities else -1
        if self.lp:
            options.findings.roles[self.lp] = True

        bookkeeping = {self.chain, self.walker, self.weight, weighed, self.warm_up}
        bookkeeping.update(self._free(Role.ROW_NAME), self.counters if self.chain else ())
        bookkeeping.update(n for n in self._free(Role.COUNTER) if self._is_blank(n))
        bookkeeping.update(n for n in self.other_weights if self._holds_equal_weights(n))
        self.readable = [name for name in names if name not in bookkeeping]
        has_statistics = any(self._found[role] for role in _STATISTICS)
        statistics = self._free(*_STATISTICS, Role.PERHAPS_STATISTIC) if has_statistics else []
        self.statistics = [n for n in statistics if n not in bookkeeping and n not in self.counters]
        others = {*self.statistics, *self.counters}
        self.parameters = [name for name in self.readable if name not in others]

    def orders_rows(self, name: str) -> bool:
        """Tell a counter from a setting, and from a parameter that takes whole numbers."""
        values = self._values(name)
        lanes, values = self._lanes[np.isfinite(values)], values[np.isfinite(values)]
        moves = np.diff(values)
        if ((moves > 0) | (np.diff(lanes) > 0)).all() and (np.diff(lanes) >= 0).all():
            return True  # as usual, and without sorting
        order = np.lexsort((values, lanes))
        if ((np.diff(values[order]) != 0) | (np.diff(lanes[order]) != 0)).all():
            return True
        # It repeats. Then it restarts now and then, or has the same number of rows for each draw.
        tally = np.unique(values, return_counts=True)[1]
        if len(tally) < _STEPS_THAT_SHOW_A_COUNTER:
            return bool(len(tally) > 1 and tally.min() == tally.max())
        fewer, more = sorted([np.sum(moves > 0), np.sum(moves < 0)])
        usual = np.median(tally)
        return bool(4 * fewer <= more or (usual > 1 and np.mean(tally == usual) > 0.5))

    @functools.cached_property
    def _lanes(self) -> Integers:
        lanes = np.zeros(len(self._rows), np.int64)
        for labels, places in map(self._rows.labels, filter(None, (self.chain, self.walker))):
            lanes = lanes * len(labels) + places
        return lanes

    def _fitting(self, fits: Callable[[str], bool], *roles: Role) -> list[str]:
        """List the `_free` columns whose values fitted these roles when they were first seen."""
        if not (names := self._free(*roles)):
            return names
        known = self._options.findings.roles
        known.update({name: fits(name) for name in names if name not in known})
        return [name for name in names if known[name]]

    def _free(self, *roles: Role) -> list[str]:
        """List the columns whose names suggest these roles, and that nobody has spoken for."""
        found, named, taken = self._found, self.named, self._taken
        return [n for role in roles for n in found[role] if n not in named and n not in taken]

    def _given(self, name: str | None, what: str) -> str | None:
        if name is not None and name not in self._rows.names:
            raise self._rows.error(f"there is no column {name!r} to take the {what} from")
        return name

    def _refuse_repeats(self) -> None:
        for name, count in Counter(filter(None, self._rows.names)).items():
            if count > 1 and (name in self.named or not self.named or role_of(name) is Role.CHAIN):
                raise self._rows.error(
                    f"{name!r} occurs more than once ({count} columns are called {name!r}); "
                    "give each its own name"
                )

    def _find_weight(self) -> str | None:
        rows, options = self._rows, self._options
        for name in self._found[Role.STATISTIC]:
            if name in APPROXIMATIONS:
                raise rows.error(approximation_complaint(name))
        if options.weights != "auto":
            return self._given(options.weight_column, "weights")
        if self._has_cobayas_start:
            return "weight"
        found = self._fitting(self._counts_repeats, Role.WEIGHT)
        if len(found) > 1:
            raise rows.error(
                f"both {found[0]!r} and {found[1]!r} look like weights; "
                + options.choose_with("--weights")
            )
        self._taken.update(found)
        return found[0] if found else None

    def _find_chain(self) -> str | None:
        rows, found = self._rows, self._free(Role.CHAIN)
        if not self._options.is_file:
            found = self._fitting(self._could_be_labels, Role.CHAIN)
        for other in found[1:]:
            # A file's later rows might show that the two differ.
            is_copy = np.array_equal(rows.labels(found[0])[1], rows.labels(other)[1])
            if self._options.is_file or not is_copy:
                raise rows.error(
                    f"both {found[0]!r} and {other!r} look like the chain column; "
                    + self._options.choose_with("--chain")
                )
        self._found[Role.ROW_NAME] += found[1:]
        return found[0] if found else None

    def _values(self, name: str) -> Floats:
        return self._rows.numbers([name])[name]

    def _is_blank(self, name: str) -> bool:
        return bool(np.isnan(self._values(name)).all()) and self._rows.labels(name)[0] == [None]

    def _could_be_labels(self, name: str) -> bool:
        """Rule out a coefficient called ``walker``, by fractions that nobody would label with."""
        values = self._values(name)
        if 2 * np.sum(np.abs(values - np.round(values)) > 0) <= len(values):
            return True
        levels = np.unique(values)
        return 1 < len(levels) ** 2 < len(values) and np.allclose(levels, levels.round(2), 1e-7)

    def _counts_repeats(self, name: str) -> bool:
        """Where the name is beyond doubt, a weight that is no count is refused later, by row."""
        values = self._values(name)
        if are_repeats(values).all():
            return bool(_USUAL_NAME.fullmatch(name))
        return self._is_beyond_doubt(name) and not (are_signed(values) or _is_constant(values))

    def _is_beyond_doubt(self, name: str) -> bool:
        return must_be_weights(name, is_in_file=self._options.is_file)

    def _holds_equal_weights(self, name: str) -> bool:
        return self._is_beyond_doubt(name) and _is_constant(self._values(name))

    def _counts_events(self, name: str) -> bool:
        values = self._values(name)
        return bool(are_repeats(values[~np.isnan(values)]).all())

    def _marks_warm_up(self, name: str) -> bool:
        """Tell flags from a setting, or from an indicator that flickers. A gap is refused later."""
        values = self._values(name)
        numbers = values[~np.isnan(values)]
        if not (len(numbers) and np.isin(numbers, (0, 1)).all()):
            return False
        order = np.lexsort([*map(self._values, self.counters[:1]), self._lanes])
        flips = (np.abs(np.diff(values[order])) == 1) & (np.diff(self._lanes[order]) == 0)
        if not (flips[1:] & flips[:-1]).any():
            return True
        return any(str(label).lower() == "true" for label in self._rows.labels(name)[0])

    def _counts_draws(self, name: str) -> bool:
        values = self._values(name)
        values = values[np.isfinite(values)]
        if not (len(values) and (values == np.round(values)).all()):
            return False
        if role_of(name) is Role.COUNTER:
            return _is_constant(values) or self.orders_rows(name)
        firsts = np.sort(np.unique(values, return_index=True)[1])[:_STEPS_THAT_SHOW_A_COUNTER]
        strides = np.diff(values[firsts])
        is_long = len(firsts) == _STEPS_THAT_SHOW_A_COUNTER
        # A discrete parameter may climb through its levels too, but not at an even pace.
        is_even = len(set(np.diff(firsts).tolist())) == 1
        return bool(is_long and is_even and (strides > 0).all())


def _is_constant(values: Floats) -> bool:
    return bool(len(values) and (values == values[0]).all())
