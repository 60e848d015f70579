"""Weights are repeats, or are refused; they are never passed over in silence."""

import numpy as np
import pytest

import bwald_stream as bw
from chain_files import assert_used, make_draws, read, write

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DRAWS = make_draws(200)
COUNTS = np.random.default_rng(1).integers(0, 5, len(DRAWS))
REPEATED = np.repeat(DRAWS, COUNTS, axis=0)


def save(path, weights=COUNTS, header="weight minuslogpost a b"):
    table = np.column_stack([weights, np.full(len(DRAWS), 3.5), DRAWS])
    np.savetxt(path, table, fmt="%15.7E", header=header)
    return path


@pytest.mark.parametrize("name", ["weight", "Weights", "multiplicity"])
def test_whole_weights_repeat_rows_in_order(tmp_path, name):
    result = read(save(tmp_path / "run.1.txt", header=f"{name} minuslogpost a b"))
    assert_used(result, REPEATED)
    assert result.nse == pytest.approx(bw.wald_test(REPEATED, "x = 0").nse, rel=1e-9)


def test_a_weight_may_span_batches(tmp_path):
    counts = np.where(np.arange(len(DRAWS)) == 7, 150_000, COUNTS)
    assert_used(read(save(tmp_path / "run.txt", counts)), np.repeat(DRAWS, counts, axis=0))


def test_weights_follow_their_chains(tmp_path):
    lines = (f"{i % 2},{COUNTS[i]},{a},{b}\n" for i, (a, b) in enumerate(DRAWS))
    result = read(write(tmp_path / "run.csv", "chain,weight,a,b\n" + "".join(lines)))
    chains = [np.repeat(DRAWS[c::2], COUNTS[c::2], axis=0) for c in (0, 1)]
    assert result.nse == pytest.approx(bw.wald_test(chains, "x = 0").nse, rel=1e-9)


@pytest.mark.parametrize("weight", [0.5, -1, 1e30])
def test_other_weights_are_refused(tmp_path, weight):
    path = save(tmp_path / "run.txt", np.append(COUNTS[:-1], weight))
    with pytest.raises(ValueError, match=r"line 201, column 1 \('weight'\): .* not a whole number"):
        read(path)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (".log_weight c a b", "log weights"),
        ("logwt c a b", "log weights"),
        ("weight c weights b", "choose one with --weights"),
    ],
)
def test_doubtful_columns_are_refused(tmp_path, header, cause):
    table = np.column_stack([COUNTS, DRAWS[:, 0], COUNTS, DRAWS[:, 1]])
    np.savetxt(tmp_path / "run.txt", table, header=header)
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / "run.txt", "b = 0")


def test_weights_that_are_all_zero_leave_no_draws(tmp_path):
    with pytest.raises(ValueError, match="no draws"):
        read(save(tmp_path / "run.txt", 0 * COUNTS))


def test_a_parameter_called_weight(tmp_path):
    path = save(tmp_path / "run.txt", DRAWS[:, 0])
    with pytest.raises(ValueError, match="--weights none"):
        read(path, "weight = 0")
    assert_used(read(path, "weight = 0", weights="none"), DRAWS[:, 0])


def test_weights_under_another_name(tmp_path):
    path = save(tmp_path / "run.txt", header="n c a b")
    assert_used(read(path, weights="n"), REPEATED)
    with pytest.raises(ValueError, match="no column 'm'"):
        read(path, weights="m")


@pytest.mark.parametrize("name", ["run.txt", "run_1.txt", "run.1.txt"])
def test_getdist_names_are_found_beside_the_chain(tmp_path, name):
    write(tmp_path / "run.paramnames", "a\t\\alpha\nb*   \\beta_{\\rm x}\n")
    assert_used(read(save(tmp_path / name, header="")), REPEATED)


def test_getdist_names_must_fit(tmp_path):
    write(tmp_path / "run.paramnames", "a\n")
    with pytest.raises(ValueError, match=r"4 columns, but .*run.paramnames implies 3"):
        read(save(tmp_path / "run_1.txt", header=""))


def test_unnamed_whole_numbers_in_the_first_column_are_questioned(tmp_path):
    path = save(tmp_path / "run_1.txt", header="")
    with pytest.raises(ValueError, match="may hold weights"):
        read(path, "x[2] = 0")
    with pytest.raises(ValueError, match="may hold weights"):
        read(path, names=["w", "c", "a", "b"])
    assert_used(read(path, names=["weight", "c", "a", "b"]), REPEATED)
    assert_used(read(path, "x[2] = 0", weights="x[0]"), REPEATED[:, 0])
    assert_used(read(path, "x[2] = 0", weights="none"), DRAWS[:, 0])


def test_unnamed_positive_fractions_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="not read as weights"):
        read(save(tmp_path / "run_1.txt", COUNTS + 0.5, header=""), "x[2] = 0")


def test_an_unnamed_count_of_iterations_is_no_weight(tmp_path):
    path = save(tmp_path / "run.txt", np.arange(len(DRAWS)), header="")
    assert_used(read(path, "x[2] = 0"), DRAWS[:, 0])
