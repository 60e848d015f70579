"""Run nutpie in the background, and look at its draws now and then."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import operator
import re
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from bwald_stream._draws.chunk import Chunk, Labels
from bwald_stream._driving.run import Run
from bwald_stream._stream.base import BaseStream, Outcome
from bwald_stream._support.arguments import rely_on, require

from .validation import (
    chain_count,
    refuse_centred_intercept,
    refuse_options,
    refuse_oversized,
    refuse_used,
)

_REFUSED = {
    "draws": "use max_draws",
    "blocking": "run_nutpie returns when the run is over",
    "return_raw_trace": "the draws are read from ArviZ data",
    "zarr_store": "the draws are read from memory",
}
# A look copies every draw, so the pauses between looks grow with the run.
_PAUSE_SHARE = 0.1
_SHORTEST_PAUSE = 0.2  # seconds
# How many of nutpie's statistics have a number for each parameter. All get room, if unused.
_WIDE_STATISTICS = 10
_USUAL_TUNING = 400
# Models whose gradient is derived for them. One of Python functions has the user's own.
_DIFFERENTIATED = "CompiledPyMCModel", "CompiledStanModel"


def run_nutpie(
    model: Any,
    stream: BaseStream[Outcome],
    *,
    max_draws: int,
    max_seconds: float | None = None,
    progress: bool = False,
    **sample_options: Any,
) -> tuple[Outcome, Any]:
    """Sample a compiled model with nutpie until the stream is done.

    Ctrl-C after tuning ends the run and returns the draws so far.
    See "nutpie" in docs/samplers.md.

    Parameters
    ----------
    model : nutpie.sample.CompiledModel
        From ``nutpie.compile_pymc_model``, for instance.
    stream : WaldStream, SummaryStream or WaldGroup
        A new one.
    max_draws : int
        The most draws in each chain, after tuning. nutpie reserves room for them all.
    max_seconds : float, optional
        A cap on the time of this call, tuning included.
    progress : bool, default False
        Whether to show the live `Monitor`.
    **sample_options
        Passed to ``nutpie.sample``. ``chains`` is 4 by default, and each chain gets a
        thread whatever ``cores`` says, because a stop needs them all.

    Returns
    -------
    result : WaldResult, SummaryResult or WaldGroupResult
        Its ``stop_reason`` says what ended the run.
    data : InferenceData or DataTree
        What ``nutpie.sample`` returns, cut to the draws that were tested. None if
        ``max_seconds`` ended the run in tuning.

    Raises
    ------
    ValueError
        If there is no room for ``max_draws``, or the stream has ``log_likelihood=True``.
    """
    run = Run(stream, max_draws, max_seconds, progress)
    nutpie = require("nutpie", "nutpie")
    refuse_options(sample_options, _REFUSED)
    refuse_used(stream)
    if not hasattr(model, "n_dim"):
        raise TypeError("model must be compiled first, as by nutpie.compile_pymc_model(model)")
    if stream._wants_log_likelihood:
        raise ValueError(
            "log_likelihood=True needs each observation's term, and a model compiled for nutpie "
            'has only their sum; add pm.Deterministic("log_lik", pm.logp(y, data)) to the model '
            'and pass log_likelihood="log_lik", or pass a function of a draw'
        )
    _refuse_sampled_effects(stream, model)
    chains = chain_count(sample_options)
    widths = [*_variable_sizes(model), *[model.n_dim] * _WIDE_STATISTICS] * chains
    tuning = sample_options.get("tune") or _USUAL_TUNING
    refuse_oversized("nutpie", run.cap, widths, extra_draws=tuning)
    ours = {"draws": run.cap, "chains": chains, "cores": chains, "save_warmup": True}
    if stream._wants_gradients:
        ours |= {"store_gradient": True, "store_unconstrained": True}
    follower = _Follower(run, chains, has_exact_gradient=type(model).__name__ in _DIFFERENTIATED)

    def tested_draws() -> Any:
        return _cut(follower.data, run.length, sample_options.get("save_warmup", True))

    with run, run.keeping(tested_draws), warnings.catch_warnings():
        # ArviZ doubts the order of the axes while there are more chains than draws.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension", UserWarning)
        options = {"progress_bar": False} | sample_options | ours
        follower.follow(nutpie.sample(model, blocking=False, **options))
    return run.result(), tested_draws() if run.length else None


def _refuse_sampled_effects(stream: BaseStream[object], model: Any) -> None:
    elements = (getattr(model, "coords", None) or {}).get("unconstrained_parameter", ())
    for name in (name for each in stream._with_effects for name in each.variables):
        if any(map(re.compile(rf"{re.escape(name)}(_\w+__)?_[0-9.]+").fullmatch, elements)):
            raise ValueError(
                f"a model compiled for nutpie cannot give the density of {name!r}; add "
                f'pm.Deterministic("log_effects", pm.logp({name}, {name})) to the model and pass '
                'random_effects="log_effects", or pass a function of a draw'
            )


class _Follower:
    """Feeds the stream from snapshots of a run. ``data`` is the latest."""

    def __init__(self, run: Run[Any], chains: int, *, has_exact_gradient: bool) -> None:
        self._run = run
        self._chains = chains
        self._has_exact_gradient = has_exact_gradient
        self._labels: Labels | None = None

    def follow(self, sampler: Any) -> None:
        run, started, is_running, is_over = self._run, time.monotonic(), True, False
        try:
            while not is_over:
                pause = max(_SHORTEST_PAUSE, _PAUSE_SHARE * (time.monotonic() - started))
                try:
                    data, is_running = sampler.wait(timeout=min(pause, run.seconds_left)), False
                except TimeoutError:
                    data = sampler.inspect()
                is_final = run.must_end() or not is_running
                is_over = self._take(data, is_final=is_final) or is_final
        except KeyboardInterrupt:
            if is_running and not run.stream.done:
                self._take(sampler.inspect(), is_final=True)
            raise
        finally:
            # A sampler that has failed panics here, which would hide the first error.
            with contextlib.suppress(BaseException):
                sampler.cancel()

    def _take(self, data: Any, *, is_final: bool) -> bool:
        self.data = data
        if self._labels is None:
            self._labels = self._name_parameters(data)
        if self._labels is None or "posterior" not in data:
            return False
        labels, posterior, recorded = self._labels, data["posterior"], data["sample_stats"]
        stats = {"lp": recorded["logp"].values, "diverging": recorded["diverging"].values}
        if self._run.stream._wants_gradients:
            stats |= {name: recorded[name].values for name in ("gradient", "unconstrained_draw")}
        # Short chains are padded, with NaN or with zero; a real draw has a log density.
        lengths = np.isfinite(stats["lp"]).sum(axis=1)
        if len(lengths) < self._chains:
            return False
        arrays = {name: posterior[name].values for name in labels.axes}

        def read(draws: slice) -> Iterator[Chunk]:
            for chain in range(self._chains):
                chunk = labels.chunk(
                    {name: array[chain, draws] for name, array in arrays.items()},
                    chain=chain,
                    stats={name: array[chain, draws] for name, array in stats.items()},
                )
                yield dataclasses.replace(chunk, has_exact_gradient=self._has_exact_gradient)

        return self._run.catch_up(read, int(lengths.min()), is_final=is_final)

    def _name_parameters(self, data: Any) -> Labels | None:
        """Check the hypothesis on the first draw, as soon as there is one."""
        for phase in ("warmup_", ""):
            if f"{phase}posterior" in data:
                draws, logp = data[f"{phase}posterior"], data[f"{phase}sample_stats"]["logp"]
                for chain in np.flatnonzero(np.isfinite(logp.values[:, :1])).tolist():
                    labels = Labels.of_dataset(draws)
                    first = {name: draws[name].values[chain, :1] for name in labels.axes}
                    self._run.stream._rehearse(labels.chunk(first))
                    is_sampled = functools.partial(_has_variables, first)
                    refuse_centred_intercept(self._run.stream, first, labels.chunk, is_sampled)
                    return labels
        return None


def _has_variables(draw: dict[str, Any], pymc_model: Any) -> bool:
    """Recognise a PyMC model by its names, since the compiled one does not keep it."""
    names = {variable.name for variable in pymc_model.free_RVs}
    known = {*pymc_model.named_vars, *(variable.name for variable in pymc_model.value_vars)}
    return names <= draw.keys() <= known


def _variable_sizes(model: Any) -> list[int]:
    try:
        shapes = list((model.shapes or {}).values())
    except AttributeError:  # the property fails for a model of Python or JAX functions
        rely_on("nutpie", "a model's shapes or _variables", hasattr(model, "_variables"))
        shapes = [variable.shape for variable in model._variables]
    return [math.prod(shape) for shape in shapes]


def _cut(data: Any, length: int, keeps_warmup: bool) -> Any:
    is_tree = hasattr(data, "children")
    for group in list(data):
        if group.startswith("warmup_"):
            if not keeps_warmup:
                (operator.delitem if is_tree else delattr)(data, group)
        elif "draw" in data[group].dims:
            kept = data[group].isel(draw=slice(length))
            (operator.setitem if is_tree else setattr)(data, group, kept)
    return data
