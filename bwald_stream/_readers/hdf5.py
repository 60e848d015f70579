"""Tell emcee's HDF5 from netCDF, which is HDF5 too, and pick the group to read."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from .._extras import require
from .emcee import feed_emcee, is_run
from .netcdf import feed_netcdf
from .request import Request
from .source import Source


def feed_hdf5(source: Source, request: Request) -> None:
    h5py = require("h5py", "files")
    # A lock of ours would crash a sampler that is still writing.
    with _reporting_damage(source, OSError), h5py.File(source.path, "r", locking=False) as file:
        with _reporting_damage(source, KeyError, RuntimeError):
            names = ["/"]
            file.visit(names.append)
            groups = {name: file[name] for name in names if isinstance(file[name], h5py.Group)}
            name = _choose(source, groups, request.group)
        if is_run(groups[name]):
            feed_emcee(source, groups[name], request)
            return
    with _reporting_damage(source, OSError):
        feed_netcdf(source, request, "h5netcdf", name)


@contextlib.contextmanager
def _reporting_damage(source: Source, *kinds: type[Exception]) -> Iterator[None]:
    try:
        yield
    except kinds as error:
        raise source.error(f"the HDF5 data are damaged or still being written ({error})") from error


def _choose(source: Source, groups: dict[str, Any], wanted: str | None) -> str:
    usable = [n for n, group in groups.items() if is_run(group) or {"chain", "draw"} <= set(group)]
    listing = ", ".join(map(repr, usable))
    if wanted is not None and (name := wanted.strip("/") or "/") in usable:
        return name
    if not usable:
        raise source.error("this is not a chain file: it holds no emcee run and no ArviZ draws")
    if wanted is not None:
        raise source.error(f"it has no draws in a group {wanted!r}, only in {listing}")
    if "posterior" in usable:
        return "posterior"
    if usable == ["/"] or (len(usable) == 1 and is_run(groups[usable[0]])):
        return usable[0]
    lack = "several runs" if is_run(groups[usable[0]]) else "no posterior group"
    raise source.error(f"it has {lack}; --group chooses among {listing}")
