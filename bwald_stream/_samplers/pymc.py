"""Run PyMC's own samplers, through the callback of ``pm.sample``."""

from __future__ import annotations

import contextlib
import dataclasses
import errno
import functools
import inspect
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from bwald_stream._draws.chunk import Chunk, Labels
from bwald_stream._driving.run import Lockstep, Run
from bwald_stream._specification.likelihood import Choice, ModelTerms
from bwald_stream._stream.base import BaseStream, Outcome
from bwald_stream._support.arguments import rely_on, require, whole_number

from .effects import ModelEffects
from .validation import (
    Sites,
    chain_count,
    no_room,
    refuse_centred_intercept,
    refuse_options,
    refuse_oversized,
    refuse_used,
)

_REFUSED = {"draws": "use max_draws", "trace": "the draws are read from PyMC's default trace"}

_LABELLING = ("coords", "dims", "include_transformed")


def run_pymc(
    stream: BaseStream[Outcome],
    *,
    max_draws: int,
    max_seconds: float | None = None,
    progress: bool = False,
    **sample_options: Any,
) -> tuple[Outcome, Any]:
    """Sample the PyMC model in context until the stream is done.

    Ctrl-C after tuning ends the run and returns the draws so far. See "PyMC" in docs/samplers.md.

    Parameters
    ----------
    stream : WaldStream, SummaryStream or WaldGroup
        A new one. It sees the free variables, on their own scale, and the deterministics.
    max_draws : int
        The most draws in each chain, after tuning. PyMC reserves room for them all.
    max_seconds : float, optional
        A cap on the time of this call, compiling and tuning included.
    progress : bool, default False
        Whether to show the live `Monitor`.
    **sample_options
        Passed to ``pm.sample``. ``chains`` is 4 by default, and each chain gets a process
        whatever ``cores`` says, because a stop needs them all.

    Returns
    -------
    result : WaldResult, SummaryResult or WaldGroupResult
        Its ``stop_reason`` says what ended the run.
    data : InferenceData or DataTree
        What ``pm.sample`` returns, with every chain, cut to the draws that were tested.
        None if ``max_seconds`` ended the run in tuning.

    Raises
    ------
    ValueError
        If the sampler would ignore the callback, as an external NUTS and DEMetropolis do,
        or if there is no room for ``max_draws``.
    """
    run = Run(stream, max_draws, max_seconds, progress)
    pm = require("pymc", "pymc")
    refuse_options(sample_options, _REFUSED)
    _refuse_deaf_samplers(pm, sample_options)
    refuse_used(stream)
    model = pm.modelcontext(sample_options.get("model"))
    _chosen_sites(stream, model, model.named_vars)  # a doubt is refused before any compiling
    chains = chain_count(sample_options)
    # PyMC writes to the column of warnings at once. The rest it merely reserves, or fails to.
    refuse_oversized("PyMC", run.cap, [], filled=chains)
    follower = _TraceFollower(run, chains)
    own_callback = sample_options.get("callback")
    entered = contextlib.ExitStack()

    def callback(trace: Any, draw: Any) -> None:
        if not follower.has_started:  # PyMC has forked by now, so a thread is safe
            entered.enter_context(run)
        follower(trace, draw)
        if own_callback is not None:
            own_callback(trace=trace, draw=draw)
        if run.must_end():
            raise KeyboardInterrupt  # PyMC's signal to stop and return

    def salvage() -> Any:
        return follower.salvage(as_data=sample_options.get("return_inferencedata", True))

    ours = {"chains": chains, "cores": chains, "nuts_sampler": "pymc", "callback": callback}
    data = None
    with entered, run.keeping(salvage):
        try:
            data = pm.sample(run.cap, **{"progressbar": False} | sample_options | ours)
        except ValueError as error:
            if "Not enough samples" not in str(error):  # how PyMC reports an end in tuning
                raise
        except (MemoryError, OSError) as error:
            if follower.has_started or getattr(error, "errno", errno.ENOMEM) != errno.ENOMEM:
                raise
            raise no_room("PyMC", run.cap) from error
    if not run.length:
        if not run.has_timed_out:
            raise KeyboardInterrupt
        return run.result(), None
    return run.result(), salvage() if data is None else data


def pymc_callback(stream: BaseStream[object], *, chains: int) -> Callable[[Any, Any], None]:
    """Return a callback that feeds the stream and ends one ``pm.sample`` when it is done.

    Prefer `run_pymc`, which also checks the sampler and says when the cap ended the run.
    See "PyMC" in docs/samplers.md.

    Parameters
    ----------
    stream : WaldStream, SummaryStream or WaldGroup
        A new one.
    chains : int
        The number of chains. Give ``pm.sample`` as many ``cores``, or no stop can come
        before the last chain starts.

    Returns
    -------
    callable
        The ``callback`` of ``pm.sample``, which then returns just the draws that were tested.
    """
    pace = Lockstep(stream)
    refuse_used(stream)
    return _TraceFollower(pace, whole_number("chains", chains, minimum=1))


def _refuse_deaf_samplers(pm: Any, options: dict[str, Any]) -> None:
    if (external := options.get("nuts_sampler")) not in (None, "pymc"):
        raise ValueError(
            f"nuts_sampler={external!r} never calls PyMC's callback, so the run could not stop; "
            "leave it out, or use run_nutpie, run_numpyro or run_blackjax"
        )
    for step in _steps_in(options.get("step")):
        if isinstance(step, pm.step_methods.arraystep.PopulationArrayStepShared):
            raise ValueError(
                f"{type(step).__name__} is a population sampler, which never calls PyMC's "
                "callback, so the run could not stop; DEMetropolisZ does call it"
            )


def _steps_in(step: Any) -> Iterator[Any]:
    """Yield a step method, and those in it if it is compound, or a list."""
    yield step
    for part in step if isinstance(step, list | tuple) else getattr(step, "methods", []):
        yield from _steps_in(part)


class _TraceFollower:
    """The callback of one ``pm.sample``. It reads traces, as ``draw.point`` is transformed."""

    def __init__(self, pace: Lockstep, chains: int) -> None:
        self._pm = require("pymc", "pymc")
        self._pace = pace
        self._chains = chains
        self._traces: dict[int, Any] = {}
        self._queue: list[Any] = []
        self._tune = 0
        self._shared_stats: dict[str, Any] = {}
        self._gradients: _Gradients | None = None
        rely_on("pymc", "the function _mp_sample", hasattr(self._pm.sampling.mcmc, "_mp_sample"))

    @property
    def has_started(self) -> bool:
        return bool(self._traces)

    def __call__(self, trace: Any, draw: Any) -> None:
        if self._traces.get(draw.chain) is not trace:
            self._enrol(trace, draw.chain)
        self._queue.sort(key=lambda process: process.chain == draw.chain)  # to the back
        if draw.tuning:
            self._tune = max(self._tune, len(trace))
            return
        if self._gradients:
            self._gradients.add(draw.chain, draw.point)
        if len(self._traces) == self._chains:
            shortest = min(map(len, self._traces.values()))
            is_final = shortest == trace.draws
            if self._pace.catch_up(self._read, shortest - self._tune, is_final=is_final):
                raise KeyboardInterrupt  # PyMC's signal to stop and return

    def salvage(self, *, as_data: bool) -> Any:
        """Return the draws that were tested, when ``pm.sample`` has failed to."""
        rows = slice(self._tune, self._tune + self._pace.length)
        traces = [self._traces[chain] for chain in range(self._chains)]
        kept = self._pm.backends.base.MultiTrace(traces)[rows]
        return self._pm.util.drop_warning_stat(self._convert(kept)) if as_data else kept

    def _enrol(self, trace: Any, chain: int) -> None:
        if chain in self._traces:
            raise ValueError("this callback has served a run; make a new one, with a new stream")
        if chain >= self._chains:
            raise ValueError(f"the callback was told chains={self._chains}, but PyMC runs more")
        if not isinstance(trace, self._pm.backends.NDArray):
            raise TypeError(f"the callback needs PyMC's default trace, not {type(trace).__name__}")
        if not self._traces:
            self._begin(trace)
        self._traces[chain] = trace
        trace.close = functools.partial(self._cut_and_close, trace.close)

    def _begin(self, trace: Any) -> None:
        """Label the variables as the returned posterior will, and try the first draw."""
        rely_on("pymc", "a trace's draw_idx and draws", {"draw_idx", "draws"} <= vars(trace).keys())
        self._queue = _process_queue()
        self._model = trace.model
        arguments = _variables_of("sample")
        rely_on("pymc", "the variable idata_kwargs in sample", "idata_kwargs" in arguments)
        options = arguments["idata_kwargs"] or {}
        self._labelling = {name: options[name] for name in _LABELLING if name in options}
        first = self._convert(self._pm.backends.base.MultiTrace([trace])[:1])
        self._labels = Labels.of_dataset(first["posterior"])

        stream, draw = self._pace.stream, self._variables(trace, slice(1))
        point, stats = {name: values[0] for name, values in draw.items()}, {}
        if terms := _model_terms(stream, trace.model, point):
            self._shared_stats["log_likelihood"] = terms
            # As numbers, since the model's own terms are right for a centred intercept too.
            numbers = {choice: at(point)[np.newaxis] for choice, at in terms.items()}
            stats["log_likelihood"] = ModelTerms(numbers)
        as_chunk = functools.partial(self._labels.chunk, stats=stats)
        stream._rehearse(as_chunk(draw))
        refuse_centred_intercept(stream, draw, as_chunk, lambda model: model is trace.model)
        if stream._wants_gradients:
            # A black-box likelihood has none, and a discrete model nothing to take it along.
            with contextlib.suppress(NotImplementedError, TypeError, ValueError):
                self._gradients = _Gradients(trace.model, arguments.get("step"))

    def _convert(self, traces: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ArviZ has doubts about so few draws
            return self._pm.to_inference_data(traces, model=self._model, **self._labelling)

    def _read(self, draws: slice) -> Iterator[Chunk]:
        rows = slice(self._tune + draws.start, self._tune + draws.stop)
        for chain, trace in sorted(self._traces.items()):
            stats = _stats(trace, rows) | self._shared_stats
            if self._gradients:
                stats |= self._gradients.take(chain, draws.stop - draws.start)
            chunk = self._labels.chunk(self._variables(trace, rows), chain=chain, stats=stats)
            yield dataclasses.replace(chunk, has_exact_gradient=True)

    def _variables(self, trace: Any, rows: slice) -> dict[str, Any]:
        return {name: trace.get_values(name)[rows] for name in self._labels.axes}

    def _cut_and_close(self, close: Callable[[], None]) -> None:
        # However a run ends, PyMC closes the traces and then drops the chains that are short.
        if self._pace.length:
            for trace in self._traces.values():
                trace.draw_idx = self._tune + self._pace.length
        close()


class _Gradients:
    """The log posterior's gradient on the sampler's scale, which PyMC's steps do not keep."""

    def __init__(self, model: Any, step: Any) -> None:
        pm = require("pymc", "pymc")
        # Divergences tell of walls only across what a Hamiltonian step moves.
        steps = [each for each in _steps_in(step) if isinstance(each, pm.NUTS | pm.HamiltonianMC)]
        moved = [value for each in steps for value in each.vars] or model.continuous_value_vars
        names = {value.name for value in moved}
        circular = type(pm.distributions.transforms.circular)
        smooth = [
            variable
            for variable in model.free_RVs
            if model.rvs_to_values[variable].name in names
            and not isinstance(model.rvs_to_transforms[variable], circular)  # it never falls to 0
        ]
        if not smooth:
            raise ValueError("the model has no continuous variable")
        self._names = [model.rvs_to_values[variable].name for variable in smooth]
        self._inputs = [value.name for value in model.value_vars]
        outputs = [model.dlogp(smooth), model.logp()]
        self._evaluate = model.compile_fn(
            outputs, inputs=model.value_vars, point_fn=False, on_unused_input="ignore"
        )
        self._waiting: dict[int, list[tuple[Any, ...]]] = {}

    def add(self, chain: int, point: Mapping[str, Any]) -> None:
        position = np.concatenate([np.ravel(point[name]) for name in self._names])
        found = self._evaluate(*(point[name] for name in self._inputs))
        self._waiting.setdefault(chain, []).append((position, *map(np.array, found)))

    def take(self, chain: int, count: int) -> dict[str, Any]:
        """Return a chain's next ``count`` draws, as ``stats``. lp must go with the gradient."""
        position, gradient, lp = map(np.array, zip(*self._waiting[chain][:count], strict=True))
        del self._waiting[chain][:count]
        is_whole = len(self._names) == len(self._inputs)
        return {
            "unconstrained_draw": position,
            "gradient": gradient,
            "lp": lp if is_whole else None,
        }


def _stats(trace: Any, rows: slice) -> dict[str, Any]:
    """Read the statistics of a draw's steps, of which a compound step has several."""

    def of_each_step(name: str) -> list[Any]:
        steps = (number for number, known in enumerate(trace.sampler_vars or ()) if name in known)
        return [trace.get_sampler_stats(name, sampler_idx=step)[rows] for step in steps]

    stats = {}
    if flags := of_each_step("diverging"):
        stats["diverging"] = np.any(flags, axis=0)
    if densities := of_each_step("model_logp"):
        stats["lp"] = densities[-1]
    return stats


def _process_queue() -> Any:
    """Find the list in whose order PyMC serves its processes, or an empty one if it has none.

    PyMC always serves the first that is ready, so with a quick model the last chain may
    starve until the first reaches the cap.
    """
    if not (variables := _variables_of("_mp_sample")):
        return []
    queue: Any = getattr(variables.get("sampler"), "_active", None)
    rely_on("pymc", "the list sampler._active in _mp_sample", isinstance(queue, list))
    return queue


def _variables_of(function: str) -> Mapping[str, Any]:
    """Read the stack frame of a function of PyMC's, which tells its callback too little."""
    frame = inspect.currentframe()
    while frame is not None:
        is_pymc = frame.f_globals.get("__name__") == "pymc.sampling.mcmc"
        if is_pymc and frame.f_code.co_name == function:
            return frame.f_locals
        frame = frame.f_back
    return {}


# Each observation's log-likelihood, from the model.


def _chosen_sites(
    stream: BaseStream[object], model: Any, recorded: Collection[str]
) -> dict[Choice, list[str]]:
    """Say which sites each test needs, or refuse. ``recorded`` names the variables of a draw."""
    if not ((choices := stream._likelihood_choices()) or stream._with_effects):
        return {}
    free, values = model.free_RVs, set(model.value_vars)
    inputs_of = require("pytensor", "pymc").graph.graph_inputs
    potentials = model.replace_rvs_by_values(model.potentials)
    pairs = [(p.name, own) for p, own in zip(model.potentials, potentials, strict=True)]
    terms = {variable.name for variable in model.observed_RVs + model.potentials}
    sites = Sites(
        "PyMC",
        parameters={variable.name for variable in free},
        terms=[name for name in model.named_vars if name in terms],
        potentials={name: potential.ndim for name, potential in pairs},
        constant={name for name, potential in pairs if values.isdisjoint(inputs_of([potential]))},
    )
    chosen = {choice: names for choice in choices if (names := sites.chosen(choice, recorded))}
    effects = {name for each in stream._with_effects for name in each.variables}
    if (chosen or effects & set(sites.parameters)) and (
        missing := [v.name for v in free if v.name not in recorded]
    ):
        raise sites.refusal(f"var_names leaves {missing[0]!r} out of the draws")
    return chosen


def _model_terms(stream: BaseStream[object], model: Any, draw: Mapping[str, Any]) -> ModelTerms:
    chosen = _chosen_sites(stream, model, draw)
    terms = ModelTerms({choice: _compiled(model, names) for choice, names in chosen.items()})
    ancestors = require("pytensor", "pymc").graph.ancestors
    effects = ModelEffects(
        [variable.name for variable in model.free_RVs],
        model.named_vars,
        functools.partial(_compiled, model),
        lambda name: model[name] in ancestors(model.observed_RVs),
    )
    return ModelTerms(terms | effects.densities(stream._with_effects, terms, draw))


def _compiled(model: Any, names: list[str]) -> Callable[[Mapping[str, Any]], Any]:
    """Return a function from a draw, whose variables are on their own scale, to the terms."""
    pm, pytensor = require("pymc", "pymc"), require("pytensor", "pymc")
    # The model's own ``logp`` takes transformed values.
    inputs = {variable: variable.type(name=variable.name) for variable in model.free_RVs}
    data = {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
    densities = pm.logprob.conditional_logp(values := inputs | data)
    named = [model.named_vars[name] for name in names]
    replaced = pm.logprob.utils.replace_rvs_by_values(named, rvs_to_values=values)
    parts = [
        densities[values[v]] if v in values else t for v, t in zip(named, replaced, strict=True)
    ]
    terms = pytensor.tensor.concatenate([part.ravel() for part in parts])
    compiled = model.compile_fn(
        terms, inputs=list(inputs.values()), point_fn=False, on_unused_input="ignore"
    )
    return lambda draw: compiled(*(np.asarray(draw[v.name], dtype=v.dtype) for v in inputs))
