"""``random-effects``: terms that are conditional on effects, or a density that does not mend them.

A term that is conditional on its cluster's own effect varies with that effect, as no other term
does. If the data give the share 1 - B of the effect's precision, that part of the term has a
variance of (1 - B^2) / 2, and is skewed as minus a chi-squared is. The sandwich variance of a
parameter of the effects' population is then B^2 of what it should be.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from bwald_stream._draws.labels import split
from bwald_stream._specification.binding import Binding
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .model import is_settled, prior_matters, sensitivity, small_sandwich
from .problems import Diagnosis, Problem
from .sample import Sample

_REMEDY = (
    "pass clusters= and random_effects=, the log density of each cluster's effects, or terms "
    "from which they are integrated out"
)


class _OwnParts(NamedTuple):
    """What is left of each of some terms, once it is regressed on the others.

    ``variance`` and ``skewness`` are medians over the terms.
    """

    values: Floats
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
        return cls(standard, float(np.median(variance)), float(np.median(skewness)))


def random_effects(run: Diagnosis, sample: Sample) -> Problem | None:
    """Find random effects that the terms do not allow for."""
    binding = run.analysis.binding
    if binding.likelihood is None or not binding.clusters:
        return None
    if binding.likelihood.effects is None:
        complaint = sample.once(_conditional_terms) or _population_as_prior(run, sample)
    else:
        complaint = _wrong_density(run, sample)
    return None if complaint is None else Problem("random-effects", complaint, is_advice=True)


def _conditional_terms(sample: Sample) -> str | None:
    binding, (terms, total) = sample.binding, _sampled_terms(sample)
    if len(total) < thresholds.FEWEST_SAMPLED:
        return None
    # Too few parameters rule it out, unless the total varies with many that the draws lack.
    parameters = binding.contrasts.namespace.size - len(binding.terms.positions)
    lacks_some = thresholds.UNSEEN * parameters < min(2 * total.var(), binding.clusters)
    if parameters <= binding.clusters and not lacks_some:
        return None
    own = _OwnParts.of(terms)
    least_skew = thresholds.OWN_SKEW + thresholds.OWN_SKEW_IF_FEW / binding.clusters
    if own.variance < thresholds.OWN_VARIANCE or -own.skewness < least_skew:
        return None
    unit = "observation" if binding.clusters == binding.observations else "cluster"
    return (
        f"each {unit} seems to have parameters of its own, on which its log-likelihood is "
        f"conditional, so {_consequence(binding)}; {_REMEDY}"
    )


def _population_as_prior(run: Diagnosis, sample: Sample) -> str | None:
    """Tell of effects that several clusters or observations may share.

    Draws cannot tell their population's distribution from a prior. But a model with a long vector
    of untested parameters is more likely to have the former.
    """
    binding = run.analysis.binding
    if not (prior_matters(run, sample) or (binding.options.robust and small_sandwich(run))):
        return None
    data = sensitivity(run, sample)
    if data is None or data.other_parameters.min() < thresholds.FEWEST_EFFECTS:
        return None
    sizes = Counter[str]()
    for name, shape in binding.contrasts.namespace.shapes.items():
        sizes[split(name)[0]] += math.prod(shape)
    tested = re.findall(r"\w+", " ".join(binding.labels))
    for name, size in sizes.most_common() if len(sizes) > 1 else ():
        if name not in tested and thresholds.FEWEST_EFFECTS <= size <= binding.observations / 2:
            return (
                f"the log-likelihood alone does not account for the posterior. If {name!r} holds "
                f"random effects, {_consequence(binding)}; {_REMEDY}. If the model has none, test "
                "again under a wider prior"
            )
    return None


def _consequence(binding: Binding) -> str:
    if binding.options.robust:
        return "the robust variance of their population's parameters is far too small"
    return "the model and the prior were not checked, though T needs no mending"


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
    squares = (given.values @ density.values.T / len(total)) ** 2
    is_paired = np.median(squares.diagonal()) > thresholds.PAIRED * np.median(squares)
    if min(given.variance, density.variance) > thresholds.OWN_VARIANCE and not is_paired:
        return (
            "the entries of random_effects do not vary with their own clusters' log-likelihood; "
            "they must follow the sorted labels of clusters, and cannot be crossed with them"
        )
    return None


def _sampled_terms(sample: Sample) -> tuple[Floats, Floats]:
    """Return some clusters' terms, then any densities in them; and the total of all terms."""
    binding = sample.binding
    rows = sample.values[len(binding.labels) + len(binding.contrasts.denominators) :]
    rows = rows[:, np.isfinite(rows).all(axis=0)]
    return rows[:-1], rows[-1]
