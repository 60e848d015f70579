"""The advice that a log-likelihood makes possible: on the model, the prior and the clusters."""

import re

import numpy as np
import pytest
from scipy import stats

import bwald_stream as bw
import models
import synthetic
from feeding import ANY_NSE, codes, generators, message
from models import slopes_are
from robust_oracles import robust_wald


def figures(text):
    return [float(figure) for figure in re.findall(r"(?<![\[\d.])\d+(?:\.\d+)?", text)]


def normal_mean(rng, rows, average, prior=(0.0, np.inf), spread=1.0, draws=3_000, **options):
    """Test the mean of data whose variance is taken to be 1, and is ``spread`` squared."""
    y = average + spread * stats.norm.ppf((np.arange(rows) + 0.5) / rows)
    precision = rows + 1 / prior[1]
    sample = rng.normal((y.sum() + prior[0] / prior[1]) / precision, precision**-0.5, (draws, 1))
    return models.tested(models.NormalMean(y), sample, "x = 0", **options)


@pytest.mark.parametrize("variance", [0.3, 3.0])
@pytest.mark.parametrize("average", [0.0, 0.2])
def test_a_wrong_variance_is_named_wherever_the_mean_lies(rng, variance, average):
    result = normal_mean(rng, 200, average, spread=variance**0.5, stop=ANY_NSE)
    ratio, plain, robust = figures(message(result, "misspecified"))
    assert codes(result) == ["misspecified"]
    assert result.done
    assert ratio == pytest.approx(variance, rel=0.1)  # its error is 2.6%, and it is rounded
    assert plain == round(result.statistic, 2)
    assert robust == round(1 + (result.mean[0] / result.estimates[0].robust_sd) ** 2, 2)


def test_a_difference_must_both_matter_and_exceed_chance(rng):
    assert codes(normal_mean(rng, 3_000, 0.1, spread=1.12**0.5)) == []
    assert codes(normal_mean(rng, 3_000, 0.1, spread=1.4**0.5)) == ["misspecified"]
    assert codes(normal_mean(rng, 20, 0.1, spread=1.4**0.5)) == []


def test_a_robust_test_is_not_told_to_be_robust(rng):
    assert codes(normal_mean(rng, 200, 0.1, spread=2.0, robust=True)) == []


def test_the_quantity_at_fault_is_named(rng):
    model = models.heteroskedastic(rng, rows=2_000)
    result = models.tested(model, model.sample(rng, 1_000), "x[2] = 0.2, x[1] = 0")
    assert "of 'x[1]' is" in message(result, "misspecified")


def test_a_fault_in_the_tested_combination_alone_is_seen(rng):
    """Two means whose sum varies 1.9 times as much as the model says, and their difference 0.1."""
    y = rng.multivariate_normal([0.5, 0.5], [[1, 0.9], [0.9, 1]], 400)
    draws = y.mean(axis=0) + rng.normal(size=(2_000, 2)) / 20
    result = bw.wald_test(draws, "x = 0", log_likelihood=lambda mu: y @ mu - mu @ mu / 2)
    assert "a combination of the tested quantities is" in message(result, "misspecified")


def test_a_slight_fault_in_many_quantities_is_seen_on_average(rng):
    y = rng.normal(size=(40, 12))
    y = (y - y.mean(axis=0)) / y.std(axis=0) * 1.45**0.5
    draws = rng.normal(size=(6_000, 12)) / 40**0.5
    null = "x[0] = 1, " + slopes_are(0.0, 11)
    result = bw.wald_test(draws, null, log_likelihood=lambda mu: y @ mu - mu @ mu / 2)
    assert "on average" in message(result, "misspecified")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "m"),
    [
        (lambda rng: models.right(rng, rows=12), 1),
        (lambda rng: models.right(rng, rows=50, slopes=5), 5),
        (lambda rng: models.right(rng, rows=120, slopes=80), 1),
        (lambda rng: models.logit(rng, rows=100, slopes=6, effect=1.5), 2),
    ],
)
def test_right_models_with_flat_priors_get_no_advice(simulate, m):
    found = []
    for rng in generators(25):
        model = simulate(rng)
        found += codes(models.tested(model, model.sample(rng, 800), slopes_are(0.0, m)))
    # At a rate of 2%, more than 3 of 25 come once in 700 times.
    assert found.count("misspecified") <= 3
    assert found.count("prior-matters") <= 3


def test_leverage_is_no_misspecification(rng):
    """Fitting 150 coefficients to 300 observations halves the sandwich."""
    model = models.right(rng, rows=300, slopes=150)
    model.X[:, 1] = rng.choice([-1, 1], 300)
    result = models.tested(model, model.sample(rng, 3_000), "x[1] = 0")
    assert result.estimates[0].robust_sd ** 2 < 0.6 * result.estimates[0].sd ** 2
    assert codes(result) == []


def test_monte_carlo_noise_is_blamed_on_neither_model_nor_prior(rng):
    """With 400 other parameters and 500 draws, it is 0.8 of the variance and of the share."""
    signs = rng.choice([-1.0, 1.0], (2_000, 401))
    y, found = signs - signs.mean(axis=0), []
    for _ in range(8):
        draws = rng.normal(size=(500, 401)) / len(y) ** 0.5
        terms = draws @ y.T - (draws**2).sum(axis=1, keepdims=True) / 2
        stream = bw.WaldStream("x[0] = 0", log_likelihood=True, watch="tested")
        stream.extend(draws, stats={"log_likelihood": terms})
        found += codes(stream.result())
    assert not {"prior-matters", "misspecified"}.intersection(found)


def test_a_pull_is_judged_against_its_monte_carlo_error(rng):
    """With 300 parameters and 300 draws, that error is 0.7 sd."""
    stream = bw.WaldStream(
        slopes_are(0.0, 8),
        log_likelihood=lambda x: np.full(200_000, -x @ x / 400_000),
        clusters=np.arange(200_000) % 50,
    )
    stream.extend(rng.normal(size=(300, 300)))
    assert "prior-matters" not in codes(stream.result())


@pytest.mark.parametrize("shape", ["heavy tails", "skew"])
def test_a_shape_under_a_flat_prior_is_not_blamed_on_it(rng, shape):
    if shape == "skew":  # the rate of 100 Poisson counts that add up to 1
        draws = rng.gamma(2, size=(1_000, 8, 1)) / 100
        terms = (np.arange(100) < 1) * np.log(draws) - draws
    else:
        draws = stats.gennorm.rvs(0.7, size=(1_000, 8, 1), random_state=rng)
        terms = -(np.abs(draws) ** 0.7) * np.full(100, 0.01)
    stream = bw.WaldStream("x[0] = 0", log_likelihood=True)
    stream.extend_ensemble(draws, stats={"log_likelihood": terms})
    assert "prior-matters" not in codes(stream.result())


def test_a_variance_under_a_flat_prior_is_not_taken_for_pulled(rng):
    """Its mean lies 1.5 standard deviations above the joint mode."""
    model = models.right(rng, rows=60, slopes=15)
    assert codes(models.tested(model, model.sample(rng, 1_000), "x[16] = 0")) == []


@pytest.mark.parametrize(("rows", "wald"), [(10, 0.01), (100, 1.23), (1_000, 11.32)])
def test_the_priors_of_the_papers_first_table(rng, rows, wald):
    average = (wald / rows) ** 0.5
    assert codes(normal_mean(rng, rows, average, (0.0, 1e50))) == []
    result = normal_mean(rng, rows, average, (0.1, 1e-3), stop=ANY_NSE)
    assert codes(result) == ["prior-matters"]  # the model is right, though its sandwich is small
    assert result.done
    assert result.reject
    share = rows / (rows + 1_000)
    # The share from the data is known to a seventh of itself, and rounded.
    expected = pytest.approx(100 * (1 - share), abs=50 * share + 0.5)
    assert figures(message(result, "prior-matters"))[0] == expected


@pytest.mark.parametrize(("prior_mean", "way"), [(3.0, "up"), (-3.0, "down")])
def test_a_wide_prior_far_away_pulls_the_mean(rng, prior_mean, way):
    text = message(normal_mean(rng, 100, 0.0, (prior_mean, 0.25), robust=True), "prior-matters")
    assert f"pulls the mean of 'x[0]' {way} by" in text
    assert "precision" not in text
    assert figures(text)[0] == pytest.approx(100 * 12 / 104**1.5, abs=0.15)


@pytest.mark.parametrize("prior", [(0.0, 0.1), (0.6, 0.25)])
def test_a_prior_that_does_little_is_let_pass(rng, prior):
    assert codes(normal_mean(rng, 100, 0.0, prior)) == []


def test_only_a_prior_on_what_is_tested_counts(rng):
    y = rng.normal(size=(100, 2))
    precisions = np.array([100, 300])
    draws = y.sum(axis=0) / precisions + synthetic.ar(rng, 0.9, 3_000, 8, 2) / precisions**0.5
    found = {}
    for null in ("x[0] = 0", "x[0] = 0, x[1] = 0"):
        stream = bw.WaldStream(null, log_likelihood=lambda mu: y @ mu - mu @ mu / 2)
        stream.extend_ensemble(draws)
        found[null] = stream.result()
    assert codes(found["x[0] = 0"]) == []
    assert "of the precision of 'x[1]'" in message(found["x[0] = 0, x[1] = 0"], "prior-matters")


def test_random_effects_must_be_integrated_out(rng):
    """Each group's mean is known to 0.2, and the groups vary by 1 about the tested mean."""
    y = stats.norm.ppf((np.arange(40) + 0.5) / 40) * 1.04**0.5
    mu = rng.normal(0, (1.04 / 40) ** 0.5, (4_000, 1))
    effects = (25 * y + mu) / 26 + rng.normal(size=(4_000, 40)) / 26**0.5
    found = []
    for terms in (-25 * (y - effects) ** 2 / 2, -((y - mu) ** 2) / 2.08):
        stream = bw.WaldStream("mu = 0.2", log_likelihood="terms", robust=True)
        stream.extend({"mu": mu[:, 0], "effects": effects, "terms": terms})
        found.append(stream.result())
    assert "random_effects=" in message(found[0], "random-effects")
    assert "prior-matters" not in codes(found[0])
    assert codes(found[1]) == []


def test_a_run_that_has_not_settled_is_not_used_to_judge_the_model(rng):
    y = rng.normal(0, 3, 200)
    draws = y.mean() + rng.normal(size=(250, 32, 1)) / 200**0.5
    found = []
    for _ in range(2):
        stream = bw.WaldStream("x = 0", log_likelihood=lambda mu: y * mu - mu**2 / 2)
        stream.extend_ensemble(draws)
        found.append(codes(stream.result()))
        draws[:, 0] = draws[0, 0]
    assert found == [["misspecified"], ["stuck"]]


@pytest.mark.parametrize(
    ("groups", "m", "is_few"), [(29, 1, True), (30, 1, False), (30, 2, False), (40, 8, True)]
)
def test_few_clusters_get_hotellings_p_value(rng, groups, m, is_few):
    model = models.clustered(rng, groups, slopes=m)
    draws = model.sample(rng, 2_000)
    result = models.tested(model, draws, slopes_are(0.1, m), clusters=model.clusters, stop=ANY_NSE)
    assert codes(result) == ["few-clusters"] * is_few
    assert result.done
    if is_few:
        wald = robust_wald(draws[:, 1 : m + 1] - 0.1, model.log_likelihood(draws), model.clusters)
        pvalue = stats.f.sf(wald * (groups - m) / (m * (groups - 1)), m, groups - m)
        assert f"p = {pvalue:#.2g}," in message(result, "few-clusters")


@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_a_one_sided_test_on_few_observations_gets_students_p_value(rng, alternative):
    result = normal_mean(rng, 10, 0.5, robust=True, alternative=alternative)
    pvalue = stats.t.sf(result.wald**0.5 * (1 if alternative == "greater" else -1), 9)
    assert "10 observations are few" in message(result, "few-clusters")
    assert f"p = {pvalue:#.2g}," in message(result, "few-clusters")
