"""The log-likelihood of the `curves` and its gradient, in one compiled pass.

A row is an interval (lower, upper), and z is the logit of the CDF. Equal ends score the density,
and an infinite end is censoring:

    a point:      log expit(z) + log expit(-z) - log dQ/dz,
    an interval:  log(expit(z at upper) - expit(z at lower)).
"""

import math

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import kernel, subroutine
from pymc_quantile.regression.joint.curve_search import (
    BLOCK,
    BY_DISTANCE,
    BY_SLOPE,
    DISTANCE,
    EXCESS,
    SLOPE,
    CurveParameters,
    RowBlock,
    backpropagate,
    load_block,
    new_block,
    search_outwards,
)
from pymc_quantile.regression.joint.vector_math import decay, log_in_place


@kernel
def curve_density(
    logits: Array,
    floor: Array,
    y: Array,
    below: Array,
    above: Array,
    median: Array,
    x: Array,
    spacing: Array,
    variation: Array,
    tails: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """Return each row's logp, and its derivatives by the median, spacings, link and tails.

    The link's argument is 1 + x . variation. A row is the interval from y - below to y + above,
    either of which may be infinite.
    """
    rows = len(y)
    size = len(logits)
    lower = np.empty(rows)
    upper = np.empty(rows)
    weights = np.ones(BLOCK)
    for i in range(rows):
        lower[i] = -np.inf if below[i] == np.inf else y[i] - below[i]
        upper[i] = np.inf if above[i] == np.inf else y[i] + above[i]
    logp = np.empty(rows)
    by_median = np.empty(rows)
    by_tails = np.empty((rows, 2))
    by_spacing = np.zeros((rows, size))
    by_argument = np.zeros((rows, size))
    curve = CurveParameters(logits, floor, spacing, variation, tails)
    block = new_block(size, x.shape[1])
    for first in range(0, rows, BLOCK):
        chunk = slice(first, first + BLOCK)
        load_block(curve, block, x[chunk])
        score_block(curve, block, lower[chunk], upper[chunk], weights, median[chunk], logp[chunk])
        for i in range(len(y[chunk])):
            row = first + i
            by_median[row] = block.by_median[i]
            by_tails[row, 0] = block.by_tails[0, i]
            by_tails[row, 1] = block.by_tails[1, i]
            for knot in range(block.touched[0], block.touched[2] + 1):
                by_spacing[row, knot] = block.by_slope[knot, i] * block.link[knot, i]
                by_link = block.by_slope[knot, i] * block.link_derivative[knot, i]
                by_argument[row, knot] = by_link * spacing[knot]
    return logp, by_median, by_spacing, by_argument, by_tails


@subroutine
def score_block(
    curve: CurveParameters,
    block: RowBlock,
    lower: Array,
    upper: Array,
    weights: Array,
    median: Array,
    logp: Array,
) -> None:
    """Write the weighted logp of a loaded block, and leave its derivatives in the block."""
    rows = len(lower)
    points = 0
    for i in range(rows):
        points += upper[i] - lower[i] == 0
    ends = 1 if points == rows else 2
    for end in range(ends):
        y = upper if end else lower
        excess = block.tables[end, EXCESS]
        for i in range(rows):
            excess[i] = 0.0 if abs(y[i]) == np.inf else y[i] - median[i]
        search_outwards(curve, block, block.tables[end], rows)
    if points:
        _score_points(block.tables[0], weights, logp[:rows])
    if ends == 2:
        _score_intervals(block.tables, lower, upper, weights, logp)
    for end in range(ends):
        backpropagate(curve, block, block.tables[end], rows)


@subroutine
def _score_points(table: Array, weights: Array, logp: Array) -> None:
    """Write each row's weighted log-density, and leave its derivatives in the `table`."""
    distance = table[DISTANCE]
    slope = table[SLOPE]
    by_distance = table[BY_DISTANCE]
    by_slope = table[BY_SLOPE]
    decay(distance[: len(logp)], by_distance)
    for i in range(len(logp)):
        odds = by_distance[i]
        logp[i] = (1 + odds) ** 2 * slope[i]
        by_distance[i] = -weights[i] * (1 - odds) / (1 + odds)
    for i in range(len(logp)):
        by_slope[i] = -weights[i] / slope[i]
    log_in_place(logp)
    for i in range(len(logp)):
        logp[i] = -weights[i] * (distance[i] + logp[i])


@subroutine
def _score_intervals(
    tables: Array, lower: Array, upper: Array, weights: Array, logp: Array
) -> None:
    """Write the weighted log-probability of each row that is an interval, and its derivatives.

    expit(b) - expit(a) is taken as expit(b) expit(-a) (1 - exp(a - b)), which never cancels.
    """
    for i in range(len(lower)):
        tables[1, BY_DISTANCE, i] = 0.0
        tables[1, BY_SLOPE, i] = 0.0
        if upper[i] - lower[i] == 0:
            continue
        tables[0, BY_DISTANCE, i] = 0.0
        tables[0, BY_SLOPE, i] = 0.0
        if not lower[i] < upper[i]:
            logp[i] = -np.inf
            continue
        signs = (
            1.0 if tables[0, EXCESS, i] < 0 else -1.0,
            -1.0 if tables[1, EXCESS, i] < 0 else 1.0,
        )
        share = 1.0
        by_gap = 0.0
        total = 0.0
        if math.isfinite(upper[i] - lower[i]):
            gap = signs[0] * tables[0, DISTANCE, i] + signs[1] * tables[1, DISTANCE, i]
            share = -math.expm1(-gap)
            by_gap = (1 - share) / share
        for end in range(2):
            if math.isfinite(upper[i] if end else lower[i]):
                z = signs[end] * tables[end, DISTANCE, i]
                odds = math.exp(-abs(z))
                total = total + min(z, 0.0)
                share = share / (1 + odds)
                by_z = (odds if z > 0 else 1.0) / (1 + odds) + by_gap
                tables[end, BY_DISTANCE, i] = weights[i] * signs[end] * by_z
        logp[i] = weights[i] * (total + math.log(share))
