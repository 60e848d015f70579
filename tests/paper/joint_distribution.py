"""A joint-distribution test for any sampler.

Parameters drawn from the prior are a posterior draw for the data that they generate, and a
correct sampler leaves them so. Every summary then has the same mean before and after some
sweeps. Replications are independent, so the standard error of the change is exact.
"""

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-3


def largest_drift(before, after):
    """Return the largest mean change, as a multiple of what chance allows for all at once."""
    change = np.asarray(after) - np.asarray(before)
    allowed = stats.norm.isf(FALSE_ALARM / 2 / change.shape[1]) * stats.sem(change)
    return np.max(abs(change.mean(axis=0)) / allowed)
