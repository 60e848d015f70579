"""What a reader is told about some draws, beyond the draws themselves."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

# Given a table's columns, returns those that a test calls by name.
Named = Callable[[Sequence[str]], Collection[str]]

LAYOUTS = ("draws", "chains", "ensemble")
DOUBTFUL, SIGNED = "may be weights", "has negative values"


@dataclass(slots=True)
class Findings:
    """What earlier draws have shown, so that later ones are read in the same way.

    Attributes
    ----------
    roles : dict
        For each column whose name suggests a role, whether it has that role.
    weights : dict
        For whatever is named like weights and counts no repeats: its value while it has had
        only one, and then `DOUBTFUL` or `SIGNED`.
    unknown_stats : dict
        Its keys are those of ``stats`` that have had their warning.
    """

    roles: dict[str, bool] = field(default_factory=dict)
    weights: dict[str, float | str] = field(default_factory=dict)
    unknown_stats: dict[str, None] = field(default_factory=dict)

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> Findings:
        return cls(*(dict(record.get(name, ())) for name in cls.__slots__))

    def record(self) -> dict[str, Any]:
        """Return a copy in JSON's types, which is empty if nothing was found."""
        return {name: dict(found) for name in self.__slots__ if (found := getattr(self, name))}


@dataclass(frozen=True)
class Directions:
    """The user's word, and where the draws come from.

    Attributes
    ----------
    named : callable
        Says which columns a test calls by name. Those are parameters.
    layout, names, chain, weights
        The user's word, as `feed_files` and `WaldStream` take it.
    wants_log_likelihood : bool
        Whether to read ArviZ's group of that name.
    is_file : bool
        Whether a remedy is an option, rather than a change to the frame.
    is_stan : bool
        Whether every name that does not end in two underscores is a parameter's.
    is_finished : bool
        Whether these are whole chains, rather than a stretch of one that was given to ``extend``.
    findings : Findings
        The reader adds to them.
    """

    named: Named
    layout: str | None = None
    names: Sequence[str] | None = None
    chain: str | None = None
    weights: str = "auto"
    wants_log_likelihood: bool = False
    is_file: bool = False
    is_stan: bool = False
    is_finished: bool = True
    findings: Findings = field(default_factory=Findings)

    def __post_init__(self) -> None:
        if self.layout not in (None, *LAYOUTS):
            raise ValueError(f"layout must be 'draws', 'chains' or 'ensemble', not {self.layout!r}")

    @property
    def weight_column(self) -> str | None:
        """The column of weights, if the user has named one."""
        return None if self.weights in ("auto", "none") else self.weights

    @property
    def if_not_weights(self) -> str:
        remedy = "pass --weights none" if self.is_file else "rename it or name it in watch="
        return f"if the column is a parameter, {remedy}"

    def choose_with(self, flag: str) -> str:
        return f"choose one with {flag}" if self.is_file else "drop or rename one"
