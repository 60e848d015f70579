"""The p-value of W, as a normal deviate too, and the adjustments for testing many things."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from scipy import special
from scipy.special import cython_special

ERRORS_IN_RANGE = 1.96
ADJUSTMENTS = {"holm": "Holm", "fdr": "FDR"}

Label = TypeVar("Label")


def wald_pvalue(wald: float, df: int, side: int = 0) -> float:
    """Return the chi-squared tail. A one-sided test's W is negative on the side that it ignores."""
    if side:
        return float(special.ndtr(-math.copysign(math.sqrt(abs(wald)), wald)))
    return float(cython_special.chdtrc(df, max(wald, 0.0)))  # a tenth of a ufunc's overhead


def sigma(pvalue: float, wald: float, df: int, is_one_sided: bool) -> float:
    """Return the z at which a normal's two tails hold ``pvalue``, though that has underflowed.

    With a = df/2 and x = W/2, the tail is x^(a-1) e^-x (1 + (a-1)/x + (a-1)(a-2)/x² ...) / Γ(a).
    """
    if not pvalue < 1e-280:
        return abs(float(special.ndtri(pvalue / 2)))
    a, x = df / 2, wald / 2
    series = 1 + np.cumprod((a - np.arange(1, 30)) / x).sum()
    log_pvalue = (a - 1) * math.log(x) - x + math.log(series) - math.lgamma(a)
    return -float(special.ndtri_exp(log_pvalue - math.log(4 if is_one_sided else 2)))


def adjusted(pvalues: Mapping[Label, float], method: str) -> dict[Label, float]:
    """Adjust by Holm's method (1979), or by that of Benjamini and Hochberg (1995).

    Of m p-values in rising order, Holm's multiplies the i-th by m - i + 1 and takes the running
    maximum. The other multiplies it by m / i, and takes the running minimum from the end. A NaN
    stays one, and counts toward m.
    """
    if not isinstance(method, str) or method not in ADJUSTMENTS:
        raise ValueError(f"method must be 'holm' or 'fdr', not {method!r}")
    values = np.array(list(pvalues.values()), dtype=np.float64)
    order, ranks = np.argsort(values), np.arange(1, len(values) + 1)
    if method == "holm":
        values[order] = np.maximum.accumulate(values[order] * ranks[::-1])
    else:
        values[order] = np.fmin.accumulate((values[order] * len(values) / ranks)[::-1])[::-1]
    return dict(zip(pvalues, np.minimum(values, 1).tolist(), strict=True))
