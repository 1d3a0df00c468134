"""Impute censored responses from their neighbours, as a step before the solver.

A censored row shares its weight among the nearest rows that are known to lie beyond it, and those
that are censored pass it on. That is Efron's (1967) redistribution to the right, among neighbours
only, so censoring may depend on the covariates and no formula has to be true. Each share becomes
a row of its own, with the censored row's columns and its donor's response. Rows are compared, and
responses passed on, as distances from a rough centre, which matters only where neighbours are far.

The donors are then counted more than once. So for the variance, a share keeps only the score that
its limit lets one expect, and the rest is put down to its donor's unit.

Where no neighbour lies further out, the rest of the weight is put beyond that censoring limit, and
`identification` leaves out the rows whose fit passes it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import spatial

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.rows import Imputation, Part
from pymc_quantile.regression.exact.solutions import typical_size
from pymc_quantile.regression.tables.neighbourhoods import Neighbourhoods
from pymc_quantile.samples import rounding

_GROWTH = 1.2  # of the sets of furthest rows, in each of which some censored rows seek donors
_TIED = 1e-6  # of a coordinate; noise this small picks among rows that are equally near


class ImputedRows(NamedTuple):
    """Rows with shares in place of the censored ones, and a `typical` value of each old row."""

    part: Part
    typical: Array


class DonorValues(NamedTuple):
    """What censored rows are imputed from: their `donors`' positions, and the `values` from those.

    `censoring_limits` (3, row) are the first three of `identified_weights`'s, for all rows.
    """

    donors: Array
    values: Array
    censoring_limits: Array


def donor_values(
    y: Array,
    sides: Array,
    centres: Array,
    weights: Array,
    near: Neighbourhoods,
    rng: np.random.Generator,
) -> DonorValues:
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
        is_censored = sides[rows] == side
        nearest = _nearest_beyond(
            points[rows], side * residuals[rows], is_censored, around.radius[rows], count
        )
        donors[rows[is_censored]] = rows[_by_weight(nearest, weights[rows], rng)]
    while not np.array_equal(passed := np.take_along_axis(donors, donors, 0), donors):
        donors = passed

    censored = np.flatnonzero(sides != 0)
    donors = donors[censored]
    # Past a censoring limit the values only keep the fit finite, so any plausible tail will do.
    tail = -np.log((np.arange(count) + 0.5) / count) * scale / 2
    values = centres[censored, None] + residuals[donors] + sides[donors] * tail
    censoring_limits = np.array(
        np.broadcast_arrays(around.lower, around.upper, constants.FADING * scale)
    )
    return DonorValues(donors, values, censoring_limits)


def impute(
    part: Part,
    sides: Array,
    centres: Array,
    near: Neighbourhoods,
    rng: np.random.Generator,
) -> ImputedRows:
    """Return the rows with each censored one split into shares that have its donors' values."""
    donors, values, censoring_limits = donor_values(part.y, sides, centres, part.weights, near, rng)
    count = donors.shape[1]
    seen = np.flatnonzero(sides == 0)
    censored = np.flatnonzero(sides != 0)
    typical = part.y.copy()
    typical[censored] = np.median(values, axis=1)

    origins = np.append(seen, censored.repeat(count))
    first = np.empty(len(sides), int)
    first[origins[::-1]] = np.arange(len(origins))[::-1]
    shares = np.where(sides[origins] == 0, 1, 1 / count)
    least_weight = constants.UNIDENTIFIED_WEIGHT * np.sqrt(part.squares.sum()) / part.weights.sum()
    censoring_limits = np.vstack([censoring_limits, np.full(len(sides), least_weight)])
    result = replace(
        part.take(origins),
        y=np.append(part.y[seen], values),
        weights=part.weights[origins] * shares,
        squares=part.squares[origins] * shares,
        censoring_limits=censoring_limits[:, origins],
        imputation=Imputation(
            part.y[origins], sides[origins], np.append(first[seen], first[donors])
        ),
    )
    return ImputedRows(result, typical)


def _nearest_beyond(
    points: Array, y: Array, is_censored: Array, radius: Array, count: int
) -> Array:
    """Return, for each censored row, the nearest rows within its `radius` that have a greater y.

    The rows come in falling order of y. A row with fewer such rows has its own position in the
    places that are left.
    """
    censored = np.flatnonzero(is_censored)
    beyond = np.searchsorted(-y, -y[censored])  # how many rows lie further out
    nearest = np.tile(censored[:, None], count)
    start = np.searchsorted(beyond, 1)
    while start < len(censored):
        stop = np.searchsorted(beyond, _GROWTH * beyond[start], "right")
        rows = censored[start:stop]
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
    return np.column_stack([nearest, censored])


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
