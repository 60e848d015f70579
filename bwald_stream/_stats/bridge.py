"""Estimate the moments from fresh points, and let the chain supply what they cannot reach.

A point from a proposal q has the weight w = p/q, where p is the posterior. Cutting w off at C
splits p in two: min(p, C q), which importance sampling finds with bounded weights (Ionides 2008),
and the excess, which is the share 1 - C/w of each of the chain's own draws. As in bridge sampling
(Meng and Wong 1996), the two samples together need no constant of p, and q need not cover it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from bwald_stream._accumulators.welford import cell_of
from bwald_stream._specification.binding import Binding
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .long_run_variance import long_run_variance
from .nse import Rows, tested_direction
from .proposal import Points, Proposal
from .wald import Fit, fit

BLOCKS = 128  # of each sum, which leaves an NSE good to 6%
_LARGEST_LOG_WEIGHT = 50.0  # beyond any threshold, and far from overflow


class Bridge(NamedTuple):
    """All that is kept of the chain's draws and of so many fresh ``points``: sums in `BLOCKS`.

    With z the contrasts less ``origin``, a row of sums holds (1, z) (1, z)', y and y², weighted.

    Attributes
    ----------
    level : float
        The log of p/q at which w is 1: its median over the draws.
    slopes : ndarray
        The regression of z on y.
    chain, fresh : ndarray, shape (parts, BLOCKS, terms)
        Sums over the part of p that lies under C q, and over the excess. The chain's are shares
        of its draws. The third part of ``fresh`` is the control: a standard normal y in the place
        of p, and ``slopes @ y`` in that of z. Its moments are known, and it errs much as p does.
    ess, reach : float
        The chain's effective draws, and their highest log weight.
    heaviest : ndarray
        The highest log weight of a fresh point, and its parameters.
    """

    proposal: Proposal
    origin: Floats
    slopes: Floats
    chain: Floats
    fresh: Floats
    heaviest: Floats
    level: float
    ess: float = 0.0
    reach: float = 0.0
    points: int = 0

    @classmethod
    def begun(cls, proposal: Proposal, parameters: Floats, lp: Floats, contrasts: Floats) -> Bridge:
        draws, origin, size = proposal.at(parameters, lp), contrasts.mean(axis=1), len(parameters)
        slopes = (contrasts - origin[:, np.newaxis]) @ draws.y.T / len(draws.lp)
        sums = np.zeros((3, BLOCKS, (len(origin) + 1) ** 2 + 2 * size))
        level = float(np.median(draws.lp - draws.log_q))
        return cls(proposal, origin, slopes, sums[:2], sums, np.zeros(1 + size), level)

    def log_weights(self, points: Points) -> Floats:
        return np.minimum(points.lp - points.log_q - self.level, _LARGEST_LOG_WEIGHT)

    def with_draws(self, draws: Points, contrasts: Floats, ess: float) -> Bridge:
        """Sum these draws in the place of any earlier ones."""
        logs, z = self.log_weights(draws), contrasts - self.origin[:, np.newaxis]
        under = np.exp(np.minimum(math.log(thresholds.LARGEST_WEIGHT) - logs, 0))
        sums = _sums(np.array([under, 1 - under]) / len(logs), z, draws.y)
        return self._replace(chain=sums, ess=ess, reach=float(logs.max()))

    def with_fresh(self, points: Points, contrasts: Floats) -> Bridge:
        logs, y, z = self.log_weights(points), points.y, contrasts - self.origin[:, np.newaxis]
        under = np.minimum(weights := np.exp(logs), thresholds.LARGEST_WEIGHT)
        normal = -((y * y).sum(axis=0) + len(y) * math.log(2 * math.pi)) / 2
        own = _sums(np.array([under, weights - under]), z, y)
        control = _sums(np.exp([normal - points.log_q]), self.slopes @ y, y)
        heaviest = self.heaviest
        if logs.max() > heaviest[0]:
            heaviest = np.append(logs.max(), points.parameters[:, logs.argmax()])
        sums = self.fresh + np.concatenate([own, control])
        return self._replace(fresh=sums, heaviest=heaviest, points=self.points + len(logs))

    def estimate(self, plain: Fit, binding: Binding) -> tuple[Fit, Rows, Rows]:
        """Return the moments, and the variances that the fresh points and the chain give `Rows`.

        With e the chain's share of excess, the mean of any f is 1 - e times its weighted mean over
        the fresh points, plus its sum over that excess.
        """
        under, _, control = self._products(self.fresh) * (BLOCKS / self.points)
        excess = self._products(self.chain[1])
        control = control - linalg.block_diag(1, self.slopes @ self.slopes.T)
        own, known = (_centred(self._rows(sums, plain, binding))[-1] for sums in (under, control))
        under = under - (own @ known) / (known @ known) * control

        share, mass = 1 - excess[:, 0, 0].sum(), under[:, 0, 0].sum()
        of_fresh = under.sum(axis=0) / mass
        total = share * of_fresh + excess.sum(axis=0)
        shift = total[0, 1:]
        cell = cell_of(plain.n_draws, self.origin + shift, total[1:, 1:] - np.outer(shift, shift))
        moments = fit(cell[np.newaxis], binding.contrasts.constants)
        fresh, chain = (
            _centred(self._rows(sums - sums[:, :1, :1] * of_fresh, moments, binding))
            for sums in (under * (share / mass), excess)
        )
        return moments, Rows.of((fresh * fresh).sum(axis=1)), Rows.of(_variances(chain))

    def conflict(self, plain: Fit, binding: Binding, *, is_users: bool) -> str:
        """Say how the fresh points contradict the draws, if they do."""
        if self.points < thresholds.FEWEST_FRESH:
            return ""
        under, beyond = self.fresh[:2, :, 0].sum(axis=1)
        allowed = thresholds.MISSED_MASS * (self.chain[1, :, 0].sum() + 1 / self.ess)
        if beyond > allowed * under and self.heaviest[0] > self.reach:
            point, sd = self.heaviest[1:], np.linalg.norm(self.proposal.root, axis=1)
            place = int(np.argmax(np.abs(point - self.proposal.centre) / sd))
            name = (names := binding.contrasts.namespace).label(names.at(place))
            return f"has mass that the draws lack, where {name!r} is about {point[place]:.3g}"
        # A sampler's own density is right, and an untested parameter may still be settling.
        score = self._scores(plain, binding)[: None if is_users else 2 * len(self.origin) + 2].max()
        if score > thresholds.SIGNIFICANT:
            return f"gives a mean or a variance that is {score:.0f} errors from that of the draws"
        return ""

    def _scores(self, plain: Fit, binding: Binding) -> Floats:
        """Compare the two samples' moments under C q, in errors.

        They are the means and variances of `Rows`, those of y, and the squared length of y.
        """
        size, tested = len(self.proposal.root), len(self.origin) + 1
        means, variances = [], []
        for sums in self.chain[0], self.fresh[0]:
            rows, own = self._rows(self._products(sums), plain, binding), sums[:, -2 * size :].T
            series = np.vstack([rows[: 2 * tested], own, own[size:].sum(axis=0)]) / sums[:, 0].sum()
            means.append(series.sum(axis=1))
            variances.append(
                _variances(series - np.outer(means[-1], sums[:, 0] / sums[:, 0].sum()))
            )
        # A chain that has yet to visit a tail understates its error, so a normal's is the least.
        least = np.repeat([1, 2, 1, 2, 2 * size], [tested, tested, size, size, 1]) / self.ess
        scores: Floats = np.abs(means[0] - means[1]) / np.sqrt(
            np.maximum(variances[0], least) + variances[1]
        )
        return scores

    def pack(self) -> dict[str, Floats]:
        fields = self.proposal._asdict() | self._asdict()
        return {name: np.asarray(v, np.float64) for name, v in fields.items() if name != "proposal"}

    @classmethod
    def unpacked(cls, arrays: Mapping[str, Floats], size: int, df: int) -> Bridge:
        parts, sums = len(arrays["shares"]), (BLOCKS, (df + 1) ** 2 + 2 * size)
        shapes: list[tuple[int, ...]] = [
            (size,),
            (size, size),
            (parts,),
            (parts, size),
            (parts, size, size),
        ]
        shapes += [(df,), (df, size), (2, *sums), (3, *sums), (1 + size,), (), (), (), ()]
        own: list[Any] = [arrays[name] for name in Proposal._fields + cls._fields[1:]]
        if [array.shape for array in own] != shapes:
            raise ValueError("its control variates do not fit its parameters")
        own[-4:] = *map(float, own[-4:-1]), int(own[-1])
        return cls(Proposal(*own[:5]), *own[5:])

    def _products(self, sums: Floats) -> Floats:
        size = len(self.origin) + 1
        return sums[..., : size * size].reshape(*sums.shape[:-1], size, size)

    def _rows(self, products: Floats, moments: Fit, binding: Binding) -> Floats:
        """Return the sums of `Rows` in each block, as `block_sums` does for a chain's cells.

        The Mahalanobis distance serves only checks on a chain, so a plain mean takes its place.
        """
        ways = np.vstack([np.diag(moments.inverse_sd), tested_direction(moments)])
        ways = np.column_stack([ways @ (self.origin - moments.mean), ways])
        first = ways @ products[:, 0].T
        second = ((ways @ products) * ways).sum(axis=2).T - products[:, 0, 0]
        root, critical = math.sqrt(moments.wald), math.sqrt(binding.critical_wald)
        influences = (
            root * (2 * first[-1] - root * second[-1]),
            first[-1] - critical / 2 * second[-1],
        )
        return np.vstack([first, second, second[:-1].mean(axis=0), *influences])


def _sums(weights: Floats, z: Floats, y: Floats) -> Floats:
    """Sum the terms over `BLOCKS` equal stretches of the points, for each row of ``weights``."""
    w, terms, y = (
        each.reshape(len(each), BLOCKS, -1).swapaxes(0, 1)
        for each in (weights, np.vstack([np.ones(z.shape[1]), z]), y)
    )
    weighted = (w[:, :, np.newaxis] * terms[:, np.newaxis]).reshape(BLOCKS, -1, w.shape[2])
    products = (weighted @ terms.swapaxes(1, 2)).reshape(BLOCKS, len(weights), -1)
    sums = np.dstack([products, w @ y.swapaxes(1, 2), w @ (y * y).swapaxes(1, 2)])
    return np.ascontiguousarray(sums.swapaxes(0, 1))


def _centred(series: Floats) -> Floats:
    centred: Floats = series - series.mean(axis=1, keepdims=True)
    return centred


def _variances(series: Floats) -> Floats:
    """Return the variance of each centred row's total."""
    variances: Floats = long_run_variance(np.ascontiguousarray(series), np.array([0, BLOCKS]))[0]
    return variances
