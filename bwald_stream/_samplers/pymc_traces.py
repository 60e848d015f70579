"""Read PyMC's traces as they fill, and keep its chains level."""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bwald_stream._core.likelihood import ModelTerms
from bwald_stream._draws.chunk import Chunk
from bwald_stream._draws.labelled import Labels
from bwald_stream._driving.pace import Lockstep
from bwald_stream._stream.operations import rehearse
from bwald_stream._support.extras import rely_on, require

from .bambi import refuse_centred_intercept
from .pymc_likelihood import model_terms

_LABELLING = ("coords", "dims", "include_transformed")


class TraceFollower:
    """The callback of one ``pm.sample``. It reads traces, as ``draw.point`` is transformed."""

    def __init__(self, pace: Lockstep, chains: int) -> None:
        self._pm = require("pymc", "pymc")
        self._pace = pace
        self._chains = chains
        self._traces: dict[int, Any] = {}
        self._queue: list[Any] = []
        self._tune = 0
        self._shared_stats: dict[str, Any] = {}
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
        elif len(self._traces) == self._chains:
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
        stats = {}
        if terms := model_terms(stream, trace.model, draw):
            self._shared_stats["log_likelihood"] = terms
            # As numbers, since the model's own terms are right for a centred intercept too.
            point = {name: values[0] for name, values in draw.items()}
            numbers = {choice: at(point)[np.newaxis] for choice, at in terms.items()}
            stats["log_likelihood"] = ModelTerms(numbers)
        as_chunk = functools.partial(self._labels.chunk, stats=stats)
        rehearse(stream, as_chunk(draw))
        refuse_centred_intercept(stream, draw, as_chunk, lambda model: model is trace.model)

    def _convert(self, traces: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ArviZ has doubts about so few draws
            return self._pm.to_inference_data(traces, model=self._model, **self._labelling)

    def _read(self, draws: slice) -> list[Chunk]:
        rows = slice(self._tune + draws.start, self._tune + draws.stop)
        return [
            self._labels.chunk(
                self._variables(trace, rows),
                chain=chain,
                stats=_stats(trace, rows) | self._shared_stats,
            )
            for chain, trace in sorted(self._traces.items())
        ]

    def _variables(self, trace: Any, rows: slice) -> dict[str, Any]:
        return {name: trace.get_values(name)[rows] for name in self._labels.axes}

    def _cut_and_close(self, close: Callable[[], None]) -> None:
        # However a run ends, PyMC closes the traces and then drops the chains that are short.
        if self._pace.length:
            for trace in self._traces.values():
                trace.draw_idx = self._tune + self._pace.length
        close()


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
