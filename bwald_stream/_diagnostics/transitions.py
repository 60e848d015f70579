"""``divergences``, ``long-holds`` and ``resampled``: how the sampler got from draw to draw."""

from __future__ import annotations

import math

import numpy as np

from bwald_stream._accumulators.transitions import Divergences, Holds
from bwald_stream._stats.nse import tested_direction
from bwald_stream._stats.rhat import normal_scores
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from . import untested
from .problems import Diagnosis, Problem
from .rounding import sampled_parameters
from .sample import Sample

_PARAMETERS_JUDGED = 8


def divergences(run: Diagnosis, sample: Sample) -> Problem | None:
    """Count the divergent transitions, which mark a region that the sampler cannot enter.

    See Betancourt (2017, arXiv:1701.02434), section 6.2.
    """
    window = run.analysis.window
    if not (count := sum(chain[Divergences].since(window.cut) for chain in window.chains)):
        return None
    share = count / run.analysis.n_draws
    is_tolerated = share <= thresholds.TOLERATED_DIVERGENCES
    return Problem(
        "divergences",
        f"{count:,} transition{'s' * (count > 1)} diverged ({100 * share:.2g}%), so the sampler "
        f"{'may miss' if is_tolerated else 'misses'} part of the posterior"
        f"{'' if is_tolerated else ', and running longer will not help'}; raise the target "
        "acceptance rate, or reparameterise, for instance to a non-centred form",
        is_advice=is_tolerated,
    )


def long_holds(run: Diagnosis, sample: Sample) -> Problem | None:
    """Find a chain that now and then stands still far longer than its acceptance rate explains.

    Such a chain is seldom geometrically ergodic (Roberts and Tweedie 1996, Biometrika 83:95,
    theorem 5.1). Its error comes from holds longer than any seen so far, so the NSE misses it.
    That matters only if they come in some places rather than others. Holds that fall anywhere, as
    under a likelihood with constant noise, err to either side, and the NSE covers them.
    """
    window, analysis = run.analysis.window, run.analysis
    if not run.is_sound:
        return None
    for name, chain in zip(window.names, window.chains, strict=True):
        if Holds not in chain or not 1 < (holds := chain[Holds]).count < holds.steps:
            continue
        longest = holds.longest_since(max(window.cut, int(thresholds.SHORT_STRETCH * chain.steps)))
        expected = 1 + math.log(holds.count) / -math.log1p(-holds.count / holds.steps)
        pull = longest / analysis.n_draws * math.sqrt(analysis.ess)
        if longest > thresholds.LONG_HOLD * expected and pull > thresholds.HOLD_PULL:
            if _is_discrete(sample) or _fall_anywhere(run, sample):
                return None
            return Problem(
                "long-holds",
                f"chain {name!r} once stood still for {longest:,} steps, where its acceptance "
                f"rate explains about {expected:,.0f}, so the {analysis.binding.error_name} may be "
                "far too small; give the proposal heavier tails, or make an estimated likelihood "
                "less noisy",
                is_advice=True,
            )
    return None


def _fall_anywhere(run: Diagnosis, sample: Sample) -> bool:
    """Tell whether the long holds lie neither in a tail of what is tested, nor at its centre."""
    scores = normal_scores((tested_direction(run.analysis.moments) @ sample.contrasts)[np.newaxis])[
        0
    ]
    starts = np.union1d(np.flatnonzero(sample.arrivals.any(axis=0)), sample.bounds[:-1])
    lengths = np.diff(starts, append=len(sample))
    pairs = lengths * (lengths - 1)
    return bool(
        thresholds.HOLDS_AT_CENTRE * pairs.sum() < pairs @ scores[starts] ** 2 < pairs.sum()
    )


def _is_discrete(sample: Sample) -> bool:
    """Tell whether every contrast has a value that it comes back to, and may stay at."""
    for values, arrivals in zip(sample.contrasts, sample.arrivals, strict=True):
        visits = np.unique(values[arrivals], return_counts=True)[1]
        if visits.max(initial=0) < max(thresholds.RETURNS, thresholds.ATOM_SHARE * visits.sum()):
            return False
    return True


def resampled(run: Diagnosis, sample: Sample) -> Problem | None:
    """Notice weighted points that were resampled to equal weights, and pass for independent draws.

    Two draws are copies of one point with probability 1/K, where K is Kish's effective number of
    points. N such draws then have a variance of 1/N + 1/K, of which their order shows only 1/N.
    """
    if run.has("duplicate-chains") or (points := sample.once(_points)) is None:
        return None
    analysis = run.analysis
    if not (factor := math.sqrt(1 + analysis.ess / points)) > thresholds.RESAMPLE_MATTERS:
        return None
    return Problem(
        "resampled",
        f"whole draws repeat at scattered places, as in a resample of about {points:,.0f} weighted "
        f"points, so the true error is about {factor:.2g} times the {analysis.binding.error_name}, "
        "and resampling more will not help; get more points from the sampler. For a discrete "
        "posterior, ignore this",
        is_advice=True,
    )


def _points(sample: Sample) -> float | None:
    """Return K, if points come back after long absences, and no grid explains that."""
    if len(sample) < 2 or sample.arrivals[0].sum() < sample.grids[0][0] + thresholds.FEWEST_COPIES:
        return None
    plain = sample.binding.contrasts.plain
    tested = [values for each, values in sampled_parameters(sample).items() if each in plain]
    others = sample.parameters(untested.judged(sample)[:_PARAMETERS_JUDGED])
    rows = [*tested[:_PARAMETERS_JUDGED], *others]
    values = np.array(rows) if rows else sample.contrasts
    is_new = np.append(True, (values[:, 1:] != values[:, :-1]).any(axis=0))
    steps = sample.steps[is_new]
    _, owners, visits = np.unique(values.T[is_new], axis=0, return_inverse=True, return_counts=True)
    by_point, starts = steps[np.argsort(owners.ravel())], visits.cumsum() - visits
    spans = np.maximum.reduceat(by_point, starts) - np.minimum.reduceat(by_point, starts)
    returns = int(np.count_nonzero(spans > thresholds.SHORT_STRETCH * np.ptp(steps)))
    if not any(_is_no_grid(row, returns) for row in values):
        return None
    return float(len(steps) * (len(steps) - 1) / (visits @ (visits - 1)))


def _is_no_grid(values: Floats, returns: int) -> bool:
    """Tell whether so many repeats are more than rounding, or a discrete parameter, explains.

    Wherever the values of a grid repeat, on any smooth scale, some neighbouring gaps between
    them have about one length.
    """
    gaps = np.diff(np.unique(values))
    tolerance = 2 * thresholds.CHANCE_TIES / max(len(gaps), 1)
    ties = np.count_nonzero(np.abs(np.diff(np.log(gaps))) < tolerance)
    return bool(min(returns, len(gaps)) > thresholds.FEWEST_COPIES + 2 * ties)
