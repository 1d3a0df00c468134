"""The distribution that each draw of a pyramid and its base defines, on plain arrays.

Arrays have shape (draw, row, point); any axis may have length one. A row is an observation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.workers import blocks
from pymc_quantile.pyramids.maths import families, interpolation
from pymc_quantile.pyramids.maths.tree import pad


class Base(Protocol):
    """A base distribution for each draw and row."""

    def cdf(self, x: Array) -> Array:
        """Return P(X <= x)."""

    def pdf(self, x: Array) -> Array:
        """Return the density at x."""

    def ppf(self, u: Array) -> Array:
        """Return the quantile at the level u."""

    def of_rows(self, rows: Array) -> "Base":
        """Return the base of the rows at these positions alone."""


@dataclass(frozen=True)
class FamilyBase:
    """A base from `families.FAMILIES`, with parameters of shape (draw, row, 1)."""

    family: str
    parameters: list[Array]

    def cdf(self, x: Array) -> Array:
        return families.evaluate(self.family, "cdf", x, self.parameters)

    def pdf(self, x: Array) -> Array:
        return np.exp(families.evaluate(self.family, "logpdf", x, self.parameters))

    def ppf(self, u: Array) -> Array:
        return families.evaluate(self.family, "ppf", u, self.parameters)

    def of_rows(self, rows: Array) -> "FamilyBase":
        parameters = [draws if draws.shape[1] == 1 else draws[:, rows] for draws in self.parameters]
        return replace(self, parameters=parameters)


@dataclass(frozen=True)
class PyramidDraws:
    """Draws of a distribution: `knots` (draw, pyramid, knot) at `levels`, round a `base`.

    `rows` gives each row's pyramid, and `smooth` says how the knots are joined.
    """

    levels: Array
    knots: Array
    rows: Array
    smooth: bool
    base: Base

    @cached_property
    def _slopes(self) -> Array:
        """A smooth join's two relative slopes in each cell, shape (2, draw, pyramid, cell)."""
        widths = np.diff(pad(self.knots))
        slopes = np.ones((2, *widths.shape))
        interior = interpolation.interior_slopes(widths, np.diff(pad(self.levels)))
        slopes[0, ..., 1:], slopes[1, ..., :-1] = interior
        return slopes

    def _cell(self, index: Array) -> tuple[Array, ...]:
        """Return the left knot, width, two slopes, level and mass of the cells with this index."""
        pyramids = np.arange(len(self.knots))[:, None, None], self.rows[:, None]
        last = len(self.levels)
        left = np.where(index > 0, self.knots[*pyramids, index - 1], 0.0)
        right = np.where(index < last, self.knots[*pyramids, np.minimum(index, last - 1)], 1.0)
        start, end = self._slopes[:, *pyramids, index] if self.smooth else np.ones((2, 1))
        levels = pad(self.levels)
        return left, right - left, start, end, levels[index], np.diff(levels)[index]

    def unit_quantile(self, levels: Array) -> Array:
        """Return Q(level), the quantile on the base's CDF scale."""
        left, width, start, end, level, mass = self._cell(np.searchsorted(self.levels, levels))
        share = interpolation.inverse((levels - level) / mass, start, end)
        return np.clip(left + width * share, 0, 1)

    def quantile(self, levels: Array) -> Array:
        """Return the quantiles at these levels, in the data's units."""
        return self._in_blocks(lambda levels: self.base.ppf(self.unit_quantile(levels)), levels)

    def unit_cdf_and_pdf(self, u: Array) -> tuple[Array, Array]:
        """Return the inverse of `unit_quantile` at the points u, and its derivative."""
        index = sum(u > self.knots[:, self.rows, knot, None] for knot in range(len(self.levels)))
        left, width, start, end, level, mass = self._cell(np.asarray(index))
        t = (u - left) / width
        cdf = np.minimum(level + mass * t * interpolation.chord(t, start, end), 1)
        return cdf, mass / width * interpolation.density(t, start, end)

    def cdf(self, x: Array) -> Array:
        """Return P(Y <= x)."""
        return self._in_blocks(lambda x: self.unit_cdf_and_pdf(self.base.cdf(x))[0], x)

    def pdf(self, x: Array) -> Array:
        """Return the density at x."""
        return self._in_blocks(
            lambda x: self.base.pdf(x) * self.unit_cdf_and_pdf(self.base.cdf(x))[1], x
        )

    def _in_blocks(self, function: Callable[[Array], Array], points: Array) -> Array:
        """Apply a function to a few points at a time, since each needs a dozen working arrays."""
        result = np.empty((len(self.knots), len(self.rows), points.shape[-1]))
        for block in blocks(points.shape[-1], result[..., 0].size):
            result[..., block] = function(points[..., block])
        return result

    def of_row(self, row: int) -> "PyramidDraws":
        """Return the draws of one row's distribution alone."""
        return replace(self, rows=self.rows[[row]], base=self.base.of_rows(np.array([row])))

    def alone(self) -> "PyramidDraws":
        """Return the draws of a single row, without the pyramids that it does not use."""
        return replace(self, knots=self.knots[:, self.rows], rows=0 * self.rows)

    def by_pyramid(self, function: Callable[["PyramidDraws"], Array]) -> Array:
        """Return a function of these draws. `BatchDraws` must take its pyramids one at a time."""
        return function(self)

    @property
    def bases(self) -> list[Base]:
        """The one base, in a list like that of `BatchDraws`."""
        return [self.base]

    @property
    def count(self) -> int:
        """The number of draws."""
        return len(self.knots)
