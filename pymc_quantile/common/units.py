"""How the rows were sampled: their counts, their sampling weights and their clusters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common import checks, schemes
from pymc_quantile.common.types import Array, Column

FEW_CLUSTERS = 20  # With fewer, intervals cover noticeably less than they say.
ROWS_BEYOND, CLUSTERS_BEYOND = 2.5, 6  # a quantile, in effect, from which its intervals hold
_FEW_ROWS = 30  # effective rows
_UNEVEN = 0.1  # effective rows, as a share of the rows
_COUNTS_PER_ROW = 2  # Fractional counts that average more than this are likely survey weights.
_HASHED_CODES = 2**31  # Labels are hashed to one of these, so that no worker needs them all.


def effective_number(shares: Array) -> Array:
    """Kish's (sum s)^2 / sum s^2 down the first axis: how many equal shares would do as well."""
    return shares.sum(axis=0) ** 2 / np.maximum((shares**2).sum(axis=0), 1e-300)


class Sampling(NamedTuple):
    """The user's arguments that say how the rows were sampled."""

    weights: Column | None = None
    sampling_weights: Column | None = None
    clusters: Column | None = None

    @property
    def given(self) -> list[str]:
        """The names of those that make the rows other than independent and equally likely."""
        return [
            name for name, own in self._asdict().items() if own is not None and name != "weights"
        ]

    def resolved(self, column: Callable[[str], pd.Series]) -> "Sampling":
        """With the columns that they name."""
        return Sampling(*(column(own) if isinstance(own, str) else own for own in self))


@dataclass(frozen=True)
class Units:
    """`counts` say how often each row was seen, and `sampling` how many others it stands for.

    `sampling` has a mean of one. `clusters` numbers the independent units from zero.
    """

    counts: Array
    sampling: Array | None = None
    clusters: Array | None = None

    @classmethod
    def read(
        cls, given: Sampling, is_used: Array, *, hashed: bool = False
    ) -> tuple["Units", Array]:
        """Check the arguments for the rows that are used, and say which of those have weight.

        If `hashed`, the rows are one partition's: weights keep their scale, and a cluster gets the
        same number in every partition.
        """
        is_kept, weights = is_used.copy(), []
        for name, own in zip(Sampling._fields, given[:2]):
            values = None if own is None else np.zeros(len(is_kept))
            if values is not None and is_kept.any():
                rows = checks.rows_of(own, is_kept, name)
                values[is_kept] = checks.as_nonnegative(rows, int(is_kept.sum()), name)
                is_kept &= values > 0
                if not hashed and not is_kept.any():
                    raise ValueError(f"`{name}` are all zero, which leaves no row. Correct them.")
            weights.append(values)
        counts, sampling = (None if own is None else own[is_kept] for own in weights)
        counts = np.ones(is_kept.sum()) if counts is None else counts
        units = cls(counts, sampling, _codes(given.clusters, is_kept, "clusters", hashed))
        if hashed:
            return units, is_kept
        if given.weights is not None:
            warn_of_survey_weights(counts.sum(), len(counts), bool(np.any(counts % 1)))
        return units.normalised(), is_kept

    def take(self, rows: Array | slice) -> "Units":
        """These rows, with their weights and their units' numbers as they are."""
        columns = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return replace(
            self, **{k: v[rows] for k, v in columns.items() if isinstance(v, np.ndarray)}
        )

    def normalised(self) -> "Units":
        """With sampling weights whose mean is one."""
        if self.sampling is None:
            return self
        sampling = self.sampling / np.average(self.sampling, weights=self.counts)
        # Dropping the last bits gives the same draws whatever the weights' scale was.
        return replace(self, sampling=sampling.astype(np.float32).astype(np.float64))

    @property
    def is_plain(self) -> bool:
        """Whether rows are independent and equally likely."""
        return self.sampling is None and self.clusters is None

    @cached_property
    def weights(self) -> Array:
        """Each row's part in the population."""
        return self.counts if self.sampling is None else self.counts * self.sampling

    @cached_property
    def scheme(self) -> schemes.Scheme:
        if self.clusters is not None:
            return schemes.Scheme(self.clusters, int(self.clusters.max(initial=0)) + 1)
        size = len(self.counts)
        return schemes.Repeated(np.arange(size), size, 1 / np.sqrt(self.counts))

    @cached_property
    def size(self) -> "Size":
        rows = float(self.counts.sum())
        effective = rows
        if self.sampling is not None:
            effective = self.weights.sum() ** 2 / (self.weights @ self.sampling)
        totals = None if self.clusters is None else np.bincount(self.clusters, self.weights)
        return Size.of(rows, float(effective), totals)

    def draw_weights(self, draws: int, rng: np.random.Generator) -> Array:
        """The rows' weights in each draw, shape (draw, row), not normalised."""
        return self.scheme.row_multipliers(draws, rng) * self.weights

    def score_root(self, scores: Array, rng: np.random.Generator) -> Array:
        """R, where R'R is the covariance of the weighted sum of `scores` (row, score)."""
        scheme = self.scheme.merged(rng)
        return scheme.root(scheme.loadings() @ (scores * self.weights[:, None]))


def _codes(labels: Column | None, is_kept: Array, name: str, hashed: bool = False) -> Array | None:
    if labels is None:
        return None
    codes, distinct = pd.factorize(checks.rows_of(labels, is_kept, name))
    if codes.min(initial=0) < 0:
        raise ValueError(f"`{name}` has missing labels. Drop those rows, or label them.")
    if not hashed:
        return codes
    texts = np.asarray(pd.Index(distinct).astype(str).str.removesuffix(".0"), object)
    return (pd.util.hash_array(texts) % _HASHED_CODES).astype(np.int64)[codes]


@dataclass(frozen=True)
class Size:
    """How much a sample holds. The effective numbers allow for uneven weights."""

    rows: float
    effective_rows: float
    clusters: int | None = None
    effective_clusters: float | None = None

    @classmethod
    def of(cls, rows: float, effective_rows: float, cluster_weights: Array | None) -> "Size":
        if cluster_weights is None:
            return cls(rows, effective_rows)
        count = int(np.count_nonzero(cluster_weights))
        return cls(rows, effective_rows, count, float(effective_number(cluster_weights)))

    def check(self) -> dict[str, str]:
        """Warn if few units matter, and return the lines that describe the sampling."""
        lines = {}
        if self.effective_rows < self.rows * (1 - 1e-9):
            worth = f"worth {self.effective_rows:,.0f} equally weighted rows"
            lines["sampling weights"] = worth
            if self.effective_rows < max(_FEW_ROWS, _UNEVEN * self.rows):
                checks.warn(
                    f"`sampling_weights` are so uneven that the {self.rows:,.0f} rows are {worth}. "
                    "A few rows may decide the result. Check the largest weights, or trim them."
                )
        if self.clusters is not None and self.effective_clusters is not None:
            if self.clusters < 3:
                raise ValueError(
                    f"`clusters` has {self.clusters} cluster(s), too few to show how clusters "
                    "differ. Use at least 3, and preferably 30."
                )
            worth = f"worth {self.effective_clusters:,.0f} of equal size"
            lines["clusters"] = f"{self.clusters:,} independent units, {worth}"
            if self.effective_clusters < FEW_CLUSTERS:
                checks.warn(
                    f"There are only {self.clusters} `clusters`, {worth}. With fewer than "
                    f"{FEW_CLUSTERS}, the intervals may be too narrow. Add clusters if you can."
                )
        return lines

    def widening(self, draws: int, rng: np.random.Generator) -> Array:
        """A factor for each draw's distance from the mean, for a spread learned from G clusters.

        Dirichlet weights give (G - 1) / (G + 1) of the variance, and take it as known. The factor
        sqrt((G + 1) / chi^2(G - 1)) restores it, and turns a normal into Student's t.
        """
        if self.effective_clusters is None:
            return np.ones(draws)
        count = max(self.effective_clusters, 4.0)  # With fewer, the t would have no variance.
        return np.sqrt((count + 1) / rng.chisquare(count - 1, draws))


def warn_of_survey_weights(total: float, rows: int, is_fractional: bool) -> None:
    """Counts are whole, or at least about as many as the rows."""
    if is_fractional and total > _COUNTS_PER_ROW * rows:
        checks.warn(
            f"`weights` are fractional and count {rows:,} rows as {total:,.0f} observations, which "
            "makes the intervals very narrow. If they are survey weights, pass `sampling_weights`."
        )
