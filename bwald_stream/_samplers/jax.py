"""Run a sampler written in JAX, NumPyro's or BlackJAX's, in compiled chunks of one length."""

from __future__ import annotations

import importlib
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bwald_stream._draws.chunk import Chunk, Layout
from bwald_stream._driving.run import Run, feed_round, round_length
from bwald_stream._driving.signals import uninterrupted

# Each new length would compile anew, so only the last chunk before the cap differs.
_CHUNK = 100


class ChunkedRun:
    """The state of a run, and the draws that the stream has been given.

    Parameters
    ----------
    jax : module
    advance : callable
        ``advance(key, state, length)`` returns the next state, then the draws, their
        ``stats`` and whatever else is to be kept, all with leaves of shape (chains, length, ...).
    state : pytree
    is_ensemble : bool
        Whether the chains are walkers, which depend on each other.
    model_stats : callable, optional
        Given a chunk, returns those that come from the model, such as a log-likelihood function.
    has_exact_gradient : bool
        Whether the kernel's gradient is known to be the log posterior's.
    """

    def __init__(
        self,
        jax: Any,
        advance: Callable[..., Any],
        state: Any,
        *,
        is_ensemble: bool = False,
        model_stats: Callable[[Chunk], Mapping[str, Any]] = lambda _: {},
        has_exact_gradient: bool = False,
    ) -> None:
        def advance_from(key: Any, offset: int, state: Any, length: int) -> Any:
            return advance(jax.random.fold_in(key, offset), state, length)

        self._jax = jax
        self._advance = jax.jit(advance_from, static_argnums=3)
        self._is_ensemble = is_ensemble
        self._model_stats = model_stats
        self._has_exact_gradient = has_exact_gradient
        self._rounds: list[Any] = []
        self.state = _strongly_typed(jax, state)

    def until_done(self, run: Run[Any], key: Any, deliver: Callable[..., Any]) -> Any:
        """Sample, for one round at least, and return the draws.

        ``deliver`` takes the last state and all that was kept but ``stats``, however the run
        ends, and returns the draws in the library's own form.
        """

        def draws() -> Any:
            return deliver(self.state, *self._join(self._rounds))

        # A resumed run must not replay its random numbers, even if given the same key.
        key = self._jax.random.fold_in(key, run.stream._draws_fed() % 2**32)
        with run, run.keeping(draws):
            while not (self._run_round(run, key) or run.must_end()):
                pass
        return draws()

    def _run_round(self, run: Run[Any], key: Any) -> bool:
        count = round_length(run.length, shortest=_CHUNK) // _CHUNK
        end = min(run.length + count * _CHUNK, run.cap)
        state, parts = self.state, []
        for offset in range(run.length, end, _CHUNK):
            state, *part = self._advance(key, offset, state, min(_CHUNK, end - offset))
            parts.append(part)
        draws, stats, *others = self._join(parts)
        chunks = as_chunks(self._jax, draws, stats, self._is_ensemble)
        for chunk in chunks:
            chunk.stats = {**(chunk.stats or {}), **self._model_stats(chunk)}
            chunk.has_exact_gradient = self._has_exact_gradient
        with uninterrupted():
            self._rounds.append([draws, *others])
            self.state, run.length = state, end
            return feed_round(run.stream, chunks)

    def _join(self, parts: list[Any]) -> Any:
        return self._jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)


def gradient_stats(position: Any, gradient: Any, leading: int) -> dict[str, Any]:
    """Lay two pytrees out as arrays, with all that follows so many ``leading`` axes in the last."""
    jax = importlib.import_module("jax")

    def raveled(tree: Any) -> Any:
        leaves = [leaf.reshape(*leaf.shape[:leading], -1) for leaf in jax.tree.leaves(tree)]
        return jax.numpy.concatenate(leaves, axis=-1)

    return {"unconstrained_draw": raveled(position), "gradient": raveled(gradient)}


def as_chunks(jax: Any, draws: Any, stats: dict[str, Any], is_ensemble: bool) -> list[Chunk]:
    """Make a chunk of each chain's draws, or one of all the walkers'."""
    both = _flatten(jax, draws), {name: _flatten(jax, stat) for name, stat in stats.items()}
    if is_ensemble:
        values, stats = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), both)
        return [Chunk(values, Layout.STEPS_OF_WALKERS, stats=stats)]
    chains = range(len(jax.tree.leaves(both)[0]))
    parts = (jax.tree.map(operator.itemgetter(chain), both) for chain in chains)
    return [Chunk(values, chain=c, stats=stats) for c, (values, stats) in enumerate(parts)]


def _flatten(jax: Any, draws: Any) -> Any:
    """Turn a pytree of (chains, draws, ...) arrays into one array, or a flat mapping of them."""
    if isinstance(draws, np.ndarray):
        return draws if draws.ndim <= 3 else {"x": draws}
    stem = "x." if type(draws) in (list, tuple) else ""
    return {
        stem + jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree_util.tree_leaves_with_path(draws)
    }


def _strongly_typed(jax: Any, state: Any) -> Any:
    """Python numbers in a first state would make the second chunk compile again."""

    def convert(leaf: Any) -> Any:
        array = jax.numpy.asarray(leaf)
        return array.astype(array.dtype) if getattr(array, "weak_type", False) else array

    return jax.tree.map(convert, state)
