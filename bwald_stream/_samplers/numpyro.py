"""Run a NumPyro ``MCMC`` in chunks, each going on from the last."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable
from typing import Any

from bwald_stream._driving.refusals import refuse_used
from bwald_stream._driving.run import Run
from bwald_stream._stream.operations import (
    draws_fed,
    ends_with,
    likelihood_choices,
    rehearse,
    wants_gradients,
)
from bwald_stream._stream.target import Outcome, Target
from bwald_stream._support.extras import rely_on, require

from .jax_chunks import ChunkedRun, as_chunks
from .numpyro_model import Model

# NumPyro has no public way to hand an MCMC its draws.
_RESULTS = ("_states", "_states_flat", "_last_state", "_set_collection_params")


def run_numpyro(
    mcmc: Any,
    rng_key: Any,
    stream: Target[Outcome],
    *model_args: Any,
    max_draws: int,
    max_seconds: float | None = None,
    progress: bool = False,
    **run_options: Any,
) -> tuple[Outcome, Any]:
    """Warm up a NumPyro sampler, then sample until the stream is done.

    Afterwards ``mcmc`` holds this call's draws, as after ``mcmc.run``. Another call with
    the same stream goes on from its last state, and one with a new stream starts afresh.
    Ctrl-C after warm-up returns the draws so far. See "NumPyro" in docs/samplers.md.

    Parameters
    ----------
    mcmc : numpyro.infer.MCMC
        Its ``num_samples`` is ignored, and then set to the number drawn. If it has a
        ``post_warmup_state``, sampling starts there, and that is left as it is.
    rng_key : jax.Array
        One random key.
    stream : WaldStream or WaldGroup
        It sees the sampled sites, on their own scale, and the deterministic ones.
    *model_args
        Passed to the model.
    max_draws : int
        The most draws in each chain in this call, after warm-up and thinning.
    max_seconds : float, optional
        A cap on the time of this call. The warm-up and the first 100 draws are always made.
    progress : bool, default False
        Whether to show the live `Monitor`.
    **run_options
        Passed to ``mcmc.run``: ``extra_fields``, ``init_params`` and the model's keywords.

    Returns
    -------
    result : WaldResult, or a dict of them for a group
        Its ``stop_reason`` says what ended the run.
    samples : dict of str to ndarray
        ``mcmc.get_samples(group_by_chain=True)``.
    """
    numpyro, jax = require("numpyro", "numpyro"), require("jax", "numpyro")
    run = Run(stream, max_draws, max_seconds, progress)
    if not isinstance(mcmc, numpyro.infer.MCMC):
        raise TypeError(f"mcmc must be a numpyro.infer.MCMC, not {type(mcmc).__name__}")
    for name in _RESULTS:
        rely_on("numpyro", f"an MCMC's {name}", hasattr(mcmc, name))
    keywords = {k: v for k, v in run_options.items() if k not in ("extra_fields", "init_params")}
    warmup_key, sampling_key = jax.random.split(rng_key)
    model = Model(mcmc.sampler, model_args, keywords, warmup_key, likelihood_choices(stream))
    trial = model.trial_chunk()

    if (start := _known_start(jax, mcmc, stream)) is None:
        refuse_used(stream)
        if mcmc.postprocess_fn is None and trial is not None:
            rehearse(stream, trial)
        mcmc.warmup(warmup_key, *model_args, **run_options)
        # Left in place, it would make the next ``mcmc.run`` skip its warm-up, even on new data.
        start, mcmc.post_warmup_state = mcmc.post_warmup_state, None

    def deliver(state: Any, samples: Any, fields: dict[str, Any]) -> Any:
        mcmc._states, mcmc._states_flat = {mcmc.sampler.sample_field: samples} | fields, None
        mcmc._last_state, mcmc._args, mcmc._kwargs = state, model_args, keywords
        # ArviZ takes the shape of the draws from this.
        mcmc.num_samples = jax.tree.leaves(samples)[0].shape[1] * mcmc.thinning
        mcmc._set_collection_params()
        return samples

    has_gradients = wants_gradients(stream) and hasattr(start, "z_grad") and not mcmc.postprocess_fn
    gradients = model.gradients() if has_gradients else None
    advance = _advancer(jax, mcmc, model_args, run_options, gradients)
    # Not their subclasses, which may change the state.
    exact = numpyro.infer.HMC, numpyro.infer.NUTS, numpyro.infer.BarkerMH
    chunked = ChunkedRun(
        jax,
        advance,
        start,
        is_ensemble=mcmc.sampler.is_ensemble_kernel,
        model_stats=model.stats,
        has_exact_gradient=type(mcmc.sampler) in exact,
    )
    samples = chunked.until_done(run, sampling_key, deliver)
    return run.result(), samples


def _known_start(jax: Any, mcmc: Any, stream: object) -> Any:
    """Return the state at the stream's last draw, or else the one that the user has set."""
    if draws_fed(stream) and mcmc.last_state is not None:
        last = jax.tree.map(lambda leaf: leaf[:, -1:], mcmc.get_samples(group_by_chain=True))
        chunks = as_chunks(jax, jax.device_get(last), {}, mcmc.sampler.is_ensemble_kernel)
        with contextlib.suppress(ValueError):  # the draws of another model
            if ends_with(stream, chunks[0]) is not False:
                return mcmc.last_state
    return mcmc.post_warmup_state


def _advancer(
    jax: Any,
    mcmc: Any,
    model_args: tuple[Any, ...],
    options: dict[str, Any],
    gradients: Callable[[Any], Any] | None,
) -> Callable[..., Any]:
    """Wrap ``mcmc.run``, which compiles on every call unless the whole of it is compiled once."""
    asked = (*mcmc.sampler.default_fields, *options.get("extra_fields", ()))

    def advance(key: Any, state: Any, length: int) -> tuple[Any, ...]:
        twin = copy.copy(mcmc)  # which keeps tracers out of the user's object
        twin.num_samples, twin.progress_bar = length * mcmc.thinning, False
        if twin.chain_method == "sequential":  # or each chain would be compiled apart
            twin.chain_method = lambda chain: functools.partial(jax.lax.map, chain)
        twin.post_warmup_state = state
        paths = _stat_fields(state) | ({"gradient": "z_grad"} if gradients else {})
        twin.run(key, *model_args, **options | {"extra_fields": (*asked, *paths.values())})
        fields = twin.get_extra_fields(group_by_chain=True)
        stats = {name: fields[path] for name, path in paths.items()}
        if "potential_energy" in stats:
            stats["lp"] = -stats.pop("potential_energy")
        if gradients:
            stats["gradient"] = gradients(stats["gradient"])
        kept = {path: field for path, field in fields.items() if path in asked}
        return twin.last_state, twin.get_samples(group_by_chain=True), stats, kept

    return advance


def _stat_fields(state: Any) -> dict[str, str]:
    """Say where a kernel's state has each statistic. HMCGibbs keeps them a level down."""
    stem, holder = ("hmc_state.", state.hmc_state) if hasattr(state, "hmc_state") else ("", state)
    # The energy of HMCECS is that of a subsample of the data.
    names = ["diverging"] + ["potential_energy"] * (type(state).__name__ != "HMCECSState")
    return {name: stem + name for name in names if getattr(holder, name, None) is not None}
