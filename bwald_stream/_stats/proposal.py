"""The density q of the fresh points: a mixture of Student's t, fitted to the chain's draws."""

from __future__ import annotations

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .control_draws import NoGainError

_SINGULAR = 1e-12
_MOST_FOR_TERM = 8  # draws; more would cost time, and add little


class Points(NamedTuple):
    """Draws or fresh points, a column for each: also whitened, as y, whose density is q."""

    parameters: Floats
    lp: Floats
    y: Floats
    log_q: Floats


class Proposal(NamedTuple):
    """The parameters are ``centre + root @ y``. In part k, y is ``means[k] + scales[k] @ t``."""

    centre: Floats
    root: Floats
    shares: Floats
    means: Floats
    scales: Floats

    @classmethod
    def fitted(cls, parameters: Floats, lp: Floats, importance: Floats, ess: float) -> Proposal:
        """Start from the draws' moments, and add parts where the error would be greatest.

        One part matches those moments. Others look for missed mass: in all directions, and along
        each parameter. A region adds to the variance its mass, times p/q, times the ``importance``
        of a draw there, so each further part is fitted to the draws with those weights.
        """
        centre, sd, size = parameters.mean(axis=1), parameters.std(axis=1), len(parameters)
        cov, unit = np.atleast_2d(np.cov(parameters)), np.eye(size)
        if not sd.all() or np.linalg.eigvalsh(cov / np.outer(sd, sd))[0] < _SINGULAR:
            raise NoGainError("some values in a draw are constant, or follow from the others")
        centre, root = _sharpened(centre, np.linalg.cholesky(cov), parameters, lp, ess)
        ways = root / np.linalg.norm(root, axis=1, keepdims=True)
        stretches = [0 * unit, unit, *(np.outer(way, way) for way in ways)]
        scales = unit + (thresholds.FAR_STRETCH - 1) * np.array(stretches)
        core, wide, far, *added = thresholds.PROPOSAL_SHARES
        shares = np.array([core, wide, *[far / size] * size])
        q = cls(centre, root, shares, np.zeros((size + 2, size)), scales)
        for share in added:
            draws = q.at(parameters, lp)
            weights = special.softmax(lp - draws.log_q + np.log(importance))
            weights = np.minimum(weights, thresholds.LARGEST_SHARE)
            spread = np.cov(draws.y, aweights=weights, ddof=0)
            spread = spread + size / (size + thresholds.SHRINKING_SIZE) * (unit - spread)
            q = q._replace(
                shares=np.append(q.shares, share),
                means=np.vstack([q.means, np.average(draws.y, axis=1, weights=weights)]),
                scales=np.vstack([q.scales, [np.linalg.cholesky(spread)]]),
            )
        return q

    def draw(self, count: int, earlier: int) -> Floats:
        """Return a column for each point. They depend on q, and on how many came ``earlier``."""
        rng = np.random.default_rng([earlier, *self.centre.view(np.uint64).tolist()])
        parts = rng.choice(len(self.shares), count, p=self.shares / self.shares.sum())
        y = rng.normal(size=(count, len(self.root)))
        y /= np.sqrt(rng.chisquare(self._degrees, (count, 1)) / self._degrees)
        for part, (mean, scale) in enumerate(zip(self.means, self.scales, strict=True)):
            y[parts == part] = mean + y[parts == part] @ scale.T
        points: Floats = self.centre[:, np.newaxis] + self.root @ y.T
        return points

    def at(self, parameters: Floats, lp: Floats) -> Points:
        y = np.linalg.inv(self.root) @ (parameters - self.centre[:, np.newaxis])
        degrees, size = self._degrees, len(y)
        parts = zip(self.means[..., np.newaxis], np.linalg.inv(self.scales), strict=True)
        squares = np.array([np.square(inverse @ (y - mean)).sum(axis=0) for mean, inverse in parts])
        logs = -(degrees + size) / 2 * np.log1p(squares / degrees)
        logs += (np.log(self.shares / self.shares.sum()) - np.linalg.slogdet(self.scales)[1])[
            :, np.newaxis
        ]
        log_q = (highest := logs.max(axis=0)) + np.log(np.exp(logs - highest).sum(axis=0))
        constant = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2)
        return Points(parameters, lp, y, log_q + constant - size / 2 * math.log(degrees * math.pi))

    @property
    def _degrees(self) -> float:
        return max(thresholds.PROPOSAL_DEGREES, len(self.root) / 2)


def draws_to_fit(size: int) -> int:
    """Count the draws that it takes to fit a quadratic in so many parameters."""
    return thresholds.DRAWS_FOR_SLOPE * math.comb(size + 2, 2)


def _sharpened(
    centre: Floats, root: Any, parameters: Floats, lp: Floats, ess: float
) -> tuple[Floats, Floats]:
    """Regress the log density on a quadratic, and prefer that normal if the moments allow it.

    On a nearly normal posterior it is far closer than moments from ``ess`` effective draws, whose
    squared errors add up to the number of terms over that.
    """
    size = len(centre)
    rows, columns = np.triu_indices(size)
    places = np.unique(lp, return_index=True)[1]
    if len(places) < draws_to_fit(size):
        return centre, root
    count = 1 + size + len(rows)
    places = places[:: max(1, len(places) // (_MOST_FOR_TERM * count))]
    y = np.linalg.solve(root, parameters[:, places] - centre[:, np.newaxis])
    terms, half = np.vstack([np.ones(len(places)), y, y[rows] * y[columns]]), np.zeros((size, size))
    with contextlib.suppress(np.linalg.LinAlgError):  # it has no peak
        slopes = np.linalg.solve(terms @ terms.T, terms @ (lp[places] - lp.mean()))
        half[rows, columns] = -slopes[1 + size :]
        cov = np.linalg.inv(half + half.T)
        mode = cov @ slopes[1 : 1 + size]
        if (
            mode @ mode + np.square(cov - np.eye(size)).sum() / 2
            < thresholds.QUADRATIC_SLACK * count / ess
        ):
            return centre + root @ mode, root @ np.linalg.cholesky(cov)
    return centre, root
