"""NumPy's ``.npy`` and ``.npz``, and named arrays in general. Nothing is ever unpickled."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwald_stream._draws.chunk import Chunk
from bwald_stream._draws.rows import ArrayRows

from .request import Request
from .source import Head, Source

# NumPy's ``.npy`` and ``.npz``. Nothing is ever unpickled.


def recognises(head: Head) -> bool:
    is_archive = bool(head.members) and all(name.endswith(".npy") for name in head.members)
    return is_archive or head.start.startswith(b"\x93NUMPY")


def read(source: Source, request: Request) -> Iterator[Chunk]:
    with source.reporting_damage("holds Python objects, or is damaged"):
        loaded = np.load(str(source.path), mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            variables = {"x": np.asarray(loaded)}
        else:
            with loaded:
                wanted = [name for name in loaded if name == request.group] or list(loaded)
                variables = {name: loaded[name] for name in wanted}
    return read_variables(source, variables, request)


# Files that hold some named arrays, as NumPy's and MATLAB's do.


def read_variables(
    source: Source, variables: Mapping[str, NDArray[Any]], request: Request
) -> Iterator[Chunk]:
    """Read a lone or chosen array by position, and several as a mapping of draws."""
    arrays = {name: array for name, array in variables.items() if array.size > 1}
    if not arrays:
        raise source.error("there are no draws: it holds no array of numbers")
    shapes = ", ".join(f"{name!r} {array.shape}" for name, array in list(arrays.items())[:10])
    if request.group is not None:
        if request.group not in arrays:
            raise source.error(f"it has no array {request.group!r}, only {shapes}")
        arrays = {request.group: arrays[request.group]}
    if len(arrays) == 1:
        ((name, array),) = arrays.items()
        is_named = array.ndim == 1 and not array.dtype.names and request.directions.named([name])
        if not is_named:
            return request.chunks_of(source, array, stem=name)
    if len({len(array) for array in arrays.values()}) > 1:
        raise source.error(f"its arrays differ in length; --group chooses among {shapes}")
    if request.directions.chain or request.directions.weight_column:
        return request.chunks_of(source, ArrayRows.of(arrays))
    return request.chunks_of(source, arrays)
