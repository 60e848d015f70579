"""What the study scripts share: their common options, and how they report."""

import argparse
import time
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import pandas as pd
from rival_statistics import Estimate
from scipy import stats

Value = TypeVar("Value")


def study_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a small, rough run of a few seconds")
    parser.add_argument("--seed", type=at_least(0), default=0, help="random seed (default: 0)")
    return parser


def at_least(minimum: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < minimum:
            raise argparse.ArgumentTypeError(f"must be at least {minimum}, not {text}")
        return int(text)

    return integer


def timed(work: Callable[[], Value]) -> tuple[Value, float]:
    """Return the outcome and its CPU time in seconds."""
    start = time.process_time()
    return work(), time.process_time() - start


def agreement(count: int, trials: int, paper_percent: float, paper_trials: int) -> float:
    """Return the p-value of Fisher's exact test that our rate and the paper's are the same."""
    paper_count = round(paper_percent * paper_trials / 100)
    table = [[count, trials - count], [paper_count, paper_trials - paper_count]]
    return float(stats.fisher_exact(table).pvalue)


def print_table(title: str, rows: Iterable[Mapping[str, object]]) -> None:
    table = pd.DataFrame(list(rows), dtype=object).fillna("")
    print(f"{title}\n\n{table.to_string(index=False)}\n", flush=True)


def print_statistics(
    wald: tuple[Estimate, float], score: tuple[Estimate, float], bayes: tuple[Estimate, float]
) -> None:
    """Set T beside its two rivals. Each comes with its time."""
    statistics = {"T": wald, "Li-Liu-Yu": score, "log Bayes factor": bayes}
    print_table(
        "T and its rivals; each time includes the chains that the statistic needs",
        (
            {"statistic": name, "value ± NSE": str(estimate), "CPU seconds": f"{seconds:.1f}"}
            for name, (estimate, seconds) in statistics.items()
        ),
    )
