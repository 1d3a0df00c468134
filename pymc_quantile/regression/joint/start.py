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
from pymc_quantile.regression.joint.likelihood import StandardRows

_LOWER_FLOORS = (0.07, 0.02)
_ROWS_FOR_LOW_FLOOR = 100  # beyond a knot, for each coefficient


@dataclass(frozen=True)
class Whitening:
    """The mode, and a linear map around it under which the posterior is about a standard normal."""

    rows: StandardRows  # in the order of their levels at the mode, where the kernels are fastest
    geometry: Geometry
    mode: Array
    root: Array  # the map's leading columns; it has further rows for the random intercepts

    def positions(self, whitened: Array) -> Array:
        """Return the sampler's positions for these whitened ones, on the last axis."""
        rows, leading = self.root.shape
        steps = whitened.copy()
        steps[..., :leading] = 0
        steps[..., :rows] += whitened[..., :leading] @ self.root.T
        return self.mode + steps


def plain_geometry(logits: Array, varying: int, group_sizes: list[int]) -> Geometry:
    """Return the prior for `varying` slopes (all or none), non-centred about the median."""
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


def find_start(rows: StandardRows, geometry: Geometry) -> Whitening:
    """Return the mode, with the scales at typical values, and the posterior's shape there."""
    search = _Search(rows, geometry)
    search.climb_to_mode()
    search.lower_floors()
    search.anchor()
    search.separate_effects()
    return search.start()


class _Search:
    """The state of `find_start`, with a method for each step.

    A position holds the location and tails, then from `first` the curves' effects, from `dense` the
    random intercepts, and from `free` the log scales.
    """

    def __init__(self, rows: StandardRows, geometry: Geometry) -> None:
        self.terms = rows.x.shape[1]
        size, _, count = geometry.basis.shape
        first = self.terms + 3
        self.first = first
        self.dense = first + size * count
        self.free = first + len(geometry.scale_index)
        self.position = np.concatenate([np.zeros(self.free), np.log(geometry.scale_mean)])
        self.position[first - 2 : first] = prior.LOG_TAIL_MEAN
        self.precision = np.ones(self.dense)
        self.precision[: first - 2] = prior.MEDIAN_SD**-2
        self.precision[first - 2 : first] = prior.LOG_TAIL_SD**-2
        self.coupling = np.zeros((self.free - self.dense, self.dense))
        self.rows = rows
        self.geometry = geometry._replace(floor=_safe_floor(geometry.logits, *rows.x.shape))
        self.best = -np.inf  # the log-posterior at the position
        self.sds = np.ones(len(geometry.scale_index))  # of the effects' priors
        self.of_intercepts = np.zeros(self.free - self.dense)  # the information on each
        # The first climb has no mode at which to measure the information, so it guesses a diagonal.
        self.root = np.diag((self.precision + rows.weights.sum() / 10) ** -0.5)

    def _shape(self) -> tuple[Array, Array]:
        """Return the information's inverse root here, and the information on each intercept."""
        of_parameters, of_intercepts = expected_information(
            self.position, self.rows, self.geometry, self.coupling
        )
        precision = of_parameters + np.diag(self.precision) + self.coupling.T @ self.coupling
        return inverse_root(precision), of_intercepts

    def _climb(self, geometry: Geometry) -> tuple[Array, float]:
        """Return the best position from here under this geometry, and its log-posterior."""
        return _climb(self.position, self.rows, geometry, self.root, self.dense)

    def climb_to_mode(self) -> None:
        """Move to the mode, and put the rows in the order of their levels there."""
        if self.free > self.dense:
            # At a joint mode, small groups would line their rows up on spikes of the density. So
            # the intercepts are drawn from their posterior under normal errors, and then held.
            root = self.root * (np.arange(self.dense) < self.first + self.geometry.basis.shape[2])
            self.position, _ = _climb(self.position, self.rows, self.geometry, root, self.free)
            sds = (1 + self._shape()[1]) ** -0.5
            self.position[self.dense : self.free] += np.random.default_rng(0).normal(0, sds)
        self.position, _ = self._climb(self.geometry)
        self.rows = _order_by_level(self.position, self.rows, self.geometry)
        self.root, _ = self._shape()
        self.position, self.best = self._climb(self.geometry)

    def lower_floors(self) -> None:
        """Lower the link's floor at every knot, if that gains more than chance could.

        A low floor lets the density spike on single points, which NUTS crosses in tiny steps.
        """
        for floor in _LOWER_FLOORS:
            lowered = self.geometry._replace(floor=np.full(len(self.geometry.basis), floor))
            other, logp = self._climb(lowered)
            if logp < self.best + (self.dense - self.first) / 2:
                break
            self.position = other
            self.best = logp
            self.geometry = lowered

    def anchor(self) -> None:
        """Measure the location and the scale at the levels where the data fix them best."""
        geometry = self.geometry
        _, spacing, variation, _, effects, _, self.sds = unpack(self.position, geometry, self.terms)
        anchor, span = best_location_and_scale(geometry.logits, spacing)
        span *= np.exp(geometry.basis[0, 0, 0] * effects[0]) / (span @ spacing)
        self.geometry = geometry._replace(anchor=anchor, span=span)
        self.position[self.first] = effects[0]
        of_links = np.column_stack([np.ones(len(spacing)), variation])
        self.position[: self.terms + 1] += (anchor * spacing) @ of_links
        self.root, self.of_intercepts = self._shape()
        if self.free > self.dense:
            self.coupling[:, : self.terms + 1] = intercept_coupling(self.rows, self.of_intercepts)
            self.root, _ = self._shape()

    def separate_effects(self) -> None:
        """Rotate the effects under each scale, until the data inform each one separately.

        They are exchangeable, so the prior stays as it is. Only then can each be centred to the
        right degree.
        """
        basis = self.geometry.basis.copy()
        size, _, count = self.geometry.basis.shape
        scales = self.geometry.scale_index[: size * count].reshape(size, count)
        for curve, scale in sorted({pair for row in scales for pair in enumerate(row)}):
            functions = np.flatnonzero(scales[:, curve] == scale)
            position = self.first + functions * count + curve
            rotation = linalg.eigh(self.root[position] @ self.root[position].T)[1].T
            basis[functions, :, curve] = rotation @ basis[functions, :, curve]
            self.position[position] = rotation @ self.position[position]
            self.root[position] = rotation @ self.root[position]
        self.geometry = self.geometry._replace(basis=basis)

    def start(self) -> Whitening:
        """Centre each effect by how much the data say of it, and whiten."""
        first = self.first
        count = self.dense - self.first
        root = self.root
        gain = np.concatenate([1 / (root[first:] ** 2).sum(axis=1), 1 + self.of_intercepts]).clip(1)
        geometry = self.geometry._replace(information=(gain - 1) / self.sds**2)
        self.position[first : self.free] *= np.sqrt(gain)
        root[first:] *= np.sqrt(gain[:count, None])
        root = inverse_root(np.linalg.inv(root @ root.T))
        root = np.vstack([root, np.sqrt(gain[count:, None]) * self.coupling @ root])
        return Whitening(self.rows, geometry, self.position, np.ascontiguousarray(root))


def _safe_floor(logits: Array, rows: int, terms: int) -> Array:
    """Return the link's floors, lower at knots with so many rows beyond that no one matters."""
    is_safe = rows * special.expit(-np.abs(logits)) > _ROWS_FOR_LOW_FLOOR * (terms + 1)
    return np.where(is_safe, _LOWER_FLOORS[0], curves.DEFAULT_FLOOR)


def _order_by_level(position: Array, rows: StandardRows, geometry: Geometry) -> StandardRows:
    """Return the rows in the order of their levels, with points before intervals.

    Points are cheaper than intervals in a block of their own.
    """
    _, spacing, variation, tails, _, _, _ = unpack(position, geometry, rows.x.shape[1])
    slopes = curves.slopes(np, rows.x, spacing, variation, geometry.floor)
    y = np.where(np.isfinite(rows.lower), rows.lower, rows.upper)
    z, _ = curves.invert(geometry.logits, slopes, tails, y - median_at(position, rows, geometry))
    return rows.take(np.lexsort([z, rows.lower < rows.upper]))


def _climb(
    position: Array, rows: StandardRows, geometry: Geometry, root: Array, free: int
) -> tuple[Array, float]:
    """Return the best position and its log-posterior, moving only the first `free` entries.

    `root` preconditions the leading ones.
    """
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
