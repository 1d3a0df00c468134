"""Learn the prior covariance of a block of effects, by Fellner and Schall's update.

At its fixed point, the squares of the effects' means add up to the part of the prior variance that
the data have removed. The sds get a gamma prior, as Chung and others (2013) advise, since an
estimate of zero would claim to know that the groups are alike.

The check loss's score is bounded, so a normal prior would drag a far group away from all its rows.
The groups' prior therefore has heavy tails, as a scale mixture: a group whose standardised effects
have the sum of squares q, and d degrees of freedom, gets its prior precision times the weight

    min(1, (d + FAR_GROUP) / q),

which for a far group is that of Student's t.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.numerics.check_loss import matrix_power

_FASTEST_CHANGE = 6.0
_MOST_ACCELERATION = 3.0


class Prior(NamedTuple):
    """A block's prior: for each component a root of its covariance, and each set's weight on it."""

    roots: Array
    weights: Array

    def in_component(self, component: int) -> "Prior":
        """Return the prior with the root of one component alone."""
        return Prior(self.roots[component], self.weights)


class Learned(NamedTuple):
    """A block's new `prior`, and its degrees of `freedom` in each component.

    A log variance is known as well as that of a normal sample of `information` values.
    `unexplained` (component, effect, effect) is the part of the prior's covariance that the squares
    of the effects' means do not show, as a share of it.
    """

    prior: Prior
    freedom: Array
    information: Array
    unexplained: Array


def updated(
    kind: str,
    correlated: Array,
    prior: Prior,
    posterior: tuple[Array, Array],
    spread: float,
    may_be_far: Array,
) -> Learned:
    """Return what one round learns of a block of this `kind`, which had this `prior`.

    The `posterior` has means (component, set, effect) and covariances (component, set, effect,
    effect). Only the pairs of effects that are `correlated` get a covariance, and only the sets
    that `may_be_far` a weight under one.
    """
    roots = prior.roots
    effects, variances = posterior
    power = {
        "groups": constants.GROUP_SD_POWER,
        "smooth": constants.SMOOTH_SD_POWER,
        "rough": constants.ROUGH_SD_POWER,
    }[kind]
    width = len(correlated)
    identity = np.eye(width)
    whitening = np.linalg.inv(roots)
    standard = effects @ whitening.mT
    remaining = np.einsum("mab,msbc,mdc->msad", whitening, variances, whitening, optimize=width > 1)
    removed = identity - remaining * prior.weights[:, None, None]
    freedom = np.einsum("msaa->m", removed)
    information = (removed**2).sum(axis=(1, 2, 3)) / width + power

    furthest = np.einsum("msaa->s", removed) + constants.FAR_GROUP
    distances = (standard**2).sum(axis=(0, 2)) * may_be_far
    weights = furthest / np.maximum(distances, furthest)

    widest = constants.SD_PRIOR_SCALES[kind] * spread
    expected = removed.sum(axis=1) + roots.mT @ roots / widest**2
    half = matrix_power(expected * correlated + 1e-9 * identity, -0.5)
    squares = (standard.mT * weights) @ standard * correlated + power * identity
    ratios, axes = np.linalg.eigh(half @ squares @ half)
    # The plain update crawls where the effects are mostly shrunk. Fisher's scoring says how much.
    acceleration = np.clip(freedom / width / information, 1, _MOST_ACCELERATION)
    ratios = (ratios.clip(1e-9) ** acceleration[:, None]).clip(1 / _FASTEST_CHANGE, _FASTEST_CHANGE)
    change = (axes * np.sqrt(ratios)[:, None]) @ axes.mT
    unexplained = identity - removed.mean(axis=1) + power / len(weights) * identity
    return Learned(Prior(roots @ (change * correlated), weights), freedom, information, unexplained)
