"""What the adapters check before a run or at its first draw, so that no time is lost."""

from __future__ import annotations

import copy
import gc
import os
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bwald_stream._draws.chunk import Chunk
from bwald_stream._specification.likelihood import Choice
from bwald_stream._stream.base import BaseStream
from bwald_stream._support.arguments import rely_on, whole_number


def refuse_used(stream: BaseStream[object]) -> None:
    """Refuse to continue a stream's chains with new ones, which may even repeat their draws."""
    if fed := stream._draws_fed():
        raise ValueError(
            f"the stream already holds {fed:,} draws, and this run starts new chains; "
            "give it a new stream, and pool the two with merge if their seeds differ"
        )


def refuse_options(options: Mapping[str, object], reasons: Mapping[str, str]) -> None:
    for option, reason in reasons.items():
        if option in options:
            raise TypeError(f"{option} cannot be given here: {reason}")


def chain_count(sample_options: Mapping[str, object]) -> int:
    chains = sample_options.get("chains")
    return whole_number("chains", 4 if chains is None else chains, minimum=1)


def refuse_oversized(
    library: str, draws: int, widths: Sequence[int], *, extra_draws: int = 0, filled: int = 0
) -> None:
    """Refuse a cap for which a library could not reserve room, and might abort the process.

    It reserves an array for each of ``widths``, with a row for each draw and each of the
    ``extra_draws`` of tuning, and at once writes ``filled`` numbers a draw. Asking for the
    same arrays costs nothing, as they stay empty.
    """

    def fits(rows: int) -> bool:
        try:
            _ = [np.empty((rows + extra_draws, width)) for width in widths]
        except (MemoryError, ValueError):
            return False
        return 8 * filled * rows < _memory_bytes() / 2

    most = draws
    while most > 1 and not fits(most):
        most = 10 ** (len(str(most - 1)) - 1)  # the next power of ten below
    if most < draws:
        raise no_room(library, draws, f"lower max_draws: {most:,} would fit")


def no_room(library: str, draws: int, remedy: str = "lower max_draws") -> ValueError:
    return ValueError(
        f"{library} reserves room for every draw at the start, and this machine has none for "
        f"{draws:,} draws of this model in each chain; {remedy}"
    )


def _memory_bytes() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows, which grants no memory that it lacks
        return np.inf


# Which of a model's sites make up its likelihood.


class Sites(NamedTuple):
    """The names in a PyMC or NumPyro model, and the shapes of its potentials.

    Attributes
    ----------
    terms : list
        The observed sites and the potentials, in the model's order.
    potentials : mapping
        The number of axes of each ``pm.Potential`` or ``numpyro.factor``.
    constant : collection
        The potentials that depend on no parameter.
    """

    library: str
    parameters: Collection[str]
    terms: list[str]
    potentials: Mapping[str, int]
    constant: Collection[str]

    def chosen(self, choice: Choice, recorded: Collection[str]) -> list[str]:
        """Return the names whose terms a test needs, or none if the draw has them all.

        ``recorded`` names the variables of a draw.
        """
        names = self._evident() if choice is True else list(choice)
        for name in names:
            if name not in self.terms and f"{name}_observed" in self.terms:
                raise self.refusal(f"{name!r} has missing values", f"name '{name}_observed'")
            if name in self.parameters:
                raise self.refusal(f"{name!r} is a parameter", f"choose among {self.terms}")
            if self.potentials.get(name) == 0:
                raise self.refusal(
                    f"{name!r} is one number, which may be a sum over observations",
                    "keep its terms apart, or give it the shape (1,) if it is one observation",
                )
        if set(names).isdisjoint(self.terms):
            return []
        for name in names:
            if name not in self.terms and name not in recorded:
                raise self.refusal(f"it has no {name!r}", f"choose among {self.terms}")
        return names

    def refusal(self, cause: str, remedy: str = "pass a function of a draw instead") -> ValueError:
        return ValueError(
            f"log_likelihood takes the terms from the {self.library} model, but {cause}; {remedy}"
        )

    def _evident(self) -> list[str]:
        names = [name for name in self.terms if name not in self.constant]
        if not names:
            raise self.refusal(
                f"it has no observed {'variable' if self.library == 'PyMC' else 'site'}"
            )
        if len(names) > 1 and (unclear := [name for name in names if name in self.potentials]):
            observed = [name for name in names if name not in unclear]
            raise self.refusal(
                f"{', '.join(map(repr, unclear))} may be prior or likelihood",
                f"name the sites that are likelihood, as in log_likelihood={names}"
                + f" or log_likelihood={observed}" * bool(observed),
            )
        return names


# Bambi samples with centred predictors, and corrects the intercept only afterwards.


def refuse_centred_intercept(
    stream: BaseStream[object],
    draw: Mapping[str, Any],
    as_chunk: Callable[[Mapping[str, Any]], Chunk],
    is_sampled: Callable[[Any], bool],
) -> None:
    """Refuse a test that reads an intercept which Bambi will shift.

    ``is_sampled`` says whether a PyMC model may be the one that made ``draw``.
    """
    for name in _centred_intercepts(is_sampled) & draw.keys():
        # Only a trial can tell what a function reads.
        blanked = {**draw, name: np.full(np.shape(draw[name]), np.nan)}
        if _takes(stream, as_chunk(draw)) and not _takes(stream, as_chunk(blanked)):
            raise ValueError(
                f"Bambi samples {name!r} with the predictors centred, and shifts it only after the "
                "run, so a live test would be of another quantity; build the model with "
                "center_predictors=False, or test the finished fit with wald_test"
            )


def _centred_intercepts(is_sampled: Callable[[Any], bool]) -> set[str]:
    if (bambi := sys.modules.get("bambi")) is None:
        return set()
    # A PyMC model has no link to the Bambi model that built it.
    built = [m for m in gc.get_objects() if bambi.Model in type(m).__mro__ and vars(m).get("built")]
    found = [_intercepts(model) for model in built if is_sampled(model.backend.model)]
    return set.intersection(*found) if found else set()


def _intercepts(model: Any) -> set[str]:
    if not model.center_predictors:
        return set()
    parts = getattr(model.backend, "distributional_components", None)
    rely_on("bambi", "the backend's distributional_components", parts is not None)
    components = (part.component for part in model.backend.distributional_components.values())
    terms = (c.intercept_term for c in components if c.intercept_term and c.common_terms)
    return {term.alias or term.name for term in terms}


def _takes(stream: BaseStream[object], chunk: Chunk) -> bool:
    try:
        copy.deepcopy(stream)._feed_chunk(chunk)
    except ValueError:
        return False
    return True
