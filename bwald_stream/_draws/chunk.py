"""The chunk: the one thing that crosses from a sampler or a file to a stream."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from numbers import Integral
from typing import Any

from bwald_stream._support.jit import Floats, Integers

from .levels import Levels
from .names import Namespace, Shape

ChainName = int | str
# Names for a draw's parameters, in order. None stands for a mapping's own variables.
Spelling = Sequence[str] | None


class Layout(Enum):
    """The axes that come before a draw's own: (has steps, has walkers)."""

    DRAW = (False, False)
    DRAWS = (True, False)
    WALKERS = (False, True)
    STEPS_OF_WALKERS = (True, True)

    def __init__(self, has_steps: bool, has_walkers: bool) -> None:
        self.has_steps = has_steps
        self.has_walkers = has_walkers

    @cached_property
    def axes(self) -> int:
        return self.has_steps + self.has_walkers

    def describe(self, parameters: object = "parameters") -> str:
        steps = ["steps" if self.has_walkers else "draws"] * self.has_steps
        axes = [*steps, *["walkers"] * self.has_walkers, str(parameters)]
        return f"({', '.join(axes)}{'' if self.axes else ','})"

    def steps_and_walkers(self, leading: Shape) -> tuple[int, int]:
        return leading[0] if self.has_steps else 1, leading[-1] if self.has_walkers else 1


@dataclass(slots=True)
class Chunk:
    """Consecutive steps of one chain or one ensemble.

    Attributes
    ----------
    values : array_like or mapping
        The parameters along a last axis, or a mapping from variables to arrays.
    layout : Layout
        The leading axes of ``values``, and of ``stats``.
    chain : int or str
    stats : mapping or None
        What the sampler knows about each draw, under ArviZ's names.
    names : sequence of Spelling
        A new stream without names takes the first of these that suits its hypothesis.
    skipped : int
        How many stored steps just before these a reader left out, as warm-up.
    has_exact_gradient : bool
        Whether an adapter knows that ``stats["gradient"]`` is the log posterior's.
    """

    values: Any
    layout: Layout = Layout.DRAWS
    chain: ChainName = 0
    stats: Mapping[str, Any] | None = None
    names: Sequence[Spelling] = ()
    skipped: int = 0
    has_exact_gradient: bool = False


class LazyDraws(Mapping[str, Any]):
    """A chunk's values that are costly to load, so that only what is asked for is.

    The tested variables are looked up by key, whole. The rest are read through `at`, and
    only for the few steps that a stream samples.
    """

    @abstractmethod
    def shapes(self) -> Mapping[str, Shape]:
        """Return each variable's own shape, without the layout's axes."""

    @abstractmethod
    def at(self, steps: Integers, variables: Sequence[str]) -> Mapping[str, Any]:
        """Return some steps of some variables. What is no number may be anything, or NaN."""

    def scalars_at(self, steps: Integers, variables: Sequence[str]) -> Floats | None:
        """Return as `at` does, but in one array with the variables first, if that is quicker."""
        return None

    @property
    def steps(self) -> int:
        return len(self[next(iter(self))])

    def levels(self) -> Mapping[str, Sequence[Levels]]:
        """Return the labels along each of a variable's own axes, for those that have any."""
        return {}

    def namespace(self) -> Namespace:
        shapes, levels = self.shapes(), self.levels()
        return Namespace(shapes, "mapping", {n: levels[n] for n in levels if n in shapes})


def chain_name(chain: object) -> ChainName:
    if isinstance(chain, str):
        return str(chain)
    if isinstance(chain, int | Integral) or (isinstance(chain, float) and chain.is_integer()):
        return int(chain)
    raise TypeError(f"chain must be a whole number or a string, not {chain!r}")


def labelled_chain(label: object) -> ChainName | None:
    """Return the chain that a table's cell names. A gap or a fraction names none."""
    if label is None or (isinstance(label, float) and not label.is_integer()):
        return None
    return chain_name(label if isinstance(label, Integral | float) else str(label))


def chain_names(labels: Iterable[object]) -> list[ChainName]:
    """Name chains by their labels, or by their places if the labels cannot tell them apart."""
    listed = list(labels)
    try:
        names = list(map(chain_name, listed))
    except TypeError:
        names = []
    return names if len(set(names)) == len(listed) else list(range(len(listed)))
