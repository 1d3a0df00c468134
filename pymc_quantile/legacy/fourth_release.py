"""Terms as format version 4 built them. Its saved draws belong to these very columns."""

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array, Settings
from pymc_quantile.regression.formulas.covariates import NO_WARP, Warp
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.formulas.evaluation import Evaluation
from pymc_quantile.regression.formulas.group_means import GroupMeans
from pymc_quantile.regression.formulas.hidden import HiddenTerms
from pymc_quantile.regression.formulas.ridge import Predictions, RidgePath
from pymc_quantile.regression.formulas.shrinkage import Shrunk
from pymc_quantile.regression.formulas.surfaces import Interaction
from pymc_quantile.regression.formulas.transforms import Transform


class _FourthHiddenTerms(HiddenTerms):
    """Hidden terms in which `fe` and `shrink` take no notice of each other."""

    def __init__(
        self,
        frame: pd.DataFrame,
        x: Array,
        slopes: list[str],
        counts: Array,
        codes: dict[str, Array],
        shrunk: list[Evaluation],
    ) -> None:
        super().__init__(frame, x, slopes, counts, {}, shrunk)
        if codes:
            self.means = GroupMeans(codes, x, slopes, counts)
            self.names = self.means.names + self.names

    def _chosen(self, path: RidgePath, rows: float, centres: int) -> Predictions:
        return path.at(path.deviances(rows).argmin(axis=0), [])


class _FourthInteraction(Interaction):
    """A surface whose margins keep their long tails."""

    def _warp_of(self, x: Array) -> Warp:
        return NO_WARP


class _FourthShrunk(Shrunk):
    """Shrunk terms in which a column varies even if only by rounding."""

    def _varies(self, x: Array) -> Array:
        return np.ptp(x, axis=0) > 0


class FourthDesign(Design):
    """A design with the terms of format version 4, whose hidden ones ignore sampling weights."""

    def _new_transform(self, function: str, curves: int) -> Transform:
        if function == "s":
            return super()._new_transform(function, curves)
        return _FourthInteraction(self.counts) if function == "te" else _FourthShrunk(self.counts)

    def _new_hidden_terms(self, shrunk: list[Evaluation]) -> HiddenTerms:
        counts = np.ones(len(self.frame)) if self.counts is None else self.counts
        codes = self._fixed_codes(self.frame)
        return _FourthHiddenTerms(self.frame, self.x, self.slopes, counts, codes, shrunk)

    def to_plain(self) -> tuple[Settings, dict[str, Array]]:
        settings, arrays = super().to_plain()
        return settings | {"fourth_design": True}, arrays
