"""Plain terms that the user did not write, and never sees. They keep the written slopes honest.

`fe` adds the groups' means of each term (see `group_means`), and `shrink` adds what its columns
can predict of each term (see `shrinkage`).
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas.evaluation import Evaluation
from pymc_quantile.regression.formulas.group_means import GroupMeans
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
        counts: Array,
        codes: dict[str, Array],
        shrunk: list[Evaluation],
    ) -> None:
        self._shrunk = shrunk
        self.means = GroupMeans(codes, x, slopes, counts) if codes else None
        self.names = list(self.means.names) if self.means else []
        self._ridge_slopes = None
        if shrunk:
            predicted, self._ridge_slopes = ridge_predictions(self._components(frame), x, counts)
            self.names += [f"shrink[prediction of {slopes[term]}]" for term in predicted]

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
