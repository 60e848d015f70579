"""Tell emcee's HDF5 from netCDF, which is HDF5 too, and pick the group to read."""

from __future__ import annotations

from typing import Any

from .._extras import require
from .emcee import feed_emcee, is_run
from .netcdf import feed_netcdf
from .request import Request
from .source import Source


def feed_hdf5(source: Source, request: Request) -> None:
    h5py = require("h5py", "files")
    try:
        # A lock of ours would crash a sampler that is still writing.
        with h5py.File(source.path, "r", locking=False) as file:
            groups: dict[str, Any] = {"/": file}
            file.visititems(
                lambda name, item: groups.update(
                    {name: item} if isinstance(item, h5py.Group) else {}
                )
            )
            name = _choose(source, groups, request.group)
            if is_run(groups[name]):
                feed_emcee(source, groups[name], request)
                return
        feed_netcdf(source, request, "h5netcdf", name)
    except (OSError, RuntimeError, KeyError) as error:  # h5py raises each of these for damage
        raise source.error(
            f"the HDF5 data are damaged, or still being written ({error})"
        ) from error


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
