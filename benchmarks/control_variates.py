"""Measure what control variates save, and whether their error bars cover.

It prints the tables of docs/fewer-draws.md, in about an hour of one core.
"""

import argparse
import functools
import itertools
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import emcee
import numba
import numpy as np
from scipy import special, stats

import bwald_stream as bw
from bwald_stream._draws.chunk import Chunk
from posteriors import POSTERIORS, each_row
from real_samplers import hamiltonian, stretch
from synthetic import Tape, ar
from tables import markdown, percent
from targets import TARGETS, Target

Row = dict[str, str]

WALD, REAL_WALD = 8.0, 6.0
QUICK, TIGHT = bw.Tolerance(0.25), bw.Tolerance(0.05)
MOST_DRAWS = 30_000_000
COSTLY = ("the logit", "log-gamma(200), 20 dimensions")
COMPARED = 10  # plain runs
SD = 0.08  # of the log of each parameter, where the gradient is the user's own
GRADIENTS = {
    "right": lambda x, g: g,
    "without its Jacobian": lambda x, g: g + 1 / x,
    "3% too large": lambda x, g: 1.03 * g,
    "10% too large": lambda x, g: 1.1 * g,
    "30% too small": lambda x, g: 0.7 * g,
    "shifted by 0.1 sd": lambda x, g: g + 0.1 / SD,
    "without a prior of 5% of the precision": lambda x, g: g + 0.05 * (x - 0.8) / SD**2,
}
# In place of the log density f of the same two parameters, whose logs are u.
DENSITIES = {
    "right": lambda u, f: f,
    "without its Jacobian": lambda u, f: f + u.sum(axis=-1),
    "tempered by 3%": lambda u, f: 0.97 * f,
    "tempered by 30%": lambda u, f: 0.7 * f,
    "shifted by 0.1 sd": lambda u, f: f + 0.1 * u.sum(axis=-1) / SD,
    "shifted by 0.5 sd": lambda u, f: f + 0.5 * u.sum(axis=-1) / SD,
    "conditional on a latent variable": lambda u, f: f - ((u - SD / 2) ** 2).sum(axis=-1) / SD**2,
}


class Outcome(NamedTuple):
    """The results after a fixed length and at the stop, and the evaluations up to the stop."""

    fixed: bw.WaldResult | None
    stopped: bw.WaldResult
    evaluations: int


class Trial:
    """Stored runs on a target, each to be read by several tests."""

    def __init__(self, target: Target, seed: object) -> None:
        self.target, self.calls = target, 0
        rng, size = np.random.default_rng(seed), len(target.start)
        scale = np.eye(size) if target.scale is None else target.scale
        walkers = target.start + 0.1 * rng.normal(size=(target.walkers, size)) @ scale.T
        sampler = (stretch, rng) if target.sweep is None else (_gibbs, target.sweep, rng)
        advance = functools.partial(*sampler, target.log_density, walkers)
        self._advance, self._ensemble = advance, Tape(lambda n: np.dstack(advance(n)))
        model = target.log_density, target.gradient, scale, target.start.copy()
        self._chain = target.gradient and Tape(lambda n: hamiltonian(rng, *model, n)[:, np.newaxis])

    def run(
        self, route: str, steps: int = 0, rule: bw.StopRule = QUICK, wald: float = WALD
    ) -> Outcome:
        """Feed a run until it stops, and on to ``steps`` if that is further.

        The routes "lp" and "plain" feed the ensemble as `run_emcee` does, and "gradient" feeds the
        chain as `run_blackjax` does. A Gibbs sampler has no lp, and its sweep is one evaluation.
        """
        target, is_chain = self.target, route == "gradient"
        lanes = 1 if is_chain else target.walkers
        options = {"burn_in": "auto", "watch": "tested", "control_variates": route != "plain"}
        if target.sweep and route == "lp":
            options["log_density"] = lambda point: self._log_densities(point[np.newaxis])
        stream = bw.WaldStream(target.null(wald), stop=rule, **options)
        fed, fixed, self.calls = 0, None, 0
        while fed < steps or stream.stop is not None:
            end = fed + stream._steps_to_check(lanes)
            end = min(end, steps) if fed < steps else end
            if is_chain:
                x, gradient = np.split(self._chain.read(fed, end)[:, 0], 2, axis=-1)
                stream._feed_chunk(Chunk(x, stats={"gradient": gradient}, has_exact_gradient=True))
            elif route == "plain":  # too long to store
                stream.extend_ensemble(self._advance(end - fed)[0])
            else:
                x, lp = np.split(self._ensemble.read(fed, end), [-1], axis=-1)
                stream.extend_ensemble(x, stats=None if target.sweep else {"lp": lp[..., 0]})
                stream._offer_log_density(self._log_densities)
            if (fed := end) == steps:
                fixed = stream.result()
            if stream.stop is not None and (stream.done or fed * lanes > MOST_DRAWS):
                stopped, evaluations, stream.stop = stream.result(), fed * lanes + self.calls, None
        return Outcome(fixed, stopped, evaluations)

    def _log_densities(self, points: np.ndarray) -> np.ndarray:
        self.calls += len(points)
        return each_row(self.target.log_density, points)


@numba.njit
def _gibbs(sweep, rng, log_density, positions, steps):
    path, densities = np.empty((steps, *positions.shape)), np.empty((steps, 1))
    for step in range(steps):
        path[step, 0] = positions[0] = sweep(rng, positions[0])
        densities[step] = log_density(positions[0])
    return path, densities


def coverage(runs: int, only: str, route: str) -> Iterator[Row]:
    for name in (name for name in TARGETS if only in name):
        count = runs * 2 // 5 if name in COSTLY else runs
        yield {"posterior": name} | covered(TARGETS[name](), count, route)


def covered(target: Target, runs: int, route: str) -> Row:
    steps = 3_000 if route == "gradient" else 1_400 if len(target.start) < 20 else 8_000
    outcomes, tight = [], []
    for run in range(runs):
        outcomes.append((trial := Trial(target, [run, 1])).run(route, steps))
        if route == "lp":
            tight.append(trial.run(route, rule=TIGHT).stopped)
    fixed, stopped, _ = zip(*outcomes, strict=True)
    used = np.mean(["-fold" in result.control_variates for result in stopped])
    row = {"runs": str(runs), "fixed": _held(fixed), "stop": _held(stopped)}
    return row | {"used": f"{100 * used:.0f}"} | ({"tight": _held(tight)} if tight else {})


def real(runs: int, only: str) -> Iterator[Row]:
    for name in (name for name in POSTERIORS if only in name):
        yield {"model": name} | saved(POSTERIORS[name](), runs)


def saved(target: Target, runs: int) -> Row:
    """Reach a tight tolerance, and decide a W that is 10% to either side of the critical value."""
    critical = stats.chi2.ppf(0.95, len(target.mean))
    outcomes, plain, loosely, wrong = [], [], [], 0
    for run in range(runs):
        trial = Trial(target, [run, 2])
        outcomes.append(trial.run("lp", rule=TIGHT, wald=REAL_WALD))
        if run < COMPARED:
            plain.append(Trial(target, [run, 3]).run("plain", 0, TIGHT, REAL_WALD).evaluations)
        if run < 10:
            routes = (Trial(target, [run, 4]).run(way, wald=REAL_WALD) for way in ("plain", "lp"))
            loosely.append(np.divide(*(outcome.evaluations for outcome in routes)))
        if run < runs // 5:
            wald = critical * (1.1 if run % 2 else 0.9)
            verdict = trial.run("lp", rule=bw.Decision(), wald=wald).stopped
            wrong += verdict.reject != (wald > critical)
    ours = [outcome.evaluations for outcome in outcomes]
    return {
        "parameters": str(len(target.start)),
        "plain": f"{np.median(plain) / 1e3:,.0f}",
        "with them": f"{np.median(ours) / 1e3:,.0f}",
        "times fewer": f"{np.median(plain) / np.median(ours):.0f}",
        "at worst": f"{np.median(plain) / max(ours):.0f}",
        "at 0.25": f"{np.median(loosely):.1f}",
        "covers": _held([outcome.stopped for outcome in outcomes], REAL_WALD),
        "wrong verdicts": f"{wrong} of {runs // 5}",
    }


def _held(results: Iterable[bw.WaldResult], wald: float = WALD) -> str:
    return percent(np.array([abs(result.wald - wald) < 1.96 * result.nse for result in results]))


def _log_normals(seed: object, rule: bw.StopRule, chunk: Callable, **options) -> bw.WaldResult:
    """Stop a chain of two log-normal parameters. ``chunk`` makes what is fed from their logs."""
    rng, mean = np.random.default_rng(seed), np.exp(SD**2 / 2)
    null = bw.Hypothesis.point([mean * (1 - (WALD / 2 * special.expm1(SD**2)) ** 0.5)] * 2)
    stream = bw.WaldStream(null, stop=rule, control_variates=True, **options)
    logs, fed = SD * ar(rng, 0.5, 40_000, 2), 0
    while not stream.done and fed < len(logs):
        stream._feed_chunk(chunk(logs[fed : (fed := fed + stream._steps_to_check())]))
    return stream.result()


def own_gradient(name: str, seed: object, *, is_trusted: bool = False) -> bw.WaldResult:
    def chunk(u: np.ndarray) -> Chunk:
        gradient = GRADIENTS[name](x := np.exp(u), -(u / SD**2 + 1) / x)
        return Chunk(x, stats={"gradient": gradient}, has_exact_gradient=is_trusted)

    return _log_normals(seed, QUICK, chunk)


def own_density(name: str, seed: object, *, has_lp: bool, rule=QUICK) -> bw.WaldResult:
    def log_density(x: np.ndarray, name: str = name) -> np.ndarray:
        u = np.log(x)
        return DENSITIES[name](u, -(u * u / (2 * SD**2) + u).sum(axis=-1))

    def chunk(u: np.ndarray) -> Chunk:
        return Chunk(x := np.exp(u), stats={"lp": log_density(x, "right")} if has_lp else None)

    return _log_normals(seed, rule, chunk, log_density=log_density)


def own_gradients(runs: int) -> Iterator[Row]:
    for number, name in enumerate(GRADIENTS):
        row = {"gradient": name}
        for column, is_trusted in ("would cover, were it trusted", True), ("covers", False):
            results = [own_gradient(name, [n, number], is_trusted=is_trusted) for n in range(runs)]
            row[column] = _held(results)
        yield row | {"fails": percent(np.array(["fails" in r.control_variates for r in results]))}


def own_densities(runs: int) -> Iterator[Row]:
    for number, name in enumerate(DENSITIES):
        row = {"log density": name}
        for column, has_lp, rule in [
            ("covers, with lp", True, QUICK),
            ("covers at 0.25", False, QUICK),
            ("covers at 0.05", False, TIGHT),
        ]:
            results = [
                own_density(name, [n, number], has_lp=has_lp, rule=rule) for n in range(runs)
            ]
            row[column] = _held(results)
        named = [any(p.code == "wrong-density" for p in result.problems) for result in results]
        yield row | {"named": percent(np.array(named))}


def savings(only: str) -> Iterator[Row]:
    """Run the real samplers once with them, and once without."""
    votes, loss = TARGETS["the logit"](), POSTERIORS["stack loss: t errors"]()
    near = votes.null(1.05 * stats.chi2.ppf(0.95, 2))
    for name, sample, null, rule in [
        ("emcee, votes", functools.partial(_emcee, votes), "x[:2] = 0", TIGHT),
        (
            "emcee, votes, W 5% over the critical value",
            functools.partial(_emcee, votes),
            near,
            bw.Decision(),
        ),
        ("emcee, stack loss", functools.partial(_emcee, loss), loss.null(REAL_WALD), TIGHT),
        ("zeus, stack loss", functools.partial(_zeus, loss), loss.null(REAL_WALD), TIGHT),
        ("Gibbs, the paper's probit", _schooling, "x[3] = 0.0407, x[4] = 0.0513", TIGHT),
    ]:
        if only not in name:
            continue
        measured = []
        for is_on in False, True:
            options = {"stop": rule, "burn_in": "auto", "control_variates": is_on}
            started = time.process_time()
            measured.append((*sample(null, options), time.process_time() - started))
        (count, plain, seconds), (fewer, result, shorter) = measured
        yield {
            "sampler and model": name,
            "rule": f"`{type(rule).__name__}`",
            "plain": f"{count:,}",
            "with them": f"{fewer:,}",
            "times fewer": f"{count / fewer:.0f}",
            "times quicker": f"{seconds / shorter:.1f}",
            "T": " and ".join(f"{r.statistic:.2f} ± {r.nse:.2f}" for r in (plain, result)),
        }


class Counted:
    """A target's log density, vectorised, and a start for its walkers."""

    def __init__(self, target: Target) -> None:
        self.target, self.evaluations = target, 0
        self.shape = target.walkers, len(target.start)
        self.start = (
            target.start + np.random.default_rng(1).normal(0, 0.1, self.shape) @ target.scale.T
        )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        self.evaluations += len(points)
        return each_row(self.target.log_density, np.ascontiguousarray(points))


def _emcee(target: Target, null: str, options: dict) -> tuple[int, bw.WaldResult]:
    model = Counted(target)
    sampler = emcee.EnsembleSampler(*model.shape, model, vectorize=True)
    sampler.random_state = np.random.RandomState(1).get_state()
    result = bw.run_emcee(sampler, model.start, bw.WaldStream(null, **options), max_steps=10**6)
    return model.evaluations, result


def _zeus(target: Target, null: str, options: dict) -> tuple[int, bw.WaldResult]:
    import zeus

    model, stream = Counted(target), bw.WaldStream(null, **options)
    sampler = zeus.EnsembleSampler(*model.shape, model, vectorize=True, verbose=False)
    sampler.run_mcmc(model.start, 100_000, progress=False, callbacks=bw.zeus_callback(stream))
    return model.evaluations, stream.result()


def _schooling(null: str, options: dict) -> tuple[int, bw.WaldResult]:
    """Count sweeps and evaluations together, for 5,000 simulated people and 34 parameters."""
    sys.path.append(str(Path(__file__).parents[1] / "examples" / "paper"))
    from schooling.model import Parameters, Prior, log_likelihood
    from schooling.sampler import Sampler
    from schooling.synthetic import synthetic_survey

    rng, calls = np.random.default_rng(0), itertools.count()
    sampler = Sampler(synthetic_survey(5_000, rng), rng)

    def log_density(draw: np.ndarray) -> float:
        next(calls)
        prior = Prior().log_density(parameters := Parameters.from_draw(draw))
        return prior + log_likelihood(parameters, sampler.survey) if prior > -np.inf else prior

    result, _ = bw.run_gibbs(
        sampler.sweep,
        sampler.start(),
        bw.WaldStream(null, log_density=log_density, **options | {"burn_in": 300}),
        max_draws=10**6,
        extract=lambda state: state.parameters.draw(),
    )
    return result.n_draws + result.n_discarded + next(calls), result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tables = {
        "real": lambda options: real(options.runs, options.only),
        "timed": lambda options: savings(options.only),
        "shapes": lambda options: coverage(options.runs, options.only, "lp"),
        "hamiltonian": lambda options: coverage(options.runs, options.only, "gradient"),
        "densities": lambda options: own_densities(options.runs),
        "gradients": lambda options: own_gradients(options.runs),
    }
    parser.add_argument("--table", choices=tables, help="default: all")
    parser.add_argument("--runs", type=int, default=100, help="for each row (default: 100)")
    parser.add_argument("--only", default="", help="part of a posterior's name")
    options = parser.parse_args()
    for name in [options.table] if options.table else tables:
        print(markdown(list(tables[name](options))), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
