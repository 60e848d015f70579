"""Measure what gradients save NumPyro's NUTS on real data, and whether their error bars cover.

The models are those of posteriors.py, with their scales constrained, and a hierarchical one. It
prints two tables of docs/fewer-draws.md, in about an hour of one core.
"""

import argparse
import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import numpyro
import pandas as pd
import statsmodels.api as sm
from jax.flatten_util import ravel_pytree
from numpyro import distributions as dist
from numpyro.distributions import constraints
from scipy import special, stats

import bwald_stream as bw
import posteriors
from bwald_stream._draws.chunk import Chunk
from real_samplers import EFFECTS, ERRORS
from tables import markdown, percent
from targets import Target, logit, survey

numpyro.enable_x64()
CHAINS, WARM_UP, CHUNK = 4, 1_000, 100
WALD, TIGHT = 6.0, bw.Tolerance(0.05)


class Model(NamedTuple):
    """A NumPyro model with a site x, and a target that has the true moments of what is tested."""

    model: Callable
    target: Target
    acceptance: float = 0.8


def flat(name: str, *shape: int, support: constraints.Constraint = constraints.real) -> jax.Array:
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def log_flat(name: str) -> jax.Array:
    numpyro.factor(
        f"{name}_prior", -jax.numpy.log(scale := flat(name, support=constraints.positive))
    )
    return scale


def linear(X: np.ndarray, y: np.ndarray, family: Callable) -> Callable:
    """Centre the columns, as users do, which changes only the intercept."""
    X = np.where(X.std(axis=0) > 0, X - X.mean(axis=0), X)
    return lambda: numpyro.sample("y", family(X @ flat("x", X.shape[1])), obs=y)


def normal(mean: jax.Array) -> dist.Distribution:
    return dist.Normal(mean, flat("sigma", support=constraints.positive))


def votes() -> Model:
    return Model(linear(*survey(), dist.BernoulliLogits), logit(1))


def grades() -> Model:
    data = sm.datasets.spector.load_pandas()
    X = sm.add_constant(data.exog[["TUCE", "GPA", "PSI"]].values, prepend=False)
    return Model(linear(X, data.endog.values, dist.BernoulliLogits), posteriors.grades())


def executions() -> Model:
    data = sm.datasets.cpunish.load_pandas()
    X = sm.add_constant(stats.zscore(data.exog.values), prepend=False)
    model = linear(X, data.endog.values, lambda index: dist.Poisson(jax.numpy.exp(index)))
    return Model(model, posteriors.executions())


def stack_loss() -> Model:
    data = sm.datasets.stackloss.load_pandas()
    X = sm.add_constant(data.exog.values, prepend=False)
    model = linear(X, data.endog.values, lambda mean: dist.StudentT(4, mean, log_flat("sigma")))
    return Model(model, posteriors.stack_loss())


def sunspots() -> Model:
    y = np.sqrt(sm.datasets.sunspots.load_pandas().endog.values)
    lags = np.lib.stride_tricks.sliding_window_view(y[:-1], 5)

    def model() -> None:
        numpyro.sample("y", normal(sm.add_constant(lags) @ flat("x", 6)), obs=y[5:])

    return Model(model, posteriors.sunspots())


def mesquite() -> Model:
    return Model(linear(*posteriors.mesquite_data(), normal), posteriors.mesquite())


def mesquite_sigma() -> Model:
    """Test sigma itself. Its square has an inverse gamma distribution."""
    X, y = posteriors.mesquite_data()
    shape, scale = (len(X) - X.shape[1] - 1) / 2, np.linalg.lstsq(X, y)[1] / 2
    mean = scale**0.5 / special.poch(shape - 0.5, 0.5)
    target = Target(None, None, None, mean, [scale / (shape - 1) - mean**2], labels=("sigma",))
    return Model(linear(X, y, normal), target)


def eight_schools() -> Model:
    def model() -> None:
        mu = numpyro.sample("x", dist.Normal(0, 5).expand([1]))
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        effects = mu + tau * numpyro.sample("eta", dist.Normal().expand([8]))
        numpyro.sample("y", dist.Normal(effects, ERRORS), obs=EFFECTS)

    return Model(model, posteriors.eight_schools(), 0.95)


def firms() -> Model:
    data = sm.datasets.grunfeld.load_pandas().data
    slopes, firm = np.log(data[["value", "capital"]].values), pd.factorize(data["firm"])[0]

    def model() -> None:
        population = dist.Normal(flat("mu"), flat("tau", support=constraints.positive))
        mean = numpyro.sample("a", population.expand([11]))[firm]
        mean += (slopes - slopes.mean(axis=0)) @ flat("x", 2)
        numpyro.sample("y", dist.Normal(mean, log_flat("sigma")), obs=np.log(data["invest"].values))

    return Model(model, posteriors.firms())


def districts(count: int, tested: str = "slopes") -> Model:
    """Give each school district an effect on its log odds of a good score, with flat priors."""
    data = sm.datasets.star98.load_pandas()
    counts = data.endog.values[:count] + 0.5
    y, errors = np.log(np.divide(*counts.T)), np.sqrt((1 / counts).sum(axis=1))
    X = sm.add_constant(stats.zscore(data.exog.values[:count, :2]), prepend=False)

    def model() -> None:
        population = dist.Normal(X @ flat("x", 3), flat("tau", support=constraints.positive))
        numpyro.sample("y", dist.Normal(numpyro.sample("a", population), errors), obs=y)

    # Given tau, the rest is normal.
    tau = np.linspace(0.1, 1.5, 700)
    weights = 1 / (tau[:, np.newaxis] ** 2 + errors**2)
    covs = np.linalg.inv(X.T * weights[:, np.newaxis] @ X)
    modes = np.einsum("kij,kj->ki", covs, weights * y @ X)
    fits = (np.log(weights) - weights * (y - modes @ X.T) ** 2).sum(axis=1)
    shares = special.softmax((fits + np.linalg.slogdet(covs)[1]) / 2)
    points = np.column_stack([modes, tau])
    mean, cov = shares @ points, np.cov(points.T, aweights=shares, ddof=0)
    cov[:3, :3] += np.tensordot(shares, covs, 1)
    rows, labels = (slice(2), ("x[0]", "x[1]")) if tested == "slopes" else (slice(3, 4), ("tau",))
    return Model(model, Target(None, None, None, mean[rows], cov[rows, rows], labels=labels))


MODELS: dict[str, Callable[[], Model]] = {
    "votes: the quickstart's logit": votes,
    "grades: a logit's odds ratio": grades,
    "executions: Poisson": executions,
    "stack loss: t errors": stack_loss,
    "sunspots: an AR(5)'s long-run mean": sunspots,
    "eight schools": eight_schools,
    "firms: random intercepts": firms,
    "96 districts: slopes": functools.partial(districts, 96),
    "96 districts: tau": functools.partial(districts, 96, "tau"),
    "303 districts: slopes": functools.partial(districts, 303),
}
if posteriors.PUBLIC:
    MODELS |= {"mesquite: slopes": mesquite, "mesquite: sigma": mesquite_sigma}


class Round(NamedTuple):
    """A chunk of each chain, and what they cost."""

    chunks: list[Chunk]
    evaluations: int
    seconds: float


class Nuts:
    """NumPyro's kernel, compiled once for any number of runs, and read as `run_numpyro` does."""

    def __init__(self, model: Model) -> None:
        kernel = numpyro.infer.NUTS(model.model, target_accept_prob=model.acceptance)
        self._start = kernel.init(jax.random.PRNGKey(0), WARM_UP, None, (), {})
        self.size = len(ravel_pytree(self._start.z)[0])

        def step(state: tuple, _: None) -> tuple:
            state = kernel.sample(state, (), {})
            z, slope = (ravel_pytree(each)[0] for each in (state.z, state.z_grad))
            own = {"unconstrained_draw": z, "gradient": -slope, "lp": -state.potential_energy}
            own["diverging"] = state.diverging
            return state, (kernel.postprocess_fn((), {})(state.z), own, state.num_steps)

        self._advance = jax.jit(lambda state: jax.lax.scan(step, state, length=CHUNK))
        self._advance(self._start)

    def rounds(self, seed: int) -> Iterator[Round]:
        keys = jax.random.split(jax.random.PRNGKey(seed), CHAINS)
        states = [self._start._replace(rng_key=key) for key in keys]
        while True:
            chunks, evaluations, started = [], 0, time.process_time()
            for chain in range(CHAINS):
                states[chain], kept = self._advance(states[chain])
                draws, own, steps = jax.device_get(kept)
                chunks.append(Chunk(draws, chain=chain, stats=own, has_exact_gradient=True))
                evaluations += steps.sum()
            yield Round(chunks, evaluations, time.process_time() - started)


class Trial:
    """A test on a stretch of a long run. It is charged for that run's warm-up."""

    def __init__(self, null: str, rule: bw.StopRule, warm_up: list[Round], is_on: bool) -> None:
        self.stream = bw.WaldStream(null, stop=rule, control_variates=is_on)
        self.evaluations = sum(each.evaluations for each in warm_up)
        self.seconds = sum(each.seconds for each in warm_up)

    def take(self, latest: Round) -> bool:
        started = time.process_time()
        verdicts = [self.stream._feed_chunk(chunk) for chunk in latest.chunks]
        self.evaluations += latest.evaluations
        self.seconds += latest.seconds + time.process_time() - started
        return verdicts[-1]


def saved(model: Model, runs: int) -> dict[str, str]:
    """While each plain run lasts, make one run after another with control variates."""
    nuts, null = Nuts(model), model.target.null(WALD)
    critical = stats.chi2.ppf(0.95, len(model.target.mean))
    nulls = itertools.cycle([model.target.null(critical * share) for share in (0.9, 1.1)])
    plain, ours, wrong = [], [], []
    for seed in range(runs):
        rounds = nuts.rounds(seed)
        warm_up = list(itertools.islice(rounds, WARM_UP // CHUNK))
        plain.append(Trial(null, TIGHT, warm_up, is_on=False))
        tight = deciding = None
        # The last of each is finished too, or the long ones would be left out.
        is_over = False
        while not is_over or tight or deciding:
            latest = next(rounds)
            if not is_over:
                tight = tight or Trial(null, TIGHT, warm_up, is_on=True)
                deciding = deciding or Trial(next(nulls), bw.Decision(), warm_up, is_on=True)
                is_over = plain[-1].take(latest)
            if tight and tight.take(latest):
                ours.append((tight.evaluations, tight.seconds, tight.stream.result()))
                tight = None
            if deciding and deciding.take(latest):
                wrong.append(deciding.stream.result().reject != len(wrong) % 2)
                deciding = None
    evaluations, seconds, results = zip(*ours, strict=True)
    without = np.median([(trial.evaluations, trial.seconds) for trial in plain], axis=0)
    return {
        "parameters": str(nuts.size),
        "runs": str(len(ours)),
        "plain": f"{without[0] / 1e3:,.0f}",
        "warm-up": f"{sum(each.evaluations for each in warm_up) / 1e3:,.0f}",
        "with them": f"{np.median(evaluations) / 1e3:,.0f}",
        "times fewer": f"{without[0] / np.median(evaluations):.1f}",
        "at worst": f"{without[0] / max(evaluations):.1f}",
        "times quicker": f"{without[1] / np.median(seconds):.1f}",
        "covers": _held(results),
        "wrong verdicts": f"{sum(wrong)} of {len(wrong)}",
    }


def beside_a_wall(distance: float, runs: int) -> dict[str, str]:
    """Cut a normal off along the tested direction, which is the worst, and take 4 x 500 draws."""

    def model() -> None:
        x = numpyro.sample("x", dist.Normal().expand([2]))
        numpyro.factor("wall", jax.numpy.where(x[0] < distance, 0, -np.inf))

    mean, variance = stats.truncnorm.stats(-np.inf, distance)
    target = Target(None, None, None, np.array([mean]), [[variance]], labels=("x[0]",))
    rounds, results = Nuts(Model(model, target)).rounds(0), []
    warm_up = list(itertools.islice(rounds, WARM_UP // CHUNK))
    for _ in range(runs):
        trial = Trial(f"x[0] = {mean + (WALD * variance) ** 0.5}", None, warm_up, is_on=True)
        for latest in itertools.islice(rounds, 5):
            trial.take(latest)
        results.append(trial.stream.result())
    used = np.array(["-fold" in result.control_variates for result in results])
    return {"wall at": f"{distance} sd", "covers": _held(results), "used": percent(used)}


def _held(results: Iterable[bw.WaldResult]) -> str:
    return percent(np.array([abs(result.wald - WALD) < 1.96 * result.nse for result in results]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="of the plain test (default: 10)")
    parser.add_argument("--only", default="", help="part of a model's name")
    options = parser.parse_args()
    names = (name for name in MODELS if options.only in name)
    print(markdown([{"model": name} | saved(MODELS[name](), options.runs) for name in names]))
    print(markdown([beside_a_wall(distance, 100) for distance in (3.0, 3.3, 3.6, 4.0)]))


if __name__ == "__main__":
    main()
