"""R-hat and drift of the untested parameters, and which of them are judged."""

import numpy as np
import pytest

import bwald_stream as bw
import oracles
from feeding import ANY_NSE, codes, feed_lanes, generators, message


def beside_a_healthy_test(rng, others, **options):
    """Return the result for ``others``, of shape (steps, chains, parameters), from x[1] on."""
    stream = bw.WaldStream("x[0] = 0", stop=ANY_NSE, **options)
    feed_lanes(stream, np.dstack([rng.normal(2, size=others.shape[:2]), others]), "chains")
    return stream.result()


def test_the_stop_waits_for_an_r_hat_of_1_1(rng):
    others = rng.normal(size=(1_000, 4, 4))
    others[:, :2] *= [1, 1.5, 2.5, 3]
    _, mild, bad, worst = (oracles.rank_rhat(others[..., place].T) for place in range(4))
    assert 1.01 < mild < 1.1 < bad < worst
    assert beside_a_healthy_test(rng, others[..., :2], watch="all").done

    result = beside_a_healthy_test(rng, others[..., [0, 1, 1, 2, 3]], watch="all")
    complaint = message(result, "others-unsettled")
    assert complaint.startswith(f"'x[5]' has not settled, with an R-hat of {worst:.2f}")
    assert "nor have 1 more" in complaint
    assert result.draws_needed == pytest.approx(4_000 * (worst**2 - 1) / (1.1**2 - 1))


@pytest.mark.parametrize(
    "start", [lambda t: 2.0 * (t < 100), lambda t: 1_000 * 0.1**t], ids=["faint", "brief"]
)
def test_a_transient_in_an_untested_parameter_is_named(rng, start):
    others = rng.normal(size=1_000) + start(np.arange(1_000))
    result = beside_a_healthy_test(rng, others.reshape(-1, 1, 1))
    assert "'x[1]' differs between the start" in message(result, "others-unsettled")


def test_heavy_tails_of_an_untested_parameter_are_no_transient():
    for rng in generators(10):
        assert codes(beside_a_healthy_test(rng, rng.standard_cauchy((1_000, 1, 5)))) == []


def test_a_setting_that_differs_between_chains_is_no_parameter(rng):
    step_sizes = np.broadcast_to([[0.31], [0.27], [0.35]], (500, 3, 1))
    assert codes(beside_a_healthy_test(rng, step_sizes, watch="all")) == []


@pytest.mark.parametrize("level", [0, 0.01])
def test_a_parameter_that_moves_in_small_steps_is_judged(rng, level):
    walk = level + 1e-7 * rng.normal(size=(1_000, 1, 1)).cumsum(axis=0)
    assert codes(beside_a_healthy_test(rng, walk)) == ["others-unsettled"]
