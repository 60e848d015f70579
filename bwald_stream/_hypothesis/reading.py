"""What the words of a hypothesis mean, given the names in a draw."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable

from bwald_stream._draws.names import Namespace, Parameter, Selection

from .algebra import CONSTANTS, is_function
from .grammar import Node, Side, parse, parse_operand, walk
from .tokens import Token, error_at, tokenise, unusual_in

# For the loosest operator in a name, those that bind tighter before the name, and after it.
_TIGHTER = {"+": ("-*/^", "*/^"), "-": ("-*/^", "*/^"), "*": ("/^", "^"), "/": ("/^", "^")}
_TIGHTER["^"] = ("", "^")


class Reading:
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


class NamedReading(Reading):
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


class SecondReading(NamedReading):
    """Reads a hypothesis for a format-2 checkpoint, whose namespace `is_legacy`."""

    number = 2


class FirstReading(NamedReading):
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
