"""Keep tied values from collapsing a cell of `PyramidNormal`.

A cell that shrinks onto a tie has a density without bound. So a value scores its mean density over
a short interval: the step that it was rounded to, or for a heap, the stretch in which as many other
values lie. That is still a density, so LOO can set the model beside any other.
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
_LARGE_HEAP = 0.06  # is nearly all of an outer cell
_MOST_HEAPS = 10


class Ties(NamedTuple):
    """The `width` of any value's interval, and the values and widths of the heaps."""

    width: float = 0.0
    heaps: tuple[tuple[float, float], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.width or self.heaps)

    def __str__(self) -> str:
        parts = [f"the heap at {value:g} as spread over {width:.2g}" for value, width in self.heaps]
        if len(parts) > 2:
            parts[1:] = [f"{len(parts) - 1} smaller heaps likewise"]
        if self.width:
            parts.insert(0, f"values as rounded to {self.width:g}")
        return " and ".join(parts)

    def widths(self, value: Tensor) -> Tensor:
        """Return the width of each value's interval, which is greater on a heap."""
        result = pt.full_like(value, self.width, "float64")
        for heap, width in self.heaps:
            result = pt.switch(pt.abs(value - heap) < 1e-4 * width, width, result)
        return result


NO_TIES = Ties()


def find_ties(name: str, observed: Array, known: Ties = NO_TIES) -> Ties:
    """Return the rounding and the heaps that the observed values show. Say so, unless `known`."""
    sample = SortedSample(observed[~np.isnan(observed)].astype(np.float64), None)
    values, counts = np.unique(sample.values, return_counts=True)
    if len(values) < 2:
        return NO_TIES
    width = max(sample.resolution(), rounding.usual_resolution(sample.values))
    is_heap = Bins(values, values, counts).is_point_mass(*constants.NORMAL_POINT_MASS)
    if len(values) < 6 and is_heap.any():  # scores
        width = float(np.diff(values).min())
    is_coarse = width > _FINE * np.ptp(np.quantile(sample.values, [0.25, 0.75]))
    heaps = []
    commonest_first = np.argsort(-counts)
    for position in commonest_first[is_heap[commonest_first]]:
        others = sample.values[sample.values != values[position]]
        distances = np.sort(np.abs(others - values[position]))
        if counts[position] < 2 * np.sum(distances < 1.5 * width):
            continue  # On a grid, a heap is a value far commoner than those beside it.
        reach = distances[min(counts[position], len(distances) // 2)]
        heaps.append((float(values[position]), 2 * float(reach)))
    ties = Ties(width if is_coarse else 0.0, tuple(heaps[:_MOST_HEAPS]))
    if ties and ties != known:
        message = f"{name!r} takes {ties}. To say otherwise, pass `resolution`"
        if heaps and counts.max() > _LARGE_HEAP * sample.size:
            share = counts[np.searchsorted(values, heaps[0][0])] / sample.size
            checks.warn(
                f"{share:.0%} of `observed` is {heaps[0][0]:g}. {message}, or use "
                "pm.Censored if that is a limit."
            )
        else:
            logging.getLogger("pymc").info(f"{message}.")
    return ties
