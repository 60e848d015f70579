"""Test draws that are already in memory, in the containers that people keep them in."""

from __future__ import annotations

import copy
import functools
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from numbers import Real
from typing import Any, Literal, overload

from bwald_stream._draws.chunk import ChainName, Chunk, size_of, without_first
from bwald_stream._draws.columns import ReadOptions
from bwald_stream._hypothesis.hypothesis import Hypothesis
from bwald_stream._results.result import WaldGroupResult, WaldResult
from bwald_stream._results.summary import SummaryResult
from bwald_stream._stream.base import BaseStream, keep_findings
from bwald_stream._stream.group import WaldGroup
from bwald_stream._stream.stream import SummaryStream, WaldStream
from bwald_stream._stream.weighted import count_copies

from .weighted import Build, GivenDraws, Read, feed_weighted

END_OF_DRAWS = "end of the draws"

_Null = str | Hypothesis
FinishedLayout = Literal["draws", "chains", "draws-chains", "ensemble"] | None
_Stats = Mapping[str, Any] | None


@overload
def wald_test(
    draws: Any,
    hypothesis: _Null,
    *,
    layout: FinishedLayout = None,
    stats: _Stats = None,
    weights: Any = None,
    log_weights: Any = None,
    **options: Any,
) -> WaldResult: ...


@overload
def wald_test(
    draws: Any,
    hypothesis: Sequence[_Null] | Mapping[str, _Null],
    *,
    layout: FinishedLayout = None,
    stats: _Stats = None,
    weights: Any = None,
    log_weights: Any = None,
    **options: Any,
) -> WaldGroupResult: ...


def wald_test(
    draws: Any,
    hypothesis: _Null | Sequence[_Null] | Mapping[str, _Null],
    *,
    layout: FinishedLayout = None,
    stats: _Stats = None,
    weights: Any = None,
    log_weights: Any = None,
    **options: Any,
) -> Any:
    """Test a hypothesis, or several, on finished draws.

    See docs/draws.md.

    Parameters
    ----------
    draws : array_like, mapping, table, ArviZ data, or an emcee sampler or backend
        An array has shape (draws,), (draws, parameters) or (chains, draws, parameters);
        a list of two-dimensional arrays, of mappings or of tables may hold chains of unequal
        length. The first axis of a mapping's values counts draws. In a table of pandas, polars
        or pyarrow, a ``chain`` column separates the chains, and ``draw`` orders their rows.
        In ArviZ data an element goes by its coordinate labels, as in ``theta[Choate]``.
    hypothesis : str or Hypothesis, or a list or dict of them
        The keys of a dict label the tests. Their p-values are not adjusted.
    layout : {"draws", "chains", "draws-chains", "ensemble"}, optional
        What the leading axes of an array, or of a mapping's values, mean: (draws, ...);
        (chains, draws, ...); (draws, chains, ...), as JAX's ``scan`` and TensorFlow Probability
        give them; or emcee's (steps, walkers, ...), flattened or not. For a table
        or ArviZ data, ``"ensemble"`` says that the chains are walkers.
    stats : mapping, optional
        What the sampler knows about each draw, as in `WaldStream.extend`, with the leading
        axes of ``draws``. Tables, ArviZ data and samplers bring their own.
    weights, log_weights : array_like or str, optional
        A weight for each draw, or its log, with the leading axes of ``draws``; or the name of the
        column or variable that holds them. The samples of dynesty, UltraNest, GetDist and
        anesthetic bring their own. See docs/weights.md.
    **options
        Passed to `WaldStream`. Here ``burn_in`` may also be a share of each chain, such as 0.3.

    Returns
    -------
    WaldResult or WaldGroupResult
        The second, a ``dict`` of results by label, for a list or dict of hypotheses.
    """
    options |= {"weights": weights, "log_weights": log_weights}
    return fed_stream(draws, functools.partial(_tests, hypothesis), layout, stats, options)[1]


def summary(
    draws: Any,
    parameters: str | Iterable[str] | None = None,
    *,
    layout: FinishedLayout = None,
    stats: _Stats = None,
    weights: Any = None,
    log_weights: Any = None,
    **options: Any,
) -> SummaryResult:
    """Give each parameter's estimate, ESS and R-hat, from finished draws.

    See docs/summaries.md.

    Parameters
    ----------
    draws : array_like, mapping, table, ArviZ data, or an emcee sampler or backend
        As for `wald_test`.
    parameters : str or sequence of str, optional
        Names, patterns or expressions, such as ``"beta, log(sigma)"``. The default is all.
    layout, stats, weights, log_weights : optional
        As for `wald_test`.
    **options
        Passed to `SummaryStream`. Here ``burn_in`` may also be a share of each chain.

    Returns
    -------
    SummaryResult
    """
    listed = list(parameters) if isinstance(parameters, Iterator) else parameters
    options |= {"weights": weights, "log_weights": log_weights}
    result: SummaryResult = fed_stream(
        draws, lambda own: SummaryStream(listed, **own), layout, stats, options
    )[1]
    return result


def fed_stream(
    draws: Any,
    build: Callable[[dict[str, Any]], Any],
    layout: FinishedLayout,
    stats: _Stats,
    options: dict[str, Any],
) -> tuple[Any, Any]:
    """Feed the draws to a stream that ``build`` makes from the options; return it and a result."""
    if not isinstance(stats, Mapping | None):
        raise TypeError(
            f"stats must be a mapping such as {{'lp': ...}}, not {type(stats).__name__}"
        )
    options = dict(options)
    given = GivenDraws(draws, stats, options.pop("weights", None), options.pop("log_weights", None))
    options = {name: list(v) if isinstance(v, Iterator) else v for name, v in options.items()}
    burn_in = options.get("burn_in", 0)
    if isinstance(burn_in, Real) and 0 < float(burn_in) < 1:
        burn_in = Fraction(str(burn_in))

    def built(count: Any) -> Any:
        return build(options | {"burn_in": count})

    def read(stream: BaseStream[Any]) -> tuple[ReadOptions, Iterable[Chunk]]:
        return given.read(read_options(stream, layout))

    if given.weighing is None:
        try:
            return _fed_as_chains(built, read, burn_in)
        except ValueError:
            if not given.take_refused_weights():
                raise
    return (stream := feed_weighted(built, read, burn_in)), stream._final_result(END_OF_DRAWS)


def _fed_as_chains(build: Build, read: Read, burn_in: Any) -> tuple[Any, Any]:
    is_share = isinstance(burn_in, Fraction) and 0 < burn_in < 1
    tests = build(0 if is_share else burn_in)
    (how, chunks), share = read(tests), BurnInShare()
    if is_share:
        share = BurnInShare(burn_in, chunks := list(chunks))
        tests = build(share.burn_in)
    cuts = copy.deepcopy(share)
    for chunk in chunks:
        tests._feed_chunk(cuts.trimmed(chunk, chunk.chain))
    keep_findings(tests, how.findings)
    tests._check_now()
    return tests, final_result(tests, share, lambda: read(tests)[1])


def final_result(
    stream: BaseStream[Any], share: BurnInShare, reread: Callable[[], Iterable[Chunk]] | None
) -> Any:
    """Return the result. Draws that prove to be a resample are read again, to count the copies."""
    outcome = stream._final_result(END_OF_DRAWS)
    results = outcome.values() if isinstance(outcome, dict) else [outcome]
    if reread and any(p.code == "resampled" for result in results for p in result.problems):
        with warnings.catch_warnings(action="ignore"):  # they have been given
            chunks = [share.trimmed(chunk, chunk.chain) for chunk in reread()]
        count_copies(stream, chunks)
        outcome = stream._final_result(END_OF_DRAWS)
    return share.counted_in(outcome)


class BurnInShare:
    """Drops a share of each chain whose chunks it has measured.

    A test has one burn-in for all its chains, so what a longer chain must lose beyond that is cut
    off before the test sees it.

    Attributes
    ----------
    burn_in : int
        What to give the tests.
    draws : int
        How many more are cut off, in all.
    """

    def __init__(self, share: Fraction = Fraction(0), chunks: Iterable[Chunk] = ()) -> None:
        lengths, walkers = Counter[ChainName](), {}
        for chunk in chunks:
            steps, walkers[chunk.chain] = size_of(chunk)
            lengths[chunk.chain] += steps
        cuts = {chain: math.floor(share * steps) for chain, steps in lengths.items()}
        self.burn_in = min(cuts.values(), default=0)
        self._left = Counter({chain: cut - self.burn_in for chain, cut in cuts.items()})
        self.draws = sum(steps * walkers[chain] for chain, steps in self._left.items())

    def trimmed(self, chunk: Chunk, chain: ChainName) -> Chunk:
        if not self._left[chain]:
            return chunk
        cut = min(self._left[chain], size_of(chunk)[0])
        self._left[chain] -= cut
        return without_first(chunk, cut)

    def counted_in(self, outcome: Any) -> Any:
        """Return a result, or a group's, that counts the trimmed draws as discarded."""
        if not self.draws:
            return outcome
        if isinstance(outcome, WaldResult | SummaryResult):
            return replace(outcome, n_discarded=outcome.n_discarded + self.draws)
        return WaldGroupResult({label: self.counted_in(own) for label, own in outcome.items()})


def read_options(stream: BaseStream[Any], layout: str | None) -> ReadOptions:
    return ReadOptions(
        stream._named_among,
        layout,
        stream._names,
        wants_log_likelihood=stream._wants_log_likelihood,
    )


def distinct_labels(hypotheses: Iterable[_Null]) -> list[str]:
    """Call each test by its hypothesis, or if two have the same, by its number."""
    labels = list(map(str, hypotheses))
    if len(set(labels)) == len(labels):
        return labels
    return [f"test {number}" for number in range(1, len(labels) + 1)]


def _tests(hypothesis: Any, options: dict[str, Any]) -> BaseStream[Any]:
    if isinstance(hypothesis, list | tuple):
        hypothesis = dict(zip(distinct_labels(hypothesis), hypothesis, strict=True))
    if not isinstance(hypothesis, Mapping):
        return WaldStream(hypothesis, **options)
    if not hypothesis:
        raise ValueError("no hypothesis is given")
    return WaldGroup({label: WaldStream(null, **options) for label, null in hypothesis.items()})
