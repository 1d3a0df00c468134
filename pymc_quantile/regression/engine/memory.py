"""Rows in memory, as a source for `linearised`."""

from collections.abc import Callable

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.common.workers import Workers
from pymc_quantile.designs.schemes import Scheme
from pymc_quantile.designs.units import Units
from pymc_quantile.regression.engine.scores import Part
from pymc_quantile.regression.tables.scaling import Scaling

_PART_VALUES = 2**20  # of the design matrix in one part, whose whitened copy is made on demand
_STAGE = 16  # The rows are this many times those of the sample that starts them.


def pilot_rows(terms: int) -> int:
    """How many rows the first planes are fitted to."""
    return max(1200, 40 * terms)


def make_part(x: Array, y: Array, weights: Array, scheme: Scheme) -> Part:
    """The response is copied, as Numba would compile again for pandas' read-only arrays."""
    return Part(
        x,
        np.array(y),
        weights,
        (weights * np.transpose(scheme.scales)).T,
        scheme.codes,
        scheme.count,
    )


def sampled(chance: Array, size: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """About `size` rows in proportion to `chance`, and how many each stands for."""
    chance = np.minimum(chance * (size / chance.sum()), 1) if size < len(chance) else chance**0
    chosen = np.flatnonzero(rng.random(len(chance)) < chance)
    return chosen, 1 / chance[chosen]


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
        scheme = units.scheme.merged(rng)
        self._whole = make_part(x, y, units.weights, scheme)
        self._scaling, self._workers, self.root = scaling, workers, scheme.root
        step = _PART_VALUES // max(x.shape[1], 16)
        self._slices = [slice(start, start + step) for start in range(0, len(y), step)]

        # Rows of high leverage are likelier, so that a sample has every rare category.
        self._only = self._part(slice(None)) if len(self._slices) <= 2 else None
        bases = [self._only.x] if self._only else (scaling.basis(x[rows]) for rows in self._slices)
        leverage = np.concatenate([np.einsum("ij,ij->i", own, own) for own in bases])
        chance = units.weights * (1 + leverage / np.average(leverage, weights=units.weights))
        sizes = [pilot_rows(x.shape[1]), len(y) // _STAGE]
        self.samples = []
        for size in sizes if sizes[1] > 2 * sizes[0] else sizes[:1]:
            chosen, stands_for = sampled(chance, size, rng)
            part = self._part(chosen)
            weights = part.weights * stands_for
            self.samples.append(
                part._replace(weights=weights * units.weights.sum() / weights.sum())
            )

    def _part(self, rows: slice | Array) -> Part:
        x, y, weights, noise, groups = (column[rows] for column in self._whole[:-1])
        return Part(self._scaling.basis(x), y, weights, noise, groups, self._whole.units)

    def total(self, function: Callable[..., tuple[Array, ...]], *arguments: Array) -> list[Array]:
        if self._only:  # Few rows are whitened once.
            return list(function(self._only, *arguments))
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
