"""Print how many times faster than its peer each workload is, both timed in this run."""

import argparse
import time
import timeit
from collections.abc import Callable

import numpy as np

from tables import duration, markdown
from workloads import PAIRS, Pair


def race(pair: Pair, seconds: float, clock: Callable[[], float]) -> np.ndarray:
    """Return each round's two times for a unit. The sides take turns, to share any disturbance."""
    ours, peer = pair.ours(), pair.peer()
    ours()  # compiles
    times = []
    deadline = time.monotonic() + seconds
    while len(times) < pair.fewest_rounds or time.monotonic() < deadline:
        times.append([timeit.timeit(side, timer=clock, number=1) for side in (ours, peer)])
    return np.divide(times, (pair.units, pair.peer_units))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=8, help="for each pair (default: 8)")
    parser.add_argument("--only", default="", metavar="TEXT", help="workloads that mention TEXT")
    parser.add_argument(
        "--cpu", action="store_true", help="count processor time, as suits a busy machine"
    )
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    rows = []
    for pair in (pair for pair in PAIRS if options.only in pair.work):
        times = race(pair, options.seconds, clock)
        ours, peer = np.median(times, axis=0)
        ratio = np.median(times[:, 1] / times[:, 0])
        rows.append(
            {
                "work": pair.work,
                "time": duration(ours),
                "peer": pair.peer_name,
                "peer's time": duration(peer),
                "times as fast": f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:#.3g}",
            }
        )
    if not rows:
        parser.error(f"no workload mentions {options.only!r}")
    print(markdown(rows))


if __name__ == "__main__":
    main()
