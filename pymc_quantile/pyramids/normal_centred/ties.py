"""Keep tied values from collapsing a cell of `PyramidNormal`.

A cell that shrinks onto a tie has a density without bound. So a value scores its mean density over
a short interval: the step that it was rounded to, or for a point mass, the interval in which as
many other values lie. That is still a density, so LOO can set the model beside any other.
"""

import logging
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_quantile.common import checks, constants
from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.samples import rounding
from pymc_quantile.samples.sample import Bins, SortedSample

_FINE = 0.04  # of the interquartile range. Finer rounding can do no harm.
_LARGE_POINT_MASS = 0.06  # is nearly all of an outer cell
_MOST_POINT_MASSES = 10


class Ties(NamedTuple):
    """The `width` of any value's interval, and the values and widths of the point masses."""

    width: float = 0.0
    point_masses: tuple[tuple[float, float], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.width or self.point_masses)

    def __str__(self) -> str:
        parts = [
            f"the point mass at {value:g} as spread over {width:.2g}"
            for value, width in self.point_masses
        ]
        if len(parts) > 2:
            parts[1:] = [f"{len(parts) - 1} smaller point masses likewise"]
        if self.width:
            parts.insert(0, f"values as rounded to {self.width:g}")
        return " and ".join(parts)

    def widths(self, value: Tensor) -> Tensor:
        """Return the width of each value's interval, which is greater on a point mass."""
        result = pt.full_like(value, self.width, "float64")
        for tied, width in self.point_masses:
            result = pt.switch(pt.abs(value - tied) < 1e-4 * width, width, result)
        return result


NO_TIES = Ties()


def find_ties(name: str, observed: Array, known: Ties = NO_TIES) -> Ties:
    """Return the rounding and the point masses in the observed values. Log them unless `known`."""
    sample = SortedSample(observed[~np.isnan(observed)].astype(np.float64), None)
    values, counts = np.unique(sample.values, return_counts=True)
    if len(values) < 2:
        return NO_TIES
    width = max(sample.resolution(), rounding.usual_resolution(sample.values))
    is_point_mass = Bins(values, values, counts).is_point_mass(*constants.NORMAL_POINT_MASS)
    if len(values) < 6 and is_point_mass.any():  # scores
        width = float(np.diff(values).min())
    is_coarse = width > _FINE * np.ptp(np.quantile(sample.values, [0.25, 0.75]))
    point_masses = []
    commonest_first = np.argsort(-counts)
    for position in commonest_first[is_point_mass[commonest_first]]:
        others = sample.values[sample.values != values[position]]
        distances = np.sort(np.abs(others - values[position]))
        if counts[position] < 2 * np.sum(distances < 1.5 * width):
            continue  # On a grid, a point mass is a value far commoner than those beside it.
        distance = distances[min(counts[position], len(distances) // 2)]
        point_masses.append((float(values[position]), 2 * float(distance)))
    ties = Ties(width if is_coarse else 0.0, tuple(point_masses[:_MOST_POINT_MASSES]))
    if ties and ties != known:
        message = f"{name!r} takes {ties}. To say otherwise, pass `resolution`"
        if point_masses and counts.max() > _LARGE_POINT_MASS * sample.size:
            share = counts[np.searchsorted(values, point_masses[0][0])] / sample.size
            checks.warn(
                f"{share:.0%} of `observed` is {point_masses[0][0]:g}. {message}, or use "
                "pm.Censored if that is a limit."
            )
        else:
            logging.getLogger("pymc").info(f"{message}.")
    return ties
