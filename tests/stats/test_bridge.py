"""Fresh points from the log density: what they gain, what they find, and when they are believed."""

import pickle
import re
import time

import emcee
import numpy as np
import pytest
from scipy import special, stats

import bwald_stream as bw
from bwald_stream._stats.proposal import Proposal
from bwald_stream._support import thresholds
from control_variates import DENSITIES, WALD, Trial, own_density
from feeding import codes, gain, generators, is_plausible
from synthetic import ar
from targets import TARGETS

SHAPE = 50
MEAN, SD = special.digamma(SHAPE), special.polygamma(1, SHAPE) ** 0.5
NULL = f"x[:2] = {MEAN - 2 * SD}"  # W = 8


def log_gamma(x):
    return (SHAPE * x - np.exp(x)).sum(axis=-1)


def spent(result):
    return int(re.search(r"([\d,]+) more evaluations", result.control_variates)[1].replace(",", ""))


def holds(result, wald=8, errors=3.3):
    return abs(result.wald - wald) < errors * result.nse


def sticky_draws(rng, count=10_000):
    """Return a chain on the log-gamma posterior, with an autocorrelation time of 9."""
    return np.log(special.gammaincinv(SHAPE, special.ndtr(ar(rng, 0.8, count, 3))))


def bridged(x, log_density=log_gamma, hypothesis=NULL, lp=True, **options):
    own = {"lp": log_gamma(x)} if lp else None
    options |= {"control_variates": True, "log_density": log_density}
    return bw.wald_test(x, hypothesis, stats=own, **options)


class Model:
    def __init__(self, log_density=log_gamma):
        self.log_density, self.evaluations = log_density, 0
        self.sampler = emcee.EnsembleSampler(16, 3, self, vectorize=True)
        self.sampler.random_state = np.random.RandomState(0).get_state()
        self.start = np.random.default_rng(0).normal(MEAN, SD / 3, (16, 3))

    def __call__(self, x):
        self.evaluations += len(x)
        return self.log_density(x)

    def run(self, stream=None, steps=100_000, seconds=None, hypothesis=NULL, **options):
        stream = stream or bw.WaldStream(hypothesis, burn_in=200, control_variates=True, **options)
        start = None if self.sampler.iteration else self.start
        return bw.run_emcee(self.sampler, start, stream, max_steps=steps, max_seconds=seconds)

    @property
    def fresh(self):
        return self.evaluations - 16 * (self.sampler.iteration + 1)


def test_the_proposal_draws_from_the_density_that_it_states(rng):
    x = rng.gamma(3, size=(3, 2_000))
    q = Proposal.fitted(x, stats.gamma.logpdf(x, 3).sum(axis=0), x[0] ** 2, 2_000)
    points = q.at(q.draw(100_000, 0), np.zeros(100_000))
    parts = zip(q.shares, q.means, q.scales, strict=True)
    density = sum(w * stats.multivariate_t(m, s @ s.T, 6).pdf(points.y.T) for w, m, s in parts)
    np.testing.assert_allclose(np.exp(points.log_q), density)
    weights = stats.norm.pdf(points.y, 0.5).prod(axis=0) / density
    assert abs(weights.mean() - 1) < 3.3 * stats.sem(weights)


def test_emcee_reaches_a_tolerance_in_far_fewer_evaluations():
    model = Model()
    result = model.run(stop=bw.Tolerance(0.05))
    plain = bw.wald_test(model.sampler, NULL, burn_in=200)
    assert result.done
    assert holds(result)
    assert gain(result) == pytest.approx((plain.nse / result.nse) ** 2, rel=0.05)
    assert 16 * model.sampler.iteration * (plain.nse / 0.05) ** 2 > 20 * model.evaluations
    assert spent(result) == model.fresh
    assert (result.ess, result.problems) == (pytest.approx(plain.ess), plain.problems)
    assert result.wald == pytest.approx(result.mean @ np.linalg.solve(result.cov, result.mean))
    for ours, theirs in zip(result.estimates, plain.estimates, strict=True):
        assert abs(ours.mean - MEAN) < 3.3 * ours.mcse < 3.3 * theirs.mcse / 2
    assert "control variates" in str(result)


def test_the_sampler_runs_as_it_would_have():
    ours, theirs = Model(), Model()
    assert gain(ours.run(steps=2_000)) > 2
    theirs.sampler.run_mcmc(theirs.start, 2_000)
    np.testing.assert_array_equal(ours.sampler.get_chain(), theirs.sampler.get_chain())


def test_zeus_needs_no_log_density():
    zeus = pytest.importorskip("zeus")
    sampler = zeus.EnsembleSampler(8, 3, log_gamma, vectorize=True, verbose=False)
    stream = bw.WaldStream(NULL, burn_in=100, stop=bw.Tolerance(0.05), control_variates=True)
    start = np.random.default_rng(0).normal(MEAN, SD, (8, 3))
    sampler.run_mcmc(start, 5_000, progress=False, callbacks=[bw.zeus_callback(stream)])
    result = stream.result()
    assert result.done
    assert holds(result, errors=4.5)  # zeus takes no seed
    assert gain(result) > 10
    assert stream.history.nse[-1] == result.nse


def test_a_gibbs_loop_over_mappings_gains_on_a_nonlinear_hypothesis(rng):
    """Given the precision, the mean of 12 observations is normal; and the reverse is a gamma."""
    y = np.linspace(-1, 3, 12)

    def sweep(state):
        mu = rng.normal(y.mean(), (12 * state["tau"]) ** -0.5)
        return {"mu": mu, "tau": rng.gamma(6, 2 / ((y - mu) ** 2).sum())}

    def log_density(draw):
        return 5 * np.log(draw["tau"]) - draw["tau"] * ((y - draw["mu"]) ** 2).sum() / 2

    options = {"stop": bw.Tolerance(0.1), "control_variates": True, "log_density": log_density}
    stream = bw.WaldStream("log(tau) = 0.5", burn_in=20, **options)
    result, _ = bw.run_gibbs(sweep, {"tau": 1.0}, stream, max_draws=50_000)
    mean = special.digamma(5.5) - np.log(6 * y.var())
    assert result.done
    assert holds(result, (mean - 0.5) ** 2 / special.polygamma(1, 5.5))
    assert gain(result) > 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a wall at 2 sd, on an axis", "a banana"])
def test_the_error_bar_covers_at_the_stop(name):
    target = TARGETS[name]()
    results = [Trial(target, seed).run("lp", rule=bw.Tolerance(0.1)).stopped for seed in range(25)]
    assert np.mean(["-fold" in result.control_variates for result in results]) > 0.9
    assert is_plausible([holds(result, WALD, 1.96) for result in results], 0.93)


def test_the_chain_supplies_what_the_fresh_points_are_denied(monkeypatch):
    monkeypatch.setattr(thresholds, "LARGEST_WEIGHT", 1.0)  # half the draws then have an excess
    results = [bridged(sticky_draws(rng)) for rng in generators(25)]
    assert is_plausible(["-fold" in result.control_variates for result in results], 0.95)
    assert is_plausible([holds(result, errors=1.96) for result in results], 0.93)


class Bulk(emcee.moves.Move):
    """Draws a standard normal afresh, but never reaches beyond 3.5 sd."""

    def propose(self, model, state):
        x = stats.truncnorm.rvs(-3.5, 3.5, size=state.coords.shape, random_state=model.random)
        return emcee.State(x, model.compute_log_prob_fn(x)[0]), np.ones(len(x), dtype=bool)


def in_the_bulk(log_density, **options):
    sampler = emcee.EnsembleSampler(16, 2, log_density, moves=Bulk(), vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    stream = bw.WaldStream("x[0] = -3", control_variates=True, **options)
    start = np.random.default_rng(0).normal(size=(16, 2))
    return bw.run_emcee(sampler, start, stream, max_steps=500)


def test_a_shoulder_that_only_the_fresh_points_have_seen_counts_in_the_estimate():
    result = in_the_bulk(lambda x: -(x * x).sum(axis=1) / 2 + 2.5 * (x[:, 0] > 3.5))
    x = np.linspace(-9, 9, 100_000)
    p = special.softmax(-x * x / 2 + 2.5 * (x > 3.5))
    assert holds(result, (p @ x + 3) ** 2 / (p @ x**2 - (p @ x) ** 2))
    assert not holds(result, 9)
    assert gain(result) > 2


def test_a_mode_that_the_chain_has_missed_holds_back_the_stop():
    """About six of the first points are expected to fall in it."""

    def two_modes(x):
        return np.logaddexp(-(x * x).sum(axis=1) / 2, -((x - [0, 8]) ** 2).sum(axis=1) / 2)

    result = in_the_bulk(two_modes, stop=bw.Tolerance(1))
    assert codes(result) == ["missed-mass"]
    assert re.search(r"'x\[1\]' is about [6-9]", result.problems[0].message)
    assert "max_steps" in result.stop_reason


@pytest.mark.parametrize("name", DENSITIES)
def test_the_error_bar_covers_whatever_density_goes_with_the_samplers_own_lp(name):
    results = [own_density(name, seed, has_lp=True) for seed in range(12)]
    assert is_plausible([holds(result, WALD, 1.96) for result in results], 0.93)
    assert any("-fold" in result.control_variates for result in results) == (name == "right")


def test_a_density_without_lp_gains_and_says_what_the_draws_alone_give():
    results = [bridged(sticky_draws(rng), lp=False) for rng in generators(25)]
    assert is_plausible([holds(result, errors=1.96) for result in results], 0.93)
    assert is_plausible(["-fold" in result.control_variates for result in results], 0.95)
    rng, result = next(z for z in zip(generators(25), results, strict=True) if z[1].nse < 0.1)
    plain = bw.wald_test(sticky_draws(rng), NULL)
    assert f"alone give {plain.statistic:.2f} ± {plain.nse:.2f}" in result.control_variates
    assert 10 < gain(result) <= thresholds.MOST_GAIN_ON_TRUST


def test_a_wrong_density_moves_t_by_no_more_than_two_plain_errors():
    """Tempered by a tenth, it would move T by about three of them."""
    for rng in generators(10):
        x = sticky_draws(rng, 20_000)
        result, plain = bridged(x, lambda x: 1.1 * log_gamma(x), lp=False), bw.wald_test(x, NULL)
        # The limit is on the root of W, whose square can add a little.
        assert abs(result.wald - plain.wald) < 2.1 * plain.nse


@pytest.mark.parametrize(
    "wrong",
    [lambda x: 0.5 * log_gamma(x), lambda x: log_gamma(x - [0, 0, SD / 2])],
)
@pytest.mark.parametrize("is_vouched", [False, True])
def test_a_grossly_wrong_density_is_named_even_if_vouched_for(rng, wrong, is_vouched):
    x = sticky_draws(rng)
    own = {"lp": wrong(x)} if is_vouched else None
    result = bw.wald_test(x, NULL, stats=own, control_variates=True, log_density=wrong)
    assert [(p.code, p.is_advice) for p in result.problems] == [("wrong-density", True)]
    assert result.wald == pytest.approx(bw.wald_test(x, NULL).wald)


@pytest.mark.parametrize(
    ("change", "log_density", "reason"),
    [
        (lambda x: x, lambda x: x["beta"], "at a draw (ndarray): IndexError"),
        (lambda x: x, lambda x: -np.inf, "not finite"),
        (lambda x: np.c_[x, x[:, 0] > MEAN], log_gamma, "whole numbers"),
        (
            lambda x: np.c_[x, x[:, 0] + x[:, 1]],
            lambda x: log_gamma(x[:3]),
            "follow from the others",
        ),
        (lambda x: np.c_[x, np.exp(x[:, 2])], lambda x: log_gamma(x[:3]), "do not agree"),
        (lambda x: x, lambda x: 1.01 * log_gamma(x), "differs from the sampler's own lp"),
        (lambda x: np.tile(x, 22), log_gamma, "over 64 parameters"),
    ],
)
def test_what_cannot_be_served_gets_the_plain_estimate(rng, change, log_density, reason):
    x = sticky_draws(rng)
    options = {"control_variates": True, "log_density": log_density}
    result = bw.wald_test(change(x), NULL, stats={"lp": log_gamma(x)}, **options)
    assert reason in result.control_variates
    assert result.wald == pytest.approx(bw.wald_test(x, NULL).wald)


def test_a_hypothesis_that_is_undefined_where_there_is_mass_gets_the_plain_estimate(rng):
    x = sticky_draws(rng)
    result = bridged(x, hypothesis=f"sqrt(x[0] - {x[:, 0].min() - 0.01}) = 0")
    assert "the hypothesis fails" in result.control_variates


def test_a_model_that_raises_at_one_point_spoils_no_other(capsys):
    def fragile(x):
        if model.sampler.iteration > 500 and np.abs(x - MEAN).max() > 12 * SD:
            raise FloatingPointError
        return log_gamma(x)

    result = (model := Model(fragile)).run(steps=2_000)
    assert "FloatingPointError" in capsys.readouterr().err
    assert (result.wald, result.nse) == pytest.approx(
        ((sound := Model().run(steps=2_000)).wald, sound.nse), rel=1e-6
    )


def test_values_in_the_place_of_a_function_are_refused():
    with pytest.raises(TypeError, match=r"stats=\{'lp'"):
        bw.WaldStream("x = 0", log_density=np.zeros(9))


def test_fresh_points_do_not_outnumber_the_draws_that_the_cap_allows():
    """Beside a wall each point is worth less, so that more would pay."""
    model = Model(lambda x: np.where(x[:, 2] > MEAN, log_gamma(x), -np.inf))
    model.start[:, 2] += 2 * SD
    result = model.run(steps=3_000, stop=bw.Tolerance(1e-4))
    assert "max_steps" in result.stop_reason
    assert 16 * 3_000 - 128 <= model.fresh <= 16 * 3_000


def test_fresh_points_end_when_the_time_is_up(monkeypatch):
    """On this clock an evaluation takes a second, and the time ends among the first points."""
    model = Model()
    model.run(stop=bw.Tolerance(1))
    seconds = model.evaluations - model.fresh + 300
    monkeypatch.setattr(time, "monotonic", lambda: model.evaluations)
    result = (model := Model()).run(seconds=seconds, stop=bw.Tolerance(0.01))
    assert "max_seconds" in result.stop_reason
    assert model.fresh == 384
    assert "enough fresh points" in result.control_variates


def test_a_run_keeps_its_gain_through_a_checkpoint(tmp_path):
    stream, model = bw.WaldStream(NULL, burn_in=200, control_variates=True), Model()
    assert gain(model.run(stream, 2_500)) > 2
    stream.save(tmp_path / "run")
    loaded = bw.WaldStream.load(tmp_path / "run")
    assert loaded.result() == stream.result()
    after, unbroken = model.run(loaded, 900), Model().run(steps=3_400)
    assert (after.statistic, after.nse) == pytest.approx((unbroken.statistic, unbroken.nse))


def test_a_users_density_survives_a_pickle_and_may_be_given_again(rng, tmp_path):
    x = sticky_draws(rng, 16_000)
    stream = bw.WaldStream(NULL, control_variates=True, log_density=log_gamma)
    stream.extend(x[:9_000], stats={"lp": log_gamma(x[:9_000])})
    stream.save(path := tmp_path / "run")
    pickled, before = pickle.loads(pickle.dumps(stream)), stream.result()
    given, without = bw.WaldStream.load(path, log_density=log_gamma), bw.WaldStream.load(path)
    for each in stream, pickled, given, without:
        each.extend(x[9_000:], stats={"lp": log_gamma(x[9_000:])})
    assert pickled.result() == given.result() == stream.result()
    assert spent(without.result()) == spent(before) < spent(stream.result())
    assert gain(without.result()) > 2


def test_a_function_alone_turns_them_on_unless_the_rule_is_cheaper_without(rng):
    x = np.log(rng.gamma(SHAPE, size=(2_000, 3)))
    loose, tight = (
        bw.wald_test(x, NULL, log_density=log_gamma, stop=bw.Tolerance(nse)) for nse in (0.25, 0.1)
    )
    assert "fewer evaluations without" in loose.control_variates
    assert "more evaluations" in tight.control_variates
    assert not bw.wald_test(x, NULL, log_density=log_gamma, control_variates=False).control_variates


def test_a_mended_function_gets_a_new_trial(rng, tmp_path):
    x = sticky_draws(rng, 12_000)
    stream = bw.WaldStream(NULL, log_density=lambda x: log_gamma(x) / 2)
    stream.extend(x[:10_000])
    assert codes(stream.result()) == ["wrong-density"]
    stream.save(tmp_path / "run")
    stream = bw.WaldStream.load(tmp_path / "run", log_density=log_gamma)
    stream.extend(x[10_000:])
    assert codes(stream.result()) == []
    assert "more evaluations" in stream.result().control_variates


def test_the_samplers_density_takes_over_from_one_with_another_constant(tmp_path):
    stream = bw.WaldStream(NULL, burn_in=200, log_density=lambda x: log_gamma(x) - 8)
    (model := Model()).run(stream, 2_000)
    stream.save(tmp_path / "run")
    result = model.run(bw.WaldStream.load(tmp_path / "run"), 900)
    assert (codes(result), holds(result)) == ([], True)
    assert gain(result) > 10


def test_tests_of_the_same_draws_share_their_points(rng):
    calls = []

    def counted(x):
        calls.append(x)
        return log_gamma(x)

    nulls = [f"x[0] = {MEAN - 2 * SD}", f"exp(x[1]) = {SHAPE + 2 * SHAPE**0.5}"]
    results = bridged(sticky_draws(rng), counted, nulls).values()
    assert all(holds(result, 4) and spent(result) == len(calls) for result in results)
    assert min(map(gain, results)) > 2
