"""Bases that join a sample to the base of a user's model."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.maths import families
from pymc_quantile.pyramids.maths.draws import Base, FamilyBase

_INSIDE = (1e-300, 1 - 1e-16)  # the levels at which an unbounded base is still finite


@dataclass(frozen=True)
class SplicedBase:
    """The law whose quantile function runs straight through the points (u, x) of a small sample.

    Beyond them it has the tails of `outer`, the model's base for one row.
    """

    u: Array
    x: Array
    outer: Base

    def _outer_masses(self) -> tuple[Array, Array]:
        """Return the outer base's mass below the first point, and above the last."""
        ends = self.outer.cdf(self.x[[0, -1]][None, None])
        return ends[..., :1], 1 - ends[..., 1:]

    def ppf(self, u: Array) -> Array:
        """Return the quantiles at the levels u."""
        below, above = self._outer_masses()
        is_low = u < self.u[0]
        levels = np.where(is_low, below * u / self.u[0], 1 - above * (1 - u) / (1 - self.u[-1]))
        outer = self.outer.ppf(levels.clip(*_INSIDE))
        outer = np.where(is_low, np.minimum(outer, self.x[0]), np.maximum(outer, self.x[-1]))
        return np.where(is_low | (u > self.u[-1]), outer, np.interp(u, self.u, self.x))

    def cdf(self, x: Array) -> Array:
        """Return P(X <= x)."""
        below, above = self._outer_masses()
        outer = self.outer.cdf(x)
        low = self.u[0] * outer / np.maximum(below, _INSIDE[0])
        high = 1 - (1 - self.u[-1]) * (1 - outer) / np.maximum(above, _INSIDE[0])
        return np.select(
            [x < self.x[0], x >= self.x[-1]], [low, high], np.interp(x, self.x, self.u)
        )

    def pdf(self, x: Array) -> Array:
        """Return the density of the continuous part."""
        below, above = self._outer_masses()
        outer = self.outer.pdf(x)
        low = self.u[0] * outer / np.maximum(below, _INSIDE[0])
        high = (1 - self.u[-1]) * outer / np.maximum(above, _INSIDE[0])
        with np.errstate(divide="ignore"):
            slopes = np.pad(np.diff(self.u) / np.diff(self.x), 1)
        inner = slopes[np.searchsorted(self.x, x, "right")]
        return np.select([x < self.x[0], x >= self.x[-1]], [low, high], inner)

    def of_rows(self, rows: Array) -> "SplicedBase":
        """Return this same base, which all rows share."""
        return self


@dataclass(frozen=True)
class TransportedBase:
    """A law that was learned round the base `source`, for rows whose bases are `target`.

    Its quantile function is that of `learned`, followed by `transport`.
    """

    learned: Base
    source: Base
    target: Base

    def ppf(self, u: Array) -> Array:
        """Return the quantiles at the levels u."""
        return transport(self.learned.ppf(u), self.source, self.target)

    def cdf(self, x: Array) -> Array:
        """Return P(X <= x)."""
        return self.learned.cdf(transport(x, self.target, self.source))

    def pdf(self, x: Array) -> Array:
        """Return the density of the continuous part."""
        at_source = transport(x, self.target, self.source)
        slope = self.target.pdf(x) / np.maximum(self.source.pdf(at_source), _INSIDE[0])
        return self.learned.pdf(at_source) * slope

    def of_rows(self, rows: Array) -> "TransportedBase":
        """Return the base of the rows at these positions alone."""
        return replace(self, target=self.target.of_rows(rows))


def transport(x: Array, source: Base, target: Base) -> Array:
    """Return `target.ppf(source.cdf(x))`: the values that have the same levels under `target`.

    Between laws of one shape that is a straight line, which stays exact where a CDF rounds to one.
    """
    if isinstance(source, FamilyBase) and isinstance(target, FamilyBase):
        old_shapes, old_loc, old_scale = families.split_parameters(source.family, source.parameters)
        new_shapes, new_loc, new_scale = families.split_parameters(target.family, target.parameters)
        if all(np.all(old == new) for old, new in zip(old_shapes, new_shapes)):
            return new_loc + (x - old_loc) * (new_scale / old_scale)
    return target.ppf(source.cdf(x).clip(*_INSIDE))
