"""Control sources."""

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
from bwald_stream._support.jit import Floats

from .controls import ControlDraws, Controls, NoGainError, contrasts_of
from .nse import tested_direction
from .wald import Fit

# Controls from the log density alone.
#
# Let q be a normal, cut off at an ellipsoid, and w = q / p. Then w (f - E_q f) has mean zero
# under the posterior p for any f, whatever p's constant, provided that p is positive wherever q
# is. The draws cannot show that, nor how large w is where they seldom go, so the log density is
# probed there.

LogDensity = Callable[[Floats], Floats]

MOST_PARAMETERS = 30  # the quadratic then has 496 terms

_DRAWS_FOR_TERM = 5
_MASSES_OUTSIDE = (1e-5, 1e-4, 1e-3, 3e-3, 1e-2)
_LARGEST_LOG_WEIGHT = 5.0
_WORTH_PROBING = 1 / 2  # the share of the variance that may be left
_SPREAD_PROBES, _RIM_PROBES, _MOST_RIMS = 400, 300, 2
_QUICKER = 2.0  # what is left mixes faster than T does, by this much at least
_STRETCH = 1.8  # of the probes along the tested direction, where an error weighs most
_NOT_NORMAL = "the log density is too far from a normal's"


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
            centre, linear, w, narrowing * spread @ spread.T, self.least_share / _QUICKER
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
    """Fit q to the draws. For each test, choose by probes how far it may reach, or say why not."""
    normal = _regressed(training)
    is_promising = [_share_left(normal, training, test, 1.0) <= _WORTH_PROBING for test in tests]
    if not (served := list(itertools.compress(tests, is_promising))):
        raise NoGainError(_NOT_NORMAL)
    rng, size = np.random.default_rng(len(training.lp)), len(normal.centre)
    probes, masses = _spread_probes(normal, served, log_density, rng)
    squares = normal.squared_distances(probes.parameters)
    is_safe = normal.level - squares / 2 - probes.lp < _LARGEST_LOG_WEIGHT
    reach = math.sqrt(squares[~is_safe].min(initial=math.inf))
    radii = np.sqrt(special.chdtri(size, _MASSES_OUTSIDE)).tolist()
    cuts = [normal._replace(radius=radius) for radius in radii if radius < reach]
    weights = np.vstack([test.weights for test in served])

    @functools.cache
    def is_rim_safe(radius: float) -> bool:
        return _is_rim_safe(normal._replace(radius=radius), weights, log_density, rng)

    def choose(test: Tested) -> Normal | str:
        choices = [cut._replace(least_share=_share_left(cut, probes, test, masses)) for cut in cuts]
        for _ in range(_MOST_RIMS):
            best = min(choices, key=lambda choice: choice.least_share, default=None)
            if best is None or best.least_share > _WORTH_PROBING:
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
    if len(np.unique(lp)) < _DRAWS_FOR_TERM * (1 + size + len(rows)):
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
    y = widening * standard + (_STRETCH - widening) * along * (along * standard).sum(axis=0)
    points = normal.centre[:, np.newaxis] + normal.root @ y
    lp = log_density(points.T)
    squares = (y**2).sum(axis=0) / widening**2 + (ways @ y) ** 2 * (_STRETCH**-2 - widening**-2)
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
    least = normal.level - normal.radius**2 / 2 - _LARGEST_LOG_WEIGHT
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


# Controls from the gradient g of the log density.
#
# Where the density falls smoothly to zero, g has mean zero and g θ' has mean -I (Mira, Solgi and
# Imparato 2013, arXiv:1012.2983). For a normal posterior the contrasts are linear in g.
#
# Those two identities, Stein's, are also all that the draws can say of whether g is right. Wrong
# controls bias the estimate by their own mean, which is known only to its standard error. The plain
# estimate is the corrected one plus that mean, so the two variances add up to at least half of the
# plain one. A gradient that nobody vouches for is therefore tested, but can never pay.

_DRAWS_FOR_SLOPE = 3
# In effective draws: those that judge a tail, and those missing past its end that prove a wall.
_TAIL, _MISSING = 24, 10.0
_BIAS_IN_ERRORS = 2.0  # were a wall right at the furthest draw, as it never quite is
_FALSE_ALARMS = 1e-5  # nominally, since products have longer tails than a normal


def gradient_controls(
    training: ControlDraws,
    draws: ControlDraws,
    weights: Floats,
    window: Window,
    plain: Fit,
    ess: float,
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
    if len(training.lp) < _DRAWS_FOR_SLOPE * (is_known.sum() + 1):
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


def _unseen_mass(
    draws: ControlDraws, weights: Floats, window: Window, plain: Fit, ess: float
) -> float:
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
