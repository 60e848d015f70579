"""Take each observation's log-likelihood from a PyMC model."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from bwald_stream._core.likelihood import Choice, ModelTerms
from bwald_stream._stream.operations import likelihood_choices
from bwald_stream._support.extras import require

from .sites import Sites


def chosen_sites(stream: object, model: Any, recorded: Collection[str]) -> dict[Choice, list[str]]:
    """Say which sites each test needs, or refuse. ``recorded`` names the variables of a draw."""
    if not (choices := likelihood_choices(stream)):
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
    if chosen and (missing := [v.name for v in free if v.name not in recorded]):
        raise sites.refusal(f"var_names leaves {missing[0]!r} out of the draws")
    return chosen


def model_terms(stream: object, model: Any, recorded: Collection[str]) -> ModelTerms:
    chosen = chosen_sites(stream, model, recorded)
    return ModelTerms({choice: _compiled(model, names) for choice, names in chosen.items()})


def _compiled(model: Any, names: list[str]) -> Callable[[Mapping[str, Any]], Any]:
    """Return a function from a draw, whose variables are on their own scale, to the terms."""
    pm, pytensor = require("pymc", "pymc"), require("pytensor", "pymc")
    # The model's own ``logp`` takes transformed values.
    inputs = {variable: variable.type(name=variable.name) for variable in model.free_RVs}
    data = {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
    densities = pm.logprob.conditional_logp(inputs | data)
    named = [model.named_vars[name] for name in names]
    given = pm.logprob.utils.replace_rvs_by_values(named, rvs_to_values=inputs | data)
    parts = (densities[data[v]] if v in data else own for v, own in zip(named, given, strict=True))
    terms = pytensor.tensor.concatenate([part.ravel() for part in parts])
    compiled = model.compile_fn(
        terms, inputs=list(inputs.values()), point_fn=False, on_unused_input="ignore"
    )
    return lambda draw: compiled(*(np.asarray(draw[v.name], dtype=v.dtype) for v in inputs))
