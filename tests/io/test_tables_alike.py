"""A table means the same as a frame of any library and as a file of any format."""

import numpy as np
import pandas as pd
import pytest

import bwald_stream as bw
from bwald_stream._draws.containers import finished_chunks
from bwald_stream._driving.finished import read_options
from bwald_stream._io.readers.detect import read_file
from bwald_stream._io.request import Request
from bwald_stream._io.source import Source
from chain_files import NULL, assert_used, make_draws

polars = pytest.importorskip("polars")
pyarrow = pytest.importorskip("pyarrow")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LENGTH = 200
DRAWS = make_draws(2 * LENGTH)
CHAINS = DRAWS.reshape(2, LENGTH, 2)
CHAIN, DRAW = np.repeat([1, 2], LENGTH), np.tile(np.arange(LENGTH), 2)
BARE = pd.DataFrame(DRAWS, columns=["a", "b"])
TABLE = BARE.assign(chain=CHAIN, draw=DRAW)
FRACTIONS = np.random.default_rng(1).dirichlet(np.ones(len(DRAWS)))

FRAMES = {"pandas": lambda t: t, "polars": polars.from_pandas, "arrow": pyarrow.Table.from_pandas}
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
}


@pytest.fixture(params=[*FRAMES, *WRITERS])
def test(request, tmp_path):
    """Test a pandas frame, after turning it into one kind of frame or file."""

    def run(table, null=NULL, layout=None, **options):
        table = table.reset_index(drop=True)
        if request.param in FRAMES:
            return bw.wald_test(FRAMES[request.param](table), null, layout=layout, **options)
        WRITERS[request.param](table, tmp_path / "table")
        return bw.feed_files(tmp_path / "table", bw.WaldStream(null, **options), layout=layout)

    return run


def assert_chains(result, chains=CHAINS, **options):
    expected = bw.wald_test(chains, "x = 0", **options)
    assert_used(result, np.concatenate(chains).reshape(-1, 2))
    assert result.nse == pytest.approx(expected.nse, rel=1e-9)


def test_a_frame_and_a_file_become_the_same_chunks(tmp_path):
    table = TABLE.assign(
        c=DRAWS[::-1, 0], lp__=-DRAWS[:, 1], divergent__=DRAW % 7 == 0, stepsize__=0.5,
        warmup=DRAW < 10, _frequency=DRAW % 3,
    )  # fmt: skip
    table.to_csv(tmp_path / "table", index=False)
    stream = bw.WaldStream("a = 0")

    def described(chunk):
        values = chunk.values
        others = values.at(np.arange(values.steps), list(values.shapes()))
        arrays = {"tested": values["a"], **others, **chunk.stats}
        listed = {name: array.tolist() for name, array in arrays.items()}
        return chunk.chain, chunk.layout, chunk.names, chunk.skipped, listed

    from_frame = list(map(described, finished_chunks(table, read_options(stream, None))))
    from_file = read_file(Source.finished(str(tmp_path / "table")), Request(stream))
    assert list(map(described, from_file)) == from_frame
    chain, _, _, skipped, arrays = from_frame[1]
    assert (chain, skipped, list(arrays)) == (2, 10, ["tested", "a", "b", "c", "diverging", "lp"])
    assert arrays["lp"] == np.repeat(-CHAINS[1, 10:, 1], DRAW[10:LENGTH] % 3).tolist()


@pytest.mark.parametrize("name", ["Chain", "_chain", "CHAIN_ID", "Replicate_ID"])
def test_chain_columns(test, name):
    assert_chains(test(TABLE.rename(columns={"chain": name})))


def test_walkers_are_an_ensemble(test):
    steps = DRAWS.reshape(-1, 4, 2)
    table = BARE.assign(walker=np.arange(len(DRAWS)) % 4)
    assert_chains(test(table), steps, layout="ensemble")
    assert test(table, burn_in=5).n_discarded == 20
    as_chains = table.rename(columns={"walker": "chain"})
    assert_chains(test(as_chains, layout="ensemble"), steps, layout="ensemble")
    with pytest.raises(ValueError, match="every walker at every step"):
        test(table[:-1])


def test_rows_are_put_in_the_order_of_their_counter(test):
    assert_chains(test(TABLE.sample(frac=1, random_state=0)))


@pytest.mark.parametrize("extra", [{"draw": np.arange(400)}, {"Sample": np.arange(400) * 10}])
def test_only_parameters_have_positions(test, extra):
    table = pd.DataFrame(extra).assign(lp__=DRAWS[::-1, 0]).join(BARE)
    assert_used(test(table, bw.Hypothesis.point(0)), DRAWS)
    assert_used(test(table, bw.Hypothesis.linear([1, -1])), DRAWS @ [1, -1])


def test_a_position_counts_the_samplers_columns_but_never_picks_one(test):
    table = pd.DataFrame({"lp__": DRAWS[::-1, 0], "stepsize__": CHAIN / 10}).join(TABLE)
    for null in (bw.Hypothesis.point(0, 2), bw.Hypothesis.linear([0, 0, 1, 0])):
        result = test(table, null)
        assert_used(result, DRAWS[:, 0])
        assert result.problems == test(TABLE, "a = 0").problems
    assert_used(test(table, bw.Hypothesis.point(0, slice(2, 4))), DRAWS)
    for null in (bw.Hypothesis.point(0, 0), bw.Hypothesis.linear([1, 0, 0, 0])):
        with pytest.raises(ValueError, match="picks 'lp__', which is the sampler's"):
            test(table, null)


def test_a_position_that_a_counter_would_shift_gets_a_warning(test):
    table = pd.DataFrame({"draw": np.arange(400)}).join(BARE)
    with pytest.warns(UserWarning, match="do not count 'draw', so the test is of 'b'"):
        assert_used(test(table, bw.Hypothesis.point(0, 1)), DRAWS[:, 1])
    assert_used(test(table, bw.Hypothesis.point(0, 0)), DRAWS[:, 0])
    assert_used(test(table, bw.Hypothesis.point(0, -1)), DRAWS[:, 1])
    assert_used(test(table, bw.Hypothesis.linear([0, 1, 0])), DRAWS[:, 0])
    with pytest.raises(ValueError, match="out of range"):
        test(table, bw.Hypothesis.point(0, 2))
    with pytest.raises(ValueError, match="R has 3 columns"):
        test(table, bw.Hypothesis.linear([1, 0, 0]))


def test_a_position_among_arrays_that_a_statistic_would_shift_gets_a_warning():
    with pytest.warns(UserWarning, match="do not count 'energy__', so the test is of 'beta'"):
        result = bw.wald_test({"energy__": FRACTIONS, "beta": DRAWS}, bw.Hypothesis.point(0, 1))
    assert_used(result, DRAWS[:, 1])


def test_an_untested_coefficient_may_be_called_walker(test):
    assert_used(test(BARE.assign(walker=FRACTIONS)), DRAWS)


@pytest.mark.parametrize("name", ["draw", "chain", "weight", "logw", "warmup", "lp__", "w"])
def test_a_tested_column_is_a_parameter(test, name):
    table = BARE.assign(**{name: FRACTIONS})
    assert_used(test(table, f"{name} = 0"), FRACTIONS)


def test_untested_columns_that_are_no_weights(test):
    assert_used(test(BARE.assign(w=FRACTIONS + 1, weight=DRAWS[::-1, 0])), DRAWS)


def test_statas_frequencies_are_repeats(test):
    counts = DRAW % 3 + 1
    result = test(TABLE.assign(_frequency=counts), burn_in=50)
    chains = np.repeat(CHAINS, counts[:LENGTH], axis=1)
    assert_used(result, np.concatenate(chains[:, 50:]))


def test_a_warm_up_column_is_honoured_and_counted(test):
    result = test(TABLE.assign(warmup=DRAW < 30), burn_in=5)
    assert_used(result, np.concatenate(CHAINS[:, 35:]))
    assert result.burn_in == 35


LONG = TABLE.melt(["chain", "draw"], var_name="coef", value_name="beta").assign(
    sigma=np.tile(FRACTIONS, 2)
)


def test_a_long_table_is_pivoted(test):
    assert_chains(test(LONG, "beta = 0"))
    assert_used(test(LONG, "beta[b] = sigma"), DRAWS[:, 1] - FRACTIONS)
    assert_chains(test(TABLE.melt(["chain", "draw"])))


PADDED = TABLE.copy()
PADDED.loc[350:, ["a", "b"]] = np.nan
REFUSED = {
    "restart": (TABLE.drop(columns="chain"), "'draw' repeats or restarts.*no chain column"),
    "restart and a gap": (BARE.assign(draw=np.where(DRAW == 5, np.nan, DRAW)), "restarts"),
    "ragged long table": (LONG[:-1].rename(columns={"beta": "a", "sigma": "b"}), "repeats"),
    "pathfinder": (BARE.assign(lp_approx__=DRAWS[:, 0]), "weighted samples"),
    "tempered": (
        BARE.assign(minuslogpost=(1 + FRACTIONS) / 2, minuslogprior=1, chi2=2 * FRACTIONS),
        "temperature 2",
    ),
    "padded": (PADDED, "padded"),
    "all warm-up": (TABLE.assign(warmup=True), "no draws"),
}


@pytest.mark.parametrize(("table", "cause"), REFUSED.values(), ids=REFUSED)
def test_refusals(test, table, cause):
    with pytest.raises(ValueError, match=cause):
        test(table)


WEIGHTED = {
    "R's log weights": (BARE.assign(**{".log_weight": DRAWS[:, 0]}), "log weights"),
    "dynesty": (BARE.assign(logwt=np.log(FRACTIONS)), "'logwt' holds"),
    "fractions": (BARE.assign(posterior_weight=FRACTIONS), "a stream cannot take weighted"),
    "multinest": (pd.DataFrame({"w": FRACTIONS}).join(BARE), "fractions that sum to 1"),
}


@pytest.mark.parametrize(("table", "cause"), WEIGHTED.values(), ids=WEIGHTED)
def test_weights_are_used_by_wald_test_and_refused_by_a_stream(request, test, table, cause):
    (name,) = set(table) - set(BARE)
    if request.node.callspec.params["test"] in FRAMES:
        weights = np.exp(table[name]) if "log" in name else table[name]
        assert test(table).mean == pytest.approx(np.average(DRAWS, axis=0, weights=weights))
    else:
        with pytest.raises(ValueError, match=cause):
            test(table)


@pytest.mark.parametrize("name", ["diverging", "divergent__"])
def test_divergences_are_counted(test, name):
    problems = test(TABLE.assign(**{name: DRAW % 10 == 0})).problems
    assert any(p.code == "divergences" and p.message.startswith("40 ") for p in problems)


def test_untested_parameters_are_watched_but_the_samplers_columns_are_not(test):
    chain = np.repeat([0, 1], 2000)
    noise = np.random.default_rng(2).normal(size=(3, len(chain)))
    table = pd.DataFrame({"chain": chain, "a": noise[0], "b": noise[1]})
    apart = noise[2] + 5 * chain
    assert not test(table.assign(energy__=apart, stepsize__=chain + 0.5, note="x")).problems
    (problem,) = test(table.assign(c=apart)).problems
    assert problem.code == "others-unsettled"
    assert "'c'" in problem.message


def test_the_log_likelihood_may_be_columns(test):
    data = np.random.default_rng(3).normal(size=12)
    terms = -0.5 * (data - DRAWS[:, :1]) ** 2
    table = BARE.join(pd.DataFrame(terms).rename(columns=lambda i: f"log_lik[{i + 1}]"))
    result = test(table, "a = 0", log_likelihood="log_lik", robust=True)
    expected = bw.wald_test(
        DRAWS, "x[0] = 0", stats={"log_likelihood": terms}, log_likelihood=True, robust=True
    )
    assert result.statistic == pytest.approx(expected.statistic, rel=1e-9)
    assert result.statistic != pytest.approx(test(BARE, "a = 0").statistic)


OTHER_TABLES = {
    "columns": lambda t: dict(t.items()),
    "records": lambda t: t.to_dict("records"),
    "fields": lambda t: t.to_records(index=False),
    "lazy": lambda t: polars.from_pandas(t).lazy(),
    "batch": pyarrow.RecordBatch.from_pandas,
}


@pytest.mark.parametrize("convert", OTHER_TABLES.values(), ids=OTHER_TABLES)
def test_other_tables_in_memory(convert):
    assert_chains(bw.wald_test(convert(TABLE.sample(frac=1, random_state=0)), NULL))


def test_xarrays_frame_is_pivoted_on_its_index():
    xarray = pytest.importorskip("xarray")
    beta = xarray.DataArray(CHAINS, dims=["chain", "draw", "coef"], coords={"coef": ["x", "z"]})
    assert_chains(bw.wald_test(beta.to_dataframe("beta"), "beta = 0"))
    assert_used(bw.wald_test(beta.to_dataframe("beta"), "beta[z] = 0"), DRAWS[:, 1])


def test_a_counter_beside_arrays_of_walkers_makes_no_table():
    steps = {"iteration": np.arange(LENGTH), "x": CHAINS.swapaxes(0, 1)}
    assert bw.wald_test(steps, "x = 0", layout="ensemble").walkers == 2


@pytest.mark.parametrize("convert", [*FRAMES.values(), *OTHER_TABLES.values()])
def test_extend_reads_tables_by_the_same_rules(convert):
    stream = bw.WaldStream("a = 0", names=["a", "b"])
    for name in ("R's log weights", "pathfinder", "padded"):
        table, cause = (REFUSED | WEIGHTED)[name]
        with pytest.raises(ValueError, match=cause):
            stream.extend(convert(table[LENGTH:]))
    with pytest.raises(ValueError, match="'Chain' puts these rows in 2 chains"):
        stream.extend(convert(BARE.assign(Chain=CHAIN)))
    stream.extend(convert(BARE[["b", "a"]].assign(warmup=DRAW < 0)))
    assert_used(stream.result(), DRAWS[:, 0])


@pytest.mark.parametrize("convert", FRAMES.values(), ids=FRAMES)
def test_a_frame_of_walkers_is_read_by_name(convert):
    stream = bw.WaldStream("a = 0", names=["a", "b"])
    stream.update_ensemble(convert(BARE[["b", "a"]]))
    assert_used(stream.result(), DRAWS[:, 0])


REARRANGED = {
    "as it is": lambda t: t,
    "melted": lambda t: t.melt(["chain", "draw"]),
    "late disorder": lambda t: pd.concat([t[100:], t[:100]]),
    "late coefficient": lambda t: t.assign(weight=np.where(t.index < 300, 1, -FRACTIONS)),
}


@pytest.mark.parametrize("rearrange", REARRANGED.values(), ids=REARRANGED)
def test_a_file_read_in_stretches_gives_what_it_gives_whole(tmp_path, monkeypatch, rearrange):
    monkeypatch.setattr("bwald_stream._io.source.CHUNK_BYTES", 1500)
    monkeypatch.setattr("bwald_stream._io.readers.table._SMALL_BYTES", 0)
    rearrange(TABLE).to_csv(tmp_path / "table", index=False)
    assert_chains(bw.feed_files(tmp_path / "table", bw.WaldStream(NULL)))
    TABLE.drop(columns="chain").to_csv(tmp_path / "table", index=False)
    with pytest.raises(ValueError, match=r"line 202, .*'draw' repeats or restarts"):
        bw.feed_files(tmp_path / "table", bw.WaldStream(NULL))


def test_an_arrays_names_may_mark_chains_and_weights():
    assert_chains(bw.wald_test(TABLE.to_numpy(), NULL, names=list(TABLE)))
    for names in ([".log_weight", "a", "b"], ["w", "a", "b"]):
        draws = np.column_stack([FRACTIONS, DRAWS])
        said = {"weights": "w"} if "w" in names else {}
        assert repr(names[0]) in bw.wald_test(draws, NULL, names=names, **said).weighted
        with pytest.raises(ValueError, match="weights"):
            bw.WaldStream(NULL, names=names).extend(draws)
        assert_used(bw.wald_test(draws, f"`{names[0]}` = 0", names=names), FRACTIONS)
