"""The rows that a regression was fitted to, as its result keeps them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array
from pymc_quantile.common.units import Size, Units
from pymc_quantile.pyramid.draws import blocks
from pymc_quantile.regression.data.design import Design
from pymc_quantile.regression.data.scaling import Scaling

Combine: TypeAlias = Callable[[Array, Array, slice], Array]
"""Makes an answer (draw, row, ...) from logit(CDF) and the log-density at a slice of the rows."""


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

    @property
    def units(self) -> Units:
        return Units(self.weights, self.sampling, self.clusters)

    @cached_property
    def size(self) -> Size:
        return self.whole or self.units.size

    def require_rows(self, purpose: str, cure: str = "Fit a sample in memory for that.") -> None:
        """Refuse what cannot be done from a sample of the rows."""
        if self.whole is not None:
            raise ValueError(
                f"{purpose} needs the training rows, and those stayed on Dask's workers. {cure}"
            )


class ConditionalLaw(Protocol):
    """Draws of the response's law at any rows, in the user's units. Each method has one."""

    @property
    def training(self) -> Training: ...

    def coefficients(self, levels: Array) -> Array:
        """Shape (draw, level, term)."""

    def quantile(self, frame: pd.DataFrame, levels: Array) -> Array:
        """Shape (draw, row, point). `levels` is a vector, or has that shape."""

    def mean_quantile(self, frame: pd.DataFrame, levels: Array) -> Array:
        """The mean of `quantile` over draws, shape (row, level), in bounded memory."""

    def evaluate(self, frame: pd.DataFrame, y: Array, combine: Combine) -> Array:
        """`combine` at y, which has shape (point,) or (row, point)."""


def by_blocks_of_rows(function: Callable[[slice], Array], rows: int, cost: int) -> Array:
    """Join function(slice) along its second axis, given the `cost` in numbers of one row."""
    result = None
    for own in blocks(max(rows, 1), cost):
        block = function(own)
        if result is None:
            result = np.empty((len(block), rows, *block.shape[2:]))
        result[:, own] = block
    assert result is not None
    return result
