"""Hidden terms as format version 4 built them. Its saved planes belong to these very columns."""

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array, Settings
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.formulas.evaluation import Evaluation
from pymc_quantile.regression.formulas.group_means import GroupMeans
from pymc_quantile.regression.formulas.hidden import HiddenTerms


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


class FourthDesign(Design):
    """A design with the hidden terms of format version 4, which ignore sampling weights."""

    def _new_hidden_terms(self, shrunk: list[Evaluation]) -> HiddenTerms:
        counts = np.ones(len(self.frame)) if self.counts is None else self.counts
        codes = self._fixed_codes(self.frame)
        return _FourthHiddenTerms(self.frame, self.x, self.slopes, counts, codes, shrunk)

    def to_plain(self) -> tuple[Settings, dict[str, Array]]:
        settings, arrays = super().to_plain()
        return settings | {"fourth_hidden": True}, arrays
