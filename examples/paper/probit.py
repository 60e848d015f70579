"""Test whether the parents' education affects how far a child goes in high school.

The model is an ordered probit joined to a two-limit censored regression. The paper's survey is
not at hand, so the data are SIMULATED at its posterior means: no figure here can match its own.
"""

import sys
from collections.abc import Sequence

import numpy as np
from rival_statistics import Estimate
from schooling import rivals
from schooling.model import Survey
from schooling.sampler import Sampler, State
from schooling.synthetic import SCHOOL, TRUTH, synthetic_survey
from study_tools import at_least, print_statistics, print_table, study_parser, timed

import bwald_stream as bw

TESTED = [list(SCHOOL).index(name) for name in ("father", "mother")]
BURN_IN = 1_000
MAX_DRAWS = 200_000


def fit(
    survey: Survey, stop: bw.StopRule, rng: np.random.Generator
) -> tuple[bw.WaldResult, np.ndarray]:
    """Return the test, and the draws it used. Only the rivals need them kept."""
    kept = []

    def keep(state: State) -> np.ndarray:
        kept.append(state.parameters.draw())
        return kept[-1]

    sampler = Sampler(survey, rng)
    # Not "auto", which watches the tested parameters alone: the rivals use every parameter.
    stream = bw.WaldStream("father = mother = 0", names=list(TRUTH), stop=stop, burn_in=BURN_IN)
    result, _ = bw.run_gibbs(
        sampler.sweep, sampler.start(), stream, max_draws=MAX_DRAWS, extract=keep
    )
    return result, np.array(kept[BURN_IN:])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--people", type=at_least(500), help="sample size (default: 5,000)")
    options = parser.parse_args(arguments)
    rng = np.random.default_rng(options.seed)
    survey = synthetic_survey(options.people or (500 if options.quick else 5_000), rng)
    stop = bw.Tolerance(relative=0.05 if options.quick else 0.02)

    (result, draws), seconds = timed(lambda: fit(survey, stop, rng))
    print(f"{len(survey.grade):,} people, simulated at the paper's posterior means\n\n{result}\n")
    if not result.done:
        sys.exit(f"T had not settled after {MAX_DRAWS:,} draws")
    print_table(
        "Posterior",
        (
            {
                "parameter": name,
                "true": true,
                "mean": f"{each.mean():.4f}",
                "sd": f"{each.std():.4f}",
            }
            for (name, true), each in zip(TRUTH.items(), draws.T, strict=True)
        ),
    )

    null = survey.without(TESTED)
    null_draws, null_seconds = timed(lambda: Sampler(null, rng).draws(len(draws), BURN_IN))
    score, score_seconds = timed(lambda: rivals.li_liu_yu(survey, TESTED, null_draws, draws))
    bayes, bayes_seconds = timed(
        lambda: (
            rivals.log_marginal_likelihood(survey, draws, rng)
            - rivals.log_marginal_likelihood(null, null_draws, rng)
        )
    )
    print_statistics(
        (Estimate(result.statistic, result.nse), seconds),
        (score, seconds + null_seconds + score_seconds),
        (bayes, seconds + null_seconds + bayes_seconds),
    )


if __name__ == "__main__":
    main()
