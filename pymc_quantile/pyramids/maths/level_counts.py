"""Hold a model's quantile at every level against the count of values below it.

Whatever the true law, n values put a Binomial(n, p) count below its quantile at the level p. One
level alone has little power, so all of them first test the model together. If it fails, it has no
claim to know more than the values do. A level is then contradicted if the count alone gives its
interval too small a chance of holding the truth.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array

_STEP = 0.1  # between the logits of the levels that are checked
_FURTHEST = 0.1  # values are expected beyond the last of them
_SLIVER = 1e-9  # A narrower interval is a point.
_LEAST_VARIANCE = 0.05  # of an error. It is estimated from a few draws, and could be negative.
# Of the samples that come from a model, up to 5% have a ratio of squared errors to variances above
# this limit. Each further step cuts that share by a factor e, which sets a batch's limit.
_RATIO_LIMIT = 1.8
_RATIO_STEP = 0.5
_GROSS_ERROR = 4.5  # standard errors. A few such levels could hide in that ratio.
_LEAST_CHANCE = 0.8  # that a 90% interval must keep


class Verdict(NamedTuple):
    """Whether each (pyramid, level) is contradicted, and its count's error in standard errors."""

    is_contradicted: Array
    errors: Array


def level_grid(size: float) -> Array:
    """Return levels that are evenly spaced in their logit, and go past a sample of this size."""
    steps = np.ceil(np.log(max(size, 1) / _FURTHEST) / _STEP)
    return special.expit(_STEP * np.arange(-steps, steps + 1))


def counts_below(
    lower: Array, upper: Array, weights: Array, index: Array, levels: Array, pyramids: int
) -> Array:
    """Return the weight (pyramid, level) below each level, of intervals on the unit scale.

    Each interval belongs to the pyramid at its `index`, and its weight is spread evenly over it.
    """

    def running_sum(ends: Array, amounts: Array) -> Array:
        cells = index * (len(levels) + 1) + np.searchsorted(levels, ends)
        sums = np.bincount(cells, amounts, pyramids * (len(levels) + 1))
        return sums.reshape(pyramids, -1).cumsum(axis=1)[:, :-1]

    def of_open_intervals(amounts: Array) -> Array:
        return running_sum(lower, amounts) - running_sum(upper, amounts)

    widths = upper - lower
    densities = np.where(widths > _SLIVER, weights / np.maximum(widths, _SLIVER), 0.0)
    partly = levels * of_open_intervals(densities) - of_open_intervals(densities * lower)
    return running_sum(upper, weights) + partly


def judge(counts: Array, sizes: Array, levels: Array) -> Verdict:
    """Return the verdict on `counts` (draw, pyramid, level) below the quantiles of some draws.

    A count's error is the normal score of its posterior mean. As in `conflict`, its variance is the
    share of the binomial's that the posterior lacks.
    """
    sizes = sizes[:, None]

    def chance_below(count: Array) -> Array:
        """Return the chance that the true quantile has fewer values than this below it."""
        count = count.clip(0, sizes)
        return special.betainc(sizes - count + 0.5, count + 0.5, 1 - levels)

    mean = counts.mean(axis=0)
    sd = counts.std(axis=0)
    is_in_reach = sizes * np.minimum(levels, 1 - levels) >= _FURTHEST * np.exp(-_STEP)
    errors = is_in_reach * special.ndtri(chance_below(mean).clip(1e-15, 1 - 1e-15))
    lacking = 1 - sd**2 / np.maximum(sizes * levels * (1 - levels), 1e-300)
    variances = is_in_reach * np.maximum(lacking, _LEAST_VARIANCE)

    log_pyramids = np.log(len(sizes))
    limit = _RATIO_LIMIT + _RATIO_STEP * log_pyramids
    fails = (errors**2).sum(axis=1) > limit * variances.sum(axis=1)
    fails |= (errors**2).max(axis=1) > _GROSS_ERROR**2 + 2 * log_pyramids
    # Chains can stick in different modes, so the interval is not taken from the sd.
    chance = np.ptp(chance_below(np.quantile(counts, [0.05, 0.95], axis=0)), axis=0)
    return Verdict(fails[:, None] & (chance < _LEAST_CHANCE), errors)
