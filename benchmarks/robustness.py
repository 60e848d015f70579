"""Measure the robust test: its size and power, its checks' rates, its NSE, stops and cost."""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy import optimize, special

import bwald_stream as bw
import models
import synthetic
from alarms import has
from models import Regression, slopes_are, tested
from real_samplers import normal_density, stretch_move
from tables import duration, markdown, share
from workloads import NEVER, quickstart

Row = dict[str, str]
Generators = Callable[[int], list[np.random.Generator]]

CRITICAL = special.chdtri(1, 0.05)


def size(generators: Generators) -> Iterator[Row]:
    """Test one slope at its true value, and at one about 2.5 standard errors away."""
    settings = {
        "rightly specified": (models.right, 0.125),
        "heteroskedastic": (models.heteroskedastic, 0.19),
        "80 clusters of 5": (models.clustered, 0.22),
    }
    for name, (simulate, effect) in settings.items():
        walds = []
        for rng in generators(1_000):
            model = simulate(rng)
            draws = model.sample(rng, 1_000)
            result = tested(model, draws, "x[1] = 0", robust=True, clusters=model.clusters)
            (slope,) = result.estimates
            errors = {"cov_type": "HC1"}
            if model.clusters is not None:
                errors = {"cov_type": "cluster", "cov_kwds": {"groups": model.clusters}}
            peer = sm.OLS(model.y, model.X).fit(**errors)
            walds.append(
                [
                    (slope.mean / slope.sd) ** 2,
                    result.wald,
                    peer.tvalues[1] ** 2,
                    ((slope.mean + effect) / slope.robust_sd) ** 2,
                    ((peer.params[1] + effect) / peer.bse[1]) ** 2,
                ]
            )
        columns = "T", "robust T", "statsmodels", "robust T, power", "statsmodels, power"
        rates = map(share, np.transpose(walds) > CRITICAL)
        yield {"regression": name, **dict(zip(columns, rates, strict=True))}


def summed_by_cluster(rng: np.random.Generator) -> Regression:
    model = models.clustered(rng)
    each = model.log_likelihood
    model.log_likelihood = lambda draws: each(draws).reshape(len(draws), -1, 5).sum(axis=2)
    return model


def checks(generators: Generators) -> Iterator[Row]:
    """Count the advice on flat-prior models, of which the last five are wrong."""
    right, logit, poisson = models.right, models.logit, models.poisson
    settings = [
        ("linear, n = 15", partial(right, rows=15), 1),
        ("linear, n = 50", partial(right, rows=50), 1),
        ("linear, n = 50", partial(right, rows=50, slopes=5), 5),
        ("linear, n = 50, 20 slopes", partial(right, rows=50, slopes=20), 2),
        ("linear, n = 400", right, 1),
        ("linear, n = 200", partial(right, rows=200, slopes=10), 10),
        ("logit, n = 50", partial(logit, rows=50, effect=0.7), 1),
        ("logit, n = 200, 10 slopes", partial(logit, rows=200, slopes=10, effect=1.5), 3),
        ("Poisson, n = 50", partial(poisson, rows=50), 2),
        ("Poisson, n = 200", partial(poisson, rows=200), 1),
        ("heteroskedastic, n = 400", models.heteroskedastic, 1),
        ("heteroskedastic, n = 400", partial(models.heteroskedastic, slopes=3), 3),
        ("heteroskedastic, n = 100", partial(models.heteroskedastic, rows=100), 1),
        ("80 clusters of 5, a term for each", summed_by_cluster, 1),
        ("Poisson with twice its variance, n = 200", partial(poisson, rows=200, dispersion=2), 2),
    ]
    for name, simulate, m in settings:
        results = []
        for rng in generators(200):
            model = simulate(rng)
            results.append(tested(model, model.sample(rng, 1_500), slopes_are(0.0, m)))
        codes = "misspecified", "prior-matters"
        rates = {f"`{code}`": share(has(results, code)) for code in codes}
        yield {"model": name, "m": str(m), **rates}


def priors(generators: Generators) -> Iterator[Row]:
    """Put the informative prior of the paper's Table 1, and others, on a normal mean."""
    table_one = {10: 0.01, 100: 1.23, 1_000: 11.32}
    settings = [
        *((n, (w / n) ** 0.5, 0.1, 1e-3) for n, w in table_one.items()),
        *((n, (w / n) ** 0.5, 0.0, 1e50) for n, w in table_one.items()),
        (100, 0.0, 0.0, 0.1),
        (100, 0.0, 1.2, 0.1),
    ]
    for rows, average, prior_mean, prior_variance in settings:
        precision = rows + 1 / prior_variance
        mean, results = (rows * average + prior_mean / prior_variance) / precision, []
        for rng in generators(50):
            y = rng.normal(size=rows)
            model = models.NormalMean(y - y.mean() + average)
            results.append(tested(model, rng.normal(mean, precision**-0.5, (1_500, 1)), "x = 0"))
        yield {
            "prior": f"N({prior_mean:g}, {prior_variance:g})",
            "n": f"{rows:,}",
            "the data's share": f"{rows / precision:.0%}",
            "pull, in sd": f"{rows * (mean - average) / precision**0.5:z.2f}",
            "`prior-matters`": share(has(results, "prior-matters")),
            "`misspecified`": share(has(results, "misspecified")),
        }


def ensemble(rng: np.random.Generator, m: int, start: float) -> synthetic.Advance:
    return stretch_move(normal_density, m)(rng, m, start)


@dataclass
class Cell:
    """One data set, a chain on its exact posterior, and a null whose true robust W is known."""

    chain: str
    process: synthetic.Process
    steps: int
    data: str
    model: Regression
    m: int
    wald: float

    def __post_init__(self) -> None:
        estimate = np.linalg.lstsq(self.model.X, self.model.y)[0][1 : self.m + 1]
        gap = optimize.brentq(
            lambda g: self.model.exact_wald(self.m, estimate - g) - self.wald, 0, 9
        )
        self.null = slopes_are(estimate - gap, self.m)

    def run(self, rng: np.random.Generator, rule: bw.StopRule | None = None) -> bw.WaldResult:
        """Feed the cell's steps, or with a rule go from check to check until it is met."""
        model, is_ensemble = self.model, self.process is ensemble
        # A function's stride is on trial where the chain is sticky, and else only costs time.
        source = True if self.chain == "independent" else model.log_likelihood
        options = {"log_likelihood": source, "clusters": model.clusters, "watch": "tested"}
        stream = bw.WaldStream(self.null, robust=True, stop=rule, **options)
        advance = self.process(rng, model.X.shape[1] + 1, 0.0)
        steps = self.steps if rule is None else 100
        while True:
            draws = model.posterior(advance(steps))
            if is_ensemble:
                is_done = stream.extend_ensemble(draws)
            for lane, own in enumerate(() if is_ensemble else draws.swapaxes(0, 1)):
                stats = {"log_likelihood": model.log_likelihood(own)} if source is True else None
                is_done = stream.extend(own, chain=lane, stats=stats)
            if is_done or rule is None:
                return stream.result()
            steps = -(-stream._state.until_check // draws.shape[1])

    def describe(self) -> Row:
        return {"chain": self.chain, "data": self.data, "m": str(self.m), "W": f"{self.wald:g}"}


def cells() -> list[Cell]:
    rng = np.random.default_rng(0)
    spread = "100 observations", models.heteroskedastic(rng, rows=100, slopes=3)
    few = "8 clusters", models.clustered(rng, groups=8, slopes=3)
    wide = "100 observations, 30 slopes", models.right(rng, rows=100, slopes=30)
    independent = "independent", synthetic.autoregression(0.0), 1_000
    sticky = "AR(0.9)", synthetic.autoregression(0.9), 10_000
    walkers = "32 walkers", ensemble, 2_000
    return [
        Cell(*independent, *spread, 1, 6.0),
        Cell(*independent, *spread, 3, 0.5),
        Cell(*independent, *few, 3, 12.0),
        Cell(*independent, *wide, 1, 6.0),
        Cell(*sticky, *spread, 3, 12.0),
        Cell(*sticky, *few, 1, 2.5),
        Cell("4 of AR(0.5)", synthetic.autoregression(0.5, 4), 500, *spread, 1, 2.5),
        Cell(*walkers, *spread, 1, 6.0),
        Cell(*walkers, *few, 2, 9.0),
    ]


def coverage(generators: Generators) -> Iterator[Row]:
    for cell in cells():
        results = [cell.run(rng) for rng in generators(600 if cell.chain == "independent" else 300)]
        errors, nses = np.transpose([(result.wald - cell.wald, result.nse) for result in results])
        yield cell.describe() | {
            "runs": str(len(results)),
            "ESS": f"{np.median([result.ess for result in results]):,.0f}",
            "NSE / true error": f"{np.sqrt(np.mean(nses**2) / np.mean(errors**2)):.2f}",
            "within 1.96 NSE": share(np.abs(errors) < 1.96 * nses),
        }


def stops(generators: Generators) -> Iterator[Row]:
    """Stop at an NSE of 8% of T, and decide with W a quarter above or below the critical value."""
    for cell in (cells()[place] for place in (0, 3, 5, 7)):
        close = [cell.run(rng, bw.Tolerance(relative=0.08)) for rng in generators(150)]
        wrong = [
            replace(cell, wald=factor * CRITICAL).run(rng, bw.Decision(0.05)).reject != (factor > 1)
            for factor in (0.75, 1.25)
            for rng in generators(20)
        ]
        covered = np.array([abs(result.wald - cell.wald) < 1.96 * result.nse for result in close])
        yield cell.describe() | {
            "`Tolerance`: within 1.96 NSE": share(covered),
            "`Decision`: wrong": f"{sum(wrong)} of {len(wrong)}",
        }


def cost(_: Generators) -> Iterator[Row]:
    """Time the quickstart to its stop, and the robust test for as many steps and to its own."""
    rule = bw.Tolerance(0.25)
    quickstart(300, robust=True)()  # compiles
    steps = 100_000
    for name, robust, stop in [
        ("plain, to an NSE of 0.25", False, rule),
        ("robust, for as many steps", True, NEVER),
        ("robust, to an NSE of 0.25", True, rule),
    ]:
        run = quickstart(steps if stop is NEVER else 100_000, robust=robust, stop=stop)
        start, result = time.process_time(), run()
        seconds, steps = time.process_time() - start, (result.n_draws + result.n_discarded) // 32
        yield {"test": name, "steps": f"{steps:,}", "CPU time": duration(seconds)}


STUDIES = {study.__name__: study for study in (size, checks, priors, coverage, stops, cost)}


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
