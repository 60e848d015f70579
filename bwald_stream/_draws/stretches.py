"""Count a chunk's steps, take some of them, and look at its last ones."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bwald_stream._support.jit import Floats, Integers

from .chunk import Chunk, LazyDraws
from .levels import Levels
from .names import Namespace, Shape
from .rows import RowDraws, loose_numbers

PADDING = (
    "; every later value is missing too, as where a chain is padded to the length of another. "
    "Drop the padding: chains may differ in length"
)

_VARIABLES_JUDGED = 20


def steps_in(chunk: Chunk) -> int:
    values = chunk.values
    if isinstance(values, LazyDraws):
        return values.steps
    return len(next(iter(values.values())) if isinstance(values, Mapping) else values)


def size_of(chunk: Chunk) -> tuple[int, int]:
    """Return the steps and the walkers."""
    values, steps = chunk.values, steps_in(chunk)
    if not chunk.layout.has_walkers:
        return steps, 1
    if isinstance(values, LazyDraws):
        values = values.at(np.arange(1), [next(iter(values.shapes()))])
    first = next(iter(values.values())) if isinstance(values, Mapping) else values
    return steps, np.shape(first)[1]


def without_first(chunk: Chunk, steps: int) -> Chunk:
    """Leave some steps out, and count them as skipped."""
    return dataclasses.replace(stretch_of(chunk, steps), skipped=chunk.skipped + steps)


def stretch_of(chunk: Chunk, start: int, stop: int | None = None) -> Chunk:
    """Return the steps from ``start`` to ``stop``. Lazy values stay lazy."""
    values, steps = chunk.values, slice(*slice(start, stop).indices(steps_in(chunk))[:2])
    if isinstance(values, RowDraws):
        values = values.stretch(steps)
    elif isinstance(values, LazyDraws):
        values = _Stretch(values, steps)
    elif isinstance(values, Mapping):
        values = {name: array[steps] for name, array in values.items()}
    else:
        values = values[steps]
    stats = chunk.stats and {n: v if callable(v) else v[steps] for n, v in chunk.stats.items()}
    skipped = 0 if start else chunk.skipped
    return dataclasses.replace(chunk, values=values, stats=stats, skipped=skipped)


def padding_note(chunk: Chunk, complaint: str) -> str:
    """Add to a complaint of a missing value, if every parameter is missing in the last steps."""
    if not complaint.endswith(("NaN", "masked")) and " is None" not in complaint:
        return ""
    try:
        last = _some_variables(stretch_of(chunk, -2)) if chunk.layout.has_steps else []
    except (TypeError, ValueError, LookupError):  # whatever is wrong, it is not padding
        return ""
    is_padded = bool(last) and all(len(x) == 2 and np.isnan(x).all() for x in last)
    return PADDING if is_padded else ""


def _some_variables(chunk: Chunk) -> list[Floats]:
    values = chunk.values
    if isinstance(values, LazyDraws):
        names = list(itertools.islice(values.shapes(), _VARIABLES_JUDGED))
        values = values.at(np.arange(values.steps), names)
    elif isinstance(values, list | tuple) and values and isinstance(values[0], Mapping):
        values = {name: [draw[name] for draw in values] for name in values[0]}
    arrays = values.values() if isinstance(values, Mapping) else [values]
    return list(map(loose_numbers, itertools.islice(arrays, _VARIABLES_JUDGED)))


class _Stretch(LazyDraws):
    def __init__(self, whole: LazyDraws, steps: slice) -> None:
        self._whole = whole
        self._steps = steps

    def __getitem__(self, name: str) -> Any:
        return self._whole[name][self._steps]

    def __contains__(self, name: object) -> bool:
        return name in self._whole

    def __iter__(self) -> Iterator[str]:
        return iter(self._whole)

    def __len__(self) -> int:
        return len(self._whole)

    @property
    def steps(self) -> int:
        return max(int(self._steps.stop - self._steps.start), 0)

    def shapes(self) -> Mapping[str, Shape]:
        return self._whole.shapes()

    def at(self, steps: Integers, variables: Sequence[str]) -> Mapping[str, Any]:
        return self._whole.at(steps + self._steps.start, variables)

    def levels(self) -> Mapping[str, Sequence[Levels]]:
        return self._whole.levels()

    def namespace(self) -> Namespace:
        return self._whole.namespace()
