"""The draws that control variates read, and what is left of them once controls are subtracted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.thinned import Thinned
from bwald_stream._accumulators.welford import cell_of
from bwald_stream._specification.binding import Binding
from bwald_stream._support.jit import Floats, Integers

from .long_run_variance import long_run_variance
from .wald import Fit, fit

_DRAWS_FOR_EFFECTIVE = 8  # more would add little


class NoGainError(Exception):
    """Says why the plain estimate stands."""


class ControlDraws(NamedTuple):
    """Some samples' rows, with a column for each draw: chain by chain, and in each step by step.

    Attributes
    ----------
    steps : ndarray
        The column at which each step begins.
    bounds : ndarray
        Chain c has ``steps[bounds[c]:bounds[c + 1]]``.
    """

    values: Floats
    steps: Integers
    bounds: Integers

    @classmethod
    def of(
        cls, window: Window, kinds: Sequence[type[Thinned]], ess: float, since: int = 0
    ) -> ControlDraws:
        """Take the kept steps from ``since`` on, thinned as far as their ``ess`` allows."""
        samples, since = (
            [[c[kind] for kind in kinds] for c in window.chains],
            max(since, window.cut),
        )
        stride = max(sample.stride for own in samples for sample in own)
        draws = (window.steps - since) * sum(own[0].walkers for own in samples)
        while draws >= 2 * stride * _DRAWS_FOR_EFFECTIVE * ess:
            stride *= 2
        parts = [
            np.concatenate([sample.kept(since, chain.steps, stride) for sample in own])
            for own, chain in zip(samples, window.chains, strict=True)
        ]
        values = np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
        widths = np.concatenate([np.full(part.shape[1], part.shape[2]) for part in parts])
        bounds = np.cumsum([0, *(part.shape[1] for part in parts)], dtype=np.int64)
        return cls(values, widths.cumsum() - widths, bounds)

    def errors(self, series: Floats) -> Floats:
        """Return the Monte Carlo variance of each row's mean."""
        totals = np.add.reduceat(series - series.mean(axis=1, keepdims=True), self.steps, axis=1)
        variances: Floats = long_run_variance(totals, self.bounds)[0] / series.shape[1] ** 2
        return variances


class Residuals(NamedTuple):
    """Corrected moments, and the series that they are the means of.

    Attributes
    ----------
    before, after : ndarray, shape (df + 2, draws)
        Each contrast, and then t and t² for the tested direction about its corrected mean: as
        they are, and less their controls.
    least_share : float
        The least share of the variance that is left, whatever the draws suggest.
    unseen : float
        How much of the posterior might be cut off by a wall that has not been noticed.
    """

    moments: Fit
    draws: ControlDraws
    before: Floats
    after: Floats
    least_share: float = 0.0
    unseen: float = 0.0


def moments_of(centre: Floats, shift: Floats, products: Floats, binding: Binding) -> Fit:
    """Return the moments of contrasts, from the means of z and z z' for z about ``centre``."""
    cov = (products + products.T) / 2 - np.outer(shift, shift)
    return fit(cell_of(1, centre + shift, cov)[np.newaxis], binding.contrasts.constants)
