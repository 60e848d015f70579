"""Series with a posterior mean of zero, from the log density or from its gradient."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.thinned import ControlSample
from bwald_stream._accumulators.transitions import Divergences
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from .long_run_variance import long_run_variance
from .nse import tested_direction
from .wald import Fit

LogDensity = Callable[[Floats], Floats]

MOST_PARAMETERS = 30  # the quadratic then has 496 terms

_SPREAD_PROBES, _RIM_PROBES, _MOST_RIMS = 400, 300, 2
_NOT_NORMAL = "the log density is too far from a normal's"


class Controls(NamedTuple):
    """With z the contrasts less ``centre``, two series that have a posterior mean of zero.

    They are ``linear``, which is close to z, and ``linear z' - weights * cov``, which is close
    to ``z z' - cov``.

    Attributes
    ----------
    least_share : float
        The least share of the variance that is left, whatever the draws suggest.
    unseen : float
        How much of the posterior might be cut off by a wall that has not been noticed.
    """

    centre: Floats
    linear: Floats
    weights: Floats
    cov: Floats
    least_share: float = 0.0
    unseen: float = 0.0

    def moments(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """Return the corrected mean and covariance."""
        z = contrasts - self.centre[:, np.newaxis]
        left = z - self.linear
        shift, products = left.mean(axis=1), left @ z.T / z.shape[1]
        cov = (products + products.T) / 2 + self.weights.mean() * self.cov - np.outer(shift, shift)
        return self.centre + shift, cov

    def influences(self, contrasts: Floats, mean: Floats, direction: Floats, root: float) -> Floats:
        """Return each draw's influence on a sqrt(W) of ``root``: plain, and then corrected."""
        z, u = direction @ contrasts - direction @ self.centre, direction @ self.linear
        shift, variance = direction @ (mean - self.centre), direction @ self.cov @ direction
        plain = z - root / 2 * (z * z - 2 * shift * z - variance)
        control = u - root / 2 * (u * z - 2 * shift * u - self.weights * variance)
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

    contrasts: Floats
    parameters: Floats
    lp: Floats
    gradients: Floats
    steps: Integers
    bounds: Integers

    @classmethod
    def of(
        cls, window: Window, tested: tuple[Floats, Floats], start: int, stop: int, enough: float
    ) -> ControlDraws:
        """Take the kept steps from ``start`` to ``stop``, thinned to ``enough`` draws or more.

        ``tested`` has the contrasts' weights on the parameters, and their null values.
        """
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
        rows = contrasts_of(values[:lp], *tested), values[:lp], values[lp], values[lp + 1 :]
        return cls(*rows, widths.cumsum() - widths, bounds)

    def errors(self, series: Floats) -> Floats:
        """Return the Monte Carlo variance of each row's mean."""
        totals = np.add.reduceat(series - series.mean(axis=1, keepdims=True), self.steps, axis=1)
        variances: Floats = long_run_variance(totals, self.bounds)[0] / series.shape[1] ** 2
        return variances


def contrasts_of(parameters: Floats, weights: Floats, values: Floats) -> Floats:
    used = weights.any(axis=0)  # any other parameter may be NaN
    contrasts: Floats = weights[:, used] @ parameters[used] - values[:, np.newaxis]
    return contrasts


def end_of_training(window: Window) -> int:
    """Return the step that parts the draws which shape the controls from those they serve."""
    return window.cut + int(thresholds.TRAINING_SHARE * (window.steps - window.cut))


class Tested(NamedTuple):
    """The contrasts ``weights @ parameters - values``, and where their plain estimate lies."""

    weights: Floats
    values: Floats
    mean: Floats
    direction: Floats
    root: float


class Normal(NamedTuple):
    """q: parameters are ``centre + root @ y``, for a standard normal y shorter than ``radius``.

    ``level`` is the log density at the centre, as q sees it.
    """

    centre: Floats
    root: Floats
    level: float
    radius: float = math.inf
    least_share: float = 0.0

    def controls(self, draws: ControlDraws, weights: Floats, values: Floats) -> Controls:
        squares = self.squared_distances(draws.parameters)
        with np.errstate(over="ignore"):
            w = np.where(squares < self.radius**2, np.exp(self.level - squares / 2 - draws.lp), 0)
        size, edge = len(self.centre), self.radius**2
        narrowing = special.chdtr(size + 2, edge) / special.chdtr(size, edge)
        centre, spread = weights @ self.centre - values, weights @ self.root
        linear = w * (draws.contrasts - centre[:, np.newaxis])
        return Controls(
            centre,
            linear,
            w,
            narrowing * spread @ spread.T,
            self.least_share / thresholds.RESIDUAL_MIXING,
        )

    def record(self) -> list[Any]:
        return [self.centre.tolist(), self.root.tolist(), *self[2:]]

    @classmethod
    def from_record(cls, record: list[Any], size: int) -> Normal:
        centre, root = (np.array(part, dtype=np.float64) for part in record[:2])
        if (centre.shape, root.shape) != ((size,), (size, size)):
            raise ValueError("its control variates do not fit its parameters")
        return cls(centre, root, *map(float, record[2:]))

    def squared_distances(self, parameters: Floats) -> Floats:
        y = np.linalg.inv(self.root) @ (parameters - self.centre[:, np.newaxis])
        squares: Floats = np.einsum("ij,ij->j", y, y)
        return squares


def fit_reference(
    training: ControlDraws, tests: list[Tested], log_density: LogDensity
) -> list[Normal | str]:
    """Fit q to the draws. For each test, choose by probes how far it may reach, or say why not.

    Let q be a normal, cut off at an ellipsoid, and w = q / p. Then w (f - E_q f) has mean zero
    under the posterior p for any f, whatever p's constant, provided that p is positive wherever q
    is. The draws cannot show that, nor how large w is where they seldom go, so the log density is
    probed there.
    """
    normal = _regressed(training)
    is_promising = [
        _share_left(normal, training, test, 1.0) <= 1 / thresholds.LEAST_GAIN for test in tests
    ]
    if not (served := list(itertools.compress(tests, is_promising))):
        raise NoGainError(_NOT_NORMAL)
    rng, size = np.random.default_rng(len(training.lp)), len(normal.centre)
    probes, masses = _spread_probes(normal, served, log_density, rng)
    squares = normal.squared_distances(probes.parameters)
    is_safe = normal.level - squares / 2 - probes.lp < thresholds.LARGEST_LOG_WEIGHT
    reach = math.sqrt(squares[~is_safe].min(initial=math.inf))
    radii = np.sqrt(special.chdtri(size, thresholds.MASSES_OUTSIDE)).tolist()
    cuts = [normal._replace(radius=radius) for radius in radii if radius < reach]
    weights = np.vstack([test.weights for test in served])

    @functools.cache
    def is_rim_safe(radius: float) -> bool:
        return _is_rim_safe(normal._replace(radius=radius), weights, log_density, rng)

    def choose(test: Tested) -> Normal | str:
        choices = [cut._replace(least_share=_share_left(cut, probes, test, masses)) for cut in cuts]
        for _ in range(_MOST_RIMS):
            best = min(choices, key=lambda choice: choice.least_share, default=None)
            if best is None or best.least_share > 1 / thresholds.LEAST_GAIN:
                break
            if is_rim_safe(best.radius):
                return best
            choices = [choice for choice in choices if choice.radius < best.radius - 0.5]
        return f"{_NOT_NORMAL} in its tails, or the prior has a wall nearby"

    return [choose(t) if p else _NOT_NORMAL for t, p in zip(tests, is_promising, strict=True)]


def _regressed(training: ControlDraws) -> Normal:
    """Regress the log density on a quadratic in the parameters."""
    points, lp = training.parameters, training.lp
    size = len(points)
    rows, columns = np.triu_indices(size)
    if len(np.unique(lp)) < thresholds.DRAWS_FOR_TERM * (1 + size + len(rows)):
        raise NoGainError("too few draws so far to fit the log density")
    try:
        mean, scale = points.mean(axis=1), np.linalg.cholesky(np.atleast_2d(np.cov(points)))
        y = np.linalg.inv(scale) @ (points - mean[:, np.newaxis])
        terms = np.vstack([np.ones(len(lp)), y, y[rows] * y[columns]])
        slopes = np.linalg.solve(terms @ terms.T, terms @ (lp - lp.mean()))
        half = np.zeros((size, size))
        half[rows, columns] = -slopes[1 + size :]
        cov = np.linalg.inv(half + half.T)
        root = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        raise NoGainError(_NOT_NORMAL) from None
    mode = cov @ slopes[1 : 1 + size]
    level = lp.mean() + slopes[0] + mode @ slopes[1 : 1 + size] / 2
    return Normal(mean + scale @ mode, scale @ root, float(level))


def _spread_probes(
    normal: Normal, tests: list[Tested], log_density: LogDensity, rng: np.random.Generator
) -> tuple[ControlDraws, Floats]:
    """Draw from a wider normal for each test in turn. Return the probes, and their masses."""
    size = len(normal.centre)
    standard = rng.normal(size=(size, _SPREAD_PROBES))
    ways = _unit(np.array([t.direction @ t.weights for t in tests[:_SPREAD_PROBES]]) @ normal.root)
    along, widening = np.resize(ways, (_SPREAD_PROBES, size)).T, 1 + 1 / math.sqrt(size)
    y = widening * standard + (thresholds.PROBE_STRETCH - widening) * along * (
        along * standard
    ).sum(axis=0)
    points = normal.centre[:, np.newaxis] + normal.root @ y
    lp = log_density(points.T)
    squares = (y**2).sum(axis=0) / widening**2 + (ways @ y) ** 2 * (
        thresholds.PROBE_STRETCH**-2 - widening**-2
    )
    proposal = special.logsumexp(-squares / 2, axis=0)
    masses = special.softmax(np.nan_to_num(lp, neginf=-1e300) - proposal)
    none = np.empty(0, dtype=np.int64)
    return ControlDraws(points[:0], points, lp, points[:0], none, none), masses


def _is_rim_safe(
    normal: Normal, weights: Floats, log_density: LogDensity, rng: np.random.Generator
) -> bool:
    """Probe at random, and where each parameter and contrast is extreme, to find any box."""
    extremes = np.unique(np.vstack([np.eye(len(normal.centre)), weights]), axis=0) @ normal.root
    random = rng.normal(size=(_RIM_PROBES, len(normal.centre)))
    least = normal.level - normal.radius**2 / 2 - thresholds.LARGEST_LOG_WEIGHT
    return all(
        (log_density(normal.centre + normal.radius * _unit(ways) @ normal.root.T) > least).all()
        for ways in (np.vstack([extremes, -extremes]), *np.split(random, 3))
    )


def _share_left(
    normal: Normal, draws: ControlDraws, tested: Tested, masses: Floats | float
) -> float:
    draws = draws._replace(contrasts=contrasts_of(draws.parameters, tested.weights, tested.values))
    with np.errstate(all="ignore"):
        controls = normal.controls(draws, tested.weights, tested.values)
        both = controls.influences(draws.contrasts, tested.mean, tested.direction, tested.root)
        plain, left = (both**2 * masses).sum(axis=1)
        return float(np.nan_to_num(left / plain, nan=1.0))


def _unit(rows: Floats) -> Floats:
    units: Floats = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
    return units


def gradient_controls(
    training: ControlDraws,
    draws: ControlDraws,
    weights: Floats,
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
    g, x = training.gradients[is_known], training.contrasts
    centred = g - g.mean(axis=1, keepdims=True)
    scales = np.maximum(centred.std(axis=1), 1e-300)
    slopes = np.linalg.lstsq(centred.T / scales, x.T - x.mean(axis=1), rcond=1e-8)[0].T / scales
    centre, cov = x.mean(axis=1) - slopes @ g.mean(axis=1), -slopes @ weights.T
    unseen = _unseen_mass(draws, weights, window, plain, ess)
    ones = np.ones(len(draws.lp))
    return Controls(centre, slopes @ draws.gradients, ones, (cov + cov.T) / 2, unseen=unseen)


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
