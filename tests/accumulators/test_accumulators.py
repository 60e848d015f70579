"""What every accumulator must do. A new kind is tested here as soon as it is listed."""

import numpy as np
import pytest

import bwald_stream as bw
from bwald_stream._accumulators.chain import KINDS, Summary
from bwald_stream._accumulators.thinned import Thinned
from bwald_stream._accumulators.transitions import Holds

STEPS = 5_000
SETTINGS = [
    (1, {"log_likelihood": True}),
    (4, {"nse": "paper"}),
    (1, {"control_variates": True}),
    (4, {"stop": bw.Converged()}),
]


def chain_after(cuts, walkers, options, resume=lambda stream: stream):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(STEPS, walkers, 3))[np.sort(rng.integers(STEPS, size=STEPS))]
    stats = {
        "diverging": rng.random((STEPS, walkers)) < 0.01,
        "gradient": -x,
        "lp": rng.normal(size=(STEPS, walkers)),
        "log_likelihood": rng.normal(size=(STEPS, walkers, 5)),
    }
    stream = bw.WaldStream("x[0] = x[1] = 0", burn_in=7, **options)
    for start, stop in zip([0, *cuts], [*cuts, STEPS], strict=True):
        rows = np.s_[start:stop] if walkers > 1 else np.s_[start:stop, 0]
        extend = stream.extend_ensemble if walkers > 1 else stream.extend
        extend(x[rows], stats={key: values[rows] for key, values in stats.items()})
        stream = resume(stream)
    return stream._state.chains[0]


def settings_for(kind):
    return next(setting for setting in SETTINGS if kind in chain_after([], *setting).accumulators)


def contents(chain, kind):
    accumulator = Summary.of_all(chain)[kind]
    if isinstance(accumulator, Thinned):  # its array may hold another sample's later steps
        return {"values": accumulator.kept(0, chain.steps, accumulator.stride)}
    return accumulator.pack()


def assert_alike(first, second, kind):
    ours, theirs = (contents(chain, kind) for chain in (first, second))
    assert ours.keys() == theirs.keys()
    assert any(np.nan_to_num(array).any() for array in ours.values())
    for key in ours:
        np.testing.assert_allclose(ours[key], theirs[key], rtol=1e-8, atol=1e-8, err_msg=key)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_neither_chunks_nor_copies_nor_checkpoints_change_an_accumulator(kind, tmp_path):
    def through_file(stream):
        stream.save(tmp_path / "run")
        return bw.WaldStream.load(tmp_path / "run")

    def with_spoilt_original(stream):
        snapshot = stream._state.snapshot()
        chain = stream._state.chains[0]
        noise = np.ones((600, chain.walkers, 3)).cumsum(axis=0)
        stats = {"diverging": noise[..., 0], "log_likelihood": noise[..., [0] * 5]}
        if chain.is_ensemble:
            stream.extend_ensemble(noise, stats=stats)
        else:
            stream.extend(noise[:, 0], stats={key: value[:, 0] for key, value in stats.items()})
        stream._state.restore(snapshot)
        return stream

    setting, cuts = settings_for(kind), [3, 10, 519, 520, 1_031, 3_000]
    whole = chain_after([], *setting)
    for resume in (lambda stream: stream, through_file, with_spoilt_original):
        assert_alike(whole, chain_after(cuts, *setting, resume), kind)


def test_holds_are_counted_exactly(rng):
    lengths = rng.geometric(0.3, 2_000)
    lengths[[100, 1_500]] = 700, 90
    x = rng.normal(size=(2_000, 2))
    x[1::2, 0] = x[::2, 0]  # a move of the second alone is a move
    stream = bw.WaldStream("x = 0")
    for part in np.array_split(x.repeat(lengths, axis=0), 9):
        stream.extend(part)
    holds = Summary.of_all(stream._state.chains[0])[Holds]
    assert (holds.count, holds.longest_since(0), holds.longest_since(2_000)) == (2_000, 700, 90)


@pytest.mark.parametrize("end", [511, 512, 513, 514])
@pytest.mark.parametrize("after", [1, 2, 3, 600])
def test_a_lone_hold_is_counted_wherever_it_ends_about_a_batch(rng, end, after):
    lengths = np.ones(end - 39 + after, dtype=int)
    lengths[end - 40] = 40
    stream = bw.WaldStream("x = 0")
    stream.extend(rng.normal(size=(len(lengths), 2)).repeat(lengths, axis=0))
    holds = Summary.of_all(stream._state.chains[0])[Holds]
    assert (holds.count, holds.longest_since(0)) == (len(lengths), 40)
