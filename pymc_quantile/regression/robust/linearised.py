"""The bootstrap of many rows, at a cost for each draw that does not grow with their number.

With many rows a draw is nearly linear in its score, the weighted sum of x (level - 1[y < plane]):

    plane* = plane + J^-1 score*.

J is the slope of the score, averaged over the posterior itself. So the plane, J and the posterior
covariance J^-1 V J^-1 are found together, by Newton's method on a score that is smoothed by that
covariance (the induced smoothing of Brown and Wang, 2005). It needs no bandwidth rule, and on a
heap of tied values the covariance shrinks to nothing, as the exact bootstrap's does.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.special import logit

from pymc_quantile.common.checks import ConvergenceWarning, warn
from pymc_quantile.common.types import Array
from pymc_quantile.regression.robust import scores
from pymc_quantile.regression.robust.bootstrap import PlaneDraws
from pymc_quantile.regression.robust.exact import exact_planes

_MOST_PASSES = 25
_SETTLED_STEP = 1.0  # in posterior sds; after such a step, the error is some 20 times less
_SETTLED_LOG_RATIO = 0.3  # of the covariance to the bandwidth, on which it depends only weakly
_ROUGH = 2.5  # times those, at which a level that has not settled gets a warning
_FASTEST_CHANGE = 4.0  # of the bandwidth's variance in one pass
_COLLAPSED = 1e-5  # of the first variance, at which a plane is taken to lie on a heap


class Source(Protocol):
    """Rows that can be passed over, in parts, and a weighted sample of them to start from."""

    pilot: scores.Part

    def total(self, function: Callable[..., tuple[Array, ...]], *arguments: Array) -> list[Array]:
        """The sums of function(part, *arguments) over the parts."""


def linearised(
    source: Source, levels: Array, rows: float, draws: int, rng: np.random.Generator
) -> PlaneDraws:
    """`rows` is their effective number."""
    planes, inverses, heaped = _solve(source, levels, rows)
    (by_group,) = source.total(scores.group_scores, levels, planes)
    for k, inverse in enumerate(inverses):
        by_group[..., k] = by_group[..., k] @ inverse
    root = by_group.reshape(len(by_group), -1)
    result = np.empty((draws, *planes.shape))
    for block in np.array_split(result, -(-draws // 250)):
        noise = rng.standard_normal((len(block), len(root)))
        block[:] = planes + (noise @ root).reshape(block.mT.shape).mT
    return PlaneDraws(result, np.zeros(draws, dtype=np.int64), heaped)


def _solve(source: Source, levels: Array, rows: float) -> tuple[Array, Array, Array]:
    """The planes, their inverse slopes J^-1, and how far each lies on a heap."""
    pilot, variance = source.pilot, levels * (1 - levels)
    start = exact_planes(pilot.x, pilot.y, pilot.weights, levels).planes
    planes, terms = start.copy(), start.shape[1]
    (gram,) = source.total(scores.noise_gram)
    first = _sparsity(pilot, start, levels) ** 2 * variance / rows
    roots = np.sqrt(first)[:, None, None] * np.eye(terms)
    inverses, heaped = np.zeros_like(roots), np.zeros(len(levels))
    first_limit = 3 * np.sqrt(rows / len(pilot.y))  # a step, in bandwidths: the pilot's error
    gains, misfit = np.ones(len(levels)), np.zeros(len(levels))
    last, active = np.zeros((len(levels), terms + terms**2)), np.arange(len(levels))
    for count in range(_MOST_PASSES):
        root = roots[active]
        score, slope, close = source.total(
            scores.smoothed_sums, levels[active], planes[active], root @ root.mT
        )
        # In units of the bandwidth, where the settled covariance is the identity.
        slope = root.mT @ slope @ root
        white_gram = variance[active, None, None] * root.mT @ gram @ root
        inverse = np.linalg.inv(slope + 1e-6 * _matrix_power(white_gram, 0.5))
        covariance = inverse @ white_gram @ inverse
        step = (inverse @ root.mT @ score[..., None])[..., 0]
        ratios, axes = np.linalg.eigh(covariance)
        logs = np.log(ratios.clip(1 / _FASTEST_CHANGE, _FASTEST_CHANGE))
        change = (axes * logs[:, None]) @ axes.mT
        misfit[active] = np.maximum(
            np.abs(step).max(axis=1) / _SETTLED_STEP, np.abs(logs).max(axis=1) / _SETTLED_LOG_RATIO
        )

        # On lumpy data the iteration swings, so a level that turns back goes on more gently.
        move = np.column_stack([step.clip(-3, 3), change.reshape(len(step), -1)])
        turned = (move * last[active]).sum(axis=1) < -1
        gains[active] *= np.where(turned & (count > 2), 0.5, 1)
        last[active], gain = move, gains[active, None]
        limit = max(first_limit / 2**count, 4)
        planes[active] += (root @ (gain * step.clip(-limit, limit))[..., None])[..., 0]
        inverses[active] = root @ inverse @ root.mT
        root = root @ (axes * np.exp(gain * logs / 2)[:, None]) @ axes.mT
        roots[active] = _matrix_power(root @ root.mT, 0.5)

        # Without a heap, about 2 sqrt(terms) of these units lie within a bandwidth of the plane.
        units = close / pilot.weights.sum() * np.sqrt(rows / variance[active])
        heaped[active] = np.maximum(units - 3 * np.sqrt(terms), 0)
        is_collapsed = (root**2).sum(axis=(1, 2)) < _COLLAPSED * first[active]
        for k in active[is_collapsed]:
            inverses[k], heaped[k], misfit[k] = 0.0, np.inf, 0.0
            if ((planes[k] - start[k]) ** 2).sum() < 1e3 * _COLLAPSED * first[k]:
                planes[k] = start[k]  # It passes through the heap exactly.
        active = active[misfit[active] > 1]
        if not len(active):
            break
    if np.any(misfit > _ROUGH):
        warn(
            f"The large-sample planes did not settle at levels {levels[misfit > _ROUGH].tolist()}, "
            "so their intervals are rough. Merge rare categories, or fit a sample of the rows.",
            ConvergenceWarning,
        )
    return planes, inverses, heaped


def _sparsity(pilot: scores.Part, planes: Array, levels: Array) -> Array:
    """A first guess at one over the density at each plane, from the heights of its neighbours."""
    z, heights = logit(levels), np.sort(planes @ np.average(pilot.x, 0, pilot.weights))
    low, high = np.maximum(z - 0.7, z[0]), np.minimum(z + 0.7, z[-1])
    slopes = (np.interp(high, z, heights) - np.interp(low, z, heights)) / (high - low)
    least = 0.02 * np.abs(pilot.y - pilot.x @ planes[len(planes) // 2]).mean()
    return np.maximum(slopes, least) / (levels * (1 - levels))


def _matrix_power(matrices: Array, power: float) -> Array:
    values, axes = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-14 * values[..., -1:])
    return (axes * values[..., None, :] ** power) @ axes.mT
