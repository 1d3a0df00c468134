"""The law with the quantile function `base.icdf(Q(u))`, as graphs (eq. 9 and §9.2).

Q joins the knots. With G the base's CDF and g its density, a value y in the cell j has the density

    g(y) mass_j / width_j,

where the cell is the one that holds G(y). Smooth interpolation bends the second factor.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import base as bases
from pymc_quantile.pyramids.distributions.graphs import pad_with
from pymc_quantile.pyramids.distributions.intervals import ObservedIntervals, intervals_at
from pymc_quantile.pyramids.distributions.ops import count_logp, knot_table
from pymc_quantile.pyramids.distributions.tie_widths import tie_widths
from pymc_quantile.pyramids.maths import interpolation
from pymc_quantile.pyramids.maths.tree import pad


@dataclass(frozen=True)
class LikelihoodForm:
    """The parts of a likelihood that are not tensors."""

    levels: Array
    base: bases.BaseRecipe
    smooth: bool
    rounded: bool
    weighted: bool
    checked_data: str | None = None  # their fingerprint, for a variable of a model
    intervals: ObservedIntervals | None = None


class Cell(NamedTuple):
    """The cell that each value falls in. `start` and `end` are its relative slopes."""

    left: Tensor
    width: Tensor
    level: Tensor
    mass: Tensor
    start: Tensor
    end: Tensor
    index: Tensor


class PyramidLaw:
    """A likelihood's inputs by name, with the graphs of its logp, its tails and its quantiles."""

    def __init__(self, form: LikelihoodForm, *inputs: Tensor) -> None:
        self.form = form
        self.knots, self.pyramid_index, self.resolution, self.weights, *self.base_inputs = inputs
        self.base = form.base.build(self.base_inputs)

    def unit_interval(self, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return a value's two ends on the base's CDF scale, and its logp under the base alone."""
        as_value = self._around(value)
        if (intervals := intervals_at(self.form.intervals, value)) is None:
            return as_value
        lower, upper, logp = map(intervals.either, as_value, intervals.under(self.base))
        return lower, upper, logp

    def _around(self, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return `unit_interval` for a value that was seen, and perhaps rounded."""
        density = bases.logp(self.base, value)
        if not self.form.rounded:
            point = bases.cdf(self.base, value)
            return point, point, density
        lower = value - self.resolution / 2
        upper = value + self.resolution / 2
        is_rounded = self.resolution > 0
        # Unrounded rows get a dummy interval: an empty one would put NaN into the gradient.
        mass = bases.log_probability(self.base, lower, pt.switch(is_rounded, upper, upper + 1))
        logp = pt.switch(is_rounded, mass, density)
        return bases.cdf(self.base, lower), bases.cdf(self.base, upper), logp

    def counted_interval(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ends between which the substitute likelihood spreads each value's count."""
        half = tie_widths(value, self.resolution, self.weights, self.pyramid_index) / 2
        return value - half, value + half

    def logp(self, value: Tensor) -> Tensor:
        """Return the base's logp, plus the log of the pyramid's mean density over the value."""
        lower, upper, logp = self.unit_interval(value)
        if self.form.smooth:
            logp += self._smooth_log_density(lower, upper)
        else:
            logp += count_logp(self.knots, self.form.levels, self.pyramid_index, lower, upper)
        return self.weigh(logp)

    def weigh(self, logp: Tensor) -> Tensor:
        """Multiply by the weights. A row of weight zero counts for nothing, even if impossible."""
        return pt.switch(self.weights > 0, self.weights * logp, 0.0) if self.form.weighted else logp

    def _smooth_log_density(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Return the log of the smooth pyramid's mean density between these points of (0, 1)."""
        ends = lower
        if upper is not lower:
            ends = pt.stack(pt.broadcast_arrays(lower, upper, self.pyramid_index)[:2])
        cell, t = self._find(ends)
        density = cell.mass / cell.width * interpolation.density(t, cell.start, cell.end)
        if upper is lower:
            return pt.log(density)
        cdf = cell.level + cell.mass * t * interpolation.chord(t, cell.start, cell.end)
        wide = upper - lower > 1e-7  # Across less, the difference of the CDFs would be noise.
        mean = (cdf[1] - cdf[0]) / pt.switch(wide, upper - lower, 1.0)
        return pt.log(pt.switch(wide, mean, density.mean(axis=0)))

    def log_tail(self, value: Tensor, *, upper: bool) -> Tensor:
        """Return the log CDF, or if `upper` the log survival function.

        In the end cell it keeps the base's own precision.
        """
        cell, t = self._find(bases.cdf(self.base, value))
        if upper:
            t = 1 - t
            chord = interpolation.chord(t, cell.end, cell.start)
            beyond = 1 - cell.level - cell.mass
            in_end = pt.eq(cell.index, len(self.form.levels))
        else:
            chord = interpolation.chord(t, cell.start, cell.end)
            beyond = cell.level
            in_end = pt.eq(cell.index, 0)
        base_tail = (bases.logccdf if upper else bases.logcdf)(self.base, value)
        share = pt.switch(in_end, cell.mass * chord / cell.width, beyond + cell.mass * t * chord)
        return pt.minimum(pt.log(share) + pt.switch(in_end, base_tail, 0.0), 0.0)

    def unit_quantile(self, level: Tensor) -> Tensor:
        """Return Q(level), the quantile on the base's CDF scale."""
        cell = self._cell((level[..., None] > self.form.levels).sum(axis=-1))
        t = interpolation.inverse((level - cell.level) / cell.mass, cell.start, cell.end)
        return pt.clip(cell.left + cell.width * t, 0.0, 1.0)

    def icdf(self, level: Tensor) -> Tensor:
        """Return the quantile in the data's units, base.icdf(Q(level))."""
        return bases.icdf(self.base, self.unit_quantile(level))

    def _find(self, u: Tensor) -> tuple[Cell, Tensor]:
        """Return the cell that holds each point u of (0, 1), and how far into that cell it lies."""
        row_knots = self.knots
        if row_knots.ndim > 1:
            row_knots = row_knots.reshape((-1, len(self.form.levels)))[self.pyramid_index]
        cell = self._cell((u[..., None] > row_knots).sum(axis=-1))
        return cell, (u - cell.left) / cell.width

    def _cell(self, index: Tensor) -> Cell:
        """Return the cell with this index, in each row's own pyramid."""
        levels = pad(self.form.levels)
        masses = np.diff(levels)
        table = knot_table(self.knots, len(self.form.levels))
        widths = table[:, 1:] - table[:, :-1]
        position = self.pyramid_index * len(masses) + index
        start = 1.0
        end = 1.0
        if self.form.smooth:
            starts, ends = interpolation.interior_slopes(widths, masses)
            start = pad_with(starts, 1.0, None).ravel()[position]
            end = pad_with(ends, None, 1.0).ravel()[position]
        left = table[:, :-1].ravel()[position]
        width = widths.ravel()[position]
        level = pt.constant(levels)[index]
        mass = pt.constant(masses)[index]
        return Cell(left, width, level, mass, start, end, index)
