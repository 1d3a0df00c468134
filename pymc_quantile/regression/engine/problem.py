"""What stays the same while the effects of groups and curves are found."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.effect_sums import RowTotals
from pymc_quantile.regression.engine.rows import Source
from pymc_quantile.regression.engine.terms import Layout
from pymc_quantile.regression.engine.variances import Prior


class Problem(NamedTuple):
    """The rows, the order of their effects, and some sums over them. `spread` is the response's.

    `between` is from `dispersions.between_shares`. The last two fields are for a second run: a mask
    for each grouping of the groups that are hardly to be pooled, and a floor as in
    `passes.EffectState`.
    """

    source: Source
    layout: Layout
    totals: RowTotals
    spread: float
    between: Array
    loosened: list[Array] | None = None
    least_bandwidth: float = 0.0

    def borrowed(self, priors: list[Prior]) -> Array:
        """Return the share of the curvature that each of the most numerous groups borrows.

        It comes from the whole sample, as far as the group's prior takes it to be like the others.
        """
        layout = self.layout
        if not layout.groupings:
            return np.zeros(0)
        rows = self.totals.rows(layout.largest)
        weights = priors[layout.largest - len(layout.groupings)].weights
        return weights * constants.BORROWED_ROWS / (constants.BORROWED_ROWS + rows)

    def rows_a_group(self) -> float:
        """Return the size of the median row's group in the largest grouping, if there is one."""
        if not self.layout.groupings:
            return 0.0
        rows = self.totals.rows(self.layout.largest)
        return float(np.quantile(rows, 0.5, weights=rows, method="inverted_cdf"))

    def may_be_far(self) -> list[Array]:
        """Return, for each block, which of its sets may escape their prior: the groups' alone."""
        layout = self.layout
        curves = [np.zeros(1, bool)] * (len(layout.blocks) - len(layout.groupings))
        return curves + [
            self.totals.rows(k) > constants.FAR_GROUP_ROWS for k in range(len(layout.groupings))
        ]
