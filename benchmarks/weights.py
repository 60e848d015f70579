"""Weighted draws: how often W ± 1.96 NSE holds the truth, and what weights cost.

    python benchmarks/weights.py [--runs N] [coverage] [dynesty] [uneven] [speed]

Every posterior is normal, with unit variances and a known mean, so the true W is its square.
"""

import argparse
import time
from collections import Counter

import numpy as np
from scipy import signal, special, stats

import bwald_stream as bw

MEAN = np.array([2.0, 1.0, -1.0])
HALF_WIDTH = 10  # of the flat prior, for nested sampling


def log_likelihood(x):
    return -0.5 * np.sum((x - MEAN) ** 2, axis=-1)


def importance(rng, count=4000, shift=0.3, scale=1.3):
    z = rng.standard_normal((count, 3))
    x = MEAN + shift + scale * z
    return x, {"log_weights": log_likelihood(x) + 0.5 * np.sum(z**2, axis=1)}


def student(rng, count=4000):
    proposal = stats.multivariate_t(MEAN + 0.3, df=3, seed=rng)
    x = proposal.rvs(count)
    return x, {"log_weights": log_likelihood(x) - proposal.logpdf(x)}


def chain(rng, steps=40_000, chains=1, phi=0.9):
    noise = rng.standard_normal((chains, steps + 200, 3)) * np.sqrt(1 - phi**2)
    z = signal.lfilter([1], [1, -phi], noise, axis=1)[:, 200:]
    x = MEAN + 0.3 + 1.2 * z
    return x, {"log_weights": log_likelihood(x) + 0.5 * np.sum(z**2, axis=2)}


def nested(rng, live=500, size=3):
    """Return an exact run in a ball around the mean, which ends with its live points."""
    counts = np.r_[np.full(int((8 + 2.5 * size) * live), live), np.arange(live, 0, -1)]
    radii = HALF_WIDTH * np.exp(-np.cumsum(rng.exponential(1 / counts)) / size)
    z = rng.standard_normal((len(counts), size))
    x = z[:, :3] * (radii / np.linalg.norm(z, axis=1))[:, np.newaxis] + MEAN
    log_volumes = -np.cumsum(np.log1p(1 / counts)) - np.log(counts)
    return x, {"log_weights": log_volumes - radii**2 / 2, "stats": {"logl": -(radii**2) / 2}}


def weights_alone(rng, **settings):
    x, options = nested(rng, **settings)
    return x, {"log_weights": options["log_weights"]}


def resample(rng):
    x, options = importance(rng, 2000)
    return rng.choice(x, 8000, p=special.softmax(options["log_weights"])), {}


def dynesty_run(rng, live=100, is_dynamic=False):
    import dynesty

    def transform(u):
        return MEAN + 6 * (2 * u - 1)

    common = {"bound": "single", "sample": "unif", "bootstrap": 0, "enlarge": 1.5, "rstate": rng}
    common["first_update"] = {"min_ncall": 0, "min_eff": 50}
    if is_dynamic:
        sampler = dynesty.DynamicNestedSampler(log_likelihood, transform, 3, **common)
        sampler.run_nested(
            nlive_init=live // 2, nlive_batch=live // 2, maxbatch=2, print_progress=False
        )
    else:
        sampler = dynesty.NestedSampler(log_likelihood, transform, 3, nlive=live, **common)
        sampler.run_nested(dlogz=0.1, print_progress=False)
    return sampler.results, {}


KINDS = {
    "importance sampling, normal proposal": importance,
    "importance sampling, t(3) proposal": student,
    "a reweighted chain": chain,
    "four reweighted chains": lambda rng: chain(rng, 10_000, 4),
    "nested sampling, 500 live points": nested,
    "the same, 150 live points, 10 parameters, weights alone": lambda rng: weights_alone(
        rng, live=150, size=10
    ),
    "a resample to equal weights": resample,
}
SLOW = {
    "dynesty, 500 live points": lambda rng: dynesty_run(rng, 500),
    "dynamic dynesty, 250 live points and two batches": lambda rng: dynesty_run(rng, 500, True),
}
NULLS = {"x[0] = 0": 4.0, "x[0] = x[1] = x[2] = 0": 6.0}


def coverage(kinds, runs):
    print(f"| {runs:,} runs of | one restriction | three | NSE over sd | problems |")
    print("| --- " * 5 + "|")
    for name, make in kinds.items():
        rng, rows, codes = np.random.default_rng(0), [], Counter()
        for _ in range(runs):
            draws, options = make(rng)
            results = bw.wald_test(draws, list(NULLS), **options).values()
            rows.append([(r.wald, r.nse) for r in results])
            codes.update({p.code for r in results for p in r.problems})
        wald, nse = np.transpose(rows)
        held = np.mean(np.abs(wald.T - list(NULLS.values())) < 1.96 * nse.T, axis=0)
        ratios = np.sqrt(np.mean(nse**2, axis=1)) / wald.std(axis=1)
        found = ", ".join(f"{code} {count / runs:.1%}" for code, count in codes.most_common())
        shown = " | ".join(f"{share:.1%}" for share in held)
        print(f"| {name} | {shown} | {ratios[0]:.2f}, {ratios[1]:.2f} | {found} |", flush=True)


def real_runs(runs):
    coverage({"dynesty, 100 live points": dynesty_run}, runs * 4 // 5)
    coverage(SLOW, runs * 4 // 25)


def uneven(runs):
    """Narrow the proposal. Under 0.71 of the posterior's sd, the weights have no variance."""
    print("| proposal's sd | holds the truth | uneven-weights | holds it, or has a problem |")
    print("| --- " * 4 + "|")
    for scale in (1.0, 0.9, 0.8, 0.7, 0.5):
        rng, rows = np.random.default_rng(0), []
        for _ in range(runs):
            x, options = importance(rng, scale=scale)
            result = bw.wald_test(x, "x[0] = 0", **options)
            is_held, codes = (
                abs(result.wald - 4) < 1.96 * result.nse,
                [p.code for p in result.problems],
            )
            rows.append((is_held, "uneven-weights" in codes, is_held or bool(codes)))
        print(f"| {scale} | " + " | ".join(f"{s:.0%}" for s in np.mean(rows, axis=0)) + " |")


def speed(repeats=9):
    x, options = importance(np.random.default_rng(0), 1_000_000)
    given = {"none": {}, "weights": {"weights": np.exp(options["log_weights"])}, "logs": options}
    calls = {null: lambda own, null=null: bw.wald_test(x, null, **own) for null in NULLS}
    print("| a million draws | unweighted | `weights=` | `log_weights=` |\n" + "| --- " * 4 + "|")
    for name, call in (calls | {"summary": lambda own: bw.summary(x, **own)}).items():
        times = []
        for own in list(given.values()) * (repeats + 1):
            start = time.process_time()
            call(own)
            times.append(time.process_time() - start)
        plain, *others = np.median(np.reshape(times, (-1, 3))[1:], axis=0)
        ratios = " | ".join(f"{other / plain:.1f}×" for other in others)
        print(f"| `{name}` | {1000 * plain:.0f} ms | {ratios} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["coverage", "dynesty", "uneven", "speed"])
    parser.add_argument("--runs", type=int, default=1000)
    arguments = parser.parse_args()
    studies = {
        "coverage": lambda: coverage(KINDS, arguments.runs),
        "dynesty": lambda: real_runs(arguments.runs),
        "uneven": lambda: uneven(arguments.runs // 5),
        "speed": speed,
    }
    for part in arguments.parts:
        studies[part]()
