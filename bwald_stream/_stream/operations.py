"""All that drivers, samplers and readers may do to a stream or a group, beyond its methods."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

from bwald_stream._draws.batch import BadValueError
from bwald_stream._draws.chunk import ChainName, Chunk, Spelling
from bwald_stream._specification.likelihood import Choice
from bwald_stream._stats.control_sources import LogDensity

from . import ingest
from .state import probe
from .stream import WaldStream
from .target import Target


def members(stream: object) -> list[WaldStream]:
    return list(_target(stream)._members)


def feed(stream: object, chunk: Chunk) -> bool:
    """Give the chunk to every test, or on an error to none. Return `done`."""
    target = _target(stream)
    return target._take([chunk]) and target.done


def transaction(stream: object) -> AbstractContextManager[None]:
    """Leave the stream as it was if the block fails. Others may read it meanwhile."""
    target = _target(stream)
    return ingest.transaction([member._state for member in target._members], lock=target._locked)


def rehearse(stream: object, chunk: Chunk) -> None:
    """Try some warm-up draws on a copy, so that a wrong name is refused before a long wait."""
    with _target(stream)._locked() as states:
        copies = [state.snapshot() for state in states]
    for state in copies:
        try:
            ingest.feed([state], [chunk])
        except (TypeError, ValueError) as error:
            # A ratio may be infinite at the starting point and fine ever after.
            if not isinstance(error.__context__, BadValueError):
                raise


def offer_names(stream: object, spellings: Sequence[Spelling]) -> None:
    """Name each new, unnamed test now, as a chunk with these spellings would."""
    with _target(stream)._locked() as states:
        for state in states:
            if (names := ingest.first_suitable(state, spellings)) is not state.names:
                state.rename(names)


def check_now(stream: object) -> None:
    """Apply the stop rules now, rather than at the next scheduled check."""
    with _target(stream)._locked() as states:
        for state in states:
            if state.rule is not None and state.chains:
                state.check()


def steps_fed(stream: object) -> dict[ChainName, int]:
    """Count each chain's steps, burn-in included: in a group, those of its first test."""
    with _target(stream)._locked() as (state, *_):
        return {name: state.steps_fed(name) for name in state.chains}


def draws_fed(stream: object) -> int:
    """Count as `steps_fed` does, over all chains and walkers."""
    with _target(stream)._locked() as (state, *_):
        return sum(state.steps_fed(name) * chain.walkers for name, chain in state.chains.items())


def steps_to_check(stream: object, walkers: int = 1) -> int:
    """Count the steps of one chain that can be fed at once without passing a possible stop."""
    with _target(stream)._locked() as states:
        ruled = [state for state in states if state.rule is not None]
        if ruled and all(state.passed for state in ruled):
            return 1  # then `done` follows every draw
        return max(1, min(-(-state.draws_to_check(walkers) // walkers) for state in states))


def stored_offset(stream: object, chain: ChainName = 0) -> int | None:
    """Return the steps that the sampler had stored before the stream's first, if noted."""
    with _target(stream)._locked() as (state, *_):
        return state.offsets.get(chain)


def set_stored_offset(stream: object, steps: int, chain: ChainName = 0) -> None:
    """Note them, for checkpoints and for `WaldResult.burn_in`."""
    with _target(stream)._locked() as states:
        for state in states:
            state.offsets = {**state.offsets, chain: steps}


def ends_with(stream: object, chunk: Chunk) -> bool | None:
    """Tell whether a chunk's last step is the last that every test took, or None if unknown."""
    with _target(stream)._locked() as states:
        verdicts = {ingest.ends_with(state, chunk) for state in states}
    return False if False in verdicts else None if None in verdicts else True


def wants_log_likelihood(stream: object) -> bool:
    """Tell whether some test expects it in ``stats["log_likelihood"]``."""
    with _target(stream)._locked() as states:
        return any(state.likelihood and state.likelihood.source is True for state in states)


def likelihood_choices(stream: object) -> dict[Choice, set[int]]:
    """Return what the tests may ask of a model, each with the numbers of terms that they expect."""
    choices: dict[Choice, set[int]] = {}
    with _target(stream)._locked() as states:
        for state in states:
            if (likelihood := state.likelihood) and (choice := likelihood.choice):
                seen = state.binding.observations if state.binding else 0
                labelled = 0 if likelihood.clusters is None else len(likelihood.clusters)
                choices.setdefault(choice, set()).add(seen or labelled)
    return choices


def wants_gradients(stream: object) -> bool:
    """Tell whether some test could use ``stats["gradient"]``."""
    with _target(stream)._locked() as states:
        return any(state.options.control_variates for state in states)


def offer_log_density(stream: object, log_density: LogDensity) -> None:
    """Let each test whose last check asked for it probe the log density, at rows of points."""
    if any(member._state.wants_probes for member in members(stream)):
        with _target(stream)._locked() as states:
            probe(states, log_density)


def named_among(stream: object, columns: Sequence[str]) -> set[str]:
    """Return the columns that some hypothesis calls by name."""
    return _target(stream)._named_among(columns)


def _target(stream: object) -> Target[Any]:
    if not isinstance(stream, Target):
        raise TypeError(f"stream must be a WaldStream or a WaldGroup, not {type(stream).__name__}")
    return stream
