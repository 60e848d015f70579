"""A group's printed result and its checkpoint."""

import json
import pickle
import sys
import threading

import numpy as np
import pytest

import bwald_stream as bw
from chain_files import run

NAMES = ["a", "b", "c"]


def group_of(nulls, **options):
    return bw.WaldGroup({k: bw.WaldStream(h, names=NAMES, **options) for k, h in nulls.items()})


@pytest.fixture
def draws(rng):
    return rng.normal([3, 0.8, 1], size=(6_000, 3))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "group.bwald"


def test_the_results_are_a_dict_that_prints_a_row_for_each(draws):
    group = group_of({"age": "a = 0", "b=0": "b = 0", "both": "b = c = 0"})
    group.extend(draws)
    results = group.result()
    assert results == {label: stream.result() for label, stream in group.items()}
    assert isinstance(results, dict)
    heading, *rows = str(results).splitlines()[2:6]
    assert heading.endswith("verdict at 5%")
    assert [row.split("  ")[0] for row in rows] == ["age: a = 0", "b = 0", "both: b = c = 0"]
    assert [row.split("  ")[-1] for row in rows] == ["reject", "do not reject", "do not reject"]
    for row, result in zip(rows, results.values(), strict=True):
        before, after = row.split("±")
        shown = [float(before.split()[-1]), *map(float, after.split()[:3])]
        expected = [result.statistic, result.nse, result.wald, result.df]
        assert shown == pytest.approx(expected, abs=result.nse / 20)
    assert str(results).count("6,000") == 1
    for twin in (results.copy(), pickle.loads(pickle.dumps(results))):
        assert str(twin) == str(results)


def test_a_wide_table_keeps_to_80_columns_by_leaving_out_what_can_be_spared(draws):
    group = group_of({"a label of some length": "c = 1", "all": "a = b = c = 0"})
    group.extend(draws)
    results = group.result()
    assert max(map(len, str(results).splitlines())) < 80
    assert "T ± NSE" in str(results)
    assert " W " not in str(results)
    assert " W " in results.to_markdown()


def test_a_problem_is_printed_once_with_the_tests_that_have_it(draws):
    draws[:, 2] = 1
    group = group_of({"fine": "a = 0", "one": "c = 0", "two": "c = 2"})
    group.extend(draws)
    assert str(group.result()).count("stuck") == 1
    assert "[one; two] stuck" in str(group.result())


def test_a_dict_that_holds_other_things_prints_as_a_dict():
    results = group_of({"a": "a = 0"}).result()
    results["a"] = 1
    assert (repr(results), results._repr_html_()) == ("{'a': 1}", None)
    results.clear()
    assert str(results) == "{}"


@pytest.mark.slow
def test_a_run_and_the_command_give_the_table(draws, tmp_path, capsys):
    np.savetxt(file := tmp_path / "chain.csv", draws, delimiter=",", header="a,b,c", comments="")
    results = bw.feed_files(file, bw.WaldGroup({h: bw.WaldStream(h) for h in ("a = 0", "b = c")}))
    assert str(results).startswith("Bayesian Wald tests\n")
    assert run(capsys, "test", file, "--null", "a = 0", "--null", "b = c")[1] == f"{results}\n"
    assert run(capsys, "test", file, "--null", "a = 0", "--null", "a = 0")[1].count("reject") == 2


def test_a_loaded_group_goes_on_as_if_it_had_never_paused(draws, path):
    nulls = {"é/0": "a = 0", 7: "b = c", **{f"test{n}": f"c = {n}" for n in range(10)}}
    whole, paused = (group_of(nulls, stop=bw.Decision(), burn_in="auto") for _ in range(2))
    whole.extend(draws)
    paused.extend(draws[:1_234])
    paused.save(path)
    resumed = bw.WaldGroup.load(path)
    resumed.extend(draws[1_234:])
    assert list(resumed.result().items()) == list(whole.result().items())
    assert resumed.done == whole.done
    assert list(path.parent.iterdir()) == [path]


def test_functions_are_passed_again_by_label(draws, rng, path):
    y, ratio = rng.normal(3, size=50), bw.Hypothesis.function(lambda x: x[2] / x[0])

    def terms(x):
        return -0.5 * (y - x[0]) ** 2 / 50

    streams = {"ratio": bw.WaldStream(ratio), "a": bw.WaldStream("x[0] = 0", log_likelihood=terms)}
    group = bw.WaldGroup(streams)
    group.extend(draws[:500])
    group.save(path)
    for given in (terms, {"a": terms}):
        loaded = bw.WaldGroup.load(path, hypothesis={"ratio": ratio}, log_likelihood=given)
        assert loaded.result() == group.result()
    with pytest.raises(ValueError, match=r"test 'ratio'.*hypothesis=\{'ratio': Hypothesis"):
        bw.WaldGroup.load(path, log_likelihood=terms)
    with pytest.raises(ValueError, match=r"test 'a'.*log_likelihood="):
        bw.WaldGroup.load(path, hypothesis={"ratio": ratio})
    with pytest.raises(ValueError, match="no test 'typo'"):
        bw.WaldGroup.load(path, hypothesis={"typo": ratio})
    with pytest.raises(TypeError, match="mapping from labels"):
        bw.WaldGroup.load(path, hypothesis=ratio)


def test_each_class_points_to_the_other_s_load(path):
    group = group_of({"a": "a = 0"})
    group.save(path)
    with pytest.raises(ValueError, match=r"open it with WaldGroup\.load"):
        bw.WaldStream.load(path)
    group["a"].save(path)
    with pytest.raises(ValueError, match=r"open it with WaldStream\.load"):
        bw.WaldGroup.load(path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda header, arrays: header.update(tests=3),
        lambda header, arrays: header["tests"].clear(),
        lambda header, arrays: header["tests"][1].update(label="a"),
        lambda header, arrays: header["tests"][1]["header"].clear(),
        lambda header, arrays: arrays.pop("test1/0/pending"),
    ],
)
def test_a_damaged_group_is_refused(draws, path, damage):
    group = group_of({"a": "a = 0", "b": "b = 0"})
    group.extend(draws)
    group.save(path)
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays.pop("header").tobytes())
    damage(header, arrays)
    with path.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    with pytest.raises(ValueError, match="damaged"):
        bw.WaldGroup.load(path)


def test_a_save_that_fails_leaves_the_old_file(path):
    group_of({"a": "a = 0"}).save(path)
    with pytest.raises(TypeError, match="strings or integers"):
        group_of({("a", 1): "a = 0"}).save(path)
    assert list(bw.WaldGroup.load(path)) == ["a"]


def test_a_save_from_another_thread_finds_the_members_in_step(draws, path):
    group, finished = group_of({str(n): f"a = {n}" for n in range(4)}), threading.Event()

    def feed():
        while not finished.is_set():
            group.update(draws[0])

    interval, feeder = sys.getswitchinterval(), threading.Thread(target=feed)
    group.extend(draws)
    sys.setswitchinterval(1e-5)
    feeder.start()
    try:
        for _ in range(10):
            group.save(path)
            assert len({r.n_draws for r in bw.WaldGroup.load(path).result().values()}) == 1
    finally:
        finished.set()
        feeder.join()
        sys.setswitchinterval(interval)
