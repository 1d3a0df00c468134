"""The joint model's log-likelihood and its gradient, summed over the rows."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import kernel, subroutine
from pymc_quantile.regression.joint.curve_density import score_block
from pymc_quantile.regression.joint.curve_search import (
    BLOCK,
    CurveParameters,
    RowBlock,
    load_block,
    new_block,
)
from pymc_quantile.regression.joint.vector_math import dot


class StandardRows(NamedTuple):
    """Standardised rows, each an interval. `groups` (row, factor) indexes the random intercepts."""

    lower: Array
    upper: Array
    weights: Array
    x: Array
    groups: Array

    def take(self, index: Array) -> "StandardRows":
        """Return these rows, in this order."""
        return StandardRows(*(column[index] for column in self))


class Gradient(NamedTuple):
    """Derivatives of the log-likelihood."""

    coefficients: Array
    intercepts: Array
    spacing: Array
    variation: Array
    tails: Array


@kernel
def log_likelihood(
    rows: StandardRows, curve: CurveParameters, coefficients: Array, intercepts: Array
) -> tuple[float, Gradient]:
    """Return the log-likelihood and its gradient. The median is linear, with random intercepts."""
    size, terms = curve.variation.shape
    gradient = Gradient(
        np.zeros(terms + 1),
        np.zeros(len(intercepts)),
        np.zeros(size),
        np.zeros((size, terms)),
        np.zeros(2),
    )
    block = new_block(size, terms)
    work = np.ones((3, BLOCK))
    return _sum_blocks(rows, curve, coefficients, intercepts, block, work, gradient), gradient


@subroutine
def _sum_blocks(
    rows: StandardRows,
    curve: CurveParameters,
    coefficients: Array,
    intercepts: Array,
    block: RowBlock,
    work: Array,
    gradient: Gradient,
) -> float:
    """Return the log-likelihood, a block of rows at a time, and add up its `gradient`."""
    total = 0.0
    terms = rows.x.shape[1]
    median = work[0]
    logp = work[1]
    ones = work[2]
    for first in range(0, len(rows.x), BLOCK):
        chunk = slice(first, first + BLOCK)
        groups = rows.groups[chunk]
        count = len(rows.x[chunk])
        load_block(curve, block, rows.x[chunk])
        for i in range(count):
            median[i] = coefficients[0]
        for term in range(terms):
            column = block.x[term]
            coefficient = coefficients[1 + term]
            for i in range(count):
                median[i] += coefficient * column[i]
        for factor in range(groups.shape[1]):
            for i in range(count):
                median[i] += intercepts[groups[i, factor]]
        score_block(
            curve, block, rows.lower[chunk], rows.upper[chunk], rows.weights[chunk], median, logp
        )

        total += dot(logp, ones, count)
        gradient.coefficients[0] += dot(block.by_median, ones, count)
        for term in range(terms):
            gradient.coefficients[1 + term] += dot(block.by_median, block.x[term], count)
        for factor in range(groups.shape[1]):
            for i in range(count):
                gradient.intercepts[groups[i, factor]] += block.by_median[i]
        for side in range(2):
            gradient.tails[side] += dot(block.by_tails[side], ones, count)
        for knot in range(block.touched[0], block.touched[2] + 1):
            by_slope = block.by_slope[knot]
            derivative = block.link_derivative[knot]
            gradient.spacing[knot] += dot(by_slope, block.link[knot], count)
            for i in range(count):
                by_slope[i] *= derivative[i]
            for term in range(terms):
                gradient.variation[knot, term] += curve.spacing[knot] * dot(
                    by_slope, block.x[term], count
                )
    return total
