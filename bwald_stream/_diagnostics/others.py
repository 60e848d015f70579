"""Untested parameters that have not settled.

A slow one may hold a share of a tested quantity's variance that no block has shown yet.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bwald_stream._accumulators.thinned import MOST_WALKERS

from . import untested
from .problems import Problem
from .sample import Evidence, Sample

_HIGHEST_R_HAT = 1.1
# Effective draws in all, and for each chain or walker.
_FEWEST_FOR_ADVICE, _FEWEST_TO_STOP = (50, 8), (200, 15)
_BIAS_WORTH_REPORTING = 2.0  # standard errors


class _Finding(NamedTuple):
    complaint: str
    growth: float = 1.0


def others_as_obstacle(evidence: Evidence) -> Problem | None:
    if not evidence.question.waits_for_others or evidence.has("others-unsettled"):
        return None
    if (finding := evidence.sample.once(_worst)) is None:
        return None
    evidence.analysis.growth = max(evidence.analysis.growth, finding.growth)
    return Problem("others-unsettled", finding.complaint)


def others_as_advice(evidence: Evidence) -> Problem | None:
    # Early in a run nothing has settled, and one problem says so.
    if evidence.question.waits_for_others or evidence.has("too-few-draws"):
        return None
    if (finding := evidence.sample.once(_worst)) is None:
        return None
    is_automatic = evidence.question.options.burn_in == "auto"
    remedy = '; T may depend on it, and watch="all" makes the stop wait'
    remedy += ", and the burn-in too" * is_automatic
    return Problem("others-unsettled", finding.complaint + remedy, is_advice=True)


def coverage(evidence: Evidence) -> list[str]:
    """Say how many of the untested parameters were judged."""
    watched = evidence.question.binding.watched
    if not watched.untested:
        return []
    judged = len(untested.judged(evidence.sample))
    count = f"{judged:,}" if judged == watched.untested else f"{judged:,} of {watched.untested:,}"
    text = f"{count} other parameter{'s' * (watched.untested > 1)}"
    if judged and any(chain.walkers > MOST_WALKERS for chain in evidence.window.chains):
        text += f" in {MOST_WALKERS} walkers"
    return [text]


def _worst(sample: Sample) -> _Finding | None:
    if (drift := untested.find_drift(sample, _BIAS_WORTH_REPORTING)) is not None:
        quantity, transient = drift
        end = int(sample.steps.min()) + transient.blocks * sample.stride
        complaint = f"{quantity} differs between the start of the run and the rest"
        if sample.question.options.burn_in != "auto" and 2 * end <= sample.steps.max():
            complaint += f"; drop {sample.question.options.fixed_burn_in + end:,} steps or more"
        return _Finding(complaint)
    if (mixing := untested.mixing(sample)) is None:
        return None
    in_all, in_lane = _FEWEST_TO_STOP if sample.question.waits_for_others else _FEWEST_FOR_ADVICE
    # A thinned sample cannot show more effective draws than it has.
    needed = min(max(in_all, in_lane * (len(sample.bounds) - 1)), len(sample) / 3)
    shortfall = np.maximum(needed / mixing.ess, (mixing.r_hat**2 - 1) / (_HIGHEST_R_HAT**2 - 1))
    if shortfall[worst := int(shortfall.argmax())] <= 1:
        return None
    more = np.count_nonzero(shortfall > 1) - 1
    label = sample.question.binding.watched.label(untested.judged(sample)[worst])
    return _Finding(
        f"{label!r} has not settled, with an R-hat of {min(mixing.r_hat[worst], 99):.2f} "
        f"and an ESS of {mixing.ess[worst]:,.0f}{f', nor have {more:,} more' * bool(more)}; look "
        "at its trace for another mode, or run longer",
        float(shortfall[worst]),
    )
