"""Learn the prior covariance of each block of effects, by Fellner and Schall's update.

At its fixed point, the squares of the effects' means add up to the part of the prior variance that
the data have removed. The sds get a gamma prior, as Chung and others (2013) advise, since a mode at
zero would claim to know that the groups are alike.
"""

import numpy as np

from pymc_quantile.common.check_loss import matrix_power
from pymc_quantile.common.types import Array
from pymc_quantile.regression.mixed.system import Posterior, System

_AWAY_FROM_ZERO = {"groups": 0.8, "smooth": 0.75, "rough": 0.5}  # the power of the sd in its prior
_WIDEST = {"groups": 3.0, "smooth": 30.0, "rough": 3.0}  # its scale, over the response's spread
_FASTEST_CHANGE = 6.0


def updated(
    system: System, covariances: list[Array], posterior: Posterior, mean: Array, spread: float
) -> tuple[list[Array], list[Array]]:
    """The new covariances, and each block's effective degrees of freedom for each response."""
    found, freedoms = [], []
    for block, covariance, variance in zip(
        system.layout.blocks, covariances, system.block_variances(posterior)
    ):
        root, (count, width) = np.linalg.cholesky(covariance), block.places.shape
        white, one = np.linalg.inv(root), np.eye(width)
        effects = mean[:, system.terms + block.places] @ white.mT
        removed = count * one - white @ variance @ white.mT
        freedoms.append(np.trace(removed, axis1=1, axis2=2))
        removed += root.mT @ root / (_WIDEST[block.kind] * spread) ** 2 + 1e-9 * one
        squares = effects.mT @ effects + _AWAY_FROM_ZERO[block.kind] * one
        half = matrix_power(removed, -0.5)
        ratios, axes = np.linalg.eigh(half @ squares @ half)
        wider = root @ (axes * np.sqrt(ratios.clip(1 / _FASTEST_CHANGE, _FASTEST_CHANGE))[:, None])
        found.append(wider @ wider.mT)
    return found, freedoms
