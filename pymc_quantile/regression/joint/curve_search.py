"""Invert the curves of `regression.joint.curves` at a block of rows, and pass derivatives back.

The search goes out from the median for all rows together, one knot at a time, in loops without
branches that the compiler turns into vector instructions. A block stops at its furthest row, so
rows in the order of their levels touch few knots.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import kernel, subroutine

BLOCK = 256

# The rows of a search's table. EXCESS starts as y - median, and ends as what is left beyond the
# last knot passed. DISTANCE is |z| at y, SLOPE is dQ/dz there, and BY_... are derivatives by them.
EXCESS, DISTANCE, SLOPE, BY_DISTANCE, BY_SLOPE = range(5)
_STOP, _NEAR, _FAR, _WIDTH, _GROWTH, _BEYOND, _BY_HEIGHT, _BY_NEAR, _BY_FAR = range(5, 14)


class CurveParameters(NamedTuple):
    """The parameters that all rows share, as in `regression.joint.curves`."""

    logits: Array
    floor: Array
    spacing: Array
    variation: Array
    tails: Array


class RowBlock(NamedTuple):
    """Scratch space for a block of rows. All but `touched` have the rows on their last axis."""

    x: Array  # (term, row)
    link: Array  # (knot, row), like the next two
    link_derivative: Array
    by_slope: Array
    by_median: Array
    by_tails: Array
    tables: Array  # a table for each end of an interval
    touched: Array  # the lowest knot touched, the median's, and the highest


@kernel
def new_block(size: int, terms: int) -> RowBlock:
    """Return scratch space for curves with `size` knots."""
    by_knot = np.empty((3, size, BLOCK))
    return RowBlock(
        np.empty((terms, BLOCK)),
        by_knot[0],
        by_knot[1],
        by_knot[2],
        np.empty(BLOCK),
        np.empty((2, BLOCK)),
        np.empty((2, _BY_FAR + 1, BLOCK)),
        np.zeros(3, dtype=np.int64),
    )


@subroutine
def load_block(curve: CurveParameters, block: RowBlock, x: Array) -> None:
    """Reset the block for the rows whose covariates are x (row, term)."""
    for term in range(x.shape[1]):
        for i in range(len(x)):
            block.x[term, i] = x[i, term]
    for i in range(len(x)):
        block.by_median[i] = 0.0
        block.by_tails[0, i] = 0.0
        block.by_tails[1, i] = 0.0
    middle = 0
    while curve.logits[middle] < 0:
        middle += 1
    for place in range(3):
        block.touched[place] = middle
    _open_knot(curve, block, middle, len(x))


@subroutine
def _open_knot(curve: CurveParameters, block: RowBlock, knot: int, rows: int) -> None:
    """Compute one knot's link and its derivative for the block's rows, as a search gets there."""
    link = block.link[knot]
    derivative = block.link_derivative[knot]
    by_slope = block.by_slope[knot]
    for i in range(rows):
        link[i] = 1.0
        by_slope[i] = 0.0
    for term in range(len(block.x)):
        column = block.x[term]
        variation = curve.variation[knot, term]
        for i in range(rows):
            link[i] += variation * column[i]
    floor = curve.floor[knot]
    for i in range(rows):
        bent = link[i] < 2 * floor
        ratio = floor / (3 * floor - link[i])
        link[i] = floor * (1 + ratio) if bent else link[i]
        derivative[i] = ratio * ratio if bent else 1.0


@subroutine
def search_outwards(curve: CurveParameters, block: RowBlock, table: Array, rows: int) -> None:
    """Search outwards from the median, to find each row's DISTANCE and SLOPE from its EXCESS."""
    logits = curve.logits
    middle = block.touched[1]
    last = len(curve.logits) - 1
    excess = table[EXCESS]
    stop = table[_STOP]
    near = table[_NEAR]
    far = table[_FAR]
    width = table[_WIDTH]
    distance = table[DISTANCE]
    slope = table[SLOPE]
    growth = table[_GROWTH]
    beyond = table[_BEYOND]
    for i in range(rows):
        stop[i] = middle
    for step in (-1, 1):
        knot = middle
        searching = 0
        for i in range(rows):
            searching += (excess[i] < 0) == (step < 0)
        while searching and 0 < knot < last:
            if step * (knot + step - block.touched[1 + step]) > 0:
                _open_knot(curve, block, knot + step, rows)
                block.touched[1 + step] = knot + step
            half = (logits[knot + step] - logits[knot]) / 2
            searching = 0
            inner = block.link[knot]
            outer = block.link[knot + step]
            of_inner = half * curve.spacing[knot]
            of_outer = half * curve.spacing[knot + step]
            for i in range(rows):
                left = excess[i] - of_inner * inner[i] - of_outer * outer[i]
                passes = (stop[i] == knot) & (step * left > 0)
                excess[i] = left if passes else excess[i]
                stop[i] += step * passes
                searching += passes
            knot += step

    for i in range(rows):
        at = np.uint64(stop[i])
        after = np.uint64(min(max(stop[i] + (-1 if excess[i] < 0 else 1), 0), last))
        near[i] = curve.spacing[at] * block.link[at, i]
        far[i] = curve.spacing[after] * block.link[after, i]
        distance[i] = abs(logits[at])
        width[i] = abs(logits[after] - logits[at])
    for i in range(rows):
        growth[i] = (far[i] - near[i]) / width[i]
    for i in range(rows):
        slope[i] = math.sqrt(near[i] * near[i] + 2 * growth[i] * abs(excess[i]))
    for i in range(rows):
        beyond[i] = 2 * abs(excess[i]) / (near[i] + slope[i])
    for i in range(rows if _touches_end_knot(curve, block) else 0):
        if width[i] == 0:
            shape = curve.tails[int(excess[i] > 0)]
            slope[i] = near[i] + shape * abs(excess[i])
            growth[i] = shape * slope[i]
            beyond[i] = math.log1p(shape * abs(excess[i]) / near[i]) / shape
    for i in range(rows):
        distance[i] += beyond[i]


@subroutine
def _touches_end_knot(curve: CurveParameters, block: RowBlock) -> bool:
    """Return whether any row of the block has passed an end knot."""
    return block.touched[0] == 0 or block.touched[2] == len(curve.logits) - 1


@subroutine
def backpropagate(curve: CurveParameters, block: RowBlock, table: Array, rows: int) -> None:
    """Add what BY_DISTANCE and BY_SLOPE imply to the block's derivatives."""
    logits = curve.logits
    middle = block.touched[1]
    last = len(curve.logits) - 1
    excess = table[EXCESS]
    stop = table[_STOP]
    near = table[_NEAR]
    width = table[_WIDTH]
    slope = table[SLOPE]
    growth = table[_GROWTH]
    beyond = table[_BEYOND]
    by_distance = table[BY_DISTANCE]
    by_slope = table[BY_SLOPE]
    by_height = table[_BY_HEIGHT]
    by_near = table[_BY_NEAR]
    by_far = table[_BY_FAR]
    for i in range(rows):  # The height is that of the curve, away from the median.
        by_height[i] = -(by_distance[i] + by_slope[i] * growth[i]) / slope[i]
    for i in range(rows):
        block.by_median[i] += -by_height[i] if excess[i] < 0 else by_height[i]
    for i in range(rows):
        by_far[i] = (by_height[i] * beyond[i] / 2 + by_slope[i]) * beyond[i] / width[i]
    for i in range(rows):
        by_near[i] = by_height[i] * beyond[i] + by_slope[i] - by_far[i]
    for i in range(rows if _touches_end_knot(curve, block) else 0):
        if width[i] == 0:
            side = int(excess[i] > 0)
            t = beyond[i]
            left = abs(excess[i])
            by_near[i] = (by_height[i] * left + by_slope[i] * slope[i]) / near[i]
            by_far[i] = 0.0
            shape = curve.tails[side]
            by_shape = (t * slope[i] - left) / shape if shape * t > 1e-5 else near[i] * t * t / 2
            block.by_tails[side, i] += by_height[i] * by_shape + by_slope[i] * t * slope[i]

    for i in range(rows):
        after = np.uint64(min(max(stop[i] + (-1 if excess[i] < 0 else 1), 0), last))
        block.by_slope[np.uint64(stop[i]), i] += by_near[i]
        block.by_slope[after, i] += by_far[i]
    for step in (-1, 1):
        for knot in range(middle, block.touched[1 + step], step):
            half = abs(logits[knot + step] - logits[knot]) / 2
            inner = block.by_slope[knot]
            outer = block.by_slope[knot + step]
            for i in range(rows):
                share = half * by_height[i] * (step * (stop[i] - knot) > 0)
                inner[i] += share
                outer[i] += share
