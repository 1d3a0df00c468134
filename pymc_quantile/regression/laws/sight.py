"""Say when censoring hides a quantile that was asked for."""

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.regression.tables.neighbourhoods import Neighbourhoods
from pymc_quantile.regression.tables.training import Training


class Sight:
    """The horizons of censored `training` rows, whose fitted `medians` help to place them."""

    def __init__(self, training: Training, medians: Array) -> None:
        design = training.design
        self._design = design
        self._near = Neighbourhoods(design.x, medians, design.y, training.sides, training.weights)

    def horizons(self, frame: pd.DataFrame, medians: Array) -> tuple[Array, Array]:
        """Return the lower and the upper horizons of these rows, as columns."""
        with checks.quietly():
            points = self._near.coordinates(self._design.matrix(frame), medians)
        around = self._near.around(points)
        return around.lower[:, None], around.upper[:, None]


def warn_of_hidden(levels: Array, quantiles: Array, lower: Array, upper: Array) -> None:
    """Warn if some posterior mean `quantiles` (row, level) lie past their rows' horizons."""
    is_hidden = (quantiles < lower) | (quantiles > upper)
    if not is_hidden.any():
        return
    column = is_hidden.sum(axis=0).argmax()
    row = is_hidden[:, column].argmax()
    horizon = np.clip(quantiles[row, column], lower[row, 0], upper[row, 0])
    count = is_hidden[:, column].sum()
    checks.warn(
        f"At level {levels[column]:g}, censoring hid the quantile of {count:,} of these "
        f"{len(quantiles):,} rows: near the first, no response beyond {horizon:g} was seen. Those "
        "quantiles are extrapolated from the formula, and may be far off."
    )
