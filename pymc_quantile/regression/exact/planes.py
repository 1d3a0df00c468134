"""Exact quantile planes under many sets of weights: setting up the walks of `simplex`."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_quantile.common.types import Array
from pymc_quantile.regression.exact.simplex import LANES, walk

_JITTER = 1e-9  # of the response's typical distance from its median
_WATCHED_SDS = 4.0  # A plane seldom moves further at any row, and a walk that does is made again.


class Solutions(NamedTuple):
    """The best planes under several sets of weights, with their rows and the pivots taken."""

    planes: Array
    vertices: Array
    pivots: Array


def break_ties(x: Array, y: Array) -> Array:
    """Return a response with the same best vertices, but no extra row on any plane.

    Such a row would stall a walk.
    """
    centred = y - np.median(y) if _spans_constant(x) else y
    residuals = centred
    for _ in range(3):  # A steep plane would hide its residuals under the jitter.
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


class Walker:
    """Finds one level's planes, starting each walk from `vertex`.

    `x` (row, term) should have about orthonormal columns. The walk follows `untied`, from
    `break_ties`, but the planes pass through `y` itself, so a plane on a heap is exactly flat.
    Given the planes' `covariance`, only rows near the plane are watched (Portnoy and Koenker).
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
            near = np.count_nonzero(distance < _WATCHED_SDS) + 2 * terms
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
        """Return the best plane for each row of `weights` (draw, row), which average one."""
        terms, rows = self._x.shape
        count = len(weights)
        planes = np.empty((count, terms))
        vertices = np.empty((count, terms), np.int64)
        pivots = np.empty(count, np.int64)
        scratch = np.empty((3, rows)), np.empty((terms + 3, terms)), np.empty(LANES)
        pulls = weights @ self._scores
        weights = np.ascontiguousarray(weights)
        walk(
            self._x,
            self._start,
            pulls,
            weights,
            self._order,
            self._level,
            self.near,
            self._y,
            (planes, vertices, pivots),
            scratch,
        )
        if pivots.min() < 0:
            raise ValueError(
                f"No plane could be found at level {self._level:g}, as the terms are too nearly "
                "collinear. Drop a term, or merge rare categories."
            )
        return Solutions(planes, self._order[vertices], pivots)


def exact_planes(x: Array, y: Array, weights: Array, levels: Array) -> Solutions:
    """Return the plane of least weighted check loss at each level. Each starts from the last."""
    untied = break_ties(x, y)
    weights = weights[None] / weights.mean()
    vertex = linalg.qr(x.T, pivoting=True, mode="r")[1][: x.shape[1]].astype(np.int64)
    solutions = []
    for level in levels:
        solutions.append(Walker(x, y, untied, level, vertex)(weights))
        vertex = solutions[-1].vertices[0]
    return Solutions(*map(np.concatenate, zip(*solutions)))
