"""A robust fit on plain arrays: the response's law at given rows, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array
from pymc_quantile.regression.data.training import Combine, Training, by_blocks_of_rows
from pymc_quantile.regression.robust.means import mean_quantile
from pymc_quantile.regression.robust.surface import Surface

_PREDICT_ROWS = 50_000  # at a time
_LARGE_FIT = 5000  # rows


@dataclass(frozen=True)
class RobustLaw:
    """A `ConditionalLaw` whose coefficients are the planes themselves."""

    training: Training
    surface: Surface

    def _basis(self, frame: pd.DataFrame, rows: slice = slice(None)) -> Array:
        return self.training.scaling.basis(self.training.design.matrix(frame, rows))

    def _by_block(self, frame: pd.DataFrame, points: int, function: Callable[..., Array]) -> Array:
        x, (draws, levels, _) = self._basis(frame), self.surface.planes.shape
        cost = draws * max(4 * points, levels)
        return by_blocks_of_rows(lambda rows: function(rows, x[rows]), len(x), cost)

    def coefficients(self, levels: Array) -> Array:
        return self.training.scaling.in_user_terms(self.surface.coefficients(levels))

    def quantile(self, frame: pd.DataFrame, levels: Array) -> Array:
        def block(rows: slice, x: Array) -> Array:
            return self.surface.quantile(levels if levels.ndim == 1 else levels[:, rows], x)

        return self._by_block(frame, levels.shape[-1], block)

    def mean_quantile(self, frame: pd.DataFrame, levels: Array) -> Array:
        result, exact = np.empty((len(frame), len(levels))), self.training.size.rows < _LARGE_FIT
        for start in range(0, len(frame), _PREDICT_ROWS):
            rows = slice(start, start + _PREDICT_ROWS)
            result[rows] = mean_quantile(
                self.surface, levels, self._basis(frame, rows), exact=exact
            )
        return result

    def evaluate(self, frame: pd.DataFrame, y: Array, combine: Combine) -> Array:
        y = np.broadcast_to(y, (len(frame), y.shape[-1]))

        def block(rows: slice, x: Array) -> Array:
            return combine(*self.surface.logit_and_log_density(y[rows], x), rows)

        return self._by_block(frame, y.shape[1], block)
