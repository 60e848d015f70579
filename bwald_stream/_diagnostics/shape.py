"""Shape."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from bwald_stream._stats.quantiles import L_SKEWNESS_VARIANCE, hill, l_skewness, valleys
from bwald_stream._support.jit import Floats

from .problems import Problem
from .sample import Evidence, Sample, quantiles

# A posterior so far from normal that T's chi-squared limit may give the wrong verdict.

_FEWEST_DRAWS = 100
_FEWEST_EFFECTIVE = 200  # for all but the plainest shapes
# The root of W, less that of the critical value, within which shape can change the verdict.
_FAR_BEYOND, _WELL_SHORT = 2.0, -0.5
_NEGLIGIBLE = 0.1  # of alpha: the share of draws past the null
_FEW_VALUES = 10  # a normal has so few if it is rounded to about 0.7 of its sd
_RETURNS = 3  # separate visits to a value, so that it is no start and no rejected proposal
# How many times denser two modes are than their valley, in windows of 25 moves or effective draws.
_PLAIN_VALLEY, _VALLEY, _VALLEY_DRAWS = 15.0, 4.0, 25
_NEAR, _HOLE = 0.1, 0.25  # a normal's share near the null, and how little of that is a hole
_EDGE_WIDTH, _EDGE_DRAWS = 0.35, 12  # standard deviations, and effective draws within them
# L-skewness: the least that matters, and that of a regression's sd at n = 100, which must pass.
_SKEWED, _MILDLY_SKEWED = 0.09, 0.06


def not_normal(evidence: Evidence) -> Problem | None:
    analysis = evidence.analysis
    if len(evidence.sample) < _FEWEST_DRAWS or math.isnan(analysis.wald):
        return None
    # Rounded, so that a finding lasts from one read to the next.
    root, effective = round(math.sqrt(analysis.wald), 1), float(f"{evidence.effective_draws:.2g}")
    is_settled = effective >= _FEWEST_EFFECTIVE and analysis.is_sound
    finding = evidence.sample.once(_find, root, effective, is_settled, evidence.has("heavy-tails"))
    return None if finding is None else Problem("not-normal", finding, is_advice=True)


def _find(
    sample: Sample, root: float, effective: float, is_settled: bool, is_heavy: bool
) -> str | None:
    if not sample.moments.is_regular:
        return None
    shape = _Shape(sample, root, effective, is_settled)
    finders: list[Callable[[], str | None]] = [shape.few_values]
    if not shape.is_far:
        finders += [shape.spike, shape.ring, shape.modes, shape.edge]
        if not is_heavy:  # that advice names the cause of a skew, and the same cure
            finders.append(shape.skew)
    return next(filter(None, (find() for find in finders)), None)


class _Shape:
    """Each finder says what it saw and what to do, or returns None. ``root`` is sqrt(W)."""

    def __init__(self, sample: Sample, root: float, effective: float, is_settled: bool) -> None:
        self._sample, self._moments, self._ordered = sample, sample.moments, sample.ordered
        self._question, self._effective, self._is_settled = sample.question, effective, is_settled
        self._sd = 1 / sample.moments.inverse_sd
        self._counts, self._steps = sample.grids
        self._critical = math.sqrt(sample.question.critical_wald)
        self._lead = root - self._critical
        # Each draw's place on the line from the null to the mean.
        self._along = sample.moments.gradient @ sample.contrasts
        self._beyond = float(np.mean(self._along <= 0))

    @property
    def is_far(self) -> bool:
        alpha = self._question.options.alpha
        return self._lead > _FAR_BEYOND and self._beyond < _NEGLIGIBLE * alpha

    def few_values(self) -> str | None:
        is_coarse = self._counts <= _FEW_VALUES
        if not is_coarse.any():
            return None
        steps = np.where(is_coarse & (self._counts > 1), self._steps, 0.0)
        distances = np.abs(self._moments.mean) / np.maximum(self._sd, steps)
        if distances.max() > self._critical + _FAR_BEYOND:
            return None
        for row in np.flatnonzero(steps).tolist():
            if self._sample.arrivals[row].sum() >= _RETURNS * self._counts[row]:
                return (
                    f"{self._name(row)} takes only {self._counts[row]} values, {steps[row]:.3g} "
                    "apart. If digits were lost, save more of them, or subtract an offset before "
                    "saving; if it is discrete, report each value's share instead of T"
                )
        return None

    def spike(self) -> str | None:
        at_null = self._sample.contrasts == 0
        for row in np.flatnonzero(at_null.any(axis=1)).tolist():
            share, returns = at_null[row].mean(), (at_null[row] & self._sample.arrivals[row]).sum()
            # Rounded draws meet the null too, but no more often than a step's width explains.
            if returns >= _RETURNS and share > self._steps[row] / self._sd[row]:
                return (
                    f"{self._name(row)} is exactly at its null value in {100 * share:.2g}% of the "
                    "draws, a spike; report that share, the null's posterior probability, "
                    "instead of T"
                )
        return None

    def ring(self) -> str | None:
        contrasts, moments = self._sample.contrasts, self._moments
        if len(contrasts) < 2 or not self._is_settled:
            return None
        squares = np.einsum("ij,ij->j", moments.precision @ contrasts, contrasts)
        if not _is_hole(squares, len(contrasts), moments.wald):
            return None
        rows = zip(contrasts * moments.inverse_sd[:, None], moments.mean / self._sd, strict=True)
        if any(_is_hole(own**2, 1, mean**2) for own, mean in rows):
            return None  # one quantity shows it, and can be named
        return (
            "the joint shape of the tested quantities is curved or hollow, as in a ring, with few "
            "draws near the null; plot them in pairs, and test a function that is closer to normal"
        )

    def modes(self) -> str | None:
        count = len(self._sample)
        fewest_moves = max(int(self._sample.arrivals.sum(axis=1).min()), 1)
        searches = [(max(count // 100, _VALLEY_DRAWS * count // fewest_moves), _PLAIN_VALLEY)]
        if self._is_settled:
            width = _VALLEY_DRAWS * count / min(self._effective, fewest_moves)
            searches.append((int(max(width * self._caution**2, count / 20)), _VALLEY))
        for width, bar in searches:
            depths, places = valleys(self._ordered, width, self._steps)
            if depths[row := int(depths.argmax())] > bar:
                lower = np.searchsorted(self._ordered[row], places[row]) / count
                return (
                    f"{self._name(row)} has several modes, with {lower:.0%} of the draws below a "
                    f"valley near {places[row] + self._question.null_values[row]:.3g}. If labels "
                    "switch, test a quantity that does not depend on them; if an angle wraps, "
                    "unwrap it; otherwise report each mode"
                )
        return None

    def edge(self) -> str | None:
        ordered, mean = self._ordered, self._moments.mean
        is_one_sided = (ordered[:, 0] >= 0) | (ordered[:, -1] <= 0)
        for row in np.flatnonzero(is_one_sided & self._is_settled).tolist():
            distance = abs(mean[row]) / self._sd[row]
            expected = special.ndtr(-distance) if distance < self._critical else 0.0
            is_squeezed = self._is_skewed[row] and self._skewness[row] * mean[row] > 0
            is_squeezed &= distance < self._critical + _FAR_BEYOND
            if not (is_squeezed or self._are_many(expected) or self._is_cut_off(ordered[row])):
                continue
            null = self._question.null_values[row]
            values = ordered[row] + null
            # Zero bounds a scale, and one a share or a correlation. Any other null may lie inside.
            if null and not (abs(null) == 1 and np.abs(values).max() <= 1):
                gaps = np.log(values / null) if (values * null > 0).all() else ordered[row]
                if not self._is_cut_off(gaps):
                    return self._skewed(row)
            return (
                f"the draws of {self._name(row)} all lie on one side of its null value, which "
                "seems to be on the edge of the parameter space, where T has no chi-squared "
                "limit; report a one-sided interval instead, or test a value inside"
            )
        return None

    def skew(self) -> str | None:
        may_flip = self._lead > _WELL_SHORT or self._beyond < 1.5 * self._question.options.alpha
        if not (self._is_settled and may_flip):
            return None
        # Only the skew along the line to the null moves the verdict.
        skewness = l_skewness(np.sort(self._along)[np.newaxis])[0]
        if abs(skewness) < self._least_skewness(1.0):
            return None
        return self._skewed(
            int(np.abs(self._skewness * self._moments.gradient * self._sd).argmax())
        )

    def _are_many(self, share: float) -> bool:
        return bool(share * self._effective > _EDGE_DRAWS * self._caution**2)

    def _is_cut_off(self, gaps: Floats) -> bool:
        """Tell whether draws at these distances from the null crowd against it."""
        return self._are_many(float(np.mean(np.abs(gaps) < _EDGE_WIDTH * gaps.std())))

    def _skewed(self, row: int) -> str:
        expected = special.ndtr(-math.sqrt(self._moments.wald))
        return (
            f"the posterior is skewed, most through {self._name(row)}: {self._beyond:.1%} of the "
            f"draws lie past the null, where a normal has {expected:.1%}; "
            "test on a scale that is more symmetric, such as the log, or report the interval"
        )

    @cached_property
    def _caution(self) -> float:
        """Raises the bars for many quantities, among which chance finds more."""
        return math.sqrt(1 + math.log(len(self._ordered)) / 5)

    @cached_property
    def _skewness(self) -> Floats:
        return l_skewness(self._ordered)

    @property
    def _is_skewed(self) -> list[bool]:
        least = self._least_skewness(self._caution)
        return [abs(skewness) > least for skewness in self._skewness.tolist()]

    def _least_skewness(self, caution: float) -> float:
        error = math.sqrt(L_SKEWNESS_VARIANCE / self._effective)
        return max(_SKEWED, _MILDLY_SKEWED + 3 * caution * error)

    def _name(self, row: int) -> str:
        return repr(self._question.labels[row])


def _is_hole(squared_distances: Floats, df: int, wald: float) -> bool:
    """Tell whether the ball round the null, in which a normal has some mass, is nearly empty."""
    radius = special.chndtrix(_NEAR, df, wald)
    return bool(np.mean(squared_distances < radius) < _HOLE * _NEAR)


# Tails so heavy that the variance, which T needs, may not exist.

_FEWEST_FOR_TAILS = 200
_NORMAL_QUARTILES = 1.349  # their distance, in standard deviations
# A Student t with 3 degrees of freedom lies near all three bars, and one with 2 well past them.
_WIDE = 1.38  # the standard deviation, over what the quartiles imply
_TAIL_INDEXES = {0.1: 0.38, 0.025: 0.22}  # Hill's estimates from these shares of the draws
_NEAR_ZERO = 4.6  # standard deviations
_SHUNS_ZERO = 0.055  # the L-skewness of a quantity that is bounded by zero, and nears it


def heavy_tails(evidence: Evidence) -> Problem | None:
    is_early = not min(evidence.analysis.ess, len(evidence.sample)) >= _FEWEST_FOR_TAILS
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
        if ordered[0, 0] < 0 or l_skewness(ordered)[0] < _SHUNS_ZERO:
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
        if all(hill(distances, share) > bar for share, bar in _TAIL_INDEXES.items()):
            return (
                f"{evidence.question.labels[row]!r} has tails so heavy, with an sd "
                f"{widths[row]:.2g} times what its quartiles suggest, that the variance that T "
                "needs may not exist; test a transformation, such as a log"
            )
    return None
