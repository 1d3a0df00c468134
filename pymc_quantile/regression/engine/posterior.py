"""The posterior about a solution: the textbook sandwich, and then each correction in turn."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.designs.schemes import Crossed
from pymc_quantile.designs.size import effective_number
from pymc_quantile.regression.engine import corrections, effects
from pymc_quantile.regression.engine.axes import UncorrelatedAxes
from pymc_quantile.regression.engine.densities import Densities, group_densities
from pymc_quantile.regression.engine.normal import Noise
from pymc_quantile.regression.engine.pooling import Pooling, across_levels, pooling_of
from pymc_quantile.regression.engine.rows import Source
from pymc_quantile.regression.engine.sandwich import Influence, Sandwich, plain_sandwich, sandwich
from pymc_quantile.regression.engine.solver import Penalised, Solution
from pymc_quantile.regression.engine.terms import Layout


class Posterior(NamedTuple):
    """The mean `coefficients` (level, term), and the independent `noises` that make up their error.

    `densities` are each grouping's, which the draws of its effects need.
    """

    coefficients: Array
    noises: list[Noise]
    densities: list[Densities]


def plain_posterior(
    source: Source, layout: Layout, solution: Solution, *, pool: bool = True
) -> Posterior:
    """Return the posterior of a fit without effects. It takes one more pass over the rows."""
    levels, state, *_ = solution
    parts = plain_sandwich(source, solution)
    unidentified = corrections.unidentified_rows(parts.unidentified, levels)
    root = np.concatenate([parts.root(), unidentified])
    pooling = Pooling(state.coefficients, None)
    if pool:
        rows = layout.training.size.effective_rows
        pooling = pooling_of(state.coefficients, root, state.tied, levels, rows)
    noises = [Noise.of_coefficients(pooling.of(root))]
    if isinstance(source.scheme, Crossed):
        by_unit = Noise.of_coefficients(pooling.of(parts.by_unit()))
        noises = corrections.two_way_clusters(layout, levels, source.scheme, by_unit)
        noises.append(Noise.of_coefficients(pooling.of(unidentified)))
    return Posterior(pooling.mean, noises, [])


def posterior_with_effects(source: Source, solution: Solution) -> Posterior:
    """Return the posterior of a fit with groups or curves. It takes one or two more passes."""
    levels, state, _, penalised = solution
    assert penalised is not None
    layout = penalised.problem.layout
    axes = UncorrelatedAxes.of_effects(penalised)
    back = axes.inverse()
    directions = back.of_components[0, : layout.terms].T
    parts = sandwich(source, solution, directions)
    unidentified = corrections.unidentified_rows(parts.unidentified, levels)

    # What is pooled is the whole fit's projection on the plain terms, which the effects leave as it
    # was.
    closest = effects.plain_part(layout, penalised.effects.curvature, penalised.estimate.values)
    taken = penalised.level_basis.functions @ closest
    root = np.concatenate([source.scheme.root(parts.by_design.coefficients), unidentified])
    rows = layout.training.size.effective_rows
    pooling = pooling_of(state.coefficients + taken, root, state.tied, levels, rows)

    noises = _corrected(source, penalised, parts, axes, pooling)
    if densities := group_densities(source, solution, directions):
        change = corrections.profile_hessian(penalised, densities, directions)
        noises = [
            noise._replace(coefficients=across_levels(change, noise.coefficients))
            for noise in noises
        ]
    noises = [back.of(noise) for noise in noises]
    no_curves = np.zeros((len(unidentified), *noises[0].curves.shape[1:]))
    noises.append(Noise(pooling.of(unidentified), no_curves, None))
    return Posterior(pooling.mean - taken, noises, densities)


def _corrected(
    source: Source, penalised: Penalised, parts: Sandwich, axes: UncorrelatedAxes, pooling: Pooling
) -> list[Noise]:
    """Return the sandwich's noises along the `axes`, with the corrections that go term by term."""
    layout = penalised.problem.layout
    level_basis = penalised.level_basis

    def noise_of(shared: Array, freedom: float | None, coefficients: Array | float = 0.0) -> Noise:
        plain, curves = np.split(shared, [layout.terms], axis=-1)
        return axes.of(Noise(coefficients + level_basis.functions @ plain, curves, freedom))

    def of_units(influence: Influence, freedom: float | None) -> Noise:
        noise = noise_of(influence.shared, freedom, pooling.of(influence.coefficients))
        if not influence.leverage.size:
            return noise
        return noise.scaled(corrections.cluster_leverage(influence.leverage)[:, None], 1.0)

    by_unit = of_units(parts.by_design, None)
    by_unit = by_unit.scaled(*np.split(corrections.residual_freedom(penalised), [layout.terms]))
    scheme = source.scheme
    if isinstance(scheme, Crossed):
        noises = corrections.two_way_clusters(layout, level_basis.levels, scheme, by_unit)
    else:
        # With their leverage corrected, the units' variance needs only Student's t.
        units = layout.training.size.units if parts.by_design.leverage.size else None
        noises = [
            Noise(
                scheme.root(by_unit.coefficients), scheme.root(by_unit.curves), units and units - 1
            )
        ]

    for number, influence in parts.by_group.items():
        learned = penalised.effects.learned[number - len(layout.groupings)]
        noises.append(noise_of(parts.of_groups[number], float(learned.information[0])))
        groups = effective_number(corrections.leverage_shares(influence.leverage))
        by_group = of_units(influence, groups.min() - 1)
        excess = corrections.cluster_excess(
            layout, level_basis.levels, by_group, noises, groups, constants.GROUP_EVIDENCE
        )
        noises.append(excess)
    if parts.of_curves is not None:
        noises.append(noise_of(parts.of_curves, np.inf))
    return noises
