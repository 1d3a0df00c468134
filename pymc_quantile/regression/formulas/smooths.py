"""The columns of `s(...)`: curves whose coefficients are independent normals a priori.

A curve has two parts, each with a variance that the data choose. The smooth part is a cubic spline
whose second derivative is white noise. The rough part is a random walk in the covariate's rank, for
what changes faster than a spline's knots. Neither holds the straight line, which is a plain term. A
covariate with a long tail is first compressed by a warp, or its dense end would have no room to
bend.
"""

from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.numerics.check_loss import weighted_quantiles
from pymc_quantile.regression.formulas import frames
from pymc_quantile.regression.formulas.covariates import NO_WARP, Warp, find_warp
from pymc_quantile.regression.formulas.transforms import Transform

_FEWEST_VALUES = 3


class Basis(Protocol):
    """The smooth and the rough columns of a curve. `sizes` are their numbers."""

    sizes: list[int]

    def __call__(self, x: Array, /) -> Array:
        """Return the columns at these values, the smooth ones first."""


class RankTable(NamedTuple):
    """Increasing `values` of a covariate, and their `ranks` from 0 to 1."""

    values: Array
    ranks: Array


def _function_count(distinct: Array, most: int) -> int:
    """Return how many basis functions these distinct values can tell apart, up to `most`."""
    if len(distinct) < _FEWEST_VALUES:
        raise ValueError(f"a curve needs {_FEWEST_VALUES} distinct values. Make it a plain term")
    return min(len(distinct) - 1, most)


class FourierBasis:
    """The basis of a periodic curve: sines and cosines, which shrink as their frequency rises."""

    def __init__(self, x: Array, period: float, most: int) -> None:
        self._period = period
        self._start = x.min()
        count = _function_count(np.unique(self._phase(x).round(9)), most)
        self._frequencies = np.arange(max(count // 2, 1)) + 1
        self.sizes = [
            2 * min(len(self._frequencies), constants.CURVE_KNOTS // 2),
            2 * len(self._frequencies),
        ]

    def _phase(self, x: Array) -> Array:
        """Return how far each value lies into its period, from 0 to 1."""
        return (x - self._start) / self._period % 1

    def __call__(self, x: Array) -> Array:
        angles = 2 * np.pi * np.outer(self._phase(x), self._frequencies)
        functions = np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(x), self.sizes[1])
        frequencies = self._frequencies.repeat(2)
        return np.hstack(
            [(functions / frequencies**2)[:, : self.sizes[0]], functions / frequencies]
        )


class SplineAndCosines:
    """The basis of a curve without a period: a natural spline, and cosines in the rank of x.

    The `distinct` values and the `marks` have already been through any `warp`.
    """

    def __init__(self, distinct: Array, marks: RankTable, most: int, warp: Warp = NO_WARP) -> None:
        from scipy.interpolate import CubicSpline, PchipInterpolator

        count = _function_count(distinct, most)
        places = np.linspace(0, 1, min(count + 1, constants.CURVE_KNOTS))
        evenly = distinct.min() + places * np.ptp(distinct)
        knots = 0.75 * np.quantile(distinct, places) + 0.25 * evenly
        natural = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        # Two Gauss points a cell integrate the squared second derivative exactly.
        points = knots[:-1, None] + np.diff(knots)[:, None] * (0.5 + np.array([-1, 1]) / 12**0.5)
        root = natural(points.ravel(), 2) * np.sqrt(np.diff(knots).repeat(2))[:, None]
        _, stiffness, axes = np.linalg.svd(root, full_matrices=False)
        axes *= np.copysign(1, axes[:, :1])  # Saved effects need the same signs from any LAPACK.
        heights = axes[:-2].T / stiffness[:-2]
        if warp != NO_WARP:
            # A line in the warped covariate is then a bend too, and the likeliest.
            line = (knots - knots.mean()) / knots.std()
            heights = np.column_stack([heights, 4 * heights[:, -1].std() * line])
        self._warp = warp
        self._ends = distinct.min(), distinct.max()
        self._spline = CubicSpline(knots, heights, bc_type="natural")
        self._rank = PchipInterpolator(*marks)
        self._frequencies = np.arange(count) + 1
        self.sizes = [heights.shape[1], count]

    def __call__(self, x: Array) -> Array:
        x = self._warp(x)
        inside = x.clip(*self._ends)  # Beyond its ends a curve goes straight on.
        smooth = self._spline(inside)
        outside = np.flatnonzero(x != inside)
        smooth[outside] += (x - inside)[outside, None] * self._spline(inside[outside], 1)
        rough = np.cos(np.pi * np.outer(self._rank(inside), self._frequencies)) / self._frequencies
        return np.hstack([smooth, rough])


def rank_table(distinct: Array, counts: Array) -> RankTable:
    """Return ranks that follow the rows, but leave room between any two distinct values."""
    places = np.linspace(0, 1, min(len(distinct), 9))
    shares = 0.5 * counts / counts.sum() + 0.5 / len(distinct)
    values = weighted_quantiles(distinct, places, shares)
    if len(distinct) == len(places):
        values = distinct
    return RankTable(0.9 * values + 0.1 * (distinct[0] + places * np.ptp(distinct)), places)


class Curve(Transform):
    """The transform behind `s(x)`: the columns of a curve, less the line that is a plain term.

    `counts` say how often each training row was seen, and `curves` is how many the formula has.
    After the first call, `part` says of each column whether it is smooth (0) or rough (1), and
    `category` which of the `categories` it belongs to.
    """

    def __init__(self, counts: Array | None = None, curves: int = 1) -> None:
        self._counts = counts
        self._curves = curves
        self._basis: Basis | None = None
        self._unit = 1.0
        self._lines = np.zeros(0)
        self._scales = np.zeros(0)
        self.categories: list[object] | None = None
        self.part = np.zeros(0, int)
        self.category = np.zeros(0, int)

    def __call__(
        self, x: ArrayLike, by: object = None, period: float | None = None, **_direction: bool
    ) -> Array:
        """Return the curve's columns at x. The first call learns the basis.

        `by` holds categories, each with a curve of its own, or numbers that multiply the curve. Two
        numbers count as categories. The columns are the same whether or not the curve is monotone.
        """
        if np.asarray(x).dtype.kind not in "biuf":
            raise ValueError("a curve needs numbers. For categories, write (1 | column)")
        values = np.asarray(x, dtype=float)
        if not np.isfinite(values).all():
            raise ValueError("some of its values are NaN or infinite")
        is_coded = isinstance(by, tuple)  # what `C` returns, with the values first
        labels = None if by is None else pd.Series(by[0] if isinstance(by, tuple) else by)
        if self._basis is None:
            self._learn(values, labels, is_coded, period)
        assert self._basis is not None
        codes, factors = self._categories_and_factors(labels, len(values))
        bends = self._basis(values)
        line = self._line(values)
        columns = np.zeros((len(values), len(self._lines), bends.shape[1]))
        for code, coefficients in enumerate(self._lines):
            rows = codes == code
            columns[rows, code] = (bends[rows] - line[rows] @ coefficients) * self._scales
        return columns.reshape(len(values), len(self.part)) * factors

    def _line(self, x: Array) -> Array:
        """Return the columns that plain terms give: a constant, and a line unless periodic."""
        if self.span is None:
            return np.ones((len(x), 1))
        return np.vander((x - self.span[0]) / np.ptp(self.span), 2)

    def categories_of(self, by: ArrayLike) -> Array:
        """Return the position of each row's category among the `categories`."""
        labels = pd.Series(by[0] if isinstance(by, tuple) else by)
        return self._categories_and_factors(labels, len(labels))[0].astype(int)

    def _categories_and_factors(
        self, by: pd.Series | None, size: int
    ) -> tuple[Array, Array | float]:
        """Return each row's category, which names its curve, and the factor on that curve."""
        if by is None:
            return np.zeros(size, int), 1.0
        if self.categories is None:
            return np.zeros(size, int), by.to_numpy(float)[:, None] / self._unit
        return frames.as_known(by, self.categories, extend=False).codes, 1.0

    def _new_basis(self, x: Array, period: float | None, curves: int) -> Basis:
        """Return a basis with as many functions as the rows can bear, for so many `curves`."""
        assert self._counts is not None
        affordable = min(
            constants.COSINES_IN_ALL / self._curves, self._counts.sum() / constants.ROWS_A_COSINE
        )
        most = int(np.clip(affordable / curves, constants.FEWEST_COSINES, constants.MOST_COSINES))
        if period:
            return FourierBasis(x, period, most)
        warp = find_warp(x)
        distinct, places = np.unique(warp(x), return_inverse=True)
        return SplineAndCosines(
            distinct, rank_table(distinct, np.bincount(places, self._counts)), most, warp
        )

    def _learn(self, x: Array, by: pd.Series | None, is_coded: bool, period: float | None) -> None:
        """Find the categories, the basis and the columns' scales from the training rows."""
        if period is not None and not 0 < period < np.inf:
            raise ValueError("`period` must be a positive number")
        if self._counts is None:
            self._counts = np.ones(len(x))
        counts = self._counts
        if by is not None and (is_coded or by.dtype.kind not in "iuf" or by.nunique() == 2):
            self.categories = pd.Categorical(by).remove_unused_categories().categories.tolist()
        elif by is not None:
            self._unit = np.sqrt(np.average(by**2, weights=counts))
        curves = len(self.categories or [0])
        self._basis = self._new_basis(x, period, curves)
        self.span = None if period else (float(x.min()), float(x.max()))

        codes = self._categories_and_factors(by, len(x))[0]
        bends = self._basis(x) * np.sqrt(counts)[:, None]
        line = self._line(x) * np.sqrt(counts)[:, None]
        members = [codes == code for code in range(curves)]
        self._lines = np.stack([np.linalg.lstsq(line[rows], bends[rows])[0] for rows in members])
        for rows, coefficients in zip(members, self._lines):
            bends[rows] -= line[rows] @ coefficients
        part = np.repeat([0, 1], self._basis.sizes)
        # With unit variances, each part has a mean square of one.
        squares = np.bincount(part, (bends**2).sum(axis=0) / counts.sum())
        self._scales = 1 / np.sqrt(squares + 1e-300)[part]
        self.part = np.tile(part, curves)
        self.category = np.repeat(np.arange(curves), len(part))
