"""Tell whether two Python functions are the same, even if one came from another process."""

from __future__ import annotations

import contextlib
import dis
import inspect
from collections.abc import Callable, Iterator
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from bwald_stream._draws.labels import axes_of

_MOST_COMPARED = 2_000_000  # an object can make new parts without end
_PLAIN = (Number, str, bytes, bytearray, type(None))


class SameFunction:
    """Equal for functions with the same code, whose captured objects hold the same values."""

    __hash__ = None  # type: ignore[assignment]

    def __init__(self, g: Callable[..., Any]) -> None:
        self._g = g

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SameFunction):
            return NotImplemented
        return _are_alike(self._g, other._g)


def _are_alike(first: Any, second: Any) -> bool:
    """Compare two objects part by part. What cannot be taken apart must be the same object."""
    waiting = [(first, second)]
    seen: dict[tuple[int, int], object] = {}  # holds the pairs, so that no id is used twice
    while waiting:
        ours, theirs = pair = waiting.pop()
        if ours is theirs or (id(ours), id(theirs)) in seen:
            continue
        if isinstance(ours, _PLAIN) or isinstance(theirs, _PLAIN):
            is_equal = type(ours) is type(theirs) and ours == theirs
            if not (is_equal or (isinstance(ours, Number) and repr(ours) == repr(theirs))):
                return False
            continue
        seen[id(ours), id(theirs)] = pair
        if type(ours).__name__ != type(theirs).__name__ or len(seen) > _MOST_COMPARED:
            return False
        try:
            waiting += zip(_parts(ours), _parts(theirs), strict=True)
        except Exception:  # their parts differ in number, or one refuses to show them
            return False
    return True


def _parts(value: Any) -> list[Any]:
    if type(value) in (list, tuple):
        return list(value)
    if type(value) is dict:
        return [*value, *value.values()]
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        members = {k: v for k, v in vars(value).items() if _is_written(k, v)}
        return [value.__name__, value.__bases__, sorted(members.items())]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, FunctionType):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        captured += map(value.__globals__.get, _globals_read(value.__code__))
        return [value.__code__, value.__defaults__, value.__kwdefaults__, captured]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if hasattr(value, "__wrapped__"):  # compiled by numba or JAX, or cached
        return [value.__wrapped__]
    if isinstance(value, np.ma.MaskedArray):
        return [value.data, np.ma.getmaskarray(value)]
    if hasattr(value, "__array__"):
        with contextlib.suppress(TypeError, ValueError, RuntimeError):
            array = np.asarray(value)
            contents = array.tolist() if array.dtype.hasobject else array.tobytes()
            labels = [] if isinstance(value, np.ndarray) else list(map(list, axes_of(value)))
            return [array.shape, str(array.dtype), contents, labels]
    reduced = value.__reduce_ex__(4)  # what pickle would save
    if isinstance(reduced, str):
        return [reduced, getattr(value, "__module__", None)]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _globals_read(code: CodeType) -> Iterator[str]:
    """Yield the global names that the code reads, in its comprehensions and lambdas too."""
    yield from (i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_read(constant)


def _is_written(name: str, member: object) -> bool:
    """Tell a class's own member from those that Python adds."""
    if name.startswith(("__", "_abc_")):
        return isinstance(member, FunctionType)
    return not inspect.isdatadescriptor(member) or isinstance(member, property)
