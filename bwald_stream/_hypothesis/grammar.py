"""Parse hypothesis strings into syntax trees. Nothing here evaluates text.

::

    hypothesis = equality {("," | ";") equality}
    equality   = sum "=" sum {"=" sum}
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = ("+" | "-") signed | atom [("^" | "**") signed]
    atom       = number | name ["[" index "]"] | function "(" sum {"," sum} ")" | tuple
    tuple      = "(" sum {"," sum} [","] ")"
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .tokens import MaybeNameError, Token, error_at, has_equals

MAX_NESTING = 50

_PATTERN_AT_END = re.compile(r"([^\W\d]\w*\*)\s*$")


@dataclass(frozen=True)
class Node:
    """One node of a syntax tree, with the place in the text where it starts.

    ``kind`` is number, name, quoted, call, negative, reciprocal, sum, product, power or tuple.
    A tuple has the text of each child in ``items``.
    """

    kind: str
    start: int
    text: str = ""
    children: tuple[Node, ...] = ()
    items: tuple[str, ...] = ()


class Side(NamedTuple):
    """One side of an equality."""

    tree: Node
    text: str


def parse(text: str, tokens: list[Token]) -> list[list[Side]]:
    """Return the sides of each chained equality in ``text``."""
    if not text.strip():
        raise ValueError("the hypothesis is empty; write one such as 'beta = 0'")
    return _Parser(text, tokens).hypothesis()


def parse_operand(text: str, tokens: list[Token]) -> Node:
    return _Parser(text, tokens).operand()


def walk(node: Node) -> Iterator[Node]:
    yield node
    for child in node.children:
        yield from walk(child)


class _Parser:
    def __init__(self, text: str, tokens: list[Token]) -> None:
        self._text = text
        self._tokens = tokens
        self._position = 0
        self._depth = 0

    def hypothesis(self) -> list[list[Side]]:
        equalities = [self._equality()]
        while self._accept(","):
            equalities.append(self._equality())
        self._expect("end", "an operator or a comma")
        return equalities

    def operand(self) -> Node:
        tree = self._sum()
        self._expect("end", "an operator")
        return tree

    def _equality(self) -> list[Side]:
        sides = [self._side()]
        self._expect("=", "'=' or an operator")
        sides.append(self._side())
        while self._accept("="):
            sides.append(self._side())
        return sides

    def _side(self) -> Side:
        start = self._next.start
        tree = self._sum()
        return Side(tree, self._text[start : self._next.start].strip())

    def _sum(self) -> Node:
        terms = [self._product()]
        while operator := self._accept("+", "-"):
            terms.append(_wrap("negative", self._product(), operator, when="-"))
        return _join("sum", terms)

    def _product(self) -> Node:
        factors = [self._signed()]
        while operator := self._accept("*", "/"):
            factors.append(_wrap("reciprocal", self._signed(), operator, when="/"))
        return _join("product", factors)

    def _signed(self) -> Node:
        if self._depth > MAX_NESTING:
            message = f"the expression is nested more than {MAX_NESTING} deep"
            raise error_at(self._text, self._next.start, message)
        self._depth += 1
        if sign := self._accept("+", "-"):
            node = _wrap("negative", self._signed(), sign, when="-")
        else:
            node = self._atom()
            if self._accept("^"):
                node = _join("power", [node, self._signed()])
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        if number := self._accept("number"):
            return Node("number", number.start, number.text)
        if name := self._accept("name", "given", "quoted"):
            if self._accept("("):
                arguments = [self._sum()]
                while self._accept(","):
                    arguments.append(self._sum())
                self._expect(")", "')'")
                return Node("call", name.start, name.text, tuple(arguments))
            index = self._accept("index")
            kind = "quoted" if name.kind == "quoted" else "name"
            return Node(kind, name.start, name.text + (index.text if index else ""))
        start = self._next.start
        self._expect("(", "a name, a number or '('")
        items = [self._side()]
        while self._accept(",") and self._next.kind != ")":
            items.append(self._side())
        self._expect(")", "')'")
        trees, texts = zip(*items, strict=True)
        return items[0].tree if len(items) == 1 else Node("tuple", start, "", trees, texts)

    @property
    def _next(self) -> Token:
        return self._tokens[self._position]

    def _accept(self, *kinds: str) -> Token | None:
        token = self._next
        if token.kind not in kinds:
            return None
        self._position += 1
        return token

    def _expect(self, kind: str, wanted: str) -> None:
        token = self._next
        if not self._accept(kind):
            found = "the end" if token.kind == "end" else repr(token.text[:40])
            message = f"expected {wanted} but found {found}"
            if pattern := _PATTERN_AT_END.search(self._text[: token.start][-80:]):
                message += f"; a pattern goes in backticks, as in `{pattern[1]}`"
            fault = MaybeNameError if self._may_be_in_name() else ValueError
            raise error_at(self._text, token.start, message, fault)

    def _may_be_in_name(self) -> bool:
        """Tell whether the next token, or the last, could belong to a name such as ``H+``."""
        if self._next.kind in ("number", "name", "index"):
            return has_equals(self._text)
        ends = (self._next.end, self._tokens[max(self._position - 1, 0)].end)
        words = (word for word in re.finditer(r"[^\s=]+", self._text) if _is_odd(word[0]))
        return has_equals(self._text) and any(w.start() < e <= w.end() for w in words for e in ends)


def _is_odd(word: str) -> bool:
    return bool(re.search(r"\w", word) and re.search(r"\W", word))


def _wrap(kind: str, node: Node, operator: Token, *, when: str) -> Node:
    return Node(kind, operator.start, children=(node,)) if operator.kind == when else node


def _join(kind: str, nodes: list[Node]) -> Node:
    return nodes[0] if len(nodes) == 1 else Node(kind, nodes[0].start, children=tuple(nodes))
