"""Controls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.thinned import ControlSample
from bwald_stream._support.jit import Floats, Integers

from .long_run_variance import long_run_variance

# The form that controls take, wherever they come from.


class Controls(NamedTuple):
    """With z the contrasts less ``centre``, two series that have a posterior mean of zero.

    They are ``linear``, which is close to z, and ``linear z' - weights * cov``, which is close
    to ``z z' - cov``.

    Attributes
    ----------
    least_share : float
        The least share of the variance that is left, whatever the draws suggest.
    unseen : float
        How much of the posterior might be cut off by a wall that has not been noticed.
    """

    centre: Floats
    linear: Floats
    weights: Floats
    cov: Floats
    least_share: float = 0.0
    unseen: float = 0.0

    def moments(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """Return the corrected mean and covariance."""
        z = contrasts - self.centre[:, np.newaxis]
        left = z - self.linear
        shift, products = left.mean(axis=1), left @ z.T / z.shape[1]
        cov = (products + products.T) / 2 + self.weights.mean() * self.cov - np.outer(shift, shift)
        return self.centre + shift, cov

    def influences(self, contrasts: Floats, mean: Floats, direction: Floats, root: float) -> Floats:
        """Return each draw's influence on a sqrt(W) of ``root``: plain, and then corrected."""
        z, u = direction @ contrasts - direction @ self.centre, direction @ self.linear
        shift, variance = direction @ (mean - self.centre), direction @ self.cov @ direction
        plain = z - root / 2 * (z * z - 2 * shift * z - variance)
        control = u - root / 2 * (u * z - 2 * shift * u - self.weights * variance)
        return np.array([plain, plain - control])


# The draws of the control sample in one stretch of the run.

_TRAINING_SHARE = 1 / 5


class NoGainError(Exception):
    """Says why the plain estimate stands."""


class ControlDraws(NamedTuple):
    """Arrays with a column for each draw: chain by chain, and in each step by step.

    Attributes
    ----------
    steps : ndarray
        The column at which each step begins.
    bounds : ndarray
        Chain c has ``steps[bounds[c]:bounds[c + 1]]``.
    """

    contrasts: Floats
    parameters: Floats
    lp: Floats
    gradients: Floats
    steps: Integers
    bounds: Integers

    @classmethod
    def of(
        cls, window: Window, tested: tuple[Floats, Floats], start: int, stop: int, enough: float
    ) -> ControlDraws:
        """Take the kept steps from ``start`` to ``stop``, thinned to ``enough`` draws or more.

        ``tested`` has the contrasts' weights on the parameters, and their null values.
        """
        samples = [chain[ControlSample] for chain in window.chains]
        stride = max(sample.stride for sample in samples)
        while (stop - start) * sum(sample.walkers for sample in samples) >= 2 * stride * enough:
            stride *= 2
        parts = [
            sample.kept(max(start, dropped), min(stop, chain.steps), stride)
            for sample, chain, dropped in zip(samples, window.chains, window.dropped, strict=True)
        ]
        values = np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
        widths = np.concatenate([np.full(part.shape[1], part.shape[2]) for part in parts])
        bounds = np.cumsum([0, *(part.shape[1] for part in parts)], dtype=np.int64)
        lp = len(values) // 2
        rows = contrasts_of(values[:lp], *tested), values[:lp], values[lp], values[lp + 1 :]
        return cls(*rows, widths.cumsum() - widths, bounds)

    def errors(self, series: Floats) -> Floats:
        """Return the Monte Carlo variance of each row's mean."""
        totals = np.add.reduceat(series - series.mean(axis=1, keepdims=True), self.steps, axis=1)
        variances: Floats = long_run_variance(totals, self.bounds)[0] / series.shape[1] ** 2
        return variances


def contrasts_of(parameters: Floats, weights: Floats, values: Floats) -> Floats:
    used = weights.any(axis=0)  # any other parameter may be NaN
    contrasts: Floats = weights[:, used] @ parameters[used] - values[:, np.newaxis]
    return contrasts


def end_of_training(window: Window) -> int:
    """Return the step that parts the draws which shape the controls from those they serve."""
    first = max(window.dropped)
    return first + int(_TRAINING_SHARE * (window.steps - first))
