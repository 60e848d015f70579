"""The robust statistic against an offline oracle, by every way in."""

import pickle
import tracemalloc

import numpy as np
import pytest

import bwald_stream as bw
import models
import synthetic
from bwald_stream._stream.cache import Depth
from feeding import ANY_NSE, codes, message
from robust_oracles import robust_nse, robust_wald, sandwich_cov

NULL = "x[1] = 0.3, x[2] = -0.2"


@pytest.fixture
def model(rng):
    return models.clustered(rng, groups=40)


@pytest.fixture
def draws(model, rng):
    return model.sample(rng, 1_200)


def contrasts(draws):
    return draws.reshape(-1, draws.shape[-1])[:, 1:3] - [0.3, -0.2]


def oracle(model, draws, clusters=None):
    terms = model.log_likelihood(draws.reshape(-1, draws.shape[-1]))
    return robust_wald(contrasts(draws), terms, clusters)


def called(model, hypothesis=NULL, **options):
    return bw.WaldStream(hypothesis, log_likelihood=model.log_likelihood, robust=True, **options)


def sticky(model, rng, steps, *lanes, phi=0.95):
    return model.posterior(synthetic.ar(rng, phi, steps, *lanes, model.X.shape[1] + 1))


def assert_same(first, second):
    for field in ("wald", "nse", "n_draws", "draws_needed"):
        expected = pytest.approx(getattr(second, field), rel=1e-9, nan_ok=True)
        assert getattr(first, field) == expected
    assert (first.done, first.problems) == (second.done, second.problems)


@pytest.mark.parametrize("is_clustered", [False, True])
def test_the_statistic_and_the_standard_errors_are_the_oracles(model, draws, is_clustered):
    clusters = model.clusters if is_clustered else None
    result = models.tested(model, draws, NULL, robust=True, clusters=clusters)
    cov = sandwich_cov(contrasts(draws), model.log_likelihood(draws), clusters)
    assert result.wald == pytest.approx(oracle(model, draws, clusters), rel=1e-10)
    assert result.statistic == 2 + result.wald
    assert result.pvalue == pytest.approx(np.exp(-result.wald / 2))
    assert [e.robust_sd for e in result.estimates] == pytest.approx(np.sqrt(np.diag(cov)))
    assert (result.robust, result.clusters) == (True, 40 if is_clustered else 200)


def test_a_plain_test_is_unchanged_and_shows_the_robust_errors(model, draws):
    given, without = models.tested(model, draws, NULL), bw.wald_test(draws, NULL, burn_in=0)
    cov = sandwich_cov(contrasts(draws), model.log_likelihood(draws))
    assert (given.wald, given.nse) == pytest.approx((without.wald, without.nse))
    assert [e.robust_sd for e in given.estimates] == pytest.approx(np.sqrt(np.diag(cov)))


@pytest.mark.parametrize("source", ["function", "variable", "stats", "function in stats"])
@pytest.mark.parametrize("container", ["array", "mapping"])
@pytest.mark.parametrize("way", ["update", "extend", "update_ensemble", "extend_ensemble"])
def test_every_way_in_gives_the_oracle(model, draws, way, container, source):
    draws = draws[:240].reshape(-1, 4, 4) if "ensemble" in way else draws[:240]
    terms = model.log_likelihood(draws)

    def function(draw):
        return model.log_likelihood(draw["x"] if container == "mapping" else draw[:4])

    stream = bw.WaldStream(
        NULL,
        names=[f"x[{i}]" for i in range(4)] + [f"ll.{i + 1}" for i in range(200)]
        if container == "array"
        else None,
        log_likelihood={"function": function, "variable": "ll"}.get(source, True),
        clusters=model.clusters,
    )
    for x, ll in zip(draws, terms, strict=True) if "update" in way else [(draws, terms)]:
        fed = {"x": x, "ll": ll} if container == "mapping" else np.concatenate([x, ll], axis=-1)
        stats = {"log_likelihood": ll if source == "stats" else function}
        getattr(stream, way)(fed, stats=stats if "stats" in source else None)
    assert stream.result().wald == pytest.approx(oracle(model, draws, model.clusters), rel=1e-9)


def test_a_fixed_burn_in_is_neither_used_nor_checked(model, draws):
    terms = model.log_likelihood(draws)
    terms[:150] = -np.inf
    stream = bw.WaldStream(NULL, log_likelihood=True, robust=True, burn_in=150)
    stream.extend(draws, stats={"log_likelihood": terms})
    assert stream.result().wald == pytest.approx(oracle(model, draws[150:]), rel=1e-10)


def test_an_automatic_burn_in_cuts_the_log_likelihoods_too(model, draws):
    draws[:100] += np.geomspace(5, 0.1, 100)[:, np.newaxis] * [1, 1, 1, 0]
    result = models.tested(model, draws, NULL, robust=True, burn_in="auto")
    assert 100 <= result.burn_in < 600
    # The slopes may lack the first few draws after the cut.
    assert abs(result.wald - oracle(model, draws[result.burn_in :])) < 0.2 * result.nse


def test_units_and_constants_cost_no_accuracy(model, draws):
    stream = bw.WaldStream("x[1] = 3e-9, x[2] = -2e7", log_likelihood=True, robust=True)
    terms = model.log_likelihood(draws) + 1e6 * np.arange(200)
    stream.extend(draws * [1, 1e-8, 1e8, 1], stats={"log_likelihood": terms})
    assert stream.result().wald == pytest.approx(oracle(model, draws), rel=1e-5)


def test_chains_of_unequal_length_pool_whether_fed_or_merged(model, draws):
    fed, first, second = called(model), called(model), called(model)
    for chain, (own, part) in enumerate([(first, draws[:900]), (second, draws[900:])]):
        fed.extend(part, chain=chain)
        own.extend(part)
    first.merge(second)
    assert first.result().wald == pytest.approx(oracle(model, draws), rel=1e-10)
    assert_same(first.result(), fed.result())
    empty = called(model)
    empty.merge(first)
    assert_same(empty.result(), fed.result())


@pytest.mark.parametrize("lanes", [(), (6,)])
def test_chunks_change_nothing_on_a_sticky_chain(model, rng, lanes):
    draws, results = sticky(model, rng, 2_500, *lanes), []
    for cuts in ([], np.arange(1, 2_500), np.unique(rng.integers(1, 2_500, 30))):
        stream = called(model, stop=bw.Decision())
        for part in np.split(draws, cuts):
            (stream.extend_ensemble if lanes else stream.extend)(part)
        results.append((stream.result(), stream.history.statistic))
    for result, history in results[1:]:
        assert_same(result, results[0][0])
        np.testing.assert_allclose(history, results[0][1], rtol=1e-8)


@pytest.mark.parametrize("pause", [0, 7, 1_234])
@pytest.mark.parametrize("way", ["pickle", "checkpoint"])
def test_a_resumed_run_equals_an_unbroken_one(model, rng, tmp_path, way, pause):
    draws = sticky(model, rng, 3_000)
    unbroken = called(model, clusters=model.clusters, stop=bw.Tolerance(0.1), burn_in=20)
    unbroken.extend(draws[:pause])
    if way == "pickle":
        resumed = pickle.loads(pickle.dumps(unbroken))
    else:
        unbroken.save(path := tmp_path / "run.npz")
        with pytest.raises(ValueError, match="pass it again as log_likelihood="):
            bw.WaldStream.load(path)
        resumed = bw.WaldStream.load(path, log_likelihood=model.log_likelihood)
    for stream in (unbroken, resumed):
        stream.extend(draws[pause:])
    assert resumed.result() == unbroken.result()


@pytest.mark.parametrize("where", ["argument", "stats"])
def test_a_function_is_called_on_a_share_of_a_sticky_chain(model, rng, where):
    def counted(draw):
        calls.append(None)
        return model.log_likelihood(draw)

    calls, draws = [], sticky(model, rng, 40_000)
    source = counted if where == "argument" else True
    stream = bw.WaldStream(NULL, log_likelihood=source, clusters=model.clusters)
    stream.extend(draws, stats={"log_likelihood": counted})
    result = stream.result()
    assert len(draws) / 20 < len(calls) < len(draws) / 6  # the autocorrelation time is 39
    assert abs(result.wald - oracle(model, draws, model.clusters)) < 0.5 * result.nse


def test_terms_that_are_at_hand_are_all_used(model, rng):
    draws = sticky(model, rng, 3_000)
    result = models.tested(model, draws, NULL, robust=True)
    assert result.wald == pytest.approx(oracle(model, draws), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("groups", "null"), [(40, 0.0), (40, 0.6), (4, 0.6)])
def test_the_nse_is_the_spread_of_a_draws_influence(rng, groups, null):
    """With four clusters, most of the error comes through the slopes."""
    model = models.clustered(rng, groups)
    estimate = np.linalg.lstsq(model.X, model.y)[0][1]
    ratios = []
    for _ in range(12):
        draws = model.sample(rng, 2_000)
        shifted = float(estimate + 0.02 + null)
        result = models.tested(model, draws, f"x[1] = {shifted}", clusters=model.clusters)
        terms = model.log_likelihood(draws)
        ratios.append(result.nse / robust_nse(draws[:, 1:2] - shifted, terms, model.clusters))
    # One NSE from 125 blocks has an error of a tenth, and Geyer's sum leans upward by 4%.
    assert np.mean(ratios) == pytest.approx(1.04, abs=3.5 * 0.1 / 12**0.5)


def test_the_nse_knows_how_the_mean_and_the_slopes_err_together(rng):
    """In a skewed posterior with curved terms the three sources of error are correlated."""
    a, b, ratios = *rng.normal(size=(2, 3)), []
    for _ in range(12):
        x = rng.gamma(3, size=(2_000, 1))
        stream = bw.WaldStream("x = 1", log_likelihood=True, robust=True)
        stream.extend(x, stats={"log_likelihood": (terms := a * (x + 2 * np.sin(x)) + b)})
        ratios.append(stream.result().nse / robust_nse(x - 1, terms, np.arange(3)))
    assert np.mean(ratios) == pytest.approx(1.04, abs=3.5 * 0.1 / 12**0.5)


def test_chains_whose_slopes_lie_apart_raise_the_nse(rng):
    """The chains agree on the tested quantity, but each is held at its own value of another."""
    stream, y = bw.WaldStream("x = -3", log_likelihood=True, robust=True), rng.normal(size=50)
    scales, slopes = rng.normal(1, 0.2, 16), []
    for chain, scale in enumerate(scales):
        x, noise = rng.normal(size=(2, 1_000, 1))
        stream.extend(x, chain, stats={"log_likelihood": (scale * x + 4 * noise) * y})
        slopes.append(np.polyfit(x[:, 0], (scale * x + 4 * noise)[:, 0], 1)[0])
    result = stream.result()
    # The floor is a lower confidence limit, at 0.82 of the spread of 16 chains.
    assert result.nse > 0.75 * 2 * result.wald * np.std(slopes, ddof=1) / np.mean(slopes) / 4


def test_the_densely_taken_start_weighs_no_more_than_its_steps(rng):
    """A function is called at each of the first steps, and only there are its slopes doubled."""
    x, y = synthetic.ar(rng, 0.95, 20_000), rng.normal(size=30)
    draws = np.column_stack([x, np.where(np.arange(len(x)) < 100, 2.0, 1.0)])
    stream = bw.WaldStream("x[0] = -3", log_likelihood=lambda d: d[0] * d[1] * y, robust=True)
    stream.extend(draws)
    expected = robust_wald(draws[:, :1] + 3, draws.prod(axis=1, keepdims=True) * y)
    assert stream.result().wald == pytest.approx(expected, rel=0.02)


def test_decision_follows_the_robust_verdict(model, rng):
    grid = np.linspace(0, 1, 400) + np.linalg.lstsq(model.X, model.y)[0][1]
    null = next(value for value in grid if model.exact_wald(1, value) > 2.6)
    draws = model.sample(rng, 5_000)
    plain = models.tested(model, draws, f"x[1] = {null}", stop=bw.Decision())
    robust = models.tested(
        model, draws, f"x[1] = {null}", stop=bw.Decision(), clusters=model.clusters
    )
    assert (plain.done, plain.reject, robust.done, robust.reject) == (True, True, True, False)


def test_noise_from_many_parameters_holds_back_the_stop(rng):
    model = models.right(rng, rows=500, slopes=250)
    stream = bw.WaldStream("x[1] = 1", log_likelihood=True, robust=True, stop=ANY_NSE)
    truth, results = model.exact_wald(1, 1.0), []
    for count in (800, 3_000):
        draws = model.sample(rng, count)
        stream.extend(draws, stats={"log_likelihood": model.log_likelihood(draws)})
        results.append(stream.result())
    early, later = results
    assert "Monte Carlo noise makes up" in message(early, "too-few-draws")
    assert not early.done
    assert early.draws_needed > early.n_draws
    assert 0 < truth - early.wald < 2 * early.nse
    assert later.done


def test_noise_is_measured_on_a_sticky_chain_too(rng):
    """The terms follow only untested parameters, so all of the robust variance is noise."""
    shares = []
    for _ in range(5):
        draws = synthetic.ar(rng, 0.95, 500, 8, 21)
        stream = bw.WaldStream("x[0] = -1", log_likelihood=True, robust=True)
        stream.extend_ensemble(draws, stats={"log_likelihood": draws[..., 1:]})
        shares.append(stream._state.diagnose(Depth.MOMENTS).analysis.sandwich.noise)
    assert 0.3 < np.median(shares) < 3


def test_terms_that_do_not_vary_have_no_sandwich(draws):
    stream = bw.WaldStream(
        NULL, log_likelihood=lambda _: np.arange(50.0), robust=True, stop=ANY_NSE
    )
    assert not stream.extend(draws)
    assert np.isnan(stream.result().statistic)
    assert "do not vary with every tested quantity" in message(stream.result(), "singular")


@pytest.mark.parametrize("count", [0, 1, 2, 5, 9])
def test_the_first_draws_give_a_reason_and_no_error(model, draws, count):
    stream = called(model, stop=ANY_NSE)
    stream.extend(draws[:count])
    assert "too-few-draws" in codes(stream.result())


@pytest.mark.slow
def test_100_000_observations_fit_the_budget_however_long_the_run(rng):
    y = rng.normal(size=100_000)
    draws = y.mean() + rng.normal(size=(600, 1)) / len(y) ** 0.5
    bw.wald_test(draws, "x = 0")  # compiles
    tracemalloc.start()
    stream = bw.WaldStream("x = 0.01", log_likelihood=lambda mu: y * mu - mu**2 / 2, robust=True)
    held = []
    for part in (draws[:127], draws[127:255], draws[255:511]):  # each fills the table
        stream.extend(part)
        held.append(tracemalloc.get_traced_memory()[0])
    result, peak = stream.result(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(held) < 53e6
    assert peak < 120e6
    assert abs(result.wald - (y.mean() - 0.01) ** 2 * len(y) / y.var()) < 4 * result.nse
