"""A base distribution that follows the sample.

Its quantile function is linear in logit(u) between a few of the order statistics, flat across
heavy ties, and generalised Pareto beyond the extremes. It never strays from the empirical CDF by
more than half a standard error, so reading a level between two knots adds no bias to speak of.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import digamma, expit, logit, ndtr, ndtri

from pymc_quantile.common.types import Array

_TOLERANCE = 0.5  # in standard errors of the empirical CDF
_TAIL_SHAPE_SD = 0.6  # of the prior that shrinks a fitted shape towards the exponential's zero
_SHAPE_ERROR = 0.2  # about the standard error of a shape that was fitted to a few dozen values
_SCALE_ERROR = (-1.0, 1.5)  # the mean and sd of the log of a factor on the fitted scale
_LARGEST_FACTOR = 5.0  # The 4% of draws beyond it would swamp the sd of the mean.
# That uncertainty alone should not take away the variance, which ends at a shape of 0.5, nor ever
# the mean.
_HEAVIEST_BY_ERROR = (0.5, 0.85)
_LIGHTEST = 1e-9  # the exponential tail


@dataclass(frozen=True)
class EmpiricalBase:
    """The law whose quantile function runs through the points (u, x), with Pareto tails.

    `tails` has a row for each side, lower first: scale, shape, and the distance to the bound. With
    `by_draw` (draw, side, 2) in place of those scales and shapes, arguments must have the axes
    (draw, row, point).
    """

    u: Array
    x: Array
    tails: Array
    by_draw: Array | None = None

    def with_uncertain_tails(self, draws: int, rng: np.random.Generator) -> "EmpiricalBase":
        """Return the base with a tail's scale and shape for each draw, as no value shows those.

        The scale's median is below the fitted one, and its mean above. A sample whose extremes are
        large by chance would otherwise have them counted twice, in its mean and its Gini index.
        """
        scale, shape, _ = self.tails.T
        heaviest = np.clip(shape + _SHAPE_ERROR, *_HEAVIEST_BY_ERROR)
        to_bound = np.maximum(heaviest - shape, 1e-9) / _SHAPE_ERROR
        shapes = shape + _SHAPE_ERROR * ndtri(rng.random((draws, 2)) * ndtr(to_bound))
        scales = scale * np.minimum(rng.lognormal(*_SCALE_ERROR, (draws, 2)), _LARGEST_FACTOR)
        return replace(self, by_draw=np.stack([scales, np.maximum(shapes, _LIGHTEST)], axis=-1))

    def _tail(self, side: int, where: Array) -> tuple[Array, Array, float]:
        """Return a tail's scale and shape at the entries `where`, and its distance to the bound."""
        if self.by_draw is None:
            return tuple(self.tails[side])
        of_draws = self.by_draw[np.nonzero(where)[0], side]
        return of_draws[:, 0], of_draws[:, 1], self.tails[side, 2]

    def _for_each_draw(self, values: Array) -> Array:
        """Return the values with a first axis of draws, if the tails differ between draws."""
        return values if self.by_draw is None else values + np.zeros((len(self.by_draw), 1, 1))

    def ppf(self, u: Array) -> Array:
        """Return the quantiles at the levels u."""
        u = self._for_each_draw(u)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            x = np.interp(logit(u), logit(self.u), self.x)
            for side, share in enumerate((u / self.u[0], (1 - u) / (1 - self.u[-1]))):
                scale, shape, to_bound = self._tail(side, share < 1)
                if self.tails[side, 0] > 0 and to_bound > 0:
                    free = scale * np.expm1(-shape * np.log(share[share < 1])) / shape
                    # Halfway to a bound, the tail starts to bend so as never to touch it.
                    bent = to_bound * (1 - np.exp(1 - 2 * free / to_bound) / 2)
                    x[share < 1] += (2 * side - 1) * np.where(free > to_bound / 2, bent, free)
        return x

    def _cdf_and_pdf(self, x: Array, side: str) -> tuple[Array, Array]:
        """Return the CDF and the density at x. `side` says which side of a point mass is meant."""
        x = self._for_each_draw(x)
        z = logit(self.u)
        after = np.searchsorted(self.x, x, side)  # type: ignore[call-overload]
        i = np.clip(after - 1, 0, len(z) - 2)
        with np.errstate(all="ignore"):
            derivative = (z[i + 1] - z[i]) / (self.x[i + 1] - self.x[i])
            cdf = expit(z[i] + (x - self.x[i]) * derivative)
            pdf = cdf * (1 - cdf) * derivative
            for end, outside in enumerate((after == 0, after == len(z))):
                scale, shape, to_bound = self._tail(end, outside)
                excess = np.abs(x[outside] - self.x[-end])
                bent = excess > to_bound / 2
                free = np.where(
                    bent, to_bound / 2 * (1 - np.log(2 * (1 - excess / to_bound))), excess
                )
                possible = (excess < to_bound) & (scale > 0) & (scale + shape * free > 0)
                mass = abs(end - self.u[-end]) * np.exp(-np.log1p(shape * free / scale) / shape)
                density = (
                    mass / (scale + shape * free) / np.where(bent, 2 * (1 - excess / to_bound), 1)
                )
                cdf[outside] = np.abs(end - np.where(possible, mass, 0))
                pdf[outside] = np.where(possible, density, 0)
        return cdf, pdf

    def cdf(self, x: Array, *, strict: bool = False) -> Array:
        """Return P(X <= x), or P(X < x) if `strict`."""
        return self._cdf_and_pdf(x, "left" if strict else "right")[0]

    def pdf(self, x: Array) -> Array:
        """Return the density of the continuous part."""
        return self._cdf_and_pdf(x, "right")[1]

    def of_rows(self, rows: Array) -> "EmpiricalBase":
        """Return this same base, which all rows share."""
        return self

    @classmethod
    def through(
        cls, u: Array, x: Array, size: float, bounds: tuple[float, float]
    ) -> "EmpiricalBase":
        """Return the base along these points of the quantile function of `size` values."""
        tails = [
            [*_fit_tail(u, -x, size), x[0] - bounds[0]],
            [*_fit_tail(1 - u[::-1], x[::-1], size), bounds[1] - x[-1]],
        ]
        keep = _corners(u, x, size)
        return cls(u[keep], x[keep], np.array(tails))


def _corners(u: Array, x: Array, size: float) -> Array:
    """Return a mask of the points to keep, by Douglas and Peucker's thinning.

    Both ends of any tie that is wider than the tolerance are kept.
    """
    tolerance = np.maximum(_TOLERANCE * np.sqrt(u * (1 - u) / size), 0.5 / size)
    z = logit(u)
    ties = np.flatnonzero((np.diff(x) == 0) & (np.diff(u) > tolerance[1:]))
    keep = np.zeros(len(u), dtype=bool)
    keep[np.concatenate([[0, -1], ties, ties + 1])] = True
    corners = np.flatnonzero(keep)
    spans = list(pairwise(corners))
    for first, last in spans:
        if last - first < 2 or x[first] == x[last]:
            continue
        inner = slice(first + 1, last)
        line = expit(z[first] + (z[last] - z[first]) * (x[inner] - x[first]) / (x[last] - x[first]))
        error = np.round(np.abs(line - u[inner]) / tolerance[inner], 6)
        if error.max() > 1:
            worst = first + 1 + error.argmax()
            keep[worst] = True
            spans += [(first, worst), (worst, last)]
    return keep


def _fit_tail(mass: Array, x: Array, size: float) -> tuple[float, float]:
    """Return a Pareto scale and shape beyond x[0], where x falls as the tail's `mass` grows.

    Each halving of a Pareto tail's mass is 2**shape times as long as the last, so the shape is
    the slope of the log lengths. It is shrunk towards an exponential tail, and kept above it.
    """
    if x[1] == x[0] and (mass[1] - mass[0]) * size > 2:
        return 0.0, 1.0  # A point mass at the very end is a bound.
    most = max(min(0.25, 6 / np.sqrt(size)), min(2 * mass[0], mass[-1]))
    edges = np.geomspace(mass[0], most, 1 + max(1, round(np.log2(most / mass[0]))))
    lengths = -np.diff(np.interp(np.log(edges), np.log(mass), x)) / np.diff(np.log(edges))
    counts = np.maximum(np.diff(edges) * size, 1.0)[lengths > 0]
    if not len(counts):
        return (x[0] - x[-1]) / size, _LIGHTEST
    depth = np.log(mass[0] / np.sqrt(edges[1:] * edges[:-1]))[lengths > 0]
    logs = np.log(lengths[lengths > 0]) - digamma(counts) + np.log(counts)
    centred = depth - np.average(depth, weights=counts)
    shape = (counts * centred) @ logs / (counts @ centred**2 + _TAIL_SHAPE_SD**-2)
    scale = np.exp(np.average(logs - shape * depth, weights=counts))
    return float(scale), float(np.clip(shape, _LIGHTEST, 2))
