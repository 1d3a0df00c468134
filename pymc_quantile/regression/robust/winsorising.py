"""Draws that a point prediction can be averaged over: winsorised, and few but well centred."""

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array


def winsorised(draws: Array, least_limit: Array | float = 0.0) -> Array:
    """Return the draws (draw, ..., entry) with any outliers moved in towards their median.

    An entry is an outlier beyond `constants.OUTLYING_DRAW` interquartile ranges, and beyond the
    `least_limit`, which is for draws that mostly tie. All entries are moved together, so that a
    vector of coefficients keeps its direction, and only if that would shift their mean noticeably.
    """
    lower, median, upper = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    limit = np.maximum(constants.OUTLYING_DRAW * (upper - lower), least_limit) + 1e-300
    excess = (np.abs(draws - median) / limit).max(axis=-1, keepdims=True)
    moved = np.where(excess > 1, median + (draws - median) / excess.clip(1), draws)
    is_moved = np.abs((draws - moved).mean(axis=0)) > constants.OUTLYING_SHIFT * (upper - lower)
    return np.where(is_moved.any(axis=-1, keepdims=True), moved, draws)


def first_draws(draws: Array, count: int) -> Array:
    """Return the first `count` draws, shifted so that they have the mean of all.

    A mean over them of anything that is nearly linear is then as precise as one over all.
    """
    if count >= len(draws):
        return draws
    shift = draws.mean(axis=0, dtype=np.float64) - draws[:count].mean(axis=0, dtype=np.float64)
    return (draws[:count] + shift).astype(draws.dtype)
