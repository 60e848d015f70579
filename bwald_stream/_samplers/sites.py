"""Decide which of a model's sites make up its likelihood."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

from bwald_stream._specification.likelihood import Choice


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
