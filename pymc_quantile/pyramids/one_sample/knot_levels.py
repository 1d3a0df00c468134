"""Where the one-sample fits put their knots."""

import numpy as np
from scipy.special import expit, logit

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Levels

# Between two knots a quantile misses up to width / (4 p (1 - p)) of its variance.
_SAMPLED_WIDTH = 0.45  # times p (1 - p)


def asked_levels(levels: Levels | None) -> Array | None:
    """Return the user's `levels`, checked and sorted."""
    return None if levels is None else checks.as_knot_levels(np.unique(checks.as_levels(levels)))


def choose_levels(asked: Array | None, least_gap: float) -> Array:
    """Return the knots' levels: those asked for, the usual ones, and more in between.

    No two lie within `least_gap` of each other.
    """
    chosen: list[float] = []

    def add(level: float, gap: float) -> None:
        is_clear = all(abs(level - other) > 0.999 * gap for other in chosen)
        if is_clear and len(chosen) < checks.MAX_LEVELS:
            chosen.append(level)

    for level in [] if asked is None else asked:
        add(level, least_gap)
    tails = [factor * 10.0**-power for power in range(2, 10) for factor in (1, 0.5, 0.2)]
    for tail in (0.5, 0.25, 0.05, 0.1, *tails):
        for level in (tail, 1 - tail):
            if tail >= min(least_gap / 2, 0.25):
                add(level, least_gap if tail >= 0.05 else 1.5 * least_gap)
    for _ in range(3):
        knots = np.sort(chosen)
        for middle, width in zip(expit((logit(knots[1:]) + logit(knots[:-1])) / 2), np.diff(knots)):
            if 0.01 < middle < 0.99 and width > _SAMPLED_WIDTH * middle * (1 - middle):
                add(middle, 1.5 * least_gap)
    return np.sort(chosen)
