"""What a summary reports: a hypothesis in all but its null, so that draws reach it the same way."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bwald_stream._draws.batch import Batch, MappingBatch
from bwald_stream._draws.names import Elements, Namespace, spread_over
from bwald_stream._draws.picker import Picker
from bwald_stream._support.jit import Integers

from .algebra import Affine, Restriction, abridge, spell
from .contrasts import FormulaContrasts
from .expansion import expand
from .hypothesis import Hypothesis
from .parser import walk

MOST_SUMMARISED = 10_000  # unless more are asked for by name

_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")
_PARTS = re.compile(f"{_QUOTED.pattern}|.", re.DOTALL)


class SummaryContrasts(FormulaContrasts):
    """Quantities that are looked at one by one, and so may be many, constant or dependent.

    Attributes
    ----------
    chosen : list of int or None
        Their positions in a draw, if the user left the choice to us.
    unreadable : list of int
        The positions that were left out, since the first draw had no finite number there.
    """

    def __init__(
        self,
        namespace: Namespace,
        restrictions: list[Restriction],
        chosen: list[int] | None = None,
        unreadable: Sequence[int] = (),
    ) -> None:
        super().__init__(namespace, restrictions, "a summary")
        # A test would take the constant in ``1 - p`` for a null value.
        self.labels = tuple(
            spell(each.contrast, namespace.label) if null else label
            for each, label, null in zip(restrictions, self.labels, self.values, strict=True)
        )
        self.values = np.zeros(len(self.labels))
        self.description, self.denominators = abridge(list(self.labels), ", "), ()
        self.chosen, self.unreadable = chosen, list(unreadable)
        self.only = functools.cache(lambda row: SummaryContrasts(namespace, [restrictions[row]]))

    @classmethod
    def at(cls, namespace: Namespace, chosen: list[int], unreadable: list[int]) -> SummaryContrasts:
        return cls(namespace, _each(map(namespace.at, chosen)), chosen, unreadable)

    @staticmethod
    def _independent(restrictions: list[Restriction], namespace: Namespace) -> list[Restriction]:
        return restrictions


class Quantities(Hypothesis):
    """Some names, patterns or expressions, or for None every parameter."""

    def __init__(self, parameters: object, argument: str = "parameters") -> None:
        self._argument = argument
        self._entries: str | list[str] | None
        if parameters is None or isinstance(parameters, str):
            self._entries = parameters
            return
        is_listed = isinstance(parameters, Iterable) and not isinstance(parameters, set | frozenset)
        self._entries = list(parameters) if is_listed else []  # type: ignore[call-overload]
        if not self._entries or not all(isinstance(entry, str) for entry in self._entries):
            raise TypeError(
                f"{argument} must be names, such as 'mu, tau' or ['mu', 'tau'], "
                f"not {parameters!r:.60}"
            )

    def __str__(self) -> str:
        entries = self._entries or "every parameter"
        return entries if isinstance(entries, str) else abridge(entries, ", ")

    def _bind_early(self, namespace: Namespace | None) -> SummaryContrasts | None:
        if namespace is None or self._entries is None:
            return None
        return self._resolve(namespace, 0)

    def _bind(self, namespace: Namespace, batch: Batch) -> SummaryContrasts | None:
        if self._entries is not None:
            return self._resolve(namespace, 0)
        if isinstance(batch, MappingBatch):
            batch.count_draws()
        if not batch.steps:
            return None
        internal = internal_positions(namespace)
        if namespace.size - len(internal) > MOST_SUMMARISED:
            positions = spread_over(namespace, internal, MOST_SUMMARISED)
        else:
            positions = np.delete(np.arange(namespace.size), internal)
        first = np.empty((len(positions), 1, 1))
        Picker(namespace, Elements(namespace, positions)).pick(batch, range(1), first)
        is_read = np.isfinite(first.ravel())
        is_read |= not is_read.any()  # then the refusal of the first says what is wrong
        return SummaryContrasts.at(namespace, *(positions[m].tolist() for m in (is_read, ~is_read)))

    def _resolve(self, namespace: Namespace, df: int) -> SummaryContrasts:
        return SummaryContrasts(namespace, self.restrictions(namespace))

    def restrictions(self, namespace: Namespace) -> list[Restriction]:
        """Set each quantity, once, against zero."""
        found = (each for entry in self._listed(namespace) for each in self._of(entry, namespace))
        return list({each.contrast: each for each in found}.values())

    def _of(self, entry: str, namespace: Namespace) -> list[Restriction]:
        if namespace.has(entry):
            return _each(namespace.elements(entry))
        if re.search("[=<>]", _QUOTED.sub("", entry)):
            raise ValueError(f"{self._argument} lists quantities, and {entry!r} is a comparison")
        reading, text = self._reading(namespace), f"{entry} = 0"  # as the parser wants it
        try:
            try:
                equalities = reading.parse(text)
            except ValueError:
                if not {"*", "?"} & set(entry):
                    raise
                return _each(namespace.select(entry).parameters)
            found = expand(text, equalities, reading)
        except ValueError as error:
            complaint = re.sub(r" \(character \d+ of the hypothesis\)\n.*\n.*", "", str(error))
            raise ValueError(f"{self._argument} has {entry!r}: {complaint}") from None
        if not all(each.contrast.terms for each in found):
            raise ValueError(f"{self._argument} has {entry!r}, which depends on no parameter")
        return found

    def _listed(self, namespace: Namespace) -> list[str]:
        """Split a string at the commas that are in no name, brackets or quotes."""
        if not isinstance(text := self._entries, str):
            return text or []
        if namespace.has(text):
            return [text]
        entries, depth = [""], 0
        for part in _PARTS.findall(text):
            depth += (part in "([") - (part in ")]")
            if part == "," and not depth:
                entries.append("")
            else:
                entries[-1] += part
        if not all(entries := [entry.strip() for entry in entries]):
            raise ValueError(f"{self._argument} has an empty name in {text!r}")
        return entries

    def _named(self, namespace: Namespace) -> set[str]:
        reading, names = self._reading(namespace), []
        for entry in self._listed(namespace):
            try:
                nodes = walk(reading.parse(f"{entry} = 0")[0][0].tree)
                names += [node.text for node in nodes if node.kind in ("name", "quoted")]
            except ValueError:
                names.append(entry)
        return reading.variables(names)

    def _written(self) -> dict[str, Any]:
        return {"kind": "quantities", "parameters": self._entries}


def internal_positions(namespace: Namespace) -> Integers:
    """Find what a sampler keeps for itself, as nutpie does ``sigma_log__``, unless that is all."""
    own = (p for name in namespace.shapes if name.endswith("__") for p in namespace.elements(name))
    positions = np.array(list(map(namespace.position, own)), dtype=np.int64)
    return positions if len(positions) < namespace.size else positions[:0]


def _each(parameters: Iterable[Any]) -> list[Restriction]:
    return [Restriction(Affine.of(parameter)) for parameter in parameters]
