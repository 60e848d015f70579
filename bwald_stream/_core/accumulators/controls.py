"""A larger thinned sample, with what control variates are made from."""

from __future__ import annotations

from typing import Self

import numpy as np

from bwald_stream._support.jit import Floats

from .base import Arrays, Design, Extras
from .thinned import Thinned

_MOST_DRAWS = 1 << 16
_MOST_NUMBERS = 1 << 21


class ControlSample(Thinned):
    """Its rows are the contrasts, the parameters, the log density and its gradient.

    Attributes
    ----------
    is_exact : bool
        Whether an adapter has vouched for every gradient.
    """

    name = "controls"
    is_exact = True

    @classmethod
    def start(cls, design: Design) -> Self | None:
        if not design.controlled:
            return None
        quantities = design.df + 2 * design.controlled + 1
        draws = min(_MOST_DRAWS, _MOST_NUMBERS // quantities)
        return cls(design, quantities, draws, draws)

    def pack(self) -> Arrays:
        return {**super().pack(), "is_exact": np.array(float(self.is_exact))}

    def unpack(self, arrays: Arrays, steps: int) -> None:
        super().unpack(arrays, steps)
        self.is_exact = bool(arrays["is_exact"])

    def _fill(self, extras: Extras, steps: range, out: Floats) -> None:
        self.is_exact &= extras.has_exact_gradient
        extras.sample_controls(steps, out)
