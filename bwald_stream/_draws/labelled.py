"""Variables whose axes carry labels, as in ``theta[Choate]``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bwald_stream._support.jit import Integers

from .chunk import ChainName, Chunk, Layout, LazyDraws, Spelling
from .levels import Levels, levels_of
from .names import ElementNames, Namespace, Shape


class Labels:
    """The shapes of some variables, and the labels along their axes.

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
