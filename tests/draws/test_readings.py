"""A reading is decided once, and is the same however the draws arrive."""

import numpy as np
import pandas as pd
import pytest

import bwald_stream as bw
from chain_files import assert_used

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
A, B = RNG.normal(5, 1, (2, 600))
FORMS = {
    "frame": lambda t: t,
    "columns": lambda t: {name: column.to_numpy() for name, column in t.items()},
    "records": lambda t: t.to_dict("records"),
    "fields": lambda t: t.to_records(index=False),
    "matrix": lambda t: t.to_numpy(float),
}


def every_way(table, form, *, with_update=True):
    convert, options = FORMS[form], {"names": list(table)} if form == "matrix" else {}
    yield bw.wald_test(convert(table), "a = 0", **options)
    stream = bw.WaldStream("a = 0", **options)
    for start in range(0, len(table), 50):
        stream.extend(convert(table[start : start + 50]))
    yield stream.result()
    if with_update and form != "columns":
        stream = bw.WaldStream("a = 0", **options)
        for draw in (row for _, row in table.iterrows()) if form == "frame" else convert(table):
            stream.update(draw)
        yield stream.result()


NAMES = ["weight", "logw", "draw", "iter", "chain", "walker", "warmup", "divergent", "lp"]
PARAMETERS = {name: (name, B) for name in NAMES} | {
    "count": ("draw", RNG.poisson(30, len(A))),
    "small count": ("iter", RNG.poisson(1, len(A))),
    "sticky": ("chain", np.repeat(B[:20], 30)),
    "indicator": ("tune", RNG.integers(0, 2, len(A))),
    "coefficient": ("weights", B - 6),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("name", "values"), PARAMETERS.values(), ids=PARAMETERS)
def test_a_column_whose_values_do_not_fit_its_name_is_a_parameter(form, name, values):
    nse = bw.wald_test(A, "x = 0").nse
    for result in every_way(pd.DataFrame({"a": A, name: values}), form):
        assert_used(result, A)
        assert result.nse == pytest.approx(nse, rel=1e-9)
        advice = [(p.code, p.is_advice) for p in result.problems if p.code != "others-unsettled"]
        assert advice == [("maybe-weighted", True)] * (name in ("weight", "logw"))


@pytest.mark.parametrize("form", FORMS)
def test_warm_up_and_repeats_count_alike(form):
    counts = np.arange(len(A)) % 3
    table = pd.DataFrame({"a": A, "warmup": np.arange(len(A)) < 120, "_frequency": counts})
    for result in every_way(table, form, with_update=False):
        assert_used(result, np.repeat(A, counts)[120:])
        assert result.burn_in == 120


def test_a_role_outlasts_a_checkpoint_but_not_a_refusal(tmp_path):
    stream = bw.WaldStream("a = 0")
    with pytest.raises(ValueError, match="NaN"):
        stream.extend(pd.DataFrame({"a": [1, np.nan], "multiplicity": [1, 2]}))
    stream.extend(pd.DataFrame({"a": A, "multiplicity": B - 5}))
    stream.save(tmp_path / "run")
    stream = bw.WaldStream.load(tmp_path / "run")
    stream.extend(pd.DataFrame({"a": B, "multiplicity": 3}))
    assert_used(stream.result(), np.append(A, B))


def test_a_tested_column_is_no_statistic():
    result = bw.wald_test(pd.DataFrame({"divergent": np.round(10 * A)}), "divergent = 50")
    assert "divergences" not in [problem.code for problem in result.problems]


@pytest.mark.parametrize("count", [99, 256])
def test_a_list_of_dicts_is_not_read_by_its_count(count):
    values = RNG.normal(size=(count, 110))
    dicts = [{"a": row} for row in values]
    with pytest.raises(ValueError, match='layout="chains" or layout="draws"'):
        bw.wald_test(dicts, "a = 0")
    assert_used(bw.wald_test(dicts, "a[3] = 0"), values[:, 3])
    assert_used(bw.wald_test([{"a": row[:3]} for row in values], "a = 0"), values[:, :3])
    assert bw.wald_test([{"a": A[:20]}, *dicts[1:]], "a = 0").chains == count


def test_chain_labels_that_look_alike_get_one_warning(tmp_path):
    table = pd.DataFrame({"chain": np.repeat(["a", "A", "b"], 200), "x": A})
    table.to_csv(tmp_path / "t.csv", index=False)
    for test in (
        lambda: bw.wald_test(table, "x = 0"),
        lambda: bw.feed_files(tmp_path / "t.csv", bw.WaldStream("x = 0")),
    ):
        with pytest.warns(UserWarning, match=r"\('a' and 'A'\)") as notes:
            assert test().chains == 3
        assert len(notes) == 1


def test_some_samples_that_arviz_extracted():
    az = pytest.importorskip("arviz")
    data = pytest.importorskip("xarray").Dataset({"a": (("chain", "draw"), A.reshape(3, -1))})
    data = data.assign_coords(chain=range(3), draw=range(200))
    some = az.extract(data, num_samples=400, keep_dataset=True, rng=0)
    places = np.sort(200 * some["chain"].values + some["draw"].values)
    chains = [A[places[places // 200 == chain], np.newaxis] for chain in range(3)]
    result = bw.wald_test(some, "a = 0")
    assert_used(result, A[places])
    assert result.nse == pytest.approx(bw.wald_test(chains, "x = 0").nse)


def test_tables_from_r(tmp_path):
    def read(table):
        table.to_csv(tmp_path / "t.csv", index=False, na_rep="NA")
        return bw.feed_files(tmp_path / "t.csv", bw.WaldStream("a = 0"))

    steps = np.arange(len(A))
    blank = pd.DataFrame({".chain": np.nan, ".iteration": np.nan, ".draw": steps, "a": A})
    assert_used(read(blank), A)
    assert_used(bw.wald_test(blank, bw.Hypothesis.point(0)), A)
    long = pd.DataFrame({"iter_group": steps, "a": A, "b": B}).melt(
        "iter_group", var_name="Parameter", value_name="iter_value"
    )
    assert_used(read(long), A)
    assert_used(read(long.assign(iter_index=np.repeat([1, 2], len(A)))), A)
    with pytest.raises(ValueError, match=r"'a' is no column but a value in 'Parameter'.*pivot"):
        read(long.drop(columns="iter_group"))


def test_a_share_of_each_chain_as_burn_in():
    chains = [A[:, np.newaxis], B[:310, np.newaxis]]
    for result in bw.wald_test(chains, ["x = 0", "2 * x = 0"], burn_in=0.3).values():
        assert (result.n_draws, result.n_discarded, result.burn_in) == (637, 273, 180)
    assert_used(bw.wald_test(chains, "x = 0", burn_in=0.3), np.append(A[180:], B[93:310]))
    steps = A.reshape(-1, 6, 1)
    assert_used(bw.wald_test(steps, "x = 0", layout="ensemble", burn_in=0.29), A[6 * 29 :])


def test_a_named_matrix_stays_a_matrix_for_its_gradient():
    stream = bw.WaldStream("a = 0", names=["a", "draw"], control_variates=True)
    draws = np.column_stack([A, B])
    stream.extend(draws, stats={"gradient": 5 - draws})
    assert stream.result().n_draws == len(A)


@pytest.mark.parametrize("levels", [["z", "C(g)[T.2]", "(0, 10]"], ["a]", "[", "b,"], [3, 1, 2]])
def test_the_levels_of_a_long_table_are_opaque_and_keep_their_order(tmp_path, levels):
    values = RNG.normal([1, 2, 3], size=(200, 3))
    index = pd.MultiIndex.from_product([[0], range(200), levels], names=["chain", "draw", "term"])
    table = pd.DataFrame({"b": values.ravel()}, index).reset_index()
    table.to_csv(tmp_path / "t.csv", index=False)
    for result in (
        bw.wald_test(table, "b = 0"),
        bw.feed_files(tmp_path / "t.csv", bw.WaldStream("b = 0")),
    ):
        np.testing.assert_allclose(result.mean, values.mean(axis=0))
        assert result.labels == tuple(f"b[{level}]" for level in levels)
