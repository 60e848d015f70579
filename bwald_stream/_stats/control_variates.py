"""Correct the moments by the log density or its gradient, and say how far to trust them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.thinned import GradientSample
from bwald_stream._specification.binding import MOST_CONTROLLED, Binding
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .bridge import Bridge
from .control_draws import NoGainError, Residuals
from .normal_reference import Normal
from .nse import Rows, adaptive_error
from .stein import gradient_residuals
from .wald import Fit


class Reference(NamedTuple):
    """What has come of calling the log density: a bridge, or why there is none.

    Attributes
    ----------
    draws, evaluations : int
        The run's length when the proposal was fitted, and the calls in the whole run.
    offset : float or None
        What the function adds to the sampler's own ``lp``, or None if the draws have none.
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
    bridge: Bridge | Normal | str

    def pack(self) -> tuple[list[Any], dict[str, Floats]]:
        if isinstance(self.bridge, Bridge):
            return [*self[:-1], None], self.bridge.pack()
        return list(self), {}

    @classmethod
    def unpacked(
        cls, record: list[Any], arrays: Mapping[str, Floats], binding: Binding
    ) -> Reference:
        draws, evaluations, offset, is_users, conflict, bridge = record
        if bridge is None:
            bridge = Bridge.unpacked(arrays, binding.controls.size, len(binding.labels))
        elif not isinstance(bridge, str):
            bridge = Normal.checked(bridge, binding.controls.size)
        offset = None if offset is None else float(offset)
        return cls(int(draws), int(evaluations), offset, bool(is_users), str(conflict), bridge)

    @property
    def most_gain(self) -> float:
        return thresholds.MOST_GAIN_ON_TRUST if self.is_users else thresholds.MOST_GAIN


class Correction(NamedTuple):
    """The corrected moments, the Monte Carlo variances of their `Rows`, and their source."""

    moments: Fit
    errors: Rows
    source: str
    proviso: str = ""


def correct(
    window: Window,
    plain: Fit,
    errors: Rows,
    ess: float,
    binding: Binding,
    reference: Reference | None,
) -> Correction:
    """Return better moments than the plain ones, or raise `NoGainError` unless they clearly are."""
    if reference and isinstance(reference.bridge, Normal):
        residuals = reference.bridge.residuals(window, ess, binding)
        found = _by_controls(residuals, plain, errors, binding, "the log density")
    elif reference:
        found = _by_bridge(reference, plain, errors, binding)
    elif any(len(chain[GradientSample].values) for chain in window.chains):
        residuals = gradient_residuals(window, plain, ess, binding)
        found = _by_controls(residuals, plain, errors, binding, "the gradient")
    else:
        raise NoGainError(_no_source(binding))
    left = found.errors
    if not (
        left.critical < errors.critical / thresholds.LEAST_GAIN
        and left.influence <= errors.influence + errors.critical
    ):
        raise NoGainError(f"{found.source} would not halve the variance")
    if not reference and left.critical > errors.critical / thresholds.LEAST_GRADIENT_GAIN:
        raise NoGainError("the gradient leaves too much of the variance in the tails to judge it")
    return found._replace(moments=found.moments._replace(n_draws=plain.n_draws))


def _check_plausible(moments: Fit, plain: Fit, errors: Rows, complaint: str) -> None:
    scale = plain.inverse_sd
    shifts = (moments.mean - plain.mean) * scale, moments.cov.diagonal() * scale**2 - 1
    allowed = thresholds.IMPLAUSIBLE**2 * np.array([errors.means[:-1], errors.variances[:-1]])
    if not (moments.is_regular and (np.square(shifts) < allowed).all()):
        raise NoGainError(complaint)


def _by_bridge(reference: Reference, plain: Fit, errors: Rows, binding: Binding) -> Correction:
    """Add the variances of the two samples, and a share of the plain one for what neither shows.

    A user's function may not be the density of the draws, and only their own T can show that.
    """
    bridge = reference.bridge
    source = f"{reference.evaluations:,} more evaluations of the log density"
    if not isinstance(bridge, Bridge):
        raise NoGainError(bridge)
    if reference.conflict:
        raise NoGainError(f"{source} do not agree with the draws")
    if bridge.points < thresholds.FEWEST_FRESH:
        raise NoGainError("the run ended before there were enough fresh points")
    moments, of_fresh, of_chain = bridge.estimate(plain, binding)
    _check_plausible(
        moments, plain, errors, f"{source} are too noisy, or do not agree with the draws"
    )
    left = (
        thresholds.CONTROL_MARGIN * (fresh + chain) + before / reference.most_gain
        for fresh, chain, before in zip(of_fresh, of_chain, errors, strict=True)
    )
    if not reference.is_users:
        return Correction(moments, Rows(*left), source)
    alone, df = adaptive_error(plain.wald, errors, int(plain.n_draws)), len(plain.mean)
    if abs(moments.wald**0.5 - plain.wald**0.5) > thresholds.AGREEMENT * alone.of_root:
        raise NoGainError(
            f"{source} give T = {df + moments.wald:.2f}, too far from that of the draws; a longer "
            "run would show whether by chance, or by a fault in log_density"
        )
    proviso = f"the draws alone give {df + plain.wald:.2f} ± {alone.nse:.2f}"
    return Correction(moments, Rows(*left), source, f", if log_density is right; {proviso}")


def _by_controls(
    found: Residuals, plain: Fit, errors: Rows, binding: Binding, source: str
) -> Correction:
    """Take the long-run variance of what is left of each series, times a margin."""
    moments = found.moments
    complaint = f"the draws do not agree with {source}; check its sign and its scale"
    _check_plausible(moments, plain, errors, complaint)
    roots = np.sqrt([*[0] * (len(plain.mean) + 1), moments.wald, binding.critical_wald])

    def variances(series: Floats) -> Floats:
        influences = series[-2] - np.outer(roots[-3:] / 2, series[-1])
        return found.draws.errors(np.vstack([(series[:-2].T * moments.inverse_sd).T, influences]))

    least = max(found.least_share, 1 / thresholds.MOST_GAIN) * variances(found.before)
    left = np.maximum(thresholds.CONTROL_MARGIN * variances(found.after), least)
    if found.unseen:
        edge = -special.ndtri(min(found.unseen, 0.5))
        left += (found.unseen * (edge + roots / 2 * (edge**2 + 1))) ** 2
    rows = errors._replace(
        means=left[:-2],
        variances=left[-1] / errors.critical * errors.variances,
        influence=4 * moments.wald * left[-2],
        critical=left[-1],
    )
    return Correction(moments, rows, source)


def _no_source(binding: Binding) -> str:
    gradient = "a gradient from run_pymc, run_nutpie, run_numpyro or run_blackjax"
    if not binding.controls.size:
        return f"a draw has over {MOST_CONTROLLED} parameters, so they need {gradient}"
    return f"they need run_emcee, zeus_callback or log_density=, or {gradient}"
