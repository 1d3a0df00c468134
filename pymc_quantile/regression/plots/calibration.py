"""The plot of how often responses fall below their fitted quantiles, against chance."""

import numpy as np

from pymc_quantile.common.checks import require_choice, warn
from pymc_quantile.common.types import Array, Axes, Options, Table
from pymc_quantile.designs.units import Units
from pymc_quantile.pyramids.results import calibration
from pymc_quantile.regression.answers.arguments import Groups
from pymc_quantile.regression.answers.fitted import CHECKED_DRAWS, Fit
from pymc_quantile.regression.answers.predictions import cdf_at
from pymc_quantile.regression.answers.responses import Responses, unknown_censoring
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
        return _plot_censored(fit, lower, upper, training.sides, training.units, along, style)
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
    training = fit.training
    rows, units = Responses.of(fit, data, groups).sampled(training, data)
    if rows.sides is None:
        raise ValueError(unknown_censoring(training))
    thinned = fit.thinned(_HELD_OUT_DRAWS)
    half = 0.0 if len(fit.law.cuts) else training.resolution / 2
    ends = np.column_stack([np.nextafter(rows.y - half, -np.inf), rows.y + half])
    lower, upper = cdf_at(thinned, rows.frame, ends, groups).mean(axis=0).T
    if rows.sides.any():
        return _plot_censored(fit, lower, upper, rows.sides, units, along, style)
    if along is None:
        return calibration.plot_coverage(lower, upper, units, **style)
    directions = adequacy.directions_at(thinned.law, rows.frame)
    require_choice(along, "along", tuple(directions))
    return calibration.plot_fifths(lower, upper, units, directions[along], along, **style)


def _plot_censored(
    fit: Fit,
    lower: Array,
    upper: Array,
    sides: Array,
    units: Units,
    along: str | None,
    style: Options,
) -> Axes:
    """Draw it for all rows together, given the levels of each response's two ends."""
    if sides.all():
        raise ValueError("Every row of `data` is censored, so none shows a level. Add some seen.")
    if along is not None:
        warn("With censored rows there is one line for all rows, so `along` has no effect.")
    counts = units.weights * units.size.effective_rows / units.weights.sum()
    return calibration.plot_censored(lower, upper, sides, counts, fit.law.reach, **style)
