"""All that follows once a hypothesis has met the parameters of a draw."""

from __future__ import annotations

from typing import NamedTuple

from bwald_stream._draws.picking import Picker
from bwald_stream._hypothesis.contrasts import Contrasts

from .accumulators.base import Design
from .accumulators.chain import batch_length
from .controlling import Controlled
from .likelihood import Likelihood
from .options import Options
from .watching import Watched


class Binding(NamedTuple):
    """What is read from each draw.

    Attributes
    ----------
    terms : Picker
        The log-likelihood's terms, where a draw holds them.
    observations, clusters : int
        The log-likelihood's terms, and their groups. Both may be 0 until the first draw.
    """

    contrasts: Contrasts
    watched: Watched
    likelihood: Likelihood | None
    terms: Picker
    controls: Controlled
    observations: int = 0
    clusters: int = 0

    @classmethod
    def checked(
        cls, contrasts: Contrasts, options: Options, likelihood: Likelihood | None
    ) -> Binding:
        options.check_size(contrasts)
        terms = None if likelihood is None else likelihood.parameters(contrasts.namespace)
        picker = Picker(contrasts.namespace, terms or ())
        watched = Watched.choose(contrasts, options.watch, picker.positions)
        binding = cls(contrasts, watched, likelihood, picker, Controlled.of(contrasts, options))
        return binding.with_observations(len(terms) if terms else None)

    @property
    def is_plain(self) -> bool:
        """Whether T needs no more of a draw than its contrasts."""
        return self.likelihood is None and not self.controls.size

    def with_observations(self, count: int | None) -> Binding:
        if self.likelihood is None:
            return self
        clusters = self.likelihood.count_clusters(count, len(self.contrasts.labels))
        return self._replace(observations=count or 0, clusters=clusters)

    def design(self, options: Options, walkers: int | None) -> Design:
        """Lay out the accumulators of an ensemble, or for None of a plain chain."""
        return Design(
            df=len(self.contrasts.labels),
            walkers=walkers or 1,
            is_ensemble=walkers is not None,
            batch=batch_length(walkers or 1),
            lags=None if options.nse == "adaptive" else options.lags,
            watched=len(self.watched.positions),
            denominators=len(self.contrasts.denominators),
            clusters=self.clusters,
            controlled=self.controls.size,
        )
