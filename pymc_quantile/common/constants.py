"""Every chosen number that moves the intervals of a one-call fit, with how it was chosen.

"The choosing half" is every other population of `benchmarks/mixed_populations.py`, starting with
the first. `benchmarks/sensitivity.py` shows what happens when each number changes by a third.
Tolerances and limits of size, which only change the cost, stand beside the code that uses them.
"""

# Pooling across levels. Chosen on samples from 19 real populations with plain terms.

POOLING_WINDOW = 2.7
"""Its width in logit(level), times (rows level (1 - level) / terms)^(-1/3)."""

POOLING_EVIDENCE = 3.0
"""The squared z-score at which half of a level's departure from its neighbours is kept."""

POOLING_BIAS = 0.08
"""The share of variance that is added for the bias that pooling leaves."""

POOLING_OVERFIT = 0.5
"""A further share, times terms / (rows level (1 - level)), for a plane that follows its rows."""

# Groups and curves.

MODE_NUGGET = 0.3
"""The share of each level's variance that is taken as independent when the levels are combined,
so that no mode rests on fine detail of the density. Chosen on twelve populations of groups or
curves alone."""

SPARSITY_WINDOW = 0.6
"""The width, in normal scores, over which the log of the sparsity is smoothed. Chosen likewise."""

BORROWED_ROWS = 20.0
"""A group's density is its own and the whole sample's, as if it held this many rows more.
Chosen on the choosing half."""

GROUP_SD_POWER = 0.8
"""The power of a grouping's sd in its gamma prior, which keeps the estimate off zero. Chung and
others (2013) advise 1. This and the next two were chosen with `MODE_NUGGET`."""

SMOOTH_SD_POWER = 0.75
"""The same for the smooth part of a curve."""

ROUGH_SD_POWER = 0.5
"""The same for the rough part of a curve."""

TURN_SD = 1.0
"""The prior sd of the share of the first mode's effects that belongs in another. It matters only
where the effects are weak. Chosen on the choosing half."""

GROUP_EVIDENCE = 3.0
"""The squared z-score at which half of the excess of the groups' sandwich over the model's
variance is kept. Chosen on the choosing half, and on two of the four panels."""

# Sampling designs.

UNSEEN_DEPENDENCE = 1.15
"""The factor on a variance once serial dependence is found, as it is seldom found whole. Chosen
on autoregressions with correlations of 0.5 and 0.8."""

# Censoring.

DONORS = 10
"""The nearest rows beyond a censored one that share its weight. Fewer add noise, and more add
bias. Chosen on six of `benchmarks/populations.py`, with other samples than are reported."""

NEIGHBOURHOOD = 2.0
"""Times the root of the number of rows: how many rows count as near one. Chosen likewise."""

# Tails. Chosen on every other tail of `benchmarks/tails.py`, with other samples than are reported.

TAIL_VALUES = 1.4
"""Times the root of the sample's size: how many values lie beyond the middle threshold."""

TAIL_SHAPE = 0.1
"""The centre of the prior on a Pareto tail's shape, a little heavier than the exponential's 0."""

TAIL_SHAPE_SD = 0.18
"""That prior's scale. It is Student's t, so a sample can overrule it."""

TAIL_WEIGHT = 0.7
"""The share of draws whose far quantiles are the Pareto tail's, and not the sample's own."""
