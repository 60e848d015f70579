"""Measure the tail p-value, the advice that points to it, and `compare`.

It prints their tables in docs/calibration.md. The real posteriors need BWALD_PUBLIC_DATA.
"""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats

import bwald_stream as bw
from summaries import posteriordb
from synthetic import ar, metropolis, skewed
from tables import markdown, percent, share

Row = dict[str, str]


def generators(count: int) -> Iterator[np.random.Generator]:
    return (np.random.default_rng([run, 1]) for run in range(count))


def is_advised(result: bw.WaldResult) -> bool:
    return any(problem.code == "not-normal" for problem in result.problems)


def normal(runs: int) -> Iterator[Row]:
    """Put the null where p lies between 0.5 and 1e-6, evenly in its logarithm."""
    for name, m, draw in [
        ("4 × 1,000 independent", 1, lambda rng, m: rng.normal(size=(1_000, 4, m))),
        ("AR(0.9), 20,000", 1, lambda rng, m: ar(rng, 0.9, 20_000, 1, m)),
        ("Metropolis, 10,000", 1, lambda rng, m: metropolis(rng, m, 0)(10_000)),
        ("Metropolis, 10,000", 3, lambda rng, m: metropolis(rng, m, 0)(10_000)),
        ("4 × 1,000, correlated 0.9", 5, lambda rng, m: rng.normal(size=(1_000, 4, m))),
        ("4 × 1,000 independent", 30, lambda rng, m: rng.normal(size=(1_000, 4, m))),
    ]:
        held, advised = [], []
        root = np.linalg.cholesky(np.where(np.eye(m), 1, 0.9 * ("correlated" in name)))
        for rng in generators(runs // (1 + (m > 3))):
            truth, direction = 0.5 * 2e-6 ** rng.random(), rng.normal(size=m)
            shift = direction * np.sqrt(stats.chi2.isf(truth, m) / (direction @ direction))
            result = bw.wald_test(((draw(rng, m) + shift) @ root.T).swapaxes(0, 1), "x = 0")
            low, high = result.tail_pvalue_range
            held.append(low <= truth <= high)
            advised.append(is_advised(result))
        yield {
            "draws": name,
            "m": str(m),
            "the range holds p": share(held),
            "`not-normal`": percent(advised),
        }


def real(runs: int) -> Iterator[Row]:
    """Put the null at each parameter's quantiles in the other half of the chains."""
    for name, chains in posteriordb(Path(os.environ["BWALD_PUBLIC_DATA"])):
        results, ratios = [], []
        for own in np.moveaxis(chains, -1, 0):
            for level in (0.005, 0.025, 0.975, 0.995):
                null = bw.Hypothesis.point(np.quantile(own[5:], level))
                results.append(result := bw.wald_test(own[:5], null, layout="chains"))
                ratios.append(
                    np.array([result.pvalue, result.tail_pvalue]) / (2 * min(level, 1 - level))
                )
        is_off = np.abs(np.log(ratios)) > np.log(3)
        advised = np.array(list(map(is_advised, results)))
        yield {
            "posterior": name,
            "nulls": str(len(results)),
            "T's p is off by 3": str(is_off[:, 0].sum()),
            "of those, advised": str((is_off[:, 0] & advised).sum()),
            "the tail's is": str(is_off[:, 1].sum()),
        }


def two_fits(runs: int) -> Iterator[Row]:
    def lanes(steps: np.ndarray) -> np.ndarray:
        return steps.swapaxes(0, 1)

    for name, m, wald, first, second in [
        (
            "AR(0.5), 4 × 1,000 each",
            1,
            3.84,
            *[lambda rng, m: lanes(ar(rng, 0.5, 1_000, 4, m))] * 2,
        ),
        (
            "AR(0.9) of 30,000, and 1,500 independent",
            2,
            6,
            lambda rng, m: lanes(ar(rng, 0.9, 30_000, 1, m)),
            lambda rng, m: rng.normal(size=(1, 1_500, m)),
        ),
        (
            "Metropolis, and a skewed chain",
            3,
            25,
            lambda rng, m: lanes(metropolis(rng, m, 0)(15_000)),
            lambda rng, m: lanes(skewed(rng, m, 0)(8_000)),
        ),
        (
            "the first, from one seed",
            1,
            3.84,
            lambda rng, m: lanes(ar(rng, 0.5, 1_000, 4, m)),
            None,
        ),
    ]:
        held = []
        for rng in generators(runs):
            draws = first(rng, m)
            others = 2 * (draws if second is None else second(rng, m))
            result = bw.compare(draws + np.sqrt(5 * wald / m), others)
            held.append(abs(result.wald - wald) < 1.96 * result.nse)
        yield {"fits": name, "m": str(m), "W": f"{wald:g}", "holds the truth": share(held)}


STUDIES = [normal, real, two_fits]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1_000, help="in a cell (default: 1000)")
    parser.add_argument("--only", nargs="+", choices=[study.__name__ for study in STUDIES])
    options = parser.parse_args()
    for study in STUDIES:
        if study.__name__ in (options.only or [study.__name__]):
            print(f"{study.__name__}\n\n{markdown(list(study(options.runs)))}\n", flush=True)


if __name__ == "__main__":
    main()
