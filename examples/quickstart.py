"""Test whether age and education predict the 1996 US presidential vote.

emcee samples a logit with a flat prior on the American National Election Study data that
statsmodels ships. The run stops by itself once the NSE of T is below 0.25.
"""

import emcee
import numpy as np
import statsmodels.api as sm

import bwald_stream as bw

survey = sm.datasets.anes96.load_pandas().data
design = sm.add_constant(survey[["selfLR", "age", "educ", "income", "TVnews"]])
X, y = design.to_numpy(), survey["vote"].to_numpy()


def log_posterior(coefficients):
    index = coefficients @ X.T
    return index @ y - np.logaddexp(0, index).sum(axis=1)


rng = np.random.default_rng(1996)
sampler = emcee.EnsembleSampler(32, X.shape[1], log_posterior, vectorize=True)
sampler.random_state = np.random.RandomState(1996).get_state()
start = rng.normal(0, 0.01, size=(32, X.shape[1]))

null = "age = 0, educ = 0"
stream = bw.WaldStream(
    null, names=design.columns, stop=bw.Tolerance(0.25), burn_in="auto", watch="all"
)
result = bw.run_emcee(sampler, start, stream, max_steps=100_000, progress=True)
print(result)

classical = sm.Logit(survey["vote"], design).fit(disp=False).wald_test(null, scalar=True)
print(f"Bayesian Wald statistic, T - df:    {result.wald:.2f} ± {result.nse:.2f}")
print(f"Maximum-likelihood Wald statistic:  {classical.statistic:.2f}")
