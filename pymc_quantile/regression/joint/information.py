"""The Fisher information on the regression's parameters, near a given position."""

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.linalg import splu

from pymc_quantile.common.types import Array
from pymc_quantile.regression.joint import curve_prior as prior
from pymc_quantile.regression.joint import curves
from pymc_quantile.regression.joint.density import Geometry, log_posterior, unpack
from pymc_quantile.regression.joint.likelihood import StandardRows

_CHUNKS = 2000


def median_at(position: Array, rows: StandardRows, geometry: Geometry) -> Array:
    """Return each row's conditional median at this position of the sampler."""
    beta, _, _, _, effects, _, _ = unpack(position, geometry, rows.x.shape[1])
    intercepts = effects[geometry.basis[0].size :]
    return beta[0] + rows.x @ beta[1:] + intercepts[rows.groups].sum(axis=1)


def inverse_root(precision: Array) -> Array:
    """Return the root of the covariance that keeps each coordinate close to its own parameter."""
    scale = np.diag(precision) ** -0.5
    values, vectors = linalg.eigh(precision * np.outer(scale, scale))
    return scale[:, None] * (vectors * values.clip(1e-12) ** -0.5) @ vectors.T


def expected_information(
    position: Array, rows: StandardRows, geometry: Geometry, coupling: Array
) -> tuple[Array, Array]:
    """Return the score's covariance: its leading block, and its diagonal for the intercepts.

    The leading block is along directions that carry the intercepts by `coupling`.

    Observed responses are redrawn from the model, several times over if they are few. Their own
    scores would be too few, and too small, at a mode that was fitted to them.
    """
    rng = np.random.default_rng(0)
    copies = -(-_CHUNKS // len(rows.x))
    rows = StandardRows(*(np.repeat(column, copies, axis=0) for column in rows))
    _, spacing, variation, tails, _, _, _ = unpack(position, geometry, rows.x.shape[1])
    z = rng.logistic(size=len(rows.x))
    weights = curves.integration_weights(np, geometry.logits, z, *tails)
    y = (weights * curves.slopes(np, rows.x, spacing, variation, geometry.floor)).sum(axis=1)
    y += median_at(position, rows, geometry)
    half = (rows.upper - rows.lower) / 2
    rows = rows._replace(
        lower=np.where(np.isfinite(half), y - half, rows.lower),
        upper=np.where(np.isfinite(half), y + half, rows.upper),
        weights=np.sqrt(rows.weights / copies),
    )
    count, dense = coupling.shape
    scores = np.empty((_CHUNKS, dense))
    diagonal = np.zeros(count)
    for i, chunk in enumerate(np.array_split(rng.permutation(len(y)), _CHUNKS)):
        score = log_posterior(position, rows.take(chunk), geometry, 0.0)[1]
        of_intercepts = score[dense : dense + count]
        scores[i] = score[:dense] + of_intercepts @ coupling
        diagonal += of_intercepts**2
    return scores.T @ scores, diagonal


def intercept_coupling(rows: StandardRows, information: Array) -> Array:
    """Return how the intercepts, in prior sds, best make up for a step in each coefficient.

    Left behind, they would hold the coefficients on a narrow ridge. This is a ridge regression of
    the covariates on the groups, with rows that share the intercepts' total `information`.
    """
    size, factors = rows.groups.shape
    entries = np.repeat(np.arange(size), factors), rows.groups.ravel()
    member = sparse.csc_array((np.ones(size * factors), entries), (size, len(information)))
    weighted = member.T * (rows.weights * information.sum() / (factors * rows.weights.sum()))
    precision = (weighted @ member + sparse.eye_array(len(information))).tocsc()
    design = np.column_stack([np.ones(size), rows.x])
    return -splu(precision).solve(weighted @ design) / prior.GROUP_SCALE


def best_location_and_scale(logits: Array, spacing: Array) -> tuple[Array, Array]:
    """Return weights on the slopes for the location, and the scale, that a sample fixes best."""
    levels = special.expit(logits)
    one = np.ones(len(logits))
    sparsity = spacing / (levels * (1 - levels))
    bridge = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    to_heights = curves.integration_weights(np, logits, logits, one, one)
    design = np.column_stack([one, to_heights @ spacing])
    mean, contrast = np.linalg.solve(bridge * np.outer(sparsity, sparsity), design).T
    contrast = contrast - mean * contrast.sum() / mean.sum()
    mean = mean.clip(0)
    return mean / mean.sum() @ to_heights, (contrast @ to_heights).clip(0)
