"""Which rows are near one another, and the limits at which their responses are censored.

Distances are in the ranks of the rows' fitted centres and of their main covariates, each scaled by
how much it says of the response. No formula has to be true for near rows to be alike.
"""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.samples import rounding

_MOST_ANCHORS = 2000


class Surroundings(NamedTuple):
    """For some points: the radius of their neighbourhood, and its lower and upper censoring limit.

    A limit is the furthest value in the neighbourhood if that is censored, and else infinite.
    """

    radius: Array
    lower: Array
    upper: Array


class Neighbourhoods:
    """Places rows by their covariates `x` and their `centre`, and finds what is seen near each.

    `sides` are those of `Training`. Neighbourhoods are worked out for a sample of anchor rows.
    """

    def __init__(self, x: Array, centre: Array, y: Array, sides: Array, counts: Array) -> None:
        centre = rounding.with_ties_restored(centre)
        self._tables = [_rank_table(column, counts) for column in (centre, *x.T)]
        self._kept = np.arange(len(self._tables))
        self._scales = np.ones(len(self._tables))
        ranks = self.coordinates(x, centre) * np.sqrt(counts)[:, None]
        response = np.interp(y, *_rank_table(y, counts)) * np.sqrt(counts)
        of_centre = np.linalg.lstsq(ranks[:, :1], response)[0]
        of_covariates = np.linalg.lstsq(ranks[:, 1:], response, rcond=0.01)[0]
        # Rounded, so that floating-point error never chooses between rows that are equally near.
        slopes = np.append(of_centre, of_covariates)
        importance = np.abs(slopes).round(6) + constants.LEAST_IMPORTANCE
        self._kept = np.append(0, 1 + np.argsort(-importance[1:])[: constants.NEIGHBOUR_COVARIATES])
        self._scales = np.sqrt(importance[self._kept])

        self.points = self.coordinates(x, centre)
        anchors = np.random.default_rng(0).permutation(len(y))[:_MOST_ANCHORS]
        self._anchors = spatial.KDTree(np.unique(self.points[anchors], axis=0))
        cells = self._anchors.query(self.points)[1]
        self._of_anchors = self._surroundings(cells, y, sides, counts)

    def coordinates(self, x: Array, centre: Array) -> Array:
        """Return the points (row, coordinate) of any rows."""
        columns = [np.interp(x[:, k - 1] if k else centre, *self._tables[k]) for k in self._kept]
        return np.column_stack(columns) * self._scales

    def around(self, points: Array) -> Surroundings:
        """Return the surroundings of these points, which are those of the nearest anchor."""
        distances, nearest = self._anchors.query(points)
        radius, lower, upper = (values[nearest] for values in self._of_anchors)
        return Surroundings(radius + distances, lower, upper)

    def _surroundings(self, cells: Array, y: Array, sides: Array, counts: Array) -> Surroundings:
        """Return each anchor's surroundings. Each row is in the cell of its nearest anchor."""
        size = self._anchors.n
        wanted = max(constants.NEIGHBOURHOOD * np.sqrt(counts.sum()), constants.FEWEST_NEIGHBOURS)
        most = min(size, int(3 * wanted * size / counts.sum()) + constants.FEWEST_NEIGHBOURS)
        distances, nearest = self._anchors.query(self._anchors.data, np.arange(most) + 1)
        held = np.bincount(cells, counts, size)[nearest]
        is_near = held.cumsum(axis=1) - held < wanted

        def furthest(values: Array) -> Array:
            by_cell = np.full(size, -np.inf)
            np.maximum.at(by_cell, cells, values)
            return np.where(is_near, by_cell[nearest], -np.inf).max(axis=1)

        limits = []
        for side in (-1, 1):
            censored = furthest(np.where(sides == side, side * y, -np.inf))
            seen = furthest(np.where(sides == 0, side * y, -np.inf))
            is_limited = (censored >= seen) & (censored > -np.inf)
            limits.append(side * np.where(is_limited, censored, np.inf))
        return Surroundings((distances * is_near).max(axis=1), *limits)


def _rank_table(values: Array, counts: Array) -> tuple[Array, Array]:
    """Return the distinct values, and their mid-ranks with mean zero and unit variance."""
    distinct, places = np.unique(values, return_inverse=True)
    shares = np.bincount(places, counts) / counts.sum()
    ranks = shares.cumsum() - shares / 2 - 0.5
    return distinct, ranks / (np.sqrt(shares @ ranks**2) or 1.0)
