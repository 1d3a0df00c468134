"""Plain terms that the user did not write, and never sees. They control for confounding.

`fe` adds the groups' means of each term (see `group_means`), and `shrink` adds what its columns
can predict of each term (see `ridge`). With both, that prediction is made within groups, and
gets its own means.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas.evaluation import Evaluation
from pymc_quantile.regression.formulas.group_means import GroupMeans, within_groups
from pymc_quantile.regression.formulas.ridge import Predictions, RidgePath


class HiddenTerms:
    """The hidden terms that go with the written ones, whose columns are `x` in the `frame`.

    `codes` have each row's group under each grouping of `fe`, and `shrunk` give the columns of
    each `shrink`. `means` is None without `fe`. The `names` start with those of the means.
    `spanned` are the written terms that are sums of shrunk ones.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        x: Array,
        slopes: list[str],
        weights: Array,
        codes: dict[str, Array],
        shrunk: list[Evaluation],
    ) -> None:
        self._shrunk = shrunk
        self._ridge_slopes = None
        self.names: list[str] = []
        self.spanned: list[str] = []
        if shrunk:
            components = self._components(frame)
            compared = [components, x]
            if codes:
                compared = [within_groups(list(codes.values()), each, weights) for each in compared]
            centres = 1 + sum(groups.max() for groups in codes.values())
            path = RidgePath(compared[0], compared[1], weights)
            predicted, self._ridge_slopes, spanned = self._chosen(path, weights.sum(), centres)
            self.names = [f"shrink[prediction of {slopes[term]}]" for term in predicted]
            self.spanned = [slopes[term] for term in spanned]
            x = np.hstack([x, components @ self._ridge_slopes])
        self.means = None
        if codes:
            self.means = GroupMeans(codes, x, slopes + self.names, weights)
            self.names = self.means.names + self.names

    def _chosen(self, path: RidgePath, rows: float, centres: int) -> Predictions:
        """Return the predictions for rows centred on so many means. Older formats override this."""
        return path.likeliest(max(rows - centres, 1))

    def appended(self, x: Array, frame: pd.DataFrame, codes: Mapping[str, Array]) -> Array:
        """Return the written columns `x` of some rows, followed by their hidden ones."""
        parts = [x]
        if self.means is not None:
            parts.append(self.means.columns(codes))
        if self._ridge_slopes is not None:
            parts.append(self._components(frame) @ self._ridge_slopes)
        return np.asfortranarray(np.hstack(parts))

    def _components(self, frame: pd.DataFrame) -> Array:
        """Return the columns of all the `shrink` terms at these rows."""
        return np.hstack([evaluate(frame) for evaluate in self._shrunk])
