"""Call the log density at fresh points, for as long as they lower the NSE more than draws would."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from bwald_stream._accumulators.thinned import ControlSample
from bwald_stream._diagnostics.problems import Diagnosis
from bwald_stream._draws.batch import ArrayBatch, Batch, MappingBatch
from bwald_stream._draws.chunk import Layout
from bwald_stream._draws.floats import BadValueError
from bwald_stream._specification.binding import MOST_CONTROLLED, Binding
from bwald_stream._stats.analysis import Analysis
from bwald_stream._stats.bridge import BLOCKS, Bridge
from bwald_stream._stats.control_draws import ControlDraws, NoGainError
from bwald_stream._stats.control_variates import Reference
from bwald_stream._stats.nse import tested_direction
from bwald_stream._stats.proposal import Proposal, draws_to_fit
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from .cache import Depth
from .state import State

LogDensity = Callable[[Floats], Floats]  # of rows of points
Lock = Callable[[], contextlib.AbstractContextManager[object]]

_MOST_AT_ONCE = 4_096
_COMPARED_DRAWS = 32
_LEAST_LOG_WEIGHT = -25.0  # below it a point adds nothing, and the hypothesis need not be defined

_steps_left: ContextVar[Callable[[], float]] = ContextVar("steps_left", default=lambda: math.inf)


def give_density(state: State, log_density: object) -> None:
    """Take a user's function. It may be a mended one, so what was held against the last is void."""
    if not (log_density is None or callable(log_density)):
        raise TypeError(
            f"log_density must be a function of a draw, not {type(log_density).__name__}; the "
            "draws' own values go in stats={'lp': ...}"
        )
    state.log_density, old = log_density, state.reference
    if log_density and old and old.is_users and (old.conflict or isinstance(old.bridge, str)):
        state.reference = old._replace(
            draws=0, conflict="", bridge="no draw has come since loading"
        )


@contextlib.contextmanager
def capped(steps_left: Callable[[], float]) -> Iterator[None]:
    """Obey a run's caps. ``steps_left`` is negative once its time is up."""
    token = _steps_left.set(steps_left)
    try:
        yield
    finally:
        _steps_left.reset(token)


def spend(states: Sequence[State], lock: Lock, samplers: LogDensity | None) -> None:
    """Serve the tests whose last check asked for it, and check them again.

    Tests that share their sample of the draws share the points too. Others may read them while
    the log density is called.
    """
    cohorts: dict[Hashable, list[State]] = {}
    for state in states:
        samples = (chain.accumulators.get(ControlSample) for chain in state.chains.values())
        arrays = tuple(id(each.values) for each in samples if isinstance(each, ControlSample))
        if arrays and (state.log_density or samplers):
            cohorts.setdefault((arrays, id(state.log_density)), []).append(state)
    for members in cohorts.values():
        if any(state.wants_points for state in members):
            _Cohort(members, lock, samplers).serve()


class _Cohort:
    """Tests of the same draws, on one visit to the log density."""

    def __init__(self, states: list[State], lock: Lock, samplers: LogDensity | None) -> None:
        self._lock, self._samplers = lock, samplers
        runs = zip(states, map(self._diagnosis, states), strict=True)
        self._tests = [
            (s, run.analysis) for s, run in runs if run and run.analysis.moments.is_regular
        ]
        self._function: Any = states[0].log_density
        self._is_users = self._function is not None
        self._length = states[0].count_fed()
        self._evaluations = max(s.reference.evaluations if s.reference else 0 for s in states)

    def serve(self) -> None:
        if not any(state.wants_points for state, _ in self._tests):
            return
        if all(self._is_needless(state) for state, _ in self._tests):
            reason = "the stop rule takes fewer evaluations without them"
            for state, _ in self._tests:
                state.reference = self._reference(None, reason)._replace(draws=0)
                state.wants_points = False
            return
        try:
            self._renew()
            while (count := max(self._wanted(state) for state, _ in self._tests)) > 0:
                if not self._add_points(BLOCKS * math.ceil(min(count, _MOST_AT_ONCE) / BLOCKS)):
                    break
        except NoGainError as reason:
            for state, _ in self._tests:
                state.reference = self._reference(None, str(reason))
        with self._lock():
            for state, _ in self._tests:
                state.history = tuple(past for past in state.history if past[0] < self._length)
                state.check()
                state.wants_points = False

    def _is_needless(self, state: State) -> bool:
        """Tell whether trying a user's function would cost much, and more than the draws left.

        A sampler's own is always tried, since it may find missed mass, and its runs are long.
        """
        is_untried = self._is_users and not self._evaluations
        if state.rule is None or not (is_untried and (run := self._diagnosis(state))):
            return False
        cost = 2 * thresholds.FEWEST_FRESH / self._length
        return cost > max(state.rule._growth(run) - 1, thresholds.CHECK_GROWTH)

    def _renew(self) -> None:
        """Sum the chain's part again. If the run has grown severalfold, fit a new proposal."""
        references = [state.reference for state, _ in self._tests]
        old = references[0] if len({each and each.draws for each in references}) == 1 else None
        if old and self._is_due(old):
            old = None
        if old and old.offset is None:  # each draw would cost a call
            return
        parameters, lp = self._draws()
        offset = old.offset if old else self._offset(parameters, lp)
        if offset is None:
            spent = max((each.points for s, _ in self._tests if (each := _bridge(s))), default=0)
            count = max(thresholds.FEWEST_FRESH, spent, draws_to_fit(len(parameters)))
            parameters = parameters[:, _evenly(len(lp), BLOCKS * math.ceil(count / BLOCKS))]
        lp = _finite(self._evaluate(parameters, are_draws=True) if offset is None else lp + offset)
        tests = [(state, a, _contrasts(a.binding, parameters)) for state, a in self._tests]
        if old is None:
            importance = np.mean([_importance(analysis, own) for _, analysis, own in tests], axis=0)
            ess = min(len(lp), *(analysis.ess for _, analysis, _ in tests))
            proposal = Proposal.fitted(parameters, lp, importance, ess)
            for state, _, own in tests:
                begun = Bridge.begun(proposal, parameters, lp, own)
                state.reference = self._reference(offset, begun)
        for state, analysis, own in tests:
            if bridge := _bridge(state):
                draws, ess = bridge.proposal.at(parameters, lp), min(len(lp), analysis.ess)
                self._keep(state, analysis, bridge.with_draws(draws, own, ess))

    def _is_due(self, old: Reference) -> bool:
        if old.is_users != self._is_users:  # the two functions may differ by a constant
            return True
        if self._length < thresholds.REFIT_GROWTH * old.draws:
            return False
        # New points might not find the same mass again. But only a new fit sums more draws.
        has_conflict = any(s.reference and s.reference.conflict for s, _ in self._tests)
        return old.offset is None or not has_conflict

    def _wanted(self, state: State) -> float:
        """Count the points to add before asking again."""
        if not (state.wants_points and (known := state.reference) and (bridge := _bridge(state))):
            return 0
        if bridge.points < thresholds.FEWEST_FRESH:
            return thresholds.FEWEST_FRESH - bridge.points
        if not (run := self._diagnosis(state)):
            return 0
        fewest, most = (share * self._length for share in thresholds.FRESH_FOR_DRAW)
        if self._evaluations < fewest:
            return fewest - self._evaluations
        if known.conflict:
            return 0
        if state.rule is None:
            enough = min(thresholds.FRESH_WITHOUT_RULE * run.analysis.ess, self._length)
            return enough - bridge.points
        growth = state.rule._growth(run)
        if growth < 1 or not _pays(bridge, run.analysis, known.most_gain):
            return 0
        at_cap = self._length + _steps_left.get()() * run.analysis.window.lanes
        room = (min(at_cap, most) - self._evaluations) // BLOCKS * BLOCKS
        return min(room, bridge.points * min(max(growth - 1, thresholds.CHECK_GROWTH), 1) / 2)

    def _add_points(self, count: int) -> bool:
        """Return whether there was time for any."""
        served = [(s, analysis, bridge) for s, analysis in self._tests if (bridge := _bridge(s))]
        first = served[0][2]
        parameters, lp = first.proposal.draw(count, first.points), np.empty(0)
        while len(lp) < count and _steps_left.get()() >= 0:
            lp = np.append(lp, self._evaluate(parameters[:, len(lp) : len(lp) + BLOCKS]))
        if not len(lp):
            return False
        points = first.proposal.at(parameters[:, : len(lp)], np.where(lp < np.inf, lp, -np.inf))
        if not (matter := first.log_weights(points) > _LEAST_LOG_WEIGHT).any():
            raise NoGainError("the log density fails, or is all but zero, at the fresh points")
        for state, analysis, bridge in served:
            contrasts = np.repeat(bridge.origin[:, np.newaxis], len(lp), axis=1)
            try:
                contrasts[:, matter] = _contrasts(analysis.binding, points.parameters[:, matter])
            except NoGainError as reason:
                self._keep(state, analysis, str(reason))
            else:
                self._keep(state, analysis, bridge.with_fresh(points, contrasts))
        return True

    def _reference(self, offset: float | None, bridge: Bridge | str) -> Reference:
        return Reference(self._length, self._evaluations, offset, self._is_users, "", bridge)

    def _keep(self, state: State, analysis: Analysis, bridge: Bridge | str) -> None:
        conflict = ""
        if isinstance(bridge, Bridge):
            conflict = bridge.conflict(analysis.moments, analysis.binding, is_users=self._is_users)
        state.reference = state.reference and state.reference._replace(
            evaluations=self._evaluations, conflict=conflict, bridge=bridge
        )

    def _draws(self) -> tuple[Floats, Floats]:
        """Return the parameters and the log densities of settled draws, in whole `BLOCKS`."""
        sound = [analysis for state, analysis in self._tests if state.wants_points]
        window = max((analysis.window for analysis in sound), key=lambda window: window.cut)
        if max(each.df for each in sound) > MOST_CONTROLLED:
            raise NoGainError(f"the hypothesis has over {MOST_CONTROLLED} restrictions")
        values = ControlDraws.of(window, [ControlSample], max(each.ess for each in sound)).values
        values = values[:, values.shape[1] % BLOCKS :]
        parameters, lp = values[:-1], values[-1]
        is_whole = ~(parameters % 1).any(axis=1) & (np.abs(parameters).max(axis=1) < 2**52)
        if (is_unfit := is_whole | ~np.isfinite(parameters).all(axis=1)).any():
            name = sound[0].binding.controls.parameters.labels[int(is_unfit.argmax())]
            raise NoGainError(f"the draws of {name!r} are missing, or are whole numbers")
        return parameters, lp

    def _offset(self, parameters: Floats, lp: Floats) -> float | None:
        """Compare a user's function with the sampler's own log density, at a few draws."""
        if not self._is_users:
            return 0.0
        if not np.isfinite(lp).all():
            return None
        places = _evenly(len(lp), _COMPARED_DRAWS)
        gaps = _finite(self._evaluate(parameters[:, places], are_draws=True)) - lp[places]
        if gaps.std() >= thresholds.SAME_DENSITY:
            raise NoGainError(
                "log_density differs from the sampler's own lp by more than a constant; if that is "
                "the density of other variables, or on another scale, feed the draws without it"
            )
        return float(gaps.mean())

    def _evaluate(self, parameters: Floats, *, are_draws: bool = False) -> Floats:
        """Where the model fails at a fresh point, its density counts as zero."""
        self._evaluations += parameters.shape[1]
        if self._samplers and not self._is_users:
            return self._samplers(parameters.T.copy())
        lp = np.full(parameters.shape[1], -np.inf)
        for place, draw in enumerate(_as_batch(self._tests[0][1].binding, parameters).each()):
            try:
                with np.errstate(all="ignore"):
                    lp[place] = np.asarray(self._function(draw)).item()
            except Exception as error:
                if are_draws:
                    form = type(draw).__name__
                    raise NoGainError(
                        f"log_density gives no single number at a draw ({form}): {error!r}"
                    ) from error
        return lp

    def _diagnosis(self, state: State) -> Diagnosis | None:
        with self._lock():
            return state.diagnose(Depth.MOMENTS)


def _finite(lp: Floats) -> Floats:
    if not np.isfinite(lp).all():
        raise NoGainError("the log density is not finite at every draw")
    return lp


def _bridge(state: State) -> Bridge | None:
    found = state.reference and state.reference.bridge
    return found if isinstance(found, Bridge) else None


def _pays(bridge: Bridge, analysis: Analysis, most_gain: float) -> bool:
    """Tell whether a fresh point takes more from the variance than a draw does.

    A sample of size n that gives a variance v loses v / n to one more. Split at best, a total of
    n evaluations leaves (Σ sqrt(v n))² / n, which must be well under the plain variance.
    """
    _, of_fresh, of_chain = bridge.estimate(analysis.moments, analysis.binding)
    plain = 1 / analysis.ess + analysis.binding.critical_wald / 2 / analysis.variance_ess
    fresh = thresholds.CONTROL_MARGIN * float(of_fresh.critical)
    chain = thresholds.CONTROL_MARGIN * float(of_chain.critical) + plain / most_gain
    ratio = bridge.points / analysis.n_draws
    best = (math.sqrt(fresh * ratio) + math.sqrt(chain)) ** 2
    return fresh > chain * ratio and thresholds.LEAST_GAIN * best < plain


def _importance(analysis: Analysis, contrasts: Floats) -> Floats:
    """Return each draw's squared influence on T, over its mean, plus a half for the estimates."""
    plain = analysis.moments
    t = tested_direction(plain) @ (contrasts - plain.mean[:, np.newaxis])
    squares = (
        t - math.sqrt(max(plain.wald, analysis.binding.critical_wald)) / 2 * (t * t - 1)
    ) ** 2
    importance: Floats = squares / squares.mean() + 1 / 2
    return importance


def _contrasts(binding: Binding, parameters: Floats) -> Floats:
    batch = _as_batch(binding, parameters)
    try:
        with np.errstate(all="ignore"):
            return binding.contrasts.compute(batch)
    except Exception as error:  # a user's function may raise anything
        cause = error.complaint if isinstance(error, BadValueError) else repr(error)
        raise NoGainError(
            f"the hypothesis fails where the log density has mass: {cause}"
        ) from error


def _as_batch(binding: Binding, parameters: Floats) -> Batch:
    """Give columns of parameters the form of the stream's draws."""
    namespace, count = binding.contrasts.namespace, parameters.shape[1]
    if namespace.source != "mapping":
        return ArrayBatch(np.ascontiguousarray(parameters.T)[:, np.newaxis], Layout.DRAWS)
    ends = np.cumsum([math.prod(shape) for shape in namespace.shapes.values()])
    parts = zip(namespace.shapes.items(), np.split(parameters, ends[:-1]), strict=True)
    variables = {name: part.T.reshape(count, *shape) for (name, shape), part in parts}
    return MappingBatch(variables, Layout.DRAWS).restrict(None)


def _evenly(length: int, count: int) -> Integers:
    return np.linspace(0, length - 1, min(count, length), dtype=np.int64)
