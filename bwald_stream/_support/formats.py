"""Numbers and names as text."""

import locale
import math
import sys
import textwrap
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

MISSING = "n/a"

_SMALLEST_PROBABILITY = 1e-300
_MOST_PROBABILITY_DIGITS = 3
_DECIMALS = Context(prec=40)  # and not the user's, who may have set any


def number(value: float, spec: str) -> str:
    return format(value, spec) if math.isfinite(value) else MISSING


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percent(share: float) -> str:
    return f"{100 * share:.12g}%"


def with_error(value: float, error: float) -> str:
    """Show two significant digits of the error, and the value to the same place."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return MISSING
    if value >= 1e7:
        return f"{value:.4g} ± {error:.2g}"
    decimals = min(8, max(0, 1 - _exponent(error))) if error > 0 else 4
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def to_scale(value: float, scale: float, digits: int = 2) -> str:
    """Show ``value`` to the place of the first ``digits`` significant digits of ``scale``."""
    if not (math.isfinite(value) and 0 < scale < math.inf):
        return number(value, ".6g")
    place = _exponent(scale) - digits + 1
    if value and not -7 <= place <= 3:
        return _scientific(f"{value:.{min(max(_exponent(value) - place, 0), 15)}e}")
    return f"{value:z.{max(0, -place) if place >= -7 else 0}f}"


def to_mcse(value: float, mcse: float, sd: float) -> str:
    """Round to the first digit of the Monte Carlo error, but show two or three of the sd."""
    error = mcse if mcse > 0 else math.inf
    return to_scale(value, min(max(error, sd / 100), sd / 10), digits=1)


def interval(lower: float, upper: float, sd: float) -> str:
    if math.isnan(lower):
        return MISSING
    # The ends come from the thinned sample, and are known to about a tenth of an sd.
    return f"{to_scale(lower, sd)} to {to_scale(upper, sd)}"


def probabilities(value: float, low: float, high: float) -> tuple[str, str, str]:
    """Show a p-value to the first digit that its range leaves in doubt, and that range.

    The range is rounded outward, so it never looks narrower than it is.
    """
    if math.isnan(value):
        return MISSING, MISSING, MISSING
    place = _exponent(max(value, _SMALLEST_PROBABILITY)) - _MOST_PROBABILITY_DIGITS + 1
    if high > low:
        place = max(place, _exponent(max((high - low) / 2, _SMALLEST_PROBABILITY)))
    return (
        _probability(value, place, ROUND_HALF_EVEN),
        _probability(low, place, ROUND_FLOOR),
        _probability(high, place, ROUND_CEILING),
    )


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def encodable(text: str, file: object) -> str:
    """Spell out what the file's encoding lacks, as cp1252 lacks Greek."""
    return _within(text, getattr(file, "encoding", None) or "utf-8")


def encodable_by_default(text: str) -> str:
    """Likewise, for standard output and for a file that was opened without an encoding."""
    return _within(encodable(text, sys.stdout), locale.getpreferredencoding(do_setlocale=False))


def wrap(text: str, width: int) -> list[str]:
    return (
        [text]
        if len(text) <= width
        else textwrap.wrap(text, max(width, 10), break_on_hyphens=False) or [""]
    )


def _within(text: str, encoding: str) -> str:
    if not "±".encode(encoding, "ignore"):
        text = text.replace("± NSE  ", "+/- NSE").replace("±", "+/-")
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _probability(value: float, place: int, rounding: str) -> str:
    if math.isnan(value):
        return MISSING
    if value < _SMALLEST_PROBABILITY:
        return f"< {_SMALLEST_PROBABILITY:g}"
    unit = Decimal(f"1e{min(place, _exponent(value), -1)}")
    rounded = Decimal(repr(float(value))).quantize(unit, rounding, _DECIMALS)
    if rounded.adjusted() > _exponent(value) and value < 0.1:  # 0.0097 is 0.01, and not 0.010
        rounded = rounded if place < _exponent(value) else rounded.normalize(_DECIMALS)
    return f"{rounded:f}" if rounded.adjusted() >= -4 else f"{rounded:e}"


def _scientific(text: str) -> str:
    mantissa, _, exponent = text.partition("e")
    return f"{mantissa}e{int(exponent)}"


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))
