"""Rank-normalised split R-hat and ESS, which need no moments to exist.

See Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021, arXiv:1903.08008).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from bwald_stream._support.jit import Floats, Integers, kernel

from .long_run_variance import long_run_variance, recentre


class Mixing(NamedTuple):
    """For each of some parameters, its R-hat and its effective draws."""

    rhat: Floats
    ess: Floats


def rhat_and_ess(values: Floats, lengths: Integers) -> Mixing:
    """Measure each row, whose columns are lanes of these lengths, one after another.

    Each lane is split in two. With V the variance within the halves, B that of their means and n
    their length, R-hat² = (V (1 - 1/n) + B) / V. It is taken of the normal scores, and of their
    sizes, which compare scales without ranking a second time. The larger counts.
    """
    halves = np.column_stack([lengths // 2, (lengths + 1) // 2]).ravel()
    bounds, ones = np.append(0, halves.cumsum()), np.ones(values.shape[1])
    scores = normal_scores(values)
    rhat = np.ones(len(values))
    for series in (scores, np.abs(scores)):  # the second shows lanes that differ in scale
        centred, means = recentre(series, ones, bounds)
        within = np.einsum("ij,ij->i", centred, centred) / (len(ones) - len(halves))
        pooled = within * (1 - 1 / halves.mean()) + means.var(axis=1, ddof=1)
        np.maximum(rhat, np.sqrt(pooled / np.maximum(within, 1e-12)), out=rhat)
    correlated, independent = long_run_variance(scores - scores.mean(axis=1, keepdims=True), bounds)
    return Mixing(rhat, len(ones) * independent / np.maximum(correlated, 1e-300))


def normal_scores(values: Floats) -> Floats:
    """Replace each row's value of rank r among n by Blom's score, Φ⁻¹((r - 3/8) / (n + 1/4))."""
    count = values.shape[1]
    by_half_rank = special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    values, scores = np.ascontiguousarray(values), np.empty(values.shape)
    _assign(values, np.argsort(values, axis=1), by_half_rank, scores)
    return scores


@kernel()
def _assign(values: Floats, order: Integers, by_half_rank: Floats, scores: Floats) -> None:
    """Give tied values the score of their average rank."""
    for row in range(values.shape[0]):
        first = 0
        for last in range(values.shape[1]):
            is_end = last + 1 == values.shape[1]
            if is_end or values[row, order[row, last + 1]] != values[row, order[row, last]]:
                for tied in range(first, last + 1):
                    scores[row, order[row, tied]] = by_half_rank[first + last]
                first = last + 1
