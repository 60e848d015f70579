"""Cut a hypothesis string into tokens, and parse those into syntax trees. Nothing evaluates text.

The grammar is::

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
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

MAX_LENGTH = 20_000
MAX_NESTING = 50

_LETTER = r"[\w.\u0300-\u036f]"  # the range holds combining marks, as in a theta with a hat
_WORDS = rf"[^\W\d]{_LETTER}*(?: +{_LETTER}+)*"
_BRACKETS = r"\[[^\[\]]*\]"
_NESTED = rf"\[(?:[^\[\]]|{_BRACKETS})*\]"
_NUMERAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NEEDS_NO_LOOKUP = re.compile(rf"{_WORDS}(?:{_BRACKETS})*|[+-]?{_NUMERAL}|\W*")
_TOKEN = re.compile(
    rf"(?P<number>{_NUMERAL})|(?P<name>{_WORDS})|(?P<quoted>`[^`]+`)"
    rf"|(?P<index>(?:{_NESTED}(?:\.(?:[0-9]+|real|imag)\b)*)+)"
    r"|(?P<symbol>\*\*|==|[-+*/^(),;=\u2212])"
)
_SYNONYMS = {"**": "^", "==": "=", ";": ",", "\u2212": "-"}
_OPERAND_ENDS = ("number", "name", "quoted", "given", "index", ")")
_COMPARISON = re.compile(r"<>|!=?|=?[<>]=?|[\u2260\u2264\u2265]")
_PATTERN_AT_END = re.compile(r"([^\W\d]\w*\*)\s*$")


class MaybeNameError(ValueError):
    """The text is no hypothesis, unless a draw turns out to have some unusual name."""


class Token(NamedTuple):
    """``kind`` is number, name, quoted, given (an unusual name), index, end or an operator."""

    kind: str
    text: str
    start: int
    end: int


def error_at(
    text: str, position: int, message: str, kind: type[ValueError] = ValueError
) -> ValueError:
    """Build an error that quotes the hypothesis with a caret under ``position``."""
    first = max(0, position - 40)
    excerpt = re.sub(r"\s", " ", text[first : position + 35])
    return kind(
        f"{message} (character {position + 1} of the hypothesis)\n"
        f"    {excerpt}\n    {' ' * (position - first)}^"
    )


def unusual_in(text: str, names: Iterable[str]) -> list[str]:
    """Return the names in ``text`` that the grammar would take apart."""
    return [name for name in names if name in text and not _NEEDS_NO_LOOKUP.fullmatch(name)]


def tokenise(text: str, unusual: Iterable[str]) -> Iterator[Token]:
    """Yield the tokens. Each of the ``unusual`` names is one, wherever an operand can begin."""
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"the hypothesis has {len(text):,} characters and the limit is {MAX_LENGTH:,}; "
            "use Hypothesis.point or Hypothesis.linear for long lists"
        )
    longest_first = sorted(unusual, key=len, reverse=True)
    position, follows_operand = 0, False
    while position < len(text):
        if text[position].isspace():
            position += 1
            continue
        token = _token_at(text, position, [] if follows_operand else longest_first)
        yield token
        position, follows_operand = token.end, token.kind in _OPERAND_ENDS
    yield Token("end", "", len(text), len(text))


def _token_at(text: str, position: int, unusual: list[str]) -> Token:
    match = _TOKEN.match(text, position)
    for name in unusual:
        end = position + len(name)
        is_longest = match is None or match.lastgroup == "index" or end > match.end()
        cuts_a_word = re.fullmatch(rf"{_LETTER}{{2}}", text[end - 1 : end + 1])
        if text.startswith(name, position) and is_longest and not cuts_a_word:
            return Token("given", name, position, end)
    if match is None:
        raise _refusal(text, position)
    kind, found = str(match.lastgroup), match.group()
    if kind == "quoted":
        found = found[1:-1]
    elif kind == "symbol":
        kind = _SYNONYMS.get(found, found)
    return Token(kind, found, position, match.end())


def _refusal(text: str, position: int) -> ValueError:
    character = text[position]
    kind = MaybeNameError if character != "`" and has_equals(text) else ValueError
    if _COMPARISON.match(character):
        return error_at(text, position, f"only equalities can be tested; {_instead(text)}", kind)
    if character in "[`":
        return error_at(text, position, f"this {character!r} is never closed", kind)
    message = f"unexpected {character!r}; put unusual names in `backticks`"
    return error_at(text, position, message, kind)


def has_equals(text: str) -> bool:
    return "=" in _COMPARISON.sub("", text)


def _instead(text: str) -> str:
    """Say what to type for an inequality."""
    # One in brackets, as in I(x > 0), is part of a name.
    outer = re.sub(r"\([^()]*\)|\[[^\[\]]*\]|`[^`]*`", lambda found: "_" * len(found[0]), text)
    signs = list(_COMPARISON.finditer(outer))
    if len(signs) != 1 or has_equals(outer):
        return (
            'a one-sided test has one restriction, such as "a = 0" with alternative="greater" '
            'or alternative="less"'
        )
    left, sign, right = (
        " ".join(part.split())
        for part in (text[: signs[0].start()], signs[0][0], text[signs[0].end() :])
    )
    claim, equality = f"{left} {sign} {right}", f'"{left} = {right}"'
    if sign in ("<>", "!", "!=", "\u2260"):
        return f"to look for evidence that {claim}, write {equality}"
    side = "greater" if sign.strip("=") in ">\u2265" else "less"
    advice = f'to look for evidence that {claim}, write {equality} with alternative="{side}"'
    return advice if sign in "<>" else f"{advice}; if {claim} is the null, take the other side"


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
