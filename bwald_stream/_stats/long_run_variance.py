"""The long-run variance of a Markov chain's sums, within chains and between them.

Within, it is Geyer's initial monotone sequence: see "Practical Markov chain Monte Carlo"
(1992), Statistical Science 7:473, section 3.3. The fixed-lag estimator is in `newey_west`.
"""

from itertools import pairwise

import numpy as np

from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers, kernel


def long_run_variance(series: Floats, bounds: Integers) -> Floats:
    """Estimate the variance of each row's total. The rows must be centred.

    With c_k the sum of the products at lag k, it is -c_0 + 2 Σ (c_2j + c_2j+1). The pairs are made
    to fall, and the sum ends before the first that is not positive.

    Chain c occupies columns ``bounds[c]:bounds[c + 1]``. The chains' lagged products are
    added before the sequence is cut, so a slow component that each chain shows only
    faintly is not lost in noise.

    Returns
    -------
    ndarray, shape (2, rows)
        The variances, and what they would be if blocks were independent.
    """
    estimates = np.empty((2, len(series)))
    _geyer(series, bounds, estimates)
    return estimates


@kernel(reorder_sums=True)
def _geyer(series: Floats, bounds: Integers, estimates: Floats) -> None:
    for row in range(series.shape[0]):
        squares = total = 0.0
        ceiling = np.inf
        lag = 0
        while True:
            even = odd = 0.0
            for chain in range(len(bounds) - 1):
                values = series[row, bounds[chain] : bounds[chain + 1]]
                if lag < len(values):
                    lagged, lagged_more = values[lag:], values[lag + 1 :]
                    for block in range(len(lagged_more)):
                        even += values[block] * lagged[block]
                        odd += values[block] * lagged_more[block]
                    even += values[len(lagged_more)] * lagged[len(lagged_more)]
            if lag == 0:
                squares = even
            if not even + odd > 0:
                break
            ceiling = min(ceiling, even + odd)
            total += ceiling
            lag += 2
        # Antithetic blocks can drive the sum to zero or below.
        variance = max(2 * total - squares, squares / 4)
        if variance > squares:
            # Centring takes the mean's variance from every lag summed, some four tau in all.
            variance *= 1 + 4 * (variance / squares - 1) / (bounds[-1] - bounds[0])
        estimates[0, row] = variance
        estimates[1, row] = squares


def coarsen(series: Floats, bounds: Integers, factor: int) -> tuple[Floats, Integers]:
    """Add each ``factor`` neighbouring blocks of a chain, and return the new bounds too."""
    starts = [np.arange(start, stop, factor) for start, stop in pairwise(bounds.tolist())]
    batches = np.add.reduceat(series, np.concatenate(starts), axis=1)
    return batches, np.cumsum([0, *map(len, starts)], dtype=np.int64)


def recentre(series: Floats, counts: Floats, bounds: Integers) -> tuple[Floats, Floats]:
    """Centre each stretch ``bounds[c]:bounds[c + 1]`` on its own mean.

    Returns the centred series, and the means, of shape (rows, stretches).
    """
    centred, means = np.empty(series.shape), np.empty((len(series), len(bounds) - 1))
    _recentre(series, counts, bounds, centred, means)
    return centred, means


@kernel(reorder_sums=True)
def _recentre(
    series: Floats, counts: Floats, bounds: Integers, centred: Floats, means: Floats
) -> None:
    for stretch in range(len(bounds) - 1):
        start, stop = bounds[stretch], bounds[stretch + 1]
        weights = counts[start:stop]
        count = 0.0
        for block in range(len(weights)):
            count += weights[block]
        for row in range(series.shape[0]):
            source, target = series[row, start:stop], centred[row, start:stop]
            total = 0.0
            for block in range(len(weights)):
                total += source[block]
            mean = total / count
            means[row, stretch] = mean
            for block in range(len(weights)):
                target[block] = source[block] - mean * weights[block]


def spread_floor(series: Floats, counts: Floats, bounds: Integers) -> Floats:
    """Return the floor that the lanes' spread sets for the variance of each row's mean."""
    return between_lanes(recentre(series, counts, bounds)[1], np.add.reduceat(counts, bounds[:-1]))


def between_lanes(means: Floats, sizes: Floats) -> Floats:
    """Return a lower 90% confidence limit for the variance that the lanes' spread implies.

    With w the lanes' shares of the draws, the estimate is Σ w² (mean - pooled mean)² / (1 - Σ w²),
    and has 1/Σ w² - 1 degrees of freedom.
    """
    shares = sizes / sizes.sum()
    concentration = float(shares @ shares)
    spread = 2 / (9 * max(1 / concentration - 1, 1.0))
    quantile = (
        1 - spread + thresholds.SPREAD_QUANTILE * spread**0.5
    ) ** 3  # chi-squared over df, Wilson-Hilferty
    gaps = means - (means @ shares)[:, np.newaxis]
    floor: Floats = gaps**2 @ shares**2 / ((1 - concentration) * quantile)
    return floor
