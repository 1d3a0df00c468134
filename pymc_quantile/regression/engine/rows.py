"""What the engine knows of the rows: parts of them, and a source that adds up sums over parts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse, special

from pymc_quantile.common.types import Array, Matrix
from pymc_quantile.designs.schemes import Scheme
from pymc_quantile.designs.units import Units
from pymc_quantile.regression.engine.grid import level_masses
from pymc_quantile.regression.engine.terms import Columns, Layout, indicators

Sums = TypeVar("Sums")


class Imputation(NamedTuple):
    """What `censoring` did to some rows: where and on which side each was censored, and its donor.

    A row that was seen has the side 0, and is its own donor.
    """

    censored_at: Array
    sides: Array
    donors: Array

    def expected_scores(self, levels: Array, fitted: Array) -> Array:
        """Return the scores (row, level) that the limits and the `fitted` quantiles let one expect.

        Beyond a limit at the level u, a response is below the level t with the chance
        (t - u) / (1 - u), and likewise on the left (Portnoy, 2003).
        """
        limit_levels = (fitted < self.censored_at[:, None]) @ level_masses(levels)
        place = limit_levels[:, None].clip(1e-9, 1 - 1e-9)
        right = (levels - place).clip(0) / (1 - place)
        left = np.minimum(levels / place, 1)
        below = np.where(self.sides[:, None] > 0, right, left)
        return (levels - below) * (self.sides != 0)[:, None]


@dataclass(frozen=True)
class Part:
    """Some rows as the solver takes them. Over all parts, the plain columns are orthonormal.

    A row's weighted score has the variance `squares` times that of its score, if rows are
    independent. `loadings` (unit, row) are the sampling design's. `group_counts` has each
    grouping's number of groups. `identification` explains the `censoring_limits`.
    """

    columns: Columns
    y: Array
    weights: Array
    squares: Array
    loadings: Matrix
    group_counts: tuple[int, ...] = ()
    censoring_limits: Array | None = None
    imputation: Imputation | None = None

    @classmethod
    def of(cls, columns: Columns, y: Array, units: Units, scheme: Scheme, layout: Layout) -> "Part":
        """Return the part that holds these columns, responses and sampling design.

        The response is copied, as Numba would compile again for pandas' read-only arrays.
        """
        squares = units.weights if units.sampling is None else units.weights * units.sampling
        counts = tuple(len(block.places) for block in layout.groupings)
        return cls(columns, np.array(y), units.weights, squares, scheme.loadings(), counts)

    @property
    def x(self) -> Array:
        """The plain terms' columns."""
        return self.columns.x

    @cached_property
    def groups(self) -> list[sparse.csr_array]:
        """Each grouping's columns, as a sparse matrix."""
        return list(map(indicators, self.columns.codes, self.columns.slopes, self.group_counts))

    @cached_property
    def shared(self) -> Array:
        """The columns of the plain terms and of the curves, side by side."""
        return np.hstack([self.x, self.columns.curves])

    @cached_property
    def jitter(self) -> Array:
        """Normal scores that are spread evenly along the response, whatever the rows' order."""
        ranks = np.argsort(np.argsort(self.y, kind="stable"))
        return special.ndtri((ranks * (5**0.5 - 1) / 2 + 0.3) % 1)

    def times(self, coefficients: Array) -> Array:
        """Return all the columns, the plain terms' first, times `coefficients` (column, case)."""
        start = self.shared.shape[1]
        product = self.shared @ coefficients[:start]
        for columns in self.groups:
            product += columns @ coefficients[start : start + columns.shape[1]]
            start += columns.shape[1]
        return product

    def take(self, rows: slice | Array) -> "Part":
        """Return these rows, without their `imputation`."""
        return replace(
            self,
            columns=self.columns.take(rows),
            y=self.y[rows],
            weights=self.weights[rows],
            squares=self.squares[rows],
            loadings=self.loadings[:, rows],
            censoring_limits=None
            if self.censoring_limits is None
            else self.censoring_limits[:, rows],
            imputation=None,
        )

    def weighted(self, weights: Array) -> "Part":
        """Return a sample of rows that has these weights, and so stands for others."""
        return replace(self, weights=weights, squares=self.squares * (weights / self.weights) ** 2)


class Source(Protocol):
    """Rows that can be passed over, in parts.

    The `samples` grow in size, and are weighted to stand for all the rows. The first gives a start,
    and each later one a better start. `is_dependent` says whether the design ties rows together.
    """

    samples: list[Part]
    is_dependent: bool
    scheme: Scheme  # whose units the parts' loadings add into

    def total(self, function: Callable[..., Sums], *arguments: object) -> Sums:
        """Return the sum of function(part, *arguments) over the parts. Tuples add by position."""
