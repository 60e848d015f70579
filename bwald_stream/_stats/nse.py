"""The numerical standard error of T, from each draw's influence on it.

By the delta method, T errs by the mean of the influence 2 s - s² + W, where s = d' H^-1 (x - d).
Li, Liu, Yu and Zeng (arXiv:1801.00973) treat d as known, and so keep only s².
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bwald_stream._support.jit import Floats, kernel

from .wald import Fit


class Rows(NamedTuple):
    """Names for the rows of `block_sums`, or of anything computed from them row by row.

    With s = d' H^-1 (x - d), the tested direction is t = s / sqrt(W). It and the squared
    Mahalanobis distance reveal what correlation hides from single contrasts.

    Attributes
    ----------
    means
        Each contrast, standardised, and last t.
    variances
        Their squares, less 1.
    moments
        All of these, and last the squared Mahalanobis distance over df, less 1.
    influence
        A draw's influence on T: 2 s - s^2 + W.
    critical
        Its influence on sqrt(W), were W at the critical value.
    """

    means: Floats
    variances: Floats
    moments: Floats
    influence: Floats
    critical: Floats

    @classmethod
    def of(cls, rows: Floats) -> Rows:
        count = (len(rows) - 3) // 2
        return cls(rows[:count], rows[count : 2 * count], rows[:-2], rows[-2], rows[-1])


class Error(NamedTuple):
    """The Monte Carlo error of W, in each form that a result or a stop rule needs.

    Attributes
    ----------
    nse : float
    least : float
        The error that T has even where the mean is on the null, and a fixed-lag NSE is zero.
    upward_bias, downward_bias : float
        Limits for what chance adds to W on average, and for what it takes away.
    of_root : float
        The standard error of sqrt(W), here or at the critical value, whichever is larger.
    of_means : ndarray or None
        The Monte Carlo variance of each contrast's mean, over the contrast's own variance.
    """

    nse: float = math.nan
    least: float = math.nan
    upward_bias: float = math.nan
    downward_bias: float = 0.0
    of_root: float = math.nan
    of_means: Floats | None = None


class EffectiveDraws(NamedTuple):
    """The ESS of the mean and of the variance of each contrast, and last of their direction."""

    means: list[float]
    variances: list[float]


def adaptive_error(wald: float, variances: Rows, n_draws: int) -> Error:
    """Combine the Monte Carlo variances of the rows' means: NSE² = v + 2 Σ e² + b².

    v is that of the influence, and e that of each standardised contrast. The second-order term
    keeps the NSE from vanishing when the mean crosses the null. The bias is
    b = Σ e + W (df + 1) / ESS₂: noise in the means adds to W, and noise in H inflates its inverse,
    as for a Wishart matrix with ESS₂, the effective draws of a variance.
    """
    *of_contrasts, of_direction = variances.means.tolist()
    of_variances, influence = variances.variances.tolist(), float(variances.influence)
    inflation = wald * (len(of_contrasts) + 1) / 2
    bias = sum(of_contrasts) + inflation * sum(of_variances) / len(of_variances)
    second_order = 2 * math.hypot(*of_contrasts) ** 2
    here = influence / (4 * wald) if wald > 0 else of_direction
    return Error(
        nse=math.sqrt(influence + second_order + bias**2),
        least=math.sqrt(second_order + sum(of_contrasts) ** 2),
        upward_bias=sum(of_contrasts) + inflation * max(of_variances),
        of_root=math.sqrt(max(here, float(variances.critical), least_variance(n_draws))),
        of_means=variances.means[:-1],
    )


def ess(variances: Rows, n_draws: int) -> EffectiveDraws:
    """Return 1/v for each standardised mean, and 2/v for each variance, as for a normal."""
    least = least_variance(n_draws)
    return EffectiveDraws(
        [1 / max(variance, least) for variance in variances.means.tolist()],
        [2 / max(variance, least) for variance in variances.variances.tolist()],
    )


def least_variance(n_draws: int) -> float:
    """Keep a quotient finite: a two-valued chain can have a variance with no error."""
    return 1e-6 / n_draws


def block_sums(cells: Floats, fit: Fit, critical_wald: float) -> Floats:
    """Return the `Rows`, with a column for each of ``cells``.

    Each row is quadratic in a draw, so its sum over a block follows from the block's moments.
    """
    df = len(fit.mean)
    root = math.sqrt(fit.wald)
    series = np.empty((2 * df + 5, len(cells)))
    moments = fit.mean, fit.inverse_sd, fit.precision, tested_direction(fit)
    scratch = np.empty((df + 2, len(cells))), np.zeros((2, cells.shape[1]))
    _fill(series, cells, *moments, root, math.sqrt(critical_wald), *scratch)
    return series


def tested_direction(fit: Fit) -> Floats:
    """Return the weights of t, the combination with variance 1 and a mean of sqrt(W)."""
    if (root := math.sqrt(fit.wald)) > 1e-100:
        return fit.gradient / root
    return np.where(np.arange(len(fit.mean)) == 0, fit.inverse_sd, 0.0)


def name_moment(moment: str, contrast: int, labels: tuple[str, ...]) -> str:
    """Name one of `Rows.means` or `Rows.variances`, for a message."""
    if contrast < len(labels) or len(labels) == 1:
        return f"the {moment} of {labels[min(contrast, len(labels) - 1)]!r}"
    return f"the {moment} of a combination of the tested quantities"


def describe(row: int, labels: tuple[str, ...]) -> str:
    """Name one of `Rows.moments`."""
    count = len(labels) + 1
    return (
        name_moment("mean", row, labels)
        if row < count
        else name_moment("variance", row - count, labels)
    )


@kernel(reorder_sums=True)
def _fill(
    series: Floats,
    cells: Floats,
    mean: Floats,
    inverse_sd: Floats,
    precision: Floats,
    direction: Floats,
    root_wald: float,
    root_critical: float,
    gaps: Floats,
    weights: Floats,
) -> None:
    blocks, size = cells.shape
    df = len(mean)
    along, along_squared, spread = series[df], series[2 * df + 1], series[2 * df + 2]
    counts, partial = gaps[df], gaps[df + 1]
    for block in range(blocks):
        counts[block] = cells[block, 0]
        along[block] = spread[block] = 0.0

    # The parts that come from each block's mean, and the weights of its co-moments.
    direction_weights, spread_weights = weights[0], weights[1]
    at = 1 + df
    for i in range(df):
        centre, unit, own_weight, slope = mean[i], inverse_sd[i], precision[i, i], direction[i]
        for block in range(blocks):
            gap = cells[block, 1 + i] - centre
            gaps[i, block] = gap
            series[i, block] = counts[block] * gap * unit
            squares = cells[block, at + i] + counts[block] * gap * gap
            series[df + 1 + i, block] = squares * (unit * unit) - counts[block]
            along[block] += slope * gap
            partial[block] = own_weight * gap
        for k in range(i):
            weight = 2 * precision[i, k]
            direction_weights[at + k], spread_weights[at + k] = 2 * slope * direction[k], weight
            for block in range(blocks):
                partial[block] += weight * gaps[k, block]
        direction_weights[at + i], spread_weights[at + i] = slope * slope, own_weight
        for block in range(blocks):
            spread[block] += partial[block] * gaps[i, block]
        at += i + 1

    for block in range(blocks):
        within_direction = within_spread = 0.0
        for entry in range(size):
            within_direction += direction_weights[entry] * cells[block, entry]
            within_spread += spread_weights[entry] * cells[block, entry]
        first = counts[block] * along[block]
        second = within_direction + first * along[block] - counts[block]
        along[block], along_squared[block] = first, second
        spread[block] = (within_spread + counts[block] * spread[block]) / df - counts[block]
        series[2 * df + 3, block] = root_wald * (2 * first - root_wald * second)
        series[2 * df + 4, block] = first - root_critical / 2 * second
