"""Give each large tie an interval of the base's scale, so that a knot can lie on it.

A knot has a continuous prior, so it never falls on a tied value. The count below it would jump over
the whole tie, and a tie that outweighs a cell would push all the other knots off their levels. So
the substitute likelihood spreads a tie evenly over an interval that holds about half as many other
values. On a grid that is the step of the grid. `pq.posterior` reads a knot in such an interval by
its rank, which puts it back on the tie.
"""

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.samples.sample import Bins, SortedSample

_FEWEST_TIED = 5
_LEAST_TIE = 0.5  # in sds of the count below it. A smaller tie hardly moves an interval.
_LEAST_WIDENING = 2.5  # of a value's rounding. Chance alone widens a grid's values by two steps.


def rows_by_pyramid(index: Array) -> list[Array]:
    """Return the positions of each pyramid's rows, given each row's pyramid."""
    order = np.argsort(index, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(index[order])) + 1)


def tie_widths(values: Array, resolution: Array, weights: Array, index: Array) -> Array:
    """Return each row's width: its `resolution`, or on a large tie, that of the tie's interval.

    The arguments are flat, and `index` gives each row's pyramid.
    """
    widths = np.array(resolution, dtype=np.float64)
    counted = np.flatnonzero((weights > 0) & np.isfinite(values))
    for positions in rows_by_pyramid(index[counted]):
        rows = counted[positions]
        if weights[rows].sum() < _FEWEST_TIED:
            continue
        bins = SortedSample(values[rows], weights[rows]).bins()
        places = np.searchsorted((bins.high[:-1] + bins.low[1:]) / 2, values[rows])
        of_bins = _widths_of_bins(bins)[places]
        if len(bins.weight) == 1:  # Only the other pyramids' values can give it a scale.
            distances = np.abs(values[counted] - bins.low[0])
            of_bins[:] = np.median(distances[distances > 0]) if distances.any() else 0.0
        widths[rows] = np.where(of_bins > _LEAST_WIDENING * widths[rows], of_bins, widths[rows])
    return widths


def _widths_of_bins(bins: Bins) -> Array:
    """Return the width of each bin's interval, which is zero unless the bin is a large tie.

    It is the distance within which half as many values lie, on the nearer side that has so many.
    If a side has fewer values than the tie, it is the distance to their median.
    """
    size = bins.weight.sum()
    cumulative = bins.weight.cumsum()
    below = cumulative - bins.weight
    above = size - cumulative
    levels = (below + bins.weight / 2) / size
    least = np.maximum(_LEAST_TIE * np.sqrt(size * levels * (1 - levels)), _FEWEST_TIED)
    is_large_tie = bins.tied >= least

    last = len(cumulative) - 1
    left = np.searchsorted(cumulative, below - np.minimum(bins.weight, below) / 2, "right")
    right = np.searchsorted(cumulative, cumulative + np.minimum(bins.weight, above) / 2, "left")
    distances = np.array([bins.low - bins.low[left], bins.high[right.clip(max=last)] - bins.high])
    has_enough = np.array([below, above]) >= np.minimum(bins.weight / 2, np.maximum(below, above))
    nearer = np.where(has_enough & (distances > 0), distances, np.inf).min(axis=0)
    return np.where(is_large_tie & np.isfinite(nearer), nearer, 0.0)
