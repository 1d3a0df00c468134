"""The rows that a calibrated loss scores, and the sampling designs that they came from."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_quantile.common.types import Array
from pymc_quantile.designs.size import Size
from pymc_quantile.designs.units import Units


class Sample(NamedTuple):
    """A set of observations that is independent of all others, and may be scored several times.

    The score of the loss's row `rows[k]` belongs to the one of the `units`' rows that
    `observations[k]` names.
    """

    units: Units
    rows: Array
    observations: Array

    def sums(self, scores: Array) -> Array:
        """Return each observation's total of these `scores` (row, score)."""
        shape = len(self.units.counts), len(scores)
        return (
            sparse.csr_array((np.ones(len(self.rows)), (self.observations, self.rows)), shape)
            @ scores
        )


class ScoredRows(NamedTuple):
    """The rows of all levels, end to end. Each of the `parts` holds one level of one variable."""

    y: Array
    level: Array
    weights: Array  # with a mean of one in each part, before censoring lowers any
    units: Array  # Rows with one number are left out together, to compare models.
    parts: list[Array]
    samples: tuple[Sample, ...]

    @classmethod
    def of(cls, y: Array, level: float, units: Units) -> "ScoredRows":
        """Return the rows of one variable at one level."""
        rows = np.arange(len(y))
        weights = units.weights / units.weights.mean()
        return cls(y, np.full(len(y), level), weights, rows, [rows], (Sample(units, rows, rows),))

    @property
    def smallest_design(self) -> Size | None:
        """The size of the sample with the fewest independent units, if any ties rows together."""
        sizes = [sample.units.size for sample in self.samples if sample.units.size.units]
        return min(sizes, key=lambda size: size.units or 0, default=None)

    def with_spans(self, centre: Array, directions: Array) -> "ScoredRows":
        """Return the rows with the span in time that the scores about this `centre` show."""
        if all(sample.units.time is None for sample in self.samples):
            return self
        columns = np.column_stack([np.ones(len(centre)), directions])
        scores = columns * (self.weights * (self.level - (self.y < centre)))[:, None]
        samples = [
            sample._replace(units=sample.units.with_span(sample.sums(scores)))
            for sample in self.samples
        ]
        return self._replace(samples=tuple(samples))

    def variance(self, scores: Array) -> Array:
        """Return the covariance of the sum of these weighted `scores` (row, score)."""
        rng = np.random.default_rng(0)
        roots = [
            sample.units.score_root(sample.sums(scores) / sample.units.weights[:, None], rng)
            for sample in self.samples
        ]
        return np.sum([root.T @ root for root in roots], axis=0)

    def check_designs(self) -> dict[str, str]:
        """Warn of or refuse designs with few units, and return the lines that describe them."""
        lines: dict[str, str] = {}
        for sample in self.samples:
            lines |= sample.units.size.check()
        return lines
