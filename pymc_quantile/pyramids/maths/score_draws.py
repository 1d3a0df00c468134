"""Draws of the law in `scores`, with the interface of `PyramidDraws`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.maths import scores
from pymc_quantile.pyramids.maths.draws import FamilyBase, PyramidDraws


@dataclass(frozen=True)
class ScoreDraws(PyramidDraws):
    """Draws of a smooth law through some `points`, round a normal base.

    `points` (draw, pyramid, 2, knot) holds the knots, in the base's standard units, and their
    normal scores. `knots` has the same law's quantiles at the fixed `levels`.
    """

    base: FamilyBase
    points: Array

    @classmethod
    def of(cls, levels: Array, points: Array, rows: Array, base: FamilyBase) -> "ScoreDraws":
        """Return the draws through these points, with their knots at the fixed `levels`."""
        each = cls(levels, points, np.arange(points.shape[1]), True, base, points)
        return cls(levels, each.unit_quantile(levels), rows, True, base, points)

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array]:
        """The knots, their slopes and their scores, with one draw's pyramid a row."""
        knots, knot_scores = self.points.reshape(-1, 2, len(self.levels)).swapaxes(0, 1)
        return knots, scores.knot_slopes(np, knots, knot_scores), knot_scores

    def _nearest(self, values: Array, axis: int) -> scores.ScoreCell:
        """Return the cells of values that are knots (`axis` 0) or scores (`axis` 1)."""
        draws, pyramids, _, size = self.points.shape
        rows = self.rows if pyramids > 1 else self.rows[:1]
        index = sum(values > self.points[:, rows, axis, knot, None] for knot in range(1, size - 1))
        positions = np.arange(draws)[:, None, None] * pyramids + rows[:, None]
        return scores.cell_at(*self._tables, positions, np.asarray(index))

    def _standard_quantile(self, levels: Array) -> Array:
        """Return the quantiles at these levels, before the base's location and scale."""
        at = special.ndtri(levels)
        with np.errstate(over="ignore"):
            return scores.value_of(np, at, self._nearest(at, 1))

    def unit_quantile(self, levels: Array) -> Array:
        return special.ndtr(self._standard_quantile(levels))

    def quantile(self, levels: Array) -> Array:
        mu, sigma = self.base.parameters
        return self._in_blocks(
            lambda block_levels: mu + sigma * self._standard_quantile(block_levels), levels
        )

    def _score(self, x: Array) -> tuple[Array, Array]:
        """Return the normal score of each value x, and the density there."""
        mu, sigma = self.base.parameters
        t = (x - mu) / sigma
        with np.errstate(over="ignore"):
            score, log_derivative = scores.score_of(np, t, self._nearest(t, 0))
            return score, np.exp(log_derivative - score**2 / 2) / (np.sqrt(2 * np.pi) * sigma)

    def cdf(self, x: Array) -> Array:
        return self._in_blocks(lambda points: special.ndtr(self._score(points)[0]), x)

    def pdf(self, x: Array) -> Array:
        return self._in_blocks(lambda points: self._score(points)[1], x)

    def of_row(self, row: int) -> "ScoreDraws":
        return replace(self, rows=self.rows[[row]], base=self.base.of_rows(np.array([row])))

    def alone(self) -> "ScoreDraws":
        points = self.points[:, self.rows]
        return replace(self, knots=self.knots[:, self.rows], rows=0 * self.rows, points=points)
