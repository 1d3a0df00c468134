"""How much a row counts at a level where its fitted quantile passes its censoring limit.

Its quantile is then unidentified, so it is left out (Powell, 1986). It keeps a little of its
weight, so that a level which has no other rows stays finite.
"""

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array


def identified_weights(fitted: Array, censoring_limits: Array) -> Array:
    """Return weights from 0 to 1 for the `fitted` values (level, row).

    `censoring_limits` (4, row) has each row's lower and upper limit, the width over which its
    weight fades there, and the least weight that it keeps.
    """
    lower, upper, width, least = censoring_limits
    inside = special.expit(np.minimum(fitted - lower, upper - fitted) / width)
    return least + (1 - least) * inside
