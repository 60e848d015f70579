"""The quickstart's test again, with a hand-written Gibbs sampler.

The logit is a scale mixture of normals (Polson, Scott and Windle, 2013): given a
Pólya-Gamma weight for each voter, the coefficients are normal.
"""

import numpy as np
import statsmodels.api as sm

import bwald_stream as bw

survey = sm.datasets.anes96.load_pandas().data
design = sm.add_constant(survey[["selfLR", "age", "educ", "income", "TVnews"]])
X, y = design.to_numpy(), survey["vote"].to_numpy()
rng = np.random.default_rng(1996)

SERIES = (2 * np.pi * (np.arange(20) + 0.5)) ** 2


def polya_gamma(tilt):
    """Draw PG(1, tilt) from its series of exponentials, with the far terms at their mean."""
    weights = 2 / (SERIES + tilt[:, np.newaxis] ** 2)
    size = np.maximum(np.abs(tilt), 1e-6)
    far_terms = np.tanh(size / 2) / (2 * size) - weights.sum(axis=1)
    return (weights * rng.standard_exponential(weights.shape)).sum(axis=1) + far_terms


def sweep(coefficients):
    precision = (X.T * polya_gamma(X @ coefficients)) @ X
    noise = np.linalg.cholesky(precision) @ rng.standard_normal(len(coefficients))
    return np.linalg.solve(precision, X.T @ (y - 0.5) + noise)


null = "age = 0, educ = 0"
stream = bw.WaldStream(null, names=design.columns, stop=bw.Tolerance(0.25), burn_in="auto")
result, _ = bw.run_gibbs(sweep, np.zeros(X.shape[1]), stream, max_draws=10**6, progress=True)
print(result)

classical = sm.Logit(survey["vote"], design).fit(disp=False).wald_test(null, scalar=True)
print(f"Bayesian Wald statistic, T - df:    {result.wald:.2f} ± {result.nse:.2f}")
print(f"Maximum-likelihood Wald statistic:  {classical.statistic:.2f}")
