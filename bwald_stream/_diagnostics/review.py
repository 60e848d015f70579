"""Add to an analysis what the thinned sample and the sampler's statistics show."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bwald_stream._accumulators.transitions import Divergences
from bwald_stream._stats.sandwich import sandwich
from bwald_stream._support.jit import Floats

from . import others, rounding, shape
from .ess import FEWEST_FOR_MEAN
from .model import few_clusters, misspecified, prior_matters
from .problems import Problem
from .sample import Evidence, Sample, quantiles
from .shape import heavy_tails
from .transitions import divergences, long_holds, resampled

Check = Callable[[Evidence], Problem | None]

# These may hold back a stop, so they are made whenever the rule is met.
OBSTACLES: tuple[Check, ...] = (rounding.hidden_constraint, divergences, others.others_as_obstacle)
# These cannot, so they are made only for a result.
ADVICE: tuple[Check, ...] = (
    others.others_as_advice,
    long_holds,
    resampled,
    heavy_tails,
    shape.not_normal,
    misspecified,
    few_clusters,
    prior_matters,
)

_FEWEST_FOR_INTERVAL = 2
_FEWEST_IF_PARTIAL = 100


def review(evidence: Evidence, *, with_advice: bool) -> None:
    """Add the further problems to the evidence's analysis, and with advice its intervals too."""
    reviewed, sample = evidence.analysis, evidence.sample
    question, moments = evidence.question, evidence.moments
    # A plain test needs the sandwich only for its result.
    if with_advice and question.binding.clusters and moments.is_regular and not reviewed.sandwich:
        reviewed.sandwich = sandwich(evidence.window, moments, question.critical_wald)
    for check in OBSTACLES + ADVICE * with_advice:
        if (problem := check(evidence)) is not None:
            reviewed.problems.append(problem)
    if with_advice:
        reviewed.problems.sort(key=lambda problem: not problem.blocks_stop)
        # A run with a lower ESS is provisional in any case.
        effective = int(min(len(sample), max(FEWEST_FOR_MEAN, reviewed.ess)))
        reviewed.intervals = sample.once(_intervals, effective)
        reviewed.watched = _watched(evidence)
        reviewed.sample = sample.contrasts


def _intervals(sample: Sample, effective: int) -> Floats | None:
    if len(sample) < (_FEWEST_IF_PARTIAL if sample.is_partial else _FEWEST_FOR_INTERVAL):
        return None
    tail = sample.question.options.alpha / 2
    ends = quantiles(sample.ordered, [tail, 1 - tail])
    if tail * (effective + 1) < 1:  # no draw is expected beyond them
        ends[:] = np.nan
    return np.column_stack([ends, np.count_nonzero(sample.ordered > 0, axis=1) / len(sample)])


def _watched(evidence: Evidence) -> str:
    parts = ["the tested quantities", *others.coverage(evidence)]
    if any(chain[Divergences].is_known for chain in evidence.window.chains):
        parts.append("divergences")
    if evidence.question.binding.likelihood is not None:
        parts.append("the log-likelihood")
    since = "; all but the moments only since the checkpoint" if evidence.sample.is_partial else ""
    return ", ".join(parts) + since
