"""Correct the moments with whichever controls the run offers, and say how far to trust them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bwald_stream._accumulators.chain import Window
from bwald_stream._accumulators.welford import cell_of
from bwald_stream._specification.binding import Binding
from bwald_stream._support import thresholds

from .control_series import (
    MOST_PARAMETERS,
    ControlDraws,
    Controls,
    LogDensity,
    NoGainError,
    Normal,
    Tested,
    end_of_training,
    fit_reference,
    gradient_controls,
)
from .nse import Rows, tested_direction
from .wald import Fit, fit

_DRAWS_FOR_EFFECTIVE = 8  # more would add little
_TRAINING_DRAWS = 4_096


class Reference(NamedTuple):
    """What came of probing the log density after ``steps`` steps: a normal, or why not.

    The normal was fitted to steps before ``since``, and serves the rest.
    """

    steps: int
    since: int
    normal: Normal | str

    def is_stale(self, steps: int) -> bool:
        return steps >= thresholds.REFIT_GROWTH * self.steps

    def record(self) -> list[Any]:
        return [*self[:2], self.normal if isinstance(self.normal, str) else self.normal.record()]

    @classmethod
    def from_record(cls, record: list[Any], size: int) -> Reference:
        steps, since, normal = record
        if not isinstance(normal, str):
            normal = Normal.from_record(normal, size)
        return cls(int(steps), int(since), normal)


def as_tested(moments: Fit, binding: Binding) -> Tested:
    root = math.sqrt(max(moments.wald, binding.critical_wald))
    where = moments.mean, tested_direction(moments), root
    return Tested(binding.controls.weights, binding.contrasts.constants, *where)


def probed(window: Window, tests: list[Tested], log_density: LogDensity) -> list[Reference]:
    """Return a reference for each test, from one set of probes."""
    since, first = end_of_training(window), tests[0]
    normals: Sequence[Normal | str]
    try:
        if first.weights.shape[1] > MOST_PARAMETERS:
            raise NoGainError(f"the model has over {MOST_PARAMETERS} parameters")
        training = ControlDraws.of(window, first[:2], window.cut, since, _TRAINING_DRAWS)
        normals = fit_reference(_finite(training), tests, log_density)
    except NoGainError as reason:
        normals = [str(reason)] * len(tests)
    return [Reference(window.steps, since, normal) for normal in normals]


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
    """Subtract the controls' means from d and H, or raise `NoGainError` unless that clearly pays.

    The errors are the long-run variances of what is left of each series, times a margin.
    """
    draws, controls, source = _controls(window, plain, ess, binding, reference)
    mean, cov = controls.moments(draws.contrasts)
    moments = fit(cell_of(plain.n_draws, mean, cov)[np.newaxis], binding.contrasts.constants)
    shifts = (mean - plain.mean) * plain.inverse_sd, cov.diagonal() * plain.inverse_sd**2 - 1
    allowed = thresholds.IMPLAUSIBLE**2 * np.array([errors.means[:-1], errors.variances[:-1]])
    if not (moments.is_regular and (np.square(shifts) < allowed).all()):
        raise NoGainError(f"the draws do not agree with {source}; check its sign and its scale")

    root, critical = math.sqrt(moments.wald), math.sqrt(binding.critical_wald)
    direction = tested_direction(moments)
    units = moments.inverse_sd[:, np.newaxis]
    pairs = [
        np.array([draws.contrasts * units, (draws.contrasts - controls.linear) * units]),
        *(
            controls.influences(draws.contrasts, mean, direction, each)[:, np.newaxis]
            for each in (0.0, root, critical)
        ),
    ]
    before, after = (draws.errors(series) for series in np.concatenate(pairs, axis=1))
    left = np.maximum(
        thresholds.CONTROL_MARGIN * after,
        max(controls.least_share, 1 / thresholds.MOST_GAIN) * before,
    )
    if controls.unseen:
        edge = -special.ndtri(controls.unseen)
        roots = np.append(np.zeros(len(left) - 2), [root, critical])
        left += (controls.unseen * (edge + roots / 2 * (edge**2 + 1))) ** 2
    share, influence = float(left[-1] / errors.critical), 4 * moments.wald * left[-2]
    if not (share < 1 / thresholds.LEAST_GAIN and influence <= errors.influence + errors.critical):
        raise NoGainError(f"{source} would not halve the variance")
    rows = errors._replace(
        means=left[:-2], variances=share * errors.variances, influence=influence, critical=left[-1]
    )
    return Correction(moments, rows, source)


def _controls(
    window: Window, plain: Fit, ess: float, binding: Binding, reference: Reference | None
) -> tuple[ControlDraws, Controls, str]:
    tested = weights, values = binding.controls.weights, binding.contrasts.constants
    normal = reference.normal if reference else None
    if isinstance(normal, str):
        raise NoGainError(normal)
    since = reference.since if reference else end_of_training(window)
    draws = ControlDraws.of(window, tested, since, window.steps, _DRAWS_FOR_EFFECTIVE * ess)
    if normal is not None:
        controls = normal.controls(_finite(draws), weights, values)
        return draws, controls, "the log density"
    if np.isnan(draws.gradients).all():
        raise NoGainError("they need run_emcee, or a gradient from run_numpyro or run_blackjax")
    training = ControlDraws.of(window, tested, window.cut, since, _TRAINING_DRAWS)
    return draws, gradient_controls(training, draws, weights, window, plain, ess), "the gradient"


def _finite(draws: ControlDraws) -> ControlDraws:
    if not (np.isfinite(draws.lp).all() and np.isfinite(draws.parameters).all()):
        raise NoGainError("some draws came without a finite log density")
    return draws
