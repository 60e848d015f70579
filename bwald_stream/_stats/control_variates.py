"""Correct the moments by the log density or its gradient, and say how far to trust them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.welford import cell_of
from bwald_stream._specification.binding import Binding
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .bridge import Bridge
from .control_series import ControlDraws, NoGainError, gradient_controls
from .nse import Rows, tested_direction
from .wald import Fit, fit

DRAWS_FOR_EFFECTIVE = 8  # more would add little
_TRAINING_DRAWS = 4_096


class Reference(NamedTuple):
    """What has come of calling the log density: a bridge, or why there is none.

    Attributes
    ----------
    draws, evaluations : int
        The run's length when the proposal was fitted, and the calls in the whole run.
    offset : float or None
        What the function adds to the sampler's own ``lp``, or None if they are not the same.
    is_users : bool
        Whether it is the stream's ``log_density``, and not the sampler's own function.
    conflict : str
        How it disagrees with the draws, if it does.
    """

    draws: int
    evaluations: int
    offset: float | None
    is_users: bool
    conflict: str
    bridge: Bridge | str

    def pack(self) -> tuple[list[Any], dict[str, Floats]]:
        if isinstance(self.bridge, str):
            return list(self), {}
        return [*self[:-1], None], self.bridge.pack()

    @classmethod
    def unpacked(
        cls, record: list[Any], arrays: Mapping[str, Floats], binding: Binding
    ) -> Reference:
        draws, evaluations, offset, is_users, conflict, reason = record
        bridge = (
            str(reason)
            if reason
            else Bridge.unpacked(arrays, binding.controls.size, len(binding.labels))
        )
        offset = None if offset is None else float(offset)
        return cls(int(draws), int(evaluations), offset, bool(is_users), str(conflict), bridge)


class Correction(NamedTuple):
    """The corrected moments, the Monte Carlo variances of their `Rows`, and their source."""

    moments: Fit
    errors: Rows
    source: str


def correct(
    window: Window,
    plain: Fit,
    errors: Rows,
    ess: float,
    binding: Binding,
    reference: Reference | None,
) -> Correction:
    """Return better moments than the plain ones, or raise `NoGainError` unless they clearly are."""
    if reference is None:
        found = _by_gradient(window, plain, errors, ess, binding)
    else:
        found = _by_bridge(reference, plain, errors, binding)
    left = found.errors
    if not (
        left.critical < errors.critical / thresholds.LEAST_GAIN
        and left.influence <= errors.influence + errors.critical
    ):
        raise NoGainError(f"{found.source} would not halve the variance")
    return found


def _check_plausible(moments: Fit, plain: Fit, errors: Rows, complaint: str) -> None:
    scale = plain.inverse_sd
    shifts = (moments.mean - plain.mean) * scale, moments.cov.diagonal() * scale**2 - 1
    allowed = thresholds.IMPLAUSIBLE**2 * np.array([errors.means[:-1], errors.variances[:-1]])
    if not (moments.is_regular and (np.square(shifts) < allowed).all()):
        raise NoGainError(complaint)


def _by_bridge(reference: Reference, plain: Fit, errors: Rows, binding: Binding) -> Correction:
    """Add the variances of the two samples, and a share of the plain one for what neither shows."""
    bridge, source = (
        reference.bridge,
        f"{reference.evaluations:,} more evaluations of the log density",
    )
    if isinstance(bridge, str):
        raise NoGainError(bridge)
    if reference.conflict:
        raise NoGainError(f"{source} do not agree with the draws")
    if bridge.points < thresholds.FEWEST_FRESH:
        raise NoGainError("the run ended before there were enough fresh points")
    if reference.offset is None:
        raise NoGainError(
            f"{source} agree with the draws, but an error too small for them to show would undo "
            "the gain; to vouch for it, give each draw's log density as stats['lp']"
        )
    moments, of_fresh, of_chain = bridge.estimate(plain, binding)
    _check_plausible(moments, plain, errors, f"{source} do not agree with the draws")
    left = (
        thresholds.CONTROL_MARGIN * (fresh + chain) + before / thresholds.MOST_GAIN
        for fresh, chain, before in zip(of_fresh, of_chain, errors, strict=True)
    )
    return Correction(moments, Rows(*left), source)


def _by_gradient(
    window: Window, plain: Fit, errors: Rows, ess: float, binding: Binding
) -> Correction:
    """Subtract the controls' means from d and H.

    The errors are the long-run variances of what is left of each series, times a margin.
    """
    since = window.cut + int(thresholds.TRAINING_SHARE * (window.steps - window.cut))
    draws = ControlDraws.of(window, since, window.steps, DRAWS_FOR_EFFECTIVE * ess)
    if np.isnan(draws.gradients).all():
        raise NoGainError(
            "they need run_emcee, zeus_callback or log_density=, or a gradient from run_numpyro "
            "or run_blackjax"
        )
    training = ControlDraws.of(window, window.cut, since, _TRAINING_DRAWS)
    controls = gradient_controls(training, draws, binding, window, plain, ess)
    mean, cov = controls.moments(contrasts := draws.contrasts(binding))
    moments = fit(cell_of(plain.n_draws, mean, cov)[np.newaxis], binding.contrasts.constants)
    complaint = "the draws do not agree with the gradient; check its sign and its scale"
    _check_plausible(moments, plain, errors, complaint)

    root, critical = math.sqrt(moments.wald), math.sqrt(binding.critical_wald)
    direction = tested_direction(moments)
    units = moments.inverse_sd[:, np.newaxis]
    pairs = [
        np.array([contrasts * units, (contrasts - controls.linear) * units]),
        *(
            controls.influences(contrasts, mean, direction, each)[:, np.newaxis]
            for each in (0.0, root, critical)
        ),
    ]
    before, after = (draws.errors(series) for series in np.concatenate(pairs, axis=1))
    left = np.maximum(thresholds.CONTROL_MARGIN * after, before / thresholds.MOST_GAIN)
    edge = -special.ndtri(controls.unseen)
    roots = np.append(np.zeros(len(left) - 2), [root, critical])
    left += (controls.unseen * (edge + roots / 2 * (edge**2 + 1))) ** 2
    rows = errors._replace(
        means=left[:-2],
        variances=left[-1] / errors.critical * errors.variances,
        influence=4 * moments.wald * left[-2],
        critical=left[-1],
    )
    return Correction(moments, rows, "the gradient")
