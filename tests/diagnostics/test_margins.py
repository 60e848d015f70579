"""Measures of one quantity's distribution, on exact quantiles, and the advice on tails."""

import numpy as np
import pytest
from scipy import stats

from bwald_stream._stats.quantiles import grids, hill, l_skewness, valleys
from feeding import codes, result_of

LEVELS = (np.arange(4_000) + 0.5) / 4_000


def test_an_exponential_has_an_l_skewness_of_a_third():
    ordered = 7 + 3 * stats.expon.ppf(LEVELS)[np.newaxis]
    assert l_skewness(ordered) == pytest.approx(1 / 3, abs=1e-3)


def test_hill_s_estimate_is_the_inverse_of_a_pareto_s_exponent():
    assert hill(5 * stats.pareto.ppf(LEVELS, 2), 0.1) == pytest.approx(1 / 2, rel=1e-3)


def test_a_grid_is_found_far_from_zero():
    counts, steps = grids(2.0**40 + np.array([[0, 0, 0.5, 0.5, 2]]))
    assert (counts[0], steps[0]) == (3, 0.5)


def test_a_valley_has_its_depth_and_its_place():
    ordered = np.r_[0:100, 100:200:5, 200:300].astype(float)[np.newaxis]
    depths, places = valleys(ordered, 20, floor=np.zeros(1))
    assert (depths[0], places[0]) == (5, 150)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_tails_are_heavy_only_if_they_go_on_whatever_the_unit(rng, unit):
    def has_heavy_tails(quantiles):
        return "heavy-tails" in codes(result_of(unit * rng.permutation(quantiles)))

    assert has_heavy_tails(stats.t.ppf(LEVELS[2::4], 2.2))
    assert not has_heavy_tails(np.r_[stats.norm.ppf(LEVELS[2::5]), np.linspace(-20, 20, 150)])
