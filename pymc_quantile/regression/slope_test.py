"""Whether slopes are equal across levels."""

import numpy as np
import pandas as pd
from scipy import special

from pymc_quantile.common.types import Array

ALL = "(all)"


def equal_slopes(draws: Array, terms: list[str], clusters: float | None) -> pd.DataFrame:
    """A row for each term, and one for all together, from draws of shape (draw, level, term).

    With d the differences between neighbouring levels, of posterior mean m and covariance C, the
    statistic is m' C^-1 m. The p-value is the posterior probability outside the ellipsoid through
    d = 0, taking the posterior as normal: a chi-squared tail, or Hotelling's for clusters.
    """
    differences = np.diff(draws, axis=1)
    sizes = np.abs(draws).mean(axis=(0, 1)) + draws.std(axis=(0, 1)) + 1e-300
    parts = {term: differences[..., k] / sizes[k] for k, term in enumerate(terms)}
    if len(parts) > 1:
        parts[ALL] = np.hstack(list(parts.values()))
    table = pd.DataFrame([_test(own, clusters) for own in parts.values()], list(parts))
    return table.set_axis(["statistic", "df", "p_value"], axis=1).rename_axis("term")


def _test(differences: Array, clusters: float | None) -> tuple[float, int, float]:
    mean, count = differences.mean(axis=0), len(differences)
    _, roots, axes = np.linalg.svd(differences - mean, full_matrices=False)
    sds, along = roots / np.sqrt(count), axes @ mean
    varies = sds > 1e-9  # Planes on one heap have equal slopes in every draw.
    statistic = float(((along[varies] / sds[varies]) ** 2).sum())
    if np.any(np.abs(along[~varies]) > 1e-6):
        statistic = np.inf
    df, units = int(varies.sum()), min(count, clusters or count)
    if not df:
        return statistic, 0, float(statistic == 0)
    if units <= df + 1:
        return statistic, df, np.nan
    return (
        statistic,
        df,
        float(special.fdtrc(df, units - df, statistic * (units - df) / (df * (units - 1)))),
    )
