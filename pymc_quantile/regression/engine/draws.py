"""Independent draws from a posterior that is normal, given its variances.

The plain terms and the curves, which all rows share, are drawn first, from the sandwich covariance
of `sandwich`. The groups' effects are then drawn given those. In the notation of `system`,

    groups = their estimate - B (error of the shared coefficients) + Normal(0, dispersion F^-1),

where F is the groups' own part of the penalised curvature, and B are the `profile_slopes`.
"""

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.designs.size import Size
from pymc_quantile.numerics.check_loss import matrix_power
from pymc_quantile.regression.engine import corrections
from pymc_quantile.regression.engine.densities import Densities
from pymc_quantile.regression.engine.effects import plain_part
from pymc_quantile.regression.engine.normal import normal_draws
from pymc_quantile.regression.engine.posterior import Posterior
from pymc_quantile.regression.engine.solver import Penalised


def shared_draws(
    posterior: Posterior, size: Size, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the errors of the plain terms and of the curves.

    Their shapes are (draw, level, term) and (draw, component, effect).

    A noise whose size was learned from few units is Student's t.
    """
    errors = []
    for coefficients, curves, freedom in posterior.noises:
        if not len(coefficients):
            continue
        root = coefficients.reshape(len(coefficients), -1)
        if curves.size:
            root = np.hstack([root, curves.reshape(len(curves), -1)])
        draws = normal_draws(root, count, rng)
        if freedom is None and size.units is not None:
            draws *= size.widening(count, rng)[:, None]
        elif freedom is not None and np.isfinite(freedom):
            draws *= corrections.students_t(freedom, count, rng)[:, None]
        errors.append(draws)
    plain_errors, curve_errors = np.split(
        sum(errors[1:], errors[0]), [posterior.coefficients.size], axis=1
    )
    curves = curve_errors.reshape(count, *posterior.noises[0].curves.shape[1:])
    return plain_errors.reshape(count, *posterior.coefficients.shape), curves


def effect_draws(
    penalised: Penalised,
    densities: list[Densities],
    coefficients: Array,
    curves: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Return the plain terms' errors, the effects, and the `plain_part` of their first component.

    `coefficients` and `curves` are the errors from `shared_draws`. The effects have shape (draw,
    component, effect). The groups' are drawn given those errors. Each prior variance is uncertain
    too, and moves the whole fit with it.
    """
    layout = penalised.problem.layout
    level_basis = penalised.level_basis
    last = penalised.effects
    count = len(coefficients)
    shared = np.concatenate([level_basis.duals.T @ coefficients, curves], axis=-1).astype(
        np.float32
    )
    effects = np.empty((count, len(last.systems), layout.size), np.float32)
    for component, (system, values) in enumerate(zip(last.systems, last.estimate.values)):
        moves = corrections.uncertain_variances(last, component)
        normals = rng.standard_normal((count, len(moves)), np.float32)
        coefficients += (
            level_basis.functions[:, component, None]
            * (normals @ moves[:, : layout.terms])[:, None]
        )

        # One product gives the mean, those moves, the curves' errors and the groups' conditional
        # mean.
        following = np.hstack([np.eye(layout.shared)[:, layout.terms :], -system.profile_slopes.T])
        factors = np.column_stack([np.ones(count, np.float32), normals, shared[:, component]])
        loadings = np.vstack([values, moves[:, layout.terms :], following]).astype(np.float32)
        effects[:, component] = factors @ loadings
    if layout.groupings:
        effects[..., layout.curve_size :] += _noise_of_groups(penalised, densities, count, rng)
    plain_parts = plain_part(layout, last.curvature, effects[:, 0])
    return coefficients, layout.within.own_effects(effects), plain_parts


def _noise_of_groups(
    penalised: Penalised, densities: list[Densities], count: int, rng: np.random.Generator
) -> Array:
    """Draw the groups' own errors (draw, component, effect), given the shared coefficients."""
    layout = penalised.problem.layout
    systems = penalised.effects.systems
    noise = np.empty((layout.size - layout.curve_size, len(systems), count), np.float32)
    for component, system in enumerate(systems):
        assert system.groups is not None
        dispersions = system.dispersions[layout.curve_size :]
        factors = np.sqrt(dispersions * corrections.clustered_groups(penalised.effects, component))
        noise[:, component] = system.groups.draw(count, rng) * factors[:, None].astype(np.float32)
    maps = [corrections.own_densities(penalised, *pair) for pair in enumerate(densities)]
    by_effect = np.concatenate([each.reshape(-1, len(systems), len(systems)) for each in maps])
    return (by_effect.astype(np.float32) @ noise).T


def covariance_roots(penalised: Penalised, count: int, rng: np.random.Generator) -> list[Array]:
    """Return, for each grouping, draws of a root of its effects' covariance.

    The shape is (draw, component, slope, slope). It is the covariance of all the groups' effects,
    as the prior's gives far groups little weight.
    """
    layout = penalised.problem.layout
    values = layout.within.own_effects(penalised.estimate.values)
    roots = []
    for block, correlated, learned in zip(
        layout.blocks, layout.correlated, penalised.effects.learned
    ):
        if block.kind == "groups":
            prior = learned.prior.roots
            standard = values[:, block.places] @ np.linalg.inv(prior).mT
            shares = standard.mT @ standard / len(block.places) + learned.unexplained
            root = matrix_power(prior @ (shares * correlated) @ prior.mT, 0.5)
            factors = corrections.uncertain_sds(learned.information, count, rng)
            roots.append(factors[..., None, None] * root)
    return roots
