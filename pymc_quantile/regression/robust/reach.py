"""Which of the fitted levels are identified and have converged, once the engine has run."""

import numpy as np

from pymc_quantile.common import checks, constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.identification import identified_weights
from pymc_quantile.regression.engine.rows import Source
from pymc_quantile.regression.engine.solver import Solution
from pymc_quantile.regression.tables import cures
from pymc_quantile.regression.tables.training import Training


def converged_reach(
    training: Training, source: Source, solution: Solution
) -> tuple[float, float] | None:
    """Return the range of the levels that can be reported, or None if it is the whole grid.

    Censoring leaves some unidentified, and far ones may not have converged. Any other that did not
    gets a warning.
    """
    levels = solution.levels
    is_unidentified = _unidentified_levels(training, source, solution)
    is_far = np.minimum(levels, 1 - levels) < constants.FAR_LEVEL
    unconverged = levels[solution.is_unconverged & ~is_far & ~is_unidentified]
    if len(unconverged) or solution.has_unconverged_effects:
        design = training.design
        what = "The groups' and curves' effects did not converge"
        if len(unconverged):
            what = f"The regression quantiles did not converge {_whereabouts(unconverged)}"
        advice = cures.advice(cures.log_of_response(design), cures.fewer_terms(design))
        checks.warn(f"{what}, so their intervals are rough. {advice}", checks.ConvergenceWarning)
    far = levels[solution.is_unconverged & is_far]
    is_within = (levels > far[far < 0.5].max(initial=0)) & (levels < far[far > 0.5].min(initial=1))
    if not (is_known := is_within & ~is_unidentified).any():
        checks.warn(
            "So many rows are censored that no level is identified. Drop the terms whose rows "
            "are nearly all censored."
        )
        is_known[0 if training.sides.max() > 0 else -1] = True
    return None if is_known.all() else (float(levels[is_known][0]), float(levels[is_known][-1]))


def _whereabouts(levels: Array) -> str:
    """Say where some increasing levels lie. No level has been asked for yet, so none is named."""
    if levels[-1] < 0.5:
        return "below the median"
    return "above the median" if levels[0] > 0.5 else "at some levels"


def _unidentified_levels(training: Training, source: Source, solution: Solution) -> Array:
    """Return whether each level is unidentified, as most rows' fits pass their censoring limits.

    A level counts as unidentified too if one that is nearer to the uncensored end is.
    """
    pilot = source.samples[0]
    is_unidentified = np.zeros(len(solution.levels), bool)
    if pilot.censoring_limits is None:
        return is_unidentified
    fitted = solution.state.coefficients @ pilot.x.T
    if (penalised := solution.penalised) is not None:
        fitted += penalised.level_basis.functions @ penalised.estimate.means(pilot).T
    for side in np.unique(training.sides[training.sides != 0]):
        censoring_limits = pilot.censoring_limits.copy()
        censoring_limits[int(side < 0)] = -side * np.inf  # Each side is judged by itself.
        identified = np.average(identified_weights(fitted, censoring_limits), 1, pilot.weights)
        # A fit that passes some rows' limits may have no solution to converge to.
        is_few = (identified < constants.LEAST_IDENTIFIED) | (
            solution.is_unconverged & (identified < 1 - constants.LEAST_IDENTIFIED)
        )
        is_unidentified |= np.logical_or.accumulate(is_few[::side])[::side]
    return is_unidentified
