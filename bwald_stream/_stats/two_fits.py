"""W for the difference of two independent posteriors, and its error.

Their difference has d = d₁ - d₂ and H = H₁ + H₂. With a = H⁻¹ d and u = a'(x - dₖ), a draw's
influence on W is 2u - u² in the first fit and -2u - u² in the second. No draws are paired, so the
two variances add, whatever the runs' lengths and seeds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from bwald_stream._accumulators.welford import cell_of
from bwald_stream._support.jit import Floats, Integers

from .analysis import Analysis
from .nse import Rows, adaptive_error
from .wald import Fit, fit


def difference(
    fits: Sequence[Analysis], order: Integers, errors_of: Callable[[Analysis, Fit], Rows]
) -> Analysis:
    """Return the first analysis with the difference's numbers in place of its own.

    ``order`` has the row of the second that goes with each of the first. ``errors_of`` gives the
    Monte Carlo variances of a fit's `Rows`, for moments whose ``gradient`` and ``wald`` are a and
    a'Hₖa: its influence is then that above.
    """
    orders = np.arange(len(order)), order
    levels = [
        (f.moments.mean + f.binding.contrasts.values)[o] for f, o in zip(fits, orders, strict=True)
    ]
    covs = [f.moments.cov[np.ix_(o, o)] for f, o in zip(fits, orders, strict=True)]
    count = sum(each.n_draws for each in fits)
    cell = cell_of(count, levels[0] - levels[1], covs[0] + covs[1])
    moments = fit(cell[np.newaxis], np.zeros(len(order)))
    whole = Analysis(fits[0].binding, fits[0].window, moments, count, moments.mean, moments.cov)
    if not moments.is_regular or any(np.isnan(each.wald) for each in fits):
        return whole

    parts = []
    for each, own, cov, sign in zip(fits, orders, covs, (1, -1), strict=True):
        part = float(moments.gradient @ cov @ moments.gradient)
        gradient = sign * moments.gradient[np.argsort(own)]
        rows = errors_of(each, each.moments._replace(gradient=gradient, wald=part))
        shares: Floats = np.append(
            cov.diagonal() / moments.cov.diagonal(), part / (moments.wald or 1)
        )
        places = np.append(own, len(own))
        means, variances = rows.means[places] * shares, rows.variances[places] * shares**2
        parts.append((means, variances, means, rows.influence, rows.critical * shares[-1]))
    variances = Rows(*(first + second for first, second in zip(*parts, strict=True)))
    return whole._replace(
        wald=moments.wald,
        error=adaptive_error(moments.wald, variances, count),
        ess=min(each.ess for each in fits),
        variance_ess=min(each.variance_ess for each in fits),
    )
