"""The columns of `s(...)`: curves whose coefficients are independent normals a priori.

A curve has two parts, each with a variance that the data choose. The smooth part is a cubic spline
whose second derivative is white noise. The rough part is a random walk in the covariate's rank, for
what changes faster than a spline's knots. Neither holds the straight line, which is a plain term.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas import frames
from pymc_quantile.regression.formulas.transforms import Transform

_KNOTS, _WAVES = 20, 40
_ROWS_A_WAVE, _FEWEST_WAVES = 12, 8  # With fewer rows, the roughness could not be told from noise.
_FEWEST_VALUES = 3
_MOST_COLUMNS = 1500


class _Bends:
    """Called with x, it gives both parts side by side. `sizes` are their numbers of columns."""

    def __init__(self, x: Array, period: float | None, most: int) -> None:
        from scipy.interpolate import CubicSpline, PchipInterpolator

        self._period, self._start = period, x.min()
        distinct = np.unique(self._wrapped(x).round(9) if period else x)
        if len(distinct) < _FEWEST_VALUES:
            raise ValueError(
                f"a curve needs {_FEWEST_VALUES} distinct values. Make it a plain term"
            )
        count = min(len(distinct) - 1, most)
        if period:
            self._frequencies = np.arange(max(count // 2, 1)) + 1
            self.sizes = [2 * min(len(self._frequencies), _KNOTS // 2), 2 * len(self._frequencies)]
            return
        places = np.linspace(0, 1, min(count + 1, _KNOTS))
        knots = 0.75 * np.quantile(distinct, places) + 0.25 * (x.min() + places * np.ptp(x))
        natural = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        points = (
            knots[:-1, None] + np.diff(knots)[:, None] * (0.5 + np.array([-1, 1]) / 12**0.5)
        ).ravel()
        root = natural(points, 2) * np.sqrt(np.diff(knots).repeat(2))[:, None]
        _, sizes, axes = np.linalg.svd(root, full_matrices=False)
        axes *= np.copysign(1, axes[:, :1])  # Saved effects need the same signs from any LAPACK.
        self._spline = CubicSpline(knots, axes[:-2].T / sizes[:-2], bc_type="natural")
        places = np.linspace(0, 1, 9)
        self._rank = PchipInterpolator(
            0.9 * np.quantile(x, places) + 0.1 * (x.min() + places * np.ptp(x)), places
        )
        self._frequencies, self._end = np.arange(count) + 1, x.max()
        self.sizes = [len(knots) - 2, count]

    def _wrapped(self, x: Array) -> Array:
        return (x - self._start) / self._period % 1

    def __call__(self, x: Array) -> Array:
        k = self._frequencies
        if self._period:
            angles = 2 * np.pi * np.outer(self._wrapped(x), k)
            waves, k = (
                np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(x), -1),
                k.repeat(2),
            )
            return np.hstack([(waves / k**2)[:, : self.sizes[0]], waves / k])
        inside = x.clip(self._start, self._end)  # Beyond its ends a curve goes straight on.
        smooth = self._spline(inside) + (x - inside)[:, None] * self._spline(inside, 1)
        return np.hstack([smooth, np.cos(np.pi * np.outer(self._rank(inside), k)) / k])


class Curve(Transform):
    """`by` holds categories, each with a curve of its own, or numbers that multiply the curve.

    Two numbers count as categories. `part` says of each column whether it is smooth (0) or rough
    (1), and `owner` which category it belongs to.
    """

    categories: list[object] | None = None
    _bends: _Bends | None = None

    def __call__(self, x: ArrayLike, by: object = None, period: float | None = None) -> Array:
        if np.asarray(x).dtype.kind not in "biuf":
            raise ValueError("a curve needs numbers. For categories, write (1 | column)")
        values = np.asarray(x, dtype=float)
        if not np.isfinite(values).all():
            raise ValueError("some of its values are NaN or infinite")
        is_coded = isinstance(by, tuple)  # what `C` returns, with the values first
        labels = None if by is None else pd.Series(by[0] if isinstance(by, tuple) else by)
        if self._bends is None:
            self._learn(values, labels, is_coded, period)
        assert self._bends is not None
        codes, factors = self._owners(labels, len(values))
        bends, line = self._bends(values), self._line(values)
        columns = np.zeros((len(values), len(self._lines), bends.shape[1]))
        for code, own in enumerate(self._lines):
            rows = codes == code
            columns[rows, code] = (bends[rows] - line[rows] @ own) * self._scales
        return columns.reshape(len(values), -1) * factors

    def _line(self, x: Array) -> Array:
        return (
            np.vander((x - self.span[0]) / np.ptp(self.span), 2)
            if self.span
            else np.ones((len(x), 1))
        )

    def _owners(self, by: pd.Series | None, size: int) -> tuple[Array, Array | float]:
        if by is None or self.categories is None:
            return np.zeros(size, int), 1.0 if by is None else by.to_numpy(float)[
                :, None
            ] / self._unit
        return frames.as_known(by, self.categories, extend=False).codes, 1.0

    def _learn(self, x: Array, by: pd.Series | None, is_coded: bool, period: float | None) -> None:
        if period is not None and not 0 < period < np.inf:
            raise ValueError("`period` must be a positive number")
        if by is not None and (is_coded or by.dtype.kind not in "iuf" or by.nunique() == 2):
            self.categories = pd.Categorical(by).remove_unused_categories().categories.tolist()
        elif by is not None:
            self._unit = np.sqrt(np.mean(by**2))
        count = len(self.categories or [0])
        self._bends = _Bends(
            x,
            period,
            int(
                np.clip(
                    min(_MOST_COLUMNS / 6, len(x) / _ROWS_A_WAVE) / count, _FEWEST_WAVES, _WAVES
                )
            ),
        )
        self.span = None if period else (float(x.min()), float(x.max()))
        codes, bends, line = self._owners(by, len(x))[0], self._bends(x), self._line(x)
        self._lines = np.stack(
            [np.linalg.lstsq(line[codes == k], bends[codes == k])[0] for k in range(count)]
        )
        for code, own in enumerate(self._lines):
            bends[codes == code] -= line[codes == code] @ own
        part = np.repeat([0, 1], self._bends.sizes)
        # With unit variances, each part has a mean square of one.
        self._scales = 1 / np.sqrt(np.bincount(part, (bends**2).mean(axis=0)) + 1e-300)[part]
        self.part, self.owner = np.tile(part, count), np.repeat(np.arange(count), len(part))
