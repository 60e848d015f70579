"""The labels along an axis, which are called its levels."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime
from typing import Any

import numpy as np

# None where the labels say no more than the positions do.
Levels = tuple[str, ...] | None


def axes_of(value: Any) -> list[Any]:
    """Return the labels along each axis of a pandas, xarray, polars or Arrow object, else []."""
    kind = type(value)  # an untested value may claim to have any attribute
    if hasattr(kind, "iloc"):
        return list(value.axes)
    if hasattr(kind, "dims") and hasattr(kind, "indexes"):
        return [value.indexes.get(dimension, ()) for dimension in value.dims]
    columns = next((getattr(value, a) for a in ("column_names", "columns") if hasattr(kind, a)), ())
    return [(), columns] if isinstance(columns, list) else []


def levels_of(labels: Iterable[object]) -> Levels:
    """Spell the labels, unless elements would then share a name."""
    numbers: Any = labels
    is_whole = getattr(getattr(labels, "dtype", None), "kind", "") in ("i", "u")
    if is_whole and np.array_equal(np.asarray(numbers), np.arange(len(numbers))):
        return None
    texts = tuple(map(spelled, labels))
    is_plain = all(text == str(place) for place, text in enumerate(texts))
    return None if is_plain or len(set(texts)) < len(texts) else texts


def is_numbered(levels: Levels) -> bool:
    """Tell whether some label could be mistaken for a position, as where they are 1, 2, 3."""
    return any(
        text != str(place) and text.removeprefix("-").replace(".", "", 1).isdigit()
        for place, text in enumerate(levels or ())
    )


def spelled(label: object) -> str:
    if isinstance(label, datetime) and label.tzinfo is None:
        label = np.datetime64(label)  # PyMC keeps a Timestamp where xarray would convert it
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)
