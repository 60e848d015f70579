"""What can be learnt from a NumPyro model without sampling it."""

from __future__ import annotations

import functools
import importlib
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bwald_stream._core.likelihood import Choice, ModelTerms
from bwald_stream._draws.chunk import Chunk
from bwald_stream._support.extras import rely_on, require

from .sites import Sites

_NO_SITES = Sites("NumPyro", (), [], {}, ())


class Model:
    """A kernel's model with its arguments. A kernel made from a potential has none.

    ``choices`` are the tests' `likelihood_choices`.
    """

    def __init__(
        self,
        kernel: Any,
        args: tuple[Any, ...],
        keywords: dict[str, Any],
        key: Any,
        choices: Mapping[Choice, set[int]],
    ) -> None:
        self._numpyro, self._jax = require("numpyro", "numpyro"), require("jax", "numpyro")
        self._kernel = getattr(kernel, "inner_kernel", kernel)
        model = getattr(kernel, "model", None)
        self._call = model and functools.partial(model, *args, **keywords)
        self._key = key
        if self._call is None and True in choices:
            raise _NO_SITES.refusal("the kernel has no model")
        self._choices = choices if self._call else {}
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
        if self._terms is None and self._choices:
            first = (0,) * chunk.layout.axes
            self._terms = self._model_terms({name: v[first] for name, v in chunk.values.items()})
        return {"log_likelihood": self._terms} if self._terms else {}

    def gradients(self) -> Callable[[Any], Any]:
        """Return a function from the potential's gradient to the log density's.

        It keeps the sites that need no transform, since only there is the draw on the same scale.
        """
        negate = functools.partial(self._jax.tree.map, operator.neg)
        if self._call is None:
            return negate
        real, names = self._numpyro.distributions.constraints.real, set()
        for name, site in self._sites.items():
            if _is_sampled(site, is_observed=False):
                support = site["fn"].support
                if getattr(support, "base_constraint", support) == real:
                    names.add(name)
        return lambda slopes: negate({name: slopes[name] for name in slopes if name in names})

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

    def _compiled(self, names: list[str], is_kept: Any) -> Callable[[Mapping[str, Any]], Any]:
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

    def _trace(self, draw: Mapping[str, Any]) -> Any:
        def value_of(site: Mapping[str, Any]) -> Any:
            if not _is_sampled(site, is_observed=False):
                return None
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
    terms = site["fn"].log_prob(site["value"])
    return terms if site["scale"] is None else site["scale"] * terms


def _mask(site: Mapping[str, Any]) -> Any:
    """Tell which of a site's terms count."""
    fn = site["fn"]
    mask = np.ones(np.shape(_weighted_terms(site)), dtype=bool)
    while fn is not None and fn.event_shape == site["fn"].event_shape:
        mask, fn = getattr(fn, "_mask", True) & mask, getattr(fn, "base_dist", None)
    return mask
