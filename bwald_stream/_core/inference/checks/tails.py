"""Tails so heavy that the variance, which T needs, may not exist."""

from __future__ import annotations

import numpy as np

from bwald_stream._core.inference import margins
from bwald_stream._core.inference.problems import Problem
from bwald_stream._core.inference.sample import Sample, quantiles

from .evidence import Evidence

_FEWEST_EFFECTIVE = 200
_NORMAL_QUARTILES = 1.349  # their distance, in standard deviations
# A Student t with 3 degrees of freedom lies near all three bars, and one with 2 well past them.
_WIDE = 1.38  # the standard deviation, over what the quartiles imply
_TAIL_INDEXES = {0.1: 0.38, 0.025: 0.22}  # Hill's estimates from these shares of the draws
_NEAR_ZERO = 4.6  # standard deviations
_SHUNS_ZERO = 0.055  # the L-skewness of a quantity that is bounded by zero, and nears it


def advice(evidence: Evidence) -> Problem | None:
    is_early = not min(evidence.analysis.ess, len(evidence.sample)) >= _FEWEST_EFFECTIVE
    if is_early or evidence.has("heavy-tails"):
        return None
    complaint = evidence.sample.once(_small_denominator) or _heavy_tail(evidence)
    return None if complaint is None else Problem("heavy-tails", complaint, is_advice=True)


def _small_denominator(sample: Sample) -> str | None:
    """Find a ratio that has no moments, though its draws may not show that for a long time."""
    binding = sample.question.binding
    rows = sample.values[len(sample.contrasts) :]
    for (label, _), values in zip(binding.contrasts.denominators, rows, strict=False):
        ordered = np.sort(values * np.sign(np.median(values)))[np.newaxis]
        low, middle = quantiles(ordered, [0.025, 0.5])[0]
        if not 1.96 * middle < _NEAR_ZERO * (middle - low):
            continue
        if ordered[0, 0] < 0 or margins.l_skewness(ordered)[0] < _SHUNS_ZERO:
            return (
                f"the hypothesis divides by {label!r}, which is only "
                f"{abs(values.mean()) / values.std():.1f} sd from zero, so the variance that T "
                "needs may not exist; multiply it out, as in 'a = 2*b' for 'a / b = 2'"
            )
    return None


def _heavy_tail(evidence: Evidence) -> str | None:
    ordered = evidence.sample.ordered
    low, middle, high = evidence.sample.quartiles.T
    widths = _NORMAL_QUARTILES / np.maximum((high - low) * evidence.moments.inverse_sd, 1e-300)
    for row in np.flatnonzero((high > low) & (widths > _WIDE)).tolist():
        distances = np.sort(np.abs(ordered[row] - middle[row]))
        if all(margins.hill(distances, share) > bar for share, bar in _TAIL_INDEXES.items()):
            return (
                f"{evidence.question.labels[row]!r} has tails so heavy, with an sd "
                f"{widths[row]:.2g} times what its quartiles suggest, that the variance that T "
                "needs may not exist; test a transformation, such as a log"
            )
    return None
