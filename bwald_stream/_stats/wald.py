"""The pooled mean and covariance of the contrasts, and the Wald statistic.

See Li, Liu, Yu and Zeng (arXiv:1801.00973).
"""

from typing import NamedTuple

import numpy as np

from bwald_stream._support.jit import Floats, inlined, kernel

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
    cell : ndarray
        The cell into which the draws were pooled.
    """

    n_draws: float
    mean: Floats
    cov: Floats
    inverse_sd: Floats
    precision: Floats
    gradient: Floats
    relation: Floats
    cell: Floats
    wald: float
    is_regular: bool


def fit(cells: Floats, null_values: Floats) -> Fit:
    """Pool ``cells``, of shape (blocks, cell size), and compute W = d' H^-1 d.

    d is the contrasts' mean, and H their covariance with divisor the number of draws. T is W + df.
    """
    df = len(null_values)
    mean, inverse_sd, gradient, relation = np.zeros(df), np.zeros(df), np.zeros(df), np.zeros(df)
    cov, precision = np.zeros((df, df)), np.zeros((df, df))
    found = mean, cov, inverse_sd, precision, gradient, relation, np.zeros(cells.shape[1])
    scratch = np.empty((df + 1, len(cells))), np.zeros((df, df))
    count, wald, rank = _fit(cells, null_values, *found, *scratch)
    return Fit(float(count), *found, float(wald), rank == df)


def inverse_sds(mean: Floats, variance: Floats) -> Floats:
    """Return zero for what varies too little to tell from rounding, or to square."""
    inverse = np.empty(len(mean))
    _scale(mean, variance, inverse)
    return inverse


@kernel(reorder_sums=True)
def _fit(
    cells: Floats,
    null_values: Floats,
    mean: Floats,
    cov: Floats,
    inverse_sd: Floats,
    precision: Floats,
    gradient: Floats,
    relation: Floats,
    pooled: Floats,
    gaps: Floats,
    whitener: Floats,
) -> tuple[float, float, int]:
    """Return the number of draws, W and the rank."""
    count = _pool(cells, mean, cov, pooled, gaps)
    for i in range(len(mean)):
        inverse_sd[i] = _inverse_sd(cov[i, i], abs(mean[i]) + abs(null_values[i]))
    rank = _whiten(mean, null_values, cov, inverse_sd, whitener, relation)
    return count, _solve(whitener, mean, precision, gradient), rank


@inlined
def _pool(cells: Floats, mean: Floats, cov: Floats, pooled: Floats, gaps: Floats) -> float:
    blocks, size = cells.shape
    df = len(mean)
    for block in range(blocks):
        for entry in range(size):
            pooled[entry] += cells[block, entry]
    count: float = pooled[0]

    weighted = gaps[df]
    at = 1 + df
    for i in range(df):
        origin = cells[blocks - 1, 1 + i]
        shift = 0.0
        for block in range(blocks):
            gaps[i, block] = cells[block, 1 + i] - origin
            shift += cells[block, 0] * gaps[i, block]
        shift /= count
        mean[i] = pooled[1 + i] = origin + shift
        for block in range(blocks):
            gaps[i, block] -= shift
            weighted[block] = cells[block, 0] * gaps[i, block]
        for k in range(i + 1):
            between = 0.0
            for block in range(blocks):
                between += weighted[block] * gaps[k, block]
            pooled[at + k] += between
            cov[i, k] = cov[k, i] = pooled[at + k] / count
        at += i + 1
    return count


@kernel()
def _scale(mean: Floats, variance: Floats, inverse_sd: Floats) -> None:
    for i in range(len(mean)):
        inverse_sd[i] = _inverse_sd(variance[i], abs(mean[i]))


@inlined
def _inverse_sd(variance: float, magnitude: float) -> float:
    sd: float = np.sqrt(variance)
    return 1 / sd if variance >= _SMALLEST_VARIANCE and sd > _RESOLUTION * magnitude else 0.0


@inlined
def _whiten(
    mean: Floats,
    null_values: Floats,
    cov: Floats,
    inverse_sd: Floats,
    whitener: Floats,
    relation: Floats,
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
            level = mean[j] + null_values[j]
            rounding += _SINGULAR * row[j] ** 2 * cov[j, j] + (_RESOLUTION * row[j] * level) ** 2
        if unexplained > rounding:
            rank += 1
            for j in range(i + 1):
                row[j] /= np.sqrt(unexplained)
        else:
            for j in range(i + 1):
                relation[j] = row[j] * np.sqrt(cov[j, j])
                row[j] = 0.0
    return rank


@inlined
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
