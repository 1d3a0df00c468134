"""The log-likelihood of the curves in `core.curves` and its gradient, in one compiled pass.

Each row walks out from the median only as far as its own response, so most knots are never
touched. A row is an interval (lower, upper): equal ends score the density, and an infinite end
is censoring.
"""

import math

import numpy as np

from pymc_quantile.core.jit import inner_kernel, kernel
from pymc_quantile.core.types import Array

_LINK, _DERIVATIVE = range(2)


@kernel
def curve_density(
    knots: Array,
    floor: float,
    y: Array,
    below: Array,
    above: Array,
    median: Array,
    x: Array,
    spacing: Array,
    variation: Array,
    tails: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """Each row's logp, and its derivatives: by the median, spacings, 1 + x . variation and tails.

    The row is the interval from y - below to y + above, either of which may be infinite.
    """
    rows, size = len(y), len(knots)
    lower, upper = np.empty(rows), np.empty(rows)
    for i in range(rows):
        lower[i] = -np.inf if below[i] == np.inf else y[i] - below[i]
        upper[i] = np.inf if above[i] == np.inf else y[i] + above[i]
    logp, by_median = np.empty(rows), np.zeros(rows)
    by_spacing, by_argument = np.zeros((rows, size)), np.zeros((rows, size))
    by_tails = np.zeros((rows, 2))
    data = (lower, upper, np.ones(rows), median, x)
    out = (logp, by_median, by_spacing, by_argument, by_tails)
    accumulate(knots, floor, data, (spacing, variation, tails), out, True, np.empty((2, size)))
    return logp, by_median, by_spacing, by_argument, by_tails


@inner_kernel
def accumulate(
    knots: Array,
    floor: float,
    data: tuple[Array, ...],
    curve: tuple[Array, ...],
    out: tuple[Array, ...],
    by_row: bool,
    work: Array,
) -> None:
    """Write weighted logp and its derivative by the median, and add to the other derivatives.

    Unless `by_row`, those are sums over rows: by spacing (1, knot), by variation (knot, term)
    and by tails (1, 2).
    """
    lower, upper, weights, median, x = data
    spacing, variation, tails = curve
    logp, by_median, by_spacing, by_variation, by_tails = out
    middle, last, terms = 0, len(knots) - 1, x.shape[1]
    while knots[middle] < 0:
        middle += 1

    def slope_at(i: int, knot: int) -> float:
        link, derivative = 1.0, 1.0
        for j in range(np.uint64(terms)):
            link += x[np.uint64(i), j] * variation[np.uint64(knot), j]
        if link < 2 * floor:
            ratio = floor / (3 * floor - link)
            link, derivative = floor * (1 + ratio), ratio * ratio
        work[_LINK, np.uint64(knot)], work[_DERIVATIVE, np.uint64(knot)] = link, derivative
        return spacing[np.uint64(knot)] * link

    def walk(i: int, y: float) -> tuple[int, int, float, float, float, float]:
        """Direction, last knot passed, z and Q beyond it, and dQ/dz and its growth at y."""
        left = abs(y - median[i])
        step = 1 if y >= median[i] else -1
        knot, near = middle, slope_at(i, middle)
        while 0 < knot < last:
            far, width = slope_at(i, knot + step), abs(knots[knot + step] - knots[knot])
            if left <= width * (near + far) / 2:
                growth = (far - near) / width
                slope = math.sqrt(near * near + 2 * growth * left)
                return step, knot, 2 * left / (near + slope), left, slope, growth
            left -= width * (near + far) / 2
            knot, near = knot + step, far
        shape = tails[(step + 1) // 2]
        slope = near + shape * left
        return step, knot, math.log1p(shape * left / near) / shape, left, slope, shape * slope

    def credit(i: int, knot: int, by_slope: float) -> None:
        at = np.uint64(knot)
        by_own_spacing = by_slope * work[_LINK, at]
        by_argument = by_slope * spacing[at] * work[_DERIVATIVE, at]
        if by_row:
            by_spacing[i, at] += by_own_spacing
            by_variation[i, at] += by_argument
        else:
            by_spacing[0, at] += by_own_spacing
            for j in range(np.uint64(terms)):
                by_variation[at, j] += by_argument * x[np.uint64(i), j]

    def pull_back(
        i: int, end: tuple[int, int, float, float, float, float], by_z: float, by_slope: float
    ) -> None:
        """Pass derivatives by |z| and by dQ/dz at one end of a row on to the parameters."""
        step, stop, t, left, slope, growth = end
        by_height = -(by_z + by_slope * growth) / slope  # of the curve, away from the median
        by_median[i] += step * by_height
        inner = 0.0
        for knot in range(middle, stop, step):
            half = abs(knots[knot + step] - knots[knot]) / 2
            credit(i, knot, by_height * (inner + half))
            inner = half
        if 0 < stop < last:
            share = t / abs(knots[stop + step] - knots[stop])
            credit(i, stop, by_height * (inner + t - t * share / 2) + by_slope * (1 - share))
            credit(i, stop + step, (by_height * t / 2 + by_slope) * share)
        else:
            side, near = (step + 1) // 2, spacing[stop] * work[_LINK, stop]
            credit(i, stop, by_height * (inner + left / near) + by_slope * slope / near)
            shape = tails[side]
            by_shape = (t * slope - left) / shape if shape * t > 1e-5 else near * t * t / 2
            by_tails[i if by_row else 0, side] += by_height * by_shape + by_slope * t * slope

    for i in range(len(lower)):
        weight, by_median[i] = weights[i], 0.0
        if lower[i] == upper[i] and math.isfinite(lower[i]):
            end = walk(i, lower[i])
            distance, slope = abs(knots[end[1]]) + end[2], end[4]
            odds = math.exp(-distance)
            logp[i] = -weight * (distance + math.log((1 + odds) ** 2 * slope))
            pull_back(i, end, -weight * (1 - odds) / (1 + odds), -weight / slope)
            continue
        if not lower[i] < upper[i]:
            logp[i] = -np.inf
            continue
        # expit(b) - expit(a) = expit(b) expit(-a) (1 - exp(a - b)), which never cancels.
        gap, ends, total = 0.0, (lower[i], upper[i]), 0.0
        if math.isfinite(lower[i]) and math.isfinite(upper[i]):
            for side in range(2):
                end = walk(i, ends[side])
                gap += (2 * side - 1) * end[0] * (abs(knots[end[1]]) + end[2])
            total = math.log(-math.expm1(-gap))
        for side in range(2):
            if math.isfinite(ends[side]):
                end = walk(i, ends[side])
                sign = (2 * side - 1) * end[0]
                z = sign * (abs(knots[end[1]]) + end[2])
                total += min(z, 0.0) - math.log1p(math.exp(-abs(z)))
                by_z = 1 / (1 + math.exp(z)) + (1 / math.expm1(gap) if gap > 0 else 0.0)
                pull_back(i, end, weight * sign * by_z, 0.0)
        logp[i] = weight * total
