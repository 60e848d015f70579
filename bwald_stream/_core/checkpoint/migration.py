"""Bring an older checkpoint to the present format."""

from __future__ import annotations

import numpy as np

from bwald_stream._core.accumulators.base import Arrays
from bwald_stream._core.accumulators.lags import LAG_ARRAYS
from bwald_stream._core.accumulators.thinned import control_capacity, sample_capacity, stride_after
from bwald_stream._support.arguments import whole_number

from .packing import FORMAT, Header

# An ensemble with no kept step has no numbers in the file to vouch for its stated size.
_MOST_CONTRASTS_IN_STEP = 1 << 22


def migrated(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    for step in _MIGRATIONS[header["format"] - 1 : FORMAT - 1]:
        header, arrays = step(header, arrays)
    return header, arrays


def _from_format_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Keep every sum. What format 1 did not sample or count begins with the next draw."""
    renamed = {"blocks": "blocks/cells", "walker_blocks": "walker_blocks/cells"}
    renamed |= {key: f"lags/{key}" for key in LAG_ARRAYS}
    moved = {}
    for key, array in arrays.items():
        chain, slash, own = key.rpartition("/")
        moved[chain + slash + renamed.get(own, own)] = array
    for number, saved in enumerate(header["chains"]):
        df, walkers = len(arrays[f"{number}/pending"]), 1
        if saved["walkers"] is not None:
            walkers = whole_number("walkers", saved["walkers"], minimum=1)
            table = arrays[f"{number}/walker_blocks"]
            vouched = max(table.size, arrays[f"{number}/pending"].size, _MOST_CONTRASTS_IN_STEP)
            if table.shape[1] != walkers or df * walkers > vouched:
                raise ValueError("its arrays do not have the stated number of walkers")
        moved[f"{number}/last"] = np.broadcast_to(np.nan, (df, walkers))
        moved[f"{number}/thinned/values"] = moved[f"{number}/divergences/counts"] = np.empty((0, 2))
        moved[f"{number}/divergences/is_known"] = np.array(0.0)
        if saved["framed_at"] is not None:
            moved[f"{number}/lags/framed_at"] = np.array(float(saved["framed_at"]))
    reading = {} if header["df"] is None else {"reading": 1}  # a resolved one keeps its meaning
    added = {
        "format": 2,
        "hypothesis": header["hypothesis"] | reading,
        "options": header["options"]
        | {"watch": None, "alternative": "two-sided", "robust": False, "control_variates": False},
        "watched": None,
        "log_likelihood": None,
        "observations": 0,
        "likelihood_stride": 1,
        "offsets": [],
        "reference": None,
    }
    return header | added, moved


def _from_format_2(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Part the samples into what depends on the hypothesis and what a group may share."""
    if header["chains"]:  # its sums keep their meaning
        header = header | {"hypothesis": {"reading": 2} | header["hypothesis"]}
    moved = dict(arrays)
    for number, saved in enumerate(header["chains"]):
        df, walkers = len(arrays[f"{number}/pending"]), saved["walkers"] or 1
        values = arrays[f"{number}/thinned/values"]
        lp = len(values) - 1 - (header["log_likelihood"] is not None)
        parameters = [*range(df, df + len(header["watched"] or ())), lp] * bool(values.size)
        samples = {
            "thinned": (np.delete(values, parameters, axis=0), sample_capacity(walkers)),
            "parameters": (values[parameters], sample_capacity(walkers)),
        }
        if (values := arrays.get(f"{number}/controls/values", values[:0])).shape[0]:
            samples["controls"] = values[df:], control_capacity(walkers, len(values))
            moved[f"{number}/controls/is_exact"] = np.array(0.0)  # nobody vouched for a gradient
        for name, (values, capacity) in samples.items():
            moved[f"{number}/{name}/values"] = values
            moved[f"{number}/{name}/stride"] = np.array(stride_after(saved["steps"], capacity))
    return header | {"format": 3, "column_roles": {}, "input_advice": []}, moved


_MIGRATIONS = (_from_format_1, _from_format_2)
