"""Models of real data, as targets whose true moments come from algebra, a grid or brute force.

The data ship with statsmodels, but for two sets in the folder that BWALD_PUBLIC_DATA names.
"""

import json
import math
import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special, stats

from real_samplers import EFFECTS, ERRORS, _above, schools_log_tau, stretch, weighted_moments
from targets import Target, logit, survey

PUBLIC = os.environ.get("BWALD_PUBLIC_DATA")


def by_brute_force(
    log_density: Callable, guess: np.ndarray, tested: Callable, labels: tuple[str, ...]
) -> Target:
    """Weigh three million points from a t(4) around a first run, which leaves W good to 0.01."""
    rng = np.random.default_rng(0)
    mode = optimize.minimize(lambda x: -log_density(x), guess, method="Nelder-Mead").x
    walkers = mode * (1 + 1e-4 * rng.normal(size=(32, len(mode))))
    draws = stretch(rng, log_density, walkers, 6_000)[0][3_000:].reshape(-1, len(mode))
    centre, cov = draws.mean(axis=0), np.cov(draws.T)
    root = np.linalg.cholesky(cov)
    wide = stats.multivariate_t(np.zeros(len(mode)), 1.2, df=4, seed=rng)
    points = centre + (y := wide.rvs(3_000_000)) @ root.T
    log_weights = each_row(log_density, points) - wide.logpdf(y)
    matter = log_weights > log_weights.max() - 30
    moments = weighted_moments(tested(points[matter]), log_weights[matter])
    return Target(log_density, None, centre, *moments, root, labels=labels)


@numba.njit
def each_row(log_density, points):
    return np.array([log_density(point.copy()) for point in points])


def regression(X: np.ndarray, y: np.ndarray, walkers: int = 32) -> Target:
    """Put flat priors on the coefficients, and on sigma, which comes last."""
    (rows, size), gram = X.shape, X.T @ X
    estimate, (squares,) = np.linalg.lstsq(X, y)[:2]

    @numba.njit(fastmath={"reassoc"})
    def log_density(x):
        if x[-1] <= 0:
            return -np.inf
        total = squares
        for i in range(size):
            for j in range(size):
                total += (x[i] - estimate[i]) * gram[i, j] * (x[j] - estimate[j])
        return -rows * np.log(x[-1]) - total / (2 * x[-1] ** 2)

    variance = squares / (rows - size - 3)
    cov, scale = variance * np.linalg.inv(gram), np.eye(size + 1) * (variance / 2 / rows) ** 0.5
    scale[:size, :size] = np.linalg.cholesky(cov)
    start = np.append(estimate, variance**0.5)
    return Target(log_density, None, start, estimate[:2], cov[:2, :2], scale, walkers)


def mesquite_data() -> tuple[np.ndarray, np.ndarray]:
    with zipfile.ZipFile(Path(PUBLIC, "posteriordb/data/mesquite.json.zip")) as archive:
        data = json.loads(archive.read("mesquite.json"))
    sizes = "canopy_height", "total_height", "diam1", "diam2", "density"
    columns = [*(np.log(data[name]) for name in sizes), data["group"], np.ones(data["N"])]
    return np.column_stack(columns), np.log(data["weight"])


def mesquite() -> Target:
    return regression(*mesquite_data())


def test_scores() -> Target:
    data = sm.datasets.star98.load_pandas()
    X = stats.zscore(data.exog.values[:, :18])
    return regression(
        sm.add_constant(X, prepend=False), np.log(np.divide(*data.endog.values.T)), 44
    )


def sunspots() -> Target:
    """Fit five lags to the roots of the yearly counts, and test the long-run mean."""
    y = np.sqrt(sm.datasets.sunspots.load_pandas().endog.values)
    lags = np.lib.stride_tricks.sliding_window_view(y[:-1], 5)
    fitted = regression(sm.add_constant(lags), y[5:])
    return by_brute_force(
        fitted.log_density,
        fitted.start,
        lambda x: x[:, :1] / (1 - x[:, 1:6].sum(axis=1, keepdims=True)),
        ("x[0] / (1 - x[1] - x[2] - x[3] - x[4] - x[5])",),
    )


def eight_schools() -> Target:
    """Sample mu, tau itself and the standardised effects, with posteriordb's priors."""

    @numba.njit
    def log_density(x):
        if x[1] <= 0:
            return -np.inf
        total = (x[0] / 5) ** 2
        for j in range(8):
            total += x[2 + j] ** 2 + ((EFFECTS[j] - x[0] - x[1] * x[2 + j]) / ERRORS[j]) ** 2
        return -total / 2 - np.log1p((x[1] / 5) ** 2)

    mean, cov = schools_log_tau(lambda tau: -np.log1p((tau / 5) ** 2), 5.0)
    start, scale = np.append([4.0, 4.0], np.zeros(8)), np.diag(np.append([3.0, 3.0], np.ones(8)))
    return Target(log_density, None, start, mean[:1], cov[:1, :1], scale, labels=("x[0]",))


def firms() -> Target:
    """Regress Grunfeld's log investment on two slopes and 11 random intercepts, centred.

    The last three parameters are the intercepts' mean, log sigma and log tau. The prior is flat in
    the slopes, that mean, log sigma and tau.
    """
    data = sm.datasets.grunfeld.load_pandas().data
    slopes, y = np.log(data[["value", "capital"]].values), np.log(data["invest"].values)
    X = np.column_stack([slopes - slopes.mean(axis=0), pd.get_dummies(data["firm"]), 0 * y])
    gram, moments, squares = X.T @ X, X.T @ y, y @ y
    gaps = np.column_stack([np.zeros((11, 2)), np.eye(11), -np.ones(11)])
    spread = gaps.T @ gaps

    @numba.njit(fastmath={"reassoc"})
    def log_density(x):
        within, between = squares, 0.0
        for i in range(14):
            within -= 2 * x[i] * moments[i]
            for j in range(14):
                within += x[i] * gram[i, j] * x[j]
                between += x[i] * spread[i, j] * x[j]
        fit = within * np.exp(-2 * x[14]) + between * np.exp(-2 * x[15])
        return -220 * x[14] - 10 * x[15] - fit / 2

    # Given the two scales, the rest is normal.
    axes = np.linspace(-1.8, -0.8, 80), np.linspace(-2.5, 2.5, 120)
    scales = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    precisions = np.exp(-2 * scales)
    covs = np.linalg.inv(np.tensordot(precisions, [gram, spread], 1))
    modes = np.column_stack([covs @ moments * precisions[:, :1], scales])
    log_weights = each_row(log_density, modes) + np.linalg.slogdet(covs)[1] / 2
    mean, cov = weighted_moments(modes, log_weights)
    cov[:14, :14] += np.tensordot(special.softmax(log_weights), covs, 1)
    return Target(log_density, None, mean, mean[:2], cov[:2, :2], np.linalg.cholesky(cov), 36)


def garch() -> Target:
    """Fit GARCH(1, 1) to the pound against the dollar, and test the effect of a shock."""
    returns = pd.read_csv(Path(PUBLIC, "pound_dollar.csv")).iloc[:, -1].to_numpy(float)
    first = returns.var()

    @numba.njit(fastmath={"reassoc", "contract"})
    def log_density(x):
        shock, memory, level, mean = x[0], x[1], x[2], x[3]
        if min(shock, memory, level) <= 0 or shock + memory >= 1:
            return -np.inf
        variance, total, product = first, 0.0, 1.0
        for day in range(len(returns)):
            square = (returns[day] - mean) ** 2
            total, product = total + square / variance, product * variance
            if day % 32 == 31:  # a log costs more than many products
                total, product = total + np.log(product), 1.0
            variance = level + shock * square + memory * variance
        return -(total + np.log(product)) / 2

    guess = np.array([0.1, 0.85, 0.02, -0.03])
    return by_brute_force(log_density, guess, lambda x: x[:, :1], ("x[0]",))


def executions() -> Target:
    """Fit a Poisson regression to 17 states."""
    data = sm.datasets.cpunish.load_pandas()
    X, y = sm.add_constant(stats.zscore(data.exog.values), prepend=False), data.endog.values
    X, guess = np.ascontiguousarray(X), sm.Poisson(y, X).fit(disp=False).params

    @numba.njit
    def log_density(x):
        index = X @ x
        return index @ y - np.exp(index).sum()

    return by_brute_force(log_density, guess, lambda x: x[:, :2], ("x[0]", "x[1]"))


def stack_loss() -> Target:
    """Fit a regression with t(4) errors to 21 days. The last parameter is log sigma."""
    data = sm.datasets.stackloss.load_pandas()
    X, y = np.ascontiguousarray(sm.add_constant(data.exog.values, prepend=False)), data.endog.values

    @numba.njit
    def log_density(x):
        product, scale = 1.0, np.exp(-2 * x[4]) / 4
        for i in range(21):
            gap = y[i] - X[i, 0] * x[0] - X[i, 1] * x[1] - X[i, 2] * x[2] - x[3]
            product *= 1 + gap * gap * scale
        return -21 * x[4] - 2.5 * np.log(product)

    guess = np.append(np.linalg.lstsq(X, y)[0], 0.7)
    return by_brute_force(log_density, guess, lambda x: x[:, :2], ("x[0]", "x[1]"))


def grades() -> Target:
    """Fit a logit to 32 students, and test the odds ratio for a point in an earlier exam."""
    data = sm.datasets.spector.load_pandas()
    X, y = (
        sm.add_constant(data.exog[["TUCE", "GPA", "PSI"]].values, prepend=False),
        data.endog.values,
    )
    signed = np.ascontiguousarray(X * (1 - 2 * y)[:, np.newaxis])
    log_density = numba.njit(lambda x: -np.log((1 + np.exp(signed @ x)).prod()))
    guess = sm.Logit(y, X).fit(disp=False).params
    return by_brute_force(log_density, guess, lambda x: np.exp(x[:, :1]), ("exp(x[0])",))


def votes_by_gibbs() -> Target:
    """Fit a probit to a quarter of the quickstart's data, by Albert and Chib's sampler."""
    X, y = survey(4)
    signed = np.ascontiguousarray(X * (2 * y - 1)[:, np.newaxis])
    gram = np.linalg.inv(X.T @ X)
    root, projection = np.linalg.cholesky(gram), gram @ signed.T

    @numba.njit
    def log_density(x):
        total, index = 0.0, signed @ x
        for first in range(0, len(index), 8):
            product = 1.0
            for each in index[first : first + 8]:
                product *= math.erfc(-each / 2**0.5) / 2
            total += np.log(product)
        return total

    @numba.njit
    def sweep(rng, x):
        latent = signed @ x
        for i in range(len(latent)):
            latent[i] += _above(rng, -latent[i])
        return projection @ latent + root @ rng.standard_normal(len(x))

    guess = sm.Probit(y, X).fit(disp=False).params
    target = by_brute_force(log_density, guess, lambda x: x[:, :2], ("x[0]", "x[1]"))
    return target._replace(sweep=sweep, walkers=1)


POSTERIORS: dict[str, Callable[[], Target]] = {
    "votes: the quickstart's logit": lambda: logit(1),
    "votes: a probit, by Gibbs": votes_by_gibbs,
    "grades: a logit's odds ratio": grades,
    "executions: Poisson": executions,
    "stack loss: t errors": stack_loss,
    "sunspots: an AR(5)'s long-run mean": sunspots,
    "test scores: a regression": test_scores,
    "eight schools": eight_schools,
    "firms: random intercepts": firms,
}
if PUBLIC:
    POSTERIORS |= {"mesquite: a regression": mesquite, "the pound: GARCH": garch}
