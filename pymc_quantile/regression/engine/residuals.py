"""Rows' residuals from a solution at every level, and the sds of their fitted quantiles."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.estimate import Estimate
from pymc_quantile.regression.engine.identification import identified_weights
from pymc_quantile.regression.engine.rows import Part
from pymc_quantile.regression.engine.solver import Solution


class Residuals(NamedTuple):
    """The `values` y - fit, the fits' `sds`, and the rows' `weights`, each as (row, level).

    A row has almost no weight at a level where censoring leaves its quantile unidentified.
    """

    values: Array
    sds: Array
    weights: Array


class Quantiles(NamedTuple):
    """What a pass needs of a solution, at some levels. Without effects `estimate` is None.

    `variances` are the plain terms' own at a typical row, and `functions` (level, component) are
    the basis functions of the level.
    """

    levels: Array
    coefficients: Array
    variances: Array
    functions: Array
    estimate: Estimate | None

    @classmethod
    def of(cls, solution: Solution, chosen: slice | Array = slice(None)) -> "Quantiles":
        """Return a solution's quantiles at the `chosen` levels."""
        levels, state, _, penalised = solution
        variances = (state.roots**2).sum(axis=(1, 2))
        functions = penalised.level_basis.functions if penalised else np.zeros((len(levels), 0))
        if penalised is not None:
            variances += penalised.problem.least_bandwidth**2 * (functions**2).mean(axis=1)
        estimate = penalised.estimate if penalised else None
        return cls(
            levels[chosen],
            state.coefficients[chosen],
            variances[chosen],
            functions[chosen],
            estimate,
        )

    def residuals(self, part: Part) -> Residuals:
        """Return one part's residuals."""
        fitted = part.x @ self.coefficients.T
        variances = np.broadcast_to(self.variances, fitted.shape)
        if self.estimate is not None:
            fitted += self.estimate.means(part) @ self.functions.T
            variances = variances + self.estimate.variances(part) @ self.functions.T**2
        weights = np.broadcast_to(part.weights[:, None], fitted.shape)
        if part.censoring_limits is not None:
            weights = weights * identified_weights(fitted.T, part.censoring_limits).T
        return Residuals(part.y[:, None] - fitted, np.sqrt(variances), weights)
