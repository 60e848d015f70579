"""The draws of the control sample in one stretch of the run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bwald_stream._core.accumulators.thinned import ControlSample
from bwald_stream._core.inference.variance import long_run
from bwald_stream._core.inference.window import Window
from bwald_stream._support.jit import Floats, Integers

_TRAINING_SHARE = 1 / 5


class NoGainError(Exception):
    """Says why the plain estimate stands."""


class Stretch(NamedTuple):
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
    ) -> Stretch:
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
        variances: Floats = long_run(totals, self.bounds)[0] / series.shape[1] ** 2
        return variances


def contrasts_of(parameters: Floats, weights: Floats, values: Floats) -> Floats:
    used = weights.any(axis=0)  # any other parameter may be NaN
    contrasts: Floats = weights[:, used] @ parameters[used] - values[:, np.newaxis]
    return contrasts


def end_of_training(window: Window) -> int:
    """Return the step that parts the draws which shape the controls from those they serve."""
    first = max(window.dropped)
    return first + int(_TRAINING_SHARE * (window.steps - first))
