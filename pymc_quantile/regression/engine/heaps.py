"""Spread out a large heap at either end of the response, as a step before the solver.

Left tied, its rows would have no spread, and effects that shift every level could not fit them. No
quantile outside the heap changes, and the fitted law holds those inside it at the heap.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.regression.exact.planes import typical_size

_LARGE = 0.3  # of the rows
_PAST = 2.0  # times the typical distance of the other rows from the heap


class EndHeap(NamedTuple):
    """A heap at `value`, whose rows are spread evenly from there over the signed `width`."""

    value: float
    width: float


def find_end_heaps(y: Array, weights: Array, sides: Array) -> list[EndHeap]:
    """Return the large heaps at the ends of the responses that are not censored, with a warning."""
    heaps = []
    for end, side in ((y.min(), -1), (y.max(), 1)):
        if (share := np.average((y == end) & (sides == 0), weights=weights)) > _LARGE:
            checks.warn(
                f"{share:.0%} of the responses are {end:g}. With groups or curves, the "
                "coefficients and effects at that heap's levels are rough. Use `.cdf` and "
                "`.quantile` for those."
            )
            heaps.append(EndHeap(end, side * _PAST * typical_size(y - end)))
    return heaps


def spread_out(y: Array, heaps: list[EndHeap]) -> Array:
    """Return the responses with these heaps' rows moved past them."""
    for value, width in heaps:
        y = y + (y == value) * width * np.random.default_rng(0).random(len(y))
    return y
