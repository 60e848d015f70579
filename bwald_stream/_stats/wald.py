"""The pooled mean and covariance of the contrasts, and the Wald statistic.

See Li, Liu, Yu and Zeng (arXiv:1801.00973).
"""

from typing import NamedTuple

import numpy as np

from bwald_stream._support.jit import Floats, kernel

# The share of its terms' variances below which a residual's is lost in the co-moments' own
# rounding. At this limit W is good to about 0.3%.
_SINGULAR = 1e-13
_SMALLEST_VARIANCE = 1e-280
_RESOLUTION = 8 * np.finfo(np.float64).eps


class Fit(NamedTuple):
    """The moments of the kept draws.

    Attributes
    ----------
    inverse_sd : ndarray
        Zero for a contrast with no usable variance.
    precision : ndarray
        The inverse covariance, leaving out constant and dependent contrasts.
    gradient : ndarray
        ``precision @ mean``.
    relation : ndarray
        The standardised weights of an exact linear relation, or zeros.
    """

    n_draws: float
    mean: Floats
    cov: Floats
    inverse_sd: Floats
    precision: Floats
    gradient: Floats
    relation: Floats
    wald: float
    is_regular: bool


def fit(cells: Floats, null_values: Floats) -> Fit:
    """Pool ``cells``, of shape (blocks, cell size), and compute W = d' H^-1 d.

    d is the contrasts' mean, and H their covariance with divisor the number of draws. T is W + df.
    """
    df = len(null_values)
    mean, inverse_sd, gradient, relation = np.zeros(df), np.zeros(df), np.zeros(df), np.zeros(df)
    cov, precision, whitener = np.zeros((df, df)), np.zeros((df, df)), np.zeros((df, df))
    count = _pool(cells, mean, cov, np.zeros(cells.shape[1]), np.empty((df + 1, len(cells))))
    _scale(mean, cov.diagonal().copy(), null_values, inverse_sd)
    rank = _whiten(mean + null_values, cov, inverse_sd, whitener, relation)
    wald = _solve(whitener, mean, precision, gradient)
    solved = inverse_sd, precision, gradient, relation
    return Fit(float(count), mean, cov, *solved, float(wald), rank == df)


def inverse_sds(mean: Floats, variance: Floats) -> Floats:
    """Return zero for what varies too little to tell from rounding, or to square."""
    inverse = np.zeros(len(mean))
    _scale(mean, variance, np.zeros(len(mean)), inverse)
    return inverse


@kernel(reorder_sums=True)
def _pool(cells: Floats, mean: Floats, cov: Floats, totals: Floats, gaps: Floats) -> float:
    blocks, size = cells.shape
    df = len(mean)
    for block in range(blocks):
        for entry in range(size):
            totals[entry] += cells[block, entry]
    count: float = totals[0]

    weighted = gaps[df]
    at = 1 + df
    for i in range(df):
        origin = cells[blocks - 1, 1 + i]
        shift = 0.0
        for block in range(blocks):
            gaps[i, block] = cells[block, 1 + i] - origin
            shift += cells[block, 0] * gaps[i, block]
        shift /= count
        mean[i] = origin + shift
        for block in range(blocks):
            gaps[i, block] -= shift
            weighted[block] = cells[block, 0] * gaps[i, block]
        for k in range(i + 1):
            between = 0.0
            for block in range(blocks):
                between += weighted[block] * gaps[k, block]
            cov[i, k] = cov[k, i] = (totals[at + k] + between) / count
        at += i + 1
    return count


@kernel()
def _scale(mean: Floats, variance: Floats, null_values: Floats, inverse_sd: Floats) -> None:
    for i in range(len(mean)):
        sd = np.sqrt(variance[i])
        rounding = _RESOLUTION * (abs(mean[i]) + abs(null_values[i]))
        if variance[i] >= _SMALLEST_VARIANCE and sd > rounding:
            inverse_sd[i] = 1 / sd


@kernel(reorder_sums=True)
def _whiten(
    level: Floats, cov: Floats, inverse_sd: Floats, whitener: Floats, relation: Floats
) -> int:
    """Invert the Cholesky factor by Gram-Schmidt, skipping dependent rows. Return the rank."""
    df = len(inverse_sd)
    rank = 0
    for i in range(df):
        if inverse_sd[i] == 0.0:
            continue
        row = whitener[i]
        row[i] = inverse_sd[i]
        unexplained = 1.0
        for k in range(i):
            correlation = 0.0
            for j in range(k + 1):
                correlation += whitener[k, j] * cov[i, j]
            correlation *= inverse_sd[i]
            unexplained -= correlation * correlation
            for j in range(k + 1):
                row[j] -= correlation * whitener[k, j]
        rounding = 0.0
        for j in range(i + 1):
            rounding += _SINGULAR * row[j] ** 2 * cov[j, j] + (_RESOLUTION * row[j] * level[j]) ** 2
        if unexplained > rounding:
            rank += 1
            for j in range(i + 1):
                row[j] /= np.sqrt(unexplained)
        else:
            for j in range(i + 1):
                relation[j] = row[j] * np.sqrt(cov[j, j])
                row[j] = 0.0
    return rank


@kernel(reorder_sums=True)
def _solve(whitener: Floats, mean: Floats, precision: Floats, gradient: Floats) -> float:
    wald = 0.0
    for i in range(len(mean)):
        score = 0.0
        for j in range(i + 1):
            score += whitener[i, j] * mean[j]
        wald += score * score
        for j in range(i + 1):
            gradient[j] += score * whitener[i, j]
            for k in range(i + 1):
                precision[j, k] += whitener[i, j] * whitener[i, k]
    return wald
