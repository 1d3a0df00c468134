"""How the weights of a sample's independent units vary between draws. One class a kind of design.

A scheme gives the same variation in two forms. `multipliers` are random factors with a mean of one,
for methods that solve each draw anew. `root` turns the units' total scores into a matrix R, where
R'R is the covariance of the weighted sum, for methods that are linear in the scores.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_quantile.common.types import Array

GROUPS = 2048  # More units are merged at random for a `root`, which leaves its sds 1.5% off.


@dataclass(frozen=True)
class Scheme:
    """Independent units, such as clusters. `codes` give each row's, from 0 to `count` - 1.

    A row's weight varies by its `scales` times its unit's variation.
    """

    codes: Array
    count: int
    scales: Array | float = 1.0

    def multipliers(self, draws: int, rng: np.random.Generator) -> Array:
        """Shape (draw, unit). Exponentials give Dirichlet weights: Rubin's Bayesian bootstrap."""
        return rng.standard_exponential((draws, self.count))

    def root(self, sums: Array) -> Array:
        """From `sums` (unit, score), whose total is about zero."""
        return sums

    def loadings(self) -> sparse.sparray | Array:
        """Shape (unit, row): the part that each row's weighted score has in each unit's."""
        rows = np.arange(len(self.codes))
        values = self.scales + np.zeros(len(rows))
        return sparse.csc_array(
            (values, self.codes, np.arange(len(rows) + 1)), (self.count, len(rows))
        )

    def row_multipliers(self, draws: int, rng: np.random.Generator) -> Array:
        """Shape (draw, row)."""
        return self.multipliers(draws, rng)[:, self.codes]

    def merged(self, rng: np.random.Generator) -> "Scheme":
        """A scheme with few units and nearly the same `root`."""
        if self.count <= GROUPS:
            return self
        return Scheme((rng.permutation(self.count) % GROUPS)[self.codes], GROUPS, self.scales)


@dataclass(frozen=True)
class Repeated(Scheme):
    """Independent rows, each seen 1 / scale^2 times. A row seen c times gets a Gamma(c) / c."""

    def multipliers(self, draws: int, rng: np.random.Generator) -> Array:
        own, counts = (
            super().multipliers(draws, rng),
            np.broadcast_to(self.scales, self.count) ** -2,
        )
        often = np.flatnonzero(counts != 1)
        own[:, often] = rng.standard_gamma(counts[often], (draws, len(often))) / counts[often]
        return own

    def row_multipliers(self, draws: int, rng: np.random.Generator) -> Array:
        return self.multipliers(draws, rng)

    def merged(self, rng: np.random.Generator) -> Scheme:
        if self.count <= GROUPS:
            return self
        # A random sign keeps the rows of a group uncorrelated, whatever their mean.
        own = rng.integers(2 * GROUPS, size=self.count)
        return Scheme(own >> 1, GROUPS, self.scales * (1.0 - 2 * (own & 1)))
