"""Transitions."""

from __future__ import annotations

import math

import numpy as np

from bwald_stream._accumulators.transitions import Divergences, Holds
from bwald_stream._stats.nse import tested_direction
from bwald_stream._support.jit import Floats

from . import untested
from .problems import Problem
from .rounding import sampled_parameters
from .sample import Evidence, Sample
from .untested import normal_scores

# Divergent transitions mark a region that the sampler cannot enter.
#
# See Betancourt (2017, arXiv:1701.02434), section 6.2.

_TOLERATED_SHARE = 0.001


def divergences(evidence: Evidence) -> Problem | None:
    window = evidence.window
    pairs = zip(window.chains, window.dropped, strict=True)
    if not (count := sum(chain[Divergences].since(dropped) for chain, dropped in pairs)):
        return None
    share = count / evidence.analysis.n_draws
    is_tolerated = share <= _TOLERATED_SHARE
    return Problem(
        "divergences",
        f"{count:,} transition{'s' * (count > 1)} diverged ({100 * share:.2g}%), so the sampler "
        f"{'may miss' if is_tolerated else 'misses'} part of the posterior"
        f"{'' if is_tolerated else ', and running longer will not help'}; raise the target "
        "acceptance rate, or reparameterise, for instance to a non-centred form",
        is_advice=is_tolerated,
    )


# A chain that now and then stands still far longer than its acceptance rate explains.
#
# Such a chain is seldom geometrically ergodic (Roberts and Tweedie 1996, Biometrika 83:95,
# theorem 5.1). Its error comes from holds still longer than any seen so far, so the NSE misses it.
# That matters only if they come in some places rather than others. Holds that fall anywhere, as
# under a likelihood with constant noise, err to either side, and the NSE covers them.

_TOO_LONG = 4.5  # over the longest that a constant acceptance rate would give
_LEAST_PULL = 0.1  # the hold's share of the draws, times the root of the ESS
_OPENING = 1 / 16  # of a chain, in which an adaptive sampler may still be learning
_AT_CENTRE = 0.05  # the holds' mean squared normal score, which for all draws is 1
_RECURS = 0.02  # a value with this share of the arrivals is an atom of the posterior


def long_holds(evidence: Evidence) -> Problem | None:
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


# Weighted points that were resampled to equal weights, and so pass for independent draws.
#
# Two draws are copies of one point with probability 1/K, where K is Kish's effective number of
# points. N such draws then have a variance of 1/N + 1/K, of which their order shows only 1/N.

_SCATTERED = 1 / 16  # of the run. A tempered chain takes a point back too, but soon.
_FEWEST_RETURNS = 5
_MATTERS = 1.1  # the true error over the NSE
_PARAMETERS_JUDGED = 8
_CHANCE_TIES = 10  # among the gaps between continuous values


def resampled(evidence: Evidence) -> Problem | None:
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
