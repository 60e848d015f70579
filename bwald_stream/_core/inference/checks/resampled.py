"""Weighted points that were resampled to equal weights, and so pass for independent draws.

Two draws are copies of one point with probability 1/K, where K is Kish's effective number of
points. N such draws then have a variance of 1/N + 1/K, of which their order shows only 1/N.
"""

from __future__ import annotations

import math

import numpy as np

from bwald_stream._core.inference import untested
from bwald_stream._core.inference.problems import Problem
from bwald_stream._core.inference.sample import Sample
from bwald_stream._support.jit import Floats

from .evidence import Evidence
from .rounding import sampled_parameters

_SCATTERED = 1 / 16  # of the run. A tempered chain takes a point back too, but soon.
_FEWEST_RETURNS = 5
_MATTERS = 1.1  # the true error over the NSE
_PARAMETERS_JUDGED = 8
_CHANCE_TIES = 10  # among the gaps between continuous values


def advice(evidence: Evidence) -> Problem | None:
    if evidence.has("duplicate-chains") or (points := evidence.sample.once(_points)) is None:
        return None
    analysis = evidence.analysis
    if not (factor := math.sqrt(1 + analysis.ess / points)) > _MATTERS:
        return None
    return Problem(
        "resampled",
        f"whole draws repeat at scattered places, as in a resample of about {points:,.0f} weighted "
        f"points, so the true error is about {factor:.2g} times the NSE, and resampling more will "
        "not help; get more points from the sampler. For a discrete posterior, ignore this",
        is_advice=True,
    )


def _points(sample: Sample) -> float | None:
    """Return K, if points come back after long absences, and no grid explains that."""
    if len(sample) < 2 or sample.arrivals[0].sum() < sample.grids[0][0] + _FEWEST_RETURNS:
        return None
    plain = sample.question.binding.contrasts.plain
    tested = [values for each, values in sampled_parameters(sample).items() if each in plain]
    others = sample.parameters(untested.judged(sample)[:_PARAMETERS_JUDGED])
    rows = [*tested[:_PARAMETERS_JUDGED], *others]
    values = np.array(rows) if rows else sample.contrasts
    is_new = np.append(True, (values[:, 1:] != values[:, :-1]).any(axis=0))
    steps = sample.steps[is_new]
    _, owners, visits = np.unique(values.T[is_new], axis=0, return_inverse=True, return_counts=True)
    by_point, starts = steps[np.argsort(owners.ravel())], visits.cumsum() - visits
    spans = np.maximum.reduceat(by_point, starts) - np.minimum.reduceat(by_point, starts)
    returns = int(np.count_nonzero(spans > _SCATTERED * np.ptp(steps)))
    if not any(_is_no_grid(row, returns) for row in values):
        return None
    return float(len(steps) * (len(steps) - 1) / (visits @ (visits - 1)))


def _is_no_grid(values: Floats, returns: int) -> bool:
    """Tell whether so many repeats are more than rounding, or a discrete parameter, explains.

    Wherever the values of a grid repeat, on any smooth scale, some neighbouring gaps between
    them have about one length.
    """
    gaps = np.diff(np.unique(values))
    tolerance = 2 * _CHANCE_TIES / max(len(gaps), 1)
    ties = np.count_nonzero(np.abs(np.diff(np.log(gaps))) < tolerance)
    return bool(min(returns, len(gaps)) > _FEWEST_RETURNS + 2 * ties)
