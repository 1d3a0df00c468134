"""The tree of levels, and stick-breaking along it (eq. 3, §9.5)."""

import numbers
from functools import cached_property

import numpy as np
from scipy.special import log_expit

from pymc_quantile.common.checks import MAX_DEPTH, as_knot_levels
from pymc_quantile.common.types import Array, ArrayOrTensor, Column


def dyadic_levels(depth: int) -> Array:
    """Return the levels j / 2**depth."""
    if not isinstance(depth, numbers.Integral) or not 1 <= depth <= MAX_DEPTH:
        raise ValueError(
            f"`depth` must be a whole number from 1 to {MAX_DEPTH}, not {depth!r}. "
            "Depth m gives 2**m - 1 knots."
        )
    return np.arange(1, 2**depth) / 2**depth


def pad(knots: Array) -> Array:
    """Add the fixed ends 0 and 1 to the last axis."""
    ends = np.zeros((*knots.shape[:-1], 1))
    return np.concatenate([ends, knots, ends + 1], axis=-1)


class Tree:
    """Which two knots each knot is drawn between.

    The middle knot of each run is drawn first, which gives the paper's tree on dyadic levels.
    `left` and `right` index the padded knots, where knot j sits at j + 1. `order` lists the
    knots, parents first.
    """

    def __init__(self, levels: Column) -> None:
        self.levels = as_knot_levels(levels)
        self.size = len(self.levels)
        self.left, self.right, self.generation = np.zeros((3, self.size), dtype=np.int64)
        padded = pad(self.levels)
        runs = [(0, self.size + 1, 1)]
        for left, right, generation in runs:
            if right - left < 2:
                continue
            halfway = (padded[left] + padded[right]) / 2
            low = (left + right) // 2
            high = (left + right + 1) // 2
            middle = low if halfway - padded[low] <= padded[high] - halfway else high
            self.left[middle - 1] = left
            self.right[middle - 1] = right
            self.generation[middle - 1] = generation
            runs += [(left, middle, generation + 1), (middle, right, generation + 1)]
        self.order = np.argsort(self.generation, kind="stable")
        self.depth = int(self.generation.max())

    @cached_property
    def paths(self) -> Array:
        """For each cell, where the factors of its width (eq. 5) sit in [log V, log(1 - V), 0]."""
        paths = np.full((self.size + 1, self.depth), 2 * self.size)
        for knot in range(self.size):
            column = self.generation[knot] - 1
            paths[self.left[knot] : knot + 1, column] = knot
            paths[knot + 1 : self.right[knot], column] = self.size + knot
        return paths

    def as_argument(self, by_knot: Array) -> Array:
        """Return values by knot as a `concentration`, which reads `depth` values by generation."""
        return by_knot[self.order] if self.size == self.depth else by_knot

    def gaps(self, padded: ArrayOrTensor) -> tuple[ArrayOrTensor, ArrayOrTensor]:
        """Return each knot's distance to its left parent, and to its right parent."""
        knots = padded[..., 1:-1]
        return knots - padded[..., self.left], padded[..., self.right] - knots

    def fractions(self, knots: Array) -> Array:
        """Return the splits V = (Q - Q_left) / (Q_right - Q_left) of these knots."""
        below, above = self.gaps(pad(knots))
        return below / (below + above)

    def logits(self, knots: Array) -> Array:
        """Return the logits of these knots' splits, without the rounding of 1 - V."""
        below, above = self.gaps(pad(knots))
        return np.log(below / above)

    def knots(self, logits: Array) -> Array:
        """Return the knots Q = Q_left + V (Q_right - Q_left) for splits with these logits."""
        zero = np.zeros((*logits.shape[:-1], 1))
        factors = np.concatenate([log_expit(logits), log_expit(-logits), zero], axis=-1)
        return np.exp(factors[..., self.paths].sum(axis=-1)).cumsum(axis=-1)[..., :-1]


WEAK_CONCENTRATION = 2.0
WEAK_SHARE = 0.6
"""Under the robust prior, the chance that a split is weak. From a half to 0.8 did about as well on
six real populations; less gains more where the base is right, and covers less where it is not."""


def default_concentration(depth: int) -> Array:
    """Return a_m = 2.5 m^3 for each generation m, the schedule of the paper's figure 1."""
    return 2.5 * np.arange(1, depth + 1) ** 3.0
