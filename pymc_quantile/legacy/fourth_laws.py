"""Robust laws that answer as they did up to format version 4, so saved fits keep their numbers."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas.covariates import NO_WARP
from pymc_quantile.regression.laws.law import Plain
from pymc_quantile.regression.robust.conditional import LARGE_FIT, AtRows, RobustLaw
from pymc_quantile.regression.robust.monotone import Grid
from pymc_quantile.regression.robust.monotone_law import MonotoneLaw, with_monotone_curves
from pymc_quantile.regression.robust.process import QuantileProcess
from pymc_quantile.regression.robust.with_effects import LawWithEffects

_MEAN_DRAWS = (500, 50)  # in small fits and in large ones
_MONOTONE_POINTS = 50


class FourthLaw(RobustLaw):
    """A law whose means and point masses take their draws as they come."""

    has_normal_point_masses = True

    def _winsorised(self, process: QuantileProcess) -> QuantileProcess:
        return process

    @cached_property
    def _few_draws(self) -> Self:
        count = _MEAN_DRAWS[self.training.size.rows >= LARGE_FIT]
        return self.of_draws(np.arange(min(count, len(self.process.coefficients))))

    def to_plain(self) -> Plain:
        settings, arrays = super().to_plain()
        return Plain(settings | {"fourth_law": True}, arrays)


class FourthLawWithEffects(FourthLaw, LawWithEffects):
    """Such a law with groups or curves."""


class FourthMonotoneLaw(FourthLaw, MonotoneLaw):
    """A law in which only the linear predictors are made monotone, and on an unwarped grid."""

    _joined = LawWithEffects._joined
    _located = LawWithEffects._located

    def _grid_along(self, x: Array) -> Grid:
        return Grid.of(x, NO_WARP, _MONOTONE_POINTS)

    def _at_rows(self, frame: pd.DataFrame) -> Callable[[slice], AtRows]:
        free = LawWithEffects._at_rows(self, frame)
        monotone = with_monotone_curves(self._free_predictors, self._of_predictors, frame)
        return lambda rows: free(rows)._replace(values=monotone(rows))


EARLIER: dict[type[RobustLaw], type[RobustLaw]] = {
    RobustLaw: FourthLaw,
    LawWithEffects: FourthLawWithEffects,
    MonotoneLaw: FourthMonotoneLaw,
}
"""The earlier form of each of today's laws."""
