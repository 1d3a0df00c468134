"""The posterior about a solution: the textbook sandwich, and then each correction in turn."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.designs.size import Size, effective_number
from pymc_quantile.regression.engine import corrections, effects
from pymc_quantile.regression.engine.axes import Axes
from pymc_quantile.regression.engine.densities import Densities, group_densities
from pymc_quantile.regression.engine.normal import Noise
from pymc_quantile.regression.engine.pooling import Pooling, pooling_of
from pymc_quantile.regression.engine.rows import Source
from pymc_quantile.regression.engine.sandwich import (
    Influence,
    plain_sandwich,
    sandwich,
)
from pymc_quantile.regression.engine.solver import Penalised, Solution


class Posterior(NamedTuple):
    """The mean `planes` (level, term), and the independent `noises` that add up to their error.

    `densities` are each grouping's, which the draws of its effects need.
    """

    planes: Array
    noises: list[Noise]
    densities: list[Densities]


def posterior_of(source: Source, solution: Solution, size: Size, *, pool: bool = True) -> Posterior:
    """Return the posterior about a solution, with its levels pooled. It takes one more pass."""
    levels, state, _, penalised = solution
    if penalised is None:
        root, unidentified = plain_sandwich(source, solution)
        root = np.concatenate([root, corrections.unidentified_rows(unidentified, levels)])
        pooling = Pooling(state.planes, None)
        if pool:
            pooling = pooling_of(state.planes, root, state.heaped, levels, size.effective_rows)
        return Posterior(
            pooling.mean, [Noise(pooling.of(root), np.zeros((len(root), 0, 0)), None)], []
        )

    layout = penalised.problem.layout
    last = penalised.effects
    axes = Axes.uncorrelated(penalised)
    back = axes.inverse()
    directions = back.of_modes[0, : layout.terms].T
    parts = sandwich(source, solution, directions)
    unidentified = corrections.unidentified_rows(parts.unidentified, levels)

    # What is pooled is the plane of the whole fit, which the effects leave as it was.
    root = np.concatenate([source.root(parts.by_design.planes), unidentified])
    closest = effects.plain_part(layout, last.curvature, last.estimate.values)
    taken = penalised.modes.shapes @ closest
    pooling = pooling_of(state.planes + taken, root, state.heaped, levels, size.effective_rows)

    def of_prior(root: Array, freedom: float) -> Noise:
        return axes.of(_noise(penalised, root, freedom))

    def of_units(influence: Influence, freedom: float | None) -> Noise:
        noise = axes.of(_noise(penalised, influence.shared, freedom, pooling.of(influence.planes)))
        if not influence.leverage.size:
            return noise
        factors = corrections.cluster_leverage(influence.leverage)[:, None]
        return noise._replace(planes=noise.planes * factors)

    by_design = of_units(parts.by_design, None)
    restored = corrections.residual_freedom(last.absorbed[0])
    noises = [Noise(*(restored * source.root(moves) for moves in by_design[:2]), None)]
    curves = len(layout.blocks) - len(layout.groupings)
    for number, influence in parts.by_group.items():
        groups = effective_number(corrections.leverage_shares(influence.leverage))
        freedom = float(last.learned[curves + number].information[0])
        noises.append(of_prior(parts.of_groups[number], freedom))
        by_group = of_units(influence, groups.min() - 1)
        noises.append(corrections.groups_as_clusters(penalised, by_group, noises, groups))
    if parts.of_curves is not None:
        noises.append(of_prior(parts.of_curves, np.inf))
    if densities := group_densities(source, solution, directions):
        profiled = Pooling(
            state.planes, corrections.profile_hessian(penalised, densities, directions)
        )
        noises = [noise._replace(planes=profiled.of(noise.planes)) for noise in noises]
    noises = [back.of(noise) for noise in noises]
    if len(unidentified):
        no_curves = np.zeros((1, *noises[0].curves.shape[1:]))
        noises.append(Noise(pooling.of(unidentified), no_curves, None))
    return Posterior(pooling.mean - taken, noises, densities)


def _noise(
    penalised: Penalised, shared: Array, freedom: float | None, planes: Array | float = 0.0
) -> Noise:
    """Return the noise of these moves (line, mode, shared), added to those of the `planes`."""
    plain, curves = np.split(shared, [penalised.problem.layout.terms], axis=-1)
    return Noise(planes + penalised.modes.shapes @ plain, curves, freedom)
