"""A state as a JSON header and some arrays, and the migrations from older formats."""

from __future__ import annotations

import dataclasses
import math
import operator
from typing import Any

import numpy as np

from bwald_stream._accumulators.base import Arrays
from bwald_stream._accumulators.chain import Chain
from bwald_stream._accumulators.newey_west import LAG_ARRAYS
from bwald_stream._accumulators.thinned import (
    MOST_SAMPLED_CLUSTERS,
    control_capacity,
    sample_capacity,
    stride_after,
)
from bwald_stream._diagnostics.problems import Problem
from bwald_stream._draws.chunk import chain_name
from bwald_stream._draws.names import Namespace
from bwald_stream._hypothesis.hypothesis import Hypothesis
from bwald_stream._hypothesis.quantities import MOST_SUMMARISED, SummaryContrasts
from bwald_stream._specification.binding import Binding, Watched
from bwald_stream._specification.likelihood import Likelihood
from bwald_stream._specification.options import Options
from bwald_stream._stats.control_variates import Reference
from bwald_stream._support.arguments import whole_number

from .state import State
from .stop_rules import rule_from_record

# A change to the header or the arrays needs a new number, and a migration from the one before.
FORMAT = 3
MAGIC = "bwald_stream checkpoint"

_MOST_AXES, _MOST_ELEMENTS = 64, 1 << 36

Header = dict[str, Any]


def pack(state: State) -> tuple[Header, Arrays]:
    """Describe the state. Feeding may go on meanwhile: it changes nothing that these arrays say."""
    until_check, binding, likelihood = state.until_check, state.binding, state.likelihood
    arrays = {"history": np.array(state.history, dtype=np.float64).reshape(-1, 3)}
    chains = []
    for number, (name, original) in enumerate(state.ordered_chains().items()):
        chain = original.copy()
        walkers = chain.walkers if chain.is_ensemble else None
        chains.append({"name": name, "walkers": walkers, "steps": chain.steps})
        arrays |= {f"{number}/{key}": array for key, array in chain.pack().items()}
    if likelihood is not None and likelihood.clusters is not None:
        arrays["clusters"] = likelihood.clusters.astype(np.float64)
    reference, sums = state.reference.pack() if state.reference else (None, {})
    arrays |= {f"reference/{key}": array for key, array in sums.items()}
    namespace = binding.contrasts.namespace if binding else state.names
    source, effects = likelihood and likelihood.source, likelihood and likelihood.effects
    summarised = binding and binding.summarised
    header = {
        "magic": MAGIC,
        "format": FORMAT,
        "hypothesis": state.hypothesis._record(),
        "options": dataclasses.asdict(state.options),
        "stop": None if state.rule is None else state.rule._record(),
        "source": None if namespace is None else namespace.source,
        "variables": None if namespace is None else list(namespace.shapes.items()),
        "levels": {} if namespace is None else namespace.levels,
        "df": binding and len(binding.contrasts.labels),
        "watched": binding and binding.watched.positions.tolist(),
        "is_ranked": state.is_ranked,
        "chosen": [summarised.chosen, summarised.unreadable]
        if summarised and summarised.chosen
        else None,
        "log_likelihood": {"kind": "function"} if callable(source) else source,
        "random_effects": effects and (effects.names or {"kind": "function"}),
        "cluster_labels": effects.labels if effects else [],
        "observations": binding.observations if binding else 0,
        "likelihood_stride": state.likelihood_stride,
        "reference": reference,
        "chains": chains,
        "offsets": list(state.offsets.items()),
        "column_roles": state.column_roles,
        "input_advice": [[problem.code, problem.message] for problem in state.input_advice],
        "until_check": until_check,
        "passed": state.passed,
    }
    return header, arrays


def unpack(
    header: Header,
    arrays: Arrays,
    hypothesis: Hypothesis,
    log_likelihood: object = None,
    random_effects: object = None,
) -> State:
    """Rebuild the state, with what a file cannot hold. Every stated size is checked first."""
    rule = None if header["stop"] is None else rule_from_record(header["stop"])
    options = Options.checked(**header["options"])
    likelihood = Likelihood.checked(
        log_likelihood,
        arrays.get("clusters"),
        random_effects,
        is_needed=options.robust,
        labels=header["cluster_labels"],
    )
    state = State(hypothesis, options, likelihood, None, is_ranked=bool(header["is_ranked"]))
    state.set_rule(rule)
    if header["source"] is not None:
        namespace = _namespace(header)
        state.names = namespace if namespace.source == "names" else None
        if header["df"] is not None:
            state.adopt(_binding(header, namespace, state))
    by_chain: dict[str, dict[str, Any]] = {}
    for key, array in arrays.items():
        number, _, rest = key.partition("/")
        by_chain.setdefault(number, {})[rest] = array
    if state.binding is not None and header["reference"] is not None:
        sums = by_chain.get("reference", {})
        state.reference = Reference.unpacked(header["reference"], sums, state.binding)
    for place, saved in enumerate(header["chains"]):
        state.add_chain(chain_name(saved["name"]), _chain(saved, by_chain[str(place)], state))
    state.offsets = {chain_name(n): operator.index(steps) for n, steps in header["offsets"]}
    state.column_roles = dict(header["column_roles"])
    advice = header["input_advice"]
    state.input_advice = tuple(Problem(str(c), str(text), is_advice=True) for c, text in advice)
    state.until_check, state.passed = int(header["until_check"]), bool(header["passed"])
    state.likelihood_stride = whole_number("stride", header["likelihood_stride"], minimum=1)
    state.history = tuple((int(n), t, nse) for n, t, nse in arrays["history"].tolist())
    return state


def _namespace(header: Header) -> Namespace:
    shapes = {
        name: tuple(whole_number("a length", length) for length in shape)
        for name, shape in header["variables"]
    }
    if any(len(s) > _MOST_AXES or math.prod(s) > _MOST_ELEMENTS for s in shapes.values()):
        raise ValueError("it states a variable larger than any draw")
    levels = {
        name: [axis and tuple(axis) for axis in axes]
        for name, axes in header.get("levels", {}).items()
    }
    return Namespace(shapes, header["source"], levels)


def _binding(header: Header, namespace: Namespace, state: State) -> Binding:
    contrasts = (
        SummaryContrasts.at(namespace, *header["chosen"])
        if header["chosen"]
        else state.hypothesis._restore(namespace, whole_number("df", header["df"]))
    )
    if len(contrasts.labels) != header["df"]:
        raise ValueError("its hypothesis does not have the saved number of restrictions")
    binding = state.bind(contrasts)
    if header["watched"] is not None:  # a later release might choose others
        positions = np.array(header["watched"][:MOST_SUMMARISED], dtype=np.int64)
        if positions.ndim != 1 or ((positions < 0) | (positions >= namespace.size)).any():
            raise ValueError("it watches parameters that a draw does not have")
        binding = binding._replace(watched=Watched(contrasts, positions, binding.watched.untested))
    return binding.with_observations(whole_number("observations", header["observations"]) or None)


def _chain(saved: Header, arrays: Arrays, state: State) -> Chain:
    if state.binding is None:
        raise ValueError("it has chains but no parameters")
    walkers = saved["walkers"] and whole_number("walkers", saved["walkers"], minimum=1)
    design = state.binding.design(walkers)
    if arrays["last"].shape != (design.df, design.walkers):
        raise ValueError("its arrays do not have the stated number of walkers")
    chain = Chain(design, state.options.fixed_burn_in)
    chain.unpack(arrays, whole_number("steps", saved["steps"], minimum=chain.steps))
    return chain


# Bring an older checkpoint to the present format.

# An ensemble with no kept step has no numbers in the file to vouch for its stated size.
_MOST_CONTRASTS_IN_STEP = 1 << 22


def migrated(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    for step in _MIGRATIONS[header["format"] - 1 : FORMAT - 1]:
        header, arrays = step(header, arrays)
    return header, arrays


def _from_format_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Keep every sum. What format 1 did not sample or count begins with the next draw."""
    renamed = {"blocks": "blocks/cells", "walker_blocks": "walker_blocks/cells"}
    renamed |= {key: f"lags/{key}" for key in LAG_ARRAYS}
    moved = {}
    for key, array in arrays.items():
        chain, slash, own = key.rpartition("/")
        moved[chain + slash + renamed.get(own, own)] = array
    for number, saved in enumerate(header["chains"]):
        df, walkers = len(arrays[f"{number}/pending"]), 1
        if saved["walkers"] is not None:
            walkers = whole_number("walkers", saved["walkers"], minimum=1)
            table = arrays[f"{number}/walker_blocks"]
            vouched = max(table.size, arrays[f"{number}/pending"].size, _MOST_CONTRASTS_IN_STEP)
            if table.shape[1] != walkers or df * walkers > vouched:
                raise ValueError("its arrays do not have the stated number of walkers")
        moved[f"{number}/last"] = np.broadcast_to(np.nan, (df, walkers))
        moved[f"{number}/thinned/values"] = moved[f"{number}/divergences/counts"] = np.empty((0, 2))
        moved[f"{number}/divergences/is_known"] = np.array(0.0)
        if saved["framed_at"] is not None:
            moved[f"{number}/lags/framed_at"] = np.array(float(saved["framed_at"]))
    reading = {} if header["df"] is None else {"reading": 1}  # a resolved one keeps its meaning
    added = {
        "format": 2,
        "hypothesis": header["hypothesis"] | reading,
        "options": header["options"]
        | {"watch": None, "alternative": "two-sided", "robust": False, "control_variates": False},
        "watched": None,
        "log_likelihood": None,
        "observations": 0,
        "likelihood_stride": 1,
        "offsets": [],
        "reference": None,
    }
    return header | added, moved


def _from_format_2(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Part the samples into what depends on the hypothesis and what a group may share."""
    if header["chains"]:  # its sums keep their meaning
        header = header | {"hypothesis": {"reading": 2} | header["hypothesis"]}
    moved = dict(arrays)
    for number, saved in enumerate(header["chains"]):
        df, walkers = len(arrays[f"{number}/pending"]), saved["walkers"] or 1
        values = arrays[f"{number}/thinned/values"]
        lp = len(values) - 1 - (header["log_likelihood"] is not None)
        parameters = [*range(df, df + len(header["watched"] or ())), lp] * bool(values.size)
        tested = np.delete(values, parameters, axis=0)
        if header["log_likelihood"] is not None and tested.size:  # it sampled no cluster's term
            clusters = arrays.get("clusters", np.array(header["observations"] - 1)).max() + 1
            tested = np.insert(tested, [-1] * min(int(clusters), MOST_SAMPLED_CLUSTERS), np.nan, 0)
        samples = {
            "thinned": (tested, sample_capacity(walkers)),
            "parameters": (values[parameters], sample_capacity(walkers)),
        }
        values = arrays.get(f"{number}/controls/values", values[:0])  # none for a nonlinear test
        size, capacity = (len(values) - df) // 2, control_capacity(walkers, len(values) or 1)
        samples["controls"] = values[df : df + size + 1], capacity
        if size > 0 and np.isfinite(values[-size:]).any():
            rows = [*range(df, df + size), *range(-size, 0), df + size]
            samples["gradients"] = values[rows], capacity
            samples["gradient_contrasts"] = values[:df], capacity
        for name in "gradients", "gradient_contrasts":
            moved[f"{number}/{name}/is_exact"] = np.array(0.0)  # nobody vouched for them
        for name, (values, capacity) in samples.items():
            moved[f"{number}/{name}/values"] = values
            moved[f"{number}/{name}/stride"] = np.array(stride_after(saved["steps"], capacity))
    added: Header = {"format": 3, "column_roles": {}, "input_advice": [], "is_ranked": False}
    if header["reference"] is not None:  # at the next call of the log density, a refit is due
        _, since, normal = header["reference"]
        normal = normal if isinstance(normal, str) else [since, *normal]
        added["reference"] = [0, 0, None, False, "", normal]
    return header | added | {"chosen": None, "random_effects": None, "cluster_labels": []}, moved


_MIGRATIONS = (_from_format_1, _from_format_2)
