"""Advice on a posterior's shape, and constraints that rounding hides."""

import numpy as np
import pytest

import bwald_stream as bw
import oracles
import shapes
from feeding import ANY_NSE, codes, generators, is_plausible, message, result_of


def advice(result):
    return message(result, "not-normal") if "not-normal" in codes(result) else ""


@pytest.mark.parametrize(("draw", "word"), shapes.MISLEADING.values(), ids=shapes.MISLEADING)
def test_a_misleading_shape_is_named(draw, word):
    assert is_plausible([word in advice(result_of(draw(rng))) for rng in generators(10)], 0.98)


@pytest.mark.slow
@pytest.mark.parametrize("draw", shapes.HARMLESS.values(), ids=shapes.HARMLESS)
def test_a_harmless_shape_gets_no_advice(draw):
    assert is_plausible([not advice(result_of(draw(rng))) for rng in generators(60)], 0.98)


def test_advice_on_shape_marks_the_verdict_and_holds_back_no_stop(rng):
    result = result_of(abs(rng.normal(size=4_000)), stop=ANY_NSE)
    assert codes(result) == ["not-normal"]
    assert result.done
    assert "unreliable" in str(result)


def test_a_short_tail_toward_the_null_matters_though_t_is_small(rng):
    assert "skewed" in advice(result_of(rng.exponential(size=4_000) - 0.03))


def test_skew_is_not_judged_before_the_run_has_settled(rng):
    x = rng.exponential(size=4_000) - 3
    assert "skewed" in advice(result_of(x))
    assert not advice(result_of(x[:150]))


def test_a_spike_is_given_its_share(rng):
    x = rng.normal(3, 1, 1_000)
    x[::4] = 2
    assert "in 25% of the draws" in advice(result_of(x, "x = 2"))


def test_chains_that_start_at_the_null_have_no_spike(rng):
    x = rng.normal(0.5, size=(8, 500, 1))
    x[:, :5] = 0
    assert not advice(bw.wald_test(x, "x = 0"))


def test_lost_digits_far_from_the_null_do_not_matter(rng):
    assert not advice(result_of(shapes.six_digits(rng.normal(1_000_004, 2, 4_000))))


def test_the_shape_of_one_quantity_does_not_matter_if_another_decides(rng):
    x = np.c_[abs(rng.normal(size=4_000)), rng.normal(15, size=4_000)]
    assert not advice(result_of(x))


STORES = {
    "2 decimals": lambda x: x.round(2),
    "4 decimals": lambda x: x.round(4),
    "3 digits": np.vectorize(lambda value: float(f"{value:.3g}")),
    "float32": np.float32,
    "3 decimals in float32": lambda x: np.float32(x.round(3)),
}


@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
def test_a_rounded_simplex_keeps_its_constraint(rng, store):
    p = store(rng.dirichlet([29, 40, 52], 4_000))
    for hypothesis, code in (("x = 1/3", "singular"), ("sum(x) = 1", "stuck")):
        result = result_of(p, hypothesis, stop=ANY_NSE)
        assert codes(result) == [code]
        assert np.isnan(result.pvalue)
        assert not result.done
    free = result_of(p, "x[:2] = 1/3", stop=ANY_NSE)
    assert free.done
    assert free.statistic == pytest.approx(oracles.statistic(np.float64(p[:, :2]) - 1 / 3))


def test_a_rounded_sum_is_no_restriction(rng):
    a, b = rng.normal(size=(2, 2_000))
    result = result_of(np.c_[a, b, a + b].round(3), "x[0] + x[1] = x[2]")
    assert codes(result) == ["stuck"]


def test_a_free_quantity_neither_hides_a_constraint_nor_is_blamed(rng):
    x = np.c_[rng.dirichlet([29, 40, 52], 2_000), rng.normal(size=2_000)].round(3)
    result = result_of(x, "a = b = c = d = 0", names=list("abcd"))
    assert message(result, "singular").startswith("'a', 'b' and 'c' are")
    assert codes(result_of(x, "a + b + c = 1, d = 0", names=list("abcd"))) == ["stuck"]


def test_a_coarse_sum_in_which_nothing_cancels_is_no_constant(rng):
    x = rng.normal(0.3, 0.03, (2_000, 2)).round(1)
    assert result_of(x, "x[0] + x[1] = 0").statistic == pytest.approx(oracles.statistic(x.sum(1)))


@pytest.mark.parametrize("null", [0, 1])
def test_the_diagonal_of_a_float32_correlation_matrix_is_constant(rng, null):
    rows = np.float32(rng.normal(size=(2_000, 3, 5)))
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    result = result_of({"R": rows @ rows.swapaxes(1, 2)}, f"R[0, 0] = R[0, 1] = {null}")
    assert codes(result) == ["stuck"]
    assert "R[0,0]" in message(result, "stuck").replace(" ", "")


def test_what_varies_beyond_its_rounding_is_tested(rng):
    close = (rng.normal(size=(4_000, 2)) @ [[1, 1], [0, 0.002]]).round(3) + 3
    assert result_of(close, stop=ANY_NSE).done
    counts = rng.poisson(100, (4_000, 1)) + rng.integers(2, size=(4_000, 2)) * [0, 1]
    assert result_of(counts, stop=ANY_NSE).done
    assert result_of(rng.normal(1, 1e-7, 4_000), "x = 1", stop=ANY_NSE).done
