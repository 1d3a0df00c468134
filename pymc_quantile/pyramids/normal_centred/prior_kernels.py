"""`prior.plain_tables` and its derivatives, compiled. As a graph they cost more than the rows."""

import math

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inlined_kernel, kernel
from pymc_quantile.pyramids.normal_centred.prior import (
    CELLS,
    DECILE,
    EFFECTS,
    LOADINGS,
    NORMAL_KNOTS,
    VERSION_2_LOADINGS,
)

_KNOT, _SLOPE, _SCORE, _WIDTH, _RISE, _LOG_CHORD = range(6)


@inlined_kernel
def _loadings_of(effects: Array) -> Array:
    """Return the loadings that go with this number of effects."""
    return LOADINGS if len(effects) == EFFECTS else VERSION_2_LOADINGS


@kernel
def _build(effects: Array, anchor: float) -> tuple[Array, int, float, float]:
    """Return the table with the rows named above, and the anchor's cell and two shares of it.

    The knots are not yet shifted. The shares are of the cell's rise in score, and of its width.
    """
    if not EFFECTS <= len(effects) <= EFFECTS + 1:
        raise ValueError("The shape of a PyramidNormal has twelve effects. Pass twelve values.")
    table = np.zeros((6, CELLS + 1))
    loadings = _loadings_of(effects)
    widths = table[_WIDTH]
    rises = table[_RISE]
    logs = table[_LOG_CHORD]
    across = 0.0
    up = 0.0
    for i in range(CELLS):
        is_inner = 0 < i < CELLS - 1
        log_width = 0.0
        log_rise = 0.0
        for number in range(len(effects)):
            effect = effects[number] if number < EFFECTS else math.tanh(effects[number] / 2)
            log_width += loadings[0, i, number] * effect
            log_rise += loadings[1, i, number] * effect
        widths[i] = (NORMAL_KNOTS[i + 1] - NORMAL_KNOTS[i]) * math.exp(log_width)
        rises[i] = (NORMAL_KNOTS[i + 1] - NORMAL_KNOTS[i]) * math.exp(log_rise)
        across = across + is_inner * widths[i]
        up = up + is_inner * rises[i]
    table[_KNOT, 0] = -DECILE - widths[0] * 2 * DECILE / across
    table[_SCORE, 0] = NORMAL_KNOTS[0]
    cell = 0
    for i in range(CELLS):
        widths[i] *= 2 * DECILE / across
        rises[i] *= 2 * DECILE / up if 0 < i < CELLS - 1 else 1.0
        logs[i] = math.log(rises[i] / widths[i])
        table[_KNOT, i + 1] = table[_KNOT, i] + widths[i] if i else -DECILE
        table[_SCORE, i + 1] = table[_SCORE, i] + rises[i]
        if i:
            share = widths[i - 1] / (widths[i - 1] + widths[i])
            table[_SLOPE, i] = math.exp(logs[i - 1] + share * (logs[i] - logs[i - 1]))
            cell += anchor > table[_SCORE, i]
    table[_SLOPE, 0] = math.exp(2 * logs[0]) / table[_SLOPE, 1]
    table[_SLOPE, CELLS] = math.exp(2 * logs[CELLS - 1]) / table[_SLOPE, CELLS - 1]
    risen = (anchor - table[_SCORE, cell]) / rises[cell]
    run = widths[cell] / rises[cell]
    start = table[_SLOPE, cell] * run
    end = table[_SLOPE, cell + 1] * run
    linear = start - risen * (start + end - 2)
    return (
        table,
        cell,
        risen,
        2 * risen / (linear + math.sqrt(linear**2 + 4 * (1 - linear) * risen)),
    )


@kernel
def tables(effects: Array, anchor: Array) -> tuple[Array, Array, Array]:
    """Return the knots, slopes and scores, with zero at the score `anchor[0]`."""
    table, cell, _, t = _build(effects, anchor[0])
    shift = table[_KNOT, cell] + table[_WIDTH, cell] * t
    shape = (1, CELLS + 1)
    knots = np.empty(shape)
    slopes = np.empty(shape)
    scores = np.empty(shape)
    for k in range(CELLS + 1):
        knots[0, k] = table[_KNOT, k] - shift
        slopes[0, k] = table[_SLOPE, k]
        scores[0, k] = table[_SCORE, k]
    return knots, slopes, scores


@kernel
def pull_back(
    effects: Array, anchor: Array, by_knots: Array, by_slopes: Array, by_scores: Array
) -> Array:
    """Return the derivative by the effects, given those by the tables. It undoes `_build`."""
    table, cell, risen, t = _build(effects, anchor[0])
    widths = table[_WIDTH]
    rises = table[_RISE]
    logs = table[_LOG_CHORD]
    # Slopes, widths and rises are by their logs.
    by = np.zeros((6, CELLS + 1))
    by_shift = 0.0
    for k in range(CELLS + 1):
        by[_KNOT, k] = by_knots[0, k]
        by[_SCORE, k] = by_scores[0, k]
        by[_SLOPE, k] = by_slopes[0, k] * table[_SLOPE, k]
        by_shift = by_shift - by_knots[0, k]

    # The anchor's share t solves CDF(t; start, end) = risen, so it is differentiated implicitly.
    run = widths[cell] / rises[cell]
    both = t * (1 - t)
    start = table[_SLOPE, cell] * run
    end = table[_SLOPE, cell + 1] * run
    bottom = 1 + (start + end - 2) * both
    by_risen = by_shift * widths[cell] * bottom**2 / (end * t * t + 2 * both + start * (1 - t) ** 2)
    by_log_start = -by_risen * both * (1 - risen) * start / bottom
    by_log_end = by_risen * both * risen * end / bottom
    by[_KNOT, cell] += by_shift
    by[_WIDTH, cell] += by_shift * t * widths[cell]
    by[_SCORE, cell] -= by_risen / rises[cell]
    by[_RISE, cell] -= by_risen * risen
    by[_SLOPE, cell] += by_log_start
    by[_SLOPE, cell + 1] += by_log_end
    by[_LOG_CHORD, cell] -= by_log_start + by_log_end

    for knot, outer, inner in ((0, 0, 1), (CELLS, CELLS - 1, CELLS - 1)):
        by[_LOG_CHORD, outer] += 2 * by[_SLOPE, knot]
        by[_SLOPE, inner] -= by[_SLOPE, knot]
    for k in range(1, CELLS):
        share = widths[k - 1] / (widths[k - 1] + widths[k])
        by[_LOG_CHORD, k - 1] += by[_SLOPE, k] * (1 - share)
        by[_LOG_CHORD, k] += by[_SLOPE, k] * share
        by_odds = by[_SLOPE, k] * (logs[k] - logs[k - 1]) * share * (1 - share)
        by[_WIDTH, k - 1] += by_odds
        by[_WIDTH, k] -= by_odds

    later_knots = 0.0
    later_scores = 0.0
    by_across = 0.0
    by_up = 0.0
    for i in range(CELLS - 1, -1, -1):
        later_knots = later_knots + by[_KNOT, i + 1]
        later_scores = later_scores + by[_SCORE, i + 1]
        by[_WIDTH, i] += widths[i] * (later_knots if i else -by[_KNOT, 0]) - by[_LOG_CHORD, i]
        by[_RISE, i] += rises[i] * later_scores + by[_LOG_CHORD, i]
        by_across += by[_WIDTH, i] / (2 * DECILE)
        by_up += by[_RISE, i] / (2 * DECILE) if 0 < i < CELLS - 1 else 0.0
    result = np.zeros(len(effects))
    loadings = _loadings_of(effects)
    for i in range(CELLS):
        is_inner = 0 < i < CELLS - 1
        by_width = by[_WIDTH, i] - is_inner * widths[i] * by_across
        by_rise = by[_RISE, i] - is_inner * rises[i] * by_up
        for number in range(len(effects)):
            result[number] += loadings[0, i, number] * by_width + loadings[1, i, number] * by_rise
    if len(effects) > EFFECTS:
        result[EFFECTS] /= 2 * math.cosh(effects[EFFECTS] / 2) ** 2
    return result
