"""Test whether two independent fits agree."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal

from bwald_stream._draws.names import Namespace
from bwald_stream._hypothesis.contrasts import FormulaContrasts
from bwald_stream._hypothesis.hypothesis import Hypothesis
from bwald_stream._hypothesis.quantities import Quantities
from bwald_stream._results.result import WaldResult
from bwald_stream._stream.base import BaseStream
from bwald_stream._stream.difference import compared
from bwald_stream._stream.single import Stream
from bwald_stream._stream.stream import WaldStream

from .finished import END_OF_DRAWS, FinishedLayout, fed_stream
from .weighted import of_each_fit

_OF_A_SINGLE_TEST = {
    "stats",
    "stop",
    "nse",
    "lags",
    "log_likelihood",
    "robust",
    "clusters",
    "random_effects",
    "control_variates",
    "log_density",
}


def compare(
    first: Any,
    second: Any,
    quantities: str | Iterable[str] | None = None,
    *,
    alpha: float | None = None,
    alternative: Literal["two-sided", "greater", "less"] = "two-sided",
    layout: FinishedLayout = None,
    weights: Any = None,
    log_weights: Any = None,
    **options: Any,
) -> WaldResult:
    """Test that two posteriors, from independent data, are about the same true values.

    The estimates are the first fit's less the second's. No draws are paired, so the runs may have
    any lengths and any seeds. See "Two fits" in docs/answers.md.

    Parameters
    ----------
    first, second : WaldStream, or finished draws as `wald_test` takes them
        Two streams must test the same quantities; their null values do not matter. They are left
        as they were.
    quantities : str or sequence of str, optional
        For finished draws: names or expressions, such as ``"mu, log(sigma)"``. The default is
        every parameter.
    alpha : float, optional
        The level of the test. The default is the first stream's, or 0.05.
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        For one quantity: that it is greater, or less, in the first fit.
    weights, log_weights : str, or a pair, optional
        For finished draws: a column's name, or each fit's as `wald_test` takes them, or None.
    layout, **options
        For finished draws, as for `wald_test`: ``names``, ``burn_in`` and ``watch``. They apply to
        both.

    Returns
    -------
    WaldResult
        It has the problems of both runs, and always the adaptive NSE.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> compare({"mu": rng.normal(0, 1, 4000)}, {"mu": rng.normal(4, 1, 9000)}, "mu").reject
    True
    """
    weighings = {"weights": weights, "log_weights": log_weights}
    options |= {keyword: given for keyword, given in weighings.items() if given is not None}
    if isinstance(first, Stream) and isinstance(second, Stream):
        if first is second:
            raise ValueError("a stream cannot be compared with itself")
        given = [*["quantities"] * (quantities is not None), *["layout"] * bool(layout), *options]
        if given:
            raise TypeError(f"{given[0]} is for finished draws; two streams bring their own")
        return compared(first, second, alpha, alternative)
    if isinstance(first, BaseStream) or isinstance(second, BaseStream):
        raise TypeError("compare takes two single streams, or two sets of finished draws")
    null, fits, discarded = at_zero(quantities), [], 0
    if unknown := sorted(options.keys() & _OF_A_SINGLE_TEST):
        raise TypeError(f"{unknown[0]} is for a single test, and not for a comparison")
    options = {name: list(v) if isinstance(v, Iterator) else v for name, v in options.items()}
    for place, (name, draws) in enumerate([("first", first), ("second", second)]):
        options |= {key: of_each_fit(key, given)[place] for key, given in weighings.items()}
        try:
            stream, own = fed_stream(
                draws, lambda given: WaldStream(null, **given), layout, None, options
            )
        except ValueError as error:
            raise ValueError(f"in the {name} fit, {error}") from error
        fits.append(stream)
        discarded += own.n_discarded
    result = compared(fits[0], fits[1], alpha, alternative)
    return replace(result, stop_reason=END_OF_DRAWS, n_discarded=discarded)


def at_zero(quantities: object) -> Hypothesis:
    """Return a null that has these quantities for its contrasts."""
    return (
        Hypothesis.point(0) if quantities is None else _AtZero(Quantities(quantities, "quantities"))
    )


class _AtZero(Hypothesis):
    def __init__(self, quantities: Quantities) -> None:
        self._quantities = quantities

    def __str__(self) -> str:
        return str(self._quantities)

    def _resolve(self, namespace: Namespace, df: int) -> FormulaContrasts:
        return FormulaContrasts(namespace, self._quantities.restrictions(namespace))

    def _named(self, namespace: Namespace) -> set[str]:
        return self._quantities._named(namespace)
