"""Rubin's Bayesian bootstrap of the exact regression quantiles.

A draw gives the rows Dirichlet weights, and solves every level under those same weights.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.designs.units import Units
from pymc_quantile.numerics.workers import Workers
from pymc_quantile.regression.exact.solutions import Simplex, break_ties, regression_quantiles

_BLOCK_SECONDS = 0.2  # of `expected_seconds`, which is how long Ctrl-C may have to wait
_ON_FIT = 1e-7  # for a response from `break_ties`, whose jitter is a hundredth of it
_PILOT_DRAWS = 24  # draws that only show how far the fits move, and whether they are tied


class BootstrapDraws(NamedTuple):
    """Draws of exact `coefficients` (draw, level, term), with the `pivots` that each draw took.

    `tied` is as in `engine.plain_terms.Iterate`.
    """

    coefficients: Array
    pivots: Array
    tied: Array


def expected_seconds(rows: int, terms: int, units: float, levels: int) -> float:
    """Return what one draw should take on one core, given the number of independent `units`.

    This formula stands in for the clock, so that a seed fixes the result.
    """
    near = min(rows, 3.5 * rows * np.sqrt(terms / units))
    pivot = 0.25e-9 * near * (terms + 6) + 1.5e-9 * terms**2
    return levels * (2.5 * terms * pivot + 0.4e-9 * rows * terms) + 1e-8 * rows


def bootstrap(
    x: Array,
    y: Array,
    units: Units,
    levels: Array,
    draws: int,
    rng: np.random.Generator,
    workers: Workers,
) -> BootstrapDraws:
    """Draw the regression quantiles of y on `x` (row, term), whose columns are near orthonormal."""
    weights = units.weights
    size = units.size
    untied = break_ties(x, y)
    unit = weights.mean()
    pilot_weights = units.draw_weights(_PILOT_DRAWS, rng) / unit
    solvers = []
    tied = []
    for level, vertex in zip(levels, regression_quantiles(x, y, weights, levels).vertices):
        pilot = Simplex(x, untied, untied, level, vertex)(pilot_weights)
        covariance = np.atleast_2d(np.cov(pilot.coefficients.T))
        solvers.append(Simplex(x, y, untied, level, vertex, covariance))
        share = _tied_weight(x, untied, units, pilot.vertices) / weights.sum()
        tied.append(share * np.sqrt(size.effective_rows / (level * (1 - level))))

    def block(job: tuple[int, np.random.Generator]) -> tuple[Array, Array]:
        drawn_weights = units.draw_weights(*job) / unit
        solutions = [solver(drawn_weights) for solver in solvers]
        coefficients = np.stack([solution.coefficients for solution in solutions], axis=1)
        return coefficients, np.sum([solution.pivots for solution in solutions], axis=0)

    independent = size.effective_clusters or size.effective_rows
    cost = expected_seconds(len(x), x.shape[1], independent, len(levels))
    step = int(np.clip(_BLOCK_SECONDS / cost, 1, 250))
    counts = [min(step, draws - start) for start in range(0, draws, step)]
    blocks = workers.map(block, list(zip(counts, rng.spawn(len(counts)))), "Bayesian bootstrap")
    coefficients, pivots = map(np.concatenate, zip(*blocks))
    if units.scheme.damping < 1:
        coefficients = _rescaled(coefficients, x, y, units, levels, rng)
    return BootstrapDraws(coefficients, pivots, np.array(tied))


def _rescaled(
    coefficients: Array, x: Array, y: Array, units: Units, levels: Array, rng: np.random.Generator
) -> Array:
    """Return the draws with the spread of a design that random weights can only approximate."""
    mean = coefficients.mean(axis=0)
    scheme = units.scheme.merged(rng)
    loadings = scheme.loadings()
    scores = units.weights[:, None] * (levels - (y[:, None] < x @ mean.T))
    shrinkage = [scheme.shrinkage(loadings @ (x * score[:, None])) for score in scores.T]
    return mean + (coefficients - mean) * shrinkage / scheme.damping


def _tied_weight(x: Array, y: Array, units: Units, vertices: Array) -> float:
    """Return the mean weight of the rows that these fits pass through, besides their vertices."""
    coefficients = np.linalg.solve(x[vertices], y[vertices][..., None])[..., 0]
    is_on = np.abs(coefficients @ x.T - y) <= _ON_FIT
    on_vertices = x.shape[1] if units.sampling is None else units.sampling[vertices].sum(axis=1)
    return float(np.maximum(is_on @ units.weights - on_vertices, 0).mean())
