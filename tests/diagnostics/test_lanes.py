"""The floor that the spread of chains or walkers sets, and the bars for their problems."""

import numpy as np
import pytest
from scipy import stats

import bwald_stream as bw
from feeding import codes, feed_lanes, message


def pooled(steps, kind="chains"):
    stream = bw.WaldStream("x = 0")
    feed_lanes(stream, steps, kind)
    return stream.result()


@pytest.mark.parametrize("walkers", [4, 32])
def test_the_error_is_at_least_the_lower_limit_that_the_walkers_spread_gives(rng, walkers):
    x = rng.normal(np.linspace(1, 3, walkers), size=(1_024, walkers))
    limit = stats.chi2.ppf(0.9, walkers - 1)
    variance = (walkers - 1) * x.mean(axis=0).var(ddof=1) / limit / walkers
    (estimate,) = pooled(x[..., np.newaxis], "walkers").estimates
    # Wilson and Hilferty's quantile is 0.6% too low at 3 degrees of freedom.
    assert estimate.mcse**2 == pytest.approx(variance, rel=0.007)


@pytest.mark.parametrize(("errors", "disagrees"), [(4, False), (7.5, True)])
def test_a_chain_must_be_five_standard_errors_from_the_rest(rng, errors, disagrees):
    x = rng.normal(size=(100, 4, 1))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    x[:, 2] += errors * np.sqrt(1 / 100 + 1 / 300)
    assert ("chains-disagree" in codes(pooled(x))) == disagrees


def test_the_far_larger_of_two_disagreements_is_named(rng):
    x = rng.normal(size=(2_000, 4, 2))
    x[:, 1] += [0.3, 1]
    assert "the mean of 'x[1]'" in message(pooled(x), "chains-disagree")


@pytest.mark.parametrize("steps", [49, 50])
def test_a_chain_is_stuck_after_fifty_steps(rng, steps):
    x = rng.normal(size=(120, 4, 1))
    x[-steps:, 1] = 0.5
    assert ("stuck" in codes(pooled(x))) == (steps == 50)


def test_short_discrete_chains_that_agree_by_chance_are_no_duplicates(rng):
    x = rng.random((5, 100, 1)) < 0.5
    x[:, 1] = x[:, 0] = [[0], [1], [1], [0], [1]]
    assert "duplicate-chains" not in codes(pooled(x))
