"""Every chosen number that changes a one-call fit or a calibration, with how it was chosen.

Where no study is named, a number was set by judgement. "The choosing half" is every other
population of `benchmarks/mixed_populations.py`, starting with the first.
`benchmarks/sensitivity.py` shows what happens when a tuned number changes by a third.

Three kinds of number stand beside the code that uses them instead: tolerances and limits of size,
which change only the cost or the last digits, the thresholds of warnings, and the default priors of
the public distributions.
"""

# The plan of a robust fit: its estimator, its levels and its tails.

NORMAL_ROWS = 25
"""The rows for each term, and the effective sample size of each term, from which the normal
approximation does as well as the bootstrap."""

CHEAP_SECONDS = 0.4
"""If the default bootstrap is expected to take less, it is used even where it is not needed."""

MOST_SECONDS = 20.0
"""If even the fewest draws of the bootstrap are expected to take longer, it is never used."""

LOWER_LEVELS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4)
"""The levels under a half at which coefficients are fitted. The upper ones mirror them."""

FURTHER_LEVELS = (0.0016, 0.0075, 0.015, 0.02, 0.03, 0.04, 0.06, 0.125, 0.175, 0.35, 0.45)
"""The levels that a large sample has as well."""

FURTHER_LEVELS_FROM = 20_000
"""The rows for each term from which the error of interpolating between levels could rival the
sampling error."""

USUAL_LEVEL = 0.05
"""Any sample is fitted at least this far into each tail."""

SPARE_ROWS = 3
"""The rows that must be expected beyond a fitted level, besides one for each term."""

FAR_VALUE = 50
"""Times the typical residual: values so far out are another population, as timeouts are."""

FAR_VALUE_MARGIN = 1.8
"""Times the share of such values: the share of their tail in which no level is fitted."""

MOST_LEFT_OUT = 0.199
"""The most of a tail that is left out for them, so that the levels from 0.2 to 0.8 stay."""

FAR_LEVEL = 0.02
"""A level further out that does not converge is left out of the fit's reach, with no warning."""

LEAST_IDENTIFIED = 0.3
"""The share of the rows whose quantile censoring must leave identified, for a level to count."""

TAIL_ROWS = 8
"""The rows beyond the last fitted level, from which a tail takes over."""

TAIL_ROWS_A_TERM = 2
"""Or so many for each term, if that is more."""

FEWEST_ROWS_FOR_A_TAIL = 40
"""A smaller sample learns no tail."""

ROWS_BEYOND_REACH = 0.2
"""The rows that are expected beyond the furthest level that is within a learned tail's reach."""

# Ties. A rule is the least share of the sample, and the least number of values.

POINT_MASS = (0.02, 5)
"""The tie that a regression scores as a point mass, and takes for a bound if it is at an end."""

INNER_POINT_MASS = (0.05, 15)
"""The tie amid other values whose probability a regression models. Smaller ones may be chance."""

END_POINT_MASS = 0.3
"""The share from which a tie at an end is spread out before groups or curves are fitted."""

MEDIAN_POINT_MASS = (0.25, 0)
"""The tie at the median that may leave the residuals' quartiles no range."""

NORMAL_POINT_MASS = (0.015, 8)
"""The tie that `PyramidNormal` scores over an interval."""

TAIL_POINT_MASS = (0.2, 5)
"""The tie among the values beyond a threshold that a Pareto tail starts past."""

TAIL_POINT_MASS_RATIO = 3.0
"""That tie must also be so many times as large as any other."""

END_POINT_MASS_WIDTH = 2.0
"""Times the typical distance of the other rows: the width over which such a tie is spread."""

MOST_DEVIANCE = 1.1
"""The most deviance that a draw of a point mass's logits may have, over its quadratic
approximation. No move under 0.27 has that much."""

EFFECT_LOGIT_SD = 3.0
"""The prior sd of the change in a point mass's logit, when effects shift a row by its errors'
sd. Normal errors would give 1.7. Without it, effects that are only noise get any slope."""

NEAR_ROWS = 3
"""Times the root of the terms, in sds of the count below a quantile: more rows than this within a
bandwidth of a fitted quantile are tied on it. Without ties there are about two."""

FINE_ROUNDING = 0.02
"""As a share of the residuals' spread: the rounding up to which a density does as well as an
interval."""

COARSE_ROUNDING = 0.2
"""Likewise: the rounding from which the recorded values' quantiles differ from the unrounded."""

# Pooling across levels. Chosen on samples from 19 real populations with plain terms.

POOLING_WINDOW = 2.7
"""Its width in logit(level), times (rows level (1 - level) / terms)^(-1/3)."""

POOLING_EVIDENCE = 3.0
"""The squared z-score at which half of a level's departure from its neighbours is kept."""

POOLING_BIAS = 0.08
"""The share of variance that is added for the bias that pooling leaves."""

POOLING_OVERFIT = 0.5
"""A further share, times terms / (rows level (1 - level)), for a fit that follows its rows'
noise."""

POOLING_MOST_WIDENING = 1.25
"""The most that those two shares may multiply an sd by."""

POOLING_PRECISION_WINDOW = 0.8
"""The width in logit(level) over which the levels' precisions are smoothed, to weight them."""

POOLING_MOST_PRECISION = 2
"""The most that a neighbour's precision counts for, over the level's own."""

POOLING_ERRATIC = 100
"""Times a level's variance: a neighbour that varies more lies among far values, and is ignored."""

POOLING_TIED = 1.5
"""The tied weight, in sds of the count below a quantile, from which a level is not pooled."""

# Groups and curves.

LEVEL_NUGGET = 0.3
"""The share of each level's variance that is taken as independent when the levels are combined, so
that no basis function of the level rests on fine detail of the density. Chosen on twelve
populations of groups or curves alone."""

SPARSITY_WINDOW = 0.6
"""The width, in normal scores, over which the log of the sparsity is smoothed. Chosen likewise."""

BORROWED_ROWS = 20.0
"""A group's density is its own and the whole sample's, as if it held this many rows more.
Chosen on the choosing half."""

BORROWED_SHAPE = 3.0
"""The same for how that density changes with the level. Chosen with `ROWS_A_COMPONENT`."""

GROUP_SD_POWER = 0.8
"""The power of a grouping's sd in its gamma prior, which keeps the estimate off zero. Chung and
others (2013) advise 1. This and the next two were chosen with `LEVEL_NUGGET`."""

SMOOTH_SD_POWER = 0.75
"""The same for the smooth part of a curve."""

ROUGH_SD_POWER = 0.5
"""The same for the rough part of a curve."""

FAR_GROUP = 8.0
"""How far a group's sum of squared standardised effects must exceed its degrees of freedom, for its
prior to widen. For one effect that is three sds, which leaves normal effects alone."""

FAR_GROUP_ROWS = 1.5
"""The effective rows that a group needs for that. A single far row is likelier a far response."""

PRIOR_INFORMATION = 2
"""How many values the prior adds to those that a variance was learned from."""

TURN_SD = 1.0
"""The prior sd of the share of the effects' first component that belongs in another. It matters
only where the effects are weak. Chosen on the choosing half."""

MOST_PROFILED = 0.65
"""The cap on the share of a slope's curvature that groups take over at some levels. Chosen on a
simulated panel whose units' own trends are five times its noise."""

GROUP_EVIDENCE = 3.0
"""The squared z-score at which half of the excess of the groups' sandwich over the model's
variance is kept. Chosen on the choosing half, and on two of the four panels."""

SD_PRIOR_SCALES = {"groups": 3.0, "smooth": 30.0, "rough": 3.0}
"""The scale of the prior on each kind of effect's sd, over the response's spread."""

LEAST_SPREAD = 0.3
"""The least that this spread may be, over the one that the residuals' quartiles give."""

FEWEST_COMPONENTS = 3
"""The fewest basis functions of the level: a shift, a change of scale, and one of shape."""

ROWS_A_COMPONENT = 7.5
"""A group gets a basis function of the level for every so many rows. Chosen on the six populations
of `benchmarks/flexible_populations.py` whose groups have shapes of their own."""

MOST_GROUP_COMPONENTS = 8
"""Beyond so many, their number grows only as the cube root of the rows. More gained nothing
there."""

EFFECTS_OUTERMOST_LEVEL = 0.025
"""Levels further out do not inform the effects: a few rows a group are nothing like a normal
score."""

SPARSITY_RANGE = 25.0
"""The most that the median sparsity may be over the least, which a point mass would make zero."""

SHAPING_PASSES = 4
"""The solver's first passes, after each of which the basis functions of the level are renewed."""

LEAST_BORROWED = 0.02
"""The least share of a row's density that is the whole sample's, so that a group which is far from
its fit can come back."""

SPREAD_RANGE = 3
"""The most that the plain terms may make a row's borrowed density differ from the usual, as a
factor."""

COMPONENT_PREFERENCE = (1, 0.3)
"""As shares of the effects' noise: what is added to the first two components when the main one is
chosen, so that weak effects are taken for shifts."""

HUBER_CUTOFF = 1.5
"""Times the typical residual: the cutoff of Huber's loss in the starting fit."""

# The check of the shares of rows below the fitted quantiles.

SHARE_FALSE_ALARMS = 0.001
"""The chance that a right fit fails it, by Bonferroni's bound and before any slack."""

SHARE_SLACK = 0.02
"""A share that is off by less does no harm, however many rows show it."""

SHARE_SLACK_A_FREEDOM = 0.25
"""More slack, times the fit's degrees of freedom over the rows. Normal errors need about half."""

SHARE_MOST_NEAR = 0.5
"""Times the typical residual: the furthest that a row may lie from its fit, and count for either
side."""

SECOND_RUN_BANDWIDTH = 0.15
"""As a share of the errors' sd: the least that a second run smooths the scores by. It widens a
normal law's quantiles by 1%."""

LOOSE_WEIGHT = 0.01
"""The weight on the prior of a group that has failed it, which makes its sds ten times as large."""

# The bases of curves, surfaces and shrunk terms. Saved effects belong to these very columns, so a
# change here needs a new format, and the old value in `legacy`.

CURVE_KNOTS = 20
"""The most knots of a curve's smooth part."""

MOST_COSINES = 40
"""The most basis functions of a curve's rough part."""

FEWEST_COSINES = 8
"""The fewest of those."""

COSINES_IN_ALL = 250
"""Those of a formula's curves together, as the cost grows with their cube."""

ROWS_A_COSINE = 12
"""With fewer rows for each, the roughness could not be told from noise."""

LONG_TAIL = 5.0
"""Interquartile ranges between a covariate's 1st and 99th centiles, from which it is compressed. An
exponential has 4.2."""

MOST_PRODUCTS = 120
"""The most basis functions in the rough parts of all the surfaces of one `by`."""

FEWEST_PRODUCTS = 12
"""The fewest for one surface."""

ROWS_A_PRODUCT = 10
"""The rows that each of them needs."""

SMOOTH_PRODUCTS = 24
"""The most basis functions of a surface's smooth part."""

MARGIN_COSINES = 16
"""The most cosines along one side of a surface."""

SHRUNK_COMPONENTS = 300
"""The most principal components of a `shrink`."""

MOST_RIDGE_FREEDOM = 0.5
"""The most of the rows' degrees of freedom that predicting a plain term from those may use."""

LEAST_DUMMY_SD = 0.25
"""Standardising a rare category by its own sd would give it a huge prior effect."""

MONOTONE_POINTS = 100
"""The most points at which a curve is made monotone: over two for each of its cosines."""

# Sampling designs.

UNSEEN_DEPENDENCE = 1.15
"""The factor on a variance once serial dependence is found, as it is seldom found whole. Chosen
on autoregressions with correlations of 0.5 and 0.8."""

CROSSED_EVIDENCE = 1.0
"""As `GROUP_EVIDENCE`, for the excess of each of two crossed clusterings over their cells. Chosen
on the first half of `benchmarks/every_table.py`, and on simulations with few crossed clusters."""

FEW_CLUSTERS = 20
"""With fewer clusters, intervals cover noticeably less than they say. So `fe` needs as many groups
to be the default clusters."""

MOST_LEVERAGE = 0.5
"""The cap on a cluster's leverage, beyond which its correction would rest on noise."""

FEWEST_FREEDOMS = 4.0
"""With fewer degrees of freedom, Student's t would have no variance to speak of."""

MOST_ABSORBED = 0.7
"""The cap on the share of the units' noise that curves are taken to have fitted."""

DESIGN_EFFECT_WINDOW = 0.8
"""The width, in the log of a basis function's size, over which a curve's design effects are
smoothed."""

SPAN_BIAS = 0.03
"""The share of an autoregression's variance that the span of dependence may miss."""

SERIAL_EVIDENCE = 2.5
"""The standard errors up to which a serial correlation is taken for noise."""

FEWEST_TIME_BLOCKS = 12
"""The fewest effectively independent blocks of time that a long-lasting correlation may leave."""

FEWEST_SERIAL_COSINES = 6
"""The fewest cosines from which a series' variance is estimated."""

# Censoring.

DONORS = 10
"""The nearest rows beyond a censored one that share its weight. Fewer add noise, and more add
bias. Chosen on six of `benchmarks/populations.py`, with other samples than are reported."""

NEIGHBOURHOOD = 2.0
"""Times the root of the number of rows: how many rows count as near one. Chosen likewise."""

FEWEST_NEIGHBOURS = 20
"""The fewest rows that count as near one."""

NEIGHBOUR_COVARIATES = 5
"""The most covariates that nearness is measured in. In more dimensions no row is near another."""

LEAST_IMPORTANCE = 0.02
"""A covariate's least weight in that distance, as it may change only the spread or the
censoring."""

IMPUTATION_ROUNDS = 3
"""How often the censored rows are imputed, each time about the centre that the last gave."""

MOST_ROW_LEVERAGE = 0.8
"""The cap on a row's leverage, when its centre is found as if it were left out."""

UNIDENTIFIED_LEAST_SLOPE = 0.25
"""Of dQ/dz over the identified levels: the least at those beyond, which keeps them from tying."""

UNIDENTIFIED_WEIGHT = 0.5
"""Over the root of the rows: the weight that a row keeps where its quantile is unidentified."""

FADING = 0.05
"""As a share of the errors' sd: the width over which a row loses its weight where its quantile
becomes unidentified."""

# Tails. Chosen on every other tail of `benchmarks/tails.py`, with other samples than are reported.

TAIL_VALUES = 1.4
"""Times the root of the sample's size: how many values lie beyond the middle threshold."""

TAIL_SHAPE = 0.1
"""The centre of the prior on a Pareto tail's shape, a little heavier than the exponential's 0."""

TAIL_SHAPE_SD = 0.18
"""That prior's scale. It is Student's t, so a sample can overrule it."""

TAIL_WEIGHT = 0.7
"""The share of draws whose far quantiles are the Pareto tail's, and not the sample's own."""

TAIL_TRIMMED = 0.2
"""The share of the sample's own draws that go no further than the others, or than the Pareto's.
With 0.3, or with all drawn towards the Pareto's, some real tails covered under 0.6."""

TAIL_RULING_VALUES = 3
"""The values beyond a level from which the sample and the Pareto tail limit each other."""

TAIL_RULED_OUT = 0.01
"""The share of the sample's own draws, on each side, that lies beyond those limits."""

TAIL_MODE_VALUES = 6
"""The fewest values beyond a gap that make a second mode. Fewer are outliers."""

TAIL_MODE_GAP = 5.0
"""Times the range of their lower half: the gap that sets them apart. An exponential tail has one
in under 1% of samples."""

TAIL_OUTLIER = 30.0
"""Times the next excess over a threshold, from which a value is an outlier. The largest of a Cauchy
sample is that far out in 3% of samples."""

TAIL_LEAST_SPREAD = 0.2
"""A row's least scale for a learned tail, over that at the mean covariates. It is for rows whose
fitted quantiles come close or cross."""

TAIL_LEAST_RISE = 0.2
"""A draw's least rise in a step of such a tail, over the median draw's. A flat part would be a
point mass."""

TAIL_LEAST_SHAPE = 0.02
"""Such a tail's least shape past its last point. A tail that ended would rule some new rows out."""

ASSUMED_TAIL_LEAST_SCALE = 0.5
"""Where no tail is learned, a row's least scale over that at the mean covariates."""

ASSUMED_TAIL_SHAPES = (0.1, 0.6)
"""The range of such a tail's shape. A lighter tail would make one outlier all but impossible."""

# Point predictions.

OUTLYING_DRAW = 6.0
"""The interquartile ranges from their median, which are 8 sds of a normal, at which draws are
winsorised."""

OUTLYING_SHIFT = 0.1
"""The interquartile ranges by which such draws must move a mean, for that to be done."""

# LOO of a robust fit. With these, it matches refits on real data.

LOO_MOST_PENALTY = 1.5
"""The most that the log of a row's mean density may exceed that of its harmonic mean, unfloored."""

LOO_FLOOR = 0.5
"""How far below the log of its mean density such a row's floor lies."""

# Marginal distributions.

MARGINAL_DETAIL = 0.3
"""The most variance that is added for detail which the fit smooths over, as a share of a sample
share's."""

MARGINAL_WINDOW = 0.12
"""The width of that detail in logit(level)."""

# `calibrate`. Chosen on real populations. Interval scores hardly change within 30% of them.

LOSS_WIDTH = 1.0
"""The bandwidth that smooths the check loss, in units of (rows beyond the level, for each
term)^(-1/3) / learning rate."""

POOLED_LOSS_WIDTH = 0.4
"""The same for a model with pooled effects."""

SHARP_LOSS_SHARE = 0.4
"""The share of that bandwidth for the finer count that sets the level."""

LOSS_BIAS = 0.1
"""The share of variance that is added for the smoothing's bias."""

LOSS_OVERFIT = 0.9
"""Times a row's leverage: the variance of its score that the fit absorbs."""

LOSS_MISFIT = 2.0
"""The variance that is added along a direction that pooled effects can mimic."""

LEAST_DESIGN_EFFECT = 0.2
"""The least that a design may leave of the variance with independent rows."""

# Intervals in `fit_quantiles`. The numbers of the slope's prior were chosen by interval score and
# coverage on every other population of `benchmarks/brackets.py`, starting with the first, and on
# birth weights, house prices, returns and medical costs.

BRACKET_NORMALITY = (0.8, 0.3)
"""The mean and sd of the weight of the normal law's log slope. At zero the law is logistic."""

BRACKET_TILT_LENGTH = 2.0
"""The logits over which the log slope's tilt levels off."""

BRACKET_CURVE = 0.5
"""The prior median of the sd of the log slope's smooth part."""

BRACKET_CURVE_LENGTH = 1.3
"""That part's length scale, in logits."""

BRACKET_NOISE = 0.025
"""The prior median of the sd of its rough part, as a mean over one logit."""

BRACKET_SIZE_SCALE = 0.5
"""The prior scale of the logs of those two sds."""

BRACKET_SIZE_FREEDOM = 5.0
"""That prior's degrees of freedom."""

BRACKET_CLUMPS = 0.08
"""The sd of the roughness that is added inside brackets whatever the counts, on that same scale."""

BRACKET_TURN = 0.55
"""The sd by which the log slope may also turn beyond the last edge, as a tail's kind changes."""

BRACKET_MASS_CHANCE = 0.2
"""The chance of a point mass on a bracket's closed edge, as there often is on round numbers."""

BRACKET_MASSES = 4.0
"""The most such point masses that are expected in a table of many brackets."""

BRACKET_MASS_WIDTH = 0.07
"""The mean width of such a point mass, in logits of the level."""

BRACKET_TRIMMED = 0.02
"""The share of the draws of a tail's slope that are cut down to the next steepest."""

BRACKET_HEAVIEST = 0.8
"""The greatest Pareto shape far out in an assumed tail. From 1 it would have no mean."""

BRACKET_TIE = (3.0, 0.25)
"""Seen values are a point mass from this count, and from this times the root of the sample size."""

OVERLAPPED_PIECES = 4.0
"""The pieces for overlapping intervals, over the cube root of the sample size."""
