import logging

import numpy as np
import pytest

import bwald_stream as bw
from adapter_checks import (
    assert_same_memory,
    assert_stopped_by_rule,
    assert_summarises_exactly,
    assert_tests_exactly,
    converging_stream,
    endless_stream,
    stopping_stream,
)

zeus = pytest.importorskip("zeus")

START = np.random.default_rng(0).normal(1, size=(16, 2))


@pytest.fixture
def sampler(monkeypatch):
    # zeus has no generator of its own, and it replaces the root logger's handlers.
    monkeypatch.setattr(logging.root, "handlers", [])
    before = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    yield zeus.EnsembleSampler(
        16, 2, lambda x: -0.5 * ((x - 1) ** 2).sum(axis=1), vectorize=True, verbose=False
    )
    np.random.set_state(before)  # noqa: NPY002


def test_stops_early_and_leaves_out_the_tuning(sampler):
    stream = stopping_stream("a = 0", names=["a", "b"], burn_in=50)
    sampler.run_mcmc(START, 20_000, callbacks=bw.zeus_callback(stream), progress=False)
    assert_stopped_by_rule(stream.result())
    assert sampler.iteration < 20_000
    assert_tests_exactly(stream.result(), sampler.get_chain(discard=50)[..., 0])
    assert_tests_exactly(bw.wald_test(sampler, "x[1] = 0"), sampler.get_chain()[..., 1])


def test_a_summary_stops_it(sampler):
    stream = converging_stream(names=["a", "b"])
    sampler.run_mcmc(START, 5_000, callbacks=bw.zeus_callback(stream), progress=False)
    assert_summarises_exactly(stream.result(), dict(zip("ab", sampler.get_chain().T, strict=True)))


def test_zeus_waits_for_the_stream_and_the_stream_for_zeus(sampler):
    stream = stopping_stream("x[0] = 0")
    callback = bw.zeus_callback(stream)
    callbacks = [zeus.callbacks.MinIterCallback(10), callback]
    sampler.run_mcmc(START, 20_000, callbacks=callbacks, progress=False)
    assert stream.done
    callbacks = [zeus.callbacks.MinIterCallback(30), callback]
    sampler.run_mcmc(None, 20_000, callbacks=callbacks, progress=False)
    assert 30 <= sampler.iteration < 20_000
    assert stream.done
    assert_tests_exactly(stream.result(), sampler.get_chain()[..., 0])


def test_a_stream_without_a_rule_does_not_hold_zeus_up(sampler):
    callbacks = [zeus.callbacks.MinIterCallback(10), bw.zeus_callback(bw.WaldStream("x = 0"))]
    sampler.run_mcmc(START, 100, callbacks=callbacks, progress=False)
    assert sampler.iteration == 10


def test_each_stored_step_counts_once_through_thinning_resuming_and_resetting(sampler):
    stream = endless_stream("x[0] = 0")
    options = {"callbacks": bw.zeus_callback(stream), "progress": False}
    sampler.run_mcmc(START, 10, progress=False)
    sampler.run_mcmc(None, 10, thin_by=2, **options)
    sampler.run_mcmc(None, 15, thin=3, **options)
    earlier = sampler.get_chain(discard=10)
    sampler.reset()
    sampler.run_mcmc(None, 10, **options)
    assert_tests_exactly(stream.result(), np.concatenate([earlier, sampler.get_chain()])[..., 0])


def test_log_densities_are_passed_and_earlier_steps_count_as_burn_in(sampler):
    stream, by_hand = (endless_stream("x[0] = 0", burn_in=5) for _ in range(2))
    sampler.run_mcmc(START, 10, progress=False)
    sampler.run_mcmc(None, 30, callbacks=bw.zeus_callback(stream), progress=False)
    by_hand.extend_ensemble(sampler.get_chain()[10:], stats={"lp": sampler.get_log_prob()[10:]})
    assert_same_memory(stream, by_hand)
    assert stream.result().burn_in == 15
