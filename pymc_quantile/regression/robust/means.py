"""The posterior mean of a `QuantileProcess` at many rows, without forming every draw.

Where no level crosses another and no cubic is limited, a quantile is linear in x, and its mean
follows from the mean coefficients. A bound shows that for all draws at once. Where it cannot, only
the levels that might cross are sorted.
"""

from itertools import pairwise

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import kernel, subroutine, summing_kernel
from pymc_quantile.numerics.workers import blocks
from pymc_quantile.regression.robust.inversion import STEEPEST
from pymc_quantile.regression.robust.process import QuantileProcess, hermite_weights

_RARE_SDS = 3.2
_BATCH = 250  # draws, whose coefficients stay in the cache
_FEW_ROWS = 200  # Forming every draw for these takes less time than compiling the kernel.


def mean_quantile(
    process: QuantileProcess, levels: Array, x: Array, *, exact: bool = True
) -> Array:
    """Return the posterior mean quantiles (row, level) at the rows with the basis x.

    Unless it is `exact`, a crossing that is rarer than `_RARE_SDS` is ignored, which moves a mean
    by under a hundredth of its Monte Carlo error. Large fits have many such near misses.
    """
    result = np.empty((len(x), len(levels)))
    is_direct = (
        (levels < process.levels[0])
        | (levels > process.levels[-1])
        | (exact and len(x) <= _FEW_ROWS)
    )
    for rows in blocks(len(x) * is_direct.any(), process.coefficients[..., 0].size):
        draws = process.quantile(levels[is_direct], process.values(x[rows]))
        result[rows, is_direct] = draws.mean(axis=0)
    if not is_direct.all():
        result[:, ~is_direct] = _screened(process, levels[~is_direct], x, exact)
    return result


def _screened(process: QuantileProcess, levels: Array, x: Array, exact: bool) -> Array:
    """Return the mean quantiles within the grid, forming draws only where a bound fails."""
    cell, t = process.cell(special.logit(levels))
    knots, widths = process.stencil(cell)
    is_between = (t > 1e-12) & (t < 1 - 1e-12)
    knots[~is_between] = (cell + t.round().astype(int))[~is_between, None]
    # A cell's end slopes, and the chords beside it, as weights on its three gaps.
    beside = np.divide(
        widths[:, [1]], widths[:, ::2], out=np.zeros((len(t), 2)), where=widths[:, ::2] > 0
    )
    chord_shares = widths[:, ::2] / (widths[:, ::2] + widths[:, [1]])
    chord_shares[widths[:, ::2] == 0] = 1
    cubics = np.column_stack([*hermite_weights(t), beside, chord_shares])

    coefficients = process.coefficients.transpose(1, 2, 0)
    level_radii = np.array([_radius(beta, exact) for beta in coefficients])
    gap_radii = np.array([_radius(upper - lower, exact) for lower, upper in pairwise(coefficients)])
    mean_coefficients = coefficients.mean(axis=2)
    result = np.empty((len(x), len(levels)))
    scratch = np.empty((len(coefficients) + 1, _BATCH))
    batches = [
        coefficients[..., k : k + _BATCH].copy() for k in range(0, coefficients.shape[2], _BATCH)
    ]
    for rows in blocks(len(x), 8 * len(coefficients)):
        means = x[rows] @ mean_coefficients.T
        length = np.linalg.norm(x[rows], axis=1)[:, None]
        least = np.diff(means) - length * gap_radii
        most = np.diff(means) + length * gap_radii
        first, last = _blocks_of_levels(least, knots)
        is_open = last - first > knots[:, 3] - knots[:, 0]
        is_open |= _may_be_limited(least, most, knots, cubics) & is_between
        is_open |= (means - length * level_radii)[:, knots[:, 0]] < process.bounds[0]
        is_open |= (means + length * level_radii)[:, knots[:, 3]] > process.bounds[1]
        is_open = np.ascontiguousarray(is_open)
        rest = knots, cubics, process.bounds, scratch
        none_open = np.zeros_like(is_open)
        result[rows] = _average(x[rows], batches[0], means, first, last, none_open, *rest)
        open_rows = np.flatnonzero(is_open.any(axis=1))
        part = x[rows][open_rows]
        spans = (means[open_rows], first[open_rows], last[open_rows], is_open[open_rows])
        sums = sum(_average(part, batch, *spans, *rest) * batch.shape[2] for batch in batches)
        result[rows][open_rows] = sums / coefficients.shape[2]
    return result


def _radius(draws: Array, exact: bool) -> float:
    """Return how far draws on the last axis lie from their mean: at most, or all but rarely."""
    centred = draws - draws.mean(axis=1, keepdims=True)
    if exact:
        return np.linalg.norm(centred, axis=0).max()
    return _RARE_SDS * np.sqrt(np.linalg.eigvalsh(centred @ centred.T)[-1] / draws.shape[1])


def _blocks_of_levels(least: Array, knots: Array) -> tuple[Array, Array]:
    """Return, for each row and stencil, the first and last level that could be sorted into it.

    No level crosses a gap if, with every gap at its `least`, all that is above it stays above.
    """
    heights = np.pad(least.cumsum(axis=1), [(0, 0), (1, 0)])
    below = np.maximum.accumulate(heights, axis=1)[:, :-1]
    above = np.minimum.accumulate(heights[:, ::-1], axis=1)[:, ::-1][:, 1:]
    is_cut = above >= below
    index = np.arange(heights.shape[1])
    starts = np.where(np.pad(is_cut, [(0, 0), (1, 0)]), index, 0)
    ends = np.where(np.pad(is_cut, [(0, 0), (0, 1)]), index, index[-1])
    first = np.maximum.accumulate(starts, axis=1)[:, knots[:, 0]]
    last = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1][:, knots[:, 3]]
    return np.ascontiguousarray(first), np.ascontiguousarray(last)


def _may_be_limited(least: Array, most: Array, knots: Array, cubics: Array) -> Array:
    """Return whether a stencil's chords could differ so much that a slope is cut to `STEEPEST`."""
    gaps = np.minimum(knots[:, :3], least.shape[1] - 1)
    scale = np.column_stack([cubics[:, 3], np.ones(len(knots)), cubics[:, 4]])
    gaps = np.where(scale > 0, gaps, gaps[:, [1]])
    scale = np.where(scale > 0, scale, 1)
    return (most[:, gaps] * scale).max(axis=-1) > STEEPEST * (least[:, gaps] * scale).min(axis=-1)


@kernel
def _average(
    x: Array,
    coefficients: Array,
    means: Array,
    first: Array,
    last: Array,
    is_open: Array,
    knots: Array,
    cubics: Array,
    bounds: Array,
    values: Array,
) -> Array:
    """Return the mean quantile (row, stencil) over these draws of the coefficients.

    Where `is_open`, sort and join every draw, all draws at once; elsewhere join the means.
    """
    draws = coefficients.shape[2]
    result = np.empty(is_open.shape)
    for row in range(len(x)):
        done = -1
        for stencil in range(len(knots)):
            count = draws if is_open[row, stencil] else 1
            if not is_open[row, stencil]:
                done = -1
                for level in knots[stencil]:
                    values[level, 0] = means[row, level]
            elif (
                done < 0
                or first[row, stencil] < first[row, done]
                or last[row, stencil] > last[row, done]
            ):
                lowest = first[row, stencil]
                _sorted_predictors(
                    x[row], coefficients[lowest : last[row, stencil] + 1], values[lowest:]
                )
                done = stencil
            first_knot = values[knots[stencil, 0]]
            left_knot = values[knots[stencil, 1]]
            right_knot = values[knots[stencil, 2]]
            last_knot = values[knots[stencil, 3]]
            rise_weight, start_weight, end_weight, before, after, start_share, end_share = cubics[
                stencil
            ]
            joined = values[-1]
            low = bounds[0]
            high = bounds[1]
            for draw in range(count):
                rise = right_knot[draw] - left_knot[draw]
                left = (left_knot[draw] - first_knot[draw]) * before if before > 0 else rise
                right = (last_knot[draw] - right_knot[draw]) * after if after > 0 else rise
                start = start_share * rise + (1 - start_share) * left
                start = min(start, STEEPEST * min(rise, left))
                end = end_share * rise + (1 - end_share) * right
                end = min(end, STEEPEST * min(rise, right))
                value = (
                    left_knot[draw] + rise_weight * rise + start_weight * start + end_weight * end
                )
                joined[draw] = min(max(value, low), high)
            result[row, stencil] = _total(joined, count) / count
    return result


@summing_kernel
def _total(values: Array, count: int) -> float:
    """Return the sum of the first `count` values."""
    total = 0.0
    for position in range(count):
        total += values[position]
    return total


@subroutine
def _sorted_predictors(x: Array, coefficients: Array, values: Array) -> None:
    """Fill `values` (level, draw) with one row's linear predictors, sorted in every draw."""
    for level in range(len(coefficients)):
        at_level = values[level]
        for draw in range(coefficients.shape[2]):
            at_level[draw] = 0.0
        for term in range(len(x)):
            beta = coefficients[level, term]
            along = x[term]
            for draw in range(coefficients.shape[2]):
                at_level[draw] += along * beta[draw]
        for upper in range(level, 0, -1):
            low = values[upper - 1]
            high = values[upper]
            swaps = 0
            for draw in range(coefficients.shape[2]):
                lower_value = low[draw]
                upper_value = high[draw]
                swaps += upper_value < lower_value
                low[draw] = upper_value if upper_value < lower_value else lower_value
                high[draw] = lower_value if upper_value < lower_value else upper_value
            if swaps == 0:
                break
