"""``random-effects``: terms that are conditional on effects, or a density that does not mend them.

A term that is conditional on its cluster's own effect varies with that effect, as no other term
does. If the data give the share 1 - B of the effect's precision, that part of the term has a
variance of (1 - B^2) / 2, and is skewed as minus a chi-squared is. The sandwich variance of a
parameter of the effects' population is then B^2 of what it should be.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bwald_stream._stats.rhat import normal_scores
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .model import PASS_EFFECTS, is_settled, sensitivity
from .problems import Diagnosis, Problem
from .sample import Sample


class _OwnParts(NamedTuple):
    """What is left of each of some terms, once it is regressed on the others.

    ``variance`` and ``skewness`` are medians over the terms.
    """

    values: Floats
    variances: Floats
    variance: float
    skewness: float

    @classmethod
    def of(cls, terms: Floats) -> _OwnParts:
        centred = terms - terms.mean(axis=1, keepdims=True)
        cov = centred @ centred.T / centred.shape[1]
        ridge = 1e-9 * (1 + cov.diagonal().max())  # a few parameters leave it singular
        precision = np.linalg.inv(cov + ridge * np.eye(len(cov)))
        own = precision @ centred / precision.diagonal()[:, np.newaxis]
        variance = (own * own).mean(axis=1) + ridge
        skewness = (own * own * own).mean(axis=1) / variance**1.5
        standard = own / np.sqrt(variance)[:, np.newaxis]
        return cls(standard, variance, float(np.median(variance)), float(np.median(skewness)))


def random_effects(run: Diagnosis, sample: Sample) -> Problem | None:
    """Find random effects that the terms do not allow for."""
    binding = run.analysis.binding
    if binding.likelihood is None or not binding.clusters:
        return None
    if binding.likelihood.effects is None:
        complaint = _unmended(run, sample)
    else:
        complaint = _wrong_density(run, sample)
    return None if complaint is None else Problem("random-effects", complaint, is_advice=True)


def _unmended(run: Diagnosis, sample: Sample) -> str | None:
    """Tell of conditional terms, unless the data alone are shown to fix the tested quantities."""
    if not sample.once(_are_conditional):
        return None
    binding, data = run.analysis.binding, sensitivity(run, sample)
    if data and (data.share_at_least**2 * thresholds.VARIANCE_RATIO > 1).all():
        return None
    unit = "observation" if binding.clusters == binding.observations else "cluster"
    finding = (
        f"each {unit} seems to have parameters of its own, on which its log-likelihood is "
        "conditional"
    )
    if not binding.options.robust:
        return (
            f"{finding}. That does T no harm, but the model and the prior were not checked, and a "
            f"tight prior would not show; to check them, {PASS_EFFECTS}"
        )
    return (
        f"{finding}, and the draws cannot tell of which kind. If they are random effects, the "
        f"robust variance of their population's parameters is far too small; {PASS_EFFECTS}. If "
        f"their priors are flat, as for fixed effects or a spline, a test of what varies within "
        f"clusters is valid; say so with random_effects=lambda draw: np.zeros({binding.clusters})"
    )


def _are_conditional(sample: Sample) -> bool:
    binding, (terms, total) = sample.binding, _sampled_terms(sample)
    if len(total) < thresholds.FEWEST_SAMPLED:
        return False
    # Too few parameters rule it out, unless the total varies with many that the draws lack.
    parameters = binding.contrasts.namespace.size - len(binding.terms.positions)
    lacks_some = thresholds.UNSEEN * parameters < min(2 * total.var(), binding.clusters)
    if parameters <= binding.clusters and not lacks_some:
        return False
    own = _OwnParts.of(terms)
    least_skew = thresholds.OWN_SKEW + thresholds.OWN_SKEW_IF_FEW / binding.clusters
    return own.variance >= thresholds.OWN_VARIANCE and -own.skewness >= least_skew


def _wrong_density(run: Diagnosis, sample: Sample) -> str | None:
    """Find ``random_effects`` that are no log densities, or those of other clusters.

    The data and the density pull on an effect from either side, so the two parts of a cluster's
    term are correlated as those of different clusters are not.
    """
    rows, total = _sampled_terms(sample)
    if len(total) < thresholds.FEWEST_SAMPLED or not is_settled(run, sample):
        return None
    terms, densities = np.split(rows, 2)
    given, density = _OwnParts.of(terms - densities), _OwnParts.of(densities)
    if (
        density.variance > thresholds.VARYING_DENSITY
        and -density.skewness < thresholds.DENSITY_SKEW
    ):
        return (
            "random_effects does not vary as a log density does, and may hold the effects "
            "themselves; only a live PyMC or NumPyro model, or ArviZ's log_prior group, can turn "
            "their name into a density. Pass the density, such as -z**2 / 2 for standard normal z"
        )
    if _are_unpaired(given, density) or _are_partly_unpaired(given, density):
        return (
            "some entries of random_effects do not vary with their own clusters' log-likelihood; "
            "they must follow the sorted labels of clusters, as a function's result must whatever "
            "the draws' coordinates, and cannot be crossed with them"
        )
    return None


def _are_unpaired(given: _OwnParts, density: _OwnParts) -> bool:
    squares = (given.values @ density.values.T) ** 2
    is_paired = np.median(squares.diagonal()) > thresholds.PAIRED * np.median(squares)
    return min(given.variance, density.variance) > thresholds.OWN_VARIANCE and not is_paired


def _are_partly_unpaired(given: _OwnParts, density: _OwnParts) -> bool:
    """Find a density that goes with another cluster's term, or several that go with none.

    One pair's correlation may vanish by chance, so the squares of their normal scores count too.
    """
    rows = np.minimum(given.variances, density.variances) > thresholds.VARYING_DENSITY
    if rows.sum() < 2:
        return False
    scores = [normal_scores(part.values[rows]) for part in (given, density)]
    left, right = ([own, (own**2 - own.var(axis=1, keepdims=True)) / 2**0.5] for own in scores)
    ties = np.sum([(one @ other.T) ** 2 for one in left for other in right], axis=0)
    own = ties.diagonal()
    is_swapped = ties > thresholds.PAIRED * np.maximum.outer(own, own).clip(np.median(ties))
    alone = np.count_nonzero(own * thresholds.UNPAIRED < np.median(own))
    return bool(is_swapped.any() or alone >= thresholds.FEWEST_UNPAIRED)


def _sampled_terms(sample: Sample) -> tuple[Floats, Floats]:
    """Return some clusters' terms, then any densities in them; and the total of all terms."""
    binding = sample.binding
    rows = sample.values[len(binding.labels) + len(binding.contrasts.denominators) :]
    rows = rows[:, np.isfinite(rows).all(axis=0)]
    return rows[:-1], rows[-1]
