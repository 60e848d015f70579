"""A chain that now and then stands still far longer than its acceptance rate explains.

Such a chain is seldom geometrically ergodic (Roberts and Tweedie 1996, Biometrika 83:95,
theorem 5.1). Its error comes from holds still longer than any seen so far, so the NSE misses it.
That matters only if they come in some places rather than others. Holds that fall anywhere, as
under a likelihood with constant noise, err to either side, and the NSE covers them.
"""

import math

import numpy as np

from bwald_stream._core.accumulators.holds import Holds
from bwald_stream._core.inference.problems import Problem
from bwald_stream._core.inference.series import tested_direction
from bwald_stream._core.inference.untested import normal_scores

from .evidence import Evidence

_TOO_LONG = 4.5  # over the longest that a constant acceptance rate would give
_LEAST_PULL = 0.1  # the hold's share of the draws, times the root of the ESS
_OPENING = 1 / 16  # of a chain, in which an adaptive sampler may still be learning
_AT_CENTRE = 0.05  # the holds' mean squared normal score, which for all draws is 1
_RECURS = 0.02  # a value with this share of the arrivals is an atom of the posterior


def advice(evidence: Evidence) -> Problem | None:
    window, analysis = evidence.window, evidence.analysis
    if not analysis.is_sound:
        return None
    for name, chain, dropped in zip(window.names, window.chains, window.dropped, strict=True):
        if Holds not in chain or not 1 < (holds := chain[Holds]).count < holds.steps:
            continue
        longest = holds.longest_since(max(dropped, int(_OPENING * chain.steps)))
        expected = 1 + math.log(holds.count) / -math.log1p(-holds.count / holds.steps)
        pull = longest / analysis.n_draws * math.sqrt(analysis.ess)
        if longest > _TOO_LONG * expected and pull > _LEAST_PULL:
            if _is_discrete(evidence) or _fall_anywhere(evidence):
                return None
            return Problem(
                "long-holds",
                f"chain {name!r} once stood still for {longest:,} steps, where its acceptance "
                f"rate explains about {expected:,.0f}, so the NSE may be far too small; give the "
                "proposal heavier tails, or make an estimated likelihood less noisy",
                is_advice=True,
            )
    return None


def _fall_anywhere(evidence: Evidence) -> bool:
    """Tell whether the long holds lie neither in a tail of what is tested, nor at its centre."""
    sample = evidence.sample
    scores = normal_scores((tested_direction(evidence.moments) @ sample.contrasts)[np.newaxis])[0]
    starts = np.union1d(np.flatnonzero(sample.arrivals.any(axis=0)), sample.bounds[:-1])
    lengths = np.diff(starts, append=len(sample))
    pairs = lengths * (lengths - 1)
    return bool(_AT_CENTRE * pairs.sum() < pairs @ scores[starts] ** 2 < pairs.sum())


def _is_discrete(evidence: Evidence) -> bool:
    """Tell whether every contrast has a value that it comes back to, and may stay at."""
    for values, arrivals in zip(evidence.sample.contrasts, evidence.sample.arrivals, strict=True):
        visits = np.unique(values[arrivals], return_counts=True)[1]
        if visits.max(initial=0) < max(3, _RECURS * visits.sum()):
            return False
    return True
