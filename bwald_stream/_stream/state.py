"""Everything that a stream remembers, and the schedule of its checks."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bwald_stream._accumulators.base import Piece
from bwald_stream._accumulators.chain import CONTROL_KINDS, Chain, Summary
from bwald_stream._accumulators.welford import BlockTable
from bwald_stream._diagnostics.problems import Diagnosis, Problem
from bwald_stream._diagnostics.review import glances
from bwald_stream._draws.chunk import ChainName
from bwald_stream._draws.names import Namespace
from bwald_stream._hypothesis.contrasts import Contrasts
from bwald_stream._hypothesis.hypothesis import Hypothesis
from bwald_stream._hypothesis.quantities import Quantities
from bwald_stream._specification.binding import Binding, SharedFindings
from bwald_stream._specification.likelihood import Likelihood, stride_for
from bwald_stream._specification.options import Options
from bwald_stream._stats.control_variates import Reference
from bwald_stream._support import thresholds
from bwald_stream._support.jit import Floats

from .cache import Cache, Depth, Reading
from .fast_path import ContrastRoute
from .stop_rules import StopRule, is_met, may_be_met

_LONGEST_HISTORY = 256
_FITS_NO_DRAW = np.array([-1.0])


@dataclass(slots=True)
class State:
    """The whole memory of a stream. It knows nothing of threads or of input formats.

    Attributes
    ----------
    names : Namespace or None
        The names given by the user.
    binding : Binding or None
        The test, once names or a first draw have resolved it.
    log_density : callable or None
        The user's log posterior of a draw.
    reference : Reference or None
        What control variates have made of the log density.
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
    wants_points : bool
        Whether the last check found the chain sound, and `fresh.spend` has yet to follow it.
    is_ranked : bool
        Whether it keeps what `Converged` needs. Once it does, it always will.
    history : tuple
        At each check, the draws fed, and then T and its NSE, or a summary's ESS and R-hat.
    cache, findings
        Caches, on which no result depends: its own, and its group's.
    """

    hypothesis: Hypothesis
    options: Options
    likelihood: Likelihood | None
    rule: StopRule | None
    names: Namespace | None = None
    binding: Binding | None = None
    log_density: Callable[[Any], Any] | None = None
    reference: Reference | None = None
    program: Floats = field(default_factory=lambda: _FITS_NO_DRAW)
    route: ContrastRoute | None = None
    chains: dict[ChainName, Chain] = field(default_factory=dict)
    offsets: Mapping[ChainName, int] = field(default_factory=dict)
    column_roles: Mapping[str, Any] = field(default_factory=dict)
    input_advice: tuple[Problem, ...] = ()
    until_check: int = 0
    passed: bool = False
    likelihood_stride: int = 1
    wants_points: bool = False
    is_ranked: bool = False
    history: tuple[tuple[int, float, float], ...] = ()
    cache: Cache = field(default_factory=Cache)
    findings: SharedFindings | None = None

    @property
    def is_summary(self) -> bool:
        return isinstance(self.hypothesis, Quantities)

    @property
    def description(self) -> str:
        return self.binding.contrasts.description if self.binding else str(self.hypothesis)

    def bind(self, contrasts: Contrasts) -> Binding:
        """Check the options against the resolved hypothesis. This changes nothing."""
        return Binding.checked(
            contrasts, self.options, self.likelihood, self.findings, is_ranked=self.is_ranked
        )

    def adopt(self, binding: Binding | None) -> None:
        self.binding, self.program, self.cache = binding, _FITS_NO_DRAW, Cache()
        route, self.route = self.route, None
        if binding is None or not binding.has_fast_path:
            return
        self.route = route if route and route.binding is binding else ContrastRoute(binding)
        contrasts = binding.contrasts
        if contrasts.namespace.source != "mapping" and contrasts.direct_program is not None:
            self.program = contrasts.direct_program

    def share(self, findings: SharedFindings) -> None:
        """Join a group. Until the first draw, the sample can still be made to suit all of it."""
        self.findings = findings
        if (binding := self.binding) is None:
            return
        if self.chains:
            binding.watched.findings = findings
        else:
            self.adopt(self.bind(binding.contrasts))

    def set_rule(self, rule: StopRule | None) -> None:
        """Take a new rule. In mid-run, `Converged` sees only what was watched so far."""
        if rule is not None and rule._needs_a_test and self.is_summary:
            raise TypeError(f"{rule!r} needs a hypothesis; a summary stops by Converged()")
        is_needed = self.is_summary or (rule is not None and rule._convergence() is not None)
        if is_needed and not self.is_ranked:
            self.is_ranked = True
            if (binding := self.binding) is not None:
                ranked = binding._replace(is_ranked=True)
                self.adopt(ranked if self.chains else self.bind(binding.contrasts))
                for chain in self.chains.values():
                    chain.rank(ranked.design(chain.walkers))
        self.rule = rule

    def rename(self, names: Namespace | None) -> None:
        if self.chains:
            raise ValueError("names cannot change once the stream has draws")
        contrasts = self.hypothesis._bind_early(names)
        self.adopt(None if contrasts is None else self.bind(contrasts))
        self.names = names

    def add_chain(self, name: ChainName, chain: Chain) -> None:
        self.until_check = self.draws_to_check(chain.walkers)
        self.passed = False  # the last check knew nothing of this chain
        self.chains[name] = chain

    def draws_to_check(self, walkers: int) -> int:
        """Count the draws before the next check, if the first chain is to have ``walkers``."""
        return self.until_check if self.chains else thresholds.STEPS_BETWEEN_CHECKS * walkers

    def ordered_chains(self) -> dict[ChainName, Chain]:
        """Return the chains in an order that does not depend on which arrived first."""
        if len(self.chains) < 2:
            return self.chains
        return {n: self.chains[n] for n in sorted(self.chains, key=lambda n: (type(n) is str, n))}

    def steps_fed(self, name: ChainName) -> int:
        """Count a chain's steps, burn-in included."""
        chain = self.chains.get(name)
        return 0 if chain is None else chain.steps + self.options.fixed_burn_in

    def count_fed(self) -> int:
        """Count the draws of all chains and walkers, burn-in included."""
        return sum(self.steps_fed(name) * chain.walkers for name, chain in self.chains.items())

    def snapshot(self, chains: Collection[ChainName] | None = None) -> State:
        """Return a copy that later draws leave alone, if only ``chains`` get any."""
        copies = dict(self.chains)
        for name in self.chains if chains is None else filter(copies.__contains__, chains):
            copies[name] = copies[name].copy()
        return dataclasses.replace(self, chains=copies, cache=Cache())

    def restore(self, snapshot: State) -> None:
        for attribute in self.__slots__:
            setattr(self, attribute, getattr(snapshot, attribute))

    def merge(self, other: State) -> None:
        """Take over the chains of ``other``, which must not be used afterwards."""
        self._check_mergeable(other)
        if not other.chains or (theirs := other.binding) is None:
            return
        binding = self.binding or self.bind(theirs.contrasts)
        if binding.controls.is_on > theirs.controls.is_on:
            raise ValueError(
                "cannot merge: a robust test keeps no draws for the control variates of this one; "
                "merge into a stream that is robust too, or has control_variates=False on both"
            )
        binding = binding.with_observations(theirs.observations)
        if self.binding is None:
            self.hypothesis, self.names = other.hypothesis, other.names
        if not self.chains:
            self.column_roles, self.likelihood_stride = other.column_roles, other.likelihood_stride
        self.adopt(binding)
        if binding.controls.size:
            self.reference = self.reference or other.reference
        self.input_advice = tuple(dict.fromkeys(self.input_advice + other.input_advice))
        rows = binding.watched.rows_in(theirs.watched)
        is_alike = rows == list(range(len(theirs.watched.positions) + 1))
        free = itertools.filterfalse(self.chains.__contains__, itertools.count())
        for name, chain in other.ordered_chains().items():
            own = next(n for n in free if n not in other.chains) if name in self.chains else name
            chain.parameters.rearrange(rows)
            if binding.is_ranked or theirs.is_ranked:
                chain.rank(binding.design(chain.walkers), has_same_parameters=is_alike)
            for kind in () if binding.controls.is_on else CONTROL_KINDS:
                chain.accumulators.pop(kind, None)
            self.add_chain(own, chain)
            if name in other.offsets:
                self.offsets = {**self.offsets, own: other.offsets[name]}

    def check_after_merge(self, added: int) -> None:
        """Check at every 10% more chains. Between those, a read or the next draw does it."""
        before, after = (
            int(math.log1p(count) / thresholds.CHECK_GROWTH)
            for count in (len(self.chains) - added, len(self.chains))
        )
        if after > before:
            self.check()
        else:
            self.passed, self.until_check = self.rule is not None, 0

    def append(self, chain: Chain, piece: Piece) -> None:
        """Give ``chain`` some steps, pausing wherever a check is due."""
        start, steps = 0, piece.contrasts.shape[1] // chain.walkers
        while start < steps:
            take = min(steps - start, max(1, -(-self.until_check // chain.walkers)))
            chain.append(piece, start, start + take)
            start += take
            self.until_check -= take * chain.walkers
            if self.until_check <= 0:
                self.check()

    def check(self, *, is_last: bool = False) -> None:
        """Apply the rule, note the progress in the history, and schedule the next check.

        A glance at a summary may miss a stop, which only a later check would make up for.
        """
        run, self.passed = self._judge(may_glance=not (is_last and self.is_summary))
        seen = self.count_fed()
        if run is not None:
            analysis = run.analysis
            if not (self.history and self.history[-1][0] >= seen):
                past = self.history[::2] if len(self.history) >= _LONGEST_HISTORY else self.history
                self.history = (*past, (seen, *_progress(run)))
            if self.likelihood is not None and math.isfinite(analysis.ess):
                self.likelihood_stride = stride_for(analysis.n_draws / analysis.ess)
        self.wants_points = bool(run and run.analysis.control_variates)

        # Ending on a whole round lets a loop over chains stop with all of equal length.
        lanes = sum(chain.walkers for chain in self.chains.values()) or 1
        kept = sum(max(chain.steps, 0) * chain.walkers for chain in self.chains.values())
        gap = max(thresholds.STEPS_BETWEEN_CHECKS * lanes, int(thresholds.CHECK_GROWTH * kept))
        self.until_check = gap + -(seen + gap) % lanes

    def diagnose(self, depth: Depth) -> Diagnosis | None:
        """Analyse and check every draw so far, or return None if none is kept."""
        if self.binding is None:
            return None
        return self.cache.diagnose(self.ordered_chains(), self.binding, self.reference, depth)

    def read(self) -> Reading | None:
        """Do the same, but leave the advice for later."""
        if self.binding is None:
            return None
        return self.cache.read(self.ordered_chains(), self.binding, self.reference)

    def _judge(self, *, may_glance: bool) -> tuple[Diagnosis | None, bool]:
        """Look ever closer, for as long as the rule may be met. Tell at last whether it is."""
        if may_glance and self.binding is not None and self.binding.needs_only_blocks:
            chains = {n: Summary.of_all(c, [BlockTable]) for n, c in self.ordered_chains().items()}
            for glance, slack in glances(chains, self.binding):
                if not may_be_met(self.rule, glance, slack):
                    return glance, False
        run = self.diagnose(Depth.OBSTACLES if self.is_summary else Depth.MOMENTS)
        if self.is_summary or not is_met(self.rule, run):
            return run, is_met(self.rule, run)
        return run, is_met(self.rule, self.diagnose(Depth.OBSTACLES))

    def _check_mergeable(self, other: State) -> None:
        lags = ("lags",) * (self.options.nse != "adaptive")
        for option in ("burn_in", "nse", "control_variates", *lags):
            ours, theirs = getattr(self.options, option), getattr(other.options, option)
            if ours != theirs:
                raise ValueError(f"cannot merge: {option} is {ours!r} here and {theirs!r} there")
        first, second = self.likelihood, other.likelihood
        if not (first.is_same(second) if first and second else first is second):
            raise ValueError(
                "cannot merge streams whose random_effects, log_likelihood or clusters differ"
            )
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
            kind, what = ("summary", "") if self.is_summary else ("test", "hypotheses or their ")
            raise ValueError(
                f"cannot merge a {kind} of '{other.description}' into one of '{self.description}': "
                f"the {what}parameters differ"
            )


def _progress(run: Diagnosis) -> tuple[float, float]:
    analysis, found = run.analysis, run.convergence
    if not analysis.binding.summarised:
        return analysis.df + analysis.wald, analysis.error.nse
    return (found.least_ess, found.greatest_rhat) if found else (math.nan, math.nan)
