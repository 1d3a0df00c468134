"""What every kind of term asks of a numeric covariate: whether it varies, and has a long tail."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array

_DOUBLE_ERROR = 1e-12  # of a value: some thousand roundings in double precision
_SINGLE_ERROR = 1e-6  # of a value: about ten roundings in single precision


def is_constant(x: Array) -> bool:
    """Return whether these values are equal but for rounding, as the totals of shares are.

    Values that came in single precision get its wider margin, unless they are whole numbers.
    """
    ends = np.array([x.min(), x.max()])
    size = np.abs(ends).max()
    if np.ptp(ends) > _SINGLE_ERROR * size:
        return False
    is_single = np.array_equal(x, x.astype(np.float32)) and np.any(x % 1)
    return bool(is_single or np.ptp(ends) <= _DOUBLE_ERROR * size)


class Warp(NamedTuple):
    """The map asinh((x - centre) / scale), which is a logarithm far from the centre.

    Without a scale it is the identity.
    """

    centre: float = 0.0
    scale: float | None = None

    def __call__(self, x: Array) -> Array:
        return x if self.scale is None else np.arcsinh((x - self.centre) / self.scale)


NO_WARP = Warp()


def find_warp(x: Array) -> Warp:
    """Return the warp that makes the distinct values of x most nearly normal.

    It is `NO_WARP` unless they have a long tail.
    """
    distinct = np.unique(x)
    levels = np.linspace(0.01, 0.99, 99)
    centiles = np.quantile(distinct, levels)
    middle_half = centiles[74] - centiles[24]
    has_long_tail = np.ptp(centiles) >= constants.LONG_TAIL * middle_half
    if len(distinct) < constants.CURVE_KNOTS or not has_long_tail:
        return NO_WARP
    centres = np.quantile(distinct, [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1])
    scales = middle_half * 2.0 ** np.arange(-12, 3)
    warps = [Warp(*pair) for pair in itertools.product(centres, scales)]
    return max(warps, key=lambda warp: np.corrcoef(warp(centiles), special.ndtri(levels))[0, 1])
