"""Weighted draws from other libraries' objects and files. Those that install are run."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bwald_stream as bw
from chain_files import run, strict_json, write
from weights import MEAN, chain, dynesty_run, importance, log_likelihood, nested, resample

NAMES, NULL = ["a", "b", "c"], "a = b = c = 0"

POINTS, _given = nested(np.random.default_rng(0), live=300)
LOG_L, SHARES = _given["stats"]["logl"], special.softmax(_given["log_weights"])
X, _given = importance(np.random.default_rng(1), 2000)
LOG_W = _given["log_weights"]


def command(capsys, *words, action="test"):
    null = ["--null", NULL] * (action == "test" and "--null" not in words)
    status, out, err = run(capsys, action, *map(str, words), *null, "--json")
    assert (status, err) == (0, "")
    return strict_json(out)


def assert_moments(result, x, w, kind="", rel=1e-9):
    result = result if isinstance(result, dict) else result.to_dict()
    assert result["mean"] == pytest.approx(np.average(x, axis=0, weights=w), rel=rel)
    assert np.array(result["cov"]) == pytest.approx(np.cov(x.T, aweights=w, ddof=0), abs=rel)
    assert result["weighted"]
    assert result["weighted"].endswith(kind)


def save(path, columns, header="", **options):
    np.savetxt(path, np.column_stack(columns), header=header, **options)
    return path


# MultiNest's shares sum to 1, and PolyChord's largest is 1. CosmoSIS adds its settings as comments.
NESTED_FILES = {
    "MultiNest": lambda p: save(p, [SHARES, -2 * LOG_L, POINTS], fmt="%28.18E"),
    "PolyChord": lambda p: save(p, [SHARES / SHARES.max(), -2 * LOG_L, POINTS], fmt="%24.15E"),
    "UltraNest": lambda p: save(p, [SHARES, LOG_L, POINTS], "weight logl a b c", comments=""),
    "CosmoSIS": lambda p: save(
        p,
        [POINTS, 0 * LOG_L - 9, LOG_L, LOG_L - 9, SHARES],
        "a\tb\tc\tprior\tlike\tpost\tweight\nsampler=polychord\nn_varied=3",
        comments="#",
        delimiter="\t",
        footer="nsample=4950\ncomplete=1",
    ),
}


@pytest.mark.parametrize("has_names", [False, True])
@pytest.mark.parametrize("sampler", NESTED_FILES)
def test_the_files_of_nested_samplers(tmp_path, capsys, sampler, has_names):
    path, null = NESTED_FILES[sampler](tmp_path / "run.txt"), NULL
    if has_names:
        write(tmp_path / "run.paramnames", "a  a\nb  b\nc*  c\n")
    elif sampler in ("MultiNest", "PolyChord"):
        null = "x[2] = x[3] = x[4] = 0"
    result = command(capsys, path, "--null", null)
    assert_moments(result, POINTS, SHARES, "nested samples")
    expected = bw.wald_test(POINTS, NULL, names=NAMES, weights=SHARES, stats={"logl": LOG_L})
    assert result["nse"] == pytest.approx(expected.nse, rel=1e-6)
    assert not result["problems"]
    with pytest.raises(ValueError, match=r"docs/weights\.md"):
        bw.feed_files(path, bw.WaldStream(null))


def test_nested_points_may_be_partly_out_of_order(tmp_path, capsys):
    order = np.arange(len(POINTS))
    np.random.default_rng(2).shuffle(order[-300:])  # as MultiNest leaves its live points
    path = save(tmp_path / "run.txt", [SHARES[order], -2 * LOG_L[order], POINTS[order]])
    result = command(capsys, path, "--names", "w,d,a,b,c")
    expected = bw.wald_test(POINTS, NULL, names=NAMES, weights=SHARES, stats={"logl": LOG_L})
    assert result["nse"] == pytest.approx(expected.nse, rel=1e-6)


@pytest.mark.parametrize("small_bytes", [0, 1 << 22])
def test_only_the_last_dump_of_cosmosis_counts(tmp_path, capsys, monkeypatch, small_bytes):
    monkeypatch.setattr("bwald_stream._io.source.CHUNK_BYTES", 30_000)
    monkeypatch.setattr("bwald_stream._io.readers.table._SMALL_BYTES", small_bytes)
    early = np.c_[POINTS, LOG_L, SHARES / SHARES[:1000].sum()][:1000]
    rows, header = (
        np.r_[early, np.c_[POINTS, LOG_L, SHARES]],
        "a b c like weight\nsampler=multinest",
    )
    footer = f"nsample={len(POINTS)}\nlog_z=-4"
    path = save(tmp_path / "run.txt", [rows], header, comments="#", footer=footer)
    assert_moments(command(capsys, path), POINTS, SHARES, "nested samples")
    save(path, [rows], header, comments="#")
    assert "did not finish" in run(capsys, "test", str(path), "--null", NULL)[2]


@pytest.mark.parametrize("name", ["logw", "normalized_weight", "log_psis_weight"])
def test_an_unusual_name_in_a_file_may_be_a_parameter_s(tmp_path, capsys, name):
    for column in np.exp(LOG_W), np.ceil(np.exp(LOG_W) * 9):
        result = command(capsys, save(tmp_path / "run.txt", [X, column], f"a b c {name}"))
        assert result["mean"] == pytest.approx(X.mean(axis=0))
        assert [problem["code"] for problem in result["problems"]] == ["maybe-weighted"]


def test_watch_tells_of_a_column_that_may_hold_weights(tmp_path, capsys):
    path = save(tmp_path / "run.txt", [X, LOG_W], "a b c logw")
    result = command(capsys, path, "--null", "a = 0", "--tolerance", "1", "--quiet", action="watch")
    assert "maybe-weighted" in [problem["code"] for problem in result["problems"]]


def test_cosmosis_importance_weights_multiply_the_old_ones(tmp_path, capsys):
    old = np.random.default_rng(3).uniform(size=len(X))
    for name, column in ("old_weight", old), ("Old.Weight", old), ("old_log_weight", np.log(old)):
        path = save(tmp_path / "run.txt", [X, column, LOG_W], f"a b c {name} log_weight")
        assert_moments(command(capsys, path), X, old * np.exp(LOG_W))


@pytest.mark.parametrize("has_settings", [False, True])
def test_a_tempered_cobaya_chain_is_cooled(tmp_path, capsys, has_settings):
    rng = np.random.default_rng(4)
    x, counts = MEAN + 2**0.5 * rng.normal(size=(3000, 3)), rng.integers(1, 5, 3000)
    chi2, prior = -2 * log_likelihood(x), np.full(len(x), 7.0)
    columns = [counts, (prior + chi2 / 2) / 2, x, prior, chi2]
    path = save(tmp_path / "run.1.txt", columns, "weight minuslogpost a b c minuslogprior chi2")
    if has_settings:
        write(tmp_path / "run.updated.yaml", "sampler:\n  mcmc:\n    temperature: 2\n")
    assert_moments(command(capsys, path), x, counts * np.exp(-chi2 / 4))
    frame = pd.DataFrame(np.loadtxt(path), columns=path.read_text().split()[1:8])
    frame.loc[5, "chi2"] = np.nan
    assert_moments(bw.wald_test(frame, NULL), x, counts * np.exp(-chi2 / 4))
    with pytest.warns(UserWarning, match="temperature could not be checked"):
        bw.wald_test(frame.assign(chi2="n/a"), NULL, weights="weight")


def test_the_command_s_flags_and_actions(tmp_path, capsys):
    w, path = np.exp(LOG_W), tmp_path / "run.csv"
    save(path, [X, LOG_W, np.exp(LOG_W)], "a,b,c,l,w", delimiter=",", comments="")
    assert_moments(command(capsys, path, "--weights", "w"), X, w)
    assert_moments(command(capsys, path, "--log-weights", "l"), X, w)
    assert_moments(command(capsys, path, "--weights", "w", "--burn-in", "10%"), X[200:], w[200:])
    found = command(capsys, path, "--weights", "w", "--parameters", "a", action="summary")
    assert found["estimates"][0]["mean"] == pytest.approx(np.average(X[:, 0], weights=w))
    other = save(tmp_path / "other.txt", [POINTS, SHARES], "a b c w")
    words = path, "--with", other, "--quantities", "a", "--weights", "w"
    found = command(capsys, *words, action="compare")
    assert found["mean"] == pytest.approx([found_mean(X, w) - found_mean(POINTS, SHARES)])
    for words, cause in [
        (["--weights", "w", "--log-weights", "l"], "not both"),
        (["--weights", "w", "--nse", "paper"], "--nse cannot be combined"),
        (["--weights", "l"], "line 2, column 4 ('l'): in 'l', the weight is negative"),
    ]:
        status, _, err = run(capsys, "test", str(path), "--null", NULL, *words)
        assert (status, cause in err) == (2, True), err


def found_mean(x, w):
    return np.average(x[:, 0], weights=w)


def test_the_command_plots_the_posterior(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    command(capsys, NESTED_FILES["UltraNest"](tmp_path / "run.txt"), "--plot", tmp_path / "a.svg")
    assert (tmp_path / "a.svg").stat().st_size


def test_fractions_that_begin_late_in_a_large_file(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("bwald_stream._io.source.CHUNK_BYTES", 3000)
    monkeypatch.setattr("bwald_stream._io.readers.table._SMALL_BYTES", 0)
    w = np.where(np.arange(len(X)) < 1500, 2, 0.5)
    assert_moments(command(capsys, save(tmp_path / "run.txt", [X, w], "a b c weight")), X, w)


def test_files_must_all_have_weights(tmp_path, capsys):
    paths = (
        save(tmp_path / "1.txt", [X, LOG_W], "a b c logwt"),
        save(tmp_path / "2.txt", [X], "a b c"),
    )
    status, _, err = run(capsys, "test", *map(str, paths), "--null", NULL)
    assert status == 2
    assert "2.txt: there is no column 'logwt'" in err


def test_weights_in_binary_files(tmp_path, capsys):
    xr, columns = pytest.importorskip("xarray"), dict(zip(NAMES, X.T, strict=True))
    np.savez(tmp_path / "run.npz", **columns, log_weight=LOG_W)
    pd.DataFrame(columns | {".log_weight": LOG_W}).to_parquet(tmp_path / "run.parquet")
    groups = {"posterior": columns, "sample_stats": {"log_weight": LOG_W}}
    datasets = {
        name: xr.Dataset({k: (("chain", "draw"), v.reshape(2, -1)) for k, v in own.items()})
        for name, own in groups.items()
    }
    xr.DataTree.from_dict(datasets).to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    for path in list(tmp_path.iterdir()):
        assert_moments(command(capsys, path), X, np.exp(LOG_W))


def test_a_file_of_equal_weights_is_counted_by_its_points(tmp_path, capsys):
    x, _ = resample(np.random.default_rng(5))
    result = command(capsys, save(tmp_path / "equal_weighted_post.txt", [x], "a b c"))
    assert result["nse"] == pytest.approx(bw.wald_test(x, NULL, names=NAMES).nse)
    assert "distinct points" in result["weighted"]


@pytest.mark.slow
def test_a_pipe_needs_its_weights_named(tmp_path):
    text = NESTED_FILES["UltraNest"](tmp_path / "run.txt").read_text()
    words = [sys.executable, "-m", "bwald_stream", "test", "-", "--null", NULL, "--json"]
    options = {"input": text, "capture_output": True, "text": True}
    assert "name them with --weights" in subprocess.run(words, check=False, **options).stderr
    done = subprocess.run([*words, "--weights", "weight"], check=True, **options)
    assert_moments(strict_json(done.stdout), POINTS, SHARES)


@pytest.mark.slow
@pytest.mark.parametrize("is_dynamic", [False, True])
def test_dynesty(is_dynamic):
    pytest.importorskip("dynesty")
    rng = np.random.default_rng(6)
    results, _ = dynesty_run(rng, 200, is_dynamic)
    result = bw.wald_test(results, NULL, names=NAMES)
    assert_moments(result, results.samples, results.importance_weights(), "nested samples")
    assert abs(result.wald - MEAN @ MEAN) < 4 * result.nse
    assert bw.summary(results, names=NAMES).estimates[0].mean == pytest.approx(result.mean[0])
    assert not bw.summary(results).problems
    # The error that dynesty's own count of live points gives.
    w, first = results.importance_weights(), bw.wald_test(results, "x[0] = 0")
    u = (results.samples[:, 0] - first.mean) * first.mean / first.cov[0]
    terms = w * (2 * u - u**2 + first.wald)
    live = results.samples_n if is_dynamic else np.minimum(np.arange(len(w), 0, -1), 200)
    variance = terms @ terms + np.sum((terms.cumsum() / live) ** 2)
    assert first.nse == pytest.approx(np.sqrt(variance), rel=0.01)
    other, _ = dynesty_run(rng, 100)
    both = bw.wald_test([results, other], NULL, names=NAMES)
    weights = np.exp(np.r_[results.logwt, other.logwt])
    assert_moments(both, np.r_[results.samples, other.samples], weights, "nested samples")
    with pytest.raises(ValueError, match="a stream cannot take weighted draws"):
        bw.WaldStream("x[0] = 0").extend(results)


@pytest.mark.slow
def test_getdist(tmp_path, capsys):
    getdist = pytest.importorskip("getdist")
    x, options = chain(np.random.default_rng(7), 4000, 3, phi=0.5)
    weights, loglikes = list(np.exp(options["log_weights"])), list(-log_likelihood(x))
    samples = getdist.MCSamples(samples=list(x), weights=weights, loglikes=loglikes, names=NAMES)
    result = bw.wald_test(samples, NULL)
    assert (result.chains, result.problems) == (3, ())
    assert result.mean == pytest.approx(samples.getMeans(), rel=1e-12)
    assert result.cov == pytest.approx(samples.getCov(), abs=1e-12)
    samples.saveAsText(str(tmp_path / "run"))
    loaded = getdist.loadMCSamples(str(tmp_path / "run"), no_cache=True)
    capsys.readouterr()
    found = command(capsys, tmp_path / "run.txt")
    assert found["mean"] == pytest.approx(loaded.getMeans(), rel=1e-12)
    assert np.array(found["cov"]) == pytest.approx(loaded.getCov(), abs=1e-12)
    counts = np.ceil(weights[0])
    whole = bw.wald_test(getdist.MCSamples(samples=x[0], weights=counts, names=NAMES), NULL)
    assert (whole.n_draws, whole.weighted) == (counts.sum(), "")


@pytest.mark.slow
def test_anesthetic():
    anesthetic = pytest.importorskip("anesthetic")
    labels = {name: f"${name}$" for name in NAMES}
    samples = anesthetic.NestedSamples(
        POINTS, columns=NAMES, logL=LOG_L, logL_birth=300, labels=labels
    )
    result = bw.wald_test(samples, NULL)
    assert_moments(result, POINTS, samples.get_weights(), "nested samples")
    assert bw.summary(samples).labels == (*NAMES, "logL")
    equal = samples.posterior_points()
    assert bw.wald_test(equal, NULL).mean == pytest.approx(equal.to_numpy()[:, :3].mean(axis=0))
    assert "drift" not in repr(bw.wald_test(equal, NULL))
    for unweighted in samples.drop_weights(), samples.compress(5000, weighted=False):
        with pytest.raises(ValueError, match="dead points"):
            bw.wald_test(unweighted.drop_labels(), NULL)


@pytest.mark.slow
def test_anesthetic_s_weights_follow_its_columns():
    anesthetic, w = pytest.importorskip("anesthetic"), np.exp(LOG_W)
    labels = {name: f"${name}$" for name in NAMES}
    samples = anesthetic.MCMCSamples(X, columns=NAMES, weights=w, labels=labels)
    a, halves = samples.drop_labels()["a"], [samples.iloc[:700], samples.iloc[700:]]
    for draws in samples, a, {"a": a, "b": X[:, 1]}, halves, [{"a": h["a"]} for h in halves]:
        result = bw.wald_test(draws, "a = 0")
        assert result.mean == pytest.approx(np.average(X[:, 0], weights=w))
        assert not result.problems
    assert bw.summary(a).labels == ("a",)
    with pytest.raises(ValueError, match="a stream cannot take weighted draws"):
        bw.WaldStream("a = 0").extend({"a": a})
    with pytest.raises(ValueError, match="differ in their weights"):
        bw.wald_test({"a": a, "b": samples["b"].set_weights(w[::-1])}, "a = b")


@pytest.mark.slow
def test_ultranest(tmp_path, capsys):
    ultranest = pytest.importorskip("ultranest")
    np.random.seed(8)  # noqa: NPY002
    sampler = ultranest.ReactiveNestedSampler(
        NAMES,
        log_likelihood,
        lambda u: MEAN + 12 * u - 6,
        vectorized=True,
        log_dir=str(tmp_path),
        resume="overwrite",
        storage_backend="csv",
    )
    results = sampler.run(min_num_live_points=200, show_status=False, viz_callback=False)
    own, _ = results["weighted_samples"], capsys.readouterr()
    for result in (
        bw.wald_test(results, NULL),
        command(capsys, tmp_path / "chains/weighted_post.txt"),
    ):
        assert_moments(result, own["points"], own["weights"], "nested samples")
