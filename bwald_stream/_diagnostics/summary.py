"""A summary's diagnosis: that of a test of its slowest quantity, which watches all the others."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from bwald_stream._accumulators.chain import Summary, Window
from bwald_stream._accumulators.scores import ContrastScores
from bwald_stream._draws.chunk import ChainName
from bwald_stream._hypothesis.quantities import internal_positions
from bwald_stream._specification.binding import Binding
from bwald_stream._stats.analysis import Analysis
from bwald_stream._stats.convergence import Convergence
from bwald_stream._stats.long_run_variance import long_run_variance
from bwald_stream._stats.marginals import Marginals
from bwald_stream._stats.nse import block_sums
from bwald_stream._stats.quantiles import NORMAL_QUARTILES
from bwald_stream._stats.rhat import effective_size, split_rhat
from bwald_stream._stats.wald import fit
from bwald_stream._support import thresholds
from bwald_stream._support.formats import counted
from bwald_stream._support.jit import Floats, Integers

from .chains import compare_lanes
from .convergence import Thinned, whole_run
from .drift import Kept, cut_burn_in
from .ess import ess_of_long_batches, fewest_steps, has_wild_block, needed_for_lanes
from .problems import Diagnosis, Problem, listing
from .sample import Sample
from .shape import has_heavy_tails

_SUSPECTS, _SHARE_OF_SUSPECTS = 3, 12  # of each kind: at most so many, and one in so many


def cut_for_slowest(
    chains: Mapping[ChainName, Summary], whole: Binding, *, is_glance: bool
) -> Kept:
    """Cut the burn-in. A transient makes any quantity seem slow, so then choose again."""
    row, kept = -1, None
    for _ in range(2):
        marginals = Marginals.of(Window(chains, cut := kept.window.cut if kept else 0))
        if row == (row := marginals.slowest()):
            break
        kept = cut_burn_in(
            chains, whole.focus(row, watches_others=not is_glance), cut, is_glance=is_glance
        )
        if kept.problem or not kept.window.cut:
            break
    assert kept is not None
    return kept


def no_spread(run: Diagnosis) -> Problem:
    """Explain why not even the slowest quantity has a variance."""
    if run.analysis.n_draws <= thresholds.FEWEST_DRAWS:
        return Problem("too-few-draws", "there is no spread to judge; run longer")
    return Problem("stuck", "nothing varies beyond rounding; check that the sampler moves")


def from_blocks(run: Diagnosis, series: Floats, whole: Binding) -> tuple[Diagnosis, float]:
    """Estimate at almost no cost, from the slowest mean alone. Say too by what it may be off."""
    analysis, window, ess = run.analysis, run.analysis.window, run.analysis.ess
    slack = thresholds.NEARLY_MET * _by_chance(analysis, len(whole.labels))
    # An ensemble's blocks add its walkers, which one by one tell far more.
    if window.has_walkers and len(sample := Sample(window, analysis.binding)) > window.lanes:
        own = float(effective_size(sample.contrasts - sample.contrasts.mean(), sample.bounds)[0])
        if own <= thresholds.MOST_OF_SAMPLE * len(sample):
            ess = own * analysis.n_draws / (len(sample) * sample.stride)
            slack = 1 + thresholds.CHECK_GROWTH
    halves, sizes = Marginals.halves_of(window), np.array([ess])
    rhat = split_rhat(halves.spread(series[np.newaxis], np.ones(1)), halves.sizes.mean())
    found = Convergence(analysis.binding.labels.__getitem__, rhat, sizes, sizes)
    return _with_lanes(run._replace(convergence=found), series), slack


def of_suspects(run: Diagnosis, whole: Binding) -> Diagnosis:
    """Measure only the few quantities that the blocks show to be the worst."""
    window, row = run.analysis.window, run.analysis.binding.row or 0
    sample = Sample(window, whole.focus(row, watches_others=True))
    if len(sample) < thresholds.FEWEST_BLOCKS:
        return run
    marginals, rows = Marginals.of(window.whole()), np.array([row])
    if suspects := min(len(whole.labels) // _SHARE_OF_SUSPECTS, _SUSPECTS):
        series = np.array([marginals.sums, marginals.square_sums()])
        scores = [long_run_variance(own, window.bounds)[0] for own in series]
        scores += list(Marginals.halves_of(window).spread(series, np.array([[1.0], [2.0]])))
        rows = np.union1d(np.argsort(scores)[:, -suspects:], rows)
    return _measured(run, Thinned.of(sample, sample.slabs(rows)), sample, marginals, rows)


def with_convergence(run: Diagnosis, sample: Sample) -> Diagnosis:
    """Measure every quantity, and report one whose chains are far apart."""
    marginals = Marginals.of(run.analysis.window.whole())
    run = run._replace(marginals=marginals)
    if not run.analysis.moments.is_regular:
        return run
    if len(sample) < thresholds.FEWEST_BLOCKS:
        return _with_lanes(run, marginals.sums[sample.binding.row])
    if not run.has("stuck", "chains-disagree"):
        run = run.plus(_frozen(marginals.window, sample) or _odd_lane(marginals, sample))
    run = _measured(run, of_all(sample), sample, marginals, np.arange(len(marginals.mean)))
    found = run.convergence
    if found is None or found.greatest_rhat <= thresholds.HIGHEST_RHAT or not run.is_sound:
        return run
    is_alone = len(marginals.window.chains) == 1
    return run.plus(
        Problem(
            "drift" if is_alone else "chains-disagree",
            f"{found.least_mixed()!r} has an R-hat of {min(found.greatest_rhat, 99):.2f}, so the "
            f"{'halves of the run' if is_alone else 'chains'} have not mixed; look at its trace "
            "for another mode, or run longer",
        )
    )


def of_all(sample: Sample) -> Thinned:
    return sample.once(_of_all)


def too_few(found: Convergence, needed: float) -> Problem | None:
    """Report an ESS too small for the estimates' own errors to be trusted."""
    if (ess := found.least_ess) >= needed:
        if found.slowest_mean[1] >= needed:
            return None
        return Problem("too-few-draws", f"the run may be too short for {found.doubt()}; run longer")
    label, kind = found.slowest()
    more = int(np.count_nonzero(np.minimum(found.ess_bulk, found.ess_tail) < needed)) - 1
    return Problem(
        "too-few-draws",
        f"{label!r} has a {kind} ESS of {int(ess):,}, and needs {needed:,.0f}"
        f"{f', as do {more:,} more' * (more > 1)}{', as does one more' * (more == 1)}; run longer",
    )


def heavy_tails(run: Diagnosis, sample: Sample) -> Problem | None:
    """Find quantities whose ranks have settled, but whose variance has not and may not exist."""
    if run.convergence is None or run.marginals is None:
        return None
    low, high = of_all(sample).quantiles[2:]
    window, squares = run.marginals.window, run.marginals.square_sums()
    noise = long_run_variance(squares, window.bounds)[0] / (2 * window.counts.sum() ** 2)
    is_settled = np.minimum(run.convergence.ess_bulk, len(sample)) >= thresholds.ESS_FOR_VARIANCE
    is_judged = is_settled & (noise * thresholds.ESS_FOR_VARIANCE > 1) & (high > low)
    is_wide = NORMAL_QUARTILES * run.marginals.sd > thresholds.WIDE_TAILS * (high - low)
    is_wild = has_wild_block(squares + window.counts, window)
    heavy = [
        row
        for row in np.flatnonzero(is_judged & (is_wide | is_wild)).tolist()
        if is_wild[row] or has_heavy_tails(np.sort(sample.parameters([row])[0]))
    ]
    if not heavy:
        return None
    return Problem(
        "heavy-tails",
        f"the tails of {listing([repr(run.convergence.label(row)) for row in heavy], 4)} are so "
        "heavy that the sd and MCSE rest on a few draws, and may not exist; rely on the interval",
        is_advice=True,
    )


def underflow(run: Diagnosis, sample: Sample) -> Problem | None:
    """Find quantities that pass for constants only because their squares are zero."""
    if run.marginals is None or len(sample) < 2:
        return None
    low, high = of_all(sample).quantiles[2:]
    is_lost = (run.marginals.inverse_sd == 0) & (high - low > thresholds.JITTER * np.abs(high))
    names = [repr(sample.binding.watched.label(row)) for row in np.flatnonzero(is_lost).tolist()]
    if not names:
        return None
    return Problem(
        "out-of-range",
        f"the spread of {listing(names, 4)} is too small to square in float64, and shows as 0; "
        "summarise a log, or rescale upward",
        is_advice=True,
    )


def unreadable(run: Diagnosis, sample: Sample) -> Problem | None:
    contrasts = sample.binding.summarised
    if contrasts is None or not contrasts.unreadable:
        return None
    namespace = contrasts.namespace
    names = listing([repr(namespace.label(namespace.at(p))) for p in contrasts.unreadable], 4)
    complaint = f"the first draw has no finite number for {names}, which the summary leaves out"
    return Problem("left-out", complaint, is_advice=True)


def scope(binding: Binding) -> str:
    """Say how much of a draw is summarised."""
    assert binding.summarised is not None
    count, namespace = len(binding.summarised.labels), binding.contrasts.namespace
    size = namespace.size - len(internal_positions(namespace)) * bool(binding.summarised.chosen)
    if binding.summarised.direct_program is None or len(binding.summarised.plain) < count:
        return "1 quantity" if count == 1 else f"{count:,} quantities"
    return f"{count:,} of {size:,} parameters" if count < size else counted(count, "parameter")


def _frozen(kept: Window, sample: Sample) -> Problem | None:
    """Find a quantity that has stopped for good. A discrete one, or a spike, may rest by right.

    What the burn-in took counts too, since without it a collapse would pass for a constant.
    """
    chains = dict(zip(kept.names, kept.chains, strict=True))
    for window in [kept, Window(chains)] if kept.cut else [kept]:
        is_still = np.any([_end_still(*lanes) for lanes in _lanes(window)], axis=0)
        if not len(rows := np.flatnonzero(is_still & (Marginals.of(window).inverse_sd > 0))):
            continue
        own = Sample(window, sample.binding)
        is_caught = [_is_caught(values, own.bounds) for slab in own.slabs(rows) for values in slab]
        if found := _first("stuck", window, sample.binding, rows[is_caught]):
            return found
    return None


def _is_caught(values: Floats, bounds: Integers) -> bool:
    """Tell whether there are many values, and no lane ever leaves the commonest."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= thresholds.FEW_VALUES:
        return False
    is_there = values == distinct[counts.argmax()]
    return not np.delete(is_there[:-1] & ~is_there[1:], bounds[1:-1] - 1).any()


def _end_still(cells: Floats, bounds: Integers) -> NDArray[np.bool_]:
    """Tell which quantities stand still at the end of some lane."""
    lasts = bounds[1:] - 1
    starts = bounds[1:] - np.ceil(thresholds.FROZEN_SHARE * np.diff(bounds)).astype(np.int64)
    means, squares = np.split(cells[:, 1:], 2, axis=1)
    return np.asarray(((means[starts] == means[lasts]) & (squares[lasts] == 0)).any(axis=0))


def _odd_lane(marginals: Marginals, sample: Sample) -> Problem | None:
    """Compare the chains or walkers in the few quantities in which they differ most."""
    window, gaps = marginals.window, np.zeros(len(marginals.mean))
    for cells, bounds in _lanes(window):
        if len(bounds) > 2:
            gaps = np.maximum(gaps, marginals.lane_gaps(cells, bounds) * ~marginals.are_rare())
    rows = np.argsort(-gaps)[:_SUSPECTS]
    # With many quantities, the largest of their chance differences is larger.
    rows = rows[gaps[rows] > thresholds.SIGNIFICANT + math.log10(len(gaps))]
    return _first("chains-disagree", window, sample.binding, rows)


def _lanes(window: Window) -> Iterator[tuple[Floats, Integers]]:
    """Yield the cells and bounds of the chains, and then of each ensemble's walkers."""
    yield window.cells, window.bounds
    for walkers in map(window.walker_cells, range(len(window.chains))):
        if walkers and len(walkers[0]):
            yield walkers


def _first(code: str, window: Window, binding: Binding, rows: Integers) -> Problem | None:
    """Check these quantities' lanes as a test would, until one has this problem."""
    chains = dict(zip(window.names, window.chains, strict=True))
    for row in rows.tolist():
        own, test = Window(chains, window.cut, row), binding.focus(row, watches_others=False)
        moments = fit(own.cells, test.contrasts.constants)
        series = block_sums(own.cells, moments, test.critical_wald)
        for problem in compare_lanes(own, moments, series, test)[1]:
            if problem.code == code:
                return problem
    return None


def _of_all(sample: Sample) -> Thinned:
    return Thinned.of(sample, sample.slabs(np.arange(len(sample.binding.watched.positions))))


def _measured(
    run: Diagnosis, thinned: Thinned, sample: Sample, marginals: Marginals, rows: Integers
) -> Diagnosis:
    exact = Marginals.halves_of(marginals.window).spread(marginals.sums[rows], np.ones(len(rows)))
    measures = whole_run(thinned, sample, marginals.window, ContrastScores, rows, exact)
    measures[:, marginals.inverse_sd[rows] == 0] = np.nan
    label, series = sample.binding.watched.label, marginals.sums[sample.binding.row]
    slowest = (
        run.analysis.binding.labels[0],
        _ess_of_mean(run.analysis, series, len(marginals.mean)),
    )
    rhat, bulk, tail = measures
    found = Convergence(
        lambda row: label(rows[row]), rhat, bulk, tail, scope(sample.binding), slowest
    )
    return _with_lanes(run._replace(convergence=found), series)


def _with_lanes(run: Diagnosis, series: Floats) -> Diagnosis:
    """Add what the run lacks before any ESS can be believed, whatever a rule asks for."""
    window, found = run.analysis.window, run.convergence
    run = run._replace(growth=fewest_steps(window) / window.steps)
    if found is None or run.growth > 1:
        return run.plus(Problem("too-few-draws", f"{window.steps} steps are too few; run longer"))
    ess = float(found.ess_bulk[row := int(np.nanargmin(found.ess_bulk))])
    needed, reason = needed_for_lanes(series[np.newaxis], window, ess)
    run = run._replace(growth=max(run.growth, needed / ess))
    if ess >= needed or window.lanes == 1:
        return run
    lack = f"a bulk ESS of {int(ess):,}, and needs {needed:,}{reason}"
    return run.plus(Problem("too-few-draws", f"{found.label(row)!r} has {lack}; run longer"))


def _ess_of_mean(analysis: Analysis, series: Floats, quantities: int) -> float:
    """Return the most ESS that blocks, and early on long batches, allow the slowest mean.

    They show a faint slow component sooner than single draws do, and they have every walker.
    """
    ess = analysis.ess * _by_chance(analysis, quantities)
    if analysis.ess >= 2 * thresholds.ESS_FOR_MEAN:
        return ess
    in_batches = ess_of_long_batches(series, analysis.window)
    in_batches *= _by_chance(analysis, quantities, thresholds.BATCHES)
    return min(ess, in_batches * thresholds.ESS_FOR_MEAN / thresholds.ESS_IN_BATCHES)


def _by_chance(analysis: Analysis, quantities: int, batches: float = math.inf) -> float:
    """Return the factor by which the least of so many equal ESS seems too low.

    Each has a relative error of sqrt(8 / m), if it comes from m independent blocks. The largest of
    k errors is about sqrt(2 log k) of them.
    """
    window = analysis.window
    blocks = min(batches, len(window.counts), analysis.ess * len(window.chains) / window.lanes)
    return 1 + math.sqrt(16 * math.log(quantities) / blocks)
