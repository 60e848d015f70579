"""Where a burn-in is cut, and what counts as another mode."""

import numpy as np
import pytest

import bwald_stream as bw
from bwald_stream._stats.burn_in import find_transient
from bwald_stream._stream.cache import Depth
from feeding import codes, feed_lanes, generators, result_of
from stop_oracles import burn_in_ends
from synthetic import ar

BLOCKS = np.arange(400)
ZIGZAG = (-1.0) ** BLOCKS  # noise whose every long stretch has mean 0 and variance 1


def transient_of(means, length=16):
    counts = np.full(len(means), float(length))
    return find_transient(counts * means[np.newaxis], counts, least_bias=0.5, means=1)


def test_the_cut_is_the_later_of_mser_s_and_a_steady_decay_s():
    binding = set()
    for rng in generators(10):
        for height, time in ((300, 2), (10, 5), (8, 25)):
            means = rng.normal(size=400) + height * np.exp(-BLOCKS / time)
            ends = burn_in_ends(means)
            assert transient_of(means).blocks == max(ends.values())
            binding.add(max(ends, key=ends.get))
    assert binding == {"mser", "decay"}


@pytest.mark.parametrize("blocks", [10, 150])
@pytest.mark.parametrize("share", [0.98, 1.02])
def test_a_start_must_differ_by_five_standard_errors(blocks, share):
    error = np.sqrt(1 / blocks + 1 / 200) * (1 + 10 / 200)  # allowing for the variance's own error
    means = np.r_[np.full(blocks, share * 5 * error), np.zeros(200 - blocks), ZIGZAG[200:]]
    assert (transient_of(means) is not None) == (share > 1)


def test_a_transient_has_no_sign_and_no_unit():
    levels = []
    for rng in generators(20):
        for start in (12 * np.exp(-BLOCKS / 3), 2.0 * (BLOCKS < 30), 6.0 * (BLOCKS < 8)):
            means = rng.normal(size=400) + start
            found = transient_of(means)
            assert found == transient_of(-1_024 * means) == transient_of(means / 1_024)
            levels.append(found is not None and found.level is not None)
    assert any(levels)
    assert not all(levels)


@pytest.mark.parametrize(("sd", "is_mode"), [(1, True), (2.5, True), (3.2, False)])
def test_a_mode_is_at_most_three_times_as_wide_as_the_rest(sd, is_mode):
    means = np.select([BLOCKS < 40, BLOCKS < 100], [10 + 40 * ZIGZAG, 10 + sd * ZIGZAG], ZIGZAG)
    assert (transient_of(means).level is not None) == is_mode


def test_a_far_start_is_cut_from_a_short_run(rng):
    x = rng.normal(2, size=100) + 100 * 0.5 ** np.arange(100)
    assert result_of(x, burn_in="auto").burn_in >= 5  # the start is 3 sd off until then


def test_a_level_that_all_walkers_leave_at_once_is_no_mode(rng):
    x = 2 + ar(rng, 0.5, 3_000, 8, 1)
    x[:500] += 3
    stream = bw.WaldStream("x = 0", burn_in="auto")
    feed_lanes(stream, x, "walkers")
    assert stream.result().burn_in >= 500
    assert codes(stream.result()) == []


def test_after_a_cut_chains_of_any_length_are_added_step_by_step(rng):
    stream, lengths = bw.WaldStream("x = 0", burn_in="auto"), (5_000, 3_001, 1_500)
    for number, steps in enumerate(lengths):
        stream.extend(rng.normal(size=steps) + 100 * 0.9 ** np.arange(steps), chain=number)
    window = stream._state.diagnose(Depth.MOMENTS).analysis.window
    assert window.cut > 0
    running = (np.arange(window.cut, 5_000)[:, np.newaxis] < lengths).sum(axis=1)
    expected = np.add.reduceat(running, np.arange(0, len(running), window.period))
    np.testing.assert_array_equal(window.timeline(window.counts[np.newaxis])[1], expected)
