"""Give a stream that has had all its draws the result that their weights imply.

The stream has bound the hypothesis, checked every value and judged the run. The contrasts are now
computed again, and kept whole. It can then only be read, so no weight meets `update` or `save`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bwald_stream._diagnostics.problems import Diagnosis, Problem
from bwald_stream._diagnostics.sample import Sample
from bwald_stream._diagnostics.untested import judged
from bwald_stream._diagnostics.weights import weighted
from bwald_stream._draws.batch import Batch, MappingBatch, as_batch
from bwald_stream._draws.chunk import ChainName, Chunk
from bwald_stream._draws.names import Elements
from bwald_stream._draws.picker import Picker
from bwald_stream._specification.binding import Binding
from bwald_stream._stats.analysis import Analysis
from bwald_stream._stats.weighted import Run, WeightedDraws, joined
from bwald_stream._support.jit import Floats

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
        (state,) = member._states
        if (run := state.diagnose(Depth.EVERYTHING)) is None or (binding := state.binding) is None:
            continue
        runs = []
        for name, chain in state.ordered_chains().items():
            own, first = [p for p in parts if p.chunk.chain == name], _first_kept(state, run, name)
            values = joined(
                [_values(binding, batch) for batch in _batches(binding, [p.chunk for p in own])]
            )
            weights = joined([part.weights for part in own])[first:]
            heights = [p.log_likelihood for p in own if p.log_likelihood is not None]
            kept = joined(heights)[first:] if len(heights) == len(own) else None
            runs += [Run(values[:, first:], weights, kept, chain.walkers)] * bool(weights.any())
        if not runs:
            raise ValueError("every draw after the burn-in has the weight 0")
        draws = WeightedDraws(runs)
        if draws.is_nested and (burnt or state.options.burn_in):
            raise ValueError(
                "burn_in must be left out: nested samples have none, and need every point"
            )
        run = run._replace(n_discarded=run.n_discarded + burnt)
        _settle(member, *weighted(run, draws, source))


def count_copies(stream: BaseStream[Any], chunks: Sequence[Chunk]) -> None:
    """Where the chunks that the stream was fed are a resample, weigh each point by its copies."""
    for member in stream._members if chunks and not unweighable_option(stream) else ():
        (state,) = member._states
        if (run := state.diagnose(Depth.EVERYTHING)) is None or not run.has("resampled"):
            continue
        draws = WeightedDraws([_distinct(state, run, chunks)], may_be_nested=False)
        run, sample = weighted(run, draws, "")
        draws.description = (
            f"by their copies, as a resample of {len(draws.weights):,} distinct points"
        )
        advice = (
            f"whole draws repeat at scattered places, so the {sample.binding.error_name} counts "
            "each point once, weighted by its copies. It misses any error in the first weights, so "
            "test the weighted points if you have them. For a discrete posterior it is too large"
        )
        _settle(member, run.plus(Problem("resampled", advice, is_advice=True)), sample)


def _distinct(state: State, run: Diagnosis, chunks: Sequence[Chunk]) -> Run:
    """Return each point once. Points are told apart as `resampled` does, so not by a counter."""
    binding = state.binding
    assert binding is not None
    others = judged(state.cache.sample(run.analysis))[:_PARAMETERS_COMPARED]
    namespace, parts = binding.contrasts.namespace, []
    positions = others[:0] if binding.summarised else binding.watched.positions[others]
    picker = Picker(namespace, Elements(namespace, positions))
    for name in state.chains:
        own = []
        for batch in _batches(binding, [chunk for chunk in chunks if chunk.chain == name]):
            values = _values(binding, batch)
            picked = np.empty((len(positions), batch.steps, batch.walkers))
            picker.pick(batch, range(batch.steps), picked)
            own.append(np.vstack([values, picked.reshape(len(positions), values.shape[1])]))
        parts.append(joined(own)[:, _first_kept(state, run, name) :])
    values, row = joined(parts), run.analysis.binding.row
    keys = np.ascontiguousarray((values if row is None else values[[row, *others]]).T)
    points = keys.view((np.void, keys.shape[1] * keys.itemsize)).ravel()
    _, firsts, copies = np.unique(points, return_index=True, return_counts=True)
    order = np.argsort(firsts)
    return Run(
        values[: len(values) - len(positions), firsts[order]], copies[order].astype(np.float64)
    )


def _first_kept(state: State, run: Diagnosis, name: ChainName) -> int:
    return (state.options.fixed_burn_in + run.analysis.window.cut) * state.chains[name].walkers


def _batches(binding: Binding, chunks: Sequence[Chunk]) -> Iterator[Batch]:
    namespace = binding.contrasts.namespace
    size = None if namespace.source == "mapping" else namespace.size
    return (as_batch(chunk.values, chunk.layout, size) for chunk in chunks)


def _values(binding: Binding, batch: Batch) -> Floats:
    """Return the rows of a `ContrastSample`: the contrasts, and what they divide by."""
    contrasts, tested = binding.contrasts, batch
    if isinstance(batch, MappingBatch):
        tested = contrasts.narrow(batch)
        batch.steps, batch.walkers = tested.steps, tested.walkers
    if not tested.steps:
        return np.empty((len(contrasts.labels) + len(contrasts.denominators), 0))
    values = contrasts.compute(tested)
    return (
        np.vstack([values, contrasts.denominator_values(tested)])
        if contrasts.denominators
        else values
    )


def _settle(member: Any, run: Diagnosis, sample: Sample) -> None:
    fields: dict[str, Any] = {name: getattr(member._state, name) for name in State.__slots__}
    fields.update(cache=_Settled(run, sample), history=())
    member._adopt(_WeightedState(**fields))
