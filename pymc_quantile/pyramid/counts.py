"""The count likelihoods on the unit interval, eq. (10) and (11), for unsorted observations.

`knots` is a table with one padded pyramid a row, and `pyramid_index` picks each observation's.
An observation is an interval (lower, upper), and a point when the two are equal.
"""

import math

import numpy as np

from pymc_quantile.common.jit import inner_kernel, kernel
from pymc_quantile.common.types import Array


@inner_kernel
def count_below(values: Array, x: float) -> int:
    """How many of the sorted `values` are less than x. Free of branches that depend on x."""
    start, size = 0, len(values)
    if size == 0:
        return 0
    while size > 1:
        half = size >> 1
        start += half * (values[np.uint64(start + half - 1)] < x)
        size -= half
    return start + (values[np.uint64(start)] < x)


@inner_kernel
def find_cell(knots: Array, x: float) -> int:
    """The cell j with knots[j] < x <= knots[j + 1]; the first and last cells take the ends."""
    return min(max(count_below(knots, x) - 1, 0), len(knots) - 2)


@inner_kernel
def mean_density(knots: Array, levels: Array, lower: float, upper: float) -> float:
    """The density (a cell's mass over its width, eq. 9), averaged from `lower` to `upper`."""
    first = find_cell(knots, lower)
    at_first = (levels[first + 1] - levels[first]) / (knots[first + 1] - knots[first])
    if upper <= knots[first + 1]:
        return at_first
    last = find_cell(knots, upper)
    at_last = (levels[last + 1] - levels[last]) / (knots[last + 1] - knots[last])
    inner = levels[last] - levels[first + 1]
    mass = at_first * (knots[first + 1] - lower) + inner + at_last * (upper - knots[last])
    return mass / (upper - lower)


@kernel
def exact_terms(
    knots: Array, levels: Array, pyramid_index: Array, lower: Array, upper: Array
) -> Array:
    """Each observation's log(mass / width) of its cell: its factor in the exact likelihood (10)."""
    at_cell = np.log((levels[1:] - levels[:-1]) / (knots[:, 1:] - knots[:, :-1]))
    terms = np.empty(len(pyramid_index))
    _fill_exact_terms(knots, levels, pyramid_index, lower, upper, at_cell, terms)
    return terms


@inner_kernel
def _fill_exact_terms(
    knots: Array,
    levels: Array,
    pyramid_index: Array,
    lower: Array,
    upper: Array,
    at_cell: Array,
    out: Array,
) -> None:
    for i in range(len(pyramid_index)):
        own = knots[pyramid_index[i]]
        cell = find_cell(own, lower[i])
        if upper[i] <= own[cell + 1]:
            out[i] = at_cell[pyramid_index[i], cell]
        else:
            out[i] = math.log(mean_density(own, levels, lower[i], upper[i]))


@kernel
def substitute_total(
    knots: Array, levels: Array, pyramid_index: Array, lower: Array, upper: Array, weights: Array
) -> float:
    """log n! + sum of (N log mass - log N!) over cells with N observations: eq. (11).

    It is summed over pyramids. An interval's weight is spread evenly.
    """
    counts = np.zeros((len(knots), len(levels) - 1))
    _add_counts(knots, pyramid_index, lower, upper, weights, counts)
    total = 0.0
    for row in range(len(knots)):
        size = 0.0
        for cell in range(len(levels) - 1):
            count = counts[row, cell]
            size += count
            total += count * math.log(levels[cell + 1] - levels[cell]) - math.lgamma(count + 1)
        total += math.lgamma(size + 1)
    return total


@inner_kernel
def _add_counts(
    knots: Array, pyramid_index: Array, lower: Array, upper: Array, weights: Array, counts: Array
) -> None:
    for i in range(len(pyramid_index)):
        own = knots[pyramid_index[i]]
        first = find_cell(own, lower[i])
        if upper[i] <= own[first + 1]:
            counts[pyramid_index[i], first] += weights[i]
            continue
        for cell in range(first, find_cell(own, upper[i]) + 1):
            overlap = min(upper[i], own[cell + 1]) - max(lower[i], own[cell])
            counts[pyramid_index[i], cell] += weights[i] * overlap / (upper[i] - lower[i])


def rank_table(lower: Array, upper: Array, weights: Array) -> Array:
    """Rows: sorted edges, the weight up to each edge, and the weight's density after it."""
    # Spreading a sliver would swamp the running density with rounding error.
    spread = upper - lower > 1e-11
    if not spread.any():
        order = np.argsort(lower)
        return np.stack([lower[order], weights[order].cumsum(), np.zeros(len(order))])
    rate = np.where(spread, weights / np.where(spread, upper - lower, 1.0), 0.0)
    edges = np.concatenate([lower, upper[spread]])
    order = np.argsort(edges)
    edges = edges[order]
    density = np.concatenate([rate, -rate[spread]])[order].cumsum()
    density[-1] = 0.0
    gains = np.concatenate([np.where(spread, 0.0, weights), np.zeros(spread.sum())])[order]
    gains[1:] += density[:-1] * np.diff(edges)
    return np.stack([edges, gains.cumsum(), density])


@inner_kernel
def rank(table: Array, x: float) -> float:
    """The weight below x, from a `rank_table`. At x = 1 that is all of it."""
    edge = count_below(table[0], x if x < 1 else np.inf) - 1
    if edge < 0:
        return 0.0
    return table[1, edge] + table[2, edge] * (x - table[0, edge])
