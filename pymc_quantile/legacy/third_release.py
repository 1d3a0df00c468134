"""Curves as format version 3 built them. Its saved effects belong to these very columns."""

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array, Settings
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.formulas.smooths import (
    Curve,
    FourierBasis,
    RankTable,
    SplineAndCosines,
)


class _ThirdCurve(Curve):
    """A curve whose basis ignores counts, long tails and the formula's other curves."""

    def _new_basis(
        self, x: Array, period: float | None, curves: int
    ) -> SplineAndCosines | FourierBasis:
        most = int(np.clip(min(250, len(x) / 12) / curves, 8, 40))
        if period:
            return FourierBasis(x, period, most)
        distinct = pd.unique(x)
        places = np.linspace(0, 1, 9)
        ranks = 0.9 * np.quantile(x, places) + 0.1 * (x.min() + places * np.ptp(x))
        return SplineAndCosines(distinct, RankTable(ranks, places), most)


class ThirdDesign(Design):
    """A design whose curves have the bases of format version 3."""

    def _new_transform(self, function: str, curves: int) -> Curve:
        return _ThirdCurve()

    def to_plain(self) -> tuple[Settings, dict[str, Array]]:
        settings, arrays = super().to_plain()
        return settings | {"third_curves": True}, arrays
