"""The labels along an axis, which are called its levels, and the indices that choose among them.

An index, such as ``[1:3]`` or ``[Choate]``, is matched to the levels of some axes. They are opaque:
what a user typed is compared with them, and they are never taken apart. The exception is a `Family`
of flat names, such as the columns ``beta[1]`` and ``beta[2]``, since a header says nothing else
about its variables. Last come the messages for a name that stands for nothing.
"""

from __future__ import annotations

import difflib
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

# None where the labels say no more than the positions do.
Levels = tuple[str, ...] | None
Index = tuple[str, ...]
Member = tuple[Index, str]

_WHOLE_AXIS = (":", "*")
_PART_END = re.compile(r"[,\]]")
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
_PADDING = 8  # room for the spaces and quotes around a label

_BRACKETED = re.compile(r"([^\[\]]+)((?:\[[^\[\]]*\])+)")
_ENCLOSED = re.compile(r"([^\[\]]+)\[(.*)\]", re.DOTALL)
_DOTTED = re.compile(r"(.+?)((?:\.[0-9]+)+)")
_STAN = re.compile(r"(\w+)((?:\.[0-9]+|:[0-9]{1,2}\b|\.real|\.imag|\[[\w, ]+\])+)")
_INTERVAL = re.compile(r"\([^\[\](),]+,[^\[\](),]+\]|\[[^\[\](),]+,[^\[\](),]+\)")
_NEXT_FACTOR = re.compile(r"\]\s*[-+*/:.&|]\s*[^\W\d][^\[\]]*\[")

_MOST_NAMES_COMPARED = 20_000
_MOST_LISTED = 10


def axes_of(value: Any) -> list[Any]:
    """Return the labels along each axis of a pandas, xarray, polars or Arrow object, else []."""
    kind = type(value)  # an untested value may claim to have any attribute
    if hasattr(kind, "iloc"):
        return list(value.axes)
    if hasattr(kind, "dims") and hasattr(kind, "indexes"):
        return [value.indexes.get(dimension, ()) for dimension in value.dims]
    columns = next((getattr(value, a) for a in ("column_names", "columns") if hasattr(kind, a)), ())
    return [(), columns] if isinstance(columns, list) else []


def levels_of(labels: Iterable[object]) -> Levels:
    """Spell the labels, unless elements would then share a name."""
    numbers: Any = labels
    is_whole = getattr(getattr(labels, "dtype", None), "kind", "") in ("i", "u")
    if is_whole and np.array_equal(np.asarray(numbers), np.arange(len(numbers))):
        return None
    texts = tuple(map(spelled, labels))
    is_plain = all(text == str(place) for place, text in enumerate(texts))
    return None if is_plain or len(set(texts)) < len(texts) else texts


def is_numbered(levels: Levels) -> bool:
    """Tell whether some label could be mistaken for a position, as where they are 1, 2, 3."""
    return any(
        text != str(place) and text.removeprefix("-").replace(".", "", 1).isdigit()
        for place, text in enumerate(levels or ())
    )


def spelled(label: object) -> str:
    if isinstance(label, datetime) and label.tzinfo is None:
        label = np.datetime64(label)  # PyMC keeps a Timestamp where xarray would convert it
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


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


class Family:
    """The members, each with its index, in the order of `arranged`."""

    def __init__(self, members: list[Member], *, is_legacy: bool) -> None:
        self._as_given = members
        self._is_legacy = is_legacy

    @cached_property
    def members(self) -> list[Member]:
        order = arranged([index for index, _ in self._as_given], is_legacy=self._is_legacy)
        return [self._as_given[place] for place in order]

    def choose(self, name: str, index: Index) -> tuple[list[Member], bool]:
        """Return the members that ``name`` selects, and whether it does so with a slice."""
        if not index:
            return self.members, False
        exact = self._by_index.get(index, [])
        if len(exact) > 1:
            raise ValueError(f"{name!r} could mean {exact[0][1]!r} or {exact[1][1]!r}")
        brackets = match[2] if (match := _BRACKETED.fullmatch(name)) else f"[{','.join(index)}]"
        chosen = None if exact else subscript(self._axes, brackets)
        if chosen is None:
            return exact, False
        ranks = [
            {axis.level(place): rank for rank, place in enumerate(places)}
            for axis, places in zip(self._axes, chosen.places, strict=True)
        ]
        members = [m for m in self.members if all(map(dict.__contains__, ranks, m[0]))]
        if chosen.is_sliced:  # its step may be negative
            members.sort(key=lambda member: list(map(dict.__getitem__, ranks, member[0])))
        return members, chosen.is_sliced

    @cached_property
    def _by_index(self) -> dict[Index, list[Member]]:
        found: dict[Index, list[Member]] = {}
        for member in self._as_given:
            found.setdefault(member[0], []).append(member)
        return found

    @cached_property
    def _axes(self) -> list[Axis]:
        """Only an axis that is numbered 0, 1, 2 has positions: on it they are the labels."""
        indices = [index for index, _ in self._as_given]
        if len(set(map(len, indices))) > 1:
            return []
        axes = (dict.fromkeys(parts) for parts in zip(*indices, strict=True))
        return [Axis(len(axis), levels_of(axis), is_strict=True) for axis in axes]


def families_of(names: Iterable[str], *, is_legacy: bool) -> dict[str, Family]:
    """Group names by stem. Stan's spellings count only for a stem that has no others."""
    plain: dict[str, list[Member]] = {}
    stan: dict[str, list[Member]] = {}
    for name in names:
        stem, index = split(name, is_legacy=is_legacy)
        if index:
            plain.setdefault(stem, []).append((index, name))
        if not stem.isidentifier() and (parts := split_stan(name))[1]:
            stan.setdefault(parts[0], []).append((parts[1], name))
    return {stem: Family(own, is_legacy=is_legacy) for stem, own in (stan | plain).items()}


def arranged(indices: Sequence[Index], *, is_legacy: bool) -> Sequence[int]:
    """Keep the stored order, unless it is only the writer's way with elements that it counts.

    Stan and R write a matrix by columns, and a header sorted as text has 10 before 2.
    """
    stored = range(len(indices))
    if not are_integers(indices):
        return stored
    if not is_legacy:
        if not _are_counted(indices):
            return stored
        by_columns = numeric_order([index[::-1] for index in indices]) == list(stored)
        texts = ([",".join(index) + end for index in indices] for end in ("", "]"))
        if not (by_columns or any(own == sorted(own) for own in texts)):
            return stored
    return numeric_order(indices)


def _are_counted(indices: Sequence[Index]) -> bool:
    """Tell whether whole numbers run from 0 or 1 without a gap, on each axis that varies."""
    axes = (set(map(int, parts)) for parts in zip(*indices, strict=False))
    return all(len(a) == 1 or (min(a) in (0, 1) and max(a) - min(a) < len(a)) for a in axes)


def split(name: str, *, is_legacy: bool = False) -> tuple[str, Index]:
    """Split ``beta[1, 2]``, ``beta[1][2]`` and ``beta.1.2`` alike into a stem and an index."""
    if match := _DOTTED.fullmatch(name):
        return match[1], tuple(match[2][1:].split("."))
    if match := _BRACKETED.fullmatch(name):
        inner = match[2][1:-1].replace("][", ",")
    elif not is_legacy and (match := _ENCLOSED.fullmatch(name)) and not _is_product(name):
        inner = match[2]
    else:
        return name, ()
    return match[1].rstrip(), tuple(map(bare, inner.split(",") if is_legacy else _parts(inner)))


def split_stan(name: str) -> tuple[str, Index]:
    """Split Stan's tuples and complex numbers: its CSV has ``t:1`` and ``z.1.real``."""
    match = _STAN.fullmatch(name)
    return (name, ()) if match is None else (match[1], tuple(re.findall(r"\w+", match[2])))


def _parts(inner: str) -> list[str]:
    """Cut at the commas that no bracket encloses. An interval may open and close unalike."""
    parts: list[str] = []
    depth = 0
    for piece in inner.split(","):
        parts.append(f"{parts.pop()},{piece}" if depth > 0 else piece)
        depth = max(depth + sum(map(piece.count, "([")) - sum(map(piece.count, ")]")), 0)
    return parts


def _is_product(name: str) -> bool:
    """Tell an interaction such as ``g[T.2]:h[T.b]``, which is no element of ``g``."""
    text = _INTERVAL.sub("", name)
    ends = (found.start() + 1 for found in _NEXT_FACTOR.finditer(text))
    return any(text.count("[", 0, end) == text.count("]", 0, end) for end in ends)


def for_name(name: str, stems: Iterable[str], names: Collection[str]) -> str:
    if nearest := _nearest([name, split(name)[0]], itertools.chain(stems, names)):
        return f"did you mean {nearest!r}?"
    return f"the names are {listing(names)}" if names else "the draws have no name in common"


def for_level(name: str, stem: str, index: Index, family: Family) -> str:
    indices, names = zip(*family.members, strict=True)
    levels = f"of {stem!r} are {listing([','.join(own) for own in indices])}"
    if any(":" in part and part != ":" for part in index):
        cause = (
            "a slice of them can be read two ways: Stan and R include its end, and Python does not"
            if are_integers(indices)
            else "labels cannot be sliced"
        )
        first = " = ".join(f"{stem}[{','.join(own)}]" for own in indices[:2])
        return f"the levels {levels}, and {cause}. Name each element, as in '{first} = 0'"
    nearest = _nearest([name], names)
    return f"did you mean {nearest!r}? The levels {levels}" if nearest else f"the levels {levels}"


def for_array(variable: str, brackets: str, axes: Sequence[Axis]) -> str:
    shape = f"{variable!r} has shape {tuple(axis.size for axis in axes)}"
    if not any(axis.levels for axis in axes):
        return f"{shape}, and its indices are whole numbers counted from 0"
    each = (listing(axis.levels) if axis.levels else f"0 to {axis.size - 1}" for axis in axes)
    levels = f"{shape}, and its levels are {' by '.join(each)}"
    if re.search(r"[0-9]:|:-?[0-9]", brackets) and not all(a.has_positions for a in axes):
        return f"{levels}. Labels cannot be sliced, so name each element"
    own, typed = (len(axes) == 1 and axes[0].levels) or ("",), brackets[1:-1]
    is_position = are_integers([(typed,)]) and not is_numbered(own[:1] + own[-1:])
    nearest = None if is_position else _nearest([typed], own)
    return f"{levels}; did you mean {f'{variable}[{nearest}]'!r}?" if nearest else levels


def listing(names: Collection[str]) -> str:
    shown = ", ".join(map(repr, itertools.islice(names, _MOST_LISTED)))
    return f"{shown}, ... ({len(names):,} in all)" if len(names) > _MOST_LISTED else shown


def _nearest(spellings: list[str], names: Iterable[str]) -> str | None:
    candidates = {name.casefold(): name for name in itertools.islice(names, _MOST_NAMES_COMPARED)}
    for spelling in spellings:
        if nearest := difflib.get_close_matches(spelling.casefold(), candidates, 1, 0.5):
            return candidates[nearest[0]]
    return None
