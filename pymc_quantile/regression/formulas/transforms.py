"""The functions of a formula that learn from the training rows: splines, `poly` and `scale`.

Each class is called first on the training rows. Saved coefficients belong to these very bases, so
a test holds them equal to recorded columns.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pymc_quantile.common.types import Array


class Transform:
    """A function in a formula that learns from the training rows, on its first call.

    `span` is the range beyond which its columns are extrapolated, if there is one.
    """

    __stateful_transform__ = True
    span: tuple[float, float] | None = None


class Center(Transform):
    """`center`: subtracts the training rows' mean."""

    mean: float | None = None

    def __call__(self, x: Array) -> Array:
        if self.mean is None:
            self.mean = np.mean(x)
        return x - self.mean


class Scale(Transform):
    """`scale`: subtracts the training rows' mean, and divides by their sd."""

    moments: tuple[float, float] | None = None

    def __call__(self, x: Array) -> Array:
        if self.moments is None:
            self.moments = np.mean(x), np.std(x)
        return (x - self.moments[0]) / self.moments[1]


class Polynomial(Transform):
    """`poly`: powers made orthonormal over the training rows, unless they are `raw`."""

    def __init__(self) -> None:
        self._steps: list[tuple[float, float]] = []  # each power's mean of x, and its squared norm

    def __call__(self, x: ArrayLike, degree: int = 1, raw: bool = False) -> Array:
        values = np.asarray(x, dtype=float)
        if raw:
            return values[:, None] ** np.arange(1, degree + 1)
        before = np.zeros_like(values)
        power = np.ones_like(values)
        columns = []
        for k in range(degree + 1):
            if k == len(self._steps):
                self._steps.append(((values * power**2).sum() / (power**2).sum(), (power**2).sum()))
            mean, norm = self._steps[k]
            columns.append(power / np.sqrt(norm))
            # The three-term recurrence of orthogonal polynomials.
            after = (values - mean) * power - norm / self._steps[k - 1][1] * before
            before = power
            power = after
        return np.column_stack(columns[1:])


class _Spline(Transform):
    """What the spline bases share: a way to take their mean out."""

    def __init__(self) -> None:
        self._knots = np.zeros(0)
        self._spline: Callable[..., Array] = np.zeros_like  # until the first call has fitted one
        self._mirror: Array | None = None

    def _centred(self, basis: Array, center: bool) -> Array:
        """With `center`, return the columns that a Householder reflection leaves with mean zero."""
        if not center:
            return basis
        if self._mirror is None:
            normal = basis.mean(axis=0) / np.linalg.norm(basis.mean(axis=0))
            normal[0] += 1 if normal[0] >= 0 else -1
            self._mirror = np.eye(len(normal)) - 2 * np.outer(normal, normal) / (normal @ normal)
        return basis @ self._mirror[:, 1:]


def _inner_knots(
    x: Array, df: int | None, knots: ArrayLike | None, others: int, span: tuple[float, float]
) -> Array:
    """Return the user's `knots`, or quantiles of x. `df` counts them and `others` more columns."""
    if not span[0] < span[1]:
        raise ValueError("its values, or its bounds, do not span a range")
    if df is not None and (not isinstance(df, int | np.integer) or df < others):
        raise ValueError(f"`df` must be a whole number from {others}")
    if knots is None:
        if df is None:
            raise ValueError("it needs `df` or `knots`")
        inner = np.percentile(x, 100 * np.linspace(0, 1, df - others + 2)[1:-1])
    else:
        inner = np.sort(np.asarray(knots, dtype=float), axis=None)
    if df is not None and len(inner) != df - others:
        raise ValueError(f"df={df} goes with {df - others} knots, not {len(inner)}")
    if not np.all((span[0] <= inner) & (inner <= span[1])):
        raise ValueError(f"its knots must lie between its bounds, {span[0]:g} and {span[1]:g}")
    return inner


def _span(x: Array, lower: float | None, upper: float | None) -> tuple[float, float]:
    """Return the given bounds, or in their place the least and the greatest of x."""
    return float(x.min() if lower is None else lower), float(x.max() if upper is None else upper)


class BSplines(_Spline):
    """`bs`: a basis of B-splines. Beyond its bounds the end polynomials go on."""

    def __call__(
        self,
        x: ArrayLike,
        df: int | None = None,
        knots: ArrayLike | None = None,
        degree: int = 3,
        intercept: bool | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        center: bool = True,
    ) -> Array:
        from scipy.interpolate import BSpline

        values = np.asarray(x, dtype=float)
        center = center if intercept is None else not intercept
        if self.span is None:
            if not isinstance(degree, int) or degree < 0:
                raise ValueError("`degree` must be a whole number from 0")
            span = _span(values, lower_bound, upper_bound)
            others = degree + 1 - bool(center)
            ends = np.repeat(span, degree + 1)
            inner = _inner_knots(values, df, knots, others, span)
            if np.unique(np.append(ends, inner), return_counts=True)[1].max() > degree + 1:
                # So many knots on one tied value would leave a spline with no support.
                inner = _inner_knots(np.unique(values), df, knots, others, span)
            self.span = span
            self._knots = np.sort(np.append(ends, inner))
        each = np.eye(len(self._knots) - degree - 1)
        return self._centred(BSpline(self._knots, each, degree)(values), center)


def _cubic_knots(
    x: Array, df: int | None, knots: ArrayLike | None, others: int, span: tuple[float, float]
) -> Array:
    """Return the increasing knots of a cubic spline, with its two bounds."""
    distinct = np.unique(x[(span[0] <= x) & (x <= span[1])])
    inner = _inner_knots(distinct, 10 if df is None and knots is None else df, knots, others, span)
    every = np.concatenate([span[:1], inner, span[1:]])
    if np.any(np.diff(every) <= 0) or len(np.unique(x)) <= len(inner):
        raise ValueError("its knots repeat, or outnumber the distinct values. Lower `df`")
    return every


class NaturalSplines(_Spline):
    """`cr`: natural cubic splines, each of which is one at a knot and zero at the others."""

    def __call__(
        self,
        x: ArrayLike,
        df: int | None = None,
        knots: ArrayLike | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        center: bool = True,
    ) -> Array:
        from scipy.interpolate import CubicSpline

        values = np.asarray(x, dtype=float)
        if self.span is None:
            span = _span(values, lower_bound, upper_bound)
            every = _cubic_knots(values, df, knots, 2 - bool(center), span)
            self.span = span
            self._spline = CubicSpline(every, np.eye(len(every)), 0, "natural")
        inside = values.clip(*self.span)
        basis = self._spline(inside) + (values - inside)[:, None] * self._spline(inside, 1)
        return self._centred(basis, center)


class CyclicSplines(_Spline):
    """`cc`: cubic splines that repeat with the `period`, each of which is one at one knot."""

    _start: float | None = None

    def __call__(
        self,
        x: ArrayLike,
        period: float,
        df: int | None = None,
        knots: ArrayLike | None = None,
        lower_bound: float | None = None,
        center: bool = True,
    ) -> Array:
        from scipy.interpolate import CubicSpline

        values = np.asarray(x, dtype=float)
        if self._start is None:
            if not 0 < period < np.inf:
                raise ValueError("`period` must be a positive number")
            start = _span(values, lower_bound, None)[0]
            wrapped = start + (values - start) % period
            span = (start, start + period)
            every = _cubic_knots(wrapped, df, knots, 1 - bool(center), span)
            each = np.eye(len(every) - 1)[np.arange(len(every)) % (len(every) - 1)]
            self._start = start
            self._spline = CubicSpline(every, each, 0, "periodic")
        return self._centred(self._spline(self._start + (values - self._start) % period), center)


TRANSFORMS: dict[str, type[Transform]] = {
    "bs": BSplines,
    "cc": CyclicSplines,
    "center": Center,
    "cr": NaturalSplines,
    "poly": Polynomial,
    "scale": Scale,
    "standardize": Scale,
}
