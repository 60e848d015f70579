"""Measure how often the checks fire: on healthy runs, and on runs that would mislead.

It prints the tables on problems in docs/calibration.md, in about 15 minutes of one core.
"""

import argparse
from collections.abc import Callable, Iterator

import numpy as np

import bwald_stream as bw
import real_samplers as real
import shapes
import synthetic
import traps
from tables import markdown, percent, share
from trials import Cell

Row = dict[str, str]

TOLERANCE = 0.3
HEALTHY = [
    Cell("Albert-Chib probit", real.probit(1), 1, 3.84, 2_000),
    Cell("the same, nearly separated", real.probit(2), 1, 3.84, 30_000),
    Cell("Gibbs, eight schools", real.schools_gibbs, 2, 6, 5_000),
    Cell("adaptive Metropolis", real.adaptive_metropolis, 3, 7.8, 20_000),
    Cell("pseudo-marginal, noise sd 1.7", traps.noisy_likelihood(1.7, 0.0), 1, 3.84, 5_000),
    Cell("emcee", synthetic.ensemble, 3, 3.84, 1_000, True),
    Cell("emcee's `DEMove`", real.differential_evolution, 3, 7.8, 600, True),
    Cell("ensemble, banana", real.stretch_move(real.banana_density, 2), 2, 6, 2_000, True),
    Cell(
        "ensemble, 20-d normal", real.stretch_move(real.normal_density, 20, 44), 3, 7.8, 9_000, True
    ),
]


def stops(cell: Cell, rule: bw.StopRule, runs: int, **options: object) -> list[bw.WaldResult]:
    results = (cell.until_stop(cell.tape([run, 1]), rule, **options) for run in range(runs))
    return [result for result in results if result.done]


def holds(results: list[bw.WaldResult], truth: float) -> np.ndarray:
    return np.array([abs(result.statistic - truth) < 1.96 * result.nse for result in results])


def has(results: list[bw.WaldResult], *codes: str, but: str = "") -> np.ndarray:
    """Tell which results have one of these problems, or without codes any ``but`` one."""
    found = [{problem.code for problem in result.problems} - {but} for result in results]
    return np.array([bool(own.intersection(codes or own)) for own in found])


def healthy(runs: int) -> Iterator[Row]:
    for cell in HEALTHY:
        count = runs // 2 if "emcee" in cell.name or "20-d" in cell.name else runs
        results = stops(cell, bw.Tolerance(TOLERANCE), count, burn_in="auto")
        squared_error = np.mean([(result.statistic - cell.truth) ** 2 for result in results])
        yield {
            "sampler": cell.name,
            "m": str(cell.m),
            "stops": f"{len(results)} of {count}",
            "holds the truth": share(holds(results, cell.truth)),
            "ESS": f"{np.median([result.ess for result in results]):,.0f}",
            "length": f"{TOLERANCE**2 / squared_error:.1f}",
            "`not-normal`": percent(has(results, "not-normal")),
            "another problem": percent(has(results, but="not-normal")),
        }


def misleading(runs: int) -> Iterator[Row]:
    hidden = Cell(
        "x has 5% of its variance from an untested AR(0.9995)", traps.hidden_slow, 1, 3.84, 5_000
    )
    for cell, tolerance, options in [
        (hidden, 0.2, {}),
        (hidden, 0.2, {"watch": "all"}),
        (Cell("N(0, 0.6²) proposals on N(0, 1)", traps.independence, 1, 3.84, 2_000), 0.3, {}),
        (
            Cell("pseudo-marginal, noise sd 1 + abs(x)", traps.pseudo_marginal, 1, 3.84, 2_000),
            0.3,
            {},
        ),
    ]:
        count = runs * 2 // 5
        results = stops(cell, bw.Tolerance(tolerance), count, **options)
        held, warned = holds(results, cell.truth), has(results)
        yield {
            "run": 'the same, `watch="all"`' if options else cell.name,
            "stops": f"{len(results)} of {count}",
            "holds the truth": share(held),
            "has a problem": percent(warned),
            "either": share(held | warned),
        }


def without_variance(runs: int) -> Iterator[Row]:
    def ratio(rng: np.random.Generator, m: int, start: float) -> synthetic.Advance:
        return lambda steps: rng.normal([2.2, 1], [0.05, 0.25], (steps, 1, 2))

    class Ratio(Cell):
        def stream(self, **options: object) -> bw.WaldStream:
            return bw.WaldStream("a / b = 1", names=["a", "b"], **options)

    cells = [Cell(f"t({df})", traps.student(df), 1, 16, 200) for df in (2, 3, 5, 8)]
    for cell in [Ratio("`a / b = 1`, b 4 sd from zero", ratio, 1, np.nan, 200), *cells]:
        results = stops(cell, bw.Decision(), count := runs * 2 // 5)
        yield {
            "draws": cell.name,
            "stops": f"{len(results)} of {count}",
            "`heavy-tails`": share(has(results, "heavy-tails")),
        }


def modes(runs: int) -> Iterator[Row]:
    cell, lost = Cell("", traps.two_modes, 1, 3.84, 400), []
    for run in range(count := runs * 2 // 5):
        tape = cell.tape([run, 1])
        if (result := cell.until_stop(tape, bw.Tolerance(0.15), burn_in="auto")).done:
            sides = tape.read(0, result.burn_in + result.n_draws)[:, 0, 1] > traps.GAP / 2
            lost.append(bool(set(sides[: result.burn_in]) - set(sides[result.burn_in :])))
    yield {"stops": f"{len(lost)} of {count}", "the cut dropped a mode": share(np.array(lost))}


def untested(runs: int) -> Iterator[Row]:
    def draws(rng: np.random.Generator, phi: float, *shape: int, shift: float = 0) -> np.ndarray:
        x = 2 + synthetic.ar(rng, phi, *shape)
        x[:, ::2, -1] += shift
        return x

    for name, make, layout in [
        (
            "4 chains, one parameter with R-hat 1.7",
            lambda r: draws(r, 0.5, 1_000, 4, 3, shift=3),
            0,
        ),
        ("32 walkers, split between two modes", lambda r: draws(r, 0.9, 1_000, 32, 3, shift=6), 1),
        ("healthy: 1 chain, 10 parameters", lambda r: draws(r, 0.9, 10_000, 1, 11), 0),
        ("healthy: 32 walkers, 10 parameters", lambda r: draws(r, 0.95, 1_000, 32, 11), 1),
        ("healthy: 4 chains, 1,000 parameters", lambda r: draws(r, 0.5, 500, 4, 1_001), 0),
    ]:
        cell = Cell(name, None, 1, 0, 0, bool(layout))
        results = []
        for run in range(runs // 5 if "1,000" in name else runs * 2 // 5):
            cell.feed(stream := cell.stream(), make(np.random.default_rng([run, 1])))
            results.append(stream.result())
        row = {"run": name, "runs": str(len(results))}
        yield row | {"`others-unsettled`": share(has(results, "others-unsettled"))}


def resamples(runs: int) -> Iterator[Row]:
    """Resample weighted points to 4,000 draws, and repeat values for other reasons."""
    size = 4_000

    def resample(rng: np.random.Generator, points: int) -> np.ndarray:
        x = rng.normal(0, 1.3, points)
        weights = np.exp(-x * x * (1 - 1 / 1.3**2) / 2)
        return rng.choice(x, size, p=weights / weights.sum())

    for name, draw in [
        ("a resample of 400 points", lambda r: resample(r, 400)),
        ("the same, to 5 decimals", lambda r: resample(r, 400).round(5)),
        ("the same, to 3 decimals", lambda r: resample(r, 400).round(3)),
        ("a resample of 4,000 points", lambda r: resample(r, 4_000)),
        ("a resample of 100,000 points", lambda r: resample(r, 100_000)),
        ("healthy: 2 decimals", lambda r: r.normal(size=size).round(2)),
        ("healthy: 4 decimals", lambda r: r.normal(size=size).round(4)),
        ("healthy: Poisson(400)", lambda r: (r.poisson(400, size) - 400) / 20),
        ("healthy: Metropolis", lambda r: synthetic.metropolis(r, 1, 0)(size)[:, 0]),
    ]:
        count = runs * 2 // 5
        results = [
            bw.wald_test(draw(np.random.default_rng([run, 1])), "x = -2") for run in range(count)
        ]
        yield {
            "draws": name,
            "holds the truth": share(holds(results, 1 + 2**2)),
            "`resampled`": share(has(results, "resampled")),
        }


def shape(runs: int) -> Iterator[Row]:
    named = [(name, draw, "yes", runs // 5) for name, (draw, _) in shapes.MISLEADING.items()]
    for name, draw, should, count in named + [
        (*each, "no", runs) for each in shapes.HARMLESS.items()
    ]:
        results = [
            bw.wald_test(draw(np.random.default_rng([run, 1])), "x = 0") for run in range(count)
        ]
        yield {
            "draws": name,
            "misleads": should,
            "`not-normal`": percent(has(results, "not-normal")),
        }


def one_sided(runs: int) -> Iterator[Row]:
    count = runs * 2 // 5
    for name, process in ("AR(0.5)", synthetic.autoregression(0.5)), ("skewed", synthetic.skewed):
        row = {"chain": name}
        for shift in (-0.15, 0.15):
            cell = Cell(name, process, 1, 2.706 * (1 + shift), 5_000)
            results = stops(cell, bw.Decision(), count, alternative="greater")
            wrong = count - sum(result.reject == (shift > 0) for result in results)
            row[f"wrong at {shift:+.0%}"] = f"{wrong} of {count}"
        results = stops(cell, bw.Tolerance(0.15), runs, alternative="greater")
        yield row | {"`Tolerance(0.15)` holds the truth": share(holds(results, cell.truth))}


def divergences(runs: int) -> Iterator[Row]:
    import nuts

    shares, held = [], []
    for draws, diverging, truth in nuts.eight_schools(runs // 10):
        result = bw.wald_test(draws, "x = 0", stats={"diverging": diverging})
        if not any(p.blocks_stop and p.code != "divergences" for p in result.problems):
            shares.append(diverging.mean())
            held += [*holds([result], truth)]
    bands = np.searchsorted([0, 0.001, 0.003], shares)
    for band, name in enumerate(["none", "up to 0.1%", "0.1% to 0.3%", "more"]):
        if len(own := np.array(held)[bands == band]):
            yield {"divergent": name, "runs": str(len(own)), "holds the truth": share(own)}


def many_restrictions(runs: int) -> Iterator[Row]:
    import nuts

    fits = nuts.standard_normal(runs * 2 // 5, 40)
    for m, wald in (20, 31.4), (40, 55.8):
        null = bw.Hypothesis.point(np.full(m, -np.sqrt(wald / m)), slice(m))
        results = [bw.wald_test(draws, null) for draws in fits]
        yield {
            "m": str(m),
            "runs": str(len(fits)),
            "holds the truth": share(holds(results, m + wald)),
            "has a problem": percent(has(results)),
        }


STUDIES: list[Callable[[int], Iterator[Row]]] = [
    healthy,
    many_restrictions,
    one_sided,
    misleading,
    without_variance,
    modes,
    untested,
    divergences,
    resamples,
    shape,
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500, help="in the largest cells (default: 500)")
    parser.add_argument("--only", nargs="+", choices=[study.__name__ for study in STUDIES])
    options = parser.parse_args()
    for study in STUDIES:
        if study.__name__ in (options.only or [study.__name__]):
            print(f"{study.__name__}\n\n{markdown(list(study(options.runs)))}\n", flush=True)


if __name__ == "__main__":
    main()
