"""What a test with a log-likelihood refuses, and that a refusal loses nothing."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import bwald_stream as bw
from robust_oracles import robust_wald

DATA = np.linspace(-1, 2, 12) ** 3
LABELS = list("abcabcddeeff")


def log_likelihood(draw):
    return -((DATA - draw[..., :1]) ** 2) / 2


@pytest.fixture
def draws(rng):
    return rng.normal(DATA.mean(), 12**-0.5, size=(300, 2))


def robust(hypothesis="x[0] = 0", source=log_likelihood, **options):
    return bw.WaldStream(hypothesis, log_likelihood=source, robust=True, **options)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"robust": True}, ValueError, "needs log_likelihood"),
        ({"clusters": LABELS}, ValueError, "needs log_likelihood"),
        ({"log_likelihood": np.zeros((9, 9))}, TypeError, "for an array, pass True"),
        ({"log_likelihood": True, "robust": "HC0"}, TypeError, "True or False"),
        ({"log_likelihood": True, "robust": True, "nse": "newey-west"}, ValueError, "the chain"),
        ({"log_likelihood": [0.1, 0.2]}, TypeError, "for an array, pass True"),
        ({"log_likelihood": {"a", "b"}}, TypeError, "not set"),
        ({"log_likelihood": []}, ValueError, "each name once"),
        ({"log_likelihood": ["a", "a"]}, ValueError, "each name once"),
        ({"log_likelihood": "ll", "names": ["x"]}, ValueError, "not in the draws"),
    ],
)
def test_options_that_cannot_work(options, error, words):
    with pytest.raises(error, match=words):
        bw.WaldStream("x = 0", **options)


@pytest.mark.parametrize(
    "labels",
    [
        ["a", "b", None],
        ["a", "b", ""],
        [1.0, 2.0, np.nan],
        np.ma.array([1, 2, 3], mask=[0, 0, 1]),
        np.array(["2001", "2002", "NaT"], dtype="datetime64[ns]"),
        pd.Series([1, 2, None], dtype="Int64"),
        pd.Series(["a", "b", None], dtype="string"),
        pd.Categorical(["a", "b", None]),
        pl.Series(["a", "b", None]),
        pa.array([1, 2, None]),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_a_missing_label(labels):
    with pytest.raises(ValueError, match="no label for observation 2"):
        robust(clusters=labels)


@pytest.mark.parametrize("labels", ["firm", {1, 2}, 3, [[1], [2]], np.ones((4, 2)), []])
def test_what_is_no_list_of_labels(labels):
    with pytest.raises((TypeError, ValueError), match="cluster"):
        robust(clusters=labels)


@pytest.mark.parametrize(
    "convert",
    [
        *(tuple, iter, np.array, pd.Series, pd.Categorical, pl.Series, pa.array, xr.DataArray),
        lambda labels: zip(labels, labels, strict=True),
        lambda labels: pd.MultiIndex.from_arrays([labels, labels]),
    ],
)
def test_labels_may_come_in_any_sequence(draws, convert):
    stream = robust(clusters=convert(LABELS))
    stream.extend(draws)
    expected = robust_wald(draws[:, :1], log_likelihood(draws), LABELS)
    assert stream.result().wald == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"clusters": LABELS[1:]}, "11 labels, but the log-likelihood has 12 terms"),
        ({"clusters": [0] * 12}, "have 1 cluster, but a test of 1 restriction needs at least 2"),
        ({"clusters": [0, 1] * 6, "hypothesis": "x = 0"}, "2 clusters, but a test of 2"),
        ({"source": lambda draw: log_likelihood(draw).sum()}, "not their sum"),
        ({"source": lambda _: []}, "0 observations"),
        ({"source": True}, "these draws bring none"),
        ({"source": lambda _: np.zeros(550_001)}, "is 550,000; group them .* with clusters="),
    ],
)
def test_sizes_that_cannot_work(draws, options, words):
    with pytest.raises(ValueError, match=words):
        robust(**options).extend(draws)


def test_clusters_lift_the_limit_on_observations(rng):
    y = rng.normal(size=600_000)
    stream = robust(source=lambda draw: y * draw[0], clusters=np.arange(len(y)) % 2_000)
    stream.extend(rng.normal(size=(20, 1)))
    assert stream.result().clusters == 2_000


@pytest.mark.parametrize(
    ("spoilt", "words"),
    [
        (np.where(np.arange(12) == 3, np.nan, 0), "observation 3 is NaN in draw 250 of chain 0"),
        (np.where(np.arange(12) == 3, -np.inf, 0), "observation 3 is -inf in draw 250"),
        (np.where(np.arange(12) == 3, -1e300, 0), "observation 3 is -1e.300 in draw 250"),
        (np.ma.array(DATA, mask=np.arange(12) == 3), "observation 3 is NaN in draw 250"),
        (np.zeros(11), "had 12 terms, but has 11 in draw 250"),
    ],
)
def test_a_bad_term_is_named_and_leaves_the_stream_as_it_was(draws, spoilt, words):
    stream = robust(source=lambda draw: spoilt if draw[1] == 99 else log_likelihood(draw))
    stream.extend(draws[:60])
    before, bad = stream.result(), draws[60:].copy()
    bad[190, 1] = 99
    with pytest.raises(ValueError, match=words):
        stream.extend(bad)
    assert stream.result() == before
    stream.extend(draws[60:])
    assert stream.result().wald == pytest.approx(robust_wald(draws[:, :1], log_likelihood(draws)))


def test_a_variable_or_an_array_of_another_length(draws):
    terms = log_likelihood(draws)
    named, supplied = robust(source="ll"), robust(source=True)
    named.extend({"x": draws, "ll": terms})
    supplied.extend(draws, stats={"log_likelihood": terms})
    with pytest.raises(ValueError, match="had 12 terms, but has 11"):
        named.extend({"x": draws, "ll": terms[:, 1:]})
    with pytest.raises(ValueError, match="the draw has no 'll'"):
        named.extend({"x": draws})
    with pytest.raises(ValueError, match=r"'ll' has shape \(299, 12\)"):
        named.extend({"x": draws, "ll": terms[1:]})
    with pytest.raises(ValueError, match="had 12 terms, but has 11"):
        supplied.extend(draws, stats={"log_likelihood": terms[:, 1:]})
    with pytest.raises(ValueError, match=r"must have shape \(300, observations\), not \(12, 300\)"):
        supplied.extend(draws, stats={"log_likelihood": terms.T})


def test_streams_of_different_data_do_not_merge(draws):
    first, shorter = robust(source=True), robust(source=True)
    first.extend(draws, stats={"log_likelihood": log_likelihood(draws)})
    shorter.extend(draws, stats={"log_likelihood": log_likelihood(draws)[:, 1:]})
    with pytest.raises(ValueError, match="differ in length"):
        first.merge(shorter)
    for other in (robust(source=True, clusters=LABELS), robust(), bw.WaldStream("x[0] = 0")):
        with pytest.raises(ValueError, match="log_likelihood or clusters differ"):
            first.merge(other)


@pytest.mark.parametrize("container", ["mapping", "array", "arviz"])
def test_several_variables_follow_each_other_as_named(draws, container):
    terms = log_likelihood(draws)
    parts, source = {"a": terms[:, 5:], "b": terms[:, :5]}, ["b", "a"]
    options = {"log_likelihood": source, "clusters": LABELS}
    data = {"x": draws} | parts
    if container == "array":
        options["names"] = [f"{n}[{i}]" for n, v in data.items() for i in range(v.shape[1])]
        data = np.hstack(list(data.values()))
    elif container == "arviz":
        groups = {"posterior": {"x": draws}, "log_likelihood": parts | {"prior": draws**2}}
        data = xr.DataTree.from_dict(
            {
                group: xr.Dataset({n: (("chain", "draw", f"{n}_"), [v]) for n, v in own.items()})
                for group, own in groups.items()
            }
        )
    result = bw.wald_test(data, "x[0] = 0", **options)
    assert result.wald == pytest.approx(robust_wald(draws[:, :1], terms, LABELS))


def test_a_list_of_variables_must_be_whole(draws):
    terms, stream = log_likelihood(draws), robust(source=["a", "b"])
    with pytest.raises(ValueError, match=r"not in the draws.*'b'"):
        stream.extend({"x": draws, "a": terms})
    stream.extend({"x": draws, "a": terms, "b": terms})
    with pytest.raises(ValueError, match="had 24 terms, but has 23"):
        stream.extend({"x": draws, "a": terms, "b": terms[:, 1:]})
    with pytest.raises(ValueError, match="the draw has no 'b'"):
        stream.extend({"x": draws, "a": terms})
    with pytest.raises(ValueError, match="not in the draws"):
        robust(source=["a", "b"]).extend(draws)


@pytest.mark.parametrize("twin", ["New york", "New  York", "New York "])
def test_clusters_that_differ_only_in_case_or_spaces_stay_apart_with_a_warning(draws, twin):
    labels = ["New York", twin, "Ohio", "Utah"] * 3
    with pytest.warns(UserWarning, match=f"'New York' and '{twin}'.* different clusters"):
        result = bw.wald_test(draws, "x[0] = 0", log_likelihood=log_likelihood, clusters=labels)
    assert result.wald == pytest.approx(robust_wald(draws[:, :1], log_likelihood(draws), labels))


@pytest.mark.filterwarnings("error")
def test_clusters_with_plainly_different_labels_get_no_warning():
    assert robust(clusters=["a b", "ab", "1", 1] * 3).result().n_draws == 0


@pytest.mark.slow
def test_over_a_million_named_terms_are_accepted_with_clusters(rng):
    count = 1_100_000
    x, slopes, labels = rng.normal(1, size=(40, 1)), rng.normal(size=count), np.arange(count) % 50
    stream = robust(source="ll", clusters=labels)
    stream.extend({"x": x, "ll": x * slopes})
    assert stream.result().wald == pytest.approx(robust_wald(x, x * np.bincount(labels, slopes)))
