"""A check on `PyramidNormal`: do its errors fall into separate humps?"""

import numpy as np
from scipy import special

from pymc_quantile.common.checks import warn
from pymc_quantile.pyramid.draws import PyramidDraws

_LEVELS = special.ndtr(special.ndtri(0.9) * np.linspace(-1, 1, 23))  # two steps a default cell
_DEEP = 4.0  # Two equal normal humps reach this when they are nearly four sds apart.


def check_gap(name: str, draws: PyramidDraws) -> str | None:
    """Warn if the quantile function is far steeper somewhere than it is on both sides.

    A chain keeps such a gap in one cell, so it is too sure of the share of rows on each side.
    """
    steps = np.diff(draws.of_row(0).quantile(_LEVELS)[:, 0])
    before = np.minimum.accumulate(steps, axis=1)
    after = np.minimum.accumulate(steps[:, ::-1], axis=1)[:, ::-1]
    if np.median((steps / np.maximum(before, after)).max(axis=1)) < _DEEP:
        return None
    warn(
        f"The errors of {name!r} fall into separate humps. Slopes are sound, but the intercept and "
        "the quantiles are too certain: their 90% intervals can miss more often than not. Add the "
        "covariate that separates the humps, or use pq.fit_regression."
    )
    return "in separate humps, so the quantiles' intervals are too narrow"
