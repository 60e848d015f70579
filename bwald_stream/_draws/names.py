"""Find the parameters that a name or a position stands for."""

from __future__ import annotations

import fnmatch
import itertools
import math
import re
import warnings
import weakref
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from bwald_stream._support.jit import Integers

from .labels import (
    Axis,
    Family,
    Index,
    Levels,
    are_integers,
    arranged,
    families_of,
    for_array,
    for_level,
    for_name,
    listing,
    numeric_order,
    split,
    split_stan,
    subscript,
)

Shape = tuple[int, ...]

_MOST_SELECTED = 1 << 26
_PLAIN = re.compile(r"[^\W\d]\w*(?:\[[^\[\]]*\]|(?:\.[0-9]+)*)")
_STEM = re.compile(r"\[.*|(?:[._]?[0-9]+)+$")
_WILDCARD = re.compile(r"[*?]")
_IN_USE: weakref.WeakValueDictionary[tuple[str, ...], Namespace] = weakref.WeakValueDictionary()


class Parameter(NamedTuple):
    """One number in a draw: an element, in C order, of a named variable."""

    variable: str
    element: int


class Selection(NamedTuple):
    """Parameters, each with its index, unless a slice chose them by position.

    ``is_shuffled`` says that they are flat names, stored out of the order of their numbers.
    """

    parameters: list[Parameter]
    indices: list[Index] | None
    is_shuffled: bool = False


class Elements(Sequence[Parameter]):
    """Parameters held as their positions in a draw, since there may be millions."""

    def __init__(self, namespace: Namespace, positions: Integers) -> None:
        self.positions = positions
        self._namespace = namespace

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return Elements(self._namespace, self.positions[place])
        return self._namespace.at(int(self.positions[place]))

    def __iter__(self) -> Iterator[Parameter]:
        return map(self._namespace.at, self.positions.tolist())


class ElementNames(Sequence[str]):
    """The name of each element of a namespace, spelled only when it is asked for."""

    def __init__(self, namespace: Namespace) -> None:
        self.namespace = namespace

    def __len__(self) -> int:
        return self.namespace.size

    def __getitem__(self, place: Any) -> Any:
        return self.namespace.names[place]

    def __iter__(self) -> Iterator[str]:
        return iter(self.namespace.names)


class _Found(NamedTuple):
    positions: Integers
    indices: Iterable[Index] | None  # lazy
    is_flat: bool = False


def _check_size(count: int) -> None:
    if count > _MOST_SELECTED:
        raise ValueError(f"it has {count:,} elements, and the limit is {_MOST_SELECTED:,}")


class Namespace:
    """The variables of a draw, in order, with their shapes.

    A list of names is a namespace of scalars, and a bare array is one vector called ``x``.
    A namespace never changes, so streams share it.

    Attributes
    ----------
    source : {"names", "positions", "mapping"}
        Where the variables came from. With "names", every element has a name, by which later
        draws are matched to it, and an axis that has labels goes by them alone.
    levels : dict
        For each variable that has labels, those along each of its axes.
    is_legacy : bool
        Whether flat names are grouped as they were for checkpoints of formats 1 and 2: sorted
        by number, and without those that have brackets within brackets.
    """

    def __init__(
        self,
        shapes: Mapping[str, Shape],
        source: str,
        levels: Mapping[str, Sequence[Levels]] | None = None,
        *,
        is_legacy: bool = False,
    ) -> None:
        self.is_legacy = is_legacy
        self.shapes = dict(shapes)
        self.source = source
        self.levels = {name: list(own) for name, own in (levels or {}).items() if any(own)}
        ends = list(itertools.accumulate(map(math.prod, self.shapes.values()), initial=0))
        self.size = ends[-1]
        self._starts = dict(zip(self.shapes, ends[:-1], strict=True))

    @classmethod
    def of_names(cls, names: Iterable[str]) -> Namespace:
        if isinstance(names, ElementNames):
            return names.namespace
        if isinstance(names, str | bytes | set | frozenset) or not isinstance(names, Iterable):
            raise TypeError(f"names must be a list of strings, in the draw's order, not {names!r}")
        listed = tuple(names)
        if not all(issubclass(kind, str) for kind in set(map(type, listed))):
            odd = next(name for name in listed if not isinstance(name, str))
            raise TypeError(f"names must be strings, but one is {odd!r}")
        if (shared := _IN_USE.get(listed)) is not None:
            return shared
        if not listed:
            raise ValueError("names is empty")
        name, count = Counter(listed).most_common(1)[0]
        if count > 1:
            raise ValueError(f"names must differ, but {name!r} occurs {count} times")
        _IN_USE[listed] = namespace = cls(dict.fromkeys(map(str, listed), ()), "names")
        return namespace

    @classmethod
    def of_positions(cls, size: int) -> Namespace:
        return cls({"x": (size,)}, "positions")

    def position(self, parameter: Parameter) -> int:
        return self._starts[parameter.variable] + parameter.element

    def at(self, position: int) -> Parameter:
        if not -self.size <= position < self.size:
            raise ValueError(
                f"position {position} is out of range: a draw has {self.size} parameters, "
                "counted from 0"
            )
        position %= self.size
        variables, starts = self._ordered
        found = bisect_right(starts, position) - 1
        return Parameter(variables[found], position - starts[found])

    def by_variable(self, positions: Integers) -> Iterator[tuple[str, Integers, Integers]]:
        """Yield each variable at these positions, its elements, and their places among them."""
        variables, starts = self._ordered
        owners = np.searchsorted(starts, positions, side="right") - 1
        places = np.argsort(owners, kind="stable")
        elements = (positions - np.array(starts, dtype=np.int64)[owners])[places]
        cuts = [*np.flatnonzero(np.diff(owners[places], prepend=-1)).tolist(), len(places)]
        for start, stop in itertools.pairwise(cuts):
            yield variables[owners[places[start]]], elements[start:stop], places[start:stop]

    def label(self, parameter: Parameter) -> str:
        """Name an element by its position, on each axis where that cannot mislead."""
        return _spell(parameter.variable, self._index(parameter, by_position=True))

    def full_label(self, parameter: Parameter) -> str:
        return _spell(parameter.variable, self._index(parameter, by_position=False))

    def levels_at(self, parameter: Parameter) -> list[str]:
        """Return the ways to write what stands in an element's brackets, the exact one first."""
        name = parameter.variable
        if self.shapes[name]:
            return [",".join(self._index(parameter, by_position=False))]
        exact = [name.partition("[")[2][:-1]] if name.endswith("]") else []
        return [*exact, ",".join(split(name, is_legacy=self.is_legacy)[1])]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of every element."""
        return tuple(itertools.chain.from_iterable(map(self._names_in, self.shapes)))

    @property
    def stems(self) -> Collection[str]:
        """What names with an index are called without it."""
        return self._families.keys()

    @cached_property
    def odd_names(self) -> Collection[str]:
        """The variables that are not one word, with or without a simple index."""
        return list(itertools.filterfalse(_PLAIN.fullmatch, self.shapes))

    @cached_property
    def odd_stems(self) -> Collection[str]:
        """At least those of `stems` that are not one word. Quick where there are none."""
        return families_of(self.odd_names, is_legacy=self.is_legacy).keys()

    def indexed_in(self, text: str) -> Iterator[str]:
        """Yield what in ``text`` is a variable indexed by labels that hold a bracket."""
        for variable in filter(text.__contains__, self.levels):
            reach = sum(axis.reach for axis in self._axes(variable))
            for found in re.finditer(rf"{re.escape(variable)} *\[", text):
                for end in re.compile(r"\]").finditer(text, found.end(), found.end() + reach):
                    name = text[found.start() : end.end()]
                    if not _PLAIN.fullmatch(name) and self.has(name):
                        yield name

    def has(self, name: str) -> bool:
        try:
            return self._select(name, _check_size) is not None
        except ValueError:
            return False

    def elements(self, name: str) -> Elements:
        """Return what ``name`` stands for. A given name wins over any other reading."""
        if (found := self._select(name, _check_size)) is None:
            raise self._unknown(name)
        return Elements(self, found.positions)

    def select(self, name: str, check_size: Callable[[int], None] = _check_size) -> Selection:
        """Do as `elements` does, and take patterns too. ``check_size`` is asked before any work."""
        found = self._search(name, check_size)
        indices = None if found.indices is None else list(found.indices)
        is_shuffled = self._other_order(found._replace(indices=indices)) is not None
        return Selection(list(Elements(self, found.positions)), indices, is_shuffled)

    def variables(self, name: str) -> list[str]:
        """Return the variables that `select` would take from."""
        return [own for own, *_ in self.by_variable(self._search(name, _check_size).positions)]

    def check_order(self, name: str, given: Any, what: str, *, are_groups: bool = False) -> None:
        """Warn if ``given``, an entry for each element, could as well be in another order.

        Flat names have the order of their columns, and may have that of their numbers.
        """
        found = self._search(name, _check_size)
        if len(given) != len(found.positions) or (other := self._other_order(found)) is None:
            return
        moved = np.empty_like(given)
        moved[other] = given
        if are_groups:
            is_same = len(np.unique(np.c_[given, moved], axis=0)) == len(np.unique(given))
        else:
            is_same = np.array_equal(given, moved)
        if not is_same:
            taken = listing(list(map(self.label, Elements(self, found.positions[:4]))))
            warnings.warn(
                f"the columns of {name!r} are not stored in the order of their numbers, and "
                f"{what} could follow either. It is taken to follow {taken} and so on; put the "
                "columns in the order of their numbers to be rid of this warning",
                stacklevel=2,
            )

    @cached_property
    def _ordered(self) -> tuple[list[str], list[int]]:
        return list(self._starts), list(self._starts.values())

    @cached_property
    def _families(self) -> dict[str, Family]:
        return families_of(self.shapes, is_legacy=self.is_legacy)

    @cached_property
    def _labelled_axes(self) -> dict[str, list[Axis]]:
        return {
            variable: [
                Axis(size, levels, is_strict=self.source == "names")
                for size, levels in zip(self.shapes[variable], own, strict=True)
            ]
            for variable, own in self.levels.items()
        }

    def _axes(self, variable: str) -> list[Axis]:
        return self._labelled_axes.get(variable) or list(map(Axis, self.shapes[variable]))

    def _index(self, parameter: Parameter, *, by_position: bool) -> Index:
        element, index = parameter.element, []
        for axis in reversed(self._axes(parameter.variable)):
            element, place = divmod(element, axis.size)
            index.append(str(place) if by_position and axis.has_positions else axis.level(place))
        return tuple(reversed(index))

    def _names_in(self, variable: str) -> Iterator[str]:
        axes = self._axes(variable)
        return (_spell(variable, i) for i in _indices(axes, [range(a.size) for a in axes]))

    def _other_order(self, found: _Found) -> list[int] | None:
        """Return whichever of stored and numeric order ``found`` is not in, if both make sense."""
        if self.is_legacy or not found.is_flat or found.indices is None:
            return None
        if not are_integers(indices := list(found.indices)):
            return None
        orders = (numeric_order(indices), np.argsort(found.positions).tolist())
        return next((order for order in orders if order != list(range(len(order)))), None)

    def _search(self, name: str, check_size: Callable[[int], None]) -> _Found:
        found = self._select(name, check_size)
        if found is None and _WILDCARD.search(name):
            found = self._matching(name, check_size)
        if found is None:
            raise self._unknown(name)
        return found

    def _select(self, name: str, check_size: Callable[[int], None]) -> _Found | None:
        if name in self.shapes:
            return self._of_array(name, "", check_size)
        if array := self._array_in(name):
            return self._of_array(*array, check_size)
        for stem, index in (split(name, is_legacy=self.is_legacy), split_stan(name)):
            if stem in self._families:
                members, is_sliced = self._families[stem].choose(name, index)
                if found := self._of_members(members, check_size):
                    return found._replace(indices=None) if is_sliced else found
        return None

    def _array_in(self, name: str) -> tuple[str, str] | None:
        """Split a name into a variable that has axes, and the brackets that follow it."""
        for bracket in re.finditer(r"\[", name):
            if self.shapes.get(variable := name[: bracket.start()].rstrip()):
                return variable, name[bracket.start() :]
        stem, index = split_stan(name)
        is_dotted = self.source == "names" and self.shapes.get(stem)
        return (stem, f"[{','.join(index)}]") if is_dotted else None

    def _of_array(
        self, variable: str, brackets: str, check_size: Callable[[int], None]
    ) -> _Found | None:
        axes = self._axes(variable)
        if (chosen := subscript(axes, brackets)) is None:
            return None
        if not all(chosen.places):
            raise ValueError(f"{variable!r} has no elements")
        check_size(math.prod(map(len, chosen.places)))
        elements = np.zeros(1, dtype=np.int64)
        for axis, own in zip(axes, chosen.places, strict=True):
            places = np.arange(own.start, own.stop, own.step)
            elements = np.add.outer(elements * axis.size, places).ravel()
        indices = None if chosen.is_sliced else _indices(axes, chosen.places)
        return _Found(elements + self._starts[variable], indices)

    def _of_members(
        self, members: Sequence[tuple[Index, str]], check_size: Callable[[int], None]
    ) -> _Found | None:
        sizes = [math.prod(self.shapes[variable]) for _, variable in members]
        check_size(sum(sizes))
        if 0 in sizes:
            raise ValueError(f"{members[sizes.index(0)][1]!r} has no elements")
        if not members:
            return None
        starts = np.array([self._starts[variable] for _, variable in members])
        positions = np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sum(sizes))
        indices = (
            index + inner
            for index, variable in members
            for inner in _indices(self._axes(variable), map(range, self.shapes[variable]))
        )
        return _Found(positions, indices, is_flat=len(positions) == len(members))

    def _matching(self, pattern: str, check_size: Callable[[int], None]) -> _Found | None:
        """Find the names that fit a pattern, each indexed by what its wildcards span."""
        matches = re.compile(fnmatch.translate(pattern.replace("[", "[[]"))).match
        first, *_, last = _WILDCARD.split(pattern)

        def span(name: str) -> Index:
            return tuple(name[len(first) : len(name) - len(last)].split(","))

        whole = list(filter(matches, self.shapes))
        order = arranged(list(map(span, whole)), is_legacy=self.is_legacy)
        found = self._of_members([(span(whole[i]), whole[i]) for i in order], check_size)
        if not self.levels or (found and self.source != "names"):
            return found
        parts = []  # labelled elements have names of their own
        for variable, shape in self.shapes.items():
            may_fit = variable.startswith(first) or first.startswith(f"{variable}[")
            if shape and may_fit and not matches(variable):
                _check_size(math.prod(shape))
                named = enumerate(self._names_in(variable), self._starts[variable])
                parts += [(position, span(name)) for position, name in named if matches(name)]
        if not parts:  # a pattern that fits only whole arrays names no element
            fits_element = pattern.endswith("*") or not all(map(self.shapes.get, whole))
            return found if fits_element else None
        if found:
            parts += zip(found.positions.tolist(), found.indices or (), strict=True)
        check_size(len(parts))
        positions, indices = zip(*sorted(parts), strict=True)
        return _Found(np.array(positions), indices)

    def _unknown(self, name: str) -> ValueError:
        if array := self._array_in(name):
            fault = (
                f"unknown name {name!r};"
                if self.source == "names"
                else f"{name!r} is out of range:"
            )
            return ValueError(f"{fault} {for_array(*array, self._axes(array[0]))}")
        stem, index = split(name) if split(name)[0] in self._families else split_stan(name)
        if self.source == "positions":
            remedy = (
                "pass names=[...] to name the parameters; without it they are "
                f"x[0] to x[{self.size - 1}]"
            )
        elif stem in self._families:
            remedy = for_level(name, stem, index, self._families[stem])
        else:
            remedy = for_name(name, self._families, self.shapes)
        fault = "no name fits the pattern" if _WILDCARD.search(name) else "unknown name"
        return ValueError(f"{fault} {name!r}; {remedy}")


def _indices(axes: Sequence[Axis], places: Iterable[range]) -> Iterator[Index]:
    levels = (map(axis.level, own) for axis, own in zip(axes, places, strict=True))
    yield from itertools.product(*levels)


def _spell(variable: str, index: Index) -> str:
    return f"{variable}[{','.join(index)}]" if index else variable


def spread_over(namespace: Namespace, left_out: Integers, most: int) -> Integers:
    """Choose so many positions: small variables whole, and evenly among the large ones."""
    return _spread(tuple(namespace.shapes.items()), left_out.tobytes(), most)


@lru_cache(maxsize=1)  # the members of a group ask in turn
def _spread(variables: tuple[tuple[str, Shape], ...], left_out: bytes, most: int) -> Integers:
    families: dict[str, list[range]] = {}
    start = 0
    for variable, shape in variables:
        span = range(start, start := start + math.prod(shape))
        families.setdefault(_STEM.sub("", variable), []).append(span)
    excluded = set(np.frombuffer(left_out, np.int64).tolist())
    candidates = [
        [p for span in spans for p in _evenly(span, most + len(excluded)) if p not in excluded]
        for spans in families.values()
    ]
    chosen: list[int] = []
    for done, positions in enumerate(sorted(candidates, key=len)):
        chosen += _evenly(positions, -(-(most - len(chosen)) // (len(candidates) - done)))
    return np.array(sorted(chosen), dtype=np.int64)


def _evenly(items: Sequence[int], most: int) -> Sequence[int]:
    if len(items) <= most:
        return items
    return [items[place * len(items) // most] for place in range(most)]
