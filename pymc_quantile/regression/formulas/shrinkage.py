"""The columns of `shrink(a + b + c)`: many terms under one normal prior, whose variance is learned.

Standardised columns with independent normal coefficients are the same model as their principal
components with such coefficients. Only the leading components are kept, so the cost does not grow
with the columns, and constant or collinear ones do no harm. The strongest tenth get a variance of
their own.

Shrinking a confounder would leave part of its effect in a plain term's slope. So each plain term's
ridge prediction from the components enters as a hidden plain term (Hahn and others, 2018), and the
slope rests on what the shrunk terms cannot predict.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.common import constants
from pymc_quantile.common.checks import as_numbers
from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas import frames
from pymc_quantile.regression.formulas.transforms import Transform

MOST_COLUMNS = 2000
_PENALTIES = np.geomspace(1e-3, 1e3, 25)  # times the components' mean square


class Shrunk(Transform):
    """The transform behind `shrink`: the leading principal components of its terms.

    `part` says of each column whether it is a strong component (0) or a weak one (1).
    """

    def __init__(self, counts: Array | None = None) -> None:
        self._counts = counts
        self._categories: list[list[object] | None] = []
        self._means = np.zeros(0)
        self._axes = np.zeros(0)
        self.part = np.zeros(0, int)
        self.owner = np.zeros(0, int)

    def __call__(self, *terms: ArrayLike) -> Array:
        """Return the components (row, component). The first call learns them."""
        # `C` returns a tuple, with the values first.
        columns = [pd.Series(term[0] if isinstance(term, tuple) else term) for term in terms]
        if not self._categories:
            self._categories = [
                pd.Categorical(column).remove_unused_categories().categories.tolist()
                if isinstance(term, tuple) or column.dtype.kind not in "biuf"
                else None
                for term, column in zip(terms, columns)
            ]
            width = sum(len(known or [0]) for known in self._categories)
            if width > MOST_COLUMNS:
                raise ValueError(f"it has {width:,} columns, and the limit is {MOST_COLUMNS:,}")
        x = np.column_stack(list(map(_numbers_of, columns, self._categories)))
        if not self._axes.size:
            self._learn(x)
        return (x - self._means) @ self._axes

    def _learn(self, x: Array) -> None:
        """Find the components of the training rows' columns x."""
        counts = np.ones(len(x)) if self._counts is None else self._counts
        shares = counts / counts.sum()
        self._means = shares @ x
        sds = np.sqrt(shares @ (x - self._means) ** 2)
        sds = np.where(
            np.isin(x, (0, 1)).all(axis=0), np.maximum(sds, constants.LEAST_DUMMY_SD), sds
        )
        sds = np.where(np.ptp(x, axis=0) > 0, sds, np.inf)
        scaled = (x - self._means) / sds * np.sqrt(shares)[:, None]
        _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
        count = min(int(np.sum(sizes > 1e-6 * sizes[0])), constants.SHRUNK_COMPONENTS)
        if count < 2:
            raise ValueError("it needs two terms that vary apart. Write a single one as it is")
        self.part = 1 * (np.arange(count) >= max(count // 10, 1))
        self.owner = np.zeros(count, int)
        axes = axes[:count]
        axes *= np.sign(axes @ np.sin(np.arange(x.shape[1]) + 1.0))[:, None]  # as any LAPACK would
        # With unit variances, each part has a mean square of one.
        scales = 1 / np.sqrt(np.bincount(self.part, sizes[:count] ** 2))[self.part]
        self._axes = axes.T / sds[:, None] * scales


def _numbers_of(column: pd.Series, categories: list[object] | None) -> Array:
    """Return a numeric column as it is, or a categorical one as an indicator for each category."""
    if categories is None:
        return as_numbers(column.astype(float), str(column.name))
    codes = frames.as_known(column, categories, extend=False).codes
    return 1.0 * (codes[:, None] == np.arange(len(categories)))


def ridge_predictions(components: Array, x: Array, weights: Array) -> tuple[list[int], Array]:
    """Return which columns of x the `components` can predict, and the coefficients that do it.

    Each column's penalty is the one with the greatest marginal likelihood.
    """
    if not components.any():
        return [], np.zeros((components.shape[1], 0))
    roots = np.sqrt(weights)[:, None]
    left, sizes, right = np.linalg.svd(components * roots, full_matrices=False)
    centred = (x - np.average(x, 0, weights)) * roots
    along = left.T @ centred
    penalties = _PENALTIES * np.mean(sizes**2)
    inverses = sizes / (sizes**2 + penalties[:, None])
    fitted = sizes * inverses
    squares = np.maximum((centred**2).sum(axis=0) - fitted @ along**2, 1e-300)
    deviances = weights.sum() * np.log(squares) - np.log1p(-fitted).sum(axis=1, keepdims=True)
    best = deviances.argmin(axis=0)
    kept = np.flatnonzero(best < len(penalties) - 1)
    return kept.tolist(), (right.T @ (inverses[best].T * along))[:, kept]
