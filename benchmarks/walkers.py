"""Count how often emcee's arrays are noticed when given as chains, and how often chains are.

python benchmarks/walkers.py
"""

import emcee
import numpy as np
from scipy.signal import lfilter

from bwald_stream._draws.columns import ReadOptions
from bwald_stream._draws.containers import finished_chunks
from tables import markdown

ENSEMBLES = [(8, 300, 2), (32, 300, 5), (100, 50, 10), (200, 150, 3), (2000, 30, 3)]
SHAPES = [(4, 1000, 3), (150, 200, 2), (8, 50, 1), (100, 1), (1000, 3), (10_000, 2)]
RUNS, TRIALS = 20, 100


def is_refused(draws):
    try:
        list(finished_chunks(draws, ReadOptions(lambda columns: ())))
    except ValueError:
        return True
    return False


def sample(walkers, steps, parameters, seed):
    """Sample a normal, from the posterior for an even seed and from a small ball for an odd one."""
    sampler = emcee.EnsembleSampler(
        walkers, parameters, lambda x: -0.5 * (x**2).sum(axis=1), vectorize=True
    )
    sampler.random_state = np.random.RandomState(seed).get_state()
    start = np.random.default_rng(seed).normal(size=(walkers, parameters))
    sampler.run_mcmc(start * (1e-3 if seed % 2 else 1), steps)
    return sampler


def noticed(walkers, steps, parameters):
    runs = [sample(walkers, steps, parameters, seed) for seed in range(RUNS)]
    ways = {"whole": {}, "flat": {"flat": True}, "flat, thin=10": {"flat": True, "thin": 10}}
    return {"walkers": f"{walkers:,}", "steps": str(steps)} | {
        way: f"{sum(is_refused(run.get_chain(**options)) for run in runs)} of {RUNS}"
        for way, options in ways.items()
    }


def healthy_chains(rng, shape):
    def filtered(*feedback):
        return lfilter([1], [1, *-np.array(feedback)], rng.normal(size=shape), axis=-2)

    held = np.cumsum(rng.random(shape[:-1]) < 0.05, axis=-1)[..., np.newaxis]
    return {
        "independent": filtered(0),
        "ar(0.9)": filtered(0.9),
        "ar(0.999)": filtered(0.999),
        "ar(-0.8)": filtered(-0.8),
        "sticky": np.take_along_axis(filtered(0.7), held, -2),
        "far start": filtered(0.9) + 50 * 0.97 ** np.arange(shape[-2])[:, np.newaxis],
        "Cauchy": rng.standard_cauchy(shape),
        "swinging": filtered(2 * 0.97 * np.cos(rng.uniform(0.3, 2.5)), -(0.97**2)),
    }


def false_alarms(rng, shape):
    counts = {}
    for _ in range(TRIALS):
        for kind, draws in healthy_chains(rng, shape).items():
            counts[kind] = counts.get(kind, 0) + is_refused(draws)
    return {"shape": str(shape)} | {kind: f"{n} of {TRIALS}" for kind, n in counts.items()}


if __name__ == "__main__":
    print(markdown([noticed(*ensemble) for ensemble in ENSEMBLES]), end="\n\n")
    generator = np.random.default_rng(0)
    print(markdown([false_alarms(generator, shape) for shape in SHAPES]))
