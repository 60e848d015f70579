import copy
import json
import pickle
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest

import bwald_stream as bw
import oracles
from feeding import fed
from synthetic import ar

FIXTURES = Path(__file__).parents[1] / "fixtures"
NAMES = ["a", "σ", "c"]


def ratio(draw):
    return draw[0] / draw[1]


@pytest.fixture
def x(rng):
    return 8 + ar(rng, 0.6, 6_000, 3)


@pytest.fixture
def saved(tmp_path, x):
    path = tmp_path / "run.bwald"
    fed(x[:1_500], nse="paper").save(path)
    return path


def through_file(stream, folder):
    stream.save(folder / "run")
    return bw.WaldStream.load(str(folder / "run"))


def through_pickle(stream, folder):
    return pickle.loads(pickle.dumps(stream))


@pytest.mark.parametrize("revive", [through_file, through_pickle])
@pytest.mark.parametrize("pause", [0, 30, 1_024, 1_777])
@pytest.mark.parametrize(
    ("hypothesis", "options"),
    [
        ("a = σ, log(c) = 2", {"names": NAMES, "burn_in": "auto", "alpha": 0.01}),
        (bw.Hypothesis.point(7, slice(1, None)), {"burn_in": 100, "nse": "newey-west", "lags": 4}),
        (bw.Hypothesis.point([7, 8], ["c", 0]), {"names": NAMES}),
        (bw.Hypothesis.linear([[1, 2, 0], [2, 4, 0]], [23, 46]), {"nse": "paper"}),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, x, revive, pause, hypothesis, options):
    def go_on(stream, draws):
        stream.extend(draws)
        stream.extend(draws[::-2], chain="other")
        stream.extend_ensemble(np.stack([draws, draws[::-1]], axis=1), chain=3)

    rule = bw.Tolerance(0.05, relative=0.1) & (bw.Decision(0.02) | bw.Tolerance(1))
    unbroken = bw.WaldStream(hypothesis, stop=rule, **options)
    go_on(unbroken, x[:pause])
    resumed = revive(unbroken, tmp_path)
    assert resumed.result() == unbroken.result()
    for stream in (unbroken, resumed):
        go_on(stream, x[pause:])
    assert resumed.result() == unbroken.result()
    assert (resumed.stop, resumed.names) == (rule, unbroken.names)
    np.testing.assert_array_equal(resumed.history.tolist(), unbroken.history.tolist())


def test_a_stream_of_mappings_resumes(tmp_path, x):
    stream = through_file(fed({"b": x[:900, :2], "s": x[:900, 2]}, "b[1] = s"), tmp_path)
    stream.extend({"b": x[900:, :2], "s": x[900:, 2]})
    assert stream.result().statistic == pytest.approx(oracles.statistic(x[:, 1] - x[:, 2]))


def test_a_function_is_passed_again(tmp_path, x):
    hypothesis = bw.Hypothesis.function(ratio, 1)
    stream = fed(x, hypothesis)
    stream.save(tmp_path / "run")
    with pytest.raises(ValueError, match="pass it again as hypothesis="):
        bw.WaldStream.load(tmp_path / "run")
    with pytest.raises(ValueError, match="another hypothesis"):
        bw.WaldStream.load(tmp_path / "run", hypothesis=bw.Hypothesis.function(ratio, 2))
    assert bw.WaldStream.load(tmp_path / "run", hypothesis=hypothesis).result() == stream.result()
    assert through_pickle(stream, tmp_path).result() == stream.result()


def test_a_bare_function_stays_vectorized(tmp_path, x):
    def first(draws):
        return draws[:, 0]

    fed(x[:-1], bw.Hypothesis.function(first, vectorized=True)).save(tmp_path / "run")
    stream = bw.WaldStream.load(tmp_path / "run", hypothesis=first)
    stream.update(x[-1])
    assert stream.result().statistic == pytest.approx(oracles.statistic(x[:, 0]))


def test_copies_are_independent(x):
    stream = fed(x[:700])
    before = stream.result()
    for twin in (copy.copy(stream), copy.deepcopy(stream)):
        twin.extend(x)
    assert stream.result() == before


def test_a_tighter_rule_after_a_load_makes_the_run_go_on(tmp_path, x):
    stream = through_file(fed(x, "x[0] = 6", stop=bw.Tolerance(1)), tmp_path)
    assert stream.done
    stream.stop = bw.Tolerance(0.001)
    assert not stream.update(x[0])


def test_the_file_holds_no_pickle(saved):
    with np.load(saved, allow_pickle=False) as archive:
        assert {archive[name].dtype.kind for name in archive} == {"f", "u"}


def test_a_truncated_file_is_refused(saved):
    whole = saved.read_bytes()
    for length in [*range(0, len(whole), 211), len(whole) - 1]:
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            bw.WaldStream.load(saved)


@pytest.mark.slow
def test_a_changed_byte_never_changes_the_result(rng, saved):
    whole, expected = saved.read_bytes(), bw.WaldStream.load(saved).result()
    for place in [*rng.integers(len(whole), size=150), *range(len(whole) - 600, len(whole))]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        saved.write_bytes(damaged)
        try:
            stream = bw.WaldStream.load(saved)
        except ValueError:
            continue
        assert stream.result() == expected


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("notes.txt", "hello")


@pytest.mark.parametrize(
    "write",
    [
        write_zip,
        lambda path: path.write_text("a,b\n1,2\n"),
        lambda path: path.write_bytes(pickle.dumps(bw.WaldStream("x = 0"))),
        lambda path: np.savez(path, draws=np.zeros(3)),
    ],
)
def test_a_foreign_file_is_refused(tmp_path, write):
    write(tmp_path / "other.npz")
    with pytest.raises(ValueError, match=r"other\.npz is not a bwald_stream checkpoint"):
        bw.WaldStream.load(tmp_path / "other.npz")


@pytest.mark.parametrize(
    ("change", "complaint"),
    [({"format": 9}, "newer.*upgrade"), ({"df": 2}, "damaged"), ({"chains": [{}]}, "damaged")],
)
def test_an_unsuitable_header_is_refused(saved, change, complaint):
    with np.load(saved) as archive:
        arrays = dict(archive)
    header = json.loads(arrays.pop("header").tobytes()) | change
    with saved.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    with pytest.raises(ValueError, match=complaint):
        bw.WaldStream.load(saved)


def test_a_failed_save_leaves_nothing_behind(tmp_path, x):
    (tmp_path / "folder").mkdir()
    with pytest.raises(OSError, match="folder"):
        fed(x).save(tmp_path / "folder")
    assert [path.name for path in tmp_path.iterdir()] == ["folder"]


SAVE_FOR_EVER = """
import sys, numpy as np, bwald_stream as bw
stream = bw.WaldStream("x = 0")
stream.extend(np.random.default_rng(0).normal(size=(511, 60)))
stream.extend(np.random.default_rng(1).normal(size=(512, 60)))
while True:
    stream.save(sys.argv[1])
"""


@pytest.mark.slow
def test_a_kill_during_a_save_leaves_the_previous_file_whole(tmp_path):
    path = tmp_path / "run"
    while not (interrupted := list(tmp_path.glob(".run.*"))):  # until a kill lands in a save
        with subprocess.Popen([sys.executable, "-c", SAVE_FOR_EVER, path]) as process:
            while not (path.exists() and list(tmp_path.glob(".run.*"))):
                assert process.poll() is None
                time.sleep(0.001)
            process.kill()
    assert len(interrupted) == 1
    assert bw.WaldStream.load(path).result().n_draws == 1_023


def fixture_draws():
    """Return the draws behind the saved files. They come from no random generator."""
    turns = np.arange(3_600).reshape(-1, 1) ** 2 * np.sqrt([2, 3, 5])
    return turns % 1 + [0.2, -0.4, 0]


def test_a_format_1_file_with_chains_opens_and_resumes():
    x = fixture_draws()
    stream = bw.WaldStream.load(FIXTURES / "format1-chains.bwald")
    assert stream.stop == bw.Tolerance(0.05) | bw.Decision(0.02)
    assert stream.names == tuple(NAMES)
    assert stream.history.draws[0] == 100
    stream.extend(x[700:1_200])
    stream.extend_ensemble(x[3_400:].reshape(-1, 4, 3), chain="walkers")
    kept = np.r_[x[10:1_200], x[1_240:]]
    expected = oracles.statistic(np.c_[kept[:, 0] - kept[:, 1], np.exp(kept[:, 2]) - 1])
    assert stream.result().statistic == pytest.approx(expected, rel=1e-9)
    assert (stream.result().alpha, stream.result().n_discarded) == (0.1, 50)


def test_a_format_1_file_with_lag_sums_opens_and_resumes():
    x = fixture_draws()
    stream = bw.WaldStream.load(FIXTURES / "format1-lags.bwald")
    stream.extend(x[600:])
    assert stream.result().nse == pytest.approx(oracles.paper_nse(x[:, :2], lags=5), rel=1e-8)


@pytest.mark.parametrize(
    ("name", "old_statistic", "old_nse", "is_adaptive"),
    [
        ("chains", 6.193442339512146, 0.11076749094066955, True),
        ("lags", 7.786307964079213, 0.2014496666254907, False),
    ],
)
def test_a_format_1_file_gives_what_its_release_gave(name, old_statistic, old_nse, is_adaptive):
    result = bw.WaldStream.load(FIXTURES / f"format1-{name}.bwald").result()
    assert result.statistic == pytest.approx(old_statistic, rel=1e-12)
    if is_adaptive:  # it now adds the squared bias, which normal draws would put at this
        bias = (result.df + result.wald * (result.df + 1)) / result.ess
        assert old_nse < result.nse < np.hypot(old_nse, bias)
    else:
        assert result.nse == pytest.approx(old_nse, rel=1e-9)


def test_a_format_1_run_gains_the_new_checks_as_it_goes_on(tmp_path, rng):
    stream = bw.WaldStream.load(FIXTURES / "format1-lags.bwald")
    before = stream.result()
    assert np.isnan(before.estimates[0].lower)
    assert "since the checkpoint" in before.watched
    assert through_file(stream, tmp_path).result() == before


def format_2_run():
    """Return the draws and stats of which format2.bwald holds the first 700 steps."""
    x = np.random.RandomState(0).normal(2, size=(1_500, 4, 3))  # a stream that NumPy keeps fixed
    terms = -((x[..., :1] - np.linspace(1, 3, 6)) ** 2) / 12
    return x, {"diverging": x[..., 2] > 5, "gradient": 2 - x, "log_likelihood": terms}


def feed_format_2(stream, rows):
    x, stats = format_2_run()
    stream.extend(x[rows, 0], stats={key: value[rows, 0] for key, value in stats.items()})
    stream.extend_ensemble(x[rows, 1:], 1, stats={k: v[rows, 1:] for k, v in stats.items()})
    return stream


def new_format_2():
    options = {"watch": "all", "log_likelihood": True, "control_variates": True}
    return bw.WaldStream("x[0] = 0", burn_in=10, alternative="greater", **options)


def test_format_2_opens_whole():
    resumed = feed_format_2(bw.WaldStream.load(FIXTURES / "format2.bwald"), np.s_[700:]).result()
    unbroken = feed_format_2(feed_format_2(new_format_2(), np.s_[:700]), np.s_[700:]).result()
    x, stats = format_2_run()
    assert resumed.statistic == pytest.approx(oracles.statistic(x[10:, :, 0].ravel()))
    assert f"{stats['diverging'][10:].sum()} transitions" in str(resumed)
    assert (resumed.watched, resumed.problems) == (unbroken.watched, unbroken.problems)
    assert vars(resumed.estimates[0]) == pytest.approx(vars(unbroken.estimates[0]))
