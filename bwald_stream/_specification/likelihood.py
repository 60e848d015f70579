"""Where a test gets each observation's log-likelihood, and how the observations cluster."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from bwald_stream._accumulators.cross_moments import MOST_TERMS
from bwald_stream._draws.batch import Batch, MappingBatch, whole_draws
from bwald_stream._draws.chunk import LazyDraws
from bwald_stream._draws.floats import BadValueError, as_floats
from bwald_stream._draws.labels import spelled
from bwald_stream._draws.names import Elements, Namespace, Parameter
from bwald_stream._draws.picker import Picker
from bwald_stream._draws.rows import warn_of_lookalikes
from bwald_stream._hypothesis.same_function import SameFunction
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from .effects import RandomEffects, sorted_labels

Source = Callable[[Any], Any] | str | tuple[str, ...] | Literal[True]
Choice = tuple[str, ...] | Literal[True]  # of a model's sites

_LARGEST_TERM = 1e100  # beyond it, a stand-in for infinity, whose square would overflow


class ModelTerms(dict[Hashable, Any]):
    """An adapter's ``stats["log_likelihood"]``, for each choice that a draw alone cannot serve.

    It also has each cluster's density, under a test's `Likelihood.effects_key`.
    """


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The user's ``log_likelihood``, a number from 0 for each observation's cluster, and effects.

    With ``effects``, the clusters are numbered in the order of their sorted labels.
    """

    source: Source
    clusters: Integers | None
    effects: RandomEffects | None = None

    @classmethod
    def checked(
        cls,
        source: Any,
        clusters: Any,
        effects: Any = None,
        *,
        is_needed: bool,
        labels: Sequence[str] = (),
    ) -> Likelihood | None:
        """``labels`` are those of a checkpoint, whose ``clusters`` are only numbers."""
        if effects is not None and clusters is None:
            raise ValueError(
                "random_effects needs clusters, to say which observations share each effect"
            )
        if source is None or source is False:
            if is_needed:
                raise ValueError(
                    "a robust or clustered test needs log_likelihood: a function of a draw, the "
                    "name of a variable such as 'log_lik', or True to take it from the model"
                )
            return None
        source = _names("log_likelihood", source)
        if not (source is True or _is_function_or_names(source)):
            raise TypeError(
                "log_likelihood must be a function of a draw, one or more names, or True, not "
                f"{type(source).__name__}; for an array, pass True, and the array in "
                "stats={'log_likelihood': ...}"
            )
        if effects is None:
            return cls(source, None if clusters is None else _cluster_codes(clusters)[0])
        effects = _names("random_effects", [effects] if isinstance(effects, str) else effects)
        if not _is_function_or_names(effects):
            raise TypeError(
                "random_effects must be a function of a draw or one or more names, not "
                f"{type(effects).__name__}; for an array, put it among the draws and name it"
            )
        codes, seen = _cluster_codes(clusters)
        ranks = {label: rank for rank, label in enumerate(sorted_labels(seen, clusters))}
        codes = np.array([ranks[label] for label in seen])[codes]
        return cls(source, codes, RandomEffects(effects, tuple(map(spelled, labels or ranks))))

    @property
    def names(self) -> tuple[str, ...]:
        if isinstance(self.source, str):
            return (self.source,)
        return self.source if isinstance(self.source, tuple) else ()

    @property
    def choice(self) -> Choice | None:
        """What to ask of a model, if anything."""
        return True if self.source is True else self.names or None

    @property
    def variables(self) -> list[str]:
        """What it may read of a draw by name."""
        return [*self.names, *(self.effects.variables if self.effects else ())]

    @property
    def sources(self) -> tuple[Any, Any]:
        """The user's ``log_likelihood`` and ``random_effects``."""
        return self.source, self.effects and self.effects.source

    @cached_property
    def effects_key(self) -> Hashable:
        """Equal for tests that can share a model's densities."""
        return self.choice, self.effects and self.effects.names, np.array(self.clusters).tobytes()

    def is_same(self, other: Likelihood) -> bool:
        is_alike = self._identity() == other._identity()
        return is_alike and np.array_equal(np.array(self.clusters), np.array(other.clusters))

    def _identity(self) -> list[object]:
        sources = (self.choice or self.source, self.sources[1])
        return [SameFunction(source) if callable(source) else source for source in sources]

    def parameters(self, namespace: Namespace) -> Sequence[Parameter]:
        """Return the terms, if they are all among a draw's own values."""
        try:
            return self._find(namespace)
        except ValueError:
            # A model may yet have such sites, but its draws are no bare row of numbers.
            is_row = namespace.source != "mapping" and not namespace.levels
            if is_row and isinstance(self.source, str):
                raise
            return []

    def _find(self, namespace: Namespace) -> Elements:
        try:
            parts = [namespace.elements(name).positions for name in self.names]
        except ValueError as error:
            raise ValueError(f"log_likelihood is not in the draws: {error}") from None
        if len(parts) == 1 and self.clusters is not None:
            namespace.check_order(self.names[0], self.clusters, "clusters", are_groups=True)
        return Elements(namespace, np.concatenate([np.empty(0, np.int64), *parts]))

    def count_clusters(self, observations: int | None, df: int) -> int:
        """Check the sizes as far as they are known, and return the clusters, or else 0."""
        if self.clusters is None:
            count, unit = observations or 0, "observations"
        else:
            count, unit = int(self.clusters.max()) + 1, "clusters"
            if observations not in (None, len(self.clusters)):
                raise ValueError(
                    f"clusters has {len(self.clusters):,} labels, but the log-likelihood has "
                    f"{observations:,} terms; give one label for each observation"
                )
        if (count or observations is not None) and count <= df:
            remedy = "test fewer restrictions, or use smaller clusters"
            if self.clusters is None:
                remedy = "the log-likelihood needs a term for each observation, not their sum"
            raise ValueError(
                f"the data have {count} {unit[:-1] if count == 1 else unit}, but a test of {df} "
                f"restriction{'s' * (df > 1)} needs at least {df + 1}; {remedy}"
            )
        if count * (df + 1) > MOST_TERMS:
            raise ValueError(
                f"the data have {count:,} {unit}, and the limit for {df} "
                f"restriction{'s' * (df > 1)} is {MOST_TERMS // (df + 1):,}; group them into a few "
                "thousand with clusters=, which is valid for independent observations too"
            )
        return count

    def is_called(self, supplied: Any) -> bool:
        """Tell whether the terms come from a function, and so cost more than reading them."""
        return callable(self._source_in(supplied)) or callable(self._effects_in(supplied))

    def terms(self, batch: Batch, steps: range, supplied: Any, picker: Picker) -> Floats:
        """Return an array of shape (steps * walkers, observations)."""
        source = self._source_in(supplied)
        rows = len(steps) * batch.walkers
        if source is None:
            raise ValueError(
                "log_likelihood=True takes the terms from a PyMC or NumPyro model, from ArviZ's "
                "log_likelihood group or from stats['log_likelihood'], but these draws bring "
                "none; pass a function of a draw instead"
            )
        if self.names and source is self.source:
            if not picker.parameters:
                if isinstance(batch, MappingBatch):
                    self._find(batch.namespace())  # which suggests what was meant
                raise ValueError(f"log_likelihood is not in the draws: it is {self.source!r}")
            _check_variables(batch, self.names, len(picker.parameters))
            picked = np.empty((len(picker.parameters), len(steps), batch.walkers))
            picker.pick(batch, steps, picked)
            return picked.reshape(-1, rows).T
        if callable(source):
            # Copies, because the function may return the same array each time.
            each = [
                as_floats(np.array(source(d), subok=True)).ravel()
                for d in whole_draws(batch, steps)
            ]
            for row, terms in enumerate(each):
                check_length(len(terms), len(each[0]), row)
            return np.array(each)
        shape, leading = np.shape(source), _leading_shape(batch)
        if shape[: len(leading)] != leading or len(shape) == len(leading):
            expected = _expected_shape(batch)
            raise ValueError(f"stats['log_likelihood'] must have shape {expected}, not {shape}")
        own = source[steps.start : steps.stop : steps.step] if batch.layout.has_steps else source
        return as_floats(np.asanyarray(own)).reshape(rows, -1)

    def _source_in(self, supplied: Any) -> Any:
        otherwise = None if self.source is True else self.source
        if isinstance(supplied, ModelTerms) and self.choice is not None:
            return supplied.get(self.choice, otherwise)
        return supplied if self.source is True else otherwise

    def by_cluster(self, terms: Floats) -> Floats:
        """Add the terms of each cluster, or raise `BadValueError`."""
        _check_finite(terms, "the log-likelihood of observation {}".format)
        if self.clusters is None:
            return terms
        return np.array([np.bincount(self.clusters, row) for row in terms])

    def densities(
        self, batch: Batch, steps: range, supplied: Any, namespace: Namespace
    ) -> Floats | None:
        """Return the log density of each cluster's effects, if any, with the rows of `terms`."""
        if (effects := self.effects) is None:
            return None
        if (source := self._effects_in(supplied)) is effects.source:
            found = effects.densities(batch, steps, namespace)
        elif callable(source):
            found = np.array(list(map(source, whole_draws(batch, steps))))
        else:
            found = source[steps.start : steps.stop : steps.step]
        _check_finite(found, lambda at: f"random_effects for the cluster {effects.labels[at]!r}")
        return found

    def _effects_in(self, supplied: Any) -> Any:
        if self.effects and isinstance(supplied, ModelTerms):
            return supplied.get(self.effects_key, self.effects.source)
        return self.sources[1]


def stride_for(tau: float) -> int:
    """Return the steps between calls of a function, on a chain of this autocorrelation time."""
    return 1 << max(int(tau / thresholds.CALLS_IN_TAU).bit_length() - 1, 0)


def check_length(length: int, expected: int, row: int = 0) -> None:
    if length != expected:
        raise BadValueError(row, f"the log-likelihood had {expected:,} terms, but has {length:,}")


def _names(argument: str, source: Any) -> Any:
    """Make a tuple of a list of names, and leave anything else as it is."""
    if not isinstance(source, list | tuple):
        return source
    if not all(isinstance(name, str) for name in source):
        return list(source)
    if not source or len(set(source)) < len(source):
        raise ValueError(f"{argument} must list each name once, but it is {source!r}")
    return tuple(map(str, source))


def _is_function_or_names(source: Any) -> bool:
    return isinstance(source, str | tuple) or callable(source)


def _check_finite(terms: Floats, describe: Callable[[int], str]) -> None:
    if not -_LARGEST_TERM < terms.min() <= terms.max() < _LARGEST_TERM:
        row, column = np.argwhere(~(np.abs(terms) < _LARGEST_TERM))[0]
        value = str(terms[row, column]).replace("nan", "NaN")
        raise BadValueError(int(row), f"{describe(column)} is {value}")


def _check_variables(batch: Batch, names: tuple[str, ...], terms: int) -> None:
    """Refuse a variable that has changed its shape, which a picker would read as NaN."""
    if not isinstance(batch, MappingBatch) or isinstance(batch.variables, LazyDraws):
        return
    sizes = []
    for name in names:
        if name in batch.variables:
            shape, leading = np.shape(batch.variables[name]), _leading_shape(batch)
            if shape[: len(leading)] != leading:
                raise ValueError(f"{name!r} has shape {shape}; expected {_expected_shape(batch)}")
            sizes.append(math.prod(shape[len(leading) :]))
        elif not any(str(key).startswith(name.partition("[")[0]) for key in batch.variables):
            raise ValueError(f"the draw has no {name!r}, which is the log-likelihood")
    if len(sizes) == len(names):
        check_length(sum(sizes), terms)


def _leading_shape(batch: Batch) -> tuple[int, ...]:
    return (batch.steps,) * batch.layout.has_steps + (batch.walkers,) * batch.layout.has_walkers


def _expected_shape(batch: Batch) -> str:
    return f"({', '.join([*map(str, _leading_shape(batch)), 'observations'])})"


def _cluster_codes(clusters: Any) -> tuple[Integers, list[Any]]:
    """Return each observation's cluster, numbered as they first appear, and their labels."""
    is_unordered = isinstance(clusters, str | bytes | Mapping | set | frozenset)
    if is_unordered or not isinstance(clusters, Iterable):
        raise TypeError(f"clusters must hold a label for each observation, not {clusters!r:.60}")
    if len(shape := getattr(clusters, "shape", ())) > 1:
        raise ValueError(f"clusters must have one axis, not the shape {shape}")
    labels = np.asanyarray(clusters).tolist() if hasattr(clusters, "__array__") else clusters
    codes: dict[object, int] = {}
    numbered = []
    for place, label in enumerate(labels):
        if not isinstance(label, Hashable):
            raise TypeError(f"a cluster's label must be a number, text or tuple, not {label!r:.60}")
        # NaN and NaT differ from themselves, and pandas' NA will not say.
        is_itself = isinstance(same := label == label, bool | np.bool_) and same
        if not is_itself or label is None or (isinstance(label, str) and not label):
            raise ValueError(f"clusters has no label for observation {place}, counting from 0")
        numbered.append(codes.setdefault(label, len(codes)))
    if not numbered:
        raise ValueError("clusters is empty")
    warn_of_lookalikes(codes, "clusters")
    return np.array(numbered, dtype=np.int64), list(codes)
