"""The posterior about a solution: the textbook sandwich, and then each correction in turn."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.designs.size import Size, effective_number
from pymc_quantile.regression.engine import corrections, effects
from pymc_quantile.regression.engine.normal import Noise
from pymc_quantile.regression.engine.pooling import Pooling, pooling_of
from pymc_quantile.regression.engine.rows import Source
from pymc_quantile.regression.engine.sandwich import (
    Influence,
    design_root,
    plain_sandwich,
    sandwich,
)
from pymc_quantile.regression.engine.solver import Penalised, Solution


class Posterior(NamedTuple):
    """The mean `planes` (level, term), and the independent `noises` that add up to their error."""

    planes: Array
    noises: list[Noise]


def posterior_of(source: Source, solution: Solution, size: Size, *, pool: bool = True) -> Posterior:
    """Return the posterior about a solution, with its levels pooled. It takes one more pass."""
    levels, state, _, penalised = solution
    if penalised is None:
        root, unidentified = plain_sandwich(source, solution)
        root = np.concatenate([root, corrections.unidentified_rows(unidentified, levels)])
        pooling = Pooling(state.planes, None)
        if pool:
            pooling = pooling_of(state.planes, root, state.heaped, levels, size.effective_rows)
        return Posterior(pooling.mean, [Noise(pooling.of(root), np.zeros((len(root), 0, 0)), None)])

    parts = sandwich(source, solution)
    unseen = corrections.unidentified_rows(parts.unidentified, levels)
    by_design = _with_leverage(parts.by_design)
    # What is pooled is the plane of the whole fit, which the effects leave as it was.
    layout = penalised.problem.layout
    last = penalised.effects
    root = np.concatenate([design_root(source, by_design.planes), unseen])
    closest = effects.plain_part(layout, last.curvature, last.estimate.values)
    taken = penalised.modes.shapes @ closest
    pooling = pooling_of(state.planes + taken, root, state.heaped, levels, size.effective_rows)
    shifts = np.pad(design_root(source, by_design.shared), [(0, len(unseen)), (0, 0), (0, 0)])
    restored = corrections.residual_freedom(last.absorbed[0])
    noises = [_noise(penalised, restored * shifts, None, restored * pooling.of(root))]

    curves = len(layout.blocks) - len(layout.groupings)
    for number, influence in parts.by_group.items():
        groups = effective_number(corrections.leverage_shares(influence.leverage))
        influence = _with_leverage(influence)
        whole = _noise(penalised, influence.shared, groups.min() - 1, pooling.of(influence.planes))
        freedom = float(last.learned[curves + number].information[0])
        noises.append(_noise(penalised, parts.of_groups[number], freedom))
        noises.append(corrections.groups_as_clusters(penalised, whole, noises, groups))
    if parts.of_curves is not None:
        noises.append(_noise(penalised, parts.of_curves, np.inf))
    return Posterior(pooling.mean - taken, noises)


def _with_leverage(influence: Influence) -> Influence:
    """Return the influence of whole groups with their leverage corrected."""
    if not influence.leverage.size:
        return influence
    factors = corrections.cluster_leverage(influence.leverage)[:, None]
    shared = influence.shared.copy()
    shared[..., : factors.shape[-1]] *= factors
    return influence._replace(planes=influence.planes * factors, shared=shared)


def _noise(
    penalised: Penalised, shared: Array, freedom: float | None, planes: Array | float = 0.0
) -> Noise:
    """Return the noise of these moves (root, mode, shared), added to those of the `planes`."""
    plain, curves = np.split(shared, [penalised.problem.layout.terms], axis=-1)
    return Noise(planes + penalised.modes.shapes @ plain, curves, freedom)
