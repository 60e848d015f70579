"""Control variates from the gradient g of the log density, on the sampler's own scale z.

Where the density falls smoothly to zero, g·φ + div φ has mean zero for any smooth field φ(z). That
is Stein's identity (Mira, Solgi and Imparato 2013, arXiv:1012.2983). Such controls are functions of
z and g alone, so the contrasts may be constrained or nonlinear.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.thinned import GradientContrasts, GradientSample
from bwald_stream._accumulators.transitions import Divergences
from bwald_stream._specification.binding import Binding
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .control_draws import ControlDraws, NoGainError, Residuals, moments_of
from .nse import tested_direction
from .wald import Fit

_RIDGE = 1e-11  # of a correlation matrix, since a normal's controls depend on each other
_SINGLE = 1e-5  # the rounding of a long sum in single precision


class _Half(NamedTuple):
    """Some of the draws, with the contrasts' slopes A on g and B on z, fitted to the others."""

    own: NDArray[np.bool_]
    on_gradient: Floats
    on_position: Floats


def gradient_residuals(window: Window, plain: Fit, ess: float, binding: Binding) -> Residuals:
    """Subtract a = A g from the contrasts x, and a b' + A B' from x x', where b = B z.

    For a normal posterior and a linear hypothesis that leaves nothing. Along the tested direction
    `_curved` takes more. Each half of the run shapes the other's controls, so that no draw corrects
    itself.

    Stein's identities are also all that the draws can say of whether g is right. Wrong controls
    bias the estimate by their own mean, which is known only to its standard error. The plain
    estimate is the corrected one plus that mean, so the two variances add up to at least half of
    the plain one. A gradient that nobody vouches for is therefore tested, but can never pay.
    """
    draws = _complete(window, ess, df := len(plain.mean))
    x, z, g = np.split(draws.values[:-1], [df, (len(draws.values) + df) // 2])
    centre = x.mean(axis=1)
    x, z = x - centre[:, np.newaxis], z - z.mean(axis=1, keepdims=True)
    early = _first_halves(draws)
    if early.sum() < thresholds.DRAWS_FOR_SLOPE * (len(z) + 1):
        raise NoGainError(f"too few draws are kept to fit a gradient of {len(z):,} values")
    halves = [
        _Half(~k, _slopes(x[:, k], g[:, k]), _slopes(x[:, k], z[:, k])) for k in (early, ~early)
    ]
    weights = (halves[0].on_position + halves[1].on_position) / 2
    _check_identities(draws, z, g, tested_direction(plain) @ weights)
    if not all(chain[GradientSample].is_exact for chain in window.chains):
        raise NoGainError(
            "the gradient passes Stein's identities, but an error too small for them to show would "
            "undo the gain; only those of a library's own samplers are taken on trust"
        )
    _check_continuity(z, g, draws.values[-1])
    unseen = _unseen_mass(z, g, weights, window, plain, ess)

    a, b = np.empty_like(x), np.empty_like(x)
    for own, on_gradient, on_position in halves:
        a[:, own], b[:, own] = on_gradient @ g[:, own], on_position @ z[:, own]
    shift = -a.mean(axis=1, keepdims=True)
    x, b, centre = x - shift, b - shift, centre + shift[:, 0]
    overlap = sum(half.own.mean() * half.on_gradient @ half.on_position.T for half in halves)
    first = moments_of(centre, 0 * centre, (x @ x.T - a @ b.T) / x.shape[1] - overlap, binding)

    way = tested_direction(first)
    t = way @ x
    rest = np.empty((2, len(t)))
    for half in halves:
        rest[:, half.own] = _curved(t, z, g, half, way, way @ shift)
    # Every contrast moves with t, by its regression on t.
    along, (mean, square) = first.cov @ way, rest.mean(axis=1)
    products = first.cov + (square - way @ along) * np.outer(along, along)
    moments = moments_of(centre, mean * along, products, binding)
    left = x - a + np.outer(along, rest[0] - way @ (x - a))
    return Residuals(moments, draws, np.vstack([x, t, t * t]), np.vstack([left, rest]), 0.0, unseen)


def _curved(t: Floats, z: Floats, g: Floats, half: _Half, way: Floats, shift: Floats) -> Floats:
    """Return a half's t and t², less the controls that follow skew and a varying scale too.

    With A and b those of t, the fields are each unit vector, A z_k and A b z_k for each k, and
    A b³. They need enough draws to fit them all.
    """
    slopes, weights = way @ half.on_gradient, way @ half.on_position
    a, b, overlap = slopes @ g, weights @ z - shift, slopes @ weights
    rest, own, other = np.array([t - a, t * t - a * b - overlap]), half.own, ~half.own
    if other.sum() < thresholds.DRAWS_FOR_SLOPE * (3 * len(z) + 2):
        return rest[:, own]
    linear = a * z + slopes[:, np.newaxis]
    controls = np.vstack([g, linear, linear * b + overlap * z, (a * b + 3 * overlap) * b * b])
    left: Floats = rest[:, own] - _slopes(rest[:, other], controls[:, other]) @ controls[:, own]
    return left


def _slopes(targets: Floats, predictors: Floats) -> Floats:
    """Regress each row of ``targets`` on those of ``predictors``, and a constant."""
    centred = predictors - predictors.mean(axis=1, keepdims=True)
    gram = centred @ centred.T
    scales = np.sqrt(np.maximum(gram.diagonal(), 1e-300))[:, np.newaxis]
    factor = linalg.cho_factor(gram / scales / scales.T + _RIDGE * np.eye(len(gram)))
    slopes: Floats = (linalg.cho_solve(factor, centred @ targets.T / scales) / scales).T
    return slopes


def _first_halves(draws: ControlDraws) -> NDArray[np.bool_]:
    """Mark the draws in the first half of each chain."""
    starts, lengths = draws.bounds[:-1], np.diff(draws.bounds)
    is_early = np.arange(len(draws.steps)) < np.repeat(starts + lengths // 2, lengths)
    return np.repeat(is_early, np.diff(draws.steps, append=draws.values.shape[1]))


def _complete(window: Window, ess: float, df: int) -> ControlDraws:
    """Return x, z, g and lp since every draw has had a gradient, for the parameters with one."""
    samples = [chain[GradientSample] for chain in window.chains]
    if len({len(sample.values) for sample in samples}) > 1:
        raise NoGainError("the chains' gradients differ in length, or some have none")
    since, is_known = 0, np.full(len(samples[0].values) // 2, True)
    for sample, chain in zip(samples, window.chains, strict=True):
        is_finite = np.isfinite(sample.kept(0, chain.steps, sample.stride)[:-1].sum(axis=2))
        is_known &= is_finite[:, -1].reshape(2, -1).all(axis=0)
        gaps = np.flatnonzero(~is_finite[np.tile(is_known, 2)].all(axis=0))
        since = max(since, (gaps.max(initial=-1) + 1) * sample.stride)
    if not is_known.any():
        raise NoGainError("the latest draws have no finite gradient")
    draws = ControlDraws.of(window, [GradientContrasts, GradientSample], ess, since)
    values = draws.values[np.r_[[True] * df, is_known, is_known, True]]
    values[-1] += 0 if is_known.all() else np.nan  # it moves with the others too
    return draws._replace(values=values)


def _check_identities(draws: ControlDraws, z: Floats, g: Floats, way: Floats) -> None:
    """Test each gradient's mean, and its products with its own parameter and the tested ``way``."""
    zeros = np.vstack([g, g * z + 1, g * (way @ z) + way[:, np.newaxis]])
    limit = special.ndtri(thresholds.STEIN_CHANCE / (2 * len(zeros))) ** 2
    if (zeros.mean(axis=1) ** 2 > limit * draws.errors(zeros)).any():
        raise NoGainError(
            "the gradient fails Stein's identities; check its sign and its scale, that it has the "
            "prior and any Jacobian, and that the density has no wall or jump"
        )


def _check_continuity(z: Floats, g: Floats, lp: Floats) -> None:
    """Look for a jump, where lp changes between two draws by more than the gradient explains.

    The trapezoid rule is exact for a linear gradient. Else it errs by at most the distance times
    the gradient's departure from a line on the way, which its ends and its usual size stand for.
    """
    root = np.linalg.cholesky(np.atleast_2d(np.cov(z)) + _RIDGE * np.diag(z.var(axis=1)))
    y, slopes = linalg.solve_triangular(root, z, lower=True), root.T @ g
    bend = slopes - _slopes(slopes, y) @ y
    bends = np.linalg.norm(bend - bend.mean(axis=1, keepdims=True), axis=0)
    steps = np.diff(y)
    gaps = np.diff(lp) - ((slopes[:, 1:] + slopes[:, :-1]) * steps).sum(axis=0) / 2
    allowed = np.linalg.norm(steps, axis=0) * (bends[1:] + bends[:-1] + bends.mean())
    if (np.abs(gaps) > allowed + thresholds.LEAST_JUMP + _SINGLE * np.abs(lp[1:])).any():
        raise NoGainError("the log density has a jump, which its gradient cannot see")


def _unseen_mass(
    z: Floats, g: Floats, weights: Floats, window: Window, plain: Fit, ess: float
) -> float:
    """Bound what a wall past the furthest draw could cut off, since it would bias the controls.

    Those across a parameter or a tested quantity are looked for. A Hamiltonian sampler also
    diverges at any hard wall, about as often as it would have crossed it.
    """
    counts = [chain[Divergences] for chain in window.chains]
    crossed = sum(count.since(window.cut) for count in counts) / plain.n_draws
    effective = min(ess, z.shape[1])
    ways = np.vstack([np.eye(len(z)), weights, tested_direction(plain) @ weights])
    paths = ways @ np.atleast_2d(np.cov(z))
    variances = np.maximum((paths * ways).sum(axis=1), 1e-300)
    values, slopes = ways @ z, paths @ g / variances[:, np.newaxis]
    tail = int(thresholds.TAIL_DRAWS * z.shape[1] / effective)
    missing = np.maximum(_missing(values, slopes, tail), _missing(-values, -slopes, tail))
    if missing.max() > thresholds.MISSING_DRAWS + math.log(len(ways)):
        raise NoGainError(
            "the posterior ends at a wall, or the gradient is wrong; sample on an unconstrained "
            "scale, and check its sign and its scale"
        )
    if all(count.is_known for count in counts):
        return (crossed + 1 / min(ess, plain.n_draws)) / thresholds.WALL_BIAS
    links = paths @ weights.T
    relevance = np.sqrt(np.abs((links @ plain.precision * links).sum(axis=1)) / variances)
    return crossed + max(1.0, float((relevance * missing).max()) / thresholds.WALL_BIAS) / effective


def _missing(values: Floats, slopes: Floats, tail: int) -> Floats:
    """Count the effective draws that the slope of the log density implies past the largest."""
    top = np.argpartition(values, -tail, axis=1)[:, -tail:]
    length = np.ptp(np.take_along_axis(values, top, axis=1), axis=1)
    decay = -np.take_along_axis(slopes, top, axis=1).mean(axis=1) * length
    counts: Floats = thresholds.TAIL_DRAWS / np.expm1(np.clip(decay, 1e-9, 100))
    return counts
