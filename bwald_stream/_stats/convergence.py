"""How far some quantities have converged, and their ESS from the block sums of their scores."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bwald_stream._accumulators.scores import Epoch
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from .long_run_variance import long_run_variance, recentre


class Convergence(NamedTuple):
    """Each quantity's R-hat and bulk and tail ESS, which are NaN for a constant.

    ``label`` names a row, and ``scope`` says what all of them cover. ``slowest_mean`` names a
    summary's quantity, with the most ESS that long stretches of the run allow its mean.
    """

    label: Callable[[int], str]
    rhat: Floats
    ess_bulk: Floats
    ess_tail: Floats
    scope: str = ""
    slowest_mean: tuple[str, float] = "", math.inf

    @property
    def greatest_rhat(self) -> float:
        return float(np.fmax.reduce(self.rhat))

    @property
    def least_ess(self) -> float:
        return float(np.fmin.reduce(np.minimum(self.ess_bulk, self.ess_tail)))

    def slowest(self) -> tuple[str, str]:
        """Name the quantity that has the least ESS, and say which ESS that is."""
        kind, row = divmod(int(np.nanargmin([self.ess_bulk, self.ess_tail])), len(self.rhat))
        return self.label(row), "tail" if kind else "bulk"

    def doubt(self) -> str:
        label, ess = self.slowest_mean
        return f"{label!r}, whose mean has an ESS of {int(ess):,} over long stretches"

    def least_mixed(self) -> str:
        return self.label(int(np.nanargmax(self.rhat)))


def autocorrelation_times(epochs: Sequence[tuple[Epoch, Integers]], rows: Integers) -> Floats:
    """Return τ for these rows' scores and two tails: shape (3, rows), and NaN where none varied.

    Epochs have different quantiles, so each is centred by itself. τ is the long-run variance over
    the plain one. Blocks of L steps give that as batch means do, but too low by (τ² - 1) / (2 τ L)
    of itself if correlations fall geometrically. Geyer's sequence needs no such model, but has
    twice the noise: sqrt(8 / blocks). So where the model's part is small, Geyer's estimate counts
    only by what it adds beyond that noise, as it does for a faint slow component.
    """
    counts = np.concatenate([epoch.counts[blocks] for epoch, blocks in epochs])
    bounds = np.cumsum([0, *(len(blocks) for _, blocks in epochs)], dtype=np.int64)
    sums = np.concatenate([epoch.sums[:, rows][..., blocks] for epoch, blocks in epochs], axis=2)
    series = sums[:3].reshape(-1, len(counts)).astype(np.float64)
    centred, means = recentre(series, counts, bounds)
    squares = np.vstack([sums[3], *sums[1:3]]).sum(axis=1, dtype=np.float64)
    variances = squares - means**2 @ np.add.reduceat(counts, bounds[:-1])
    free = len(counts) - len(epochs)
    with np.errstate(all="ignore"):
        geyer, batches = long_run_variance(centred, bounds) / variances * len(counts) / free
        length = sum(epoch.block_length * len(blocks) for epoch, blocks in epochs) / len(counts)
        bias = (batches**2 - 1) / (2 * batches * length)
        noise = np.minimum(geyer - batches * (1 + bias), batches * np.sqrt(8 / free))
        times = geyer - noise * np.clip(1 - np.abs(bias) / thresholds.BATCH_BIAS, 0, 1) ** 0.5
    return np.where((variances > 0.5) & (times > 0), times, np.nan).reshape(3, len(rows))
