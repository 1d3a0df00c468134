"""Go on down a pyramid from the knots that were sampled, to its later generations and its tails.

The substitute likelihood factorises by generation (§6). Given two neighbouring knots, the knots
between them depend only on the values between them, and so can be drawn afterwards.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.maths import tails
from pymc_quantile.pyramids.maths.draws import Base, PyramidDraws
from pymc_quantile.pyramids.maths.tree import pad
from pymc_quantile.pyramids.maths.unit_sample import UnitSample

# Between two knots a quantile misses up to width / (4 p (1 - p)) of its variance.
_FINE_WIDTH = 0.12  # times p (1 - p)


class Continued(NamedTuple):
    """One pyramid's draws at every level, and whether its lower and its upper tail are Pareto."""

    draws: PyramidDraws
    has_tail: tuple[bool, bool]


def continued(
    levels: Array,
    knots: Array,
    sample: UnitSample,
    rng: np.random.Generator,
    *,
    learns_tails: bool,
    holds_knots: bool = False,
) -> Continued:
    """Return the draws through these `knots` (draw, knot) on the sample's own scale.

    If it `learns_tails`, the far quantiles come from a Pareto tail wherever the sample shows one.
    That replaces the outer knots too, unless it `holds_knots`.
    """
    finer = finer_levels(levels, sample.events)
    finer_knots = bridge(levels, knots, finer, sample.events, rng)
    draws = one_pyramid(finer, finer_knots, sample.base.with_uncertain_tails(len(knots), rng))
    has_tail = [False, False]
    for side in (0, 1) if learns_tails else ():
        held = levels[-side] if holds_knots and len(levels) else None
        if (joined := tails.with_tail(draws, sample.bins, side, rng, held)) is not None:
            draws = joined
            has_tail[side] = True
    return Continued(draws, (has_tail[0], has_tail[1]))


def one_pyramid(levels: Array, knots: Array, base: Base) -> PyramidDraws:
    """Return the draws of a single distribution, with straight lines between its knots."""
    return PyramidDraws(levels, knots[:, None], np.zeros(1, dtype=int), False, base)


def finer_levels(levels: Array, size: float) -> Array:
    """Return these levels and more, so that interpolation hides little of a quantile's variance.

    No new cell expects less than one of the `size` values, as its density would be erratic.
    """
    chosen = list(pad(levels))
    cells = list(pairwise(chosen))
    for low, high in cells:
        middle = (low + high) / 2
        is_wide = high - low > _FINE_WIDTH * max(middle * (1 - middle), 0.01)
        if (is_wide or low == 0 or high == 1) and (high - low) * size >= 2:
            chosen.append(middle)
            cells += [(low, middle), (middle, high)]
    return np.sort(chosen)[1:-1]


def bridge(
    levels: Array, knots: Array, finer: Array, size: float, rng: np.random.Generator
) -> Array:
    """Draw the knots (draw, knot) at the `finer` levels, given those at `levels`.

    On the scale of the sample's own CDF, the widths of the cells are Dirichlet with parameters
    `size` times their masses. So the parts of one cell are too: the pyramid's next generations.
    """
    edges = pad(finer)
    padded = pad(knots)
    cell = np.searchsorted(levels, edges[:-1], side="right")
    parts = rng.standard_gamma(np.maximum(size * np.diff(edges), 1), (len(knots), len(cell))) + 1e-4
    totals = np.add.reduceat(parts, np.flatnonzero(np.diff(cell, prepend=-1)), axis=1)
    result = (np.diff(padded)[:, cell] * parts / totals[:, cell]).cumsum(axis=1)[:, :-1]
    result[:, np.searchsorted(finer, levels)] = knots
    return np.minimum(result, 1 - 1e-15)
