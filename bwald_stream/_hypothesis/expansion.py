"""Give a parsed hypothesis its meaning among a draw's names, as scalar restrictions.

A `Resolver` says what each word stands for, which may be a `Vector`. Where vectors meet, their
elements are lined up, and labels win over positions. `expand` does this for a whole string.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from bwald_stream._draws.labels import Index, are_integers, listing, numeric_order
from bwald_stream._draws.names import Namespace, Parameter, Selection

from . import algebra
from .algebra import CONSTANTS, REDUCTIONS, Affine, Restriction, check_written, is_function
from .parser import (
    MaybeNameError,
    Node,
    Side,
    Token,
    error_at,
    parse,
    parse_operand,
    tokenise,
    unusual_in,
    walk,
)

MAX_TERMS = 500_000

_MOST_COPIED = 10 * MAX_TERMS  # a long sum is copied for each element of a vector that it meets

# For the loosest operator in a name, those that bind tighter before the name, and after it.
_TIGHTER = {"+": ("-*/^", "*/^"), "-": ("-*/^", "*/^"), "*": ("/^", "^"), "/": ("/^", "^")}
_TIGHTER["^"] = ("", "^")


class Resolver:
    """Reads a hypothesis before any name is known, taking each for a scalar.

    What is contradictory then, is so always.

    Attributes
    ----------
    forgives_rounding : bool
        Whether coefficients that cancel but for rounding count as zero.
    """

    forgives_rounding = True

    def parse(self, text: str) -> list[list[Side]]:
        return parse(text, list(tokenise(text, ())))

    def select(self, name: str, check_size: Callable[[int], None]) -> Selection:
        return Selection([Parameter(name, 0)], None)

    def constant(self, name: str) -> float | None:
        """Return the value of a name such as ``pi``, unless it may be a parameter's."""
        return None


class NameResolver(Resolver):
    """Reads a hypothesis against a namespace, and refuses what can be read two ways.

    Attributes
    ----------
    number : int or None
        The format of the checkpoints that were read this way, unless it is the present way.
    """

    number: int | None = None

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace

    def parse(self, text: str) -> list[list[Side]]:
        names = unusual_in(text, {*self._namespace.odd_names, *self._namespace.indexed_in(text)})
        stems = unusual_in(text, self._namespace.odd_stems)
        unusual = [*names, *(stem for stem in stems if not self._is_arithmetic(stem, names))]
        tokens = list(tokenise(text, unusual))
        for place, token in enumerate(tokens):
            if token.kind == "given":
                self._check_whole(text, tokens[place - 1], token, tokens[place + 1], unusual)
        return parse(text, tokens)

    def select(self, name: str, check_size: Callable[[int], None]) -> Selection:
        return self._namespace.select(name, check_size)

    def constant(self, name: str) -> float | None:
        if name not in CONSTANTS:
            return None
        names = (*self._namespace.shapes, *self._namespace.stems)
        return None if any(own.casefold() == name for own in names) else CONSTANTS[name]

    def variables(self, names: Iterable[str]) -> set[str]:
        """Return the variables that these names select. Binding reports those that fail."""
        found: set[str] = set()
        for name in names:
            with contextlib.suppress(ValueError):
                found.update(self._namespace.variables(name))
        return found

    def _check_whole(
        self, text: str, before: Token, name: Token, after: Token, unusual: list[str]
    ) -> None:
        """Refuse a name such as ``a+b`` where arithmetic would take it apart, as in ``2*a+b``."""
        if not self._is_arithmetic(name.text, unusual):
            return
        depth, operators = 0, set()
        for token in tokenise(name.text, set(unusual) - {name.text}):
            depth += (token.kind == "(") - (token.kind == ")")
            operators |= set() if depth else {token.kind}
        tighter = next((_TIGHTER[each] for each in _TIGHTER if each in operators), ("", ""))
        if before.kind in tighter[0] or after.kind in tighter[1]:
            raise error_at(
                text,
                name.start,
                f"this is ambiguous: {name.text!r} is a name, and is arithmetic on other names "
                "too; put the name in `backticks`, or spaces or parentheses in the arithmetic",
            )

    def _is_arithmetic(self, name: str, unusual: list[str]) -> bool:
        """Tell whether ``name`` would have a meaning even if nothing were called that."""
        try:
            tree = parse_operand(name, list(tokenise(name, set(unusual) - {name})))
        except ValueError:
            return False
        return all(map(self._is_known, walk(tree)))

    def _is_known(self, node: Node) -> bool:
        if node.kind == "call":
            return is_function(node.text)
        is_name = node.kind in ("name", "quoted") and node.text not in CONSTANTS
        return not is_name or self._namespace.has(node.text)


class Format2Resolver(NameResolver):
    """Reads a hypothesis for a format-2 checkpoint, whose namespace `is_legacy`."""

    number = 2


class Format1Resolver(NameResolver):
    """Reads a hypothesis as it was read when the sums in a format-1 checkpoint were made.

    Vectors pair by position, ``M[:2][1]`` is ``M[:2,1]``, and a given name is always whole.
    """

    number = 1
    forgives_rounding = False

    def parse(self, text: str) -> list[list[Side]]:
        return parse(text, list(tokenise(text, unusual_in(text, self._namespace.shapes))))

    def select(self, name: str, check_size: Callable[[int], None]) -> Selection:
        merged = name if name in self._namespace.shapes else name.replace("][", ",")
        return Selection(super().select(merged, check_size).parameters, None)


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


def expand(text: str, equalities: list[list[Side]], reading: Resolver) -> list[Restriction]:
    """Expand vectors elementwise, and set each side of a chain against the last."""
    expander = _Expander(text, reading)
    restrictions: list[Restriction] = []
    for sides in equalities:
        for restriction in expander.equate(sides):
            restrictions.append(restriction)
            check_written(len(restrictions))
    return restrictions


def depends_on_lengths(equalities: list[list[Side]]) -> bool:
    """Tell whether the meaning of the text depends on how long its vectors are."""
    nodes = (node for sides in equalities for side in sides for node in walk(side.tree))
    return any(n.kind == "tuple" or (n.kind == "call" and n.text in REDUCTIONS) for n in nodes)


class _Expander:
    def __init__(self, text: str, reading: Resolver) -> None:
        self._text = text
        self._reading = reading
        self._terms = self._copied = 0

    def equate(self, sides: list[Side]) -> Iterator[Restriction]:
        if rows := self._item_by_item(sides):
            for row in rows:
                yield from self.equate(row)
            return
        last = sides[-1]
        vectors = [self._vector(side.tree, check_written) for side in sides]
        if len(vectors[-1].elements) > 1:
            vectors = self._align(vectors, last.tree)
        for side, vector in zip(sides[:-1], vectors[:-1], strict=True):
            left, right = self._align([vector, vectors[-1]], last.tree)
            places = _places(left.indices, len(left.elements))
            for place, minuend, subtrahend in zip(
                places, left.elements, right.elements, strict=True
            ):
                contrast = self._add([minuend, subtrahend.scaled(-1.0)])
                self._check_finite([contrast], side.tree)
                label, value = f"{side.text} - ({last.text})", 0.0
                if not subtrahend.terms:
                    label, value = side.text, subtrahend.constant
                elif not minuend.terms:
                    label, value = f"-({last.text})", -minuend.constant
                yield Restriction(contrast, f"({label})[{place}]" if place else label, value)

    def _item_by_item(self, sides: list[Side]) -> list[list[Side]]:
        """Split an equality of tuples that have as many items, and perhaps of single numbers."""
        counts = {len(side.tree.items) for side in sides} - {0}
        others = (self._vector(s.tree, check_written) for s in sides if not s.tree.items)
        if len(counts) != 1 or any(len(other.elements) > 1 for other in others):
            return []
        return [
            [Side(s.tree.children[i], s.tree.items[i]) if s.tree.items else s for s in sides]
            for i in range(counts.pop())
        ]

    def _vector(self, node: Node, check_size: Callable[[int], None]) -> Vector:
        vector = self._evaluate(node, check_size)
        self._terms += len(vector.elements)
        try:
            self._check_terms(0)
        except ValueError as error:
            raise self._error(node, str(error)) from None
        self._check_finite(vector.elements, node)
        return vector

    def _evaluate(self, node: Node, check_size: Callable[[int], None]) -> Vector:
        if node.kind == "number":
            return Vector([Affine(constant=float(node.text))])
        if node.kind == "name" and (constant := self._reading.constant(node.text)) is not None:
            return Vector([Affine(constant=constant)])
        if node.kind in ("name", "quoted"):
            try:
                parameters, indices, is_shuffled = self._reading.select(node.text, check_size)
            except ValueError as error:
                raise self._error(node, str(error)) from None
            return Vector(list(map(Affine.of, parameters)), indices, is_shuffled)
        if node.kind == "tuple":
            return joined([self._vector(child, check_size) for child in node.children])
        if node.kind == "call":
            self._check_call(node)
            if node.text in REDUCTIONS:
                summands = self._vector(node.children[0], self._check_terms).elements
                weight = 1 / len(summands) if node.text == "mean" else 1
                return Vector([self._add(summands).scaled(weight)])
        operands = self._align([self._vector(child, check_size) for child in node.children], node)
        rows = zip(*(operand.elements for operand in operands), strict=True)
        return operands[0]._replace(elements=[self._combine(node, row) for row in rows])

    def _combine(self, node: Node, operands: Sequence[Affine]) -> Affine:
        if node.kind == "sum":
            return self._add(operands)
        if node.kind == "product":
            return algebra.multiply(operands)
        if node.kind == "negative":
            return operands[0].scaled(-1.0)
        return algebra.apply(node.text if node.kind == "call" else node.kind, *operands)

    def _add(self, summands: Iterable[Affine]) -> Affine:
        return algebra.add(summands, forgives_rounding=self._reading.forgives_rounding)

    def _align(self, vectors: list[Vector], node: Node) -> list[Vector]:
        try:
            vectors = aligned(vectors)
        except ValueError as error:
            raise self._error(node, str(error)) from None
        if len(vectors[0].elements) > 1:
            self._copied += sum(len(e.terms) for vector in vectors for e in vector.elements)
        if self._copied > _MOST_COPIED:
            raise self._error(node, f"the hypothesis expands to more than {MAX_TERMS:,} terms")
        return vectors

    def _check_terms(self, more: int) -> None:
        if self._terms + more > MAX_TERMS:
            raise ValueError(f"the hypothesis expands to more than {MAX_TERMS:,} terms")

    def _check_finite(self, elements: list[Affine], node: Node) -> None:
        for element in elements:
            numbers = (element.constant, *(weight for _, weight in element.terms))
            if not all(map(math.isfinite, numbers)):
                raise self._error(node, "this does not give a finite number")

    def _check_call(self, node: Node) -> None:
        count = 2 if node.text == "atan2" else 1
        if not algebra.is_function(node.text):
            known = ", ".join(sorted([*algebra.FUNCTIONS, *REDUCTIONS]))
            message = (
                f"unknown function {node.text!r}; the functions are {known}, "
                "and a name with parentheses goes in `backticks`"
            )
        elif len(node.children) != count:
            message = f"{node.text} takes {'two arguments' if count == 2 else 'one argument'}"
        else:
            return
        raise error_at(self._text, node.start, message, MaybeNameError)

    def _error(self, node: Node, message: str) -> ValueError:
        return error_at(self._text, node.start, message)


def _places(indices: list[Index] | None, count: int) -> list[str]:
    """Count a vector's elements from 0, unless their names have other numbers."""
    if count == 1:
        return [""]
    indices = varying(indices) if indices else None
    if indices and are_integers(indices):
        is_in_order = numeric_order(indices) == list(range(count))
        if not is_in_order or ("0",) * len(indices[0]) not in indices:
            return list(map(",".join, indices))
    return list(map(str, range(count)))
