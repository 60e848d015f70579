"""Every k-th step of a chain, whole. When the room runs out, k doubles."""

from __future__ import annotations

import copy
from abc import abstractmethod
from typing import Self, cast

import numpy as np

from bwald_stream._draws.batch import ArrayBatch
from bwald_stream._draws.floats import as_floats
from bwald_stream._draws.picker import Picker
from bwald_stream._support.arguments import whole_number
from bwald_stream._support.jit import Floats

from .base import Arrays, Design, Piece, Unbuffered

MOST_WALKERS = 128
_MOST_STEPS = 1_024
_MOST_DRAWS = 8_192
_MOST_CONTROL_DRAWS, _MOST_CONTROL_NUMBERS = 1 << 16, 1 << 21
MOST_SAMPLED_CLUSTERS = 32
_FIRST_ROOM = 64  # steps


class Thinned(Unbuffered):
    """A sample that shows what moments cannot. Which steps it holds depends on counts alone.

    A step that has been written never changes. So any number of samples can look at one
    array, each as far as its own chain has come: copies, and the members of a group. Only the
    owner adds to it in place; any other first makes an array of its own.

    Attributes
    ----------
    values : ndarray, shape (quantities, room * walkers)
        Step ``k * stride`` is at place k. What is unknown is NaN.
    walkers : int
        How many of an ensemble's are kept.
    """

    def __init__(self, design: Design, quantities: int, capacity: int) -> None:
        self._design, self._capacity = design, capacity
        self.walkers = min(design.walkers, MOST_WALKERS)
        self.values, self.stride = np.empty((quantities, 0)), 1
        self.is_owner = False

    def kept(self, start: int, stop: int, stride: int) -> Floats:
        """Return the steps from ``start`` to ``stop`` that ``stride`` divides.

        The shape is (quantities, steps, walkers).
        """
        every = stride // self.stride
        return self._by_step()[:, -(-start // stride) * every : -(-stop // self.stride) : every]

    def absorb(self, piece: Piece, rows: range, first: int) -> None:
        end, shared = first + len(rows), piece.shared.get(type(self))
        if shared and end in shared:
            vars(self).update(shared[end], _design=self._design, is_owner=False)
            return
        stride = self.stride
        if end > stride * self._capacity:
            stride = stride_after(end, self._capacity)
        rows, place = rows[-first % stride :: stride], -(-first // stride)
        has_room = self.is_owner and (place + len(rows)) * self.walkers <= self.values.shape[1]
        if stride != self.stride or (rows and not has_room):
            self._move(first, end, stride)
        if rows:
            self._fill(piece, rows, self._by_step()[:, place : place + len(rows)])
        if shared is not None:
            shared[end] = dict(vars(self))

    def rearrange(self, sources: list[int | None]) -> None:
        """Hold other quantities: each is one of the present ones, or unknown."""
        if sources != list(range(len(self.values))):
            padded = np.vstack([self.values, np.full(self.values.shape[1], np.nan)])
            self.values = padded[[-1 if source is None else source for source in sources]]

    def trim(self, steps: int) -> None:
        """Shed any later steps in the array: those of a refused chunk, or of another sample."""
        if not np.isnan(self._by_step()[:, -(-steps // self.stride) :][:, :1]).all():
            self._move(steps, steps, self.stride)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.is_owner = False
        return twin

    def pack(self) -> Arrays:
        return {"values": self.values, "stride": np.array(float(self.stride))}

    def unpack(self, arrays: Arrays, steps: int) -> None:
        saved, stride = arrays["values"], whole_number("stride", arrays["stride"].item(), minimum=1)
        least = stride_after(steps, self._capacity)
        if not saved.size:  # format 1 kept no sample
            if steps:
                self._move(0, steps, least)
            return
        fits = saved.ndim == 2 and len(saved) == len(self.values) and saved.dtype == np.float64
        places, rest = divmod(saved.shape[-1], self.walkers)
        if not fits or rest or places * stride < steps or stride < least or stride.bit_count() > 1:
            raise ValueError("the thinned sample does not fit the header")
        self.values, self.stride = saved, stride

    @abstractmethod
    def _fill(self, piece: Piece, rows: range, out: Floats) -> None:
        """Write these rows to an array of shape (quantities, rows, walkers)."""

    def _by_step(self) -> Floats:
        quantities, columns = self.values.shape
        return self.values.reshape(quantities, columns // self.walkers, self.walkers)

    def _move(self, known: int, steps: int, stride: int) -> None:
        """Take the first ``known`` steps into a new array with room for ``steps``."""
        room = min(self._capacity, max(_FIRST_ROOM, 1 << (-(-steps // stride) - 1).bit_length()))
        values = np.full((len(self.values), room, self.walkers), np.nan)
        earlier = self.kept(0, known, stride)
        values[:, : earlier.shape[1]] = earlier
        self.values, self.stride, self.is_owner = values.reshape(len(values), -1), stride, True


class ContrastSample(Thinned):
    """The contrasts, what they divide by, and then some of the log-likelihood, if there is one.

    That is the terms of a few clusters, any densities of random effects in them, and the total.
    """

    name = "thinned"

    @classmethod
    def start(cls, design: Design) -> Self:
        terms = min(design.clusters, MOST_SAMPLED_CLUSTERS) * (1 + design.has_effects)
        quantities = design.df + design.denominators + terms + bool(design.clusters)
        return cls(design, quantities, design.sampled)

    def _fill(self, piece: Piece, rows: range, out: Floats) -> None:
        df, count, walkers = self._design.df, self._design.denominators, self._design.walkers
        kept = slice(None), slice(rows.start, rows.stop, rows.step), slice(self.walkers)
        out[:df] = piece.contrasts.reshape(df, -1, walkers)[kept]
        if count:
            out[df : df + count] = piece.denominators().reshape(count, -1, walkers)[kept]
        if taken := piece.likelihood_rows:
            terms, clusters = piece.log_likelihoods, self._design.clusters
            sampled = min(clusters, MOST_SAMPLED_CLUSTERS)
            chosen = np.arange(sampled) * clusters // sampled
            parts = [own[:, chosen] for own in (terms, piece.densities) if own is not None]
            values = np.column_stack([*parts, terms.sum(axis=1)]).reshape(len(taken), walkers, -1)
            places = [(place, taken.index(row)) for place, row in enumerate(rows) if row in taken]
            here, there = np.array(places, dtype=np.int64).reshape(-1, 2).T
            out[df + count :] = np.nan
            out[df + count :, here] = values[there, : self.walkers].transpose(2, 0, 1)


class ParameterSample(Thinned):
    """The watched parameters at the same steps, and last the log density."""

    name = "parameters"

    @classmethod
    def start(cls, design: Design) -> Self:
        return cls(design, design.watched + 1, design.sampled)

    def _fill(self, piece: Piece, rows: range, out: Floats) -> None:
        _fill_with_density(piece.watched, piece, rows, out)


class ControlSample(Thinned):
    """A larger sample, for control variates: every parameter, and last the log density."""

    name = "controls"

    @classmethod
    def start(cls, design: Design) -> Self | None:
        if not design.controlled:
            return None
        quantities = design.controlled + 1
        return cls(design, quantities, control_capacity(design.walkers, quantities))

    def _fill(self, piece: Piece, rows: range, out: Floats) -> None:
        _fill_with_density(piece.controlled, piece, rows, out)


class GradientSample(Thinned):
    """Another: the points at which the sampler took its gradient, that gradient, and its lp.

    It is empty until a gradient comes, and begins again if one of another kind does.

    Attributes
    ----------
    is_exact : bool
        Whether an adapter has vouched for the gradient.
    """

    name = "gradients"
    is_exact = False

    @classmethod
    def start(cls, design: Design) -> Self | None:
        return cls(design, 0, 1) if design.has_controls else None

    def absorb(self, piece: Piece, rows: range, first: int) -> None:
        if piece.stats.gradient is not None:
            kind = self._count(piece), piece.stats.has_exact_gradient
            if kind != (len(self.values), self.is_exact):
                self._begin(*kind)
        if len(self.values):
            super().absorb(piece, rows, first)

    def pack(self) -> Arrays:
        return {**super().pack(), "is_exact": np.array(float(self.is_exact))}

    def unpack(self, arrays: Arrays, steps: int) -> None:
        if len(arrays.get("values", ())):
            self._begin(len(arrays["values"]), bool(arrays["is_exact"]))
            super().unpack(arrays, steps)

    def _begin(self, quantities: int, is_exact: bool) -> None:
        capacity = control_capacity(self.walkers, quantities or 1)
        super().__init__(self._design, quantities, capacity)
        self.is_exact = is_exact

    def _count(self, piece: Piece) -> int:
        own = piece.stats.unconstrained
        size = self._design.controlled if own is None else own.size
        return 2 * size + bool(size)

    def _fill(self, piece: Piece, rows: range, out: Floats) -> None:
        (points, slopes), stats, rows = np.split(out[:-1], 2), piece.stats, piece.in_chunk(rows)
        if stats.gradient is None:
            return
        if stats.lp is not None:
            out[-1] = stats.lp[rows.start : rows.stop : rows.step, : self.walkers]
        if stats.unconstrained is None:
            piece.controlled.pick(piece.draws, rows, points)
            piece.gradients.pick(stats.gradient, rows, slopes)
            return
        for part, batch in (points, stats.unconstrained), (slopes, stats.gradient):
            values = cast(ArrayBatch, batch).values[rows.start : rows.stop : rows.step]
            part[...] = as_floats(values[:, : self.walkers]).transpose(2, 0, 1)


class GradientContrasts(GradientSample):
    """The contrasts that go with those gradients: apart, so that a group can share the rest."""

    name = "gradient_contrasts"

    def _count(self, piece: Piece) -> int:
        return self._design.df

    def _fill(self, piece: Piece, rows: range, out: Floats) -> None:
        steps = piece.contrasts.reshape(len(out), -1, self._design.walkers)
        out[...] = steps[:, rows.start : rows.stop : rows.step, : self.walkers]


def _fill_with_density(picker: Picker, piece: Piece, rows: range, out: Floats) -> None:
    """Write some parameters, and last the log density if the sampler gave it."""
    rows = piece.in_chunk(rows)
    picker.pick(piece.draws, rows, out[:-1])
    if piece.stats.lp is not None:
        out[-1] = piece.stats.lp[rows.start : rows.stop : rows.step, : out.shape[2]]


def sample_capacity(walkers: int) -> int:
    """Return the most steps that a sample holds."""
    return _power_of_two(min(_MOST_STEPS, _MOST_DRAWS // min(walkers, MOST_WALKERS)))


def control_capacity(walkers: int, quantities: int) -> int:
    draws = min(_MOST_CONTROL_DRAWS, _MOST_CONTROL_NUMBERS // quantities)
    return _power_of_two(max(1, draws // min(walkers, MOST_WALKERS)))


def stride_after(steps: int, capacity: int) -> int:
    """Return the least power of two at which so many steps fit."""
    return 1 << (max(steps - 1, 0) // capacity).bit_length()


def _power_of_two(most: int) -> int:
    return 1 << most.bit_length() - 1
