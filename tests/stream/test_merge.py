import emcee
import numpy as np
import pytest

import bwald_stream as bw
import oracles
from feeding import fed


def test_a_merge_keeps_what_control_variates_have_learnt(rng):
    part, total = (bw.WaldStream("x[0] = 0", burn_in=200, control_variates=True) for _ in range(2))
    sampler = emcee.EnsembleSampler(16, 2, lambda x: -((x - 2) ** 2).sum(-1) / 2, vectorize=True)
    start = emcee.State(
        rng.normal(2, size=(16, 2)), random_state=np.random.RandomState(0).get_state()
    )
    bw.run_emcee(sampler, start, part, max_steps=3_000)
    total.merge(part)
    assert "cut the variance" in part.result().control_variates
    assert total.result() == part.result()


def terms(draw):
    return -((np.arange(30) / 10 - draw[0]) ** 2)


@pytest.mark.parametrize("names", [None, ["a", "b"]])
def test_a_stream_without_the_control_sample_is_refused_by_one_that_needs_it(rng, names):
    options = {"control_variates": True, "log_likelihood": terms, "names": names}
    null, x = bw.Hypothesis.point(0, 0), rng.normal(2, size=(1_000, 2))
    plain, robust = bw.WaldStream(null, **options), fed(x, null, robust=True, **options)
    before = plain.result()
    with pytest.raises(ValueError, match="robust"):
        plain.merge(robust)
    assert plain.result() == before

    total = bw.WaldStream(null, robust=True, **options)
    total.merge(fed(x[:600], null, **options))
    total.extend(x[600:])
    assert total.result().statistic == pytest.approx(robust.result().statistic, rel=0.02)


def test_many_merges_make_few_checks_and_are_done_at_once(rng):
    x = rng.normal(2, size=(300, 120))
    total = bw.WaldStream("x = 0", stop=bw.Tolerance(0.045))
    for number, chain in enumerate(x, 1):
        total.merge(fed(chain))
        if number % 30 == 0:
            result = total.result()
            assert result.statistic == pytest.approx(oracles.statistic(x[:number].ravel()))
            assert total.done == result.done == (result.nse < 0.045)
    assert total.done
    assert len(total.history) < 60  # each check costs as much as there are chains


def test_a_draw_after_a_merge_reports_a_real_check(rng):
    total = bw.WaldStream("x = 0", stop=bw.Tolerance(1e-6))
    for chain in rng.normal(size=(40, 150)):
        total.merge(fed(chain))
        assert not total.update(0.5)
