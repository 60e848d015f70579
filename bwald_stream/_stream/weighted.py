"""Give a stream that has had all its draws the result that their weights imply.

The stream has bound the hypothesis, checked every value and judged the run. The contrasts are now
computed again, and kept whole. It can then only be read, so no weight meets `update` or `save`.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bwald_stream._diagnostics.problems import Diagnosis
from bwald_stream._diagnostics.sample import Sample
from bwald_stream._diagnostics.untested import judged
from bwald_stream._diagnostics.weights import weighted
from bwald_stream._draws.batch import MappingBatch, as_batch
from bwald_stream._draws.chunk import ChainName, Chunk, size_of
from bwald_stream._draws.names import Elements
from bwald_stream._draws.picker import Picker
from bwald_stream._specification.binding import Binding
from bwald_stream._stats.analysis import Analysis
from bwald_stream._stats.weighted import Run, WeightedDraws, distinct_points, joined
from bwald_stream._support.jit import Floats, Integers

from .base import BaseStream
from .cache import Cache, Depth, Reading
from .state import State

_PARAMETERS_COMPARED = 8  # besides the contrasts, to tell one point from another


class WeightedChunk(NamedTuple):
    """A chunk, with a weight and perhaps a log-likelihood for each draw, step by step."""

    chunk: Chunk
    weights: Floats
    log_likelihood: Floats | None


@dataclass
class _Settled(Cache):
    run: Diagnosis
    resample: Sample

    def diagnose(self, *args: Any, **kwargs: Any) -> Diagnosis:
        return self.run

    def read(self, *args: Any, **kwargs: Any) -> Reading:
        return Reading(self.run, self.resample, lambda: self.run)

    def sample(self, analysis: Analysis) -> Sample:
        return self.resample


class _WeightedState(State):
    def snapshot(self, chains: Collection[ChainName] | None = None) -> State:
        return self  # a copy would forget the weights, and no more draws will come


def unweighable_option(stream: BaseStream[Any]) -> str | None:
    """Name an option that needs more than the weighted moments of the contrasts."""
    state = stream._states[0]
    options, likelihood = state.options, state.likelihood
    given = {
        "stop": state.rule is not None,
        "nse": options.nse != "adaptive",
        "control_variates": options.control_variates,
        "random_effects": likelihood and likelihood.effects,
        "clusters": likelihood and likelihood.clusters is not None,
        "robust": options.robust,
        "log_likelihood": likelihood is not None,
    }
    return next((name for name, is_given in given.items() if is_given), None)


def weigh(stream: BaseStream[Any], parts: Sequence[WeightedChunk], source: str, burnt: int) -> None:
    """Weigh the chunks that the stream was fed. ``burnt`` draws were left out before that."""
    for member in stream._members:
        if (run := member._states[0].diagnose(Depth.EVERYTHING)) is not None:
            _weigh(member, run, parts, source, burnt)


def count_copies(stream: BaseStream[Any], chunks: Sequence[Chunk]) -> None:
    """Where the chunks that the stream was fed are a resample, weigh each point by its copies."""
    parts = [WeightedChunk(chunk, np.ones(math.prod(size_of(chunk))), None) for chunk in chunks]
    for member in stream._members if chunks and not unweighable_option(stream) else ():
        if (run := member._states[0].diagnose(Depth.EVERYTHING)) and run.has("resampled"):
            _weigh(member, run, parts, "their copies", 0)


def _weigh(
    member: Any, run: Diagnosis, parts: Sequence[WeightedChunk], source: str, burnt: int
) -> None:
    state: State = member._state
    binding, sample = state.binding, state.cache.sample(run.analysis)
    assert binding is not None
    # Points are told apart as `resampled` does it, so not by a counter.
    others = judged(sample)[: _PARAMETERS_COMPARED * run.has("resampled")]
    extra = others[:0] if binding.summarised else binding.watched.positions[others]
    runs = []
    for name, chain in state.ordered_chains().items():
        own = [part for part in parts if part.chunk.chain == name]
        first = (state.options.fixed_burn_in + run.analysis.window.cut) * chain.walkers
        values = joined([_values(binding, part.chunk, extra) for part in own])[:, first:]
        weights = joined([part.weights for part in own])[first:]
        heights = [part.log_likelihood for part in own if part.log_likelihood is not None]
        kept = joined(heights)[first:] if len(heights) == len(own) else None
        runs += [Run(values, weights, kept, chain.walkers)] * bool(weights.any())
    if not runs:
        raise ValueError("every draw after the burn-in has the weight 0")
    if run.has("resampled"):
        row = run.analysis.binding.row
        values, weights = distinct_points(runs, slice(None) if row is None else [row, *others])
        runs = [Run(values[: len(values) - len(extra)], weights)]
    draws = WeightedDraws(runs)
    if draws.is_nested and (burnt or state.options.burn_in):
        raise ValueError("burn_in must be left out: nested samples have none, and need every point")
    run = run._replace(n_discarded=run.n_discarded + burnt)
    fields: dict[str, Any] = {name: getattr(state, name) for name in State.__slots__}
    fields.update(cache=_Settled(*weighted(run, sample, draws, source)), history=())
    member._adopt(_WeightedState(**fields))


def _values(binding: Binding, chunk: Chunk, extra: Integers) -> Floats:
    """Return the contrasts, what they divide by, and the parameters at the ``extra`` positions."""
    contrasts, namespace = binding.contrasts, binding.contrasts.namespace
    size = None if namespace.source == "mapping" else namespace.size
    batch = tested = as_batch(chunk.values, chunk.layout, size)
    if isinstance(batch, MappingBatch):
        tested = contrasts.narrow(batch)
        batch.steps, batch.walkers = tested.steps, tested.walkers
    if not tested.steps:
        return np.empty((len(contrasts.labels) + len(contrasts.denominators) + len(extra), 0))
    rows = [contrasts.compute(tested)]
    if contrasts.denominators:
        rows.append(contrasts.denominator_values(tested))
    if len(extra):
        picked = np.empty((len(extra), batch.steps, batch.walkers))
        Picker(namespace, Elements(namespace, extra)).pick(batch, range(batch.steps), picked)
        rows.append(picked.reshape(len(extra), -1))
    return np.vstack(rows) if len(rows) > 1 else rows[0]
