"""Time `bwald-stream test` against `pandas.read_csv` on a large Stan CSV, and weigh both.

    python benchmarks/large_file.py [--megabytes 1000] [--parameters 4 100 5000]

Each runs in a process of its own, so the times include start-up. They are processor times,
which other work on the machine disturbs less than the clock. Needs a Unix.
"""

import argparse
import io
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tables import markdown

NULL = "beta[1] = beta[2] = 0"
SETTINGS = "# stan_version_major = 2\n# method = sample (Default)\n#     save_warmup = false\n"
SAMPLER_COLUMNS = "lp__,accept_stat__,stepsize__,treedepth__,n_leapfrog__,divergent__,energy__"
READ_WITH_PANDAS = "import sys, pandas; print(len(pandas.read_csv(sys.argv[1], comment='#')))"
NUMBERS_IN_STRETCH = 200_000
# A prime above the thinned sample's size, or the file would be seen as a resample.
FEWEST_ROWS = 1_031


def write_chain(path, parameters, megabytes):
    """Repeat one stretch of draws, written as Stan writes them, up to the size."""
    rng = np.random.default_rng(0)
    rows = max(NUMBERS_IN_STRETCH // (parameters + 7), FEWEST_ROWS)
    density, accepted = rng.normal(-270, 2, rows), rng.uniform(0.6, 1, rows)
    tree = np.tile([0.410404, 3, 7, 0], (rows, 1))
    beta = rng.normal(size=(rows, parameters))
    stretch = io.BytesIO()
    draws = np.column_stack([density, accepted, tree, 2 - density, beta])
    np.savetxt(stretch, draws, fmt="%.6g", delimiter=",")
    names = ",".join(f"beta.{index + 1}" for index in range(parameters))
    with path.open("wb") as file:
        file.write(f"{SETTINGS}{SAMPLER_COLUMNS},{names}\n# Adaptation terminated\n".encode())
        while file.tell() < megabytes * 1e6:
            file.write(stretch.getbuffer())


def measure(*words):
    """Return a Python process's processor seconds, peak megabytes and output."""
    with subprocess.Popen([sys.executable, *words], stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{words} failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit / 1e6, output


def run_command(path):
    return measure("-m", "bwald_stream", "test", path, "--null", NULL, "--json")


def compare(path, parameters, megabytes, repeats):
    write_chain(path, parameters, megabytes / 10)
    run_command(path)  # compiles the kernels, if this is their first use
    _, small_peak, _ = run_command(path)
    write_chain(path, parameters, megabytes)
    pairs = [(run_command(path), measure("-c", READ_WITH_PANDAS, path)) for _ in range(repeats)]
    (_, peak, result), (_, pandas_peak, rows) = pairs[-1]
    if json.loads(result)["n_draws"] != int(rows):
        raise RuntimeError("the two read different numbers of draws")
    ours, theirs = (statistics.median(pair[side][0] for pair in pairs) for side in (0, 1))
    return {
        "parameters": f"{parameters:,}",
        "draws": f"{int(rows):,}",
        "time": f"{ours:.1f} s",
        "pandas' time": f"{theirs:.1f} s",
        "ratio": f"{ours / theirs:.2f}",
        "memory, on a tenth": f"{small_peak:,.0f} MB",
        "memory": f"{peak:,.0f} MB",
        "pandas' memory": f"{pandas_peak:,.0f} MB",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--megabytes", type=float, default=1000)
    parser.add_argument("--parameters", type=int, nargs="+", default=[4, 100, 5000])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "chain.csv")
        rows = [compare(path, n, options.megabytes, options.repeats) for n in options.parameters]
    print(markdown(rows))


if __name__ == "__main__":
    main()
