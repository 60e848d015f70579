"""Tell whether two Python functions are the same, even if one came from another process."""

import functools
from collections.abc import Callable
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

_DEEPEST = 6  # a recursive function holds itself in its closure


class SameFunction:
    """Equal for functions with the same code and the same captured numbers."""

    __hash__ = None  # type: ignore[assignment]

    def __init__(self, g: Callable[..., Any]) -> None:
        self._g = g

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SameFunction):
            return NotImplemented
        return self._g is other._g or _fingerprint(self._g, 0) == _fingerprint(other._g, 0)


def _fingerprint(value: Any, depth: int) -> object:
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.hasobject or value.tobytes()
    if isinstance(value, Number | str | bytes | slice | None):
        return repr(value)
    parts = _parts(value) if depth < _DEEPEST else None
    if parts is None:
        return getattr(value, "__name__", type(value).__name__)
    return [_fingerprint(part, depth + 1) for part in parts]


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, FunctionType):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        captured += [value.__globals__.get(name) for name in value.__code__.co_names]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, captured]
    if isinstance(value, MethodType):
        return [value.__func__, getattr(value.__self__, "__dict__", None)]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if callable(value) and not hasattr(value, "__name__"):
        return [type(value), getattr(value, "__dict__", None) or repr(value).partition(" at ")[0]]
    return None
