"""What every accumulator can do, and the piece of a chain that it is given."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bwald_stream._draws.batch import Batch
from bwald_stream._draws.picker import Picker
from bwald_stream._draws.stats import Stats
from bwald_stream._support.jit import Floats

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
        The parameters that control variates read: all, or none if there are too many.
    has_controls : bool
        Whether control variates are on.
    has_effects : bool
        Whether the clusters' terms include the density of their random effects.
    blocks, sampled : int
        The room in the block table, and the most steps in the thinned sample.
    is_diagonal : bool
        Whether cells leave out the cross-moments, as a summary's do.
    is_ranked : bool
        Whether normal scores are summed.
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
    has_controls: bool
    has_effects: bool
    blocks: int
    sampled: int
    is_diagonal: bool
    is_ranked: bool


@dataclass(slots=True)
class Piece:
    """Consecutive steps of a chunk, checked so that a chain can take them without failing.

    Its *rows* are its steps, counted from 0. What is not tested stays where the user left it,
    and is read only at the few rows that a sample keeps.

    Attributes
    ----------
    contrasts : ndarray, shape (df, rows * walkers)
    denominators : callable
        Returns what the hypothesis divides by, laid out like the contrasts.
    likelihood_rows : range
        The rows at which the log-likelihood was taken.
    log_likelihoods : ndarray, shape (len(likelihood_rows) * walkers, clusters)
    densities : ndarray or None
        The part of those that is the density of random effects.
    draws, stats
        Those of the whole chunk, in which row 0 is at ``start``.
    watched, controlled, gradients : Picker
        What the samples read of a draw, and of its gradient.
    shared : mapping
        For each kind of sample that a group's tests share, what an earlier test's has become,
        by the steps that it then had.
    """

    contrasts: Floats
    denominators: Callable[[], Floats]
    likelihood_rows: range
    log_likelihoods: Floats
    densities: Floats | None
    draws: Batch
    stats: Stats
    start: int
    watched: Picker
    controlled: Picker
    gradients: Picker
    shared: Mapping[type[Accumulator], dict[int, dict[str, Any]]]

    def in_chunk(self, rows: range) -> range:
        return range(rows.start + self.start, rows.stop + self.start, rows.step)


class Accumulator(ABC):
    """A summary of one chain, of bounded size. `chain.KINDS` lists them all.

    Each is `Buffered` or `Unbuffered`. After Ctrl-C either may be given the same steps again,
    and must count them once.

    Attributes
    ----------
    name : str
        What a checkpoint calls it.
    """

    name: ClassVar[str]

    @classmethod
    @abstractmethod
    def start(cls, design: Design) -> Self | None:
        """Return an empty one, or None if this design needs none."""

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


class Buffered(Accumulator):
    """Needs only the contrasts, and so can wait for a whole batch of them."""

    @abstractmethod
    def absorb(self, contrasts: Floats, rows: range, first: int) -> None:
        """Take in some steps of a (df, steps * walkers) array, as the chain's from ``first``."""


class Unbuffered(Accumulator):
    """Needs more of a draw than its contrasts, and so must see it as it arrives."""

    @abstractmethod
    def absorb(self, piece: Piece, rows: range, first: int) -> None:
        """Take in some rows of a piece, as the chain's steps from ``first``."""


def block_length(steps: int, capacity: int) -> int:
    """Return the least power of two that leaves a table of so many blocks some room."""
    return 1 << (steps // capacity).bit_length()


def fill(targets: Arrays, arrays: Arrays) -> None:
    """Copy saved arrays into place."""
    for key, target in targets.items():
        if arrays[key].shape != target.shape or not np.isfinite(arrays[key]).all():
            raise ValueError(f"the array {key!r} does not fit the header")
        target[...] = arrays[key]
