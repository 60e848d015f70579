"""A state as one JSON header and some arrays.

A change to either needs a new `FORMAT`, and a migration from the one before.
"""

from __future__ import annotations

import dataclasses
import math
import operator
from typing import Any

import numpy as np

from bwald_stream._core.accumulators.base import Arrays
from bwald_stream._core.accumulators.chain import Chain
from bwald_stream._core.binding import Binding
from bwald_stream._core.inference.controls.correction import Reference
from bwald_stream._core.inference.problems import Problem
from bwald_stream._core.likelihood import Likelihood
from bwald_stream._core.options import Options
from bwald_stream._core.state import State
from bwald_stream._core.stopping import rule_from_record
from bwald_stream._core.watching import MOST_WATCHED, Watched
from bwald_stream._draws.chunk import chain_name
from bwald_stream._draws.names import Namespace
from bwald_stream._hypothesis.hypothesis import Hypothesis
from bwald_stream._support.arguments import whole_number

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
    namespace = binding.contrasts.namespace if binding else state.names
    reference = state.question and state.question.reference
    source = likelihood and likelihood.source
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
        "log_likelihood": {"kind": "function"} if callable(source) else source,
        "observations": binding.observations if binding else 0,
        "likelihood_stride": state.likelihood_stride,
        "reference": reference and reference.record(),
        "chains": chains,
        "offsets": list(state.offsets.items()),
        "column_roles": state.column_roles,
        "input_advice": [[problem.code, problem.message] for problem in state.input_advice],
        "until_check": until_check,
        "passed": state.passed,
    }
    return header, arrays


def unpack(
    header: Header, arrays: Arrays, hypothesis: Hypothesis, log_likelihood: object = None
) -> State:
    """Rebuild the state, with what a file cannot hold. Every stated size is checked first."""
    rule = None if header["stop"] is None else rule_from_record(header["stop"])
    options = Options.checked(**header["options"])
    likelihood = Likelihood.checked(
        log_likelihood, arrays.get("clusters"), is_needed=options.robust
    )
    state = State(hypothesis, options, likelihood, rule)
    if header["source"] is not None:
        namespace = _namespace(header)
        state.names = namespace if namespace.source == "names" else None
        if header["df"] is not None:
            state.adopt(_binding(header, namespace, state))
    if state.question is not None and header["reference"] is not None:
        reference = Reference.from_record(header["reference"], state.question.binding.controls.size)
        state.question = state.question._replace(reference=reference)
    by_chain: dict[str, dict[str, Any]] = {}
    for key, array in arrays.items():
        number, _, rest = key.partition("/")
        by_chain.setdefault(number, {})[rest] = array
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
    contrasts = state.hypothesis._restore(namespace, whole_number("df", header["df"]))
    if len(contrasts.labels) != header["df"]:
        raise ValueError("its hypothesis does not have the saved number of restrictions")
    binding = Binding.checked(contrasts, state.options, state.likelihood)
    if header["watched"] is not None:  # a later release might choose others
        positions = np.array(header["watched"][:MOST_WATCHED], dtype=np.int64)
        if positions.ndim != 1 or ((positions < 0) | (positions >= namespace.size)).any():
            raise ValueError("it watches parameters that a draw does not have")
        binding = binding._replace(watched=Watched(contrasts, positions, binding.watched.untested))
    return binding.with_observations(whole_number("observations", header["observations"]) or None)


def _chain(saved: Header, arrays: Arrays, state: State) -> Chain:
    if state.binding is None:
        raise ValueError("it has chains but no parameters")
    walkers = saved["walkers"] and whole_number("walkers", saved["walkers"], minimum=1)
    design = state.binding.design(state.options, walkers)
    if arrays["last"].shape != (design.df, design.walkers):
        raise ValueError("its arrays do not have the stated number of walkers")
    chain = Chain(design, state.options.fixed_burn_in)
    chain.unpack(arrays, whole_number("steps", saved["steps"], minimum=chain.steps))
    return chain
