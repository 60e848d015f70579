"""Analyse a run as deeply as is asked, without repeating what has not changed.

The draws in a chain's buffer, 511 steps at most, always count toward T. Once they are a
tiny share of the run, and unless they move T, they cannot change its error or its health.
Those then come from the tables alone, whose analysis is kept. Which way a read goes depends
on the draws and not on earlier reads.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from bwald_stream._accumulators.chain import Chain, Summary
from bwald_stream._accumulators.transitions import Divergences
from bwald_stream._accumulators.welford import BlockTable, cell_of, summarise
from bwald_stream._diagnostics.review import review
from bwald_stream._diagnostics.sample import Evidence, Sample
from bwald_stream._draws.chunk import ChainName
from bwald_stream._specification.question import Question
from bwald_stream._stats.wald import fit
from bwald_stream._support.jit import Floats

from .analysis import Analysis, analyse

_LONG_RUN = 256  # buffers
_SMALL_MOVE = 0.25  # standard errors


class Depth(IntEnum):
    """How far an analysis goes: each step costs more, and is needed less often."""

    MOMENTS = 0
    OBSTACLES = 1  # every check that can hold back a stop
    EVERYTHING = 2


@dataclass(slots=True)
class Memo:
    """What earlier reads leave for later ones.

    ``tables`` has the analyses of the tables when they stood at ``key``, and ``cell`` the
    moments of the draws in them.
    """

    key: object = None
    tables: dict[Depth, Analysis] = field(default_factory=dict)
    cell: Floats = field(default_factory=lambda: np.empty(0))
    sample: Sample | None = None


def read(
    chains: Mapping[ChainName, Chain], question: Question, memo: Memo, depth: Depth
) -> Analysis:
    """Return the analysis of every draw."""
    summaries = {name: Summary.of_tables(chain) for name, chain in chains.items()}
    is_long = all(summaries[name].steps >= _LONG_RUN * c.batch for name, c in chains.items())
    if chains and is_long and question.needs_only_blocks:
        key = [
            (s.steps, chains[n].thinned.stride, s[Divergences].mark) for n, s in summaries.items()
        ]
        if key != memo.key:
            tables = analyse(summaries, question)
            memo.key, memo.tables = key, {Depth.MOMENTS: tables}
            memo.cell = cell_of(tables.n_draws, tables.mean, tables.cov)
        if depth not in memo.tables:
            memo.tables[depth] = _deepened(memo.tables[Depth.MOMENTS], question, memo, depth)
        if (analysis := _with_buffers(memo, depth, chains, summaries, question)) is not None:
            return analysis
    analysis = analyse({name: Summary.of_all(chain) for name, chain in chains.items()}, question)
    return _deepened(analysis, question, memo, depth)


def glance(chains: Mapping[ChainName, Chain], question: Question) -> Analysis | None:
    """Return T and a lower limit for its errors, at little cost, unless they need more."""
    if not question.needs_only_blocks:
        return None
    summaries = {name: Summary.of_all(chain, [BlockTable]) for name, chain in chains.items()}
    return analyse(summaries, question, is_glance=True)


def _deepened(analysis: Analysis, question: Question, memo: Memo, depth: Depth) -> Analysis:
    window, moments = analysis.window, analysis.moments
    if depth is Depth.MOMENTS or window is None or moments is None:
        return analysis
    if memo.sample is None or memo.sample.key != Sample.key_of(window):
        memo.sample = Sample(window, question)
    reviewed = replace(analysis, problems=list(analysis.problems))
    evidence = Evidence(question, reviewed, window, moments, memo.sample)
    review(evidence, with_advice=depth is Depth.EVERYTHING)
    return reviewed


def _with_buffers(
    memo: Memo,
    depth: Depth,
    chains: Mapping[ChainName, Chain],
    summaries: Mapping[ChainName, Summary],
    question: Question,
) -> Analysis | None:
    cells = np.empty((1 + len(chains), len(memo.cell)))
    cells[0], filled = memo.cell, 1
    for name, chain in chains.items():
        if rows := (chain.steps - summaries[name].steps) * chain.walkers:
            summarise(chain.pending, rows, cells[filled])
            filled += 1
    moments = fit(cells[:filled], question.binding.contrasts.constants)
    tables = memo.tables[depth]
    if not (moments.is_regular and abs(moments.wald - tables.wald) <= _SMALL_MOVE * tables.nse):
        return None
    return replace(
        tables, mean=moments.mean, cov=moments.cov, wald=moments.wald, n_draws=int(moments.n_draws)
    )
