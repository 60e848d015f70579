"""The paper's Table 1: T, the Wald statistic and the Bayes factor for a normal mean.

The observations have variance 1 and the null is theta = 0. The paper does not give its sample
means, so they are recovered from its Wald row, n × mean², and taken to be positive.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from rival_statistics import Estimate
from study_tools import print_table, study_parser

import bwald_stream as bw


class Normal(NamedTuple):
    mean: float
    variance: float

    def height_at_zero(self) -> float:
        """Return twice the log density at zero, less a constant."""
        return -(self.mean**2) / self.variance - math.log(self.variance)


PRIORS = {"informative": Normal(0.1, 1e-3), "vague": Normal(0.0, 1e50)}
SIZES = (10, 100, 1_000, 10_000)
PAPER_WALD = (0.01, 1.23, 11.32, 86.03)
PAPER_T = {"informative": (10.96, 12.22, 22.30, 96.98), "vague": (1.01, 2.23, 12.32, 87.03)}
PAPER_TWICE_LOG_BF = {
    "informative": (9.96, 11.12, 20.60, 93.58),
    "vague": (-117.42, -118.50, -110.72, -38.00),
}


def posterior(prior: Normal, size: int, wald: float) -> Normal:
    sample_mean = math.sqrt(wald / size)
    variance = 1 / (size + 1 / prior.variance)
    return Normal(variance * (size * sample_mean + prior.mean / prior.variance), variance)


def exact_statistic(belief: Normal) -> float:
    return 1 + belief.mean**2 / belief.variance


def twice_log_bayes_factor(prior: Normal, belief: Normal) -> float:
    """Use the Savage-Dickey ratio: the prior's density at the null over the posterior's."""
    return prior.height_at_zero() - belief.height_at_zero()


def stream_draws(belief: Normal, tolerance: float, rng: np.random.Generator) -> bw.WaldResult:
    stream = bw.WaldStream("theta = 0", names=["theta"], stop=bw.Tolerance(relative=tolerance))
    while not stream.extend(rng.normal(belief.mean, math.sqrt(belief.variance), (1_000, 1))):
        pass
    return stream.result()


def compare(prior: Normal, belief: Normal, result: bw.WaldResult) -> dict[str, str]:
    streamed = Normal(result.mean[0], result.cov[0, 0])
    return {
        "T": f"{exact_statistic(belief):.2f}",
        "streamed T": str(Estimate(result.statistic, result.nse)),
        "2 log BF": f"{twice_log_bayes_factor(prior, belief):.2f}",
        "streamed 2 log BF": f"{twice_log_bayes_factor(prior, streamed):.2f}",
    }


def table_one(tolerance: float, rng: np.random.Generator) -> Iterator[dict[str, object]]:
    for name, prior in PRIORS.items():
        published = zip(SIZES, PAPER_WALD, PAPER_T[name], PAPER_TWICE_LOG_BF[name], strict=True)
        for size, wald, paper_t, paper_bf in published:
            belief = posterior(prior, size, wald)
            # Under a flat prior, T less its degrees of freedom is the Wald statistic.
            flat = stream_draws(posterior(Normal(0.0, math.inf), size, wald), tolerance, rng)
            yield {
                "prior": name,
                "n": size,
                "Wald": f"{wald:.2f}",
                "streamed Wald": f"{flat.wald:.2f}",
                **compare(prior, belief, stream_draws(belief, tolerance, rng)),
                "paper's T": f"{paper_t:.2f}",
                "paper's 2 log BF": f"{paper_bf:.2f}",
            }


def paradox(tolerance: float, rng: np.random.Generator) -> Iterator[dict[str, object]]:
    for variance in (1.0, 1e2, 1e5, 1e10, 1e50):
        prior = Normal(0.0, variance)
        belief = posterior(prior, SIZES[2], PAPER_WALD[2])
        result = stream_draws(belief, tolerance, rng)
        yield {"prior variance": f"{variance:g}", **compare(prior, belief, result)}


def main(arguments: Sequence[str] | None = None) -> None:
    options = study_parser(__doc__).parse_args(arguments)
    rng = np.random.default_rng(options.seed)
    tolerance = 0.02 if options.quick else 0.002
    print_table("Table 1, in closed form and from streamed draws", table_one(tolerance, rng))
    print_table(
        f"The Jeffreys-Lindley paradox at n = {SIZES[2]:,}: a wider prior turns the Bayes factor "
        "toward the null and leaves T alone",
        paradox(tolerance, rng),
    )


if __name__ == "__main__":
    main()
