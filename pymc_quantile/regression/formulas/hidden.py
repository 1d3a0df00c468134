"""Plain terms that the user did not write, and never sees. They keep the written slopes honest.

`fe` adds the groups' means of each term (see `group_means`), and `shrink` adds what its columns
can predict of each term (see `shrinkage`). With both, that prediction is made within groups, and
gets its own means.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas.evaluation import Evaluation
from pymc_quantile.regression.formulas.group_means import GroupMeans, within_groups
from pymc_quantile.regression.formulas.shrinkage import ridge_predictions


class HiddenTerms:
    """The hidden terms that go with the written ones, whose columns are `x` in the `frame`.

    `codes` have each row's group under each grouping of `fe`, and `shrunk` give the columns of
    each `shrink`. `means` is None without `fe`. The `names` start with those of the means.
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
        if shrunk:
            components = self._components(frame)
            compared = [components, x]
            if codes:
                compared = [within_groups(list(codes.values()), each, weights) for each in compared]
            predicted, self._ridge_slopes = ridge_predictions(compared[0], compared[1], weights)
            self.names = [f"shrink[prediction of {slopes[term]}]" for term in predicted]
            x = np.hstack([x, components @ self._ridge_slopes])
        self.means = None
        if codes:
            self.means = GroupMeans(codes, x, slopes + self.names, weights)
            self.names = self.means.names + self.names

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
