"""How the weights of a sample's independent units vary between draws. One class a kind of design.

A scheme gives the same variation in two forms. `multipliers` are random factors with a mean of one,
for methods that solve each draw anew. `root` turns the units' total scores into a matrix R, where
R'R is the covariance of the weighted sum, for methods that are linear in the scores.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.designs.sampling import combined

GROUPS = 2048  # More units are merged at random for a `root`, which leaves its sds 1.5% off.


@dataclass(frozen=True)
class Scheme:
    """Independent units, such as clusters. `codes` give each row's, from 0 to `count` - 1.

    A row's weight varies by its `scales` times its unit's variation.
    """

    codes: Array
    count: int
    scales: Array | float = 1.0
    damping = 1.0

    def multipliers(self, draws: int, rng: np.random.Generator) -> Array:
        """Draw a factor for each unit's weight, shape (draw, unit).

        Exponential factors give Dirichlet weights, which is Rubin's Bayesian bootstrap.
        """
        return rng.standard_exponential((draws, self.count))

    def root(self, sums: Array) -> Array:
        """Return R, where R'R is the covariance of the total of `sums` (unit, score).

        That total must be about zero, as it is for scores at the solution. The scores may have
        several axes.
        """
        return sums

    def shrinkage(self, sums: Array) -> Array:
        """Return, for each score of `sums`, its true sd over the one that `multipliers` give it."""
        return np.ones(sums.shape[1:])

    def loadings(self) -> sparse.sparray | Array:
        """Return the part that each row's weighted score has in each unit's, shape (unit, row)."""
        rows = np.arange(len(self.codes))
        values = self.scales + np.zeros(len(rows))
        return sparse.csc_array(
            (values, self.codes, np.arange(len(rows) + 1)), (self.count, len(rows))
        )

    def row_multipliers(self, draws: int, rng: np.random.Generator) -> Array:
        """Draw a factor for each row's weight, shape (draw, row)."""
        return self.multipliers(draws, rng)[:, self.codes]

    def merged(self, rng: np.random.Generator) -> "Scheme":
        """Return a scheme with at most `GROUPS` units, and nearly the same `root`."""
        if self.count <= GROUPS:
            return self
        return Scheme((rng.permutation(self.count) % GROUPS)[self.codes], GROUPS, self.scales)


@dataclass(frozen=True)
class Repeated(Scheme):
    """Independent rows, each seen 1 / scale^2 times. A row seen c times gets a Gamma(c) / c."""

    def multipliers(self, draws: int, rng: np.random.Generator) -> Array:
        multipliers = super().multipliers(draws, rng)
        counts = np.broadcast_to(self.scales, self.count) ** -2
        repeated = np.flatnonzero(counts != 1)
        gammas = rng.standard_gamma(counts[repeated], (draws, len(repeated)))
        multipliers[:, repeated] = gammas / counts[repeated]
        return multipliers

    def row_multipliers(self, draws: int, rng: np.random.Generator) -> Array:
        return self.multipliers(draws, rng)

    def merged(self, rng: np.random.Generator) -> Scheme:
        if self.count <= GROUPS:
            return self
        # A random sign keeps the rows of a group uncorrelated, whatever their mean.
        signed_groups = rng.integers(2 * GROUPS, size=self.count)
        return Scheme(signed_groups >> 1, GROUPS, self.scales * (1.0 - 2 * (signed_groups & 1)))


@dataclass(frozen=True, kw_only=True)
class Combined(Scheme):
    """Units that are not independent. Each row of `mix` (root, unit) is a sum of them that is.

    Its multipliers are normals cut off near zero, which leaves them `damping` of their effect.
    """

    mix: sparse.sparray | Array
    damping = 0.84

    def multipliers(self, draws: int, rng: np.random.Generator) -> Array:
        return _mixed(self.mix, draws, rng)

    def root(self, sums: Array) -> Array:
        root = self.mix @ sums.reshape(len(sums), -1)
        return root.reshape(len(root), *sums.shape[1:])

    def merged(self, rng: np.random.Generator) -> Scheme:
        return self


@dataclass(frozen=True)
class Replicated(Combined):
    """A survey's replicate weights. `scales` (row, replicate) are their relative changes."""

    def loadings(self) -> Array:
        return np.transpose(self.scales)

    def row_multipliers(self, draws: int, rng: np.random.Generator) -> Array:
        return _mixed(self.loadings(), draws, rng)


@dataclass(frozen=True, kw_only=True)
class Crossed(Scheme):
    """Two clusterings that cut across each other. `cells` are their intersections.

    The variance is V1 + V2 - V12 (Cameron, Gelbach and Miller, 2011), and at least either of the
    first two. That difference need not be a covariance, so each score keeps the correlations of
    V1 + V2, and is scaled to its own two-way variance. The fields of `Scheme` are the first's.
    """

    second: Scheme
    cells: Scheme
    damping = 0.72

    @property
    def _parts(self) -> tuple[Scheme, Scheme, Scheme]:
        """The schemes of the first clustering, the second, and their intersections."""
        return Scheme(self.codes, self.count), self.second, self.cells

    def loadings(self) -> sparse.sparray:
        return sparse.vstack([part.loadings() for part in self._parts], "csc")

    def shrinkage(self, sums: Array) -> Array:
        parts = np.split(sums**2, [self.count, self.count + self.second.count])
        first, second, cells = (part.sum(axis=0) for part in parts)
        two_way = np.maximum(first + second - cells, np.maximum(first, second))
        return np.sqrt(two_way / np.maximum(first + second, 1e-300))

    def root(self, sums: Array) -> Array:
        return sums[: self.count + self.second.count] * self.shrinkage(sums)

    def row_multipliers(self, draws: int, rng: np.random.Generator) -> Array:
        return _mixed(self.loadings().tocsr()[: self.count + self.second.count], draws, rng)

    def merged(self, rng: np.random.Generator) -> Scheme:
        first, second, cells = (part.merged(rng) for part in self._parts)
        return Crossed(first.codes, first.count, second=second, cells=cells)


def of_labels(codes: Array) -> Scheme:
    """Return the scheme whose independent units have these numbers."""
    return Scheme(codes, int(codes.max(initial=0)) + 1)


def crossed(first: Array, second: Array) -> Crossed:
    """Return the scheme of two clusterings, given each row's number in both."""
    cells = of_labels(combined(first, second))
    return Crossed(first, of_labels(first).count, second=of_labels(second), cells=cells)


def damped(changes: Array) -> Array:
    """Return the multipliers with these changes, cut off near zero."""
    return np.maximum(1 + changes, 0.02)


def _mixed(mix: sparse.sparray | Array, draws: int, rng: np.random.Generator) -> Array:
    """Draw multipliers (draw, unit) whose changes have the covariance mix' mix."""
    return damped(rng.standard_normal((draws, mix.shape[0])) @ mix)


def serial(series: Array, steps: Array, span: float) -> Combined:
    """Return the scheme of rows in time, which depend on those within about `span` steps.

    The rows are at these `steps` of their `series`. A series' cosines of lowest frequency, one for
    each span, are nearly independent and vary as its sum does (Lazarus and others, 2018). A series
    shorter than that is a cluster.
    """
    lengths = np.zeros(series.max() + 1, np.int64)
    np.maximum.at(lengths, series, steps + 1)
    per_series = cosine_counts(lengths, span)
    pieces = np.where(per_series > 1, np.minimum(lengths, 4 * per_series), 1)
    codes = (pieces.cumsum() - pieces)[series] + steps * pieces[series] // lengths[series]
    first = int(len(lengths) == 1)  # The scores of a lone series add up to zero.
    # A dependence that was found is seldom found whole.
    unseen = constants.UNSEEN_DEPENDENCE if span > 1.001 * lengths.max() ** (1 / 3) else 1
    inflation = unseen if per_series.max() > 1 else 1
    cosines = []
    for count, size in zip(per_series, pieces):
        frequencies = first + np.arange(count)[:, None]
        norms = np.sqrt((2 - (frequencies == 0)) / count * inflation)
        angles = np.pi * frequencies * (np.arange(size) + 0.5) / size
        cosines.append(sparse.coo_array(np.cos(angles) * norms))
    return Combined(codes, int(pieces.sum()), mix=sparse.block_diag(cosines, "csr"))


def cosine_counts(lengths: Array, span: float) -> Array:
    """Return how many cosines each series gets: about one for every `span` steps of its length."""
    least = -(-constants.FEWEST_SERIAL_COSINES // len(lengths))
    most = np.minimum(lengths - 1, GROUPS * lengths // (4 * lengths.sum()))
    return np.maximum(np.minimum(np.maximum(lengths // span, least), most), 1).astype(np.int64)
