"""What a sampler says about each draw, checked and put into one shape."""

from __future__ import annotations

import functools
import operator
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .batch import ArrayBatch, Batch, MappingBatch, as_batch
from .chunk import Chunk, Layout
from .columns import APPROXIMATIONS, ReadOptions, Role, approximation_complaint, role_of
from .floats import as_floats
from .screens import are_equal, is_log_density, is_weight, refuse_dead_points
from .weights import KEYS, LOG_LIKELIHOOD, WEIGHTS, are_in_use

_FIRST_FEW = 8  # values, which Python compares sooner than NumPy can start

# All of a sampler's statistics can be passed, so these must not be lost among them.
_OTHER_SPELLINGS = {
    **dict.fromkeys(
        ("divergent", "diverged", "divergence", "divergences", "isdivergent"), "diverging"
    ),
    **dict.fromkeys(("logp", "logprob", "logdensity", "logposterior"), "lp"),
    **{name.replace("_", ""): name for name in ("diverging", "lp", "log_likelihood")},
}
# Matched without separators. Among statistics, even the short ones are no parameter's names.
_WEIGHTS = re.compile(
    r"(log|ln)?(wts?|ws|iw|importance(ratios?)?|(particle|smc|is|raw|norm|draw)(log)?weights?)"
    r"|lw|weights?log"
)
# What ArviZ, Stan, PyMC, nutpie, NumPyro and BlackJAX report.
_USUAL = re.compile(
    r"gradient|loglikelihood|lp|modellogp|.*accept.*|.*diverg.*|.*energy.*|.*stepsize.*|.*depth.*"
    r"|.*trajectory.*|.*massmatrix.*|n(um)?(integration)?steps?(in|out)?|nleapfrog|inttime|treesize"
    r"|tun(e|ing)|warning|(perfcounter|processtime).*|(larg|small)esteigval|pathlength|scaling"
    r"|lambda|pjump|beta|logmarginallikelihood|chain|draw|[irz]|zgrad|rngkey|.*state|momentum"
    r"|proposal|isturning|kineticchange|nonans|theta|subiter|num(expansions|shrink)|bracket.*"
    r"|lbfgs.*|(un)?(constrained|transformed).*|transformation.*|fisherdistance|numericalerror"
)


def are_usual(given: Any) -> bool:
    """Tell whether ``stats`` has only keys that leave nothing to be noted."""
    return given is None or (type(given) is dict and given.keys() <= {"lp", "diverging"})


def screen_usual(given: Any, layout: Layout) -> None:
    """Do what `screened` would, for ``stats`` that `are_usual`."""
    if given and layout is Layout.DRAWS and _may_be_dead_points(lp := given.get("lp")):
        refuse_dead_points({"lp": np.asarray(lp)})


def screened(given: Any, layout: Layout, options: ReadOptions) -> Any:
    """Return ``stats`` without weights, which must be equal, and warn of what is not known.

    Since the stream then never learns a key for weights, no draw that has one is routine.
    """
    if not isinstance(given, Mapping):
        return given
    kept, findings = dict(given), options.findings
    for key in given:
        if kind_of(str(key)) in (Role.WEIGHT, Role.LOG_WEIGHT):
            refuse_weights(str(key), kept.pop(key), options, "stats", given.get(WEIGHTS))
    for key, values in list(kept.items()):
        kind = kind_of(name := str(key))
        if options.weighing and kind is Role.LP and not callable(values):
            kept.setdefault(LOG_LIKELIHOOD, values)
            continue
        if kind is Role.LP and layout is Layout.DRAWS and _may_be_dead_points(values):
            refuse_dead_points({name: np.asarray(values)})
        if not _is_usual(name) and name not in findings.unknown_stats:
            findings.unknown_stats[name] = None
            warnings.warn(
                f"stats[{name!r}] is not known, and is ignored. The keys that count are "
                "'diverging', 'lp', 'log_likelihood' and 'gradient'. If it holds weights, the "
                "result is wrong: see docs/weights.md",
                stacklevel=2,
            )
    return kept


@functools.lru_cache(maxsize=1 << 10)
def kind_of(key: str) -> Role:
    """Say whether a statistic is a weight, a log weight, a log density, or any other."""
    if is_weight(key):
        return role_of(key)
    if _WEIGHTS.fullmatch(bare := _bare(key)) or f"{key.rstrip('_')}__" in APPROXIMATIONS:
        return Role.LOG_WEIGHT if bare.startswith("l") or "log" in bare else Role.WEIGHT
    return Role.LP if is_log_density(key) else Role.STATISTIC


def refuse_weights(key: str, values: Any, options: ReadOptions, owner: str, used: Any) -> None:
    """Refuse a statistic that `kind_of` takes for weights, unless they are equal or in use."""
    if values is None:
        return
    if (mark := f"{key.rstrip('_')}__") in APPROXIMATIONS:
        raise ValueError(approximation_complaint(mark))
    name, is_log = f"{owner}[{key!r}]", kind_of(key) is Role.LOG_WEIGHT
    values = as_floats(values, reads_text=True)
    if are_in_use(values, used, options.weighing, is_log=is_log):
        return
    if not are_equal(name, values, options.findings, is_log=is_log):
        raise ValueError(
            f"{name} gives the draws unequal weights; {options.refusing(key, is_log=is_log)}. If "
            "they are no weights, leave them out"
        )


@functools.lru_cache(maxsize=1 << 10)
def _is_usual(key: str) -> bool:
    bare = _bare(key)
    return (
        key.endswith("__")
        or key in KEYS
        or bare in _OTHER_SPELLINGS
        or bool(_USUAL.fullmatch(bare))
    )


def _bare(key: str) -> str:
    return re.sub(r"[-_. ]", "", key.lower())


def _may_be_dead_points(values: Any) -> bool:
    """Tell whether these are many floats in a row, which do not fall at once as a chain's do."""
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind == "f":
        first = values[:_FIRST_FEW].tolist()
        return len(values) > thresholds.FEWEST_RISES and not any(map(operator.gt, first, first[1:]))
    is_flat = np.ndim(values[:1] if isinstance(values, list) else values) == 1
    is_long = is_flat and len(values) > thresholds.FEWEST_RISES
    return is_long and np.asarray(values).dtype.kind == "f"


class Stats(NamedTuple):
    """A chunk's statistics, with None for what was not given.

    Attributes
    ----------
    diverging, lp : ndarray, shape (steps, walkers)
    log_likelihood : callable or array_like
        A function of a draw, or an array with the layout's leading axes. The test checks it.
    gradient : Batch
        In the form of the draws, or else of ``unconstrained``.
    unconstrained : ArrayBatch
        Where the gradient was taken, if not at the draws themselves.
    has_exact_gradient : bool
        As on the chunk.
    """

    diverging: Floats | None = None
    lp: Floats | None = None
    log_likelihood: Any = None
    gradient: Batch | None = None
    unconstrained: ArrayBatch | None = None
    has_exact_gradient: bool = False

    @classmethod
    def of(cls, chunk: Chunk, draws: Batch, *, wants_gradient: bool) -> Stats:
        """Check a chunk's statistics against its draws."""
        if (given := chunk.stats) is None:
            return cls(has_exact_gradient=chunk.has_exact_gradient)
        if not isinstance(given, Mapping):
            raise TypeError(
                "stats must be a mapping such as {'diverging': ..., 'lp': ...}, "
                f"not {type(given).__name__}"
            )
        _check_spelling(tuple(given))
        return cls(
            _numbers(given, "diverging", draws),
            _numbers(given, "lp", draws),
            given.get("log_likelihood"),
            *(_gradient(given, draws) if wants_gradient else (None, None)),
            chunk.has_exact_gradient,
        )


@functools.lru_cache(maxsize=1 << 6)
def _check_spelling(keys: tuple[object, ...]) -> None:
    for key in keys:
        meant = _OTHER_SPELLINGS.get(str(key).replace("_", "").lower())
        if meant is not None and meant not in keys:
            raise ValueError(f"stats go by ArviZ's names, so call {key!r} {meant!r}")


def _gradient(given: Mapping[str, Any], draws: Batch) -> tuple[Batch | None, ArrayBatch | None]:
    if given.get("gradient") is None:
        return None, None
    if (points := given.get("unconstrained_draw")) is None:
        return _like(draws, given, "gradient"), None
    width = np.shape(points)[-1] if np.ndim(points) > draws.layout.axes else 1
    form = ArrayBatch(np.broadcast_to(0.0, (draws.steps, draws.walkers, width)), draws.layout)
    return _like(form, given, "gradient"), cast(
        ArrayBatch, _like(form, given, "unconstrained_draw")
    )


def _like(draws: Batch, given: Mapping[str, Any], key: str) -> Batch:
    size = draws.size if isinstance(draws, ArrayBatch) else None
    try:
        batch = as_batch(given[key], draws.layout, size)
    except (TypeError, ValueError) as error:
        raise type(error)(f"stats[{key!r}] must have the draws' form: {error}") from None
    if isinstance(batch, MappingBatch):
        batch.steps, batch.walkers = draws.steps, draws.walkers
    elif size is None or (batch.steps, batch.walkers) != (draws.steps, draws.walkers):
        form = "a mapping, as the draws are" if size is None else "as long as the draws"
        raise ValueError(f"stats[{key!r}] must be {form}")
    return batch


def _numbers(given: Mapping[str, Any], key: str, draws: Batch) -> Floats | None:
    if given.get(key) is None:
        return None
    values = np.asanyarray(given[key])
    if values.dtype.kind not in "biufO":
        raise TypeError(f"stats[{key!r}] must hold numbers or booleans, not {values.dtype}")
    shape = (draws.steps,) * draws.layout.has_steps + (draws.walkers,) * draws.layout.has_walkers
    if values.shape != shape:
        raise ValueError(
            f"stats[{key!r}] must have a value for each draw, in shape {shape}, not {values.shape}"
        )
    return as_floats(values).reshape(draws.steps, draws.walkers)
