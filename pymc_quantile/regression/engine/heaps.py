"""Spread out a large heap at either end of the response, as a step before the solver.

Left tied, its rows would have no spread, and effects that shift every level could not fit them. No
quantile outside the heap changes, and the fitted law holds those inside it at the heap.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import checks, constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.exact.planes import typical_size
from pymc_quantile.samples.sample import SortedSample


class EndHeap(NamedTuple):
    """A heap at `value`, whose rows are spread evenly from there over the signed `width`."""

    value: float
    width: float


def find_end_heaps(y: Array, weights: Array, sides: Array) -> list[EndHeap]:
    """Return the large heaps at the ends of the responses that are not censored, with a warning."""
    bins = SortedSample(y, weights * (sides == 0)).bins()
    shares = bins.tied / weights.sum()
    heaps = []
    for side, end in ((-1, y.min()), (1, y.max())):
        if (share := shares[bins.low == end].sum()) > constants.END_POINT_MASS:
            checks.warn(
                f"{share:.0%} of the responses are {end:g}. With groups or curves, the "
                "coefficients and effects at that heap's levels are rough. Use `.cdf` and "
                "`.quantile` for those."
            )
            width = constants.END_POINT_MASS_WIDTH * typical_size(y - end)
            heaps.append(EndHeap(end, side * width))
    return heaps


def spread_out(y: Array, heaps: list[EndHeap]) -> Array:
    """Return the responses with these heaps' rows moved past them."""
    for value, width in heaps:
        y = y + (y == value) * width * np.random.default_rng(0).random(len(y))
    return y
