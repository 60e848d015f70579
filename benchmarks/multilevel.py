"""Normal and logit models with random effects, their log densities, and a compiled sampler.

A cluster has a covariate w, and two rows of data, at x = -1 and x = 1. A row's linear predictor is
b[0] + b[1] w + b[2] x + u[0] + u[1] x, where u[1] is there only if the slope is random. The priors
on b, tau and log sigma are flat.
"""

from dataclasses import dataclass

import numba
import numpy as np

TRUTH = np.array([-0.3, 0.5, 0.3])
X = np.array([-1.0, 1.0])


@dataclass
class Multilevel:
    """The counts, sums and sums of squares of y, each of shape (clusters, 2)."""

    w: np.ndarray
    counts: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    is_logit: bool
    effects: int

    @classmethod
    def simulate(
        cls, rng, clusters=60, *, logit=False, unbalanced=False, uneven=False, effects=1, tau=None
    ):
        """Draw clusters of 10, or of 2 to 20. If ``uneven``, the effects' sd grows with abs(w)."""
        w = rng.normal(size=clusters)
        half = rng.integers(1, 11, clusters) if unbalanced else np.full(clusters, 5)
        counts = np.column_stack([half, half])
        sd = (tau or (1.0 if logit else 0.5)) * np.sqrt(0.4 + 0.6 * w**2 if uneven else 1 + 0 * w)
        u = sd[:, np.newaxis] * rng.normal(size=(clusters, effects))
        eta = predictor(TRUTH, u, w)
        if logit:
            sums = squares = rng.binomial(counts, 1 / (1 + np.exp(-eta))).astype(float)
        else:
            sums = rng.normal(counts * eta, np.sqrt(counts))
            squares = sums**2 / counts + 2 * rng.gamma((counts - 1) / 2)
        return cls(w, counts.astype(float), sums, squares, logit, effects)

    @property
    def clusters(self):
        return np.arange(self.counts.size) // 2

    def sample(self, rng, draws=2_000):
        """Return draws with ``log_lik``, and the effects' density, centred and not."""
        data = self.w, self.counts, self.sums, self.squares, self.is_logit
        b, tau, sigma, u = _sample(*data, self.effects, draws, rng.integers(2**31))
        eta = predictor(b, u, self.w)
        if self.is_logit:
            terms = self.sums * eta - self.counts * np.logaddexp(0, eta)
        else:
            terms = self._normal_terms(eta, sigma[:, np.newaxis, np.newaxis])
        standard = -((u / tau[:, np.newaxis]) ** 2) / 2
        return {
            "b": b,
            "tau": tau,
            "u": u,
            "log_lik": terms.reshape(draws, -1),
            "centred": standard - np.log(tau[:, np.newaxis]),
            "standard": standard,
        } | ({} if self.is_logit else {"sigma": sigma})

    def marginal_terms(self, draws):
        """Return each cluster's normal log-likelihood, with its intercept integrated out."""
        eta = predictor(draws["b"], np.zeros((len(self.w), 1)), self.w)
        variance, tau = draws["sigma"][:, np.newaxis] ** 2, draws["tau"]
        score = (self.sums - self.counts * eta).sum(axis=2) / variance
        gain = 1 + self.counts.sum(axis=1) * tau**2 / variance
        given = self._normal_terms(eta, np.sqrt(variance)[..., np.newaxis]).sum(axis=2)
        return given + (score**2 * tau**2 / gain - np.log(gain)) / 2

    def _normal_terms(self, eta, sigma):
        errors = self.squares - 2 * eta * self.sums + self.counts * eta**2
        return -self.counts * np.log(sigma) - errors / (2 * sigma**2)


def predictor(b, u, w):
    b = b[..., np.newaxis, :]
    level = b[..., 0] + b[..., 1] * w + u[..., 0]
    slope = b[..., 2] + u[..., 1:].sum(axis=-1)
    return level[..., np.newaxis] + slope[..., np.newaxis] * X


@numba.njit(cache=True, fastmath=True)
def _fit(eta, counts, sums, is_logit, variance):
    """Return each cluster's log-likelihood, less what does not depend on eta."""
    total = np.zeros(len(eta))
    for j in range(len(eta)):
        for side in range(2):
            e = eta[j, side]
            cumulant = np.log1p(np.exp(e)) if is_logit else e * e / 2
            total[j] += (sums[j, side] * e - counts[j, side] * cumulant) / variance
    return total


@numba.njit(cache=True, fastmath=True)
def _sample(w, counts, sums, squares, is_logit, effects, draws, seed):
    """Metropolis within Gibbs, which moves b and tau both with u fixed and with b + u fixed."""
    np.random.seed(seed)  # noqa: NPY002 (numba's own generator)
    normal, exponential, chi2 = np.random.randn, np.random.exponential, np.random.chisquare
    size, warm_up, thin = len(w), 100, 2
    columns = np.ones((3, size, 2))
    columns[1] *= w.reshape(size, 1)
    columns[2] *= X
    b, tau, variance, u = np.zeros(3), np.ones(effects), 1.0, 0.5 * normal(size, effects)
    eta = u[:, :1] + u[:, 1:].sum(axis=1).reshape(size, 1) * X
    information = counts.sum(axis=1) * (0.18 if is_logit else 1.0)
    out = np.empty((draws, 3)), np.empty((draws, effects)), np.empty(draws)
    out_u = np.empty((draws, size, effects))
    for step in range(-warm_up * thin, draws * thin):
        fit = _fit(eta, counts, sums, is_logit, variance)
        for k in range(effects):
            column = columns[2 * k]
            jump = 2.4 * normal(size) / np.sqrt(information + tau[k] ** -2)
            new = _fit(eta + jump.reshape(size, 1) * column, counts, sums, is_logit, variance)
            for j in range(size):
                prior = jump[j] * (u[j, k] + jump[j] / 2) / tau[k] ** 2
                if new[j] - fit[j] - prior > -exponential():
                    u[j, k], fit[j] = u[j, k] + jump[j], new[j]
                    eta[j, 0] += jump[j] * column[j, 0]
                    eta[j, 1] += jump[j] * column[j, 1]
            tau[k] = np.sqrt((u[:, k] ** 2).sum() / chi2(size - 1))
        total = fit.sum()
        for move in range(3 + effects):
            k, jump = move - 3, 2.4 * normal() / np.sqrt(information.sum())
            change = (
                columns[move] if k < 0 else (u[:, k] / tau[k]).reshape(size, 1) * columns[2 * k]
            )
            proposed = _fit(eta + jump * change, counts, sums, is_logit, variance).sum()
            if (k < 0 or tau[k] + jump > 0) and proposed - total > -exponential():
                eta, total = eta + jump * change, proposed
                if k < 0:
                    b[move] += jump
                else:
                    u[:, k] *= 1 + jump / tau[k]
                    tau[k] += jump
        for place in range(1 + effects):
            k, along = place // 2, w if place == 1 else np.ones(size)
            weight = (along**2).sum()
            shift = (along * u[:, k]).sum() / weight + tau[k] * normal() / np.sqrt(weight)
            b[place] += shift
            u[:, k] -= shift * along
        if not is_logit:
            variance = (squares - 2 * eta * sums + counts * eta**2).sum() / chi2(counts.sum())
        if step >= 0:
            at = step // thin
            out[0][at], out[1][at], out[2][at], out_u[at] = b, tau, np.sqrt(variance), u
    return out[0], out[1], out[2], out_u
