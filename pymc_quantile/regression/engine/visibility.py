"""How much a row counts at a level whose fit lies where censoring lets nothing be seen.

Such a row cannot say where the quantile is, so it is left out (Powell, 1986). It keeps a trace of
its weight, so that a plane which has no other rows stays finite.
"""

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array


def visibility(fitted: Array, horizons: Array) -> Array:
    """Return weights from 0 to 1 for the `fitted` values (level, row).

    `horizons` (4, row) has each row's lower and upper horizon, the width over which its weight
    fades there, and the trace that it keeps.
    """
    lower, upper, width, trace = horizons
    inside = special.expit(np.minimum(fitted - lower, upper - fitted) / width)
    return trace + (1 - trace) * inside
