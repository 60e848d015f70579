"""Where a test gets the log density of each cluster's random effects, and whose each entry is."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bwald_stream._draws.batch import Batch, MappingBatch, whole_draws
from bwald_stream._draws.datasets import LOG_PRIOR
from bwald_stream._draws.floats import as_floats
from bwald_stream._draws.labels import are_integers, axes_of, listing, spelled
from bwald_stream._draws.names import Namespace, Parameter
from bwald_stream._draws.picker import Picker
from bwald_stream._support.formats import counted
from bwald_stream._support.jit import Floats, Integers

CROSSED = (
    "Crossed effects, as of subjects and items, leave no independent clusters, so no robust test "
    "can be made; for nested ones, cluster by the outermost grouping"
)


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """The user's ``random_effects``, and the clusters' labels, sorted and spelled."""

    source: Callable[[Any], Any] | tuple[str, ...]
    labels: tuple[str, ...]
    _readers: dict[Namespace, tuple[Picker, Integers]] = field(default_factory=dict, repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        return () if callable(self.source) else self.source

    @property
    def variables(self) -> list[str]:
        """What it may read of a draw."""
        return [*self.names, *map(LOG_PRIOR.format, self.names)]

    def densities(self, batch: Batch, steps: range, namespace: Namespace) -> Floats:
        """Return an array of shape (steps * walkers, clusters)."""
        if callable(self.source):
            return np.array([self._of(self.source(draw)) for draw in whole_draws(batch, steps)])
        if namespace not in self._readers:
            self._readers[namespace] = self._reader(namespace)
        picker, owners = self._readers[namespace]
        picked = np.empty((len(owners), len(steps), batch.walkers))
        picker.pick(batch, steps, picked)
        if isinstance(batch, MappingBatch) and np.isnan(picked).any():
            if namespace.source == "mapping" and (gone := picker.wanted.keys() - batch.variables):
                raise ValueError(f"the draw has no {min(gone)!r}, which random_effects names")
            picker.narrow(batch)  # which refuses a variable that has changed its shape
        return np.array([np.bincount(owners, row) for row in picked.reshape(len(owners), -1).T])

    def owners(self, shape: Sequence[int], levels: Sequence[Any] = ()) -> Integers:
        """Return the cluster of each element of an array, which may have labels along its axes."""
        axis = self._axis(shape, "its value")
        places: Integers = np.indices(shape)[axis].ravel()
        own = list(map(spelled, levels[axis])) if levels else []
        return np.array(self._clusters_of(own))[places] if own else places

    def _of(self, value: Any) -> Floats:
        if isinstance(value, list | tuple) and len({np.shape(part) for part in value}) > 1:
            return as_floats(np.sum(list(map(self._of, value)), axis=0))
        array = as_floats(np.asanyarray(value))
        return as_floats(np.bincount(self.owners(array.shape, axes_of(value)), array.ravel()))

    def _reader(self, namespace: Namespace) -> tuple[Picker, Integers]:
        parameters, owners = [], []
        for name in self.names:
            recorded = LOG_PRIOR.format(name)
            try:
                found = namespace.select(recorded if namespace.has(recorded) else name)
            except ValueError as error:
                raise ValueError(f"random_effects is not in the draws: {error}") from None
            indices = found.indices or _of_slice(namespace, found.parameters)
            columns = list(zip(*indices, strict=False))
            levels = [list(dict.fromkeys(column)) for column in columns]
            own = levels[axis := self._axis(list(map(len, levels)), repr(name))]
            if not namespace.shapes[found.parameters[0].variable] and are_integers([tuple(own)]):
                own.sort(key=int)  # flat names, in whatever order a file has them
            places = dict(zip(own, self._clusters_of(own), strict=True))
            parameters += found.parameters
            owners += [places[level] for level in columns[axis]]
        return Picker(namespace, parameters), np.array(owners)

    def _clusters_of(self, levels: list[str]) -> list[int]:
        """Match an axis to the clusters by its labels if they are theirs, and else by position.

        Labels that count from 0 are those that every library gives to a bare array.
        """
        positions, counting = list(range(len(levels))), list(map(str, range(len(levels) + 1)))
        if levels == counting[:-1]:
            return positions
        for key in str, _by_value:
            places = {key(label): place for place, label in enumerate(self.labels)}
            found = [places.get(key(level), -1) for level in levels]
            if sorted(found) == positions:
                return found
        if max(found) < 0 or levels == counting[1:]:  # as Stan counts
            return positions
        missing = [self.labels[place] for place in np.setdiff1d(positions, found)]
        raise ValueError(
            f"random_effects is labelled like clusters, but has no entry for {listing(missing)}; "
            "give both the same labels"
        )

    def _axis(self, shape: Sequence[int], what: str) -> int:
        clusters = len(self.labels)
        if list(shape).count(clusters) == 1:
            return list(shape).index(clusters)
        fault = f"has the shape {tuple(shape)}"
        if not shape:
            fault = "is no array; give the entries, and not their sum"
        elif clusters not in shape:
            fault += f"; leave out any effect that has no data. {CROSSED}"
        raise ValueError(
            "random_effects needs one axis with an entry for each of the "
            f"{counted(clusters, 'cluster')}, but {what} {fault}"
        )


def _by_value(label: str) -> object:
    """Make one label of 100, 100.0 and 0100."""
    try:
        return float(label)
    except ValueError:
        return label


def _of_slice(namespace: Namespace, parameters: list[Parameter]) -> list[tuple[str, ...]]:
    """Index a slice's elements by their coordinates, or else by their places in it."""
    if parameters[0].variable in namespace.levels:
        return [(namespace.levels_at(parameter)[0],) for parameter in parameters]
    return [(str(place),) for place in range(len(parameters))]


def sorted_labels(labels: Sequence[Any], clusters: Any) -> list[Any]:
    """Sort the distinct labels as pandas does: by a categorical's order, or numbers before text."""
    categories = getattr(getattr(clusters, "dtype", None), "categories", None)
    if categories is not None:
        seen = set(labels)
        return [label for label in np.asarray(categories).tolist() if label in seen]
    try:
        return sorted(labels, key=lambda label: (isinstance(label, str), label))
    except TypeError as error:
        raise TypeError(
            "random_effects follows the sorted labels of clusters, which cannot be sorted "
            f"({error}); give labels that are numbers or text"
        ) from None
