"""Control variates from gradients: whether they cover, and what they refuse."""

import numpy as np
import pytest
from scipy import special, stats

import bwald_stream as bw
from bwald_stream._draws.chunk import Chunk, Layout
from control_variates import GRADIENTS, WALD, Trial, own_gradient
from feeding import codes, gain, generators, is_plausible
from synthetic import ar
from targets import TARGETS

SHAPE = 50
MEAN, SD = special.digamma(SHAPE), special.polygamma(1, SHAPE) ** 0.5
NULL = bw.Hypothesis.point([MEAN - 2 * SD] * 2, slice(2))  # W = 8


def with_gradients(x, gradient, hypothesis=NULL, is_exact=True, **options):
    stream = bw.WaldStream(hypothesis, control_variates=True, **options)
    stream._feed_chunk(Chunk(x, stats={"gradient": gradient}, has_exact_gradient=is_exact))
    return stream.result()


def log_gamma_draws(rng, count=20_000):
    x = np.log(rng.gamma(SHAPE, size=(count, 3)))
    return x, SHAPE - np.exp(x)


@pytest.mark.slow
def test_the_smaller_error_bar_covers():
    target = TARGETS["log-gamma(50), 5 dimensions"]()
    results = [Trial(target, seed).run("gradient", 3_000).fixed for seed in range(25)]
    assert np.mean(["-fold" in result.control_variates for result in results]) > 0.5
    assert is_plausible([abs(result.wald - WALD) < 1.96 * result.nse for result in results], 0.93)


def test_gradients_give_a_normal_posteriors_moments_exactly(rng):
    root = rng.normal(size=(4, 4))
    cov, mean = root @ root.T, rng.normal(size=4)
    x = mean + ar(rng, 0.5, 20_000, 4) @ root.T
    R = np.array([[1, 2, 0, 0], [0, 1, -1, 0]])
    null = bw.Hypothesis.linear(R, [0.5, 0])
    result = with_gradients(x, (mean - x) @ np.linalg.inv(cov), null)
    np.testing.assert_allclose(result.mean, R @ mean - [0.5, 0], rtol=1e-8)
    np.testing.assert_allclose(result.cov, R @ cov @ R.T, rtol=1e-8)
    assert gain(result) < 400  # a wall further out would look the same


def test_the_variance_that_is_left_gets_a_margin_of_a_half(rng):
    """No control can follow a part that has no gradient, so it is all that is left."""
    x = rng.normal(size=(20_000, 2))
    gradient = np.c_[-x[:, 0], np.full(len(x), np.nan)]
    (estimate,) = with_gradients(x, gradient, "x[0] + x[1] / 3 = 2").estimates
    assert estimate.mean == pytest.approx(x[:, 1].mean() / 3, abs=estimate.mcse / 5)
    # Each autocorrelation that is summed has an error of 1%, and counts twice.
    assert estimate.mcse**2 / (x[:, 1].var() / 9 / len(x)) == pytest.approx(1.5, rel=0.15)


@pytest.mark.parametrize(
    ("hypothesis", "mean", "variance"),
    [
        ("s = 1", np.exp(0.02), np.exp(0.04) * np.expm1(0.04)),
        ("s * m = 1", 2 * np.exp(0.02), 4.09 * np.exp(0.08) - 4 * np.exp(0.04)),
    ],
)
def test_constrained_and_nonlinear_contrasts_gain_and_cover(hypothesis, mean, variance):
    results = []
    for rng in generators(25):
        z = ar(rng, 0.3, 4_000, 2) * [0.2, 0.3]
        own = {"unconstrained_draw": z, "gradient": -z / [0.04, 0.09]}
        stream = bw.WaldStream(hypothesis, control_variates=True)
        draws = {"s": np.exp(z[:, 0]), "m": 2 + z[:, 1], "derived": np.zeros((len(z), 300))}
        stream._feed_chunk(Chunk(draws, stats=own, has_exact_gradient=True))
        results.append(stream.result())
    wald = (mean - 1) ** 2 / variance
    assert np.median([gain(result) for result in results]) > 10
    assert is_plausible([abs(result.wald - wald) < 1.96 * result.nse for result in results], 0.93)


def test_hundreds_of_parameters_gain_while_enough_draws_are_kept(rng):
    def tested(count):
        z = rng.normal(size=(count, 200))
        stream = bw.WaldStream("x[0] = 2", control_variates=True)
        own = {"unconstrained_draw": z, "gradient": -z}
        stream._feed_chunk(Chunk(z, stats=own, has_exact_gradient=True))
        return stream.result()

    assert "too few draws are kept" in tested(1_000).control_variates
    assert tested(2_000).wald == pytest.approx(4)


def test_a_jump_in_the_density_is_noticed_though_the_gradient_is_exact(rng):
    """It lies along an untested parameter, whose controls would bias the estimate unseen."""
    x, gradient = log_gamma_draws(rng)
    is_kept = (x[:, 2] > MEAN) | (rng.random(len(x)) < 0.5)
    assert "fails Stein's" in with_gradients(x[is_kept], gradient[is_kept]).control_variates


@pytest.mark.parametrize(("jump", "reason"), [(0, "-fold"), (2, "has a jump"), (50, "a wall")])
def test_a_jump_that_causes_no_divergence_is_found_in_a_short_run(jump, reason):
    """The posterior's own skew could explain a jump of about 1."""
    for rng in generators(10):
        x, gradient = log_gamma_draws(rng, 3_000)
        penalty = jump * (x[:, 0] < MEAN - 2.2 * SD)
        lp, kept = (
            (SHAPE * x - np.exp(x)).sum(axis=1) - penalty,
            rng.exponential(size=3_000) > penalty,
        )
        own = {"gradient": gradient[kept], "lp": lp[kept], "diverging": np.zeros(kept.sum())}
        stream = bw.WaldStream(NULL, control_variates=True)
        stream._feed_chunk(Chunk(x[kept], stats=own, has_exact_gradient=True))
        outcome = stream.result().control_variates
        assert reason in outcome or (jump and "Stein's" in outcome)


def test_only_the_draws_since_the_last_without_a_gradient_are_used(rng):
    x, gradient = log_gamma_draws(rng, 6_000)
    gradient[1_999, 0] = np.nan
    stream = bw.WaldStream(NULL, control_variates=True)
    stream.extend(x[:1_000])
    own = {"gradient": gradient[1_000:]}
    stream._feed_chunk(Chunk(x[1_000:], stats=own, has_exact_gradient=True))
    assert stream.result().wald == pytest.approx(with_gradients(x[2_000:], gradient[2_000:]).wald)


def test_gradients_may_come_one_by_one_in_mappings_and_in_part(rng):
    x, gradient = log_gamma_draws(rng, 3_000)
    hypothesis = f"b = {MEAN - 2 * SD}"
    stream = bw.WaldStream(hypothesis, control_variates=True)
    for draw, slope in zip(x, gradient, strict=True):
        values, own = {"b": draw[:2], "s": draw[2]}, {"gradient": {"b": slope[:2]}}
        stream._feed_chunk(Chunk(values, Layout.DRAW, stats=own, has_exact_gradient=True))
    whole = with_gradients(x[:, :2], gradient[:, :2], f"x = {MEAN - 2 * SD}")
    assert stream.result().statistic == pytest.approx(whole.statistic)
    assert gain(stream.result()) > 2


@pytest.mark.slow
@pytest.mark.parametrize("name", GRADIENTS)
def test_the_error_bar_covers_whatever_gradient_a_user_gives(name):
    results = [own_gradient(name, seed) for seed in range(20)]
    assert is_plausible([abs(result.wald - WALD) < 1.96 * result.nse for result in results], 0.93)


def test_a_right_gradient_passes_but_is_not_believed():
    for rng in generators(10):
        x, gradient = log_gamma_draws(rng, 3_000)
        result, plain = with_gradients(x, gradient, is_exact=False), bw.wald_test(x, NULL)
        assert "passes Stein's" in result.control_variates
        assert (result.wald, result.nse) == pytest.approx((plain.wald, plain.nse))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda g: g + np.array([0, 0, 1]),
        lambda g: g * [1, 1, 1.2],
        lambda g: g + 0.2 * g[:, [1, 0, 2]] * [1, -1, 0],
    ],
)
def test_each_of_steins_identities_is_tested(rng, spoil):
    x, gradient = log_gamma_draws(rng)
    assert "fails Stein's" in with_gradients(x, spoil(gradient), is_exact=False).control_variates


@pytest.mark.parametrize("chain", [0, 1])
def test_one_stretch_of_a_users_gradients_ends_the_trust(rng, chain):
    x, gradient = log_gamma_draws(rng, 4_000)
    stream = bw.WaldStream(NULL, control_variates=True)
    stream._feed_chunk(
        Chunk(x[:2_000], stats={"gradient": gradient[:2_000]}, has_exact_gradient=True)
    )
    assert gain(stream.result()) > 2
    stream.extend(x[2_000:], chain=chain, stats={"gradient": gradient[2_000:]})
    assert "passes Stein's" in stream.result().control_variates


@pytest.mark.parametrize("is_exact", [False, True])
@pytest.mark.parametrize("factor", [-1, 0.5, 2])
def test_a_wrong_gradient_is_noticed(rng, factor, is_exact):
    x, gradient = log_gamma_draws(rng)
    result = with_gradients(x, factor * gradient, is_exact=is_exact)
    assert "sign and its scale" in result.control_variates
    assert result.statistic == pytest.approx(bw.wald_test(x, NULL).statistic)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [0, 2, 2.7, 3.2, 3.6])
def test_gradients_cover_beside_a_wall(distance):
    mean, variance = stats.truncnorm.stats(-np.inf, distance)
    held = []
    for rng in generators(25):
        x = rng.normal(size=(8_000, 2))
        x = x[x[:, 0] < distance]
        result = with_gradients(x, -x, f"x[0] = {mean - 3 * variance**0.5}")
        held.append(abs(result.wald - 9) < 1.96 * result.nse)
    assert is_plausible(held, 0.93)


@pytest.mark.slow
def test_gradients_do_not_shorten_a_chain_that_seldom_visits_its_tails():
    # There they seem to gain most when the tails are still missing, and then cover 73%.
    target = TARGETS["a banana"]()
    results = [Trial(target, seed).run("gradient").stopped for seed in range(25)]
    assert is_plausible(["-fold" not in result.control_variates for result in results], 0.93)


def test_divergences_count_as_mass_beyond_a_wall(rng):
    x, gradient = log_gamma_draws(rng)
    errors = []
    for count in 0, 10:
        stream = bw.WaldStream(NULL, control_variates=True)
        own = {"gradient": gradient, "diverging": np.arange(len(x)) < count}
        stream._feed_chunk(Chunk(x, stats=own, has_exact_gradient=True))
        errors.append(stream.result().nse)
    # The error bar holds the effect on W of a wall that cuts off 10 draws in 20,000.
    mean, variance = stats.truncnorm.stats(-np.inf, stats.norm.isf(10 / len(x)))
    assert 1.96 * errors[1] > abs((8**0.5 - mean) ** 2 / variance - 8) > 3 * errors[0]


def test_control_variates_relax_no_check_on_the_chain(rng):
    x = 2 + ar(rng, 0.99, 10_000, 2)
    result = with_gradients(x, 2 - x, "x = 0", stop=bw.Tolerance(1))
    assert "too-few-draws" in codes(result)
    assert not result.done
    assert "settle" in result.control_variates


@pytest.mark.parametrize(
    ("width", "hypothesis", "options", "reason"),
    [
        (2, "x = 0", {"nse": "paper"}, "adaptive"),
        (
            2,
            "x[0] = 0",
            {"robust": True, "log_likelihood": lambda x: x[0] * np.arange(9)},
            "robust",
        ),
        (200, "x[0] = 0", {}, "over 64 parameters"),
    ],
)
def test_what_cannot_be_served_gets_the_plain_estimate(rng, width, hypothesis, options, reason):
    x = rng.normal(2, size=(2_000, width))
    result = with_gradients(x, 2 - x, hypothesis, **options)
    assert reason in result.control_variates
    assert result.statistic == pytest.approx(bw.wald_test(x, hypothesis, **options).statistic)


def test_draws_without_a_gradient_say_what_is_needed(rng):
    result = bw.wald_test(rng.normal(size=2_000), "x = 0", control_variates=True)
    assert "run_emcee" in result.control_variates


@pytest.mark.parametrize("gradient", [np.ones((9, 3)), np.ones((8, 2)), "steep"])
def test_a_gradient_of_another_form_is_refused(gradient):
    with pytest.raises((TypeError, ValueError), match="gradient"):
        with_gradients(np.ones((9, 2)), gradient)


def test_their_memory_is_bounded(rng, tmp_path):
    sizes = []
    for count in (100_000, 400_000):
        stream = bw.WaldStream("x = 0", control_variates=True)
        stream.extend(x := rng.normal(size=(count, 2)), stats={"gradient": -x})
        stream.save(tmp_path / "run")
        sizes.append((tmp_path / "run").stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]
