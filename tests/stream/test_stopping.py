import numpy as np
import pytest

import bwald_stream as bw
import oracles
from feeding import ANY_NSE, codes, fed, result_of
from synthetic import ar


def run(draws, rule, **options):
    stream = bw.WaldStream("x = 0", stop=rule, **options)
    assert any(stream.update(draw) for draw in draws.reshape(len(draws), -1))
    return stream


@pytest.fixture
def x(rng):
    return 3 + ar(rng, 0.5, 300_000)


def test_tolerance_stops_at_the_first_check_that_meets_it(x):
    stream = run(x, bw.Tolerance(0.1))
    result = stream.result()
    assert stream.done
    assert result.nse < 0.1 <= stream.history.nse[:-1].min()
    assert result.stop_reason == "NSE below 0.1"
    assert stream.history.draws[-1] == result.n_draws


def test_a_relative_tolerance_is_a_share_of_t(x):
    stream = run(x, bw.Tolerance(relative=0.01))
    shares = stream.history.nse / stream.history.statistic
    assert shares[-1] < 0.01 <= shares[:-1].min()
    assert stream.result().stop_reason == "NSE below 1% of T"


@pytest.mark.parametrize(("m", "floor"), [(1, 400), (60, 10 * 61)])
def test_no_stop_before_enough_effective_draws(rng, m, floor):
    assert run(ar(rng, 0.9, 100_000, m), ANY_NSE).result().ess >= floor


def test_rules_combine(x):
    def length(rule):
        return run(x, rule).result().n_draws

    quick, slow = bw.Decision(), bw.Tolerance(0.1)
    assert length(quick | slow) == length(quick) < length(slow) == length(quick & slow)
    assert run(x, quick & slow).result().stop_reason == (
        "verdict settled, at a risk of 1% and NSE below 0.1"
    )


def test_decision_takes_longer_near_the_critical_value_and_at_less_risk(rng):
    noise = rng.normal(size=300_000)

    def length(wald, risk):
        result = run(noise + wald**0.5, bw.Decision(risk)).result()
        assert result.reject == (wald > 3.84)
        return result.n_draws

    assert length(20, 0.01) < length(4.5, 0.01) < length(4.1, 0.01) < length(4.1, 1e-8)
    assert length(0, 0.01) < length(3.5, 0.01)


def test_a_tighter_rule_makes_the_run_go_on(x):
    stream = run(x, bw.Tolerance(0.3))
    paused = stream.result().n_draws
    stream.stop = bw.Tolerance(0.1)
    assert not stream.done
    assert any(stream.update(draw) for draw in x[paused:])
    assert stream.result() == run(x, bw.Tolerance(0.1)).result()


def test_a_stop_is_undone_by_a_chain_that_disagrees(x):
    stream = fed(x[:20_000], stop=ANY_NSE)
    assert stream.done
    assert not stream.extend(x[20_000:20_500] + 10, chain=1)
    assert not stream.result().done


def test_without_a_rule_the_run_is_never_done(x):
    result = result_of(x)
    assert (result.done, result.stop_reason, result.problems) == (False, None, ())


def test_the_draws_needed_are_estimated(x):
    result = result_of(x[:20_000], stop=bw.Tolerance(0.02))
    ideal = (oracles.gaussian_ar1_nse(9, 0.5, 1) / 0.02) ** 2
    assert result.draws_needed == pytest.approx(ideal, rel=3 * 0.2)  # its estimate varies by 0.2


@pytest.mark.parametrize("draws", [0, 1, 2, 3])
def test_a_result_too_early_is_nan_with_a_problem(rng, draws):
    result = result_of(rng.normal(size=(draws, 3)), stop=ANY_NSE)
    assert np.isnan([result.statistic, result.nse, result.pvalue]).all()
    assert codes(result) == ["too-few-draws"]
    assert not result.done


def test_a_fixed_burn_in_is_dropped_from_each_chain(x):
    stream = fed(x[:50], burn_in=70)
    assert (stream.result().n_draws, stream.result().n_discarded) == (0, 50)
    stream.extend(x[50:1_000])
    for draw in x[1_000:1_700, np.newaxis]:
        stream.update(draw, chain="b")
    result = stream.result()
    assert result.n_discarded == 140
    assert result.statistic == pytest.approx(oracles.statistic(np.r_[x[70:1_000], x[1_070:1_700]]))


def test_the_history_is_bounded_and_true(x):
    stream = bw.WaldStream("x = 0")
    for piece in np.split(x[:6_000], 600):
        stream.extend(piece)
        stream.stop = None  # a new rule is checked at once
    history = stream.history
    assert 128 <= len(history) <= 256
    for draws, statistic, _ in history[::20]:
        assert statistic == pytest.approx(oracles.statistic(x[:draws]))


@pytest.mark.parametrize(
    "build",
    [
        bw.Tolerance,
        lambda: bw.Tolerance(0),
        lambda: bw.Tolerance(relative=np.nan),
        lambda: bw.Tolerance("0.1"),
        lambda: bw.Decision(0.99),
        lambda: bw.Decision() | 0.05,
    ],
)
def test_bad_rules(build):
    with pytest.raises((ValueError, TypeError)):
        build()


def test_and_and_or_cannot_drop_a_rule_in_silence():
    with pytest.raises(TypeError, match=r"combine rules with \| and &"):
        bw.WaldStream("x = 0", stop=bw.Decision() and bw.Tolerance(0.1))
    with pytest.raises(TypeError, match=r"combine rules with \| and &"):
        bw.WaldStream("x = 0", stop=(bw.Decision() & bw.Tolerance(1)) or bw.Tolerance(0.1))
