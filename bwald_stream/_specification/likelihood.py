"""Where a test gets each observation's log-likelihood, and how the observations cluster."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bwald_stream._accumulators.cross_moments import MOST_TERMS
from bwald_stream._draws.batch import Batch, MappingBatch, whole_draws
from bwald_stream._draws.chunk import LazyDraws
from bwald_stream._draws.floats import BadValueError, as_floats
from bwald_stream._draws.names import Elements, Namespace, Parameter
from bwald_stream._draws.picker import Picker
from bwald_stream._draws.rows import warn_of_lookalikes
from bwald_stream._hypothesis.same_function import SameFunction
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

Source = Callable[[Any], Any] | str | tuple[str, ...] | Literal[True]
Choice = tuple[str, ...] | Literal[True]  # of a model's sites

_LARGEST_TERM = 1e100  # beyond it, a stand-in for infinity, whose square would overflow


class ModelTerms(dict[Choice, Any]):
    """An adapter's ``stats["log_likelihood"]``, for each choice that a draw alone cannot serve."""


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The user's ``log_likelihood``, and a number from 0 for each observation's cluster."""

    source: Source
    clusters: Integers | None

    @classmethod
    def checked(cls, source: Any, clusters: Any, *, is_needed: bool) -> Likelihood | None:
        if source is None or source is False:
            if is_needed:
                raise ValueError(
                    "a robust or clustered test needs log_likelihood: a function of a draw, the "
                    "name of a variable such as 'log_lik', or True to take it from the model"
                )
            return None
        if isinstance(source, list | tuple) and all(isinstance(name, str) for name in source):
            if not source or len(set(source)) < len(source):
                raise ValueError(f"log_likelihood must list each name once, but it is {source!r}")
            source = tuple(map(str, source))
        elif not (source is True or isinstance(source, str) or callable(source)):
            raise TypeError(
                "log_likelihood must be a function of a draw, one or more names, or True, not "
                f"{type(source).__name__}; for an array, pass True, and the array in "
                "stats={'log_likelihood': ...}"
            )
        return cls(source, None if clusters is None else _cluster_codes(clusters))

    @property
    def names(self) -> tuple[str, ...]:
        if isinstance(self.source, str):
            return (self.source,)
        return self.source if isinstance(self.source, tuple) else ()

    @property
    def choice(self) -> Choice | None:
        """What to ask of a model, if anything."""
        return True if self.source is True else self.names or None

    def is_same(self, other: Likelihood) -> bool:
        ours, theirs = self.source, other.source
        if callable(ours) and callable(theirs):
            is_alike = SameFunction(ours) == SameFunction(theirs)
        else:
            is_alike = self.choice == other.choice
        return is_alike and np.array_equal(np.array(self.clusters), np.array(other.clusters))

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
        return callable(self._source_in(supplied))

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
        if not -_LARGEST_TERM < terms.min() <= terms.max() < _LARGEST_TERM:
            row, column = np.argwhere(~(np.abs(terms) < _LARGEST_TERM))[0]
            complaint = f"the log-likelihood of observation {column} is {terms[row, column]}"
            raise BadValueError(int(row), complaint.replace("nan", "NaN"))
        if self.clusters is None:
            return terms
        return np.array([np.bincount(self.clusters, row) for row in terms])


def stride_for(tau: float) -> int:
    """Return the steps between calls of a function, on a chain of this autocorrelation time."""
    return 1 << max(int(tau / thresholds.CALLS_IN_TAU).bit_length() - 1, 0)


def check_length(length: int, expected: int, row: int = 0) -> None:
    if length != expected:
        raise BadValueError(row, f"the log-likelihood had {expected:,} terms, but has {length:,}")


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


def _cluster_codes(clusters: Any) -> Integers:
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
    return np.array(numbered, dtype=np.int64)
