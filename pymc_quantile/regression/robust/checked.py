"""Check the engine's answer, and go on more carefully if it is off."""

import numpy as np

from pymc_quantile.common import checks, constants
from pymc_quantile.numerics.check_loss import check_loss
from pymc_quantile.regression.engine import solver
from pymc_quantile.regression.engine.residuals import Quantiles
from pymc_quantile.regression.engine.rows import Source
from pymc_quantile.regression.engine.shares import Misfit, misfit_of
from pymc_quantile.regression.engine.solver import Solution
from pymc_quantile.regression.tables import cures
from pymc_quantile.regression.tables.training import Training

_MUCH_WORSE = 1.2  # times the first run's check loss


def checked(training: Training, source: Source, solution: Solution) -> Solution:
    """Return a solution that has passed the check of its shares, or else warn.

    One that fails, or whose effects did not converge, gets a second, damped run. The groups whose
    shares were off are hardly pooled in that.
    """
    misfit = misfit_of(source, solution)
    if misfit is None and not _is_unconverged(training, solution):
        return solution
    second = _second_run(source, solution, training.size.effective_rows, misfit)
    if second is not None:
        solution = second
        misfit = misfit_of(source, solution)
    if misfit is not None:
        checks.warn(_complaint(training, misfit), checks.ConvergenceWarning)
    return solution


def _second_run(
    source: Source, solution: Solution, rows: float, misfit: Misfit | None
) -> Solution | None:
    """Return the solution after a second run, or None if that diverges or fits much worse."""
    with np.errstate(all="ignore"):
        try:
            second = solver.resume(source, solution, rows, misfit.groups if misfit else None)
        except ValueError:  # as NumPy's and SciPy's linear algebra raise
            return None
        is_sound = _check_loss(source, second) < _MUCH_WORSE * _check_loss(source, solution)
    return second if is_sound else None


def _check_loss(source: Source, solution: Solution) -> float:
    """Return a solution's check loss over all its levels, on a sample of the rows."""
    pilot = source.samples[0]
    residuals = Quantiles.of(solution).residuals(pilot).values
    return float(np.sum(pilot.weights @ check_loss(residuals, solution.levels)))


def _is_unconverged(training: Training, solution: Solution) -> bool:
    """Return whether a fit with effects failed to converge at a level where it should have.

    Far levels need not, nor any that censoring may leave unidentified.
    """
    if solution.penalised is None:
        return False
    is_inner = np.minimum(solution.levels, 1 - solution.levels) >= constants.FAR_LEVEL
    has_unconverged_levels = solution.is_unconverged[is_inner].any() and not training.sides.any()
    return solution.has_unconverged_effects or bool(has_unconverged_levels)


def _complaint(training: Training, misfit: Misfit) -> str:
    """Return the warning for shares that stay off."""
    rows = "the rows"
    cure = cures.fewer_terms(training.design)
    if misfit.place is not None:
        grouping, group = misfit.place
        name, labels = list(training.design.factors.items())[grouping]
        rows = f"the rows in the group {labels[group]!r} of `{name}`"
        cure = "fit that group by itself"
    return (
        f"The fit does not follow its own rows: a fitted quantile that should have "
        f"{misfit.level:.1%} of {rows} below it has {misfit.share:.1%}. Its quantiles there are "
        f"wrong. {cures.advice(cures.log_of_response(training.design), cure)}"
    )
