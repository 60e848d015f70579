"""Measure the robust test on hierarchical models: its size, and the rates of `random-effects`."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import special

import bwald_stream as bw
import models
from alarms import has
from models import tested
from multilevel import TRUTH, Multilevel
from tables import markdown, percent

Row = dict[str, str]
Generators = Callable[[int], list[np.random.Generator]]

CRITICAL = special.chdtri(1, 0.05)


def robust(model: Multilevel, draws: dict, place: int = 1, **options: object) -> bw.WaldResult:
    """Test one of the coefficients at its true value."""
    options = {"log_likelihood": "log_lik", "clusters": model.clusters} | options
    return bw.wald_test(draws, f"b[{place}] = {TRUTH[place]}", watch="tested", **options)


def size(generators: Generators) -> Iterator[Row]:
    """Test the slope of the clusters' own covariate; or with random slopes, their mean.

    Every other run has the density of effects that are not centred. Every fourth is also tested
    without a density.
    """
    settings = [
        {"logit": logit, "unbalanced": unbalanced, "uneven": uneven}
        for logit in (False, True)
        for uneven in (False, True)
        for unbalanced in (False, True)
    ]
    for setting in [*settings, {"effects": 2, "unbalanced": True}]:
        place, unmended, mended = setting.get("effects", 1), [], []
        for run, rng in enumerate(generators(400)):
            model = Multilevel.simulate(rng, **setting)
            draws, density = model.sample(rng, 1_500), ("centred", "standard")[run % 2]
            mended.append(robust(model, draws, place, random_effects=density))
            if run % 4 == 0:
                unmended.append(robust(model, draws, place))
        plain = [((r.estimates[0].mean - TRUTH[place]) / r.estimates[0].sd) ** 2 for r in mended]
        yield {
            "model": ("logit" if model.is_logit else "normal") + ", random slopes" * (place == 2),
            "cluster size": "2 to 20" if setting["unbalanced"] else "10",
            "effects": "heteroskedastic" if setting.get("uneven") else "right",
            "T": percent(np.array(plain) > CRITICAL),
            "robust T": percent(np.array([result.reject for result in unmended])),
            "its `random-effects`": percent(has(unmended, "random-effects")),
            "with `random_effects`": percent(np.array([result.reject for result in mended])),
            "its false advice": percent(
                has(mended, "random-effects") | has(mended, "prior-matters")
            ),
        }


def conditional(rng: np.random.Generator, **setting: object) -> bw.WaldResult:
    model = Multilevel.simulate(rng, **setting)
    return robust(model, model.sample(rng, 1_000))


def unclustered(rng: np.random.Generator) -> bw.WaldResult:
    model = Multilevel.simulate(rng)
    return robust(model, model.sample(rng, 1_000), clusters=None, robust=True)


def mistaken(rng: np.random.Generator, name: str) -> bw.WaldResult:
    model = Multilevel.simulate(rng)
    draws = model.sample(rng, 1_000)
    draws["shuffled"] = draws["centred"][:, rng.permutation(len(model.w))]
    order, moved = np.arange(len(model.w)), rng.permutation(len(model.w))[:6]
    order[moved] = np.roll(moved, 1)
    draws["misplaced"] = draws["centred"][:, order]
    return robust(model, draws, random_effects=name)


def marginal(rng: np.random.Generator, clusters: int) -> bw.WaldResult:
    """Keep the effects among the draws, so that a count of parameters cannot clear the terms."""
    model = Multilevel.simulate(rng, clusters, unbalanced=True)
    draws = model.sample(rng, 1_000)
    return robust(model, draws | {"log_lik": model.marginal_terms(draws)}, clusters=range(clusters))


def wide(rng: np.random.Generator, groups: int, slopes: int) -> models.Regression:
    """Give clusters of ten more regressors than there are clusters."""
    clusters = np.arange(groups).repeat(10)
    y = rng.normal(size=groups)[clusters] + rng.normal(size=len(clusters))
    return models.Regression(models.design(rng, len(clusters), slopes), y, clusters)


def controlled(rng: np.random.Generator, kind: str) -> bw.WaldResult:
    """Test a slope beside a vector of 12 controls, or of 40 effects, on exact draws."""
    x, y, shared, *controls = rng.normal(size=(15, 400))
    clusters, prior = None, 1_000 * (kind == "tight")
    group, of_controls = np.arange(400) // 10, 4 * (kind == "random")
    if kind == "heteroskedastic":
        y *= 2 * np.exp(-1.5 * np.abs(x))
    elif kind == "paired":
        x, clusters = np.tile([-1, 1], 200), np.arange(400) // 2
        y = 0.3 * y + 0.95 * shared[clusters]
    elif kind == "fixed":
        controls, clusters = np.eye(40)[:, group], group
    elif kind == "random":
        controls, x, y = np.eye(40)[:, group], x[group], y + shared[group] / 2
    design = np.column_stack([x, *controls])
    cov = np.linalg.inv(design.T @ design + np.diag([prior] + [of_controls] * len(controls)))
    slopes = rng.multivariate_normal(cov @ design.T @ y, cov, 1_000)
    draws = {"b": slopes[:, 0], "c": slopes[:, 1:], "log_lik": -((y - slopes @ design.T) ** 2) / 2}
    return bw.wald_test(draws, "b = 0", log_likelihood="log_lik", robust=True, clusters=clusters)


def pooled(rng: np.random.Generator, simulate: Callable, **setting: int) -> bw.WaldResult:
    model = simulate(rng, **setting)
    clusters = getattr(model, "clusters", None)
    return tested(model, model.sample(rng, 1_000), "x[1] = 0", robust=True, clusters=clusters)


def detection(generators: Generators) -> Iterator[Row]:
    """Count the advice where it is due, and then where the test is valid."""
    due = {
        "normal, 10 clusters": partial(conditional, clusters=10),
        "normal, 20 clusters": partial(conditional, clusters=20),
        "logit, 20 clusters": partial(conditional, clusters=20, logit=True),
        "logit, effects of sd 0.5": partial(conditional, logit=True, tau=0.5),
        "normal, effects of sd 0.2": partial(conditional, tau=0.2),
        "`robust=True` and no `clusters`": unclustered,
        "the same, 40 clusters, a term for each observation": partial(controlled, kind="random"),
        "`random_effects` in the wrong order": partial(mistaken, name="shuffled"),
        "6 of its entries misplaced": partial(mistaken, name="misplaced"),
        "the effects in place of their density": partial(mistaken, name="u"),
        "12 controls, a tight prior": partial(controlled, kind="tight"),
    }
    clustered = partial(pooled, simulate=models.clustered)
    not_due = {
        **{f"marginal, {n} clusters": partial(marginal, clusters=n) for n in (6, 10, 20, 60)},
        "regression, 5 clusters": partial(clustered, groups=5),
        "regression, 8 clusters, 3 slopes": partial(clustered, groups=8, slopes=3),
        "regression, 8 clusters, 10 slopes": partial(pooled, simulate=wide, groups=8, slopes=10),
        "regression, 30 clusters, 40 slopes": partial(pooled, simulate=wide, groups=30, slopes=40),
        "regression, n = 30, 20 slopes": partial(pooled, simulate=models.right, rows=30, slopes=20),
        "logit, n = 50": partial(pooled, simulate=models.logit, rows=50, effect=0.7),
        "12 controls, a sandwich shrunk by heteroskedasticity": partial(
            controlled, kind="heteroskedastic"
        ),
        "12 controls, clustered by pair": partial(controlled, kind="paired"),
        "fixed effects of 40 clusters": partial(controlled, kind="fixed"),
    }
    for name, run in (due | not_due).items():
        results = [run(rng) for rng in generators(100)]
        rates = {f"`{c}`": percent(has(results, c)) for c in ("random-effects", "prior-matters")}
        yield {"terms": name, "due": "yes" if name in due else "no", **rates}


STUDIES = {study.__name__: study for study in (size, detection)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=STUDIES, help="one table")
    parser.add_argument("--share", type=float, default=1, help="of the runs (default: 1)")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    for number, (name, study) in enumerate(STUDIES.items()):
        if options.only in (None, name):
            parent = np.random.default_rng([options.seed, number])
            rows = study(lambda runs, p=parent: p.spawn(max(round(runs * options.share), 1)))
            print(markdown(list(rows)), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
