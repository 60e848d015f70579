"""Describe one quantity's distribution from its sorted draws, with no need for moments."""

from __future__ import annotations

from typing import Any

import numpy as np

from bwald_stream._support.jit import Floats, Integers

# The variance of `l_skewness` over normal draws, times their number.
L_SKEWNESS_VARIANCE = 0.187

NORMAL_QUARTILES = 1.349  # their distance, in standard deviations
_JITTER = 1e-9  # of the range: a difference of rounded numbers is on its grid only to this


def l_skewness(ordered: Floats) -> Floats:
    """Return each row's ratio of the third L-moment to the second (Hosking 1990, JRSS B 52:105)."""
    place = np.linspace(-1, 1, ordered.shape[1])
    curve = place**2 - np.mean(place**2)
    centred = ordered - ordered[:, ordered.shape[1] // 2, np.newaxis]
    skewness: Floats = 1.5 * (centred @ curve) / np.maximum(centred @ place, 1e-300)
    return skewness


def grids(ordered: Floats) -> tuple[Integers, Floats]:
    """Count each row's distinct values, and find the least step between two of them."""
    gaps = np.diff(ordered, axis=1)
    is_step = gaps > _JITTER * (ordered[:, -1:] - ordered[:, :1])
    return 1 + is_step.sum(axis=1), np.where(is_step, gaps, np.inf).min(axis=1)


def valleys(ordered: Floats, width: int, floor: Floats) -> tuple[Floats, Floats]:
    """Find where each row's draws are sparsest between two denser places.

    Density is judged by the length of ``width`` neighbouring draws, taken as at least
    ``floor``. Returns how many times denser the lesser of the two places is, and the
    middle of the valley.
    """
    edges = ordered[:, :: max(width // 2, 1)]
    if edges.shape[1] < 5:
        return np.ones(len(ordered)), ordered[:, 0]
    lengths = np.maximum(edges[:, 2:] - edges[:, :-2], floor[:, np.newaxis])
    before = np.minimum.accumulate(lengths, axis=1)
    after = np.minimum.accumulate(lengths[:, ::-1], axis=1)[:, ::-1]
    depths = lengths / np.maximum(before, after)
    rows, deepest = np.arange(len(ordered)), depths.argmax(axis=1)
    return depths[rows, deepest], (edges[rows, deepest] + edges[rows, deepest + 2]) / 2


def hill(distances: Floats, share: float) -> float:
    """Estimate the inverse of the tail's exponent from the largest of some sorted distances.

    It is the mean log of those distances, over the next largest.
    See Hill (1975), Annals of Statistics 3:1163.
    """
    top = distances[-int(share * len(distances)) - 1 :]
    return float(np.log(top[1:] / top[0]).mean()) if top[0] > 0 else 0.0


def quantiles(ordered: Floats, levels: Any) -> Floats:
    """Interpolate as ``np.quantile`` does, in rows that are sorted already."""
    places = np.asarray(levels) * (ordered.shape[1] - 1)
    below = places.astype(np.int64)
    lower, upper = ordered[:, below], ordered[:, np.minimum(below + 1, ordered.shape[1] - 1)]
    found: Floats = lower + (places - below) * (upper - lower)
    return found
