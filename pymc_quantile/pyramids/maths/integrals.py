"""Integrals of a quantile function with its tails, for the mean and inequality (§9.6)."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.maths.draws import FamilyBase, PyramidDraws
from pymc_quantile.pyramids.maths.tree import pad

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(7)
_EDGES = np.arange(-27.0, 27.1, 1.0)  # of the panels, in logit(level)
_RESOLVED = 1 - 1e-12  # closer to one, the base's quantiles are rounding noise

# The integral of the base's quantile function from 0 to u.
_PARTIAL_MEANS: dict[str, Callable[..., Array]] = {
    "exponential": lambda u, scale: scale * (u + special.xlog1py(1 - u, -u)),
    "gamma": lambda u, k, scale: k * scale * special.gammainc(k + 1, special.gammaincinv(k, u)),
    "lognormal": lambda u, mu, s: np.exp(mu + s**2 / 2) * special.ndtr(special.ndtri(u) - s),
    "normal": lambda u, mu, sigma: mu * u - sigma * stats.norm.pdf(special.ndtri(u)),
    "uniform": lambda u, lower, upper: lower * u + (upper - lower) * u**2 / 2,
}


def partial_means(draws: PyramidDraws, levels: Array) -> Array:
    """Return the integral of Q from 0 to each level. It is infinite where a tail is too heavy."""
    base = draws.base
    if draws.smooth or not isinstance(base, FamilyBase) or base.family not in _PARTIAL_MEANS:
        return quadrature(draws, levels, np.ones_like)
    # Inside a cell Q is the base's quantile function at a constant speed.
    edges = np.union1d(pad(draws.levels), levels)
    knots = pad(draws.knots)[:, draws.rows]
    speed = np.diff(pad(draws.levels)) / np.diff(knots)
    u = draws.unit_quantile(edges)
    u[..., -1] = 1.0
    pieces = np.diff(_PARTIAL_MEANS[base.family](u, *base.parameters))
    totals = (pieces * speed[..., np.searchsorted(draws.levels, edges[1:])]).cumsum(axis=-1)
    return np.where(levels > 0, totals[..., np.searchsorted(edges[1:], levels)], 0.0)


def gini_numerator(draws: PyramidDraws) -> Array:
    """Return the integral of (2 level - 1) Q, which is the mean times the Gini index."""
    return quadrature(draws, np.ones(1), lambda level: 2 * level - 1)


def quadrature(draws: PyramidDraws, levels: Array, weight: Callable[[Array], Array]) -> Array:
    """Return the integral of weight * Q up to each level, by Gauss-Legendre panels in its logit."""
    stops = special.logit(levels)
    breaks = np.concatenate([special.logit(draws.levels), stops]).clip(_EDGES[2], _EDGES[-3])
    edges = np.union1d(_EDGES, breaks)

    def panel(index: int) -> Array:
        start = edges[:-1][index]
        stop = edges[1:][index]
        level = special.expit(start + (stop - start) * (1 + _NODES) / 2)
        factor = _WEIGHTS * (stop - start) / 2 * level * (1 - level) * weight(level)
        return draws.quantile(level) @ factor

    def is_resolved(index: int) -> Array:
        return draws.unit_quantile(special.expit(edges[[index + 1]]))[..., 0] < _RESOLVED

    before = panel(0)
    last = panel(1)
    spread = np.ptp(draws.quantile(np.array([0.01, 0.99])), axis=-1)
    total = _beyond(last, before, spread)
    result = np.zeros((*total.shape, len(levels)))
    with np.errstate(invalid="ignore"):
        for index in range(len(edges) - 1):
            value = panel(index)
            if edges[index] > _EDGES[-12]:
                value = np.where(is_resolved(index), value, last * _ratio(before, last))
            total = total + value
            before = last
            last = value
            result[..., stops >= edges[index + 1]] = total[..., None]
        result[..., levels == 1] += _beyond(before, last, spread)[..., None]
    return result


def _ratio(inner: Array, outer: Array) -> Array:
    """Return the outer panel's part over the inner one's, or zero if their signs differ."""
    return np.divide(outer, inner, out=np.zeros_like(outer), where=inner * outer > 0)


def _beyond(inner: Array, outer: Array, spread: Array) -> Array:
    """Return the integral beyond the `outer` panel, as the sum of a geometric series.

    Far out, panels of equal width shrink geometrically, or else the integral diverges.
    """
    # Where Q passes through zero, negligible panels can grow too.
    ratio = np.where(np.abs(outer) < 1e-10 * spread, 0, _ratio(inner, outer))
    with np.errstate(divide="ignore"):
        return np.where(ratio < 0.99, outer * ratio / (1 - ratio), np.copysign(np.inf, outer))
