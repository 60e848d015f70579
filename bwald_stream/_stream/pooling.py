"""Take a stream apart into its chains, and put it together again.

`WaldStream.merge` can only add chains, and a new pool for each round of a distributed run
would have no history for the monitor and the plot.
"""

import copy
from collections.abc import Sequence

from .stream import WaldStream


def split(stream: WaldStream, count: int) -> list[WaldStream]:
    """Return a stream for each of the chains 0 to ``count - 1``, sharing nothing."""
    whole = copy.deepcopy(stream)
    chains, whole._state.chains = whole._state.ordered_chains(), {}
    if chains and list(chains) != list(range(count)):
        raise ValueError(
            f"the stream holds the chains {list(chains)}, so it cannot go on from {count} states; "
            "give the states of its last run, or a new stream"
        )
    whole.stop = None
    parts = [copy.deepcopy(whole) for _ in range(count)]
    for part, (name, chain) in zip(parts, chains.items(), strict=False):
        part._state.add_chain(name, chain)
    return parts


def pool(stream: WaldStream, parts: Sequence[WaldStream]) -> None:
    """Replace the stream's chains with copies of those in ``parts``, and check it once."""
    states = []
    for part in parts:
        with part._lock:
            states.append(part._state.snapshot())
    if len({state.binding.contrasts.labels for state in states if state.binding}) > 1:
        raise ValueError("the chains' draws differ in shape, so they cannot be pooled")
    with stream._lock:
        stream._state.chains = {}
        for state in states:
            stream._state.merge(state)
        stream._state.check()
