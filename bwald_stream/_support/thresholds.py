"""Every statistical threshold, with its meaning and the reason for its value.

docs/thresholds.md is made from this file, by benchmarks/thresholds.py. A line that begins with
two hashes is a heading there, and the comment above a name is its row. An *error* is a Monte Carlo
standard error, and a *lane* is a plain chain or one walker. "Calibrated" means that the value was
chosen for the rates in docs/calibration.md. Kernels take these as arguments, since numba's cache
would not notice a change here.
"""

## Shared by several checks

# Errors by which a stretch or a lane must differ from the rest. A run makes thousands of such
# comparisons, and none may pass by chance.
SIGNIFICANT = 5.0
# If only f independent blocks gave the error, that bar is multiplied by 1 + this / f, much as
# Student's t widens the normal.
FEW_BLOCKS = 10.0
# Errors by which a start or a lane must shift the pooled mean to be cut, or to be reported.
# Less adds under a quarter to the squared error.
SHIFT_THAT_MATTERS = 0.5
# A variance is named in place of a mean only if its squared score is so many times larger,
# since a shifted mean inflates the variance too.
CLEARLY_WORSE = 4.0
# Steps or draws below which nothing is judged, nor called stuck. Any sampler may hesitate so long.
FEWEST_DRAWS = 50
# Sampled draws for a shape, for the prior's weight, or for an interval from a partial sample:
# enough for some in each tail.
FEWEST_SAMPLED = 100
# The sd over what the quartiles imply for a normal, above which tails may be heavy, and drift is
# judged by ranks. A t(3) lies near it, and a t(2) well past.
WIDE_TAILS = 1.38

## `too-few-draws`

# Effective draws for each mean, as Vehtari et al. (2021) ask. With fewer, the NSE is itself
# too noisy to stop on.
ESS_FOR_MEAN = 400
# Effective draws for each variance, for a finer judgement of shape or tails, and for an untested
# parameter that the stop waits for. A variance is then known to 10%.
ESS_FOR_VARIANCE = 200
# Effective draws for each lane. Many short lanes add up to a large ESS before any has crossed
# the posterior. Calibrated.
ESS_FOR_LANE = 16
# Effective draws for each restriction, and one more. With fewer, the first-order bias of T is
# not the whole of it.
ESS_FOR_RESTRICTION = 10
# Long batches, which show a faint slow component sooner than blocks do, and the ESS that they
# must show. It is less than for a mean, because so few batches are noisy.
BATCHES, ESS_IN_BATCHES = 32, 300
# Draws for each effective one, above which a chain may not yet have visited a long tail.
STICKY = 10
# The squared correlation k of blocks' means and variances that chance can give.
SLIGHT_SKEW = 0.1
# Beyond that, a sticky chain needs 1 + 2k times the ESS for a mean, and 1 + 4k² times that for a
# lane. Calibrated on a banana and a nearly separated probit.
SKEW_FOR_MEAN, SKEW_FOR_LANE = 2, 4
# The share of a robust variance that may be Monte Carlo noise. Beyond it, the bias that the
# noise causes is itself unsure.
MOST_NOISE = 0.2

## Many short chains

# Chains whose spread gives an error by itself, to about 13%. With fewer, the floor for each lane
# asks little more than that for a mean.
MANY_CHAINS = 32
# Effective draws for each of so many, once they have forgotten where they began. A start has then
# faded by a factor of about 150 at the middle of the chain.
ESS_FOR_SHORT_CHAIN = 5
# They have not, if their first and last quarters correlate by so many errors. A false alarm only
# asks for as many draws as few chains need.
REMEMBERED = 3.0
# The groups in which R-hat pools them, so that its bar means what it does for four chains.
SUPERCHAINS = 4
# They are not pooled if they differ so many times more than their ESS explains. The ESS of the
# folded ranks, which is not measured, may be half of the others.
UNPOOLED = 4.0

## `drift` and the automatic burn-in

# Blocks below which no start is compared with the rest, and half as many for a variance: the
# least that Geyer's sequence can use.
FEWEST_BLOCKS = 16
# Errors by which a start that is not cut must shift the mean to be reported. Less is mostly
# covered by the NSE, which it raises.
SHIFT_TO_REPORT = 1.0
# The share of the run after which a lone wild block is a tail, and no transient.
OPENING = 1 / 32
# The cut over the MSER point. A transient's tail outlasts the place where it sinks into the noise.
CUT_MARGIN = 1.25
# The bias still to come, in errors, at two points that time its decay. Two more such spans
# leave a fifth of an error.
LARGE_BIAS, SMALL_BIAS = 12.0, 3.0
# Cuts in one analysis. A large transient hides a smaller one, but each cut takes most of what
# is left.
MOST_CUTS = 8
# After so many steps, a mean with under 17 effective draws, plus 3 for each lane, is wandering.
# A random walk shows fewer, however long it runs.
LONG_RUN, SETTLED_ESS, SETTLED_IN_LANE = 1_000, 17, 3
# A level stretch, which may be a mode: its height and the jump that ends it, in errors. The
# jump doubles after a fall, since noise makes steps in the tail of a decay. Calibrated.
LEVEL_HEIGHT, LEVEL_JUMP = 4.5, 2.5
# The mean height before a stretch, over its own, that counts as such a fall.
LEVEL_FALL = 1.5
# The jump over the change within the stretch, and its height over what follows. A steady decay
# cannot give both.
LEVEL_FLATNESS, LEVEL_LOSS = 2, 3
# The stretch's variance over that of later blocks. Less is a frozen chain, and more a transient.
LEVEL_SPREAD = 0.01, 9.0
# Steps of the shortest visit to a mode. Less is a sampler's hesitation at its start.
SHORTEST_VISIT = 100
# A mode is left for good once the chain has stayed away so many times as long: its weight is
# then under 2.5%.
ABSENCE = 40
# Or at once, if the log density was lower there by 10 plus 3 of its sd, which leaves it no mass.
NEGLIGIBLE_DENSITY, DENSITY_SDS = 10.0, 3

## `stuck`, `duplicate-chains` and `singular`

# The share of a lane for which a contrast has stood still, and the chance of that which its
# pauses elsewhere may give. A rare event's indicator pauses all along.
FROZEN_SHARE, FROZEN_BY_CHANCE = 0.25, 1e-6
# Moves in which two chains agree, and to what share of their range: beyond chance, but within
# what a file's digits keep.
DUPLICATE_MOVES, DUPLICATE_WITHIN = 8, 1e-6
# The share of a contrast's variance that the others leave, below which it is dependent if the
# draws may have lost digits: in any case, and if rounding to six, as Stan does, would explain it.
SINGULAR, NEARLY_SINGULAR, SIX_DIGITS = 1e-10, 1e-6, 5e-6
# A combination is an exact constraint if its variance is under twice what rounding gives it, and
# under this share of its terms' variances. The second spares a coarsely rounded parameter.
ROUNDING_ALONE, CANCELS = 2.0, 0.05
# A constant that was computed in float32 has this sd over its size, and is a round number below
# this size. Larger ones are dates, which do vary.
JITTER, LARGEST_CONSTANT = 3e-6, 1_000
# The share of values on a grid of decimals that shows rounding to it. A tenth end in zero by
# chance.
ROUNDED_SHARE = 0.4

## `divergences`, `long-holds`, `resampled` and `too-few-lags`

# The share of divergent transitions that is only advice. The NSE covers 85% up to it, and
# 70% above.
TOLERATED_DIVERGENCES = 0.001
# The longest hold, over the longest that a constant acceptance rate would give. Calibrated on
# Metropolis chains, whose rate varies with the place.
LONG_HOLD = 4.5
# Its share of the draws, times the root of the ESS: below this it cannot move T by much of an NSE.
HOLD_PULL = 0.1
# The share of a chain in which an adaptive sampler may still be learning. A point that comes back
# later than this is no swap of a tempered chain either.
SHORT_STRETCH = 1 / 16
# The long holds' mean squared normal score is 1 if they fall anywhere. Above that they lie in a
# tail, and below this on a spike.
HOLDS_AT_CENTRE = 0.05
# Separate visits to one value that make it an atom, and no start or rejected proposal; and the
# share of the moves that makes its quantity discrete, so that it may hold by right.
RETURNS, ATOM_SHARE = 3, 0.02
# Points that come back, beyond twice the even gaps that a grid would leave; and the even gaps that
# continuous values have by chance. Together they leave no false alarm on rounded draws.
FEWEST_COPIES, CHANCE_TIES = 5, 10
# The true error of a resample over its NSE. Less costs under three points of coverage.
RESAMPLE_MATTERS = 1.1
# The adaptive NSE over the fixed-lag one. The latter then covers 81% or less.
TOO_FEW_LAGS = 1.5

## `others-unsettled`

# The highest split R-hat, the classical bar of Gelman and Rubin. 1.01 would fire on healthy runs
# with hundreds of parameters.
HIGHEST_RHAT = 1.1
# Effective draws in all, and for each lane, below which there is advice. They are far under those
# for a tested quantity, so that a healthy run stays quiet.
ESS_FOR_OTHERS, ESS_FOR_OTHERS_LANE = 50, 8
# The most that is asked, as a share of the sample, which cannot show more than it has. Up to this
# ESS thinning costs 4% at most, so `Converged` too goes by the sample.
MOST_OF_SAMPLE = 1 / 3
# Errors by which a start must shift an untested mean for advice. It reaches T only in part.
SHIFT_OF_OTHERS = 2.0
# A counter has this share of its changes one way, since it may be reset. A clock gains at least
# this share in the later half of what it did in the first, where a far start slows down.
COUNTS_UP, STEADY_CLOCK = 0.9, 0.8

## `heavy-tails`

# Hill's tail index from each outer share of the draws. A t(3) lies near both bars.
TAIL_INDEXES = {0.1: 0.38, 0.025: 0.22}
# A denominator's distance from zero, in sd, within which one draw in half a million changes sign.
NEAR_ZERO = 4.6
# The L-skewness of a denominator that is bounded by zero and shuns it, as a scale does.
SHUNS_ZERO = 0.055
# The stop is held back if one block makes up this share of a variance, among so many later
# blocks of so many draws. A normal's block would have under a sixth of that.
WILD_SHARE, WILD_BLOCKS, WILD_DRAWS = 0.1, 64, 500

## `not-normal`

# The factor by which the tail p-value may differ from T's, beyond Monte Carlo error. A p-value is
# read by its order of magnitude, and this is half of one.
PVALUE_FACTOR = 3.0
# Blocks that must reach a tail before they can show how sticky it is. With fewer, it is taken to be
# as sticky as the mean.
TAIL_VISITS = 10
# The least sum of squares of any combination of normal scores. Ranking alone gives up to about 3,
# so a thinner posterior is lost in it.
RANK_NOISE = 10.0
# The root of W, less that of the critical value, between which shape can change the verdict.
WELL_SHORT, FAR_BEYOND = -0.5, 2.0
# The draws past the null, in multiples of alpha, that are negligible, and that could still reject.
NEGLIGIBLE_TAIL, NEAR_TAIL = 0.1, 1.5
# Distinct values that are too few. A normal has so few if it is rounded to about 0.7 of its sd.
FEW_VALUES = 10
# Two modes are so many times denser than their valley, among so many windows of the draws. A dip
# this deep is no chance, even in a run that has not settled.
PLAIN_VALLEY, PLAIN_WINDOWS = 15.0, 100
# The same in a settled run. Calibrated.
VALLEY, WINDOWS = 4.0, 20
# The least moves, or effective draws, in such a window. Its length is then known to 20%.
VALLEY_DRAWS = 25
# The ball round the null in which a normal has this mass is a hole if it has under this share of
# that.
HOLE_MASS, HOLE_SHARE = 0.1, 0.25
# An edge has so many effective draws within so many sd of the null, and none past it. A smooth
# tail would have put several there.
EDGE_DRAWS, EDGE_WIDTH = 12, 0.35
# L-skewness: the least that matters; and that of a regression's sd at n = 100, which must be passed
# by so many errors.
SKEWED, MILDLY_SKEWED, SKEW_ERRORS = 0.09, 0.06, 3
# For m quantities, among which chance finds more, the bars rise with √(1 + log m / this).
MANY_QUANTITIES = 5

## `misspecified`, `prior-matters` and `few-clusters`

# The ratio of the sandwich variance to the posterior's. One so much too small makes a test at 5%
# reject 8% of true nulls.
VARIANCE_RATIO = 1.25
# Tail areas for a ratio that is high, or low, by chance. A high one rests on a few large scores,
# which raise its error too, so the true upper tail is far thinner, and the lower one far thicker.
RATIO_CHANCES = 0.03, 0.0001
# The least share of the precision that the data must supply, and the most that the prior may move
# a mean, in sd. Either takes a test at 5% to about 2.5% or 8%.
DATA_SHARE, PRIOR_PULL = 0.75, 0.5
# The chance that Monte Carlo error alone passes one of those bars, in any direction.
PRIOR_CHANCE = 0.001
# The fewest clusters, by the usual rule; and more, until Hotelling's T² gives a test at the first
# level a size under the second.
FEWEST_CLUSTERS, NOMINAL_SIZE, HIGHEST_SIZE = 30, 0.05, 0.10
# The variance of the draws that have a log-likelihood, over that of all, for a regression on them.
LEAST_SPREAD = 1e-3
# Calls of a log-likelihood function in an autocorrelation time, at least. More would add little.
CALLS_IN_TAU = 3

## `random-effects`

# The variance of the part of a term that other clusters' terms do not predict. A term that is
# conditional on an effect has so much once a tenth of the sandwich variance is missing.
OWN_VARIANCE = 0.05
# That part's skew to the left must be the first, plus the second over the number of clusters. An
# effect that the data fix gives 2.8. Shared parameters give less, unless the clusters are few.
OWN_SKEW, OWN_SKEW_IF_FEW = 0.8, 4.0
# Draws with no more parameters than clusters are taken to lack some if the clusters, and
# the parameters that the log-likelihood's variance shows, are so many times as many.
UNSEEN = 3.0
# The effective parameters from which what looks like a prior may as well be the distribution of
# random effects.
FEWEST_EFFECTS = 8
# With so many of them, and a share of the precision from the data that is below this, effects are
# the likelier cause. They leave almost none to their population's parameters, as few priors do.
POPULATION_SIZE, POPULATION_SHARE = 20, 0.4
# A sandwich variance, as a share of the posterior's, that shows terms which leave much out; the
# tail area for one that is so low by chance; and a share that chance does not give, unless the
# clusters are few.
SMALL_RATIO, SMALL_RATIO_CHANCE, TINY_RATIO = 0.5, 0.0005, 0.1
# The least skew to the left of a log density, once its own part has the second as its variance. An
# effect itself has none.
DENSITY_SKEW, VARYING_DENSITY = 0.1, 0.01
# How many times more a density must be correlated with its own cluster's term than with others',
# in median squares; or with another's than with its own, to be out of place. Calibrated.
PAIRED = 5.0
# Densities are also out of place if they are so many times less tied to their own terms than the
# median one is, and there are so many of them. Calibrated.
UNPAIRED, FEWEST_UNPAIRED = 25.0, 3

## Control variates

# Multiplies the variance that is left. It rests on rare draws, so it is more often too small than
# too large. Calibrated.
CONTROL_MARGIN = 1.5
# The least gain in variance that is worth a correction, and the most that is believed.
LEAST_GAIN, MOST_GAIN = 2.0, 400.0
# The most that is believed of a user's `log_density`, and the plain errors by which it may move T.
# Only the draws can show a fault in it, so both keep the chain going for longer.
MOST_GAIN_ON_TRUST, AGREEMENT = 50.0, 2.0
# Plain errors by which a correction may move a moment. More shows a wrong density or gradient.
IMPLAUSIBLE = 6.0
# The proposal's degrees of freedom, or half its parameters if that is more.
PROPOSAL_DEGREES = 6.0
# Its shares: for the draws' moments, for looking far in all directions and along each parameter,
# and for two parts that are added where the error is greatest. Calibrated.
PROPOSAL_SHARES = 0.36, 0.05, 0.17, 0.22, 0.2
# How far a normal fitted to the log density may lie from the draws' moments, and yet take their
# place: in squared distance, as a multiple of what their noise gives.
QUADRATIC_SLACK = 1.5
# How many times wider a part is that looks for missed mass.
FAR_STRETCH = 4.0
# An added part rests on few draws. So none has more than this share of the weight, and with this
# many parameters its covariance is shrunk halfway to that of all draws.
LARGEST_SHARE, SHRINKING_SIZE = 0.02, 50
# The largest weight of a fresh point, over the median draw's. The chain supplies the excess.
LARGEST_WEIGHT = 30.0
# The fewest fresh points that are believed.
FEWEST_FRESH = 1_024
# Fresh points for each draw: at least enough to go on looking for missed mass at little cost, and
# at most so many that the chain's checks keep up.
FRESH_FOR_DRAW = 0.05, 8
# Fresh points for each effective draw, where no stop rule says how many are needed.
FRESH_WITHOUT_RULE = 4
# How many times the chain's excess, plus one effective draw, the fresh points must find to prove
# that it has missed some mass.
MISSED_MASS = 10.0
# The sd of the gap between `log_density` and the sampler's own `lp`, under which they are the same
# but for rounding. It could move a W of 6 by 0.02 at most.
SAME_DENSITY = 0.002
# Growth of the run before the proposal is fitted again, and the fresh points begin anew.
REFIT_GROWTH = 3
# Training draws for each slope on the gradient, and for each term of that normal.
DRAWS_FOR_SLOPE = 3
# The least gain that is believed of gradients. What they leave lies in the tails, so a smaller one
# comes mostly from a chain that has yet to visit them: on a banana, such stops covered 73%.
LEAST_GRADIENT_GAIN = 3.0
# The least jump in the log density that is looked for. A smaller one moves a W of 6 by under 0.1.
LEAST_JUMP = 0.04
# Effective draws that judge a tail, and those missing past its end that prove a wall.
TAIL_DRAWS, MISSING_DRAWS = 24, 10.0
# The bias, in errors, were a wall right at the furthest draw, as it never quite is.
WALL_BIAS = 2.0
# The chance that a right gradient fails Stein's identities: nominally, since products have longer
# tails than a normal.
STEIN_CHANCE = 1e-5

## `Converged`

# The chance that thinning alone gives some quantity so high an R-hat that it stands as measured.
# That only delays a stop, until the sample has changed.
RHAT_CHANCE = 0.01
# The bias of batch means, as a share, at which they give way wholly to Geyer's sequence. Its
# first-order formula is good only while it is small.
BATCH_BIAS = 0.15
# Errors by which an ensemble's mean must vary more than independent walkers would let it. That
# estimate is skewed, and is made thrice for each parameter. On emcee the two agree.
WALKERS_TOGETHER = 4.0

## Stopping

# Growth of the run between checks, which is also the most that a stop overshoots; and the fewest
# steps between them, so that early checks cost little.
CHECK_GROWTH, STEPS_BETWEEN_CHECKS = 0.1, 100
# The factor in draws within which a rule is nearly met, so that problems are looked for. A smaller
# ESS can lower `Decision`'s boundary, though only slightly.
NEARLY_MET = 1.5
# The ESS beyond which a run is enormous, and another rule is suggested if T is far past the
# critical value: days for a model that takes minutes to give 400.
ENORMOUS_ESS = 100_000
# The r of `Decision`'s boundary. It makes that wide at first, when a slow component may still be
# hidden: 200 gave the wrong verdict in 7.5% of such runs.
MIXTURE_ESS = 10_000
# The normal quantile for the lower 90% limit of the lanes' spread. The estimate itself is so noisy
# that, as a floor for the NSE, it would inflate healthy runs.
SPREAD_QUANTILE = 1.2816
# Once the buffered steps are under one in so many, and move T by under this share of its NSE,
# they cannot change its error or its health.
BUFFERS_IN_LONG_RUN, SMALL_MOVE = 256, 0.25

## Draws that are no chain: weights, dead points and tempered runs

# How near to 1 a first column must sum, and its distinct values, to be taken for a nested
# sampler's weights. A file keeps few digits, and a handful of values may sum to 1 by chance.
SHARES_TOLERANCE, FEWEST_SHARES = 1e-4, 20
# A rise in log density so small that a chain would about as often fall by it, and how many of
# them, with no fall at all, show dead points.
SMALL_RISE, FEWEST_RISES = 0.1, 50
# If its name does not say that a column is a log density, its rises must shrink by this factor
# from quarter to quarter of the run, and yet this share of them must exceed the one before by the
# same factor. No counter, clock or schedule does both.
SLOWING, UNEVEN_RISES = 1.5, 0.2
# The interquartile range of the temperature that Cobaya's columns imply, over its size, and its
# least distance from 1. It allows for the digits that a file drops.
TEMPERATURE_SPREAD = 1e-3

## Weighted draws

# The share of steps at which the log-likelihood rises, in a nested sampler's points. A chain has
# a half, and the last live points or several modes may be out of order.
MOSTLY_RISING = 0.75
# The most by which a nested sampler's log weight changes in a typical step, beyond the
# likelihood's own rise. It is one over the live points, of which nobody uses under ten.
SHRINKAGE = 0.1
# Without a likelihood, nested weights are known by one smooth hump: they begin under the first
# share of their peak, and all their steps add up to under so many peaks. That is about the root of
# twice the number of parameters, where a chain that has mixed has hundreds.
NEGLIGIBLE_WEIGHT, HUMPS = 0.01, 30
# The correlation between neighbouring draws below which smooth weights do not come from a chain.
UNRELATED = 0.5
# The quantile of the falls in log weight that then stands for one over the live points. No fall
# can exceed that, except where their number changes.
STEEPEST_FALL = 0.99
# The share of the draws that their unweighted ESS must reach for their order not to matter.
INDEPENDENT = 0.7
# Kish's ESS as a share of the draws, below which it is the weights that make it too small.
UNEVEN = 0.25
# The Pareto shape of the largest weights above which no practical number of draws gives a reliable
# error (Vehtari et al., arXiv:1507.02646).
PARETO_SHAPE = 0.7
# The share of the sum of squared weights that the largest must have for that tail to matter.
TOP_WEIGHT = 0.01

## Draws that are refused: an ensemble's walkers, given as something else

# Rows, walkers and steps below which no flattened ensemble is looked for. A period of two is
# what any antithetic chain shows.
FLAT_ROWS, FLAT_WALKERS, FLAT_STEPS = 64, 3, 3
# Distinct values in a column that is judged. A discrete parameter or a counter may cycle by right.
CONTINUOUS_LEVELS = 20
# The correlation between a walker's steps, below which the layout matters little to the NSE; and
# the errors by which it must exceed zero, since it is the best of thousands of lags.
WALKER_CORRELATION, WALKER_ERRORS = 0.25, 6.0
# Steps from which each walker must also show half that correlation about its own mean, unlike a
# pattern that merely repeats. With fewer, that mean would absorb it.
WALKER_STEPS = 50
# `extend` looks for walkers only if some lag's jumps are under this share of those at lags 1 and
# 2. That is quick, and misses some thinned ensembles.
SHORT_JUMP = 0.7
# Chains, and draws in each, below which they are not suspected of being an ensemble's steps; and
# the share of them that may be copies, which are reported as such.
STEPS_AS_CHAINS, COPIED_CHAINS = 4, 0.1
# If they are steps, the correlation along each is under the first, as walkers are unrelated, and
# neighbours differ by under the second of what distant ones do. A shared transient or seed makes
# all chains alike, and neighbours no more so.
ALONG_WALKERS, NEIGHBOUR_DISTANCE = 0.5, 0.85
