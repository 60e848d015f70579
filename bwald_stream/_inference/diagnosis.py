"""Decide which problems a run has, other than a transient or disagreeing lanes."""

import numpy as np

from .._jit import Floats
from . import problems
from .problems import Problem
from .series import describe
from .statistic import Fit
from .window import Window

FEWEST_STEPS = 50

_FEWEST_EFFECTIVE = 200
_FEWEST_EFFECTIVE_IN_LANE = 25


def required_ess(df: int) -> float:
    """Return the effective draws that every mean and variance must have.

    T is biased upward by about (df + 1) / sqrt(2 ESS) of its own standard error, so the
    floor grows as the square of df.
    """
    return max(_FEWEST_EFFECTIVE, 3 * (df + 1) ** 2)


def degeneracy(fit: Fit, window: Window, labels: tuple[str, ...]) -> list[Problem]:
    """Explain a covariance that cannot be inverted."""
    df = len(labels)
    if fit.n_draws <= max(FEWEST_STEPS, 2 * df):
        return [problems.too_few_draws(int(fit.n_draws))]
    found = []
    largest = np.abs(window.cells[:, 1 : 1 + df]).max(axis=0)
    varies = np.ptp(window.cells[:, 1 : 1 + df], axis=0) > 0
    is_tiny = varies & (largest < 1e-120)
    constants = np.flatnonzero((fit.inverse_sd == 0) & ~is_tiny)
    if constants.size:
        found.append(problems.constant([labels[i] for i in constants]))
    found += [
        problems.underflow(labels[i]) for i in np.flatnonzero((fit.inverse_sd == 0) & is_tiny)
    ]
    if fit.relation.any():
        involved = np.flatnonzero(np.abs(fit.relation) > 1e-6 * np.abs(fit.relation).max())
        found.append(problems.singular([labels[i] for i in involved]))
    return found


def shortage(
    ess: list[float], window: Window, labels: tuple[str, ...]
) -> tuple[float, Problem | None]:
    """Return the factor by which the run must grow before its NSE can be trusted.

    ``ess`` holds the effective draws of the means, then those of the variances.
    """
    df = len(labels)
    lanes = sum(chain.walkers for chain in window.chains)
    steps = max(chain.steps for chain in window.chains)
    least, least_mean = min(ess), min(ess[: df + 1])
    overall = required_ess(df) / least
    # Many short lanes add up to a large ESS before any has crossed the posterior.
    span = _FEWEST_EFFECTIVE_IN_LANE * lanes / least_mean
    growth = max(overall, span, FEWEST_STEPS / steps)
    if growth <= 1:
        return growth, None
    if growth == overall:
        quantity = describe(ess.index(least), labels)
        return growth, problems.too_few_effective(quantity, least, required_ess(df), "")
    if growth == span:
        kind = "walkers" if lanes > len(window.chains) else "chains"
        quantity = describe(ess.index(least_mean), labels)
        needed = _FEWEST_EFFECTIVE_IN_LANE * lanes
        return growth, problems.too_few_effective(
            quantity, least_mean, needed, f" for {lanes} {kind}"
        )
    return growth, Problem("too-few-draws", f"{steps} steps are too few to judge; run longer")


def cause_of_shortage(
    ess: list[float], series: Floats, window: Window, labels: tuple[str, ...]
) -> Problem | None:
    """Look for a reason why running longer may not bring more effective draws."""
    df = len(labels)
    steps = min(chain.steps for chain in window.chains)
    slowest = min(range(df), key=ess.__getitem__)
    if steps >= 1_000 and ess[slowest] < 10 * len(window.chains):
        return problems.wandering(describe(slowest, labels), steps)
    row = min(range(df + 1, 2 * df + 1), key=ess.__getitem__)
    if ess[row] < _FEWEST_EFFECTIVE < ess[row - df - 1] and steps >= 500:
        share = float((series[row] + window.counts).max() / window.counts.sum())
        if share > 0.1:
            return problems.heavy_tails(describe(row, labels), share)
    return None
