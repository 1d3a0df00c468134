"""The joint model's whole log-posterior and its gradient, compiled once for all data sets.

The parameter vector holds, in order: the coefficients of an anchor, the log tail shapes, the curve
effects, the random intercepts, and the log scales. Three changes of variable flatten the geometry
and leave the posterior as it is:

- The anchor is a weighted mean of the knots' quantiles, where the data pin the location best. At a
  hard edge that is far from the median, and the median would lie along a curved ridge.
- The first effect, which scales every spacing, is shifted so that it alone sets a weighted sum of
  them. Between two hard edges the data pin that sum, and the spacings would lie on a thin shell.
- An effect of prior sd s is sampled in units of its likely posterior sd, s / sqrt(1 + s^2 I),
  where I is the data's information on it. This is non-centred where the data are weak and centred
  where they are strong.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import kernel
from pymc_quantile.regression.joint.curve_prior import LOG_TAIL_MEAN, LOG_TAIL_SD, MEDIAN_SD
from pymc_quantile.regression.joint.curve_search import CurveParameters
from pymc_quantile.regression.joint.likelihood import StandardRows, log_likelihood
from pymc_quantile.regression.joint.vector_math import dot


class Geometry(NamedTuple):
    """The prior and the changes of variable. Effects are flat: curves first, then intercepts."""

    logits: Array
    basis: Array  # (effect, knot, curve): log(spacing), then the variations if slopes vary
    log_spacing: Array
    anchor: Array  # the anchor is the median plus anchor . slopes
    span: Array  # the first entry for the effects sets span . spacing
    scale_index: Array  # each effect's prior sd is this scale; scale 0 is fixed at one
    scale_mean: Array  # of the exponential priors of scales 1, 2, ...
    information: Array
    floor: Array


@kernel
def unpack(position: Array, geometry: Geometry, terms: int) -> tuple[Array, ...]:
    """Return the model's parameters at this position of the sampler.

    They are the median's coefficients, the spacing, the variation, the tails, the effects, the
    effects' units and their prior sds.
    """
    size, _, curves = geometry.basis.shape
    count = len(geometry.scale_index)
    scales = np.ones(1 + len(geometry.scale_mean))
    for scale in range(1, len(scales)):
        scales[scale] = math.exp(position[terms + 2 + count + scale])
    effects = np.empty(count)
    units = np.empty(count)
    sds = np.empty(count)
    for effect in range(count):
        sds[effect] = scales[geometry.scale_index[effect]]
        units[effect] = sds[effect] / math.sqrt(1 + sds[effect] ** 2 * geometry.information[effect])
        effects[effect] = units[effect] * position[terms + 3 + effect]

    spacing = geometry.log_spacing.copy()
    variation = np.zeros((size, terms))
    coefficients = position[: terms + 1].copy()
    for knot in range(size):
        for function in range(size):
            first = function * curves
            spacing[knot] += geometry.basis[function, knot, 0] * effects[first]
            for term in range(curves - 1):
                variation[knot, term] += (
                    geometry.basis[function, knot, 1 + term] * effects[first + 1 + term]
                )
        spacing[knot] = math.exp(spacing[knot])

    overall = geometry.basis[0, 0, 0]
    excess = dot(geometry.span, spacing, size) / math.exp(overall * effects[0])
    effects[0] -= math.log(excess) / overall
    for knot in range(size):
        spacing[knot] /= excess
        coefficients[0] -= geometry.anchor[knot] * spacing[knot]
        for term in range(terms):
            coefficients[1 + term] -= geometry.anchor[knot] * spacing[knot] * variation[knot, term]
    tails = np.exp(position[terms + 1 : terms + 3])
    return coefficients, spacing, variation, tails, effects, units, sds


@kernel
def log_posterior(
    position: Array, rows: StandardRows, geometry: Geometry, prior: float
) -> tuple[float, Array]:
    """Return the log-likelihood plus `prior` times the log-prior, and the gradient of that."""
    terms = rows.x.shape[1]
    size, _, curves = geometry.basis.shape
    coefficients, spacing, variation, tails, effects, units, sds = unpack(position, geometry, terms)
    first_intercept = size * curves
    curve = CurveParameters(geometry.logits, geometry.floor, spacing, variation, tails)
    total, derivatives = log_likelihood(rows, curve, coefficients, effects[first_intercept:])

    gradient = np.zeros(len(position))
    by_effect = np.zeros(len(effects))
    for effect in range(len(derivatives.intercepts)):
        by_effect[first_intercept + effect] = derivatives.intercepts[effect]
    for term in range(terms + 1):
        total -= prior * (coefficients[term] / MEDIAN_SD) ** 2 / 2
        gradient[term] = derivatives.coefficients[term] - prior * coefficients[term] / MEDIAN_SD**2
    for side in range(2):
        z = (position[terms + 1 + side] - LOG_TAIL_MEAN) / LOG_TAIL_SD
        total -= prior * z * z / 2
        gradient[terms + 1 + side] = derivatives.tails[side] * tails[side] - prior * z / LOG_TAIL_SD

    for knot in range(size):
        shift = geometry.anchor[knot] * spacing[knot]
        by_log_spacing = derivatives.spacing[knot] * spacing[knot] - shift * gradient[0]
        for term in range(terms):
            by_log_spacing -= shift * variation[knot, term] * gradient[1 + term]
            derivatives.variation[knot, term] -= shift * gradient[1 + term]
        for function in range(size):
            first = function * curves
            by_effect[first] += geometry.basis[function, knot, 0] * by_log_spacing
            for term in range(curves - 1):
                by_effect[first + 1 + term] += (
                    geometry.basis[function, knot, 1 + term] * derivatives.variation[knot, term]
                )

    # The other effects on the spacings also shift the first, whose prior sd is one.
    by_excess = (by_effect[0] - prior * effects[0]) / geometry.basis[0, 0, 0]
    by_excess /= dot(geometry.span, spacing, size)
    for knot in range(size):
        by_share = by_excess * geometry.span[knot] * spacing[knot]
        for function in range(1, size):
            by_effect[function * curves] -= geometry.basis[function, knot, 0] * by_share

    scales_start = terms + 3 + len(effects)
    for effect in range(len(effects)):
        z = effects[effect] / sds[effect]
        kept = (units[effect] / sds[effect]) ** 2  # d log(unit) / d log(sd)
        total += prior * (math.log(kept) - z * z) / 2
        gradient[terms + 3 + effect] = units[effect] * (by_effect[effect] - prior * z / sds[effect])
        if geometry.scale_index[effect]:
            by_log_sd = by_effect[effect] * effects[effect] * kept + prior * (1 - kept) * (
                z * z - 1
            )
            gradient[scales_start + geometry.scale_index[effect] - 1] += by_log_sd
    for scale in range(len(geometry.scale_mean)):
        log_scale = position[scales_start + scale]
        z = math.exp(log_scale) / geometry.scale_mean[scale]
        total += prior * (log_scale - z)
        gradient[scales_start + scale] += prior * (1 - z)
    return total, gradient


@kernel
def whitened_log_posterior(
    whitened: Array, mode: Array, root: Array, rows: StandardRows, geometry: Geometry
) -> tuple[float, Array]:
    """Return `log_posterior` at mode + root @ whitened. An identity block completes `root`."""
    leading = root.shape[1]
    position = mode + whitened
    position[:leading] = mode[:leading]
    position[: len(root)] += root @ whitened[:leading]
    total, gradient = log_posterior(position, rows, geometry, 1.0)
    gradient[:leading] = gradient[: len(root)] @ root
    return total, gradient
