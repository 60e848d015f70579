"""``not-normal`` and ``heavy-tails``: a posterior on which T has no chi-squared limit."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from bwald_stream._stats.quantiles import (
    L_SKEWNESS_VARIANCE,
    NORMAL_QUARTILES,
    hill,
    l_skewness,
    quantiles,
    valleys,
)
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .problems import Diagnosis, Problem
from .sample import Sample, effective_draws


def not_normal(run: Diagnosis, sample: Sample) -> Problem | None:
    """Find a posterior so far from normal that T's chi-squared limit may give the wrong verdict."""
    analysis = run.analysis
    if len(sample) < thresholds.FEWEST_SAMPLED or math.isnan(analysis.wald):
        return None
    # Rounded, so that a finding lasts from one read to the next.
    root, effective = (
        round(math.sqrt(analysis.wald), 1),
        float(f"{effective_draws(run.analysis, sample):.2g}"),
    )
    is_settled = effective >= thresholds.ESS_FOR_VARIANCE and run.is_sound
    finding = sample.once(_find, root, effective, is_settled, run.has("heavy-tails"))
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

    def few_values(self) -> str | None:
        is_coarse = self._counts <= thresholds.FEW_VALUES
        if not is_coarse.any():
            return None
        steps = np.where(is_coarse & (self._counts > 1), self._steps, 0.0)
        distances = np.abs(self._moments.mean) / np.maximum(self._sd, steps)
        if distances.max() > self._critical + thresholds.FAR_BEYOND:
            return None
        for row in np.flatnonzero(steps).tolist():
            if self._sample.arrivals[row].sum() >= thresholds.RETURNS * self._counts[row]:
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
            if returns >= thresholds.RETURNS and share > self._steps[row] / self._sd[row]:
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
                return (
                    f"{self._name(row)} has several modes, with {lower:.0%} of the draws below a "
                    f"valley near {places[row] + self._binding.contrasts.values[row]:.3g}. If "
                    "labels switch, test a quantity that does not depend on them; if an angle "
                    "wraps, unwrap it; otherwise report each mode"
                )
        return None

    def edge(self) -> str | None:
        ordered, mean = self._ordered, self._moments.mean
        is_one_sided = (ordered[:, 0] >= 0) | (ordered[:, -1] <= 0)
        for row in np.flatnonzero(is_one_sided & self._is_settled).tolist():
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
            return (
                f"the draws of {self._name(row)} all lie on one side of its null value, which "
                "seems to be on the edge of the parameter space, where T has no chi-squared "
                "limit; report a one-sided interval instead, or test a value inside"
            )
        return None

    def skew(self) -> str | None:
        may_flip = (
            self._lead > thresholds.WELL_SHORT
            or self._beyond < thresholds.NEAR_TAIL * self._binding.options.alpha
        )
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
        return bool(share * self._effective > thresholds.EDGE_DRAWS * self._caution**2)

    def _is_cut_off(self, gaps: Floats) -> bool:
        """Tell whether draws at these distances from the null crowd against it."""
        return self._are_many(float(np.mean(np.abs(gaps) < thresholds.EDGE_WIDTH * gaps.std())))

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
