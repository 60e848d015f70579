"""Where finished draws keep their weights: in a column, or in a library's own object.

A reader that is given a `Weighing` adds to each chunk's ``stats`` what `KEYS` lists. Whoever asked
takes them out again, so no stream ever sees them.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats, Integers

from .columns import Columns, Role, Weighing, role_of
from .floats import as_floats
from .rows import ArrayRows, Rows

# The weights or their logs, as given; the log of a further factor; and the log-likelihood, to
# within a factor of 2, which may show that the draws are a nested sampler's.
KEYS = WEIGHTS, LOG_FACTOR, LOG_LIKELIHOOD = "<weights>", "<log factor>", "<log-likelihood>"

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
    signs = dict.fromkeys(filter(_LIKELIHOOD.fullmatch, columns.names), 1) | {"chi2": -1}
    if columns.names[0] == weighing.name:  # as MultiNest and PolyChord write
        signs = signs | {name: -1 for name in columns.names[1:2] if name not in signs}
    for name in [n for n in signs if n in columns.names and not rows.shape_of(n)][:1]:
        found[LOG_LIKELIHOOD] = signs[name] * rows.numbers([name])[name]
    return found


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


def unpacked(draws: Any) -> tuple[Any, Weighing, dict[str, Any]] | None:
    """Return the draws, weights and ``stats`` in another library's object, if this is one."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(draws).__mro__}
    if "dynesty" in libraries:
        run = getattr(draws, "results", draws)
        weighing = Weighing("logwt", is_log=True, values=run["logwt"])
        return run["samples"], weighing, {LOG_LIKELIHOOD: run["logl"]}
    if isinstance(draws, dict) and {"weighted_samples", "paramnames"} <= draws.keys():  # UltraNest
        run = draws["weighted_samples"]
        table = dict(zip(draws["paramnames"], np.transpose(run["points"]), strict=False))
        return _with_weights(table, run["weights"], run["logl"])
    if "getdist" in libraries and hasattr(draws, "getParamNames"):
        table = dict(zip(draws.getParamNames().list(), draws.samples.T, strict=True))
        if draws.chain_offsets is not None:
            lengths = np.diff(draws.chain_offsets)
            table["chain"] = np.repeat(np.arange(len(lengths)), lengths)
        return _with_weights(table, draws.weights, draws.loglikes is not None and -draws.loglikes)
    if "anesthetic" in libraries and draws.ndim == 2 and draws.isweighted():
        frame = draws.drop_labels()
        table = {str(name): frame[name].to_numpy() for name in frame.columns}
        if "nlive" in table:
            table = {name: table[name] for name in table if name not in ("nlive", "logL_birth")}
        return _with_weights(table, draws.get_weights(), table.get("logL", False))
    return None


def _with_weights(
    table: Mapping[str, Any], weights: Any, log_likelihood: Any
) -> tuple[Rows, Weighing, dict[str, Any]]:
    """Make a table, so that whole numbers are repeats, as they are in these libraries' files."""
    name = "weights"
    while name in table:
        name += "_"
    stats = {} if log_likelihood is False else {LOG_LIKELIHOOD: log_likelihood}
    return ArrayRows.of({**table, name: as_floats(weights)}), Weighing(name), stats
