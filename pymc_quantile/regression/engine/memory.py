"""Rows in memory, as a source for the engine."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.designs.partitioned import added
from pymc_quantile.designs.schemes import Scheme
from pymc_quantile.numerics.workers import Workers
from pymc_quantile.regression.engine.rows import Part, Sums
from pymc_quantile.regression.engine.terms import Columns

_PART_VALUES = 2**20  # of the design matrix in one part, whose whitened copy is made on demand
_STAGE = 16  # The rows are this many times those of the sample that starts them.


def pilot_rows(terms: int) -> int:
    """Return how many rows the starting values are fitted to."""
    return max(1200, 40 * terms)


def sampled(chance: Array, size: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return about `size` rows in proportion to `chance`, and how many each stands for."""
    chance = np.minimum(chance * (size / chance.sum()), 1) if size < len(chance) else chance**0
    chosen = np.flatnonzero(rng.random(len(chance)) < chance)
    return chosen, 1 / chance[chosen]


class MemorySource:
    """The `whole` table, cut into parts for threads.

    Given a `basis`, its plain columns are in the user's units, and are whitened a part at a time,
    so that a large design matrix is never copied.
    """

    def __init__(
        self,
        whole: Part,
        scheme: Scheme,
        is_dependent: bool,
        rng: np.random.Generator,
        workers: Workers,
        basis: Callable[[Array], Array] | None = None,
    ) -> None:
        self.scheme = scheme
        self.is_dependent = is_dependent
        self._workers = workers
        self._basis = basis
        size = len(whole.y)
        step = _PART_VALUES // max(whole.x.shape[1], 16)
        if size <= 2 * step or whole.imputation is not None:
            whole = self._whitened(whole)
            self._basis = None
            self._parts = [whole]
        else:
            self._parts = [whole.take(slice(row, row + step)) for row in range(0, size, step)]
        self.samples = self._draw_samples(whole, rng)

    def _whitened(self, part: Part) -> Part:
        """Return a part with orthonormal plain columns."""
        if self._basis is None:
            return part
        return replace(part, columns=Columns.plain(self._basis(part.x)))

    def _draw_samples(self, whole: Part, rng: np.random.Generator) -> list[Part]:
        """Return weighted samples of growing size, from which the solver starts.

        Rows of high leverage are likelier, so that a sample has every rare category.
        """
        bases = (self._whitened(part).x for part in self._parts)
        leverage = np.concatenate([np.einsum("ij,ij->i", x, x) for x in bases])
        chance = whole.weights * (1 + leverage / np.average(leverage, weights=whole.weights))
        sizes = [pilot_rows(whole.x.shape[1]), len(chance) // _STAGE]
        samples = []
        for size in sizes if sizes[1] > 2 * sizes[0] else sizes[:1]:
            chosen, stands_for = sampled(chance, size, rng)
            weights = whole.weights[chosen] * stands_for
            sample = self._whitened(whole.take(chosen))
            samples.append(sample.weighted(weights * whole.weights.sum() / weights.sum()))
        return samples

    def total(self, function: Callable[..., Sums], *arguments: object) -> Sums:
        """Return the sum of function(part, *arguments) over the parts, on several threads."""

        def of_part(part: Part) -> Sums:
            return function(self._whitened(part), *arguments)

        return reduce(added, self._workers.map(of_part, self._parts, "Passing over the rows"))
