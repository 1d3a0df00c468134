"""Tests that some sums of coefficients are zero."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array


class Outcome(NamedTuple):
    """The result of a test: its statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    p_value: float


def outcome(statistic: float, df: int, units: float | None = None) -> Outcome:
    """Return the outcome for a chi-squared statistic.

    If its covariance was learned from so many independent `units`, it has Hotelling's law instead.
    """
    if not df:
        return Outcome(statistic, 0, float(statistic == 0))
    if units is None:
        return Outcome(statistic, df, float(special.chdtrc(df, statistic)))
    if units <= df + 1:
        return Outcome(statistic, df, np.nan)
    ratio = statistic * (units - df) / (df * (units - 1))
    return Outcome(statistic, df, float(special.fdtrc(df, units - df, ratio)))


def distance(mean: Array, root: Array) -> tuple[float, int]:
    """Return the squared Mahalanobis distance m' C^-1 m for C = root' root, and C's rank.

    The entries of the `mean` m should be of about one size.
    """
    _, sds, axes = np.linalg.svd(root, full_matrices=False)
    along = axes @ mean
    varies = sds > 1e-9 + 1e-6 * sds.max()
    if np.any(np.abs(along[~varies]) > 1e-5):  # Coefficients on a point mass do not vary.
        return np.inf, int(varies.sum())
    return float(((along[varies] / sds[varies]) ** 2).sum()), int(varies.sum())


def wald(draws: Array, hypothesis: Array, clusters: float | None) -> Outcome:
    """Test that some sums of coefficients are zero, from `draws` (draw, level, term).

    The `hypothesis` (constraint, level, term) holds each sum's weights. For a normal posterior, the
    p-value is the probability outside the ellipsoid through zero.
    """
    flat = draws.reshape(len(draws), -1)
    sums = hypothesis.reshape(len(hypothesis), -1).T
    sizes = np.abs(draws).mean(axis=(0, 1)) + draws.std(axis=(0, 1)) + 1e-300
    values = flat @ sums / (np.abs(hypothesis) @ sizes).max(axis=1)
    mean = values.mean(axis=0)
    statistic, df = distance(mean, (values - mean) / np.sqrt(len(values)))
    return outcome(statistic, df, min(len(values), clusters or np.inf))
