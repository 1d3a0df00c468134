"""Locate the regression's posterior and measure its shape, so that NUTS starts on a round target."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from pymc_quantile.core import curve_prior as prior
from pymc_quantile.core import curves
from pymc_quantile.core.types import Array
from pymc_quantile.sampling.regression_density import Geometry, Rows, log_posterior, unpack

_MOST_CHUNKS = 3000
_LOWER_FLOORS = (0.07, 0.02)
_GAIN_FOR_LOWER_FLOOR = 8.0  # in log-posterior; chance clusters alone can earn about half of it


@dataclass(frozen=True)
class Start:
    """position = mode + root @ white on the leading entries, and mode + white on the others."""

    geometry: Geometry
    mode: Array
    root: Array


def plain_geometry(knots: Array, terms: int, group_sizes: list[int]) -> Geometry:
    """The prior, non-centred and anchored at the median."""
    of_spacing, of_variation = prior.displacement_bases(len(knots))
    curve_scales = np.tile(np.arange(1, terms + 2), len(knots))
    curve_scales[0] = 0
    group_scales = terms + 2 + np.repeat(np.arange(len(group_sizes)), group_sizes)
    return Geometry(
        knots=knots,
        basis=np.ascontiguousarray(np.stack([of_spacing.T, *[of_variation.T] * terms], axis=-1)),
        log_spacing=prior.normal_log_spacing(knots),
        anchor=np.zeros(len(knots)),
        scale_index=np.concatenate([curve_scales, group_scales]).astype(np.int64),
        scale_sd=np.repeat(
            [prior.SHAPE_SCALE, prior.VARIATION_SCALE, prior.GROUP_SCALE],
            [1, terms, len(group_sizes)],
        ),
        information=np.zeros(len(curve_scales) + len(group_scales)),
        floor=curves.DEFAULT_FLOOR,
    )


def find_start(rows: Rows, geometry: Geometry) -> Start:
    """From a `plain_geometry`: the mode with the scales at typical values, and the shape there."""
    terms = rows.x.shape[1]
    first = terms + 3
    dense, free = first + len(geometry.knots) * (terms + 1), first + len(geometry.scale_index)
    position = np.concatenate([np.zeros(free), np.log(geometry.scale_sd * 0.7)])
    position[terms + 1 : first] = prior.LOG_TAIL_MEAN
    precision = np.ones(dense)
    precision[:first] = [*[prior.MEDIAN_SD**-2] * (terms + 1), *[prior.LOG_TAIL_SD**-2] * 2]

    def shape_at(position: Array, geometry: Geometry) -> tuple[Array, Array]:
        information, diagonal = _information(position, rows, geometry, dense)
        return _inverse_root(information + np.diag(precision)), diagonal[dense:free]

    # The first climb has no mode at which to measure the information, so it guesses a diagonal.
    root = np.diag((precision + rows.weights.sum() / 10) ** -0.5)
    position, _ = _climb(position, rows, geometry, root, free)
    root, _ = shape_at(position, geometry)
    position, best = _climb(position, rows, geometry, root, free)

    # A low floor lets the density spike on single points, which NUTS crosses only in tiny steps.
    # So it is lowered only for data whose spread really does shrink that far.
    for floor in _LOWER_FLOORS:
        other, logp = _climb(position, rows, geometry._replace(floor=floor), root, free)
        if logp < best + _GAIN_FOR_LOWER_FLOOR:
            break
        position, best, geometry = other, logp, geometry._replace(floor=floor)

    _, spacing, variation, _, _, _, sds = unpack(position, geometry, terms)
    geometry = geometry._replace(anchor=_best_anchor(geometry.knots, spacing))
    planes = np.column_stack([np.ones(len(spacing)), variation])
    position[: terms + 1] += (geometry.anchor * spacing) @ planes
    root, of_intercepts = shape_at(position, geometry)

    # The effects under one scale are exchangeable, so they can be rotated until the data inform
    # each separately. Only then can each be centred to the right degree.
    basis = geometry.basis.copy()
    for curve in range(terms + 1):
        own = np.flatnonzero(geometry.scale_index == curve + 1)
        rotation = linalg.eigh(root[first + own] @ root[first + own].T)[1].T
        shapes = own // (terms + 1)
        basis[shapes, :, curve] = rotation @ basis[shapes, :, curve]
        position[first + own] = rotation @ position[first + own]
        root[first + own] = rotation @ root[first + own]

    gain = np.concatenate([1 / (root[first:] ** 2).sum(axis=1), 1 + of_intercepts]).clip(1)
    geometry = geometry._replace(basis=basis, information=(gain - 1) / sds**2)
    position[first:free] *= np.sqrt(gain)
    root[first:] *= np.sqrt(gain[: dense - first, None])
    return Start(geometry, position, np.ascontiguousarray(_inverse_root(linalg.inv(root @ root.T))))


def _inverse_root(precision: Array) -> Array:
    """A square root of the covariance that keeps each coordinate close to its own parameter."""
    scale = np.diag(precision) ** -0.5
    values, vectors = linalg.eigh(precision * np.outer(scale, scale))
    return scale[:, None] * (vectors * values.clip(1e-12) ** -0.5) @ vectors.T


def _climb(
    position: Array, rows: Rows, geometry: Geometry, root: Array, free: int
) -> tuple[Array, float]:
    dense = len(root)

    def moved(step: Array) -> Array:
        return position + np.concatenate([root @ step[:dense], step[dense:], position[free:] * 0])

    def loss(step: Array) -> tuple[float, Array]:
        logp, gradient = log_posterior(moved(step), rows, geometry, 1.0)
        if not np.isfinite(logp + gradient.sum()):
            return 1e300, np.zeros(free)
        return -logp, -np.concatenate([gradient[:dense] @ root, gradient[dense:free]])

    options = {"maxiter": 150, "gtol": 0.05}
    top = optimize.minimize(loss, np.zeros(free), jac=True, method="L-BFGS-B", options=options)
    return moved(top.x), -top.fun


def _information(
    position: Array, rows: Rows, geometry: Geometry, dense: int
) -> tuple[Array, Array]:
    """The covariance of the score, from chunks of rows: the leading block, and the diagonal."""
    count = len(rows.x)
    chunks = np.array_split(np.random.default_rng(0).permutation(count), min(count, _MOST_CHUNKS))
    rows = rows._replace(weights=np.sqrt(rows.weights))
    scores, diagonal = np.empty((len(chunks), dense)), np.zeros(len(position))
    for i, chunk in enumerate(chunks):
        score = log_posterior(position, Rows(*(column[chunk] for column in rows)), geometry, 0.0)[1]
        scores[i] = score[:dense]
        diagonal += score**2
    return scores.T @ scores, diagonal


def _best_anchor(knots: Array, spacing: Array) -> Array:
    """The mean of the knots' planes that sample quantiles would estimate best, as weights on slopes."""
    levels = special.expit(knots)
    sparsity = spacing / (levels * (1 - levels))
    bridge = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    weights = np.linalg.solve(bridge * np.outer(sparsity, sparsity), np.ones(len(knots))).clip(0)
    one = np.ones(len(knots))
    return weights / weights.sum() @ curves.integration_weights(np, knots, knots, one, one)
