"""Quantile curves that cannot cross, for NumPy arrays and PyTensor tensors alike.

`xp` is the module to compute with: `numpy` or `pytensor.tensor`.

With z = logit(level), the curve for covariates x passes through the median at z = 0 and has slope

    dQ/dz = spacing[r] * link(1 + x . variation[r])

at knot r. The slope is linear in z between knots, and grows as exp(tail * distance) beyond the
end knots, which gives generalised Pareto tails. The link is positive, so Q increases at every x.
It is the identity except where the spread would nearly vanish, so Q is otherwise linear in x.
"""

from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit

from pymc_quantile.common.checks import as_knot_levels
from pymc_quantile.common.types import Array, ArrayOrTensor, Column

DEFAULT_FLOOR = 0.2


def knot_logits(levels: Column) -> Array:
    """Return z at the knots' levels, which must include the median."""
    logits = logit(as_knot_levels(levels))
    middle = np.argmin(np.abs(logits))
    if abs(logits[middle]) > 1e-9 or middle in (0, len(logits) - 1):
        raise ValueError("`levels` must include 0.5, and at least one level on each side of it.")
    logits[middle] = 0.0
    return logits


def knot_floors(floor: ArrayLike, size: int) -> Array:
    """Return the link's floor at each of `size` knots, from one number or several."""
    values = np.asarray(floor, dtype=float)
    if values.shape not in ((), (size,)) or not np.all((values > 0) & (values < 0.5)):
        raise ValueError(
            f"`floor` must be one number, or one for each of the {size} knots, between 0 and 0.5, "
            f"not {values}. The default is {DEFAULT_FLOOR}."
        )
    return np.full(size, values)


def link(xp: ModuleType, v: ArrayOrTensor, floor: Array | float) -> ArrayOrTensor:
    """Return v if it is at least 2 * floor. Below that, the link bends smoothly to the floor."""
    return xp.maximum(v, 2 * floor) - floor + floor**2 / (3 * floor - xp.minimum(v, 2 * floor))


def slopes(
    xp: ModuleType,
    x: ArrayOrTensor,
    spacing: ArrayOrTensor,
    variation: ArrayOrTensor,
    floor: Array | float,
) -> ArrayOrTensor:
    """Return dQ/dz, shape (..., row, knot), from x (row, term) and variation (..., knot, term)."""
    return spacing[..., None, :] * link(xp, 1 + x @ variation.swapaxes(-1, -2), floor)


def integration_weights(
    xp: ModuleType, logits: Array, z: ArrayOrTensor, lower: ArrayOrTensor, upper: ArrayOrTensor
) -> ArrayOrTensor:
    """Return the weights W, on a new last axis, for which Q(z) = median + sum of W * slopes.

    `lower` and `upper` are the tails' Pareto shapes.
    """
    widths = np.diff(logits)
    size = len(logits)
    below_median = (logits[:-1] < 0).astype(float)
    t = xp.clip((z[..., None] - logits[:-1]) / widths, 0, 1)
    on_right = widths * (t * t - below_median) / 2
    on_left = widths * (t - below_median) - on_right
    unit = np.eye(size)
    beneath = xp.expm1(lower * xp.maximum(logits[0] - z, 0)) / lower
    beyond = xp.expm1(upper * xp.maximum(z - logits[-1], 0)) / upper
    inside = on_left @ unit[:-1] + on_right @ unit[1:]
    return inside - beneath[..., None] * unit[0] + beyond[..., None] * unit[-1]


def invert(logits: Array, slope: Array, tails: Array, excess: Array) -> tuple[Array, Array]:
    """Return the z at which Q - median reaches `excess`, and dQ/dz there.

    `slope` (..., knot) and `tails` (..., 2) broadcast against `excess` (...).
    """
    widths = np.diff(logits)
    steps = (slope[..., 1:] + slope[..., :-1]) * widths / 2
    heights = np.concatenate([np.zeros_like(steps[..., :1]), steps.cumsum(axis=-1)], axis=-1)
    heights = heights - heights[..., np.searchsorted(logits, 0.0), None]
    cell = np.clip((excess[..., None] >= heights).sum(axis=-1) - 1, 0, len(widths) - 1)

    def at(values: Array, index: Array) -> Array:
        values = np.broadcast_to(values, (*index.shape, len(logits)))
        return np.take_along_axis(values, index[..., None], axis=-1)[..., 0]

    inner = np.clip(excess, heights[..., 0], heights[..., -1])
    first = at(slope, cell)
    rise = inner - at(heights, cell)
    outside = excess - inner
    change = at(slope, cell + 1) - first
    here = np.sqrt(np.maximum(first**2 + 2 * change * rise / widths[cell], 0))
    shape = np.where(outside < 0, tails[..., 0], tails[..., 1])
    further = np.sign(outside) * np.log1p(shape * np.abs(outside) / here) / shape
    return logits[cell] + 2 * rise / (first + here) + further, here + shape * np.abs(outside)
