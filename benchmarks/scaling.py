"""Print how processor time and memory grow with the run, test, draw and group, and fixed costs."""

import os
import pickle
import pty
import subprocess
import sys
import tempfile
import threading
import time
import timeit
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import bwald_stream as bw
from tables import duration, markdown
from workloads import MILLION, NEVER, draws, each, new_sampler

Rows = Iterator[dict[str, str]]

FIRST_RESULT = """
import time
started = time.process_time()
import numpy, bwald_stream
stream = bwald_stream.WaldStream("x = 0")
for draw in numpy.random.default_rng(0).normal(size=(1000, 2)):
    stream.update(draw)
stream.result()
print(time.process_time() - started)
"""

LARGE_GROUP = """
import sys, time, numpy, bwald_stream as bw
chains = numpy.random.default_rng(0).normal(size=(4, 1000, 1000))
bw.wald_test(chains[..., :2], "x[0] = 0")  # loads the kernels
started = time.process_time()
group = bw.WaldGroup({str(i): bw.WaldStream(f"x[{i}] = 0") for i in range(int(sys.argv[1]))})
for number, chain in enumerate(chains):
    group.extend(chain, chain=number)
group.result()
with open("/proc/self/status") as status:  # getrusage would count the parent's peak too
    (peak,) = (line.split()[1] for line in status if line.startswith("VmHWM"))
print(time.process_time() - started, 1024 * int(peak))
"""


def least_time(call: Callable[[], object], repeat: int = 9) -> float:
    return min(timeit.repeat(call, timer=time.process_time, number=1, repeat=repeat))


def best(call: Callable[[], object], units: int = 1, repeat: int = 9) -> str:
    return duration(least_time(call, repeat) / units)


def held(stream: bw.WaldStream) -> str:
    """Return the memory that a copy of the stream holds."""
    packed = pickle.dumps(stream)
    tracemalloc.start()
    twin = pickle.loads(packed)
    twin.result()
    size, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return f"{size / 1e3:,.0f} kB"


def by_length() -> Rows:
    stream, fed = bw.WaldStream("x = 0", stop=NEVER), 0
    rng = np.random.default_rng(0)
    for power in range(5, 9):
        while fed < 10**power:
            chunk = rng.normal(1, size=(min(MILLION, 10**power - fed), 4))
            stream.extend(chunk)
            fed += len(chunk)
        twin = pickle.loads(pickle.dumps(stream))
        yield {
            "draws so far": f"{fed:,}",
            "a draw": best(each(twin.update, list(chunk[:2_048])), 2_048),
            "a read": best(twin.result, repeat=200),
            "memory": held(stream),
        }


def by_restrictions() -> Rows:
    for m in (4, 16, 64, 256):
        x = np.random.default_rng(0).normal(size=(20_480, m))
        stream = bw.WaldStream("x = 0")
        for _ in range(10):
            stream.extend(x)
        seconds = least_time(lambda s=stream, x=x: s.extend(x)) / len(x)
        yield {
            "m": str(m),
            "a draw in `extend`": duration(seconds),
            "over m²": f"{1e9 * seconds / m**2:.2f} ns",
            "memory": held(stream),
        }


def by_kind_of_draw() -> Rows:
    x = draws(10)[:4_096]
    wide = np.ones((64, 100_000))
    wide[:, :10] = x[:64]
    product = bw.Hypothesis.function(lambda d: d[..., 0] * d[..., 1])
    vectorized = bw.Hypothesis.function(lambda d: d[..., 0] * d[..., 1], vectorized=True)
    for name, hypothesis, chunk in (
        ("2 of 10 coordinates", "x[0] = x[1] = 0", x),
        ("2 of 100,000 coordinates", "x[0] = x[1] = 0", wide),
        ("a nonlinear string", "x[0] * x[1] = 0", x),
        ("a vectorised function", vectorized, x),
        ("a plain function", product, x),
        ("2 of 10, in a mapping", "x[0] = x[1] = 0", {"x": x}),
    ):
        stream = bw.WaldStream(hypothesis)
        rows = [{"x": row} for row in x] if isinstance(chunk, dict) else list(chunk)
        rows *= len(x) // len(rows)
        update = best(each(stream.update, rows), len(rows), repeat=30)
        extend = "" if chunk is wide else best(lambda s=stream, c=chunk: s.extend(c), len(x), 30)
        yield {"test": name, "`update`": update, "a draw in `extend`": extend}


def by_size_of_group() -> Rows:
    """Test single parameters in 4 chains of 1,000 draws of 1,000, each group in a new process."""
    for tests in (1, 100, 1_000):
        command = [sys.executable, "-c", LARGE_GROUP, str(tests)]
        seconds, peak = map(float, subprocess.check_output(command).split())
        yield {
            "tests": f"{tests:,}",
            "time": duration(seconds),
            "the process's peak memory": f"{peak / 1e6:,.0f} MB",
        }


def fixed_costs() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        command = [sys.executable, "-c", FIRST_RESULT]
        cold, *warm = (float(subprocess.check_output(command, env=environment)) for _ in range(4))
        mapped = mapped_peak(Path(folder) / "chain.npy")
    yield {"cost": "import to first result, cold numba cache", "measured": duration(cold)}
    yield {"cost": "import to first result, warm", "measured": duration(min(warm))}
    yield {"cost": "peak allocation in `extend` of a mapped 800 MB chain", "measured": mapped}
    yield {"cost": "the terminal monitor's share of an emcee run", "measured": monitor_share()}


def mapped_peak(path: Path) -> str:
    chain = np.lib.format.open_memmap(path, "w+", np.float64, (10 * MILLION, 10))
    for start in range(0, len(chain), MILLION):
        chain[start : start + MILLION] = draws(10)
    tracemalloc.start()
    bw.WaldStream("x = 0").extend(chain)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return f"{peak / 1e6:.1f} MB"


def monitor_share() -> str:
    """Return the processor time of every thread but the sampler's, over the sampler's."""

    def drain() -> None:
        while os.read(reader, 65_536):
            pass

    reader, writer = pty.openpty()
    threading.Thread(target=drain, daemon=True).start()
    stream = bw.WaldStream("x = 1", stop=NEVER)
    os.environ["TERM"] = "xterm"
    terminal = os.fdopen(writer, "w", closefd=False)
    process, thread = time.process_time(), time.thread_time()
    with bw.Monitor(stream, file=terminal):
        bw.run_emcee(*new_sampler(), stream, max_steps=50_000, store=False)
        process, thread = time.process_time() - process, time.thread_time() - thread
    return f"{process / thread - 1:.1%}"


if __name__ == "__main__":
    for table in (by_length, by_restrictions, by_kind_of_draw, by_size_of_group, fixed_costs):
        print(markdown(list(table())), end="\n\n", flush=True)
