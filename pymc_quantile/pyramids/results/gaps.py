"""A check on `PyramidNormal`: do its errors have separate modes that it cannot follow?"""

import numpy as np
from scipy import special

from pymc_quantile.common.checks import warn
from pymc_quantile.pyramids.maths.draws import PyramidDraws

_LEVELS = special.ndtr(special.ndtri(0.9) * np.linspace(-1, 1, 23))  # two steps a default cell
# Two normal modes give these at about three and nine sds apart.
_SHALLOW = 1.5
_DEEP = 24.0
_AMPLE = 1000  # rows


def check_gap(name: str, draws: PyramidDraws, rows: int) -> str | None:
    """Warn if the quantile function is far steeper somewhere than it is on both sides.

    With few rows the prior partly fills any such gap, which draws the quantiles towards it. With
    many, only a deep gap matters, whose edges are too sharp for the default pyramid's cells.
    """
    steps = np.diff(draws.of_row(0).quantile(_LEVELS)[:, 0])
    before = np.minimum.accumulate(steps, axis=1)
    after = np.minimum.accumulate(steps[:, ::-1], axis=1)[:, ::-1]
    depth = np.median((steps / np.maximum(before, after)).max(axis=1))
    if depth < (_SHALLOW if rows < _AMPLE else _DEEP):
        return None
    cause = "that lie far apart" if depth >= _DEEP else f"that {rows:,} rows may not map well"
    warn(
        f"The errors of {name!r} have separate modes {cause}. Slopes are sound, but the "
        "intervals of the intercept and the quantiles can miss a third of the time or more. Add "
        "the covariate that separates the modes, or use pq.fit_regression."
    )
    return "multimodal, so the quantiles' intervals may be too narrow"
