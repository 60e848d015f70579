"""Named arrays: NumPy's ``.npy`` and ``.npz``, and MATLAB's ``.mat``, Dynare's among them.

Nothing is ever unpickled. Dynare saves part k of chain b as ``<model>_mh<k>_blck<b>.mat``. ``x2``
has a row for each draw and ``logpo2`` its log posterior (see its ``posterior_sampler_core.m``).
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwald_stream._draws.chunk import Chunk
from bwald_stream._draws.rows import ArrayRows
from bwald_stream._io.request import Request
from bwald_stream._io.source import Head, Source
from bwald_stream._support.arguments import require

_MATLAB_SIGNATURE = re.compile(rb"MATLAB (5\.0|7\.3) MAT-file")
_DYNARE_PART = re.compile(r"(.*)_mh([0-9]+)(_blck[0-9]+\.mat)", re.DOTALL)


def is_numpy(head: Head) -> bool:
    is_archive = bool(head.members) and all(name.endswith(".npy") for name in head.members)
    return is_archive or head.start.startswith(b"\x93NUMPY")


def read_numpy(source: Source, request: Request) -> Iterator[Chunk]:
    with source.reporting_damage("holds Python objects, or is damaged"):
        loaded = np.load(str(source.path), mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            variables = {"x": np.asarray(loaded)}
        else:
            with loaded:
                wanted = [name for name in loaded if name == request.group] or list(loaded)
                variables = {name: loaded[name] for name in wanted}
    return _read_variables(source, variables, request)


def is_matlab(head: Head) -> bool:
    return bool(_MATLAB_SIGNATURE.match(head.start))


def read_matlab(source: Source, request: Request) -> Iterator[Chunk]:
    variables = {
        name: array.ravel() if array.ndim == 2 and 1 in array.shape else array
        for name, array in _load_matlab(source).items()
        if isinstance(array, np.ndarray) and array.dtype.kind in "biufc" and array.size
    }
    if request.group is not None or not {"x2", "logpo2"} <= set(variables):
        return _read_variables(source, variables, request)
    density = variables["logpo2"]
    draws = variables["x2"].reshape(len(density), -1)
    # Dynare fills rows of zeros, and a run that is cut short leaves some.
    filled = len(np.trim_zeros(draws.any(axis=1) | (density != 0), "b"))
    if filled < len(draws):
        source.note(f"its last {len(draws) - filled:,} rows were never filled, and were left out")
    return request.chunks_of(source, draws[:filled], {"lp": density[:filled]}, "x2")


def join_dynare_parts(sources: list[Source]) -> list[Source]:
    """Make the parts of each of Dynare's chains one chain, in the order of their numbers."""
    others, parts = [], []
    for source in sources:
        if match := _DYNARE_PART.fullmatch(source.name):
            parts.append((f"{match[1]}_mh*{match[3]}", int(match[2]), source))
        else:
            others.append(source)
    parts.sort(key=lambda part: part[:2])
    for (chain, number, _), (same, later, source) in itertools.pairwise(parts):
        if chain == same and later != number + 1:
            raise source.error(f"the part before it, number {later - 1}, is not among the files")
    return others + [replace(source, chain=chain) for chain, _, source in parts]


def _read_variables(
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
        is_named = array.ndim == 1 and not array.dtype.names and request.options.named([name])
        if not is_named:
            return request.chunks_of(source, array, stem=name)
    if len({len(array) for array in arrays.values()}) > 1:
        raise source.error(f"its arrays differ in length; --group chooses among {shapes}")
    if request.options.chain or request.options.weight_column or request.options.weighing:
        return request.chunks_of(source, ArrayRows.of(arrays))
    return request.chunks_of(source, arrays)


def _load_matlab(source: Source) -> dict[str, NDArray[Any]]:
    from scipy import io

    with source.open() as file:
        if file.read(10) != b"MATLAB 7.3":
            with source.reporting_damage():
                # SciPy hands over the bytes of strings and other objects as __function_workspace__.
                return {k: v for k, v in io.loadmat(file).items() if not k.startswith("__")}
        h5py = require("h5py", "files")
        with source.reporting_damage(), h5py.File(file, "r") as root:  # which reverses the axes
            return {
                name: item[()].T
                for name, item in root.items()
                if isinstance(item, h5py.Dataset) and _holds_numbers(item.attrs)
            }


def _holds_numbers(attributes: Mapping[str, Any]) -> bool:
    """Format 7.3 stores integers for text, for an object's address and for an empty shape."""
    is_stand_in = attributes.get("MATLAB_empty") or attributes.get("MATLAB_object_decode")
    return not is_stand_in and attributes.get("MATLAB_class") not in (b"char", "char")
