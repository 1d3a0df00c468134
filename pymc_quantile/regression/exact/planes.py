"""Exact quantile planes under many sets of weights: setting up the walks of `simplex`."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_quantile.common.types import Array
from pymc_quantile.regression.exact.simplex import LANES, walk

_JITTER = 1e-9  # of the response's typical distance from its median
_WATCHED_SDS = 4.0  # A plane seldom moves further at any row, and a walk that does is made again.


class Solutions(NamedTuple):
    """For each set of weights: the plane, the rows that it passes through, and the pivots."""

    planes: Array
    vertices: Array
    pivots: Array


def break_ties(x: Array, y: Array) -> Array:
    """A response with the same best vertices, but no extra row on any plane to stall a walk."""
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
    """The median distance from zero of those that are not zero."""
    distances = np.abs(values[values != 0])
    return float(np.median(distances)) if len(distances) else 1.0


def _spans_constant(x: Array) -> bool:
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
        """`weights` has shape (draw, row), and a mean of about one."""
        terms, rows = self._x.shape
        count = len(weights)
        out = (
            np.empty((count, terms)),
            np.empty((count, terms), np.int64),
            np.empty(count, np.int64),
        )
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
            out,
            scratch,
        )
        if out[2].min() < 0:
            raise ValueError(
                f"No plane could be found at level {self._level:g}, as the terms are too nearly "
                "collinear. Drop a term, or merge rare categories."
            )
        return Solutions(out[0], self._order[out[1]], out[2])


def exact_planes(x: Array, y: Array, weights: Array, levels: Array) -> Solutions:
    """The plane of least weighted check loss at each level. Each starts from its neighbour's."""
    untied = break_ties(x, y)
    weights = weights[None] / weights.mean()
    vertex = linalg.qr(x.T, pivoting=True, mode="r")[1][: x.shape[1]].astype(np.int64)
    found = []
    for level in levels:
        found.append(Walker(x, y, untied, level, vertex)(weights))
        vertex = found[-1].vertices[0]
    return Solutions(*map(np.concatenate, zip(*found)))
