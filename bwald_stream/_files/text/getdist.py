"""The chains of Cobaya and GetDist, and the files beside them that say what they hold."""

from __future__ import annotations

import re
import shlex
from pathlib import Path

import numpy as np

from bwald_stream._draws.weights import tempered_complaint
from bwald_stream._files.request import Request
from bwald_stream._files.source import Source

from .decoding import uncompressed_name
from .lines import read_rows
from .schema import WHITESPACE, Schema

# Cobaya writes this file itself, in one style, so a pattern spares its users a YAML library.
_SAMPLER = re.compile(r"^sampler:\n(?:[ \t].*\n|\n)*", re.MULTILINE)
_TEMPERATURE = re.compile(r"^ +temperature: *([0-9]+\.?[0-9]*)", re.MULTILINE)


def refuse_tempered(source: Source) -> None:
    if path := _beside(source, ".updated.yaml") or _beside(source, ".input.yaml"):
        sampler = _SAMPLER.search(path.read_text("utf-8", "replace") + "\n")
        setting = sampler and _TEMPERATURE.search(sampler[0])
        if setting and float(setting[1]) != 1:
            raise source.error(tempered_complaint(path.name, setting[1]))


def getdist_names(source: Source, width: int, request: Request) -> list[str] | None:
    """Name the columns from the ``.paramnames`` file beside a GetDist chain, if there is one."""
    if (path := _beside(source, ".paramnames")) is None:
        return None
    rows = [row.text for row in read_rows(Source.finished(str(path)), request.encoding)]
    # A star marks a derived parameter, and a label in LaTeX follows.
    names = ["weight", "minuslogpost", *(row.split()[0].rstrip("*") for row in rows)]
    if len(names) != width:
        raise source.error(f"it has {width} columns, but {path} implies {len(names)}")
    return names


def question_first_column(source: Source, schema: Schema, name: str, request: Request) -> None:
    """Speak up where the first column of a file without a header could be GetDist's weights."""
    is_getdist_shape = schema.delimiter in (WHITESPACE, "\t") and schema.width >= 3
    if not is_getdist_shape or schema.has_row_names or request.directions.weights != "auto":
        return
    try:
        values = np.array([cells[0] for cells in schema.sample], dtype=np.float64)
    except ValueError:  # words or decimal commas, which GetDist does not write
        return
    if not np.isfinite(values).all() or (values < 0).any():
        return
    remedy = f"pass --weights {shlex.quote(name)} if it does, or --weights none if not"
    if not (values % 1).any():
        if (np.diff(values) <= 0).any():  # else it counts iterations
            raise source.error(
                f"the first column may hold weights, as in GetDist's files; {remedy}"
            )
    elif request.given_names is None:
        source.note(f"the first column was not read as weights, but may hold them; {remedy}")


def _beside(source: Source, ending: str) -> Path | None:
    """Find a file that belongs to ``run.txt``, ``run_1.txt`` or ``run.1.txt``."""
    if source.path is None:
        return None
    stem = uncompressed_name(source.path.name).rpartition(".")[0]
    paths = (source.path.with_name(r + ending) for r in (stem, re.sub(r"[_.][0-9]+$", "", stem)))
    return next(filter(Path.is_file, paths), None)
