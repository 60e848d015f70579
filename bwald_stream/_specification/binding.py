"""A test that has met the parameters of a draw: what is read from each, and what is watched."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from bwald_stream._accumulators.base import Design
from bwald_stream._accumulators.chain import batch_length
from bwald_stream._accumulators.thinned import sample_capacity
from bwald_stream._accumulators.welford import BLOCKS
from bwald_stream._draws.names import Elements, Namespace, Parameter, spread_over
from bwald_stream._draws.picker import Picker
from bwald_stream._hypothesis.contrasts import Contrasts
from bwald_stream._hypothesis.quantities import MOST_SUMMARISED, SummaryContrasts
from bwald_stream._support.jit import Floats, Integers

from .likelihood import Likelihood
from .options import Options, Watch

_MOST_WATCHED = 1_024  # unless `Converged` waits for them
# A summary of many quantities saves memory, and one of few spends it on a larger sample.
_WIDE_SUMMARY, _BLOCKS_IF_WIDE, _MORE_IF_NARROW = 64, 128, 4
MOST_CONTROLLED = 64  # parameters, beyond which fresh points of a log density gain nothing
_MOST_FINDINGS = 256


Finding = TypeVar("Finding")


class Binding(NamedTuple):
    """The one record of a test's context, which every layer above reads.

    Attributes
    ----------
    critical_wald : float
        The value that W must exceed.
    terms : Picker
        The log-likelihood's terms, where a draw holds them.
    observations, clusters : int
        The log-likelihood's terms, and their groups. Both may be 0 until the first draw.
    is_ranked : bool
        Whether R-hat and the bulk and tail ESS are measured, for `Converged` or a summary.
    summarised, row
        A summary's quantities, and which of them is in `focus`.
    """

    contrasts: Contrasts
    options: Options
    critical_wald: float
    watched: Watched
    likelihood: Likelihood | None
    terms: Picker
    controls: Controlled
    observations: int = 0
    clusters: int = 0
    is_ranked: bool = False
    summarised: SummaryContrasts | None = None
    row: int | None = None

    @classmethod
    def checked(
        cls,
        contrasts: Contrasts,
        options: Options,
        likelihood: Likelihood | None,
        findings: SharedFindings | None = None,
        *,
        is_ranked: bool = False,
    ) -> Binding:
        options.check_size(contrasts)
        critical = special.chdtri(len(contrasts.labels), options.alpha * (1 + abs(options.side)))
        terms = None if likelihood is None else likelihood.parameters(contrasts.namespace)
        picker = Picker(contrasts.namespace, terms or ())
        most = MOST_SUMMARISED if is_ranked else _MOST_WATCHED
        watched = Watched.choose(contrasts, options.watch, picker.positions, findings, most)
        controls = Controlled.of(contrasts, options)
        binding = cls(contrasts, options, float(critical), watched, likelihood, picker, controls)
        summarised = contrasts if isinstance(contrasts, SummaryContrasts) else None
        binding = binding._replace(is_ranked=is_ranked, summarised=summarised)
        return binding.with_observations(len(terms) if terms else None)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.contrasts.labels

    @property
    def is_plain(self) -> bool:
        """Whether T needs no more of a draw than its contrasts."""
        return self.likelihood is None and not self.controls.is_on

    @property
    def needs_only_blocks(self) -> bool:
        """Whether T and its NSE follow from the block tables alone."""
        return self.options.nse == "adaptive" and self.is_plain

    @property
    def has_fast_path(self) -> bool:
        """Whether only sampled steps need more of a draw than its contrasts."""
        return self.is_plain and not (self.is_ranked and len(self.watched.positions))

    @property
    def burn_in_waits(self) -> bool:
        """Whether an automatic burn-in looks at untested parameters too."""
        return self.options.waits_for_others or self.is_ranked

    @property
    def error_name(self) -> str:
        return "MCSE" if self.summarised else "NSE"

    def focus(self, row: int, *, watches_others: bool) -> Binding:
        """Return the test of one of a summary's quantities, which the checks can be run on."""
        assert self.summarised is not None
        watched = _Siblings(self.labels) if watches_others else self.watched
        return self._replace(contrasts=self.summarised.only(row), watched=watched, row=row)

    def with_observations(self, count: int | None) -> Binding:
        if self.likelihood is None:
            return self
        clusters = self.likelihood.count_clusters(count, len(self.labels))
        return self._replace(observations=count or 0, clusters=clusters)

    def design(self, walkers: int | None) -> Design:
        """Lay out the accumulators of an ensemble, or for None of a plain chain."""
        is_wide = self.summarised is not None and len(self.labels) > _WIDE_SUMMARY
        is_narrow = self.summarised is not None and not is_wide and walkers is None
        blocks = _BLOCKS_IF_WIDE if is_wide else BLOCKS
        return Design(
            df=len(self.labels),
            walkers=walkers or 1,
            is_ensemble=walkers is not None,
            batch=min(batch_length(walkers or 1), blocks),
            lags=None if self.options.nse == "adaptive" else self.options.lags,
            watched=len(self.watched.positions),
            denominators=len(self.contrasts.denominators),
            clusters=self.clusters,
            controlled=self.controls.size,
            has_controls=self.controls.is_on,
            has_effects=bool(self.likelihood and self.likelihood.effects),
            blocks=blocks,
            sampled=sample_capacity(walkers or 1) * (_MORE_IF_NARROW if is_narrow else 1),
            is_diagonal=self.summarised is not None,
            is_ranked=self.is_ranked,
        )


class Watched:
    """The rows of the sample of parameters.

    Attributes
    ----------
    positions : ndarray
        Each row's place in a draw.
    is_untested : ndarray
        Which rows are not among the contrasts as they are.
    untested : int
        How many such parameters a draw has, watched or not.
    findings : SharedFindings or None
        What the tests of its group, if any, have found in the sample.
    """

    def __init__(
        self,
        contrasts: Contrasts,
        positions: Integers,
        untested: int,
        findings: SharedFindings | None = None,
    ) -> None:
        self._namespace = contrasts.namespace
        self.positions, self.untested, self.findings = positions, untested, findings
        self.is_untested = ~np.isin(positions, list(map(self._namespace.position, contrasts.plain)))

    @classmethod
    def choose(
        cls,
        contrasts: Contrasts,
        watch: Watch,
        terms: Integers,
        findings: SharedFindings | None,
        most: int,
    ) -> Watched:
        """Watch what was asked for, less the log-likelihood's terms, at these positions.

        What is tested as it is needs no watching. A group's sample holds it all the same, so as
        to suit every test.
        """
        namespace = contrasts.namespace
        tested = np.array(list(map(namespace.position, contrasts.plain)), dtype=np.int64)
        either = np.union1d(tested, terms)
        left_out = either if findings is None or len(either) == namespace.size else terms
        if watch == "tested":
            positions = tested[:0]
        elif isinstance(watch, tuple):
            positions = np.array(list(map(namespace.position, _named(namespace, watch, most))))
            positions = positions[~np.isin(positions, left_out)]
        elif namespace.size - len(left_out) <= most:
            positions = np.delete(np.arange(namespace.size), left_out)
        else:
            positions = spread_over(namespace, left_out, most)
        return cls(contrasts, positions, namespace.size - len(either), findings)

    @functools.cached_property
    def picker(self) -> Picker:
        return Picker(self._namespace, Elements(self._namespace, self.positions))

    def label(self, row: int) -> str:
        return self._namespace.label(self._namespace.at(int(self.positions[row])))

    def rows_in(self, other: Watched) -> list[int | None]:
        """Say where another sample of the same test has each of these rows, if it does."""
        theirs = {other.label(row): row for row in range(len(other.positions))}
        own = (theirs.get(self.label(row)) for row in range(len(self.positions)))
        return [*own, len(theirs)]


class _Siblings(Watched):
    """All of a summary's quantities, as the one in focus sees them: itself included."""

    def __init__(self, labels: tuple[str, ...]) -> None:
        self._labels, self.findings, self.untested = labels, None, len(labels)
        self.positions = np.full(len(labels), -1)  # they need not be parameters
        self.is_untested = np.full(len(labels), True)

    def label(self, row: int) -> str:
        return self._labels[row]


def _named(namespace: Namespace, names: tuple[str, ...], most: int) -> list[Parameter]:
    try:
        parameters = list(dict.fromkeys(p for name in names for p in namespace.elements(name)))
    except ValueError as error:
        raise ValueError(f"cannot watch that: {error}") from None
    if len(parameters) > most:
        raise ValueError(
            f"watch names {len(parameters):,} parameters, and the limit is {most:,}; "
            'name fewer, or use watch="all", which takes some from every variable'
        )
    return parameters


class SharedFindings:
    """A group's cache, which knows a sample by its arrays and keeps none of them alive."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[list[weakref.ref[Floats]], Any]] = {}

    def get(self, arrays: Sequence[Floats], key: Hashable, find: Callable[[], Finding]) -> Finding:
        key = key, *map(id, arrays)
        entry = self._entries.get(key)
        if entry is None or any(reference() is None for reference in entry[0]):  # an id used again
            if len(self._entries) >= _MOST_FINDINGS:
                self._entries.clear()
            entry = self._entries[key] = list(map(weakref.ref, arrays)), find()
        finding: Finding = entry[1]
        return finding


class Controlled(NamedTuple):
    """Readers of every parameter and of its gradient, which are empty if there are too many.

    So they are if control variates are off, or cannot serve for the reason ``obstacle``.
    """

    parameters: Picker
    gradients: Picker
    is_on: bool
    obstacle: str

    @classmethod
    def of(cls, contrasts: Contrasts, options: Options) -> Controlled:
        namespace, obstacle = contrasts.namespace, _obstacle(options)
        is_on = options.control_variates and not obstacle
        is_read = is_on and namespace.size <= MOST_CONTROLLED
        read = list(map(namespace.at, range(namespace.size * is_read)))
        return cls(Picker(namespace, read), Picker(namespace, read), is_on, obstacle)

    @property
    def size(self) -> int:
        return len(self.parameters.parameters)


def _obstacle(options: Options) -> str:
    if options.robust:
        return "they cannot serve a robust test"
    return "" if options.nse == "adaptive" else "they need nse='adaptive'"
