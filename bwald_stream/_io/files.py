"""Feed a test from finished chain files."""

from __future__ import annotations

import copy
import functools
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

from bwald_stream._draws.chunk import Chunk
from bwald_stream._draws.columns import ReadOptions, Weighing
from bwald_stream._driving.finished import END_OF_DRAWS, BurnInShare, final_result
from bwald_stream._driving.weighted import Build, feed_weighted, given_weighing
from bwald_stream._stream.base import BaseStream, Outcome

from .readers.arrays import join_dynare_parts
from .readers.coda import index_paths, is_index
from .readers.detect import read_file
from .request import Request
from .source import Source, refuse_repeats


def feed_files(
    paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    stream: BaseStream[Outcome],
    *,
    weights: str = "auto",
    encoding: str | None = None,
    group: str | None = None,
    chain: str | None = None,
    layout: Literal["draws", "chains", "draws-chains", "ensemble"] | None = None,
) -> Outcome:
    """Feed a stream every draw in some chain files, less any saved warm-up.

    Stan CSV, CODA, plain tables, NumPy's and MATLAB's files and posteriordb's JSON are
    recognised by their content. So are emcee's HDF5, ArviZ's netCDF, Parquet and Stata's
    files, which need the ``files`` extra. Text may be compressed, and is read in fixed memory.
    See "Formats" in docs/command.md.

    Parameters
    ----------
    paths : path or iterable of paths
        Each file is one chain, or several if it says so. ``"-"`` is standard input.
    stream : WaldStream, SummaryStream or WaldGroup
        It takes its names from the files. Names of its own serve for files that have none.
    weights : str, default "auto"
        The column of a plain table that says how many draws each row stands for.
        ``"auto"`` finds it by its name, and ``"none"`` says that there is none. A stream
        refuses other weights; the command and `wald_test` take them (docs/weights.md).
    encoding : str, optional
        The encoding of text without a byte-order mark. The default is UTF-8, or failing
        that Windows-1252.
    group : str, optional
        The group of an HDF5 or netCDF file. The default is ``posterior``, or emcee's only run.
        In an ``.npz`` or ``.mat`` file, the array that holds the draws.
    chain : str, optional
        The column of a table that separates its chains, if its name does not show that.
    layout : {"draws", "chains", "draws-chains", "ensemble"}, optional
        What an array's leading axes mean, as in `wald_test`. In a table, ``"ensemble"`` says
        that the chains are walkers, or that the walkers take turns in its rows.

    Returns
    -------
    WaldResult, SummaryResult or WaldGroupResult

    Raises
    ------
    ValueError
        If a file is no chain, or a tested value is no number. The stream is left as it was.
    OSError
        If a file cannot be read.

    Warns
    -----
    UserWarning
        If a line was left out, or something doubtful was taken one way.

    Examples
    --------
    >>> result = feed_files(["chain1.csv", "chain2.csv"], WaldStream("alpha1 + beta1 = 1"))
    """
    request = Request(
        stream, weights=weights, encoding=encoding, group=group, chain=chain, layout=layout
    )
    names = [os.fspath(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    feed_all(names, request, BurnInShare())
    return stream._final_result(END_OF_DRAWS)


def feed_all(names: list[str], request: Request, share: BurnInShare) -> None:
    """Feed every file or none."""
    stream = request.stream
    _refuse_known(_sources(names), {str(c) for test in stream._members for c in test._steps_fed()})
    while True:
        with request.starting_over_if_needed(names), stream._transaction():
            cuts = copy.deepcopy(share)
            for source in _sources(names):
                for chunk in read_file(source, request):
                    request.feed(source, cuts.trimmed(chunk, source.chain_name(chunk.chain)))
            break
    stream._check_now()


def feed_finished(
    names: list[str], build: Build, burn_in: Any, reading: dict[str, Any], log_weights: str | None
) -> tuple[BaseStream[Any], Any]:
    """Feed a new stream as `wald_test` would, and return it and its result.

    Weights, or a share of each chain to drop, take a second reading, which a pipe cannot give.
    """
    said, refused = given_weighing(reading["weights"], log_weights), list[Weighing]()
    can_reread = all(map(os.path.isfile, names))

    def request_for(stream: BaseStream[Any], weighing: Weighing | None = None) -> Request:
        request = Request(stream, **reading)
        request.options = replace(request.options, weighing=weighing, refused=refused)
        return request

    def read_weighted(stream: BaseStream[Any]) -> tuple[ReadOptions, list[Chunk]]:
        request = request_for(stream, said or refused[-1])
        return request.options, _all_chunks(names, request)

    if log_weights is None:
        try:
            share = BurnInShare()
            if isinstance(burn_in, Fraction):
                share = _measure_share(names, request_for(build(0)), burn_in)
            stream = build(share.burn_in if isinstance(burn_in, Fraction) else burn_in)
            feed_all(names, request := request_for(stream), share)
        except ValueError as refusal:
            if not refused:
                raise
            if not can_reread:
                remedy = "To use the weights of a pipe, name them with --weights or --log-weights."
                raise ValueError(f"{refusal}\n{remedy}") from None
        else:
            reread = functools.partial(_all_chunks, names, request) if can_reread else None
            return stream, final_result(stream, share, reread)
    stream = feed_weighted(build, read_weighted, burn_in)
    return stream, stream._final_result(END_OF_DRAWS)


def _all_chunks(names: list[str], request: Request) -> list[Chunk]:
    request.reads_tables_whole = request.keeps_chunks = True
    return list(_chunks(names, request))


def _chunks(names: list[str], request: Request) -> Iterator[Chunk]:
    for source in _sources(names):
        for chunk in read_file(source, request):
            yield replace(chunk, chain=source.chain_name(chunk.chain))


def _measure_share(names: list[str], request: Request, share: Fraction) -> BurnInShare:
    """Find what that share of each chain is. Nothing is fed."""
    while True:
        with request.starting_over_if_needed(names):
            return BurnInShare(share, _chunks(names, request))


def _sources(names: list[str]) -> list[Source]:
    if not names:
        raise ValueError("no files are given")
    refuse_repeats(names)
    return join_dynare_parts(list(map(Source.finished, _without_coda_indexes(names))))


def _without_coda_indexes(names: list[str]) -> list[str]:
    """Drop the index that a pattern such as ``CODA*`` catches along with its chains."""
    indexes = {str(path).lower() for name in names for path in index_paths(Path(name))}
    return [n for n in names if not (str(Path(n)).lower() in indexes and is_index(Path(n)))]


def _refuse_known(sources: list[Source], chains: set[str]) -> None:
    files = chains | {chain[:at] for chain in chains for at, c in enumerate(chain) if c == ":"}
    for source in sources:
        if source.chain_name("") in files:
            raise source.error("the stream has its draws already")
