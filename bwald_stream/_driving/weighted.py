"""Feed finished draws that have weights.

Draws are first read as a chain, so repeats and equal weights are as they are for any stream. Only
if a reader refuses their weights, or the user gives an array of them, are they read as weighted.
"""

from __future__ import annotations

import contextlib
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from bwald_stream._draws.chunk import ChainName, Chunk, pick_steps, size_of, without_first
from bwald_stream._draws.columns import ReadOptions, Weighing
from bwald_stream._draws.containers import finished_chunks
from bwald_stream._draws.floats import as_floats
from bwald_stream._draws.tables import GivenStats
from bwald_stream._draws.weights import (
    KEYS,
    LOG_FACTOR,
    LOG_LIKELIHOOD,
    WEIGHTS,
    first_bad,
    unpacked,
)
from bwald_stream._stream.base import BaseStream, keep_findings
from bwald_stream._stream.weighted import WeightedChunk, unweighable_option, weigh
from bwald_stream._support.jit import Floats, Integers

# Makes a stream for a burn-in; and reads all the draws for a stream.
Build = Callable[[Any], BaseStream[Any]]
Read = Callable[[BaseStream[Any]], tuple[ReadOptions, Iterable[Chunk]]]

_PLACE = re.compile(r"\d+( of chain .+ \()row (\d+) of this chunk, ")


class GivenDraws:
    """Draws in memory, and what is known of their weights.

    Attributes
    ----------
    weighing : Weighing or None
        None while the draws may yet be a chain, whose table has repeats.
    """

    def __init__(self, draws: Any, stats: GivenStats, weights: Any, log_weights: Any) -> None:
        self._draws, self._stats, self._refused = draws, stats, list[Weighing]()
        self._said, self._likelihood = given_weighing(weights, log_weights), dict[str, Any]()
        self._word = "none" if isinstance(weights, str) and weights == "none" else "auto"
        _refuse_other_order(draws, log_weights if weights is None else weights)
        if own := unpacked(draws):
            if weights is not None or log_weights is not None:
                raise ValueError(
                    "these samples bring their own weights, so give none; to use others, give "
                    "the samples as plain arrays"
                )
            self._draws, self._said, self._likelihood = own
        self.weighing, said = None, self._said
        if said and (said.is_log or said.values is not None or said.name in (stats or ())):
            self.weighing = said
        elif said:
            self._word = said.name

    def take_refused_weights(self) -> bool:
        """Tell whether there are weights with which to read the draws again."""
        self.weighing = self._said or next(reversed(self._refused), None)
        return self.weighing is not None

    def read(self, options: ReadOptions) -> tuple[ReadOptions, Iterator[Chunk]]:
        stats, weighing = self._stats, self.weighing
        if weighing:
            stats = {**(stats or {}), **self._likelihood}
            if weighing.name in stats:
                weighing = replace(weighing, values=stats.pop(weighing.name))
            stats = stats if weighing.values is None else stats | {WEIGHTS: weighing.values}
        how = replace(options, weights=self._word, weighing=weighing, refused=self._refused)
        chunks = finished_chunks(self._draws, how, stats or None)
        return how, (replace(chunk, chain=0) if chunk.chain == "" else chunk for chunk in chunks)


def _refuse_other_order(draws: Any, weights: Any) -> None:
    """Weights go by position. Refuse a pandas Series whose labels would match them otherwise."""
    if isinstance(draws, list | tuple) and isinstance(weights, list | tuple):
        for chain, own in zip(draws, weights, strict=False):
            _refuse_other_order(chain, own)
    elif hasattr(weights, "iloc"):
        for part in draws.values() if isinstance(draws, dict) else [draws]:
            index = part.index if hasattr(part, "iloc") else weights.index
            is_alike = len(index) == len(weights) and index.isin(weights.index).all()
            if is_alike and not index.equals(weights.index):
                raise ValueError(
                    "the weights have the draws' index in another order; give "
                    "weights.loc[draws.index] to match by label, or weights.to_numpy() by position"
                )


def given_weighing(weights: Any, log_weights: Any) -> Weighing | None:
    """Return what the user has said, unless the weights are to be found by their name."""
    is_open = weights is None or (isinstance(weights, str) and weights in ("auto", "none"))
    if log_weights is None and is_open:
        return None
    if not (log_weights is None or is_open):
        raise ValueError("give weights= or log_weights=, not both")
    given, is_log = (weights, False) if log_weights is None else (log_weights, True)
    if isinstance(given, str) and given:
        return Weighing(given, is_log)
    if not hasattr(given, "__len__") or isinstance(given, str | dict | set):
        keyword = "log_weights" if is_log else "weights"
        raise TypeError(f"{keyword} must be an array or a column's name, not {given!r:.60}")
    return Weighing("", is_log, given)


def of_each_fit(keyword: str, given: Any) -> Sequence[Any]:
    """Return the weights of two fits, from a pair or from a name that serves both."""
    if given is None or isinstance(given, str):
        return given, given
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise ValueError(
            f"{keyword} must be a column's name, or a pair with one entry for each fit, such as "
            "(w, None)"
        )
    return given


def feed_weighted(build: Build, read: Read, burn_in: Any) -> BaseStream[Any]:
    """Return a stream whose result is weighted.

    ``burn_in`` counts rows, whatever their weights; a `Fraction` is a share of each chain.
    """
    if not (isinstance(burn_in, Fraction) and 0 < burn_in < 1):
        build(burn_in)  # which checks it
    stream = build(burn_in if burn_in == "auto" else 0)
    how, chunks = read(stream)
    assert how.weighing is not None
    if option := unweighable_option(stream):
        raise ValueError(
            f"{option}= cannot be combined with weights, and these draws are weighted by "
            + how.weighing.label
        )
    parts, burnt = _after_burn_in(list(_checked(chunks, how.weighing)), burn_in)
    fed, seen = [], Counter[ChainName]()
    for part, weights in zip(parts, _scaled(parts, how.weighing), strict=True):
        first = seen[part.chain] + part.skipped
        steps = np.flatnonzero(weights.any(axis=1) if weights.ndim > 1 else weights > 0)
        seen[part.chain] = first + len(weights)
        if not len(steps):
            stream._count_skipped(part.skipped, part.chain)
            continue
        fed.append(_weighted_chunk(part, weights, steps))
        with _counting_rows(first, steps):
            stream._feed_chunk(fed[-1].chunk)
    keep_findings(stream, how.findings)
    weigh(stream, fed, how.weighing.label, burnt)
    return stream


@contextlib.contextmanager
def _counting_rows(first: int, steps: Integers) -> Iterator[None]:
    """Give a bad value its place among all the rows. The stream counts only those it is fed."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if _PLACE.search(message := str(error)):
            error.args = (_PLACE.sub(lambda at: f"{first + steps[int(at[2])]}{at[1]}", message),)
        raise


def _checked(chunks: Iterable[Chunk], weighing: Weighing) -> Iterator[Chunk]:
    """Make the weights floats in the draws' shape, or name the row that has none."""
    seen = Counter[ChainName]()
    for chunk in chunks:
        stats, (steps, walkers) = dict(chunk.stats or {}), size_of(chunk)
        if WEIGHTS not in stats:
            raise ValueError(
                f"chain {chunk.chain!r} has no weights, but another has {weighing.label}"
            )
        shape = (steps, walkers)[: chunk.layout.axes]
        weights = stats[WEIGHTS] = as_floats(stats[WEIGHTS], reads_text=True)
        if weights.shape != shape:
            raise ValueError(
                f"the weights must have a value for each draw of chain {chunk.chain!r}, in shape "
                f"{shape}, not {weights.shape}"
            )
        if bad := first_bad(weights, is_log=weighing.is_log):
            step, walker = divmod(bad[0], walkers)
            where = (
                f"walker {walker} of " * chunk.layout.has_walkers
                + f"row {seen[chunk.chain] + step}"
            )
            raise ValueError(f"{bad[1]} in {where} of chain {chunk.chain!r} (counting from 0)")
        if np.shape(stats.get(LOG_LIKELIHOOD, 0)) != shape:
            stats.pop(LOG_LIKELIHOOD, None)
        seen[chunk.chain] += steps
        yield replace(chunk, stats=stats)


def _after_burn_in(chunks: list[Chunk], burn_in: Any) -> tuple[list[Chunk], int]:
    """Cut each chain's start, and count the draws that were cut."""
    lengths, burnt = Counter[ChainName](), 0
    for chunk in chunks:
        lengths[chunk.chain] += size_of(chunk)[0]
    count = 0 if burn_in == "auto" else burn_in
    left = {
        c: math.floor(count * n) if isinstance(count, Fraction) else int(count)
        for c, n in lengths.items()
    }
    for place, chunk in enumerate(chunks):
        steps, walkers = size_of(chunk)
        if cut := min(left[chunk.chain], steps):
            chunks[place], burnt = without_first(chunk, cut), burnt + cut * walkers
            left[chunk.chain] -= cut
    return chunks, burnt


def _scaled(chunks: Sequence[Chunk], weighing: Weighing) -> list[Floats]:
    """Return weights of which the largest is 1, so that no sum or square leaves the range."""
    stats = [chunk.stats or {} for chunk in chunks]
    each, is_log = [own[WEIGHTS] for own in stats], weighing.is_log
    if any(LOG_FACTOR in own for own in stats):
        with np.errstate(divide="ignore"):
            logs = each if is_log else map(np.log, each)
            each = [log + own.get(LOG_FACTOR, 0) for log, own in zip(logs, stats, strict=True)]
        is_log = True
    largest = np.max([own.max() for own in each if own.size] or [-np.inf])
    if not any(own.size for own in each):
        raise ValueError("there are no draws, or the burn-in leaves none")
    if not largest > (-np.inf if is_log else 0):
        what = "no number" if np.isnan(largest) else "0 in every row"
        raise ValueError(f"there are no draws: the weight is {what}, by {weighing.label}")
    return [np.exp(own - largest) if is_log else own / largest for own in each]


def _weighted_chunk(chunk: Chunk, weights: Floats, steps: Integers) -> WeightedChunk:
    """Take the `KEYS` off, and keep only these steps. The others may hold any values."""
    if len(steps) < len(weights):
        chunk, weights = pick_steps(chunk, steps), weights[steps]
    stats = chunk.stats or {}
    heights = as_floats(stats[LOG_LIKELIHOOD]).ravel() if LOG_LIKELIHOOD in stats else None
    others = {name: values for name, values in stats.items() if name not in KEYS}
    return WeightedChunk(replace(chunk, stats=others or None), weights.ravel(), heights)
