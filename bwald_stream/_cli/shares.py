"""``--burn-in 30%``: measure the chains first, and then read them again."""

from __future__ import annotations

import contextlib
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

from bwald_stream._core.result import WaldResult
from bwald_stream._driving.finished import END_OF_DRAWS
from bwald_stream._driving.run import conclude
from bwald_stream._files.files import feed_all, measure_share
from bwald_stream._files.request import Request
from bwald_stream._files.source import STANDARD_INPUT
from bwald_stream._stream.group import WaldGroup


def feed_after_share(
    files: list[str], share: Fraction, build: Callable[[int], WaldGroup], reading: dict[str, Any]
) -> tuple[WaldGroup, list[WaldResult]]:
    """Drop a share of each chain. ``build`` makes the tests for a given burn-in."""
    with _rereadable(files) as names:
        with warnings.catch_warnings(action="ignore"):  # the second reading gives the notes
            cuts = measure_share(names, Request(build(0), **reading), share)
        tests = build(cuts.burn_in)
        feed_all(names, Request(tests, **reading), cuts)
    return tests, list(cuts.counted_in(conclude(tests, END_OF_DRAWS)).values())


@contextlib.contextmanager
def _rereadable(files: list[str]) -> Iterator[list[str]]:
    """Copy whatever comes through a pipe to a temporary file."""
    with tempfile.TemporaryDirectory() as folder:
        names = list(files)
        for place, name in enumerate(files):
            is_input, path = name == STANDARD_INPUT, Path(name)
            if is_input or path.is_fifo():
                copy = Path(folder, "standard input" if is_input else f"pipe {place + 1}")
                pipe = sys.stdin.buffer if is_input else path.open("rb")
                with pipe, copy.open("ab") as file:
                    shutil.copyfileobj(pipe, file)
                names[place] = str(copy)
        yield names
