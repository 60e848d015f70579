"""An exact constraint that rounding has hidden, so that T would test the rounding errors."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from bwald_stream._draws.names import Parameter
from bwald_stream._hypothesis.algebra import parameters_in
from bwald_stream._support.jit import Floats

from . import problems
from .problems import Problem
from .sample import Evidence, Sample

_FEWEST_DRAWS = 50
_CANCELS = 0.05  # a combination's variance, over the sum of its terms' variances
_ROUNDING_ALONE = 2.0  # its variance, over what rounding gives it
_JITTER = 3e-6  # the sd of a constant that was computed in single precision, over its size
_LARGEST_CONSTANT = 1_000
_MOST_DECIMALS = 9
# The share of a contrast's variance that the others leave, below which it is taken as dependent
# if the draws may have lost digits: in any case, and if rounding to six would explain it.
_SINGULAR, _NEARLY_SINGULAR, _SIX_DIGITS = 1e-10, 1e-6, 5e-6
_MOST_DIGITS = 10  # of a number that was rounded for a file


def hidden_constraint(evidence: Evidence) -> Problem | None:
    if not evidence.moments.is_regular:
        return None
    problem = _nearly_singular(evidence)
    if problem is None and len(evidence.sample) >= _FEWEST_DRAWS:
        problem = _jittering_constant(evidence) or _hidden_relation(evidence)
    if problem is not None:
        analysis = evidence.analysis
        analysis.wald = analysis.nse = analysis.growth = math.nan
        analysis.problems.clear()  # they were about the rounding errors
    return problem


def _nearly_singular(evidence: Evidence) -> Problem | None:
    """Find a contrast that the others all but determine, unless the draws have every digit."""
    moments, question = evidence.moments, evidence.question
    shares = moments.inverse_sd**2 / moments.precision.diagonal()
    if shares[worst := int(shares.argmin())] > _NEARLY_SINGULAR:
        return None
    residual = moments.precision[worst] * (shares[worst] / moments.inverse_sd[worst])
    levels = moments.mean + question.binding.contrasts.constants
    is_resolved = shares[worst] > max(_SINGULAR, np.sum((_SIX_DIGITS * residual * levels) ** 2))
    if is_resolved or evidence.sample.once(_has_every_digit):
        return None
    if moments.n_draws <= _FEWEST_DRAWS:
        return problems.too_few_draws(int(moments.n_draws))
    weights = np.abs(residual) / moments.inverse_sd
    involved = np.flatnonzero(weights > 1e-3 * weights.max())
    return problems.singular([question.labels[row] for row in involved])


def _has_every_digit(sample: Sample) -> bool:
    """Tell whether the sample shows that no parameter behind the contrasts was rounded."""
    columns, rows = sampled_parameters(sample), sample.question.binding.contrasts.weights
    used = {parameter for terms in rows for parameter in terms}
    if len(sample) < _FEWEST_DRAWS or not columns or not used <= columns.keys():
        return False
    values = np.array([columns[parameter] for parameter in used or columns])
    with np.errstate(all="ignore"):
        digits = values / 10 ** (np.floor(np.log10(np.abs(values))) + 1 - _MOST_DIGITS)
        is_short = (np.abs(digits - digits.round()) < 1e-3).mean(axis=1) > 0.5
    is_exact = ~(values % 1).any(axis=1) | (np.ptp(values, axis=1) == 0)
    return not ((is_short | _is_single(values)) & ~is_exact).any()


def _jittering_constant(evidence: Evidence) -> Problem | None:
    """Find a round number, such as a correlation matrix's 1, that only its last digit leaves."""
    moments, question = evidence.moments, evidence.question
    levels = (moments.mean + question.binding.contrasts.constants).tolist()
    constants = []
    for row, (level, sd) in enumerate(zip(levels, (1 / moments.inverse_sd).tolist(), strict=True)):
        if sd / _JITTER < abs(level) < _LARGEST_CONSTANT:
            is_round = abs(level - float(f"{level:.2g}")) < 3 * sd
            if is_round and evidence.sample.grids[1][row] > sd / 8:
                constants.append(question.labels[row])
    return problems.constant(constants) if constants else None


def _hidden_relation(evidence: Evidence) -> Problem | None:
    moments, labels = evidence.moments, evidence.question.labels
    contrasts = evidence.question.binding.contrasts
    is_dependent = (moments.precision.diagonal() * moments.cov.diagonal()).max() > 1 / _CANCELS
    if not contrasts.weights or not (is_dependent or max(map(len, contrasts.weights)) > 1):
        return None
    weights, variances, noises = evidence.sample.once(_inputs)
    if not noises.any():
        return None
    scaled = weights * moments.inverse_sd[:, np.newaxis]
    correlation = moments.cov * np.outer(moments.inverse_sd, moments.inverse_sd)
    shares, directions = linalg.eigh((scaled * noises) @ scaled.T, correlation)
    direction = directions[:, -1]  # its variance is 1
    if shares[-1] * _ROUNDING_ALONE < 1 or (direction @ scaled) ** 2 @ variances * _CANCELS < 1:
        return None
    involved = [labels[i] for i in np.flatnonzero(np.abs(direction) > 0.05 * abs(direction).max())]
    return problems.singular(involved) if len(involved) > 1 else problems.constant(involved)


def _inputs(sample: Sample) -> tuple[Floats, Floats, Floats]:
    """Return the contrasts' weights on the sampled parameters, their variances and rounding's."""
    columns, rows = sampled_parameters(sample), sample.question.binding.contrasts.weights
    used = dict.fromkeys(parameter for terms in rows for parameter in terms)
    inputs = [p for p in used if p in columns and np.isfinite(columns[p]).all()]
    weights = np.array([[terms.get(p, 0.0) for p in inputs] for terms in rows])
    values = np.array([columns[p] for p in inputs]).reshape(len(inputs), len(sample))
    some = values[:, :: len(sample) // _FEWEST_DRAWS]
    return weights, values.var(axis=1), _squared_steps(some) / 12


def sampled_parameters(sample: Sample) -> dict[Parameter, Floats]:
    """Return the draws of the parameters that the hypothesis reads, where the sample has them."""
    contrasts, watched = sample.question.binding.contrasts, sample.question.binding.watched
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
        # A tenth of the values end in zero by chance. Whole numbers are counts, and exact.
        is_coarse = (np.abs(values.round(decimals) - values) <= slack).mean(axis=1) > 0.4
        is_coarse &= slack.max(axis=1) < 0.05 * 10.0**-decimals
        squares[is_coarse] = 100.0**-decimals * (decimals > 0)
    return squares
