"""A streaming Bayesian Wald test for MCMC, which knows when to stop.

The statistic is that of Li, Liu, Yu and Zeng (arXiv:1801.00973). The names in ``__all__``
are the public interface; every submodule is private.
"""

from ._diagnostics.problems import Problem
from ._driving.compare import compare
from ._driving.finished import summary, wald_test
from ._driving.monitor import Monitor
from ._hypothesis.hypothesis import Hypothesis
from ._io.files import feed_files
from ._results.record import Estimate
from ._results.result import WaldGroupResult, WaldResult
from ._results.summary import SummaryEstimate, SummaryResult
from ._samplers.blackjax import run_blackjax
from ._samplers.dask import run_dask
from ._samplers.emcee import run_emcee
from ._samplers.gibbs import run_gibbs
from ._samplers.numpyro import run_numpyro
from ._samplers.nutpie import run_nutpie
from ._samplers.pymc import pymc_callback, run_pymc
from ._samplers.zeus import zeus_callback
from ._stream.group import WaldGroup
from ._stream.stop_rules import Converged, Decision, StopRule, Tolerance
from ._stream.stream import SummaryStream, WaldStream

__version__ = "0.1.0"

__all__ = [
    "Converged",
    "Decision",
    "Estimate",
    "Hypothesis",
    "Monitor",
    "Problem",
    "StopRule",
    "SummaryEstimate",
    "SummaryResult",
    "SummaryStream",
    "Tolerance",
    "WaldGroup",
    "WaldGroupResult",
    "WaldResult",
    "WaldStream",
    "compare",
    "feed_files",
    "pymc_callback",
    "run_blackjax",
    "run_dask",
    "run_emcee",
    "run_gibbs",
    "run_numpyro",
    "run_nutpie",
    "run_pymc",
    "summary",
    "wald_test",
    "zeus_callback",
]
