"""``singular``, ``stuck`` and ``out-of-range``: a covariance with no true inverse."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from bwald_stream._accumulators.chain import Window
from bwald_stream._draws.names import Parameter
from bwald_stream._hypothesis.algebra import parameters_in
from bwald_stream._stats.analysis import Analysis
from bwald_stream._stats.wald import Fit
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .problems import Problem, listing
from .sample import Sample

_MOST_DECIMALS = 9
_MOST_DIGITS = 10  # of a number that was rounded for a file


def degeneracy(fit: Fit, window: Window, labels: tuple[str, ...]) -> list[Problem]:
    """Explain a covariance that cannot be inverted."""
    df = len(labels)
    if fit.n_draws <= max(thresholds.FEWEST_DRAWS, 2 * df):
        return [_too_few_draws(int(fit.n_draws))]
    found = []
    largest = np.abs(window.cells[:, 1 : 1 + df]).max(axis=0)
    varies = np.ptp(window.cells[:, 1 : 1 + df], axis=0) > 0
    is_tiny = varies & (largest < 1e-120)
    constants = np.flatnonzero((fit.inverse_sd == 0) & ~is_tiny)
    if constants.size:
        found.append(_constant([labels[i] for i in constants]))
    found += [_underflow(labels[i]) for i in np.flatnonzero((fit.inverse_sd == 0) & is_tiny)]
    if fit.relation.any():
        involved = np.flatnonzero(np.abs(fit.relation) > 1e-3 * np.abs(fit.relation).max())
        found.append(_singular([labels[i] for i in involved]))
    return found


def hidden_constraint(analysis: Analysis, sample: Sample) -> Problem | None:
    """Find an exact constraint that rounding has hidden: T would test the rounding errors."""
    if not (moments := analysis.moments).is_regular:
        return None
    # Of each contrast's variance, the share that the others leave unexplained.
    shares = (moments.inverse_sd**2 / moments.precision.diagonal()).tolist()
    problem = _nearly_singular(moments, shares, sample)
    if problem is None and len(sample) >= thresholds.FEWEST_DRAWS:
        return _jittering_constant(moments, sample) or _hidden_relation(moments, shares, sample)
    return problem


def _nearly_singular(moments: Fit, shares: list[float], sample: Sample) -> Problem | None:
    """Find a contrast that the others all but determine, unless the draws have every digit."""
    binding, worst = sample.binding, shares.index(min(shares))
    if shares[worst] > thresholds.NEARLY_SINGULAR:
        return None
    residual = moments.precision[worst] * (shares[worst] / moments.inverse_sd[worst])
    levels = moments.mean + binding.contrasts.constants
    is_resolved = shares[worst] > max(
        thresholds.SINGULAR, np.sum((thresholds.SIX_DIGITS * residual * levels) ** 2)
    )
    if is_resolved or sample.once(_has_every_digit):
        return None
    if moments.n_draws <= thresholds.FEWEST_DRAWS:
        return _too_few_draws(int(moments.n_draws))
    weights = np.abs(residual) / moments.inverse_sd
    involved = np.flatnonzero(weights > 1e-3 * weights.max())
    return _singular([binding.labels[row] for row in involved])


def _has_every_digit(sample: Sample) -> bool:
    """Tell whether the sample shows that no parameter behind the contrasts was rounded."""
    columns, rows = sampled_parameters(sample), sample.binding.contrasts.weights
    used = {parameter for terms in rows for parameter in terms}
    if len(sample) < thresholds.FEWEST_DRAWS or not columns or not used <= columns.keys():
        return False
    values = np.array([columns[parameter] for parameter in used or columns])
    with np.errstate(all="ignore"):
        digits = values / 10 ** (np.floor(np.log10(np.abs(values))) + 1 - _MOST_DIGITS)
        is_short = (np.abs(digits - digits.round()) < 1e-3).mean(axis=1) > 0.5
    is_exact = ~(values % 1).any(axis=1) | (np.ptp(values, axis=1) == 0)
    return not ((is_short | _is_single(values)) & ~is_exact).any()


def _jittering_constant(moments: Fit, sample: Sample) -> Problem | None:
    """Find a round number, such as a correlation matrix's 1, that only its last digit leaves."""
    binding = sample.binding
    levels = (moments.mean + binding.contrasts.constants).tolist()
    constants = []
    for row, (level, sd) in enumerate(zip(levels, (1 / moments.inverse_sd).tolist(), strict=True)):
        if sd / thresholds.JITTER < abs(level) < thresholds.LARGEST_CONSTANT:
            is_round = abs(level - float(f"{level:.2g}")) < 3 * sd
            if is_round and sample.grids[1][row] > sd / 8:
                constants.append(binding.labels[row])
    return _constant(constants) if constants else None


def _hidden_relation(moments: Fit, shares: list[float], sample: Sample) -> Problem | None:
    contrasts, labels = sample.binding.contrasts, sample.binding.labels
    is_dependent = min(shares) < thresholds.CANCELS
    if not contrasts.weights or not (is_dependent or max(map(len, contrasts.weights)) > 1):
        return None
    weights, variances, noises = sample.once(_inputs)
    if not noises.any():
        return None
    scaled = weights * moments.inverse_sd[:, np.newaxis]
    correlation = moments.cov * np.outer(moments.inverse_sd, moments.inverse_sd)
    of_rounding, directions = linalg.eigh((scaled * noises) @ scaled.T, correlation)
    direction = directions[:, -1]  # its variance is 1
    if (
        of_rounding[-1] * thresholds.ROUNDING_ALONE < 1
        or (direction @ scaled) ** 2 @ variances * thresholds.CANCELS < 1
    ):
        return None
    involved = [labels[i] for i in np.flatnonzero(np.abs(direction) > 0.05 * abs(direction).max())]
    return _singular(involved) if len(involved) > 1 else _constant(involved)


def _inputs(sample: Sample) -> tuple[Floats, Floats, Floats]:
    """Return the contrasts' weights on the sampled parameters, their variances and rounding's."""
    columns, rows = sampled_parameters(sample), sample.binding.contrasts.weights
    used = dict.fromkeys(parameter for terms in rows for parameter in terms)
    inputs = [p for p in used if p in columns and np.isfinite(columns[p]).all()]
    weights = np.array([[terms.get(p, 0.0) for p in inputs] for terms in rows])
    values = np.array([columns[p] for p in inputs]).reshape(len(inputs), len(sample))
    some = values[:, :: len(sample) // thresholds.FEWEST_DRAWS]
    return weights, values.var(axis=1), _squared_steps(some) / 12


def sampled_parameters(sample: Sample) -> dict[Parameter, Floats]:
    """Return the draws of the parameters that the hypothesis reads, where the sample has them."""
    contrasts, watched = sample.binding.contrasts, sample.binding.watched
    namespace, positions = contrasts.namespace, watched.positions
    atoms = (atom for expression in contrasts.expressions for atom, _ in expression.terms)
    read = [namespace.position(each) for atom in atoms for each in parameters_in(atom)]
    rows = np.flatnonzero(np.isin(positions, read or positions))  # a function may read any
    parameters = map(namespace.at, positions[rows].tolist())
    columns = dict(zip(parameters, sample.parameters(rows), strict=True))
    for terms, values, constant in zip(
        contrasts.weights, sample.contrasts, contrasts.constants, strict=False
    ):
        if len(terms) == 1:
            ((parameter, weight),) = terms.items()
            columns[parameter] = (values + constant) / weight
    return columns


def _is_single(values: Floats) -> NDArray[np.bool_]:
    """Tell which rows were kept in float32."""
    with np.errstate(over="ignore"):
        is_kept = np.isclose(values.astype(np.float32), values, rtol=1e-12, atol=0)
    return np.asarray(is_kept.all(axis=1))


def _squared_steps(values: Floats) -> Floats:
    """Return each row's mean squared step, if it was kept to few decimals or in float32."""
    single, is_single = values.astype(np.float32), _is_single(values)
    squares = np.where(is_single, np.mean(np.spacing(single).astype(np.float64) ** 2, axis=1), 0.0)
    slack = np.where(is_single, 1e-7, 1e-12)[:, np.newaxis] * np.abs(values) + 1e-15
    for decimals in range(_MOST_DECIMALS, -1, -1):
        # Whole numbers are counts, and exact.
        is_coarse = (np.abs(values.round(decimals) - values) <= slack).mean(
            axis=1
        ) > thresholds.ROUNDED_SHARE
        is_coarse &= slack.max(axis=1) < 0.05 * 10.0**-decimals
        squares[is_coarse] = 100.0**-decimals * (decimals > 0)
    return squares


def _too_few_draws(count: int) -> Problem:
    what = f"{count:,} draws are too few to judge" if count > 1 else "there is no spread to judge"
    return Problem("too-few-draws", f"{what}; run longer")


def _constant(labels: Sequence[str]) -> Problem:
    return Problem(
        "stuck",
        f"{listing([repr(label) for label in labels])} never "
        f"{'varies' if len(labels) == 1 else 'vary'} beyond rounding; leave constants out of "
        "the hypothesis, or check that the sampler moves",
    )


def _underflow(label: str) -> Problem:
    return Problem(
        "out-of-range", f"{label!r} varies too little to square in float64; rescale it upward"
    )


def _singular(labels: Sequence[str]) -> Problem:
    return Problem(
        "singular",
        f"{listing([repr(label) for label in labels])} are linearly dependent in the draws; "
        "leave one out of the hypothesis, or if they are a trend's coefficients, centre the "
        "regressors",
    )
