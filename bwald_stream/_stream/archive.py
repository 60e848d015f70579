"""The checkpoint's file, for one stream or for a group."""

from __future__ import annotations

import json
import math
import os
import secrets
import time
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bwald_stream._accumulators.base import Arrays
from bwald_stream._hypothesis.hypothesis import from_record
from bwald_stream._hypothesis.quantities import Quantities
from bwald_stream._support.arguments import whole_number
from bwald_stream._support.jit import Floats

from .checkpoint import FORMAT, MAGIC, Header, migrated, unpack
from .state import State

# The file itself: a NumPy ``.npz`` archive, written atomically and read with suspicion.

# What a damaged archive or header can raise on its way through zipfile, NumPy and json.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    OverflowError,
    RuntimeError,
    TypeError,
    ValueError,
)
# We never compress. This allows for a user who has, but not for an archive that explodes.
_MOST_EXPANSION = 100
# On Windows a virus scanner or a reader that has the old file open blocks the rename.
_RENAME_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)

PathLike = str | os.PathLike[str]


def write(path: PathLike, header: Header, arrays: Arrays) -> None:
    """Write beside the target and then rename, so that the old file survives a crash."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: the folder {target.parent} does not exist")
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    encoded = np.frombuffer(json.dumps(header, allow_nan=False).encode(), dtype=np.uint8)
    members: dict[str, Any] = {"header": encoded, **arrays}
    try:
        with temporary.open("xb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        _rename(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: PathLike) -> tuple[Header, Arrays]:
    with Path(path).open("rb") as file:
        header, arrays = _read_archive(file, path)
    if header["format"] > FORMAT:
        raise ValueError(
            f"{path} has checkpoint format {header['format']}, which is newer than this "
            f"release reads (format {FORMAT}); upgrade bwald_stream"
        )
    return header, arrays


# The options that may be functions, and what they are.
_FUNCTIONS = {"log_likelihood": "log-likelihood", "random_effects": "density of random effects"}


def restore(
    path: PathLike, header: Header, arrays: Arrays, hypothesis: object, *given: object
) -> State:
    """Rebuild one stream's state, with the functions that the user has passed again."""
    if "tests" in header:
        raise ValueError(f"{path} holds a group of tests; open it with WaldGroup.load")
    try:
        header, arrays = migrated(header, arrays)
        record, saved = header["hypothesis"], [header[option] for option in _FUNCTIONS]
    except DAMAGE as error:
        raise damaged(path, error) from error
    sources = list(map(_source, _FUNCTIONS, saved, given))
    try:
        null = (
            Quantities(record["parameters"])
            if is_summary(header)
            else from_record(record, hypothesis)
        )
    except LookupError as error:
        raise damaged(path, error) from error
    try:
        return unpack(header, arrays, null, *sources)
    except DAMAGE as error:
        raise damaged(path, error) from error


def _source(option: str, saved: object, given: object) -> object:
    if isinstance(saved, dict):
        if not callable(given):
            raise ValueError(
                f"the checkpoint's {_FUNCTIONS[option]} is a Python function, which a file cannot "
                f"hold; pass it again as {option}="
            )
    elif given is not None and saved not in (given, [given]):
        raise ValueError(f"the checkpoint was made with {option}={saved!r}")
    return given or saved


def is_summary(header: Header) -> bool:
    record = header.get("hypothesis")
    return isinstance(record, dict) and record.get("kind") == "quantities"


def _rename(temporary: Path, target: Path) -> None:
    for pause in _RENAME_PAUSES:
        try:
            temporary.replace(target)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    temporary.replace(target)


def _read_archive(file: BinaryIO, path: object) -> tuple[Header, Arrays]:
    foreign = ValueError(f"{path} is not a bwald_stream checkpoint")
    if not b"PK".startswith(file.read(2)):
        raise foreign
    size = file.seek(0, os.SEEK_END)
    try:
        with zipfile.ZipFile(file) as archive:
            members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
            if "header" in members:
                if sum(info.file_size for info in members.values()) > _MOST_EXPANSION * size:
                    raise ValueError("it states more contents than it can hold")
                header = json.loads(_read_array(archive, members.pop("header")).tobytes())
                if isinstance(header, dict) and header.get("magic") == MAGIC:
                    header["format"] = whole_number("format", header["format"], minimum=1)
                    return header, {k: _read_array(archive, info) for k, info in members.items()}
    except DAMAGE as error:
        raise damaged(path, error) from error
    raise foreign


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Floats:
    """Read one array. NumPy would allocate whatever size its header states."""
    npy = np.lib.format
    with archive.open(member) as file:
        is_short = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0)(
            file
        )
        if (
            dtype.kind not in "fu"
            or math.prod(shape) * dtype.itemsize != member.file_size - file.tell()
        ):
            raise ValueError(f"{member.filename} does not have its stated size")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def damaged(path: object, cause: Exception) -> ValueError:
    return ValueError(f"{path} is a truncated or damaged checkpoint ({cause!r:.200})")


# Several streams' checkpoints in one file.


def write_group(path: PathLike, members: Mapping[str, tuple[Header, Arrays]]) -> None:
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
    write(path, header, arrays)


def restore_group(
    path: PathLike, hypotheses: Mapping[str, Any], *given: object
) -> dict[str, State]:
    """Rebuild each member's state, with the functions that the user has passed again."""
    header, arrays = read(path)
    if "tests" not in header:
        raise ValueError(
            f"{path} holds a single stream; open it with WaldStream.load or SummaryStream.load"
        )
    try:
        headers = {test["label"]: dict(test["header"]) for test in header["tests"]}
        if not headers or len(headers) < len(header["tests"]):
            raise ValueError("its labels are missing or repeated")
        shared = {name: arrays[first] for name, first in header.get("shared", {}).items()}
    except DAMAGE as error:
        raise damaged(path, error) from error
    by_label = [hypotheses]
    for option, function in zip(_FUNCTIONS, given, strict=True):  # one may serve all that had one
        had_one = (label for label, own in headers.items() if isinstance(own.get(option), dict))
        by_label.append(
            function if isinstance(function, Mapping) else dict.fromkeys(had_one, function)
        )
    for label in (label for each in by_label for label in each):
        if label not in headers:
            raise ValueError(f"{path} has no test {label!r}; its labels are {list(headers)}")

    by_test: dict[str, dict[str, Any]] = {}
    for name, array in {**arrays, **shared}.items():
        test, _, key = name.partition("/")
        by_test.setdefault(test, {})[key] = array
    states = {}
    for number, (label, own_header) in enumerate(headers.items()):
        own = by_test.get(f"test{number}", {})
        functions = [each.get(label) for each in by_label]
        try:
            states[label] = restore(path, own_header, own, *functions)
        except ValueError as error:
            advice = str(error).replace(
                "hypothesis=Hypothesis.function(...)",
                f"hypothesis={{{label!r}: Hypothesis.function(...)}}",
            )
            raise ValueError(f"test {label!r}: {advice}") from error
    return states
