"""What `calibrate` did, and what the user must know of it."""

from dataclasses import dataclass

import numpy as np

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array
from pymc_quantile.numerics.check_loss import check_loss
from pymc_quantile.regression.calibrated.pilot import Pilot
from pymc_quantile.regression.calibrated.rewriting import Rewritten
from pymc_quantile.regression.calibrated.scored_rows import ScoredRows
from pymc_quantile.regression.calibrated.tuning import Tuning
from pymc_quantile.reporting import display

_SPARE_ROWS = 3  # beyond the quantile, besides one for each direction
_NEGLIGIBLE = 0.01  # of the mean weight, below which a row counts for nothing
_POINT_MASS_ROWS = 10
_POINT_MASS_ERRORS = 3.0  # standard errors of the number of rows below


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The `.calibration` of a calibrated model. Print it."""

    description: dict[str, str]
    variables: list[str]
    rows: ScoredRows
    tuning: Tuning

    def __repr__(self) -> str:
        return display.as_text("Calibration", self.description)

    def _repr_html_(self) -> str:
        return display.as_html("Calibration", self.description, None)


def require_no_point_mass(names: list[str], rows: ScoredRows, sides: Array, mu: Array) -> None:
    """Raise an error if the pilot's `mu` lies on a point mass.

    There the density is infinite, and so would be the learning rate.
    """
    centre = mu.mean(axis=0)
    sd = mu.std(axis=0)
    for name, part in zip(names, rows.parts):
        y = rows.y[part]
        level = rows.level[part[0]]
        is_on = (np.abs(rows.y - centre) <= 2 * sd) & (sides == 0)
        values, counts = np.unique(y[is_on[part]], return_counts=True)
        others = is_on[part].sum() - counts.max(initial=0)
        least = max(
            _POINT_MASS_ROWS, _POINT_MASS_ERRORS * np.sqrt(len(y) * level * (1 - level)), others
        )
        if counts.max(initial=0) >= least:
            raise ValueError(
                f"At level {level:g}, `mu` lies on a point mass: {counts.max()} rows of {name!r} "
                f"are tied at {values[counts.argmax()]:g}. That value is their quantile. If "
                "they were rounded, add uniform noise of the rounding's width. Otherwise use "
                "pq.fit_regression, which keeps point masses."
            )


def describe(
    names: list[str],
    rows: ScoredRows,
    pilot: Pilot,
    tuning: Tuning,
    result: Rewritten,
    sides: Array,
    is_pooled: bool,
) -> Calibration:
    """Return the record of what was done, and warn of what the new model does not do."""
    lines = {"pilot": pilot.description} | rows.check_designs()
    directions = tuning.basis.shape[1]
    if len(rows.parts) > 1:
        lines["samples"] = f"{len(rows.samples)} independent, for {len(rows.parts)} levels in all"
    if sides.any():
        lines["censored"] = f"{np.count_nonzero(sides):,} rows, each imputed from one near it"
    for name, part in zip(names, rows.parts):
        level = rows.level[part[0]]
        weights = rows.weights[part]
        loss = np.average(check_loss(rows.y - tuning.centre, level)[part], weights=weights)
        lines[f"{name} at level {level:g}"] = (
            f"{len(part):,} rows, with {tuning.rate[part].mean() * loss:.2f} times the learning "
            "rate of an asymmetric Laplace"
        )
        if sides[part].any() and weights.mean() < 0.5:
            warn(
                f"Censoring leaves level {level:g} unidentified for most rows of {name!r}, so "
                "there `mu` is extrapolated. Use a level further from the censoring."
            )
        terms = np.linalg.matrix_rank(tuning.basis[part])
        if (
            np.sum(weights > _NEGLIGIBLE * weights.mean()) * min(level, 1 - level)
            < terms + _SPARE_ROWS
        ):
            warn(
                f"Too few rows of {name!r} lie beyond level {level:g} for the {terms} parameters "
                "of `mu`, so its intervals may not hold. Use more rows, or pool the parameters."
            )
    lines["directions"] = f"{directions} that many rows share have a sandwich covariance"
    if is_pooled:
        lines["pooled effects"] = "the learning rate follows the spread of a row's group or curve"
    if is_pooled and len(rows.parts) > 1 and len(np.unique(rows.units)) < len(rows.units):
        warn(
            "The model has several levels and pooled effects, such as groups, a curve or trees. "
            "Differences between levels are right only for coefficients that many rows share. An "
            "effect's difference is too uncertain, and an effect that levels share is too certain."
        )
    if result.dropped:
        lines["dropped"] = f"{', '.join(result.dropped)}, which the data no longer inform"
    if result.uninformed:
        warn(
            f"The data no longer inform {result.uninformed}, which stay in the model for a "
            "Potential. Their draws are not a posterior: ignore them."
        )
    variables = [
        name if name in result.model.named_vars else f"{name}_observed"
        for name in dict.fromkeys(names)
    ]
    return Calibration(lines, variables, rows, tuning)
