"""``random_effects``, and the problem of that name, on exact draws of a hierarchical model."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import bwald_stream as bw
from chain_files import run, strict_json
from robust_oracles import robust_wald

NULL = "b = 0"


class Schools:
    """Pupils of sd 1, in schools whose means have sd ``tau`` about b w. Only those are unknown."""

    def __init__(self, rng, schools=40, draws=300, tau=0.5, prior_precision=0.0):
        sizes, self.w = rng.integers(3, 9, schools), rng.normal(size=schools)
        self.school = rng.permutation(np.arange(schools).repeat(sizes))
        y = (0.3 * self.w + tau * rng.normal(size=schools))[self.school]
        y += rng.normal(size=len(y))
        self.means, self.weights = np.bincount(self.school, y) / sizes, 1 / (tau**2 + 1 / sizes)
        self.precision = self.weights @ self.w**2 + prior_precision
        self.estimate = self.weights @ (self.w * self.means) / self.precision
        b = rng.normal(self.estimate, self.precision**-0.5, (draws, 1))
        own = sizes + tau**-2
        a = (sizes * self.means + b * self.w / tau**2) / own
        a += rng.normal(size=a.shape) / own**0.5
        self.marginal = -self.weights * (self.means - b * self.w) ** 2 / 2
        self.draws = {
            "b": b[:, 0],
            "a": a,
            "log_lik": -((y - a[:, self.school]) ** 2) / 2,
            "density": -(((a - b * self.w) / tau) ** 2) / 2,
        }

    def options(self, **changes):
        given = {"log_likelihood": "log_lik", "clusters": self.school, "random_effects": "density"}
        return given | changes

    def test(self, null=NULL, more=(), **changes):
        return bw.wald_test(self.draws | dict(more), null, **self.options(**changes))

    def wald(self):
        terms = np.hstack([self.draws["log_lik"], self.draws["density"]])
        return robust_wald(self.draws["b"][:, None], terms, [*self.school, *range(len(self.w))])


@pytest.fixture
def model(rng):
    return Schools(rng)


@pytest.fixture
def small(rng):
    """So few draws that a function is called at every one."""
    return Schools(rng, schools=12, draws=40)


def advice(result):
    return {problem.code: problem.message for problem in result.problems if problem.is_advice}


def test_the_statistic_is_that_of_the_marginal_model(rng):
    model = Schools(rng, draws=20_000)
    scores = model.weights * model.w * (model.means - model.estimate * model.w)
    exact = (model.estimate * model.precision) ** 2 / (40 * scores.var(ddof=1))
    mended, unmended = model.test(), model.test(random_effects=None)
    assert abs(mended.wald - exact) < 3.5 * mended.nse < 0.2 * exact
    assert mended.wald == pytest.approx(model.wald())
    assert mended.problems == ()
    assert unmended.wald > 2 * exact


def test_every_form_of_the_density_gives_the_same_test(small):
    density = small.draws["density"]
    parts = {"first": density / 4, "rest": np.stack([density / 2, density / 4], axis=1)}
    forms = [
        "density",
        ["first", "rest"],
        lambda draw: draw["density"],
        lambda draw: draw["rest"].T + draw["first"][:, None] / 2,
        lambda draw: pd.Series(draw["density"])[::-1],
    ]
    for form in forms:
        assert small.test(more=parts, random_effects=form).wald == pytest.approx(small.wald())


@pytest.mark.parametrize(
    "labelled",
    [
        lambda school: 5 * school - 7,
        lambda school: school / 2,
        lambda school: [f"school {number:02}" for number in school],
        lambda school: [(number // 5, number % 5) for number in school],
        lambda school: np.datetime64("2020-01-01") + school,
        lambda school: pd.Categorical.from_codes(school, list("zyxwvutsrqponm")),
        lambda school: pd.Series(pd.Categorical.from_codes(school, list("lkjihgfedcba"))),
    ],
)
def test_entries_follow_the_sorted_labels(small, labelled):
    assert small.test(clusters=labelled(small.school)).wald == pytest.approx(small.wald())


@pytest.mark.parametrize(
    "labelled",
    [
        lambda school: (school.astype(str), np.argsort(np.arange(12).astype(str))),
        lambda school: (pd.Categorical(school, np.roll(range(12), 5)), np.roll(range(12), 5)),
    ],
)
def test_bare_positions_are_no_coordinates(small, labelled):
    clusters, order = labelled(small.school)
    more = {"density": small.draws["density"][:, order]}
    for form in "density", density_of, lambda draw: pd.Series(draw["density"]):
        found = small.test(more=more, clusters=clusters, random_effects=form)
        assert found.wald == pytest.approx(small.wald())


def test_whole_numbers_are_coordinates_too(small):
    xarray, ids = pytest.importorskip("xarray"), np.roll(range(100, 112), 5)

    def wald(coordinates, clusters, name="density"):
        axes = {"b": (), "log_lik": ("pupil",), "density": ("school",)}
        arrays = {n: (("chain", "draw", *a), small.draws[n][np.newaxis]) for n, a in axes.items()}
        options = small.options(clusters=clusters[small.school], random_effects=name)
        return bw.wald_test(xarray.Dataset(arrays, {"school": coordinates}), NULL, **options).wald

    assert wald(ids, ids * 1.0) == pytest.approx(small.wald())
    assert wald(ids * 1.0, ids) == pytest.approx(small.wald())
    assert wald([f"0{n}" for n in ids], ids) == pytest.approx(small.wald())
    assert wald(ids, ids, "density[:]") == pytest.approx(small.wald())
    assert wald(ids, np.arange(12)) == pytest.approx(small.wald())
    with pytest.raises(ValueError, match="has no entry for '106'"):
        wald([*ids[:-1], 999], ids)


def test_coordinates_that_are_the_labels_decide_the_order_and_log_prior_is_read(small):
    az, names = pytest.importorskip("arviz"), list("kbhdjfgcieal")
    xarray, draws = pytest.importorskip("xarray"), small.draws

    def group(**variables):
        axes = {"b": (), "a": ("school",), "y": ("pupil",)}
        arrays = {n: (("chain", "draw", *axes[n]), v[np.newaxis]) for n, v in variables.items()}
        return xarray.Dataset(arrays, {"chain": [0], "draw": range(40), "school": names})

    groups = {
        "posterior": group(b=draws["b"], a=draws["a"]),
        "log_likelihood": group(y=draws["log_lik"]),
        "log_prior": group(a=draws["density"]),
    }
    data = az.InferenceData(**groups) if az.__version__ < "1" else xarray.DataTree.from_dict(groups)
    options = {"clusters": np.array(names)[small.school], "random_effects": "a"}
    found = bw.wald_test(data, NULL, log_likelihood=True, **options)
    assert found.wald == pytest.approx(small.wald())


def test_the_command_reads_a_matrix_that_stan_wrote_by_columns(small, tmp_path, capsys):
    draws = small.draws
    columns = {"b": draws["b"]}
    columns |= {f"log_lik.{i + 1}": terms for i, terms in enumerate(draws["log_lik"].T)}
    for k, share in enumerate([0.25, 0.75]):
        columns |= {f"re.{j + 1}.{k + 1}": share * own for j, own in enumerate(draws["density"].T)}
    pd.DataFrame(columns).to_csv(fit := tmp_path / "fit.csv", index=False)
    (data := tmp_path / "data.json").write_text(json.dumps({"g": (small.school + 1).tolist()}))
    flags = ["--null", "b=0", "--json", "--log-likelihood", "log_lik", "--random-effects", "re"]
    _, out, _ = run(capsys, "test", str(fit), *flags, "--clusters", f"{data}:g")
    assert strict_json(out)["wald"] == pytest.approx(small.wald())
    status, _, err = run(capsys, "test", str(fit), *flags)
    assert status == 2
    assert "--random-effects needs" in err


@pytest.mark.parametrize(
    "labels", [[*map(str, range(1, 12)), "other"], [f"{2.25 * n:g}" for n in range(12)]]
)
def test_a_files_numbers_sort_by_value_and_before_its_text(small, labels, tmp_path, capsys):
    columns = {"b": small.draws["b"]}
    for name in "log_lik", "density":
        columns |= {f"{name}.{i + 1}": own for i, own in enumerate(small.draws[name].T)}
    pd.DataFrame(columns).to_csv(fit := tmp_path / "fit.csv", index=False)
    (clusters := tmp_path / "clusters.txt").write_text("\n".join(np.array(labels)[small.school]))
    flags = ["--null", "b=0", "--log-likelihood", "log_lik", "--random-effects", "density"]
    _, out, _ = run(capsys, "test", str(fit), *flags, "--json", "--clusters", str(clusters))
    assert strict_json(out)["wald"] == pytest.approx(small.wald())


@pytest.mark.parametrize(
    ("changes", "kind", "cause"),
    [
        ({"clusters": None}, ValueError, "random_effects needs clusters"),
        ({"log_likelihood": None}, ValueError, "needs log_likelihood"),
        ({"clusters": [1, (2, 3)] * 30}, TypeError, "cannot be sorted"),
        ({"random_effects": np.zeros(12)}, TypeError, "put it among the draws"),
        ({"random_effects": True}, TypeError, "not bool"),
        ({"random_effects": []}, ValueError, "each name once"),
        ({"random_effects": "densty"}, ValueError, "not in the draws.*'density'"),
        ({"random_effects": ["density", "items"]}, ValueError, r"'items' .* \(5,\).*Crossed"),
        ({"random_effects": "b"}, ValueError, "each of the 12 clusters"),
        ({"random_effects": lambda d: d["density"].sum()}, ValueError, "not their sum$"),
        ({"random_effects": lambda _: None}, ValueError, "is no array"),
        ({"random_effects": lambda _: np.eye(12)}, ValueError, r"one axis .* \(12, 12\)$"),
        ({"random_effects": lambda d: [d["density"], d["items"]]}, ValueError, "Crossed effects"),
        (
            {"random_effects": lambda d: pd.Series(d["density"], [*range(11), "x"])},
            ValueError,
            "has no entry for '11'",
        ),
        ({"random_effects": "gap"}, ValueError, "cluster '3' is NaN in draw 7"),
    ],
)
def test_refusals_name_the_cause(small, changes, kind, cause):
    gap = small.draws["density"].copy()
    gap[7, 3] = np.nan
    with pytest.raises(kind, match=cause):
        small.test(more={"items": np.zeros((40, 5)), "gap": gap}, **changes)


@pytest.mark.parametrize(
    ("later", "cause"),
    [
        ({}, "no 'density', which random_effects"),
        ({"density": np.zeros((40, 13))}, "'density'.*13"),
    ],
)
def test_a_density_that_goes_or_changes_its_length_is_named(small, later, cause):
    stream = bw.WaldStream(NULL, **small.options())
    stream.extend(small.draws)
    del small.draws["density"]
    with pytest.raises(ValueError, match=cause):
        stream.extend(small.draws | later)
    assert stream.result().n_draws == 40


def density_of(draw):
    return draw["density"]


@pytest.mark.parametrize("effects", ["density", density_of])
def test_a_run_goes_on_from_a_checkpoint_or_a_pickle(model, effects, tmp_path):
    first, second = ({n: v[s] for n, v in model.draws.items()} for s in np.s_[:150, 150:])
    options = model.options(random_effects=effects, clusters=[f"{j:02}" for j in model.school])
    stream = bw.WaldStream(NULL, **options)
    group = bw.WaldGroup({"b": bw.WaldStream(NULL, **options)})
    again = {"random_effects": effects} if callable(effects) else {}
    resumed = []
    for name, saved in {"one": stream, "group": group}.items():
        saved.extend(first)
        saved.save(tmp_path / name)
        resumed += [type(saved).load(tmp_path / name, **again), pickle.loads(pickle.dumps(saved))]
    with pytest.raises(ValueError, match="random_effects="):
        bw.WaldStream.load(tmp_path / "one", random_effects=None if again else density_of)
    for each in (stream, *resumed):
        each.extend(second)
    results = [each.result() for each in resumed[:2]] + [*resumed[2].result().values()]
    assert [result.to_dict() for result in results] == [stream.result().to_dict()] * 3


def test_only_streams_with_the_same_effects_merge(model):
    streams = [bw.WaldStream(NULL, **model.options()) for _ in range(2)]
    for stream, rows in zip(streams, np.s_[:150, 150:], strict=True):
        stream.extend({name: values[rows] for name, values in model.draws.items()})
    streams[0].merge(streams[1])
    assert streams[0].result().wald == pytest.approx(model.wald())
    with pytest.raises(ValueError, match="random_effects"):
        streams[0].merge(bw.WaldStream(NULL, **model.options(random_effects="a")))


def test_an_ensemble_gives_the_test_of_its_draws(rng):
    model = Schools(rng, draws=1_200)
    steps = {
        name: values.reshape(150, 8, *values.shape[1:]) for name, values in model.draws.items()
    }
    found = bw.wald_test(steps, NULL, layout="ensemble", **model.options())
    assert (found.wald, advice(found)) == (pytest.approx(model.wald()), {})
    found = bw.wald_test(steps, NULL, layout="ensemble", **model.options(random_effects=None))
    assert list(advice(found)) == ["random-effects"]


@pytest.mark.parametrize("has_effects", [True, False])
def test_conditional_terms_undo_a_robust_verdict_and_the_prior_is_not_blamed(rng, has_effects):
    model = Schools(rng, draws=3_000)
    if not has_effects:
        del model.draws["a"], model.draws["density"]
    found = model.test(random_effects=None)
    assert list(advice(found)) == ["random-effects"]
    assert "random_effects=" in advice(found)["random-effects"]
    assert "unreliable: random-effects" in " ".join(str(found).split())


@pytest.mark.parametrize("schools", [6, 12, 40, 200])
def test_marginal_terms_have_no_such_problem(rng, schools):
    model = Schools(rng, schools, draws=1_000)
    options = {"clusters": range(schools), "random_effects": None}
    assert "random-effects" not in advice(model.test(more={"log_lik": model.marginal}, **options))


@pytest.mark.parametrize("robust", [True, False])
@pytest.mark.parametrize("kept", [["b", "log_lik", "a"], ["b", "log_lik"]])
def test_without_clusters_a_population_is_the_first_suspect_but_not_the_only(rng, robust, kept):
    model = Schools(rng, draws=4_000, tau=1.5)
    model.draws = {name: np.split(model.draws[name], 4) for name in kept}
    model.draws = {name: np.array(chains) for name, chains in model.draws.items()}
    options = {"layout": "chains", "log_likelihood": "log_lik", "robust": robust}
    result = bw.wald_test(model.draws, NULL, **options)
    assert list(found := advice(result)) == ["random-effects"]
    for words in "cannot tell", "random_effects=", "wider prior":
        assert words in found["random-effects"]
    assert ("unreliable" in str(result)) == robust


def test_a_small_sandwich_tells_of_a_population_before_the_share_can(rng):
    found = Schools(rng, 200, draws=1_000).test(clusters=None, random_effects=None, robust=True)
    assert ["random_effects=" in message for message in advice(found).values()] == [True]
    assert "unreliable" in str(found)


def regression(rng, x, controls, y, prior_precision=0.0, chains=1, **options):
    """Test b on exact draws, where the errors are taken to have an sd of 1."""
    design = np.column_stack([x, controls])
    precision = design.T @ design
    precision[0, 0] += prior_precision
    cov = np.linalg.inv(precision)
    slopes = rng.multivariate_normal(cov @ design.T @ y, cov, (chains, 1_000))
    terms = -((y - slopes @ design.T) ** 2) / 2
    draws = {"b": slopes[..., 0], "gamma": slopes[..., 1:], "log_lik": terms}
    return bw.wald_test(draws, NULL, layout="chains", log_likelihood="log_lik", **options)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"clusters": np.arange(400) // 10}])
def test_a_vector_of_controls_does_not_excuse_a_tight_prior(rng, options):
    x, y, *controls = rng.normal(size=(14, 400))
    found = regression(rng, x, np.transpose(controls), y, prior_precision=2_000, **options)
    assert list(advice(found)) == ["prior-matters"]
    assert "unreliable: prior-matters" in " ".join(str(found).split())


def test_a_sandwich_that_the_data_make_small_is_no_problem(rng):
    x, noise, *controls = rng.normal(size=(14, 400))
    controls, pair = np.transpose(controls), np.arange(400) // 2
    uneven = 2 * np.exp(-1.5 * np.abs(x)) * noise
    assert advice(regression(rng, x, controls, uneven, robust=True)) == {}
    paired = 0.95 * x[pair] + 0.3 * noise
    assert advice(regression(rng, np.tile([-1, 1], 200), controls, paired, clusters=pair)) == {}


def test_fixed_effects_are_cleared_by_enough_draws_and_else_have_their_remedy(rng):
    (x, y), firm = rng.normal(size=(2, 150)), np.arange(150) // 5
    assert advice(regression(rng, x, np.eye(30)[firm], y, chains=24, clusters=firm)) == {}
    found = advice(Schools(rng, 30).test(random_effects=None))
    assert "lambda draw: np.zeros(30)" in found["random-effects"]


def test_a_density_that_is_none_or_is_out_of_order_is_told(model):
    assert "the effects themselves" in advice(model.test(random_effects="a"))["random-effects"]
    found = model.test(clusters=-model.school)
    assert "must follow the sorted labels" in advice(found)["random-effects"]


@pytest.mark.parametrize(("schools", "misplaced"), [(30, 2), (60, 20), (1_000, 300)])
def test_entries_that_are_only_partly_out_of_order_are_told(rng, schools, misplaced):
    model, order = Schools(rng, schools, draws=1_000), np.arange(schools)
    assert "random-effects" not in advice(model.test())
    order[:misplaced] = np.roll(order[:misplaced], misplaced // 2)
    found = model.test(more={"density": model.draws["density"][:, order]})
    assert "must follow the sorted labels" in advice(found)["random-effects"]


def test_a_wrong_density_is_not_blamed_on_the_prior(rng):
    model = Schools(rng, 60, draws=4_000, tau=1.0)
    (text,) = advice(model.test(more={"density": np.exp(model.draws["density"])})).values()
    assert text.index("cannot tell") < text.index("log density") < text.index("prior is tight")


def test_a_tight_prior_and_a_test_of_one_effect_are_still_told(rng):
    tight = Schools(rng, 100, draws=3_000, prior_precision=2_000).test()
    assert list(advice(tight)) == ["prior-matters"]
    own = Schools(rng, draws=10_000).test("a[3] = 0")
    assert "one cluster's own effect" in advice(own)["prior-matters"]


def test_a_flat_density_says_that_the_effects_are_fixed(model):
    assert "random-effects" not in advice(model.test(random_effects=lambda _: np.zeros(40)))
