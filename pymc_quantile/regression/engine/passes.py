"""What one pass of the solver takes to a part of the rows, and what it brings back."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.effect_sums import EffectSums, effect_sums
from pymc_quantile.regression.engine.estimate import Estimate
from pymc_quantile.regression.engine.modes import Modes
from pymc_quantile.regression.engine.problem import Problem
from pymc_quantile.regression.engine.rows import Part
from pymc_quantile.regression.engine.scores import Offsets, PlaneSums, RowScores, smoothed_sums
from pymc_quantile.regression.engine.variances import Prior


class View(NamedTuple):
    """What a part needs to know of the effects. `spacing` is the plane of the quartiles' gap.

    `least_bandwidth` is the sd that smooths every row's score besides its own, in the modes' units.
    """

    modes: Modes
    estimate: Estimate
    grouping: int
    borrowed: Array
    spacing: Array
    is_dependent: bool
    least_bandwidth: float

    @classmethod
    def of(
        cls, problem: Problem, modes: Modes, estimate: Estimate, priors: list[Prior], planes: Array
    ) -> "View":
        """Return the view of these effects, beside these planes (level, term)."""
        low, high = np.searchsorted(modes.levels, [0.2, 0.8])
        return cls(
            modes,
            estimate,
            problem.layout.largest if problem.layout.groupings else 0,
            problem.borrowed(priors),
            planes[high] - planes[low],
            problem.source.is_dependent,
            problem.least_bandwidth,
        )

    def steadied(self, part: Part, rows: RowScores) -> RowScores:
        """Return the rows' scores, with a small group's curvature drawn towards its usual one."""
        share = np.full(len(part.y), constants.LEAST_BORROWED)
        if len(self.borrowed):
            share = np.maximum(share, self.borrowed[part.columns.codes[self.grouping]])
        spreads = part.x @ self.spacing / max(abs(self.spacing[0]), 1e-300)
        usual = 1 / spreads.clip(1 / constants.SPREAD_RANGE, constants.SPREAD_RANGE)
        usual *= part.weights * (part.weights.sum() / max(part.weights @ usual, 1e-300))
        return rows._replace(curvatures=rows.curvatures + share * (usual - rows.curvatures))


def pass_sums(
    part: Part, levels: Array, planes: Array, bandwidths: Array, view: View | None
) -> tuple[PlaneSums, EffectSums | None]:
    """Return all that one pass needs from one part."""
    if view is None:
        return smoothed_sums(part, levels, planes, bandwidths)[0], None
    variances = view.estimate.variances(part)
    variances += view.least_bandwidth**2 / variances.shape[1]
    offsets = Offsets(view.modes, view.estimate.means(part), variances)
    sums, rows = smoothed_sums(part, levels, planes, bandwidths, offsets)
    return sums, effect_sums(part, view.steadied(part, rows), view.is_dependent)
