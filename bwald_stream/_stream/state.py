"""Everything that a stream remembers, and the schedule of its checks."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bwald_stream._accumulators.base import Extras
from bwald_stream._accumulators.chain import Chain
from bwald_stream._accumulators.thinned import ControlSample
from bwald_stream._analysis.analysis import Analysis
from bwald_stream._analysis.cache import Depth, Memo, glance, read
from bwald_stream._diagnostics.problems import Problem
from bwald_stream._diagnostics.sample import SharedFindings
from bwald_stream._draws.chunk import ChainName
from bwald_stream._draws.names import Namespace
from bwald_stream._hypothesis.contrasts import Contrasts
from bwald_stream._hypothesis.hypothesis import Hypothesis
from bwald_stream._specification.binding import Binding
from bwald_stream._specification.likelihood import Likelihood, stride_for
from bwald_stream._specification.options import Options
from bwald_stream._specification.question import Question
from bwald_stream._stats.control_sources import LogDensity
from bwald_stream._stats.control_variates import Reference, as_tested, probed
from bwald_stream._support.jit import Floats

from .fast_path import ContrastRoute
from .stop_rules import StopRule, is_met, may_be_met

_CHECK_GROWTH = 0.1
_FEWEST_STEPS_BETWEEN_CHECKS = 100
_LONGEST_HISTORY = 256
_FITS_NO_DRAW = np.array([-1.0])


@dataclass(slots=True)
class State:
    """The whole memory of a stream. It knows nothing of threads or of input formats.

    Attributes
    ----------
    names : Namespace or None
        The names given by the user.
    question : Question or None
        The test, once names or a first draw have resolved it.
    program : ndarray
        The `project` program for an ensemble's step in an array, or one that fits none.
    route : ContrastRoute or None
        The like for a single draw.
    offsets : mapping
        For a chain that a sampler stores, the stored steps that came before the stream's.
    column_roles : mapping
        What each column of a table was first taken for, in JSON's types.
    input_advice : tuple of Problem
        What a reader doubted about the draws. Every result carries it.
    until_check : int
        Draws to go before the next check. Checks depend on counts alone, so neither
        chunking nor reading moves them.
    passed : bool
        Whether the rule was met at the last check.
    likelihood_stride : int
        The steps between calls of a log-likelihood function.
    wants_probes : bool
        Whether the last check found that control variates should `probe` the log density.
    memo, findings
        Caches, on which no result depends: its own, and its group's.
    """

    hypothesis: Hypothesis
    options: Options
    likelihood: Likelihood | None
    rule: StopRule | None
    names: Namespace | None = None
    question: Question | None = None
    program: Floats = field(default_factory=lambda: _FITS_NO_DRAW)
    route: ContrastRoute | None = None
    chains: dict[ChainName, Chain] = field(default_factory=dict)
    offsets: Mapping[ChainName, int] = field(default_factory=dict)
    column_roles: Mapping[str, Any] = field(default_factory=dict)
    input_advice: tuple[Problem, ...] = ()
    until_check: int = 0
    passed: bool = False
    likelihood_stride: int = 1
    wants_probes: bool = False
    history: tuple[tuple[int, float, float], ...] = ()
    memo: Memo = field(default_factory=Memo)
    findings: SharedFindings | None = None

    @property
    def binding(self) -> Binding | None:
        return self.question and self.question.binding

    @property
    def description(self) -> str:
        return self.binding.contrasts.description if self.binding else str(self.hypothesis)

    def bind(self, contrasts: Contrasts | None) -> Binding | None:
        """Check the options against the resolved hypothesis. This changes nothing."""
        if contrasts is None:
            return None
        return Binding.checked(contrasts, self.options, self.likelihood)

    def adopt(self, binding: Binding | None, reference: Reference | None = None) -> None:
        reference = (self.question and self.question.reference) or reference
        self.question = binding and Question.of(binding, self.options, reference)
        self.share(self.findings)
        self.program, self.memo = _FITS_NO_DRAW, Memo()
        route, self.route = self.route, None
        if binding is None or not binding.is_plain:
            return
        self.route = route if route and route.binding is binding else ContrastRoute(binding)
        contrasts = binding.contrasts
        if contrasts.namespace.source != "mapping" and contrasts.direct_program is not None:
            self.program = contrasts.direct_program

    def share(self, findings: SharedFindings | None) -> None:
        self.findings = findings
        self.question = self.question and self.question._replace(findings=findings)

    def rename(self, names: Namespace | None) -> None:
        if self.chains:
            raise ValueError("names cannot change once the stream has draws")
        self.adopt(self.bind(self.hypothesis._bind_early(names)))
        self.names = names

    def add_chain(self, name: ChainName, chain: Chain) -> None:
        self.until_check = self.draws_to_check(chain.walkers)
        self.passed = False  # the last check knew nothing of this chain
        self.chains[name] = chain

    def draws_to_check(self, walkers: int) -> int:
        """Count the draws before the next check, if the first chain is to have ``walkers``."""
        return self.until_check if self.chains else _FEWEST_STEPS_BETWEEN_CHECKS * walkers

    def ordered_chains(self) -> dict[ChainName, Chain]:
        """Return the chains in an order that does not depend on which arrived first."""
        if len(self.chains) < 2:
            return self.chains
        return {n: self.chains[n] for n in sorted(self.chains, key=lambda n: (type(n) is str, n))}

    def steps_fed(self, name: ChainName) -> int:
        """Count a chain's steps, burn-in included."""
        chain = self.chains.get(name)
        return 0 if chain is None else chain.steps + self.options.fixed_burn_in

    def snapshot(self, chains: Collection[ChainName] | None = None) -> State:
        """Return a copy that later draws leave alone, if only ``chains`` get any."""
        copies = dict(self.chains)
        for name in self.chains if chains is None else filter(copies.__contains__, chains):
            copies[name] = copies[name].copy()
        return dataclasses.replace(self, chains=copies, memo=Memo())

    def restore(self, snapshot: State) -> None:
        for attribute in self.__slots__:
            setattr(self, attribute, getattr(snapshot, attribute))

    def merge(self, other: State) -> None:
        """Take over the chains of ``other``, which must not be used afterwards."""
        self._check_mergeable(other)
        if not other.chains or other.question is None:
            return
        theirs = other.question.binding
        binding = self.binding or Binding.checked(theirs.contrasts, self.options, self.likelihood)
        if binding.controls.size > theirs.controls.size:
            raise ValueError(
                "cannot merge: a robust test keeps no draws for the control variates of this one; "
                "merge into a stream that is robust too, or has control_variates=False on both"
            )
        binding = binding.with_observations(theirs.observations)
        if self.binding is None:
            self.hypothesis, self.names = other.hypothesis, other.names
        if not self.chains:
            self.column_roles, self.likelihood_stride = other.column_roles, other.likelihood_stride
        self.adopt(binding, other.question.reference if binding.controls.size else None)
        self.input_advice = tuple(dict.fromkeys(self.input_advice + other.input_advice))
        rows = binding.watched.rows_in(theirs.watched)
        free = itertools.filterfalse(self.chains.__contains__, itertools.count())
        for name, chain in other.ordered_chains().items():
            own = next(n for n in free if n not in other.chains) if name in self.chains else name
            chain.parameters.rearrange(rows)
            if not binding.controls.size:
                chain.accumulators.pop(ControlSample, None)
            self.add_chain(own, chain)
            if name in other.offsets:
                self.offsets = {**self.offsets, own: other.offsets[name]}

    def check_after_merge(self, added: int) -> None:
        """Check at every 10% more chains. Between those, a read or the next draw does it."""
        before, after = (
            int(math.log1p(count) / _CHECK_GROWTH)
            for count in (len(self.chains) - added, len(self.chains))
        )
        if after > before:
            self.check()
        else:
            self.passed, self.until_check = self.rule is not None, 0

    def append(self, chain: Chain, contrasts: Floats, extras: Extras) -> None:
        """Give ``chain`` some steps, pausing wherever a check is due."""
        start, steps = 0, contrasts.shape[1] // chain.walkers
        while start < steps:
            take = min(steps - start, max(1, -(-self.until_check // chain.walkers)))
            chain.append(contrasts, start, start + take, extras)
            start += take
            self.until_check -= take * chain.walkers
            if self.until_check <= 0:
                self.check()

    def check(self) -> None:
        """Apply the rule, note T in the history, and schedule the next check."""
        analysis = self.question and glance(self.ordered_chains(), self.question)
        if analysis is None or may_be_met(self.rule, analysis):
            analysis = self.analyse(Depth.MOMENTS)
            # The costlier checks are made only if the rule is met but for them.
            self.passed = is_met(self.rule, analysis) and self.analyse(Depth.OBSTACLES).is_sound
        else:
            self.passed = False
        seen = analysis.n_draws + analysis.n_discarded
        if analysis.n_draws and not (self.history and self.history[-1][0] >= seen):
            history = self.history[::2] if len(self.history) >= _LONGEST_HISTORY else self.history
            self.history = (*history, (seen, analysis.df + analysis.wald, analysis.nse))
        if self.likelihood is not None and math.isfinite(analysis.ess):
            self.likelihood_stride = stride_for(analysis.n_draws / analysis.ess)
        if self.question and self.question.binding.controls.size and analysis.window:
            reference = self.question.reference
            is_due = reference is None or reference.is_stale(analysis.window.steps)
            self.wants_probes = is_due and analysis.is_sound

        # Ending on a whole round lets a loop over chains stop with all of equal length.
        lanes = sum(chain.walkers for chain in self.chains.values()) or 1
        kept = sum(max(chain.steps, 0) * chain.walkers for chain in self.chains.values())
        gap = max(_FEWEST_STEPS_BETWEEN_CHECKS * lanes, int(_CHECK_GROWTH * kept))
        self.until_check = gap + -(seen + gap) % lanes

    def analyse(self, depth: Depth) -> Analysis:
        if self.question is None:
            return Analysis.of_no_draws(None)
        return read(self.ordered_chains(), self.question, self.memo, depth)

    def _check_mergeable(self, other: State) -> None:
        lags = ("lags",) * (self.options.nse != "adaptive")
        for option in ("burn_in", "nse", "control_variates", *lags):
            ours, theirs = getattr(self.options, option), getattr(other.options, option)
            if ours != theirs:
                raise ValueError(f"cannot merge: {option} is {ours!r} here and {theirs!r} there")
        first, second = self.likelihood, other.likelihood
        if not (first.is_same(second) if first and second else first is second):
            raise ValueError("cannot merge streams whose log_likelihood or clusters differ")
        if self.binding is not None and other.binding is not None:
            is_same = self.binding.contrasts.signature == other.binding.contrasts.signature
            if len({self.binding.observations, other.binding.observations} - {0}) > 1:
                raise ValueError("cannot merge streams whose data differ in length")
            ours, theirs = self.binding.controls, other.binding.controls
            if ours.size and theirs.size:
                is_same &= ours.parameters.parameters == theirs.parameters.parameters
        else:
            is_same = self.hypothesis._is_same(other.hypothesis)
            if self.names and other.names and self.names.names != other.names.names:
                raise ValueError("cannot merge streams whose parameters have different names")
        if not is_same:
            raise ValueError(
                f"cannot merge a test of '{other.description}' into one of '{self.description}': "
                "the hypotheses or their parameters differ"
            )


def probe(states: Sequence[State], log_density: LogDensity) -> None:
    """Give control variates a new reference where one is due, and check again.

    Tests that share their sample of the draws share the probes too.
    """
    cohorts: dict[tuple[int, ...], list[State]] = {}
    for state in states:
        samples = (chain.accumulators.get(ControlSample) for chain in state.chains.values())
        arrays = tuple(id(each.values) for each in samples if isinstance(each, ControlSample))
        if arrays:
            cohorts.setdefault(arrays, []).append(state)
    for cohort in cohorts.values():
        served, tests, windows = [], [], []
        for state in cohort if any(state.wants_probes for state in cohort) else ():
            analysis, question = state.analyse(Depth.MOMENTS), state.question
            if question and analysis.window and analysis.moments and analysis.moments.is_regular:
                served.append((state, question))
                tests.append(as_tested(analysis.moments, question))
                windows += [analysis.window] * analysis.is_sound
        if windows:
            references = probed(max(windows, key=lambda window: window.cut), tests, log_density)
            for (state, question), reference in zip(served, references, strict=True):
                state.question = question._replace(reference=reference)
                state.check()
