"""Rubin's Bayesian bootstrap of the exact planes.

A draw gives the rows Dirichlet weights, and finds every level's plane under those same weights.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.designs.units import Units
from pymc_quantile.numerics.workers import Workers
from pymc_quantile.regression.exact.planes import Walker, break_ties, exact_planes

_BLOCK_SECONDS = 0.2  # of `expected_seconds`, which is how long Ctrl-C may have to wait
_ON_PLANE = 1e-7  # for a response from `break_ties`, whose jitter is a hundredth of it
_SCOUTS = 24  # draws that only show how far the planes move, and whether they lie on a heap


class PlaneDraws(NamedTuple):
    """Draws of exact `planes` (draw, level, term), with the `pivots` that each draw took.

    `heaped` is as in `engine.planes.Planes`.
    """

    planes: Array
    pivots: Array
    heaped: Array


def expected_seconds(rows: int, terms: int, units: float, levels: int) -> float:
    """Return what one draw should take on one core, given the number of independent `units`.

    This formula stands in for the clock, so that a seed fixes the result.
    """
    watched = min(rows, 3.5 * rows * np.sqrt(terms / units))
    pivot = 0.25e-9 * watched * (terms + 6) + 1.5e-9 * terms**2
    return levels * (2.5 * terms * pivot + 0.4e-9 * rows * terms) + 1e-8 * rows


def bootstrap(
    x: Array,
    y: Array,
    units: Units,
    levels: Array,
    draws: int,
    rng: np.random.Generator,
    workers: Workers,
) -> PlaneDraws:
    """Draw the exact planes of y on `x` (row, term), whose columns should be about orthonormal."""
    weights = units.weights
    size = units.size
    untied = break_ties(x, y)
    unit = weights.mean()
    scouts = units.draw_weights(_SCOUTS, rng) / unit
    walkers = []
    heaped = []
    for level, vertex in zip(levels, exact_planes(x, y, weights, levels).vertices):
        scouted = Walker(x, untied, untied, level, vertex)(scouts)
        covariance = np.atleast_2d(np.cov(scouted.planes.T))
        walkers.append(Walker(x, y, untied, level, vertex, covariance))
        share = _tied_weight(x, untied, units, scouted.vertices) / weights.sum()
        heaped.append(share * np.sqrt(size.effective_rows / (level * (1 - level))))

    def block(job: tuple[int, np.random.Generator]) -> tuple[Array, Array]:
        drawn_weights = units.draw_weights(*job) / unit
        solutions = [walker(drawn_weights) for walker in walkers]
        planes = np.stack([solution.planes for solution in solutions], axis=1)
        return planes, np.sum([solution.pivots for solution in solutions], axis=0)

    independent = size.effective_clusters or size.effective_rows
    cost = expected_seconds(len(x), x.shape[1], independent, len(levels))
    step = int(np.clip(_BLOCK_SECONDS / cost, 1, 250))
    counts = [min(step, draws - start) for start in range(0, draws, step)]
    blocks = workers.map(block, list(zip(counts, rng.spawn(len(counts)))), "Exact planes")
    planes, pivots = map(np.concatenate, zip(*blocks))
    if units.scheme.damping < 1:
        planes = _rescaled(planes, x, y, units, levels, rng)
    return PlaneDraws(planes, pivots, np.array(heaped))


def _rescaled(
    planes: Array, x: Array, y: Array, units: Units, levels: Array, rng: np.random.Generator
) -> Array:
    """Return the draws with the spread of a design that random weights can only approximate."""
    mean = planes.mean(axis=0)
    scheme = units.scheme.merged(rng)
    loadings = scheme.loadings()
    scores = units.weights[:, None] * (levels - (y[:, None] < x @ mean.T))
    shrinkage = [scheme.shrinkage(loadings @ (x * score[:, None])) for score in scores.T]
    return mean + (planes - mean) * shrinkage / scheme.damping


def _tied_weight(x: Array, y: Array, units: Units, vertices: Array) -> float:
    """Return the mean weight on these planes, beyond the one row a term that any plane meets."""
    planes = np.linalg.solve(x[vertices], y[vertices][..., None])[..., 0]
    is_on = np.abs(planes @ x.T - y) <= _ON_PLANE
    on_vertices = x.shape[1] if units.sampling is None else units.sampling[vertices].sum(axis=1)
    return float(np.maximum(is_on @ units.weights - on_vertices, 0).mean())
