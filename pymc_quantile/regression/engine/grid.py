"""The levels at which coefficients are fitted. Others are interpolated between them."""

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array

_MOST_FINE_TERMS = 30  # With more, the finer grid's draws would fill the memory.


def least_level(rows: float, terms: int) -> float:
    """Return how far into either tail a level has enough rows beyond it for its intervals."""
    return (terms + constants.SPARE_ROWS) / rows


def grid_levels(rows: float, terms: int) -> Array:
    """Return the levels that are fitted. They go out to the `least_level`."""
    lower = np.array(constants.LOWER_LEVELS)
    if rows >= constants.FURTHER_LEVELS_FROM * terms and terms <= _MOST_FINE_TERMS:
        lower = np.union1d(lower, constants.FURTHER_LEVELS)
    least = least_level(rows, terms)
    lower = lower[lower >= min(least, constants.USUAL_LEVEL)]
    return np.concatenate([lower, [0.5], (1 - lower[::-1]).round(12)])


def level_masses(levels: Array) -> Array:
    """Return the share of the unit interval that is nearest to each level."""
    return np.diff(np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, [1]]))
