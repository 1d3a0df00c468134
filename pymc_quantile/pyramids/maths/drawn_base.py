"""A distribution for each draw, whose quantile function runs through points of its own.

Between the points it is linear in the logit of the level, and beyond them generalised Pareto. A
negative shape ends a tail at its bound, and a scale of zero leaves all of its mass on that bound.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array


@dataclass(frozen=True)
class DrawnBase:
    """The laws through the points (`logits`, `x`), each (draw, point), within two `bounds`.

    `by_draw` (draw, side, 2) has the tails' scales and shapes. Arguments have the axes (draw, row,
    point).
    """

    logits: Array
    x: Array
    bounds: Array
    by_draw: Array

    @classmethod
    def with_tails(
        cls, logits: Array, x: Array, bounds: tuple[float, float], origins: tuple[float, float]
    ) -> "DrawnBase":
        """Return the base whose tails go on from its outermost points.

        A tail is a power of the distance from the nearer of the `origins` that is finite, which is
        its own bound or else the other one. With neither, it is exponential.
        """
        by_draw = np.zeros((len(x), 2, 2))
        for side, (end, inner) in enumerate([(0, 1), (-1, -2)]):
            origin = origins[side] if np.isfinite(origins[side]) else origins[1 - side]
            width = np.abs(logits[:, end] - logits[:, inner])
            distance = np.abs(x[:, end] - origin)
            with np.errstate(divide="ignore", invalid="ignore"):
                shape = np.log(distance / np.abs(x[:, inner] - origin)) / width
                scale = np.abs(shape) * distance
            if np.isinf(origin):
                shape = np.zeros(len(x))
                scale = np.abs(x[:, end] - x[:, inner]) / width
            has_tail = (distance > 0) & np.isfinite(scale)
            by_draw[has_tail, side] = np.column_stack([scale, shape])[has_tail]
        return cls(logits, np.ascontiguousarray(x), np.array(bounds), by_draw)

    def take(self, draws: slice) -> "DrawnBase":
        """Return some of the draws."""
        return DrawnBase(self.logits[draws], self.x[draws], self.bounds, self.by_draw[draws])

    def _cell(self, table: Array, values: Array) -> tuple[Array, Array, Array, Array]:
        """Return the logit and the x at both ends of the cell where each value lies in a table.

        A value on a point lies in the cell after it, and one beyond them all in an end cell.
        """
        count, points = table.shape
        firsts = points * np.arange(count)[:, None, None]
        cells = firsts + np.zeros(values.shape, int)  # as positions in the flat table
        for power in range((points - 2).bit_length())[::-1]:
            further = np.minimum(cells + 2**power, firsts + points - 2)
            cells = np.where(table.take(further) <= values, further, cells)
        ends = cells, cells + 1
        return *self.logits.take(ends), *self.x.take(ends)

    def _tail(self, side: int) -> tuple[Array, Array, Array, Array]:
        """Return the logit and the x where a tail starts, and its scale and shape, by draw."""
        columns = self.logits[:, -side], self.x[:, -side], *self.by_draw[:, side].T
        logit, x, scale, shape = (column[:, None, None] for column in columns)
        return logit, x, scale, shape

    def ppf(self, u: Array) -> Array:
        """Return the quantiles at the levels u."""
        logits = special.logit(np.clip(u, 1e-300, 1 - 1e-16))
        start, stop, low, high = self._cell(self.logits, logits)
        x = low + (high - low) * ((logits - start) / np.maximum(stop - start, 1e-300)).clip(0, 1)
        for side, sign in enumerate((-1, 1)):
            logit, _, scale, shape = self._tail(side)
            beyond = np.maximum(sign * (logits - logit), 0)
            x += sign * scale * beyond * special.exprel(shape * beyond)
        return x.clip(*self.bounds)

    def _logit_and_derivative(self, x: Array) -> tuple[Array, Array]:
        """Return the logit of the CDF at x, and its derivative."""
        start, stop, low, high = self._cell(self.x, x)
        with np.errstate(all="ignore"):
            derivative = (stop - start) / (high - low)
            logits = start + (stop - start) * ((x - low) / (high - low))
            for side, sign in enumerate((-1, 1)):
                logit, end, scale, shape = self._tail(side)
                excess = sign * (x - end)
                local_scale = scale + shape * excess
                is_possible = (scale > 0) & (local_scale > 0) & (sign * (self.bounds[side] - x) > 0)
                beyond = np.where(shape, np.log1p(shape * excess / scale) / shape, excess / scale)
                is_outside = x >= end if side else x < end
                beyond = np.where(is_possible, beyond, np.inf)
                logits = np.where(is_outside, logit + sign * beyond, logits)
                derivative = np.where(
                    is_outside, np.where(is_possible, 1 / local_scale, 0), derivative
                )
        return logits, derivative

    def cdf(self, x: Array) -> Array:
        """Return P(X <= x)."""
        return special.expit(self._logit_and_derivative(x)[0])

    def pdf(self, x: Array) -> Array:
        """Return the density of the continuous part."""
        logits, derivative = self._logit_and_derivative(x)
        return special.expit(logits) * special.expit(-logits) * derivative

    def of_rows(self, rows: Array) -> "DrawnBase":
        """Return this same base, which all rows share."""
        return self
