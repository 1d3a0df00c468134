"""Locate the regression's posterior and measure its shape, so that NUTS gets a round target."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from pymc_quantile.common.types import Array
from pymc_quantile.regression.joint import curve_prior as prior
from pymc_quantile.regression.joint import curves
from pymc_quantile.regression.joint.density import Geometry, log_posterior, unpack
from pymc_quantile.regression.joint.information import (
    best_location_and_scale,
    expected_information,
    intercept_coupling,
    inverse_root,
    median_at,
)
from pymc_quantile.regression.joint.likelihood import Rows

_LOWER_FLOORS = (0.07, 0.02)
_ROWS_FOR_LOW_FLOOR = 100  # beyond a knot, for each coefficient


@dataclass(frozen=True)
class Start:
    """The mode, and a linear map around it under which the posterior is about a standard normal."""

    rows: Rows  # in the order of their levels at the mode, which the kernels walk fastest
    geometry: Geometry
    mode: Array
    root: Array  # the map's leading columns; it has further rows for the random intercepts

    def positions(self, white: Array) -> Array:
        """The map itself, on the last axis."""
        rows, leading = self.root.shape
        steps = white.copy()
        steps[..., :leading] = 0
        steps[..., :rows] += white[..., :leading] @ self.root.T
        return self.mode + steps


def plain_geometry(logits: Array, varying: int, group_sizes: list[int]) -> Geometry:
    """The prior for `varying` slopes (all or none), non-centred and anchored at the median."""
    of_spacing, of_variation = prior.displacement_bases(logits, varying)
    curve_scales, scale_mean = prior.scale_layout(len(logits), varying)
    group_scales = 1 + len(scale_mean) + np.repeat(np.arange(len(group_sizes)), group_sizes)
    log_spacing = prior.normal_log_spacing(logits)
    return Geometry(
        logits=logits,
        basis=np.ascontiguousarray(np.stack([of_spacing.T, *[of_variation.T] * varying], axis=-1)),
        log_spacing=log_spacing,
        anchor=np.zeros(len(logits)),
        span=np.exp(-log_spacing) / len(logits),
        scale_index=np.append(curve_scales, group_scales).astype(np.int64),
        scale_mean=np.append(scale_mean, [prior.GROUP_SCALE] * len(group_sizes)),
        information=np.zeros(curve_scales.size + len(group_scales)),
        floor=np.full(len(logits), curves.DEFAULT_FLOOR),
    )


def find_start(rows: Rows, geometry: Geometry) -> Start:
    """From a `plain_geometry`: the mode with the scales at typical values, and the shape there."""
    terms, (size, _, count) = rows.x.shape[1], geometry.basis.shape
    first = terms + 3
    dense, free = first + size * count, first + len(geometry.scale_index)
    position = np.concatenate([np.zeros(free), np.log(geometry.scale_mean)])
    position[terms + 1 : first] = prior.LOG_TAIL_MEAN
    precision = np.ones(dense)
    precision[:first] = [*[prior.MEDIAN_SD**-2] * (terms + 1), *[prior.LOG_TAIL_SD**-2] * 2]

    coupling = np.zeros((free - dense, dense))

    def shape_at(position: Array, geometry: Geometry) -> tuple[Array, Array]:
        information, of_intercepts = expected_information(position, rows, geometry, coupling)
        information += np.diag(precision) + coupling.T @ coupling
        return inverse_root(information), of_intercepts

    # The first climb has no mode at which to measure the information, so it guesses a diagonal.
    root = np.diag((precision + rows.weights.sum() / 10) ** -0.5)
    geometry = geometry._replace(floor=_safe_floor(geometry.logits, *rows.x.shape))
    if free > dense:
        # At a joint mode, small groups would line their rows up on spikes of the density. So the
        # intercepts are drawn from their posterior under normal errors, and then held.
        is_plain = np.arange(dense) < first + count
        position, _ = _climb(position, rows, geometry, root * is_plain, free)
        sds = (1 + shape_at(position, geometry)[1]) ** -0.5
        position[dense:free] += np.random.default_rng(0).normal(0, sds)
    position, _ = _climb(position, rows, geometry, root, dense)
    rows = _order_by_level(position, rows, geometry)
    root, _ = shape_at(position, geometry)
    position, best = _climb(position, rows, geometry, root, dense)

    # A low floor lets the density spike on single points, which NUTS crosses only in tiny steps.
    # So it is lowered at every knot only if that gains more than all the effects could by chance.
    for floor in _LOWER_FLOORS:
        lowered = geometry._replace(floor=np.full(size, floor))
        other, logp = _climb(position, rows, lowered, root, dense)
        if logp < best + (dense - first) / 2:
            break
        position, best, geometry = other, logp, lowered

    _, spacing, variation, _, effects, _, sds = unpack(position, geometry, terms)
    anchor, span = best_location_and_scale(geometry.logits, spacing)
    span *= np.exp(geometry.basis[0, 0, 0] * effects[0]) / (span @ spacing)
    geometry, position[first] = geometry._replace(anchor=anchor, span=span), effects[0]
    planes = np.column_stack([np.ones(len(spacing)), variation])
    position[: terms + 1] += (geometry.anchor * spacing) @ planes
    root, of_intercepts = shape_at(position, geometry)
    if free > dense:
        coupling[:, : terms + 1] = intercept_coupling(rows, of_intercepts)
        root, _ = shape_at(position, geometry)

    # The effects under one scale are exchangeable, so they can be rotated until the data inform
    # each separately. Only then can each be centred to the right degree.
    basis = geometry.basis.copy()
    scales = geometry.scale_index[: dense - first].reshape(size, count)
    for curve, scale in sorted({pair for row in scales for pair in enumerate(row)}):
        shapes = np.flatnonzero(scales[:, curve] == scale)
        own = shapes * count + curve
        rotation = linalg.eigh(root[first + own] @ root[first + own].T)[1].T
        basis[shapes, :, curve] = rotation @ basis[shapes, :, curve]
        position[first + own] = rotation @ position[first + own]
        root[first + own] = rotation @ root[first + own]

    gain = np.concatenate([1 / (root[first:] ** 2).sum(axis=1), 1 + of_intercepts]).clip(1)
    geometry = geometry._replace(basis=basis, information=(gain - 1) / sds**2)
    position[first:free] *= np.sqrt(gain)
    root[first:] *= np.sqrt(gain[: dense - first, None])
    root = inverse_root(np.linalg.inv(root @ root.T))
    root = np.vstack([root, np.sqrt(gain[dense - first :, None]) * coupling @ root])
    return Start(rows, geometry, position, np.ascontiguousarray(root))


def _safe_floor(logits: Array, rows: int, terms: int) -> Array:
    """Lower at the knots with so many rows beyond them that no single row matters."""
    is_safe = rows * special.expit(-np.abs(logits)) > _ROWS_FOR_LOW_FLOOR * (terms + 1)
    return np.where(is_safe, _LOWER_FLOORS[0], curves.DEFAULT_FLOOR)


def _order_by_level(position: Array, rows: Rows, geometry: Geometry) -> Rows:
    """Points first, as they are cheaper than intervals in a block of their own."""
    _, spacing, variation, tails, _, _, _ = unpack(position, geometry, rows.x.shape[1])
    slopes = curves.slopes(np, rows.x, spacing, variation, geometry.floor)
    y = np.where(np.isfinite(rows.lower), rows.lower, rows.upper)
    z, _ = curves.invert(geometry.logits, slopes, tails, y - median_at(position, rows, geometry))
    return rows.take(np.lexsort([z, rows.lower < rows.upper]))


def _climb(
    position: Array, rows: Rows, geometry: Geometry, root: Array, free: int
) -> tuple[Array, float]:
    """Maximise over the first `free` entries, with `root` to precondition the leading ones."""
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
