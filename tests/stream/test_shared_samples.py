"""A group's members share what concerns the draws alone, and each still equals a lone stream."""

import copy
import pickle
import tracemalloc

import emcee
import numpy as np
import pytest

import bwald_stream as bw
from feeding import codes
from synthetic import ar

WIDTH = 24
NULLS = {"first": "x[0] = 0", "slow": "x[1] = 0", "pair": "x[2] = x[3]", "all": "x = 0"}


@pytest.fixture
def x(rng):
    draws = 2 + ar(rng, 0.3, 5_000, WIDTH)
    draws[:, 1] += 20 * 0.995 ** np.arange(5_000)
    return draws


def streams(**options):
    return {label: bw.WaldStream(null, **options) for label, null in NULLS.items()}


def assert_alike(group, alone):
    for label, stream in alone.items():
        assert group[label].result().to_dict() == stream.result().to_dict()
        np.testing.assert_array_equal(group[label].history.tolist(), stream.history.tolist())


@pytest.mark.parametrize(
    "options", [{}, {"burn_in": "auto", "watch": "all", "stop": bw.Decision()}]
)
def test_members_equal_lone_streams_however_they_are_fed(x, options):
    group, alone = bw.WaldGroup(streams(**options)), streams(**options)
    for target in (group, *alone.values()):
        for draw in x[:300]:
            target.update(draw, stats={"lp": draw[0]})
        target.extend(x[300:4_000], stats={"lp": x[300:4_000, 0]})
        for step in x[4_000:].reshape(-1, 4, WIDTH):
            target.update_ensemble(step, "walkers")
    assert_alike(group, alone)
    if not options:
        assert "'x[1]'" in str(group["first"].result())
        assert "others-unsettled" not in codes(group["slow"].result())


@pytest.mark.parametrize("label", ["first", "pair"])
@pytest.mark.parametrize("count", [1, 3, 900])
def test_a_member_that_is_fed_alone_disturbs_no_other(x, label, count):
    group, alone = bw.WaldGroup(streams()), streams()
    for target in (group, *alone.values()):
        target.extend(x[:601])
    for target in (group[label], alone[label]):
        for draw in 50 - x[:count]:
            target.update(draw)
    assert_alike(group, alone)
    for target in (group, *alone.values()):
        for draw in x[601:640]:
            target.update(draw)
        target.extend(x[640:])
    assert_alike(group, alone)


def test_a_refused_chunk_leaves_nothing_in_the_shared_sample(x):
    group, alone = bw.WaldGroup(streams()), streams()
    long = np.tile(x, (3, 1)) + 9
    long[-1, 5] = np.nan
    for target in (group, *alone.values()):
        target.extend(x[:100])
        if target is group:
            with pytest.raises(ValueError, match="NaN"):
                group.extend(long, stats={"lp": long[:, 0]})
        target.extend(x[100:])
    assert_alike(group, alone)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_memory_is_linear_in_the_tests_through_files_and_pickles(rng, tmp_path):
    def life(count):
        group = bw.WaldGroup({i: bw.WaldStream(f"x[{i}] = 0") for i in range(count)})
        group.extend(rng.normal(size=(600, count)))
        group.save(tmp_path / "group")
        group = copy.deepcopy(pickle.loads(pickle.dumps(bw.WaldGroup.load(tmp_path / "group"))))
        for draw in rng.normal(size=(3, count)):
            group.update(draw)
        group.extend(rng.normal(size=(600, count)))
        group.result()

    life(10)
    small, large = (peak_bytes(lambda count=count: life(count)) for count in (30, 120))
    assert large < 6 * small  # 4 if linear, and 16 if quadratic


@pytest.mark.slow
def test_members_share_one_set_of_fresh_points():
    calls = []

    def log_density(x):
        calls.append(len(x))
        return -((x - 2) ** 2).sum(axis=-1) / 2

    random = np.random.RandomState(0)
    start = emcee.State(random.normal(2, size=(16, 4)), random_state=random.get_state())
    group = bw.WaldGroup({i: bw.WaldStream(f"x[{i}] = 0", control_variates=True) for i in "0123"})
    sampler = emcee.EnsembleSampler(16, 4, log_density, vectorize=True)
    results = bw.run_emcee(sampler, start, group, max_steps=3_000)
    # Every call beyond the chain's own has served every member.
    fresh = sum(calls) - 16 * 3_001
    for result in results.values():
        assert result.control_variates.startswith(f"{fresh:,} more evaluations")
        assert "cut the variance" in result.control_variates
        assert abs(result.wald - 4) < 4 * result.nse
