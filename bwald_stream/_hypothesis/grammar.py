"""Parse hypothesis strings into syntax trees. Nothing here evaluates text.

::

    hypothesis = equality {("," | ";") equality}
    equality   = sum "=" sum {"=" sum}
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = ("+" | "-") signed | atom [("^" | "**") signed]
    atom       = number | name ["[" index "]"] | function "(" sum ")" | "(" sum ")"
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

MAX_LENGTH = 20_000
MAX_NESTING = 50

_LETTER = r"[\w.\u0300-\u036f]"  # the range holds combining marks, as in a theta with a hat
_WORDS = rf"[^\W\d]{_LETTER}*(?: +{_LETTER}+)*"
_BRACKETS = r"(?:\[[^\[\]]*\])+"
_NUMERAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NEEDS_NO_LOOKUP = re.compile(rf"{_WORDS}(?:{_BRACKETS})?|[+-]?{_NUMERAL}|\W*")
_TOKEN = re.compile(
    rf"(?P<number>{_NUMERAL})|(?P<name>{_WORDS})|(?P<quoted>`[^`]+`)"
    rf"|(?P<index>{_BRACKETS})|(?P<symbol>\*\*|==|[-+*/^(),;=\u2212])"
)
_SYNONYMS = {"**": "^", "==": "=", ";": ",", "\u2212": "-"}


@dataclass(frozen=True)
class Node:
    """One node of a syntax tree, with the place in the text where it starts.

    ``kind`` is number, name, call, negative, reciprocal, sum, product or power.
    """

    kind: str
    start: int
    text: str = ""
    children: tuple[Node, ...] = ()


class Side(NamedTuple):
    """One side of an equality."""

    tree: Node
    text: str


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def error_at(text: str, position: int, message: str) -> ValueError:
    """Build an error that quotes the hypothesis with a caret under ``position``."""
    first = max(0, position - 40)
    excerpt = re.sub(r"\s", " ", text[first : position + 35])
    return ValueError(
        f"{message} (character {position + 1} of the hypothesis)\n"
        f"    {excerpt}\n    {' ' * (position - first)}^"
    )


def parse(text: str, names: Iterable[str] = ()) -> list[list[Side]]:
    """Return the sides of each chained equality in ``text``.

    Any of ``names`` is read as one name, even where it holds operators or brackets.
    """
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"the hypothesis has {len(text):,} characters and the limit is {MAX_LENGTH:,}; "
            "use Hypothesis.point or Hypothesis.linear for long lists"
        )
    if not text.strip():
        raise ValueError("the hypothesis is empty; write one such as 'beta = 0'")
    return _Parser(text, list(_tokenise(text, names))).hypothesis()


def _tokenise(text: str, names: Iterable[str]) -> Iterator[_Token]:
    unusual = [name for name in names if not _NEEDS_NO_LOOKUP.fullmatch(name) and name in text]
    unusual.sort(key=len, reverse=True)
    position = 0
    while position < len(text):
        if text[position].isspace():
            position += 1
            continue
        token = _token_at(text, position, unusual)
        yield token
        position = token.end
    yield _Token("end", "", len(text), len(text))


def _token_at(text: str, position: int, unusual_names: list[str]) -> _Token:
    match = _TOKEN.match(text, position)
    for name in unusual_names:
        end = position + len(name)
        is_longest = match is None or end > match.end()
        cuts_a_word = re.fullmatch(rf"{_LETTER}{{2}}", text[end - 1 : end + 1])
        if text.startswith(name, position) and is_longest and not cuts_a_word:
            return _Token("name", name, position, end)
    if match is None:
        character = text[position]
        if character in "<>!\u2260\u2264\u2265":
            raise error_at(text, position, "only equalities can be tested")
        if character in "[`":
            raise error_at(text, position, f"this {character!r} is never closed")
        raise error_at(
            text, position, f"unexpected {character!r}; put unusual names in `backticks`"
        )
    kind, found = str(match.lastgroup), match.group()
    if kind == "quoted":
        kind, found = "name", found[1:-1]
    elif kind == "symbol":
        kind = _SYNONYMS.get(found, found)
    return _Token(kind, found, position, match.end())


class _Parser:
    def __init__(self, text: str, tokens: list[_Token]) -> None:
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
        if name := self._accept("name"):
            if self._accept("("):
                return Node("call", name.start, name.text, (self._rest_of_parentheses(),))
            index = self._accept("index")
            return Node("name", name.start, name.text + (index.text if index else ""))
        self._expect("(", "a name, a number or '('")
        return self._rest_of_parentheses()

    def _rest_of_parentheses(self) -> Node:
        inner = self._sum()
        self._expect(")", "')'")
        return inner

    @property
    def _next(self) -> _Token:
        return self._tokens[self._position]

    def _accept(self, *kinds: str) -> _Token | None:
        token = self._next
        if token.kind not in kinds:
            return None
        self._position += 1
        return token

    def _expect(self, kind: str, wanted: str) -> None:
        token = self._next
        if not self._accept(kind):
            found = "the end" if token.kind == "end" else repr(token.text[:40])
            raise error_at(self._text, token.start, f"expected {wanted} but found {found}")


def _wrap(kind: str, node: Node, operator: _Token, *, when: str) -> Node:
    return Node(kind, operator.start, children=(node,)) if operator.kind == when else node


def _join(kind: str, nodes: list[Node]) -> Node:
    return nodes[0] if len(nodes) == 1 else Node(kind, nodes[0].start, children=tuple(nodes))
