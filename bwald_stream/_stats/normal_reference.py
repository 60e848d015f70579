"""Control variates from a normal fitted to the log density, as a checkpoint of format 2 has them.

No new run makes one. It gives such a checkpoint its T, until fresh points take its place.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.thinned import ControlSample
from bwald_stream._specification.binding import Binding
from bwald_stream._support.jit import Floats

from .control_draws import ControlDraws, NoGainError, Residuals, moments_of
from .nse import tested_direction

_RESIDUAL_MIXING = 2.0  # what is left mixes at least so many times faster than T


class Normal(NamedTuple):
    """q: parameters are ``centre + root @ y``, for a standard normal y shorter than ``radius``.

    It serves the steps from ``since`` on. ``level`` is the log density at its centre, and
    ``probed_share`` the share of the variance that it left at the probes.
    """

    since: int
    centre: list[float]
    root: list[list[float]]
    level: float
    radius: float
    probed_share: float

    @classmethod
    def checked(cls, record: list[Any], size: int) -> Normal:
        since, centre, root, *numbers = record
        if (np.shape(centre), np.shape(root)) != ((size,), (size, size)):
            raise ValueError("its control variates do not fit its parameters")
        return cls(int(since), centre, root, *map(float, numbers))

    def residuals(self, window: Window, ess: float, binding: Binding) -> Residuals:
        """With w = q / p, the series w (f - E_q f) has mean zero under the posterior p."""
        draws = ControlDraws.of(window, [ControlSample], ess, self.since)
        if not np.isfinite(draws.values).all():
            raise NoGainError("some draws came without a finite log density")
        read, edge = binding.controls.parameters.parameters, self.radius**2
        weights = np.array([[row.get(p, 0.0) for p in read] for row in binding.contrasts.weights])
        gaps = draws.values[:-1] - np.array(self.centre)[:, np.newaxis]
        squares = np.square(np.linalg.solve(self.root, gaps)).sum(axis=0)
        with np.errstate(over="ignore"):
            w = np.where(squares < edge, np.exp(self.level - squares / 2 - draws.values[-1]), 0)
        z, spread = weights @ gaps, weights @ self.root
        narrowing = special.chdtr(len(read) + 2, edge) / special.chdtr(len(read), edge)
        cov, left = narrowing * spread @ spread.T, (1 - w) * z
        centre: Floats = weights @ self.centre - binding.contrasts.constants
        moments = moments_of(
            centre, left.mean(axis=1), left @ z.T / len(w) + w.mean() * cov, binding
        )

        way = tested_direction(moments)
        t, shift = way @ z, way @ (moments.mean - centre)
        square = t * t - 2 * shift * t
        after = np.vstack([left, way @ left, (1 - w) * square + w * (way @ cov @ way)])
        least = self.probed_share / _RESIDUAL_MIXING
        return Residuals(moments, draws, np.vstack([z, t, square]), after, least)
