"""Run a BlackJAX algorithm, which leaves the loop to its caller."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bwald_stream._driving.run import Run
from bwald_stream._stream.base import BaseStream, Outcome
from bwald_stream._support.arguments import require, whole_number

from .jax import ChunkedRun, gradient_stats

# The states whose ``logdensity`` is the posterior's in BlackJAX 1.7, and whether they hold its
# exact gradient. Laplace's rests on an inner optimiser. `mgrad_gaussian` and `elliptical_slice` are
# absent because theirs is the likelihood's.
_STATES = {
    **dict.fromkeys(("HMCState", "DynamicHMCState", "GHMCState", "GISTState"), True),
    **dict.fromkeys(("MALAState", "BarkerState", "IntegratorState"), True),
    **dict.fromkeys(("RWState", "SliceState", "LaplaceHMCState", "LaplaceDynamicHMCState"), False),
}


def run_blackjax(
    algorithm: Any,
    rng_key: Any,
    state: Any,
    stream: BaseStream[Outcome],
    *,
    max_draws: int,
    max_seconds: float | None = None,
    chains: int | None = None,
    transform: Callable[[Any, Any], Any] | None = None,
    progress: bool = False,
) -> tuple[Outcome, Any, Any]:
    """Step a BlackJAX algorithm until the stream is done.

    Ctrl-C ends the run and returns the draws so far. See "BlackJAX" in docs/samplers.md.

    Parameters
    ----------
    algorithm : blackjax.base.SamplingAlgorithm or callable
        The tuned algorithm, or a function like its ``step(key, state)``.
    rng_key : jax.Array
        One random key.
    state : pytree
        The state after warm-up, or after an earlier call. It is not itself a draw.
    stream : WaldStream, SummaryStream or WaldGroup
        The test, or tests.
    max_draws : int
        The most draws in each chain in this call.
    max_seconds : float, optional
        A cap on the time of this call. The first 100 draws are always made.
    chains : int, optional
        The number of independent chains, if ``state`` holds several along its first axis.
    transform : callable, optional
        ``transform(state, info)`` is one chain's draw: the place to name the parameters,
        constrain them and keep diagnostics. JAX traces it. The default is the position.
    progress : bool, default False
        Whether to show the live `Monitor`.

    Returns
    -------
    result : WaldResult, SummaryResult or WaldGroupResult
        Its ``stop_reason`` says what ended the run.
    state : pytree
        The last state, from which another call can go on.
    draws : pytree of ndarray
        This call's draws, with leading axes (draws,), or (chains, draws) given ``chains``.
    """
    require("blackjax", "blackjax")
    jax = require("jax", "blackjax")
    run = Run(stream, max_draws, max_seconds, progress)
    chains = None if chains is None else whole_number("chains", chains, minimum=1)
    if transform is None and not hasattr(state, "position"):
        raise TypeError("state has no position; make it with algorithm.init(position)")
    _check_chains(jax, state, chains)
    step = getattr(algorithm, "step", algorithm)
    has_gradients = stream._wants_gradients and hasattr(state, "position")
    has_gradients &= hasattr(state, "logdensity_grad")
    kind = type(state).__name__ if _is_blackjaxs(type(state)) else ""
    is_exact = _STATES.get(kind, False) and _is_blackjaxs(step)

    def one_draw(state: Any, key: Any) -> tuple[Any, Any]:
        state, info = step(key, state)
        draw = state.position if transform is None else transform(state, info)
        stats = _stats(state.logdensity if kind in _STATES else None, info)
        if has_gradients:
            stats |= gradient_stats(state.position, state.logdensity_grad, leading=0)
        return state, (draw, stats)

    def advance(key: Any, state: Any, length: int) -> Any:
        def one_chain(key: Any, state: Any) -> Any:
            return jax.lax.scan(one_draw, state, jax.random.split(key, length))

        if chains is not None:
            state, kept = jax.vmap(one_chain)(jax.random.split(key, chains), state)
            return state, *kept
        state, kept = one_chain(key, state)
        return state, *jax.tree.map(lambda leaf: leaf[np.newaxis], kept)

    def deliver(state: Any, draws: Any) -> Any:
        return draws if chains else jax.tree.map(lambda leaf: leaf[0], draws)

    chunked = ChunkedRun(jax, advance, state, has_exact_gradient=is_exact)
    draws = chunked.until_done(run, rng_key, deliver)
    return run.result(), chunked.state, draws


def _is_blackjaxs(code: Any) -> bool:
    """Tell whether BlackJAX defines a class or a function, or the function of a partial."""
    return str(getattr(getattr(code, "func", code), "__module__", "")).startswith("blackjax.")


def _stats(lp: Any, info: Any) -> dict[str, Any]:
    found = {"lp": lp, "diverging": getattr(info, "is_divergent", None)}
    # A kernel made of several may have one of each for every part.
    return {name: stat for name, stat in found.items() if getattr(stat, "shape", None) == ()}


def _check_chains(jax: Any, state: Any, chains: int | None) -> None:
    if chains is None:
        if shape := np.shape(getattr(state, "logdensity", 0)):
            raise ValueError(f"the state holds {shape[0]} chains; pass chains={shape[0]}")
    elif any(np.shape(leaf)[:1] != (chains,) for leaf in jax.tree.leaves(state)):
        raise ValueError(
            f"with chains={chains}, each array in the state needs a first axis of that length; "
            "make it with jax.vmap(algorithm.init)(positions)"
        )
