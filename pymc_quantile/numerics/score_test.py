"""Test whether the rows' scores drift along some directions, by more than chance allows.

If a model is true, the sums s of its scores along fixed directions have a mean of zero. With their
covariance C, s' C^-1 s is then chi-squared. This is Rao's score test.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array

_FURTHEST = 2.5  # sds; one row far out along a direction would have no normal sum


def standardised(columns: Array) -> Array:
    """Centre and scale columns, and winsorise them. Constant ones become zero."""
    sd = columns.std(axis=0)
    is_constant = sd <= 1e-9 * np.abs(columns).max(axis=0, initial=0)
    scaled = (columns - columns.mean(axis=0)) / np.where(is_constant, np.inf, sd)
    scaled = scaled.clip(-_FURTHEST, _FURTHEST)
    return scaled - scaled.mean(axis=0)


def orthonormal(columns: Array, least: float = 1e-6) -> Array:
    """Return a basis for the columns, without directions below `least` of the strongest."""
    values, axes = np.linalg.eigh(columns.T @ columns)
    kept = np.flatnonzero(values > least**2 * values.max(initial=0))[::-1]
    return columns @ (axes[:, kept] / np.sqrt(values[kept]))


class ScoreTestResult(NamedTuple):
    """A score test's result. `weights` combine the directions into the one of greatest drift."""

    p_value: float
    weights: Array

    @property
    def errors(self) -> float:
        """The z-score whose two-sided p-value is the same."""
        return float(-special.ndtri(max(self.p_value, 1e-300) / 2))


def chi_squared(sums: Array, covariance: Array) -> ScoreTestResult:
    """Test that `sums` with this `covariance` have a mean of zero."""
    inverse = np.linalg.pinv(covariance, rtol=1e-9, hermitian=True)
    rank = round(float(np.trace(inverse @ covariance)))
    weights = inverse @ sums
    return ScoreTestResult(float(special.chdtrc(rank, sums @ weights)) if rank else 1.0, weights)
