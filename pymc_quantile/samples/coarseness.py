"""Tell when counts in intervals are so large that the shape inside the intervals matters.

Against the logit of the level, a smooth quantile function bends by about w^2 / 16 from a straight
line across an interval of width w. While that is below the standard error there, any shape will do.
"""

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.samples.intervals import Intervals

_BEND = 1 / 16
_LEAST_SHARE = 0.05  # The outermost intervals are wide in logits however fine they are.


def is_coarse(intervals: Intervals, weights: Array) -> bool:
    """Return whether the shape inside some interval matters more than chance does."""
    if intervals.is_seen.all():
        return False
    distinct, positions = intervals.distinct()
    order = np.argsort(distinct.stand_ins, kind="stable")
    shares = np.bincount(positions, weights)[order] / max(weights.sum(), 1e-300)
    levels = shares.cumsum() - shares / 2
    counts = (shares >= _LEAST_SHARE) & ~distinct.is_seen[order]
    variances = (levels * (1 - levels))[counts]
    bends = _BEND * (shares[counts] / variances) ** 2
    return bool(np.any(bends**2 * weights.sum() * variances > 1))


def warn_if_coarse(values: Array, resolution: Array | float, weights: Array, caller: str) -> None:
    """Warn if values were rounded too coarsely for a `caller` that assumes their shape."""
    half = np.divide(resolution, 2)
    if is_coarse(Intervals(values - half, values + half), weights):
        checks.warn(
            f"`resolution` is coarse for so many values. {caller} assumes the shape inside each "
            f"rounding interval, so its intervals may be too narrow. {checks.FOR_INTERVALS}."
        )
