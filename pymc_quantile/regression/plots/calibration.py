"""The plot of how often responses fall below their fitted quantiles, against chance."""

import numpy as np

from pymc_quantile.common.checks import require_choice
from pymc_quantile.common.types import Axes, Options, Table
from pymc_quantile.designs.units import Units
from pymc_quantile.pyramids.results import calibration
from pymc_quantile.regression.answers.arguments import Groups, read_responses, read_rows
from pymc_quantile.regression.answers.fitted import CHECKED_DRAWS, Fit
from pymc_quantile.regression.answers.predictions import cdf_at
from pymc_quantile.regression.checks import adequacy

_TRAINING_DRAWS = 400
_HELD_OUT_DRAWS = 100  # are fewer, since each may have to mix the groups


def plot_calibration(
    fit: Fit, along: str | None, data: Table | None, groups: Groups, style: Options
) -> Axes:
    """Draw the share of responses below each fitted quantile, for all rows or for each fifth."""
    if data is None and groups == "own":
        return _plot_training_rows(fit, along, style)
    return _plot_other_rows(fit, along, data, groups, style)


def _plot_training_rows(fit: Fit, along: str | None, style: Options) -> Axes:
    """Draw it for the rows as they were fitted, with their rounding and their censoring."""
    training = fit.training
    training.require_rows("The calibration plot", "Pass some rows as `data`.")
    law = fit.thinned(_TRAINING_DRAWS).law.for_scoring()
    lower, upper = law.row_levels().T
    if training.sides.any():
        return calibration.plot_censored(
            lower, upper, training.sides, training.weights, fit.law.reach, **style
        )
    if along is None and law.fits_shares and fit.finding is not None:
        along = fit.finding.along
    if along is None:
        return calibration.plot_coverage(lower, upper, training.units, **style)
    directions = adequacy.directions(fit.thinned(CHECKED_DRAWS).law, np.arange(len(lower)))
    require_choice(along, "along", tuple(directions))
    return calibration.plot_fifths(lower, upper, training.units, directions[along], along, **style)


def _plot_other_rows(
    fit: Fit, along: str | None, data: Table | None, groups: Groups, style: Options
) -> Axes:
    """Draw it for held-out rows, or for the training rows outside their own groups."""
    frame, _ = read_rows(fit, data, groups)
    y = read_responses(fit.design, data)
    thinned = fit.thinned(_HELD_OUT_DRAWS)
    sides = np.column_stack([np.nextafter(y, -np.inf), y])
    lower, upper = cdf_at(thinned, frame, sides, groups).mean(axis=0).T
    units = fit.training.units if data is None else Units(np.ones(len(y)))
    if along is None:
        return calibration.plot_coverage(lower, upper, units, **style)
    directions = adequacy.directions_at(thinned.law, frame)
    require_choice(along, "along", tuple(directions))
    return calibration.plot_fifths(lower, upper, units, directions[along], along, **style)
