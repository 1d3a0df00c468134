"""The quantile regression process: a whole conditional distribution, from a grid of levels.

Regression quantiles cross on real data, so at each x their values are sorted, which never moves
them further from the truth (Chernozhukov, Fernández-Val and Galichon, 2010). A monotone cubic in z
= logit(level) joins the sorted values. Beyond the grid, a tail has the growth that `outer`
describes. Where that is not known, as under censoring, dQ/dz grows as exp(tail * distance): a
generalised Pareto tail.

`x` (row, term) has orthonormal columns, of which the first gives the height at the mean covariates.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.robust.inversion import STEEPEST, locate
from pymc_quantile.regression.robust.outer import Growth
from pymc_quantile.regression.robust.winsorising import winsorised


def hermite_weights(t: Array) -> tuple[Array, Array, Array]:
    """Return the weights that a cubic gives its chord and its two end slopes, at t in (0, 1)."""
    return t * t * (3 - 2 * t), t * (1 - t) ** 2, t * t * (t - 1)


@dataclass(frozen=True)
class QuantileProcess:
    """Draws of `coefficients` (draw, level, term) at a grid of `levels`, and how to join them.

    No quantile passes the `bounds`, where point masses lie. `growths` are the lower and the upper
    tail's, where they were learned from the rows. `identified` is the range of levels that
    censoring leaves identified, if that is not all.
    """

    levels: Array
    coefficients: Array
    bounds: Array
    growths: tuple[Growth | None, Growth | None] = (None, None)
    identified: tuple[float, float] | None = None

    def take(self, draws: Array) -> "QuantileProcess":
        """Return the surface in these draws alone."""
        lower, upper = (growth and growth.take(draws) for growth in self.growths)
        return replace(self, coefficients=self.coefficients[draws], growths=(lower, upper))

    def unbounded(self) -> "QuantileProcess":
        """Return the surface without its bounds."""
        return replace(self, bounds=np.array([-np.inf, np.inf]))

    def winsorised(self, spread: float) -> "QuantileProcess":
        """Return the process with any outlying draws winsorised. The response has this `spread`."""
        heights = np.median(self.coefficients[..., 0], axis=0)
        distances = np.abs(heights - heights[np.searchsorted(self.levels, 0.5)])
        coefficients = winsorised(self.coefficients, spread + distances[:, None])
        lower, upper = (growth and growth.winsorised() for growth in self.growths)
        return replace(self, coefficients=coefficients, growths=(lower, upper))

    @cached_property
    def z(self) -> Array:
        """The logits of the grid's levels."""
        return special.logit(self.levels)

    def _held_apart(self, values: Array) -> Array:
        """Return the values (draw, row, level) with the unidentified ones beyond all the others.

        Those may be anywhere, and sorting would carry their noise into the levels that are known.
        """
        if self.identified is None:
            return values
        is_below = self.levels < self.identified[0]
        is_above = self.levels > self.identified[1]
        is_known = ~is_below & ~is_above
        z = self.z[is_known]
        heights = self.coefficients[:, None, is_known, 0]
        slope = np.ptp(heights, axis=-1, keepdims=True) / (np.ptp(z) or 1.0)
        margins = constants.UNIDENTIFIED_LEAST_SLOPE * slope * (self.z - self.z.clip(z[0], z[-1]))
        known = values[..., is_known]
        floors = np.where(is_above, known.max(axis=-1, keepdims=True) + margins, -np.inf)
        ceilings = np.where(is_below, known.min(axis=-1, keepdims=True) + margins, np.inf)
        return values.clip(floors, ceilings)

    def ordered(self, values: Array) -> Array:
        """Return the quantiles at the grid, given the linear predictors (draw, row, level)."""
        return np.sort(self._held_apart(values), axis=-1)

    @cached_property
    def _heights(self) -> Array:
        """The quantiles (draw, level) at the mean covariates."""
        return self.ordered(self.coefficients[:, None, :, 0])[:, 0]

    def _chord(self, values: Array, first: int, last: int) -> Array:
        """Return the slope in z of the line through the values at two levels of the grid."""
        return (values[..., last] - values[..., first]) / (self.z[last] - self.z[first])

    @cached_property
    def tails(self) -> Array:
        """Pareto shapes (draw, side): half of the growth of dQ/dz over the grid's outer thirds."""
        z = self.z
        shapes = []
        third = len(self.z) // 6
        for outermost, middle, innermost in (
            (0, third, 2 * third),
            (-1, -1 - third, -1 - 2 * third),
        ):
            outer = self._chord(self._heights, outermost, middle)
            inner = self._chord(self._heights, middle, innermost)
            ratio = np.divide(outer, inner, out=np.ones(len(inner)), where=inner * outer > 0)
            shapes.append(np.log(ratio) / abs(z[outermost] - z[innermost]))
        return np.clip(
            np.column_stack(shapes) + constants.ASSUMED_TAIL_SHAPES[0],
            *constants.ASSUMED_TAIL_SHAPES,
        )

    @cached_property
    def _least_tail_scales(self) -> Array:
        """The least that each tail's scale (draw, side) may be, at any row."""
        ends = self._end_slopes(self._heights)
        whole = self._chord(self._heights, 0, -1)[:, None]
        return np.maximum(constants.ASSUMED_TAIL_LEAST_SCALE * ends, 0.01 * whole) + 1e-300

    def cell(self, z: Array) -> tuple[Array, Array]:
        """Return the cell of the grid that holds each z, and the share of it that lies below."""
        cell = np.clip(np.searchsorted(self.z, z, side="right") - 1, 0, len(self.z) - 2)
        return cell, np.clip((z - self.z[cell]) / np.diff(self.z)[cell], 0, 1)

    def stencil(self, cell: Array) -> tuple[Array, Array]:
        """Return the four levels that shape each cell's cubic, and the widths between them."""
        knots = np.clip(cell[..., None] + np.arange(-1, 3), 0, len(self.z) - 1)
        return knots, np.diff(self.z[knots])

    def _cubic(self, values: Array, cell: Array, *, limit: bool = True) -> tuple[Array, ...]:
        """Return a cell's first value, its rise, and the rises that its two end slopes would give.

        With `limit`, the slopes are cut so that the cubic is increasing.
        """
        knots, widths = self.stencil(cell)
        if cell.size == cell.shape[-1]:
            before, left, right, after = (values[..., knot] for knot in knots[0, 0].T)
        else:
            before, left, right, after = (
                np.take_along_axis(values, knots[..., k], -1) for k in range(4)
            )
        width = widths[..., 1]
        chord = (right - left) / widths[..., 1]
        slopes = []
        for rise, other in ((left - before, widths[..., 0]), (after - right, widths[..., 2])):
            beside = np.where(other > 0, rise / np.where(other > 0, other, 1), chord)
            slope = (other * chord + width * beside) / (other + width)
            if limit:
                slope = np.minimum(slope, STEEPEST * np.minimum(chord, beside))
            else:
                slope = np.where(beside * chord == 0, 0.0, slope)  # A point mass stays flat.
            slopes.append(slope * width)
        return left, right - left, *slopes

    def _join(self, values: Array, z: Array, scales: Array, *, limit: bool = True) -> Array:
        """Return the quantiles at the logits z, by cubics within the grid and by tails beyond it.

        `values` is (draw, row, level), `scales` is (draw, row, side), and z has three axes too.
        """
        cell, t = self.cell(z)
        first, *rises = self._cubic(values, cell, limit=limit)
        result = first + sum(weight * rise for weight, rise in zip(hermite_weights(t), rises))
        for side, beyond in enumerate((self.z[0] - z, z - self.z[-1])):
            if np.any(beyond > 0):
                shape = self.tails[:, None, [side]]
                learned = self.growths[side]
                beyond = np.maximum(beyond, 0)
                growth = learned.at(beyond) if learned else np.expm1(shape * beyond) / shape
                result = result + (2 * side - 1) * scales[..., [side]] * growth
        return result

    def _end_slopes(self, values: Array) -> Array:
        """Return dQ/dz over the two outermost cells at each end, on a last axis."""
        return np.stack([self._chord(values, 0, 2), self._chord(values, -3, -1)], axis=-1)

    def _scales(self, values: Array, *, are_coefficients: bool = False) -> Array:
        """Return the factor on each tail's growth, for sorted values or for coefficients."""
        scales = self._end_slopes(values)
        floored = scales[:, :1] if are_coefficients else scales
        np.maximum(floored, self._least_tail_scales[:, None], out=floored)
        middle = np.searchsorted(self.levels, 0.5)
        for side, growth in enumerate(self.growths):
            if growth is not None:
                # The growth already varies as the tail's overall scale does, so that is held.
                of_mean = np.abs(self._heights[:, [-side]] - self._heights[:, [middle]]) + 1e-300
                spreads = (2 * side - 1) * (values[..., -side] - values[..., middle]) / of_mean
                least = -np.inf if are_coefficients else constants.TAIL_LEAST_SPREAD
                scales[..., side] = np.maximum(spreads, least)
        return scales

    def coefficients_at(self, levels: Array) -> Array:
        """Return the coefficients (draw, level, term) at any levels, joined by cubics, unsorted."""
        by_term = self.coefficients.swapaxes(1, 2)
        z = special.logit(levels)
        if np.isin(levels, self.levels).all():
            return self.coefficients[:, np.searchsorted(self.levels, levels)]
        scales = self._scales(by_term, are_coefficients=True) * np.isinf(self.bounds)
        result = np.empty((len(by_term), len(z), by_term.shape[1]))
        for k, point in enumerate(z[:, None, None, None]):
            result[:, k] = self._join(by_term, point, scales, limit=False)[..., 0]
        return result

    def values(self, x: Array) -> Array:
        """Return the linear predictors at these rows, shape (draw, row, level)."""
        return x @ self.coefficients.swapaxes(1, 2)

    def quantile(self, levels: Array, values: Array) -> Array:
        """Return quantiles (draw, row, point), given the linear predictors `values` at those rows.

        `levels` is a vector, or has the result's shape.
        """
        values = self.ordered(values)
        scales = self._scales(values)
        z = special.logit(levels if levels.ndim == 3 else levels[None, None])
        return self._join(values, z, scales).clip(*self.bounds)

    def logit_and_slope(self, y: Array, values: Array) -> tuple[Array, Array]:
        """Return logit(CDF) and dQ/dz at y (row, point). It may sort the `values` in place."""
        values = np.ascontiguousarray(self._held_apart(values))
        z, slope = np.empty((2, len(values), *y.shape))
        y = np.array(y, dtype=np.float64, order="C")
        locate(values, y, self.z, self.tails, self._least_tail_scales, z, slope)
        for side, growth in enumerate(self.growths):
            if growth is not None:
                sign = 2 * side - 1
                excess = sign * (y - values[..., [-side]])
                beyond = np.nonzero(excess > 0)
                draws, rows, _ = beyond
                scales = self._scales(values)[draws, rows, side]
                distances, derivatives = growth.inverse(excess[beyond] / scales, draws)
                z[beyond] = self.z[-side] + sign * distances
                slope[beyond] = scales * derivatives
        return self.at_bounds(z, y), slope

    def at_bounds(self, z: Array, y: Array) -> Array:
        """Make logit(CDF) infinite where y (row, point) passes a bound, in place, and return it."""
        z[:, y < self.bounds[0]] = -np.inf
        z[:, y >= self.bounds[1]] = np.inf
        return z
