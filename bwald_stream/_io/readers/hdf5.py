"""HDF5 and netCDF: the files of emcee's backend and of ArviZ."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator
from typing import Any, BinaryIO

from bwald_stream._draws.chunk import Chunk, Labels, Layout
from bwald_stream._draws.datasets import dataset_chunks
from bwald_stream._io.lines import HDF5_SIGNATURE, NETCDF3_SIGNATURES
from bwald_stream._io.request import NUMBERS_IN_CHUNK, Request
from bwald_stream._io.source import Head, Source
from bwald_stream._support.arguments import require


def is_hdf5(head: Head) -> bool:
    """Recognise HDF5, which netCDF 4 is too, and netCDF 3."""
    return head.start.startswith((HDF5_SIGNATURE, *NETCDF3_SIGNATURES))


def read_hdf5(source: Source, request: Request) -> Iterator[Chunk]:
    # Given a path, HDF5 would take a lock, and that crashes a sampler that is still writing.
    with source.open() as file:
        if file.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
            yield from _read_netcdf(source, file, request, None, ())
            return
        h5py = require("h5py", "files")
        with source.reporting_damage():
            root = h5py.File(file, "r")
        with root:
            with source.reporting_damage():
                names = ["/"]
                root.visit(names.append)
                groups = {name: root[name] for name in names if isinstance(root[name], h5py.Group)}
            name = _choose(source, groups, request.group)
            if _is_emcee_run(groups[name]):
                yield from _read_emcee_run(source, groups[name], request)
                return
        yield from _read_netcdf(source, file, request, name, groups)


def _choose(source: Source, groups: dict[str, Any], wanted: str | None) -> str:
    usable = [
        n for n, group in groups.items() if _is_emcee_run(group) or {"chain", "draw"} <= set(group)
    ]
    listing = ", ".join(map(repr, usable))
    if wanted is not None and (name := wanted.strip("/") or "/") in usable:
        return name
    if not usable:
        raise source.error("this is not a chain file: it holds no emcee run and no ArviZ draws")
    if wanted is not None:
        raise source.error(f"it has no draws in a group {wanted!r}, only in {listing}")
    if "posterior" in usable:
        return "posterior"
    if usable == ["/"] or (len(usable) == 1 and _is_emcee_run(groups[usable[0]])):
        return usable[0]
    lack = "several runs" if _is_emcee_run(groups[usable[0]]) else "no posterior group"
    raise source.error(f"it has {lack}; --group chooses among {listing}")


def _is_emcee_run(group: Any) -> bool:
    return {"iteration", "nwalkers"} <= set(group.attrs) and "chain" in group


def _read_emcee_run(source: Source, run: Any, request: Request) -> Iterator[Chunk]:
    """Yield an h5py group as one ensemble."""
    request.refuse_columns(source, "an emcee file")
    if request.options.layout not in (None, "ensemble"):
        raise source.error("an emcee file is one ensemble, whatever --layout says")
    chain, steps = run["chain"], int(run.attrs["iteration"])  # rows past it are zeros
    if chain.ndim != 3 or steps > len(chain):
        raise source.error(f"it claims {steps:,} steps, but its chain has shape {chain.shape}")
    if not steps:
        raise source.error("there are no draws")
    _, walkers, parameters = chain.shape
    hint = "An emcee file holds no names; --names can give them."
    request.introduce(source, request.names_for(source, parameters), [hint])
    size = max(NUMBERS_IN_CHUNK // (walkers * parameters), chain.chunks[0] if chain.chunks else 1)
    for start in range(0, steps, size):
        own = slice(start, min(start + size, steps))
        stats = {"lp": run["log_prob"][own]} if "log_prob" in run else None
        yield Chunk(chain[own], Layout.STEPS_OF_WALKERS, "", stats)


def _read_netcdf(
    source: Source, file: BinaryIO, request: Request, group: str | None, groups: Collection[str]
) -> Iterator[Chunk]:
    """Yield each chain of ``group``, which is None in netCDF 3. Only what is needed is loaded."""
    request.refuse_columns(source, "a netCDF file", has_weights=True)
    xarray = require("xarray", "files")
    if group is not None:
        require("h5netcdf", "files")
    with contextlib.ExitStack() as opened:

        def open_group(name: str | None) -> Any:
            options = {"engine": "scipy"} if name is None else {"engine": "h5netcdf", "group": name}
            file.seek(0)
            with source.reporting_damage():
                found = opened.enter_context(xarray.open_dataset(file, cache=False, **options))
                is_read = name == group or request.options.named(list(map(str, found.data_vars)))
                return found.load() if is_read and request.keeps_chunks else found

        def beside(name: str) -> Any:
            return open_group(name) if group == "posterior" and name in groups else None

        dataset = open_group(group)
        labels = Labels.of_dataset(dataset)
        if not labels.places:
            raise source.error(
                "this is not a chain file: no variable has chain and draw dimensions"
            )
        if not dataset.sizes["chain"] or not dataset.sizes["draw"]:
            raise source.error("there are no draws")
        for number, chunk in enumerate(dataset_chunks(dataset, beside, request.options)):
            if not number:
                request.introduce(source, list(labels.places), spellings=chunk.names)
            yield chunk
