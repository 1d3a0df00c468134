"""What one pass of the solver takes to a part of the rows, and what it brings back."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.effect_sums import EffectSums, effect_sums
from pymc_quantile.regression.engine.estimate import Estimate
from pymc_quantile.regression.engine.level_basis import LevelBasis
from pymc_quantile.regression.engine.problem import Problem
from pymc_quantile.regression.engine.rows import Part
from pymc_quantile.regression.engine.scores import Offsets, RowScores, ScoreSums, smoothed_sums
from pymc_quantile.regression.engine.variances import Prior


class EffectState(NamedTuple):
    """What a part needs to know of the effects. `spacing` are the coefficients of the spread.

    The spread is the gap between the quantiles at 0.2 and 0.8. `least_bandwidth` is the sd that
    smooths every row's score besides its own, in the components' units.
    """

    level_basis: LevelBasis
    estimate: Estimate
    grouping: int
    borrowed: Array
    spacing: Array
    is_dependent: bool
    least_bandwidth: float

    @classmethod
    def of(
        cls,
        problem: Problem,
        level_basis: LevelBasis,
        estimate: Estimate,
        priors: list[Prior],
        coefficients: Array,
    ) -> "EffectState":
        """Return what a part needs of these effects, beside these `coefficients` (level, term)."""
        low, high = np.searchsorted(level_basis.levels, [0.2, 0.8])
        return cls(
            level_basis,
            estimate,
            problem.layout.largest if problem.layout.groupings else 0,
            problem.borrowed(priors),
            coefficients[high] - coefficients[low],
            problem.source.is_dependent,
            problem.least_bandwidth,
        )

    def with_shrunk_curvature(self, part: Part, rows: RowScores) -> RowScores:
        """Return the rows' scores, with a small group's curvature shrunk towards its usual one."""
        share = np.full(len(part.y), constants.LEAST_BORROWED)
        if len(self.borrowed):
            share = np.maximum(share, self.borrowed[part.columns.codes[self.grouping]])
        spreads = part.x @ self.spacing / max(abs(self.spacing[0]), 1e-300)
        usual = 1 / spreads.clip(1 / constants.SPREAD_RANGE, constants.SPREAD_RANGE)
        usual *= part.weights * (part.weights.sum() / max(part.weights @ usual, 1e-300))
        return rows._replace(curvatures=rows.curvatures + share * (usual - rows.curvatures))


def pass_sums(
    part: Part, levels: Array, coefficients: Array, bandwidths: Array, view: EffectState | None
) -> tuple[ScoreSums, EffectSums | None]:
    """Return all that one pass needs from one part."""
    if view is None:
        return smoothed_sums(part, levels, coefficients, bandwidths)[0], None
    variances = view.estimate.variances(part)
    variances += view.least_bandwidth**2 / variances.shape[1]
    offsets = Offsets(view.level_basis, view.estimate.means(part), variances)
    sums, rows = smoothed_sums(part, levels, coefficients, bandwidths, offsets)
    return sums, effect_sums(part, view.with_shrunk_curvature(part, rows), view.is_dependent)
