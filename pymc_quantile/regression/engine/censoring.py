"""Fill in censored responses from their neighbours, as a step before the solver.

A censored row shares its weight among the nearest rows that are known to lie beyond it, and those
that are censored pass it on. That is Efron's (1967) redistribution to the right, among neighbours
only, so censoring may depend on the covariates and no formula has to be true. Each share becomes
a row of its own, with the censored row's columns and its donor's response. Rows are compared, and
responses passed on, as distances from a rough centre, which matters only where neighbours are far.

The donors are then counted more than once. So for the variance, a share keeps only the score that
its limit lets one expect, and the rest is put down to its donor's unit.

Where no neighbour lies further out, the rest of the weight is put beyond that *horizon*, and
`visibility` leaves out the rows whose fit passes it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import spatial

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.rows import Loans, Part
from pymc_quantile.regression.exact.planes import typical_size
from pymc_quantile.regression.tables.neighbourhoods import Neighbourhoods
from pymc_quantile.samples import rounding

_GROWTH = 1.2  # of the sets of furthest rows, in each of which some censored rows seek donors
_TIED = 1e-6  # of a coordinate; noise this small picks among rows that are equally near


class Filled(NamedTuple):
    """Rows with shares in place of the censored ones, and a `typical` value of each old row."""

    part: Part
    typical: Array


class Donations(NamedTuple):
    """What censored rows are given: their `donors`' positions, and the `values` from those.

    `horizons` (3, row) are the first three of `visibility`'s, for all rows.
    """

    donors: Array
    values: Array
    horizons: Array


def donations(
    y: Array,
    sides: Array,
    centres: Array,
    weights: Array,
    near: Neighbourhoods,
    rng: np.random.Generator,
) -> Donations:
    """Choose each censored row's donors, and return them with their values.

    `sides` are those of `Training`, and `centres` are the rows' rough fitted values.
    """
    count = round(constants.DONORS)
    residuals = rounding.with_ties_restored(y - centres)
    scale = 1.5 * typical_size(residuals[sides == 0])  # about their sd
    around = near.around(near.points)
    points = near.points + _TIED * rng.normal(size=near.points.shape)
    donors = np.tile(np.arange(len(sides))[:, None], count)
    for side in np.unique(sides[sides != 0]):
        rows = np.flatnonzero(sides != -side)
        rows = rows[np.argsort(-side * residuals[rows], kind="stable")]
        is_lost = sides[rows] == side
        nearest = _nearest_beyond(
            points[rows], side * residuals[rows], is_lost, around.radius[rows], count
        )
        donors[rows[is_lost]] = rows[_by_weight(nearest, weights[rows], rng)]
    while not np.array_equal(passed := np.take_along_axis(donors, donors, 0), donors):
        donors = passed

    lost = np.flatnonzero(sides != 0)
    donors = donors[lost]
    # Past a horizon the values only keep a plane finite, so any plausible tail will do.
    tail = -np.log((np.arange(count) + 0.5) / count) * scale / 2
    values = centres[lost, None] + residuals[donors] + sides[donors] * tail
    horizons = np.array(np.broadcast_arrays(around.lower, around.upper, constants.FADING * scale))
    return Donations(donors, values, horizons)


def filled(
    part: Part,
    sides: Array,
    centres: Array,
    near: Neighbourhoods,
    rng: np.random.Generator,
) -> Filled:
    """Return the rows with each censored one split into shares that have its donors' values."""
    donors, values, horizons = donations(part.y, sides, centres, part.weights, near, rng)
    count = donors.shape[1]
    seen = np.flatnonzero(sides == 0)
    lost = np.flatnonzero(sides != 0)
    typical = part.y.copy()
    typical[lost] = np.median(values, axis=1)

    owners = np.append(seen, lost.repeat(count))
    first = np.empty(len(sides), int)
    first[owners[::-1]] = np.arange(len(owners))[::-1]
    shares = np.where(sides[owners] == 0, 1, 1 / count)
    trace = constants.UNIDENTIFIED_WEIGHT * np.sqrt(part.squares.sum()) / part.weights.sum()
    horizons = np.vstack([horizons, np.full(len(sides), trace)])
    result = replace(
        part.take(owners),
        y=np.append(part.y[seen], values),
        weights=part.weights[owners] * shares,
        squares=part.squares[owners] * shares,
        horizons=horizons[:, owners],
        loans=Loans(part.y[owners], sides[owners], np.append(first[seen], first[donors])),
    )
    return Filled(result, typical)


def _nearest_beyond(points: Array, y: Array, is_lost: Array, radius: Array, count: int) -> Array:
    """Return, for each lost row, the nearest rows within its `radius` that have a greater y.

    The rows come in falling order of y. A row with fewer such rows has its own position in the
    places that are left.
    """
    lost = np.flatnonzero(is_lost)
    beyond = np.searchsorted(-y, -y[lost])  # how many rows lie further out
    nearest = np.tile(lost[:, None], count)
    start = np.searchsorted(beyond, 1)
    while start < len(lost):
        stop = np.searchsorted(beyond, _GROWTH * beyond[start], "right")
        rows = lost[start:stop]
        # The rows that lie beyond all of these are searched by a tree, as are the few in between.
        edges = [0, beyond[start], beyond[stop - 1]]
        matches = [
            _query(points, first, last, points[rows], many)
            for first, last, many in zip(edges, edges[1:], (count, 3 * count))
            if last > first
        ]
        distances, places = map(np.hstack, zip(*matches))
        is_beyond = places < beyond[start:stop, None]
        is_usable = is_beyond & (distances <= radius[rows, None] + 20 * _TIED)
        order = np.argsort(np.where(is_usable, distances, np.inf), axis=1)[:, :count]
        candidates = np.where(is_usable, places, rows[:, None])
        nearest[start:stop] = np.take_along_axis(candidates, order, 1)
        start = stop
    return np.column_stack([nearest, lost])


def _query(points: Array, first: int, last: int, targets: Array, count: int) -> tuple[Array, Array]:
    """Return the distances and the positions of the `count` nearest of `points[first:last]`."""
    distances, places = spatial.KDTree(points[first:last]).query(targets, np.arange(count) + 1)
    return distances, places + first


def _by_weight(nearest: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Return donors drawn evenly by weight. The last column of `nearest` is the row itself."""
    candidates = nearest[:, :-1]
    count = candidates.shape[1]
    chances = (weights[candidates] * (candidates != nearest[:, -1:])).cumsum(axis=1)
    targets = (np.arange(count) + rng.random((len(nearest), 1))) / count * chances[:, -1:]
    chosen = (chances[:, None] < targets[..., None]).sum(axis=-1)
    # Share m follows its donor's share m, so the order must differ between rows.
    return rng.permuted(np.take_along_axis(candidates, chosen, 1), axis=1)
