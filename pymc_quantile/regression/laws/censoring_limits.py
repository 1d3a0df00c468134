"""Tell when a quantile that was asked for is unidentified, as it lies past a censoring limit."""

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.regression.tables.neighbourhoods import Neighbourhoods
from pymc_quantile.regression.tables.training import Training


class CensoringLimits:
    """Any row's censoring limits, from the `training` rows of like covariates and `medians`."""

    def __init__(self, training: Training, medians: Array) -> None:
        design = training.design
        self._design = design
        self._near = Neighbourhoods(design.x, medians, design.y, training.sides, training.weights)

    def at(self, frame: pd.DataFrame, medians: Array) -> tuple[Array, Array]:
        """Return the lower and the upper censoring limits of these rows, as columns."""
        with checks.quietly():
            points = self._near.coordinates(self._design.matrix(frame), medians)
        around = self._near.around(points)
        return around.lower[:, None], around.upper[:, None]


def warn_of_unidentified(levels: Array, quantiles: Array, lower: Array, upper: Array) -> None:
    """Warn if some posterior mean `quantiles` (row, level) lie past their censoring limits."""
    is_unidentified = (quantiles < lower) | (quantiles > upper)
    if not is_unidentified.any():
        return
    column = is_unidentified.sum(axis=0).argmax()
    row = is_unidentified[:, column].argmax()
    limit = np.clip(quantiles[row, column], lower[row, 0], upper[row, 0])
    count = is_unidentified[:, column].sum()
    checks.warn(
        f"At level {levels[column]:g}, censoring leaves the quantile of {count:,} of these "
        f"{len(quantiles):,} rows unidentified: near the first, no response beyond {limit:g} "
        "was seen. Those quantiles are extrapolated from the formula, and may be far off."
    )
