"""Reduce a sample to sorted bins, and find out how it was rounded.

Everything here depends on the values and their total weights alone, so a table of (value, count)
gives the same bins as the raw rows.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.samples import rounding

_MERGE_ABOVE = 5000  # values; merging fewer would save little
_MOST_SPREAD = 100_000  # values, about, that stand for a sample of intervals


class Bins(NamedTuple):
    """Runs of sorted values: the least, the greatest, and the total weight."""

    low: Array
    high: Array
    weight: Array

    @property
    def tied(self) -> Array:
        """The weight of each bin that holds a single value, and zero for a run of several."""
        return np.where(self.low == self.high, self.weight, 0)

    def is_point_mass(self, share: float, count: float) -> Array:
        """Return whether each bin is one value with at least this `share` and this `count`."""
        return self.tied >= max(share * self.weight.sum(), count)


class SortedSample:
    """Sorted values of positive weight. Without weights it keeps one array of the sample's size."""

    def __init__(self, values: Array, weights: Array | None) -> None:
        self._cumulative = None
        if weights is None:
            self.values = np.sort(values)
            self.size = float(len(values))
        else:
            order = np.argsort(values)
            order = order[weights[order] > 0]
            self.values = values[order]
            self._cumulative = np.concatenate([[0], weights[order].cumsum()])
            self.size = float(self._cumulative[-1])
        rounding.merge_noise(self.values)

    def _weight_before(self, position: Array) -> Array:
        """Return the total weight of the values before each of these positions."""
        return position.astype(float) if self._cumulative is None else self._cumulative[position]

    def weight_below(self, x: Array) -> Array:
        """Return the total weight of the values below each of these points."""
        return self._weight_before(np.searchsorted(self.values, x))

    def bins(self) -> Bins:
        """Return a bin for each distinct value.

        In a large sample, runs of values that span under half a standard error share a bin.
        """
        marks = self.values
        if self.size > _MERGE_ABOVE:
            angles = np.linspace(0, np.pi / 2, int(8 * np.sqrt(min(self.size, 1e8))))
            ranks = np.floor(np.sin(angles) ** 2 * self.size)
            if self._cumulative is not None:
                ranks = np.searchsorted(self._cumulative, ranks, side="right") - 1
            marks = marks[np.minimum(ranks.astype(np.int64), len(marks) - 1)]
        marks = np.unique(marks)
        sides = [np.searchsorted(self.values, marks, side) for side in ("left", "right")]  # type: ignore[call-overload]
        edges = np.unique(np.concatenate([[0, len(self.values)], *sides]))
        weights = np.diff(self._weight_before(edges))
        return Bins(self.values[edges[:-1]], self.values[edges[1:] - 1], weights)

    def resolution(self) -> float:
        """Return the step of the grid that the values lie on, or 0 if they do not look rounded."""
        return rounding.resolution(self.values, self.size)


def spread_evenly(lower: Array, upper: Array, weights: Array) -> SortedSample:
    """Return a sample with evenly spaced values in each interval, about one for each it holds."""
    ends, places = np.unique(lower + 1j * upper, return_inverse=True)
    totals = np.bincount(places, weights)
    counts = np.ceil(totals * min(1, _MOST_SPREAD / max(totals.sum(), 1))).astype(int)
    origins = np.arange(len(ends)).repeat(counts)
    shares = (np.arange(len(origins)) - (counts.cumsum() - counts)[origins] + 0.5) / counts[origins]
    values = ends.real[origins] + shares * (ends.imag - ends.real)[origins]
    return SortedSample(values, (totals / counts)[origins])


def redistribute_censored(events: Bins, left: Bins, right: Bins) -> Array:
    """Return Turnbull's self-consistent weights: below all events, at each, and above them all.

    Each `left`- or `right`-censored bin is shared among the places that it allows, in proportion to
    their weights, until those stop changing.
    """
    masses = np.concatenate([[0], events.weight, [0]])
    last_below = np.searchsorted(events.low, left.high, side="right")
    first_above = np.searchsorted(events.high, right.low, side="right") + 1
    mass = masses + 0.0
    mass[0] = np.any(last_below == 0)
    mass[-1] = np.any(first_above == len(masses) - 1)
    for _ in range(1000):
        mass_below = mass.cumsum()[last_below]
        mass_above = mass[::-1].cumsum()[::-1][first_above]
        down = np.bincount(last_below, left.weight / mass_below, len(masses))
        up = np.bincount(first_above, right.weight / mass_above, len(masses))
        previous = mass
        mass = masses + mass * (down[::-1].cumsum()[::-1] + up.cumsum())
        if np.abs((mass - previous).cumsum()).max() < 1e-4:
            break
    return mass
