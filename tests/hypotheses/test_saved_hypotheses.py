"""A checkpoint's hypothesis keeps its meaning, and its stated sizes are not taken on trust."""

import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import bwald_stream as bw
import oracles
from feeding import fed

FIXTURES = Path(__file__).parents[1] / "fixtures"
TEXT = "a = b, M[:2][1] = 0, 2*p+q = 1, 0.1*c + 0.2*c = 0.3*c"
SCALARS = ["a[north]", "a[south]", "b[south]", "b[north]", "p", "q", "p+q", "c"]


def fixture_draws(start, stop):
    """Return the draws of which format1-reading.bwald holds 100, as a mapping and an array."""
    turns = np.arange(start, stop)[:, None] ** 2 * np.sqrt(
        [2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37]
    )
    x = turns % 1
    return dict(zip(SCALARS, x.T, strict=False)) | {"M": x[:, 8:].reshape(-1, 2, 2)}, x.T


@pytest.mark.parametrize("given", [None, TEXT])
def test_a_format_1_hypothesis_keeps_the_reading_of_its_sums(tmp_path, given):
    stream = bw.WaldStream.load(FIXTURES / "format1-reading.bwald", hypothesis=given)
    stream.extend(fixture_draws(100, 200)[0])
    pooled = bw.WaldStream(TEXT)
    pooled.merge(stream)
    pooled.save(tmp_path / "run")
    stream = bw.WaldStream.load(tmp_path / "run", hypothesis=given)
    stream.extend(fixture_draws(200, 300)[0])
    _, v = fixture_draws(0, 300)
    contrasts = np.c_[v[0] - v[2], v[1] - v[3], v[9], v[11], 2 * v[6] - 1, v[7]]
    assert stream.result().statistic == pytest.approx(oracles.statistic(contrasts), rel=1e-9)
    assert stream.result().labels[:2] == ("a[north] - b[south]", "a[south] - b[north]")


def rewrite(source, target, change, **members):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        header = json.loads(np.load(old.open("header.npy")).tobytes())
        encoded = io.BytesIO()
        np.save(encoded, np.frombuffer(json.dumps(header | change(header)).encode(), np.uint8))
        for name in old.namelist():
            own = members.get(name.removesuffix(".npy"), old.read(name))
            new.writestr(name, encoded.getvalue() if name == "header.npy" else own)


def stating(hypothesis, **shapes):
    record = {"kind": "text", "text": hypothesis} if isinstance(hypothesis, str) else hypothesis
    return lambda _: {"hypothesis": record, "source": "mapping", "variables": [*shapes.items()]}


LIES = {
    "shape": stating("x = 0", x=[10**6, 10**6]),
    "length": stating("x = 0", x=[10**9]),
    "negative": stating("x = 0", x=[-(10**5), -(10**5)]),
    "axes": stating("x = 0", x=[2] * 10_000),
    "slice": stating("x[1:] = 0", x=[10**9]),
    "element": stating("x[0] = 0", x=[10**9]),
    "sum": stating("sum(x) = 0", x=[10**9]),
    "family": stating("`x*` = 0", **{f"x[{i}]": [4_000] for i in range(5_000)}),
    "copies": stating("y = sum(x)", x=[20_000], y=[4_000]),
    "matrix": stating("y = 0, sum(x) = 0", x=[20_000], y=[4_000]),
    "point": stating({"kind": "point", "value": 0, "slice": [None] * 3}, x=[10**9]),
    "names": stating({"kind": "point", "value": 0, "index": ["x"] * 4_000}, x=[4_000]),
    "walkers": lambda header: {"chains": [header["chains"][0] | {"walkers": 10**12}]},
}

LOAD_UNDER_A_CAP = """
import pathlib, resource, sys
import bwald_stream as bw
used = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (200 << 20),) * 2)
for path in pathlib.Path(sys.argv[1]).glob("*.bwald"):
    try:
        bw.WaldStream.load(path)
    except ValueError as refusal:
        print(path.name, "damaged" in str(refusal))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is set from /proc")
def test_stated_sizes_are_checked_before_anything_is_allocated(tmp_path):
    fed(np.random.default_rng(0).normal(size=(50, 2))).save(tmp_path / "true")
    npy = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        npy, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    for number, source in enumerate([FIXTURES / "format1-lags.bwald", tmp_path / "true"], 1):
        rewrite(source, tmp_path / f"array-{number}.bwald", lambda _: {}, history=npy.getvalue())
        for name, change in LIES.items():
            rewrite(source, tmp_path / f"{name}-{number}.bwald", change)
    command = [sys.executable, "-c", LOAD_UNDER_A_CAP, tmp_path]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert not run.stderr
    assert set(run.stdout.splitlines()) == {f"{p.name} True" for p in tmp_path.glob("*.bwald")}
