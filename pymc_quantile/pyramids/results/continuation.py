"""Take a model's pyramids on down from their sampled knots, under the substitute likelihood.

That likelihood says nothing of the inside of a cell, so the base must not fill it. Each pyramid's
knots are carried over to a base that follows its own values, where `maths.generations` draws the
rest as it does for `fit_quantiles`. A pyramid with few values keeps the tails of the model's base.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.maths import generations, tails
from pymc_quantile.pyramids.maths.batch_draws import BatchDraws
from pymc_quantile.pyramids.maths.derived_bases import SplicedBase, TransportedBase, transport
from pymc_quantile.pyramids.maths.draws import Base, PyramidDraws
from pymc_quantile.pyramids.maths.outer_knots import held_knots
from pymc_quantile.pyramids.maths.unit_sample import (
    UnitSample,
    bounds_of,
    order_statistics,
    to_unit_sample,
)
from pymc_quantile.pyramids.results.observed import Observed
from pymc_quantile.samples.sample import SortedSample, spread_evenly
from pymc_quantile.samples.seeds import seed_from_draws

_QUARTILES = np.array([[[0.25, 0.75]]])  # at which two bases are compared
_FURTHEST_BOUND = 1000  # times the values' range. A bound beyond that is as good as none.
_FURTHEST = 0.01  # values are expected beyond a knot that lies past the sample, at least


class Continuation(NamedTuple):
    """The draws at every level, and each row's reach: the range of levels that they support."""

    draws: PyramidDraws | BatchDraws
    reach: Array


class _Pyramid(NamedTuple):
    """One pyramid's sampled `knots` (draw, knot), its `base`, and its data in flat arrays."""

    levels: Array
    knots: Array
    base: Base
    observed: Observed


def continue_pyramids(
    present: PyramidDraws, fitted: PyramidDraws, observed: Observed
) -> Continuation:
    """Return the continuation of the pyramids of the `present` rows.

    `fitted` has the same draws for the fitted rows, whose data are `observed` (row, value).
    """
    used, rows = np.unique(present.rows, return_inverse=True)
    pyramids = []
    reaches = []
    for position in used:
        members = np.flatnonzero(present.rows == position)
        target = present.base.of_rows(members)
        pyramid = _pyramid_at(position, fitted, observed, present.base.of_rows(members[:1]))
        draws, reach = _continue(pyramid, position)
        if not _are_alike(pyramid.base, target):
            base = TransportedBase(draws.base, pyramid.base, target)
            draws = replace(draws, rows=np.zeros_like(members), base=base)
        pyramids.append(draws)
        reaches.append(reach)
    batch = pyramids[0] if len(rows) == 1 else BatchDraws(tuple(pyramids), rows)
    return Continuation(batch, np.array(reaches)[rows])


def continue_groups(groups: PyramidDraws, index: Array, observed: Observed) -> Continuation:
    """Return the continuation of draws that have one row a pyramid.

    The fitted rows have the pyramids at this `index`, and the data `observed` (row, value).
    """
    continued = []
    for row, position in enumerate(groups.rows):
        data = observed.take(np.flatnonzero(index == position))
        base = groups.base.of_rows(np.array([row]))
        knots = groups.knots[:, position]
        pyramid = _Pyramid(groups.levels, knots, base, data.take(data.weights > 0))
        continued.append(_continue(pyramid, position))
    pyramids, reaches = zip(*continued)
    return Continuation(BatchDraws(pyramids, np.arange(len(pyramids))), np.array(reaches))


def _pyramid_at(position: int, fitted: PyramidDraws, observed: Observed, spare: Base) -> _Pyramid:
    """Return a pyramid with its data round the base of its first row, or else round the `spare`."""
    members = np.flatnonzero(fitted.rows == position)
    base = fitted.base.of_rows(members[:1]) if len(members) else spare
    data = observed.take(members)
    if len(members) > 1 and not _are_alike(base, by_row := fitted.base.of_rows(members)):
        # Such a base is never random, so one draw of it serves.
        lower, upper = (transport(end[None], by_row, base)[0] for end in (data.lower, data.upper))
        data = Observed((lower + upper) / 2, upper - lower, data.weights, lower, upper)
    return _Pyramid(fitted.levels, fitted.knots[:, position], base, data.take(data.weights > 0))


def _are_alike(one: Base, by_row: Base) -> bool:
    """Return whether every row has this one base, in every draw."""
    return bool(np.all(one.ppf(_QUARTILES) == by_row.ppf(_QUARTILES)))


def _continue(pyramid: _Pyramid, position: int) -> tuple[PyramidDraws, list[float]]:
    """Return the draws at every level of the pyramid at a `position`, and their reach."""
    rng = np.random.default_rng([position, *seed_from_draws(pyramid.knots)])
    levels = pyramid.levels
    observed = pyramid.observed
    size = observed.weights.sum()
    outermost = 1 / (size + 2)
    reach = [min(outermost, levels[0]), max(1 - outermost, levels[-1])]
    if size < tails.FEWEST_VALUES or np.ptp(observed.values) == 0:
        return _round_model_base(pyramid, rng), reach
    sample = _unit_sample(pyramid)
    knots = _on_scale_of(sample.base, pyramid)
    is_held = held_knots(levels, knots, size)
    draws, has_tail = generations.continued(
        levels[is_held], knots[:, is_held], sample, rng, learns_tails=True, holds_knots=True
    )
    for side in (0, 1):
        reach[side] = abs(
            side - (tails.VALUES_BEYOND_REACH / size if has_tail[side] else outermost)
        )
    return draws, reach


def _round_model_base(pyramid: _Pyramid, rng: np.random.Generator) -> PyramidDraws:
    """Return the draws of a pyramid whose values are too few to show a tail."""
    levels, knots, base, observed = pyramid
    size = observed.weights.sum()
    if size:
        bins = _before_rounding(observed).bins()
        base = SplicedBase(*order_statistics(bins, bins, np.pad(bins.weight, 1), 0.5), base)
        knots = _on_scale_of(base, pyramid)
    # Each cell is split at least once, and uniformly, as the robust prior's weak part would.
    finer = generations.finer_levels(levels, max(size, 2 * (len(levels) + 1)))
    return generations.one_pyramid(finer, generations.bridge(levels, knots, finer, size, rng), base)


def _before_rounding(observed: Observed) -> SortedSample:
    """Return the sample with each rounded value spread over its interval."""
    half = observed.resolution / 2
    return spread_evenly(observed.values - half, observed.values + half, observed.weights)


def _unit_sample(pyramid: _Pyramid) -> UnitSample:
    """Return the pyramid's data as `fit_quantiles` would take them, within the base's support."""
    observed = pyramid.observed
    has_one_resolution = np.ptp(observed.resolution) == 0
    if has_one_resolution:
        sample = SortedSample(observed.values, observed.weights)
    else:
        sample = _before_rounding(observed)
    resolution = float(observed.resolution[0]) if has_one_resolution else 0.0
    bins = sample.bins()
    bounds = _bounds(sample.values, pyramid.base)
    return to_unit_sample(sample, bins, bins.weight, [], resolution, bounds, False, 0.5)


def _bounds(values: Array, base: Base) -> tuple[float, float]:
    """Return the bounds that `fit_quantiles` would assume, or the base's where those are nearer."""
    lower, upper = bounds_of(values, None, None)
    with np.errstate(all="ignore"):
        support = base.ppf(np.array([[[0.0, 1.0]]]))
    margin = _FURTHEST_BOUND * np.ptp(values)
    if (start := support[..., 0].min()) > max(lower, values[0] - margin):
        lower = min(start, values[0])
    if (end := support[..., 1].max()) < values[-1] + margin:
        upper = max(end, values[-1])
    return lower, upper


def _on_scale_of(scale: Base, pyramid: _Pyramid) -> Array:
    """Return the sampled knots (draw, knot) on the CDF scale of a base that follows the sample.

    A knot keeps its value. But in the interval of a large tie it keeps its rank, as the likelihood
    counted it, which puts it on the tie whenever the tie holds its level.
    """
    _, knots, base, observed = pyramid
    size = observed.weights.sum()
    values = base.ppf(knots[:, None])
    is_widened = observed.is_widened
    ranks = _before_rounding(observed.take(~is_widened)).weight_below(values)
    is_in_tie = np.zeros(values.shape, dtype=bool)
    ends = np.column_stack([observed.lower, observed.upper])[is_widened]
    ties, places = np.unique(ends, axis=0, return_inverse=True)
    for tie, weight in zip(ties, np.bincount(places, observed.weights[is_widened])):
        start, stop = np.split(base.cdf(tie[None, None]), 2, axis=-1)
        share = (knots[:, None] - start) / np.maximum(stop - start, 1e-300)
        ranks += weight * share.clip(0, 1)
        is_in_tie |= (share > 0) & (share < 1)
    carried = np.where(is_in_tie, (ranks + 0.5) / (size + 1), scale.cdf(values))[:, 0]
    if not isinstance(scale, SplicedBase):
        carried = carried.clip(_FURTHEST / size, 1 - _FURTHEST / size)
    return tails.strictly_increasing(carried)
