"""Match an index, such as ``[1:3]`` or ``[Choate]``, to the labels along some axes.

Labels are opaque: what a user typed is compared with them, and they are never taken apart.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from .levels import Levels, is_numbered

Index = tuple[str, ...]

_WHOLE_AXIS = (":", "*")
_PART_END = re.compile(r"[,\]]")
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
_PADDING = 8  # room for the spaces and quotes around a label


class Axis:
    """An axis, with its labels if it has any. ``is_strict`` says that only they may be used."""

    def __init__(self, size: int, levels: Levels = None, *, is_strict: bool = False) -> None:
        self.size = size
        self.levels = levels
        self._is_strict = is_strict

    @cached_property
    def has_positions(self) -> bool:
        return not (self.levels and (self._is_strict or is_numbered(self.levels)))

    @cached_property
    def reach(self) -> int:
        """The longest text that could stand for a label."""
        return max(map(len, self.levels or [""])) + _PADDING

    def level(self, place: int) -> str:
        return str(place) if self.levels is None else self.levels[place]

    def choose(self, places: range, part: str) -> int | range | None:
        """Return those of ``places`` that one part of an index stands for. A label wins."""
        for text in (part, part.strip(), part.strip()[1:-1] if _is_quoted(part) else part):
            if text in self._places and self._places[text] in places:
                return self._places[text]
        if (part := bare(part)) in _WHOLE_AXIS:
            return places
        bounds = [bound.strip() for bound in part.split(":")]
        if len(bounds) > 3 or not are_integers([(b,) for b in bounds if b]):
            return None
        try:
            if not self.has_positions:
                return None
            if len(bounds) == 1:
                return places[int(part)]
            return places[slice(*(int(bound) if bound else None for bound in bounds))] or None
        except (IndexError, ValueError):
            return None

    @cached_property
    def _places(self) -> dict[str, int]:
        return {level: place for place, level in enumerate(self.levels or ())}


class Subscript(NamedTuple):
    """The places chosen on each axis, and whether a slice with bounds chose any."""

    places: tuple[range, ...]
    is_sliced: bool


def bare(part: str) -> str:
    return part.strip().strip("'\"")


def are_integers(indices: Sequence[Index]) -> bool:
    return all(_INTEGER.fullmatch(part) for index in indices for part in index)


def numeric_order(indices: Sequence[Index]) -> list[int]:
    return sorted(range(len(indices)), key=lambda place: list(map(int, indices[place])))


def subscript(axes: Sequence[Axis], brackets: str) -> Subscript | None:
    """Apply each pair of brackets to what those before it left, as Python does, if they fit.

    A comma or a bracket may belong to a label, so every way to cut the text is tried.
    """
    found: dict[int, set[Subscript]] = {}
    for free, chosen in _readings(axes, brackets):
        found.setdefault(free, set()).add(chosen)
    if not found:
        return None
    best, *others = found[min(found)]  # an element's full name means that element
    if others:
        raise ValueError(f"{brackets!r} fits the labels in more than one way; quote each label")
    return best


def _readings(axes: Sequence[Axis], text: str) -> Iterator[tuple[int, Subscript]]:
    """Yield what the text can choose, and how many axes each reading leaves free."""
    whole, every = Subscript(tuple(range(axis.size) for axis in axes), False), range(len(axes))
    if not text:
        yield len(axes), whole
    # Where a part starts, which of the free axes it is for, those axes, and the choice so far.
    waiting = [(1, 0, tuple(every), whole)] if text.startswith("[") else []
    while waiting:
        start, turn, free, chosen = waiting.pop()
        if turn == len(free):
            continue
        number = free[turn]
        for count, end in enumerate(_PART_END.finditer(text, start)):
            if count and end.start() - start > axes[number].reach:
                break
            part = text[start : end.start()]
            if (own := axes[number].choose(chosen.places[number], part)) is None:
                continue
            is_one = isinstance(own, int)
            places = list(chosen.places)
            places[number] = range(own, own + 1) if isinstance(own, int) else own
            is_slice = not is_one and bare(part) not in _WHOLE_AXIS
            now = Subscript(tuple(places), chosen.is_sliced or is_slice)
            left = tuple(axis for axis in free if not (is_one and axis == number))
            if end[0] == ",":
                waiting.append((end.end(), turn + (not is_one), left, now))
            elif end.end() == len(text):
                yield len(left), now
            elif text[end.end()] == "[":
                waiting.append((end.end() + 1, 0, left, now))


def _is_quoted(part: str) -> bool:
    text = part.strip()
    return len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
