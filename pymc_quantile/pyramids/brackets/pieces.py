"""Cut the support into pieces at the intervals' ends, so that each row covers a run of pieces.

A table of brackets is its own pieces. Where the ends are many, some are chosen, and each other end
moves to the nearest of those by rank. A large tie of seen values is a piece of no width.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import checks, constants
from pymc_quantile.common.types import Array
from pymc_quantile.samples.intervals import Intervals

Bounds = tuple[float, float]
_OPEN = 20  # times the span of all the inner pieces
_FEWEST_EDGES = 5  # with the bounds
_MOST_PIECES = 100
_MOST_OVERLAPPED = 40  # pieces. Their masses take a time that grows with the cube of this.


class Pieces(NamedTuple):
    """The pieces' `edges`, from bound to bound, and each row's `first` and `last` piece."""

    edges: Array
    first: Array
    last: Array

    @property
    def size(self) -> int:
        """The number of pieces."""
        return len(self.edges) - 1

    @property
    def is_open(self) -> Array:
        """Whether each end piece, the lower first, is unbounded or as good as that."""
        return np.diff(self.edges)[[0, -1]] > _OPEN * (self.edges[-2] - self.edges[1])

    @property
    def overlap(self) -> bool:
        """Whether any row covers several pieces."""
        return bool(np.any(self.first < self.last))


def support_of(intervals: Intervals, lower: float | None, upper: float | None) -> Bounds:
    """Return the bounds: as given, or else the outermost ends. A seen value is no bound."""
    least = intervals.lower.min()
    most = intervals.upper.max()
    if lower is None:
        is_bound = np.any((intervals.lower == least) & ~intervals.is_seen)
        lower = least if is_bound else 0.0 if least >= 0 else -np.inf
    if upper is None:
        upper = most if np.any((intervals.upper == most) & ~intervals.is_seen) else np.inf
    return float(lower), float(upper)


def within(intervals: Intervals, bounds: Bounds) -> Intervals:
    """Return the intervals cut off at the bounds, or refuse one that lies outside them."""
    is_outside = (intervals.upper < bounds[0]) | (intervals.lower > bounds[1])
    if is_outside.any():
        lower, upper, _ = intervals.take(is_outside)
        raise ValueError(
            f"`y` has the interval from {lower[0]:g} to {upper[0]:g}, outside `lower`="
            f"{bounds[0]:g} and `upper`={bounds[1]:g}. Widen the bounds, or correct the data."
        )
    return intervals.clip(*bounds)


def cut_into_pieces(intervals: Intervals, weights: Array, bounds: Bounds) -> Pieces:
    """Return the pieces for distinct intervals within the bounds, which have these weights."""
    positions, starts, stops = _positions(intervals, weights, bounds)
    tally = np.bincount(np.append(starts, stops), np.tile(weights, 2), len(positions))
    tally[[0, -1]] = 0  # The bounds are edges in any case.
    ranks = (tally.cumsum() - tally / 2) / max(tally.sum(), 1e-300)
    chosen = _chosen(positions, tally, weights.sum(), overlap=bool(np.any(stops - starts > 1)))

    halfway = (ranks[chosen[1:]] + ranks[chosen[:-1]]) / 2
    first = np.searchsorted(halfway, ranks[starts])
    last = np.searchsorted(halfway, ranks[stops]) - 1
    # A row between two edges stays there. A seen value on an edge goes towards the middle.
    middles = (starts + stops) / 2 + np.where(ranks[starts] < 0.5, 0.25, -0.25)
    holders = np.searchsorted(chosen, middles) - 1
    is_inside = first > last
    first = np.where(is_inside, holders, first)
    last = np.where(is_inside, holders, last)

    edges = positions[chosen]
    inner = edges[(edges > bounds[0]) & (edges < bounds[1])]
    if len(np.unique(inner)) < 2 or first.min() == last.max():
        raise checks.TooFew(
            "`y` has too few brackets to show a spread. It needs counts in two brackets or more, "
            "and two edges besides its bounds."
        )
    return Pieces(edges, first, last)


def _positions(intervals: Intervals, weights: Array, bounds: Bounds) -> tuple[Array, Array, Array]:
    """Return the sorted places where a piece could end, and where each row starts and stops.

    A large tie has two places, just before it and just after it.
    """
    lower, upper, closed = intervals
    is_seen = intervals.is_seen
    least = max(constants.BRACKET_TIE[0], constants.BRACKET_TIE[1] * np.sqrt(weights.sum()))
    ties = lower[is_seen & ((weights >= least) | np.isin(lower, bounds))]
    positions = np.sort(np.append(np.unique([*bounds, *lower, *upper]), ties))

    def place(ends: Array, is_before: Array) -> Array:
        after = np.searchsorted(positions, ends, "right") - 1
        return np.where(is_before, np.searchsorted(positions, ends), after)

    starts = place(lower, is_seen | (closed in ("left", "both")))
    stops = place(upper, ~is_seen & (closed in ("left", "neither")))
    return positions, starts, stops


def _chosen(positions: Array, tally: Array, size: float, *, overlap: bool) -> Array:
    """Return which positions are edges, given the `tally` of the ends at each."""
    if not overlap and len(positions) <= _MOST_PIECES + 1:
        return np.arange(len(positions))
    wanted = np.clip(constants.OVERLAPPED_PIECES * np.cbrt(size), 8, _MOST_OVERLAPPED)
    count = round(wanted) if overlap else _MOST_PIECES
    chosen = _spaced(tally, count)
    if len(np.unique(positions[chosen])) < _FEWEST_EDGES:  # One row has nearly all the weight.
        return np.union1d(chosen, _spaced(np.sign(tally), count // 2))
    return chosen


def _spaced(tally: Array, count: int) -> Array:
    """Return the positions of the edges of at most `count` pieces, which narrow in the tails."""
    shares = np.sin(np.linspace(0, np.pi / 2, count + 1)[1:-1]) ** 2
    marks = np.searchsorted(tally.cumsum(), shares * tally.sum())
    return np.unique([0, *marks, len(tally) - 1])
