"""Turn a parsed hypothesis string into scalar restrictions."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from bwald_stream._draws.indices import Index, are_integers, numeric_order

from . import algebra
from .algebra import REDUCTIONS, Affine, Restriction
from .grammar import Node, Side, walk
from .pairing import Vector, aligned, joined, varying
from .rank import check_written
from .reading import Reading
from .tokens import MaybeNameError, error_at

MAX_TERMS = 500_000

_MOST_COPIED = 10 * MAX_TERMS  # a long sum is copied for each element of a vector that it meets


def expand(text: str, equalities: list[list[Side]], reading: Reading) -> list[Restriction]:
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
    def __init__(self, text: str, reading: Reading) -> None:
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
