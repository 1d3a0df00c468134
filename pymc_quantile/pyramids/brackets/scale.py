"""The scale on which a bounded variable is free: the log of its distance from each bound."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array

_FAR = 1e9  # times the span of the data. A further bound would take all their digits.


class FreeScale(NamedTuple):
    """The map log(x - lower) - log(upper - x), without the term of an infinite bound."""

    lower: float
    upper: float

    @classmethod
    def around(cls, inner: Array, lower: float, upper: float) -> "FreeScale":
        """Return the scale for these sorted values, which ignores a bound that is very far off."""
        furthest = _FAR * (inner[-1] - inner[0])
        return cls(
            lower if inner[0] - lower < furthest else -np.inf,
            upper if upper - inner[-1] < furthest else np.inf,
        )

    def free(self, x: Array) -> Array:
        """Return these values on the free scale."""
        if np.isinf(self).all():
            return x
        below = np.log(x - self.lower) if np.isfinite(self.lower) else 0.0
        above = np.log(self.upper - x) if np.isfinite(self.upper) else 0.0
        return np.subtract(below, above)

    def bounded(self, free: Array) -> Array:
        """Return the values that lie here on the free scale."""
        if np.isinf(self).all():
            return free
        if np.isinf(self.upper):
            return self.lower + np.exp(free.clip(max=300))
        if np.isinf(self.lower):
            return self.upper - np.exp(-free.clip(min=-300))
        return self.lower + (self.upper - self.lower) * special.expit(free)
