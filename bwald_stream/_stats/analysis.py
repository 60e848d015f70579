"""An analysis: T and its errors as a value. It is built plain, and then robust or corrected."""

from __future__ import annotations

import math
from typing import NamedTuple

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.newey_west import NeweyWest
from bwald_stream._specification.binding import Binding
from bwald_stream._support.jit import Floats

from .control_draws import NoGainError
from .control_variates import Reference, correct
from .nse import Error, Rows, adaptive_error, ess
from .sandwich import Sandwich, robust_error, sandwich
from .wald import Fit
from .weighted import WeightedDraws


class Analysis(NamedTuple):
    """The numbers behind a result and a stop. Those that cannot be known are NaN.

    Attributes
    ----------
    window, moments : Window and Fit
        The draws that were analysed, and their plain moments. The first has views of the tables,
        so it lasts until they change.
    n_draws, mean, cov, wald
        What the result reports.
    ess, variance_ess : float
        The chain's least effective sample size for a contrast's mean, and for a variance.
    control_variates : str
        What they gained, or why nothing, if they were tried.
    weighted : WeightedDraws or None
        Finished draws with their weights. Then ``moments`` are theirs, and not the window's.
    """

    binding: Binding
    window: Window
    moments: Fit
    n_draws: int
    mean: Floats
    cov: Floats
    wald: float = math.nan
    error: Error = Error()
    ess: float = math.nan
    variance_ess: float = math.nan
    sandwich: Sandwich | None = None
    control_variates: str = ""
    weighted: WeightedDraws | None = None

    @property
    def df(self) -> int:
        return len(self.mean)

    @property
    def sign(self) -> int:
        """-1 if the mean lies on the side that a one-sided test ignores, and else 1."""
        return -1 if self.binding.options.side * self.mean[0] < 0 else 1

    @property
    def rejects(self) -> bool:
        return self.sign * self.wald > self.binding.critical_wald


def plain(binding: Binding, window: Window, moments: Fit, variances: Rows | None) -> Analysis:
    """Start from the Monte Carlo variance of each row's mean, which is None if H has no inverse."""
    drawn = binding, window, moments, int(moments.n_draws), moments.mean, moments.cov
    if variances is None:
        return Analysis(*drawn)
    error = adaptive_error(moments.wald, variances, int(moments.n_draws))
    of_means, of_variances = ess(variances, int(moments.n_draws))
    return Analysis(*drawn, moments.wald, error, min(of_means[:-1]), min(of_variances))


def with_fixed_lags(analysis: Analysis) -> Analysis:
    """Take the NSE from the Newey-West sums: of the whole influence, or as published, of s²."""
    moments, linear = analysis.moments, analysis.binding.options.nse == "newey-west"
    total = sum(
        chain[NeweyWest].sums.bartlett_sum(
            moments.mean, moments.gradient, moments.wald, linear=linear
        )
        for chain in analysis.window.chains
    )
    return analysis._replace(error=analysis.error._replace(nse=math.sqrt(total) / moments.n_draws))


def with_sandwich(analysis: Analysis) -> Analysis:
    """Add the sandwich covariance, and leave T as it is."""
    found = sandwich(analysis.window, analysis.moments, analysis.binding.critical_wald)
    return analysis._replace(sandwich=found)


def robust(analysis: Analysis) -> Analysis:
    """Put the sandwich in the place of H."""
    analysis = with_sandwich(analysis)
    found, of_means = analysis.sandwich, analysis.error.of_means
    if found is None or math.isnan(found.wald) or of_means is None:
        return without_statistic(analysis)
    error = robust_error(found, analysis.moments, of_means, (analysis.ess, analysis.variance_ess))
    return analysis._replace(wald=found.wald, error=error)


def corrected(analysis: Analysis, variances: Rows, reference: Reference | None) -> Analysis:
    """Correct d and H by control variates, or say why not. The ESS stays the chain's own."""
    window, binding = analysis.window, analysis.binding
    try:
        moments, left, source, proviso = correct(
            window, analysis.moments, variances, analysis.ess, binding, reference
        )
    except NoGainError as reason:
        return analysis._replace(control_variates=f"not used: {reason}")
    error = adaptive_error(moments.wald, left, analysis.n_draws)
    gain = float(f"{(analysis.error.nse / error.nse) ** 2:.2g}")
    outcome = f"{source} cut the variance of T {gain:,g}-fold{proviso}"
    return with_moments(analysis, moments)._replace(error=error, control_variates=outcome)


def with_moments(analysis: Analysis, moments: Fit) -> Analysis:
    """Report other moments, and the W that follows from them."""
    return analysis._replace(
        n_draws=int(moments.n_draws), mean=moments.mean, cov=moments.cov, wald=moments.wald
    )


def without_statistic(analysis: Analysis) -> Analysis:
    return analysis._replace(wald=math.nan, error=analysis.error._replace(nse=math.nan))
