"""What an analysis needs to know besides the draws."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from scipy import special

from bwald_stream._stats.control_variates import Reference
from bwald_stream._support.jit import Floats

from .binding import Binding
from .options import SIDES, Options

if TYPE_CHECKING:
    from bwald_stream._diagnostics.sample import SharedFindings


class Question(NamedTuple):
    """A test that has met its parameters.

    Attributes
    ----------
    critical_wald : float
        The value that W must exceed.
    side : int
        1 or -1 for a one-sided test, and 0 for a two-sided one.
    reference : Reference or None
        What control variates have learnt by probing the log density.
    findings : SharedFindings or None
        Those of the test's group.
    """

    binding: Binding
    options: Options
    labels: tuple[str, ...]
    null_values: Floats
    critical_wald: float
    side: int
    reference: Reference | None
    findings: SharedFindings | None = None

    @classmethod
    def of(cls, binding: Binding, options: Options, reference: Reference | None) -> Question:
        labels, side = binding.contrasts.labels, SIDES[options.alternative]
        critical = float(special.chdtri(len(labels), options.alpha * (1 + abs(side))))
        return cls(binding, options, labels, binding.contrasts.values, critical, side, reference)

    @property
    def needs_only_blocks(self) -> bool:
        """Whether T and its NSE follow from the block tables alone."""
        return self.options.nse == "adaptive" and self.binding.is_plain

    @property
    def waits_for_others(self) -> bool:
        """Whether untested parameters can hold back the stop."""
        return self.options.watch not in (None, "tested")
