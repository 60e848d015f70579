"""The verbs that every accumulator has, and what it is told."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from bwald_stream._support.jit import Floats, Integers

Arrays = Mapping[str, Floats]


class Design(NamedTuple):
    """What a chain's accumulators must hold.

    Attributes
    ----------
    walkers : int
        Draws in a step: 1 for a plain chain.
    batch : int
        The steps that wait in the chain's buffer to be absorbed together.
    lags : int or None
        Those of a fixed-lag estimator.
    watched, denominators : int
        The parameters that are sampled, and the expressions that the hypothesis divides by.
    clusters : int
        The independent units of the data, or 0 without a log-likelihood.
    controlled : int
        The parameters that control variates read, or 0 without them.
    """

    df: int
    walkers: int
    is_ensemble: bool
    batch: int
    lags: int | None
    watched: int
    denominators: int
    clusters: int
    controlled: int


class Extras(Protocol):
    """What came with some contrasts. Steps count from the first of these."""

    @property
    def divergent(self) -> Integers | None:
        """The step of each divergent transition, or None if the sampler does not say."""

    @property
    def log_likelihoods(self) -> tuple[Integers, Floats]:
        """Some steps, and for each of their draws a row with a term for each cluster."""

    @property
    def has_exact_gradient(self) -> bool:
        """Whether an adapter knows that the gradient is the log posterior's."""

    def taken(self, kind: type[Accumulator]) -> dict[int, dict[str, Any]]:
        """Return what other tests' like accumulators were after so many steps of these draws."""

    def sample_test(self, steps: range, out: Floats) -> None:
        """Write the denominators and the log-likelihood: shape (quantities, steps, walkers)."""

    def sample_parameters(self, steps: range, out: Floats) -> None:
        """Likewise write the watched parameters and the log density."""

    def sample_controls(self, steps: range, out: Floats) -> None:
        """Likewise write every parameter, the log density, and its gradient."""


class Steps(NamedTuple):
    """The chain's steps ``first`` to ``first + length``, which begin at ``start`` in the data.

    ``contrasts`` has shape (df, steps * walkers). Buffered steps come without extras.
    """

    first: int
    length: int
    contrasts: Floats
    start: int
    extras: Extras | None = None


class Accumulator(ABC):
    """A summary of one chain, of bounded size. `chain.KINDS` lists them all.

    Attributes
    ----------
    name : str
        What a checkpoint calls it.
    is_buffered : bool
        Whether it needs only contrasts, and so can wait for a whole batch of them.
    """

    name: ClassVar[str]
    is_buffered: ClassVar[bool]

    @classmethod
    @abstractmethod
    def start(cls, design: Design) -> Self | None:
        """Return an empty one, or None if this design needs none."""

    @abstractmethod
    def absorb(self, steps: Steps) -> None:
        """Take in the next steps. After Ctrl-C the same may come again, and count once."""

    @abstractmethod
    def copy(self) -> Self:
        """Return one that later steps leave alone."""

    @abstractmethod
    def pack(self) -> Arrays:
        """Return what `unpack` needs, in arrays that may be views."""

    @abstractmethod
    def unpack(self, arrays: Arrays, steps: int) -> None:
        """Become what was packed after so many steps, or raise ValueError.

        Every shape must be checked, because the kernels check none.
        """


def block_length(steps: int, capacity: int) -> int:
    """Return the least power of two that leaves a table of so many blocks some room."""
    return 1 << (steps // capacity).bit_length()


def fill(targets: Arrays, arrays: Arrays) -> None:
    """Copy saved arrays into place."""
    for key, target in targets.items():
        if arrays[key].shape != target.shape or not np.isfinite(arrays[key]).all():
            raise ValueError(f"the array {key!r} does not fit the header")
        target[...] = arrays[key]
