"""Series with a posterior mean of zero, from the gradient of the log density."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.thinned import ControlSample
from bwald_stream._accumulators.transitions import Divergences
from bwald_stream._specification.binding import Binding
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from .long_run_variance import long_run_variance
from .nse import tested_direction
from .wald import Fit


class Controls(NamedTuple):
    """With z the contrasts less ``centre``, two series that have a posterior mean of zero.

    They are ``linear``, which is close to z, and ``linear z' - cov``, which is close to
    ``z z' - cov``.

    Attributes
    ----------
    unseen : float
        How much of the posterior might be cut off by a wall that has not been noticed.
    """

    centre: Floats
    linear: Floats
    cov: Floats
    unseen: float

    def moments(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """Return the corrected mean and covariance."""
        z = contrasts - self.centre[:, np.newaxis]
        left = z - self.linear
        shift, products = left.mean(axis=1), left @ z.T / z.shape[1]
        cov = (products + products.T) / 2 + self.cov - np.outer(shift, shift)
        return self.centre + shift, cov

    def influences(self, contrasts: Floats, mean: Floats, direction: Floats, root: float) -> Floats:
        """Return each draw's influence on a sqrt(W) of ``root``: plain, and then corrected."""
        z, u = direction @ contrasts - direction @ self.centre, direction @ self.linear
        shift, variance = direction @ (mean - self.centre), direction @ self.cov @ direction
        plain = z - root / 2 * (z * z - 2 * shift * z - variance)
        control = u - root / 2 * (u * z - 2 * shift * u - variance)
        return np.array([plain, plain - control])


class NoGainError(Exception):
    """Says why the plain estimate stands."""


class ControlDraws(NamedTuple):
    """Arrays with a column for each draw: chain by chain, and in each step by step.

    Attributes
    ----------
    steps : ndarray
        The column at which each step begins.
    bounds : ndarray
        Chain c has ``steps[bounds[c]:bounds[c + 1]]``.
    """

    parameters: Floats
    lp: Floats
    gradients: Floats
    steps: Integers
    bounds: Integers

    @classmethod
    def of(cls, window: Window, start: int, stop: int, enough: float) -> ControlDraws:
        """Take the kept steps from ``start`` to ``stop``, thinned to ``enough`` draws or more."""
        samples = [chain[ControlSample] for chain in window.chains]
        stride = max(sample.stride for sample in samples)
        while (stop - start) * sum(sample.walkers for sample in samples) >= 2 * stride * enough:
            stride *= 2
        parts = [
            sample.kept(max(start, window.cut), min(stop, chain.steps), stride)
            for sample, chain in zip(samples, window.chains, strict=True)
        ]
        values = np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
        widths = np.concatenate([np.full(part.shape[1], part.shape[2]) for part in parts])
        bounds = np.cumsum([0, *(part.shape[1] for part in parts)], dtype=np.int64)
        lp = len(values) // 2
        return cls(values[:lp], values[lp], values[lp + 1 :], widths.cumsum() - widths, bounds)

    def contrasts(self, binding: Binding) -> Floats:
        """Return those of a linear hypothesis."""
        weights = binding.controls.weights
        used = weights.any(axis=0)  # any other parameter may be NaN
        values: Floats = weights[:, used] @ self.parameters[used]
        return values - binding.contrasts.constants[:, np.newaxis]

    def errors(self, series: Floats) -> Floats:
        """Return the Monte Carlo variance of each row's mean."""
        totals = np.add.reduceat(series - series.mean(axis=1, keepdims=True), self.steps, axis=1)
        variances: Floats = long_run_variance(totals, self.bounds)[0] / series.shape[1] ** 2
        return variances


def gradient_controls(
    training: ControlDraws,
    draws: ControlDraws,
    binding: Binding,
    window: Window,
    plain: Fit,
    ess: float,
) -> Controls:
    """Regress the contrasts on the gradient g of the log density, or raise `NoGainError`.

    Where the density falls smoothly to zero, g has mean zero and g θ' has mean -I (Mira, Solgi and
    Imparato 2013, arXiv:1012.2983). For a normal posterior the contrasts are linear in g.

    Those two identities, Stein's, are also all that the draws can say of whether g is right. Wrong
    controls bias the estimate by their own mean, which is known only to its standard error. The
    plain estimate is the corrected one plus that mean, so the two variances add up to at least half
    of the plain one. A gradient that nobody vouches for is therefore tested, but can never pay.
    """
    weights = binding.controls.weights
    if not len(weights):
        raise NoGainError("a nonlinear hypothesis needs the log density, and not its gradient")
    is_known = np.isfinite(training.gradients.sum(axis=1) + draws.gradients.sum(axis=1))
    if weights[:, ~is_known].any():
        raise NoGainError("a tested parameter has no gradient, or is constrained")
    weights = weights[:, is_known]
    draws = draws._replace(
        parameters=draws.parameters[is_known], gradients=draws.gradients[is_known]
    )
    if not all(chain[ControlSample].is_exact for chain in window.chains):
        raise NoGainError(_doubt(draws, tested_direction(plain) @ weights))
    if len(training.lp) < thresholds.DRAWS_FOR_SLOPE * (is_known.sum() + 1):
        raise NoGainError("too few draws so far to fit the gradients")
    g, x = training.gradients[is_known], training.contrasts(binding)
    centred = g - g.mean(axis=1, keepdims=True)
    scales = np.maximum(centred.std(axis=1), 1e-300)
    slopes = np.linalg.lstsq(centred.T / scales, x.T - x.mean(axis=1), rcond=1e-8)[0].T / scales
    centre, cov = x.mean(axis=1) - slopes @ g.mean(axis=1), -slopes @ weights.T
    unseen = _unseen_mass(draws, weights, window, plain, ess)
    return Controls(centre, slopes @ draws.gradients, (cov + cov.T) / 2, unseen)


def _doubt(draws: ControlDraws, way: Floats) -> str:
    """Test each gradient's mean, and its products with its own parameter and the tested ``way``."""
    g, z = draws.gradients, draws.parameters - draws.parameters.mean(axis=1, keepdims=True)
    zeros = np.vstack([g, g * z + 1, g * (way @ z) + way[:, np.newaxis]])
    limit = special.ndtri(thresholds.STEIN_CHANCE / (2 * len(zeros))) ** 2
    if (zeros.mean(axis=1) ** 2 > limit * draws.errors(zeros)).any():
        return (
            "the gradient fails Stein's identities; check its sign and its scale, that it has the "
            "prior and any Jacobian, and that the posterior has no wall"
        )
    return (
        "the gradient passes Stein's identities, but an error too small for them to show would "
        "undo the gain; only NumPyro's and BlackJAX's own kernels are taken on trust"
    )


def _unseen_mass(
    draws: ControlDraws, weights: Floats, window: Window, plain: Fit, ess: float
) -> float:
    """Bound what a wall past the furthest draw could cut off, since it would bias the controls.

    A Hamiltonian sampler diverges at a wall. Without its word, only walls across a parameter
    or a tested quantity are looked for.
    """
    counts = [chain[Divergences] for chain in window.chains]
    if any(count.since(window.cut) for count in counts):
        raise NoGainError("a divergent transition may mark a wall, where gradients mislead")
    if all(count.is_known for count in counts):
        return 1 / min(ess, plain.n_draws)
    effective, points = min(ess, len(draws.lp)), draws.parameters
    ways = np.vstack([np.eye(len(points)), weights, tested_direction(plain) @ weights])
    paths = ways @ np.atleast_2d(np.cov(points))
    variances = np.maximum((paths * ways).sum(axis=1), 1e-300)
    values, slopes = ways @ points, paths @ draws.gradients / variances[:, np.newaxis]
    tail = int(thresholds.TAIL_DRAWS * len(draws.lp) / effective)
    missing = np.maximum(_missing(values, slopes, tail), _missing(-values, -slopes, tail))
    if missing.max() > thresholds.MISSING_DRAWS + math.log(len(ways)):
        raise NoGainError(
            "the posterior ends at a wall, or the gradient is wrong; sample on an unconstrained "
            "scale, and check its sign and its scale"
        )
    links = paths @ weights.T
    relevance = np.sqrt(np.abs((links @ plain.precision * links).sum(axis=1)) / variances)
    return max(1.0, float((relevance * missing).max()) / thresholds.WALL_BIAS) / effective


def _missing(values: Floats, slopes: Floats, tail: int) -> Floats:
    """Count the effective draws that the slope of the log density implies past the largest."""
    top = np.argpartition(values, -tail, axis=1)[:, -tail:]
    length = np.ptp(np.take_along_axis(values, top, axis=1), axis=1)
    decay = -np.take_along_axis(slopes, top, axis=1).mean(axis=1) * length
    counts: Floats = thresholds.TAIL_DRAWS / np.expm1(np.clip(decay, 1e-9, 100))
    return counts
