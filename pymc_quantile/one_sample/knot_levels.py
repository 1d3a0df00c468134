"""Where the one-sample fits put their knots."""

from typing import Any

import numpy as np
from scipy.special import expit, logit

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array


def asked_levels(levels: Any) -> Array | None:
    """The user's `levels`, checked and sorted."""
    return None if levels is None else checks.as_knot_levels(np.unique(checks.as_levels(levels)))


def choose_levels(asked: Array | None, least_gap: float) -> Array:
    """Knots at the levels asked for, the usual levels, and between; no two within `least_gap`."""
    chosen: list[float] = []

    def add(level: float, gap: float) -> bool:
        is_free = len(chosen) < checks.MAX_LEVELS and all(
            abs(level - c) > 0.999 * gap for c in chosen
        )
        chosen.extend([level] * is_free)
        return is_free

    for level in [] if asked is None else asked:
        add(level, least_gap)
    tails = [factor * 10.0**-power for power in range(2, 10) for factor in (1, 0.5, 0.2)]
    for tail in (0.5, 0.25, 0.05, 0.1, *tails):
        for level in (tail, 1 - tail):
            if tail >= min(least_gap / 2, 0.25):
                add(level, least_gap if tail >= 0.05 else 1.5 * least_gap)
    for _ in range(3):
        # Between two knots a quantile misses up to width / (4 p (1 - p)) of its variance.
        knots = np.sort(chosen)
        for middle, width in zip(expit((logit(knots[1:]) + logit(knots[:-1])) / 2), np.diff(knots)):
            if 0.01 < middle < 0.99 and width > 0.45 * middle * (1 - middle):
                add(middle, 1.5 * least_gap)
    return np.sort(chosen)
