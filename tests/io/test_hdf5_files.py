"""Files written by emcee itself, and by ArviZ itself."""

import gzip
import shutil
import sys

import emcee
import numpy as np
import pytest

import bwald_stream as bw
from chain_files import assert_used, read, write

h5py = pytest.importorskip("h5py")
xarray = pytest.importorskip("xarray")
pytest.importorskip("h5netcdf")

RNG = np.random.default_rng(0)
MU, THETA = RNG.normal(1, 1, (2, 1200)), RNG.normal(0.5, 1, (2, 1200, 3))
POSTERIOR = xarray.Dataset(
    {"mu": (("chain", "draw"), MU), "theta": (("chain", "draw", "school"), THETA)},
    coords={"chain": [0, 1], "school": ["Eton", "St. Paul's", "Rugby"]},
)


def sample(path, steps, name="mcmc"):
    """Stop a real run early, which leaves rows of zeros in its file."""
    backend = emcee.backends.HDFBackend(path, name=name)
    sampler = emcee.EnsembleSampler(6, 2, lambda x: -0.5 * (x - 1) @ (x - 1), backend=backend)
    start = emcee.State(RNG.normal(1, 1, (6, 2)), random_state=np.random.RandomState(0).get_state())
    for _ in zip(range(steps), sampler.sample(start, iterations=2 * steps), strict=False):
        pass
    return backend.get_chain()


@pytest.fixture(scope="module")
def emcee_run(tmp_path_factory):
    path = tmp_path_factory.mktemp("emcee") / "run"
    return path, sample(path, 80)


def save(path, **groups):
    for name, dataset in groups.items():
        dataset.to_netcdf(path, group=name, engine="h5netcdf", mode="a" if path.exists() else "w")
    return path


def test_an_emcee_file_is_one_ensemble_of_its_finished_steps(emcee_run):
    path, steps = emcee_run
    result = read(path, "x = 0")
    assert_used(result, steps.reshape(-1, 2))
    assert result.nse == pytest.approx(bw.wald_test(steps, "x = 0", layout="ensemble").nse)


def test_names_for_an_emcee_file(emcee_run):
    path, steps = emcee_run
    assert_used(read(path, "b = 0", names=["a", "b"]), steps[:, :, 1].ravel())
    with pytest.raises(ValueError, match="--names"):
        read(path)
    with pytest.raises(ValueError, match="2 columns, but 3 names"):
        read(path, names=["a", "b", "c"])


def test_a_file_that_another_reader_holds_open(emcee_run):
    path, steps = emcee_run
    with h5py.File(path):
        assert_used(read(path, "x = 0"), steps.reshape(-1, 2))


def test_one_of_several_emcee_runs_must_be_chosen(emcee_run, tmp_path):
    path = shutil.copy(emcee_run[0], tmp_path / "run.h5")
    second = sample(path, 5, name="second")
    with pytest.raises(ValueError, match="--group chooses among 'mcmc', 'second'"):
        read(path, "x = 0")
    with pytest.raises(ValueError, match="no draws in a group 'third'"):
        read(path, "x = 0", group="third")
    assert_used(read(path, "x = 0", group="second"), second.reshape(-1, 2))


def test_an_emcee_file_without_steps(tmp_path):
    emcee.backends.HDFBackend(tmp_path / "run.h5").reset(6, 2)
    with pytest.raises(ValueError, match="no draws"):
        read(tmp_path / "run.h5", "x = 0")


def test_a_file_from_arviz_gives_its_posterior_chain_by_chain(tmp_path):
    arviz = pytest.importorskip("arviz")
    data = arviz.InferenceData(posterior=POSTERIOR, warmup_posterior=POSTERIOR + 9)
    result = read(data.to_netcdf(str(tmp_path / "fit")), "mu = 0")
    assert_used(result, MU.ravel())
    assert result.nse == pytest.approx(bw.wald_test(MU[..., np.newaxis], "x = 0").nse)


@pytest.mark.parametrize(
    ("null", "expected"),
    [
        ("theta = 0", THETA.reshape(-1, 3)),
        ("theta[Rugby] = mu", (THETA[..., 2] - MU).ravel()),
        ("theta[1] = 0", THETA[..., 1].ravel()),
    ],
)
def test_elements_go_by_label_or_position_whatever_the_axes_order(tmp_path, null, expected):
    path = save(tmp_path / "fit.nc", posterior=POSTERIOR.transpose("school", "draw", "chain"))
    assert_used(read(path, null), expected)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_bare_dataset(tmp_path, engine):
    POSTERIOR.to_netcdf(tmp_path / "fit.nc", engine=engine)
    assert_used(read(tmp_path / "fit.nc", "mu = 0"), MU.ravel())


@pytest.mark.parametrize("first", [0, 1])
def test_numbered_elements_go_by_their_own_numbers(tmp_path, first):
    numbered = POSTERIOR.assign_coords(school=first + np.arange(3))
    path = save(tmp_path / "fit.nc", posterior=numbered)
    assert_used(read(path, "theta[2] = 0"), THETA[..., 2 - first].ravel())


def test_chains_with_one_number_stay_apart(tmp_path):
    together = read(save(tmp_path / "fit.nc", posterior=POSTERIOR), "mu = 0")
    zeros = POSTERIOR.assign_coords(chain=[0, 0])
    halves = [save(tmp_path / f"{c}.nc", posterior=zeros.isel(chain=[c])) for c in (0, 1)]
    assert read(halves, "mu = 0") == together
    assert read(save(tmp_path / "zeros.nc", posterior=zeros), "mu = 0") == together


def test_the_prior_is_never_taken_for_the_posterior(tmp_path):
    path = save(tmp_path / "fit.nc", prior=POSTERIOR)
    with pytest.raises(ValueError, match="no posterior group"):
        read(path, "mu = 0")
    assert_used(read(path, "mu = 0", group="prior"), MU.ravel())


def test_a_missing_value_names_the_file_and_the_draw(tmp_path):
    gapped = POSTERIOR.assign(mu=POSTERIOR["mu"].where(POSTERIOR["draw"] != 7))
    path = save(tmp_path / "fit.nc", posterior=gapped)
    with pytest.raises(ValueError, match=r"'mu' is NaN in draw 7 of chain .*fit\.nc:0"):
        read(path, "mu = 0")
    assert_used(read(path, "theta[0] = 0"), THETA[..., 0].ravel())


def test_netcdf_from_emcee_is_one_ensemble(tmp_path):
    POSTERIOR.assign_attrs(inference_library="emcee").to_netcdf(tmp_path / "fit.nc")
    assert (
        read(tmp_path / "fit.nc", "mu = 0").nse
        == bw.wald_test({"mu": MU.T}, "mu = 0", layout="ensemble").nse
    )


def test_other_hdf5_is_not_a_chain(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["x"] = MU
    with pytest.raises(ValueError, match=r"data\.h5: this is not a chain"):
        read(tmp_path / "data.h5")


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("size", [20, 3000])
def test_a_file_cut_short_is_called_damaged(tmp_path, engine, size):
    POSTERIOR.to_netcdf(tmp_path / "fit.nc", engine=engine)
    with pytest.raises(ValueError, match=r"cut\.nc: .* damaged"):
        read(write(tmp_path / "cut.nc", (tmp_path / "fit.nc").read_bytes()[:size]), "mu = 0")


def test_gzipped_hdf5_is_refused(emcee_run, tmp_path):
    with pytest.raises(ValueError, match="uncompressed"):
        read(write(tmp_path / "run.gz", gzip.compress(emcee_run[0].read_bytes())))


def test_a_missing_library_names_the_extra(emcee_run, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="'files' extra"):
        read(emcee_run[0])
