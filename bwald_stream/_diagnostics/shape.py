"""``not-normal`` and ``heavy-tails``: a posterior on which T has no chi-squared limit."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bwald_stream._stats.analysis import Analysis
from bwald_stream._stats.pvalues import ERRORS_IN_RANGE, wald_pvalue
from bwald_stream._stats.quantiles import (
    L_SKEWNESS_VARIANCE,
    NORMAL_QUARTILES,
    hill,
    l_skewness,
    quantiles,
    valleys,
)
from bwald_stream._stats.tails import Contours, Sides, Tail
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .problems import Diagnosis, Problem
from .sample import Sample, effective_draws


class _Finding(NamedTuple):
    """What is seen and what to do. A skew is the one shape that the tail p-value can mend."""

    text: str
    is_skew: bool = False


def sides_of(analysis: Analysis, sample: Sample) -> Sides | None:
    if (sides := Sides.of_window(analysis.window, analysis.ess)) is not None:
        return sides
    if len(sample) < thresholds.FEWEST_SAMPLED:
        return None
    return Sides.of_draws(sample.contrasts, min(analysis.ess, len(sample)))


def tail_of(run: Diagnosis, sample: Sample) -> Tail:
    analysis, side = run.analysis, sample.binding.options.side
    if run.sides is None or math.isnan(analysis.wald):
        return Tail()
    if analysis.df == 1:
        return run.sides.tail(side)
    if len(sample) < thresholds.FEWEST_SAMPLED:
        return Tail()
    normal = wald_pvalue(analysis.moments.wald, analysis.df)
    contours = sample.once(_contours)
    if analysis.weighted:  # a resample's order says nothing of its worth
        contours = contours._replace(effective=effective_draws(analysis, sample))
    return contours.tail(run.sides, normal)


def not_normal(run: Diagnosis, sample: Sample) -> Problem | None:
    """Find a posterior so far from normal that T's p-value misleads."""
    analysis, finding = run.analysis, _finding(run, sample)
    if finding is not None and not finding.is_skew:
        return Problem("not-normal", finding.text, is_advice=True)
    is_settled = not run.has("drift", "stuck", "chains-disagree")
    if finding is None and not (is_settled and analysis.ess >= thresholds.ESS_FOR_VARIANCE):
        return None
    return tail_advice(analysis, tail_of(run, sample), finding and finding.text)


def tail_advice(analysis: Analysis, tail: Tail, cause: str | None = None) -> Problem | None:
    """Point to the tail p-value, if there is a ``cause`` or T's differs from it."""
    wald, side = analysis.moments.wald, analysis.binding.options.side
    # The tail is the posterior's, so it is set against the plain T, whatever the test is.
    error = ERRORS_IN_RANGE * math.sqrt(1 / analysis.ess + wald / (2 * analysis.variance_ess))
    roots = analysis.sign * math.sqrt(wald) + np.array([error, -error])
    low, high = (wald_pvalue(root * abs(root), analysis.df, side) for root in roots.tolist())
    factor = thresholds.PVALUE_FACTOR
    if cause is None and not (tail.low > factor * high or low > factor * tail.high):
        return None
    if cause is None:
        more = "more" if tail.low > high else "less"
        cause = f"the posterior has {more} beyond the null than a normal has"
    if math.isnan(tail.pvalue):
        return Problem("not-normal", f"{cause}; report the interval", is_advice=True)
    options, rescale = analysis.binding.options, "test on a more symmetric scale, such as the log"
    if confirms(analysis, tail):
        outcome = "the same verdict" + ", though only just" * (tail.high > options.alpha > tail.low)
    elif tail.low or tail.pvalue < options.alpha:
        outcome = "the other verdict"
    else:
        outcome = "no verdict at this level"
    is_usable = not options.robust and (tail.low or tail.pvalue < options.alpha)
    return Problem(
        "not-normal",
        f"{cause}. The tail_pvalue, which assumes no shape{' but is not robust' * options.robust}, "
        f"is {'' if tail.low else 'under '}{tail.pvalue:.2g} and gives {outcome}; "
        f"{'report it, or ' if is_usable else ''}{rescale}",
        is_advice=True,
    )


def confirms(analysis: Analysis, tail: Tail) -> bool:
    """Tell whether the tail p-value gives T's verdict. A bound can confirm only a rejection."""
    is_small = tail.pvalue < analysis.binding.options.alpha
    return is_small if analysis.rejects else tail.low > 0 and not is_small


def is_mended_by_tail(run: Diagnosis, sample: Sample) -> bool:
    finding = _finding(run, sample)
    return finding is None or finding.is_skew


def shape_without_null(run: Diagnosis, sample: Sample) -> Problem | None:
    """Find what would mislead wherever the null lay: few values, a spike or several modes."""
    if not (_can_be_judged(run, sample) and sample.moments.is_regular):
        return None
    shape = _Shape(sample, *_circumstances(run, sample))
    finding = shape.few_values(anywhere=True) or shape.spike() or shape.modes()
    return finding and Problem("not-normal", finding.text, is_advice=True)


def _contours(sample: Sample) -> Contours:
    return Contours.of(sample.contrasts, sample.bounds)


def _can_be_judged(run: Diagnosis, sample: Sample) -> bool:
    return len(sample) >= thresholds.FEWEST_SAMPLED and not math.isnan(run.analysis.wald)


def _circumstances(run: Diagnosis, sample: Sample) -> tuple[float, float, bool]:
    """Return sqrt(W) and the effective draws, rounded so that a finding lasts between reads."""
    effective = float(f"{effective_draws(run.analysis, sample):.2g}")
    is_settled = effective >= thresholds.ESS_FOR_VARIANCE and run.is_sound
    return round(math.sqrt(run.analysis.wald), 1), effective, is_settled


def _finding(run: Diagnosis, sample: Sample) -> _Finding | None:
    if not _can_be_judged(run, sample):
        return None
    sides = run.sides or Sides.of_draws(sample.contrasts, math.nan)
    have_crossed = tuple((np.minimum(sides.above, sides.below) > 0).tolist())
    return sample.once(_find, _circumstances(run, sample), have_crossed, run.has("heavy-tails"))


def _find(
    sample: Sample,
    circumstances: tuple[float, float, bool],
    have_crossed: tuple[bool, ...],
    is_heavy: bool,
) -> _Finding | None:
    if not sample.moments.is_regular:
        return None
    shape = _Shape(sample, *circumstances)
    finders: list[Callable[[], _Finding | None]] = [shape.few_values]
    if not shape.is_far:
        finders += [shape.spike, shape.ring, shape.modes, lambda: shape.edge(have_crossed)]
    if not is_heavy:  # that advice names the cause of a skew, and the same cure
        finders.append(shape.skew)
    return next(filter(None, (find() for find in finders)), None)


class _Shape:
    """Each finder returns a finding or None. ``root`` is sqrt(W)."""

    def __init__(self, sample: Sample, root: float, effective: float, is_settled: bool) -> None:
        self._sample, self._moments, self._ordered = sample, sample.moments, sample.ordered
        self._binding, self._effective, self._is_settled = sample.binding, effective, is_settled
        self._sd = 1 / sample.moments.inverse_sd
        self._counts, self._steps = sample.grids
        self._critical = math.sqrt(sample.binding.critical_wald)
        self._lead = root - self._critical
        # Each draw's place on the line from the null to the mean.
        self._along = sample.moments.gradient @ sample.contrasts
        self._beyond = float(np.mean(self._along <= 0))

    @property
    def is_far(self) -> bool:
        alpha = self._binding.options.alpha
        return (
            self._lead > thresholds.FAR_BEYOND and self._beyond < thresholds.NEGLIGIBLE_TAIL * alpha
        )

    def few_values(self, *, anywhere: bool = False) -> _Finding | None:
        is_coarse = self._counts <= thresholds.FEW_VALUES
        if not is_coarse.any():
            return None
        steps = np.where(is_coarse & (self._counts > 1), self._steps, 0.0)
        distances = np.abs(self._moments.mean) / np.maximum(self._sd, steps)
        if not anywhere and distances.max() > self._critical + thresholds.FAR_BEYOND:
            return None
        for row in np.flatnonzero(steps).tolist():
            if self._sample.arrivals[row].sum() >= thresholds.RETURNS * self._counts[row]:
                return _Finding(
                    f"{self._name(row)} takes only {self._counts[row]} values, {steps[row]:.3g} "
                    "apart. If digits were lost, save more of them, or subtract an offset before "
                    "saving; if it is discrete, report each value's share instead of T"
                )
        return None

    def spike(self) -> _Finding | None:
        at_null = self._sample.contrasts == 0
        for row in np.flatnonzero(at_null.any(axis=1)).tolist():
            share, returns = at_null[row].mean(), (at_null[row] & self._sample.arrivals[row]).sum()
            # Rounded draws meet the null too, but no more often than a step's width explains.
            if returns >= thresholds.RETURNS and share > self._steps[row] / self._sd[row]:
                return _Finding(
                    f"{self._name(row)} is exactly at its null value in {100 * share:.2g}% of the "
                    "draws, a spike; report that share, the null's posterior probability, "
                    "instead of T"
                )
        return None

    def ring(self) -> _Finding | None:
        contrasts, moments = self._sample.contrasts, self._moments
        if len(contrasts) < 2 or not self._is_settled:
            return None
        squares = np.einsum("ij,ij->j", moments.precision @ contrasts, contrasts)
        if not _is_hole(squares, len(contrasts), moments.wald):
            return None
        rows = zip(contrasts * moments.inverse_sd[:, None], moments.mean / self._sd, strict=True)
        if any(_is_hole(own**2, 1, mean**2) for own, mean in rows):
            return None  # one quantity shows it, and can be named
        return _Finding(
            "the joint shape of the tested quantities is curved or hollow, as in a ring, with few "
            "draws near the null; plot them in pairs, and test a function that is closer to normal"
        )

    def modes(self) -> _Finding | None:
        count = len(self._sample)
        fewest_moves = max(int(self._sample.arrivals.sum(axis=1).min()), 1)
        searches = [
            (
                max(
                    count // thresholds.PLAIN_WINDOWS,
                    thresholds.VALLEY_DRAWS * count // fewest_moves,
                ),
                thresholds.PLAIN_VALLEY,
            )
        ]
        if self._is_settled:
            width = thresholds.VALLEY_DRAWS * count / min(self._effective, fewest_moves)
            searches.append(
                (int(max(width * self._caution**2, count / thresholds.WINDOWS)), thresholds.VALLEY)
            )
        for width, bar in searches:
            depths, places = valleys(self._ordered, width, self._steps)
            if depths[row := int(depths.argmax())] > bar:
                lower = np.searchsorted(self._ordered[row], places[row]) / count
                return _Finding(
                    f"{self._name(row)} has several modes, with {lower:.0%} of the draws below a "
                    f"valley near {places[row] + self._binding.contrasts.values[row]:.3g}. If "
                    "labels switch, test a quantity that does not depend on them; if an angle "
                    "wraps, unwrap it; otherwise report each mode"
                )
        return None

    def edge(self, have_crossed: tuple[bool, ...]) -> _Finding | None:
        ordered, mean = self._ordered, self._moments.mean
        for row in np.flatnonzero(~np.array(have_crossed) & self._is_settled).tolist():
            distance = abs(mean[row]) / self._sd[row]
            expected = special.ndtr(-distance) if distance < self._critical else 0.0
            is_squeezed = self._is_skewed[row] and self._skewness[row] * mean[row] > 0
            is_squeezed &= distance < self._critical + thresholds.FAR_BEYOND
            if not (is_squeezed or self._are_many(expected) or self._is_cut_off(ordered[row])):
                continue
            null = self._binding.contrasts.values[row]
            values = ordered[row] + null
            # Zero bounds a scale, and one a share or a correlation. Any other null may lie inside.
            if null and not (abs(null) == 1 and np.abs(values).max() <= 1):
                gaps = np.log(values / null) if (values * null > 0).all() else ordered[row]
                if not self._is_cut_off(gaps):
                    return self._skewed(row)
            return _Finding(
                f"the draws of {self._name(row)} all lie on one side of its null value, which "
                "seems to be on the edge of the parameter space, where T has no chi-squared "
                "limit; report a one-sided interval instead, or test a value inside"
            )
        return None

    def skew(self) -> _Finding | None:
        alpha = self._binding.options.alpha
        may_flip = self._lead > thresholds.WELL_SHORT or self._beyond < thresholds.NEAR_TAIL * alpha
        # The draws cannot show a tail as small as a strict level. An exponential one could reach a
        # null that is -log(alpha) sd away.
        is_unseen = alpha * self._effective < 1 and self._lead < -math.log(alpha)
        if not (self._is_settled and may_flip) or (self.is_far and not is_unseen):
            return None
        # Only the skew along the line to the null moves the verdict.
        skewness = l_skewness(np.sort(self._along)[np.newaxis])[0]
        if (-skewness if self.is_far else abs(skewness)) < self._least_skewness(1.0):
            return None
        return self._skewed(
            int(np.abs(self._skewness * self._moments.gradient * self._sd).argmax())
        )

    def _are_many(self, share: float) -> bool:
        return bool(share * self._effective > thresholds.EDGE_DRAWS * self._caution**2)

    def _is_cut_off(self, gaps: Floats) -> bool:
        """Tell whether draws at these distances from the null crowd against it."""
        return self._are_many(float(np.mean(np.abs(gaps) < thresholds.EDGE_WIDTH * gaps.std())))

    def _skewed(self, row: int) -> _Finding:
        return _Finding(f"the posterior is skewed, most through {self._name(row)}", is_skew=True)

    @cached_property
    def _caution(self) -> float:
        """Raises the bars for many quantities, among which chance finds more."""
        return math.sqrt(1 + math.log(len(self._ordered)) / thresholds.MANY_QUANTITIES)

    @cached_property
    def _skewness(self) -> Floats:
        return l_skewness(self._ordered)

    @property
    def _is_skewed(self) -> list[bool]:
        least = self._least_skewness(self._caution)
        return [abs(skewness) > least for skewness in self._skewness.tolist()]

    def _least_skewness(self, caution: float) -> float:
        error = math.sqrt(L_SKEWNESS_VARIANCE / self._effective)
        return max(
            thresholds.SKEWED, thresholds.MILDLY_SKEWED + thresholds.SKEW_ERRORS * caution * error
        )

    def _name(self, row: int) -> str:
        return repr(self._binding.labels[row])


def _is_hole(squared_distances: Floats, df: int, wald: float) -> bool:
    """Tell whether the ball round the null, in which a normal has some mass, is nearly empty."""
    radius = special.chndtrix(thresholds.HOLE_MASS, df, wald)
    return bool(np.mean(squared_distances < radius) < thresholds.HOLE_SHARE * thresholds.HOLE_MASS)


def heavy_tails(run: Diagnosis, sample: Sample) -> Problem | None:
    """Find tails so heavy that the variance, which T needs, may not exist."""
    is_early = not min(run.analysis.ess, len(sample)) >= thresholds.ESS_FOR_VARIANCE
    if is_early or run.has("heavy-tails"):
        return None
    complaint = sample.once(_small_denominator) or _heavy_tail(run, sample)
    return None if complaint is None else Problem("heavy-tails", complaint, is_advice=True)


def _small_denominator(sample: Sample) -> str | None:
    """Find a ratio that has no moments, though its draws may not show that for a long time."""
    binding = sample.binding
    rows = sample.values[len(sample.contrasts) :]
    for (label, _), values in zip(binding.contrasts.denominators, rows, strict=False):
        ordered = np.sort(values * np.sign(np.median(values)))[np.newaxis]
        low, middle = quantiles(ordered, [0.025, 0.5])[0]
        if not 1.96 * middle < thresholds.NEAR_ZERO * (middle - low):
            continue
        if ordered[0, 0] < 0 or l_skewness(ordered)[0] < thresholds.SHUNS_ZERO:
            return (
                f"the hypothesis divides by {label!r}, which is only "
                f"{abs(values.mean()) / values.std():.1f} sd from zero, so the variance that T "
                "needs may not exist; multiply it out, as in 'a = 2*b' for 'a / b = 2'"
            )
    return None


def _heavy_tail(run: Diagnosis, sample: Sample) -> str | None:
    ordered = sample.ordered
    low, _, high = sample.quartiles.T
    widths = NORMAL_QUARTILES / np.maximum((high - low) * run.analysis.moments.inverse_sd, 1e-300)
    for row in np.flatnonzero((high > low) & (widths > thresholds.WIDE_TAILS)).tolist():
        if has_heavy_tails(ordered[row]):
            return (
                f"{run.analysis.binding.labels[row]!r} has tails so heavy, with an sd "
                f"{widths[row]:.2g} times what its quartiles suggest, that the variance that T "
                "needs may not exist; test a transformation, such as a log"
            )
    return None


def has_heavy_tails(ordered: Floats) -> bool:
    distances = np.sort(np.abs(ordered - quantiles(ordered[np.newaxis], [0.5])[0]))
    return all(hill(distances, share) > bar for share, bar in thresholds.TAIL_INDEXES.items())
