"""Several streams' checkpoints in one file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bwald_stream._core.accumulators.base import Arrays
from bwald_stream._core.state import State

from . import archive
from .packing import FORMAT, MAGIC, Header


def write(path: archive.PathLike, members: Mapping[str, tuple[Header, Arrays]]) -> None:
    tests = []
    arrays: dict[str, Any] = {}
    firsts: dict[int, str] = {}
    shared = {}
    for number, (label, (header, own)) in enumerate(members.items()):
        if not isinstance(label, str | int):
            raise TypeError(f"a group's labels must be strings or integers to be saved: {label!r}")
        tests.append({"label": label, "header": header})
        for key, array in own.items():
            name = f"test{number}/{key}"
            if firsts.setdefault(id(array), name) == name:
                arrays[name] = array
            else:
                shared[name] = firsts[id(array)]
    header = {"magic": MAGIC, "format": FORMAT, "tests": tests, "shared": shared}
    archive.write(path, header, arrays)


def restore(
    path: archive.PathLike, hypotheses: Mapping[str, Any], log_likelihood: object
) -> dict[str, State]:
    """Rebuild each member's state, with the functions that the user has passed again."""
    header, arrays = archive.read(path)
    if "tests" not in header:
        raise ValueError(f"{path} holds a single stream; open it with WaldStream.load")
    try:
        headers = {test["label"]: dict(test["header"]) for test in header["tests"]}
        if not headers or len(headers) < len(header["tests"]):
            raise ValueError("its labels are missing or repeated")
        shared = {name: arrays[first] for name, first in header.get("shared", {}).items()}
    except archive.DAMAGE as error:
        raise archive.damaged(path, error) from error
    if not isinstance(log_likelihood, Mapping):  # one function for all that had one
        had_one = (k for k, own in headers.items() if isinstance(own.get("log_likelihood"), dict))
        log_likelihood = dict.fromkeys(had_one, log_likelihood)
    for label in {**hypotheses, **log_likelihood}:
        if label not in headers:
            raise ValueError(f"{path} has no test {label!r}; its labels are {list(headers)}")

    by_test: dict[str, dict[str, Any]] = {}
    for name, array in {**arrays, **shared}.items():
        test, _, key = name.partition("/")
        by_test.setdefault(test, {})[key] = array
    states = {}
    for number, (label, own_header) in enumerate(headers.items()):
        own = by_test.get(f"test{number}", {})
        functions = hypotheses.get(label), log_likelihood.get(label)
        try:
            states[label] = archive.restore(path, own_header, own, *functions)
        except ValueError as error:
            advice = str(error).replace(
                "hypothesis=Hypothesis.function(...)",
                f"hypothesis={{{label!r}: Hypothesis.function(...)}}",
            )
            raise ValueError(f"test {label!r}: {advice}") from error
    return states
