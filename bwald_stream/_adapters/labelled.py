"""Variables whose axes carry labels, as in ``theta[Choate]``."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .common import offer_names


class Labels:
    """The name of every element of some variables.

    Parameters
    ----------
    axes : mapping
        For each variable, the labels along each of its own axes.
    """

    def __init__(self, axes: Mapping[str, Sequence[Sequence[Any]]]) -> None:
        self.axes = {name: [_distinct(axis) for axis in own] for name, own in axes.items()}
        self.places: dict[str, tuple[str, tuple[int, ...]]] = {}
        for name, own in self.axes.items():
            indices = itertools.product(*(range(len(axis)) for axis in own))
            for labels, index in zip(itertools.product(*own), indices, strict=True):
                self.places[_element(name, labels)] = (name, index)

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

    def offer(self, stream: object) -> None:
        """Name the parameters by label, or else by position where that is unambiguous."""
        numbered = {
            name
            for name, own in self.axes.items()
            for axis in own
            if any(text.isdigit() and text != str(place) for place, text in enumerate(axis))
        }
        by_position = [
            label if name in numbered else _element(name, index)
            for label, (name, index) in self.places.items()
        ]
        offer_names(stream, list(self.places), by_position)


class LabelledDraws(Mapping[str, Any]):
    """A mapping of variables that also answers to the names of their elements.

    A variable is converted, and so loaded, only when it is asked for.
    """

    def __init__(self, variables: Mapping[str, Any], labels: Labels) -> None:
        self._variables = variables
        self._places = labels.places
        self._loaded: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Any:
        name, index = (key, ()) if key in self._variables else self._places[key]
        if name not in self._loaded:
            self._loaded[name] = np.asarray(self._variables[name])
        return self._loaded[name][(..., *index)]

    def __contains__(self, key: object) -> bool:
        return key in self._variables or key in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)


def chain_of(dataset: Any, labels: Labels, chain: int, draws: slice) -> LabelledDraws:
    """Return some draws of one chain of an xarray Dataset."""
    part = dataset.isel(chain=chain, draw=draws)
    return LabelledDraws({name: part[name].transpose("draw", ...) for name in labels.axes}, labels)


def _element(name: str, index: Sequence[object]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def _distinct(labels: Sequence[Any]) -> list[str]:
    """Spell the labels, falling back on positions if elements would share a name."""
    texts = list(map(_text, labels))
    return texts if len(set(texts)) == len(texts) else list(map(str, range(len(texts))))


def _text(label: object) -> str:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return label.decode() if isinstance(label, bytes) else str(label)
