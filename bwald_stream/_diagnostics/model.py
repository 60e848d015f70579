"""``misspecified``, ``prior-matters`` and ``few-clusters``: what the log-likelihood shows."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bwald_stream._stats.long_run_variance import long_run_variance
from bwald_stream._stats.sandwich import Sandwich
from bwald_stream._stats.wald import Fit
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .problems import Diagnosis, Problem
from .sample import Sample, effective_draws

_REMEDY = (
    ", so T weighs the prior's evidence too, and its p-value does not have the stated error "
    "rate; test again under a wider prior, or report the posterior and not a p-value"
)
_IF_HIERARCHICAL = ". Random effects count as prior unless you pass clusters= and random_effects="
PASS_EFFECTS = (
    "pass clusters= and random_effects=, the log density of each cluster's effects, or terms "
    "from which they are integrated out"
)


class Sensitivity(NamedTuple):
    """Estimates for each of the `directions`, with their Monte Carlo errors.

    Attributes
    ----------
    share : ndarray
        The data's share of the precision.
    pull : ndarray
        How far the prior moves the mean, in posterior standard deviations.
    other_parameters : ndarray
        The effective number of other parameters: each adds a half to the variance of L.
    """

    share: Floats
    share_error: Floats
    pull: Floats
    pull_error: Floats
    other_parameters: Floats

    @property
    def share_at_least(self) -> Floats:
        return np.clip(self.share - 2 * self.share_error, 0, 1)


def with_robust_noise(run: Diagnosis) -> Diagnosis:
    """Add what stands in the way of a robust statistic."""
    if (found := run.analysis.sandwich) is None:
        complaint = "the log-likelihood has been taken at too few draws; run longer"
        early = Problem("too-few-draws", complaint) if run.is_sound else None
        return run._replace(growth=math.nan).plus(early)
    if math.isnan(found.wald):
        complaint = (
            "the log-likelihood's terms do not vary with every tested quantity, so the robust "
            "covariance has no inverse; check that they are this model's, one for each observation"
        )
        return run._replace(growth=math.nan).plus(Problem("singular", complaint))
    run = run._replace(growth=max(run.growth, found.noise / thresholds.MOST_NOISE))
    if not (found.noise > thresholds.MOST_NOISE and run.is_sound):
        return run
    complaint = (
        f"Monte Carlo noise makes up {min(found.noise, 1):.0%} of the robust variance; run longer. "
        "If that share does not fall, the log-likelihood's terms do not differ in what they say of "
        "the tested quantities, as when one observation or cluster alone determines them"
    )
    return run.plus(Problem("too-few-draws", complaint))


def misspecified(run: Diagnosis, sample: Sample) -> Problem | None:
    """Find a sandwich variance that differs from the posterior's, in a test that uses the latter.

    If the likelihood is right the two agree, by the equality that White (1982, Econometrica 50:1)
    tests. They are compared for each tested quantity, for the combination that is tested and on
    average, so the advice does not depend on how near the null the mean happens to lie.
    """
    analysis, robust = run.analysis, run.analysis.sandwich
    if robust is None or math.isnan(robust.wald) or sample.binding.options.robust:
        return None
    if run.has("random-effects") or (data := sensitivity(run, sample)) is None:
        return None
    clusters, df = robust.scores.shape[1], analysis.df
    parts = (directions(run.analysis.moments) @ robust.scores) ** 2
    # A prior, and fitting many parameters to few data, shrink the sandwich of a right model.
    leverage = (1 + data.other_parameters) / clusters
    least = data.share_at_least * np.maximum(1 - leverage, 0)
    if df > 1:
        average = (robust.scores * (run.analysis.moments.precision @ robust.scores)).mean(axis=0)
        parts, least = np.vstack([parts, average]), np.append(least, least.min())

    totals, error = parts.sum(axis=1), _ratio_error(run, robust, parts)
    chances = np.array([[thresholds.RATIO_CHANCES[0]], [thresholds.RATIO_CHANCES[1]]]) / len(parts)
    above, below = np.minimum(
        1 / thresholds.VARIANCE_RATIO, np.exp(special.stdtrit(clusters - 1, chances) * error)
    )
    excess = np.maximum((totals - robust.noise_ratio) * above, least / totals * below)
    if excess[worst := int(excess.argmax())] <= 1:
        return None
    quantity = describe_direction(worst, run.analysis.binding.labels)
    if df > 1 and worst == len(parts) - 1:
        quantity = "the tested quantities, on average,"
    return Problem(
        "misspecified",
        f"the sandwich variance of {quantity} is {totals[worst]:.2g} times the posterior's, so "
        f"the likelihood seems to be wrong: T is {df + analysis.wald:,.2f}, and the robust T "
        f"{df + robust.wald:,.2f}; use robust=True, or a model that fits the data's spread",
        is_advice=True,
    )


def _ratio_error(run: Diagnosis, robust: Sandwich, parts: Floats) -> Floats:
    """Return the error, from the data and the chain, of the logarithm of each row's sum."""
    of_data = parts.shape[1] * parts.var(axis=1) / parts.sum(axis=1) ** 2
    return np.asarray(np.sqrt(of_data + 2 / run.analysis.variance_ess + 4 * robust.slope_variance))


def _small_sandwich(run: Diagnosis, data: Sensitivity | None = None) -> str | None:
    """Tell of a sandwich variance far below the posterior's, as when the terms leave much out.

    Their share of the precision is then small too. Where ``data`` rules that out, the cause is
    heteroskedasticity or pairing, which is what a sandwich is for.
    """
    if (robust := run.analysis.sandwich) is None or math.isnan(robust.wald):
        return None
    parts = (directions(run.analysis.moments) @ robust.scores) ** 2
    ratios = parts.sum(axis=1)
    errors = -special.stdtrit(parts.shape[1] - 1, thresholds.SMALL_RATIO_CHANCE / len(parts))
    # The error is large where one cluster makes up the variance, however small that is.
    least = thresholds.TINY_RATIO * (parts.shape[1] >= thresholds.FEWEST_CLUSTERS)
    bars = np.exp(-errors * _ratio_error(run, robust, parts)).clip(least, thresholds.SMALL_RATIO)
    if data is not None:
        ratios = np.where(data.share_at_least > thresholds.SMALL_RATIO, np.inf, ratios)
    if not ratios[worst := int((ratios / bars).argmin())] < bars[worst]:
        return None
    quantity = describe_direction(worst, run.analysis.binding.labels)
    return f"the sandwich variance of {quantity} is only {ratios[worst]:.2g} times the posterior's"


def prior_matters(run: Diagnosis, sample: Sample) -> Problem | None:
    """Find a prior that supplies much of the precision, or moves the mean.

    T has its chi-squared limit only where the data outweigh the prior.
    """
    observations, likelihood = run.analysis.binding.observations, run.analysis.binding.likelihood
    if likelihood is None or run.has("random-effects"):
        return None
    if likelihood.effects is not None:
        return _prior_beside_effects(run, sample)
    if not observations or (found := sensitivity(run, sample)) is None:
        return None
    effect, code = _effect_of_prior(run, found), "prior-matters"
    if found.other_parameters.min() < thresholds.FEWEST_EFFECTS:
        has_others = run.analysis.binding.watched.untested > 0
        text = effect and f"the prior {effect}{_REMEDY}{_IF_HIERARCHICAL * has_others}"
    else:
        text = _prior_or_population(run, found, effect)
        is_large = found.other_parameters.min() >= thresholds.POPULATION_SIZE
        if is_large and found.share.min() < thresholds.POPULATION_SHARE:
            code = "random-effects"
    return Problem(code, text, is_advice=True) if text else None


def _prior_or_population(run: Diagnosis, found: Sensitivity, effect: str | None) -> str | None:
    """Give both causes, since the distribution of random effects acts just as a prior does.

    Many parameters make the share noisy, so a robust test also goes by its sandwich.
    """
    is_robust = run.analysis.binding.options.robust
    finding = effect and f"something besides the log-likelihood {effect}"
    if not (finding := finding or (_small_sandwich(run, found) if is_robust else None)):
        return None
    harm = "the robust variance is too small" if is_robust else "T is valid as it is"
    return (
        f"{finding}, and the draws cannot tell why. If the prior is tight, the p-value does not "
        "have the stated error rate; test again under a wider prior. If the model has random "
        f"effects, their distribution does the same, and {harm}; {PASS_EFFECTS}"
    )


def _effect_of_prior(run: Diagnosis, found: Sensitivity) -> str | None:
    observations = run.analysis.binding.observations
    errors = -special.ndtri(thresholds.PRIOR_CHANCE / len(found.share))
    # Under a flat prior the mean still lies off the mode, as a variance's does by this much.
    skew = found.other_parameters / np.sqrt(2 * observations)
    is_tight = found.share < np.minimum(thresholds.DATA_SHARE, 1 - errors * found.share_error)
    is_pulled = np.abs(found.pull) - skew > np.maximum(
        thresholds.PRIOR_PULL, errors * found.pull_error
    )
    if is_tight.any():
        worst = int(np.where(is_tight, found.share, np.inf).argmin())
    elif is_pulled.any():
        worst = int(np.abs(is_pulled * found.pull).argmax())
    else:
        return None
    quantity, effects = describe_direction(worst, run.analysis.binding.labels), []
    if is_tight[worst]:
        share = min(1 - found.share[worst], 1)
        effects.append(f"supplies about {share:.0%} of the precision of {quantity}")
    if is_pulled[worst]:
        pull, whose = found.pull[worst], "its mean" if effects else f"the mean of {quantity}"
        effects.append(f"pulls {whose} {'up' if pull > 0 else 'down'} by {abs(pull):.1f} sd")
    return " and ".join(effects)


def _prior_beside_effects(run: Diagnosis, sample: Sample) -> Problem | None:
    """Judge by the sandwich, since a power of the effects' density moves their scale by itself."""
    if not is_settled(run, sample) or (finding := _small_sandwich(run)) is None:
        return None
    text = (
        f"{finding}, and the draws cannot tell why. Check that random_effects is the log density "
        "of all of a cluster's effects: intercepts, slopes and nested ones. Check that you do not "
        "test one cluster's own effect, which no robust test can do. If the prior is tight, test "
        "again under a wider one. Otherwise the data are paired or heteroskedastic, and T is valid"
    )
    return Problem("prior-matters", text, is_advice=True)


def few_clusters(run: Diagnosis, sample: Sample) -> Problem | None:
    """Tell of too few clusters for the chi-squared limit of the robust statistic.

    Were the n clusters alike and their scores normal, W would follow Hotelling's T-squared, which
    is m (n - 1) / (n - m) times an F variable with m and n - m degrees of freedom.
    """
    analysis, binding = run.analysis, run.analysis.binding
    if not sample.binding.options.robust:
        return None
    count, df = binding.clusters, analysis.df
    if (
        count >= thresholds.FEWEST_CLUSTERS
        and _tail(special.chdtri(df, thresholds.NOMINAL_SIZE), df, count) <= thresholds.HIGHEST_SIZE
    ):
        return None
    unit = "observations" if count == binding.observations else "clusters"
    remedy = "confirm a rejection with a wild bootstrap"
    if not math.isnan(analysis.wald):
        pvalue = _tail(analysis.wald, df, count)
        if binding.options.side:
            pvalue = pvalue / 2 if analysis.sign > 0 else 1 - pvalue / 2
        remedy = f"allowing for their number gives p = {pvalue:#.2g}, which may still be too small"
    return Problem(
        "few-clusters",
        f"{count:,} {unit} are few for a robust test of {df} restriction{'s' * (df > 1)}, which "
        f"then rejects true nulls too often; {remedy}",
        is_advice=True,
    )


def _tail(wald: float, df: int, clusters: int) -> float:
    return float(special.fdtrc(df, clusters - df, wald * (clusters - df) / (df * (clusters - 1))))


def is_settled(run: Diagnosis, sample: Sample) -> bool:
    """Tell whether the sample stands for the posterior, and is large enough to judge by."""
    is_large = effective_draws(run.analysis, sample) >= thresholds.FEWEST_SAMPLED
    return is_large and not run.has("drift", "stuck", "chains-disagree")


def directions(moments: Fit) -> Floats:
    """Return rows that standardise each contrast, and last the combination that is tested."""
    each = np.diag(moments.inverse_sd)
    if len(each) == 1 or moments.wald < 1e-200:
        return each
    return np.vstack([each, moments.gradient / np.sqrt(moments.wald)])


def describe_direction(direction: int, labels: tuple[str, ...]) -> str:
    """Name one of the `directions`."""
    is_contrast = direction < len(labels)
    return repr(labels[direction]) if is_contrast else "a combination of the tested quantities"


def sensitivity(run: Diagnosis, sample: Sample) -> Sensitivity | None:
    """Measure what the data and the prior each do, or return None if the sample cannot show it.

    Raise the likelihood to a power (Kallioinen, Paananen, Bürkner and Vehtari, arXiv:2107.14054).
    With L its logarithm and z a standardised quantity, z's mean moves at the rate Cov(z, L), and
    its variance at the rate Cov(z^2, L). In a normal posterior the first is how far the prior
    pulls z, and the second is minus the data's share of z's precision.

    The slopes of L on z and on z^2 / 2 say the same of a normal posterior, with less noise. Other
    shapes mislead the two estimates in different ways, so the one that blames the prior less is
    taken.
    """
    moments = run.analysis.moments
    if not is_settled(run, sample):
        return None
    total = sample.values[-1]
    known = np.flatnonzero(np.isfinite(total))
    if len(known) < thresholds.FEWEST_SAMPLED:
        return None
    total = total[known] - total[known].mean()
    z = directions(moments) @ (sample.contrasts[:, known] - moments.mean[:, np.newaxis])
    z -= z.mean(axis=1, keepdims=True)
    if not (variance := z.var(axis=1)).all():
        return None
    z /= np.sqrt(variance)[:, np.newaxis]
    square = z * z - 1
    skew = (square * z).mean(axis=1, keepdims=True)
    curve = square - skew * z  # uncorrelated with z
    spread = (curve * curve).mean(axis=1, keepdims=True)
    if spread.min() < 1e-6:
        return None

    # Each slope is the mean of L times one of these.
    levers = np.array([z - skew * curve / spread, curve / spread])
    linear, quadratic = (levers @ total / len(total))[..., np.newaxis]
    residuals = total - linear * z - quadratic * square
    bounds = known.searchsorted(sample.bounds)
    variances = long_run_variance((levers * residuals).reshape(-1, len(total)), bounds)[0]
    linear_error, quadratic_error = np.sqrt(variances).reshape(2, -1) / len(total)
    shift, slope = z @ total / len(total), linear[:, 0]
    # A curvature is a share in units of the posterior's variance, which all draws know best.
    share = -2 * quadratic[:, 0] / variance
    of_units = share * np.sqrt(2 / run.analysis.variance_ess)
    return Sensitivity(
        share=np.maximum(share, -square @ total / len(total)),
        share_error=np.hypot(2 * quadratic_error / variance, of_units),
        pull=-np.median([shift, slope, np.zeros(len(z))], axis=0),
        pull_error=linear_error,
        other_parameters=2 * residuals.var(axis=1),
    )
