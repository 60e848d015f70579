"""What a sampler says about its draws reaches the test from every finished source."""

import emcee
import numpy as np
import pandas as pd
import pytest

import bwald_stream as bw
from bwald_stream._draws.containers import finished_chunks
from bwald_stream._driving.finished import read_options
from bwald_stream._io.readers.detect import read_file
from bwald_stream._io.request import Request
from bwald_stream._io.source import Source
from chain_files import ADAPTATION, assert_used, stan_head, write

xr = pytest.importorskip("xarray")

RNG = np.random.default_rng(0)
DATA = RNG.standard_t(4, size=30)
MU = RNG.normal(DATA.mean(), len(DATA) ** -0.5, size=(2, 1500))
TERMS = -0.5 * (DATA - MU[..., np.newaxis]) ** 2
DIVERGING = np.arange(MU.size).reshape(MU.shape) % 100 == 0
ASTRAY = RNG.normal([[0], [5]], size=MU.shape)
AXES = ("chain", "draw")


def robust_statistic(clusters=np.arange(len(DATA))):  # noqa: B008
    """Return what the stream gives when it is handed everything directly."""
    stream = bw.WaldStream("x = 0", log_likelihood=True, clusters=clusters)
    for chain in range(2):
        stream.extend(MU[chain], chain, stats={"log_likelihood": TERMS[chain]})
    return pytest.approx(stream.result().statistic, rel=1e-9)


def assert_all_was_seen(result):
    messages = {problem.code: problem.message for problem in result.problems}
    assert messages["divergences"].startswith("30 ")
    assert "'nu'" in messages["others-unsettled"]


@pytest.fixture
def tree():
    groups = {
        "posterior": {"mu": (AXES, MU), "nu": (AXES, ASTRAY)},
        "sample_stats": {"diverging": (AXES, DIVERGING), "lp": (AXES, TERMS.sum(axis=2))},
        "log_likelihood": {
            "y": ((*AXES, "i"), TERMS[..., :10]),
            "z": (("j", "k", *AXES), TERMS[..., 10:].transpose(2, 0, 1).reshape(4, 5, 2, -1)),
        },
    }
    coords = {"chain": [0, 1], "draw": range(1500)}
    return xr.DataTree.from_dict({name: xr.Dataset(v, coords) for name, v in groups.items()})


def test_arviz_data_in_memory_and_in_a_file(tree, tmp_path):
    tree.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    old = pytest.importorskip("arviz").from_netcdf(tmp_path / "fit.nc")
    for test in (
        lambda **options: bw.wald_test(tree, "mu = 0", **options),
        lambda **options: bw.wald_test(old, "mu = 0", **options),
        lambda **options: bw.feed_files(tmp_path / "fit.nc", bw.WaldStream("mu = 0", **options)),
    ):
        assert_all_was_seen(test())
        assert test(log_likelihood=True, robust=True).statistic == robust_statistic()
        assert test(log_likelihood="y", robust=True).clusters == 10


def test_statistics_follow_a_posterior_that_was_thinned(tree):
    tree["posterior"] = tree["posterior"].isel(draw=slice(100, None, 2))
    stream = bw.WaldStream("mu = 0")
    _, second = finished_chunks(tree, read_options(stream, None))
    np.testing.assert_array_equal(second.stats["lp"], TERMS[1, 100::2].sum(axis=1))
    np.testing.assert_array_equal(second.stats["diverging"], DIVERGING[1, 100::2])


def test_stan_files(tmp_path):
    names = "mu,nu," + ",".join(f"log_lik.{i + 1}" for i in range(len(DATA)))
    head = stan_head(names, "lp__,accept_stat__,stepsize__,divergent__", save_warmup=1)
    for c in range(2):
        sampler = np.broadcast_arrays(TERMS[c].sum(axis=1), 0.9, 0.1 + c, DIVERGING[c])
        table = pd.DataFrame(np.column_stack([*sampler, MU[c], ASTRAY[c], TERMS[c]]))
        warm_up, draws = (t.to_csv(header=False, index=False) for t in (table[:20], table))
        write(tmp_path / f"{c}.csv", head + warm_up + ADAPTATION + draws)
    paths = sorted(tmp_path.iterdir())
    result = bw.feed_files(paths, bw.WaldStream("mu = 0"))
    assert_all_was_seen(result)
    assert result.burn_in == 20
    firms = np.arange(len(DATA)) // 2
    clustered = bw.WaldStream("mu = 0", log_likelihood="log_lik", clusters=firms)
    assert bw.feed_files(paths, clustered).statistic == robust_statistic(firms)


def test_untested_variables_of_coda(tmp_path):
    write(tmp_path / "CODAindex.txt", "nu 1 1500\nmu 1501 3000\n")
    for c in range(2):
        lines = np.column_stack([np.tile(np.arange(1500), 2), np.append(ASTRAY[c], MU[c])])
        np.savetxt(tmp_path / f"CODAchain{c + 1}.txt", lines, ["%d", "%.6f"])
    (problem,) = bw.feed_files(list(tmp_path.iterdir()), bw.WaldStream("mu = 0")).problems
    assert (problem.code, "'nu'" in problem.message) == ("others-unsettled", True)


def test_emcees_log_density(tmp_path):
    pytest.importorskip("h5py")
    backend = emcee.backends.HDFBackend(tmp_path / "run.h5")
    sampler = emcee.EnsembleSampler(4, 1, lambda x: -0.5 * x[0] ** 2, backend=backend)
    sampler.run_mcmc(RNG.normal(size=(4, 1)), 10)
    stream = bw.WaldStream("x = 0")
    for (chunk,) in (
        finished_chunks(sampler, read_options(stream, None)),
        read_file(Source.finished(str(tmp_path / "run.h5")), Request(stream)),
    ):
        np.testing.assert_allclose(chunk.stats["lp"], -0.5 * chunk.values[..., 0] ** 2)


def test_stats_have_the_leading_axes_of_the_draws():
    stats = {"diverging": DIVERGING, "log_likelihood": TERMS}
    flat = {name: np.concatenate(values) for name, values in stats.items()}
    table = pd.DataFrame({"mu": MU.ravel(), "nu": ASTRAY.ravel(), "chain": np.arange(3000) // 1500})
    for draws, options in [
        (np.stack([MU, ASTRAY], axis=2), {"names": ["mu", "nu"], "stats": stats}),
        ([{"mu": m, "nu": n} for m, n in zip(MU, ASTRAY, strict=True)], {"stats": stats}),
        (table, {"stats": flat}),
    ]:
        assert_all_was_seen(bw.wald_test(draws, "mu = 0", **options))
        result = bw.wald_test(draws, "mu = 0", log_likelihood=True, robust=True, **options)
        assert result.statistic == robust_statistic()
        with pytest.raises(ValueError, match=r"stats\['lp'\] must have"):
            bw.wald_test(draws, "mu = 0", **options | {"stats": {"lp": np.zeros(7)}})


def test_padding_is_named(tree):
    padded = MU.copy()
    padded[1, 1000:] = np.nan
    for draws in (padded[..., np.newaxis], xr.Dataset({"x": (AXES, padded)})):
        with pytest.raises(ValueError, match=r"draw 1000 of chain 1.*padded"):
            bw.wald_test(draws, "x = 0")


def test_several_hypotheses():
    draws = np.column_stack([MU[0], ASTRAY[0]])
    results = bw.wald_test(draws, ["a = 0", "a = b"], names=iter("ab"), burn_in=10)
    assert list(results) == ["a = 0", "a = b"]
    assert_used(results["a = b"], draws[10:] @ [1, -1])
    assert len(bw.wald_test(draws, [bw.Hypothesis.linear(row) for row in np.eye(2)])) == 2
    assert_used(bw.wald_test(draws, {"second": "x[1] = 0"})["second"], draws[:, 1])
    with pytest.raises(ValueError, match="no hypothesis"):
        bw.wald_test(draws, [])
