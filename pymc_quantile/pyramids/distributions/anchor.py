"""Define a law's location and scale through its own quantiles.

A base's location and scale trade off against the knots, which leaves a ridge for the sampler and
parameters that mean nothing. With T the law's quantile function at location 0 and scale 1,

    Q(u) = location + scale * (T(u) - T(level)) * decile_range / (T(0.9) - T(0.1)),

where `decile_range` is the base's own. Whatever the knots, `location` is then the `level` quantile,
and the outer deciles are as far apart as the base's are at that `scale`.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import base as bases
from pymc_quantile.pyramids.distributions.law import PyramidLaw

DECILES = (0.1, 0.9)
_LOCATION_SCALE = ("cauchy", "gumbel", "laplace", "logistic", "normal", "t")


def anchored(
    location: Tensor,
    scale: Tensor,
    quantile: Callable[[float], Tensor],
    level: float,
    decile_range: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the base's own location and scale, given the anchored ones and the function T."""
    matched_scale = scale * (decile_range / (quantile(DECILES[1]) - quantile(DECILES[0])))
    return location - matched_scale * quantile(level), matched_scale


def anchored_base(law: PyramidLaw, level: float) -> Tensor:
    """Return the base under which the law's `level` quantile is the location of `law.base`."""
    if bases.family_of(law.base) not in _LOCATION_SCALE:
        raise ValueError(
            "`anchor` needs a base with a location and a scale: Normal, StudentT, Logistic, "
            "Laplace, Gumbel or Cauchy. For a positive response, model its logarithm."
        )
    *shapes, location, scale = bases.parameters_of(law.base)
    standard = law.base.owner.op(*shapes, np.float64(0), np.float64(1))
    low, high = (bases.icdf(standard, pt.constant(np.float64(u))) for u in DECILES)

    def quantile(u: float) -> Tensor:
        return bases.icdf(standard, law.unit_quantile(pt.constant(np.float64(u))))

    return law.base.owner.op(*shapes, *anchored(location, scale, quantile, level, high - low))
