"""The count likelihoods on the unit interval, eq. (10) and (11), for unsorted observations.

`knots` is a table with one padded pyramid a row, and `pyramid_index` picks each observation's.
An observation is an interval (lower, upper), and a point when the two are equal.
"""

import math

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import kernel, small_kernel, subroutine

_SLIVER = 1e-11  # Spreading a narrower row would swamp a running density with rounding error.


@small_kernel
def count_below(values: Array, x: float) -> int:
    """Return how many of the sorted `values` are less than x, with no branch that depends on x."""
    start = 0
    size = len(values)
    if size == 0:
        return 0
    while size > 1:
        half = size >> 1
        start += half * (values[np.uint64(start + half - 1)] < x)
        size -= half
    return start + (values[np.uint64(start)] < x)


@small_kernel
def find_cell(knots: Array, x: float) -> int:
    """Return the cell j with knots[j] < x <= knots[j + 1]. The end cells take what lies beyond."""
    return min(max(count_below(knots, x) - 1, 0), len(knots) - 2)


@subroutine
def mean_density(knots: Array, levels: Array, lower: float, upper: float) -> float:
    """Return the density, a cell's mass over its width (eq. 9), averaged over an interval."""
    first = find_cell(knots, lower)
    if upper <= knots[first + 1]:
        return (levels[first + 1] - levels[first]) / (knots[first + 1] - knots[first])
    return density_across(knots, levels, first, lower, upper)


@small_kernel
def density_across(knots: Array, levels: Array, first: int, lower: float, upper: float) -> float:
    """Return `mean_density` for an interval that starts in the cell `first`, and ends later."""
    at_first = (levels[first + 1] - levels[first]) / (knots[first + 1] - knots[first])
    mass = at_first * (knots[first + 1] - lower)
    if upper >= 1 > knots[first + 1]:  # right-censored, which needs no search
        return (mass + (1 - levels[first + 1])) / (1 - lower)
    last = find_cell(knots, upper)
    at_last = (levels[last + 1] - levels[last]) / (knots[last + 1] - knots[last])
    mass += (levels[last] - levels[first + 1]) + at_last * (upper - knots[last])
    return mass / (upper - lower)


@kernel
def exact_terms(
    knots: Array, levels: Array, pyramid_index: Array, lower: Array, upper: Array
) -> Array:
    """Return each observation's term of the exact likelihood, log(mass / width) (eq. 10)."""
    at_cell = np.log((levels[1:] - levels[:-1]) / (knots[:, 1:] - knots[:, :-1]))
    terms = np.empty(len(pyramid_index))
    _fill_exact_terms(knots, levels, pyramid_index, lower, upper, at_cell, terms)
    return terms


@subroutine
def _fill_exact_terms(
    knots: Array,
    levels: Array,
    pyramid_index: Array,
    lower: Array,
    upper: Array,
    at_cell: Array,
    out: Array,
) -> None:
    """Write `exact_terms` to `out`, given each cell's log-density `at_cell`."""
    for i in range(len(pyramid_index)):
        row_knots = knots[pyramid_index[i]]
        cell = find_cell(row_knots, lower[i])
        if upper[i] <= row_knots[cell + 1]:
            out[i] = at_cell[pyramid_index[i], cell]
        else:
            out[i] = math.log(mean_density(row_knots, levels, lower[i], upper[i]))


@kernel
def substitute_total(
    knots: Array, levels: Array, pyramid_index: Array, lower: Array, upper: Array, weights: Array
) -> float:
    """Return the substitute log-likelihood, log n! + sum of (N log mass - log N!) (eq. 11).

    The sum is over cells, which hold N observations, and then over pyramids. An interval's weight
    is spread evenly.
    """
    counts = np.zeros((len(knots), len(levels) - 1))
    for i, pyramid in enumerate(pyramid_index):
        add_count(knots[pyramid], lower[i], upper[i], weights[i], counts[pyramid])
    total = 0.0
    for row in range(len(knots)):
        size = 0.0
        for cell in range(len(levels) - 1):
            count = counts[row, cell]
            size += count
            total += count * math.log(levels[cell + 1] - levels[cell]) - math.lgamma(count + 1)
        total += math.lgamma(size + 1)
    return total


@small_kernel
def add_count(knots: Array, lower: float, upper: float, weight: float, counts: Array) -> None:
    """Add an observation's weight to the `counts` of the cells that it meets, in one pyramid."""
    first = find_cell(knots, lower)
    if upper <= knots[first + 1]:
        counts[first] += weight
        return
    for cell in range(first, find_cell(knots, upper) + 1):
        overlap = min(upper, knots[cell + 1]) - max(lower, knots[cell])
        counts[cell] += weight * overlap / (upper - lower)


def rank_table(lower: Array, upper: Array, weights: Array) -> Array:
    """Return three rows: sorted edges, the weight up to each, and the weight's density after it."""
    table = np.empty((3, 2 * len(lower)))
    lower, upper, weights = np.array([lower, upper, weights], dtype=np.float64)
    stop = fill_ranks(table, 0, lower, upper, weights, np.argsort(lower), np.argsort(upper))
    return table[:, :stop].copy()


@subroutine
def fill_ranks(
    table: Array,
    stop: int,
    lower: Array,
    upper: Array,
    weights: Array,
    by_lower: Array,
    by_upper: Array,
) -> int:
    """Write a `rank_table` from column `stop` on, given the rows' order. Return where it ends."""
    total = 0.0
    density = 0.0
    open_intervals = 0
    last = 0.0
    opened = 0
    closed = 0
    while opened < len(by_lower) or open_intervals:
        while open_intervals and not upper[by_upper[closed]] - lower[by_upper[closed]] > _SLIVER:
            closed += 1
        is_end = open_intervals > 0 and (
            opened == len(by_lower) or upper[by_upper[closed]] < lower[by_lower[opened]]
        )
        row = np.uint64(by_upper[closed] if is_end else by_lower[opened])
        edge = upper[row] if is_end else lower[row]
        width = upper[row] - lower[row]
        if open_intervals:
            total += density * (edge - last)
        if is_end:
            closed += 1
            open_intervals -= 1
            density = density - weights[row] / width if open_intervals else 0.0
        elif width > _SLIVER:
            opened += 1
            open_intervals += 1
            density += weights[row] / width
        else:
            opened += 1
            total += weights[row]
        table[0, stop] = edge
        table[1, stop] = total
        table[2, stop] = density
        last = edge
        stop += 1
    return stop


@small_kernel
def weight_below(tables: Array, span: tuple[int, int], x: float) -> float:
    """Return the weight below x, from the `rank_table` that fills this span of columns."""
    edge = span[0] + count_below(tables[0, span[0] : span[1]], x) - 1
    if edge < span[0]:
        return 0.0
    return tables[1, edge] + (tables[2, edge] * (x - tables[0, edge]) if tables[2, edge] else 0.0)


@small_kernel
def rank(tables: Array, span: tuple[int, int], x: float) -> float:
    """Return the weight below a point x of (0, 1]. At x = 1 that is all of it."""
    return weight_below(tables, span, x if x < 1 else np.inf)
