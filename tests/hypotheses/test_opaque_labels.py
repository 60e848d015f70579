"""No number depends on what the labels say, on their order, or on what holds them."""

import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bwald_stream as bw
from bwald_stream import Hypothesis
from feeding import result_of

pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")

FIXTURES = Path(__file__).parents[1] / "fixtures"
AWKWARD = [
    *("C(g)[T.2]", "(0, 10]", "[0, 10)", "a,b", "it's", '"q"', ":", "*", "", " x ", "1:2", "a]["),
    *("C(g)[T.2]:C(h)[T.b]", "]", "[", "b", "x = 1", "0", "-1"),
]
CONTAINERS = ["Dataset", "DataTree", "InferenceData", "netCDF", "frame", "CSV", "Series", "names"]
# Draws without a generator, so that a saved stream's can be made again.
X = np.arange(1, 201)[:, None] ** 2 * np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37]) % 1
B = X[:, :3] + np.array([0, 1, 3])
TERMS = -((X[:, :1] - np.arange(12) / 4) ** 2) + X / 50
CLUSTERS = np.arange(12) // 3


def dataset(variables):
    """Each variable is (draws, labels)."""
    arrays = {n: (("chain", "draw", f"{n}_dim"), x[None]) for n, (x, _) in variables.items()}
    return xr.Dataset(arrays, {f"{n}_dim": labels for n, (_, labels) in variables.items()})


def run(container, variables, null, folder=None, **options):
    names = [f"{n}[{label}]" for n, (_, labels) in variables.items() for label in labels]
    table = pd.DataFrame(np.hstack([x for x, _ in variables.values()]), columns=names)
    if container == "names":
        return result_of(table.to_numpy(), null, names=names, **options)
    if container == "Series":
        frames = {n: pd.DataFrame(x, columns=labels) for n, (x, labels) in variables.items()}
        return result_of(frames, null, **options)
    data = table if container in ("frame", "CSV") else dataset(variables)
    if container == "CSV":
        data.to_csv(path := folder / "draws.csv", index=False)
    elif container == "netCDF":
        pytest.importorskip("h5netcdf")
        data.to_netcdf(path := folder / "draws.nc", group="posterior", engine="h5netcdf")
    else:
        if container == "DataTree":
            data = xr.DataTree.from_dict({"posterior": data})
        elif container == "InferenceData":
            data = pytest.importorskip("arviz").InferenceData(posterior=data)
        elif container == "DataArray":
            data = data["b"]
        return bw.wald_test(data, null, burn_in=0, **options)
    bw.feed_files([path], stream := bw.WaldStream(null, **options))
    return stream.result()


def wald(contrasts):
    mean = contrasts.mean(axis=0)
    return mean @ np.linalg.solve(np.cov(contrasts.T, ddof=0), mean)


LABELS = st.one_of(
    st.lists(st.sampled_from(AWKWARD), min_size=3, max_size=3, unique=True),
    st.lists(st.text("[](),'\":* a1", max_size=5), min_size=3, max_size=3, unique=True),
    st.lists(st.integers(-2, 12), min_size=3, max_size=3, unique=True),
)


@pytest.mark.parametrize("container", [*CONTAINERS, "DataArray"])
@settings(max_examples=12, deadline=None)
@given(labels=LABELS, order=st.permutations(range(3)))
@example(labels=["age", "C(g)[T.2]", "(0, 10]"], order=[2, 0, 1])
@example(labels=["1", "[", ""], order=[0, 1, 2])
@example(labels=[0, 1, 2], order=[2, 0, 1])
def test_relabelling_or_permuting_changes_no_number(tmp_path_factory, container, labels, order):
    folder = tmp_path_factory.mktemp("labels")
    variables = {"b": (B[:, order], [labels[i] for i in order])}
    whole = run(container, variables, "b = 0", folder)
    np.testing.assert_allclose(whole.mean, B.mean(axis=0)[order])
    assert whole.wald == pytest.approx(wald(B))
    one = run(container, variables, f"`b[{labels[1]}]` = 0", folder)
    assert one.mean == pytest.approx([B[:, 1].mean()])
    value = pd.Series([1.0, 2.0, 4.0], index=[f"b[{label}]" for label in labels])
    point = run(container, variables, Hypothesis.point(value, "b"), folder)
    assert point.wald == pytest.approx(wald(B - value.to_numpy()))


@pytest.mark.parametrize("container", ["Dataset", "Series", "names"])
def test_any_label_can_be_typed_or_given(container):
    for label in AWKWARD:
        variables = {"b": (B, ["first", label, "last"])}
        typed = run(container, variables, f"2*b[{label}] - b[last] = 0")
        assert typed.mean == pytest.approx([(2 * B[:, 1] - B[:, 2]).mean()]), label
        value = pd.Series({"last": 4, label: 2, "first": 1})
        given_value = run(container, variables, Hypothesis.point(value, "b"))
        assert given_value.mean == pytest.approx(B.mean(axis=0) - [1, 2, 4]), label


@pytest.mark.parametrize(
    ("labels", "second"),
    [
        (pd.to_datetime(["2021-01-01", "2020-05-01", "2022-01-01"]), "2020-05-01"),
        ([2.5, 0.5, 1.0], "0.5"),
        (["x", "y", "x"], "1"),
        (pd.MultiIndex.from_tuples([("b", 1), ("a", 2), ("a", 1)]), "('a', 2)"),
        (pd.cut([15, 5, 25], [0, 10, 20, 30]).to_numpy(), "(0, 10]"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*MultiIndex")
def test_labels_need_not_be_text(labels, second):
    result = run("Dataset", {"b": (B, labels)}, f"b[{second}] = 0, sum(b) = 0")
    assert result.mean == pytest.approx([B[:, 1].mean(), B.sum(axis=1).mean()])


def test_labels_with_commas_are_told_apart_on_a_matrix():
    values = (("chain", "draw", "i", "j"), (X[:, :4] + np.arange(4)).reshape(1, -1, 2, 2))
    data = xr.Dataset({"M": values}, {"i": ["a,b", "a"], "j": ["c", "b,c"]})
    means = values[1].mean(axis=(0, 1))
    for name, expected in (("M", means), ("M['a,b', c]", means[0, 0]), ("M[:,b,c]", means[:, 1])):
        assert bw.wald_test(data, f"{name} = 0", burn_in=0).mean == pytest.approx(expected.ravel())
    with pytest.raises(ValueError, match="more than one way; quote each label"):
        bw.wald_test(data, "M[a,b,c] = 0")


def test_flat_names_have_rows_and_leave_out_interactions():
    names = ["r[C(g)[T.2],x]", "r[(0, 10],x]", "r[(0, 10],y]", "g[T.b]", "g[T.b]:c[T.(0, 10]]"]
    assert bw.WaldStream("r[:,x] = g = 0", names=names).result().labels == (*names[:2], "g[T.b]")


@pytest.mark.filterwarnings("ignore:the columns of 'll' are not stored")
@pytest.mark.parametrize("container", CONTAINERS)
def test_terms_stay_in_line_with_clusters(tmp_path, container):
    def robust(labels, kind):
        variables = {"b": (B[:, :1], ["x"]), "ll": (TERMS, labels)}
        return run(kind, variables, "b = 0", tmp_path, log_likelihood="ll", clusters=CLUSTERS).wald

    expected = robust(range(12), "names")
    for labels in ([5 * i % 12 for i in range(12)], AWKWARD[:12]):
        assert robust(labels, container) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("names", "order"),
    [
        (["b.1.1", "b.2.1", "b.1.2", "b.2.2"], [0, 2, 1, 3]),
        (sorted(f"b[{i}]" for i in range(1, 12)), [2, 3, 4, 5, 6, 7, 8, 9, 10, 0, 1]),
        (["b[2003]", "b[2001]", "b[2002]"], [0, 1, 2]),
    ],
)
def test_an_array_that_could_follow_two_orders_gets_a_warning(names, order):
    x, value = X[:, : len(names)], np.arange(len(names))
    with pytest.warns(UserWarning, match="not stored in the order of their numbers"):
        result = result_of(x, Hypothesis.point(value, "b"), names=names)
    assert result.mean == pytest.approx(x.mean(axis=0)[order] - value)
    result_of(x, Hypothesis.point(0 * value, "b"), names=names)


@pytest.mark.parametrize("container", ["Dataset", "Series", "names"])
def test_a_series_that_counts_is_matched_to_levels_that_do(container):
    result = run(container, {"b": (B, [2, 0, 1])}, Hypothesis.point(pd.Series([0, 10, 20]), "b"))
    assert result.mean == pytest.approx(B.mean(axis=0) - [20, 0, 10])


def test_clusters_that_could_follow_two_orders_get_a_warning():
    names = ["b", *(f"ll.{i}.{j}" for j in (1, 2, 3) for i in (1, 2, 3, 4))]
    with pytest.warns(UserWarning, match="clusters could follow either.*'ll.1.1', 'll.1.2'"):
        bw.WaldStream("b = 0", names=names, log_likelihood="ll", clusters=CLUSTERS)
    bw.WaldStream("b = 0", names=names, log_likelihood="ll", clusters=range(12))


def labelled_run(rows, order=slice(None), terms=slice(None)):
    labels, obs = np.array(["age", "C(g)[T.2]", "z"]), np.arange(12) * 5 % 12
    return dataset({"b": (B[rows, order], labels[order]), "ll": (TERMS[rows, terms], obs[terms])})


def fed_file(stream, data, path):
    pytest.importorskip("h5netcdf")
    data.to_netcdf(path, group="posterior", engine="h5netcdf")
    bw.feed_files([path], stream)
    return stream


def test_later_draws_are_matched_by_label(tmp_path):
    results = []
    for turn in (slice(None), slice(None, None, -1)):
        stream = bw.WaldStream("b = 0", log_likelihood="ll", clusters=CLUSTERS, watch=["b"])
        fed_file(stream, labelled_run(slice(100)), tmp_path / "first.nc")
        stream = pickle.loads(pickle.dumps(stream))
        fed_file(stream, labelled_run(slice(100, None), turn, turn), tmp_path / "second.nc")
        results.append(stream.result())
    assert stream.names[:4] == ("b[age]", "b[C(g)[T.2]]", "b[z]", "ll[0]")
    assert results[1].labels == ("b[age]", "b[C(g)[T.2]]", "b[z]")
    assert results[1].wald == pytest.approx(results[0].wald)


def test_streams_of_a_dataset_and_of_a_table_merge(tmp_path):
    null = "b[age] / b[z] = 1"
    stream = fed_file(bw.WaldStream(null), labelled_run(slice(100)), tmp_path / "run.nc")
    other = bw.WaldStream(null, names=["b[z]", "b[age]"])
    other.extend(B[100:, [2, 0]])
    stream.merge(other)
    assert stream.result().mean == pytest.approx([(B[:, 0] / B[:, 2]).mean() - 1])


def test_a_format_2_checkpoint_keeps_the_reading_of_its_sums(tmp_path):
    """It has the first 100 draws, without ``b[C(g)[T.2]]``, and with its terms sorted."""
    stream = pickle.loads(pickle.dumps(bw.WaldStream.load(FIXTURES / "format2-labels.bwald")))
    fed_file(stream, labelled_run(slice(100, None)), tmp_path / "second.nc")
    expected = bw.WaldStream("b = 0", log_likelihood="ll", clusters=CLUSTERS)
    for chain, rows in enumerate((slice(100), slice(100, None))):
        terms = TERMS[rows][:, np.argsort(np.arange(12) * 5 % 12)]
        expected.extend({"b": B[rows, ::2], "ll": terms}, chain)
    assert stream.result().labels == ("b[age]", "b[z]")
    assert stream.result().wald == pytest.approx(expected.result().wald)


@pytest.mark.slow
def test_a_million_terms_can_be_named():
    count = 1_100_000
    stream = bw.WaldStream("mu = 0", log_likelihood="ll", clusters=np.arange(count) % 1000)
    stream.update({"mu": 0.0, "ll": np.zeros(count)})
    with pytest.raises(ValueError, match="observation 1099999 is NaN"):
        stream.update({"mu": 0.0, "ll": np.r_[np.zeros(count - 1), np.nan]})


SIX = ["p", "q", "a[n]", "a[s]", "c[s]", "c[n]"]


@pytest.mark.parametrize(
    ("text", "contrasts"),
    [
        ("(p, q) = (-1, 0)", lambda v: [v[0] + 1, v[1]]),
        ("(p + q, exp(q),) = (1, 2*3)", lambda v: [v[0] + v[1] - 1, np.exp(v[1]) - 6]),
        ("(p, q) = 2", lambda v: v[:2] - 2),
        ("a = (1, 2), p = 0", lambda v: [v[2] - 1, v[3] - 2, v[0]]),
        ("(p, q) = a", lambda v: v[:2] - v[2:4]),
        ("(a, p) = (0, 1)", lambda v: [v[2], v[3], v[0] - 1]),
        ("(a, p) = (1, 2, 3)", lambda v: [v[2] - 1, v[3] - 2, v[0] - 3]),
        ("(a, p) = (c, q)", lambda v: v[[2, 3, 0]] - v[[5, 4, 1]]),
        ("2*(a, p) = (c, q)", lambda v: 2 * v[[2, 3, 0]] - v[[5, 4, 1]]),
        ("sum((1, 2) * (p, q)) = 0", lambda v: [v[0] + 2 * v[1]]),
    ],
)
def test_tuples(text, contrasts):
    x = X[:, :6] + np.arange(6) ** 2 / 8
    assert result_of(x, text, names=SIX).mean == pytest.approx(np.mean(contrasts(x.T), axis=1))
    bw.WaldStream(text)  # nothing is refused before the lengths are known


def test_tuples_of_other_lengths_are_refused():
    for left, right in itertools.product(["(p, q)", "a"], ["(1, 2, 3)", "(c, 0, 0)"]):
        with pytest.raises(ValueError, match=r"vectors of 2 and \d elements meet.*same length"):
            bw.WaldStream(f"{left} = {right}", names=SIX)
