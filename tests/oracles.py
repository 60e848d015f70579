"""Offline formulas on stored draws. Nothing here may import the package."""

import numpy as np
from scipy import stats


def statistic(contrasts):
    """Return T for contrasts of shape (draws,) or (draws, m)."""
    x = as_columns(contrasts)
    mean = x.mean(axis=0)
    return x.shape[1] + mean @ np.linalg.solve(covariance(x), mean)


def covariance(contrasts):
    return np.atleast_2d(np.cov(as_columns(contrasts), rowvar=False, bias=True))


def paper_nse(contrasts, lags=10, walkers=1):
    """Transcribe the corollaries of Li, Liu, Yu and Zeng (arXiv:1801.00973)."""
    x = as_columns(contrasts)
    m = x.shape[1]
    d = x.mean(axis=0)
    h = np.array([vech(np.outer(row, row)) for row in x - d])
    h = h.reshape(-1, walkers, h.shape[1]).mean(axis=1)
    h -= h.mean(axis=0)
    steps = len(h)
    long_run = h.T @ h / steps
    for k in range(1, min(lags, steps - 1) + 1):
        omega = h[k:].T @ h[:-k] / steps
        long_run += (1 - k / (lags + 1)) * (omega + omega.T)
    inverse = np.linalg.inv(covariance(x))
    gradient = -vec(np.outer(d, d)) @ np.kron(inverse, inverse) @ duplication(m)
    return np.sqrt(gradient @ long_run @ gradient / steps)


def scores(contrasts):
    """Return each draw's s = d' H^-1 (x - d), and W."""
    x = as_columns(contrasts)
    mean = x.mean(axis=0)
    gradient = np.linalg.solve(covariance(x), mean)
    return (x - mean) @ gradient, mean @ gradient


def influence(contrasts):
    s, wald = scores(contrasts)
    return 2 * s - s**2 + wald


def gaussian_ar1_nse(wald, phi, draws):
    """Return the exact large-sample error of T on a Gaussian AR(1) chain."""
    of_mean, of_variance = (1 + phi) / (1 - phi), (1 + phi**2) / (1 - phi**2)
    return np.sqrt((4 * wald * of_mean + 2 * wald**2 * of_variance) / draws)


def as_columns(contrasts):
    x = np.asarray(contrasts, dtype=np.float64)
    return x.reshape(len(x), -1)


def vec(matrix):
    return matrix.ravel(order="F")


def vech(matrix):
    return np.concatenate([matrix[column:, column] for column in range(len(matrix))])


def duplication(m):
    """Return D, with D vech(A) = vec(A) for symmetric A."""
    columns = []
    for column in range(m):
        for row in range(column, m):
            unit = np.zeros((m, m))
            unit[row, column] = unit[column, row] = 1
            columns.append(vec(unit))
    return np.array(columns).T


def rank_rhat(chains):
    """Return Vehtari et al.'s R-hat of an array of shape (chains, draws), of even length."""
    length = chains.shape[1] // 2
    ranks = [stats.rankdata(own) for own in (chains, abs(chains - np.median(chains)))]
    halves = stats.norm.ppf((np.array(ranks) - 3 / 8) / (chains.size + 1 / 4)).reshape(
        2, -1, length
    )
    within = halves.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt((1 - 1 / length + halves.mean(axis=2).var(axis=1, ddof=1) / within).max())
