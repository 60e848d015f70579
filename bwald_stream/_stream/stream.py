"""The streaming test."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from bwald_stream._accumulators.base import Arrays
from bwald_stream._draws.chunk import ChainName, Chunk, Layout
from bwald_stream._draws.names import Namespace
from bwald_stream._hypothesis.hypothesis import Hypothesis, as_hypothesis, from_record
from bwald_stream._results.plots import plot_run
from bwald_stream._results.result import WaldResult
from bwald_stream._specification.likelihood import Likelihood
from bwald_stream._specification.options import Options

from . import archive
from .base import BaseStream
from .cache import Depth
from .checkpoint import Header, migrated, pack, unpack
from .fast_path import stage_draw, stage_walkers
from .ingest import feed
from .report import report
from .state import State
from .stop_rules import StopRule, as_rule, is_met

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HISTORY = np.dtype([("draws", np.int64), ("statistic", np.float64), ("nse", np.float64)])


class WaldStream(BaseStream[WaldResult]):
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
    control_variates : bool, default False
        Whether to use the log density in `run_emcee`, or the gradient in `run_numpyro` or
        `run_blackjax`, to reach a given NSE in fewer draws. The result says what they gained.
        See docs/fewer-draws.md.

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
        control_variates: bool = False,
    ) -> None:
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
        self._adopt(State(as_hypothesis(hypothesis), options, likelihood, as_rule(stop)))
        self.names = names

    def update(
        self, draw: Any, chain: ChainName = 0, *, stats: Mapping[str, Any] | None = None
    ) -> bool:
        """Take one draw. Calling the stream does the same, so it serves as a callback.

        Parameters
        ----------
        draw : array_like, float or mapping
            The parameters, in order, or a mapping from names to numbers or arrays.
        chain : int or str, default 0
            Which independent chain the draw belongs to.
        stats : mapping, optional
            What the sampler knows about the draw, under ArviZ's names: ``"diverging"``, the
            log density ``"lp"``, and ``"log_likelihood"``. Unequal weights are refused.

        Returns
        -------
        bool
            Whether the stop rule was met at the latest check.
        """
        state = self._state
        target = stage_draw(state, draw, chain, stats, None)
        if target is None:
            return self._feed(Chunk(draw, Layout.DRAW, chain, stats))
        if (steps := target.steps + 1) % target.batch:
            target.steps = steps
        else:
            with self._lock:
                target.count_staged()
        state.until_check -= 1
        return state.passed

    __call__ = update

    def update_ensemble(
        self, walkers: Any, chain: ChainName = 0, *, stats: Mapping[str, Any] | None = None
    ) -> bool:
        """Take one step of an ensemble, whose walkers depend on each other.

        Parameters
        ----------
        walkers : array_like, shape (walkers, parameters), or mapping
            In a mapping, each value's first axis counts walkers.
        chain : int or str, default 0
            Which independent ensemble the step belongs to.
        stats : mapping, optional
            What the sampler knows about each walker, under ArviZ's names: ``"diverging"``, the
            log density ``"lp"``, and ``"log_likelihood"``. Unequal weights are refused.

        Returns
        -------
        bool
            Whether the stop rule was met at the latest check.
        """
        state = self._state
        target = stage_walkers(state, walkers, chain, stats, None)
        if target is None:
            return self._feed(Chunk(walkers, Layout.WALKERS, chain, stats))
        if (steps := target.steps + 1) % target.batch:
            target.steps = steps
        else:
            with self._lock:
                target.count_staged()
        state.until_check -= target.walkers
        return state.passed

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
    def done(self) -> bool:
        """Whether the stop rule was met at the latest check, and still is.

        Checks come at every 10% of growth. Draws fed after a stop can undo it, for
        instance when a new chain disagrees with the others.
        """
        if not self._state.passed:
            return False
        with self._lock:
            return is_met(self._state.rule, self._state.diagnose(Depth.OBSTACLES))

    @property
    def stop(self) -> StopRule | None:
        """The stop rule. A new one is checked at once, so a tighter one resumes the run."""
        return self._state.rule

    @stop.setter
    def stop(self, rule: StopRule | None) -> None:
        with self._lock:
            self._state.rule = as_rule(rule)
            if self._state.chains:
                self._state.check()

    @property
    def names(self) -> tuple[str, ...] | None:
        """The parameters' names, if given. They can be set until the first draw."""
        names = self._state.names
        return None if names is None else names.names

    @names.setter
    def names(self, names: Iterable[str] | None) -> None:
        namespace = None if names is None else Namespace.of_names(names)
        with self._lock:
            self._state.rename(namespace)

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

    def merge(self, other: WaldStream) -> None:
        """Take in copies of another stream's chains, as further independent chains.

        Parameters
        ----------
        other : WaldStream
            It must have the same hypothesis, ``burn_in`` and estimator, and is left
            unchanged. A chain whose name is taken here gets the least free number.
        """
        if not isinstance(other, WaldStream):
            raise TypeError(f"only a WaldStream can be merged, not {type(other).__name__}")
        if other is self:
            raise ValueError("a stream cannot be merged with itself: its draws would count twice")
        with other._lock:
            theirs = other._state.snapshot()
        with self._lock:
            self._state.merge(theirs)
            if theirs.chains:
                self._state.check_after_merge(len(theirs.chains))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, atomically: a crash leaves the previous file whole.

        See docs/checkpoints.md.

        Parameters
        ----------
        path : str or path-like
            The checkpoint's file.
        """
        archive.write(path, *self._packed())

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        hypothesis: str | Hypothesis | None = None,
        log_likelihood: Callable[[Any], Any] | None = None,
        random_effects: Callable[[Any], Any] | None = None,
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

        Returns
        -------
        WaldStream

        Raises
        ------
        ValueError
            If the file is damaged, is no checkpoint, or comes from a newer release.
        """
        functions = hypothesis, log_likelihood, random_effects
        return cls._holding(archive.restore(path, *archive.read(path), *functions))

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

    def __getstate__(self) -> tuple[Any, ...]:
        state = self._state
        return (
            *self._packed(),
            state.hypothesis,
            *(state.likelihood.sources if state.likelihood else ()),
        )

    def __setstate__(self, packed: tuple[Any, ...]) -> None:
        header, arrays, hypothesis, *sources = packed
        header, arrays = migrated(header, arrays)
        if "reading" in header["hypothesis"]:  # keep the meaning that its sums were made with
            hypothesis = from_record(header["hypothesis"], hypothesis)
        self._adopt(unpack(header, arrays, hypothesis, *sources))

    def _packed(self) -> tuple[Header, Arrays]:
        with self._lock:
            return pack(self._state)

    def _take(self, chunks: Sequence[Chunk]) -> bool:
        with self._lock:  # quicker than `_locked`
            feed([self._state], chunks)
            return self._state.passed

    @classmethod
    def _holding(cls, state: State) -> WaldStream:
        stream = cls.__new__(cls)
        stream._adopt(state)
        return stream

    def _adopt(self, state: State) -> None:
        self._state = state
        self._lock = threading.RLock()

    @property
    def _members(self) -> tuple[WaldStream]:
        return (self,)

    @property
    def _states(self) -> list[State]:
        return [self._state]

    @contextlib.contextmanager
    def _locked(self) -> Iterator[list[State]]:
        with self._lock:
            yield [self._state]

    def _final_result(self, reason: str) -> WaldResult:
        if (result := self.result()).done:
            return result
        unmet = "" if self.stop is None else "; the stop rule was not met"
        return dataclasses.replace(result, stop_reason=reason + unmet)
