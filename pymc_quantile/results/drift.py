"""A fit check: does the share of rows below a quantile drift with the fitted location?

One error law for all rows is an assumption. If the spread changes with the covariates, rows at one
end fall below an outer quantile too often, and the slopes at that level are wrong.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array
from pymc_quantile.pyramid.draws import PyramidDraws

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
DRAWS = 100  # are enough, as the shares are averaged over rows too
FEWEST_ROWS = 30
_FALSE_ALARMS = 0.05  # over all levels, by Bonferroni's bound
_BINS = 5


class Drift(NamedTuple):
    """For bins of rows in order of their fitted medians. `shares` has shape (bin, level)."""

    medians: Array
    counts: Array
    shares: Array


def check_drift(
    name: str, draws: PyramidDraws, lower: Array, upper: Array, weights: Array
) -> tuple[Drift, str]:
    """Warn of a drift. Each response is an interval, and counts by its chance of being below.

    The statistic is the sum of (1[below] - level) times the centred rank of the fitted median.
    Both come from the same draw, in which they are independent if the model is true.
    """
    medians = draws.quantile(np.array([0.5]))[..., 0]
    low, high = (draws.cdf(np.clip(end, -1e150, 1e150)[:, None]) for end in (lower, upper))
    below = np.clip((LEVELS - low) / np.maximum(high - low, 1e-12), 0, 1)
    ranks = stats.rankdata(medians, axis=1)
    ranks -= np.average(ranks, 1, weights, keepdims=True)
    sums = np.einsum("dr,drl->dl", ranks * weights, below - LEVELS)
    variances = np.einsum("dr,drl->dl", ranks**2 * weights, (below - LEVELS) ** 2).mean(axis=0)
    # A few rows far out can leave that sum of squares below what chance gives.
    variances = np.maximum(variances, (ranks**2 @ weights).mean() * LEVELS * (1 - LEVELS) / 2)
    z = sums.mean(axis=0) / np.sqrt(variances + 1e-300)

    medians, below = medians.mean(axis=0), below.mean(axis=0)
    order = np.argsort(medians, kind="stable")
    bins = np.array_split(order[weights[order] > 0], _BINS)
    drift = Drift(
        np.array([np.median(medians[own]) for own in bins]),
        np.array([weights[own].sum() for own in bins]),
        np.array([np.average(below[own], 0, weights[own]) for own in bins]),
    )
    worst = np.abs(z).argmax()
    finding = (
        f"the share of rows below the {LEVELS[worst]:g} quantile goes from "
        f"{drift.shares[0, worst]:.2f} to {drift.shares[-1, worst]:.2f} as the fitted location "
        f"rises ({abs(z[worst]):.1f} standard errors)"
    )
    if abs(z[worst]) < -special.ndtri(_FALSE_ALARMS / 2 / len(LEVELS)):
        return drift, f"passed; at worst, {finding}"
    warn(
        f"One error law does not fit all rows of {name!r}: {finding}. The outer quantiles' slopes "
        "are then wrong. Let `sigma` depend on the covariates, or use pq.PyramidRegression."
    )
    return drift, f"FAILED; {finding}"
