"""Measure what control variates save, and whether their error bars cover.

It prints the tables of docs/fewer-draws.md, in about 25 minutes of one core.
"""

import argparse
import sys
import time
from collections.abc import Iterator

import emcee
import numpy as np
from scipy import special, stats

import bwald_stream as bw
from bwald_stream._draws.chunk import Chunk
from real_samplers import hamiltonian, stretch
from synthetic import Tape, ar
from tables import markdown, percent
from targets import TARGETS, Target, survey

Row = dict[str, str]

WALD = 8.0
TOLERANCE = 0.25
COSTLY = ("the logit", "log-gamma(200), 20 dimensions")
COMPARED = 10  # runs that are repeated without control variates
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


class Trial:
    """Stored runs on a target, each to be read by several tests."""

    def __init__(self, target: Target, seed: object) -> None:
        self.target, self.probes = target, 0
        rng, size = np.random.default_rng(seed), len(target.start)
        scale = np.eye(size) if target.scale is None else target.scale
        walkers = target.start + 0.1 * rng.normal(size=(target.walkers, size)) @ scale.T
        self._ensemble = Tape(lambda n: np.dstack(stretch(rng, target.log_density, walkers, n)))
        model = target.log_density, target.gradient, scale, target.start.copy()
        self._chain = Tape(lambda n: hamiltonian(rng, *model, n)[:, np.newaxis])

    def run(self, route: str, steps: int) -> tuple[bw.WaldResult, bw.WaldResult, int]:
        """Return the results after so many steps and at the stop, and the evaluations to the stop.

        The routes "lp" and "plain" feed the ensemble as `run_emcee` does, and "gradient" feeds the
        chain as `run_blackjax` does.
        """
        target, is_chain = self.target, route == "gradient"
        lanes = 1 if is_chain else target.walkers
        stream = bw.WaldStream(
            bw.Hypothesis.point(target.null(WALD), slice(2)),
            stop=bw.Tolerance(TOLERANCE),
            burn_in="auto",
            watch="tested",
            control_variates=route != "plain",
        )
        fed = self.probes = 0
        while fed < steps or stream.stop is not None:
            end = fed + stream._steps_to_check(lanes)
            end = min(end, steps) if fed < steps else end
            if is_chain:
                x, gradient = np.split(self._chain.read(fed, end)[:, 0], 2, axis=-1)
                stream._feed_chunk(Chunk(x, stats={"gradient": gradient}, has_exact_gradient=True))
            else:
                x, lp = np.split(self._ensemble.read(fed, end), [-1], axis=-1)
                stream.extend_ensemble(x, stats={"lp": lp[..., 0]})
                stream._offer_log_density(self._log_densities)
            if (fed := end) == steps:
                fixed = stream.result()
            if stream.done:
                stopped, evaluations, stream.stop = stream.result(), fed * lanes + self.probes, None
        return fixed, stopped, evaluations

    def _log_densities(self, points: np.ndarray) -> np.ndarray:
        self.probes += len(points)
        return np.array([self.target.log_density(point) for point in points.copy()])


def coverage(runs: int, only: str) -> Iterator[Row]:
    for name in (name for name in TARGETS if only in name):
        target = TARGETS[name]()
        steps = {"lp": 1_400 if len(target.start) < 20 else 8_000, "gradient": 3_000}
        count = runs * 2 // 5 if name in COSTLY else runs
        outcomes = {route: [] for route in steps}
        costs = []
        for run in range(count):
            trial = Trial(target, [run, 1])
            for route, own in outcomes.items():
                own.append(trial.run(route, steps[route]))
            if run < COMPARED:
                costs.append(outcomes["lp"][-1][2] / trial.run("plain", 1)[2])
        row = {"posterior": name, "runs": str(count), "evaluations": f"{np.mean(costs):.2f}"}
        for route, own in outcomes.items():
            fixed, stopped, _ = zip(*own, strict=True)
            for when, results in ("fixed", fixed), ("stop", stopped):
                held = [abs(result.wald - WALD) < 1.96 * result.nse for result in results]
                row[f"{route}: {when}"] = percent(np.array(held))
            used = np.mean(["-fold" in result.control_variates for result in stopped])
            row[f"{route}: used"] = f"{100 * used:.0f}"
        print(*row.values(), sep=" | ", file=sys.stderr, flush=True)
        yield row


def own_gradient(name: str, seed: object, *, is_trusted: bool = False) -> bw.WaldResult:
    """Stop a chain of two log-normal parameters that comes with one of the `GRADIENTS`."""
    rng, mean = np.random.default_rng(seed), np.exp(SD**2 / 2)
    null = bw.Hypothesis.point([mean * (1 - (WALD / 2 * special.expm1(SD**2)) ** 0.5)] * 2)
    stream = bw.WaldStream(null, stop=bw.Tolerance(TOLERANCE), control_variates=True)
    logs, fed = SD * ar(rng, 0.5, 40_000, 2), 0
    while not stream.done and fed < len(logs):
        x = np.exp(u := logs[fed : (fed := fed + stream._steps_to_check())])
        gradient = GRADIENTS[name](x, -(u / SD**2 + 1) / x)
        stream._feed_chunk(Chunk(x, stats={"gradient": gradient}, has_exact_gradient=is_trusted))
    return stream.result()


def own_gradients(runs: int) -> Iterator[Row]:
    for number, name in enumerate(GRADIENTS):
        row = {"gradient": name}
        for column, is_trusted in ("would cover, were it trusted", True), ("covers", False):
            results = [own_gradient(name, [n, number], is_trusted=is_trusted) for n in range(runs)]
            row[column] = percent(np.array([abs(r.wald - WALD) < 1.96 * r.nse for r in results]))
        yield row | {"fails": percent(np.array(["fails" in r.control_variates for r in results]))}


def savings() -> Iterator[Row]:
    """Run the real samplers on the quickstart's model, with and without."""
    target = TARGETS["the logit"]()
    near = bw.Hypothesis.point(target.null(1.05 * stats.chi2.ppf(0.95, 2)), slice(2))
    for name, sample, null, rule in [
        ("emcee", _emcee, "x[:2] = 0", bw.Tolerance(0.05)),
        ("emcee, W 5% over the critical value", _emcee, near, bw.Decision()),
        ("NumPyro's NUTS", _nuts, "x[:2] = 0", bw.Tolerance(0.05)),
    ]:
        measured = []
        for is_on in False, True:
            stream = bw.WaldStream(null, stop=rule, burn_in="auto", control_variates=is_on)
            started = time.process_time()
            measured.append((sample(stream), time.process_time() - started, stream.result()))
        (count, seconds, plain), (fewer, shorter, result) = measured
        yield {
            "sampler": name,
            "rule": f"`{type(rule).__name__}`",
            "plain": f"{count:,}",
            "with them": f"{fewer:,}",
            "times fewer": f"{count / fewer:.0f}",
            "times quicker": f"{seconds / shorter:.1f}",
            "T": " and ".join(f"{r.statistic:.2f} ± {r.nse:.2f}" for r in (plain, result)),
        }


def _emcee(stream: bw.WaldStream) -> int:
    """Return the evaluations of the log density."""
    X, y = survey()
    evaluations = 0

    def log_posterior(coefficients: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        evaluations += len(coefficients)
        index = coefficients @ X.T
        return index @ y - np.logaddexp(0, index).sum(axis=1)

    sampler = emcee.EnsembleSampler(32, 6, log_posterior, vectorize=True)
    sampler.random_state = np.random.RandomState(1).get_state()
    start = np.random.default_rng(1).normal(0, 0.01, size=(32, 6))
    bw.run_emcee(sampler, start, stream, max_steps=10**6)
    return evaluations


def _nuts(stream: bw.WaldStream) -> int:
    """Return the draws after warm-up."""
    import jax
    import numpyro
    from numpyro import distributions

    def model(X: np.ndarray, y: np.ndarray) -> None:
        flat = distributions.ImproperUniform(distributions.constraints.real, (), (6,))
        numpyro.sample("y", distributions.Bernoulli(logits=X @ numpyro.sample("x", flat)), obs=y)

    kernel = numpyro.infer.NUTS(model, dense_mass=True)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=1_000, num_samples=1, progress_bar=False)
    result, _ = bw.run_numpyro(mcmc, jax.random.key(1), stream, *survey(), max_draws=10**6)
    return result.n_draws + result.n_discarded


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500, help="for each posterior (default: 500)")
    parser.add_argument(
        "--only", default="", help="'savings', 'own', or part of a posterior's name"
    )
    options = parser.parse_args()
    if options.only in ("", "savings"):
        print(markdown(list(savings())), end="\n\n", flush=True)
    if options.only in ("", "own"):
        print(markdown(list(own_gradients(options.runs))), end="\n\n", flush=True)
    if options.only not in ("savings", "own"):
        print(markdown(list(coverage(options.runs, options.only))))


if __name__ == "__main__":
    main()
