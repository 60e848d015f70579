"""The log density of each cluster's random effects, from their names in a PyMC or NumPyro model.

The model shows whose each effect is: move it, and see which observations' terms change. So the
effects may be in any order, nested within the clusters or without data, and crossed ones show.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bwald_stream._specification.effects import CROSSED, RandomEffects
from bwald_stream._specification.likelihood import Likelihood, ModelTerms
from bwald_stream._support.jit import Integers

Draw = Mapping[str, Any]
Terms = Callable[[Draw], Any]
Owned = tuple[Terms, Integers]  # and each term's cluster

_NONE = -1


class ModelEffects(NamedTuple):
    """What is needed of a model.

    Attributes
    ----------
    parameters : list of str
        In the model's order.
    sites : collection of str
        Every name that `compiled` takes.
    compiled : callable
        Returns a function of a draw: some sites' log densities, or values if deterministic.
    is_predictor : callable
        Tells whether the observations depend on a deterministic site.
    """

    parameters: list[str]
    sites: Collection[str]
    compiled: Callable[[list[str]], Terms]
    is_predictor: Callable[[str], bool]

    def densities(
        self, likelihoods: Iterable[Likelihood], terms: ModelTerms, draw: Draw
    ) -> dict[Hashable, Terms]:
        """Return a function of a draw for each test that names parameters, or refuse."""
        found = {}
        for key, likelihood in {each.effects_key: each for each in likelihoods}.items():
            if (effects := likelihood.effects) and self._are_parameters(effects.names):
                own = terms.get(likelihood.choice)
                if own is None and likelihood.names and set(likelihood.names) <= set(self.sites):
                    own = self.compiled(list(likelihood.names))
                found[key] = self._by_cluster(likelihood, effects, own, draw)
        return found

    def _are_parameters(self, names: tuple[str, ...]) -> bool:
        """Otherwise they are densities among the draws."""
        others = [name for name in names if name not in self.parameters]
        for name in others:
            if len(others) < len(names) or (name in self.sites and self.is_predictor(name)):
                raise ValueError(
                    f"random_effects names {name!r}, which the model does not sample, so it has no "
                    f"density; choose among {self.parameters}"
                )
        return bool(names) and not others

    def _by_cluster(
        self, likelihood: Likelihood, effects: RandomEffects, terms: Terms | None, draw: Draw
    ) -> Terms:
        owned: list[Owned] = []
        if terms is not None:
            likelihood.count_clusters(np.size(terms(draw)), 0)
        observed = [] if terms is None else [(terms, np.asarray(likelihood.clusters))]
        # From the last, since an outer effect may reach the data only through an inner one.
        for name in reversed(self.parameters):
            if name in effects.names:
                # A function of the user's cannot be tried, so there the effects follow the labels.
                known = observed + owned if observed else [_by_position(effects, name, draw)]
                owned.append(self._owned(name, known, draw))
            elif observed and self._is_effect(name, observed + owned, draw):
                raise ValueError(
                    f"random_effects leaves out {name!r}, whose entries belong to one cluster "
                    "each, so the robust variance would be too small; name it too"
                )
        owners = np.concatenate([own for _, own in owned])
        size = len(effects.labels) + 1  # the first is for effects that have no data
        return lambda at: np.bincount(owners - _NONE, _joined(owned, at), size)[1:]

    def _is_effect(self, name: str, known: list[Owned], draw: Draw) -> bool:
        try:
            return bool(self._owned(name, known, draw))
        except ValueError:
            return False

    def _owned(self, name: str, known: list[Owned], draw: Draw) -> Owned:
        """Return a density and the cluster of each entry, from terms whose clusters are known."""
        clusters, value = np.concatenate([own for _, own in known]), np.asarray(draw[name])
        fault = "it is not an array of real numbers"
        for axis in range(value.ndim * (value.dtype.kind == "f")):
            levels = _levels(lambda at: _joined(known, at), draw, name, axis)
            is_reached = levels is not None and (levels != _NONE) & (clusters != _NONE)
            if levels is None or not np.any(is_reached):
                fault = f"each observation does not depend on just one of its entries. {CROSSED}"
                continue
            owners = np.full(value.shape[axis], _NONE)
            owners[levels[is_reached]] = clusters[is_reached]
            if (owners[levels[is_reached]] != clusters[is_reached]).any():
                fault = f"one of its entries acts on several clusters. {CROSSED}"
            elif (entries := _levels(density := self.compiled([name]), draw, name, axis)) is None:
                fault = "its density ties them together, as a zero sum or a random walk does"
                break
            else:
                return density, np.where(entries == _NONE, _NONE, owners[entries])
        raise ValueError(f"random_effects cannot share {name!r} out among the clusters: {fault}")


def _by_position(effects: RandomEffects, name: str, draw: Draw) -> Owned:
    return lambda at: np.ravel(at[name]), effects.owners(np.shape(draw[name]))


def _joined(parts: list[Owned], draw: Draw) -> Any:
    return np.concatenate([terms(draw) for terms, _ in parts])


def _levels(terms: Terms, draw: Draw, name: str, axis: int) -> Integers | None:
    """Return the place on an axis that each term depends on, or None if some depend on several.

    Moving the places whose k-th bit is 1, and then the rest, reads off that bit for every term.
    """
    value, start = np.asarray(draw[name]), np.asarray(terms(draw))
    moved = (value / 2 + 0.2137).astype(value.dtype)  # which stays positive, or within 0 and 1
    places, levels = np.indices(value.shape)[axis], np.zeros(len(start), dtype=np.int64)
    for bit in range(max(value.shape[axis] - 1, 1).bit_length()):
        trials = (np.where(places >> bit & 1 == side, moved, value) for side in (0, 1))
        low, high = (np.asarray(terms({**draw, name: trial})) != start for trial in trials)
        if (low & high).any():
            return None
        levels += high * (1 << bit)
    return np.where(low | high, levels, _NONE)
