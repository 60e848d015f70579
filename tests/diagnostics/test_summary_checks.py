"""The problems that need no hypothesis, and many short chains."""

import re

import numpy as np
import pytest

import bwald_stream as bw
import traps
from feeding import codes, generators, is_plausible, message
from synthetic import ar

AS_SCANNED = {"layout": "draws-chains"}


def shifted(steps):
    steps[:, 2, 1] += 3


def frozen(steps):
    steps[:, 2, 1] = 0.3


def duplicated(steps):
    steps[:, 2] = steps[:, 0]


def late(steps):
    steps[:100, :, 1] += 4


@pytest.mark.parametrize(
    ("spoil", "code", "named"),
    [
        (shifted, "chains-disagree", "chain 2 .*'x.1.'"),
        (frozen, "stuck", "'x.1.' .*chain 2"),
        (duplicated, "duplicate-chains", "0 and 2 .*MCSE"),
        (late, "drift", "'x.1.'"),
    ],
)
def test_a_sick_parameter_is_named_in_a_summarys_own_terms(rng, spoil, code, named):
    spoil(steps := ar(rng, 0.3, 1_000, 4, 3))
    result = bw.summary(steps, stop=bw.Converged(), **AS_SCANNED)
    assert not result.done
    assert re.search(named, message(result, code))
    assert not re.search(r"\b(T|NSE|test\w*|hypothesis|null|watch)\b", str(result))


def test_divergences_hold_it_back(rng):
    stats = {"diverging": rng.random(2_000) < 0.02}
    result = bw.summary(rng.normal(size=(2_000, 2)), stats=stats, stop=bw.Converged())
    assert (result.done, codes(result)) == (False, ["divergences"])
    assert f"{stats['diverging'].sum()} transitions" in message(result, "divergences")


def test_the_burn_in_waits_for_a_parameter_that_is_not_the_slowest(rng):
    steps = np.dstack([ar(rng, 0.95, 3_000, 4, 1), rng.normal(size=(3_000, 4, 2))])
    steps[:30, :, 2] += 2
    result = bw.summary(steps, burn_in="auto", **AS_SCANNED)
    assert 30 <= result.burn_in < 300
    assert result.estimates[2].mean == pytest.approx(steps[result.burn_in :, :, 2].mean())


@pytest.mark.parametrize("walkers", [32, 200])
def test_walkers_in_another_mode_hold_it_back(rng, walkers):
    steps = ar(rng, 0.5, 1_000, walkers, 3)
    steps[:, -walkers // 4 :, 1] += 6  # of 200, the sample has none of these
    result = bw.summary(steps, layout="ensemble", stop=bw.Converged())
    assert not result.done
    assert "'x[1]'" in message(result, "chains-disagree")


def test_a_run_that_never_moves_is_stuck():
    assert codes(bw.summary(np.ones((500, 2)), stop=bw.Converged())) == ["stuck"]


def test_a_spread_that_underflows_is_no_silent_constant(rng):
    result = bw.summary(rng.normal(size=(1_000, 2)) * [1, 1e-200])
    assert "'x[1]'" in message(result, "out-of-range")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "advice"),
    [
        (lambda rng: rng.standard_cauchy((1_000, 4, 3)), ["heavy-tails"]),
        (lambda rng: np.dstack([ar(rng, 0, 1_000, 4), ar(rng, 0.5, 1_000, 4, 20) > 3]), []),
    ],
    ids=["Cauchy", "rare events"],
)
def test_wild_draws_are_no_transient_and_no_stuck_chain(draw, advice):
    results = [bw.summary(draw(rng), burn_in="auto", **AS_SCANNED) for rng in generators(30)]
    assert is_plausible([codes(r) == advice and not r.burn_in for r in results], 0.99)


def test_a_brief_start_from_far_out_is_cut_from_heavy_tails(rng):
    draws = np.exp(2 * rng.normal(size=4_000))
    draws[:5] = 1e7
    assert bw.summary(draws, burn_in="auto").burn_in >= 5


def test_a_long_tail_gives_no_advice_once_the_sd_is_known(rng):
    assert bw.summary(rng.chisquare(1, (8_000, 5))).problems == ()


def test_a_variance_that_holds_back_a_test_gives_advice():
    draws = [traps.student(3)(rng, 1, 0)(500)[:, 0] for rng in generators(12)]
    flagged = [own for own in draws if "heavy-tails" in codes(bw.wald_test(own, "x = -2"))]
    assert flagged
    assert all("heavy-tails" in codes(bw.summary(own)) for own in flagged)


def short_chains(rng, phi, start=None):
    steps = ar(rng, phi, 100, 256, 1)
    if start is None:
        return steps
    return steps + (start - steps[0]) * phi ** np.arange(100)[:, None, None]


def both(steps, **options):
    options |= AS_SCANNED | {"stop": bw.Converged()}
    return bw.wald_test(steps, "x = -2", **options), bw.summary(steps, **options)


def test_many_short_chains_are_accepted(rng):
    test, summary = both(short_chains(rng, 0.8))
    assert test.problems == summary.problems == ()
    assert (test.done, summary.done) == (True, True)
    assert abs(test.wald - 4) < 4 * test.nse
    assert summary.estimates[0].ess_bulk == pytest.approx(25_600 / 9, rel=0.25)


@pytest.mark.slow
def test_a_shared_start_is_reported_or_cut(rng):
    steps = short_chains(rng, 0.8, start=2)
    assert all("drift" in codes(result) for result in both(steps))
    test, summary = both(steps, burn_in="auto")
    assert test.problems == summary.problems == ()
    assert abs(summary.estimates[0].mean) < 4 * summary.estimates[0].mcse


def test_a_start_that_is_never_forgotten_holds_them_back(rng):
    assert not any(r.done for r in both(short_chains(rng, 0.98, start=1), burn_in="auto"))


def test_chains_that_each_keep_to_a_mode_are_held_back(rng):
    steps = 0.95 * short_chains(rng, 0.5) + rng.choice([-0.3, 0.3], (256, 1))
    for result in both(steps):
        assert "have not forgotten" in message(result, "too-few-draws")


def test_draws_may_come_before_chains(rng):
    steps, flags = rng.normal(size=(60, 5, 2)), rng.random((60, 5)) < 0.1
    expected = bw.summary(
        {"a": steps.swapaxes(0, 1)}, layout="chains", stats={"diverging": flags.T}
    )
    assert bw.summary({"a": steps}, stats={"diverging": flags}, **AS_SCANNED) == expected
    assert bw.summary(steps[..., 0], **AS_SCANNED).estimates[0].rhat == expected.estimates[0].rhat
