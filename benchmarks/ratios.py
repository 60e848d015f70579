"""Print how many times faster than its peer each workload is, both timed in this run."""

import argparse
import time
import timeit

from tables import duration, markdown
from workloads import PAIRS, Pair


def race(pair: Pair, seconds: float) -> tuple[float, float]:
    """Return each side's best time for a unit. They take turns, to share any disturbance."""
    ours, peer = pair.ours(), pair.peer()
    ours()  # compiles
    times = []
    deadline = time.monotonic() + seconds
    while len(times) < 2 or time.monotonic() < deadline:
        times.append((timeit.timeit(ours, number=1), timeit.timeit(peer, number=1)))
    ours_best, peer_best = map(min, zip(*times, strict=True))
    return ours_best / pair.units, peer_best / pair.peer_units


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=12, help="for each pair (default: 12)")
    parser.add_argument("--only", default="", metavar="TEXT", help="workloads that mention TEXT")
    options = parser.parse_args()
    rows = []
    for pair in (pair for pair in PAIRS if options.only in pair.work):
        ours, peer = race(pair, options.seconds)
        ratio = peer / ours
        rows.append(
            {
                "work": pair.work,
                "time": duration(ours),
                "peer": pair.peer_name,
                "peer's time": duration(peer),
                "times as fast": f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:#.3g}",
                "target": pair.target,
            }
        )
    if not rows:
        parser.error(f"no workload mentions {options.only!r}")
    print(markdown(rows))


if __name__ == "__main__":
    main()
