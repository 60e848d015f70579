"""Checks on scalar arguments and on optional libraries, with errors that give the remedy."""

import importlib
import math
import sys
from numbers import Integral, Real
from typing import Any


def whole_number(name: str, value: object, *, minimum: int = 0) -> int:
    """Return ``value`` as an int. Floats such as ``1e6`` pass if they are whole."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not isinstance(value, Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    number = int(value if isinstance(value, Integral) else float(value))
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {number}")
    return number


def positive_number(name: str, value: object, *, below: float = math.inf) -> float:
    """Return ``value`` as a float strictly between zero and ``below``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) < below:
        bounds = "positive and finite" if below == math.inf else f"between 0 and {below:g}"
        raise ValueError(f"{name} must be {bounds}, not {value!r}")
    return float(value)


def require(module: str, extra: str) -> Any:
    """Return ``module``, or raise an ImportError that names the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        if (error.name or "").partition(".")[0] != package:
            raise  # it is installed, but broken: that error says more
        raise ImportError(
            f"this needs {package}; install bwald_stream's {extra!r} extra, "
            f'with pip install ".[{extra}]" in its checkout'
        ) from error


def rely_on(library: str, what: str, is_there: bool) -> None:
    """Fail if a private part of a library has gone, rather than work wrongly without it."""
    if not is_there:
        version = getattr(sys.modules[library], "__version__", "of this version")
        raise RuntimeError(
            f"bwald_stream relies on {what}, which {library} {version} does not have; "
            f"upgrade bwald_stream, or install an earlier {library}"
        )
