"""Advance independent chains on Dask workers, in rounds, and pool their accumulators."""

from __future__ import annotations

import contextlib
import copy
import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bwald_stream._driving.run import Run, round_length
from bwald_stream._driving.signals import uninterrupted
from bwald_stream._stream.base import BaseStream, Outcome
from bwald_stream._support.arguments import require

from .gibbs import SamplerState, point_to_extract, refuse_missing_state

_SHORTEST_ROUND = 100
_ROUND_SHARE = 0.1


def run_dask(
    client: Any,
    step: Callable[[SamplerState, np.random.Generator], SamplerState],
    states: Iterable[SamplerState],
    stream: BaseStream[Outcome],
    *,
    max_draws: int,
    max_seconds: float | None = None,
    seed: int | None = None,
    extract: Callable[[SamplerState], Any] | None = None,
    stats: Callable[[SamplerState], Mapping[str, Any]] | None = None,
    progress: bool = False,
) -> tuple[Outcome, list[SamplerState]]:
    """Sweep independent chains on a Dask cluster until their pooled test is done.

    Only sampler states and accumulators travel, and no draw is kept. If a worker dies,
    Dask repeats its round with the same random numbers. Ctrl-C ends the run at the last
    round that every chain finished. See "Many machines" in docs/samplers.md.

    Parameters
    ----------
    client : distributed.Client
        The connection to the cluster.
    step : callable
        One sweep: ``state = step(state, rng)``, with all its randomness from ``rng``.
    states : iterable
        The starting state of each chain. They are not themselves draws.
    stream : WaldStream, SummaryStream or WaldGroup
        A new one, or that of an earlier call with as many chains, to go on.
    max_draws : int
        The most sweeps of each chain in this call, burn-in included.
    max_seconds : float, optional
        A cap on the time of this call. The last round is shortened to fit.
    seed : int, optional
        With a new stream, the chains use ``np.random.default_rng(seed).spawn(len(states))``,
        so the result does not depend on the cluster.
    extract : callable, optional
        ``extract(state)`` is the draw. By default the state itself is.
    stats : callable, optional
        ``stats(state)`` is what the sampler knows about the draw, as for `WaldStream.update`.
    progress : bool, default False
        Whether to show the live `Monitor`.

    Returns
    -------
    result : WaldResult, SummaryResult or WaldGroupResult
        Its ``stop_reason`` says what ended the run.
    states : list
        The last state of each chain, from which another call can go on.
    """
    if not isinstance(client, require("distributed", "dask").Client):
        raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}")
    run = Run(stream, max_draws, max_seconds, progress)
    chains = _start(states, stream, seed)
    if run.is_needless():
        return run.result(), [chain.state for chain in chains]
    earlier = stream._draws_fed() // len(chains)
    # The sampler and its data are sent once; unlike scattered data, a task outlives a worker.
    sampler = client.submit(_Sampler(step, extract, stats).itself, pure=False)
    futures: list[Any] = []
    started = time.monotonic()

    def advanced(chains: list[_Chain], sweeps: int, end: int) -> tuple[list[_Chain], int]:
        """Go on to sweep ``end``, in rounds that the speed so far says there is time for."""
        while sweeps < end and not run.must_end():
            length = end - sweeps
            if run.seconds_left < math.inf:
                speed = sweeps / (time.monotonic() - started) if sweeps else 0.0
                length = max(1, min(length, int(speed * run.seconds_left)))
            futures[:] = [client.submit(c.advanced, sampler, length, pure=False) for c in chains]
            chains, sweeps = client.gather(futures), sweeps + length
        return chains, sweeps

    with run, contextlib.suppress(KeyboardInterrupt):
        try:
            while not (stream.done or run.must_end()):
                length = round_length(
                    earlier + run.length, shortest=_SHORTEST_ROUND, share=_ROUND_SHARE
                )
                moved, sweeps = advanced(chains, run.length, min(run.length + length, run.cap))
                with uninterrupted():
                    stream._pool([chain.stream for chain in moved])
                    chains, run.length = moved, sweeps
        finally:
            client.cancel([sampler, *futures])
    return run.result(), [chain.state for chain in chains]


@dataclass
class _Sampler:
    step: Callable[[Any, np.random.Generator], Any]
    extract: Callable[[Any], Any] | None
    stats: Callable[[Any], Mapping[str, Any]] | None

    def itself(self) -> _Sampler:
        return self


@dataclass
class _Chain:
    """All that travels."""

    number: int
    state: Any
    rng: np.random.Generator
    stream: BaseStream[Any]

    def advanced(self, sampler: _Sampler, sweeps: int) -> _Chain:
        chain = copy.deepcopy(self)  # a task that is run again must find its input unspoilt
        for _ in range(sweeps):
            chain.state = sampler.step(chain.state, chain.rng)
            if chain.state is None:
                refuse_missing_state()
            draw = sampler.extract(chain.state) if sampler.extract else chain.state
            stats = sampler.stats(chain.state) if sampler.stats else None
            try:
                chain.stream.update(draw, self.number, stats=stats)
            except (TypeError, ValueError) as error:
                if not (sampler.extract or chain.stream._draws_fed()):
                    point_to_extract(error, draw)
                raise
        if sweeps >= _SHORTEST_ROUND and _position(chain.rng) == _position(self.rng):
            raise ValueError(
                "step never used its rng; any other generator is copied to each worker, "
                "so the chains would repeat each other's random numbers"
            )
        return chain


def _start(states: Iterable[Any], stream: BaseStream[object], seed: int | None) -> list[_Chain]:
    if isinstance(states, Mapping) or not isinstance(states, Iterable):
        raise TypeError("states must be a list, with the starting state of each chain")
    if not (states := list(states)):
        raise ValueError("states is empty; it needs the starting state of each chain")
    parts = stream._split(len(states))
    # A resumed run must not replay its random numbers, even if given the same seed.
    fed = stream._draws_fed()
    seeds = np.random.SeedSequence(seed, spawn_key=(fed,) if fed else ()).spawn(len(states))
    return [
        _Chain(number, state, np.random.default_rng(own_seed), part)
        for number, (state, own_seed, part) in enumerate(zip(states, seeds, parts, strict=True))
    ]


def _position(rng: np.random.Generator) -> object:
    return rng.bit_generator.state, getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)
