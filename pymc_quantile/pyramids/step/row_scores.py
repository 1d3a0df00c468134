"""The count likelihoods in one pass over rows that a proposal has moved."""

import math

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import (
    inlined_kernel,
    inner_kernel,
    small_kernel,
    subroutine,
)
from pymc_quantile.pyramids.maths import counts
from pymc_quantile.pyramids.maths.standard_laws import UNIT, interval, ppf
from pymc_quantile.pyramids.step.location_scale import LocationScale, location_scale_rank
from pymc_quantile.pyramids.step.rows import (
    CURRENT,
    INTERVALS,
    LOWER,
    POINTS,
    SUBSTITUTE,
    TABLES,
    TRIAL,
    UPPER,
    WEIGHT,
    RowArrays,
)
from pymc_quantile.pyramids.step.target import KNOT, LEVEL, LOG_MASS, add_log, log_factorial


@inlined_kernel
def _members(rows: RowArrays, kind: int, pyramid: int) -> Array:
    """Return the numbers of one pyramid's rows of this kind, in the order of their lower ends."""
    return rows.order[0, rows.starts[kind, pyramid] : rows.starts[kind, pyramid + 1]]


@inner_kernel
def intervals_to_unit(rows: RowArrays) -> None:
    """Take the TRIAL intervals from the standard law's scale to (0, 1), and set their mass."""
    if rows.law == UNIT:
        return
    lower = rows.columns[TRIAL, LOWER]
    upper = rows.columns[TRIAL, UPPER]
    weights = rows.columns[TRIAL, WEIGHT]
    for pyramid in range(rows.log_mass.shape[1]):
        total = 0.0
        product = 1.0
        for i in _members(rows, INTERVALS, pyramid):
            lower[i], upper[i], factor, exponent = interval(rows.law, lower[i], upper[i])
            total, product = add_log(total, product, factor, weights[i])
            total += weights[i] * exponent if weights[i] else 0.0
        rows.log_mass[TRIAL, pyramid] = total + math.log(product)


@subroutine
def accept_rows(rows: RowArrays, is_accepted: Array) -> None:
    """Make the TRIAL rows the CURRENT ones, for the pyramids that are marked."""
    accepted = 0
    for pyramid in range(rows.log_mass.shape[1]):
        if is_accepted[pyramid]:
            rows.log_mass[CURRENT, pyramid] = rows.log_mass[TRIAL, pyramid]
            accepted += 1
    for column in range(3 if accepted else 0):
        current = rows.columns[CURRENT, column]
        trial = rows.columns[TRIAL, column]
        if accepted == rows.log_mass.shape[1]:  # This loop takes vector instructions.
            for i in range(len(current)):
                current[i] = trial[i]
        else:
            for i in range(len(current)):
                current[i] = trial[i] if is_accepted[rows.pyramid_index[i]] else current[i]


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
    rows: RowArrays,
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
    points = _members(rows, POINTS, pyramid)
    for cell in range(last):
        edges[cell] = ppf(rows.law, knots[cell]) if len(points) else 0.0
        cell_counts[cell] = 0.0
    edges[0] = -np.inf
    edges[last] = np.inf
    _count_points(lower, weights, points, edges, cell_counts)
    cell = 0
    for i in _members(rows, INTERVALS, pyramid):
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


@subroutine
def _count_spread(
    rows: RowArrays, side: int, pyramid: int, knots: Array, cell_counts: Array
) -> None:
    """Write the substitute likelihood's counts for one pyramid, from rows on the unit interval."""
    lower = rows.columns[side, LOWER]
    upper = rows.columns[side, UPPER]
    weights = rows.columns[side, WEIGHT]
    cell_counts[:] = 0.0
    for i in _members(rows, SUBSTITUTE, pyramid):
        counts.add_count(knots, lower[i], upper[i], weights[i], cell_counts)


@small_kernel
def _count_location_scale(
    rows: RowArrays, pyramid: int, knots: Array, base: LocationScale, cell_counts: Array
) -> None:
    """Write the substitute likelihood's counts for one pyramid, round a location-scale base."""
    table = TABLES * pyramid + SUBSTITUTE + 1
    span = (rows.offsets[table], rows.offsets[table + 1])
    below = 0.0
    for cell in range(len(knots) - 1):
        rank = location_scale_rank(rows.tables, span, base, knots[cell + 1])
        cell_counts[cell] = rank - below
        below = rank


@subroutine
def add_row_scores(
    rows: RowArrays,
    side: int,
    states: Array,
    nodes: Array,
    base_parameters: Array,
    work: Array,
    out: Array,
) -> None:
    """Add the log-likelihood of each pyramid's rows on one side to `out`, where that is finite.

    `states` and `base_parameters` are that side's, and `work` is space for two numbers a padded
    knot.
    """
    edges = work[0]
    cell_counts = work[1, 1:]
    has_exact = rows.starts[SUBSTITUTE, 0] > 0
    has_substitute = rows.starts[SUBSTITUTE, -1] > rows.starts[SUBSTITUTE, 0]
    for pyramid in range(len(states)):
        if not out[pyramid] > -np.inf:
            continue
        knots = states[pyramid, KNOT]
        if has_exact:
            out[pyramid] += rows.log_mass[side, pyramid]
            out[pyramid] += _score_exact(
                rows, side, pyramid, knots, nodes[LEVEL], edges, cell_counts
            )
        if not has_substitute:
            continue
        if rows.law == UNIT:
            _count_spread(rows, side, pyramid, knots, cell_counts)
        elif 0 < base_parameters[1, pyramid] < np.inf and abs(base_parameters[0, pyramid]) < np.inf:
            base = LocationScale(rows.law, base_parameters[0, pyramid], base_parameters[1, pyramid])
            _count_location_scale(rows, pyramid, knots, base, cell_counts)
        else:
            out[pyramid] = -np.inf
            continue
        size = 0.0
        for cell in range(len(cell_counts)):
            count = cell_counts[cell]
            size += count
            out[pyramid] += count * nodes[LOG_MASS, cell + 1] - log_factorial(count)
        out[pyramid] += log_factorial(size)
