"""Cut a hypothesis string into tokens, and point at a place in it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

MAX_LENGTH = 20_000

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
