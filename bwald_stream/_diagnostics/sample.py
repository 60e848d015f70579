"""The thinned steps that remain of all chains once a burn-in is cut."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.thinned import ContrastSample, ParameterSample
from bwald_stream._accumulators.welford import cell_of
from bwald_stream._specification.binding import Binding
from bwald_stream._stats.analysis import Analysis
from bwald_stream._stats.quantiles import grids, quantiles
from bwald_stream._stats.wald import Fit, fit
from bwald_stream._support.jit import Floats, Integers

Finding = TypeVar("Finding")


# In a long run the sample grows by so many steps at once, so that its findings last.
_LONG_STRIDE, _GRAIN = 64, 16
_NUMBERS_IN_SLAB = 1 << 16


class Sample:
    """Every ``stride``-th kept step of each lane, that is, of each plain chain and each walker.

    Attributes
    ----------
    values : ndarray, shape (quantities, draws)
        Lane after lane, in the rows of a `ContrastSample`.
    bounds : ndarray
        Lane k has ``values[:, bounds[k]:bounds[k + 1]]``.
    owners : ndarray
        Each lane's chain, counted from 0.
    steps : ndarray
        The step that each draw comes from.
    is_partial : bool
        Whether steps are missing, since they came from a checkpoint that had no sample.
    """

    def __init__(self, window: Window, binding: Binding) -> None:
        self.binding, self.key = binding, self.key_of(window)
        self.stride, first, *ends = self.key
        self.is_partial = False
        self.has_many_chains = window.has_many_chains and not window.has_walkers
        parts, steps, lengths, owners = [], [], [0], []
        self._parameters: list[tuple[Floats, Integers | slice]] = []
        self._densities: list[tuple[Floats, Integers | slice]] = []
        self._arrays = [chain[ParameterSample].values for chain in window.chains]
        for number, (chain, end) in enumerate(zip(window.chains, ends, strict=True)):
            span = window.cut, min(chain.steps, end * self.stride), self.stride
            kept, parameters = chain[ContrastSample].kept(*span), chain[ParameterSample].kept(*span)
            densities = parameters[-1:]
            places: Integers | slice = slice(None)
            if binding.row is not None:  # a summary's other quantities
                kept, parameters = kept[binding.row : binding.row + 1], kept
            known = np.flatnonzero(~np.isnan(kept[0, :, 0]))
            if len(known) < kept.shape[1]:
                self.is_partial, kept, places = True, kept[:, known], known
            parts.append(_by_lane(kept))
            self._parameters.append((parameters, places))
            self._densities.append((densities, places))
            steps += [(known + first) * self.stride] * kept.shape[2]
            lengths += [len(known)] * kept.shape[2] * bool(len(known))
            owners += [number] * kept.shape[2] * bool(len(known))
        self.owners: Integers = np.array(owners, dtype=np.int64)
        self.values: Floats = np.concatenate(parts, axis=1)
        self.steps: Integers = np.concatenate(steps)
        self.bounds: Integers = np.cumsum(lengths, dtype=np.int64)
        self._findings: dict[Callable[..., Any], tuple[tuple[Any, ...], Any]] = {}

    @staticmethod
    def key_of(window: Window) -> tuple[int, ...]:
        """Return what is equal for two windows of one run that have the same sample."""
        stride = max(chain[ContrastSample].stride for chain in window.chains)
        ends = [-(-chain.steps // stride) for chain in window.chains]
        if stride >= _LONG_STRIDE:
            ends = [end - end % _GRAIN * (end > _GRAIN**2) for end in ends]
        return stride, -(-window.cut // stride), *ends

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def contrasts(self) -> Floats:
        return self.values[: len(self.binding.labels)]

    def parameters(self, rows: Integers | list[int]) -> Floats:
        """Gather some rows of the `ParameterSample`. All are too many to keep for each test."""
        parts = [_by_lane(kept[rows][:, places]) for kept, places in self._parameters]
        return np.concatenate(parts, axis=1)

    def slabs(self, rows: Integers) -> Iterator[Floats]:
        """Yield a few parameters at a time, since each takes several copies of itself to judge."""
        count = max(_NUMBERS_IN_SLAB // max(len(self), 1), 1)
        return (self.parameters(rows[at : at + count]) for at in range(0, len(rows), count))

    @property
    def lp(self) -> Floats:
        return np.hstack([_by_lane(kept[:, places])[0] for kept, places in self._densities])

    @cached_property
    def ordered(self) -> Floats:
        """Each contrast's values, sorted."""
        return np.sort(self.contrasts, axis=1)

    @cached_property
    def quartiles(self) -> Floats:
        return quantiles(self.ordered, [0.25, 0.5, 0.75])

    @cached_property
    def moments(self) -> Fit:
        """Those of the sample's own contrasts."""
        mean = self.contrasts.mean(axis=1)
        centred = self.contrasts - mean[:, np.newaxis]
        cell = cell_of(len(self), mean, centred @ centred.T / len(self))
        return fit(cell[np.newaxis], self.binding.contrasts.constants)

    @cached_property
    def grids(self) -> tuple[Integers, Floats]:
        """Each contrast's count of distinct values, and the least step between two."""
        return grids(self.ordered)

    @cached_property
    def arrivals(self) -> NDArray[np.bool_]:
        """Where each contrast differs from the draw before it in the same lane."""
        moved = np.zeros(self.contrasts.shape, dtype=np.bool_)
        np.not_equal(self.contrasts[:, 1:], self.contrasts[:, :-1], out=moved[:, 1:])
        moved[:, self.bounds[:-1]] = False
        return moved

    def once(self, examine: Callable[..., Finding], *given: Any) -> Finding:
        """Return ``examine(self, *given)``, which is kept while the sample and those stand."""
        if (entry := self._findings.get(examine)) is None or entry[0] != given:
            entry = self._findings[examine] = given, examine(self, *given)
        finding: Finding = entry[1]
        return finding

    def shared(self, examine: Callable[..., Finding], *given: Any) -> Finding:
        """Do as `once` does, for a finding about the parameters that suits any test of them."""
        if (findings := self.binding.watched.findings) is None:
            return self.once(examine, *given)
        key = examine, given, self.key, self.binding.options.waits_for_others
        return findings.get(self._arrays, key, lambda: examine(self, *given))


def effective_draws(analysis: Analysis, sample: Sample) -> float:
    """Return about how many independent draws of the contrasts the sample is worth, or NaN."""
    return min(analysis.ess, analysis.variance_ess, len(sample))


def _by_lane(kept: Floats) -> Floats:
    quantities, steps, walkers = kept.shape
    return kept.swapaxes(1, 2).reshape(quantities, steps * walkers)
