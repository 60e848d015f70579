"""Each of a summary's quantities by itself: its mean, its sd and the Monte Carlo error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwald_stream._accumulators.chain import Window
from bwald_stream._support.jit import Floats, Integers

from .burn_in import are_rare_events
from .long_run_variance import long_run_variance, recentre, spread_floor
from .nse import least_variance
from .rhat import Halves, superchains
from .wald import inverse_sds


class Marginals(NamedTuple):
    """The moments of a window whose cells have no cross-moments.

    Attributes
    ----------
    inverse_sd : ndarray
        Zero for a constant.
    sums : ndarray, shape (quantities, blocks)
        Those of the standardised draws.
    """

    window: Window
    mean: Floats
    variance: Floats
    inverse_sd: Floats
    sums: Floats

    @classmethod
    def of(cls, window: Window) -> Marginals:
        counts, (means, squares) = window.counts, np.split(window.cells[:, 1:], 2, axis=1)
        # Measuring from one block's mean keeps a constant's variance at exactly zero.
        gaps = means - means[-1]
        gaps -= (shift := counts @ gaps / counts.sum())
        variance = (squares.sum(axis=0) + counts @ gaps**2) / counts.sum()
        inverse_sd = inverse_sds(means[-1] + shift, variance)
        sums = np.multiply(gaps.T, np.outer(inverse_sd, counts), order="C")
        return cls(window, means[-1] + shift, variance, inverse_sd, sums)

    @property
    def sd(self) -> Floats:
        """Zero for a constant, though rounding may make it jitter."""
        return np.where(self.inverse_sd > 0, np.sqrt(self.variance), 0.0)

    def errors(self) -> Floats:
        """Return the Monte Carlo variance of each standardised mean, as a test's is found.

        It is the long-run variance, or what the spread of the chains or walkers shows, if more.
        """
        window, count = self.window, self.window.counts.sum()
        errors = long_run_variance(self.sums, window.bounds)[0] / count**2
        if len(window.chains) > 1:
            errors = np.maximum(errors, spread_floor(self.sums, window.counts, window.bounds))
        of_walkers = np.zeros(len(errors))
        for number, chain in enumerate(window.chains):
            walkers = window.walker_cells(number)
            if chain.walkers > 1 and walkers and len(walkers[0]):  # a glance's may lag
                cells, bounds = walkers
                counts, gaps = cells[:, 0].copy(), cells[:, 1 : 1 + len(errors)] - self.mean
                sums = np.multiply(gaps.T, np.outer(self.inverse_sd, counts), order="C")
                share = counts.sum() * (chain.steps - window.cut) * chain.walkers / count**2
                of_walkers += share * spread_floor(sums, counts, bounds)
        return np.asarray(np.maximum(errors, of_walkers).clip(least_variance(int(count))))

    def slowest(self) -> int:
        """Return the row whose mean has the least ESS. Rare events and then constants come last."""
        return int(np.lexsort([self.errors(), ~self.are_rare(), self.inverse_sd > 0])[-1])

    def are_rare(self) -> NDArray[np.bool_]:
        return are_rare_events(self.window.cells[:, 1 : 1 + len(self.mean)].T)

    def lane_gaps(self, cells: Floats, bounds: Integers) -> Floats:
        """Return the most errors by which a lane's mean or variance differs from the rest's."""
        counts, (means, squares) = cells[:, 0].copy(), np.split(cells[:, 1:].T, 2)
        sizes, scale = np.add.reduceat(counts, bounds[:-1]), self.inverse_sd[:, np.newaxis]
        standard, worst = (means - self.mean[:, np.newaxis]) * scale, np.zeros(len(scale))
        for sums in standard * counts, standard**2 * counts + squares * scale**2:
            centred, own = recentre(np.ascontiguousarray(sums), counts, bounds)
            gaps = (own - np.average(own, axis=1, weights=sizes, keepdims=True)) ** 2
            gaps *= sizes / (1 - sizes / sizes.sum())
            per_draw = long_run_variance(centred, bounds).max(axis=0) / sizes.sum()
            worst = np.maximum(worst, gaps.max(axis=1) / np.where(per_draw > 0, per_draw, np.inf))
        return np.sqrt(worst)

    @staticmethod
    def halves_of(window: Window) -> Halves:
        return Halves.of(window.bounds, superchains(len(window.chains)), window.counts)

    def square_sums(self) -> Floats:
        """Return the sums of the squared standardised draws, less 1."""
        counts, within = self.window.counts, self.window.cells[:, 1 + len(self.mean) :].T
        squares = np.multiply(within, self.inverse_sd[:, np.newaxis] ** 2, order="C")
        return np.asarray(squares + self.sums**2 / counts - np.outer(self.inverse_sd > 0, counts))
