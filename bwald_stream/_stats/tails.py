"""A p-value that assumes no shape: the share of the posterior that lies beyond the null.

For one restriction it is twice the smaller tail, and so the same on any scale. For several it is a
contour probability (Held 2004, JCGS 13:20) of the contrasts' normal scores.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.sides import SideCounts
from bwald_stream._accumulators.welford import cell_of
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from .long_run_variance import long_run_variance, spread_floor
from .pvalues import ERRORS_IN_RANGE
from .rhat import effective_size, normal_scores
from .wald import fit, inverse_sds

_OUTSIDE_RANGE = float(special.ndtr(-ERRORS_IN_RANGE))


class Tail(NamedTuple):
    """A p-value, and what Monte Carlo error allows. If ``low`` is 0, it is only an upper bound."""

    pvalue: float = math.nan
    low: float = math.nan
    high: float = math.nan

    @classmethod
    def of_share(cls, share: float, effective: float) -> Tail:
        """Give a share the limits of Clopper and Pearson, as if from so many independent draws."""
        count, rest = share * effective, (1 - share) * effective
        high = special.betaincinv(count + 1, rest, 1 - _OUTSIDE_RANGE) if rest > 0 else 1.0
        if not count:
            return cls(float(high), 0.0, float(high))
        low = special.betaincinv(count, rest + 1, _OUTSIDE_RANGE)
        return cls(share, max(float(low), 1e-300), float(high))


class Sides(NamedTuple):
    """How many of the draws have each contrast above zero, and below it.

    Attributes
    ----------
    effective : float
        How many independent draws they are worth, for the smaller side of a lone contrast.
    """

    above: Floats
    below: Floats
    draws: float
    effective: float

    @classmethod
    def of_draws(cls, contrasts: Floats, effective: float) -> Sides:
        above, below = (contrasts > 0).sum(axis=1), (contrasts < 0).sum(axis=1)
        return cls(above, below, contrasts.shape[1], effective)

    @classmethod
    def of_window(cls, window: Window, ess: float) -> Sides | None:
        """Count every kept draw, or return None if some came from a checkpoint that did not."""
        parts = [
            chain[SideCounts].counts[window.cut // length : -(-chain.steps // length)]
            for chain, length in zip(window.chains, window.lengths, strict=True)
        ]
        counts, count = np.concatenate(parts, dtype=np.float64), float(window.counts.sum())
        above, below = counts.sum(axis=0)
        if math.isnan(above[0]):
            return None
        effective = ess
        if len(above) == 1:
            effective = _effective(
                window.counts - counts[:, int(above[0] < below[0]), 0], window, ess
            )
        return cls(above, below, count, effective)

    def plus(self, contrasts: Floats) -> Sides:
        """Add a few draws, which leave ``effective`` as it is."""
        more = Sides.of_draws(contrasts, self.effective)
        return Sides(
            self.above + more.above,
            self.below + more.below,
            self.draws + more.draws,
            self.effective,
        )

    def tail(self, side: int) -> Tail:
        """Test a lone contrast: on both sides, or only on the one with the sign of ``side``."""
        favouring = {1: self.above[0], -1: self.below[0], 0: max(self.above[0], self.below[0])}[
            side
        ]
        tail = Tail.of_share(float((self.draws - favouring) / self.draws), self.effective)
        return tail if side else Tail(*(min(2 * value, 1.0) for value in tail))


def _effective(beyond: Floats, window: Window, ess: float) -> float:
    """Return q (1 - q) over the Monte Carlo variance of q, the share of the draws in a tail."""
    count = window.counts.sum()
    if not 0 < (share := beyond.sum() / count) < 1:
        return float(min(ess, count))
    series = (beyond - share * window.counts)[np.newaxis]
    variance = long_run_variance(series, window.bounds)[0, 0] / count**2
    if len(window.chains) > 1:
        variance = max(variance, spread_floor(series, window.counts, window.bounds)[0])
    effective = share * (1 - share) / max(variance, 1e-6 / count)
    is_seldom = np.count_nonzero(beyond) < thresholds.TAIL_VISITS
    return float(min(effective, ess, count) if is_seldom else effective)


class Contours(NamedTuple):
    """Some draws' normal scores.

    Attributes
    ----------
    distances : ndarray
        Their squared Mahalanobis distances from zero, sorted.
    effective : float
        How many independent draws they are worth.
    null : ndarray or None
        If ranks are too coarse for the contrasts' correlation, they are only standardised, and this
        is where the null then lies.
    """

    precision: Floats
    distances: Floats
    effective: float
    null: Floats | None

    @classmethod
    def of(cls, contrasts: Floats, bounds: Integers) -> Contours:
        """Lane k has the columns ``bounds[k]:bounds[k + 1]``."""
        scores, centre, null = normal_scores(contrasts), np.zeros(len(contrasts)), None
        if np.linalg.eigvalsh(scores @ scores.T)[0] < thresholds.RANK_NOISE:
            mean = contrasts.mean(axis=1)
            inverse_sd = inverse_sds(mean, contrasts.var(axis=1))
            scores, null = ((contrasts.T - mean) * inverse_sd).T, -mean * inverse_sd
        cell = cell_of(scores.shape[1], centre, scores @ scores.T / scores.shape[1])
        precision = fit(cell[np.newaxis], centre).precision
        distances = np.einsum("ij,ij->j", precision @ scores, scores)
        effective = effective_size((distances - distances.mean())[np.newaxis], bounds)[0]
        return cls(precision, np.sort(distances), float(min(effective, len(distances))), null)

    def tail(self, sides: Sides, normal_pvalue: float) -> Tail:
        """Return the share of the draws that lie further out than the null's own scores.

        The range allows for their count, and for the error in the null's distance. A null beyond
        all draws is put at the last, which gives a bound. Bonferroni's may be tighter, but is
        taken no lower than ``normal_pvalue``.
        """
        df, effective, least = len(self.precision), self.effective, 0.5 / sides.draws
        if not effective > 2 * (df + 1):
            return Tail()
        shares = np.clip(0.5 + (sides.below - sides.above) / (2 * sides.draws), least, 1 - least)
        null = special.ndtri(shares) if self.null is None else self.null
        slopes = self.precision @ null
        distance = math.sqrt(max(null @ slopes, 1e-300))
        of_centre = 1 / effective
        if self.null is None:
            of_null = shares * (1 - shares) * 2 * math.pi * np.exp(null**2) / sides.effective
            of_centre = slopes**2 @ of_null / distance**2
        error = math.sqrt(of_centre + distance**2 / (2 * effective))

        def beyond(radius: float) -> Tail:
            # The draws shaped the precision and the null did not, so each is left out in its turn.
            squared = max(radius, 0.0) ** 2
            inside = self.distances.searchsorted(squared / (1 + squared / effective))
            return Tail.of_share(float(1 - inside / len(self.distances)), effective)

        reach = ERRORS_IN_RANGE * error
        tail, high = beyond(distance), beyond(distance - reach).high
        if (np.maximum(sides.above, sides.below) == sides.draws).any():
            bonferroni = 2 * df * Tail.of_share(0.0, sides.effective).high
            bound = min(tail.high, max(bonferroni, normal_pvalue))
            return Tail(bound, 0.0, bound)
        if not tail.low:
            return Tail(high, 0.0, high)
        return Tail(tail.pvalue, max(beyond(distance + reach).low, 1e-300), high)
