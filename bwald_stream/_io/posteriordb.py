"""posteriordb's JSON, plain or compressed: a list with one object of arrays for each chain."""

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

from .lines import utf8_chunks
from .request import Request
from .source import Head, Source

_START = re.compile(rb"(?:\xef\xbb\xbf)?\s*+\[\s*+\{")
_MOST_BYTES = 1 << 28


def recognises(head: Head) -> bool:
    if len(head.members) == 1 and head.members[0].lower().endswith(".json"):
        return True
    try:
        return bool(_START.match(next(utf8_chunks(Source.finished(head.source.name), None), b"")))
    except ValueError:  # another reader may know it
        return False


def read(source: Source, request: Request) -> Iterator[Chunk]:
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
        if len(text) > _MOST_BYTES:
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
