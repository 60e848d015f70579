"""Newey-West sums in fixed memory, from a ring buffer of the last q values of vech(H).

The estimator of Newey and West (1987, Econometrica 55, 703) with q lags takes, for a centred
series y, the Bartlett sum::

    S = sum over |k| <= q of (1 - |k| / (q + 1)) sum over t of y[t] y[t - k]
      = sum over t of (y[t] + ... + y[t - q])**2 / (q + 1)

In the second form, y is zero outside the chain, and windows that overhang an end count too.

The NSE of T needs S for a quadratic function of the draw, whose coefficients depend on the final
mean and covariance. So with H = v v' and v = (1, u) for a draw u, keep z = vech(H). Every quadratic
function is some y = w'z, and for any w that is chosen later::

    (q + 1) S = w' (sum over t of Z[t] Z[t]') w,    where Z[t] = z[t] + ... + z[t - q]

The ring holds the last q values of z, which the next Z needs, and so do the windows that overhang
the end. The sum of Z Z' is all else that is kept.

A draw u is measured in a *frame*: from the running mean, by a root of the covariance. Changing the
frame is linear in z too, and keeps the fourth moments accurate at any offset, scale or correlation.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bwald_stream._support.jit import Floats, Integers, inlined, kernel

from .base import Arrays, Buffered, Design, fill

MAX_LAG_RESTRICTIONS = 50
MAX_LAGS = 1_000
LAG_ARRAYS = ("anchor", "factor", "whitener", "ring", "outer", "totals")

_NUMBERS_AT_ONCE = 1 << 17
_FEWEST_ROWS_AT_ONCE = 1_024
# BLAS is slow on a few long rows, so their products are taken here, while they are in cache.
_LARGEST_WITHOUT_BLAS, _STEPS_IN_TILE = 21, 256
_FRAME_FITS_WITHIN = 100.0  # standard deviations
_TINY = 1e-145


@dataclass(frozen=True)
class LagSums:
    """The Bartlett sums so far. Immutable, so a change is all or nothing.

    Attributes
    ----------
    anchor, factor : ndarray
        The frame: a draw x is ``anchor + factor @ u``.
    whitener : ndarray
        The inverse of ``factor``.
    ring : ndarray, shape (q, size)
        The last q values of z, oldest first, summed over walkers.
    outer : ndarray, shape (size, size)
        The sum of Z Z' over the windows that end within the chain.
    totals : ndarray, shape (size,)
        The sum of z, from which the next frame follows.
    """

    anchor: Floats
    factor: Floats
    whitener: Floats
    ring: Floats
    outer: Floats
    totals: Floats
    steps: int = 0
    framed_at: int = 0

    @classmethod
    def empty(cls, df: int, lags: int) -> LagSums:
        size = (df + 1) * (df + 2) // 2
        frame = np.zeros(df), np.eye(df), np.eye(df)
        return cls(*frame, np.zeros((lags, size)), np.zeros((size, size)), np.zeros(size))

    def absorbed(self, contrasts: Floats, walkers: int) -> LagSums:
        """Return the sums with ``contrasts``, of shape (df, steps * walkers), added."""
        sums = self
        rows = max(_FEWEST_ROWS_AT_ONCE, _NUMBERS_AT_ONCE // len(self.totals))
        columns = max(1, rows // walkers) * walkers
        for start in range(0, contrasts.shape[1], columns):
            sums = sums._extended(contrasts[:, start : start + columns], walkers)
        return sums

    def bartlett_sum(self, mean: Floats, gradient: Floats, wald: float, *, linear: bool) -> float:
        """Return S for ``y = 2 s - s**2 + wald``: the variance of its sum over the chain.

        Here ``s = gradient @ (x - mean)``. Without ``linear``, the term ``2 s`` is left out.
        """
        s = np.concatenate([[gradient @ (self.anchor - mean)], gradient @ self.factor])
        form = -np.outer(s, s)
        form[0, 0] += wald
        if linear:
            form[0] += s
            form[:, 0] += s
        rows, columns = _triangle(len(form))
        weights = form[rows, columns] * np.where(rows == columns, 1.0, 2.0)
        overhanging = np.cumsum((self.ring @ weights)[::-1])
        total = weights @ self.outer @ weights + overhanging @ overhanging
        return max(float(total), 0.0) / (len(self.ring) + 1)

    def _extended(self, contrasts: Floats, walkers: int) -> LagSums:
        sums = self
        whitened = self._whiten(contrasts)
        fits = whitened.min() > -_FRAME_FITS_WITHIN and whitened.max() < _FRAME_FITS_WITHIN
        if self.steps >= 2 * self.framed_at or not fits:
            sums = self._reframed(contrasts)
            whitened = sums._whiten(contrasts)
        ring, totals, outer = sums.ring.copy(), sums.totals.copy(), sums.outer.copy()
        steps = whitened.shape[1] // walkers
        is_small = len(totals) <= _LARGEST_WITHOUT_BLAS
        tile = _STEPS_IN_TILE if is_small else steps
        windows = np.empty((len(totals), tile))
        scratch = np.ones(tile * walkers), np.empty(len(ring) + tile)
        _accumulate(whitened, walkers, ring, totals, windows, outer, is_small, *scratch)
        if not is_small:
            outer += windows @ windows.T
        return replace(sums, ring=ring, outer=outer, totals=totals, steps=self.steps + steps)

    def _whiten(self, contrasts: Floats) -> Floats:
        return self.whitener @ (contrasts - self.anchor[:, np.newaxis])

    def _reframed(self, contrasts: Floats) -> LagSums:
        """Move to the frame of all the draws so far, ``contrasts`` included."""
        df = len(self.anchor)
        rows, columns = _triangle(df + 1)
        old = np.empty((df + 1, df + 1))
        old[rows, columns] = old[columns, rows] = self.totals
        origin = self.anchor if self.steps else contrasts[:, 0]
        shifted = contrasts - origin[:, np.newaxis]
        count = old[0, 0] + shifted.shape[1]
        shift = (self.factor @ old[1:, 0] + shifted.sum(axis=1)) / count
        second = self.factor @ old[1:, 1:] @ self.factor.T + shifted @ shifted.T
        anchor = origin + shift
        factor, whitener = _frame(second / count - np.outer(shift, shift))
        framed = replace(self, anchor=anchor, factor=factor, whitener=whitener)
        if not self.steps:
            return replace(framed, framed_at=1)

        move = np.eye(df + 1)
        move[1:, 0] = whitener @ (self.anchor - anchor)
        move[1:, 1:] = whitener @ self.factor
        left, right = move[rows], move[columns]
        on_z = left[:, rows] * right[:, columns]
        on_z += left[:, columns] * right[:, rows] * (rows != columns)
        ring, outer, totals = self.ring @ on_z.T, on_z @ self.outer @ on_z.T, on_z @ self.totals
        return replace(framed, ring=ring, outer=outer, totals=totals, framed_at=self.steps)


class NeweyWest(Buffered):
    """Holds the latest `LagSums`."""

    name = "lags"

    def __init__(self, sums: LagSums, walkers: int) -> None:
        self.sums = sums
        self._walkers = walkers

    @classmethod
    def start(cls, design: Design) -> Self | None:
        if design.lags is None:
            return None
        return cls(LagSums.empty(design.df, design.lags), design.walkers)

    def absorb(self, contrasts: Floats, rows: range, first: int) -> None:
        if self.sums.steps == first:
            columns = slice(rows.start * self._walkers, rows.stop * self._walkers)
            self.sums = self.sums.absorbed(contrasts[:, columns], self._walkers)

    def copy(self) -> Self:
        return type(self)(self.sums, self._walkers)

    def pack(self) -> Arrays:
        arrays = {key: getattr(self.sums, key) for key in LAG_ARRAYS}
        return arrays | {"framed_at": np.array(float(self.sums.framed_at))}

    def unpack(self, arrays: Arrays, steps: int) -> None:
        fill(self.pack(), arrays)
        self.sums = replace(self.sums, steps=steps, framed_at=int(arrays["framed_at"]))


@functools.cache
def _triangle(size: int) -> tuple[Integers, Integers]:
    return np.tril_indices(size)


def _frame(covariance: Floats) -> tuple[Floats, Floats]:
    """Return a square root of the covariance and its inverse, even if it is singular."""
    scale = np.sqrt(np.maximum(np.diag(covariance), _TINY**2))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, np.newaxis])
    roots = np.sqrt(np.maximum(values, 1e-12))
    return scale[:, np.newaxis] * vectors * roots, (vectors / roots).T / scale


@kernel(reorder_sums=True)
def _accumulate(
    whitened: Floats,
    walkers: int,
    ring: Floats,
    totals: Floats,
    windows: Floats,
    outer: Floats,
    add_products: bool,
    ones: Floats,
    z: Floats,
) -> None:
    """Fill ``windows`` tile by tile, and perhaps add each tile's products to ``outer``."""
    size, tile = windows.shape
    for first in range(0, whitened.shape[1], tile * walkers):
        steps = min(tile, (whitened.shape[1] - first) // walkers)
        _moving_sums(whitened, first, steps, walkers, ring, totals, windows, ones, z)
        for i in range(size if add_products else 0):
            for k in range(i + 1):
                product = 0.0
                for step in range(steps):
                    product += windows[i, step] * windows[k, step]
                outer[i, k] = outer[k, i] = outer[i, k] + product


@inlined
def _moving_sums(
    whitened: Floats,
    first: int,
    steps: int,
    walkers: int,
    ring: Floats,
    totals: Floats,
    windows: Floats,
    ones: Floats,
    z: Floats,
) -> None:
    """Write the moving sum Z that ends at each step, and advance the ring and totals."""
    df, lags = whitened.shape[0], ring.shape[0]
    fresh = z[lags:]
    entry = 0
    for i in range(df + 1):
        left = whitened[i - 1, first:] if i else ones
        for k in range(i + 1):
            right = whitened[k - 1, first:] if k else ones
            for lag in range(lags):
                z[lag] = ring[lag, entry]
            if walkers == 1:
                for step in range(steps):
                    fresh[step] = left[step] * right[step]
            else:
                for step in range(steps):
                    fresh[step] = 0.0
                    for row in range(step * walkers, (step + 1) * walkers):
                        fresh[step] += left[row] * right[row]
            window = windows[entry]
            total = 0.0
            for step in range(steps):
                window[step] = fresh[step]
                total += fresh[step]
            totals[entry] += total
            for lag in range(0, lags - 4, 5):  # five lags for each pass over the window
                a, b, c, d, e = z[lag:], z[lag + 1 :], z[lag + 2 :], z[lag + 3 :], z[lag + 4 :]
                for step in range(steps):
                    window[step] += a[step] + b[step] + c[step] + d[step] + e[step]
            for lag in range(lags // 5 * 5, lags):
                earlier = z[lag:]
                for step in range(steps):
                    window[step] += earlier[step]
            for lag in range(lags):
                ring[lag, entry] = z[steps + lag]
            entry += 1
