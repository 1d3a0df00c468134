"""Draws of several distributions that each have their own levels and their own base."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.maths.draws import Base, PyramidDraws


@dataclass(frozen=True)
class BatchDraws:
    """The answers of `PyramidDraws`, where `rows` gives each row's position among `pyramids`.

    Each of those has a single row, which all of its rows here share, or else one for each of them.
    """

    pyramids: tuple[PyramidDraws, ...]
    rows: Array

    @property
    def bases(self) -> list[Base]:
        """The base of each pyramid."""
        return [pyramid.base for pyramid in self.pyramids]

    @property
    def count(self) -> int:
        """The number of draws."""
        return self.pyramids[0].count

    def quantile(self, levels: Array) -> Array:
        """Return the quantiles at these levels, in the data's units."""
        return self._at_points(PyramidDraws.quantile, levels)

    def cdf(self, x: Array) -> Array:
        """Return P(Y <= x)."""
        return self._at_points(PyramidDraws.cdf, x)

    def pdf(self, x: Array) -> Array:
        """Return the density at x."""
        return self._at_points(PyramidDraws.pdf, x)

    def of_row(self, row: int) -> PyramidDraws:
        """Return the draws of one row's distribution alone."""
        pyramid = self.pyramids[self.rows[row]]
        earlier = int(np.count_nonzero(self.rows[:row] == self.rows[row]))
        return pyramid if len(pyramid.rows) == 1 else pyramid.of_row(earlier)

    def by_pyramid(self, function: Callable[[PyramidDraws], Array]) -> Array:
        """Return a function (draw, row, point) of each pyramid's draws, for all the rows."""
        return self._gather(lambda pyramid, _: function(pyramid))

    def _at_points(self, method: Callable[[PyramidDraws, Array], Array], points: Array) -> Array:
        """Return a method of `PyramidDraws` at these points, which may differ by row."""
        if points.ndim == 1 or points.shape[-2] == 1:
            return self.by_pyramid(lambda pyramid: method(pyramid, points))

        def at_own_points(pyramid: PyramidDraws, members: Array) -> Array:
            return method(replace(pyramid, rows=np.zeros_like(members)), points[..., members, :])

        return self._gather(at_own_points)

    def _gather(self, function: Callable[[PyramidDraws, Array], Array]) -> Array:
        """Return function(pyramid, the positions of its rows), with each row in its place."""
        result = np.empty(0)
        for position, pyramid in enumerate(self.pyramids):
            members = np.flatnonzero(self.rows == position)
            # A copy takes its cached tables with it, so that a large batch keeps none.
            values = function(replace(pyramid), members)
            if not position:
                result = np.empty((self.count, len(self.rows), values.shape[-1]))
            result[:, members] = values
        return result
