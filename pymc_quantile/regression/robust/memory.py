"""Rows in memory, as a source for `linearised`."""

from collections.abc import Callable

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.common.units import Units
from pymc_quantile.common.workers import Workers
from pymc_quantile.regression.data.scaling import Scaling
from pymc_quantile.regression.robust.scores import GROUPS, Part

_PART_VALUES = 2**18  # of the design matrix in one part, whose whitened copy is made on demand


def pilot_rows(terms: int) -> int:
    """How many rows the first planes are fitted to."""
    return max(4000, 40 * terms)


def make_part(x: Array, y: Array, units: Units, rng: np.random.Generator) -> Part:
    """Clusters must be numbered in the same way in every part."""
    if units.clusters is not None:
        signs = 1 - 2 * (units.clusters // GROUPS % 2)
        return Part(x, y, units.weights, signs * units.weights, units.clusters % GROUPS)
    noise = rng.choice([-1.0, 1.0], len(y)) * units.weights / np.sqrt(units.counts)
    return Part(x, y, units.weights, noise, rng.integers(GROUPS, size=len(y)))


class MemorySource:
    """`x` is the design matrix in the user's units."""

    def __init__(
        self,
        x: Array,
        y: Array,
        units: Units,
        scaling: Scaling,
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        if units.clusters is not None:
            shuffled = rng.permutation(units.clusters.max() + 1)[units.clusters]
            units = Units(units.counts, units.sampling, shuffled)
        self._whole = make_part(x, np.ascontiguousarray(y), units, rng)
        self._scaling, self._workers = scaling, workers
        step = _PART_VALUES // max(x.shape[1], 4)
        self._slices = [slice(start, start + step) for start in range(0, len(y), step)]

        # Rows of high leverage are likelier, so that the pilot has every rare category.
        leverage = np.concatenate([(self._part(s).x ** 2).sum(axis=1) for s in self._slices])
        chance = units.weights * (1 + leverage / np.average(leverage, weights=units.weights))
        chance = np.minimum(chance * pilot_rows(x.shape[1]) / chance.sum(), 1)
        chosen = np.flatnonzero(rng.random(len(y)) < chance)
        pilot = self._part(chosen)
        weights = pilot.weights / chance[chosen]
        self.pilot = pilot._replace(weights=weights * units.weights.sum() / weights.sum())

    def _part(self, rows: slice | Array) -> Part:
        x, *others = (column[rows] for column in self._whole)
        return Part(self._scaling.basis(x), *others)

    def total(self, function: Callable[..., tuple[Array, ...]], *arguments: Array) -> list[Array]:
        results = self._workers.map(
            lambda rows: function(self._part(rows), *arguments),
            self._slices,
            "Passing over the rows",
        )
        totals = list(next(results))
        for result in results:
            for total, more in zip(totals, result):
                total += more
        return totals
