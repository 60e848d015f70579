import concurrent.futures

import numpy as np
import pytest

import bwald_stream as bw
from adapter_checks import assert_tests_exactly, hears_ctrl_c, press_ctrl_c, stopping_stream
from bwald_stream._draws.chunk import Chunk
from bwald_stream._driving.run import Lockstep, feed_round
from bwald_stream._driving.signals import uninterrupted

CHAINS = np.random.default_rng(0).normal(1, size=(4, 5000))


def as_chunks(chains):
    return [Chunk(draws, chain=number) for number, draws in enumerate(chains)]


def read(draws):
    return as_chunks(CHAINS[:, draws])


def test_no_stop_rests_on_the_chains_that_come_first():
    stream = stopping_stream("x = 0")
    assert stream.extend(CHAINS[0]), "the first chain alone would do"
    assert not feed_round(stopping_stream("x = 0"), as_chunks([*CHAINS[:3], CHAINS[3] + 5]))


def test_the_stop_does_not_depend_on_when_the_draws_arrive():
    def stop(stride):
        lockstep = Lockstep(stopping_stream("x = 0"))
        for available in range(0, 5001, stride):
            if lockstep.catch_up(read, available, is_final=False):
                break
        assert_tests_exactly(lockstep.stream.result(), CHAINS[:, : lockstep.length])
        return lockstep.stream.result()

    assert stop(1).done
    assert stop(1) == stop(37) == stop(5000)


@hears_ctrl_c()
def test_ctrl_c_waits_for_the_end_of_the_block():
    finished = []

    def block():
        with uninterrupted():
            press_ctrl_c()
            finished.append(True)

    with pytest.raises(KeyboardInterrupt):
        block()
    assert finished
    with pytest.raises(KeyboardInterrupt):
        press_ctrl_c()


def test_chains_can_be_fed_outside_the_main_thread():
    lockstep = Lockstep(stopping_stream("x = 0"))
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        job = thread.submit(lockstep.catch_up, read, 5000, is_final=True)
        assert job.result()


def test_a_rehearsal_refuses_names_but_not_values_and_feeds_nothing():
    stream = bw.WaldStream("a / b = 1")
    stream._rehearse(Chunk({"a": [1.0], "b": [0.0]}))
    stream._rehearse(Chunk({"a": [1.0], "b": [2.0]}))
    with pytest.raises(ValueError, match="unknown name 'b'"):
        stream._rehearse(Chunk({"a": [1.0], "c": [2.0]}))
    assert stream.result().n_draws == 0
