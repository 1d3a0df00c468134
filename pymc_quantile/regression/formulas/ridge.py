"""The hidden terms of `shrink`: what its columns can predict of each plain term.

Shrinking a confounder would leave part of its effect in a plain term's slope. So each plain term's
ridge prediction from the components enters as a hidden plain term (Hahn and others, 2018), and the
slope rests on what the shrunk terms cannot predict.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array

_PENALTIES = np.geomspace(1e-3, 1e3, 25)  # times the components' mean square
_NOTHING_LEFT = 1e-4  # of a term's variance


class Predictions(NamedTuple):
    """The positions of the `terms` that have a prediction, and its `slopes` (component, term).

    The `spanned` terms are sums of the shrunk ones. They have none, as it would leave them nothing.
    """

    terms: list[int]
    slopes: Array
    spanned: list[int]


class RidgePath:
    """The ridge regressions of the columns x on the `components`, at each of many penalties."""

    def __init__(self, components: Array, x: Array, weights: Array) -> None:
        roots = np.sqrt(weights)[:, None]
        left, self._sizes, self._right = np.linalg.svd(components * roots, full_matrices=False)
        centred = (x - np.average(x, 0, weights)) * roots
        self._along = left.T @ centred
        self._totals = (centred**2).sum(axis=0)
        penalties = _PENALTIES * (np.mean(self._sizes**2) or 1.0)
        self._inverses = self._sizes / (self._sizes**2 + penalties[:, None])
        self._fitted = self._sizes * self._inverses

    def deviances(self, rows: float) -> Array:
        """Return minus twice the log marginal likelihoods (penalty, column), for so many rows."""
        squares = np.maximum(self._totals - self._fitted @ self._along**2, 1e-300)
        return rows * np.log(squares) - np.log1p(-self._fitted).sum(axis=1, keepdims=True)

    def at(self, best: Array, spanned: list[int]) -> Predictions:
        """Return the predictions with each column's `best` penalty. The greatest gives none."""
        is_kept = (best < len(_PENALTIES) - 1) & self._sizes.any()
        is_kept[spanned] = False
        slopes = self._right.T @ (self._inverses[best].T * self._along)
        return Predictions(np.flatnonzero(is_kept).tolist(), slopes[:, is_kept], spanned)

    def likeliest(self, freedom: float) -> Predictions:
        """Return the likeliest predictions, where the rows have these degrees of `freedom`.

        None may use up most of those. It would fit a term's own noise, on which its slope rests.
        """
        is_too_free = self._fitted.sum(axis=1) > constants.MOST_RIDGE_FREEDOM * freedom
        is_too_free[-1] = False
        best = np.where(is_too_free[:, None], np.inf, self.deviances(freedom)).argmin(axis=0)
        is_used = self._sizes > 1e-6 * self._sizes[0]
        left = self._totals - (self._along[is_used] ** 2).sum(axis=0)
        is_spanned = (left < _NOTHING_LEFT * self._totals) & (is_used.sum() < freedom - 2)
        return self.at(best, np.flatnonzero(is_spanned).tolist())
