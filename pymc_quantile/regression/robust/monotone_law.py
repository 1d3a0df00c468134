"""The law of a robust fit with a monotone curve, in which every quantile is monotone.

All that a row's law is made of is linear in its columns: the linear predictors, further ones along
the tails, and the logits of the point masses' chances. Each is made monotone (see `monotone`). What
joins them then only sorts, clips and takes weighted means, which keeps that. A cubic between the
levels would not, so the joins are straight in z = logit(level).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from pymc_quantile.common import constants
from pymc_quantile.common.checks import quietly
from pymc_quantile.common.types import Array
from pymc_quantile.regression.laws.law import Linear
from pymc_quantile.regression.robust.conditional import AtRows
from pymc_quantile.regression.robust.monotone import Grid, MonotoneCurve, Values, grid_along
from pymc_quantile.regression.robust.with_effects import LawWithEffects

_TAIL_STEPS = np.array([0.4, 0.8, 1.3, 1.9, 2.6, 3.4, 4.3, 5.4, 7, 9, 12])  # in z, past the grid


@dataclass(frozen=True)
class MonotoneLaw(LawWithEffects):
    """A law whose quantiles at all levels rise or fall along its monotone curves."""

    def _grid_along(self, x: Array) -> Grid:
        """Return the result of `grid_along`. Older formats override this."""
        return grid_along(x)

    def _curves_of(self, free: Values) -> list[MonotoneCurve]:
        """Return the monotone version of these `free` values, along each curve that has one."""
        design = self.training.design
        smooths = [smooth for smooth in design.smooths if smooth.direction]
        return [MonotoneCurve(design, smooth, free, self._grid_along) for smooth in smooths]

    @cached_property
    def _of_predictors(self) -> list[MonotoneCurve]:
        """The monotone curves of the linear predictors alone, which need no tails."""
        return self._curves_of(self._free_predictors)

    @cached_property
    def _of_all(self) -> list[MonotoneCurve]:
        """The monotone curves of all that `_free_values` gives."""
        return self._curves_of(self._free_values)

    def _free_predictors(self, frame: pd.DataFrame) -> Callable[[slice], Array]:
        """Return a function that gives a slice of rows its linear predictors (draw, row, level)."""
        at = self._predictors_and_sums(frame)
        return lambda rows: at(rows)[0]

    def _free_values(self, frame: pd.DataFrame) -> Callable[[slice], Array]:
        """Return such a function for the values at all `_z`, followed by minus any logits."""
        at = super()._at_rows(frame)
        heights = self.process.coefficients[:, None, :, 0]
        middle = np.searchsorted(self.process.levels, 0.5)

        def tail(values: Array, side: int) -> Array:
            usual = np.abs(heights[..., [-side]] - heights[..., [middle]]) + 1e-300
            spreads = (2 * side - 1) * (values[..., [-side]] - values[..., [middle]]) / usual
            return values[..., [-side]] + spreads * self._growths[side]

        def free(rows: slice) -> Array:
            values, logits = at(rows)
            return np.concatenate([tail(values, 0), values, tail(values, 1), -logits], axis=-1)

        return free

    @cached_property
    def _z(self) -> Array:
        """The logits of the grid's levels, and of further ones along both tails."""
        z = self.process.z
        return np.concatenate([z[0] - _TAIL_STEPS[::-1], z, z[-1] + _TAIL_STEPS])

    @cached_property
    def _growths(self) -> tuple[Array, Array]:
        """How far each tail's further points (draw, 1, point) lie past the grid, at the mean x."""
        heights = self.process.ordered(self.process.coefficients[:, None, :, 0])
        values = self.with_tails.unbounded().quantile(special.expit(self._z), heights)
        count = len(_TAIL_STEPS)
        return values[..., :count] - heights[..., :1], values[..., -count:] - heights[..., -1:]

    def _at_rows(self, frame: pd.DataFrame) -> Callable[[slice], AtRows]:
        at = with_monotone_curves(self._free_values, self._of_all, frame)
        count = len(_TAIL_STEPS)
        least = [constants.TAIL_LEAST_SPREAD * growth for growth in self._growths]

        def ordered(rows: slice) -> AtRows:
            edges = np.cumsum([count, len(self.process.levels), count])
            lower, values, upper, logits = np.split(at(rows), edges, axis=-1)
            values = self.process.ordered(values)
            lower = np.sort(np.minimum(lower, values[..., :1] + least[0]))
            upper = np.sort(np.maximum(upper, values[..., -1:] + least[1]))
            return AtRows(np.concatenate([lower, values, upper], axis=-1), -logits)

        return ordered

    @cached_property
    def _end_slopes(self) -> tuple[Array, Array]:
        """The slopes dQ/dz (draw, 1, 1) past the furthest points, which are alike in all rows."""
        step = _TAIL_STEPS[-1] - _TAIL_STEPS[-2]
        lower, upper = (np.diff(growth) / step + 1e-300 for growth in self._growths)
        return lower[..., :1], upper[..., -1:]

    def _joined(self, levels: Array, values: Array) -> Array:
        z = special.logit(levels if levels.ndim == 3 else levels[None, None])
        inside = z.clip(self._z[0], self._z[-1])
        cell = np.searchsorted(self._z[1:-1], inside, "right")
        left, right = (np.take_along_axis(values, cell + k, -1) for k in (0, 1))
        share = (inside - self._z[cell]) / np.diff(self._z)[cell]
        beyond = (z - inside) * np.where(z < inside, *self._end_slopes)
        return (left + share * (right - left) + beyond).clip(*self.process.bounds)

    def _located(self, y: Array, values: Array) -> tuple[Array, Array]:
        passed = sum(values[..., [point]] <= y for point in range(len(self._z)))
        cell = np.clip(passed - 1, 0, len(self._z) - 2)
        left, right = (np.take_along_axis(values, cell + k, -1) for k in (0, 1))
        inside = np.clip(y, left, right)
        slopes = (right - left) / np.diff(self._z)[cell] + 1e-300
        z = self._z[cell] + (inside - left) / slopes
        slopes = np.where(y == inside, slopes, np.where(y < inside, *self._end_slopes))
        with np.errstate(over="ignore"):
            return self.process.at_bounds(z + (y - inside) / slopes, y), slopes

    def linear(self, frame: pd.DataFrame, levels: Array) -> list[Linear]:
        parts = super().linear(frame, levels)
        z = self.process.z
        between = np.transpose([np.interp(special.logit(levels), z, hat) for hat in np.eye(len(z))])
        for curve in self._of_predictors:
            for k, part in enumerate(super().linear(curve.reference(frame), levels)):
                parts[k] = parts[k]._replace(columns=parts[k].columns - part.columns)
            parts.append(Linear(curve.hats(frame), curve.table, between))
        return parts


def with_monotone_curves(
    free: Values, curves: list[MonotoneCurve], frame: pd.DataFrame
) -> Callable[[slice], Array]:
    """Return `free(frame)` with each free curve swapped for its monotone version."""
    at = free(frame)
    with quietly():  # Any extrapolation has just been warned of.
        swaps = [(curve.table, curve.hats(frame), free(curve.reference(frame))) for curve in curves]

    def swapped(rows: slice) -> Array:
        values = at(rows)
        for table, hats, along_reference in swaps:
            values += (table @ hats[rows].T).swapaxes(1, 2) - along_reference(rows)
        return values

    return swapped
