"""Files that other people's samplers wrote."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from chain_files import assert_used, read, run, strict_json


# The statistics were specified with the command, before its readers were written.
@pytest.mark.parametrize(
    ("pattern", "null", "statistic"),
    [
        ("cmdstan/garch11/*.csv", "alpha1 + beta1 = 1", 2.8701368),
        ("cmdstan/logistic/*.csv", "beta = 0", 43.0627997),
        ("cmdstan/single/bernoulli_warmup.csv", "theta = 0.5", 5.5216844),
        ("coda/jags/CODAchain*.txt", "beta = 0", 319.1698954),
        ("netcdf/arviz_0x/centered_eight.nc", "mu = 0", 2.6563039),
    ],
)
def test_known_statistics(public_data, capsys, pattern, null, statistic):
    status, out, err = run(capsys, "test", *public_data.glob(pattern), "--null", null, "--json")
    assert (status, err) == (0, "")
    assert strict_json(out)["statistic"] == pytest.approx(statistic, abs=5e-8)


@pytest.mark.parametrize(
    ("pattern", "column", "kept"),
    [
        ("bernoulli/*", "theta", 1000),
        ("eight_schools_warmup/*", "eta.2.3", 100),
        ("single/bern_fitted_params_thin.csv", "theta", 100),
        ("single/bernoulli_thin.csv", "theta", 1000),
        ("single/fixed_param_sample.csv", "y_sim.2", 100),
        ("single/lotka-volterra.csv", "z.3.1", 20),
        ("single/multidim_vars.csv", "y_rep.2.1.1", 20),
        ("single/no_param_hmc_sample.csv", "x_sim.1", 100),
        ("single/oned_sample.csv", "dummy_tuple.1:2.1", 1000),
    ],
)
def test_stan_files_agree_with_pandas(public_data, pattern, column, kept):
    paths = list((public_data / "cmdstan").glob(pattern))
    expected = np.concatenate([pd.read_csv(path, comment="#")[column][-kept:] for path in paths])
    assert_used(read(paths, f"`{column}` = 0"), expected)


def test_stan_files_that_are_not_mcmc(public_data):
    paths = list((public_data / "cmdstan/non_sampling").iterdir())
    assert len(paths) == 7
    for path in paths:
        with pytest.raises(ValueError, match="not MCMC"):
            read(path, "theta = 0")


def test_stan_files_with_no_draws_and_with_one(public_data):
    with pytest.raises(ValueError, match="no draws"):
        read(public_data / "cmdstan/single/bernoulli_no_samples.csv", "theta = 0")
    result = read(public_data / "cmdstan/single/model1-1-dense_e_metric.csv", "mu = 0")
    assert (result.n_draws, result.problems[0].code) == (1, "too-few-draws")


def test_bugs_output(public_data):
    folder = public_data / "coda/line"
    chains = [np.loadtxt(folder / f"line{c}.out")[:, 1].reshape(3, 200).T for c in (1, 2)]
    assert_used(read(folder.iterdir(), "alpha = 0, sigma = 0"), np.vstack(chains)[:, [0, 2]])


def test_arviz_1(public_data):
    path = public_data / "netcdf/arviz_1x/centered_eight.nc"
    with pytest.importorskip("h5py").File(path) as file:
        assert_used(read(path, "theta[Deerfield] = 0"), file["posterior/theta"][..., 1].ravel())


def test_posteriordb(public_data):
    path = public_data / "posteriordb/kidiq-kidscore_momhsiq.json.zip"
    with zipfile.ZipFile(path) as archive:
        chains = json.loads(archive.read(path.stem))
    assert_used(read(path, "beta[2] = 0"), np.concatenate([chain["beta[2]"] for chain in chains]))


def test_prose_is_no_chain(public_data):
    with pytest.raises(ValueError, match="not a chain"):
        read(public_data / "SOURCES.md")
