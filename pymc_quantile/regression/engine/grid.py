"""The levels at which planes are found. Others are read between them."""

import numpy as np

from pymc_quantile.common.types import Array

_COARSE = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4)
_FINE = (*_COARSE, 0.0016, 0.0075, 0.015, 0.02, 0.03, 0.04, 0.06, 0.125, 0.175, 0.35, 0.45)
_FINE_FROM = 20_000  # rows a term, from which the error of interpolating could rival the data's
_MOST_FINE_TERMS = 30  # With more, the finer grid's draws would fill the memory.
_ALWAYS = 0.05  # the usual levels' outermost
_SPARE_ROWS = 3  # beyond a plane, besides one for each term


def least_level(rows: float, terms: int) -> float:
    """Return how far into either tail a plane has enough rows beyond it for its intervals."""
    return (terms + _SPARE_ROWS) / rows


def grid_levels(rows: float, terms: int) -> Array:
    """Return the levels that get planes. They reach out to the `least_level`."""
    is_fine = rows >= _FINE_FROM * terms and terms <= _MOST_FINE_TERMS
    lower = np.sort(_FINE if is_fine else _COARSE)
    least = least_level(rows, terms)
    lower = lower[lower >= min(least, _ALWAYS)]
    return np.concatenate([lower, [0.5], (1 - lower[::-1]).round(12)])


def level_masses(levels: Array) -> Array:
    """Return the share of the unit interval that is nearest to each level."""
    return np.diff(np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, [1]]))


def beyond_overfit(levels: Array, rows: float, terms: int) -> Array:
    """Return the levels at which to fit exact planes, so that they estimate these `levels`.

    A plane is drawn towards its own rows, so more new rows lie beyond it than its level says. With
    one term that is only the usual gap between a sample's rank and its expected level.
    """
    share = (terms - 1) / rows / 2
    tails = np.minimum(levels, 1 - levels)
    tails = np.maximum((tails - share / 2) / (1 - share), tails / 2)
    return np.where(levels < 0.5, tails, 1 - tails)
