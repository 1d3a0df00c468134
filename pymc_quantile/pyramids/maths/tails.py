"""Join a Pareto tail to draws of a sample's quantile function.

The outermost values are noisy, and a Pareto tail is never quite true. So most draws take their far
quantiles from the Pareto, and the rest from the sample, which counts the gap between the two as
uncertainty. Where a few values lie beyond a level, each also checks the other: no Pareto quantile
goes where the sample rules it out, and the sample's furthest draws need the Pareto's support. A
draw passes smoothly from its body to a tail of like rank. Past the furthest value all are Pareto.

Towards a known bound, the tail is that of minus the log of the distance from the bound. That is
scaled so that it becomes the value itself as the bound recedes.
"""

from dataclasses import replace

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.maths.draws import PyramidDraws
from pymc_quantile.pyramids.maths.empirical import EmpiricalBase
from pymc_quantile.pyramids.maths.pareto import fit_pareto
from pymc_quantile.samples.sample import Bins

FEWEST_VALUES = 20
VALUES_BEYOND_REACH = (
    0.1  # values are expected beyond the furthest level at which intervals were found to hold
)
_LAST_KNOT = 1 / 64  # values are expected beyond it
_JOIN = (40.0, 10.0)  # values beyond a level where the tail's weight starts, and is whole, at most


def with_tail(
    draws: PyramidDraws, bins: Bins, side: int, rng: np.random.Generator, held: float | None = None
) -> PyramidDraws | None:
    """Return the draws with their lower (0) or upper (1) tail joined on, if the sample shows one.

    Their base is empirical, and has tails by draw. The `bins` add up to the effective number of
    values. A point mass at the end, or a value on a bound, is the end of the distribution. Given
    the level `held`, the knots up to that level stay as they are.
    """
    base = draws.base
    assert isinstance(base, EmpiricalBase) and base.by_draw is not None
    sign = 2 * side - 1
    size = bins.weight.sum()
    end = sign * base.x[-side]
    to_bound = base.tails[side, 2]
    outwards = bins if side else Bins(-bins.high[::-1], -bins.low[::-1], bins.weight[::-1])
    if (
        size < FEWEST_VALUES
        or base.tails[side, 0] == 0
        or max(outwards.high[-1] - end, 0) >= to_bound
    ):
        return None

    median = outwards.low[np.searchsorted(outwards.weight.cumsum(), size / 2)]
    span = end + to_bound - median

    def freed(values: Array) -> Array:
        return values if np.isinf(to_bound) else -span * np.log1p((median - values) / span)

    def bounded(free: Array) -> Array:
        return (
            free if np.isinf(to_bound) else median - span * np.expm1((-free / span).clip(None, 700))
        )

    efficiency = _relative_efficiency(draws, side, size)
    free_bins = Bins(freed(outwards.low), freed(outwards.high), outwards.weight)
    pareto = fit_pareto(free_bins, efficiency, len(draws.knots), rng)
    if pareto is None:
        return None
    # The draw with the kth highest tail goes with the one whose far knots are kth highest.
    mass = np.array([3 / size])
    ranks = np.argsort(np.argsort(sign * draws.unit_quantile(np.abs(side - mass))[:, 0, 0]))
    pareto = pareto.take(np.argsort(pareto.quantile(mass)[:, 0])[ranks])
    by_draw = base.by_draw.copy()
    by_draw[:, side] = np.hstack([pareto.scale_at(float(freed(end))), pareto.shape])
    if np.isfinite(to_bound):
        by_draw[:, side, 0] *= to_bound / span
        by_draw[:, side, 1] = by_draw[:, side, 1].clip(1e-9)
    base = replace(base, by_draw=by_draw)

    outermost = abs(side - draws.levels[-side])
    further = outermost / 2.0 ** np.arange(1, max(np.log2(outermost * size / _LAST_KNOT), 1) + 1)
    added = np.abs(side - further)
    levels, order = np.unique(np.append(draws.levels, added), return_index=True)
    knots = np.concatenate([draws.knots, draws.unit_quantile(added)], axis=-1)[..., order]
    beyond_held = np.inf if held is None else abs(side - held) * size * efficiency
    beyond = np.abs(side - levels) * size * efficiency
    shares = _tail_shares(beyond, size * efficiency, beyond_held)
    far = shares > 0
    masses = np.abs(side - levels[far])
    tail_values = bounded(pareto.quantile(masses)[:, None])
    body_values = np.minimum(sign * base.ppf(knots[..., far]), np.maximum(tail_values, end))
    tail_values = _within_reason(tail_values, body_values, beyond[far])
    is_pareto = rng.random((len(knots), 1, 1)) < constants.TAIL_WEIGHT
    far_values = np.where(is_pareto, tail_values, _trimmed(body_values, tail_values, beyond[far]))
    weights = shares[far] * (masses < pareto.mass[..., None])
    knots[..., far] = base.cdf(sign * (body_values + weights * (far_values - body_values)))
    if held is not None:
        last_held = knots[..., np.searchsorted(levels, [held])]
        knots[..., far] = sign * np.maximum(sign * knots[..., far], sign * last_held)
    return replace(draws, levels=levels, knots=strictly_increasing(knots), base=base)


def _within_reason(tail_values: Array, body_values: Array, beyond: Array) -> Array:
    """Return the Pareto's quantiles (draw, 1, level), held within what the sample's own allow.

    Those hold for any law, but say little at a level with hardly any values `beyond` it.
    """
    ends = [constants.TAIL_RULED_OUT, 1 - constants.TAIL_RULED_OUT]
    held = tail_values.clip(*np.quantile(body_values, ends, axis=0))
    return np.where(beyond >= constants.TAIL_RULING_VALUES, held, tail_values)


def _trimmed(body_values: Array, tail_values: Array, beyond: Array) -> Array:
    """Return the sample's quantiles (draw, 1, level), without far draws that the Pareto's lack.

    Those rest on the last value or two. The trimming fades out towards the furthest value, at the
    levels with hardly any values `beyond` them.
    """
    limit = np.quantile(body_values, 1 - constants.TAIL_TRIMMED, axis=0)
    excess = np.maximum(body_values - np.maximum(limit, tail_values), 0)
    fading = np.log(beyond.clip(1, constants.TAIL_RULING_VALUES))
    return body_values - excess * fading / np.log(constants.TAIL_RULING_VALUES)


def _relative_efficiency(draws: PyramidDraws, side: int, size: float) -> float:
    """Return one over the design effect in the tail, from how much the mass out there varies.

    Under a sampling design extremes come in clusters, and that mass varies more than a binomial.
    """
    mass = min(2 * constants.TAIL_VALUES / np.sqrt(size), 0.25)
    variance = draws.unit_quantile(np.array([abs(side - mass)])).var()
    design_effect = variance / (mass * (1 - mass) / size) if len(draws.knots) > 30 else 1
    return 1 / design_effect if design_effect > 1.3 else 1.0  # Less is the draws' own noise.


def _tail_shares(beyond: Array, size: float, most: float) -> Array:
    """Return the tail's weight at levels that have so many independent values beyond them.

    It is zero wherever at least `most` values lie beyond.
    """
    usual = constants.TAIL_VALUES * np.sqrt(size)
    start, whole = np.minimum(_JOIN, min(usual, most) * np.array([1, 0.36]))
    way = (np.log(start / beyond) / np.log(start / whole)).clip(0, 1)
    return way**2 * (3 - 2 * way)


def strictly_increasing(knots: Array) -> Array:
    """Return the knots sorted, and nudged apart so that no cell is empty."""
    count = knots.shape[-1]
    to_bound = 1e-15 * (np.arange(count) + 1)
    return np.sort(knots) * (1 - 2e-15 * (count + 1)) + to_bound
