"""NumPy, MATLAB, Stata and JSON files, each written by its own library, and what is not read."""

import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import io

import bwald_stream as bw
from chain_files import assert_used, make_draws, read, rows, write

DRAWS = make_draws(600)
CHAINS = DRAWS.reshape(2, 300, 2)
BY_CHAIN = [{"a": chain[:, 0].tolist(), "b": chain[:, 1].tolist()} for chain in CHAINS]


def assert_two_chains(result):
    assert_used(result, DRAWS)
    assert result.nse == pytest.approx(bw.wald_test(CHAINS, "x = 0").nse, rel=1e-9)
    assert result.nse != pytest.approx(bw.wald_test(DRAWS, "x = 0").nse, rel=1e-9)


def zipped(path, name, text):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, text)
    return path


def test_npy_of_any_number_of_axes(tmp_path):
    path = tmp_path / "draws.npy"
    np.save(path, DRAWS[:, 0])
    assert_used(read(path, "x = 0"), DRAWS[:, 0])
    np.save(path, np.asfortranarray(DRAWS).astype(">f8"))
    assert_used(read(path, "x[1] = 0"), DRAWS[:, 1])
    assert_used(read(path, names=["b", "a"]), DRAWS[:, ::-1])
    with pytest.raises(ValueError, match=r"(?s)draws\.npy: unknown name.*--names"):
        read(path)
    np.save(path, CHAINS)
    assert_two_chains(read(path, names=["a", "b"]))
    np.save(path, CHAINS.swapaxes(0, 1))
    with pytest.raises(ValueError, match='layout="ensemble"'):
        read(path, "x = 0")
    assert read(path, "x = 0", layout="ensemble").walkers == 2


def test_names_and_fields_of_an_array_may_mark_chains(tmp_path):
    table = np.column_stack([np.arange(600) // 300, DRAWS])
    np.save(tmp_path / "plain.npy", table)
    assert_two_chains(read(tmp_path / "plain.npy", names=["chain", "a", "b"]))
    np.save(tmp_path / "fields.npy", np.rec.fromarrays(table.T, names="run,a,b"))
    assert_two_chains(read(tmp_path / "fields.npy", chain="run"))


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("draws.npz", np.savez_compressed),
        ("draws.mat", lambda path, **arrays: io.savemat(path, arrays, oned_as="column")),
    ],
)
def test_named_arrays(tmp_path, name, save):
    path = tmp_path / name
    save(path, seed=3, mu=DRAWS[:, 0], beta=DRAWS)
    assert_used(read(path, "mu = beta[1]"), DRAWS[:, 0] - DRAWS[:, 1])
    save(path, mu=DRAWS[:, 0])
    assert_used(read(path, "mu = 0"), DRAWS[:, 0])
    save(path, a=CHAINS[..., 0], b=CHAINS[..., 1])
    assert_two_chains(read(path, layout="chains"))
    save(path, samples=CHAINS, data=np.arange(7))
    with pytest.raises(ValueError, match="--group chooses among 'samples'"):
        read(path, "x = 0")
    assert_two_chains(read(path, "x = 0", group="samples"))
    assert_two_chains(read(path, "samples = 0", group="samples"))


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "draws.npz", a=np.array([{}, {}]))
    with pytest.raises(ValueError, match="Python objects"):
        read(tmp_path / "draws.npz")


def dynare_files(folder, parts=12):
    for block, chain in enumerate(CHAINS, 1):
        for part, draws in enumerate(np.split(chain, parts), 1):
            variables = {"x2": draws, "logpo2": -(draws[:, :1] ** 2), "LastSeeds": {"file1": 1}}
            io.savemat(folder / f"model_mh{part}_blck{block}.mat", variables)
    return sorted(folder.glob("*.mat"))  # which puts part 10 before part 1


def test_dynares_parts_are_joined_into_chains(tmp_path):
    paths = dynare_files(tmp_path)
    assert_two_chains(read(paths, "x = 0"))
    result = bw.feed_files(paths, bw.WaldStream("a = 0", names=["a", "b"], burn_in=40))
    assert_used(result, CHAINS[:, 40:, 0].ravel())
    with pytest.raises(ValueError, match=r"mh6_blck1\.mat: the part before it, number 5"):
        read([path for path in paths if "mh5_" not in path.name], "x = 0")


def test_rows_that_dynare_never_filled_are_left_out(tmp_path):
    draws = np.vstack([DRAWS, np.zeros((50, 2))])
    io.savemat(tmp_path / "model_mh_tmp_blck1.mat", {"x2": draws, "logpo2": draws[:, :1]})
    with pytest.warns(UserWarning, match="last 50 rows were never filled"):
        assert_used(read(tmp_path / "model_mh_tmp_blck1.mat", "x = 0"), DRAWS)


def test_matlabs_hdf5_has_its_axes_reversed(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["x2"], file["logpo2"] = DRAWS.T, DRAWS.T[:1]
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_used(read(tmp_path / "new.mat", "x = 0"), DRAWS)


def test_what_is_no_array_of_numbers_in_matlab_is_ignored(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["b"], file["empty"], file["title"] = DRAWS.T, np.array([0, 3]), np.ones((1, 6), "u4")
        file["b"].attrs["MATLAB_class"] = np.bytes_("double")
        file["empty"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_empty=1)
        file["title"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_used(read(tmp_path / "new.mat", "b = 0"), DRAWS)


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    table = pd.DataFrame(DRAWS, columns=["a", "b"]).assign(_chain=np.arange(600) // 300)
    table.to_stata(tmp_path / "sim.dta", write_index=False, version=version)
    assert_two_chains(read(tmp_path / "sim.dta"))


def test_posteriordb_plain_and_compressed(tmp_path):
    text = json.dumps(BY_CHAIN, indent=1)
    assert_two_chains(read(write(tmp_path / "plain", text.encode("utf-16"))))
    assert_two_chains(read(write(tmp_path / "gzip", gzip.compress(text.encode()))))
    assert_two_chains(read(zipped(tmp_path / "zip", "model.json", text)))
    with pytest.raises(ValueError, match="'a' is 'NA', not a real number in draw 2"):
        read(write(tmp_path / "text", '[{"a": [1, 2, "NA"], "b": [1, 2, 3]}]'))
    with pytest.raises(ValueError, match="a list of chains"):
        read(write(tmp_path / "draws", '[{"a": 1, "b": 2}]'))


@pytest.mark.parametrize(
    "save",
    [
        lambda file: np.save(file, DRAWS),
        lambda file: np.savez(file, x=DRAWS),
        lambda file: io.savemat(file, {"x": DRAWS}),
        lambda file: pd.DataFrame(DRAWS).add_prefix("x").to_stata(file),
        lambda file: pd.DataFrame(DRAWS).add_prefix("x").to_parquet(file),
        lambda file: file.write(json.dumps(BY_CHAIN).encode()),
    ],
)
def test_a_file_cut_short_is_refused_by_name(tmp_path, save):
    with (tmp_path / "cut").open("wb") as file:
        save(file)
        file.truncate(2000)
    with pytest.raises(ValueError, match=r"cut: the file .*(damaged|not valid JSON)"):
        read(tmp_path / "cut", "x = 0")


def test_r_and_spreadsheets_get_the_line_that_exports_them(tmp_path):
    serialised = gzip.compress(b"X\n\0\0\0\3\0\4\3\1" + bytes(40))
    with pytest.raises(ValueError, match=r'write\.csv\(.*readRDS\(".*fit\.rds"\)'):
        read(write(tmp_path / "fit.rds", serialised))
    with pytest.raises(ValueError, match=r'read_excel\(".*fit\.xlsx"\)\.to_csv'):
        read(zipped(tmp_path / "fit.xlsx", "xl/workbook.xml", "<workbook/>"))


def test_a_commented_header_with_commas_above_spaces(tmp_path):
    np.savetxt(tmp_path / "draws.txt", DRAWS, header="a, b")
    assert_used(read(tmp_path / "draws.txt"), DRAWS)


def test_cobayas_settings_give_a_tempered_chain_away(tmp_path):
    path = write(tmp_path / "run.1.txt", "#weight minuslogpost a b\n" + rows(DRAWS, "1 2 {a} {b}"))
    settings = "params:\n  temperature: 2.7\nsampler:\n  mcmc:\n    temperature: {}\n"
    write(tmp_path / "run.updated.yaml", settings.format(1))
    assert_used(read(path), DRAWS)
    write(tmp_path / "run.updated.yaml", settings.format(2))
    with pytest.raises(ValueError, match="ran at temperature 2,"):
        read(path)


@pytest.mark.parametrize("names", [None, ["w", "L", "x[2]", "x[3]"]])
def test_multinests_first_column(tmp_path, names):
    shares = np.random.default_rng(0).dirichlet(np.ones(len(DRAWS)))
    np.savetxt(tmp_path / "run.txt", np.column_stack([shares, -np.log(shares), DRAWS]), "%.6e")
    with pytest.raises(ValueError, match="fractions that sum to 1"):
        read(tmp_path / "run.txt", "x[2] = 0", names=names)
