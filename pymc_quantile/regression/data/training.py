"""The rows that a regression was fitted to, as its result keeps them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array
from pymc_quantile.common.units import Size, Units
from pymc_quantile.regression.data.design import Design
from pymc_quantile.regression.data.scaling import Scaling


@dataclass(frozen=True)
class Training:
    """Each response is an interval: a point, a rounding cell or a half-line. `weights` are counts.

    If the table stayed on Dask's workers, these rows are only a sample, and `whole` is its size.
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
        own = units.counts, units.sampling, units.clusters
        return cls(design, scaling, lower, upper, *own, index=index)

    @cached_property
    def units(self) -> Units:
        return Units(self.weights, self.sampling, self.clusters)

    @cached_property
    def size(self) -> Size:
        return self.whole or self.units.size

    @cached_property
    def sides(self) -> Array:
        """-1 for a left-censored row, 0 for an observed one and 1 for a right-censored one."""
        return np.isinf(self.upper) * 1 - np.isinf(self.lower)

    def require_rows(self, purpose: str, cure: str = "Fit a sample in memory for that.") -> None:
        """Refuse what cannot be done from a sample of the rows."""
        if self.whole is not None:
            raise ValueError(
                f"{purpose} needs the training rows, and those stayed on Dask's workers. {cure}"
            )
