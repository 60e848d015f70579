import multiprocessing
import os
import signal
import time
from pathlib import Path

import emcee
import numpy as np
import pytest

import bwald_stream as bw
from adapter_checks import (
    assert_same_memory,
    assert_stopped_by_rule,
    assert_tests_exactly,
    endless_stream,
    stopping_stream,
)
from emcee_runs import START, log_prob, new_sampler, unbroken_chain

h5py = pytest.importorskip("h5py")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "chain.h5"


def on_file(path, **options):
    return new_sampler(backend=emcee.backends.HDFBackend(path), **options)


def assert_describes(result, sampler):
    assert_tests_exactly(result, sampler.get_chain(discard=result.burn_in)[..., 0])


def reloaded(stream, folder):
    stream.save(folder / "run.bwald")
    return bw.WaldStream.load(folder / "run.bwald")


def test_a_checkpoint_that_is_behind_its_backend_catches_up(path):
    sampler, stream = on_file(path), endless_stream("x[0] = 0", burn_in=5)
    sampler.run_mcmc(START, 7)
    bw.run_emcee(sampler, None, stream, max_steps=10)
    saved = reloaded(stream, path.parent)
    bw.run_emcee(sampler, None, stream, max_steps=12)
    result = bw.run_emcee(on_file(path), None, saved, max_steps=3)
    assert result.burn_in == 7 + 5
    assert_tests_exactly(result, unbroken_chain(32)[12:, :, 0])


@pytest.mark.parametrize(("before", "after"), [(0, 9), (9, 0)])
def test_a_stream_that_was_fed_by_hand_finds_its_place(before, after):
    sampler, stream = new_sampler(), endless_stream("x[0] = 0")
    sampler.run_mcmc(START, before + 20 + after)
    stream.extend_ensemble(sampler.get_chain()[before : before + 20])
    result = bw.run_emcee(sampler, None, stream, max_steps=4)
    assert result.burn_in == before
    assert_describes(result, sampler)


@pytest.mark.parametrize("other", ["shorter", "another run", "empty"])
@pytest.mark.parametrize("resume", [False, True])
def test_a_backend_without_the_streams_steps_is_refused(other, resume):
    stream, sampler = endless_stream("x[0] = 0"), new_sampler()
    before = bw.run_emcee(new_sampler(), START, stream, max_steps=20)
    if other != "empty":
        sampler.run_mcmc(*((START, 15) if other == "shorter" else (START[::-1], 25)))
    stored = sampler.iteration
    with pytest.raises(ValueError, match=f"stream's 20 steps are not among the {stored} "):
        bw.run_emcee(sampler, START, stream, max_steps=5, resume=resume)
    assert (stream.result().n_draws, sampler.iteration) == (before.n_draws, stored)


def test_a_chain_that_goes_on_unbroken_in_a_new_backend_is_accepted(tmp_path):
    sampler, stream = new_sampler(), endless_stream("x[0] = 0", burn_in=5)
    bw.run_emcee(sampler, START, stream, max_steps=20)
    sampler.reset()
    bw.run_emcee(sampler, None, stream, max_steps=10)
    result = bw.run_emcee(sampler, None, reloaded(stream, tmp_path), max_steps=10)
    assert result.burn_in == 0
    assert_tests_exactly(result, unbroken_chain(40)[5:, :, 0])


def test_each_test_of_a_group_catches_up_from_its_own_place():
    sampler, old = new_sampler(), endless_stream("x[0] = 0")
    bw.run_emcee(sampler, START, old, max_steps=20)
    sampler.run_mcmc(None, 5)
    group = bw.WaldGroup({"old": old, "new": endless_stream("x[0] = 0")})
    for result in bw.run_emcee(sampler, START, group, max_steps=5, resume=True).values():
        assert_tests_exactly(result, unbroken_chain(30)[..., 0])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_one_script_begins_a_run_continues_it_and_finds_it_finished():
    sampler, streams = new_sampler(), [stopping_stream("x[0] = 0", burn_in="auto") for _ in "1234"]
    far = START + 30
    results = [
        bw.run_emcee(sampler, far, stream, max_steps=cap, resume=True)
        for stream, cap in zip(streams, (130, 10**6, 10**6), strict=False)
    ]
    assert results[1] == results[2] == bw.run_emcee(new_sampler(), far, streams[3], max_steps=10**6)
    assert_stopped_by_rule(results[2])
    assert results[2].burn_in > 0
    assert_describes(results[2], sampler)
    assert_same_memory(streams[2], streams[3])
    with pytest.raises(ValueError, match="needs store=True"):
        bw.run_emcee(sampler, far, streams[0], max_steps=5, resume=True, store=False)


@pytest.mark.parametrize("first_stores", [True, False])
def test_none_goes_on_from_a_loop_that_followed_run_mcmc(first_stores):
    sampler = new_sampler()
    state = sampler.run_mcmc(START, 10, store=first_stores)
    for _ in sampler.sample(state, iterations=10):
        pass
    result = bw.run_emcee(sampler, None, endless_stream("x[0] = 0"), max_steps=10)
    assert_tests_exactly(result, unbroken_chain(30)[20:, :, 0])


def test_none_goes_on_from_an_unstored_run_but_cannot_from_an_unstored_loop():
    sampler, stream = new_sampler(), endless_stream("x[0] = 0")
    sampler.run_mcmc(START, 10)
    sampler.run_mcmc(None, 10, store=False)
    result = bw.run_emcee(sampler, None, stream, max_steps=10, store=False)
    assert_tests_exactly(result, unbroken_chain(30)[20:, :, 0])
    for state in sampler.sample(sampler.run_mcmc(None, 1, store=False), iterations=5, store=False):
        stream.update_ensemble(state.coords)
    with pytest.raises(ValueError, match="pass that loop's last state"):
        bw.run_emcee(sampler, None, stream, max_steps=10, store=False)


@pytest.mark.parametrize("damage", ["cut short", "counted but not written", "no chain"])
def test_a_damaged_file_is_named_and_left_alone(path, damage):
    sampler = on_file(path)
    for _ in zip(range(5), sampler.sample(START, iterations=50), strict=False):
        pass
    with h5py.File(path, "a") as file:
        if damage == "no chain":
            del file["mcmc/chain"]
        file["mcmc"].attrs["iteration"] += damage == "counted but not written"
    if damage == "cut short":
        os.truncate(path, path.stat().st_size // 2)
    contents = path.read_bytes()
    with pytest.raises(ValueError, match=r"chain\.h5 is damaged.*restore it from a copy"):
        bw.run_emcee(sampler, START, endless_stream("x[0] = 0"), max_steps=5, resume=True)
    assert path.read_bytes() == contents


def job(path, has_begun):
    def announcing(x):
        has_begun.set()
        return log_prob(x)

    sampler = on_file(path, function=announcing, vectorize=True)
    bw.run_emcee(sampler, START, endless_stream("x[0] = 0"), max_steps=10**9, resume=True)


def kill_a_job(path, number, delay):
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["bwald_stream", "emcee", "h5py", "pytest"])
    has_begun = processes.Event()
    process = processes.Process(target=job, args=(path, has_begun))
    process.start()
    try:
        assert has_begun.wait(120)
        time.sleep(delay)
        os.kill(process.pid, number)
        process.join(120)
        assert process.exitcode == -number
    finally:
        process.kill()


def resubmit(path):
    sampler = on_file(path)
    stream = endless_stream("x[0] = 0", burn_in=1)
    result = bw.run_emcee(sampler, START, stream, max_steps=3, resume=True)
    assert_describes(result, sampler)
    return sampler.get_chain()


def test_jobs_ended_by_sigterm_add_up_to_one_unbroken_run(path, rng):
    for delay in rng.uniform(0, 0.15, size=4):
        kill_a_job(path, signal.SIGTERM, delay)
    chain = resubmit(path)
    assert len(chain) >= 4 + 3
    assert np.array_equal(chain, unbroken_chain(len(chain)))


def test_after_sigkill_the_result_describes_the_stored_chain(path, rng):
    lengths, whole = [], None
    for delay in rng.uniform(0, 0.15, size=5):
        kill_a_job(path, signal.SIGKILL, delay)
        try:
            lengths.append(len(resubmit(path)))
            whole = Path(path).read_bytes()
        except (OSError, KeyError, RuntimeError, ValueError) as error:
            # A kill in mid-write can damage the file, which emcee or the adapter then refuses.
            if isinstance(error, ValueError) and "is damaged" not in str(error):
                raise
            path.write_bytes(whole) if whole else path.unlink()
    assert len(lengths) >= 2
    assert lengths == sorted(set(lengths))
