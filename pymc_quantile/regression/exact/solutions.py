"""Exact regression quantiles under many sets of weights: setting up the runs of `simplex`."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_quantile.common.types import Array
from pymc_quantile.regression.exact.simplex import LANES, pivot_to_optimum

_JITTER = 1e-9  # of the response's typical distance from its median
_NEAR_SDS = 4.0  # A fit seldom moves further at any row, and a run that does is repeated.


class Solutions(NamedTuple):
    """The optimal coefficients under several sets of weights, with their vertices and pivots."""

    coefficients: Array
    vertices: Array
    pivots: Array


def break_ties(x: Array, y: Array) -> Array:
    """Return a response with the same optimal vertices, none of which is degenerate.

    A degenerate vertex fits more rows than it has terms, which would stall the simplex method.
    """
    centred = y - np.median(y) if _spans_constant(x) else y
    residuals = centred
    for _ in range(3):  # A steep fit would hide its residuals under the jitter.
        is_near = np.abs(residuals) <= 10 * typical_size(residuals)
        residuals = residuals - x @ np.linalg.lstsq(x[is_near], residuals[is_near])[0]
        if typical_size(residuals) > 0.3 * typical_size(centred):
            break
    if 1e-13 < typical_size(residuals) / typical_size(centred) < 1e-3:
        centred = residuals
    jitter = _JITTER * np.random.default_rng(0).standard_normal(len(y))
    return centred / typical_size(centred) + jitter


def typical_size(values: Array) -> float:
    """Return the median distance from zero of the values that are not zero."""
    distances = np.abs(values[values != 0])
    return float(np.median(distances)) if len(distances) else 1.0


def _spans_constant(x: Array) -> bool:
    """Return whether some sum of the columns of x is constant."""
    one = np.ones(len(x))
    return bool(np.abs(x @ np.linalg.lstsq(x, one)[0] - one).max() < 1e-10)


class Simplex:
    """Solves one level's regression quantile under any weights, starting from `vertex`.

    `x` (row, term) should have about orthonormal columns. The pivots follow `untied`, from
    `break_ties`, but the fits pass through `y` itself, so one on a point mass is exactly flat.
    Given the coefficients' `covariance`, only rows near the fit take part (Portnoy and Koenker).
    """

    def __init__(
        self,
        x: Array,
        y: Array,
        untied: Array,
        level: float,
        vertex: Array,
        covariance: Array | None = None,
    ) -> None:
        size, terms = x.shape
        inverse = np.linalg.inv(x[vertex])
        residuals = untied - x @ (inverse @ untied[vertex])
        residuals[residuals == 0] = _JITTER**2
        order = np.arange(size)
        near = size
        if covariance is not None:
            sds = np.sqrt(np.abs(((x @ covariance) * x).sum(axis=1))) + _JITTER**2
            distance = np.abs(residuals) / sds
            distance[vertex] = -1
            order = np.argsort(distance, kind="stable")
            near = np.count_nonzero(distance < _NEAR_SDS) + 2 * terms
        residuals[vertex] = np.inf
        self._scores = x * np.where(np.isinf(residuals), 0, level - (residuals < 0))[:, None]
        padding = -size % LANES
        self._x = np.ascontiguousarray(np.pad(x[order].T, [(0, 0), (0, padding)]))
        self._start = (
            np.argsort(order)[vertex],
            np.ascontiguousarray(inverse.T),
            np.pad(residuals[order], (0, padding), constant_values=np.inf),
        )
        self._y = y[order]
        self._order = order
        self._level = float(level)
        self.near = int(min(near + -near % LANES, size + padding))

    def __call__(self, weights: Array) -> Solutions:
        """Return the solution for each row of `weights` (draw, row), which average one."""
        terms, rows = self._x.shape
        count = len(weights)
        coefficients = np.empty((count, terms))
        vertices = np.empty((count, terms), np.int64)
        pivots = np.empty(count, np.int64)
        scratch = np.empty((3, rows)), np.empty((terms + 3, terms)), np.empty(LANES)
        scores = weights @ self._scores
        weights = np.ascontiguousarray(weights)
        pivot_to_optimum(
            self._x,
            self._start,
            scores,
            weights,
            self._order,
            self._level,
            self.near,
            self._y,
            (coefficients, vertices, pivots),
            scratch,
        )
        if pivots.min() < 0:
            raise ValueError(
                f"No regression quantile could be found at level {self._level:g}, as the terms are "
                "too nearly collinear. Drop a term, or merge rare categories."
            )
        return Solutions(coefficients, self._order[vertices], pivots)


def regression_quantiles(x: Array, y: Array, weights: Array, levels: Array) -> Solutions:
    """Return the coefficients of least weighted check loss at each level, solved in order."""
    untied = break_ties(x, y)
    weights = weights[None] / weights.mean()
    vertex = linalg.qr(x.T, pivoting=True, mode="r")[1][: x.shape[1]].astype(np.int64)
    solutions = []
    for level in levels:
        solutions.append(Simplex(x, y, untied, level, vertex)(weights))
        vertex = solutions[-1].vertices[0]
    return Solutions(*map(np.concatenate, zip(*solutions)))
