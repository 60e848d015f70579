"""Measure summaries and `Converged`: against ArviZ, at the stop, on sick chains, and their cost.

It prints the tables of docs/summaries.md. The first needs BWALD_PUBLIC_DATA, and the last NumPyro.
"""

import argparse
import functools
import json
import os
import time
import tracemalloc
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import emcee
import numpy as np
from scipy import special

import bwald_stream as bw
import synthetic
import traps
from tables import markdown, percent, share

Row = dict[str, str]


def by_arviz(chains: np.ndarray) -> np.ndarray:
    """Return the bulk ESS, tail ESS and R-hat of each parameter of (chains, draws, parameters)."""
    with warnings.catch_warnings(action="ignore"):
        import arviz

    each = np.moveaxis(chains, -1, 0)
    ess = [[arviz.ess(own, method=kind) for own in each] for kind in ("bulk", "tail")]
    return np.array([*ess, [arviz.rhat(own) for own in each]], dtype=float)


def posteriordb(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    for path in sorted(folder.glob("posteriordb/*.zip")):
        with zipfile.ZipFile(path) as archive:
            chains = json.loads(archive.read(archive.namelist()[0]))
        yield path.name.split("-")[0], np.array([list(c.values()) for c in chains]).swapaxes(1, 2)


def cmdstan(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    import pandas as pd

    for name in ("garch11", "logistic", "bernoulli"):
        frames = [pd.read_csv(p, comment="#") for p in sorted(folder.glob(f"cmdstan/{name}/*.csv"))]
        own = [frame.loc[:, ~frame.columns.str.endswith("__")].to_numpy() for frame in frames]
        yield f"CmdStan's {name}", np.array([each for each in own if each.shape == own[0].shape])


def against_arviz(runs: int) -> Iterator[Row]:
    def ar(phi: float, chains: int, steps: int) -> np.ndarray:
        return synthetic.ar(np.random.default_rng([steps, 1]), phi, steps, chains, 50).swapaxes(
            0, 1
        )

    folder = Path(os.environ["BWALD_PUBLIC_DATA"])
    long = [(0.5, 4, 3_000), (0.9, 4, 20_000), (0.99, 4, 20_000), (-0.3, 2, 50_000)]
    for name, chains in [
        *posteriordb(folder),
        *cmdstan(folder),
        *((f"AR({phi}), thinned", ar(phi, *size)) for phi, *size in long),
        ("log-normal AR(0.7), thinned", np.exp(2 * ar(0.7, 4, 10_000))),
    ]:
        found = [(e.ess_bulk, e.ess_tail, e.rhat) for e in bw.summary(chains).estimates]
        ours, theirs = np.transpose(found), by_arviz(chains)
        gaps = np.abs(ours[:2] / theirs[:2] - 1)
        yield {
            "draws": name,
            "shape": " × ".join(f"{size:,}" for size in chains.shape),
            "ESS, median gap": f"{np.median(gaps):.1%}",
            "largest": f"{gaps.max():.1%}",
            "R-hat, largest gap": f"{np.abs(ours[2] - theirs[2]).max():.4f}",
        }


def until_converged(
    advance: synthetic.Advance,
    is_ensemble: bool,
    ess: float,
    most: int = 200_000,
    **options: object,
) -> tuple[bw.SummaryResult, np.ndarray]:
    """Return the result at the stop, and the steps that were fed."""
    stream, parts = bw.SummaryStream(stop=bw.Converged(ess), **options), []
    while not stream.done and (steps := sum(map(len, parts))) < most:
        parts.append(part := advance(max(25, steps // 25)))
        if is_ensemble:
            stream.extend_ensemble(part)
        else:
            for chain in range(part.shape[1]):
                stream.extend(part[:, chain], chain)
    return stream.result(), np.concatenate(parts)


def autocorrelation_time(correlations: np.ndarray) -> float:
    """Return the longer of the bulk's and the tails', for a normal series with these lags."""
    edge = special.ndtri(0.05)
    both = 0.05 - 2 * special.owens_t(edge, np.sqrt((1 - correlations) / (1 + correlations)))
    return 1 + 2 * max(correlations.sum(), ((both - 0.05**2) / (0.05 * 0.95)).sum())


@functools.cache
def ensemble_time() -> float:
    """Measure emcee's by its own estimator, on a long run."""
    steps = synthetic.ensemble(np.random.default_rng(0), 3, 0)(20_000)[1_000:]
    return float(emcee.autocorr.integrated_time(steps).mean())


def at_the_stop(runs: int) -> Iterator[Row]:
    def one_slow(phi: float, lanes: int, fast: int) -> synthetic.Process:
        def process(rng: np.random.Generator, m: int, start: float) -> synthetic.Advance:
            slow = synthetic.autoregression(phi, lanes)(rng, 1, start)
            others = synthetic.autoregression(phi / 2, lanes)(rng, fast, start)
            return lambda steps: np.dstack([slow(steps), others(steps)])

        return process

    lags = np.arange(1, 5_000)
    for name, process, correlations, target, start in [
        ("1 chain, AR(0.5)", one_slow(0.5, 1, 3), 0.5**lags, 400, 0),
        ("1 chain, AR(0.95), from 10 sd", one_slow(0.95, 1, 3), 0.95**lags, 400, 10),
        ("4 chains, AR(0.9)", one_slow(0.9, 4, 3), 0.9**lags, 400, 0),
        ("the same", one_slow(0.9, 4, 3), 0.9**lags, 2_000, 0),
        ("4 chains, AR(-0.3)", one_slow(-0.3, 4, 3), (-0.3) ** lags, 2_000, 0),
        ("1 chain, AR(0.5)", one_slow(0.5, 1, 3), 0.5**lags, 20_000, 0),
        ("noise and a tenth of AR(0.99)", synthetic.slow_and_fast, 0.1 * 0.99**lags, 400, 0),
        ("the same", synthetic.slow_and_fast, 0.1 * 0.99**lags, 2_000, 0),
        ("emcee, 32 walkers, from 3 sd", synthetic.ensemble, None, 400, 3),
        ("the same", synthetic.ensemble, None, 2_000, 3),
        ("32 walkers, each AR(0.8)", one_slow(0.8, 32, 3), 0.8**lags, 20_000, 0),
    ]:
        is_emcee = correlations is None
        is_ensemble = is_emcee or "walkers" in name
        tau = ensemble_time() if is_emcee else autocorrelation_time(correlations)
        count = runs // 3 if is_emcee else runs // 2 if target > 2_000 else runs
        starts = (
            process(np.random.default_rng([run, 1]), 1 + 2 * is_emcee, start)
            for run in range(count)
        )
        results = [until_converged(each, is_ensemble, target, burn_in="auto")[0] for each in starts]
        ratios = np.array([result.n_draws / tau / target for result in results])
        yield {
            "chains": name,
            "target": f"{target:,}",
            "stops": f"{sum(result.done for result in results)} of {count}",
            "true ESS is 0.8 of it": share(ratios >= 0.8),
            "median length": f"{np.median(ratios):.2f}",
            "has a problem": percent([bool(result.problems) for result in results]),
        }


def sick_chains(runs: int) -> Iterator[Row]:
    """Count the clean stops at which a test of the kept draws has a problem, by its kind."""
    for name, process in [
        ("a hidden AR(0.9995)", traps.hidden_slow),
        ("N(0, 0.6²) proposals on N(0, 1)", traps.independence),
        ("pseudo-marginal, noise sd 1 + abs(x)", traps.pseudo_marginal),
        ("two modes, seldom crossed", traps.two_modes),
        ("t(2)", traps.student(2)),
        ("t(3)", traps.student(3)),
    ]:
        found, count = [], runs // 2
        for run in range(count):
            advance = process(np.random.default_rng([run, 1]), 1, 0)
            result, steps = until_converged(advance, False, 400, 60_000, burn_in="auto")
            if result.done and not result.problems:
                test = bw.wald_test(steps[:, 0], "x[0] = -2", burn_in=result.burn_in)
                found.append({problem.code for problem in test.problems})
        yield {
            "chain": name,
            "clean stops": f"{len(found)} of {count}",
            "a test wants more draws": str(sum("too-few-draws" in codes for codes in found)),
            "finds another fault": str(sum(bool(codes - {"too-few-draws"}) for codes in found)),
        }


def odd_lanes(runs: int) -> Iterator[Row]:
    """Spoil one of ten AR(0.5) parameters, by scaling these steps of these chains."""
    for name, length, chains, where, scale in [
        ("1 of 32 chains has 0.02 of the sd", 1_000, 32, np.s_[:, 5], 0.02),
        ("8 of 128 chains do", 200, 128, np.s_[:, ::16], 0.02),
        ("4 chains fall to 0 after 50 of 4,000 steps", 4_000, 4, np.s_[50:], 0),
        ("32 healthy chains", 1_000, 32, np.s_[:], 1),
    ]:
        results = []
        for run in range(runs // 3):
            steps = synthetic.ar(np.random.default_rng([run, 1]), 0.5, length, chains, 10)
            steps[..., 9][where] *= scale
            results.append(bw.summary(steps, layout="draws-chains", stop=bw.Converged()))
        clean = sum(result.done and not result.problems for result in results)
        yield {"one of ten parameters": name, "clean stops": f"{clean} of {len(results)}"}


def false_alarms(runs: int) -> Iterator[Row]:
    """Summarise healthy runs of 4 chains of 1,000 draws, made from an AR(0.3)."""
    for name, parameters, change in [
        ("normal", 3, lambda x: x),
        ("normal", 300, lambda x: x),
        ("log-normal", 20, np.exp),
        ("gamma of shape 0.5", 20, np.square),
        ("Cauchy", 3, lambda x: np.tan(np.pi * (special.ndtr(x) - 0.5))),
        ("one normal, and events of chance 0.5%", 20, lambda x: np.dstack([x[..., 0], x > 2.58])),
    ]:
        count = runs // 5 if parameters > 100 else runs
        chains = (
            change(synthetic.ar(np.random.default_rng([run, 1]), 0.3, 1_000, 4, parameters))
            for run in range(count)
        )
        results = [bw.summary(x, layout="draws-chains", burn_in="auto") for x in chains]
        yield {
            "parameters": f"{len(results[0].labels)}: {name}",
            "runs": str(count),
            "held back": percent([any(p.blocks_stop for p in r.problems) for r in results]),
            "cut": percent([result.burn_in > 0 for result in results]),
            "advice": percent([any(p.is_advice for p in r.problems) for r in results]),
        }


def short_chains(runs: int) -> Iterator[Row]:
    def chains(rng: np.random.Generator, phi: float, start: float | None) -> np.ndarray:
        steps = synthetic.ar(rng, phi, 100, 256, 1)
        if start is None:
            return steps
        return steps + (start - steps[0]) * phi ** np.arange(100)[:, None, None]

    def modes(rng: np.random.Generator) -> np.ndarray:
        return 0.93 * chains(rng, 0.5, None) + rng.choice([-0.37, 0.37], (256, 1))

    for name, draw, burn_in in [
        ("AR(0.8)", lambda rng: chains(rng, 0.8, None), 0),
        ("all from 1 sd", lambda rng: chains(rng, 0.8, 1), 0),
        ('all from 1 sd, `burn_in="auto"`', lambda rng: chains(rng, 0.8, 1), "auto"),
        ('AR(0.98), all from 1 sd, `burn_in="auto"`', lambda rng: chains(rng, 0.98, 1), "auto"),
        ("each stays in one of two modes", modes, 0),
    ]:
        options = {"layout": "draws-chains", "burn_in": burn_in}
        each = [draw(np.random.default_rng([run, 1])) for run in range(runs // 3)]
        tests = [bw.wald_test(x, "x = -2", **options) for x in each]
        yield {
            "256 chains of 100 draws": name,
            "test accepted": percent([not test.problems for test in tests]),
            "holds the truth": share([abs(test.wald - 4) < 1.96 * test.nse for test in tests]),
            "summary converged": percent(
                [bw.summary(x, stop=bw.Converged(), **options).done for x in each]
            ),
        }


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """Return the least CPU time, after a first call that may compile."""
    times = []
    for _ in range(repeats + 1):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times[1:])


def size(runs: int) -> Iterator[Row]:
    import arviz

    def fed(draws: np.ndarray, repeats: int) -> bw.SummaryStream:
        stream, rng = bw.SummaryStream(), np.random.default_rng(0)
        for _ in range(repeats):
            for chain, own in enumerate(draws):
                stream.extend(own[rng.permutation(len(own))] if repeats > 1 else own, chain)
        stream.result()
        return stream

    for parameters, repeats in (1_000, 1), (10_000, 1), (1_000, 4), (1_000, 16):
        draws = (
            synthetic.ar(np.random.default_rng(0), 0.3, 1_000, 4, parameters).swapaxes(0, 1).copy()
        )
        ours, ratio = seconds(lambda x=draws, n=repeats: fed(x, n), 1), ""
        if (parameters, repeats) == (1_000, 1):
            data = arviz.convert_to_dataset(draws)
            theirs = seconds(lambda d=data: arviz.summary(d), 1)
            ratio = f"{theirs / seconds(lambda x=draws: bw.summary(x)):.1f}×"
        tracemalloc.start()
        stream = fed(draws, repeats)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        yield {
            "draws": f"4 × {stream.result().n_draws // 4:,} × {parameters:,}",
            "time": f"{ours:.1f} s",
            "against `arviz.summary`": ratio,
            "held": f"{held / 1e6:.0f} MB",
            "peak": f"{peak / 1e6:.0f} MB",
        }


class Timed(bw.SummaryStream):
    """Adds up the CPU time of its own work, which is steadier than a difference of two runs."""

    spent, is_timing = 0.0, False

    def _timed(self, work: Callable[[], object]) -> object:
        if self.is_timing:
            return work()
        self.is_timing, started = True, time.thread_time()
        outcome = work()
        self.is_timing, self.spent = False, self.spent + time.thread_time() - started
        return outcome

    @property
    def done(self) -> object:
        return self._timed(lambda: bw.SummaryStream.done.fget(self))

    def _feed_chunk(self, chunk: object) -> object:
        return self._timed(lambda: bw.SummaryStream._feed_chunk(self, chunk))

    def _final_result(self, reason: str) -> object:
        return self._timed(lambda: bw.SummaryStream._final_result(self, reason))


def cost(runs: int) -> Iterator[Row]:
    import jax
    import numpyro
    from numpyro import distributions, infer

    def with_emcee(stream: Timed, seed: int) -> bw.SummaryResult:
        rng = np.random.default_rng(seed)
        x, y = rng.normal(size=(200, 5)), rng.random(200) < 0.5
        sampler = emcee.EnsembleSampler(
            32, 5, lambda b: -np.logaddexp(0, np.where(y, -1, 1) * (x @ b)).sum()
        )
        return bw.run_emcee(sampler, rng.normal(0, 0.1, (32, 5)), stream, max_steps=50_000)

    def with_numpyro(stream: Timed, seed: int) -> bw.SummaryResult:
        rng = np.random.default_rng(seed)
        group = np.arange(10_000) % 1_000
        y = rng.random(10_000) < special.expit(rng.normal(size=1_000)[group])

        def model() -> None:
            mu = numpyro.sample("mu", distributions.Normal())
            tau = numpyro.sample("tau", distributions.HalfNormal())
            z = numpyro.sample("z", distributions.Normal().expand([1_000]))
            numpyro.sample("y", distributions.BernoulliLogits(mu + tau * z[group]), obs=y)

        mcmc = infer.MCMC(infer.NUTS(model), num_warmup=500, num_samples=1, progress_bar=False)
        return bw.run_numpyro(mcmc, jax.random.PRNGKey(seed), stream, max_draws=20_000)

    for name, run, target, count in [
        ("emcee: a logit of 5 parameters, 32 walkers", with_emcee, 400, 5),
        ("the same", with_emcee, 1_000, 5),
        ("NumPyro: a logit with 1,000 random intercepts", with_numpyro, 400, 2),
    ]:
        shares, lengths = [], []
        for seed in range(count + 1):
            stream, started = Timed(stop=bw.Converged(target), burn_in="auto"), time.process_time()
            run(stream, seed)
            shares.append(stream.spent / (time.process_time() - started - stream.spent))
            lengths.append(stream.result().n_draws)
        yield {
            "sampler": name,
            "target": f"{target:,}",
            "draws": f"{np.median(lengths[1:]):,.0f}",
            "cost": f"{np.median(shares[1:]):.1%}",
        }


STUDIES = [
    against_arviz,
    at_the_stop,
    sick_chains,
    odd_lanes,
    false_alarms,
    short_chains,
    size,
    cost,
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60, help="in the largest cells (default: 60)")
    parser.add_argument("--only", nargs="+", choices=[study.__name__ for study in STUDIES])
    options = parser.parse_args()
    for study in STUDIES:
        if study.__name__ in (options.only or [study.__name__]):
            print(f"{study.__name__}\n\n{markdown(list(study(options.runs)))}\n", flush=True)


if __name__ == "__main__":
    main()
