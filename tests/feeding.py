"""Ways to feed a stream that many tests share."""

import re

import numpy as np
from scipy import stats

import bwald_stream as bw

# Met as soon as the run has no problem, so only the diagnostics can hold it back.
ANY_NSE = bw.Tolerance(1e300)


def fed(draws, hypothesis="x = 0", **options):
    stream = bw.WaldStream(hypothesis, **options)
    stream.extend(draws)
    return stream


def result_of(draws, hypothesis="x = 0", **options):
    return fed(draws, hypothesis, **options).result()


def feed_lanes(stream, steps, kind):
    """Feed an array of shape (steps, lanes, parameters) as "walkers" or as "chains"."""
    if kind == "walkers":
        return stream.extend_ensemble(steps)
    return [stream.extend(steps[:, lane], chain=lane) for lane in range(steps.shape[1])][-1]


def first_stop(stream, draws, kind="chains"):
    """Feed all of ``draws`` in small pieces. Return the result at the first stop, or None."""
    steps = draws if draws.ndim == 3 else draws.reshape(len(draws), 1, -1)
    stop, start = None, 0
    while start < len(steps):
        end = start + max(100, start // 40)
        if feed_lanes(stream, steps[start:end], kind) and stop is None:
            stop = stream.result()
        start = end
    return stop


def codes(result):
    return [problem.code for problem in result.problems]


def message(result, code):
    return result.problems[codes(result).index(code)].message


def generators(count):
    return [np.random.default_rng(seed) for seed in range(count)]


def is_plausible(successes, low, high=1.0):
    """Tell whether a rate from ``low`` to ``high`` is within a 99.9% interval."""
    interval = stats.binomtest(sum(successes), len(successes)).proportion_ci(0.999)
    return interval.low <= high and interval.high >= low


def gain(result):
    """Read by how much control variates cut the variance."""
    return float(re.search(r"([\d,.]+)-fold", result.control_variates)[1].replace(",", ""))
