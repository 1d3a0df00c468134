"""Draws that a point prediction can be averaged over: none wild, and few but well centred."""

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array


def winsorised(draws: Array, least_reach: Array | float = 0.0) -> Array:
    """Return the draws (draw, ..., entry) with any wild ones pulled in towards their median.

    An entry is wild beyond `constants.WILD_DRAW` interquartile ranges, and beyond the
    `least_reach`, which is for draws that mostly tie. All entries are pulled in together, so that a
    plane keeps its direction, and only if that would move their mean noticeably.
    """
    lower, median, upper = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    reach = np.maximum(constants.WILD_DRAW * (upper - lower), least_reach) + 1e-300
    excess = (np.abs(draws - median) / reach).max(axis=-1, keepdims=True)
    pulled = np.where(excess > 1, median + (draws - median) / excess.clip(1), draws)
    is_moved = np.abs((draws - pulled).mean(axis=0)) > constants.WILD_SHIFT * (upper - lower)
    return np.where(is_moved.any(axis=-1, keepdims=True), pulled, draws)


def first_draws(draws: Array, count: int) -> Array:
    """Return the first `count` draws, shifted so that they have the mean of all.

    A mean over them of anything that is nearly linear is then as precise as one over all.
    """
    if count >= len(draws):
        return draws
    shift = draws.mean(axis=0, dtype=np.float64) - draws[:count].mean(axis=0, dtype=np.float64)
    return (draws[:count] + shift).astype(draws.dtype)
