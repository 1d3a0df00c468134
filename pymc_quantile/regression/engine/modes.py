"""The few ways in which an effect of a group or a curve can change with the level.

At level t a row gives the working response Q(t) + sparsity(t) (t - 1[y < Q(t)]), whose noise has a
known covariance C across the levels. An effect is a sum of modes G: a shift, a change of scale, and
changes of shape. They are scaled so that G' C^-1 G = I. The readers C^-1 G then turn a row's
working responses into one for each mode, and those are nearly independent. Each mode has prior
variances of its own, so the levels share what they have in common, and no more. Effects that have
more rows get more modes, until every level is free.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.grid import level_masses


def mode_count(levels: Array, rows_an_effect: float, rows_a_group: float) -> int:
    """Return how many modes there are.

    They grow as a histogram's cells do, by the cube root of the rows. Groups get more at first, as
    each may have humps and gaps of its own.
    """
    for_groups = min(rows_a_group / constants.ROWS_A_MODE, constants.MOST_GROUP_MODES)
    count = round(max(rows_an_effect ** (1 / 3), for_groups, constants.FEWEST_MODES))
    return min(count, int(_is_inner(levels).sum()))


def _is_inner(levels: Array) -> Array:
    """Return a mask of the levels that are far enough from the ends to inform the modes."""
    return np.minimum(levels, 1 - levels) >= constants.MODES_OUTERMOST_LEVEL - 1e-9


class Modes(NamedTuple):
    """The modes at some levels: `shapes` is G, `readers` is C^-1 G, and `noise` is C.

    The first two have shape (level, mode).
    """

    levels: Array
    sparsity: Array
    noise: Array
    shapes: Array
    readers: Array

    @classmethod
    def of(cls, levels: Array, sparsity: Array, count: int) -> "Modes":
        """Return the modes, given a rough value of one over the mean density at each level."""
        z = special.ndtri(levels)
        rises = _smoothed_rises(z, sparsity)
        sparsity = rises * np.exp(z**2 / 2) * np.sqrt(2 * np.pi)
        between = np.minimum.outer(levels, levels) - np.outer(levels, levels)
        noise = between * np.outer(sparsity, sparsity)

        # Summing the smooth rises gives a quantile function that neither ties nor far values bend.
        scale = np.append(0, np.cumsum((rises[1:] + rises[:-1]) / 2 * np.diff(z)))
        scale -= scale[len(z) // 2]
        # Many waves need points that are evenly spaced, as the levels' positions in the grid are.
        inner = _is_inner(levels)
        places = levels if count <= 5 else (inner.cumsum() - inner / 2) / inner.sum()
        tilts = rises[:, None] * np.cos(np.pi * np.outer(places, np.arange(2, count)))
        shapes = np.column_stack([np.ones(len(z)), scale, tilts])
        read = noise[np.ix_(inner, inner)]
        readers = np.zeros_like(shapes)
        nugget = constants.MODE_NUGGET * np.diag(read.diagonal())
        readers[inner] = np.linalg.solve(read + nugget, shapes[inner])
        white = np.linalg.inv(np.linalg.cholesky(shapes.T @ readers)).T
        return cls(levels, sparsity, noise, shapes @ white, readers @ white)

    @property
    def of_scores(self) -> Array:
        """The weights (level, mode) that turn a row's scores into its scores for the modes."""
        return self.sparsity[:, None] * self.readers

    @property
    def of_densities(self) -> Array:
        """The weights that turn a row's densities into its curvature, which is about 1."""
        masses = level_masses(self.levels) * _is_inner(self.levels)
        return masses / masses.sum() * self.sparsity

    @property
    def variances(self) -> Array:
        """The variance of a row's score for each mode."""
        return (self.readers * (self.noise @ self.readers)).sum(axis=0)

    def turned(self, towards: Array) -> "Modes":
        """Return the modes with this unit vector as the first, by the least rotation."""
        towards = towards * np.copysign(1, towards[0])
        mirror = towards + np.eye(len(towards))[0]
        rotation = np.eye(len(towards)) - np.outer(mirror, mirror) / mirror[0]
        rotation[:, 0] = towards
        return self._replace(shapes=self.shapes @ rotation, readers=self.readers @ rotation)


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
