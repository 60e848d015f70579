"""Set the three estimators of T's NSE beside its real spread over independent runs.

The volatility sampler mixes fast. To show what a slower one does to the estimators, each run
is repeated with a sampler that sweeps only now and then and otherwise repeats its last draw.
"""

import math
from collections.abc import Sequence

import numpy as np
from study_tools import at_least, print_table, study_parser
from volatility.model import Parameters
from volatility.returns import load_returns
from volatility.sampler import Sampler, State, tune

import bwald_stream as bw

ESTIMATORS = ("paper", "newey-west", "adaptive")
SLOWDOWN = 50


def three_estimators() -> bw.WaldGroup:
    return bw.WaldGroup(
        {nse: bw.WaldStream("rho = 0", names=Parameters._fields, nse=nse) for nse in ESTIMATORS}
    )


def one_run(sampler: Sampler, start: State, sweeps: int) -> dict[str, dict[str, bw.WaldResult]]:
    draws = sampler.draws(start, sweeps)
    # Geometric holding times make this the chain of a valid sampler with the same posterior.
    held = np.repeat(draws, sampler.rng.geometric(1 / SLOWDOWN, sweeps), axis=0)
    results = {}
    for pace, chain in {"as it is": draws, f"{SLOWDOWN} times slower": held}.items():
        group = three_estimators()
        group.extend(chain)
        results[pace] = group.result()
    return results


def summarise(runs: Sequence[dict[str, bw.WaldResult]]) -> dict[str, str]:
    statistics = np.array([run["adaptive"].statistic for run in runs])
    spread = statistics.std(ddof=1)
    row = {
        "mean T": f"{statistics.mean():.2f}",
        "sd of T": f"{spread:.3g} ± {spread / math.sqrt(2 * (len(runs) - 1)):.2g}",
    }
    for estimator in ESTIMATORS:
        errors = np.array([run[estimator].nse for run in runs])
        coverage = np.mean(abs(statistics - statistics.mean()) < 1.96 * errors)
        row[estimator] = f"{math.sqrt(np.mean(errors**2)):.3g} ({coverage:.0%})"
    return row


def main(arguments: Sequence[str] | None = None) -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--returns", metavar="FILE", help="as in leverage.py")
    parser.add_argument("--runs", type=at_least(2), help="independent runs (default: 100)")
    options = parser.parse_args(arguments)
    returns = load_returns(options.returns)
    count = options.runs or (3 if options.quick else 100)
    sweeps = 500 if options.quick else 2_000
    generators = np.random.default_rng(options.seed).spawn(count)
    runs = [one_run(*tune(returns, rng), sweeps) for rng in generators]
    print_table(
        f"{count} runs of {sweeps:,} sweeps. Root mean square NSE, and in brackets the share of "
        "runs within 1.96 NSE of the mean T",
        ({"sampler": pace} | summarise([run[pace] for run in runs]) for pace in runs[0]),
    )


if __name__ == "__main__":
    main()
