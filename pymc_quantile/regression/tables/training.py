"""The rows that a regression was fitted to, as its result keeps them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array
from pymc_quantile.designs.size import Size
from pymc_quantile.designs.units import Units
from pymc_quantile.numerics.check_loss import weighted_quantiles
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.tables.scaling import Scaling

DESIGN_FIELDS = ("sampling", "clusters", "strata", "time", "replicates", "span", "crossed", "peers")
_SCORED_TERMS = 10


@dataclass(frozen=True)
class Training:
    """The fitted rows: their design and scaling, their responses, and how they were sampled.

    Each response is an interval from `lower` to `upper`: a point, a rounding cell or a half-line.
    `weights` are counts, and the other fields of the sampling design are those of `Units`. If the
    table stayed on Dask's workers, these rows are only a sample, and `whole` is the table's size.
    """

    design: Design
    scaling: Scaling
    lower: Array
    upper: Array
    weights: Array
    sampling: Array | None = None
    clusters: Array | None = None
    whole: Size | None = None
    index: pd.Index | None = None  # the table's own labels for these rows
    strata: Array | None = None
    time: Array | None = None
    replicates: Array | None = None
    span: float | None = None
    named: dict[str, list[str]] | None = None  # the columns that the design's arguments named
    crossed: Array | None = None
    peers: Array | None = None
    replicate_scale: float | None = None  # as it was given
    censored: str | None = None  # the column that `censored` named

    @classmethod
    def of(
        cls,
        design: Design,
        scaling: Scaling,
        lower: Array,
        upper: Array,
        units: Units,
        index: pd.Index,
    ) -> "Training":
        """Return the training rows with this sampling design."""
        return cls(design, scaling, lower, upper, units.counts, index=index).sampled_as(units)

    def sampled_as(self, units: Units) -> "Training":
        """Return the same rows with another sampling design."""
        return replace(self, **{name: getattr(units, name) for name in DESIGN_FIELDS})

    @cached_property
    def units(self) -> Units:
        """The rows' sampling design."""
        return Units(self.weights, **{name: getattr(self, name) for name in DESIGN_FIELDS})

    def scores(self, residuals: Array) -> Array:
        """Return weighted scores (row, score) in which to look for serial dependence.

        They are those of three fits that are parallel to the one with these residuals, for the
        first few terms.
        """
        levels = np.array([0.2, 0.5, 0.8])
        weights = self.units.weights
        sides = levels - (residuals[:, None] < weighted_quantiles(residuals, levels, weights))
        x = self.scaling.basis(self.design.x)[:, :_SCORED_TERMS].clip(-3, 3)
        return np.hstack([x * sides.sum(axis=1, keepdims=True), sides[:, ::2]]) * weights[:, None]

    @cached_property
    def size(self) -> Size:
        """The size of the whole sample, wherever its rows are."""
        return self.whole or self.units.size

    @cached_property
    def sides(self) -> Array:
        """Each row's side: -1 if left-censored, 0 if observed, and 1 if right-censored."""
        return np.isinf(self.upper) * 1 - np.isinf(self.lower)

    @property
    def resolution(self) -> float:
        """The width that a typical response was rounded to, or zero."""
        return float(np.median((self.upper - self.lower)[self.sides == 0]))

    def require_rows(self, purpose: str, cure: str = "Fit a sample in memory for that.") -> None:
        """Refuse what cannot be done from a sample of the rows."""
        if self.whole is not None:
            raise ValueError(
                f"{purpose} needs the training rows, and those stayed on Dask's workers. {cure}"
            )
