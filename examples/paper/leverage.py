"""Is there leverage? Test rho = 0 in a stochastic volatility model, and stop when T is precise.

The returns are mean-corrected first. The paper's two rival statistics follow T.
"""

import json
import sys
from collections.abc import Sequence

import numpy as np
from rival_statistics import Estimate
from study_tools import print_statistics, print_table, study_parser, timed
from volatility import rivals
from volatility.model import Parameters
from volatility.returns import load_returns
from volatility.sampler import State, tune

import bwald_stream as bw

MAX_DRAWS = 200_000


def fit(
    returns: np.ndarray, stop: bw.StopRule, rng: np.random.Generator
) -> dict[str, bw.WaldResult]:
    """Test for leverage. A second stream, with no rule, collects the posterior's moments."""
    names = Parameters._fields
    streams = {
        "leverage": bw.WaldStream("rho = 0", names=names, stop=stop, burn_in="auto"),
        "moments": bw.WaldStream(bw.Hypothesis.point(np.zeros(len(names))), names=names),
    }
    sampler, state = tune(returns, rng)
    results, _ = bw.run_gibbs(
        sampler.sweep, state, bw.WaldGroup(streams), max_draws=MAX_DRAWS, extract=State.draw
    )
    return results


def report(
    returns: np.ndarray, stop: bw.StopRule, rival_draws: int, rng: np.random.Generator
) -> bw.WaldResult:
    results, seconds = timed(lambda: fit(returns, stop, rng))
    result, moments = results["leverage"], results["moments"]
    print(f"{result}\n")
    spreads = np.sqrt(np.diag(moments.cov))
    print_table(
        f"Posterior, from {len(returns):,} returns",
        (
            {"parameter": name, "mean": f"{mean:.4f}", "sd": f"{spread:.4f}"}
            for name, mean, spread in zip(Parameters._fields, moments.mean, spreads, strict=True)
        ),
    )
    print_statistics(
        (Estimate(result.statistic, result.nse), seconds),
        timed(lambda: rivals.li_liu_yu(returns, rival_draws, rng)),
        timed(lambda: rivals.log_bayes_factor(returns, rival_draws, rng)),
    )
    return result


def main(arguments: Sequence[str] | None = None) -> None:
    parser = study_parser(__doc__)
    parser.add_argument(
        "--returns", metavar="FILE", help="a CSV whose last column is returns (default: S&P 500)"
    )
    parser.add_argument("--json", action="store_true", help="print only T's result, as JSON")
    options = parser.parse_args(arguments)
    returns = load_returns(options.returns)
    rng = np.random.default_rng(options.seed)
    stop = bw.Tolerance(relative=0.05 if options.quick else 0.01)
    if options.json:
        result = fit(returns, stop, rng)["leverage"]
        print(json.dumps(result.to_dict()))
    else:
        result = report(returns, stop, 500 if options.quick else 5_000, rng)
    if not result.done:
        sys.exit(f"T had not settled after {MAX_DRAWS:,} draws")


if __name__ == "__main__":
    main()
