"""Controls from the gradient g of the log density.

Where the density falls smoothly to zero, g has mean zero and g θ' has mean -I (Mira, Solgi and
Imparato 2013, arXiv:1012.2983). For a normal posterior the contrasts are linear in g.

Those two identities, Stein's, are also all that the draws can say of whether g is right. Wrong
controls bias the estimate by their own mean, which is known only to its standard error. The plain
estimate is the corrected one plus that mean, so the two variances add up to at least half of the
plain one. A gradient that nobody vouches for is therefore tested, but can never pay.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from bwald_stream._core.accumulators.divergences import Divergences
from bwald_stream._core.accumulators.thinned import ControlSample
from bwald_stream._core.inference.series import tested_direction
from bwald_stream._core.inference.statistic import Fit
from bwald_stream._core.inference.window import Window
from bwald_stream._support.jit import Floats

from .series import Controls
from .stretch import NoGainError, Stretch

_DRAWS_FOR_TERM = 3
# In effective draws: those that judge a tail, and those missing past its end that prove a wall.
_TAIL, _MISSING = 24, 10.0
_BIAS_IN_ERRORS = 2.0  # were a wall right at the furthest draw, as it never quite is
_FALSE_ALARMS = 1e-5  # nominally, since products have longer tails than a normal


def controls(
    training: Stretch, draws: Stretch, weights: Floats, window: Window, plain: Fit, ess: float
) -> Controls:
    """Regress the contrasts on the gradient, or raise `NoGainError`."""
    is_known = np.isfinite(training.gradients.sum(axis=1) + draws.gradients.sum(axis=1))
    if weights[:, ~is_known].any():
        raise NoGainError("a tested parameter has no gradient, or is constrained")
    weights = weights[:, is_known]
    draws = draws._replace(
        parameters=draws.parameters[is_known], gradients=draws.gradients[is_known]
    )
    if not all(chain[ControlSample].is_exact for chain in window.chains):
        raise NoGainError(_doubt(draws, tested_direction(plain) @ weights))
    if len(training.lp) < _DRAWS_FOR_TERM * (is_known.sum() + 1):
        raise NoGainError("too few draws so far to fit the gradients")
    g, x = training.gradients[is_known], training.contrasts
    centred = g - g.mean(axis=1, keepdims=True)
    scales = np.maximum(centred.std(axis=1), 1e-300)
    slopes = np.linalg.lstsq(centred.T / scales, x.T - x.mean(axis=1), rcond=1e-8)[0].T / scales
    centre, cov = x.mean(axis=1) - slopes @ g.mean(axis=1), -slopes @ weights.T
    unseen = _unseen_mass(draws, weights, window, plain, ess)
    ones = np.ones(len(draws.lp))
    return Controls(centre, slopes @ draws.gradients, ones, (cov + cov.T) / 2, unseen=unseen)


def _doubt(draws: Stretch, way: Floats) -> str:
    """Test each gradient's mean, and its products with its own parameter and the tested ``way``."""
    g, z = draws.gradients, draws.parameters - draws.parameters.mean(axis=1, keepdims=True)
    zeros = np.vstack([g, g * z + 1, g * (way @ z) + way[:, np.newaxis]])
    limit = special.ndtri(_FALSE_ALARMS / (2 * len(zeros))) ** 2
    if (zeros.mean(axis=1) ** 2 > limit * draws.errors(zeros)).any():
        return (
            "the gradient fails Stein's identities; check its sign and its scale, that it has the "
            "prior and any Jacobian, and that the posterior has no wall"
        )
    return (
        "the gradient passes Stein's identities, but an error too small for them to show would "
        "undo the gain; only NumPyro's and BlackJAX's own kernels are taken on trust"
    )


def _unseen_mass(draws: Stretch, weights: Floats, window: Window, plain: Fit, ess: float) -> float:
    """Bound what a wall past the furthest draw could cut off, since it would bias the controls.

    A Hamiltonian sampler diverges at a wall. Without its word, only walls across a parameter
    or a tested quantity are looked for.
    """
    counts = [chain[Divergences] for chain in window.chains]
    if any(count.since(dropped) for count, dropped in zip(counts, window.dropped, strict=True)):
        raise NoGainError("a divergent transition may mark a wall, where gradients mislead")
    if all(count.is_known for count in counts):
        return 1 / min(ess, plain.n_draws)
    effective, points = min(ess, len(draws.lp)), draws.parameters
    ways = np.vstack([np.eye(len(points)), weights, tested_direction(plain) @ weights])
    paths = ways @ np.atleast_2d(np.cov(points))
    variances = np.maximum((paths * ways).sum(axis=1), 1e-300)
    values, slopes = ways @ points, paths @ draws.gradients / variances[:, np.newaxis]
    tail = int(_TAIL * len(draws.lp) / effective)
    missing = np.maximum(_missing(values, slopes, tail), _missing(-values, -slopes, tail))
    if missing.max() > _MISSING + math.log(len(ways)):
        raise NoGainError(
            "the posterior ends at a wall, or the gradient is wrong; sample on an unconstrained "
            "scale, and check its sign and its scale"
        )
    links = paths @ weights.T
    relevance = np.sqrt(np.abs((links @ plain.precision * links).sum(axis=1)) / variances)
    return max(1.0, float((relevance * missing).max()) / _BIAS_IN_ERRORS) / effective


def _missing(values: Floats, slopes: Floats, tail: int) -> Floats:
    """Count the effective draws that the slope of the log density implies past the largest."""
    top = np.argpartition(values, -tail, axis=1)[:, -tail:]
    length = np.ptp(np.take_along_axis(values, top, axis=1), axis=1)
    decay = -np.take_along_axis(slopes, top, axis=1).mean(axis=1) * length
    counts: Floats = _TAIL / np.expm1(np.clip(decay, 1e-9, 100))
    return counts
