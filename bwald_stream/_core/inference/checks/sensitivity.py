"""What the data and the prior each do to the tested quantities.

Raise the likelihood to a power (Kallioinen, Paananen, Bürkner and Vehtari, arXiv:2107.14054).
With L its logarithm and z a standardised quantity, z's mean moves at the rate Cov(z, L), and
its variance at the rate Cov(z^2, L). In a normal posterior the first is how far the prior
pulls z, and the second is minus the data's share of z's precision.

The slopes of L on z and on z^2 / 2 say the same of a normal posterior, with less noise. Other
shapes mislead the two estimates in different ways, so the one that blames the prior less counts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bwald_stream._core.inference.statistic import Fit
from bwald_stream._core.inference.variance import long_run
from bwald_stream._support.jit import Floats

from .evidence import Evidence

_FEWEST_DRAWS = 100


class Sensitivity(NamedTuple):
    """Estimates for each of the `directions`, with their Monte Carlo errors.

    Attributes
    ----------
    share : ndarray
        The data's share of the precision.
    pull : ndarray
        How far the prior moves the mean, in posterior standard deviations.
    other_parameters : ndarray
        The effective number of other parameters: each adds a half to the variance of L.
    """

    share: Floats
    share_error: Floats
    pull: Floats
    pull_error: Floats
    other_parameters: Floats


def directions(moments: Fit) -> Floats:
    """Return rows that standardise each contrast, and last the combination that is tested."""
    each = np.diag(moments.inverse_sd)
    if len(each) == 1 or moments.wald < 1e-200:
        return each
    return np.vstack([each, moments.gradient / np.sqrt(moments.wald)])


def describe(direction: int, labels: tuple[str, ...]) -> str:
    """Name one of the `directions`."""
    is_contrast = direction < len(labels)
    return repr(labels[direction]) if is_contrast else "a combination of the tested quantities"


def sensitivity(evidence: Evidence) -> Sensitivity | None:
    """Return None unless the thinned sample shows the posterior and its log-likelihood."""
    sample, moments = evidence.sample, evidence.moments
    is_settled = not evidence.has("drift", "stuck", "chains-disagree")
    if not (is_settled and evidence.effective_draws >= _FEWEST_DRAWS):
        return None
    total = sample.values[-1]
    known = np.flatnonzero(np.isfinite(total))
    if len(known) < _FEWEST_DRAWS:
        return None
    total = total[known] - total[known].mean()
    z = directions(moments) @ (sample.contrasts[:, known] - moments.mean[:, np.newaxis])
    z -= z.mean(axis=1, keepdims=True)
    if not (variance := z.var(axis=1)).all():
        return None
    z /= np.sqrt(variance)[:, np.newaxis]
    square = z * z - 1
    skew = (square * z).mean(axis=1, keepdims=True)
    curve = square - skew * z  # uncorrelated with z
    spread = (curve * curve).mean(axis=1, keepdims=True)
    if spread.min() < 1e-6:
        return None

    # Each slope is the mean of L times one of these.
    levers = np.array([z - skew * curve / spread, curve / spread])
    linear, quadratic = (levers @ total / len(total))[..., np.newaxis]
    residuals = total - linear * z - quadratic * square
    bounds = known.searchsorted(sample.bounds)
    variances = long_run((levers * residuals).reshape(-1, len(total)), bounds)[0]
    linear_error, quadratic_error = np.sqrt(variances).reshape(2, -1) / len(total)
    shift, slope = z @ total / len(total), linear[:, 0]
    # A curvature is a share in units of the posterior's variance, which all draws know best.
    share = -2 * quadratic[:, 0] / variance
    of_units = share * np.sqrt(2 / evidence.analysis.variance_ess)
    return Sensitivity(
        share=np.maximum(share, -square @ total / len(total)),
        share_error=np.hypot(2 * quadratic_error / variance, of_units),
        pull=-np.median([shift, slope, np.zeros(len(z))], axis=0),
        pull_error=linear_error,
        other_parameters=2 * residuals.var(axis=1),
    )
