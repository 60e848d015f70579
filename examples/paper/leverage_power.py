"""Size and power of the test for leverage, on simulated returns.

Each replication runs until its verdict is settled, or until T is precise and still lies close
to the critical value.
"""

import argparse
import math
from collections.abc import Sequence

import numpy as np
from scipy import stats
from study_tools import agreement, at_least, print_table, study_parser, timed
from volatility.model import Parameters, simulate
from volatility.returns import FEWEST_RETURNS
from volatility.sampler import State, tune

import bwald_stream as bw

MAX_DRAWS = 50_000
PAPER_REPLICATIONS = 500
# Rejections in per cent, by days and rho. The paper leaves rho = -0.1 and -0.2 blank.
PAPER = {
    (1000, 0.0): 7.8,
    (1000, -0.4): 80.6,
    (1500, 0.0): 7.0,
    (1500, -0.4): 93.6,
    (2000, 0.0): 5.4,
    (2000, -0.4): 98.2,
}


def replicate(days: int, rho: float, rng: np.random.Generator) -> bw.WaldResult:
    returns, _ = simulate(Parameters(-10.0, 0.97, math.sqrt(0.025), rho), days, rng)
    sampler, state = tune(returns, rng)
    stop = bw.Decision(0.01) | bw.Tolerance(0.1)
    stream = bw.WaldStream("rho = 0", names=Parameters._fields, stop=stop, burn_in="auto")
    result, _ = bw.run_gibbs(sampler.sweep, state, stream, max_draws=MAX_DRAWS, extract=State.draw)
    return result


def study_cell(days: int, rho: float, replications: int, seed: int) -> dict[str, object]:
    # Seeded by the cell, so that its figures do not depend on which other cells are run.
    cell_rng = np.random.default_rng([seed, days, round(1e6 * (1 + rho))])
    generators = cell_rng.spawn(replications)
    results, seconds = timed(lambda: [replicate(days, rho, rng) for rng in generators])
    rejections = sum(result.reject for result in results)
    low, high = stats.binomtest(rejections, replications).proportion_ci()
    row: dict[str, object] = {
        "days": days,
        "rho": f"{rho:g}",
        "rejected": f"{rejections / replications:.1%}",
        "95% interval": f"{low:.1%} to {high:.1%}",
        "median draws": f"{np.median([result.n_draws for result in results]):,.0f}",
        "unsettled": sum(not result.done for result in results),
        "CPU seconds": f"{seconds:.0f}",
    }
    if (published := PAPER.get((days, rho))) is not None:
        pvalue = agreement(rejections, replications, published, PAPER_REPLICATIONS)
        row |= {"paper": f"{published}%", "p of the gap": f"{pvalue:.2g}"}
    return row


def correlation(text: str) -> float:
    if not -1 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"must lie between -1 and 1, not {text}")
    return float(text)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = study_parser(__doc__)
    parser.add_argument(
        "--days", type=at_least(FEWEST_RETURNS), nargs="+", default=[1000], help="default: 1000"
    )
    parser.add_argument(
        "--rho", type=correlation, nargs="+", default=[0.0, -0.4], help="default: 0 -0.4"
    )
    parser.add_argument("--replications", type=at_least(1), help="default: 500, as in the paper")
    options = parser.parse_args(arguments)
    replications = options.replications or (2 if options.quick else PAPER_REPLICATIONS)
    print_table(
        f"Rejections of rho = 0 at the 5% level, in {replications:,} replications",
        (
            study_cell(days, rho, replications, options.seed)
            for days in options.days
            for rho in options.rho
        ),
    )


if __name__ == "__main__":
    main()
