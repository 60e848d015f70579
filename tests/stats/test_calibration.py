"""A quick subset of benchmarks/calibration.py. Each bound allows for binomial error."""

import numpy as np
import pytest
from scipy import stats

import bwald_stream as bw
import oracles
import synthetic
from feeding import is_plausible
from synthetic import autoregression
from trials import Cell, tutorial_length

RUNS = 200
STICKY = Cell("sticky", autoregression(0.95), 1, 3.84, 40_000)


def holds_the_truth(cell, runs=RUNS, **options):
    results = [cell.fixed_length(cell.tape(seed), **options) for seed in range(runs)]
    return [abs(result.statistic - cell.truth) < 1.96 * result.nse for result in results]


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell",
    [
        STICKY,
        Cell("antithetic", autoregression(-0.9), 1, 3.84, 12_000),
        Cell("near the null", autoregression(0), 1, 0.4, 2_000),
        Cell("slow and fast", synthetic.slow_and_fast, 1, 3.84, 25_000),
        Cell("skewed", synthetic.skewed, 1, 280, 10_000),
        Cell("chains", autoregression(0.8, 4), 3, 7.81, 2_500),
        Cell("walkers", autoregression(0.8, 16), 1, 3.84, 1_000, is_ensemble=True),
    ],
    ids=lambda cell: cell.name,
)
def test_the_error_bar_covers(cell):
    assert is_plausible(holds_the_truth(cell, 2 * RUNS), 0.93, 0.97)


@pytest.mark.slow
def test_the_papers_estimator_fails_that_check_on_a_sticky_chain():
    assert not is_plausible(holds_the_truth(STICKY, nse="paper"), 0.93, 0.97)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "burn_in"), [(0, 0), (300, "auto")])
def test_a_tolerance_stop_is_accurate_and_not_late(start, burn_in):
    cell = Cell("AR(0.8)", autoregression(0.8), 1, 3.84, 15_000)
    tolerance = oracles.gaussian_ar1_nse(cell.wald, 0.8, cell.steps)
    results = [
        cell.until_stop(cell.tape(seed, start), bw.Tolerance(tolerance), burn_in=burn_in)
        for seed in range(RUNS)
    ]
    assert all(result.done for result in results)
    assert is_plausible([abs(r.statistic - cell.truth) < 1.96 * tolerance for r in results], 0.92)
    assert np.median([r.n_draws + r.n_discarded for r in results]) <= 1.25 * cell.steps


@pytest.mark.slow
def test_a_decision_is_right():
    # At a risk of 1% in each run, more wrong verdicts than this have a chance under 1 in 1,000.
    wrong = []
    for process in (autoregression(0.3), synthetic.slow_and_fast):
        for shift in (-0.15, 0.05):
            cell = Cell("", process, 1, stats.chi2.ppf(0.95, 1) * (1 + shift), 20_000)
            results = [cell.until_stop(cell.tape(seed), bw.Decision(0.01)) for seed in range(100)]
            assert all(result.done for result in results)
            wrong.append(sum(result.reject != (shift > 0) for result in results))
    assert max(wrong) <= stats.binom.isf(0.001, 100, 0.01)
    assert sum(wrong) <= stats.binom.isf(0.001, 400, 0.01)


def test_the_study_stops_where_a_users_loop_would():
    tape, rule = STICKY.tape(0), bw.Tolerance(0.3)
    stream = STICKY.stream(stop=rule)
    assert any(stream.update(draw) for (draw,) in tape.read(0, 100_000))
    assert stream.result() == STICKY.until_stop(tape, rule)


def test_the_tutorials_rule_runs_for_a_hundred_autocorrelation_times():
    lengths = [tutorial_length(STICKY.tape(seed)) for seed in range(20)]
    assert np.median(lengths) == pytest.approx(100 * 39, rel=3 * 0.45 / np.sqrt(20))
