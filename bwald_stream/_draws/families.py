"""Flat names that share a stem, such as the columns ``beta[1]`` and ``beta[2]``.

Only here is a name taken apart, because a header says nothing else about its variables.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from functools import cached_property

from .indices import Axis, Index, are_integers, bare, numeric_order, subscript
from .levels import levels_of

Member = tuple[Index, str]

_BRACKETED = re.compile(r"([^\[\]]+)((?:\[[^\[\]]*\])+)")
_ENCLOSED = re.compile(r"([^\[\]]+)\[(.*)\]", re.DOTALL)
_DOTTED = re.compile(r"(.+?)((?:\.[0-9]+)+)")
_STAN = re.compile(r"(\w+)((?:\.[0-9]+|:[0-9]{1,2}\b|\.real|\.imag|\[[\w, ]+\])+)")
_INTERVAL = re.compile(r"\([^\[\](),]+,[^\[\](),]+\]|\[[^\[\](),]+,[^\[\](),]+\)")
_NEXT_FACTOR = re.compile(r"\]\s*[-+*/:.&|]\s*[^\W\d][^\[\]]*\[")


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
