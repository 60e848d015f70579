import math

import numpy as np
import pytest
from joint_distribution import largest_drift
from rival_statistics import log_mean_exp
from scipy import stats
from volatility import path as latent
from volatility import rivals
from volatility.model import Parameters, Prior, simulate
from volatility.particle_filter import log_likelihood
from volatility.sampler import Proposal, Sampler, State, tune

# The paper's prior for sigma is too wide to simulate from.
PRIOR = Prior(mu_variance=1.0, precision_shape=4.0, precision_rate=1.0)


def prior_draw(rng):
    precision = rng.gamma(PRIOR.precision_shape, 1 / PRIOR.precision_rate)
    return Parameters(rng.normal(), rng.random(), precision**-0.5, rng.uniform(-1, 1))


def summaries(state, returns):
    mu, phi, sigma, rho = Parameters.at(state.position)
    path = state.path
    shocks = returns * np.exp(-path / 2)
    steps = (path - mu - phi * np.append(0, path[:-1] - mu)) / sigma
    leverage = np.mean(shocks[:-1] * steps[1:])
    own = [mu, mu**2, phi, phi**2, math.log(sigma), math.log(sigma) ** 2]
    ends = [steps[0] ** 2, steps[-1] ** 2, shocks[-1] ** 2]
    own += [rho, rho**2, rho * leverage] if len(state.position) == 4 else []
    return [*own, *ends, path.mean(), np.mean(shocks**2), np.mean(steps**2), leverage]


def before_and_after(rng, monkeypatch, *, leverage=True, prior=PRIOR, replications=3_000):
    monkeypatch.setattr("volatility.sampler.BLOCK_DAYS", 8)  # several seams in 25 days
    centre = np.array([0, 0, -0.7, 0] if leverage else [0, 0, -0.7])
    proposal = Proposal(centre, np.diag([0.5, 2, 0.1, 0.6][: len(centre)]))
    before, after = [], []
    for _ in range(replications):
        truth = prior_draw(rng) if leverage else prior_draw(rng)._replace(rho=0.0)
        returns, path = simulate(truth, 25, rng)
        reference = np.log(returns**2 + np.mean(returns**2)) - 0.5
        sampler = Sampler(latent.Data.about(reference, returns), prior, proposal, rng)
        start = State(truth.position(leverage=leverage), path)
        *_, end = sampler.sweeps(start, 6)
        before.append(summaries(start, returns))
        after.append(summaries(end, returns))
    return np.array(before), np.array(after)


@pytest.mark.slow
@pytest.mark.parametrize("leverage", [True, False])
def test_sampler_keeps_the_joint_distribution(rng, monkeypatch, leverage):
    before, after = before_and_after(rng, monkeypatch, leverage=leverage)
    assert largest_drift(before, after) < 1
    # A sampler that stood still would pass too.
    assert np.all(np.mean(before != after, axis=0) > 0.5)


@pytest.mark.slow
def test_joint_test_catches_a_missing_jacobian(rng, monkeypatch):
    class WithoutJacobian(Prior):
        def log_density(self, position):
            return PRIOR.log_density(position) + 2 * math.log(math.cosh(position[3]))

    drift = largest_drift(*before_and_after(rng, monkeypatch, prior=WithoutJacobian()))
    assert drift > 1


def test_joint_test_catches_a_path_update_that_ignores_leverage(rng, monkeypatch):
    redraw = latent.redraw
    monkeypatch.setattr(latent, "redraw", lambda at, *rest: redraw(at._replace(rho=0.0), *rest))
    assert largest_drift(*before_and_after(rng, monkeypatch, replications=500)) > 1


def test_prior_density_is_normalised():
    at = Parameters(0.3, 0.8, 0.4, -0.5)
    natural = stats.norm.pdf(at.mu, scale=10) * stats.gamma.pdf(at.sigma**-2, 0.001, scale=1000)
    null = natural * at.phi * (1 - at.phi) * 2 / at.sigma**2
    for leverage, density in ((False, null), (True, null * (1 - at.rho**2) / 2)):
        position = at.position(leverage=leverage)
        assert Prior().log_density(position) == pytest.approx(math.log(density))


def test_proposal_is_a_multivariate_t(rng):
    centre, shape = np.array([1.0, -2.0]), np.array([[2.0, 0.9], [0.9, 0.5]])
    proposal = Proposal(centre, shape)
    expected = stats.multivariate_t(centre, shape, Proposal.DF).logpdf([0.3, 0.1])
    assert proposal.log_density(np.array([0.3, 0.1])) == pytest.approx(expected)
    noise = np.array([proposal.noise(rng) for _ in range(5_000)])
    distances = np.sum(noise * np.linalg.solve(shape, noise.T).T, axis=1) / 2
    assert stats.kstest(distances, stats.f(2, Proposal.DF).cdf).pvalue > 1e-3


def quadrature_log_likelihood(parameters, returns):
    """Filter on a grid of log variances, with no Monte Carlo error."""
    mu, phi, sigma, rho = parameters
    grid, width = np.linspace(mu - 6, mu + 9, 301, retstep=True)
    mass, total = stats.norm.pdf(grid, mu, sigma) * width, 0.0
    for observed in returns:
        mass = mass * stats.norm.pdf(observed, scale=np.exp(grid / 2))
        total += math.log(mass.sum())
        means = mu + phi * (grid - mu) + rho * sigma * observed * np.exp(-grid / 2)
        moves = stats.norm.pdf(grid[:, np.newaxis], means, sigma * math.sqrt(1 - rho**2))
        mass = moves @ mass * width / mass.sum()
    return total


def test_particle_filter_has_the_closed_form_of_constant_volatility(rng):
    data = latent.Data.about(np.full(50, 0.4), rng.standard_normal(50))
    estimate = log_likelihood(Parameters(0.4, 0.9, 1e-7, -0.5), data, 10, rng)
    assert estimate == pytest.approx(stats.norm.logpdf(data.returns, scale=math.exp(0.2)).sum())


@pytest.mark.parametrize("one_return", [0.5, -25.0], ids=["calm", "crash"])
def test_particle_filter_agrees_with_quadrature(rng, one_return):
    truth = Parameters(-1.0, 0.9, 0.4, -0.7)
    returns, _ = simulate(truth, 80, rng)
    returns[40] = one_return
    sampler, _ = tune(returns, rng, prior=PRIOR)
    filters = np.array([log_likelihood(truth, sampler.data, 1_000, rng) for _ in range(100)])
    estimate = log_mean_exp(filters, independent=True)
    assert abs(estimate.value - quadrature_log_likelihood(truth, returns)) < 4 * estimate.nse < 0.2


@pytest.mark.slow
def test_score_is_the_slope_of_the_likelihood(rng):
    null = Parameters(-1.0, 0.9, 0.4, 0.0)
    returns, path = simulate(null._replace(rho=-0.7), 80, rng)
    up, down = (quadrature_log_likelihood(null._replace(rho=rho), returns) for rho in (1e-4, -1e-4))
    sampler, _ = tune(returns, rng, leverage=False, prior=PRIOR)
    state = State(null.position(leverage=False), path)
    scores = [rivals.leverage_score(sampler, state, 500) for _ in range(40)]
    assert abs(np.mean(scores) - (up - down) / 2e-4) < 4 * stats.sem(scores)


@pytest.mark.slow
@pytest.mark.parametrize("leverage", [True, False])
def test_chib_agrees_with_averaging_the_likelihood_over_the_prior(rng, leverage):
    returns, _ = simulate(Parameters(0.0, 0.8, 0.6, -0.7), 15, rng)
    mu, phi, sigma, rho = np.array([prior_draw(rng) for _ in range(200_000)]).T
    rho = rho if leverage else 0.0
    levels, logs = rng.normal(mu, sigma), 0.0
    for observed in returns:
        # The clip stops overflow in paths that have long since lost all weight.
        scale = np.exp(levels.clip(-50, 50) / 2)
        logs += stats.norm.logpdf(observed, scale=scale)
        mean = mu + phi * (levels - mu) + rho * sigma * observed / scale
        levels = rng.normal(mean, sigma * np.sqrt(1 - rho**2))
    chib = rivals.log_marginal_likelihood(returns, 3_000, rng, leverage=leverage, prior=PRIOR)
    gap = chib - log_mean_exp(logs, independent=True)
    assert abs(gap.value) < 4 * gap.nse < 0.2


def test_far_proposals_are_rejected_without_error(rng):
    returns, _ = simulate(Parameters(0.0, 0.8, 0.6, 0.0), 60, rng)
    sampler, state = tune(returns, rng)
    white, height = sampler.whiten(state)
    for far in np.vstack([np.eye(4), -np.eye(4)]) * 2_000:
        assert sampler.colour(far, white)[1] < height - 100
