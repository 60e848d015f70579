"""Weights are never ignored, and what only looks like them is never refused."""

import numpy as np
import pandas as pd
import pytest

import bwald_stream as bw
from chain_files import assert_used

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
A, B = RNG.normal(5, 1, (2, 600))
SHARES = B / B.sum()


def codes(result):
    return [problem.code for problem in result.problems]


def feed(way, key, values):
    stream = bw.WaldStream("x = 0")
    if way == "wald_test":
        return bw.wald_test(A.reshape(2, -1, 1), "x = 0", stats={key: values.reshape(2, -1)})
    if way == "extend":
        stream.extend(A, stats={key: values})
    elif way == "update":
        for draw, value in zip(A, values, strict=True):
            stream.update(draw, stats={key: value})
    else:
        for draws, own in zip(A.reshape(-1, 2, 1), values.reshape(-1, 2), strict=True):
            bw.WaldGroup({"": stream}).update_ensemble(draws, stats={key: own})
    return stream.result()


WAYS = ["wald_test", "extend", "update", "update_ensemble"]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("key", ["weights", "log_weight", "logw", "lw", "importanceWeight"])
def test_weights_in_stats_are_used_or_refused_unless_equal(way, key):
    equal = np.full(len(A), 0.25)
    assert_used(feed(way, key, equal), A)
    equal[555] = 0.5
    if way == "wald_test":
        weights = np.exp(equal) if key.startswith("l") else equal
        assert feed(way, key, equal).mean == pytest.approx(np.average(A, weights=weights))
        return
    with pytest.raises(ValueError, match=f"{key}.*unequal weights"):
        feed(way, key, equal)


@pytest.mark.parametrize("way", WAYS)
def test_an_unknown_statistic_gets_one_warning_and_a_usual_one_none(way):
    with pytest.warns(UserWarning, match="'w'.* is not known") as notes:
        feed(way, "w", B)
    assert len(notes) == 1
    for key in ("tree_depth", "accept_stat__", "potential_energy", "num_integration_steps"):
        assert_used(feed(way, key, B), A)


def test_the_statistics_of_real_fits_are_known(public_data):
    xr = pytest.importorskip("xarray")
    path = public_data / "netcdf" / "arviz_0x" / "centered_eight.nc"
    stats = {k: v.values[0] for k, v in xr.load_dataset(path, group="sample_stats").items()}
    assert len(stats) > 10
    assert bw.wald_test(A[:500], "x = 0", stats=stats).n_draws == 500


@pytest.mark.parametrize("in_file", [False, True])
def test_weights_in_arviz_groups(tmp_path, in_file):
    xr = pytest.importorskip("xarray")

    def test(group, name, values):
        groups = {"posterior": {"a": A}, "sample_stats": {"lp": B}}
        groups[group][name] = values
        tree = xr.DataTree.from_dict(
            {
                g: xr.Dataset({k: (("chain", "draw"), v.reshape(2, -1)) for k, v in own.items()})
                for g, own in groups.items()
            }
        )
        if not in_file:
            return bw.wald_test(tree, "a = 0")
        tree.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
        return bw.feed_files(tmp_path / "fit.nc", bw.WaldStream("a = 0"))

    for group, name, values in [
        ("sample_stats", "weight", B),
        ("posterior", ".log_weight", B),
        ("posterior", "weights", SHARES),
        ("posterior", "logw", np.log(SHARES)),
    ]:
        if in_file:
            with pytest.raises(ValueError, match="a stream cannot take weighted draws"):
                test(group, name, values)
        else:
            weights = np.exp(values) if "log" in name else values
            assert test(group, name, values).mean == pytest.approx(np.average(A, weights=weights))
        assert not test(group, name, np.full(len(A), values[0])).problems
    for name in ("weight", "log_weight", "importance_weight"):
        assert codes(test("posterior", name, B)) == ["maybe-weighted"]


@pytest.mark.parametrize("name", ["log_weight", "sample_weight"])
def test_a_stream_takes_a_variable_that_is_named_like_weights(name):
    values = np.round(B)
    by_key, by_position = bw.WaldStream("a = 0"), bw.WaldStream("a = 0", names=["a", name])
    for a, value in zip(A, values, strict=True):
        by_key.update({"a": a, name: value})
    by_position.extend(np.c_[A, values])
    for stream in (by_key, by_position):
        assert_used(stream.result(), A)
        assert codes(stream.result()) == ["maybe-weighted"]


def nested_run(live=100, steps=1500, size=3):
    """Return the dead points of a normal likelihood in a ball, and their log-likelihoods."""
    radii = 10 * np.exp(-np.cumsum(RNG.exponential(1 / live, steps)) / size)
    points = RNG.normal(size=(steps, size))
    return points * (radii / np.linalg.norm(points, axis=1))[:, None], -(radii**2) / 2


def test_dead_points_are_refused(tmp_path, monkeypatch):
    points, logl = nested_run()
    table = np.column_stack([points, logl, logl - 1])
    np.savetxt(tmp_path / "run_dead-birth.txt", table)
    monkeypatch.setattr("bwald_stream._io.source.CHUNK_BYTES", 3000)
    monkeypatch.setattr("bwald_stream._io.readers.table._SMALL_BYTES", 0)
    for test in (
        lambda: bw.wald_test(table, "x[0] = 0"),
        lambda: bw.wald_test([table, table], "x[0] = 0"),
        lambda: bw.wald_test(points, "x[0] = 0", stats={"logl": logl}),
        lambda: bw.wald_test({"a": points[:, 0], "loglike": logl}, "a = 0"),
        lambda: bw.wald_test(pd.DataFrame({"a": points[:, 0], "logL": logl}), "a = 0"),
        lambda: bw.WaldStream("x[0] = 0").extend(points, stats={"lp": logl}),
        lambda: bw.feed_files(tmp_path / "run_dead-birth.txt", bw.WaldStream("x[0] = 0")),
    ):
        with pytest.raises(ValueError, match=r"never falls.*dead points"):
            test()


STEPS = np.arange(1.0, len(A) + 1)
RISING = {
    "counter": STEPS,
    "clock": np.cumsum(RNG.exponential(0.01, len(A))),
    "clock with a slow warm-up": np.cumsum(RNG.exponential(0.001 + 0.05 * (STEPS < 250))),
    "constant": 0 * STEPS,
    "schedule": 1 - 1 / STEPS,
    "best so far": np.maximum.accumulate(B),
}


@pytest.mark.parametrize("column", RISING.values(), ids=RISING)
def test_other_columns_may_never_fall(column):
    assert_used(bw.wald_test(np.column_stack([A, column]), "x[0] = 0"), A)
    assert_used(bw.wald_test(pd.DataFrame({"a": A, "t": column}), "a = 0"), A)


def test_a_chain_may_climb_at_its_start():
    chain = 1000 * 0.99**STEPS + A
    lp, stream = -((1000 * 0.99**STEPS) ** 2) / 2 - (B - 5) ** 2 / 2, bw.WaldStream("x = 0")
    assert (np.diff(lp[:200]) > 0).all()
    for part in (slice(200), slice(200, None)):
        stream.extend(chain[part], stats={"lp": lp[part]})
    assert_used(stream.result(), chain)
