"""What `calibrate` did, and what the user must know of it."""

from dataclasses import dataclass

import numpy as np

from pymc_quantile.calibrated.pilot import Pilot
from pymc_quantile.calibrated.rewriting import Rewritten
from pymc_quantile.calibrated.tuning import Rows, Tuning
from pymc_quantile.common import display
from pymc_quantile.common.check_loss import check_loss
from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array

_SPARE_ROWS = 3  # beyond the quantile, besides one for each direction
_HEAP_ROWS, _HEAP_ERRORS = 10, 3.0  # The second counts standard errors of the number of rows below.


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The `.calibration` of a calibrated model. Print it."""

    description: dict[str, str]
    variables: list[str]
    rows: Rows
    tuning: Tuning

    def __repr__(self) -> str:
        return display.as_text("Calibration", self.description)

    def _repr_html_(self) -> str:
        return display.as_html("Calibration", self.description, None)


def require_no_heap(names: list[str], rows: Rows, mu: Array) -> None:
    """On a heap the density is infinite, and so would be the rate."""
    centre, sd = mu.mean(axis=0), mu.std(axis=0)
    for name, part in zip(names, rows.parts):
        y, level, is_on = rows.y[part], rows.level[part[0]], np.abs(rows.y - centre) <= 2 * sd
        values, counts = np.unique(y[is_on[part]], return_counts=True)
        others = is_on[part].sum() - counts.max(initial=0)
        least = max(_HEAP_ROWS, _HEAP_ERRORS * np.sqrt(len(y) * level * (1 - level)), others)
        if counts.max(initial=0) >= least:
            raise ValueError(
                f"At level {level:g}, `mu` lies on a heap: {counts.max()} rows of {name!r} are "
                f"tied there, at {values[counts.argmax()]:g}. That value is their quantile. If "
                "they were rounded, add uniform noise of the rounding's width. Otherwise use "
                "pq.fit_regression, which keeps heaps."
            )


def describe(
    names: list[str],
    rows: Rows,
    pilot: Pilot,
    tuning: Tuning,
    result: Rewritten,
    design: dict[str, str],
    is_pooled: bool,
) -> Calibration:
    """It also warns of what the new model does not do."""
    lines, directions = {"pilot": pilot.description} | design, tuning.basis.shape[1]
    for name, part in zip(names, rows.parts):
        level, weights = rows.level[part[0]], rows.weights[part]
        loss = np.average(check_loss(rows.y - tuning.centre, level)[part], weights=weights)
        lines[f"{name} at level {level:g}"] = (
            f"{len(part):,} rows, each worth {tuning.rate[part].mean() * loss:.2f} of what an "
            "asymmetric Laplace takes it for"
        )
        terms = np.linalg.matrix_rank(tuning.basis[part])
        if np.count_nonzero(weights) * min(level, 1 - level) < terms + _SPARE_ROWS:
            warn(
                f"Too few rows of {name!r} lie beyond level {level:g} for the {terms} parameters "
                "of `mu`, so its intervals may not hold. Use more rows, or pool the parameters."
            )
    lines["directions"] = f"{directions} that many rows share have the spread of a sandwich"
    if is_pooled:
        lines["pooled effects"] = "each row's worth follows the spread of the rows like it"
    if is_pooled and len(rows.parts) > 1 and len(np.unique(rows.units)) < len(rows.units):
        warn(
            "The model has several levels and pooled effects, such as groups, a curve or trees. "
            "Differences between levels are right only for coefficients that many rows share. An "
            "effect's difference is too uncertain, and an effect that levels share is too certain."
        )
    if result.dropped:
        lines["dropped"] = f"{', '.join(result.dropped)}, which the data no longer inform"
    if result.adrift:
        warn(
            f"The data no longer inform {result.adrift}, which stay in the model for a Potential. "
            "Their draws are not a posterior: ignore them."
        )
    variables = [
        n if n in result.model.named_vars else f"{n}_observed" for n in dict.fromkeys(names)
    ]
    return Calibration(lines, variables, rows, tuning)
