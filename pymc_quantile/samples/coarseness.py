"""Tell when counts in intervals are so large that the shape inside the intervals matters.

Against the logit of the level, a smooth quantile function bends by about w^2 / 16 from a straight
line across an interval of width w. While that is below the standard error there, any shape will do.
"""

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.samples.intervals import Intervals

_BEND = 1 / 16
_SHOWN = 0.5  # times an interval's own weight. So many other ends inside it show its shape.
_LEAST_SHARE = 0.05  # The outermost intervals are wide in logits however fine they are.


def is_coarse(intervals: Intervals, weights: Array) -> bool:
    """Return whether the shape inside some interval matters more than chance does."""
    if intervals.is_seen.all():
        return False
    distinct, positions = intervals.distinct()
    totals = np.bincount(positions, weights)
    size = max(totals.sum(), 1e-300)
    order = np.argsort(distinct.stand_ins, kind="stable")
    shares = totals / size
    levels = np.empty(len(shares))
    levels[order] = shares[order].cumsum() - shares[order] / 2
    large = np.flatnonzero((shares >= _LEAST_SHARE) & ~distinct.is_seen).tolist()
    unresolved = [
        row for row in large if _ends_inside(distinct, totals, row) < _SHOWN * totals[row]
    ]
    variances = levels[unresolved] * (1 - levels[unresolved])
    bends = _BEND * (shares[unresolved] / variances) ** 2
    return bool(np.any(bends**2 * size * variances > 1))


def _ends_inside(intervals: Intervals, weights: Array, row: int) -> float:
    """Return the weight of all the ends that lie inside one row's interval, and not on its edge."""
    ends = np.stack([intervals.lower, intervals.upper])
    lower, upper = ends[:, row]
    on_edge = np.isclose(ends, lower, 1e-12, 0) | np.isclose(ends, upper, 1e-12, 0)
    return float(np.sum(weights * ((lower < ends) & (ends < upper) & ~on_edge)))


def warn_if_coarse(values: Array, resolution: Array | float, weights: Array, caller: str) -> None:
    """Warn if values were rounded too coarsely for a `caller` that assumes their shape."""
    half = np.divide(resolution, 2)
    if is_coarse(Intervals(values - half, values + half), weights):
        checks.warn(
            f"`resolution` is coarse for so many values. {caller} assumes the shape inside each "
            f"rounding interval, so its intervals may be too narrow. {checks.FOR_INTERVALS}."
        )
