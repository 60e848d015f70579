"""Size and power of T in linear regression, beside the classical Wald test and the paper.

The coefficients are (0.3, 0.2, 0.1 gamma, 0.5 gamma) and the error variance is 0.01. Each
replication draws fresh regressors, and streams 5,000 posterior draws through four tests at once.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from conjugate_regression import Posterior, classical_wald
from study_tools import agreement, at_least, print_table, study_parser

import bwald_stream as bw

NAMES = ("b1", "b2", "b3", "b4", "variance")
# The matrices serve only the closed forms, which thereby also check how the strings are read.
HYPOTHESES = {
    "b3 = 0": np.array([[0, 0, 1, 0]]),
    "b4 = 0": np.array([[0, 0, 0, 1]]),
    "b3 = b4 = 0": np.array([[0, 0, 1, 0], [0, 0, 0, 1]]),
    "b3 + b4 = 0": np.array([[0, 0, 1, 1]]),
}
SIZES = (50, 100, 150)
GAMMAS = (0.0, 0.1, 0.3, 0.5)
DRAWS = 5_000
PAPER_REPLICATIONS = 1_000
# Rejections in per cent by (T, Wald), for each gamma.
PAPER = {
    (50, "b3 = 0"): ((4.5, 5.1), (10.4, 11.0), (55.8, 57.3), (92.0, 92.2)),
    (50, "b4 = 0"): ((6.5, 7.1), (92.0, 92.5), (100, 100), (100, 100)),
    (50, "b3 = b4 = 0"): ((6.6, 7.5), (88.8, 89.7), (100, 100), (100, 100)),
    (50, "b3 + b4 = 0"): ((6.2, 6.7), (83.3, 84.0), (100, 100), (100, 100)),
    (100, "b3 = 0"): ((5.5, 5.8), (20.2, 20.4), (82.0, 82.8), (99.9, 100)),
    (100, "b4 = 0"): ((4.6, 5.0), (99.7, 99.7), (100, 100), (100, 100)),
    (100, "b3 = b4 = 0"): ((5.7, 6.0), (99.5, 99.5), (100, 100), (100, 100)),
    (100, "b3 + b4 = 0"): ((6.0, 6.2), (98.6, 98.6), (100, 100), (100, 100)),
    (150, "b3 = 0"): ((5.3, 5.4), (24.4, 24.6), (95.9, 95.9), (100, 100)),
    (150, "b4 = 0"): ((5.2, 5.3), (100, 100), (100, 100), (100, 100)),
    (150, "b3 = b4 = 0"): ((5.4, 5.6), (100, 100), (100, 100), (100, 100)),
    (150, "b3 + b4 = 0"): ((4.2, 4.2), (99.8, 99.8), (100, 100), (100, 100)),
}


def simulate(size: int, gamma: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    design = np.column_stack([np.ones(size), rng.standard_normal((size, 3))])
    return design, rng.normal(design @ [0.3, 0.2, 0.1 * gamma, 0.5 * gamma], 0.1)


def replicate(size: int, gamma: float, rng: np.random.Generator) -> Iterator[dict[str, object]]:
    design, outcome = simulate(size, gamma, rng)
    posterior = Posterior.given(design, outcome)
    group = bw.WaldGroup({null: bw.WaldStream(null, names=NAMES) for null in HYPOTHESES})
    group.extend(posterior.draw(DRAWS, rng))
    for null, result in group.result().items():
        exact = posterior.statistic(HYPOTHESES[null])
        wald = classical_wald(design, outcome, HYPOTHESES[null])
        yield {
            "n": size,
            "null": null,
            "gamma": gamma,
            "T": result.reject,
            "exact T": exact > result.critical_value,
            "Wald": wald > result.critical_value - result.df,
            "error in NSEs": (result.statistic - exact) / result.nse,
        }


def cells(tests: pd.DataFrame) -> Iterator[dict[str, object]]:
    groups = tests.groupby(["n", "null", "gamma"])
    for size, null, gamma in itertools.product(SIZES, HYPOTHESES, GAMMAS):
        cell = groups.get_group((size, null, gamma))
        row: dict[str, object] = {"n": size, "null": null, "gamma": gamma}
        row["exact T"] = f"{100 * cell['exact T'].mean():.1f}"
        for test, paper in zip(("T", "Wald"), PAPER[size, null][GAMMAS.index(gamma)], strict=True):
            pvalue = agreement(cell[test].sum(), len(cell), paper, PAPER_REPLICATIONS)
            row[test] = f"{100 * cell[test].mean():.1f}"
            row[f"paper's {test}"] = f"{paper:.1f}"
            row[f"p of the {test} gap"] = f"{pvalue:.2g}"
        yield row


def main(arguments: Sequence[str] | None = None) -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--replications", type=at_least(1), help="default: 1,000, as in the paper")
    options = parser.parse_args(arguments)
    replications = options.replications or (5 if options.quick else PAPER_REPLICATIONS)
    rng = np.random.default_rng(options.seed)
    tests = pd.DataFrame(
        test
        for size, gamma, _ in itertools.product(SIZES, GAMMAS, range(replications))
        for test in replicate(size, gamma, rng)
    )
    print_table(
        f"Rejections in per cent at the 5% level, in {replications:,} replications", cells(tests)
    )
    covered = np.mean(tests["error in NSEs"].abs() < 1.96)
    same = np.mean(tests["T"] == tests["exact T"])
    print(f"Of {len(tests):,} streamed tests, {covered:.1%} lie within 1.96 NSE of the exact T")
    print(f"and {same:.2%} give its verdict.")


if __name__ == "__main__":
    main()
