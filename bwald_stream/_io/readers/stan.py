"""Stan's CSV: settings in comments, and perhaps a saved warm-up before the draws."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from bwald_stream._draws.tables import Round, Table
from bwald_stream._io.cells import Cells
from bwald_stream._io.lines import NO_LINES, Blocks, Line, leave_out
from bwald_stream._io.request import Request
from bwald_stream._io.schema import Schema
from bwald_stream._io.source import Source

END_OF_WARM_UP = "Adaptation terminated"

_FOOTER = "Elapsed Time"
_SETTING = re.compile(r"(\w{1,80}+)\s*+=\s*+(\w{1,80})")
_HEADER = re.compile(r"""\s*["']?lp__["']? *([,;|\t]|(?<= ))""")
_OTHER_METHODS = {
    "optimize": "optimiser",
    "optim": "optimiser",
    "variational": "variational approximation",
    "pathfinder": "Pathfinder approximation",
    "laplace": "Laplace approximation",
}

Settings = dict[str, str]


def read_settings(source: Source, comments: Iterable[Line]) -> Settings | None:
    """Return the run's settings, or None if Stan did not write these comments."""
    settings: Settings = {}
    for _, text in comments:
        if match := _SETTING.match(text):
            settings.setdefault(match[1], match[2].lower())
    if "stan_version_major" not in settings and "save_warmup" not in settings:
        return None
    if (method := settings.get("method", "sample")) not in ("sample", "sampling"):
        raise _not_mcmc(source, method)
    return settings


def schema_of_header(rows: Iterable[Line]) -> Schema | None:
    """Recognise the header alone, so that a misspelt name is reported before any draw."""
    for row in rows:
        if match := _HEADER.match(row.text):
            return Schema.of_header(row, match[1] or " ")
    return None


def read_stan(
    source: Source, settings: Settings, schema: Schema, blocks: Blocks, request: Request
) -> Iterator[Round | None]:
    """Yield the draws after the warm-up."""
    names = schema.names
    if names is None:
        raise source.error("Stan's header line is missing")
    if "method" not in settings and "accept_stat__" not in names:  # RStan names no method
        raise _not_mcmc(source, "optimize")
    if _is_diagnostic_file(names):
        raise source.error("this is Stan's diagnostic file, whose values are unconstrained")
    request.refuse_columns(source, "a Stan CSV")
    if request.options.layout == "ensemble":
        raise source.error("a Stan CSV is one chain, whatever --layout says")
    cells = Cells(source, schema, names)
    table = Table(cells.of(NO_LINES), replace(request.options, is_stan=True))
    request.introduce(source, table.columns.parameters, spellings=table.spellings)
    warm_up, has_draws = _warm_up_rows(settings, names), False
    for block in blocks:
        if block is None:
            yield None
            continue
        if block.is_unterminated:  # Stan ends every line, unless it is killed
            leave_out(source, block)
            continue
        skipped = int(min(warm_up, len(block)))
        end = next((c.number for c in block.comments if c.text.startswith(END_OF_WARM_UP)), None)
        if end is not None:
            before = int(np.searchsorted(block.numbers, end))
            if has_draws or before > warm_up:
                for name in table.columns.named:  # a second header says it better
                    cells.of(block.part(skipped)).cells(name)
                raise source.error(
                    "the warm-up ends here, but the settings have it end earlier", end
                )
            warm_up = skipped = before
        warm_up -= skipped
        table.skip(skipped)
        if len(draws := block.part(skipped)):
            has_draws = True
            yield from table.rounds(cells.of(draws))
        if source.is_growing and any(c.text.startswith(_FOOTER) for c in block.comments):
            break
    if not has_draws:
        raise source.error("there are no draws after the warm-up")


def _warm_up_rows(settings: Settings, names: Sequence[str]) -> float:
    """Count the saved warm-up rows, since a run without adaptation may not mark their end."""
    # A model without parameters runs as fixed_param, with no warm-up, whatever was asked.
    takes_no_steps = "accept_stat__" in names and "stepsize__" not in names
    is_fixed = takes_no_steps or settings.get("algorithm") == "fixed_param"
    if is_fixed or settings.get("save_warmup") not in ("1", "true"):
        return 0
    iterations, thin = (
        settings.get("num_warmup", settings.get("warmup", "")),
        settings.get("thin", "1"),
    )
    if not (iterations.isdecimal() and thin.isdecimal()):
        return math.inf
    return math.ceil(int(iterations) / max(int(thin), 1))


def _is_diagnostic_file(names: Sequence[str]) -> bool:
    """Tell whether the columns are positions, then their momenta, then their gradients."""
    own = [name for name in names if not name.endswith("__")]
    positions = own[: len(own) // 3]
    return bool(own) and own == [prefix + p for prefix in ("", "p_", "g_") for p in positions]


def _not_mcmc(source: Source, method: str) -> ValueError:
    if method == "generate_quantities":
        return source.error(
            "Stan's generate_quantities output is not MCMC, and does not say where its draws came "
            "from; if they are a chain, strip the comments and test it as a plain CSV"
        )
    return source.error(
        f"this is the output of Stan's {_OTHER_METHODS.get(method, f'{method} method')}, "
        "not MCMC; run the model with method=sample"
    )
