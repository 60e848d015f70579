"""Tables that a library loads whole: Parquet, Stata's files and posteriordb's JSON."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwald_stream._draws.chunk import Chunk
from bwald_stream._draws.rows import ArrayRows
from bwald_stream._io.lines import utf8_chunks
from bwald_stream._io.request import Request
from bwald_stream._io.source import Head, Source
from bwald_stream._support.arguments import require

# Before Stata 13 a file began with its version, its byte order and a 1.
_STATA_SIGNATURE = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")

_JSON_START = re.compile(rb"(?:\xef\xbb\xbf)?\s*+\[\s*+\{")
_MOST_JSON_BYTES = 1 << 28


def is_parquet(head: Head) -> bool:
    return head.start.startswith(b"PAR1\x15")  # a table's first name could be PAR1 too


def read_parquet(source: Source, request: Request) -> Iterator[Chunk]:
    parquet = require("pyarrow.parquet", "files")
    with source.open() as file, source.reporting_damage():
        table = parquet.ParquetFile(file).read()
    return request.chunks_of(source, table)


def is_stata(head: Head) -> bool:
    return bool(_STATA_SIGNATURE.match(head.start))


def read_stata(source: Source, request: Request) -> Iterator[Chunk]:
    """Read a ``.dta`` file, as ``bayesmh, saving()`` writes it."""
    pandas = require("pandas", "files")
    with source.open() as file, source.reporting_damage():
        frame = pandas.read_stata(file, convert_dates=False, convert_categoricals=False)
    return request.chunks_of(source, frame)


def is_posteriordb(head: Head) -> bool:
    if len(head.members) == 1 and head.members[0].lower().endswith(".json"):
        return True
    try:
        return bool(
            _JSON_START.match(next(utf8_chunks(Source.finished(head.source.name), None), b""))
        )
    except ValueError:  # another reader may know it
        return False


def read_posteriordb(source: Source, request: Request) -> Iterator[Chunk]:
    """Read JSON, plain or compressed: a list with one object of arrays for each chain."""
    chains = load_json(source, request.encoding)
    if not (isinstance(chains, list) and chains and all(map(_is_chain, chains))):
        raise source.error(
            "this is not a chain file: JSON must hold a list of chains, each an object that "
            "maps names to arrays of one length, as posteriordb's does"
        )
    for number, chain in enumerate(chains, 1):
        rows = ArrayRows.of({name: _array(values) for name, values in chain.items()})
        for chunk in request.chunks_of(source, rows):
            yield replace(chunk, chain=number if chunk.chain == "" else f"{number}:{chunk.chain}")


def load_json(source: Source, encoding: str | None) -> Any:
    text = bytearray()
    for chunk in utf8_chunks(source, encoding):
        text += chunk
        if len(text) > _MOST_JSON_BYTES:
            raise source.error("JSON is read only up to 256 MB; save the draws as CSV or Parquet")
    with source.reporting_damage("is not valid JSON"):
        return json.loads(text)


def _array(values: list[Any]) -> NDArray[Any]:
    """Keep numbers as numbers, even beside text, so that an error finds the right draw."""
    array = np.asarray(values)
    return np.array(values, dtype=object) if array.dtype.kind == "U" else array


def _is_chain(chain: object) -> bool:
    if not (isinstance(chain, dict) and all(isinstance(v, list) for v in chain.values())):
        return False
    return len({len(values) for values in chain.values()}) == 1
