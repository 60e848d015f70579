"""What a group's tests have found in the sample of parameters that they share."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from bwald_stream._support.jit import Floats

Finding = TypeVar("Finding")
_MOST_FINDINGS = 256


class SharedFindings:
    """A cache, which knows a sample by its arrays and keeps none of them alive."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[list[weakref.ref[Floats]], Any]] = {}

    def get(self, arrays: Sequence[Floats], key: Hashable, find: Callable[[], Finding]) -> Finding:
        key = key, *map(id, arrays)
        entry = self._entries.get(key)
        if entry is None or any(reference() is None for reference in entry[0]):  # an id used again
            if len(self._entries) >= _MOST_FINDINGS:
                self._entries.clear()
            entry = self._entries[key] = list(map(weakref.ref, arrays)), find()
        finding: Finding = entry[1]
        return finding
