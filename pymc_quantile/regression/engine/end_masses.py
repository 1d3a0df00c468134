"""Spread out a large point mass at either end of the response, as a step before the solver.

Left tied, its rows would have no spread, and effects that shift every level could not fit them. No
quantile outside the point mass changes, and the fitted law puts those inside it back on it.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import checks, constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.exact.solutions import typical_size
from pymc_quantile.samples.sample import SortedSample


class EndMass(NamedTuple):
    """A point mass at `value`, whose rows are spread evenly from there over the signed `width`."""

    value: float
    width: float


def find_end_masses(y: Array, weights: Array, sides: Array) -> list[EndMass]:
    """Return the large point masses at the ends of the uncensored responses, with a warning."""
    bins = SortedSample(y, weights * (sides == 0)).bins()
    shares = bins.tied / weights.sum()
    end_masses = []
    for side, end in ((-1, y.min()), (1, y.max())):
        if (share := shares[bins.low == end].sum()) > constants.END_POINT_MASS:
            checks.warn(
                f"{share:.0%} of the responses are {end:g}. With groups or curves, the "
                "coefficients and effects at that point mass's levels are rough. Use `.cdf` "
                "and `.quantile` for those."
            )
            width = constants.END_POINT_MASS_WIDTH * typical_size(y - end)
            end_masses.append(EndMass(end, side * width))
    return end_masses


def spread_out(y: Array, end_masses: list[EndMass]) -> Array:
    """Return the responses with these point masses' rows moved past them."""
    for value, width in end_masses:
        y = y + (y == value) * width * np.random.default_rng(0).random(len(y))
    return y
