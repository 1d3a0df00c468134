"""The count likelihoods in one pass over rows that a proposal has moved."""

import math

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import allocating_subroutine, inner_kernel, subroutine
from pymc_quantile.pyramids.maths import counts, standard_laws
from pymc_quantile.pyramids.step.rows import (
    CURRENT,
    INTERVALS,
    LOWER,
    POINTS,
    TRIAL,
    UPPER,
    WEIGHT,
    Rows,
)
from pymc_quantile.pyramids.step.target import add_log


@inner_kernel
def intervals_to_unit(rows: Rows) -> None:
    """Take the TRIAL intervals from the standard law's scale to (0, 1), and set their mass."""
    if rows.law == standard_laws.UNIT:
        return
    lower = rows.columns[TRIAL, LOWER]
    upper = rows.columns[TRIAL, UPPER]
    weights = rows.columns[TRIAL, WEIGHT]
    total = 0.0
    product = 1.0
    for i in rows.order[0, rows.starts[INTERVALS, 0] : rows.starts[INTERVALS, -1]]:
        lower[i], upper[i], factor, exponent = standard_laws.interval(rows.law, lower[i], upper[i])
        total, product = add_log(total, product, factor, weights[i])
        total += weights[i] * exponent if weights[i] else 0.0
    rows.log_mass[TRIAL] = total + math.log(product)


@subroutine
def accept_rows(rows: Rows) -> None:
    """Make the TRIAL rows the CURRENT ones."""
    rows.log_mass[CURRENT] = rows.log_mass[TRIAL]
    for column in range(3):
        for i in range(rows.columns.shape[2]):
            rows.columns[CURRENT, column, i] = rows.columns[TRIAL, column, i]


@subroutine
def _count_points(
    values: Array, weights: Array, order: Array, edges: Array, cell_counts: Array
) -> None:
    """Add the weights of these points to the counts of the cells between the `edges`.

    The order is that of a nearby state, so few rows need more than two comparisons.
    """
    cell = 0
    run = 0.0
    low = edges[0]
    high = edges[1]
    for i in order:
        x = values[np.uint64(i)]
        if x > high or x <= low:
            cell_counts[cell] += run
            while x > edges[cell + 1]:
                cell += 1
            while cell and x <= edges[cell]:
                cell -= 1
            run = 0.0
            low = edges[cell]
            high = edges[cell + 1]
        run += weights[np.uint64(i)]
    cell_counts[cell] += run


@subroutine
def _score_exact(
    rows: Rows,
    side: int,
    pyramid: int,
    knots: Array,
    levels: Array,
    edges: Array,
    cell_counts: Array,
) -> float:
    """Return the exact log-likelihood (eq. 10) of one pyramid's rows, on one side."""
    lower = rows.columns[side, LOWER]
    upper = rows.columns[side, UPPER]
    weights = rows.columns[side, WEIGHT]
    last = len(knots) - 1
    total = 0.0
    product = 1.0
    points = rows.order[0, rows.starts[POINTS, pyramid] : rows.starts[POINTS, pyramid + 1]]
    for cell in range(last):
        edges[cell] = standard_laws.ppf(rows.law, knots[cell]) if len(points) else 0.0
        cell_counts[cell] = 0.0
    edges[0] = -np.inf
    edges[last] = np.inf
    _count_points(lower, weights, points, edges, cell_counts)
    cell = 0
    for i in rows.order[0, rows.starts[INTERVALS, pyramid] : rows.starts[INTERVALS, pyramid + 1]]:
        if not knots[cell] < lower[i] <= knots[cell + 1]:
            cell = counts.find_cell(knots, lower[i])
        if upper[i] <= knots[cell + 1]:
            cell_counts[cell] += weights[i]
        else:
            density = counts.density_across(knots, levels, cell, lower[i], upper[i])
            total, product = add_log(total, product, density, weights[i])
    for cell in range(last):
        density = (levels[cell + 1] - levels[cell]) / (knots[cell + 1] - knots[cell])
        total += cell_counts[cell] * math.log(density)
    return total + math.log(product)


@allocating_subroutine
def score_rows(rows: Rows, side: int, knots: Array, levels: Array) -> float:
    """Return the log-likelihood of one side's rows, under a table of padded pyramids."""
    total = rows.log_mass[side]
    work = np.empty((2, len(levels)))
    for pyramid in range(len(knots)):
        total += _score_exact(rows, side, pyramid, knots[pyramid], levels, work[0], work[1])
    first = rows.first_substitute
    if first < len(rows.pyramid_index):
        total += counts.substitute_total(
            knots,
            levels,
            rows.pyramid_index[first:],
            rows.columns[side, LOWER, first:],
            rows.columns[side, UPPER, first:],
            rows.columns[side, WEIGHT, first:],
        )
    return total
