"""A Gibbs sampler with data augmentation: given both latent outcomes, the model is linear."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from .model import Parameters, Prior, Survey, conditional, grade_limits, log_normal_mass

PAPER_PRIOR = Prior()


class State(NamedTuple):
    parameters: Parameters
    work: np.ndarray  # the latent outcome behind unemployment


def truncated_normal(
    mean: np.ndarray, sd: float, limits: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Invert the distribution function. scipy.stats.truncnorm is too slow for every sweep."""
    standard = (limits - mean) / sd
    # Only the lower tail keeps its digits, so intervals in the upper one are mirrored.
    sign = np.where(standard[0] > 0, -1.0, 1.0)
    start, end = special.ndtr(sign * standard)
    return mean + sign * sd * special.ndtri(start + (end - start) * rng.random(len(mean)))


class Sampler:
    def __init__(
        self, survey: Survey, rng: np.random.Generator, prior: Prior = PAPER_PRIOR
    ) -> None:
        self.survey, self.rng, self.prior = survey, rng, prior
        self._design = np.hstack([survey.school_design, survey.work_design])
        self._gram = self._design.T @ self._design
        self._equation = np.repeat(
            [0, 1], [survey.school_design.shape[1], survey.work_design.shape[1]]
        )
        self._prior_precision = np.diag(1 / prior.variances(len(self._gram)))
        self._by_cutoff = np.isin(survey.grade, (1, 2))
        self._censored = np.isin(survey.unemployment, (0, 1))
        at_zero = survey.unemployment[self._censored] == 0
        self._work_limits = np.where(at_zero, [[-np.inf], [0]], [[1], [np.inf]])

    def start(self) -> State:
        return State(
            Parameters(np.zeros(len(self._gram)), np.eye(2), 0.5), self.survey.unemployment
        )

    def sweep(self, state: State) -> State:
        (coefficients, covariance, cutoff), work = state
        school_mean, work_mean = self.survey.means(coefficients)

        mean, sd = conditional(covariance, 0, school_mean, work - work_mean)
        cutoff = self._draw_cutoff(cutoff, mean, sd)
        school = truncated_normal(mean, sd, grade_limits(self.survey.grade, cutoff), self.rng)

        mean, sd = conditional(covariance, 1, work_mean, school - school_mean)
        work = work.copy()
        work[self._censored] = truncated_normal(
            mean[self._censored], sd, self._work_limits, self.rng
        )

        outcomes = np.array([school, work])
        coefficients = self._draw_coefficients(outcomes, covariance)
        covariance = self._draw_covariance(outcomes - self.survey.means(coefficients))
        return State(Parameters(coefficients, covariance, cutoff), work)

    def draws(self, count: int, burn_in: int) -> np.ndarray:
        state, kept = self.start(), []
        for _ in range(burn_in + count):
            state = self.sweep(state)
            kept.append(state.parameters.draw())
        return np.array(kept[burn_in:])

    def _draw_cutoff(self, cutoff: float, mean: np.ndarray, sd: float) -> float:
        """Take a Metropolis step with the latent grades integrated out, or they would pin it."""
        grade, mean = self.survey.grade[self._by_cutoff], mean[self._by_cutoff]
        candidate = cutoff + self.rng.standard_normal() / np.sqrt(len(grade) + 1)
        if not 0 < candidate < 1:
            return cutoff
        old, new = (
            log_normal_mass((grade_limits(grade, each) - mean) / sd).sum()
            for each in (cutoff, candidate)
        )
        return candidate if new - old > -self.rng.standard_exponential() else cutoff

    def _draw_coefficients(self, outcomes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        weights = np.linalg.inv(covariance)[self._equation]
        root = np.linalg.cholesky(self._gram * weights[:, self._equation] + self._prior_precision)
        pull = np.sum(weights.T * (outcomes @ self._design), axis=0)
        return linalg.cho_solve((root, True), pull + root @ self.rng.standard_normal(len(pull)))

    def _draw_covariance(self, errors: np.ndarray) -> np.ndarray:
        df = self.prior.wishart_df + errors.shape[1]
        scale = self.prior.wishart_scale + errors @ errors.T
        return stats.invwishart.rvs(df, scale, random_state=self.rng)
