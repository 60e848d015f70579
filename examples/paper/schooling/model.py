"""The model, its prior and its likelihood.

Two latent outcomes have correlated normal errors. The first, cut at 0, a free cutoff and 1,
gives the last grade completed, numbered 0 to 3. The second, censored at 0 and 1, is the share
of time unemployed; its regressors end with a dummy for each grade.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

GRADES = 4
# A probit limit this many standard deviations out is as good as infinite.
_FAR = 40.0


class Parameters(NamedTuple):
    coefficients: np.ndarray  # of schooling, then of unemployment
    covariance: np.ndarray
    cutoff: float

    @classmethod
    def from_draw(cls, draw: np.ndarray) -> "Parameters":
        school, work, cross, cutoff = draw[-4:]
        return cls(draw[:-4], np.array([[school, cross], [cross, work]]), cutoff)

    def draw(self) -> np.ndarray:
        (school, cross), (_, work) = self.covariance
        return np.append(self.coefficients, [school, work, cross, self.cutoff])


class Survey(NamedTuple):
    school_design: np.ndarray
    work_design: np.ndarray
    grade: np.ndarray
    unemployment: np.ndarray

    def means(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        split = self.school_design.shape[1]
        return self.school_design @ coefficients[:split], self.work_design @ coefficients[split:]

    def without(self, school_columns: list[int]) -> "Survey":
        return self._replace(school_design=np.delete(self.school_design, school_columns, axis=1))


@dataclass(frozen=True)
class Prior:
    """Normal coefficients, an inverse Wishart covariance and a uniform cutoff.

    The defaults are the paper's.
    """

    slope_variance: float = 1000.0
    grade_variance: float = 1.0
    wishart_df: float = 6.0

    def variances(self, coefficients: int) -> np.ndarray:
        counts = [coefficients - GRADES, GRADES]
        return np.repeat([self.slope_variance, self.grade_variance], counts)

    @property
    def wishart_scale(self) -> np.ndarray:
        return self.wishart_df * np.eye(2)

    def log_density(self, parameters: Parameters) -> float:
        coefficients, covariance, cutoff = parameters
        if not 0 < cutoff < 1 or np.linalg.eigvalsh(covariance)[0] <= 0:
            return -math.inf
        normal = stats.norm.logpdf(coefficients, scale=np.sqrt(self.variances(len(coefficients))))
        return normal.sum() + stats.invwishart.logpdf(
            covariance, self.wishart_df, self.wishart_scale
        )


def grade_limits(grade: np.ndarray, cutoff: float) -> np.ndarray:
    """Return two rows: the lower and the upper limit of each latent outcome."""
    limits = np.array([-np.inf, 0, cutoff, 1, np.inf])
    return np.array([limits[grade], limits[grade + 1]])


def conditional(
    covariance: np.ndarray, equation: int, mean: np.ndarray, other_error: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return one latent outcome's mean and standard deviation, given the other's error."""
    slope = covariance[0, 1] / covariance[1 - equation, 1 - equation]
    variance = covariance[equation, equation] - slope * covariance[0, 1]
    return mean + slope * other_error, math.sqrt(variance)


def log_normal_mass(limits: np.ndarray) -> np.ndarray:
    """Return log P(low < Z < high), mirrored where need be into the tail that keeps its digits."""
    low, high = special.log_ndtr(np.where(limits[0] > 0, -limits[::-1], limits))
    return high + np.log(-np.expm1(low - high))


def bivariate_cdf(first: np.ndarray, second: np.ndarray, rho: float) -> np.ndarray:
    """Use Owen's T function, which unlike SciPy's multivariate normal works on arrays at once."""
    # The formula divides by each limit, and is continuous at zero.
    first, second = (
        np.where(each == 0, 1e-100, each.clip(-_FAR, _FAR)) for each in (first, second)
    )
    total = np.where(first * second < 0, -0.5, 0.0)
    for own, other in ((first, second), (second, first)):
        slope = (other / own - rho) / math.sqrt(1 - rho**2)
        total += special.ndtr(own) / 2 - special.owens_t(own, slope)
    return total


def log_likelihood(parameters: Parameters, survey: Survey) -> float:
    coefficients, covariance, cutoff = parameters
    school_mean, work_mean = survey.means(coefficients)
    school_sd, work_sd = np.sqrt(np.diag(covariance))
    limits = grade_limits(survey.grade, cutoff)
    work_error = survey.unemployment - work_mean

    seen = (survey.unemployment > 0) & (survey.unemployment < 1)
    mean, sd = conditional(covariance, 0, school_mean[seen], work_error[seen])
    total = log_normal_mass((limits[:, seen] - mean) / sd).sum()
    total += stats.norm.logpdf(work_error[seen], scale=work_sd).sum()

    # Censoring at 1 is censoring at 0 for the negated outcome.
    for bound, sign in ((0, 1), (1, -1)):
        rows = survey.unemployment == bound
        low, high = bivariate_cdf(
            (limits[:, rows] - school_mean[rows]) / school_sd,
            sign * work_error[rows] / work_sd,
            sign * covariance[0, 1] / (school_sd * work_sd),
        )
        if np.any(high <= low):
            return -math.inf  # an observation less likely than rounding error
        total += np.log(high - low).sum()
    return float(total)


def simulate(
    parameters: Parameters,
    school_design: np.ndarray,
    work_regressors: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Survey, np.ndarray]:
    """Return a survey, and the latent unemployment outcome behind it."""
    coefficients, covariance, cutoff = parameters
    split = school_design.shape[1]
    school_error, work_error = rng.multivariate_normal([0, 0], covariance, len(school_design)).T
    grade = np.digitize(school_design @ coefficients[:split] + school_error, [0, cutoff, 1])
    work_design = np.column_stack([work_regressors, np.eye(GRADES)[grade]])
    work = work_design @ coefficients[split:] + work_error
    return Survey(school_design, work_design, grade, work.clip(0, 1)), work
