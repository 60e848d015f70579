"""The numbers given to a `Hypothesis`, and the labels that they may carry."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from bwald_stream._draws.labels import axes_of, listing, spelled
from bwald_stream._draws.names import Namespace, Parameter
from bwald_stream._support.jit import Floats

# A position in a draw, or a name.
Entry = int | str


def finite_array(name: str, given: Any, *, most_axes: int) -> Floats:
    try:
        array = np.asarray(list(given.values()) if isinstance(given, dict) else given)
    except ValueError:
        raise ValueError(f"the rows of {name} differ in length") from None
    if array.dtype.kind not in "biuf" or np.ma.is_masked(given):
        raise TypeError(f"{name} must hold real numbers, none of them masked")
    if array.ndim > (1 if isinstance(given, dict) else most_axes) or not array.size:
        raise ValueError(f"{name} cannot have shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity")
    return array.astype(np.float64)


def labels_along(given: Any, axis: int) -> list[Entry] | None:
    """Return the labels of a dict, a Series or a table, unless they are 0, 1, 2 and so on."""
    axes = [given] if isinstance(given, dict) else axes_of(given)
    labels = [int(e) if _is_position(e) else spelled(e) for e in axes[axis]] if axes else []
    is_plain = labels == list(range(len(labels))) and not isinstance(given, dict)
    return None if is_plain else labels


def goes_by_order(labels: Sequence[Entry] | None, count: int, namespace: Namespace) -> bool:
    """Tell, with a warning, whether ``count`` labels have only unnamed draws to be matched to."""
    if labels is None or len(labels) != count or namespace.source != "positions":
        return False
    if not all(isinstance(label, str) and not namespace.has(label) for label in labels):
        return False
    warnings.warn(
        f"the draws have no names, so {listing(list(map(str, labels)))} are taken in this order; "
        "pass names=[...] to match them by label, or a plain array",
        stacklevel=2,
    )
    return True


def entries(index: Any) -> list[Entry]:
    if isinstance(index, set | frozenset):
        raise TypeError("index is a set, which has no order; give a list")
    listed = [index] if isinstance(index, str) or not np.iterable(index) else list(index)
    for entry in listed:
        if not (isinstance(entry, str) or _is_position(entry)):
            raise TypeError(f"index must hold whole-number positions or names, not {entry!r}")
    if not listed:
        raise ValueError("index is empty: it must select at least one parameter")
    return [str(entry) if isinstance(entry, str) else int(entry) for entry in listed]


def row_order(rows: Sequence[Entry], labels: Sequence[Entry], mismatch: str) -> list[int]:
    """Return the place of each of ``rows`` among ``labels``, which must be the same ones."""
    if rows == labels:
        return list(range(len(rows)))
    if Counter(rows) != Counter(set(labels)) or len(rows) != len(labels):
        ours, theirs = (listing(list(map(str, each))) for each in (rows, labels))
        raise ValueError(f"{mismatch}: {ours} against {theirs}")
    return list(map(labels.index, rows))


def places_among(
    labels: Sequence[Entry], parameters: Sequence[Parameter], namespace: Namespace
) -> list[int]:
    """Find each parameter's label: its name, its variable, or else its level or its position."""
    claims: dict[Parameter, set[int]] = {}
    by_text: dict[str, set[int]] = {}
    for place, label in enumerate(labels):
        by_text.setdefault(str(label), set()).add(place)
        if isinstance(label, str) and namespace.has(label):
            for parameter in namespace.elements(label):
                claims.setdefault(parameter, set()).add(place)
    levels = {
        p: next((text for text in namespace.levels_at(p) if text and text in by_text), "")
        for p in parameters
    }
    # A level may be spelled as some variable is, and on a labelled axis a number is a level.
    is_by_level = not namespace.is_legacy and by_text.keys() >= set(levels.values())
    is_by_level &= len(set(levels.values())) > 1
    if not is_by_level and all(parameter in claims for parameter in parameters):
        return _only(claims, parameters, namespace)
    positions = {p: str(namespace.position(p)) for p in parameters}
    if is_by_level and all(p.variable in namespace.levels for p in parameters):
        positions = levels
    readings = [
        _only({p: by_text[text] for p, text in texts.items()}, parameters, namespace)
        for texts in (levels, positions)
        if by_text.keys() >= set(texts.values())
    ]
    if not readings or readings[0] != readings[-1]:
        tested = listing([namespace.full_label(parameter) for parameter in parameters])
        fault = "can be read as levels or as positions of" if readings else "do not cover"
        raise ValueError(
            f"the labels of value, {listing(list(by_text))}, {fault} the tested parameters, "
            f"{tested}; label it with their names, or pass a plain array to go by order"
        )
    return readings[0]


def places_by_count(parameters: Sequence[Parameter], namespace: Namespace) -> list[int] | None:
    """Match the labels 0, 1, 2 and so on to levels that are those numbers, in any order."""
    levels = [namespace.levels_at(parameter)[-1] for parameter in parameters]
    return list(map(int, levels)) if set(levels) == set(map(str, range(len(levels)))) else None


def _only(
    claims: Mapping[Parameter, Collection[int]],
    parameters: Sequence[Parameter],
    namespace: Namespace,
) -> list[int]:
    for parameter in parameters:
        if len(claims[parameter]) > 1:
            raise ValueError(f"value has more than one entry for {namespace.label(parameter)!r}")
    return [min(claims[parameter]) for parameter in parameters]


def _is_position(entry: object) -> bool:
    return isinstance(entry, Integral) and not isinstance(entry, bool)
