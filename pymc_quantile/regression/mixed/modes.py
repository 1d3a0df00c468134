"""The few ways in which an effect can change with the level.

At level t a row gives the working response Q(t) + sparsity(t) (t - 1[y < Q(t)]), whose noise has a
known covariance C across the levels. An effect is a sum of modes G: a shift, a change of scale, of
skew and of the tails. They are scaled so that G' C^-1 G = I. The responses C^-1 G then have
independent unit noise, which is the calibrated loss of `pq.calibrate` for all levels together. Each
mode has variances of its own, so the levels share what they have in common, and no more.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common.check_loss import weighted_quantiles
from pymc_quantile.common.types import Array

COUNT = 5
_OUTERMOST = 0.025  # Beyond this level, a few rows a group are nothing like a normal score.
_NUGGET = 0.3  # of each level's variance, so that no mode rests on fine detail of the density
_WINDOW = 0.6  # in normal scores, over which the log of the sparsity is smoothed
_STEEPEST = 25.0  # ratio of the median sparsity to the least, which a heap would make infinite


class Modes(NamedTuple):
    """`shapes` is G and `readers` is C^-1 G, both (level, mode). `noise` is C, with no nugget."""

    quantiles: Array
    sparsity: Array
    noise: Array
    shapes: Array
    readers: Array

    @classmethod
    def of(cls, errors: Array, weights: Array, levels: Array) -> "Modes":
        """From a sample of the errors, each over its row's spread."""
        z = special.ndtri(levels)
        edges = np.linspace(z[0] - 0.1, z[-1] + 0.1, 2 * len(z))
        middles, values = (
            (edges[1:] + edges[:-1]) / 2,
            weighted_quantiles(errors, special.ndtr(edges), weights),
        )
        slopes = np.diff(values) / np.diff(edges)
        slopes = np.convolve(np.pad(slopes, 1, "edge"), np.ones(3) / 3, "valid")
        usual = np.median(slopes[slopes > 0])
        logs, gaps = (
            np.log(slopes.clip(usual / _STEEPEST, usual * _STEEPEST**2)),
            middles - z[:, None],
        )
        root = np.exp(-0.25 * (gaps / _WINDOW) ** 2 - middles**2 / 8)
        fits = np.linalg.pinv(gaps[..., None] ** np.arange(2) * root[..., None])[:, 0] * root
        sparsity = np.exp(fits @ logs + z**2 / 2) * np.sqrt(2 * np.pi)
        noise = (np.minimum.outer(levels, levels) - np.outer(levels, levels)) * np.outer(
            sparsity, sparsity
        )

        # Summing the smooth slopes gives a quantile function that neither ties nor far values bend.
        rises = np.exp(fits @ logs)
        scale = np.append(0, np.cumsum((rises[1:] + rises[:-1]) / 2 * np.diff(z)))
        scale -= scale[len(z) // 2]
        tilts = rises[:, None] * np.cos(np.pi * np.outer(levels, np.arange(2, COUNT)))
        shapes = np.column_stack([np.ones(len(z)), scale, tilts])
        inner, readers = np.minimum(levels, 1 - levels) >= _OUTERMOST - 1e-9, np.zeros_like(shapes)
        own = noise[np.ix_(inner, inner)]
        readers[inner] = np.linalg.solve(own + _NUGGET * np.diag(own.diagonal()), shapes[inner])
        white = np.linalg.inv(np.linalg.cholesky(shapes.T @ readers)).T
        quantiles = weighted_quantiles(errors, levels, weights)
        return cls(quantiles, sparsity, noise, shapes @ white, readers @ white)

    def turned(self, towards: Array) -> "Modes":
        """With this unit vector as the first mode, by the least rotation. The noise stays white."""
        towards = towards * np.copysign(1, towards[0])
        mirror = towards + np.eye(COUNT)[0]
        rotation = np.eye(COUNT) - np.outer(mirror, mirror) / mirror[0]
        rotation[:, 0] = towards
        return self._replace(shapes=self.shapes @ rotation, readers=self.readers @ rotation)
