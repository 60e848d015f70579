"""The paper's two rivals to T, apart from any one model.

They are the score statistic of Li, Liu and Yu, and the Bayes factor by Chib's identity,
log p(y) = log p(y | θ) + log p(θ) - log p(θ | y) at any one point θ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from emcee.autocorr import integrated_time
from scipy import stats

SCORE_BATCHES = 20


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo estimate. Sums and differences take the errors to be independent."""

    value: float
    nse: float = 0.0

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value + other.value, math.hypot(self.nse, other.nse))

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + Estimate(-other.value, other.nse)

    def __str__(self) -> str:
        decimals = max(0, 1 - math.floor(math.log10(self.nse))) if 0 < self.nse < math.inf else 2
        return f"{self.value:.{decimals}f} ± {self.nse:.{decimals}f}"


def chain_mean(series: np.ndarray) -> Estimate:
    """Average a chain. emcee logs a warning if it is too short for the NSE to be trusted."""
    if np.ptp(series) == 0:
        return Estimate(float(series[0]))
    steps_per_draw = max(1.0, integrated_time(series, quiet=True)[0])
    return Estimate(float(series.mean()), math.sqrt(series.var() * steps_per_draw / len(series)))


def log_mean_exp(logs: np.ndarray, *, independent: bool = False) -> Estimate:
    if not np.isfinite(logs.max()):
        raise FloatingPointError(f"cannot average weights whose largest log is {logs.max()}")
    weights = np.exp(logs - logs.max())
    mean = Estimate(weights.mean(), stats.sem(weights)) if independent else chain_mean(weights)
    return Estimate(math.log(mean.value) + logs.max(), mean.nse / mean.value)


def score_statistic(
    score_at: Callable[[np.ndarray], np.ndarray], null_draws: np.ndarray, tested: np.ndarray
) -> Estimate:
    """Return s'Hs, the Li-Liu-Yu statistic, which is chi-squared under the null.

    s is the tested parameters' score at the mean of `null_draws`, and `score_at` may be a
    noisy estimate of it. H is the covariance of `tested`, their draws under the alternative.
    """
    # The paper takes the null's mean as known, yet its error can be the largest of all.
    # Scores at the means of long batches have the same average, and their spread shows it.
    batches = np.array_split(null_draws, SCORE_BATCHES)
    scores = np.array([score_at(batch.mean(axis=0)) for batch in batches])
    score, score_error = scores.mean(axis=0), np.atleast_2d(np.cov(scores.T)) / len(scores)
    deviations = tested - tested.mean(axis=0)
    covariance = deviations.T @ deviations / len(tested)
    # Noise in s inflates both the quadratic form and its first-order variance: take it out.
    noise = covariance @ score_error
    second_order = np.trace(noise @ noise)
    first_order = max(score @ noise @ covariance @ score - second_order, 0.0)
    inflation = Estimate(np.trace(noise), math.sqrt(4 * first_order + 2 * second_order))
    estimate = chain_mean((deviations @ score) ** 2) - inflation
    return Estimate(max(estimate.value, 0.0), estimate.nse)


def log_ordinate(log_proposal: float, arrivals: np.ndarray, departures: np.ndarray) -> Estimate:
    """Return log p(θ | y) at one point, by the method of Chib and Jeliazkov.

    An independence Metropolis step flows into the point as fast as out of it. `arrivals` are
    its log acceptance ratios for moves from posterior draws to the point, `departures` those
    from the point to proposals, and `log_proposal` is the proposal's log density there.
    """
    inflow = log_mean_exp(np.minimum(arrivals, 0))
    outflow = log_mean_exp(np.minimum(departures, 0))
    return Estimate(log_proposal) + inflow - outflow


def log_marginal_likelihood(
    log_joint: Callable[[np.ndarray], float], draws: np.ndarray, rng: np.random.Generator
) -> Estimate:
    """Apply Chib's identity where log p(y, θ) can be computed, given posterior draws."""
    # A proposal fits the draws it was fitted to too well, which would bias the ordinate.
    pilot, draws = np.array_split(draws, 2)
    point = pilot.mean(axis=0)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(pilot.T)))
    proposal = stats.multivariate_normal(point, stats.Covariance.from_cholesky(root))
    proposals = proposal.rvs(len(draws), random_state=rng).reshape(draws.shape)
    height, peak = log_joint(point), float(proposal.logpdf(point))

    def log_ratios(others: np.ndarray) -> np.ndarray:
        heights = np.array([log_joint(other) for other in others])
        return (heights - proposal.logpdf(others)) - (height - peak)

    return Estimate(height) - log_ordinate(peak, -log_ratios(draws), log_ratios(proposals))
