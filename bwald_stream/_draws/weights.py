"""Where finished draws keep their weights: in a column, or in a library's own object.

A reader that is given a `Weighing` adds to each chunk's ``stats`` what `KEYS` lists. Whoever asked
takes them out again, so no stream ever sees them.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from .columns import Columns, Role, Weighing, role_of
from .floats import as_floats
from .rows import ArrayRows, Rows

# The weights or their logs, as given; the log of a further factor; and the log-likelihood,
# which may show that the draws are a nested sampler's.
KEYS = WEIGHTS, LOG_FACTOR, LOG_LIKELIHOOD = "<weights>", "<log factor>", "<log-likelihood>"

Unpacked = tuple[Any, Weighing, dict[str, Any]]

_STEPS_APART = 8
_COBAYA_TERMS = ("minuslogpost", "minuslogprior", "chi2")
_OLD_WEIGHT = re.compile(r"old[-_. ]?(?:log[-_. ]?)?weight", re.IGNORECASE)
_LIKELIHOOD = re.compile(r"_?(?:log|ln)[-_. ]?(?:l|lik|like|likelihood)_*|like", re.IGNORECASE)


def stat_name(key: str) -> str:
    return "the weights" if key == WEIGHTS else f"stats[{key!r}]"


def first_bad(values: Floats, *, is_log: bool) -> tuple[int, str] | None:
    """Return the place of the first value that can be no weight, and what is wrong with it."""
    lowest = -np.inf if is_log else 0
    if not values.size or (values.min() >= lowest and values.max() < np.inf):
        return None
    place = int(np.argmin((values >= lowest) & (values < np.inf)))
    value = float(values.flat[place])
    fault = "NaN, or no number" if np.isnan(value) else "infinite" if value > 0 else "negative"
    return place, f"the {'log ' * is_log}weight is {fault}" + f" ({value:.12g})" * (value < 0)


def are_in_use(values: Floats, used: Any, weighing: Weighing | None, *, is_log: bool) -> bool:
    """Tell whether these are the weights that are ``used``, on any scale and to a file's digits."""
    if weighing is None or not values.size or np.shape(used) != values.shape:
        return False
    with np.errstate(all="ignore"):
        ours, theirs = (
            np.exp(own - own.max()) if are_logs else own / own.max()
            for own, are_logs in [(values, is_log), (as_floats(used), weighing.is_log)]
        )
    return bool(np.allclose(ours, theirs, rtol=0, atol=thresholds.SHARES_TOLERANCE))


def table_weights(
    rows: Rows, columns: Columns, weighing: Weighing, kept: Integers
) -> dict[str, Floats]:
    """Return the `KEYS` for all of a table's rows. Those that are ``kept`` are checked."""

    def column(name: str, *, is_log: bool) -> Floats:
        values = rows.numbers([name])[name]
        if values.ndim > 1:
            raise rows.error(f"{name!r} has several values in each row, so it holds no weights")
        if bad := first_bad(values[kept], is_log=is_log):
            raise rows.error(f"in {name!r}, {bad[1]}", int(kept[bad[0]]), name)
        return values

    found = {}
    if weighing.values is None:
        found[WEIGHTS] = column(weighing.name, is_log=weighing.is_log)
    if columns.weight and not np.array_equal(column(columns.weight, is_log=False), weighing.values):
        raise rows.error(
            f"the draws have weights of their own, in {columns.weight!r}, besides "
            f"{weighing.label}; keep only the one that is meant, or their product"
        )
    # CosmoSIS's importance sampler leaves it to the reader to multiply by the earlier weights.
    for name in filter(_OLD_WEIGHT.fullmatch, columns.names):
        if role_of(weighing.name) is Role.LOG_WEIGHT and name not in columns.named:
            old = column(name, is_log=(is_log := "log" in name.lower()))
            with np.errstate(divide="ignore"):
                found[LOG_FACTOR] = found.get(LOG_FACTOR, 0) + (old if is_log else np.log(old))
    if weighing.name == "weight" and (heat := temperature(rows)) != 1:
        found[LOG_FACTOR] = (1 - heat) * rows.numbers(["minuslogpost"])["minuslogpost"]
    factors = dict.fromkeys(filter(_LIKELIHOOD.fullmatch, columns.names), 1.0) | {"chi2": -0.5}
    scalars = [name for name in columns.names if not rows.shape_of(name)]
    if name := next((name for name in factors if name in scalars), ""):
        found[LOG_LIKELIHOOD] = factors[name] * rows.numbers([name])[name]
    elif len(scalars) > 1 and scalars[0] == weighing.name and not weighing.is_log:
        second = rows.numbers(scalars[1:2])[scalars[1]]
        found[LOG_LIKELIHOOD] = _from_second_column(second, column(weighing.name, is_log=False))
    return found


def _from_second_column(second: Floats, weights: Floats) -> Floats:
    """Return log L. GetDist keeps -log L there, but MultiNest and PolyChord twice that.

    The right one leaves a nested sampler's volumes, w/L, shrinking evenly. Those are taken some
    steps apart, since the trapezoid rule makes each weight depend on its neighbour's likelihood.
    """
    choices, some = np.array([-1, -0.5]), np.flatnonzero(weights)[::_STEPS_APART]
    with np.errstate(all="ignore"):
        bends = np.abs(np.diff(np.log(weights[some]) - np.outer(choices, second[some]), 2))
    return float(choices[np.median(bends, axis=1).argmin() if bends.size else 0]) * second


def temperature(rows: Rows) -> float:
    """Return a Cobaya chain's. It divides the log posterior by that, but not its two terms."""
    if not (len(rows) and set(_COBAYA_TERMS) <= set(rows.names)):
        return 1.0
    posterior, prior, chi2 = rows.matrix(_COBAYA_TERMS)
    with np.errstate(all="ignore"):
        ratios = (prior + chi2 / 2) / posterior
    if not len(ratios := ratios[np.isfinite(ratios)]):
        warnings.warn(
            "minuslogpost, minuslogprior and chi2 are not all numbers, so the chain's temperature "
            "could not be checked, and was taken to be 1",
            stacklevel=2,
        )
        return 1.0
    low, middle, high = np.percentile(ratios, [25, 50, 75])
    spread = thresholds.TEMPERATURE_SPREAD
    return float(middle) if high - low < spread * low and abs(middle - 1) > spread else 1.0


def unpacked(draws: Any) -> Unpacked | None:
    """Return the draws, weights and ``stats`` in another library's object, or in a list of them."""
    if isinstance(draws, list | tuple):
        return _of_runs(draws) if draws and unpacked(draws[0]) else None
    if _is_from("dynesty", draws):
        run = getattr(draws, "results", draws)
        weighing = Weighing("logwt", is_log=True, values=run["logwt"])
        return run["samples"], weighing, {LOG_LIKELIHOOD: run["logl"]}
    if isinstance(draws, dict) and {"weighted_samples", "paramnames"} <= draws.keys():  # UltraNest
        run = draws["weighted_samples"]
        table = dict(zip(draws["paramnames"], np.transpose(run["points"]), strict=False))
        return _with_weights(table, run["weights"], run["logl"])
    if _is_from("getdist", draws) and hasattr(draws, "getParamNames"):
        table = dict(zip(draws.getParamNames().list(), draws.samples.T, strict=True))
        if draws.chain_offsets is not None:
            lengths = np.diff(draws.chain_offsets)
            table["chain"] = np.repeat(np.arange(len(lengths)), lengths)
        if draws.loglikes is None:
            return _with_weights(table, draws.weights)
        heights = _from_second_column(draws.loglikes, draws.weights)
        return _with_weights(table, draws.weights, heights)
    return _of_anesthetic(draws)


def _is_from(library: str, draws: object) -> bool:
    return any(kind.__module__.partition(".")[0] == library for kind in type(draws).__mro__)


def _of_runs(runs: Sequence[Any]) -> Unpacked | None:
    each = list(filter(None, map(unpacked, runs)))
    if len(each) < len(runs):
        return None
    draws, weighings, stats = zip(*each, strict=True)
    weighing = weighings[0]
    if weighing.values is not None:
        weighing = replace(weighing, values=[own.values for own in weighings])
    shared = {key: [own[key] for own in stats] for key in stats[0] if all(stats)}
    return list(draws), weighing, shared


def _of_anesthetic(draws: Any) -> Unpacked | None:
    """Take a frame, a series, or a dict that has some series. Each has weights in its index."""
    given = draws.values() if isinstance(draws, dict) else [draws]
    if not (own := [part for part in given if _is_from("anesthetic", part)]):
        return None
    weights = own[0].get_weights()
    if not all(np.array_equal(part.get_weights(), weights) for part in own):
        raise ValueError("these series differ in their weights, so they are not of one sample")
    if not isinstance(draws, dict):
        draws = draws.drop_labels() if draws.ndim == 2 else {draws.name or "x": draws}
    # What `posterior_points` gives has equal weights, and is still in the order of its run.
    is_thinned = type(own[0]).__name__ == "Samples" and "nlive" in draws and draws.index.is_unique
    if not (is_thinned or (weights != weights[:1]).any()):
        return None
    table = {str(name): np.asarray(draws[name]) for name in draws}
    if "nlive" in table:
        table = {name: table[name] for name in table if name not in ("nlive", "logL_birth")}
    return _with_weights(table, weights, table.get("logL"))


def _with_weights(table: Mapping[str, Any], weights: Any, log_likelihood: Any = None) -> Unpacked:
    """Make a table, so that whole numbers are repeats, as they are in these libraries' files."""
    name = "weights"
    while name in table:
        name += "_"
    stats = {} if log_likelihood is None else {LOG_LIKELIHOOD: log_likelihood}
    return ArrayRows.of({**table, name: as_floats(weights)}), Weighing(name), stats
