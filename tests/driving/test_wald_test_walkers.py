"""emcee's arrays are noticed when they are taken for chains, and real chains are left alone."""

import emcee
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bwald_stream as bw


@pytest.fixture(scope="module")
def sampler():
    sampler = emcee.EnsembleSampler(200, 3, lambda x: -0.5 * ((x - 1) ** 2).sum(1), vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(np.random.default_rng(0).normal(1, size=(200, 3)), 150)
    return sampler


@pytest.mark.parametrize(
    "take",
    [
        pytest.param(lambda s: s.get_chain(), id="fewer steps than walkers"),
        pytest.param(lambda s: s.get_chain(flat=True), id="flat"),
        pytest.param(lambda s: s.get_chain(flat=True)[:, 0], id="one parameter"),
        pytest.param(lambda s: pd.DataFrame(s.get_chain(flat=True)), id="frame"),
        pytest.param(lambda s: s.get_chain(flat=True).tolist(), id="list"),
    ],
)
def test_walkers_are_noticed_and_the_remedy_gives_the_samplers_own_result(sampler, take):
    with pytest.raises(ValueError, match='layout="ensemble"'):
        bw.wald_test(take(sampler), "x[0] = 0")
    result = bw.wald_test(take(sampler), "x[0] = 0", layout="ensemble")
    assert result.nse == pytest.approx(bw.wald_test(sampler, "x[0] = 0").nse, rel=1e-9)


def test_a_thinned_flat_chain_is_noticed(sampler):
    with pytest.raises(ValueError, match="200 walkers"):
        bw.wald_test(sampler.get_chain(discard=20, thin=15, flat=True), "x[0] = 0")


def test_a_flat_file_and_extend(sampler, tmp_path):
    flat = sampler.get_chain(flat=True)
    np.savetxt(tmp_path / "flat.txt", flat, header="a b c")
    with pytest.raises(ValueError, match=r'200 walkers.*layout="ensemble"'):
        bw.feed_files(tmp_path / "flat.txt", bw.WaldStream("a = 0"))
    result = bw.feed_files(tmp_path / "flat.txt", bw.WaldStream("a = 0"), layout="ensemble")
    assert result.nse == pytest.approx(bw.wald_test(sampler, "x[0] = 0").nse, rel=1e-9)
    with pytest.raises(ValueError, match="extend_ensemble"):
        bw.WaldStream("x[0] = 0").extend(flat)
    assert bw.wald_test(flat, "x[0] = 0", layout="draws").walkers == 0


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(4, 1000, 3), (150, 200, 2), (3000, 2)], ids=str)
@pytest.mark.parametrize("feedback", [[0], [0.99], [-0.8], [1.2, -0.94]], ids=str)
def test_chains_that_are_slow_swinging_sticky_or_far_out_pass(rng, shape, feedback):
    chains = lfilter([1], [1, *-np.array(feedback)], rng.normal(size=shape), axis=-2)
    held = np.cumsum(rng.random(shape[:-1]) < 0.1, axis=-1)[..., np.newaxis]
    far_start = 50 * 0.97 ** np.arange(shape[-2])[:, np.newaxis]
    for draws in (chains, np.take_along_axis(chains, held, -2), chains + far_start):
        assert bw.wald_test(draws, "x[0] = 0").n_draws == draws[..., 0].size
