"""The basis functions of the level, of which the effect of a group or a curve is a sum.

At level t a row gives the working response Q(t) + sparsity(t) (t - 1[y < Q(t)]), whose noise has a
known covariance C across the levels. An effect is a sum of components, each a coefficient times a
basis function G(t): a shift, a change of scale, and changes of shape. The functions are scaled so
that G' C^-1 G = I. The dual basis C^-1 G then turns a row's working responses into one for each
component, and those are nearly independent. Each component has prior variances of its own, so the
levels share what they have in common, and no more. Effects that have more rows get more components,
until every level is free.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.grid import level_masses


def component_count(levels: Array, rows_an_effect: float, rows_a_group: float) -> int:
    """Return how many basis functions of the level there are.

    They grow as a histogram's cells do, by the cube root of the rows. Groups get more at first, as
    each may have modes and gaps of its own.
    """
    for_groups = min(rows_a_group / constants.ROWS_A_COMPONENT, constants.MOST_GROUP_COMPONENTS)
    count = round(max(rows_an_effect ** (1 / 3), for_groups, constants.FEWEST_COMPONENTS))
    return min(count, int(_is_inner(levels).sum()))


def _is_inner(levels: Array) -> Array:
    """Return a mask of the levels that are far enough from the ends to inform the effects."""
    return np.minimum(levels, 1 - levels) >= constants.EFFECTS_OUTERMOST_LEVEL - 1e-9


class LevelBasis(NamedTuple):
    """The basis at some levels: `functions` is G, `duals` is C^-1 G, and `noise` is C.

    The first two have shape (level, component).
    """

    levels: Array
    sparsity: Array
    noise: Array
    functions: Array
    duals: Array

    @classmethod
    def of(cls, levels: Array, sparsity: Array, count: int) -> "LevelBasis":
        """Return `count` functions, given a rough value of the sparsity at each level."""
        z = special.ndtri(levels)
        rises = _smoothed_rises(z, sparsity)
        sparsity = rises * np.exp(z**2 / 2) * np.sqrt(2 * np.pi)
        between = np.minimum.outer(levels, levels) - np.outer(levels, levels)
        noise = between * np.outer(sparsity, sparsity)

        # Summing the smooth rises gives a quantile function that neither ties nor far values bend.
        scale = np.append(0, np.cumsum((rises[1:] + rises[:-1]) / 2 * np.diff(z)))
        scale -= scale[len(z) // 2]
        # Many cosines need points that are evenly spaced, as the levels' positions in the grid are.
        inner = _is_inner(levels)
        places = levels if count <= 5 else (inner.cumsum() - inner / 2) / inner.sum()
        cosines = rises[:, None] * np.cos(np.pi * np.outer(places, np.arange(2, count)))
        functions = np.column_stack([np.ones(len(z)), scale, cosines])
        inner_noise = noise[np.ix_(inner, inner)]
        duals = np.zeros_like(functions)
        nugget = constants.LEVEL_NUGGET * np.diag(inner_noise.diagonal())
        duals[inner] = np.linalg.solve(inner_noise + nugget, functions[inner])
        whitening = np.linalg.inv(np.linalg.cholesky(functions.T @ duals)).T
        return cls(levels, sparsity, noise, functions @ whitening, duals @ whitening)

    @property
    def of_scores(self) -> Array:
        """The weights (level, component) that turn a row's scores into those of the components."""
        return self.sparsity[:, None] * self.duals

    @property
    def of_densities(self) -> Array:
        """The weights that turn a row's densities into its curvature, which is about 1."""
        masses = level_masses(self.levels) * _is_inner(self.levels)
        return masses / masses.sum() * self.sparsity

    @property
    def variances(self) -> Array:
        """The variance of a row's score for each component."""
        return (self.duals * (self.noise @ self.duals)).sum(axis=0)

    def turned(self, towards: Array) -> "LevelBasis":
        """Return the basis with this unit vector as its first function, by the least rotation."""
        towards = towards * np.copysign(1, towards[0])
        mirror = towards + np.eye(len(towards))[0]
        rotation = np.eye(len(towards)) - np.outer(mirror, mirror) / mirror[0]
        rotation[:, 0] = towards
        return self._replace(functions=self.functions @ rotation, duals=self.duals @ rotation)


def _smoothed_rises(z: Array, sparsity: Array) -> Array:
    """Return dQ/dz at these normal scores, by a local line through its logarithm."""
    rises = sparsity * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    usual = np.median(rises)
    logs = np.log(rises.clip(usual / constants.SPARSITY_RANGE, usual * constants.SPARSITY_RANGE**2))
    gaps = z - z[:, None]
    root = np.exp(-0.25 * (gaps / constants.SPARSITY_WINDOW) ** 2 - z**2 / 8)
    root *= np.sqrt(np.gradient(z))
    smoother = np.linalg.pinv(gaps[..., None] ** np.arange(2) * root[..., None])[:, 0] * root
    return np.exp(smoother @ logs)
