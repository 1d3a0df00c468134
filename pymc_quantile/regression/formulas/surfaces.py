"""The columns of `te(x, z)` that its two curves s(x) and s(z) leave: their interaction.

Each is the product of a cosine in the rank of x, of frequency j, and one in that of z, of frequency
k. With w^2 = j^2 + k^2, the smooth part's coefficients have sds that fall as 1 / w^2, as a thin
plate's do, and the rough part's as 1 / w. The data choose each part's variance.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas.covariates import Warp, find_warp
from pymc_quantile.regression.formulas.smooths import Curve, rank_table


class _Margin:
    """One covariate's basis functions, in rising order of their `frequencies`."""

    def __init__(self, x: Array, counts: Array, period: float | None, warp: Warp) -> None:
        distinct, places = np.unique(warp(x), return_inverse=True)
        self._warp = warp
        self._period = period
        self._marks = rank_table(distinct, np.bincount(places, counts))
        numbers = np.arange(min(len(distinct) - 1, constants.MARGIN_COSINES))
        self.frequencies = 2 * (numbers // 2 + 1) if period else numbers + 1
        self._phases = numbers % 2 / 2 if period else 0 * numbers

    def __call__(self, x: Array) -> Array:
        from scipy.interpolate import PchipInterpolator

        ends = self._marks.values[[0, -1]]
        rank = PchipInterpolator(*self._marks)
        places = x / self._period if self._period else rank(self._warp(x).clip(*ends))
        return np.cos(np.pi * (np.outer(places, self.frequencies) - self._phases))


class TensorBasis:
    """The basis of an interaction: its margins' `most` products of lowest frequency."""

    def __init__(self, first: _Margin, second: _Margin, most: int) -> None:
        self._margins = first, second
        squares = np.add.outer(first.frequencies**2, second.frequencies**2)
        lowest = np.argsort(squares, axis=None, kind="stable")[:most]
        self._pairs = np.unravel_index(lowest, squares.shape)
        self._squares = squares[self._pairs]
        self.sizes = [min(constants.SMOOTH_PRODUCTS, len(lowest)), len(lowest)]

    def __call__(self, points: Array) -> Array:
        first, second = (
            margin(x)[:, chosen] for margin, x, chosen in zip(self._margins, points.T, self._pairs)
        )
        smooth = first * second / self._squares
        return np.hstack([smooth[:, : self.sizes[0]], smooth * np.sqrt(self._squares)])


class Interaction(Curve):
    """The transform behind `te(x, z)`. Its `period` has an entry for each, which may be None."""

    _periods: Sequence[float | None] = (None, None)

    def __call__(  # type: ignore[override]
        self,
        x: ArrayLike,
        z: ArrayLike,
        by: object = None,
        period: Sequence[float | None] = (None, None),
    ) -> Array:
        self._periods = period
        # To `Curve` it is like a periodic one, which has no line of its own.
        return super().__call__(np.column_stack([x, z]), by, 1.0)

    def _new_basis(self, x: Array, period: float | None, curves: int) -> TensorBasis:
        assert self._counts is not None
        by_rows = self._counts.sum() / constants.ROWS_A_PRODUCT
        affordable = min(constants.MOST_PRODUCTS, by_rows) / curves
        first, second = (
            _Margin(values, self._counts, cycle, self._warp_of(values))
            for values, cycle in zip(x.T, self._periods)
        )
        return TensorBasis(first, second, int(max(affordable, constants.FEWEST_PRODUCTS)))

    def _warp_of(self, x: Array) -> Warp:
        """Return the warp that compresses a margin's long tail. Older formats override this."""
        return find_warp(x)
