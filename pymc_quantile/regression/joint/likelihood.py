"""The log-likelihood of `fit_regression` and its gradient, summed over the rows."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inner_kernel, kernel
from pymc_quantile.regression.joint.curve_density import score_block
from pymc_quantile.regression.joint.curve_walk import BLOCK, Block, Curve, load_block, new_block
from pymc_quantile.regression.joint.vector_math import dot


class Rows(NamedTuple):
    """Standardised data. `groups` (row, factor) indexes the random intercepts."""

    lower: Array
    upper: Array
    weights: Array
    x: Array
    groups: Array

    def take(self, index: Array) -> "Rows":
        """These rows, in this order."""
        return Rows(*(column[index] for column in self))


class Gradient(NamedTuple):
    """Derivatives of the log-likelihood."""

    coefficients: Array
    intercepts: Array
    spacing: Array
    variation: Array
    tails: Array


@kernel
def log_likelihood(
    rows: Rows, curve: Curve, coefficients: Array, intercepts: Array
) -> tuple[float, Gradient]:
    """The median is a plane with these coefficients, plus the random intercepts."""
    size, terms = curve.variation.shape
    by = Gradient(
        np.zeros(terms + 1),
        np.zeros(len(intercepts)),
        np.zeros(size),
        np.zeros((size, terms)),
        np.zeros(2),
    )
    block = new_block(size, terms)
    work = np.ones((3, BLOCK))
    return _sum_blocks(rows, curve, coefficients, intercepts, block, work, by), by


@inner_kernel
def _sum_blocks(
    rows: Rows,
    curve: Curve,
    coefficients: Array,
    intercepts: Array,
    block: Block,
    work: Array,
    by: Gradient,
) -> float:
    total = 0.0
    terms = rows.x.shape[1]
    median = work[0]
    logp = work[1]
    ones = work[2]
    for first in range(0, len(rows.x), BLOCK):
        own = slice(first, first + BLOCK)
        groups = rows.groups[own]
        count = len(rows.x[own])
        load_block(curve, block, rows.x[own])
        for i in range(count):
            median[i] = coefficients[0]
        for j in range(terms):
            column = block.x[j]
            coefficient = coefficients[1 + j]
            for i in range(count):
                median[i] += coefficient * column[i]
        for k in range(groups.shape[1]):
            for i in range(count):
                median[i] += intercepts[groups[i, k]]
        score_block(curve, block, rows.lower[own], rows.upper[own], rows.weights[own], median, logp)

        total += dot(logp, ones, count)
        by.coefficients[0] += dot(block.by_median, ones, count)
        for j in range(terms):
            by.coefficients[1 + j] += dot(block.by_median, block.x[j], count)
        for k in range(groups.shape[1]):
            for i in range(count):
                by.intercepts[groups[i, k]] += block.by_median[i]
        for side in range(2):
            by.tails[side] += dot(block.by_tails[side], ones, count)
        for knot in range(block.reach[0], block.reach[2] + 1):
            by_slope = block.by_slope[knot]
            derivative = block.link_derivative[knot]
            by.spacing[knot] += dot(by_slope, block.link[knot], count)
            for i in range(count):
                by_slope[i] *= derivative[i]
            for j in range(terms):
                by.variation[knot, j] += curve.spacing[knot] * dot(by_slope, block.x[j], count)
    return total
