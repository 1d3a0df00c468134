"""The check loss, its smoothed form, and the sparsity and local spread of residuals.

The loss of a residual r is r (level - 1[r < 0]). As a log-likelihood it needs the learning rate f /
(level (1 - level)), where f is the residuals' density at zero: its curvature then equals its
score's variance, as §8 shows for the substitute likelihood.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array

_RANK_COSINES = 8  # cosines in the rank of the fitted value, along which the spread may change
_NEAR_ZERO = 0.25  # of the spread, added to each distance so that its log has no long tail


def normal_density(z: Array) -> Array:
    """Return the standard normal density at z."""
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def check_loss(residuals: Array, level: Array | float) -> Array:
    """Return Koenker and Bassett's check loss, r (level - 1[r < 0]), of each residual r."""
    return residuals * (level - (residuals < 0))


def smoothed_loss(residuals: Array, level: Array | float, bandwidth: Array) -> Array:
    """Return the mean check loss of normal variables with these means, and `bandwidth` as sd."""
    z = residuals / bandwidth
    return bandwidth * (normal_density(z) + z * (level - special.ndtr(-z)))


def weighted_quantiles(values: Array, levels: Array | list[float], weights: Array) -> Array:
    """Return quantiles of weighted values, interpolated between their mid-ranks."""
    order = np.argsort(values)
    ranks = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
    return np.interp(levels, ranks, values[order])


def sparsity(residuals: Array, level: float, weights: Array, rows: float) -> float:
    """Return the sparsity, one over the density, at the residuals' own quantile.

    It is the slope of their quantile function across Hall and Sheather's window for so many `rows`.
    """
    z = special.ndtri(level)
    half = (1.96**2 * 1.5 * normal_density(z) ** 2 / (2 * z * z + 1) / rows) ** (1 / 3)
    half = float(min(half, 0.9 * min(level, 1 - level)))
    low, high = weighted_quantiles(residuals, [level - half, level + half], weights)
    return float(high - low) / (2 * half)


def rank_cosines(fitted: Array) -> Array:
    """Return cosines (row, frequency) in the fitted values' rank, smaller as frequency rises."""
    inverse, counts = np.unique(fitted, return_inverse=True, return_counts=True)[1:]
    ranks = (counts.cumsum() - counts / 2)[inverse] / len(fitted)
    frequencies = np.arange(_RANK_COSINES) + 1
    return np.cos(np.pi * np.outer(ranks, frequencies)) / frequencies**1.5


def local_spread(residuals: Array, blocks: list[Array], groups: Sequence[Array] = ()) -> Array:
    """Return each row's typical absolute residual, as far as the `blocks` of features show it.

    The log distances get a ridge regression, with a penalty for each block that the data choose
    (Fellner and Schall's updates). So a spread that does not change comes out constant.
    Each of the `groups` codes then moves the spread by its groups' shrunken means.
    """
    features = np.hstack([block - block.mean(axis=0) for block in blocks])
    block_of = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    gram = features.T @ features
    distances = np.abs(residuals)
    penalties = np.bincount(block_of, gram.diagonal(), len(blocks)) / len(features) * 10 + 1e-12
    spread = np.full(len(features), np.median(distances) or distances.mean() or 1.0)
    for _ in range(4):
        logs = np.log(distances + _NEAR_ZERO * spread)
        centred = logs - logs.mean()
        cross_products = centred @ features
        for _ in range(6):
            inverse = np.linalg.inv(gram + np.diag(penalties[block_of]))
            effects = inverse @ cross_products
            freedoms = np.bincount(
                block_of, 1 - penalties[block_of] * inverse.diagonal(), len(blocks)
            )
            noise = max(float(centred @ centred - cross_products @ effects), 1e-12) / len(logs)
            squares = np.bincount(block_of, effects**2, len(blocks))
            penalties = np.clip(noise * (freedoms + 1e-9) / (squares + 1e-18), 1e-3, 1e9)
        fitted = logs.mean() + features @ effects
        spread = np.exp(fitted)
    for codes in groups:
        fitted = fitted + _shrunken_means(logs - fitted, codes)[codes]
    return np.exp(fitted)


def _shrunken_means(values: Array, codes: Array) -> Array:
    """Return each group's mean, shrunk to zero by the one-way analysis of variance."""
    counts = np.bincount(codes)
    means = np.bincount(codes, values) / counts.clip(1)
    if len(values) < 2 * len(counts):
        return 0 * means
    within = np.sum((values - means[codes]) ** 2) / (len(values) - len(counts)) + 1e-12
    between = max(counts @ means**2 - within * len(counts), 0) / len(values)
    return means * between / (between + within / counts.clip(1))


def matrix_power(matrices: Array, power: float) -> Array:
    """Raise symmetric matrices, on the last two axes, to a power.

    Rounding may have left them singular, so their eigenvalues are kept just above zero.
    """
    values, axes = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-14 * values[..., -1:])
    return (axes * values[..., None, :] ** power) @ axes.mT
