"""Tuning rules. None reads the clock, so a seed fixes the result."""

import math

import numpy as np

from pymc_quantile.common.types import Array

_TARGET_AUTOCORRELATION = 0.35
# A hierarchy's rounds are costly. It aims at independent draws up to this many, and beyond them
# only at a quarter of that.
_CHEAP_ROUNDS = 10
_MOST_EFFORT = 6


def is_window_end(draw: int) -> bool:
    """Return whether to retune after this many tuning draws."""
    return draw in (10, 25, 50) or draw % 100 == 0


def thinning_needed(draws: Array) -> float:
    """Return how many of these draws must pass before the slowest column is nearly independent."""
    centred = draws - draws.mean(axis=0)
    variance = (centred**2).sum(axis=0)
    if not variance.all():
        return np.inf
    # A slow drift under fast noise shows only at longer lags, which count if they are beyond
    # chance.
    decay = 1e-9
    for lag, chance in ((1, 0.0), (3, 2.0), (9, 3.0)):
        correlation = ((centred[lag:] * centred[:-lag]).sum(axis=0) / variance).max(initial=0)
        decay = max(decay, max(correlation - chance / math.sqrt(len(draws)), 0) ** (1 / lag))
    return math.log(_TARGET_AUTOCORRELATION) / math.log(min(decay, 0.999))


def effort_in_hierarchy(
    rounds: int, of_parameters: float, of_pyramids: Array, limits: tuple[int, int]
) -> tuple[int, Array]:
    """Return the rounds, and each pyramid's effort, from the thinning that these `rounds` needed.

    A few groups have several modes, as knots stick to clumps of values, and need several times the
    moves of the rest. They get those alone.
    """
    needed = rounds * max(of_parameters, np.median(of_pyramids))
    chosen = round(float(np.clip(max(min(needed, _CHEAP_ROUNDS), needed / 4), *limits)))
    return chosen, np.round(of_pyramids * rounds / chosen).clip(1, _MOST_EFFORT)
