"""Which of the fitted levels the rows can tell, once the engine has solved them."""

import numpy as np

from pymc_quantile.common import checks, constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.rows import Source
from pymc_quantile.regression.engine.solver import Solution
from pymc_quantile.regression.engine.visibility import visibility
from pymc_quantile.regression.tables import cures
from pymc_quantile.regression.tables.training import Training


def settled_reach(
    training: Training, source: Source, solution: Solution
) -> tuple[float, float] | None:
    """Return the range of the levels that can be told, or None if it is the whole grid.

    Censoring hides some, and far ones may not have settled. Any other that did not gets a warning.
    """
    levels = solution.levels
    is_hidden = _hidden_levels(training, source, solution)
    is_far = np.minimum(levels, 1 - levels) < constants.FAR_LEVEL
    rough = levels[solution.is_rough & ~is_far & ~is_hidden]
    if len(rough) or solution.has_rough_effects:
        design = training.design
        what = "The groups' and curves' effects did not settle"
        if len(rough):
            what = f"The large-sample planes did not settle {_whereabouts(rough)}"
        advice = cures.advice(cures.log_of_response(design), cures.fewer_terms(design))
        checks.warn(f"{what}, so their intervals are rough. {advice}", checks.ConvergenceWarning)
    far = levels[solution.is_rough & is_far]
    is_within = (levels > far[far < 0.5].max(initial=0)) & (levels < far[far > 0.5].min(initial=1))
    if not (is_known := is_within & ~is_hidden).any():
        checks.warn(
            "So many rows are censored that no level's plane can be told. Drop the terms whose "
            "rows are nearly all censored."
        )
        is_known[0 if training.sides.max() > 0 else -1] = True
    return None if is_known.all() else (float(levels[is_known][0]), float(levels[is_known][-1]))


def _whereabouts(levels: Array) -> str:
    """Say where some increasing levels lie. No level has been asked for yet, so none is named."""
    if levels[-1] < 0.5:
        return "below the median"
    return "above the median" if levels[0] > 0.5 else "at some levels"


def _hidden_levels(training: Training, source: Source, solution: Solution) -> Array:
    """Return whether each level, or one nearer to the seen end, passes most rows' horizons."""
    pilot = source.samples[0]
    is_hidden = np.zeros(len(solution.levels), bool)
    if pilot.horizons is None:
        return is_hidden
    fitted = solution.state.planes @ pilot.x.T
    if (penalised := solution.penalised) is not None:
        fitted += penalised.modes.shapes @ penalised.estimate.means(pilot).T
    for side in np.unique(training.sides[training.sides != 0]):
        horizons = pilot.horizons.copy()
        horizons[int(side < 0)] = -side * np.inf  # Each side is judged by itself.
        visible = np.average(visibility(fitted, horizons), 1, pilot.weights)
        # A plane that leaves some rows out of sight may have nothing to settle on.
        is_few = (visible < constants.LEAST_IDENTIFIED) | (
            solution.is_rough & (visible < 1 - constants.LEAST_IDENTIFIED)
        )
        is_hidden |= np.logical_or.accumulate(is_few[::side])[::side]
    return is_hidden
