"""The chunk: the one thing that crosses from a sampler or a file to a stream."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from bwald_stream._support.jit import Floats, Integers

from .floats import as_floats
from .labels import Levels, levels_of
from .names import ElementNames, Namespace, Shape

ChainName = int | str
# Names for a draw's parameters, in order. None stands for a mapping's own variables.
Spelling = Sequence[str] | None

PADDING = (
    "; every later value is missing too, as where a chain is padded to the length of another. "
    "Drop the padding: chains may differ in length"
)

_VARIABLES_JUDGED = 20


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

    def stretch(self, steps: slice) -> LazyDraws:
        """Return some consecutive steps, still unloaded."""
        return _Stretch(self, steps)

    def levels(self) -> Mapping[str, Sequence[Levels]]:
        """Return the labels along each of a variable's own axes, for those that have any."""
        return {}

    def namespace(self) -> Namespace:
        shapes, levels = self.shapes(), self.levels()
        return Namespace(shapes, "mapping", {n: levels[n] for n in levels if n in shapes})


class _Stretch(LazyDraws):
    def __init__(self, whole: LazyDraws, steps: slice | Integers) -> None:
        self._whole = whole
        self._steps = steps

    def __getitem__(self, name: str) -> Any:
        return self._whole[name][self._steps]

    def __contains__(self, name: object) -> bool:
        return name in self._whole

    def __iter__(self) -> Iterator[str]:
        return iter(self._whole)

    def __len__(self) -> int:
        return len(self._whole)

    @property
    def steps(self) -> int:
        own = self._steps
        return max(int(own.stop - own.start), 0) if isinstance(own, slice) else len(own)

    def shapes(self) -> Mapping[str, Shape]:
        return self._whole.shapes()

    def at(self, steps: Integers, variables: Sequence[str]) -> Mapping[str, Any]:
        own = self._steps
        return self._whole.at(
            steps + own.start if isinstance(own, slice) else own[steps], variables
        )

    def levels(self) -> Mapping[str, Sequence[Levels]]:
        return self._whole.levels()

    def namespace(self) -> Namespace:
        return self._whole.namespace()


class Labels:
    """The shapes of some variables, and the labels along their axes, as in ``theta[Choate]``.

    Parameters
    ----------
    axes : mapping
        For each variable, the labels along each of its own axes.
    """

    def __init__(self, axes: Mapping[str, Sequence[Sequence[Any]]]) -> None:
        self.axes = axes
        self.levels = {name: list(map(levels_of, own)) for name, own in axes.items()}
        self.shapes = {name: tuple(map(len, own)) for name, own in axes.items()}

    @classmethod
    def of_dataset(cls, dataset: Any) -> Labels:
        """Label the variables of an xarray Dataset with ``chain`` and ``draw`` dimensions."""
        return cls(
            {
                str(name): [variable[d].values for d in variable.dims if d not in ("chain", "draw")]
                for name, variable in dataset.data_vars.items()
                if {"chain", "draw"} <= set(variable.dims)
            }
        )

    @cached_property
    def places(self) -> ElementNames:
        """The name of every element."""
        return ElementNames(Namespace(self.shapes, "names", self.levels))

    @cached_property
    def namespace(self) -> Namespace:
        """The variables as those of a mapping, which take positions too."""
        return Namespace(self.shapes, "mapping", self.levels)

    @cached_property
    def spellings(self) -> list[Spelling]:
        """Names by label, or else by position where that is unambiguous."""
        if not any(map(any, self.levels.values())):
            return []
        return [self.places, None]

    def chunk(
        self,
        variables: Mapping[str, Any],
        layout: Layout = Layout.DRAWS,
        chain: ChainName = 0,
        stats: Mapping[str, Any] | None = None,
    ) -> Chunk:
        """Wrap arrays of these variables, with the layout's axes first."""
        return Chunk(LabelledDraws(variables, self), layout, chain, stats, self.spellings)


class LabelledDraws(LazyDraws):
    """A mapping of variables that knows their labels.

    A variable is converted, and so loaded, only when it is asked for.
    """

    def __init__(self, variables: Mapping[str, Any], labels: Labels) -> None:
        self._variables = variables
        self._labels = labels
        self._loaded: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Any:
        if key not in self._loaded:
            self._loaded[key] = np.asarray(self._variables[key])
        return self._loaded[key]

    def __contains__(self, key: object) -> bool:
        return key in self._variables

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)

    def shapes(self) -> dict[str, Shape]:
        return {name: self._labels.shapes[name] for name in self._variables}

    def levels(self) -> Mapping[str, Sequence[Levels]]:
        return self._labels.levels

    def namespace(self) -> Namespace:
        is_whole = self._variables.keys() == self._labels.shapes.keys()
        return self._labels.namespace if is_whole else super().namespace()

    def at(self, steps: Integers, variables: Sequence[str]) -> dict[str, Any]:
        # A file is quicker to read in one stretch than step by step.
        stretch = slice(int(steps[0]), int(steps[-1]) + 1)
        return {
            name: np.asarray(self._loaded.get(name, self._variables[name])[stretch])[
                steps - stretch.start
            ]
            for name in variables
        }


def chain_name(chain: object) -> ChainName:
    if type(chain) is int:
        return chain
    if isinstance(chain, str):
        return str(chain)
    if isinstance(chain, Integral) or (isinstance(chain, float) and chain.is_integer()):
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


def steps_in(chunk: Chunk) -> int:
    values = chunk.values
    if isinstance(values, LazyDraws):
        return values.steps
    return len(next(iter(values.values())) if isinstance(values, Mapping) else values)


def size_of(chunk: Chunk) -> tuple[int, int]:
    """Return the steps and the walkers."""
    values, steps = chunk.values, steps_in(chunk)
    if not chunk.layout.has_walkers:
        return steps, 1
    if isinstance(values, LazyDraws):
        values = values.at(np.arange(1), [next(iter(values.shapes()))])
    first = next(iter(values.values())) if isinstance(values, Mapping) else values
    return steps, np.shape(first)[1]


def without_first(chunk: Chunk, steps: int) -> Chunk:
    """Leave some steps out, and count them as skipped."""
    return replace(slice_steps(chunk, steps), skipped=chunk.skipped + steps)


def slice_steps(chunk: Chunk, start: int, stop: int | None = None) -> Chunk:
    """Return the steps from ``start`` to ``stop``. Lazy values stay lazy."""
    values, steps = chunk.values, slice(*slice(start, stop).indices(steps_in(chunk))[:2])
    if isinstance(values, LazyDraws):
        values = values.stretch(steps)
    elif isinstance(values, Mapping):
        values = {name: array[steps] for name, array in values.items()}
    else:
        values = values[steps]
    stats = chunk.stats and {n: v if callable(v) else v[steps] for n, v in chunk.stats.items()}
    skipped = 0 if start else chunk.skipped
    return replace(chunk, values=values, stats=stats, skipped=skipped)


def pick_steps(chunk: Chunk, steps: Integers) -> Chunk:
    """Return these steps, which must rise. Lazy values stay lazy."""
    values = chunk.values
    if isinstance(values, LazyDraws):
        values = _Stretch(values, steps)
    elif isinstance(values, Mapping):
        values = {name: np.asanyarray(array)[steps] for name, array in values.items()}
    else:
        values = (
            [values[step] for step in steps]
            if isinstance(values, list | tuple)
            else np.asanyarray(values)[steps]
        )
    stats = chunk.stats and {
        n: v if callable(v) else np.asarray(v)[steps] for n, v in chunk.stats.items()
    }
    return replace(chunk, values=values, stats=stats)


def padding_note(chunk: Chunk, complaint: str) -> str:
    """Add to a complaint of a missing value, if every parameter is missing in the last steps."""
    if not complaint.endswith(("NaN", "masked")) and " is None" not in complaint:
        return ""
    try:
        last = _some_variables(slice_steps(chunk, -2)) if chunk.layout.has_steps else []
    except (TypeError, ValueError, LookupError):  # whatever is wrong, it is not padding
        return ""
    is_padded = bool(last) and all(len(x) == 2 and np.isnan(x).all() for x in last)
    return PADDING if is_padded else ""


def _some_variables(chunk: Chunk) -> list[Floats]:
    values = chunk.values
    if isinstance(values, LazyDraws):
        names = list(itertools.islice(values.shapes(), _VARIABLES_JUDGED))
        values = values.at(np.arange(values.steps), names)
    elif isinstance(values, list | tuple) and values and isinstance(values[0], Mapping):
        values = {name: [draw[name] for draw in values] for name in values[0]}
    arrays = values.values() if isinstance(values, Mapping) else [values]
    return [as_floats(a, reads_text=True) for a in itertools.islice(arrays, _VARIABLES_JUDGED)]
