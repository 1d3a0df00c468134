"""Draws from a solved mixed fit."""

import numpy as np

from pymc_quantile.common.check_loss import matrix_power
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.linearised import Planes
from pymc_quantile.regression.engine.normal import normal_draws
from pymc_quantile.regression.engine.pooling import pooled
from pymc_quantile.regression.mixed.solver import Solver

# Real effects are not quite normal, nor are their variances known. On samples from real populations
# that leaves the sds this much too small: for groups alone, and with curves.
_UNSEEN = (1.04, 1.12)


def draw(solver: Solver, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The planes (draw, level, term) and the effects (draw, mode, effect).

    The posterior is normal. Under a sampling design, the scores' part of its noise is the design's.
    """
    system, modes, posterior, terms = (
        solver.system,
        solver.modes,
        solver.posterior,
        solver.system.terms,
    )
    inverse = np.linalg.inv(system.gram[:terms, :terms])
    shape = (*posterior.border.shape[:2], count)
    if solver.units.is_plain:
        border = np.linalg.cholesky(
            (posterior.border + posterior.border.mT) / 2
        ) @ rng.standard_normal(shape)
        free = np.kron(np.linalg.cholesky(modes.noise).T, np.linalg.cholesky(inverse).T)
        planes, rest = _pooled_rest(solver, free.reshape(-1, *solver.planes.shape))
        rest = normal_draws(rest, count, rng)
    else:
        root = solver.score_root()
        planes, rest = _pooled_rest(solver, (inverse @ root[:, :terms]).mT)
        noise = rng.standard_normal((len(root), count)) * solver.units.size.widening(count, rng)
        prior = np.sqrt(system.precisions(solver.covariances)[0].diagonal(axis1=1, axis2=2))
        border = posterior.border @ (
            (root @ modes.readers).T @ noise + prior[..., None] * rng.standard_normal(shape)
        )
        rest = np.tensordot(noise.T, rest, 1)
    inner = np.linalg.cholesky(posterior.inner) @ rng.standard_normal(
        (*posterior.inner.shape[:3], count), np.float32
    )
    moves = system.joined(posterior, border, inner).transpose(2, 0, 1)
    moves *= _UNSEEN[bool(len(solver.mixes))]
    effects = moves[..., terms:].astype(np.float32, order="C")
    effects += solver.mean[:, terms:].astype(np.float32)
    effects[..., : len(solver.mixes)] = effects[..., : len(solver.mixes)] @ solver.mixes.T
    return planes + rest + modes.shapes @ moves[..., :terms], effects


def _pooled_rest(solver: Solver, free: Array) -> tuple[Array, Array]:
    """The mean planes, and a root of the noise that the modes leave, with the levels pooled."""
    rest, none = solver.rest.T, np.zeros(len(solver.levels))
    fixed = solver.modes.shapes @ solver.mean[:, : solver.system.terms]
    whole = Planes(fixed + rest @ solver.planes, free, none, none > 0)
    found = pooled(whole, solver.levels, solver.units.size.effective_rows)
    return fixed + rest @ found.mean, rest @ found.noise


def covariance_roots(solver: Solver, count: int, rng: np.random.Generator) -> list[Array]:
    """For each grouping, draws (draw, mode, slope, slope) of a root of its covariance.

    An sd that rests on d degrees of freedom among G groups is about as sure as a sample's of
    d^2 / G values.
    """
    found = []
    for block, covariance, freedom in zip(
        solver.layout.blocks, solver.covariances, solver.freedoms
    ):
        if block.kind == "groups":
            groups, width = block.places.shape
            values = np.maximum((freedom / width) ** 2 / groups, 3)
            factors = np.exp(rng.standard_normal((count, len(values))) / np.sqrt(2 * values))
            found.append(factors[..., None, None] * matrix_power(covariance, 0.5))
    return found
