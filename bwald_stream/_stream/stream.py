"""The streaming test, and the streaming summary."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from bwald_stream._hypothesis.hypothesis import Hypothesis, as_hypothesis
from bwald_stream._hypothesis.quantities import Quantities
from bwald_stream._results.plots import plot_run
from bwald_stream._results.result import WaldResult
from bwald_stream._results.summary import SummaryResult, plot_summary_run
from bwald_stream._specification.likelihood import Likelihood
from bwald_stream._specification.options import Options

from . import archive
from .cache import Depth
from .fresh import give_density
from .report import report, summarise
from .single import Stream
from .state import State
from .stop_rules import StopRule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HISTORY = np.dtype([("draws", np.int64), ("statistic", np.float64), ("nse", np.float64)])
_SUMMARY_HISTORY = np.dtype([("draws", np.int64), ("ess", np.float64), ("rhat", np.float64)])


class WaldStream(Stream[WaldResult]):
    """A Bayesian Wald test that takes posterior draws as they come, in fixed memory.

    One thread may feed a stream while others read it. Input that is refused leaves the
    stream as it was. See docs/tutorial.md to begin, and docs/reference.md for the options.

    Parameters
    ----------
    hypothesis : str or Hypothesis
        The null, such as ``"age = 0, educ = income"``.
    names : sequence of str, optional
        The names of a draw's parameters, in order. Without them the parameters of an
        array are ``x[0]``, ``x[1]`` and so on. Mappings bring their own names.
    alpha : float, default 0.05
        The level of the test.
    stop : StopRule, optional
        When the run is done. Without a rule it never is.
    burn_in : int or "auto", default 0
        How many draws to drop from the start of each chain (steps, for an ensemble).
        ``"auto"`` drops whatever start differs from the rest of the run.
    nse : {"adaptive", "newey-west", "paper"}, default "adaptive"
        The estimator of the numerical standard error. The last two use a fixed number of
        lags, understate the error of slowly mixing chains, and need a fixed ``burn_in``.
    lags : int, default 10
        The number of lags for ``"newey-west"`` and ``"paper"``. Like ``nse``, it concerns
        the chain, and does nothing for dependence in the data.
    watch : "all", "tested" or sequence of str, optional
        By default, untested parameters that have not settled give advice. With ``"all"``
        or their names they also hold back the stop, and an automatic burn-in waits for
        them. ``"tested"`` looks at none.
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        For one restriction: that its left side is greater, or less, than its right.
    log_likelihood : callable, str, list of str or True, optional
        One number for each observation: a function of a draw; the names, in order, of variables
        in the draw or of a PyMC or NumPyro model's sites; or True to take them from the model's
        observed sites, from ArviZ's group or from ``stats``. It adds the checks on
        misspecification and on the prior.
    robust : bool, default False
        Whether T, its NSE and the stop use the sandwich covariance. Needs ``log_likelihood``.
    clusters : sequence, optional
        A label for each observation, in the order of ``log_likelihood``. Implies ``robust``.
    random_effects : callable, str or list of str, optional
        For a hierarchical model: the log density of each cluster's own effects, in the order of
        the sorted labels, as a function of a draw or the names of variables in it. With a PyMC
        or NumPyro model, name the effects themselves. See docs/robust.md.
    control_variates : bool, optional
        Whether to use the log density, or the gradient of PyMC, nutpie, NumPyro or BlackJAX, to
        reach a given NSE in fewer evaluations. They are off unless there is a ``log_density``.
        The result says what they gained. See docs/fewer-draws.md.
    log_density : callable, optional
        The log posterior of a draw, up to a constant, for ``control_variates``. `run_emcee` and
        `zeus_callback` need none. It is tested against the draws, and their ``stats["lp"]``, but
        a fault too small for them to show goes into T.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> stream = WaldStream("mu = 0", names=["mu"], stop=Tolerance(0.1))
    >>> while not stream.update(rng.normal(3, 1)):
    ...     pass
    >>> stream.result().reject
    True
    """

    def __init__(
        self,
        hypothesis: str | Hypothesis,
        *,
        names: Iterable[str] | None = None,
        alpha: float = 0.05,
        stop: StopRule | None = None,
        burn_in: int | Literal["auto"] = 0,
        nse: Literal["adaptive", "newey-west", "paper"] = "adaptive",
        lags: int = 10,
        watch: Literal["all", "tested"] | Iterable[str] | None = None,
        alternative: Literal["two-sided", "greater", "less"] = "two-sided",
        log_likelihood: Callable[[Any], Any] | Sequence[str] | bool | None = None,
        robust: bool = False,
        clusters: Iterable[Any] | None = None,
        random_effects: Callable[[Any], Any] | Sequence[str] | None = None,
        control_variates: bool | None = None,
        log_density: Callable[[Any], Any] | None = None,
    ) -> None:
        if control_variates is None:
            control_variates = log_density is not None
        options = Options.checked(
            alpha=alpha,
            burn_in=burn_in,
            nse=nse,
            lags=lags,
            watch=watch,
            alternative=alternative,
            robust=clusters is not None or robust,
            control_variates=control_variates,
        )
        likelihood = Likelihood.checked(
            log_likelihood, clusters, random_effects, is_needed=options.robust
        )
        self._adopt(State(as_hypothesis(hypothesis), options, likelihood, None))
        give_density(self._state, log_density)
        self.stop, self.names = stop, names

    def result(self) -> WaldResult:
        """Test the hypothesis on every draw so far. Reading changes nothing.

        Returns
        -------
        WaldResult
            Too early, its numbers are NaN and it has a problem that says so.
        """
        with self._lock:
            return report(self._state)

    @property
    def history(self) -> np.recarray[Any, Any]:
        """T at up to 256 past checks, with fields ``draws``, ``statistic`` and ``nse``.

        ``draws`` counts all draws fed, burn-in included. While the result has no T, as for
        quantities that determine each other, neither has the history.
        """
        with self._lock:
            history = np.array(list(self._state.history), dtype=_HISTORY)
            run = self._state.diagnose(Depth.OBSTACLES) if len(history) else None
            if run is None or np.isnan(run.analysis.wald):
                history["statistic"] = history["nse"] = np.nan
        return history.view(np.recarray)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        hypothesis: str | Hypothesis | None = None,
        log_likelihood: Callable[[Any], Any] | None = None,
        random_effects: Callable[[Any], Any] | None = None,
        log_density: Callable[[Any], Any] | None = None,
    ) -> WaldStream:
        """Open a checkpoint. The run then goes on as if it had never paused.

        Parameters
        ----------
        path : str or path-like
            The checkpoint's file.
        hypothesis : Hypothesis, optional
            Needed only if the saved hypothesis was a Python function.
        log_likelihood, random_effects : callable, optional
            Likewise.
        log_density : callable, optional
            The one that the stream had. Without it the run keeps its gain, but only a sampler's own
            log density can add more.

        Returns
        -------
        WaldStream

        Raises
        ------
        ValueError
            If the file is damaged, is no checkpoint, or comes from a newer release.
        """
        functions = hypothesis, log_likelihood, random_effects
        state = archive.restore(path, *archive.read(path), *functions)
        if state.is_summary:
            raise ValueError(f"{path} holds a summary; open it with SummaryStream.load")
        give_density(state, log_density)
        return cls._holding(state)

    def plot(self, axes: Iterable[Axes] | None = None) -> tuple[Axes, Axes]:
        """Plot T with its error band against draws, and below it the NSE.

        Needs matplotlib, from the ``plot`` extra. `WaldResult.plot` shows the posterior instead.

        Parameters
        ----------
        axes : pair of matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        tuple of matplotlib.axes.Axes
            The upper and the lower axes.
        """
        return plot_run(self.history, self.result(), self.stop, axes)

    def __repr__(self) -> str:
        return f"WaldStream({self._state.description!r}, stop={self.stop!r})"


class SummaryStream(Stream[SummaryResult]):
    """Each parameter's estimate and convergence, from draws as they come, with no hypothesis.

    It is fed, merged, saved and watched as a `WaldStream` is, and its memory does not grow with
    the run. See docs/summaries.md.

    Parameters
    ----------
    parameters : str or sequence of str, optional
        Names, patterns or expressions, such as ``"beta, log(sigma)"``. The default is every
        parameter that is a finite number in the first draw and does not end in ``__``, up
        to 10,000.
    names : sequence of str, optional
        The names of a draw's parameters, in order, as for `WaldStream`.
    stop : Converged, optional
        When the run is done. Without a rule it never is.
    burn_in : int or "auto", default 0
        How many draws to drop from the start of each chain (steps, for an ensemble).
        ``"auto"`` drops whatever start differs from the rest of the run.
    alpha : float, default 0.05
        The share of the posterior that lies outside each interval.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> stream = SummaryStream(names=["mu", "tau"], stop=Converged(ess=400))
    >>> while not stream.update(rng.normal([3, 1])):
    ...     pass
    >>> [round(estimate.mean) for estimate in stream.result().estimates]
    [3, 1]
    """

    def __init__(
        self,
        parameters: str | Iterable[str] | None = None,
        *,
        names: Iterable[str] | None = None,
        stop: StopRule | None = None,
        burn_in: int | Literal["auto"] = 0,
        alpha: float = 0.05,
    ) -> None:
        options = Options.of_summary(alpha, burn_in)
        self._adopt(State(Quantities(parameters), options, None, None))
        self.stop, self.names = stop, names

    def result(self) -> SummaryResult:
        """Summarise every draw so far. Reading changes nothing.

        Returns
        -------
        SummaryResult
        """
        with self._lock:
            return summarise(self._state)

    @property
    def history(self) -> np.recarray[Any, Any]:
        """The least ESS and the greatest R-hat at up to 256 past checks.

        Its fields are ``draws``, which counts all draws fed, ``ess`` and ``rhat``. A check that is
        far from a stop looks only at the mean of the slowest parameter.
        """
        with self._lock:
            return np.array(list(self._state.history), dtype=_SUMMARY_HISTORY).view(np.recarray)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> SummaryStream:
        """Open a checkpoint. The run then goes on as if it had never paused.

        Parameters
        ----------
        path : str or path-like
            The checkpoint's file.

        Returns
        -------
        SummaryStream

        Raises
        ------
        ValueError
            If the file is damaged, is no summary's checkpoint, or comes from a newer release.
        """
        header, arrays = archive.read(path)
        if "tests" not in header and not archive.is_summary(header):
            raise ValueError(f"{path} holds a test; open it with WaldStream.load")
        return cls._holding(archive.restore(path, header, arrays, None, None, None))

    def plot(self, axes: Iterable[Axes] | None = None) -> tuple[Axes, ...]:
        """Plot the least ESS and the greatest R-hat against their targets, and the estimates.

        Needs matplotlib, from the ``plot`` extra. `SummaryResult.plot` shows the estimates alone.

        Parameters
        ----------
        axes : two or three matplotlib.axes.Axes, optional
            Where to draw the ESS, R-hat and, if there is a third, the estimates. By default a new
            figure is made.

        Returns
        -------
        tuple of matplotlib.axes.Axes
        """
        aim = None if self.stop is None else self.stop._convergence()
        targets = None if aim is None else (aim.ess, aim.rhat)
        return plot_summary_run(self.history, self.result(), targets, axes)

    def __repr__(self) -> str:
        return f"SummaryStream({self._state.description!r}, stop={self.stop!r})"
