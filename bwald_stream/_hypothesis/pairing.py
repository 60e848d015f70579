"""Line up the elements of vectors that meet. Labels win over positions."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

from bwald_stream._draws.advice import listing
from bwald_stream._draws.indices import Index, are_integers, numeric_order

from .algebra import Affine


class Vector(NamedTuple):
    """Expressions, and the index of each, unless they go by position alone."""

    elements: list[Affine]
    indices: list[Index] | None = None
    is_shuffled: bool = False  # as in a `Selection`


def joined(items: Sequence[Vector]) -> Vector:
    """Lay a tuple's items end to end. Any labels stay, so that they are not paired by order."""
    items = [_by_number(item) for item in items]
    elements = [element for item in items for element in item.elements]
    if not any(len(v.elements) > 1 and v.indices and _is_labelled(v.indices) for v in items):
        return Vector(elements)
    indices = []
    for number, item in enumerate(items, 1):
        places = [(str(place),) for place in range(len(item.elements))]
        own = varying(item.indices) if item.indices and len(places) > 1 else places
        indices += [(f"item {number}", *index) for index in own]
    return Vector(elements, indices)


def aligned(vectors: Sequence[Vector]) -> list[Vector]:
    """Give the vectors one length and one order, repeating any that has a single element."""
    lengths = sorted({len(vector.elements) for vector in vectors} - {1})
    if len(lengths) > 1:
        raise ValueError(
            f"vectors of {lengths[0]} and {lengths[1]} elements meet; vectors and tuples must "
            "have the same length, or a single element"
        )
    if not lengths:
        return list(vectors)
    long = [vector for vector in vectors if len(vector.elements) > 1]
    if len(long) == 1:
        only = long[0]
        return [
            only._replace(elements=v.elements * (lengths[0] // len(v.elements))) for v in vectors
        ]
    if any(v.is_shuffled for v in long) and any(v.indices is None for v in long):
        warnings.warn(
            "a vector's columns are not stored in the order of their numbers, and a tuple or a "
            "slice could follow either. It is taken to follow the numbers; name each element to "
            "be rid of this warning",
            stacklevel=2,
        )
    vectors = list(map(_by_number, vectors))
    indexed = [v.indices for v in vectors if v.indices and len(v.indices) > 1]
    lead = min(indexed, key=_vagueness, default=None)
    lined_up = []
    for elements, indices, _ in vectors:
        if len(elements) == 1:
            lined_up.append(Vector(elements * lengths[0], lead))
        elif lead is None or indices is None or indices is lead:
            lined_up.append(Vector(elements, lead))
        else:
            lined_up.append(Vector([elements[place] for place in _order(lead, indices)], lead))
    return lined_up


def varying(indices: list[Index]) -> list[Index]:
    """Leave out the axes on which all agree, so that a row of a matrix matches a vector."""
    if len(set(map(len, indices))) > 1:
        return indices
    axes = [parts for parts in zip(*indices, strict=True) if len(set(parts)) > 1]
    return list(zip(*axes, strict=True)) or indices


def _by_number(vector: Vector) -> Vector:
    """Sort numbered columns, so that a pairing never depends on how a table was stored."""
    if not (vector.is_shuffled and vector.indices):
        return vector
    order = numeric_order(vector.indices)
    return Vector([vector.elements[i] for i in order], [vector.indices[i] for i in order])


def _is_labelled(indices: list[Index]) -> bool:
    return not are_integers(indices) or numeric_order(indices) != list(range(len(indices)))


def _vagueness(indices: list[Index]) -> int:
    """Rank indices: 0 for words, 1 for other numbers, and 2 for mere positions."""
    is_plain = all(index == (str(place),) for place, index in enumerate(indices))
    return are_integers(indices) + is_plain


def _order(lead: list[Index], own: list[Index]) -> Sequence[int]:
    """Return the place in ``own`` of each element of ``lead``."""
    lead, own = varying(lead), varying(own)
    if lead == own:
        return range(len(own))
    for key in (tuple, lambda index: tuple(sorted(index))):  # the axes may be transposed
        places = {key(index): place for place, index in enumerate(own)}
        if len(places) == len(own) and places.keys() == set(map(key, lead)):
            return [places[key(index)] for index in lead]
    # Numbers have an order of their own, unless some of them also match.
    if _vagueness(own) == 2 or (are_integers(own) and set(lead).isdisjoint(own)):
        return range(len(own))
    first, second = (listing([",".join(index) for index in each]) for each in (lead, own))
    raise ValueError(
        f"vectors are paired by label, but one has the levels {first}, and another has {second}; "
        "write each pair as a restriction of its own"
    )
