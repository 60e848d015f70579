"""A streaming Bayesian Wald test for MCMC, which knows when to stop.

The statistic is that of Li, Liu, Yu and Zeng (arXiv:1801.00973). The names in ``__all__``
are the public interface; every submodule is private.
"""

from ._adapters.blackjax import run_blackjax
from ._adapters.dask import run_dask
from ._adapters.emcee import run_emcee
from ._adapters.finished import wald_test
from ._adapters.gibbs import run_gibbs
from ._adapters.numpyro import run_numpyro
from ._adapters.nutpie import run_nutpie
from ._adapters.pymc import pymc_callback, run_pymc
from ._adapters.zeus import zeus_callback
from ._display.monitor import Monitor
from ._group import WaldGroup
from ._hypothesis.hypothesis import Hypothesis
from ._inference.problems import Problem
from ._readers.files import feed_files
from ._result import WaldResult
from ._stopping import Decision, StopRule, Tolerance
from ._stream import WaldStream

__version__ = "0.1.0"

__all__ = [
    "Decision",
    "Hypothesis",
    "Monitor",
    "Problem",
    "StopRule",
    "Tolerance",
    "WaldGroup",
    "WaldResult",
    "WaldStream",
    "feed_files",
    "pymc_callback",
    "run_blackjax",
    "run_dask",
    "run_emcee",
    "run_gibbs",
    "run_numpyro",
    "run_nutpie",
    "run_pymc",
    "wald_test",
    "zeus_callback",
]
