"""What must not change the result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bwald_stream as bw
from feeding import fed, result_of
from synthetic import ar

seeds = st.integers(0, 2**32 - 1)
# Each piece is a length, whether to feed it draw by draw, and whether to read afterwards.
pieces = st.lists(st.tuples(st.integers(0, 900), st.booleans(), st.booleans()), max_size=12)
settings_of_stream = st.sampled_from(
    [{}, {"burn_in": 37}, {"burn_in": "auto"}, {"nse": "paper"}, {"nse": "newey-west", "lags": 3}]
)


@pytest.mark.slow
@settings(max_examples=150)
@given(seeds, pieces, settings_of_stream, st.sampled_from([None, 1, 5, 70]))
def test_chunking_and_reading_change_nothing(seed, pieces, options, walkers):
    steps = sum(length for length, _, _ in pieces)
    x = ar(np.random.default_rng(seed), 0.3, steps + 1, walkers or 1, 3)[1:] + 1
    x += 40 * 0.9 ** np.arange(steps).reshape(-1, 1, 1)
    x = x if walkers else x[:, 0]
    whole, split = (
        bw.WaldStream("a = 0, b = 2*c", names=list("abc"), stop=bw.Tolerance(0.5), **options)
        for _ in range(2)
    )
    (whole.extend_ensemble if walkers else whole.extend)(x)
    for length, one_by_one, read in pieces:
        piece, x = x[:length], x[length:]
        for draw in piece if one_by_one else ():
            (split.update_ensemble if walkers else split.update)(draw)
        if not one_by_one:
            (split.extend_ensemble if walkers else split.extend)(piece)
        if read:
            split.result()

    if "nse" in options:  # the lag sums round differently in different chunks
        np.testing.assert_allclose(split.result().nse, whole.result().nse, rtol=1e-7)
        np.testing.assert_equal(split.result().statistic, whole.result().statistic)
        assert split.done == whole.done
    else:
        assert split.result() == whole.result()
        np.testing.assert_array_equal(split.history.tolist(), whole.history.tolist())


@pytest.mark.slow
@given(seeds, st.integers(1, 5), st.sampled_from(["adaptive", "newey-west", "paper"]))
def test_an_invertible_map_of_the_restrictions_changes_nothing(seed, m, nse):
    rng = np.random.default_rng(seed)
    x = ar(rng, 0.5, 1_500, 6) + 1
    matrix, values = np.linalg.qr(rng.normal(size=(6, m)))[0].T, rng.normal(size=m)
    left, right = (np.linalg.qr(rng.normal(size=(m, m)))[0] for _ in range(2))
    mixing = left * 10 ** rng.uniform(-1, 1, m) @ right * 10 ** rng.uniform(-8, 8, (m, 1))
    plain = result_of(x, bw.Hypothesis.linear(matrix, values), nse=nse)
    mixed = result_of(x, bw.Hypothesis.linear(mixing @ matrix, mixing @ values), nse=nse)
    assert mixed.statistic == pytest.approx(plain.statistic, rel=1e-8)
    if nse != "adaptive":  # whose small second-order term is approximated by coordinate
        assert mixed.nse == pytest.approx(plain.nse, rel=1e-7)


@pytest.mark.parametrize("nse", ["adaptive", "newey-west", "paper"])
@pytest.mark.parametrize("scale", [1e-120, 1e120, [1e-120, 1, 1e120]])
def test_units_change_nothing(rng, scale, nse):
    x = ar(rng, 0.5, 5_000, 3) @ [[1, 0.5, 0], [0, 1, 0.5], [0, 0, 1]] + 1
    unit, scaled = result_of(x, nse=nse), result_of(x * scale, nse=nse)
    assert scaled.statistic == pytest.approx(unit.statistic, rel=1e-10)
    assert scaled.nse == pytest.approx(unit.nse, rel=1e-8)
    assert [p.code for p in scaled.problems] == [p.code for p in unit.problems]


@pytest.mark.parametrize("nse", ["adaptive", "paper"])
def test_a_large_null_value_changes_nothing(rng, nse):
    x = 1e9 + ar(rng, 0.5, 5_000) + 1
    unit, shifted = result_of(x - 1e9, nse=nse), result_of(x, "x = 1e9", nse=nse)
    assert (shifted.statistic, shifted.nse) == (unit.statistic, unit.nse)


def test_scales_past_float64_are_refused_or_reported(rng):
    x = ar(rng, 0.5, 1_000) + 1
    with pytest.raises(ValueError, match="too large to square"):
        result_of(x * 1e200)
    for scale in (1e-150, 1e-160, 1e-200, 1e-310):
        tiny = result_of(x * scale)
        assert np.isnan(tiny.statistic)
        assert [problem.code for problem in tiny.problems] == ["out-of-range"]


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


def unaligned(x):
    moved = np.ndarray(x.shape, x.dtype, bytearray(x.nbytes + 1), offset=1)
    moved[...] = x
    return moved


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        np.ma.masked_invalid,
        read_only,
        unaligned,
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        lambda x: x[::-1].copy()[::-1],
        *(lambda x, kind=kind: x.astype(kind) for kind in ("i2", "i8", "f4", ">f8", "g", "O")),
    ],
)
def test_the_container_changes_nothing(rng, convert):
    x = rng.integers(-5, 9, size=(700, 3)).astype(float)
    expected = result_of(x)
    assert result_of(convert(x)) == expected
    stream = bw.WaldStream("x = 0")
    for draw in convert(x):
        stream(draw)
    assert stream.result() == expected
    plain, converted = bw.WaldStream("x = 0"), bw.WaldStream("x = 0")
    for step in x.reshape(-1, 7, 3):
        plain.update_ensemble(step)
        converted.update_ensemble(convert(step))
    assert converted.result() == plain.result()


def test_a_reused_array_is_copied(rng):
    x = rng.normal(1, size=(700, 2))
    stream, buffer = bw.WaldStream("x = 0"), np.empty(2)
    for buffer[:] in x:
        stream.update(buffer)
    assert stream.result() == result_of(x)


@pytest.mark.parametrize("hypothesis", ["b = 0, s = 1", "b[0] / s = 1"])
def test_mappings_equal_arrays(rng, hypothesis):
    x = rng.normal(5, size=(1_300, 3))
    expected = result_of(x, hypothesis, names=["b[0]", "b[1]", "s"])
    one_by_one = bw.WaldStream(hypothesis)
    for row in x:
        one_by_one.update({"s": float(row[2]), "b": row[:2], "note": "anything"})
    assert one_by_one.result() == expected
    assert result_of({"b": x[:, :2], "s": x[:, 2]}, hypothesis) == expected


def test_untested_coordinates_may_hold_anything(rng):
    x = rng.normal(1, size=(700, 4))
    expected = result_of(x, "x[1] = 0")
    x[:, [0, 2, 3]] = np.nan, np.inf, 0.1
    assert result_of(x, "x[1] = 0") == expected
    assert result_of([["text", value, None, 1j] for value in x[:, 1]], "x[1] = 0") == expected
    assert result_of(np.ma.masked_invalid(x), "x[1] = 0") == expected


def test_a_result_is_not_changed_by_later_draws(rng):
    stream = fed(rng.normal(size=(600, 2)))
    result = stream.result()
    before = result.to_dict()
    stream.extend(rng.normal(size=(600, 2)))
    assert result.to_dict() == before


@pytest.mark.parametrize("empty", [[], np.empty((0, 1)), {"x": np.empty(0)}, {"x": []}])
@pytest.mark.parametrize(
    "hypothesis",
    ["x = 0", bw.Hypothesis.function(len), bw.Hypothesis.function(len, vectorized=True)],
)
def test_an_empty_chunk_does_nothing(hypothesis, empty):
    assert result_of(empty, hypothesis) == bw.WaldStream(hypothesis).result()
