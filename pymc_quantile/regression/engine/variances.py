"""Learn the prior covariance of a block of effects, by Fellner and Schall's update.

At its fixed point, the squares of the effects' means add up to the part of the prior variance that
the data have removed. The sds get a gamma prior, as Chung and others (2013) advise, since a mode at
zero would claim to know that the groups are alike.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.numerics.check_loss import matrix_power

_FASTEST_CHANGE = 6.0
_MOST_HASTE = 3.0


class Learned(NamedTuple):
    """A block's new prior: for each mode a root of its covariance, and its degrees of freedom.

    A log variance is known as well as that of a normal sample of `information` values.
    """

    roots: Array
    freedom: Array
    information: Array


def updated(
    kind: str, correlated: Array, roots: Array, effects: Array, variances: Array, spread: float
) -> Learned:
    """Return what one round learns of a block of this `kind`, whose prior had these `roots`.

    `effects` (mode, set, effect) and `variances` (mode, set, effect, effect) are its posterior.
    Only the pairs of effects that are `correlated` get a covariance.
    """
    power = {
        "groups": constants.GROUP_SD_POWER,
        "smooth": constants.SMOOTH_SD_POWER,
        "rough": constants.ROUGH_SD_POWER,
    }[kind]
    width = len(correlated)
    identity = np.eye(width)
    white = np.linalg.inv(roots)
    standard = effects @ white.mT
    remaining = np.einsum("mab,msbc,mdc->msad", white, variances, white, optimize=width > 1)
    removed = identity - remaining
    freedom = np.einsum("msaa->m", removed)
    information = (removed**2).sum(axis=(1, 2, 3)) / width + power

    expected = (
        removed.sum(axis=1) + roots.mT @ roots / (constants.SD_PRIOR_SCALES[kind] * spread) ** 2
    )
    half = matrix_power(expected * correlated + 1e-9 * identity, -0.5)
    squares = standard.mT @ standard * correlated + power * identity
    ratios, axes = np.linalg.eigh(half @ squares @ half)
    # The plain update crawls where the effects are mostly shrunk. Fisher's scoring says how much.
    haste = np.clip(freedom / width / information, 1, _MOST_HASTE)
    ratios = (ratios.clip(1e-9) ** haste[:, None]).clip(1 / _FASTEST_CHANGE, _FASTEST_CHANGE)
    change = (axes * np.sqrt(ratios)[:, None]) @ axes.mT
    return Learned(roots @ (change * correlated), freedom, information)
