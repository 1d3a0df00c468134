"""The substitute likelihood round a base that has one location and one scale for each pyramid.

Such a base is a standard law, shifted and scaled. The rows then stay on the data's scale, sorted
once, and each knot is mapped to them. So a move of the base's parameters costs a binary search for
each knot, and no pass over the rows.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import small_kernel, subroutine
from pymc_quantile.pyramids.maths.counts import count_below
from pymc_quantile.pyramids.maths.standard_laws import cdf, ppf

# The table has the distinct intervals by their lower ends, with a running total and maximum.
LOWER, UPPER, WEIGHT_SO_FAR, UPPER_SO_FAR = range(4)


class LocationScale(NamedTuple):
    """A base's standard `law`, with its location and its scale."""

    law: int
    location: float
    scale: float


@subroutine
def accumulate(tables: Array, start: int, stop: int) -> None:
    """Turn these columns, which hold intervals (lower, upper, weight), into the table."""
    total = 0.0
    furthest = -np.inf
    for i in range(start, stop):
        total += tables[WEIGHT_SO_FAR, i]
        furthest = max(furthest, tables[UPPER, i])
        tables[WEIGHT_SO_FAR, i] = total
        tables[UPPER_SO_FAR, i] = furthest


@small_kernel
def location_scale_rank(
    tables: Array, span: tuple[int, int], base: LocationScale, u: float
) -> float:
    """Return the weight below the knot u, with each interval's spread evenly in the base's CDF."""
    start, stop = span
    if not u < 1:
        return tables[WEIGHT_SO_FAR, stop - 1] if stop > start else 0.0
    x = base.location + base.scale * ppf(base.law, u)
    i = start + count_below(tables[LOWER, start:stop], x) - 1
    total = tables[WEIGHT_SO_FAR, i] if i >= start else 0.0
    while i >= start and tables[UPPER_SO_FAR, i] > x:
        if tables[UPPER, i] > x:
            low = cdf(base.law, (tables[LOWER, i] - base.location) / base.scale)
            high = cdf(base.law, (tables[UPPER, i] - base.location) / base.scale)
            weight = tables[WEIGHT_SO_FAR, i] - (tables[WEIGHT_SO_FAR, i - 1] if i > start else 0.0)
            total -= weight * (high - u) / (high - low) if high > u else 0.0
        i -= 1
    return total
