"""Run a NumPyro ``MCMC`` in chunks, each going on from the last."""

from __future__ import annotations

import contextlib
import copy
import functools
import importlib
import operator
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from bwald_stream._draws.chunk import Chunk
from bwald_stream._driving.run import Run
from bwald_stream._specification.likelihood import ModelTerms
from bwald_stream._stream.base import BaseStream, Outcome
from bwald_stream._support.arguments import rely_on, require

from .effects import ModelEffects
from .jax import ChunkedRun, as_chunks, gradient_stats
from .validation import Sites, refuse_used

# NumPyro has no public way to hand an MCMC its draws.
_RESULTS = ("_states", "_states_flat", "_last_state", "_set_collection_params")

# A state's ``z`` by a detour, since a field of that very name is constrained on collection.
_UNCONSTRAINED = "_asdict.__self__.z"

_NO_SITES = Sites("NumPyro", (), [], {}, ())


def run_numpyro(
    mcmc: Any,
    rng_key: Any,
    stream: BaseStream[Outcome],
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
    stream : WaldStream, SummaryStream or WaldGroup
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
    result : WaldResult, SummaryResult or WaldGroupResult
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
    model = _Model(mcmc.sampler, model_args, keywords, warmup_key, stream)
    trial = model.trial_chunk()

    if (start := _known_start(jax, mcmc, stream)) is None:
        refuse_used(stream)
        if mcmc.postprocess_fn is None and trial is not None:
            stream._rehearse(trial)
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

    has_gradients = stream._wants_gradients and hasattr(start, "z_grad")
    advance = _advancer(jax, mcmc, model_args, run_options, has_gradients=has_gradients)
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


def _known_start(jax: Any, mcmc: Any, stream: BaseStream[object]) -> Any:
    """Return the state at the stream's last draw, or else the one that the user has set."""
    if stream._draws_fed() and mcmc.last_state is not None:
        last = jax.tree.map(lambda leaf: leaf[:, -1:], mcmc.get_samples(group_by_chain=True))
        chunks = as_chunks(jax, jax.device_get(last), {}, mcmc.sampler.is_ensemble_kernel)
        with contextlib.suppress(ValueError):  # the draws of another model
            if stream._ends_with(chunks[0]) is not False:
                return mcmc.last_state
    return mcmc.post_warmup_state


def _advancer(
    jax: Any,
    mcmc: Any,
    model_args: tuple[Any, ...],
    options: dict[str, Any],
    *,
    has_gradients: bool,
) -> Callable[..., Any]:
    """Wrap ``mcmc.run``, which compiles on every call unless the whole of it is compiled once."""
    asked = (*mcmc.sampler.default_fields, *options.get("extra_fields", ()))

    def advance(key: Any, state: Any, length: int) -> tuple[Any, ...]:
        twin = copy.copy(mcmc)  # which keeps tracers out of the user's object
        twin.num_samples, twin.progress_bar = length * mcmc.thinning, False
        if twin.chain_method == "sequential":  # or each chain would be compiled apart
            twin.chain_method = lambda chain: functools.partial(jax.lax.map, chain)
        twin.post_warmup_state = state
        paths = _stat_fields(state)
        wanted = *asked, *paths.values(), *(_UNCONSTRAINED, "z_grad") * has_gradients
        twin.run(key, *model_args, **options | {"extra_fields": wanted})
        fields = twin.get_extra_fields(group_by_chain=True)
        stats = {name: fields[path] for name, path in paths.items()}
        if "potential_energy" in stats:
            stats["lp"] = -stats.pop("potential_energy")
        if has_gradients:
            slopes = jax.tree.map(operator.neg, fields["z_grad"])
            stats |= gradient_stats(fields[_UNCONSTRAINED], slopes, leading=2)
        kept = {path: field for path, field in fields.items() if path in asked}
        return twin.last_state, twin.get_samples(group_by_chain=True), stats, kept

    return advance


def _stat_fields(state: Any) -> dict[str, str]:
    """Say where a kernel's state has each statistic. HMCGibbs keeps them a level down."""
    stem, holder = ("hmc_state.", state.hmc_state) if hasattr(state, "hmc_state") else ("", state)
    # The energy of HMCECS is that of a subsample of the data.
    names = ["diverging"] + ["potential_energy"] * (type(state).__name__ != "HMCECSState")
    return {name: stem + name for name in names if getattr(holder, name, None) is not None}


class _Model:
    """A kernel's model with its arguments. A kernel made from a potential has none."""

    def __init__(
        self,
        kernel: Any,
        args: tuple[Any, ...],
        keywords: dict[str, Any],
        key: Any,
        stream: BaseStream[object],
    ) -> None:
        self._numpyro, self._jax = require("numpyro", "numpyro"), require("jax", "numpyro")
        self._kernel = getattr(kernel, "inner_kernel", kernel)
        model = getattr(kernel, "model", None)
        self._call = model and functools.partial(model, *args, **keywords)
        self._key, choices = key, stream._likelihood_choices()
        if self._call is None and True in choices:
            raise _NO_SITES.refusal("the kernel has no model")
        self._choices = choices if self._call else {}
        self._with_effects = stream._with_effects if self._call else []
        self._terms: ModelTerms | None = None

    def trial_chunk(self) -> Chunk | None:
        """Return one draw of every site that could be tested, if one can be made."""
        draw = {
            name: np.asarray(site["value"])[np.newaxis]
            for name, site in sorted(self._sites.items())
            if site["type"] == "deterministic" or _is_sampled(site, is_observed=False)
        }
        return Chunk(draw, stats=self.stats(Chunk(draw))) if draw else None

    def stats(self, chunk: Chunk) -> dict[str, Any]:
        """Return the log-likelihoods that the tests need. The first chunk shows the sites."""
        if self._terms is None and (self._choices or self._with_effects):
            first = (0,) * chunk.layout.axes
            draw = {name: values[first] for name, values in chunk.values.items()}
            terms = self._model_terms(draw)
            self._terms = ModelTerms(terms | self._densities(terms, draw))
        return {"log_likelihood": self._terms} if self._terms else {}

    def _model_terms(self, draw: dict[str, Any]) -> ModelTerms:
        is_needed = any(choice is True or set(choice) - set(draw) for choice in self._choices)
        trace = self._sites or (self._trace(draw) if is_needed else {})
        observed = [name for name, site in trace.items() if _is_sampled(site, is_observed=True)]
        free = {n: draw[n] for n, site in trace.items() if _is_sampled(site, is_observed=False)}
        # A factor is an observation of nothing.
        factors = [name for name in observed if is_needed and trace[name]["fn"].event_shape == (0,)]
        masked = [name for name in observed if is_needed and not _mask(trace[name]).all()]
        constant = self._constant(_weighted_terms, factors, free)
        axes = {name: len(trace[name]["fn"].batch_shape) for name in factors}
        sites = Sites("NumPyro", free, observed, axes, constant)
        fixed = {name: _mask(trace[name]) for name in self._constant(_mask, masked, free)}
        terms = ModelTerms()
        for choice, lengths in self._choices.items():
            if names := sites.chosen(choice, draw):
                masks = [
                    fixed.get(n, np.ones(np.shape(_weighted_terms(trace[n])), bool)) for n in names
                ]
                is_kept = np.concatenate([np.ravel(mask) for mask in masks])
                # What is masked out is no observation, unless a test already has a place for it.
                terms[choice] = self._compiled(names, is_kept | (len(is_kept) in lengths))
        return terms

    def _densities(self, terms: ModelTerms, draw: dict[str, Any]) -> dict[Hashable, Any]:
        if not self._with_effects:
            return {}
        trace = self._sites or self._trace(draw)
        free = [name for name, site in trace.items() if _is_sampled(site, is_observed=False)]
        observed = [name for name, site in trace.items() if _is_sampled(site, is_observed=True)]

        def is_predictor(name: str) -> bool:
            data = [own for own in observed if trace[own]["fn"].event_shape != (0,)]
            before, after = self._trace(draw), self._trace(draw, {name: trace[name]["value"] + 1})
            return any(
                np.any(_weighted_terms(before[n]) != _weighted_terms(after[n])) for n in data
            )

        effects = ModelEffects(free, trace, self._compiled, is_predictor)
        return effects.densities(self._with_effects, terms, draw)

    def _compiled(
        self, names: list[str], is_kept: Any = np.True_
    ) -> Callable[[Mapping[str, Any]], Any]:
        def terms(draw: Mapping[str, Any]) -> Any:
            trace, jnp = self._trace(draw), self._jax.numpy
            every = jnp.concatenate([jnp.ravel(_weighted_terms(trace[name])) for name in names])
            return every if is_kept.all() else every[is_kept]

        compiled = self._jax.jit(terms)
        return lambda draw: compiled(dict(draw))

    def _constant(self, read: Callable[[Any], Any], names: list[str], free: Any) -> set[str]:
        """Return the sites at which what ``read`` returns depends on no parameter."""
        if not names:
            return set()
        module = importlib.import_module("numpyro.ops.provenance")
        rely_on("numpyro", "the function eval_provenance", hasattr(module, "eval_provenance"))

        def values(draw: Mapping[str, Any]) -> dict[str, Any]:
            trace = self._trace(draw)
            return {name: read(trace[name]) for name in names}

        sources = module.eval_provenance(values, draw=free)
        return {name for name in names if not sources[name]}

    def _trace(self, draw: Mapping[str, Any], forced: Mapping[str, Any] | None = None) -> Any:
        def value_of(site: Mapping[str, Any]) -> Any:
            if not _is_sampled(site, is_observed=False):
                return (forced or {}).get(site["name"])
            if site["name"] not in draw:
                raise _NO_SITES.refusal(f"the draws lack {site['name']!r}")
            return draw[site["name"]]

        handlers = self._numpyro.handlers
        return handlers.trace(handlers.substitute(self._call, substitute_fn=value_of)).get_trace()

    @functools.cached_property
    def _sites(self) -> Mapping[str, Any]:
        if self._call is None:
            return {}
        handlers, infer = self._numpyro.handlers, self._numpyro.infer
        strategy = getattr(self._kernel, "_init_strategy", infer.init_to_uniform)
        started = handlers.substitute(handlers.seed(self._call, self._key), substitute_fn=strategy)
        try:
            return dict(handlers.trace(started).get_trace())
        except Exception:  # NumPyro tries many starts, and reports a model that is at fault
            return {}


def _is_sampled(site: Mapping[str, Any], *, is_observed: bool) -> bool:
    return bool(site["type"] == "sample" and site["is_observed"] == is_observed)


def _weighted_terms(site: Mapping[str, Any]) -> Any:
    if site["type"] != "sample":  # a deterministic site holds them itself
        return site["value"]
    fn = site["fn"]
    while not site["is_observed"] and hasattr(fn, "reinterpreted_batch_ndims"):
        fn = fn.base_dist  # to_event would add up the clusters' effects
    terms = fn.log_prob(site["value"])
    return terms if site["scale"] is None else site["scale"] * terms


def _mask(site: Mapping[str, Any]) -> Any:
    """Tell which of a site's terms count."""
    fn = site["fn"]
    mask = np.ones(np.shape(_weighted_terms(site)), dtype=bool)
    while fn is not None and fn.event_shape == site["fn"].event_shape:
        mask, fn = getattr(fn, "_mask", True) & mask, getattr(fn, "base_dist", None)
    return mask
